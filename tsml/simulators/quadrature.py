"""Gauss-Hermite quadrature, for models whose only dependence is one effect."""

from functools import cache

import numpy as np
import torch
from scipy.special import roots_hermitenorm
from torch import Tensor

from tsml.exceptions import SpecificationError
from tsml.kernels.cells import FactorCells
from tsml.kernels.constants import LOG_DENSITY
from tsml.kernels.numba import calls
from tsml.kernels.numba.passes import Pass
from tsml.kernels.plans import QuadraturePlan
from tsml.simulators.base import Simulator
from tsml.support.arguments import whole_number

MAX_POINTS = 256


@cache
def hermite_rule(points: int, device: torch.device) -> Tensor:
    """(2, points) nodes, and log-weights plus ½ node²."""
    nodes, weights = roots_hermitenorm(points)
    with np.errstate(divide="ignore"):  # the outermost weights of a long rule underflow
        rule = np.stack([nodes, np.log(weights) + LOG_DENSITY + 0.5 * nodes**2])
    with torch.inference_mode(False):  # or else later calls could not differentiate through it
        return torch.from_numpy(rule).to(device, non_blocking=True)


class Quadrature(Simulator[FactorCells, QuadraturePlan]):
    """Integrates a unit's one effect out with a Gauss-Hermite rule.

    Given the standardised effect z, the cells are independent, with the chances or densities f_t(z). With the nodes x_k
    and the weights w_k of the rule for a standard normal,

        loglik = log Σ_k w_k · σ φ(z_k) / φ(x_k) · Π_t f_t(z_k),   where z_k = m + σ x_k.

    Args:
        points: The number of nodes, up to 256.
        adaptive: Whether m is the mode of each unit's effect, and σ follows the curvature there (Liu and Pierce).
            Without, m = 0 and σ = 1: the plain rule, which needs far more points but reproduces older software.
        backend: Which kernels compute it; see `GHK`.
    """

    form = FactorCells
    stochastic = False
    max_size = MAX_POINTS

    def __init__(self, points: int = 32, adaptive: bool = True, *, backend: str = "auto") -> None:
        super().__init__(backend)
        if not isinstance(adaptive, bool):
            raise SpecificationError(f"adaptive must be True or False, not {adaptive!r}.")
        self.size = whole_number("points", points, 1, MAX_POINTS)
        self.adaptive = self.replans = self.cheap_pilot = adaptive

    @property
    def points(self) -> int:
        """The number of nodes."""
        return self.size

    def describe(self) -> str:
        """The rule and its points, as a summary prints them."""
        return f"{'adaptive' if self.adaptive else 'plain'} Gauss-Hermite quadrature, {self.size} points"

    def finer(self) -> "Quadrature":
        """A rule that is accurate enough to measure this one's error.

        Returns:
            The adaptive one with twice the points, and at least 32.
        """
        return Quadrature(backend=self.backend).resized(max(32, 2 * self.size))

    @torch.no_grad()
    def prepare(self, cells: FactorCells, *, seed: int = 0, keys: np.ndarray | None = None) -> QuadraturePlan:
        """Choose each unit's m and σ.

        Args:
            cells: N units of T cells, at the parameters that the nodes should suit.
            seed: Unused, since nothing is random.
            keys: Unused.

        Returns:
            A plan for `loglik`.
        """
        exact, censored = self._kernels(cells.mean).kinds(cells, cells.variance)
        if self.adaptive:
            return QuadraturePlan(exact, censored, *self._kernels(cells.mean).adapt(cells, exact, censored))
        zeros = cells.mean.new_zeros(len(exact))
        return QuadraturePlan(exact, censored, zeros, zeros + 1)

    def prepare_like(self, plan: QuadraturePlan, cells: FactorCells, *, seed: int, keys: np.ndarray) -> QuadraturePlan:
        """See `Simulator`. Rules of all sizes have the same m and σ."""
        return plan

    def loglik(self, cells: FactorCells, plan: QuadraturePlan) -> Tensor:
        """The logarithm of each unit's weighted sum over its nodes.

        Args:
            cells: The units that the plan was made for, at any parameters.
            plan: From `prepare`.

        Returns:
            (N,) differentiable log-likelihoods.
        """
        rule = hermite_rule(self.size, cells.mean.device)
        return self._kernels(cells.mean).quadrature(cells, plan, rule, self.adaptive)

    def kernel_pass(self, cells: FactorCells, plan: QuadraturePlan, hessians: np.ndarray | None = None) -> Pass:
        """`loglik`, for a caller that wants each unit's derivatives without autograd.

        Args:
            cells: As in `loglik`.
            plan: Likewise.
            hessians: (N, T, T) zeros, into which the pass also writes the second derivatives in the mean.

        Returns:
            The CPU's kernel, with its inputs.
        """
        rule = hermite_rule(self.size, cells.mean.device)
        return calls.quadrature_pass(cells, plan, rule, self.adaptive, self._rough, hessians)
