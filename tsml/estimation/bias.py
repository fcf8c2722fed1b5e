"""The small-sample bias of an estimate, to order 1/N (Rilstone, Srivastava and Ullah).

With s_c the score of unit or cluster c, g their sum, J minus its derivative and V = AAᵀ the estimate's covariance,

    bias = J⁻¹ (Σ_c ∂s_c · J⁻¹ s_c + ½ Σ_j ∂²g[a_j, a_j]).

All derivatives are differences of the scores along the columns a_j of A.
"""

import numpy as np

from tsml.estimation.curvature import by_cluster
from tsml.estimation.objective import Objective
from tsml.exceptions import EstimationError

_STEP = 0.005  # of a standard error


def second_order_bias(
    objective: Objective, root: np.ndarray, sandwich: bool, clusters: np.ndarray | None
) -> np.ndarray:
    """(P,) on the natural scale, at the present parameters. `root` is the (P, m) matrix A for the stored ones."""
    parameters, weights = objective.parameters, objective.weights
    centre = parameters.raw
    objective.replan(centre)

    def at(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (N, m) scores along the axes, and the natural values."""
        return objective.scores(x)[1] @ root, np.array(list(parameters.values().values()))

    def parts(rows: np.ndarray) -> np.ndarray:
        """Independent terms, with the weights read as the covariance reads them."""
        if sandwich:
            return by_cluster(rows * weights[:, None], clusters)
        return rows * np.sqrt(weights / objective.weight_scale)[:, None]

    scores, values = at(centre)
    own = parts(scores - np.average(scores, 0, weights))
    curvature, products, bend, natural_bend = [], [], 0.0, 0.0
    for axis in _STEP * root.T:
        (ahead, above), (behind, below) = at(centre + axis), at(centre - axis)
        slopes = (ahead - behind) / (2 * _STEP)
        curvature.append(-weights @ slopes)
        products.append(parts(slopes).T @ own)
        bend = bend + weights @ (ahead + behind - 2 * scores) / _STEP**2
        natural_bend = natural_bend + (above + below - 2 * values) / _STEP**2
    parameters.raw = centre
    if not (np.isfinite(curvature).all() and np.linalg.cond(curvature) < 1e6):
        raise EstimationError("The bias is undefined: the covariance of the estimates is singular.")
    # The terms cancel in part, so the second must lack the sandwich's factor G/(G−1), as the first does.
    inverse, half = np.linalg.inv(curvature), (1 - sandwich / len(own)) / 2
    stored = root @ inverse @ (np.einsum("jik,jk->i", products, inverse) + half * bend)
    return parameters.jacobian() @ stored + half * natural_bend
