import numpy as np
import pytest
import torch
from numba import njit
from scipy import special as exact

from tsml.kernels.numba import lanes, special
from tsml.kernels.torch import normal


@njit
def in_lanes(x):
    out = np.empty((4, x.shape[1]))
    for r in range(0, x.shape[1], lanes.WIDTH):
        lanes.store(out, 0, r, special.exp(lanes.load(x, 0, r)))
        lanes.store(out, 1, r, special.log(lanes.load(x, 1, r)))
        lanes.store(out, 2, r, special.scaled_tail(lanes.load(x, 2, r)))
        lanes.store(out, 3, r, special.tail_quantile(lanes.load(x, 3, r)))
    return out


def test_the_kernels_functions_match_scipy_over_their_whole_range():
    n = 4096
    x = np.stack(
        [
            np.linspace(-590, 690, n),
            np.geomspace(1e-300, 1e300, n),
            np.geomspace(1e-9, 1e12, n),
            -np.geomspace(0.7, 1e4, n),
        ]
    )
    found = in_lanes(x)
    np.testing.assert_allclose(found[0], np.exp(x[0]), rtol=1e-15 * 2)
    np.testing.assert_allclose(found[1], np.log(x[1]), rtol=1e-15 * 2)
    np.testing.assert_allclose(found[2], exact.erfcx(x[2] / np.sqrt(2)) / 2, rtol=5e-15)
    np.testing.assert_allclose(exact.log_ndtr(-found[3]), x[3], rtol=1e-14)


def test_in_single_precision_they_match_to_its_rounding():
    n = 4096
    x = np.float32(
        [np.linspace(-39, 79, n), np.geomspace(1e-30, 1e30, n), np.geomspace(1e-9, 1e6, n), -np.geomspace(0.7, 1e4, n)]
    )
    found, x = in_lanes(x), np.float64(x)
    np.testing.assert_allclose(found[0], np.exp(x[0]), rtol=3e-7)
    np.testing.assert_allclose(found[1], np.log(x[1]), rtol=3e-7)
    np.testing.assert_allclose(found[2], exact.erfcx(x[2] / np.sqrt(2)) / 2, rtol=5e-7)
    np.testing.assert_allclose(exact.log_ndtr(-found[3]), x[3], rtol=1e-6)


@pytest.mark.parametrize("a, b", [(-np.inf, -9.0), (-np.inf, -300.0), (40.0, np.inf), (-1.0, 2.0), (30.0, 30.5)])
def test_torch_draws_are_the_quantiles_of_the_truncated_normal(a, b):
    from scipy.stats import truncnorm

    u = torch.tensor([1e-6, 0.3, 0.5, 0.999], dtype=torch.float64)
    _, x = normal.truncated_draw(torch.full_like(u, a), torch.full_like(u, b), u)
    np.testing.assert_allclose(x, truncnorm.ppf(u, a, b), rtol=1e-10)
