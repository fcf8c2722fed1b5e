"""The panel models. Each is a censoring rule on the same Gaussian model; `PanelModel` lists their arguments."""

from typing import Any

from torch import nn

from tsml.errors.base import ErrorStructure
from tsml.lags.base import LagStructure
from tsml.models.correlated import Correlated
from tsml.models.initial import Heckman
from tsml.models.panel import PanelModel
from tsml.outcomes.base import Outcome
from tsml.outcomes.continuous import Bracketed, Censored, Limit
from tsml.outcomes.discrete import Binary, Ordered


class Tobit(PanelModel):
    """y = min(max(y*, lower), upper), with y* = xβ + lags + ε.

    `lower` and `upper` are numbers or column names. With neither, y is censored below at 0; with only
    `upper`, there is no lower limit. A value beyond a limit counts as censored at it.
    """

    title = "Tobit"

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        unit: str | None = None,
        time: str | None = None,
        lower: Limit = None,
        upper: Limit = None,
        errors: ErrorStructure | None = None,
        lags: LagStructure | None = None,
        initial: str | Heckman | None = None,
        correlated: Correlated | None = None,
        weights: str | None = None,
        offset: str | None = None,
        mean: nn.Module | None = None,
    ) -> None:
        self._limits = 0.0 if lower is None and upper is None else lower, upper
        super().__init__(
            formula, data, unit=unit, time=time, errors=errors, lags=lags, initial=initial, correlated=correlated,
            weights=weights, offset=offset, mean=mean,
        )  # fmt: skip

    def _outcome(self) -> Outcome:
        return Censored(*self._limits)


class Linear(PanelModel):
    """y = xβ + lags + ε, by exact Gaussian maximum likelihood."""

    title = "Linear model"

    def _outcome(self) -> Outcome:
        return Censored(None, None)


class Probit(PanelModel):
    """y = 1 if y* = xβ + lags + ε > 0. The outcome is 0/1, booleans or two labels; the transitory variance is 1."""

    title = "Probit"

    def _outcome(self) -> Outcome:
        return Binary()


class OrderedProbit(PanelModel):
    """y is the k-th category if cut<k−1> < y* ≤ cut<k>. The outcome is numbers or an ordered Categorical.

    The cutpoints replace the intercept, and the transitory variance is 1.
    """

    title = "Ordered probit"

    def _outcome(self) -> Outcome:
        return Ordered()


class IntervalRegression(PanelModel):
    """y* is known to lie between two columns: "low + high ~ x". A missing or infinite end is open."""

    title = "Interval regression"

    def _outcome(self) -> Outcome:
        return Bracketed()
