"""The result of a fit."""

import math
import os
from typing import Any

import numpy as np
import pandas as pd

from tsml.exceptions import SpecificationError
from tsml.results import storage
from tsml.results.description import Description
from tsml.results.estimates import Estimates, tidy_table
from tsml.results.summary import Summary, summarise


class Result:
    """Estimates by name. A parameter that is fixed, at a corner or undetermined has NaN for its standard error."""

    def __init__(self, estimates: Estimates, description: Description, model: Any = None) -> None:
        self._estimates, self._description, self._model = estimates, description, model

    def _series(self, values: Any, name: str) -> pd.Series:
        return pd.Series(np.array(values), self._estimates.names, name=name)

    @property
    def params(self) -> pd.Series:
        return self._series(self._estimates.values, "estimate")

    @property
    def std_errors(self) -> pd.Series:
        return self._series(np.sqrt(self._estimates.covariance.diagonal()), "std_error")

    @property
    def tstats(self) -> pd.Series:
        return self._series(self.tidy()["z"], "z")

    @property
    def pvalues(self) -> pd.Series:
        return self._series(self.tidy()["p"], "p")

    @property
    def simulation_errors(self) -> pd.Series:
        """How far each estimate may be from the one that an exact likelihood would give."""
        return self._series(self._estimates.simulation_errors, "simulation_error")

    @property
    def loglik(self) -> float:
        return self._estimates.loglik

    bse, tvalues, llf = std_errors, tstats, loglik

    @property
    def _estimated(self) -> int:
        if self._estimates.quasi:
            raise SpecificationError(
                f"AIC, BIC and likelihood-ratio tests do not apply to the {self._estimates.method}. "
                "Use `wald_test`, or fit with simulator='auto'."
            )
        return len(self._estimates.names) - len(self._estimates.fixed)

    @property
    def aic(self) -> float:
        return 2 * self._estimated - 2 * self.loglik

    @property
    def bic(self) -> float:
        """With the number of observations, not of units, as the sample size."""
        return math.log(self.nobs) * self._estimated - 2 * self.loglik

    @property
    def nobs(self) -> int:
        return self._estimates.nobs

    @property
    def n_units(self) -> int:
        return self._estimates.n_units

    @property
    def converged(self) -> bool:
        """Whether the estimates are a strict local maximum, with gᵀH⁻¹g under the optimiser's tolerance."""
        return self._estimates.converged

    @property
    def notes(self) -> list[str]:
        """What a reader of the estimates should know, and the columns that were left out."""
        left_out = [f"Left out {name}: {reason}." for name, reason in self._description.left_out.items()]
        return [*self._estimates.notes, *left_out]

    def cov_params(self) -> pd.DataFrame:
        return pd.DataFrame(self._estimates.covariance.copy(), self._estimates.names, self._estimates.names)

    def conf_int(self, *, alpha: float = 0.05) -> pd.DataFrame:
        """Estimate ± z · standard error, in the columns `lower` and `upper`."""
        return self.tidy(alpha=alpha).set_index("term").rename_axis(None)[["lower", "upper"]]

    def tidy(self, *, alpha: float = 0.05) -> pd.DataFrame:
        """One row a parameter: term, estimate, std_error, z, p, lower, upper."""
        return tidy_table(self._estimates.names, self._estimates.values, self.std_errors.to_numpy(), alpha)

    def summary(self, *, alpha: float = 0.05) -> Summary:
        """The model, the sample, the table of estimates and the notes, as text."""
        criteria = "" if self._estimates.quasi else f"{self.aic:,.2f}, {self.bic:,.2f}"
        return summarise(self._estimates, self._description, self.tidy(alpha=alpha), criteria, self.notes, alpha)

    def save(self, path: str | os.PathLike) -> None:
        """Write versioned JSON that `tsml.load` reads. The file appears whole or not at all."""
        storage.save(path, self._estimates, self._description)

    def __repr__(self) -> str:
        state = "" if self.converged else ", NOT CONVERGED"
        return f"<{self._description.title}: {self.nobs:,} observations, log-likelihood {self.loglik:,.4f}{state}>"
