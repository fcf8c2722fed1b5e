"""The Hessian, and the covariance estimators."""

from dataclasses import dataclass

import numpy as np

from tsml.estimation.lbfgs import Point
from tsml.estimation.objective import Objective
from tsml.estimation.search import Survey

COV_TYPES = ("sandwich", "hessian", "opg")
# Curvatures along a basis vector, where about 1 is usual.
WEAK = 0.05
FLAT = 1e-5  # the data say nothing
SADDLE = -1e-3  # the likelihood rises


@dataclass(frozen=True)
class Curvature:
    """Minus the Hessian: `sizes` along the columns of `axes`, in increasing order, and zero between them."""

    sizes: np.ndarray  # (free,)
    axes: np.ndarray  # (P, free)

    @property
    def root(self) -> np.ndarray:
        """A with AAᵀ the inverse, over the directions in which the likelihood falls."""
        firm = self.sizes > FLAT
        return self.axes[:, firm] / np.sqrt(self.sizes[firm])

    @property
    def weakest(self) -> float:
        return float(self.sizes.min(initial=np.inf))

    def distance(self, gradient: np.ndarray) -> float:
        """gᵀH⁻¹g"""
        return float(np.sum((gradient @ self.root) ** 2))


def measure(objective: Objective, survey: Survey) -> Curvature:
    """Differences of the autograd gradient along each basis vector, over a small part of a standard error.

    One-sided differences serve unless large terms cancel in the index, or a direction is nearly flat.
    """
    point = survey.point
    cancelling = (np.abs(point.x) * np.linalg.norm(survey.scores, axis=0)).max(initial=0) > 1e5
    if not cancelling and (curvature := _differences(objective, point, survey.basis, False)).weakest > WEAK:
        return curvature
    return _differences(objective, point, survey.basis, True)


@np.errstate(invalid="ignore")  # where the gradient is undefined, the curvature counts as zero
def _differences(objective: Objective, point: Point, basis: np.ndarray, central: bool) -> Curvature:
    step, rows = 1e-3 if central else 1e-4, []
    for direction in basis.T:
        ahead = objective(point.x + step * direction)[1]
        behind = objective(point.x - step * direction)[1] if central else point.gradient
        rows.append((behind - ahead) @ basis / (step * (1 + central)))
    matrix = np.nan_to_num(np.reshape(rows, (len(rows), len(rows))), posinf=0, neginf=0)
    sizes, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    return Curvature(sizes, basis @ vectors)


def by_cluster(rows: np.ndarray, clusters: np.ndarray | None) -> np.ndarray:
    """The sums of the units' rows within each cluster. Without clusters, each unit is its own."""
    if clusters is None:
        return rows
    totals = np.zeros((clusters.max() + 1, rows.shape[1]))
    np.add.at(totals, clusters, rows)
    return totals


def covariance_root(
    kind: str, curvature: Curvature, scores: np.ndarray, weights: np.ndarray | None, clusters: np.ndarray | None
) -> np.ndarray:
    """A (P, m) matrix whose outer product is the covariance of the stored parameters.

    The curvature is that with the weights scaled to average 1. The sandwich has the factor G/(G−1) for G units or
    clusters. The other two read weights as frequencies.
    """
    root, column = curvature.root, np.ones((1, 1)) if weights is None else weights[:, None]
    scores, scale = scores @ root, column.mean()
    if kind == "hessian":
        return root / np.sqrt(scale)
    if kind == "opg":
        sizes, vectors = np.linalg.eigh(scores.T @ (column * scores))
        return root @ vectors / np.sqrt(np.where(sizes > 1e-10 * scale, sizes, np.nan))
    scores = by_cluster(scores * (column / scale), clusters)
    sizes, vectors = np.linalg.eigh(scores.T @ scores * (len(scores) / max(len(scores) - 1, 1)))
    return root @ vectors * np.sqrt(sizes.clip(0))
