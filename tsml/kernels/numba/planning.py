"""Each unit's order of cells (Genz and Bretz) and minimax tilt (Botev). Units run along the lanes.

tsml.kernels.torch.ghk has the method and its symbols. The units of a block have equally many exact cells and intervals,
so they take the same steps, and no lane's numbers depend on another's. Entry (i, j) of an n × n matrix is row i·n + j.
"""

import numpy as np
from numpy import ndarray

from tsml.kernels.constants import NARROW, SINGULAR, WIDTH
from tsml.kernels.numba.lanes import (
    anywhere,
    formula,
    get,
    kernel,
    load,
    put,
    routine,
    spread,
    sqrt,
    store,
    unsigned,
    where,
)
from tsml.kernels.numba.special import Real, log, truncated

# The layers of `cell`, each with a row for a position: the bounds less the mean given the earlier cells, and later the
# standardised ones; Ψ and its trial value; the residual there; √(−ψ′); Newton's step; and scratch for solving.
A, B, PSI, _TRIAL, _GAP, _ROOT, _STEP, _WORK, _INVERSE, _LAYERS = range(10)
_SOLVED, _USABLE = 1e-8, 1e-2  # squared lengths of the residual
_TIE = 1e-9  # log-chances this close keep time order, whatever the rounding
_LIKELY = 4.0  # an edge beyond which chances tie although the edges do not
_EVALUATIONS = 100  # of the residual, before a unit keeps what it has


def workspace(periods: int) -> tuple[ndarray, ...]:
    """Scratch for one thread: `cell` and three matrices."""
    return np.empty((_LAYERS, periods * WIDTH)), *np.empty((3, periods * periods, WIDTH))


@routine
def gather(
    cell: ndarray, factor: ndarray, units: ndarray, n: int, mean: ndarray, lower: ndarray, upper: ndarray,
    pattern: ndarray, covariance: ndarray, order: ndarray,
) -> None:  # fmt: skip
    """Put a block's bounds, less their means, into `cell`, and the lower triangles of its covariances into `factor`."""
    for lane in range(WIDTH):
        unit = unsigned(units[lane])
        own, cells = covariance[pattern[unit]], order[unit]
        for j in range(n):
            t = unsigned(cells[j])
            cell[A, unsigned(j * WIDTH + lane)] = lower[unit, t] - mean[unit, t]
            cell[B, unsigned(j * WIDTH + lane)] = upper[unit, t] - mean[unit, t]
            for k in range(j + 1):
                factor[unsigned(j * n + k), lane] = own[t, unsigned(cells[k])]


@routine
def scatter(output: ndarray, units: ndarray, column: int, values: Real, cell: ndarray) -> None:
    """Write each lane to its unit's row, with 0 for a value that is undefined."""
    put(cell, _WORK, 0, where(abs(values) < np.inf, values, 0.0))
    for lane in range(WIDTH - 1, -1, -1):  # so that a unit's own lane comes after its repeats
        output[units[lane], column] = cell[_WORK, lane]


@formula
def _swap(cell: ndarray, factor: ndarray, order: ndarray, lane: int, j: int, other: int, n: int) -> None:
    """Exchange one unit's position j with a later one. Arithmetic takes the place of branches on the data."""
    order[unsigned(j)], order[unsigned(other)] = order[unsigned(other)], order[unsigned(j)]
    for layer in (A, B):
        here, there = unsigned(j * WIDTH + lane), unsigned(other * WIDTH + lane)
        cell[layer, here], cell[layer, there] = cell[layer, there], cell[layer, here]
    for k in range(n):
        # The entry between the two stays, and their variances change places.
        mate = other if k == j else k
        here, there = unsigned(max(j, k) * n + min(j, k)), unsigned(max(other, mate) * n + min(other, mate))
        there = here if k == other else there
        factor[here, lane], factor[there, lane] = factor[there, lane], factor[here, lane]


@routine
def _least_likely(cell: ndarray, factor: ndarray, first: int, j: int, n: int) -> tuple[Real, Real]:
    """Which of the positions from j on that is, given the earlier ones' expected values; and its own such value."""
    two_sided = False
    best, least = spread(1.0 * j), spread(np.inf)
    best_a = best_b = spread(0.0)
    for i in range(j, n):
        centre = spread(0.0)
        for k in range(first, j):
            centre += load(factor, i * n + k, 0) * get(cell, PSI, k)
        scale = 1.0 / sqrt(load(factor, i * n + i, 0))
        a, b = (get(cell, A, i) - centre) * scale, (get(cell, B, i) - centre) * scale
        put(cell, _GAP, i, a)
        put(cell, _ROOT, i, b)
        two_sided |= anywhere(where(a > -np.inf, b, np.inf) < np.inf)
        edge = where(a > -np.inf, -a, b)
        better = edge < least - _TIE
        best, least = where(better, 1.0 * i, best), where(better, edge, least)
        best_a, best_b = where(better, a, best_a), where(better, b, best_b)
    if two_sided or anywhere(least > _LIKELY):  # or else the half-lines' edges are in the order of their chances
        best, least = spread(1.0 * j), spread(np.inf)
        for i in range(j, n):
            a, b = get(cell, _GAP, i), get(cell, _ROOT, i)
            exponent, mass, _, _ = truncated(a, b)
            log_p = exponent + log(mass)
            better = log_p < least - _TIE
            best, least = where(better, 1.0 * i, best), where(better, log_p, least)
            best_a, best_b = where(better, a, best_a), where(better, b, best_b)
    return best, truncated(best_a, best_b)[2]


@routine
def reorder(
    cell: ndarray, factor: ndarray, order: ndarray, units: ndarray, first: int, n: int, begin: int, end: int
) -> None:
    """Turn the covariance into a Cholesky factor that takes the least likely interval next, given the earlier cells.

    It does the positions begin..end−1, whose expected values it leaves in PSI. The bounds follow the exact cells only.
    """
    for j in range(begin, end):
        if j < first:
            expected = get(cell, A, j) / sqrt(load(factor, j * n + j, 0))
        elif j == n - 1:  # there is no choice left, and no later cell needs its value
            expected = spread(0.0)
        else:
            best, expected = _least_likely(cell, factor, first, j, n)
            put(cell, _WORK, 0, best)
            for lane in range(WIDTH):
                repeat = lane > 0 and units[lane] == units[lane - 1]  # whose order is the one before's
                other = np.int64(cell[_WORK, lane])
                if other != j and not repeat:
                    _swap(cell, factor, order[units[lane]], lane, j, other, n)
        put(cell, PSI, j, expected)
        pivot = sqrt(load(factor, j * n + j, 0))
        inverse = 1.0 / pivot
        store(factor, j * n + j, 0, pivot)
        for i in range(j + 1, n):
            entry = load(factor, i * n + j, 0) * inverse
            store(factor, i * n + j, 0, entry)
            for k in range(j + 1, i + 1):  # what is left of the covariance
                store(factor, i * n + k, 0, load(factor, i * n + k, 0) - entry * load(factor, k * n + j, 0))
            if j < first:
                put(cell, A, i, get(cell, A, i) - entry * expected)
                put(cell, B, i, get(cell, B, i) - entry * expected)


@routine
def standardise(cell: ndarray, factor: ndarray, coupling: ndarray, first: int, n: int) -> None:
    """Give the intervals' factor C a unit diagonal, move their bounds to the front, and form M = CCᵀ − I."""
    d = n - first
    for j in range(first, n):
        scale = 1.0 / load(factor, j * n + j, 0)
        put(cell, A, j - first, get(cell, A, j) * scale)
        put(cell, B, j - first, get(cell, B, j) * scale)
        for k in range(first, j + 1):
            store(factor, j * n + k, 0, load(factor, j * n + k, 0) * scale)
        for i in range(first, j + 1):
            entry = spread(-1.0 if i == j else 0.0)
            for k in range(first, i + 1):
                entry += load(factor, j * n + k, 0) * load(factor, i * n + k, 0)
            store(coupling, (j - first) * d + i - first, 0, entry)
            store(coupling, (i - first) * d + j - first, 0, entry)


@formula
def row_times(coupling: ndarray, j: int, cell: ndarray, layer: int, d: int) -> Real:
    product = spread(0.0)
    for k in range(d):
        product += load(coupling, j * d + k, 0) * get(cell, layer, k)
    return product


@routine
def _residual(cell: ndarray, coupling: ndarray, d: int) -> Real:
    """ψ(M·trial) − trial into _GAP, √(1 − variance) into _ROOT; returns the squared length of the first."""
    size = spread(0.0)
    for j in range(d):
        shift = row_times(coupling, j, cell, _TRIAL, d)
        _, _, mean, variance = truncated(get(cell, A, j) - shift, get(cell, B, j) - shift)
        gap = mean - get(cell, _TRIAL, j)
        put(cell, _GAP, j, gap)
        put(cell, _ROOT, j, sqrt(1.0 - variance))
        size += gap * gap
    return size


@routine
def _newton_step(cell: ndarray, coupling: ndarray, system: ndarray, d: int) -> None:
    """(I + R²M)⁻¹ gap = gap − R (I + RMR)⁻¹ RM gap into _WORK, for the diagonal R in _ROOT. NaN if singular."""
    for i in range(d):  # the Cholesky factor of I + RMR, and the first triangular system
        root = get(cell, _ROOT, i)
        right = root * row_times(coupling, i, cell, _GAP, d)
        for j in range(i + 1):
            whole = entry = root * load(coupling, i * d + j, 0) * get(cell, _ROOT, j) + (1.0 if i == j else 0.0)
            for k in range(j):
                entry -= load(system, i * d + k, 0) * load(system, j * d + k, 0)
            if j < i:
                entry *= get(cell, _INVERSE, j)
                store(system, i * d + j, 0, entry)
                right -= entry * get(cell, _WORK, j)
            else:
                put(cell, _INVERSE, i, where(entry > SINGULAR * whole, 1.0 / sqrt(entry), np.nan))
        put(cell, _WORK, i, right * get(cell, _INVERSE, i))
    for j in range(d - 1, -1, -1):
        right = get(cell, _WORK, j)
        for k in range(j + 1, d):
            right -= load(system, k * d + j, 0) * get(cell, _WORK, k)
        put(cell, _WORK, j, right * get(cell, _INVERSE, j))
    for j in range(d):
        put(cell, _WORK, j, get(cell, _GAP, j) - get(cell, _ROOT, j) * get(cell, _WORK, j))


@routine
def solve_tilt(cell: ndarray, coupling: ndarray, system: ndarray, d: int) -> None:
    """Solve Ψ = ψ(MΨ) over d intervals by Newton's method, halving a step until it helps. Ψ is 0 where that fails."""
    for j in range(d):
        for layer in (_TRIAL, PSI, _STEP):
            put(cell, layer, j, spread(0.0))
    size = spread(np.inf)  # of the residual at Ψ
    length = spread(1.0)  # of the next step; 0 in a lane that has stopped
    for _ in range(_EVALUATIONS):
        trial_size = where(length > 0.0, _residual(cell, coupling, d), np.inf)
        better = trial_size < size
        size = where(better, trial_size, size)
        length = where(better, 1.0, where(length > 2e-6, 0.5 * length, 0.0))
        length = where(size < _SOLVED, 0.0, length)
        for j in range(d):
            put(cell, PSI, j, where(better, get(cell, _TRIAL, j), get(cell, PSI, j)))
        if not anywhere(length > 0.0):
            break
        _newton_step(cell, coupling, system, d)
        for j in range(d):
            step = where(better, get(cell, _WORK, j), get(cell, _STEP, j))
            put(cell, _STEP, j, step)
            put(cell, _TRIAL, j, get(cell, PSI, j) + length * step)
    for j in range(d):
        put(cell, PSI, j, where(size < _USABLE, get(cell, PSI, j), 0.0))


@formula
def tilt_of(cell: ndarray, factor: ndarray, first: int, n: int, k: int) -> Real:
    """μ of the position k, from Ψ."""
    tilt = spread(0.0)
    for j in range(k + 1, n):
        tilt += load(factor, j * n + k, 0) * get(cell, PSI, j - first)
    return tilt


@kernel
def plan(
    begin: int, end: int, scratch: tuple, members: ndarray, mean: ndarray, lower: ndarray, upper: ndarray,
    pattern: ndarray, covariance: ndarray, counts: ndarray, order: ndarray, tilt: ndarray,
) -> None:  # fmt: skip
    """For the blocks begin..end−1 of `members`, reorder the intervals, which follow the exact cells, and fill the tilt.

    Any tilt leaves the simulator unbiased, so a unit whose equations do not converge keeps zero.
    """
    cell, factor, coupling, system = scratch
    for block in range(begin, end):
        units = members[block]
        first, n = counts[0, units[0]], counts[0, units[0]] + counts[1, units[0]]
        gather(cell, factor, units, n, mean, lower, upper, pattern, covariance, order)
        reorder(cell, factor, order, units, first, n, 0, n)
        standardise(cell, factor, coupling, first, n)
        solve_tilt(cell, coupling, system, n - first)
        for k in range(first, n):
            scatter(tilt, units, k, tilt_of(cell, factor, first, n, k), cell)


@kernel
def _moments(bounds: ndarray) -> None:
    """Replace each pair of bounds by the mean and the variance."""
    for r in range(0, bounds.shape[1], WIDTH):
        _, _, mean, variance = truncated(load(bounds, 0, r), load(bounds, 1, r))
        store(bounds, 0, r, mean)
        store(bounds, 1, r, variance)


def truncated_moments(a: ndarray, b: ndarray) -> tuple[ndarray, ndarray]:
    """The mean and variance of a standard normal in each (a, b), for vectors of bounds."""
    size = len(a)
    bounds = np.zeros((2, size + -size % WIDTH))
    bounds[0, :size] = a
    np.maximum(b, a + NARROW, out=bounds[1, :size])
    _moments(bounds)
    return bounds[0, :size], bounds[1, :size]
