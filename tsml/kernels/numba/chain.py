"""The chain rule from a kernel's derivatives to each unit's scores, and the products that make its mean.

Units of one pattern share a matrix. A unit's rows beyond its length are padding, and get zeros.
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
def index(
    design: ndarray, coefficients: ndarray, mask: ndarray, offset: ndarray, lengths: ndarray, out: ndarray
) -> None:
    """The (N, T, K) design times the coefficients and the (N, T) mask, if that has rows, plus the offset."""
    for unit in range(len(design)):
        for t in range(lengths[unit]):
            total = 0.0
            for k in range(len(coefficients)):
                total += design[unit, t, k] * coefficients[k]
            out[unit, t] = offset[unit, t] + (total if len(mask) == 0 or mask[unit, t] else 0.0)
        for t in range(lengths[unit], out.shape[1]):
            out[unit, t] = 0.0


@kernel
def coefficient_scores(
    design: ndarray, mask: ndarray, d_index: ndarray, lengths: ndarray, rows: ndarray, first: int, scores: ndarray
) -> None:
    """The reverse of `index`: add to the units' `rows` of the scores, from the column `first` on."""
    for unit in range(len(design)):
        own = scores[unsigned(rows[unit]), first:]
        for t in range(lengths[unit]):
            slope = d_index[unit, t] if len(mask) == 0 or mask[unit, t] else 0.0
            for k in range(design.shape[2]):
                own[k] += slope * design[unit, t, k]


@kernel
def products(matrices: ndarray, pattern: ndarray, vectors: ndarray, lengths: ndarray, add: bool, out: ndarray) -> None:
    """Each unit's matrix, one of (G, T, V), times its row of the (N, V) vectors: into the (N, T) `out`, or added."""
    for unit in range(len(vectors)):
        g = unsigned(pattern[unit])
        for t in range(lengths[unit]):
            total = out[unit, t] if add else 0.0
            for v in range(vectors.shape[1]):
                total += matrices[g, t, v] * vectors[unit, v]
            out[unit, t] = total
        for t in range(lengths[unit], out.shape[1]):
            out[unit, t] = 0.0


@kernel
def entry_scores(
    left: ndarray, right: ndarray, pattern: ndarray, ends: ndarray, entries: ndarray, slopes: ndarray, rows: ndarray,
    columns: ndarray, lanes: ndarray, scores: ndarray,
) -> None:  # fmt: skip
    """Add to the scores what comes through a shared matrix, in whose entry (t, v) a unit's slope is left_t · right_v.

    A pattern's entries that vary are entries[ends[g] : ends[g + 1]]. Each is t, v, and its row of the tape's `slopes`.
    `rows` and `columns` place the units and the tape's inputs in the scores. `lanes` is (1, WIDTH) scratch.
    A `left` without rows is all ones.
    """
    for unit in range(len(right)):
        g = unsigned(pattern[unit])
        for r in range(0, len(columns), WIDTH):
            total = spread(0.0)
            for e in range(unsigned(ends[g]), unsigned(ends[g + unsigned(1)])):
                slope = right[unit, unsigned(entries[e, 1])]
                if len(left):
                    slope *= left[unit, unsigned(entries[e, 0])]
                total += slope * load(slopes, entries[e, 2], r)
            store(lanes, 0, 0, total)
            for lane in range(min(WIDTH, len(columns) - r)):
                scores[unsigned(rows[unit]), unsigned(columns[r + lane])] += lanes[0, lane]
