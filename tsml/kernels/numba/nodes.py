"""The sum over the nodes of a block's effects, for tsml.kernels.numba.quadrature, in the precision of its scratch.

At the standard node x, a unit's integrand is exp(linear · x + square · x²) times the chance of (A, B) − SLOPE · x for
each of its intervals, whose upper bounds are finite. An interval's pull is its hazard at A less that at B.
"""

import numpy as np
from numpy import ndarray

from tsml.kernels.constants import WIDTH
from tsml.kernels.numba.lanes import (
    anywhere,
    by_precision,
    formula,
    get,
    load,
    put,
    routine,
    spread_like,
    store,
    where,
    widened,
)
from tsml.kernels.numba.special import Real, any_interval, exp, half_line, log

# The layers of `terms`, with a row for each interval: those three; the hazards at one node; and the means over the
# nodes of the hazards, and of the pull times the node. Its last layer has the rows LINEAR and SQUARE.
A, B, SLOPE, _HAZARD_A, _HAZARD_B, MEAN_A, MEAN_B, MEAN_PULL, GAUSSIAN = range(9)
LINEAR, SQUARE = range(2)


def workspace(periods: int, pairs: bool, precision: type) -> tuple[ndarray, ndarray]:
    """`terms`; and, if wanted, `products`, whose row j · intervals + k is the mean of two intervals' pulls' product."""
    return np.empty((9, (periods + 1) * WIDTH), precision), np.empty((periods * periods * pairs, WIDTH), precision)


@formula
def _at_node(terms: ndarray, intervals: int, node: float, exponent: Real, two_sided: bool) -> tuple[Real, Real]:
    """The chance of all intervals as (exponent, mass), with the exponent added to one. Leaves the hazards."""
    mass = spread_like(terms, 1.0)
    for j in range(intervals):
        shift = get(terms, SLOPE, j) * node
        if two_sided:
            own, share, hazard_a, hazard_b = any_interval(get(terms, A, j) - shift, get(terms, B, j) - shift)
            put(terms, _HAZARD_A, j, hazard_a)
        else:
            own, share, _, hazard_b = half_line(get(terms, B, j) - shift)
        put(terms, _HAZARD_B, j, hazard_b)
        exponent += own
        mass *= share
        if j % 8 == 7 and j < intervals - 1:  # eight masses leave room for the other factors
            exponent, mass = exponent + log(mass), spread_like(terms, 1.0)
    return exponent, mass


@formula
def _add_node(terms: ndarray, products: ndarray, intervals: int, weight: Real, node: float, two_sided: bool) -> None:
    for j in range(intervals):
        pull = -get(terms, _HAZARD_B, j)
        put(terms, MEAN_B, j, get(terms, MEAN_B, j) - weight * pull)
        if two_sided:
            pull += get(terms, _HAZARD_A, j)
            put(terms, MEAN_A, j, get(terms, MEAN_A, j) + weight * get(terms, _HAZARD_A, j))
        weighted = weight * pull
        put(terms, MEAN_PULL, j, get(terms, MEAN_PULL, j) + weighted * node)
        if len(products):
            put(terms, _HAZARD_B, j, pull)
            for k in range(j):
                pair = j * intervals + k
                store(products, pair, 0, load(products, pair, 0) + weighted * get(terms, _HAZARD_B, k))


@routine
def _scale_sums(terms: ndarray, products: ndarray, intervals: int, factor: Real) -> None:
    """Multiply the sums over the nodes by `factor`. Where that is 0, they may be anything."""
    for j in range(intervals):
        for layer in (MEAN_A, MEAN_B, MEAN_PULL):
            put(terms, layer, j, where(factor > 0.0, get(terms, layer, j) * factor, 0.0))
        for pair in range(j * intervals, j * intervals + (j if len(products) else 0)):
            store(products, pair, 0, where(factor > 0.0, load(products, pair, 0) * factor, 0.0))


@routine
def integrate(
    terms: ndarray, products: ndarray, intervals: int, two_sided: bool, rule: ndarray, gradient: bool
) -> tuple[Real, Real, Real]:
    """The logarithm of the weighted sum, and the node's mean and variance. With `gradient`, fills in the other means.

    The nodes are taken from the middle outward. The integrand is log-concave, so once it is negligible it stays so.
    """
    zeroth = first = second = spread_like(terms, 0.0)  # moments of the node
    _scale_sums(terms, products, intervals, zeroth)
    level = spread_like(terms, -np.inf)  # the logarithm that the sums are relative to
    # How far a log-weight may lie above that, and the share of the sum that is lost in its rounding.
    headroom, negligible = by_precision(level, (200.0, 1e-16), (10.0, 1e-8))
    size = rule.shape[1]
    for step in (1, -1):
        for k in range(size // 2 if step > 0 else size // 2 - 1, size if step > 0 else -1, step):
            node = rule[0, k]
            gaussian = rule[1, k] + (get(terms, GAUSSIAN, LINEAR) + get(terms, GAUSSIAN, SQUARE) * node) * node
            exponent, mass = _at_node(terms, intervals, node, gaussian, two_sided)
            if k == size // 2:
                level = exponent
            elif anywhere(exponent > level + headroom):
                raised = where(exponent > level + headroom, exponent, level)
                shrink = exp(level - raised)
                level, zeroth, first, second = raised, zeroth * shrink, first * shrink, second * shrink
                _scale_sums(terms, products, intervals, shrink)
            weight = mass * exp(exponent - level)
            zeroth, first, second = zeroth + weight, first + weight * node, second + weight * (node * node)
            if not anywhere(weight > negligible * zeroth):
                break
            if gradient:
                _add_node(terms, products, intervals, weight, node, two_sided)
    share = 1.0 / zeroth
    _scale_sums(terms, products, intervals, share)
    mean = widened(first * share)
    undefined = 0.0 * widened(share)  # where every weight has vanished
    return widened(level) + log(widened(zeroth)) + undefined, mean, widened(second * share) - mean * mean
