"""What comes before and after GHK's draws: a Cholesky factor, the bounds given the leading exact cells, and back again.

Units run along the lanes, WIDTH to a block. A shorter unit is padded with independent cells that say nothing, so no
lane's numbers depend on another's. A kernel calls `begin_block`, makes its draws, and calls `end_block`. If it
draws one unit at a time, it does so between `take_unit` and `return_unit`. `d_x` is the log-likelihood's derivative
in x.
"""

import numpy as np
from numpy import ndarray

from tsml.kernels.constants import LOG_DENSITY, SINGULAR, WIDTH
from tsml.kernels.numba.lanes import formula, get, load, put, routine, spread, sqrt, store, unsigned, where
from tsml.kernels.numba.special import d_log_factor, exact_d_upper, log

# The rows of one unit's `cell`, by position: the standardised bounds a and b, whether it is exact, the derivatives in
# its shift s and in b, and its tilt μ.
A, B, EXACT, D_S, D_B, TILT = range(6)
# The layers of `block` begin with the same five. Then: whether it is a leading exact cell; its z if so, or else 0; the
# derivative in that z; the width of an exact cell, or 1; and 1 / L_jj.
_LEADING, _VALUE, _D_VALUE, _SPAN, INVERSE, _LAYERS = range(5, 11)
# The rows of `sums`, by lane. The leading exact cells have the log-density DENSITY − SQUARE / 2, which is NaN where the
# covariance is not positive definite. FIRST counts them. D_SQUARE is −½, unless a kernel sets another. _ROW is that of
# the unit's first cell.
DENSITY, SQUARE, FIRST, D_SQUARE, _ROW = range(5)


def workspace(periods: int) -> tuple[ndarray, ...]:
    """Scratch for one thread: `block`, `sums`, and the packed triangles of the factor L and its derivative."""
    triangles = np.empty((2, periods * (periods + 1) // 2, WIDTH))
    return np.empty((_LAYERS, periods * WIDTH)), np.empty((5, WIDTH)), *triangles


@formula
def triangle_row(i: int) -> int:
    """Where the i-th row of a packed lower triangle begins."""
    return i * (i + 1) >> 1


@formula
def _gather(
    work: tuple, units: ndarray, n: int, mean: ndarray, lower: ndarray, upper: ndarray, pattern: ndarray,
    covariance: ndarray, order: ndarray, exact: ndarray, count: ndarray,
) -> None:  # fmt: skip
    """Put the bounds, less their means, into `block`, and the covariances into the factor's place."""
    block, sums, factor, _ = work
    for j in range(n):
        for layer in (A, B, EXACT, _LEADING):
            put(block, layer, j, spread(0.0))
        put(block, _SPAN, j, spread(1.0))
        for k in range(j + 1):
            store(factor, triangle_row(j) + k, 0, spread(1.0 if j == k else 0.0))
    for lane in range(WIDTH):
        unit = unsigned(units[lane])
        own, cells = covariance[unsigned(pattern[unit])], order[unit]
        top = int(sums[_ROW, lane])
        for j in range(count[unit]):
            t, place = unsigned(cells[j]), unsigned((top + j) * WIDTH + lane)
            low, high = lower[unit, t], upper[unit, t]
            if exact[unit, j]:
                block[EXACT, place] = 1.0
                block[_SPAN, place] = high - low if high > low else 1.0
                low = high = 0.5 * (low + high)
                block[_LEADING, place] = j < sums[FIRST, lane]
            block[A, place], block[B, place] = low - mean[unit, t], high - mean[unit, t]
            for k in range(j + 1):
                factor[unsigned(triangle_row(top + j) + top + k), lane] = own[t, unsigned(cells[k])]


@formula
def _cholesky(block: ndarray, factor: ndarray, n: int) -> None:
    """Factor the covariances in place. From a pivot that is not positive on, a lane is NaN."""
    for i in range(n):
        for j in range(i + 1):
            whole = rest = load(factor, triangle_row(i) + j, 0)
            for k in range(j):
                rest -= load(factor, triangle_row(i) + k, 0) * load(factor, triangle_row(j) + k, 0)
            if j < i:
                store(factor, triangle_row(i) + j, 0, rest * get(block, INVERSE, j))
            else:
                put(block, INVERSE, i, where(rest > SINGULAR * whole, 1.0 / sqrt(rest), np.nan))


@routine
def begin_block(
    work: tuple, units: ndarray, aligned: bool, mean: ndarray, lower: ndarray, upper: ndarray, pattern: ndarray,
    covariance: ndarray, order: ndarray, exact: ndarray, count: ndarray,
) -> tuple[int, int]:  # fmt: skip
    """Standardise the bounds of WIDTH units, and fill `sums`.

    If `aligned`, units are also padded in front, so that their leading exact cells end in one row. Returns the most
    such cells that a unit has, and the rows of the block.
    """
    block, sums, factor, d_factor = work
    most = n = 0
    for lane in range(WIDTH):
        first = 0
        while first < count[units[lane]] and exact[units[lane], first]:
            first += 1
        sums[FIRST, lane] = first
        most = max(most, first)
    for lane in range(WIDTH):
        sums[_ROW, lane] = most - sums[FIRST, lane] if aligned else 0.0
        n = max(n, int(sums[_ROW, lane]) + count[units[lane]])
    _gather(work, units, n, mean, lower, upper, pattern, covariance, order, exact, count)
    _cholesky(block, factor, n)
    density = square = spread(0.0)
    for j in range(n):
        inverse, leading = get(block, INVERSE, j), get(block, _LEADING, j)
        centre = spread(0.0)
        for k in range(j):
            centre += load(factor, triangle_row(j) + k, 0) * get(block, _VALUE, k)
            store(d_factor, triangle_row(j) + k, 0, spread(0.0))
        b = (get(block, B, j) - centre) * inverse
        value = where(leading > 0.0, b, 0.0)
        put(block, A, j, (get(block, A, j) - centre) * inverse)
        put(block, B, j, b)
        put(block, _VALUE, j, value)
        put(block, D_S, j, spread(0.0))
        put(block, D_B, j, spread(0.0))
        density += get(block, EXACT, j) * log(inverse * get(block, _SPAN, j)) + leading * LOG_DENSITY
        square += value * value
    store(sums, DENSITY, 0, density)
    store(sums, SQUARE, 0, square)
    store(sums, D_SQUARE, 0, spread(-0.5))
    return most, n


@formula
def take_unit(
    work: tuple, lane: int, first: int, n: int, tilt: ndarray, cell: ndarray, slopes: ndarray, d_slopes: ndarray
) -> None:
    """Fill `cell` and the slopes L_jk / L_jj for one unit's positions first..n−1, with their derivatives at zero."""
    block, _, factor, _ = work
    for j in range(first, n):
        place = unsigned(j * WIDTH + lane)
        cell[A, j], cell[B, j], cell[EXACT, j] = block[A, place], block[B, place], block[EXACT, place]
        cell[TILT, j] = tilt[j]
        cell[D_S, j] = cell[D_B, j] = 0.0
        for k in range(first, j):
            slopes[unsigned(j), unsigned(k)] = factor[unsigned(triangle_row(j) + k), lane] * block[INVERSE, place]
            d_slopes[unsigned(j), unsigned(k)] = 0.0


@formula
def return_unit(work: tuple, lane: int, first: int, n: int, scale: float, cell: ndarray, d_slopes: ndarray) -> None:
    """Hand back its derivatives, which were summed with weights that total 1 / `scale`."""
    block, _, _, d_factor = work
    for j in range(first, n):
        place = unsigned(j * WIDTH + lane)
        block[D_S, place], block[D_B, place] = cell[D_S, j] * scale, cell[D_B, j] * scale
        for k in range(first, j):
            d_factor[unsigned(triangle_row(j) + k), lane] = d_slopes[unsigned(j), unsigned(k)] * scale


@formula
def _standardise_adjoint(work: tuple, n: int) -> None:
    """From the derivatives in s, b and the slopes to those in the mean (into D_S), the upper bound (D_B) and L."""
    block, sums, factor, d_factor = work
    for j in range(n):
        put(block, _D_VALUE, j, 2.0 * load(sums, D_SQUARE, 0) * get(block, _VALUE, j))
    for j in range(n - 1, -1, -1):
        inverse, leading = get(block, INVERSE, j), get(block, _LEADING, j) > 0.0
        d_b = where(leading, get(block, _D_VALUE, j), get(block, D_B, j))
        d_s = where(leading, -d_b, get(block, D_S, j))
        d_log_inverse = d_log_factor(get(block, A, j), get(block, B, j), -d_s - d_b, d_b)
        d_centre = d_s * inverse
        for k in range(j):
            entry, d_entry = load(factor, triangle_row(j) + k, 0), load(d_factor, triangle_row(j) + k, 0) * inverse
            d_log_inverse += d_entry * entry
            store(d_factor, triangle_row(j) + k, 0, d_entry + d_centre * get(block, _VALUE, k))
            put(block, _D_VALUE, k, get(block, _D_VALUE, k) + d_centre * entry)
        store(d_factor, triangle_row(j) + j, 0, -(d_log_inverse + get(block, EXACT, j)) * inverse)
        put(block, D_S, j, d_centre)
        put(block, D_B, j, d_b * inverse)


@formula
def _cholesky_adjoint(block: ndarray, factor: ndarray, adjoint: ndarray, n: int) -> None:
    """`_cholesky` in reverse (Smith), in place: from the derivative in L to that in a symmetric covariance."""
    for i in range(n - 1, -1, -1):
        for j in range(i, -1, -1):
            d_rest = load(adjoint, triangle_row(i) + j, 0) * get(block, INVERSE, j)
            store(adjoint, triangle_row(i) + j, 0, 0.5 * d_rest)
            for k in range(j):
                here = triangle_row(i) + k
                store(adjoint, here, 0, load(adjoint, here, 0) - d_rest * load(factor, triangle_row(j) + k, 0))
            for k in range(j + 1 if j < i else 0):
                there = triangle_row(j) + k
                store(adjoint, there, 0, load(adjoint, there, 0) - d_rest * load(factor, triangle_row(i) + k, 0))


@routine
def end_block(
    work: tuple, units: ndarray, n: int, lower: ndarray, upper: ndarray, order: ndarray, exact: ndarray,
    count: ndarray, d_mean: ndarray, d_upper: ndarray, d_covariance: ndarray,
) -> None:  # fmt: skip
    """Write the derivatives of the units that have a positive definite covariance."""
    block, sums, factor, d_factor = work
    _standardise_adjoint(work, n)
    _cholesky_adjoint(block, factor, d_factor, n)
    for lane in range(WIDTH - 1, -1, -1):  # so that a unit's own lane comes after its repeats
        unit = unsigned(units[lane])
        own, cells = d_covariance[unit], order[unit]
        top = int(sums[_ROW, lane])
        for j in range(0 if np.isnan(sums[DENSITY, lane]) else count[unit]):
            t, place = unsigned(cells[j]), unsigned((top + j) * WIDTH + lane)
            d_mean[unit, t], d_upper[unit, t] = block[D_S, place], block[D_B, place]
            if exact[unit, j]:
                d_upper[unit, t] = exact_d_upper(block[D_S, place], upper[unit, t] - lower[unit, t], 1)
            for k in range(j + 1):
                entry = d_factor[unsigned(triangle_row(top + j) + top + k), lane]
                own[t, unsigned(cells[k])] = own[unsigned(cells[k]), t] = entry
