"""What kind each cell is, and which units are alike enough to share a block of lanes."""

import math

import numpy as np
from numpy import ndarray

from tsml.kernels.constants import NARROW, WIDTH
from tsml.kernels.numba.lanes import kernel, unsigned


@kernel
def kinds(
    lower: ndarray, upper: ndarray, pattern: ndarray, variance: ndarray, exact: ndarray, censored: ndarray
) -> None:
    """Fill the masks of `Cells.kinds`."""
    for unit in range(len(lower)):
        g = unsigned(pattern[unit])
        for t in range(lower.shape[1]):
            low, high = lower[unit, t], upper[unit, t]
            narrow = high - low <= NARROW * math.sqrt(variance[g, t])
            exact[unit, t] = narrow
            censored[unit, t] = (not narrow) & ((low != -np.inf) | (high != np.inf))


@kernel
def _count(exact: ndarray, censored: ndarray, counts: ndarray, order: ndarray) -> None:
    for unit in range(len(exact)):
        exacts = intervals = 0
        for t in range(exact.shape[1]):
            exacts += exact[unit, t]
            intervals += censored[unit, t]
        counts[0, unit], counts[1, unit] = exacts, intervals
        next_exact, next_interval, next_missing = 0, exacts, exacts + intervals
        for t in range(order.shape[1]):
            is_exact, is_interval = 1 * exact[unit, t], 1 * censored[unit, t]
            is_missing = 1 - is_exact - is_interval
            order[unit, unsigned(is_exact * next_exact + is_interval * next_interval + is_missing * next_missing)] = t
            next_exact += is_exact
            next_interval += is_interval
            next_missing += is_missing


def counted(exact: ndarray, censored: ndarray, ordered: bool = False) -> tuple[ndarray, ndarray]:
    """Each unit's (2, N) numbers of exact cells and of intervals; and, if `ordered`, its (N, T) cells by kind.

    That order has the exact cells, the intervals and then the missing cells, each in time.
    """
    counts = np.empty((2, len(exact)), dtype=np.int64)
    order = np.empty((len(exact), exact.shape[1] * ordered), dtype=np.int64)
    _count(exact, censored, counts, order)
    return counts, order


@kernel
def _sort(keys: ndarray, apart: bool, ends: ndarray, lanes: ndarray) -> int:
    """A counting sort. Returns how many lanes are filled."""
    for key in keys:
        if key >= 0:
            ends[key] += 1
    size = 0
    for key in range(len(ends)):
        count, ends[key] = ends[key], size
        size += count + (-count % WIDTH if apart else 0)
    size += -size % WIDTH
    for place in range(size):
        lanes[place] = -1
    for unit, key in enumerate(keys):
        if key >= 0:
            lanes[ends[key]] = unit
            ends[key] += 1
    for place in range(size):
        if lanes[place] < 0:
            lanes[place] = lanes[place - 1]
    return size


def blocks(keys: ndarray, *, apart: bool = False) -> ndarray:
    """(B, WIDTH) the units in the order of their (N,) small integer keys, without those whose key is negative.

    With `apart`, a block has units of one key. A short block repeats its last unit.
    """
    distinct = int(keys.max(initial=0)) + 1
    lanes = np.empty(len(keys) + WIDTH * (min(distinct, len(keys)) if apart else 1), dtype=np.int64)
    return lanes[: _sort(keys, apart, np.zeros(distinct, dtype=np.int64), lanes)].reshape(-1, WIDTH)
