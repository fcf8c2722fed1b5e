"""Gauss-Hermite quadrature over a unit's D normal effects z beside logistic noise, with the gradient.

tsml.kernels.torch.logistic has the method, and standardises the cells. Nodes run along the lanes.
"""

import math

import numpy as np
from numpy import ndarray

from tsml.kernels.constants import WIDTH
from tsml.kernels.numba.lanes import formula, kernel, load, routine, row_maximum, spread, store, total, where
from tsml.kernels.numba.matrices import cholesky
from tsml.kernels.numba.special import Real, exp, log

_LOG, _DIVISOR = range(2)  # the rows of `node`: a weight is exp(_LOG) / _DIVISOR
_Z, _TRIAL, _SCORE, _STEP, _INVERSE = range(5)  # the rows of `vectors`
_FLUSH = 256  # cells, whose divisors of at most 4 each cannot overflow


def workspace(periods: int, effects: int, nodes: int) -> tuple[ndarray, ...]:
    """Scratch for one thread: two hazards for each cell and node, z, and `node`."""
    return np.empty((2 * periods, nodes)), np.empty((effects, nodes)), np.empty((2, nodes))


def planning_workspace(periods: int, effects: int) -> tuple[ndarray, ...]:
    """Scratch for one thread: `vectors`, the curvature and its factor, and the order that changes nothing."""
    return np.zeros((5, effects)), *np.zeros((2, effects, effects)), np.arange(effects)


@formula
def _factor(x: Real) -> tuple[Real, Real, Real]:
    """(exponent, divisor, hazard): F(x) = exp(exponent) / divisor, and the hazard is F(−x), the slope of log F."""
    small = exp(-abs(x))
    divisor = 1.0 + small
    return where(x < 0.0, x, 0.0), divisor, where(x < 0.0, 1.0, small) / divisor


@routine
def _log_posterior(lower: ndarray, upper: ndarray, loadings: ndarray, vectors: ndarray, curvature: ndarray) -> float:
    """That of z at _TRIAL, up to a constant; with its gradient into _SCORE, and minus its Hessian's lower triangle."""
    size = vectors.shape[1]
    value = 0.0
    for i in range(size):
        value -= 0.5 * vectors[_TRIAL, i] ** 2
        vectors[_SCORE, i] = -vectors[_TRIAL, i]
        for k in range(i + 1):
            curvature[i, k] = i == k
    for t in range(lower.size):
        shift = pull = bend = 0.0
        for i in range(size):
            shift += loadings[t, i] * vectors[_TRIAL, i]
        for sign, edge in ((1.0, upper[t]), (-1.0, lower[t])):
            if abs(edge) < np.inf:
                exponent, divisor, hazard = _factor(sign * (edge - shift))
                value += exponent - log(divisor)
                pull -= sign * hazard
                bend += hazard * (1.0 - hazard)
        for i in range(size):
            vectors[_SCORE, i] += pull * loadings[t, i]
            for k in range(i + 1):
                curvature[i, k] += bend * loadings[t, i] * loadings[t, k]
    return value


@kernel
def adapt(
    begin: int, end: int, scratch: tuple, mean: ndarray, lower: ndarray, upper: ndarray, pattern: ndarray,
    loadings: ndarray, mode: ndarray, root: ndarray,
) -> None:  # fmt: skip
    """Each unit's mode of z, and L⁻ᵀ for the curvature LLᵀ there, by Newton's steps that are halved until they help."""
    vectors, curvature, factor, identity = scratch
    size = mode.shape[1]
    for unit in range(begin, end):
        own = root[unit]
        best = -np.inf
        for i in range(size):
            vectors[_Z, i] = vectors[_STEP, i] = 0.0
        for _ in range(200):
            for i in range(size):
                vectors[_TRIAL, i] = vectors[_Z, i] + vectors[_STEP, i]
            value = _log_posterior(lower[unit], upper[unit], loadings[pattern[unit]], vectors, curvature)
            if not (value >= best and cholesky(curvature, identity, size, factor, vectors[_INVERSE])):
                for i in range(size):
                    vectors[_STEP, i] *= 0.5
                continue
            best = value
            distance = 0.0
            for i in range(size):
                vectors[_Z, i], vectors[_STEP, i] = vectors[_TRIAL, i], 0.0
            for i in range(size):  # a column of the root, and its share of the step
                along = 0.0
                for k in range(i + 1):
                    entry = 1.0 * (k == i)
                    for m in range(k, i):
                        entry -= factor[i, m] * own[k, m]
                    own[k, i] = entry * vectors[_INVERSE, i]
                    along += own[k, i] * vectors[_SCORE, k]
                for k in range(i + 1):
                    vectors[_STEP, k] += along * own[k, i]
                distance += along * along
            if distance < 1e-4:
                break
        for i in range(size):
            mode[unit, i] = vectors[_Z, i] + vectors[_STEP, i]


@formula
def _weigh(tape: ndarray, z: ndarray, node: ndarray, row: int, sign: float, edge: float, loadings: ndarray) -> None:
    """Multiply each node's weight by one logistic factor, and keep its derivative in the bound."""
    for r in range(0, node.shape[1], WIDTH):
        x = spread(edge)
        for i in range(len(z)):
            x -= loadings[i] * load(z, i, r)
        exponent, divisor, hazard = _factor(sign * x)
        store(node, _LOG, r, load(node, _LOG, r) + exponent)
        store(node, _DIVISOR, r, load(node, _DIVISOR, r) * divisor)
        store(tape, row, r, sign * hazard)


@routine
def _lay_nodes(z: ndarray, node: ndarray, mode: ndarray, root: ndarray, rule: ndarray) -> None:
    size = len(z)
    log_determinant = 0.0
    for i in range(size):
        log_determinant += math.log(root[i, i])
    for r in range(0, node.shape[1], WIDTH):
        log_weight = load(rule, size, r) + log_determinant
        for i in range(size):
            own = spread(mode[i])
            for k in range(i, size):
                own += root[i, k] * load(rule, k, r)
            store(z, i, r, own)
            log_weight -= 0.5 * own * own
        store(node, _LOG, r, log_weight)
        store(node, _DIVISOR, r, spread(1.0))


@kernel
def evaluate(
    begin: int, end: int, scratch: tuple, mean: ndarray, lower: ndarray, upper: ndarray, pattern: ndarray,
    loadings: ndarray, mode: ndarray, root: ndarray, rule: ndarray, gradient: bool, loglik: ndarray, d_mean: ndarray,
    d_upper: ndarray, d_loadings: ndarray,
) -> None:  # fmt: skip
    """Fill the outputs of units begin..end−1. The derivatives must arrive as zeros."""
    tape, z, node = scratch
    periods, size = mean.shape[1], rule.shape[1]
    for unit in range(begin, end):
        _lay_nodes(z, node, mode[unit], root[unit], rule)
        for t in range(periods):
            for side, sign, edge in ((0, 1.0, upper[unit, t]), (1, -1.0, lower[unit, t])):
                if abs(edge) != np.inf:
                    _weigh(tape, z, node, 2 * t + side, sign, edge - mean[unit, t], loadings[pattern[unit], t])
            if t == periods - 1 or t % _FLUSH == _FLUSH - 1:
                for r in range(0, size, WIDTH):
                    store(node, _LOG, r, load(node, _LOG, r) - log(load(node, _DIVISOR, r)))
                    store(node, _DIVISOR, r, spread(1.0))
        peak = row_maximum(node, _LOG, size, -np.inf)
        running = spread(0.0)
        for r in range(0, size, WIDTH):
            weight = exp(load(node, _LOG, r) - peak)
            store(node, _LOG, r, weight)
            running += weight
        share = 1.0 / total(running)
        loglik[unit] = peak - math.log(share)
        for row in range(2 * periods if gradient else 0):
            t = row // 2
            if abs(lower[unit, t] if row % 2 else upper[unit, t]) == np.inf:
                continue
            running = spread(0.0)
            for r in range(0, size, WIDTH):
                pull = load(node, _LOG, r) * load(tape, row, r)
                store(tape, row, r, pull)
                running += pull
            d_edge = share * total(running)
            d_mean[unit, t] -= d_edge
            if row % 2 == 0:
                d_upper[unit, t] = d_edge
            for i in range(len(z)):
                running = spread(0.0)
                for r in range(0, size, WIDTH):
                    running += load(tape, row, r) * load(z, i, r)
                d_loadings[unit, t, i] -= share * total(running)
