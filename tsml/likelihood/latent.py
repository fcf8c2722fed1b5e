"""The latent Gaussian of a batch of units, which the likelihood, predictions, simulation and MCMC all read."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from tsml.errors.base import cholesky, root
from tsml.kernels.cells import (
    Cells,
    FactorCells,
    FullCells,
    LogisticCells,
    MixedCells,
    StudentFactorCells,
    StudentFullCells,
)
from tsml.lags.base import propagation
from tsml.likelihood.shapes import Mixture, kernel_tail, logistic_noise, student_scales
from tsml.outcomes.base import Outcome


def apply(matrices: Tensor, vectors: Tensor, pattern: Tensor) -> Tensor:
    """Each unit's (C, C) matrix, one of G, times its (..., N, C) vector."""
    if len(matrices) == 1:
        return vectors @ matrices[0].mT
    return torch.einsum("nst,...nt->...ns", matrices.index_select(0, pattern), vectors)


@dataclass(frozen=True)
class Latent:
    """y* = index + on_latent · y* + Σ_k on_states[k] · state_k(y) + ε, for N units of C cells.

    A cell is a period, an equation, or a pair of both. The disturbance ε has either a full `covariance`, or one effect
    with the `loading` plus independent `noise`. Units that are alike in these share one of G patterns.
    """

    index: Tensor  # (N, C) all of the mean that no lag brings
    pattern: Tensor  # (N,) integers below G
    outcome: Outcome  # which makes y and its states of y*
    covariance: Tensor | None = None  # (G, C, C)
    loading: Tensor | None = None  # (G, C)
    noise: Tensor | None = None  # (G, C) variances
    on_latent: Tensor | None = None  # (G, C, C), strictly lower triangular
    on_states: tuple[Tensor, ...] = ()  # each (G, C, C)
    log_density: Tensor | None = None  # (N,) of the regressors, where the model explains those too
    # Where ε is not Gaussian, the variances above are squared scales within a component.
    tail: Tensor | None = None  # () 1/df, for a multivariate t
    loadings: Tensor | None = None  # (G, C, D) of normal effects, where the noise is logistic; `loading` is their norm
    mixture: Mixture | None = None

    @cached_property
    def propagation(self) -> Tensor:
        """(G, C, C) how an impulse spreads through the latent lags, if there are any."""
        assert self.on_latent is not None
        return propagation(self.on_latent)

    def carried(self, impulse: Tensor) -> Tensor:
        """(..., N, C) what an impulse becomes through the latent lags."""
        return impulse if self.on_latent is None else apply(self.propagation, impulse, self.pattern)

    def feedback(self, values: Tensor) -> Tensor | float:
        """(..., N, C) what the observed lags add, given the recorded outcomes."""
        states = self.outcome.as_states(values).unbind(-1) if self.on_states else ()
        return sum(apply(weights, state, self.pattern) for weights, state in zip(self.on_states, states, strict=True))

    def mean(self, values: Tensor) -> Tensor:
        """(..., N, C) of y*, with the observed lags at these recorded outcomes."""
        return self.carried(self.index + self.feedback(values) if self.on_states else self.index)

    @property
    def variance(self) -> Tensor:
        """(N, C) of y*, with the observed lags held."""
        if self.covariance is None:
            assert self.loading is not None and self.noise is not None
            return (self.loading**2 + self.noise)[self.pattern]
        if self.on_latent is None:
            return self.covariance.diagonal(dim1=1, dim2=2)[self.pattern]
        return ((self.propagation @ self.covariance) * self.propagation).sum(-1)[self.pattern]

    @property
    def spread(self) -> Tensor:
        """(N, C · S) what `Model.expect` needs beside the mean: the deviation, and more if ε is not normal.

        Each is above zero also where a row only supplies a lag. tsml.likelihood.expectations lists the S numbers.
        """
        columns = [root(self.variance)]
        if self.loadings is not None:
            assert self.noise is not None
            columns.append(root(self.noise)[self.pattern])
        if self.mixture is not None:
            columns.append(self.reach[self.pattern])
        return columns[0] if len(columns) == 1 else torch.stack(columns, -1).flatten(1)

    def cells(self, values: Tensor, lower: Tensor, upper: Tensor) -> Cells:
        """What a simulator takes, from the (N, C) recorded outcomes and their bounds."""
        return self.cells_around(self.mean(values), lower, upper)

    def cells_around(self, mean: Tensor, lower: Tensor, upper: Tensor) -> Cells:
        """The same, from the (N, C) mean itself."""
        known = (mean, *self.outcome.bounds(lower, upper), self.pattern)
        within = self._within(known)
        if self.mixture is None:
            return within
        return MixedCells(*known, within, self.mixture.means[:, None, None] * self.reach, self.mixture.weights.log())

    def _within(self, known: tuple[Tensor, Tensor, Tensor, Tensor]) -> Cells:
        """The cells of one component, without its mean."""
        if self.covariance is None:
            assert self.loading is not None and self.noise is not None
            if self.loadings is not None:
                return LogisticCells(*known, self.loadings, self.noise)
            if self.tail is not None:
                return StudentFactorCells(*known, self.loading, self.noise, kernel_tail(self.tail, len(self.noise)))
            return FactorCells(*known, self.loading, self.noise)
        covariance = self.covariance
        if self.on_latent is not None:
            covariance = self.propagation @ covariance @ self.propagation.mT
        if self.tail is not None:
            return StudentFullCells(*known, covariance, kernel_tail(self.tail, len(covariance)))
        return FullCells(*known, covariance)

    @property
    def reach(self) -> Tensor:
        """(G, C) how far y* moves with a component's mean."""
        assert self.mixture is not None
        multiplier = self.mixture.multiplier
        return multiplier if self.on_latent is None else (self.propagation @ multiplier[..., None])[..., 0]

    @cached_property
    def factor(self) -> Tensor:
        """(G, C, C) the lower Cholesky factor of the full covariance."""
        assert self.covariance is not None
        if self.covariance.device.type == "cpu" and not self.covariance.requires_grad:
            factor, failed = torch.linalg.cholesky_ex(self.covariance)  # many times faster, if it is far from singular
            if not failed.any() and (factor.diagonal(0, 1, 2) ** 2 > 1e-4 * self.covariance.diagonal(0, 1, 2)).all():
                return factor
        return cholesky(self.covariance)

    def disturbances(self, normals: Tensor, effects: Tensor | None = None, shapes: Tensor | None = None) -> Tensor:
        """(..., N, C) ε from as many standard normals.

        The factor form needs (..., N) more for the `effects`. Disturbances that are not Gaussian need
        (..., N, `Model.shape_draws`) more in `shapes`: for the scale, the component, and logistic noise's effects.
        """
        if self.loadings is not None:
            assert shapes is not None
            errors = (self.loadings[self.pattern] * shapes[..., None, 2:]).sum(-1) + self.innovations(normals, shapes)[
                0
            ]
        elif self.covariance is not None:
            errors = apply(self.factor, normals, self.pattern)
        else:
            assert self.loading is not None and self.noise is not None and effects is not None
            errors = self.loading[self.pattern] * effects[..., None] + self.noise[self.pattern].sqrt() * normals
        if self.tail is not None:
            assert shapes is not None
            errors = errors * student_scales(shapes[..., :1], self.tail)
        if self.mixture is not None:
            assert shapes is not None
            errors = errors + self.mixture.drawn(shapes[..., 1:2]) * self.mixture.multiplier[self.pattern]
        return errors

    def innovations(self, normals: Tensor, shapes: Tensor | None) -> tuple[Tensor, Tensor]:
        """Of those disturbances, the (..., N, C) part that is new in each cell, and its scale given all else.

        It needs the full covariance, or logistic noise.
        """
        if self.loadings is not None:
            assert self.noise is not None
            scale = self.noise[self.pattern].sqrt()
            return scale * logistic_noise(normals), scale
        scale = self.factor.diagonal(dim1=1, dim2=2)[self.pattern]
        if self.tail is not None:
            assert shapes is not None
            scale = scale * student_scales(shapes[..., :1], self.tail)
        return scale * normals, scale

    @torch.no_grad()
    def outcomes(self, impulse: Tensor, rule: Tensor, values: Tensor, drawn: Tensor) -> tuple[Tensor, Tensor]:
        """The (..., N, C) latent and recorded outcomes that follow from index plus disturbance, cell by cell.

        Outside the (N, C) mask `drawn`, the recorded outcome stays at `values`.
        """
        if not self.on_states:
            latent = self.carried(impulse)
            return latent, torch.where(drawn, self.outcome.observe(latent, rule), values)
        weights = [*self.on_states, *([] if self.on_latent is None else [self.on_latent])]
        reached = torch.stack(weights).ne(0).any(0).any(0).cpu()
        latent = impulse.movedim(-1, 0).clone(memory_format=torch.contiguous_format)
        recorded = torch.empty_like(latent)
        for t in range(len(latent)):
            recorded[t] = torch.where(drawn[:, t], self.outcome.observe(latent[t], rule[:, t]), values[:, t])
            sources = [*self.outcome.as_states(recorded[t]).unbind(-1), latent[t]]
            for later in reached[:, t].nonzero()[:, 0].tolist():
                for weight, source in zip(weights, sources, strict=False):
                    latent[later].addcmul_(weight[self.pattern, later, t], source)
        return latent.movedim(0, -1), recorded.movedim(0, -1)
