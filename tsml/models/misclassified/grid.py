"""A table with a row for every period of a unit's history, also those that the data skip."""

import ast
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from tsml.data.formulas.evaluation import columns_in, is_call
from tsml.data.formulas.syntax import Factor, parse_terms
from tsml.data.formulas.terms import complete_rows
from tsml.data.periods import to_periods
from tsml.data.table import Table
from tsml.data.table_values import label_codes, label_text
from tsml.exceptions import DataError, SpecificationError
from tsml.models.base import MAX_PERIODS


@dataclass(frozen=True)
class Grid(Table):
    """A row that the data lack has the position −1."""

    @property
    def given(self) -> np.ndarray:
        return self.position >= 0

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Values of the data's own rows over all rows, with NaN in the others."""
        result = np.full(len(self.position), np.nan)
        result[self.given] = values
        return result

    def describe_row(self, row: int) -> str:
        if self.position[row] >= 0:
            return super().describe_row(row)
        assert self.calendar is not None and self.period is not None
        unit, time = label_text(self.units[self.unit[row]]), self.calendar.label(self.period[row])
        return f"a period without a row ({self.unit_name} {unit}, {self.time_name} {time})"


def expand(table: Table, first_period: Any, unknown: list[str]) -> Grid:
    """New rows get the values that follow from the unit or the period, but none in the columns `unknown`."""
    assert table.period is not None
    firsts = np.flatnonzero(np.diff(table.unit, prepend=-1))
    start = table.period[firsts] if first_period is None else _starts(table, first_period, firsts)
    lengths = table.period[np.append(firsts[1:], len(table.unit)) - 1] - start + 1
    if lengths.max() > MAX_PERIODS:
        raise SpecificationError(
            f"The history of unit {label_text(table.units[lengths.argmax()])} has {lengths.max():,} periods, and the "
            f"limit is {MAX_PERIODS:,}. Check `first_period` and the column {table.time_name}."
        )
    unit, origin = np.repeat(np.arange(len(start)), lengths), np.cumsum(lengths) - lengths - start
    period, source = np.arange(len(unit)) - origin[unit], np.full(len(unit), -1)
    source[origin[table.unit] + table.period] = np.arange(len(table.unit))
    frame = table.frame
    if len(unit) > len(frame):
        columns = [
            _take(values, source) if name in unknown else _extend(values, table, source, unit, period)
            for name, values in frame.items()
        ]
        frame = pd.concat(columns, axis=1)
    parts = {field.name: getattr(table, field.name) for field in fields(table)}
    position = np.where(source < 0, -1, table.position[source])
    return replace(Grid(**parts), frame=frame, position=position, unit=unit, period=period)


def _starts(table: Table, first_period: Any, firsts: np.ndarray) -> np.ndarray:
    """(N,) from one time for all units, or from a column of them."""
    assert table.period is not None
    by_unit = isinstance(first_period, str) and first_period in table.frame.columns
    if not by_unit and (isinstance(first_period, bool) or not pd.api.types.is_scalar(first_period)):
        raise SpecificationError(
            f"first_period must be a value of {table.time_name} or a column, not {first_period!r}."
        )
    times = table.frame[first_period] if by_unit else pd.Series([first_period])
    try:
        periods, known, _ = to_periods(times, "first_period", table.describe_row, table.calendar)
    except DataError:
        if by_unit:
            raise
        assert table.calendar is not None
        raise SpecificationError(
            f"first_period={first_period!r} is neither a column nor a time on the calendar of {table.time_name}, which "
            f"runs {table.calendar.describe()} from {table.calendar.label(0)}."
        ) from None
    start = periods[firsts] if by_unit else np.repeat(periods, len(firsts))
    if by_unit and (wrong := ~known | (periods != start[table.unit])).any():
        row = table.describe_row(int(wrong.argmax()))
        raise DataError(f"The first period {first_period} is missing or changes in {row}. Give each unit one value.")
    if (late := start > table.period[firsts]).any():
        row = table.describe_row(int(firsts[late.argmax()]))
        raise SpecificationError(f"first_period is later than {row}. Start earlier, or drop the rows before it.")
    return start


def _take(values: pd.Series, rows: np.ndarray) -> pd.Series:
    """Missing where the row is −1."""
    if (rows < 0).any() and values.dtype == bool:
        values = values.astype("boolean")
    return values.reindex(rows).reset_index(drop=True)


def _extend(values: pd.Series, table: Table, source: np.ndarray, unit: np.ndarray, period: np.ndarray) -> pd.Series:
    """Continue a column that is fixed for a unit, that rises by one step for all, or that is fixed for a period."""
    assert table.period is not None
    try:
        codes = label_codes(values)[0]
    except (TypeError, DataError):  # lists, say, which no formula can use
        return _take(values, source)
    rows = np.flatnonzero(codes >= 0)

    def donors(keys: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, bool]:
        """For each new row, one with the same key; and whether the key determines the column."""
        donor = np.full(max(keys.max(), wanted.max()) + 1, -1)
        donor[keys[rows]] = rows
        return np.where(source < 0, donor[wanted], source), bool((codes[donor[keys[rows]]] == codes[rows]).all())

    donor, fixed = donors(table.unit, unit)
    if fixed:
        return _take(values, donor)
    if values.dtype.kind in "iuf":
        numbers, within = values.to_numpy(dtype=float, na_value=np.nan), np.diff(table.unit[rows]) == 0
        with np.errstate(invalid="ignore"):
            steps = np.diff(numbers[rows])[within] / np.diff(table.period[rows])[within]
            if np.ptp(steps) <= 1e-9 * abs(steps[0]):
                continued = numbers[donor] + steps[0] * (period - table.period[donor])
                return pd.Series(np.where(donor < 0, np.nan, continued), name=values.name)
    donor, fixed = donors(table.period - period.min(), period - period.min())
    return _take(values, donor if fixed else source)


def imputed_terms(rhs: str, impute: list[str], table: Table) -> dict[str, str]:
    """The formula's term for each name in `impute`, with the column that it is made of."""
    terms, found = parse_terms(rhs), {}

    def columns(factor: Factor) -> set[str]:
        return {table.resolve(name) for name in columns_in(factor.tree)}

    for name in impute:
        named = [columns(factor) for term in terms for factor in term if factor.name == name]
        column = min(named[0]) if named and named[0] else table.resolve(name)
        users = [term for term in terms if any(column in columns(factor) for factor in term)]
        if not users:
            raise SpecificationError(f"impute names {name!r}, which is not a regressor in the formula.")
        if len(users) > 1 or len(users[0]) > 1 or len(columns(users[0][0])) > 1:
            shown = ", ".join(":".join(factor.name for factor in term) for term in users)
            raise SpecificationError(
                f"An imputed regressor must enter the formula once and alone, but {column} enters as {shown}. "
                "Make each such term a column, and impute those."
            )
        found[users[0][0].name] = column
    return found


def with_placeholders(grid: Grid, columns: list[str]) -> Grid:
    """With a column's mean in place of its missing values, so that the formula can be evaluated in every row."""
    frame = grid.frame.copy(deep=False)
    for name in columns:
        values = grid.numeric(name)
        frame[name] = np.where(np.isnan(values), np.nanmean(values) if np.isfinite(values).any() else 1.0, values)
    return replace(grid, frame=frame)


def refuse_missing(formula: str, grid: Grid, remedy: str) -> None:
    for factor in (factor for term in parse_terms(formula) for factor in term):
        missing = ~complete_rows(f"`{factor.name}`" if factor.name in grid.frame.columns else factor.name, grid)
        if missing.any() and any(isinstance(n, ast.Call) and is_call(n, "lag") for n in ast.walk(factor.tree)):
            raise SpecificationError(
                f"{factor.name} is unknown in a unit's first period. Past choices belong in `lags`; for a past "
                "regressor, make it a column, and name that in `impute`."
            )
        if missing.any():
            row = int((missing & grid.given).argmax() if (missing & grid.given).any() else missing.argmax())
            others = f" and {missing.sum() - 1:,} more" if missing.sum() > 1 else ""
            raise DataError(
                f"The regressor {factor.name} is missing in {grid.describe_row(row)}{others}. Later choices depend on "
                f"that period's, so it cannot be left out. {remedy}"
            )
