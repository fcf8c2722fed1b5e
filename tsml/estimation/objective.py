"""A model's log-likelihood as a function of its stored parameters, by autograd on any device."""

import copy
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, wraps
from typing import Concatenate, ParamSpec, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from tsml.data.sample import Batch
from tsml.estimation import index_curvature
from tsml.estimation.batching import Batching
from tsml.estimation.index_curvature import Hessians
from tsml.estimation.sharing import Group
from tsml.kernels.cells import Cells
from tsml.likelihood.model import Model
from tsml.simulators.base import Simulator
from tsml.support.devices import upload
from tsml.support.parameters import Parameters

Arguments = ParamSpec("Arguments")
Answer = TypeVar("Answer")


@dataclass(frozen=True)
class _Evaluation:
    """Of one batch of n units."""

    batch: Batch
    weights: Tensor  # (n,)
    index: Tensor  # (n, T)
    logliks: Tensor  # (n,)


def _halving(
    method: Callable[Concatenate["Objective", Arguments], Answer],
) -> Callable[Concatenate["Objective", Arguments], Answer]:
    """Where the device runs out of memory, halve the batches and start again. A unit keeps its draws in any batch."""

    @wraps(method)
    def retried(objective: "Objective", /, *arguments: Arguments.args, **options: Arguments.kwargs) -> Answer:
        while True:
            try:
                return method(objective, *arguments, **options)
            except torch.cuda.OutOfMemoryError as error:
                failure = error.with_traceback(None)  # whose frames hold the tensors
            objective.plans = None
            if not objective.batching.halve():
                raise failure

    return retried


class Objective:
    """The log-likelihood at (P,) stored parameters `x`; the derivatives in held ones are zero.

    Weights are scaled to average 1, so that tolerances mean the same with and without them.

    Args:
        model: Each evaluation leaves it at that point.
        simulator: Computes the units' log-likelihoods.
        seed: Of the draws.
        report: Receives each value, to show progress.
        group: The processes that share the units.
    """

    def __init__(
        self, model: Model, simulator: Simulator, seed: int, report: Callable[[float], None], group: Group | None = None
    ) -> None:
        self.model = model
        self.simulator = simulator
        self.seed = seed
        self.report = report
        self.group = group or Group()
        self.parameters = Parameters(model)
        self.units = len(model.data.starts)
        self.weight_scale = 1.0 if model.weights is None else float(model.weights.mean())
        self.weights = np.ones(self.units) if model.weights is None else model.weights / self.weight_scale
        self._take(np.arange(self.units))

    def _take(self, units: np.ndarray, once: bool = False) -> None:
        self.batching = Batching(self.model, self.simulator, self.group.share(units), self.weights)
        self.plans: list[object] | None = None
        self._anchor: np.ndarray | None = None  # where the plans are made; without one, each evaluation makes its own
        self._planned_halvings = 0

    @property
    def batches(self) -> list[Batch]:
        """This process's units."""
        return self.batching.batches

    def for_simulator(self, simulator: Simulator) -> Self:
        """The same with a simulator that needs other batches."""
        return type(self)(self.model, simulator, self.seed, self.report, self.group)

    def on(self, units: np.ndarray, *, once: bool = False) -> Self:
        """The same with only these units; the others have a log-likelihood of zero.

        With `once`, it will be evaluated a single time, so that nothing is worth preparing.
        """
        part = copy.copy(self)
        part._take(np.sort(units), once)
        return part

    def reweighted(self, multiples: np.ndarray) -> Self:
        """The same with the units' weights times these (N,) numbers. A unit with no weight is not computed."""
        other = copy.copy(self)
        other.weights = self.weights * multiples
        return other.on(np.flatnonzero(multiples))

    def _cells(self, batch: Batch, index: Tensor) -> Cells:
        return self.model.cells(batch, index, self.simulator.form)

    def _plan(self, k: int, cells: Cells) -> object:
        if self.plans:
            return self.plans[k]
        return self.simulator.prepare(cells, seed=self.seed, keys=self.batches[k].units)

    @_halving
    def replan(self, x: np.ndarray) -> None:
        """Make the simulator's plans at `x`, and keep them."""
        self._anchor = x.copy()
        self._make_plans(x)

    @torch.no_grad()
    def _make_plans(self, x: np.ndarray) -> None:
        self.parameters.raw = x
        self.plans = None
        self.plans = [self._plan(k, self._cells(b, self.model.index(b.design))) for k, b in enumerate(self.batches)]
        self._planned_halvings = self.batching.halvings

    def _move_to(self, x: np.ndarray) -> None:
        """Set the parameters, with plans that suit the present batches."""
        if self._anchor is not None and (self.plans is None or self._planned_halvings != self.batching.halvings):
            self._make_plans(self._anchor)
        self.parameters.raw = x

    def _evaluate(self, x: np.ndarray) -> Iterator[_Evaluation]:
        self._move_to(x)
        for k, batch in enumerate(self.batches):
            index = self.model.index(batch.design)
            cells = self._cells(batch, index)
            logliks = self.simulator.loglik(cells, self._plan(k, cells))
            if isinstance(jacobian := self.model.log_jacobian(batch), Tensor):
                logliks = logliks + jacobian
            yield _Evaluation(batch, self.batching.weights[k], index, logliks.double())

    @_halving
    @torch.enable_grad()
    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """The weighted sum and its gradient; the sum is −∞ where either is undefined."""
        # The gradient and then the value, for one wait on the device and one exchange between processes.
        tensors = self.parameters.tensors
        totals = []
        for part in self._evaluate(x):
            total = part.weights @ part.logliks  # seeding the backward pass with a tensor instead would import sympy
            gradients = torch.autograd.grad(total, tensors, materialize_grads=True)
            totals.append(torch.hstack([*gradients, total.detach()]))
        return self._summed(sum(totals[1:], totals[0]).cpu().numpy() if totals else np.zeros(len(x) + 1))

    def gradient(self, x: np.ndarray) -> np.ndarray:
        """That of `__call__`, for a caller that will not ask for the scores there."""
        value, gradient = self(x)
        return gradient if math.isfinite(value) else np.full(len(x), np.nan)

    def at_each(self, points: np.ndarray) -> list[tuple[float, np.ndarray]]:
        """`__call__` at each of the (m, P) points."""
        return [self(x) for x in points]

    def _summed(self, own: np.ndarray) -> tuple[float, np.ndarray]:
        """What `__call__` returns, from this process's gradient followed by its value."""
        sums = self.group.total(own)
        if not np.isfinite(sums).all():
            return -math.inf, sums[:-1]
        self.report(sums[-1] * self.weight_scale)
        return float(sums[-1]), sums[:-1]

    @_halving
    @torch.no_grad()
    def values(self, x: np.ndarray) -> np.ndarray:
        """(N,) unweighted log-likelihoods."""
        values = np.zeros(self.units)
        if logliks := [part.logliks for part in self._evaluate(x)]:
            values[np.concatenate([batch.units for batch in self.batches])] = torch.cat(logliks).cpu().numpy()
        return self.group.total(values)

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        """(P, P) the derivatives of the natural parameters in the stored ones."""
        self.parameters.raw = x
        return self.parameters.jacobian()

    @cached_property
    def linear(self) -> slice:
        """Where the coefficients of a linear index are in the vector; empty for another kind of mean."""
        own = getattr(self.model.index, "raw_coefficients", None)
        return next((span for _, tensor, span in self.parameters.spans() if tensor is own), slice(0, 0))

    @_halving
    @torch.enable_grad()
    def index_curvature(self, x: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """(m, m) minus the Hessian along the (K, m) small `steps` of the coefficients of a linear index.

        It follows from each unit's (T, T) Hessian in its index, which takes one pass or T + 1, in place of m.
        """
        directions = index_curvature.Directions(steps)
        parts = self._index_hessians(x, steps)
        sums = (directions.summed(design, hessians, self.weights[units]) for design, units, hessians in parts)
        return -self.group.total(sum(sums, np.zeros((steps.shape[1],) * 2)))

    def _index_hessians(self, x: np.ndarray, steps: np.ndarray) -> Iterator[Hessians]:
        self._move_to(x)
        distance = self._distance(steps)
        for k, batch in enumerate(self.batches):
            index = self.model.index(batch.design).detach()
            plan = self._plan(k, self._cells(batch, index))
            yield batch.design, batch.units, self._by_periods(batch, index, plan, distance)

    def _distance(self, steps: np.ndarray) -> float:
        """How far the first of the steps moves a row's index."""
        return float(np.sqrt(np.mean(np.square(self.model.data.design @ steps[:, 0]))))

    def _by_periods(self, batch: Batch, index: Tensor, plan: object, distance: float) -> Tensor:
        """(N, T, T) the units' Hessians, from moving each period's index that far, for all units at once."""
        gradients = []
        moves = upload(np.eye(index.shape[1] + 1)[:, 1:], index.device, index.dtype)  # the first is no move
        for move in distance * moves:
            moved = (index + move).requires_grad_()
            logliks = self.simulator.loglik(self._cells(batch, moved), plan)
            gradients.append(torch.autograd.grad(logliks.sum(), moved)[0])
        return (torch.stack(gradients[1:], 1) - gradients[0][:, None]) / distance

    @_halving
    @torch.enable_grad()
    def scores(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(N,) unweighted log-likelihoods and their (N, P) gradients.

        The gradient of Σ v_i l_i is linear in v, so its derivative in v is a column of scores. The
        coefficients of a linear index need no pass each: their scores follow from the index's gradient.
        """
        values = np.zeros(self.units)
        scores = np.zeros((self.units, len(x)))
        linear = self.linear
        held = self.parameters.held
        tensors = [tensor for _, tensor, span in self.parameters.spans() if span != linear]
        places = np.delete(np.arange(len(x)), linear).tolist()
        for part in self._evaluate(x):
            v = torch.ones_like(part.logliks, requires_grad=True)
            in_index, *in_tensors = torch.autograd.grad(
                v @ part.logliks, [part.index, *tensors], create_graph=True, materialize_grads=True
            )
            block = v.new_zeros(len(v), len(x) + 1)  # with the values last, to leave the device in one copy
            if linear.stop:
                block[:, linear] = (in_index.detach()[:, None] @ part.batch.design)[:, 0]
            entries = (entry for gradient in in_tensors for entry in gradient.reshape(-1))
            for place, entry in zip(places, entries, strict=True):
                if not held[place] and entry.requires_grad:
                    (column,) = torch.autograd.grad(entry, v, retain_graph=True, materialize_grads=True)
                    block[:, place] = column
            block[:, -1] = part.logliks.detach()
            found = block.cpu().numpy()
            values[part.batch.units] = found[:, -1]
            found[:, :-1][:, held] = 0
            scores[part.batch.units] = found[:, :-1]
        return self.group.total(values), self.group.total(scores)
