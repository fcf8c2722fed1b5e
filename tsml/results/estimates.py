"""The numbers that a fit produces."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from tsml.exceptions import SpecificationError


@dataclass(frozen=True)
class Estimates:
    names: list[str]
    values: np.ndarray  # (P,)
    covariance: np.ndarray  # (P, P); NaN for parameters that are fixed, at a corner or undetermined
    simulation_errors: np.ndarray  # (P,)
    derived: dict[str, tuple[float, float]]  # functions of the parameters, with their errors
    constants: dict[str, float]  # parameters that only set the scale
    fixed: list[str]
    corners: dict[str, float]  # variances at zero, with their scores
    loglik: float
    loglik_error: float
    nobs: int
    n_units: int
    converged: bool
    iterations: int
    distance: float  # gᵀH⁻¹g
    method: str
    quasi: bool  # whether the objective is no likelihood, so that AIC and likelihood ratios do not apply
    cov_type: str
    cluster: str | None
    n_clusters: int
    seed: int
    notes: list[str]


def tidy_table(terms: list[str], estimate: np.ndarray, std_error: np.ndarray, alpha: float = 0.05) -> pd.DataFrame:
    """Normal z tests of zero, and intervals with the coverage 1 − alpha."""
    if isinstance(alpha, bool) or not isinstance(alpha, int | float) or not 0 < alpha < 1:
        raise SpecificationError(f"alpha must be between 0 and 1, such as 0.05 for 95% intervals, not {alpha!r}.")
    with np.errstate(divide="ignore", invalid="ignore"):
        z, margin = estimate / std_error, -ndtri(alpha / 2) * std_error
    columns = {"term": terms, "estimate": estimate, "std_error": std_error, "z": z, "p": 2 * ndtr(-np.abs(z))}
    return pd.DataFrame(columns | {"lower": estimate - margin, "upper": estimate + margin})
