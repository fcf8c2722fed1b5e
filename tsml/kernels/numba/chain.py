"""The chain rule from a kernel's derivatives to each unit's scores, and the products that make its mean.

Units of one pattern share a matrix. A unit's rows beyond its length are padding, and are left as they are.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

from numpy import ndarray

from tsml.kernels.constants import WIDTH
from tsml.kernels.numba import lanes
from tsml.kernels.numba.lanes import load, spread, store, unsigned

# The compiler may take a sum in any order, to put it on the lanes. That order is the same for every unit.
kernel: Callable[[Callable], Any] = partial(lanes.kernel, flags=("reassoc",))


@kernel
def index(design: ndarray, coefficients: ndarray, lengths: ndarray, out: ndarray) -> None:
    """Add the (N, T, K) design times the coefficients to the (N, T) `out`."""
    for unit in range(len(design)):
        for t in range(lengths[unit]):
            total = 0.0
            for k in range(len(coefficients)):
                total += design[unit, t, k] * coefficients[k]
            out[unit, t] += total


@kernel
def coefficient_scores(design: ndarray, d_index: ndarray, lengths: ndarray, first: int, scores: ndarray) -> None:
    """The reverse of `index`: add to the (N, P) scores, from the column `first` on."""
    for unit in range(len(design)):
        for t in range(lengths[unit]):
            slope = d_index[unit, t]
            for k in range(design.shape[2]):
                scores[unit, unsigned(first + k)] += slope * design[unit, t, k]


@kernel
def products(matrices: ndarray, pattern: ndarray, vectors: ndarray, lengths: ndarray, out: ndarray) -> None:
    """Add each unit's matrix, one of (G, T, V), times its row of the (N, V) vectors to the (N, T) `out`."""
    for unit in range(len(vectors)):
        g = unsigned(pattern[unit])
        for t in range(lengths[unit]):
            total = 0.0
            for v in range(vectors.shape[1]):
                total += matrices[g, t, v] * vectors[unit, v]
            out[unit, t] += total


@kernel
def entry_scores(
    left: ndarray, right: ndarray, pattern: ndarray, ends: ndarray, entries: ndarray, slopes: ndarray, scores: ndarray
) -> None:
    """Add to the (N, lanes) scores what comes through a shared matrix, in whose entry (t, v) the slope is left · right.

    A pattern's entries that vary are entries[ends[g] : ends[g + 1]]. Each is t, v, and its row of the tape's `slopes`.
    """
    for unit in range(len(right)):
        g = unsigned(pattern[unit])
        for r in range(0, scores.shape[1], WIDTH):
            total = spread(0.0)
            for e in range(unsigned(ends[g]), unsigned(ends[g + unsigned(1)])):
                slope = left[unit, unsigned(entries[e, 0])] * right[unit, unsigned(entries[e, 1])]
                total += slope * load(slopes, entries[e, 2], r)
            store(scores, unit, r, load(scores, unit, r) + total)
