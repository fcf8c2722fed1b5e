"""A model's log-likelihood as a function of its free stored parameters."""

import copy
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tsml.data.sample import Batch
from tsml.estimation.protocol import Estimable
from tsml.estimation.sharing import Group
from tsml.parameters import Parameters, flatten
from tsml.simulators.base import Simulator


class Objective:
    """Vectors have an entry for every parameter; the derivatives in held ones are zero.

    Weights are scaled to average 1, so that tolerances mean the same with and without them.
    """

    def __init__(
        self,
        model: Estimable,
        simulator: Simulator,
        seed: int,
        report: Callable[[float], None],
        group: Group | None = None,
    ) -> None:
        self.model, self.simulator, self.seed, self.report = model, simulator, seed, report
        self.parameters, self.group = Parameters(model), group or Group()
        self.units = len(model.data.starts)
        self.weight_scale = 1.0 if model.weights is None else float(model.weights.mean())
        self.weights = np.ones(self.units) if model.weights is None else model.weights / self.weight_scale
        self._take(np.arange(self.units))

    def _take(self, units: np.ndarray) -> None:
        self.batches: list[Batch] = list(self.model.batches(self.simulator, self.group.share(units)))
        self._weights = [torch.from_numpy(self.weights[b.units]).to(self.model.like.device) for b in self.batches]
        self.plans: list[Any] | None = None  # without them, each evaluation makes its own

    def on(self, units: np.ndarray) -> "Objective":
        """The same with only these units; the others have a log-likelihood of zero."""
        part = copy.copy(self)
        part._take(np.sort(units))
        return part

    def _cells(self, batch: Batch) -> tuple[Tensor, Any]:
        index = self.model.index(batch.design)
        return index, self.model.cells(batch, index, self.simulator.form)

    @torch.no_grad()
    def replan(self, x: np.ndarray) -> None:
        self.parameters.raw, self.plans = x, None
        self.plans = [self.simulator.prepare(self._cells(b)[1], seed=self.seed, keys=b.units) for b in self.batches]

    def _evaluate(self, x: np.ndarray) -> Iterator[tuple[Batch, Tensor, Tensor, Tensor]]:
        """For each batch: it, its weights, its index and its units' log-likelihoods."""
        self.parameters.raw = x
        for k, batch in enumerate(self.batches):
            index, cells = self._cells(batch)
            plan = self.plans[k] if self.plans else self.simulator.prepare(cells, seed=self.seed, keys=batch.units)
            yield batch, self._weights[k], index, self.simulator.loglik(cells, plan).double()

    @torch.enable_grad()
    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """The weighted sum and its gradient; −∞ where either is undefined."""
        value, gradient, tensors = 0.0, np.zeros(len(x)), self.parameters.tensors
        for _, weights, _, loglik in self._evaluate(x):
            total = weights @ loglik  # seeding the backward pass with a tensor instead would import sympy
            value += float(total.detach())
            gradient += flatten(torch.autograd.grad(total, tensors, materialize_grads=True))
        summed = self.group.total(np.append(gradient, value))
        value, gradient = float(summed[-1]), summed[:-1]
        if not (math.isfinite(value) and np.isfinite(gradient).all()):
            return -math.inf, gradient
        self.report(value * self.weight_scale)
        return value, gradient

    @torch.no_grad()
    def values(self, x: np.ndarray) -> np.ndarray:
        """(N,) unweighted log-likelihoods."""
        values = np.zeros(self.units)
        for batch, _, _, loglik in self._evaluate(x):
            values[batch.units] = loglik.cpu().numpy()
        return self.group.total(values)

    @torch.enable_grad()
    def scores(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(N,) unweighted log-likelihoods and their (N, P) gradients.

        The gradient of Σ v_i l_i is linear in v, so its derivative in v is a column of scores. The
        coefficients of a linear index need no pass each: their scores follow from the index's gradient.
        """
        values, scores = np.zeros(self.units), np.zeros((self.units, len(x)))
        linear = getattr(self.model.index, "raw_coefficients", None)
        places: list[int] = []
        tensors, regressors = [], slice(0, 0)
        for _, tensor, span in self.parameters.spans():
            if tensor is linear:
                regressors = span
            else:
                tensors.append(tensor)
                places += range(span.start, span.stop)
        held = self.parameters.held
        for batch, _, index, loglik in self._evaluate(x):
            seed = torch.ones_like(loglik, requires_grad=True)
            pulled = torch.autograd.grad(seed @ loglik, [index, *tensors], create_graph=True, materialize_grads=True)
            block = np.zeros((len(loglik), len(x)))
            if linear is not None:
                block[:, regressors] = (pulled[0].detach()[:, None] @ batch.design)[:, 0].cpu().numpy()
            for place, entry in zip(places, (entry for part in pulled[1:] for entry in part.reshape(-1)), strict=True):
                if not held[place] and entry.requires_grad:
                    (column,) = torch.autograd.grad(entry, seed, retain_graph=True, materialize_grads=True)
                    block[:, place] = column.cpu().numpy()
            values[batch.units], scores[batch.units] = loglik.detach().cpu().numpy(), block * ~held
        return self.group.total(values), self.group.total(scores)
