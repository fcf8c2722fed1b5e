"""The user's data, sorted by unit and period, with the means to name a column or a row in a message."""

from __future__ import annotations

import difflib
import os
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from tsml.data.periods import Calendar, to_periods
from tsml.data.table_values import label_codes, label_text, to_numbers
from tsml.exceptions import DataError, SpecificationError


@dataclass(frozen=True)
class Table:
    """The n rows that have a unit and a time, sorted by both.

    Attributes:
        source: The user's data as pandas, in its own order and with its own index. Never changed.
        frame: The sorted rows under a RangeIndex, with the source's named index levels as columns.
        position: (n,) each row's position in `source`.
        unit: (n,) ascending codes 0..N−1. In a cross-section every row is its own unit.
        units: (N,) the labels of those codes.
        period: (n,) periods since the calendar's origin; None without a time column.
        dropped: The number of rows left out, by reason.
        from_file: Whether rows are numbered from 1, as in a file, or by the source's index.
    """

    source: pd.DataFrame
    frame: pd.DataFrame
    position: np.ndarray
    unit: np.ndarray
    units: pd.Index
    period: np.ndarray | None
    calendar: Calendar | None
    unit_name: str | None
    time_name: str | None
    dropped: dict[str, int]
    from_file: bool = False

    def resolve(self, name: str) -> str:
        """The column that `name` means, allowing for letter case and spaces where only one matches."""
        return _resolve(name, self.frame.columns)

    def has(self, name: str | None) -> bool:
        try:
            return name is not None and bool(self.resolve(name))
        except DataError:
            return False

    def with_empty(self, names: list[str]) -> Table:
        """With a missing value in every row of those columns that it lacks."""
        absent = [name for name in names if not self.has(name)]
        return replace(self, frame=self.frame.assign(**dict.fromkeys(absent, np.nan)))

    def numeric(self, name: str) -> np.ndarray:
        """(n,) float64 with NaN where missing. A word or an infinite value is an error that gives the row."""
        name = self.resolve(name)
        numbers = to_numbers(self.frame[name], name, self.describe_row)
        infinite = np.isinf(numbers)
        if infinite.any():
            raise DataError(
                f"{name!r} is infinite in {self.describe_row(int(np.argmax(infinite)))}. "
                "Correct the value, or leave it blank if it is missing."
            )
        return numbers

    def describe_row(self, row: int) -> str:
        """Row `row` of `frame` as the user can find it: "row 17 (id 5, year 1983)"."""
        text = _row_name(self.source, int(self.position[row]), self.from_file)
        if self.unit_name is None:
            return text
        keys = f"{self.unit_name} {label_text(self.units[self.unit[row]])}"
        if self.time_name is not None:
            keys += f", {self.time_name} {label_text(self.frame[self.time_name].iloc[row])}"
        return f"{text} ({keys})"


def build_table(data: Any, unit: str | None, time: str | None, *, calendar: Calendar | None = None) -> Table:
    """Sort a DataFrame, a Polars frame or a file by unit and time.

    `calendar` places new data on the periods of an earlier fit.
    """
    if time is not None and unit is None:
        raise SpecificationError(f"time={time!r} needs unit=, the column that says whose observation each row is.")
    from_file = isinstance(data, str | os.PathLike)
    source = _as_pandas(data)
    if len(source) == 0:
        raise DataError("The data have no rows. Check the file or the filter that made them.")
    frame = _flatten(source)
    position = np.arange(len(frame))
    dropped = dict(source.attrs.get("skipped_rows", {})) if from_file else {}
    if unit is None:
        return Table(source, frame, position, position.copy(), source.index, None, None, None, None, dropped, from_file)

    unit = _resolve(unit, frame.columns)
    codes, units = _unit_codes(frame[unit])
    keep = codes >= 0
    if not keep.any():
        raise DataError(f"The unit column {unit!r} is missing in every row. Name another column as unit=.")
    dropped["missing unit"] = int((~keep).sum())
    period = None
    if time is None:
        calendar = None
    else:
        time = _resolve(time, frame.columns)
        if time == unit:
            raise SpecificationError(f"unit= and time= both name {unit!r}. They must be different columns.")
        # A row without a unit, such as a line of totals, must not shape the calendar.
        times = frame[time] if keep.all() else frame[time].where(keep)
        period, known, calendar = to_periods(times, time, lambda row: _row_name(source, row, from_file), calendar)
        dropped["missing time"] = int((keep & ~known).sum())
        keep &= known

    if not keep.all():
        position, period = position[keep], None if period is None else period[keep]
        present = np.bincount(codes[keep], minlength=len(units)) > 0
        codes, units = (np.cumsum(present) - 1)[codes[keep]], units[present]
    order = _sort_order(codes, period)
    if order is not None:
        position, codes, period = position[order], codes[order], None if period is None else period[order]
    if order is not None or len(position) < len(frame):
        frame = frame.take(position)
        frame.index = pd.RangeIndex(len(frame))
    dropped = {reason: count for reason, count in dropped.items() if count}
    table = Table(source, frame, position, codes, units.rename(unit), period, calendar, unit, time, dropped, from_file)
    _refuse_repeats(table)
    return table


def _as_pandas(data: Any) -> pd.DataFrame:
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, str | os.PathLike):
        from tsml.data.files.reading import read_table

        return read_table(data)
    if type(data).__module__.startswith("polars") and hasattr(data, "lazy"):
        frame = data.lazy().collect().to_pandas()
        # Polars lists categories as it meets them, which would make the base level depend on the row order.
        for name in frame.select_dtypes("category"):
            if not frame[name].cat.ordered:
                frame[name] = frame[name].cat.reorder_categories(sorted(frame[name].cat.categories))
        return frame
    raise DataError(f"data must be a pandas DataFrame, a Polars frame or a path, not {type(data).__name__}.")


def _flatten(source: pd.DataFrame) -> pd.DataFrame:
    """The source's columns and named index levels under text names, sharing its memory."""
    if isinstance(source.columns, pd.MultiIndex):
        raise DataError("The data have several levels of column names. Give each column one name.")
    frame = source.copy(deep=False)
    frame.index = pd.RangeIndex(len(frame))
    frame.attrs = {}  # pandas would copy them with every column that is looked up.
    if source.columns.inferred_type != "string":
        frame.columns = [str(name) for name in source.columns]
    for level, name in enumerate(source.index.names):
        if name is not None and str(name) not in frame.columns:
            frame[str(name)] = source.index.get_level_values(level)
    return frame


def _unit_codes(values: pd.Series) -> tuple[np.ndarray, pd.Index]:
    codes, units = label_codes(values)
    if isinstance(values.dtype, pd.CategoricalDtype) and not units.is_monotonic_increasing:
        order = units.argsort()
        codes, units = np.append(np.argsort(order), -1)[codes], units[order]
    # One missing identifier is enough for pandas to store them all as floats.
    if units.dtype.kind == "f" and (np.abs(units) < 2.0**53).all() and not (units.to_numpy() % 1).any():
        units = units.astype(np.int64)
    return codes, units


def _sort_order(unit: np.ndarray, period: np.ndarray | None) -> np.ndarray | None:
    """The stable order by unit and period, or None if the rows are in it already."""
    ascending = unit[1:] >= unit[:-1]
    if period is not None:
        ascending &= (unit[1:] != unit[:-1]) | (period[1:] >= period[:-1])
    if ascending.all():
        return None
    if period is None:
        return np.argsort(unit, kind="stable")
    first = int(period.min())
    span = int(period.max()) - first + 1
    if span * len(unit) < 2**62:
        return np.argsort(unit * span + (period - first), kind="stable")
    return np.lexsort((period, unit))


def _refuse_repeats(table: Table) -> None:
    if table.period is None:
        return
    repeats = np.flatnonzero((table.unit[1:] == table.unit[:-1]) & (table.period[1:] == table.period[:-1]))
    if len(repeats):
        row = int(repeats[0])
        others = f" {len(repeats)} rows repeat an earlier one." if len(repeats) > 1 else ""
        raise DataError(
            f"Each ({table.unit_name}, {table.time_name}) must appear once, but {table.describe_row(row)} is "
            f"repeated in {table.describe_row(row + 1)}.{others} Remove the duplicates, or leave out time= if the "
            "rows of a unit have no order."
        )


def _row_name(source: pd.DataFrame, position: int, from_file: bool) -> str:
    if from_file:
        return f"row {position + 1}"
    # An integer index is what the user sees beside the row; any other kind may not single it out.
    by_label = source.index.dtype.kind in "iu" and source.index.name is None and source.index.is_unique
    return f"row {source.index[position] if by_label else position}"


def _fold(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).replace("\ufeff", "").split())


def _resolve(name: str, columns: pd.Index) -> str:
    if not isinstance(name, str):
        raise SpecificationError(f"A column is named by text, such as 'id', not by {type(name).__name__}.")
    if columns.is_unique and name in columns:
        return name
    names: Sequence[str] = columns.tolist()
    matches = (
        [column for column in names if column == name]
        or [column for column in names if _fold(column) == _fold(name)]
        or [column for column in names if _fold(column).casefold() == _fold(name).casefold()]
    )
    if len(matches) == 1:
        return matches[0]
    if len(set(matches)) == 1:
        raise DataError(f"{len(matches)} columns are named {matches[0]!r}. Rename or drop all but one.")
    if matches:
        raise DataError(f"{name!r} could mean {' or '.join(map(repr, matches))}. Type the name exactly.")
    folded = {_fold(column).casefold(): column for column in names}
    words = _fold(name).casefold().split()
    near = [repr(folded[key]) for key in difflib.get_close_matches(" ".join(words), folded)]
    if len(words) > 1 and all(word in folded for word in words):
        hint = f"Put + between regressors: {' + '.join(name.split())}."
    elif (stata := re.fullmatch(r"([ilc])\.(.+)", " ".join(words))) and stata[2] in folded:
        column = folded[stata[2]]
        meant = {"i": f"C({column})", "l": f"lag({column}), or for the outcome lags=ObservedLag()", "c": column}
        hint = f"For Stata's {name}, write {meant[stata[1]]}."
    elif near:
        hint = f"Did you mean {' or '.join(near)}?"
    else:
        hint = f"The columns are {', '.join(map(repr, names[:30]))}{', ...' if len(names) > 30 else '.'}"
    raise DataError(f"The data have no column {name!r}. {hint}")
