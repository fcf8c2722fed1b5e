"""What a model hands to a simulator: Gaussian vectors, and what is known of each cell."""

from dataclasses import dataclass

import torch
from torch import Tensor

# An interval this narrow, in standard deviations, is a density times its width: the difference of
# two probabilities would lose more digits than that approximation does.
NARROW = 1e-6


@dataclass(frozen=True)
class Cells:
    """N units of T cells. A cell is exact (lower == upper), an interval, or missing (−∞, ∞).

    Units that share a covariance share one of its G patterns.
    """

    mean: Tensor  # (N, T)
    lower: Tensor  # (N, T)
    upper: Tensor  # (N, T)
    pattern: Tensor  # (N,) integers below G

    def kinds(self, variance: Tensor) -> tuple[Tensor, Tensor]:
        """The (N, T) masks of exact cells and of intervals, given the (G, T) variances."""
        exact = self.upper - self.lower <= NARROW * variance.sqrt()[self.pattern]
        return exact, ~exact & ~((self.lower == -torch.inf) & (self.upper == torch.inf))


@dataclass(frozen=True)
class FullCells(Cells):
    covariance: Tensor  # (G, T, T)


@dataclass(frozen=True)
class FactorCells(Cells):
    """mean + loading · (one standard normal for the unit) + independent noise."""

    loading: Tensor  # (G, T)
    variance: Tensor  # (G, T), of the noise
