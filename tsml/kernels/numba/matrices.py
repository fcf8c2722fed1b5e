"""Linear algebra on one small matrix, for the kernels that take a unit at a time."""

import math

from numpy import ndarray

from tsml.kernels.constants import SINGULAR
from tsml.kernels.numba.lanes import routine, unsigned


@routine
def cholesky(covariance: ndarray, order: ndarray, n: int, factor: ndarray, inverse: ndarray) -> bool:
    """Factor the first n cells of `order`, with 1 / L_jj into `inverse`. False unless they are positive definite."""
    for i in range(n):
        for j in range(i + 1):
            s = covariance[unsigned(order[i]), unsigned(order[j])]
            for k in range(j):
                s -= factor[i, k] * factor[j, k]
            if j < i:
                factor[i, j] = s * inverse[j]
            elif s > SINGULAR * covariance[order[i], order[i]]:
                factor[i, i] = math.sqrt(s)
                inverse[i] = 1.0 / factor[i, i]
            else:
                return False
    return True
