"""GHK for a multivariate t vector, with its gradient: each draw has a scale s of its own, which multiplies the bounds.

It follows tsml.kernels.numba.ghk, whose tape and steps it shares; tsml.kernels.torch.student has the method.
"""

import math

import numpy as np
from numpy import ndarray

from tsml.kernels.constants import WIDTH
from tsml.kernels.numba import factors, ghk
from tsml.kernels.numba.factors import D_B, D_S, D_SQUARE, DENSITY, EXACT, FIRST, SQUARE, TILT, A, B
from tsml.kernels.numba.ghk import (
    ALL_BITS,
    LOG,
    MASS,
    P_B,
    P_S,
    ROWS,
    Z_B,
    Z_S,
    Z,
    draw_between,
    draw_exact,
    draw_half_line,
)  # fmt: skip
from tsml.kernels.numba.lanes import (
    TILE,
    aligned_rows,
    kernel,
    load,
    routine,
    row_maximum,
    spread,
    store,
    total,
    where,
)  # fmt: skip
from tsml.kernels.numba.scale import SHIFT, STRETCH, given_exact, log_kernel, scale_node
from tsml.kernels.numba.special import exp, log, tail_quantile, uniform

# The rows of `scale`, by draw: s, the derivatives in κ of log s and of the log-weight, and the adjoint of s.
_S, _S_KAPPA, _LOG_KAPPA, _D_SCALE = range(4)


def workspace(periods: int) -> tuple:
    """Scratch for one thread: `scale`, and that of the Gaussian kernel."""
    return aligned_rows(4), *ghk.workspace(periods)


@routine
def _draw_scales(
    draw: ndarray, scale: ndarray, factor: float, kappa: float, placed: ndarray, points: ndarray, dimension: int,
    bits: int, start: int, size: int,
) -> None:  # fmt: skip
    """Begin a tile's draws with their scales and the weights of those."""
    for r in range(0, size, WIDTH):
        u = uniform(points, dimension, start + r, bits)
        depth = tail_quantile(log(where(u < 0.5, u, 1.0 - u)))
        store(scale, _S, r, where(u < 0.5, -depth, depth))
    for r in range(0, size, WIDTH):
        x = load(scale, _S, r)
        s, log_weight, s_kappa, log_kappa = scale_node(x, kappa, placed[SHIFT], placed[STRETCH])
        store(scale, _S, r, factor * s)
        store(scale, _S_KAPPA, r, s_kappa)
        store(scale, _LOG_KAPPA, r, log_kappa)
        store(scale, _D_SCALE, r, spread(0.0))
        store(draw, LOG, r, log_weight + 0.5 * x * x)
        store(draw, MASS, r, spread(1.0))


@routine
def _forward(
    tape: ndarray, draw: ndarray, scale: ndarray, cell: ndarray, drift: ndarray, slopes: ndarray, first: int, n: int,
    points: ndarray, shifts: ndarray, start: int, size: int,
) -> None:  # fmt: skip
    """Draw cells first..n−1 for one tile. A lone bound, times s, joins the shift, so that the bound itself is zero."""
    dimension = 0
    for j in range(first, n):
        a, b, tilt = cell[A, j], cell[B, j], cell[TILT, j]
        row = ROWS * j
        bits = shifts[dimension]
        two_sided = cell[EXACT, j] == 0 and a > -np.inf and b < np.inf
        edge = 0.0 if two_sided else b if b < np.inf else a
        for r in range(0, size, WIDTH):
            shift = tilt + (drift[j] - edge) * load(scale, _S, r)
            for k in range(first, j):
                shift += slopes[j, k] * load(tape, ROWS * k + Z, r)
            store(tape, row + Z, r, shift)
        if cell[EXACT, j] > 0:
            draw_exact(tape, draw, row, 0.0, size)
            for r in range(0, size, WIDTH):
                store(draw, LOG, r, load(draw, LOG, r) + log(load(scale, _S, r)))
        elif two_sided:
            for r in range(0, size, WIDTH):
                s = load(scale, _S, r)
                u = uniform(points, dimension, start + r, bits)
                draw_between(tape, draw, row, r, a * s, b * s, tilt + drift[j] * s, u)
        else:
            sign = 1.0 if b < np.inf else -1.0
            mirrored = np.int64(bits) if b < np.inf else bits ^ ALL_BITS
            draw_half_line(tape, draw, row, sign, 0.0, 0.0, points, dimension, mirrored, start, size, False, j == n - 1)
            for r in range(0, size if j < n - 1 else 0, WIDTH):
                x = load(tape, row + Z, r)
                own = tilt + drift[j] * load(scale, _S, r)
                store(tape, row + Z, r, x + own)
                store(draw, LOG, r, load(draw, LOG, r) - own * (x + 0.5 * own))
        dimension += cell[EXACT, j] == 0
        if j == n - 1 or (j - first) % 16 == 15:  # sixteen masses cannot underflow
            for r in range(0, size, WIDTH):
                store(draw, LOG, r, load(draw, LOG, r) + log(load(draw, MASS, r)))
                store(draw, MASS, r, spread(1.0))


@routine
def _backward(
    tape: ndarray, draw: ndarray, scale: ndarray, cell: ndarray, drift: ndarray, slopes: ndarray, d_slopes: ndarray,
    first: int, n: int, size: int,
) -> tuple[float, float]:  # fmt: skip
    """Add one tile's weighted derivatives, and return those in log c and in κ; draw[MASS] holds the weights."""
    for j in range(n - 1, first - 1, -1):
        row = ROWS * j
        a, b = cell[A, j], cell[B, j]
        two_sided = cell[EXACT, j] == 0 and a > -np.inf and b < np.inf
        edge = a if a > -np.inf else b
        sum_s, sum_b = spread(0.0), spread(0.0)
        for r in range(0, size, WIDTH):
            weight, s = load(draw, MASS, r), load(scale, _S, r)
            d_shift = weight * load(tape, row + P_S, r)
            d_x, d_tilt = spread(0.0), spread(0.0)
            if j < n - 1:
                d_z = spread(0.0)
                for i in range(j + 1, n):
                    d_z += slopes[i, j] * load(tape, ROWS * i + P_S, r)
                d_x = d_z - (cell[TILT, j] + drift[j] * s) * weight
                d_shift += d_x * load(tape, row + Z_S, r)
                d_tilt = d_shift + d_z - weight * load(tape, row + Z, r)
            store(tape, row + P_S, r, d_shift)
            sum_s += s * d_shift
            d_scale = drift[j] * d_tilt - edge * d_shift
            if two_sided:
                d_high = weight * load(tape, row + P_B, r) + d_x * load(tape, row + Z_B, r)
                sum_b += s * d_high
                d_scale += (b - a) * d_high
            elif cell[EXACT, j] > 0:
                d_scale += weight / s
            store(scale, _D_SCALE, r, load(scale, _D_SCALE, r) + d_scale)
        cell[D_S, j] += total(sum_s)
        if two_sided:
            cell[D_B, j] += total(sum_b)
        elif b < np.inf:
            cell[D_B, j] = -cell[D_S, j]
        for k in range(first, j):
            product = spread(0.0)
            for r in range(0, size, WIDTH):
                product += load(tape, row + P_S, r) * load(tape, ROWS * k + Z, r)
            d_slopes[j, k] += total(product)
    d_log_factor, d_kappa = spread(0.0), spread(0.0)
    for r in range(0, size, WIDTH):
        d_log_scale = load(scale, _D_SCALE, r) * load(scale, _S, r)
        d_log_factor += d_log_scale
        d_kappa += d_log_scale * load(scale, _S_KAPPA, r) + load(draw, MASS, r) * load(scale, _LOG_KAPPA, r)
    return total(d_log_factor), total(d_kappa)


@routine
def _simulate(
    tape: ndarray, draw: ndarray, scale: ndarray, cell: ndarray, drift: ndarray, slopes: ndarray, d_slopes: ndarray,
    first: int, n: int, factor: float, kappa: float, placed: ndarray, points: ndarray, shifts: ndarray, draws: int,
    gradient: bool,
) -> tuple[float, float, float, float]:  # fmt: skip
    """The log of the mean weight, the factor for the summed derivatives, and the derivatives in log c and κ."""
    dimension = 0  # the scale's: the one that a last interval does not need
    for j in range(first, n - 1):
        dimension += cell[EXACT, j] == 0
    peak = -np.inf
    weights = d_log_factor = d_kappa = 0.0
    for start in range(0, draws, TILE):
        used = min(TILE, draws - start)
        size = used + -used % WIDTH
        _draw_scales(draw, scale, factor, kappa, placed, points, dimension, shifts[dimension], start, size)
        for r in range(used, size):
            draw[LOG, r] = -np.inf
        _forward(tape, draw, scale, cell, drift, slopes, first, n, points, shifts, start, size)
        before = peak
        peak = row_maximum(draw, LOG, size, before)
        if start > 0 and peak > before:  # the sums are relative to the largest weight so far
            shrink = math.exp(before - peak)
            weights *= shrink
            d_log_factor *= shrink
            d_kappa *= shrink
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
            in_factor, in_kappa = _backward(tape, draw, scale, cell, drift, slopes, d_slopes, first, n, size)
            d_log_factor += in_factor
            d_kappa += in_kappa
    return peak + math.log(weights / draws), 1.0 / weights, d_log_factor / weights, d_kappa / weights


@kernel
def evaluate(
    begin: int, end: int, scratch: tuple, members: ndarray, mean: ndarray, lower: ndarray, upper: ndarray,
    pattern: ndarray, covariance: ndarray, tail: float, table: ndarray, order: ndarray, exact: ndarray, count: ndarray,
    tilt: ndarray, drift: ndarray, scales: ndarray, points: ndarray, shifts: ndarray, draws: int, gradient: bool,
    loglik: ndarray, d_mean: ndarray, d_upper: ndarray, d_covariance: ndarray, d_tail: ndarray,
) -> None:  # fmt: skip
    """Fill the outputs of the blocks begin..end−1 of the (B, WIDTH) `members`. The derivatives must arrive as zeros."""
    scale, work, tape, draw, cell, slopes, d_slopes = scratch
    sums = work[1]
    for block in range(begin, end):
        units = members[block]
        _, rows = factors.begin_block(work, units, False, mean, lower, upper, pattern, covariance, order, exact, count)
        for lane, unit in enumerate(units):
            if lane and unit == units[lane - 1]:
                break
            first, n, square = int(sums[FIRST, lane]), count[unit], sums[SQUARE, lane]
            loglik[unit] = sums[DENSITY, lane]
            if np.isnan(loglik[unit]):
                continue
            simulated = d_log_factor = d_kappa = 0.0
            if first < n:
                factors.take_unit(work, lane, first, n, tilt[unit], cell, slopes, d_slopes)
                c, kappa = given_exact(tail, first, square)
                simulated, share, d_log_factor, d_kappa = _simulate(
                    tape, draw, scale, cell, drift[unit], slopes, d_slopes, first, n, c, kappa, scales[unit],
                    points[unit if len(points) > 1 else 0], shifts[unit], draws, gradient,
                )  # fmt: skip
                factors.return_unit(work, lane, first, n, share, cell, d_slopes)
            density, d_square, in_tail = log_kernel(tail, first, square, table, first < n, d_log_factor, d_kappa)
            loglik[unit] += density + simulated
            sums[D_SQUARE, lane] = d_square
            if gradient:
                d_tail[unit, 0] = in_tail
        if gradient:
            factors.end_block(work, units, rows, lower, upper, order, exact, count, d_mean, d_upper, d_covariance)
