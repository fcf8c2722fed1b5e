import numpy as np
import pytest

from tsml.data.collinearity import triangle


@pytest.mark.parametrize("closeness", [1, 1e-2, 1e-4, 1e-8])
def test_the_factor_is_accurate_on_both_sides_of_the_switch_to_qr(closeness):
    """The matrix is made from a known factor, whose last column nearly repeats the one before."""
    frame = np.linalg.qr(np.random.default_rng(0).standard_normal((200, 3)))[0]
    known = np.array([[2.0, 1, 1], [0, 3, 3], [0, 0, closeness]]) * [1e-6, 1, 1e6]
    np.testing.assert_allclose(triangle(frame @ known), known, rtol=1e-6)


@pytest.mark.parametrize("known", [0, 3])
@pytest.mark.parametrize("apart", [1.0, 1e-9], ids=["firm", "nearly collinear"])
def test_a_triangle_from_that_of_its_first_columns(known, apart):
    matrix = np.random.default_rng(0).normal(size=(200, 5))
    matrix[:, 4] = matrix[:, 0] + apart * matrix[:, 4]
    expected = np.abs(np.linalg.qr(matrix, mode="r"))
    np.testing.assert_allclose(np.abs(triangle(matrix, triangle(matrix[:, :known]))), expected, rtol=1e-5, atol=1e-13)
