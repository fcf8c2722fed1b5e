"""Effects that are correlated with the regressors, through their means or their whole history."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tsml.data.table import Table
from tsml.errors.lookup import as_formula
from tsml.exceptions import DataError, SpecificationError


@dataclass(frozen=True)
class Correlated:
    """`columns` is a list or "a + b"; by default, the main regressors."""

    columns: str | Sequence[str] | None = None

    def __post_init__(self) -> None:
        if self.columns is not None:
            object.__setattr__(self, "columns", as_formula(self, self.columns))

    def expand(self, name: str, values: np.ndarray, table: Table, rows: np.ndarray) -> dict[str, np.ndarray]:
        """Regressors over the table's units, from one column's values in `rows`."""
        raise NotImplementedError


class Mundlak(Correlated):
    """Adds mean(x), a unit's mean of each column over its rows in the likelihood."""

    def expand(self, name: str, values: np.ndarray, table: Table, rows: np.ndarray) -> dict[str, np.ndarray]:
        sums, counts = (np.bincount(table.unit[rows], part, len(table.units)) for part in (values, None))
        return {f"mean({name})": sums / np.maximum(counts, 1)}


class Chamberlain(Correlated):
    """Adds x@t, a unit's value of each column in each period of the likelihood. The panel must be balanced."""

    def expand(self, name: str, values: np.ndarray, table: Table, rows: np.ndarray) -> dict[str, np.ndarray]:
        if table.period is None or table.calendar is None:
            raise SpecificationError("Chamberlain needs `time`. For groups with no time order, use Mundlak.")
        periods, index = np.unique(table.period[rows], return_inverse=True)
        counts = np.bincount(table.unit[rows], minlength=len(table.units))
        short = (counts > 0) & (counts < len(periods))
        if short.any():
            unit = int(short.argmax())
            lacking = np.setdiff1d(periods, table.period[rows][table.unit[rows] == unit])[0]
            raise DataError(
                f"Chamberlain needs every unit in every period, but {table.unit_name} {table.units[unit]} has no "
                f"usable row in {table.calendar.label(lacking)}. Use Mundlak, or keep the balanced part of the panel."
            )
        wide = np.zeros((len(periods), len(table.units)))
        wide[index, table.unit[rows]] = values
        return {f"{name}@{table.calendar.label(period)}": row for period, row in zip(periods, wide, strict=True)}


def lacks_variation(values: np.ndarray, table: Table, rows: np.ndarray) -> str | None:
    """Why a column says nothing about the effect beyond the regressor itself, if so."""
    for groups, reason in [(table.unit, "over time"), (table.period, "over units")]:
        if groups is not None:
            one_each = np.zeros(groups.max() + 1)
            one_each[groups[rows]] = values
            if (one_each[groups[rows]] == values).all():
                return f"it does not vary {reason}"
    return None
