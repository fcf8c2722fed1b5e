"""GHK for the usual units, whose exact cells come first and whose intervals are half-lines. Units run along the lanes.

It takes the draws of tsml.kernels.numba.ghk, which serves all other units. With a unit in each lane, few draws cost no
more apiece than many. Each interval is mirrored, if need be, to have an upper bound.

The draws take the precision of the scratch. Single precision is over twice as fast, and errs by about 1e-7 of a
log-weight's terms; the factor, the exact cells and the sums over tiles stay in double.
"""

import numpy as np
from numpy import ndarray

from tsml.kernels.constants import BITS, WIDTH
from tsml.kernels.numba import factors, sorting
from tsml.kernels.numba.factors import D_B, D_S, DENSITY, INVERSE, SQUARE, A, B, triangle_row
from tsml.kernels.numba.lanes import (
    TILE,
    aligned_rows,
    anywhere,
    formula,
    get,
    kernel,
    load,
    put,
    routine,
    spread,
    spread_like,
    store,
    unsigned,
    where,
    widened,
)  # fmt: skip
from tsml.kernels.numba.special import Real, exp, half_line, log, tail_quantile, uniform

FEWEST_UNITS = 48  # with fewer, too many lanes would be empty
_ALL_BITS = 2**BITS - 1  # XOR with this turns u into 1 − u
_DRAWS = TILE // WIDTH  # of a tile
_SURE = 25.0  # the bound of a cell that only pads a unit
_MODERATE = 30.0  # the largest bound, tilt or slope that single precision takes
_HEADROOM = 10.0  # how far a log-weight may lie above the one that the sums are relative to

# Each cell's rows in the tape: z, ∂log p/∂s (later the adjoint of s), and ∂z/∂s.
_Z, _P_S, _Z_S, _ROWS = range(4)
# The rows of `draw`: the two factors of a draw's weight, and what one pass leaves for the next.
_LOG, _MASS, _HIGH, _SIDE, _TAIL = range(5)
# The layers of `cell`: the bound less the tilt, the tilt, and −1 where the cell is mirrored or else 1.
_EDGE, _TILT, _SIGN = range(3)


def workspace(periods: int, precision: type) -> tuple:
    """Scratch for one thread: that of `factors`, the tape, `draw`, `cell`, the slopes and the digital shifts."""
    aligned = aligned_rows(_ROWS * periods + 5, precision)
    cell: ndarray = np.empty((3, periods * WIDTH), precision)
    slopes: ndarray = np.empty((periods * (periods + 1) // 2, WIDTH), precision)
    return factors.workspace(2 * periods), aligned[5:], aligned[:5], cell, slopes, np.empty((periods, WIDTH), np.int32)


@kernel
def _classify(lower: ndarray, upper: ndarray, order: ndarray, exact: ndarray, count: ndarray, keys: ndarray) -> None:
    for unit in range(len(order)):
        exacts = 0
        usual = True
        for j in range(count[unit]):
            t = unsigned(order[unit, j])
            half_line = (lower[unit, t] == -np.inf) | (upper[unit, t] == np.inf)
            usual &= (exacts == j) if exact[unit, j] else half_line
            exacts += exact[unit, j]
        keys[unit] = (count[unit] - exacts) * (order.shape[1] + 1) + exacts if usual else -1


def split(lower: ndarray, upper: ndarray, order: ndarray, exact: ndarray, count: ndarray) -> tuple[ndarray, ndarray]:
    """(B, WIDTH) blocks of the units that this kernel takes, with alike ones together; and blocks of the others."""
    keys = np.empty(len(order), dtype=np.int64)
    _classify(lower, upper, order, exact, count, keys)
    if np.count_nonzero(keys >= 0) < FEWEST_UNITS:
        keys[:] = -1
    return sorting.blocks(keys), sorting.blocks(np.where(keys < 0, 0, -1))


@formula
def _mirror(scratch: tuple, units: ndarray, first: int, n: int, count: ndarray, tilt: ndarray, shifts: ndarray) -> Real:
    """Fill `cell`, the slopes and the shifts for the n intervals after the block's row `first`. Returns their size."""
    (block, sums, factor, _), _, _, cell, slopes, bits = scratch
    for j in range(n):
        put(cell, _TILT, j, spread(0.0))
    for lane in range(WIDTH):
        unit = unsigned(units[lane])
        own_first = int(sums[factors.FIRST, lane])
        for j in range(count[unit] - own_first):
            cell[_TILT, unsigned(j * WIDTH + lane)] = tilt[unit, unsigned(own_first + j)]
            upright = block[B, unsigned((first + j) * WIDTH + lane)] < np.inf
            bits[j, lane] = shifts[unit, j] ^ (0 if upright else _ALL_BITS)
        for j in range(count[unit] - own_first, n):
            bits[j, lane] = 0
    size = spread(0.0)
    for j in range(n):
        a, b = get(block, A, first + j), get(block, B, first + j)
        sign = where(b < np.inf, 1.0, -1.0)
        own_tilt = sign * widened(get(cell, _TILT, j))
        padding = abs(a) + abs(b) < np.inf  # a half-line has an infinite end, and an undefined bound must stay so
        edge = where(padding, _SURE, where(b < np.inf, b, -a)) - own_tilt
        put(cell, _EDGE, j, edge)
        put(cell, _TILT, j, own_tilt)
        put(cell, _SIGN, j, sign)
        reach = abs(edge) + abs(own_tilt)
        size = where(reach > size, reach, size)
        for k in range(j):
            slope = load(factor, triangle_row(first + j) + first + k, 0) * get(block, INVERSE, first + j)
            store(slopes, triangle_row(j) + k, 0, slope * sign * widened(get(cell, _SIGN, k)))
            size = where(abs(slope) > size, abs(slope), size)
    return size


@routine
def _forward(scratch: tuple, n: int, points: ndarray, start: int, size: int) -> None:
    """Draw one tile, and leave the factors of its weights. Each short pass lets the processor overlap its rounds."""
    _, tape, draw, cell, slopes, bits = scratch
    exponent = mass = above = hazard = spread_like(draw, 0.0)
    for r in range(0, size, WIDTH):
        store(draw, _LOG, r, spread(0.0))
        store(draw, _MASS, r, spread(1.0))
    for j in range(n):
        row = _ROWS * j
        for r in range(0, size, WIDTH):
            high = get(cell, _EDGE, j)
            for k in range(j):
                high -= load(slopes, triangle_row(j) + k, 0) * load(tape, _ROWS * k + _Z, r)
            store(draw, _HIGH, r, high)
        for r in range(0, size, WIDTH):
            high = load(draw, _HIGH, r)
            if j > 0 or r == 0:  # the first cell has the same bound in every draw
                exponent, mass, above, hazard = half_line(high)
            store(draw, _LOG, r, load(draw, _LOG, r) + exponent)
            store(draw, _MASS, r, load(draw, _MASS, r) * mass)
            store(tape, row + _P_S, r, -hazard)
            if j < n - 1:  # nothing depends on the last draw
                point = points[j, unsigned(start + r // WIDTH)]
                u, rest = uniform(bits, j, 0, point, high), uniform(bits, j, 0, point ^ _ALL_BITS, high)
                upper = where(high < 0.0, 0.0, u * mass) > 0.5
                store(draw, _SIDE, r, where(upper, 1.0, -1.0))
                store(draw, _TAIL, r, where(upper, rest + u * above, u * mass))
                store(tape, row + _Z, r, exponent)
                store(tape, row + _Z_S, r, -u)
        if j == n - 1:
            break
        for r in range(0, size, WIDTH):
            store(draw, _TAIL, r, log(load(draw, _TAIL, r)) + load(tape, row + _Z, r))
        for r in range(0, size, WIDTH):
            store(draw, _TAIL, r, tail_quantile(load(draw, _TAIL, r)))
        for r in range(0, size, WIDTH):
            x, high, tilt = load(draw, _SIDE, r) * load(draw, _TAIL, r), load(draw, _HIGH, r), get(cell, _TILT, j)
            store(tape, row + _Z, r, x + tilt)
            store(tape, row + _Z_S, r, load(tape, row + _Z_S, r) * exp(0.5 * (x - high) * (x + high)))
            store(draw, _LOG, r, load(draw, _LOG, r) - tilt * (x + 0.5 * tilt))
        for r in range(0, size if j % 8 == 7 else 0, WIDTH):  # eight masses cannot underflow
            store(draw, _LOG, r, load(draw, _LOG, r) + log(load(draw, _MASS, r)))
            store(draw, _MASS, r, spread(1.0))


@routine
def _backward(scratch: tuple, first: int, n: int, size: int) -> None:
    """Add one tile's weighted derivatives to the block's; draw[_MASS] holds the weights."""
    (block, _, _, d_factor), tape, draw, cell, slopes, _ = scratch
    for j in range(n - 1, -1, -1):
        row = _ROWS * j
        total = spread_like(draw, 0.0)
        for r in range(0, size, WIDTH):
            weight = load(draw, _MASS, r)
            d_s = weight * load(tape, row + _P_S, r)
            if j < n - 1:
                d_z = -get(cell, _TILT, j) * weight
                for i in range(j + 1, n):
                    d_z += load(slopes, triangle_row(i) + j, 0) * load(tape, _ROWS * i + _P_S, r)
                d_s += d_z * load(tape, row + _Z_S, r)
            store(tape, row + _P_S, r, d_s)
            total += d_s
        put(block, D_S, first + j, get(block, D_S, first + j) + widened(total))
        for k in range(j):
            total = spread_like(draw, 0.0)
            for r in range(0, size, WIDTH):
                total += load(tape, row + _P_S, r) * load(tape, _ROWS * k + _Z, r)
            entry = triangle_row(first + j) + first + k
            store(d_factor, entry, 0, load(d_factor, entry, 0) + widened(total))


@routine
def _scale_derivatives(scratch: tuple, first: int, n: int, factor: Real, mirror: bool) -> None:
    """Multiply the summed derivatives by `factor`, and perhaps `mirror` them back."""
    (block, _, _, d_factor), _, _, cell, _, _ = scratch
    for j in range(n):
        own = factor * widened(get(cell, _SIGN, j)) if mirror else factor
        d_s = get(block, D_S, first + j) * own
        put(block, D_S, first + j, d_s)
        put(block, D_B, first + j, where(get(block, B, first + j) < np.inf, -d_s, 0.0))
        for k in range(j):
            entry = triangle_row(first + j) + first + k
            both = own * widened(get(cell, _SIGN, k)) if mirror else own
            store(d_factor, entry, 0, load(d_factor, entry, 0) * both)


@routine
def _simulate(scratch: tuple, first: int, n: int, points: ndarray, draws: int, gradient: bool) -> Real:
    """The log of each unit's mean weight. Leaves its derivatives in the block."""
    draw = scratch[2]
    level = spread_like(draw, -1e30)  # the log-weight that the sums are relative to
    weights = spread(0.0)
    for start in range(0, draws, _DRAWS):
        size = min(_DRAWS, draws - start) * WIDTH
        _forward(scratch, n, points, start, size)
        peak = load(draw, _LOG, 0)
        for r in range(WIDTH, size, WIDTH):
            peak = where(load(draw, _LOG, r) > peak, load(draw, _LOG, r), peak)
        if start == 0:
            level = peak
        elif anywhere(peak > level + _HEADROOM):
            raised = where(peak > level + _HEADROOM, peak, level)
            shrink = exp(widened(level) - widened(raised))
            level, weights = raised, weights * shrink
            _scale_derivatives(scratch, first, n, shrink, False)
        total = spread_like(draw, 0.0)
        for r in range(0, size, WIDTH):
            weight = load(draw, _MASS, r) * exp(load(draw, _LOG, r) - level)
            store(draw, _MASS, r, weight)
            total += weight
        weights += widened(total)
        if gradient:
            _backward(scratch, first, n, size)
    _scale_derivatives(scratch, first, n, 1.0 / weights, True)
    return widened(level) + log(weights * (1.0 / draws))


@kernel
def evaluate(
    begin: int, end: int, scratch: tuple, members: ndarray, mean: ndarray, lower: ndarray, upper: ndarray,
    pattern: ndarray, covariance: ndarray, order: ndarray, exact: ndarray, count: ndarray, tilt: ndarray,
    points: ndarray, shifts: ndarray, draws: int, too_far: ndarray, gradient: bool, loglik: ndarray, d_mean: ndarray,
    d_upper: ndarray, d_covariance: ndarray,
) -> None:  # fmt: skip
    """Fill the outputs of the blocks begin..end−1 of the (B, WIDTH) `members`, which share their `points`.

    In single precision, a block far out in a tail is left alone, and marked in `too_far`.
    """
    work, draw = scratch[0], scratch[2]
    sums = work[1]
    for block in range(begin, end):
        units = members[block]
        first, rows = factors.begin_block(
            work, units, True, mean, lower, upper, pattern, covariance, order, exact, count
        )
        value = load(sums, DENSITY, 0) - 0.5 * load(sums, SQUARE, 0)
        if rows > first:
            size = _mirror(scratch, units, first, rows - first, count, tilt, shifts)
            if draw.itemsize < 8 and anywhere(size > _MODERATE):
                too_far[block] = True
                continue
            # A lone interval has the same weight in every draw.
            value += _simulate(scratch, first, rows - first, points[0], draws if rows - first > 1 else 1, gradient)
        store(sums, SQUARE, 0, value)
        for lane in range(WIDTH):
            loglik[units[lane]] = sums[SQUARE, lane]
        if gradient:
            factors.end_block(work, units, rows, lower, upper, order, exact, count, d_mean, d_upper, d_covariance)
