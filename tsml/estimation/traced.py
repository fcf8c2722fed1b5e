"""The objective of a panel model on the CPU, which replays a tape where it can, and otherwise uses autograd."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tsml.data.sample import Batch
from tsml.estimation import index_curvature
from tsml.estimation.index_curvature import Hessians
from tsml.estimation.objective import Objective
from tsml.estimation.traced_batch import Position, TracedBatch
from tsml.kernels.cells import Cells, FullCells
from tsml.likelihood.linear_form import has_linear_form
from tsml.tracing.jacobian import is_built_in


class TracedObjective(Objective):
    """The same numbers as `Objective`, to rounding. Only `scores` is sure to leave the model at its point."""

    def _take(self, units: np.ndarray, once: bool = False) -> None:
        super()._take(units)
        # The copies with other draws share the tapes, as they do the batches.
        self._tapes: dict[str, Any] = {"batches": None} if once else {}
        self._last: tuple[tuple, tuple[np.ndarray, np.ndarray]] | None = None

    def _traced(self) -> list[TracedBatch] | None:
        """The batches on their tapes, or None where autograd must serve."""
        if not self.batches or not self.simulator.has_pass(self.batches[0].design):
            return None
        # Held values are constants on a tape. What failed once will fail again.
        state = (self.batching.halvings, self.parameters.held_values)
        if not self._tapes or (self._tapes["batches"] is not None and self._tapes["state"] != state):
            self._tapes.update(state=state, batches=self._record())
        return self._tapes["batches"]

    @torch.no_grad()
    def _record(self) -> list[TracedBatch] | None:
        model = self.model
        if not has_linear_form(model) or model.like.dtype != torch.float64:
            return None
        try:
            traced = [
                TracedBatch(model, self.parameters, batch, self.simulator.form, self.linear) for batch in self.batches
            ]
        except ZeroDivisionError:  # a user's module may do anything; if the fault is its own, autograd meets it too
            traced = None
        if traced is None or is_built_in(model):
            return traced
        first = self.batches[0]
        cells = self._cells(first, model.index(first.design))
        return traced if traced[0].agrees(cells, self.parameters.raw) else None

    def _make_plans(self, x: np.ndarray) -> None:
        if (traced := self._traced()) is None:
            return super()._make_plans(x)
        self.plans = None
        self.plans = [self._plan(k, batch.at(x).cells) for k, batch in enumerate(traced)]
        self._planned_halvings = self.batching.halvings
        self._last = None

    def _positions(self, traced: list[TracedBatch], x: np.ndarray) -> Iterator[tuple[TracedBatch, Position, Any]]:
        """Each batch at `x`, with its plan."""
        self._renew_plans()
        for k, batch in enumerate(traced):
            position = batch.at(x)
            yield batch, position, self._plan(k, position.cells)

    def _own_scores(self, traced: list[TracedBatch], x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`scores` of this process's units. The last are kept, since a run asks for those of the point that ends it."""
        key = (x.tobytes(), self.simulator, self.seed, traced)
        if self._last is not None and self._last[0] == key:
            return self._last[1]
        self._last = None
        values, scores = np.zeros(self.units), np.zeros((self.units, len(x)))
        for batch, position, plan in self._positions(traced, x):
            found = self.simulator.kernel_pass(position.cells, plan).derivatives()
            values[batch.batch.units] = found.loglik
            scores[batch.batch.units] = batch.scores(position, found)
        self._last = (key, (values, scores))
        return values, scores

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """See `Objective`."""
        if (traced := self._traced()) is None:
            return super().__call__(x)
        values, scores = self._own_scores(traced, x)
        return self._summed(np.append(self.weights @ scores, self.weights @ values))

    def values(self, x: np.ndarray) -> np.ndarray:
        """See `Objective`."""
        if (traced := self._traced()) is None:
            return super().values(x)
        values = np.zeros(self.units)
        for batch, position, plan in self._positions(traced, x):
            values[batch.batch.units] = self.simulator.kernel_pass(position.cells, plan).derivatives(False).loglik
        return self.group.total(values)

    def scores(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """See `Objective`."""
        if (traced := self._traced()) is None:
            return super().scores(x)
        self.parameters.raw = x
        values, scores = self._own_scores(traced, x)
        self._last = None  # the caller may change them
        return self.group.total(values), self.group.total(scores)

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        """See `Objective`."""
        return super().jacobian(x) if (traced := self._traced()) is None else traced[0].jacobian(x)

    def _index_hessians(self, x: np.ndarray, steps: np.ndarray) -> Iterator[Hessians]:
        one_pass = index_curvature.takes_one_pass(self.model, self.simulator)
        if self._traced() is None and not one_pass:
            yield from super()._index_hessians(x, steps)
            return
        for batch, cells, plan, reach in self._means(x):
            if one_pass:
                parts = index_curvature.in_one_pass(self.simulator, cells, plan)
            else:
                parts = index_curvature.by_periods(self.simulator, cells, plan, self._distance(steps))
            for units, in_mean in parts:
                hessians = torch.from_numpy(in_mean)
                if reach is not None:
                    matrices = reach[0] if len(reach) == 1 else reach[batch.pattern[units]]
                    hessians = matrices.mT @ hessians @ matrices
                yield batch.design[units], batch.units[units], hessians

    def _means(self, x: np.ndarray) -> Iterator[tuple[Batch, Cells, Any, Tensor | None]]:
        """Each batch's cells and plan, with the (G, T, T) matrices that lead from its index to its mean, if any."""
        if (traced := self._traced()) is not None:
            for own, position, plan in self._positions(traced, x):
                reach = None if position.propagation is None else torch.from_numpy(position.propagation)
                yield own.batch, position.cells, plan, reach
            return
        self._move_to(x)
        for k, batch in enumerate(self.batches):
            with torch.no_grad():
                latent = self.model.latent(batch, full=self.simulator.form is FullCells)
                cells = latent.cells(batch.value, batch.lower, batch.upper)
            yield batch, cells, self._plan(k, cells), None if latent.on_latent is None else latent.propagation
