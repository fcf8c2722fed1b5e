"""Reasons why a system cannot be estimated, each with its remedy."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from tsml.data.collinearity import dependencies, triangle
from tsml.data.table import Table
from tsml.exceptions import DataError, SpecificationError
from tsml.models import checks
from tsml.models.systems.layout import Layout

if TYPE_CHECKING:
    from tsml.models.systems.base import System


def refuse_endogenous(layout: Layout, table: Table) -> None:
    for name in sorted(set(map(table.resolve, layout.outcome_columns)) & set(map(table.resolve, layout.variables))):
        raise SpecificationError(
            f"{name} is both an outcome and a regressor, so it is correlated with the errors. The regressors of a "
            "system must be exogenous: write the reduced form."
        )


def check_estimable(model: System) -> None:
    sample, layout, errors = model.data, model.layout, model.errors
    known = ~np.isnan(sample.value)
    for i, (name, rule) in enumerate(zip(layout.outcomes, layout.rules, strict=True)):
        if not known[:, i].any():
            raise DataError(f"The outcome {name} is missing in all {len(known):,} rows. Remove its equation.")
        rule.check(name, sample.lower[known[:, i], i], sample.upper[known[:, i], i])
    if not errors.correlated:
        return
    for k, (name, (i, j)) in enumerate(errors.pairs.items()):
        if k not in errors.declarations["corr"].held and not (known[:, i] & known[:, j]).any():
            raise SpecificationError(
                f"No row has both {layout.outcomes[i]} and {layout.outcomes[j]}, so {name} cannot be estimated. "
                "Hold it with `fixed`, or use simulator='marginal'."
            )
    _refuse_identity(layout.outcomes, sample.value[(sample.lower == sample.upper).all(1)])


def _refuse_identity(outcomes: list[str], exact: np.ndarray) -> None:
    """Outcomes that add up, as a full set of shares does, have a singular covariance."""
    if len(exact) < 2 * len(outcomes) + 10 or not np.ptp(exact, axis=0).all():
        return
    _, lengths, directions = np.linalg.svd(triangle((exact - exact.mean(0)) / exact.std(0)))
    if lengths[-1] < 1e-5 * lengths[0]:
        tied = [name for name, weight in zip(outcomes, directions[-1], strict=True) if abs(weight) > 1e-3]
        raise DataError(
            f"Where none is censored, {tied[-1]} is a linear function of {', '.join(tied[:-1])}, as with shares that "
            "sum to one, so the errors' covariance is singular. Leave one of them out."
        )


def separation(model: System) -> str | None:
    """An equation in which some regressors predict censoring perfectly."""
    sample, index = model.data, model.index
    design, free = index.linearised(sample.design), set(index.free_names)
    places = dict(zip(index.names, index.places % index.shape[1], strict=True))
    for i, own in enumerate(index.by_row[: sample.value.shape[1]]):
        rows, names = ~np.isnan(sample.value[:, i]), [name for name in own if name in free]
        columns = design[rows][:, [places[name] for name in names]]
        sign = np.isinf(sample.upper[rows, i]) * 1.0 - np.isinf(sample.lower[rows, i])
        if names and not dependencies(columns) and (cause := checks.separated(columns, names, sign)):
            return cause
    return None
