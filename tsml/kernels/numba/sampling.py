"""Kernels of the two simulators that draw whole latent vectors. Draws, or chains, run along the lanes."""

import math

import numpy as np
from numpy import ndarray

from tsml.kernels.constants import LOG_DENSITY, WIDTH
from tsml.kernels.numba.lanes import kernel, largest, load, routine, spread, store, total, where
from tsml.kernels.numba.matrices import cholesky
from tsml.kernels.numba.special import exact_d_upper, exp, truncated_draw, uniform


def workspace(periods: int) -> tuple[ndarray, ...]:
    """Scratch for one thread: two rows of lanes for each cell, a vector and three matrices."""
    return np.zeros((periods, WIDTH)), np.zeros((periods, WIDTH)), np.zeros(periods), *np.zeros((3, periods, periods))


@kernel
def frequency(
    begin: int, end: int, scratch: tuple, mean: ndarray, lower: ndarray, upper: ndarray, pattern: ndarray,
    covariance: ndarray, order: ndarray, exact: ndarray, count: ndarray, normals: ndarray, starts: ndarray,
    draws: int, loglik: ndarray,
) -> None:  # fmt: skip
    """Cells in time order: an exact one gives its density, and another is drawn freely and must land in bounds."""
    z, _, inverse, factor, _, _ = scratch
    for unit in range(begin, end):
        n = count[unit]
        cells = order[unit]
        if not cholesky(covariance[pattern[unit]], cells, n, factor, inverse):
            loglik[unit] = np.nan
            continue
        peak = -np.inf  # the largest log-weight so far, to which `weights` is relative
        weights = constant = 0.0
        for j in range(n):
            if exact[unit, j]:
                width = upper[unit, cells[j]] - lower[unit, cells[j]]
                constant += LOG_DENSITY + math.log(inverse[j] * (width if width > 0 else 1.0))
        for r in range(0, draws, WIDTH):
            for lane in range(WIDTH):
                z[0, lane] = 0.0 if r + lane < draws else -np.inf
            log_weight = load(z, 0, 0)
            for j in range(n):
                t = cells[j]
                centre = spread(mean[unit, t])
                for k in range(j):
                    centre += factor[j, k] * load(z, k, 0)
                if exact[unit, j]:
                    x = (lower[unit, t] - centre) * inverse[j]
                    log_weight -= 0.5 * x * x
                else:
                    x = load(normals, 0, starts[unit, j] + r)
                    y = centre + factor[j, j] * x
                    log_weight = where(y < lower[unit, t], -np.inf, where(y > upper[unit, t], -np.inf, log_weight))
                store(z, j, 0, x)
            top = largest(log_weight)
            if top > peak:
                weights = weights * math.exp(peak - top)
                peak = top
            if top > -np.inf:
                weights += total(exp(log_weight - peak))
        loglik[unit] = constant + peak + math.log(weights / draws) if weights > 0 else -np.inf


@routine
def _invert(factor: ndarray, inverse: ndarray, n: int, root: ndarray, precision: ndarray) -> None:
    """From the Cholesky factor L to root = L⁻¹ and precision = rootᵀ root."""
    for i in range(n):
        for j in range(i + 1):
            s = 1.0 * (i == j)
            for k in range(j, i):
                s -= factor[i, k] * root[k, j]
            root[i, j] = s * inverse[i]
    for i in range(n):
        for j in range(i + 1):
            s = 0.0
            for k in range(i, n):
                s += root[k, i] * root[k, j]
            precision[i, j] = precision[j, i] = s


@kernel
def gibbs_score(
    begin: int, end: int, scratch: tuple, mean: ndarray, lower: ndarray, upper: ndarray, pattern: ndarray,
    covariance: ndarray, order: ndarray, exact: ndarray, count: ndarray, points: ndarray, starts: ndarray,
    burn_in: int, sweeps: int, d_mean: ndarray, d_upper: ndarray, d_covariance: ndarray,
) -> None:  # fmt: skip
    """Each unit's score as the mean, over Gibbs draws of its residuals e, of the complete data's score.

    With Q the precision and h = Q e, that is h for the mean and ½ (h hᵀ − Q) for the covariance.
    """
    residual, scores, inverse, factor, root, precision = scratch
    for unit in range(begin, end):
        n = count[unit]
        cells = order[unit]
        if not cholesky(covariance[pattern[unit]], cells, n, factor, inverse):
            d_mean[unit, 0] = np.nan
            continue
        _invert(factor, inverse, n, root, precision)
        share = 1.0 / (WIDTH * sweeps)
        for sweep in range(1 + burn_in + sweeps):  # the first is a GHK draw, which sees only earlier cells
            for j in range(n):
                t = cells[j]
                low, high = lower[unit, t] - mean[unit, t], upper[unit, t] - mean[unit, t]
                if exact[unit, j]:
                    store(residual, j, 0, spread(0.5 * (low + high)))
                    continue
                centre = spread(0.0)
                deviation = factor[j, j] if sweep == 0 else 1.0 / math.sqrt(precision[j, j])
                for k in range(j if sweep == 0 else n):
                    if k != j:
                        weight = root[j, k] * factor[j, j] if sweep == 0 else precision[j, k] / precision[j, j]
                        centre -= weight * load(residual, k, 0)
                u = uniform(points, 0, starts[unit, j] + WIDTH * sweep, starts[unit, j])
                a, b = (low - centre) / deviation, (high - centre) / deviation
                u = where(a + b > 0.0, 1.0 - u, u)  # always the quantile u, so that it is smooth in the parameters
                x, hazard = truncated_draw(a, b, u, 1.0 - u)
                store(residual, j, 0, centre + deviation * x)
                if sweep > burn_in:
                    d_upper[unit, t] += share * total(hazard) / deviation
            for i in range(n if sweep > burn_in else 0):
                h = spread(0.0)
                for k in range(n):
                    h += precision[i, k] * load(residual, k, 0)
                store(scores, i, 0, h)
                d_mean[unit, cells[i]] += share * total(h)
                for j in range(i + 1):
                    d_covariance[unit, cells[i], cells[j]] += share * total(h * load(scores, j, 0))
        for i in range(n):
            t = cells[i]
            if exact[unit, i]:
                d_upper[unit, t] = exact_d_upper(d_mean[unit, t], upper[unit, t] - lower[unit, t], 1)
            elif lower[unit, t] == -np.inf:
                d_upper[unit, t] = -d_mean[unit, t]
            for j in range(i + 1):
                s = 0.5 * (d_covariance[unit, t, cells[j]] - precision[i, j])
                d_covariance[unit, t, cells[j]] = d_covariance[unit, cells[j], t] = s
