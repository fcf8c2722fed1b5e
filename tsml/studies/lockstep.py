"""Many small maximisations that share their evaluations and nothing else.

Each row takes the steps that it would take alone. This handles only plain interior maxima: whatever
is doubtful is left out of the answer, for `fit` and its diagnosis.
"""

from dataclasses import dataclass, replace

import numpy as np

from tsml.estimation import accuracy
from tsml.estimation.curvature import WEAK, Curvature
from tsml.estimation.search import ROUGH
from tsml.simulators.base import Simulator
from tsml.simulators.ghk import SequentialGHK
from tsml.studies.stack import Likelihoods, Stack

_RUN, _RUNS = 12, 4  # a pilot's evaluations between refreshes, and its refreshes
_FINAL_RUN = 30
_EDGE = 5.0  # a stored number this large may be running to the edge of its range
_POINTS = 10_000_000  # random numbers in one plan


@dataclass(frozen=True)
class Guide:
    """Where every replication starts, and the scales of the parameters. It comes from the first one's data."""

    names: list[str]
    starts: np.ndarray  # (S, P) stored values
    free: np.ndarray  # (P,)
    variances: np.ndarray  # (P,)
    reach: np.ndarray  # (P,) a large step
    prior: np.ndarray  # (P, P) far less information than the data have


@dataclass
class Points:
    x: np.ndarray  # (B, P)
    value: np.ndarray  # (B,) −∞ for a row that is given up
    gradient: np.ndarray  # (B, P)
    inverse: np.ndarray  # (B, P, P) an estimate of minus the inverse Hessian; zero for parameters that stay

    def __getitem__(self, rows: np.ndarray) -> "Points":
        return Points(**{name: part[rows] for name, part in vars(self).items()})

    def __setitem__(self, rows: np.ndarray, other: "Points") -> None:
        for name, part in vars(self).items():
            part[rows] = getattr(other, name)

    @property
    def distance(self) -> np.ndarray:
        """gᵀH⁻¹g"""
        return np.einsum("bi,bij,bj->b", self.gradient, self.inverse, self.gradient)

    def near(self, x: np.ndarray) -> np.ndarray:
        """(B,) whether every parameter is within half a standard error."""
        return (np.abs(x - self.x) <= 0.5 * np.sqrt(self.inverse.diagonal(0, 1, 2))).all(1) & np.isfinite(self.value)


@dataclass(frozen=True)
class Peak:
    x: np.ndarray  # (P,)
    scores: np.ndarray  # (N, P)
    curvature: Curvature


def _survey(f: Likelihoods, x: np.ndarray, free: np.ndarray, guide: Guide) -> tuple[Points, np.ndarray, np.ndarray]:
    """Points with the outer product of the scores for their curvature; and each unit's value and score."""
    values, scores = f.scores(np.arange(len(x)), x)
    defined = np.isfinite(values.sum(1) + scores.sum((1, 2)))
    scores[~defined] = values[~defined] = 0
    basis = _basis(scores, x, free, guide)
    return (
        Points(x.copy(), np.where(defined, values.sum(1), -np.inf), scores.sum(1), basis @ basis.swapaxes(1, 2)),
        values,
        scores,
    )


def _basis(scores: np.ndarray, x: np.ndarray, free: np.ndarray, guide: Guide) -> np.ndarray:
    """(B, P, free) directions along which the curvature is near 1, with the floors of `Search.survey`."""
    information = scores.swapaxes(1, 2) @ scores + guide.prior
    bend = np.abs(scores.sum(1)) / np.maximum(np.abs(x), 1e-100) * guide.variances
    floor = guide.reach**-2.0 + bend + 1e-12 * information.diagonal(0, 1, 2) + 1e-100
    information = (information + floor[..., None] * np.eye(len(free)))[:, free][:, :, free]
    basis = np.zeros((*x.shape, free.sum()))
    basis[:, free] = np.linalg.inv(np.linalg.cholesky(information)).swapaxes(1, 2)
    return basis


def _climb(
    f: Likelihoods, points: Points, reach: np.ndarray, tolerance: float, evaluations: int, known: Points | None = None
) -> None:
    """BFGS with backtracking, in place. Each round evaluates one trial point for every row that is still climbing.

    A row that comes close to its `known` peak has nothing new to find, and is given up.
    """
    length = np.ones(len(points.x))
    for _ in range(evaluations):
        if known is not None:
            points.value[known.near(points.x)] = -np.inf
        rows = np.flatnonzero(np.isfinite(points.value) & (points.distance > tolerance) & (length > 1e-6))
        if not len(rows):
            return
        old = points[rows]
        step = (old.inverse @ old.gradient[..., None])[..., 0]
        step *= (length[rows] / np.maximum(1, np.abs(step / reach).max(1)))[:, None]
        value, gradient = f(rows, old.x + step)
        slope = (old.gradient * step).sum(1)
        rose = value >= old.value + 1e-4 * slope - 1e-13 * np.abs(old.value)
        parabola = np.nan_to_num(0.5 * slope / (old.value + slope - value))
        length[rows] = np.where(rose, 1, length[rows] * parabola.clip(0.1, 0.5))
        change = old.gradient - gradient
        bend = (step * change).sum(1)[:, None, None]
        mixer = np.eye(step.shape[1]) - step[..., None] * change[:, None] / bend
        updated = mixer @ old.inverse @ mixer.swapaxes(1, 2) + step[..., None] * step[:, None] / bend
        # Where the slope did not fall there is no curvature to learn, and the next step should be longer.
        inverse = np.where(bend > 1e-8 * slope[:, None, None], updated, 2 * old.inverse)
        points[rows[rose]] = Points(old.x + step, value, gradient, inverse)[rose]


def _pilot(
    stack: Stack, simulator: Simulator, start: np.ndarray, guide: Guide, goal: float, known: Points | None = None
) -> Points:
    """Get near a peak with few draws."""
    cheap = simulator.resized(min(simulator.size, simulator.pilot_size)) if simulator.cheap_pilot else simulator
    rows, found = np.arange(len(stack.seeds)), None
    x = np.tile(start, (len(rows), 1))
    for _ in range(_RUNS):
        f = Likelihoods(stack, cheap, rows, x, seed=0)
        points = _survey(f, x, guide.free, guide)[0]
        _climb(f, points, guide.reach, goal, _RUN, None if known is None else known[rows])
        if found is None:
            found = points
        found[rows] = points
        unfinished = np.isfinite(points.value) & (points.distance > goal)
        rows, x = rows[unfinished], points.x[unfinished]
        if not len(rows):
            break
    assert found is not None
    return found


@np.errstate(all="ignore")
def settled(stack: Stack, simulator: Simulator, guide: Guide, waiting: np.ndarray) -> Guide:
    """With each start moved up on the first replication, while its (S, P) `waiting` parameters stay put.

    Those keep it on its own side of a valley, and the others need not take the same steps in every replication.
    """
    starts = guide.starts.copy()
    for start, free in zip(starts, guide.free & ~waiting, strict=True):
        if free.any():
            moved = _pilot(stack, simulator, start, replace(guide, free=free), 1.0).x[0]
            # No gradient leads away from a variance of zero, and little from an edge.
            start[:] = np.where(_extreme(moved, guide, 0.3), start, moved)
    return replace(guide, starts=starts)


def _extreme(x: np.ndarray, guide: Guide, small: float) -> np.ndarray:
    return np.where(guide.variances, np.abs(x) < small * guide.reach, np.abs(x) > _EDGE * guide.reach) & guide.free


def _explore(stack: Stack, simulator: Simulator, guide: Guide) -> Points:
    """For each row, the highest of the peaks that the starts lead to."""
    goal = ROUGH if len(guide.starts) == 1 else ROUGH / 10
    best = _pilot(stack, simulator, guide.starts[0], guide, goal)
    for start in guide.starts[1:]:
        peak = _pilot(stack, simulator, start, guide, goal, known=best)
        rows = np.flatnonzero(np.isfinite(peak.value))
        for each in (best, peak) if len(rows) else ():  # compared with the draws of the final run
            f = Likelihoods(stack, simulator, rows, each.x[rows], seed=None)
            each.value[rows] = f(np.arange(len(rows)), each.x[rows])[0]
        higher = np.flatnonzero(peak.value > best.value)
        best[higher] = peak[higher]
    return best


@np.errstate(all="ignore")
def maximise(
    stack: Stack, simulator: Simulator, guide: Guide, *, automatic: bool, exact: bool, tolerance: float
) -> dict[int, Peak]:
    """The checked maxima, by row. With `automatic`, each row's simulator grows as it would in `fit`."""
    points = _explore(stack, simulator, guide)
    peaks: dict[int, Peak] = {}
    sizes = np.where(np.isfinite(points.value) & (stack.counts > 0), simulator.size, 0)
    while sizes.any():
        sized = simulator.resized(int(sizes[sizes > 0].min()))
        room = max(1, _POINTS // (stack.cells_per_row * sized.size))
        rows = np.flatnonzero(sizes == sized.size)[:room]
        found, needed = _settle(stack, sized, rows, points, guide, automatic and not exact, exact, tolerance)
        sizes[rows] = np.where(needed > sized.size, needed, 0)
        peaks |= found
    return peaks


def _settle(
    stack: Stack, simulator: Simulator, rows: np.ndarray, start: Points, guide: Guide, grows: bool, exact: bool,
    tolerance: float,
) -> tuple[dict[int, Peak], np.ndarray]:  # fmt: skip
    """The peaks of the rows for which this simulator is enough, and the size that each row needs."""
    x, smooth, needed = start.x[rows], exact or not simulator.stochastic, np.full(len(rows), simulator.size)
    f = Likelihoods(stack, simulator, rows, x, seed=0 if exact else None)
    if simulator.replans:
        f.anchor(x)
    points, values, scores = _survey(f, x, guide.free, guide)
    if grows:
        noises = _noises(f, x, values, scores)
        needed = _needed(f, noises, x, _basis(scores, x, guide.free, guide))
        points.value[needed > simulator.size] = -np.inf
    points.inverse, before = start.inverse[rows], points.value.copy()
    _climb(f, points, guide.reach, tolerance * (1e-3 if smooth else 0.1), _FINAL_RUN)
    # After a long way, a plan that depends on its anchor is stale.
    stale = (points.value - before > 2) & (not exact) & (not isinstance(simulator, SequentialGHK))
    which = np.flatnonzero(np.isfinite(points.value) & ~_extreme(points.x, guide, 0.02).any(1) & ~stale)
    if not len(which):
        return {}, needed
    top = points[which]
    scores = f.scores(which, top.x)[1]
    curvatures, peaks = _curvatures(f, which, top, _basis(scores, top.x, guide.free, guide), smooth), {}
    jacobians = stack.natural(top.x)[1]
    for k, (position, curvature) in enumerate(zip(which, curvatures, strict=True)):
        if curvature.weakest > WEAK and curvature.distance(top.gradient[k]) <= tolerance:
            if grows:
                needed[position] = accuracy.needed(simulator, noises[position], curvature.root, jacobians[k])
            if needed[position] == simulator.size:
                peaks[int(rows[position])] = Peak(top.x[k], scores[k, : stack.counts[rows[position]]], curvature)
    start[rows[which]] = top
    return peaks, needed


def _curvatures(f: Likelihoods, which: np.ndarray, top: Points, basis: np.ndarray, central: bool) -> list[Curvature]:
    """As `curvature.measure`."""
    step, columns = 1e-3 if central else 1e-4, []
    for direction in basis.transpose(2, 0, 1):
        ahead = f(which, top.x + step * direction)[1]
        behind = f(which, top.x - step * direction)[1] if central else top.gradient
        columns.append((behind - ahead) / (step * (1 + central)))
    return [Curvature.of(*pair) for pair in zip(np.stack(columns, 1) @ basis, basis, strict=True)]


def _noises(f: Likelihoods, x: np.ndarray, values: np.ndarray, scores: np.ndarray) -> list[accuracy.Noise]:
    """As `accuracy.measure`: from a second set of draws, or from a finer rule."""
    simulator, every = f.simulator, np.arange(len(x))
    if not simulator.stochastic:
        value, gradient = Likelihoods(f.stack, simulator.resized(2 * simulator.size), f.rows, x, 0)(every, x)
        gaps = zip(gradient - scores.sum(1), np.abs(value - values.sum(1)), strict=True)
        return [accuracy.Noise(score[None], float(loglik)) for score, loglik in gaps]
    other_values, other_scores = Likelihoods(f.stack, simulator, f.rows, x, 0x5EED).scores(every, x)
    gaps = zip((other_scores - scores) / np.sqrt(2), (other_values - values) / np.sqrt(2), strict=True)
    return [accuracy.Noise(score, float(np.linalg.norm(logliks))) for score, logliks in gaps]


def _needed(f: Likelihoods, noises: list[accuracy.Noise], x: np.ndarray, roots: np.ndarray) -> np.ndarray:
    parts = zip(noises, roots, f.stack.natural(x)[1], strict=True)
    return np.array([accuracy.needed(f.simulator, *each) for each in parts])
