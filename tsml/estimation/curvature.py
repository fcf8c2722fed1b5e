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

    @classmethod
    def of(cls, matrix: np.ndarray, basis: np.ndarray) -> "Curvature":
        """From differences along the columns of `basis`. Where the gradient is undefined, they count as zero."""
        matrix = np.nan_to_num(matrix, posinf=0, neginf=0)
        sizes, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
        return cls(sizes, basis @ vectors)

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


@np.errstate(invalid="ignore")
def _differences(objective: Objective, point: Point, basis: np.ndarray, central: bool) -> Curvature:
    step, matrix = 1e-3 if central else 1e-4, np.zeros((basis.shape[1],) * 2)
    inner = np.zeros(len(matrix), dtype=bool) if central else _through_index(objective, basis)
    for k in np.flatnonzero(~inner):
        ahead = objective(point.x + step * basis[:, k])[1]
        behind = objective(point.x - step * basis[:, k])[1] if central else point.gradient
        matrix[k] = (behind - ahead) @ basis / (step * (1 + central))
    if inner.any():
        own = basis[objective.linear, inner]
        # The index moves as far as a step along the first of these directions would move it.
        size = np.sqrt(np.mean(np.square(objective.model.data.design @ own[:, 0])))
        matrix[inner] = matrix[:, inner].T
        matrix[np.ix_(inner, inner)] = objective.index_curvature(point.x, own, step * size)
    return Curvature.of(matrix, basis)


def _through_index(objective: Objective, basis: np.ndarray) -> np.ndarray:
    """The directions that move only a linear index, if they outnumber the periods: then a pass a period is less."""
    inner = ~np.delete(basis, objective.linear, 0).any(0)
    return inner & (inner.sum() > objective.model.data.lengths.max() + 2)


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
    scores = scores * (column / scale)
    if clusters is not None:
        totals = np.zeros((clusters.max() + 1, scores.shape[1]))
        np.add.at(totals, clusters, scores)
        scores = totals
    sizes, vectors = np.linalg.eigh(scores.T @ scores * (len(scores) / max(len(scores) - 1, 1)))
    return root @ vectors * np.sqrt(sizes.clip(0))
