"""The order, tilt and scale of each Student unit's draws. tsml.kernels.torch.student has the symbols.

Botev's bound on the intervals' log-chance is concave in the scale. Its slope and the tilt are found at two scales near
the mode, and both are taken to be linear through those. Units run along the lanes, as in the Gaussian plan.
"""

import math

import numpy as np
from numpy import ndarray

from tsml.kernels.constants import FAR, WIDTH
from tsml.kernels.numba import planning
from tsml.kernels.numba.lanes import anywhere, formula, get, kernel, put, routine, spread, sqrt, where
from tsml.kernels.numba.planning import (
    PSI,
    A,
    B,
    gather,
    reorder,
    row_times,
    scatter,
    solve_tilt,
    standardise,
    tilt_of,
)
from tsml.kernels.numba.scale import LOG_FACTOR, given_exact, place_scale
from tsml.kernels.numba.special import Real, any_interval

# The layers of `rows`, each with a row for a position: the intervals' standardised bounds at u = 0, and the tilt at
# the last two scales. Then those with one row: q and later c; κ; the mode; and the curvature.
_A, _B, _TILT, _EARLIER, _FACTOR, _KAPPA, _MODE, _CURVATURE, _LAYERS = range(9)
_APART = 1.3  # the least ratio of the two scales
_SOLUTIONS = 8


def workspace(periods: int) -> tuple[ndarray, ...]:
    """Scratch for one thread: `rows`, and that of the Gaussian plan."""
    return np.zeros((_LAYERS, periods * WIDTH)), *planning.workspace(periods)


@routine
def _solve_at(
    scale: Real, going: Real, rows: ndarray, cell: ndarray, factor: ndarray, coupling: ndarray, system: ndarray,
    first: int, n: int,
) -> Real:  # fmt: skip
    """The bound's slope in exp(u/2) = `scale`. The lanes that are `going` get the tilt there, and keep the earlier."""
    d = n - first
    for j in range(d):
        put(cell, A, j, scale * get(rows, _A, j))
        put(cell, B, j, scale * get(rows, _B, j))
    solve_tilt(cell, coupling, system, d)
    slope = spread(0.0)
    for j in range(d):
        put(rows, _EARLIER, j, where(going > 0.0, get(rows, _TILT, j), get(rows, _EARLIER, j)))
        put(rows, _TILT, j, where(going > 0.0, tilt_of(cell, factor, first, n, first + j), get(rows, _TILT, j)))
        shift = row_times(coupling, j, cell, PSI, d)
        low, high = get(cell, A, j) - shift, get(cell, B, j) - shift
        _, _, hazard_a, hazard_b = any_interval(where(low < -FAR, -FAR, low), where(high > FAR, FAR, high))
        a, b = get(rows, _A, j), get(rows, _B, j)
        slope += where(b < np.inf, hazard_b * b, 0.0) - where(a > -np.inf, hazard_a * a, 0.0)
    return slope


@formula
def _mode(shape: Real, scale: Real, slope: Real, curvature: Real) -> Real:
    """The positive root of 2a/s − 2as + slope − curvature · (s − scale)."""
    linear = slope + curvature * scale
    root = sqrt(linear * linear + 8.0 * shape * (2.0 * shape + curvature))
    return where(linear > 0.0, (linear + root) / (2.0 * (2.0 * shape + curvature)), 4.0 * shape / (root - linear))


@routine
def _bracket_mode(
    rows: ndarray, cell: ndarray, factor: ndarray, coupling: ndarray, system: ndarray, first: int, n: int
) -> tuple[Real, Real]:
    """The last two scales of secant steps to the mode. Their tilts, the mode and its curvature fill `rows`."""
    shape = 1.0 / (get(rows, _KAPPA, 0) * get(rows, _KAPPA, 0))
    scale = earlier = going = spread(1.0)
    slope = _solve_at(scale, going, rows, cell, factor, coupling, system, first, n)
    curvature = abs(slope)  # as for a far tail, or a narrow interval
    mode = _mode(shape, scale, slope, curvature)
    for _ in range(_SOLUTIONS):
        wider, narrower = scale * _APART, scale / _APART
        trial = where(mode > scale, where(mode > wider, mode, wider), where(mode < narrower, mode, narrower))
        trial_slope = _solve_at(trial, going, rows, cell, factor, coupling, system, first, n)
        secant = (slope - trial_slope) / (trial - scale)
        active = going > 0.0
        curvature = where(active, where(secant < 0.0, 0.0, secant), curvature)
        earlier = where(active, scale, earlier)
        scale = where(active, trial, scale)
        slope = where(active, trial_slope, slope)
        mode = _mode(shape, scale, slope, curvature)
        lowest = where(scale > earlier, scale, earlier) / _APART**2
        highest = where(scale < earlier, scale, earlier) * _APART**2
        going = where(mode > lowest, where(mode < highest, 0.0, going), going)
        if not anywhere(going > 0.0):
            break
    put(rows, _MODE, 0, mode)
    put(rows, _CURVATURE, 0, curvature)
    return scale, earlier


@kernel
def plan(
    begin: int, end: int, scratch: tuple, members: ndarray, mean: ndarray, lower: ndarray, upper: ndarray,
    pattern: ndarray, covariance: ndarray, counts: ndarray, order: ndarray, tail: float, tilt: ndarray, drift: ndarray,
    scales: ndarray,
) -> None:  # fmt: skip
    """Reorder each unit's intervals, and fill its tilt, drift and scales. Any of these leaves the draws unbiased."""
    rows, cell, factor, coupling, system = scratch
    for block in range(begin, end):
        units = members[block]
        first, n = counts[0, units[0]], counts[0, units[0]] + counts[1, units[0]]
        d = n - first
        gather(cell, factor, units, n, mean, lower, upper, pattern, covariance, order)
        reorder(cell, factor, order, units, first, n, 0, first)
        square = spread(0.0)
        for j in range(first):
            square += get(cell, PSI, j) * get(cell, PSI, j)
        put(rows, _FACTOR, 0, square)
        for lane in range(WIDTH):
            rows[_FACTOR, lane], rows[_KAPPA, lane] = given_exact(tail, first, rows[_FACTOR, lane])
            scales[units[lane], LOG_FACTOR] = math.log(rows[_FACTOR, lane])
        if d == 0:
            continue
        c = get(rows, _FACTOR, 0)
        for j in range(first, n):
            put(cell, A, j, c * get(cell, A, j))
            put(cell, B, j, c * get(cell, B, j))
        reorder(cell, factor, order, units, first, n, first, n)
        standardise(cell, factor, coupling, first, n)
        for j in range(d):
            put(rows, _A, j, get(cell, A, j))
            put(rows, _B, j, get(cell, B, j))

        scale, earlier = _bracket_mode(rows, cell, factor, coupling, system, first, n)
        for lane in range(WIDTH):
            if lane > 0 and units[lane] == units[lane - 1]:
                break
            closed = 0
            for j in range(d):
                closed += rows[_B, j * WIDTH + lane] - rows[_A, j * WIDTH + lane] < np.inf
            place_scale(scales[units[lane]], rows[_MODE, lane], rows[_CURVATURE, lane], rows[_KAPPA, lane], closed)
        found = get(rows, _MODE, 0) > 0.0
        for j in range(d - 1):
            rate = (get(rows, _TILT, j) - get(rows, _EARLIER, j)) / (scale - earlier)
            scatter(tilt, units, first + j, where(found, get(rows, _TILT, j) - rate * scale, 0.0), cell)
            scatter(drift, units, first + j, where(found, rate / c, 0.0), cell)
