"""Parameters that stand in for a past that the data lack: of the side equations, and of the first error."""

import itertools

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from tsml.data.panel import Panel
from tsml.lags.base import LagStructure
from tsml.support.devices import upload
from tsml.support.domains import Positive, Real, Unitless
from tsml.support.parameters import Component


def numbered(stem: str, k: int) -> str:
    """initial, initial2, initial3, ..."""
    return stem if k == 1 else f"{stem}{k}"


class SideLags(LagStructure):
    """In the rows of one side equation, a coefficient on each of the last outcomes seen, the nearest first."""

    def __init__(self, equation: str, role: int, columns: list[str], latent: bool) -> None:
        super().__init__()
        self.role = role
        self.latent = latent
        self.order = len(columns)
        self.declare("coefficients", Real(), 0.0, labels=[f"{equation}:{column}" for column in columns])
        self.declarations["coefficients"].equations = (equation,) * len(columns)

    def used_weights(self, panel: Panel) -> Tensor:
        back = torch.where(panel.equation[..., None] == self.role, panel.rows_back, 0)
        return pad(self.coefficients, (1, 1))[back.clamp(0, self.order + 1)]


class SideDisturbances(Component):
    """A side equation's disturbance is loading · effect + scale · transitory error.

    It also holds the errors of periods that are not seen, so its correlation with the next error is not that of the
    process. For the equations in `correlated`, `corr` is the difference.
    """

    parameter_kind = "error"

    def __init__(self, equations: list[str], has_effect: bool, correlated: list[str]) -> None:
        super().__init__()
        self.correlated = [equations.index(name) + 1 for name in correlated]  # as roles
        for key, domain, start, names in [
            ("loading", Unitless(), 1.0, equations if has_effect else []),
            ("scale", Positive(), 1.0, equations),
            ("corr", Unitless(), 0.0, correlated),
        ]:
            if names:
                self.declare(key, domain, start, labels=[f"{name}_{key}" for name in names])
                self.declarations[key].equations = tuple(names)

    def forward(self, panel: Panel, persistent: bool) -> Tensor:
        """(G, T) multipliers of the effect, or of the transitory error."""
        return pad(self.loading if persistent else self.scale, (1, 0), value=1.0)[panel.equation]

    def extra_covariance(self, panel: Panel, fading: Tensor, variance: Tensor) -> Tensor:
        """(G, T, T) what `corr` adds, given the errors' (G, T, T) fading and their (G, T) variances."""
        corr = sum((panel.equation == role) * value for role, value in zip(self.correlated, self.corr, strict=True))
        scale = self(panel, persistent=False)
        lower = (scale[:, :, None] * fading * (corr * variance * scale)[:, None, :]).tril(-1)
        return lower + lower.mT


class FirstError(Component):
    """Serially correlated errors, given the first outcomes that Wooldridge's condition takes as they are.

    The error of the first row helped to make its outcome. Given that row, the state of the errors therefore has a
    mean z γ, another variance, and a covariance with the effect. With the variance σ², and the state's fading k,
    which is 1 a period after that row and so ρ^(t − 1) for AR(1):

        E[v_t] = k_t · z γ
        cov(v_s, v_t) gains σ² · spread · k_s k_t
        cov(effect, v_t) = σ² · cov · k_t

    A larger state has one k, γ and `cov` for each of its numbers, and one `spread` for each pair. All enter linearly,
    so that the likelihood stays regular where the errors have no correlation, or the effect no variance.
    """

    parameter_kind = "error"

    def __init__(self, columns: list[list[str]], has_effect: bool, has_covariance: bool) -> None:
        """`columns` has the names of z for each number of the state."""
        super().__init__()
        self.size = len(columns)
        self.owners = [k for k, own in enumerate(columns) for _ in own]
        stems = [numbered("initial_error", k + 1) for k in range(self.size)]
        self.pairs = list(itertools.combinations_with_replacement(range(self.size), 2))
        slopes = [f"{stem}:{name}" for stem, own in zip(stems, columns, strict=True) for name in own]
        self.declare("slopes", Real(), 0.0, labels=slopes)
        if has_covariance:
            spreads = [f"{stems[j]}_spread" + ("" if i == j else str(i + 1)) for i, j in self.pairs]
            self.declare("spread", Unitless(), 0.0, labels=spreads)
        if has_covariance and has_effect:
            self.declare("cov", Unitless(), 0.0, labels=[f"{stem}_cov" for stem in stems])
        for key, declaration in self.declarations.items():
            declaration.equations = ("initial_error",) * len(self.labels(key))

    def paths(self, panel: Panel, fading: Tensor) -> Tensor:
        """(G, size, T) k, from the errors' (G, ≥ size, T, T) fading: as of the last row that only supplies a lag."""
        begun = panel.mask.cumsum(-1) > 0
        anchor = pad(begun[:, 1:] & ~begun[:, :-1], (0, 1))
        return (fading[:, : self.size] * anchor[:, None, None, :]).sum(-1) * panel.mask[:, None]

    def weights(self, paths: Tensor) -> Tensor:
        """(G, T, J) of the J regressors z in each row's mean, from the (G, size, T) paths."""
        owners = upload(np.array(self.owners, dtype=np.int64), paths.device)
        return paths[:, owners].mT * self.slopes

    def extra_covariance(self, paths: Tensor) -> Tensor:
        """(G, T, T) what `spread` adds, in units of σ²."""
        rows, columns = upload(np.array(self.pairs).T, paths.device)
        half = (paths[:, rows] * self.spread[:, None]).mT @ paths[:, columns] / 2
        return half + half.mT
