"""The objective of a panel model on the CPU, which replays a tape where it can, and otherwise uses autograd."""

import copy
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch

from tsml.data.sample import Batch
from tsml.estimation import index_curvature
from tsml.estimation.index_curvature import Hessians
from tsml.estimation.objective import Objective
from tsml.estimation.traced_batch import Buffers, TracedBatch
from tsml.kernels.cells import Cells, FullCells
from tsml.kernels.numba.calls import WORTH_SINGLE
from tsml.kernels.numba.passes import AnyPass
from tsml.likelihood.linear_form import has_linear_form
from tsml.simulators.ghk import GHK
from tsml.simulators.quadrature import Quadrature
from tsml.tracing.jacobian import is_built_in

_SMALL_WORK = 400_000  # rows times draws


@dataclass
class _Tapes:
    """What the copies of an objective with other draws share, as they do its batches."""

    usable: bool  # false once recording has failed, since it would fail again
    batches: list[TracedBatch] | None = None
    held: list[dict[int, float]] | None = None  # the values that are constants on them
    last_plan: tuple[tuple, Any] | None = None  # with where and how it was made


class TracedObjective(Objective):
    """The same numbers as `Objective`, to rounding. An evaluation need not move the model."""

    def _take(self, units: np.ndarray, once: bool = False) -> None:
        super()._take(units)
        like = self.model.like
        suits = like.is_cpu and like.dtype == torch.float64 and has_linear_form(self.model)
        self._tapes = _Tapes(usable=suits and bool(self.batches) and not once)
        self._kernels: tuple[tuple, list[AnyPass]] | None = None  # for the present plans
        self._last: tuple[tuple, tuple[np.ndarray, np.ndarray]] | None = None  # scores

    @property
    def rough_pays(self) -> bool:
        """Whether a rough evaluation takes far less time: where the CPU's kernels meet many half-lines.

        It is the same in all the processes that share a fit.
        """
        model, simulator = self.model, self.simulator
        fused = type(simulator) in (GHK, Quadrature) and simulator.has_pass(model.like)
        if not fused or not has_linear_form(model) or model.closed_form:
            return False
        lower, upper = model.data.lower, model.data.upper
        half_lines = np.count_nonzero(np.isinf(lower) != np.isinf(upper))
        two_sided = np.count_nonzero((lower < upper) & np.isfinite(lower) & np.isfinite(upper))
        shares_points = getattr(simulator, "sequence", "sobol") == "sobol"
        return bool(half_lines >= WORTH_SINGLE and not two_sided and shares_points)

    def reweighted(self, multiples: np.ndarray) -> Self:
        """See `Objective`. A small sample keeps its units without weight, which cost less than another tape."""
        if len(self.model.data.rows) * self.simulator.size > _SMALL_WORK or self._traced() is None:
            return super().reweighted(multiples)
        other = copy.copy(self)
        other.weights = self.weights * multiples
        other.batching = self.batching.reweighted(other.weights)
        return other

    def _traced(self) -> list[TracedBatch] | None:
        """The batches on their tapes, or None where autograd must serve."""
        tapes = self._tapes
        if not (tapes.usable and self.simulator.has_pass(self.batches[0].design)):
            return None
        if (held := self.parameters.held_values) != tapes.held:
            tapes.batches = self._record()
            tapes.last_plan = None
            tapes.usable = tapes.batches is not None
            tapes.held = [dict(own) for own in held]
        return tapes.batches

    @torch.no_grad()
    def _record(self) -> list[TracedBatch] | None:
        model = self.model
        settings = (self.simulator.form, self.linear, Buffers(max(batch.rows.size for batch in self.batches)))
        try:
            traced = [TracedBatch(model, self.parameters, batch, *settings) for batch in self.batches]
        except Exception:  # a user's module may do anything; if the fault is its own, autograd meets it too
            return None
        if is_built_in(model):
            return traced
        first = self.batches[0]
        cells = self._cells(first, model.index(first.design))
        return traced if traced[0].agrees(cells, self.parameters.raw) else None

    def _make_plans(self, x: np.ndarray) -> None:
        self._kernels = self._last = None
        if (traced := self._traced()) is None:
            return super()._make_plans(x)
        self.plans = None
        self.plans = [self._plan_at(x, k, batch.move_to(x)) for k, batch in enumerate(traced)]

    def _plan_at(self, x: np.ndarray, k: int, cells: Cells) -> Any:
        """A new plan. The numerical error takes several at one point, so a lone batch's last serves for the next."""
        simulator, tapes = self.simulator, self._tapes
        keys = self.batches[k].units
        key = (x.tobytes(), type(simulator), getattr(simulator, "adaptive", None))
        if tapes.last_plan and tapes.last_plan[0] == key:
            return simulator.prepare_like(tapes.last_plan[1], cells, seed=self.seed, keys=keys)
        plan = simulator.prepare(cells, seed=self.seed, keys=keys)
        tapes.last_plan = (key, plan) if len(self.batches) == 1 and type(simulator) in (GHK, Quadrature) else None
        return plan

    def _planned_kernels(self, traced: list[TracedBatch]) -> list[AnyPass]:
        """Each batch's kernel with its present plan."""
        assert self.plans is not None
        if self._kernels is None or self._kernels[0] != (self.simulator, traced):
            pairs = zip(traced, self.plans, strict=True)
            self._kernels = (
                (self.simulator, traced),
                [self.simulator.kernel_pass(own.cells, plan) for own, plan in pairs],
            )
        return self._kernels[1]

    def _passes(self, traced: list[TracedBatch], x: np.ndarray) -> Iterator[tuple[TracedBatch, AnyPass]]:
        """Each batch at `x`, with its kernel."""
        for k, batch in enumerate(traced):
            cells = batch.move_to(x)
            if self.plans:
                yield batch, self._planned_kernels(traced)[k]
            else:
                yield batch, self.simulator.kernel_pass(cells, self._plan_at(x, k, cells))

    def _own_scores(self, traced: list[TracedBatch], x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`scores` of this process's units. The last are kept, since a run asks for those of the point that ends it."""
        key = (x.tobytes(), self.simulator, self.seed, traced)
        if self._last is None or self._last[0] != key:
            self._last = None
            found = np.zeros(self.units), np.zeros((self.units, len(x)))
            for batch, kernel in self._passes(traced, x):
                batch.fill(kernel, *found)
            if any(self.parameters.held_values):
                found[1][:, self.parameters.held] = 0
            self._last = (key, found)
        return self._last[1]

    def __call__(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """See `Objective`."""
        if (traced := self._traced()) is None:
            return super().__call__(x)
        values, scores = self._own_scores(traced, x)
        return self._summed(np.concatenate([self.weights @ scores, [self.weights @ values]]))

    def gradient(self, x: np.ndarray) -> np.ndarray:
        """See `Objective`."""
        gradient = super().gradient(x)
        self._last = None
        return gradient

    def at_each(self, points: np.ndarray) -> list[tuple[float, np.ndarray]]:
        """See `Objective`. Several points are a Hessian's, whose scores nobody asks for."""
        found = super().at_each(points)
        if len(points) > 1:
            self._last = None
        return found

    def values(self, x: np.ndarray) -> np.ndarray:
        """See `Objective`."""
        if (traced := self._traced()) is None:
            return super().values(x)
        values = np.zeros(self.units)
        for batch, kernel in self._passes(traced, x):
            values[batch.batch.units] = kernel.derivatives(False).loglik
        return self.group.total(values)

    def scores(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """See `Objective`."""
        if (traced := self._traced()) is None:
            return super().scores(x)
        values, scores = self._own_scores(traced, x)
        self._last = None  # the caller may change them
        return self.group.total(values), self.group.total(scores)

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        """See `Objective`."""
        return super().jacobian(x) if (traced := self._traced()) is None else traced[0].jacobian(x)

    def _index_hessians(self, x: np.ndarray, steps: np.ndarray) -> Iterator[Hessians]:
        one_pass = index_curvature.takes_one_pass(self.model, self.simulator)
        if (traced := self._traced()) is None and not one_pass:
            yield from super()._index_hessians(x, steps)
            return
        for k, (batch, cells, plan, reach) in enumerate(self._means(x)):
            if one_pass and type(self.simulator) is GHK and traced and self.plans:  # which may have run here just now
                parts = index_curvature.by_heat_equation(traced[k].derivatives(self._planned_kernels(traced)[k]))
            elif one_pass:
                parts = index_curvature.in_one_pass(self.simulator, cells, plan)
            else:
                parts = index_curvature.by_periods(self.simulator, cells, plan, self._distance(steps))
            design = batch.design.numpy()
            for units, hessians in parts:
                if reach is not None:
                    matrices = reach[0] if len(reach) == 1 else reach[batch.pattern.numpy()[units]]
                    hessians = matrices.swapaxes(-1, -2) @ hessians @ matrices
                yield design[units], batch.units[units], hessians

    def _means(self, x: np.ndarray) -> Iterator[tuple[Batch, Cells, Any, np.ndarray | None]]:
        """Each batch's cells and plan, with the (G, T, T) matrices that lead from its index to its mean, if any."""
        if (traced := self._traced()) is not None:
            for k, own in enumerate(traced):
                cells = own.move_to(x)
                yield own.batch, cells, self._plan(k, cells), own.propagation
            return
        self._move_to(x)
        for k, batch in enumerate(self.batches):
            with torch.no_grad():
                latent = self.model.latent(batch, full=self.simulator.form is FullCells)
                cells = latent.cells(batch.value, batch.lower, batch.upper)
            yield batch, cells, self._plan(k, cells), None if latent.on_latent is None else latent.propagation.numpy()
