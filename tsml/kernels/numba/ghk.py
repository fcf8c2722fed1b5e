"""The GHK log-likelihood of each unit and its gradient, in one pass. Draws run along the lanes.

It takes any unit; tsml.kernels.numba.ghk_blocks takes the usual ones where there are many.

tsml.kernels.torch.ghk has the method and its symbols. The forward pass draws the cells in order and leaves their local
derivatives on a tape; the backward pass reads it in reverse. `d_x` is the derivative of the log-likelihood in x.
"""

import math

import numpy as np
from numpy import ndarray

from tsml.kernels.constants import BITS, LOG_DENSITY, WIDTH
from tsml.kernels.numba import factors
from tsml.kernels.numba.factors import D_B, D_S, DENSITY, EXACT, FIRST, SQUARE, TILT, A, B
from tsml.kernels.numba.lanes import (
    TILE,
    aligned_rows,
    formula,
    kernel,
    load,
    routine,
    row_maximum,
    spread,
    store,
    total,
    where,
)
from tsml.kernels.numba.special import (
    Real,
    exp,
    half_line,
    interval,
    log,
    quantile,
    tail_quantile,
    uniform,
)

ALL_BITS = 2**BITS - 1  # XOR with this turns u into 1 − u

# Each cell's rows in the tape: z, ∂log p/∂s (later the adjoint of s), ∂z/∂s, ∂log p/∂b, ∂z/∂b.
Z, P_S, Z_S, P_B, Z_B, ROWS = range(6)
# The rows of `draw`: the two factors of a draw's weight, and what one pass leaves for the next.
LOG, MASS, HIGH, SIDE, TAIL = range(5)


def workspace(periods: int) -> tuple:
    """Scratch for one thread: that of `factors`, the tape, `draw`, `cell`, the slopes and their derivatives."""
    aligned = aligned_rows(ROWS * periods + 5)
    return (
        factors.workspace(periods),
        aligned[5:],
        aligned[:5],
        np.zeros((6, periods)),
        *np.zeros((2, periods, periods)),
    )


@formula
def _weigh(draw: ndarray, r: int, exponent: Real, mass: Real) -> None:
    """Multiply the weights of draws r onward by mass · exp(exponent)."""
    store(draw, LOG, r, load(draw, LOG, r) + exponent)
    store(draw, MASS, r, load(draw, MASS, r) * mass)


@routine
def draw_exact(tape: ndarray, draw: ndarray, row: int, b: float, size: int) -> None:
    """An exact cell after an interval: z = b − s, with the weight φ(z)."""
    for r in range(0, size, WIDTH):
        z = b - load(tape, row + Z, r)
        store(tape, row + Z, r, z)
        store(tape, row + P_S, r, z)
        store(tape, row + Z_S, r, spread(-1.0))
        _weigh(draw, r, LOG_DENSITY - 0.5 * z * z, 1.0)


@formula
def draw_between(tape: ndarray, draw: ndarray, row: int, r: int, a: Real, b: Real, tilt: Real, u: Real) -> None:
    """Two bounds: x = Φ⁻¹((1 − u) Φ(low) + u Φ(high)), so ∂x/∂low = (1 − u) φ(low)/φ(x), and so for high with u.

    The interval is mirrored to lie mostly below zero, where Φ has its full relative accuracy.
    """
    s = load(tape, row + Z, r)
    mirror = (a + b) - 2.0 * s > 0.0
    low, high, u = where(mirror, s - b, a - s), where(mirror, s - a, b - s), where(mirror, 1.0 - u, u)
    exponent, mass, below, above, p_low, p_high = interval(low, high)
    x = quantile(exponent, below + u * mass, above + (1.0 - u) * mass)
    z_low, z_high = (1.0 - u) * exp(0.5 * (x - low) * (x + low)), u * exp(0.5 * (x - high) * (x + high))
    x = where(mirror, -x, x)
    store(tape, row + Z, r, x + tilt)
    store(tape, row + P_S, r, where(mirror, p_high - p_low, p_low - p_high))
    store(tape, row + Z_S, r, -z_low - z_high)
    store(tape, row + P_B, r, where(mirror, p_low, p_high))
    store(tape, row + Z_B, r, where(mirror, z_low, z_high))
    _weigh(draw, r, exponent - tilt * (x + 0.5 * tilt), mass)


@routine
def _draw_interval(
    tape: ndarray, draw: ndarray, row: int, a: float, b: float, tilt: float, points: ndarray, dimension: int,
    bits: int, start: int, size: int,
) -> None:  # fmt: skip
    for r in range(0, size, WIDTH):
        draw_between(tape, draw, row, r, a, b, tilt, uniform(points, dimension, start + r, bits))


@routine
def draw_half_line(
    tape: ndarray, draw: ndarray, row: int, sign: float, edge: float, tilt: float, points: ndarray, dimension: int,
    bits: int, start: int, size: int, first: bool, last: bool,
) -> None:  # fmt: skip
    """The usual case: z below `edge`, or mirrored to be so. Each short pass lets the processor overlap its rounds."""
    exponent = mass = above = hazard = spread(0.0)
    for r in range(0, size, WIDTH):
        high = sign * (edge - load(tape, row + Z, r))
        if r == 0 or not first:  # the first cell has the same bound in every draw
            exponent, mass, above, hazard = half_line(high)
        _weigh(draw, r, exponent, mass)
        store(tape, row + P_S, r, -sign * hazard)
        if not last:  # nothing depends on the last draw
            u = uniform(points, dimension, start + r, bits)
            upper = where(high < 0.0, 0.0, u * mass) > 0.5
            store(draw, HIGH, r, high)
            store(draw, SIDE, r, where(upper, sign, -sign))
            store(draw, TAIL, r, where(upper, (1.0 - u) + u * above, u * mass))
            store(tape, row + Z, r, exponent)
            store(tape, row + Z_S, r, -u)
    if last:
        return
    for r in range(0, size, WIDTH):
        store(draw, TAIL, r, log(load(draw, TAIL, r)) + load(tape, row + Z, r))
    for r in range(0, size, WIDTH):
        store(draw, TAIL, r, tail_quantile(load(draw, TAIL, r)))
    for r in range(0, size, WIDTH):
        x = load(draw, SIDE, r) * load(draw, TAIL, r)
        high = load(draw, HIGH, r)
        store(tape, row + Z, r, x + tilt)
        store(tape, row + Z_S, r, load(tape, row + Z_S, r) * exp(0.5 * (x - high) * (x + high)))
        store(draw, LOG, r, load(draw, LOG, r) - tilt * (x + 0.5 * tilt))


@routine
def _forward(
    tape: ndarray, draw: ndarray, cell: ndarray, slopes: ndarray, first: int, n: int,
    points: ndarray, shifts: ndarray, start: int, size: int,
) -> None:  # fmt: skip
    """Draw cells first..n−1 for one tile, adding each draw's log-weight to draw[LOG]."""
    dimension = 0
    for j in range(first, n):
        a, b, tilt = cell[A, j], cell[B, j], cell[TILT, j]
        row = ROWS * j
        bits = shifts[dimension]
        for r in range(0, size, WIDTH):  # s waits in the row of z
            s = spread(tilt)
            for k in range(first, j):
                s += slopes[j, k] * load(tape, ROWS * k + Z, r)
            store(tape, row + Z, r, s)
        if cell[EXACT, j] > 0:
            draw_exact(tape, draw, row, b, size)
        elif a > -np.inf and b < np.inf:
            _draw_interval(tape, draw, row, a, b, tilt, points, dimension, bits, start, size)
        else:
            sign, edge = (1.0, b) if b < np.inf else (-1.0, a)
            mirrored = np.int64(bits) if b < np.inf else bits ^ ALL_BITS
            draw_half_line(
                tape, draw, row, sign, edge, tilt, points, dimension, mirrored, start, size, j == first, j == n - 1
            )
        dimension += cell[EXACT, j] == 0
        if j == n - 1 or (j - first) % 16 == 15:  # sixteen masses cannot underflow
            for r in range(0, size, WIDTH):
                store(draw, LOG, r, load(draw, LOG, r) + log(load(draw, MASS, r)))
                store(draw, MASS, r, spread(1.0))


@routine
def _backward(
    tape: ndarray, draw: ndarray, cell: ndarray, slopes: ndarray, d_slopes: ndarray, first: int, n: int, size: int
) -> None:
    """Add one tile's weighted derivatives; draw[MASS] holds the weights."""
    for j in range(n - 1, first - 1, -1):
        row = ROWS * j
        two_sided = cell[EXACT, j] == 0 and cell[A, j] > -np.inf and cell[B, j] < np.inf
        sum_s, sum_b = spread(0.0), spread(0.0)
        for r in range(0, size, WIDTH):
            weight = load(draw, MASS, r)
            d_z = -cell[TILT, j] * weight
            d_s = weight * load(tape, row + P_S, r)
            if j < n - 1:
                for i in range(j + 1, n):
                    d_z += slopes[i, j] * load(tape, ROWS * i + P_S, r)
                d_s += d_z * load(tape, row + Z_S, r)
            store(tape, row + P_S, r, d_s)
            sum_s += d_s
            if two_sided:
                sum_b += weight * load(tape, row + P_B, r) + d_z * load(tape, row + Z_B, r)
        cell[D_S, j] += total(sum_s)
        if two_sided:
            cell[D_B, j] += total(sum_b)
        elif cell[B, j] < np.inf:
            cell[D_B, j] = -cell[D_S, j]
        for k in range(first, j):
            product = spread(0.0)
            for r in range(0, size, WIDTH):
                product += load(tape, row + P_S, r) * load(tape, ROWS * k + Z, r)
            d_slopes[j, k] += total(product)


@routine
def _simulate(
    tape: ndarray, draw: ndarray, cell: ndarray, slopes: ndarray, d_slopes: ndarray, first: int, n: int,
    points: ndarray, shifts: ndarray, draws: int, gradient: bool,
) -> tuple[float, float]:  # fmt: skip
    """The log of the mean weight, and the factor that turns the summed derivatives into its gradient."""
    peak = -np.inf
    weights = 0.0
    for start in range(0, draws, TILE):
        used = min(TILE, draws - start)
        size = used + -used % WIDTH
        for r in range(0, size, WIDTH):
            store(draw, LOG, r, spread(0.0))
            store(draw, MASS, r, spread(1.0))
        for r in range(used, size):
            draw[LOG, r] = -np.inf
        _forward(tape, draw, cell, slopes, first, n, points, shifts, start, size)
        before = peak
        peak = row_maximum(draw, LOG, size, before)
        if start > 0 and peak > before:  # the sums are relative to the largest weight so far
            shrink = math.exp(before - peak)
            weights *= shrink
            for j in range(first, n):
                cell[D_S, j] *= shrink
                cell[D_B, j] *= shrink
                for k in range(first, j):
                    d_slopes[j, k] *= shrink
        running = spread(0.0)
        for r in range(0, size, WIDTH):
            weight = exp(load(draw, LOG, r) - peak)
            store(draw, MASS, r, weight)
            running += weight
        weights += total(running)
        if gradient:
            _backward(tape, draw, cell, slopes, d_slopes, first, n, size)
    return peak + math.log(weights / draws), 1.0 / weights


@kernel
def evaluate(
    begin: int, end: int, scratch: tuple, members: ndarray, mean: ndarray, lower: ndarray, upper: ndarray,
    pattern: ndarray, covariance: ndarray, order: ndarray, exact: ndarray, count: ndarray, tilt: ndarray,
    points: ndarray, shifts: ndarray, draws: int, gradient: bool, loglik: ndarray, d_mean: ndarray, d_upper: ndarray,
    d_covariance: ndarray,
) -> None:  # fmt: skip
    """Fill the outputs of the blocks begin..end−1 of the (B, WIDTH) `members`. The derivatives must arrive as zeros."""
    work, tape, draw, cell, slopes, d_slopes = scratch
    sums = work[1]
    for block in range(begin, end):
        units = members[block]
        _, rows = factors.begin_block(work, units, False, mean, lower, upper, pattern, covariance, order, exact, count)
        for lane, unit in enumerate(units):
            if lane and unit == units[lane - 1]:
                break
            first, n = int(sums[FIRST, lane]), count[unit]  # the cells before the first are the same in every draw
            loglik[unit] = sums[DENSITY, lane] - 0.5 * sums[SQUARE, lane]
            if first == n or np.isnan(loglik[unit]):
                continue
            factors.take_unit(work, lane, first, n, tilt[unit], cell, slopes, d_slopes)
            own = points[unit if len(points) > 1 else 0]
            needed = draws if n - first > 1 else 1  # a lone interval has the same weight in every draw
            simulated, scale = _simulate(
                tape, draw, cell, slopes, d_slopes, first, n, own, shifts[unit], needed, gradient
            )
            loglik[unit] += simulated
            factors.return_unit(work, lane, first, n, scale, cell, d_slopes)
        if gradient:
            factors.end_block(work, units, rows, lower, upper, order, exact, count, d_mean, d_upper, d_covariance)
