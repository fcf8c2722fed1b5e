"""Read the ways in which people write time: 1981, 2001Q3, 2001m7, 200107, 2001.5, dates, wave3."""

from __future__ import annotations

import datetime
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from tsml.data.table_values import NUMBER, label_text

PER_YEAR = {"year": 1, "half": 2, "quarter": 4, "month": 12}
_FIRST_YEAR, _LAST_YEAR = 1500, 2200
_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBER = {name[:size]: i + 1 for i, name in enumerate(_MONTHS.split()) for size in (3, 4, 9)}
_NAME = "|".join(_MONTH_NUMBER)
_YEAR, _GAP = r"(?P<year>\d{4})", r"[-/:._ ]?"
_PARTS_OF_YEAR = {
    "quarter": (
        rf"{_YEAR}{_GAP}q(?P<part>[1-4])",
        rf"q(?P<part>[1-4]){_GAP}{_YEAR}",
        rf"(?P<part>[1-4])q{_GAP}{_YEAR}",
    ),
    "half": (rf"{_YEAR}{_GAP}[hs](?P<part>[12])",),
    "month": (
        rf"{_YEAR}(?:{_GAP}m|[-/:_])(?P<part>0?[1-9]|1[0-2])",
        rf"(?P<part>0?[1-9]|1[0-2])[-/]{_YEAR}",
        rf"(?P<part>{_NAME})\.?{_GAP}{_YEAR}",
        rf"{_YEAR}{_GAP}(?P<part>{_NAME})",
    ),
}
_CLOCK = r"(?:[ t]\d\d?:\d\d(?::\d\d(?:\.\d+)?)? ?(?:[ap]m|z|[+-]\d\d:?\d\d)?)?"
_YEAR_FIRST = rf"\d{{4}}[-/.]\d\d?[-/.]\d\d?{_CLOCK}"
_NAMED_MONTH = rf"(?:\d\d?[-. ]*(?:{_NAME})[-., ]*|(?:{_NAME})\.? \d\d?,? )\d{{4}}{_CLOCK}"
_YEAR_LAST = rf"(\d\d?)([-/.])(\d\d?)[-/.](\d{{4}})({_CLOCK})"
_UNREADABLE = (
    "which is not a time, or not written like the others. Use whole numbers, dates such as 2001-07-15, "
    "months such as 2001-07, quarters such as 2001Q3, or an ordered categorical."
)


@dataclass(frozen=True)
class Times:
    """Distinct times as whole ticks; `Calendar` explains the fields."""

    unit: str
    ticks: np.ndarray
    divisor: int = 1
    labels: tuple[str, ...] = ()


class TimeValueError(Exception):
    """The distinct value at `index` cannot be used. The caller knows its row and words the message."""

    def __init__(self, index: int, reason: str) -> None:
        self.index, self.reason = index, reason


def read_times(distinct: pd.Index, *, order: pd.Index | None = None, unit: str | None = None) -> Times:
    """Ticks for the distinct values of a time column.

    `order` lists the levels of an ordered categorical, which serve when its labels are not times.
    `unit` is the scale of an earlier fit: a few rows of new data may not show their form by themselves.
    """
    if isinstance(distinct, pd.PeriodIndex):
        distinct = distinct.to_timestamp()
    if isinstance(distinct, pd.DatetimeIndex):
        return _from_dates(distinct, unit)
    if distinct.dtype.kind in "iufb":
        return _from_numbers(distinct.to_numpy(), unit)
    if all(isinstance(value, datetime.date) for value in distinct):
        return _from_dates([pd.Timestamp(value) for value in distinct], unit)
    texts = [label_text(value) for value in distinct]
    try:
        return _from_text([text.lower() for text in texts], unit)
    except TimeValueError:
        if order is None:
            raise
    labels = tuple(dict.fromkeys(map(label_text, order)))
    return Times("label", np.array([labels.index(text) for text in texts]), labels=labels)


def _from_dates(dates: pd.DatetimeIndex | list[pd.Timestamp], unit: str | None) -> Times:
    if isinstance(dates, list) or dates.tz is not None:
        # Daily data follow the wall clock; hourly data must not repeat an hour when summer time ends.
        hourly = unit == "microsecond" if unit else len({date.time() for date in dates}) > 1
        dates = [date.tz_convert(None) if hourly and date.tz else date.tz_localize(None) for date in dates]
    return Times("microsecond", pd.DatetimeIndex(dates).to_numpy().astype("datetime64[us]").astype(np.int64))


def _are_years(values: np.ndarray) -> bool:
    return bool(values.min() >= _FIRST_YEAR and values.max() <= _LAST_YEAR)


def _from_numbers(values: np.ndarray, unit: str | None) -> Times:
    if values.dtype.kind in "fu":
        huge = ~(np.abs(values) < 2.0**53)
        if huge.any():
            raise TimeValueError(int(np.argmax(huge)), "which is infinite or too large. Correct it.")
    if values.dtype.kind == "f" and ((values % 1).any() or (unit in PER_YEAR and _are_years(values))):
        return _from_fractions(values.astype(np.float64), unit)
    whole = values.astype(np.int64)
    if unit == "number":
        return Times("number", whole)
    if _are_years(whole):
        return _from_fractions(whole, unit) if unit in PER_YEAR else Times("year", whole)
    # 200112 and 200201 are one month apart, not 89 periods.
    if _are_years(whole // 10_000):
        dates = pd.to_datetime(whole.astype(str), format="%Y%m%d", errors="coerce")
        if not dates.hasnans:
            return _from_dates(dates, unit)
    for name, base in (("month", 100), ("quarter", 10)):
        year, part = np.divmod(whole, base)
        if _are_years(year) and part.min() >= 1 and part.max() <= PER_YEAR[name] and (np.ptp(year) or unit == name):
            if name == "quarter" and part.max() == 2 and part.min() == 1 and unit is None:
                raise TimeValueError(0, "which may be a quarter or a half-year. Write it as 2001Q1 or 2001H1.")
            return Times(name, year * PER_YEAR[name] + part - 1)
    if _are_month_serials(whole):
        reason = (
            "which looks like a date stored as a count of days or seconds: the gaps are whole months, of uneven "
            "length. Convert the column to dates, or number the periods 1, 2, 3, ..."
        )
        raise TimeValueError(0, reason)
    return Times("number", whole)


def _are_month_serials(whole: np.ndarray) -> bool:
    """Whether these are monthly or yearly dates that lost their format. As numbers, no two would be adjacent."""
    gaps = np.diff(np.unique(whole))
    if len(gaps) < 2 or np.abs(whole).max() <= _LAST_YEAR or np.gcd.reduce(gaps) == gaps.min():
        return False
    for ticks_a_day in (1, 86_400, 86_400_000):
        months = gaps / ticks_a_day / (365.25 / 12)
        if 0.9 < months.min() < 121 and (np.abs(months - np.rint(months)) < 0.1).all():
            return True
    return False


def _from_fractions(values: np.ndarray, unit: str | None) -> Times:
    if _are_years(values) and unit != "number":
        scales = [unit] if unit in PER_YEAR else ["half", "quarter", "month"]
        for name in scales:
            ticks = np.rint(values * PER_YEAR[name])
            # Twelfths of a year are often rounded to two decimals.
            off = np.abs(values - ticks / PER_YEAR[name]) > 0.004
            if not off.any():
                return Times(name, ticks.astype(np.int64))
        reason = "which is not a whole quarter or month into the year. Write quarters as 2001Q3 and months as 2001-07."
        raise TimeValueError(int(np.argmax(off)), reason)
    for divisor in (10, 100, 1000):
        ticks = np.rint(values * divisor)
        off = np.abs(values * divisor - ticks) > 1e-3
        if not off.any():
            return Times("number", ticks.astype(np.int64), divisor)
    raise TimeValueError(int(np.argmax(off)), "which is not on a regular grid. Number the periods 1, 2, 3, ...")


def _from_text(texts: list[str], unit: str | None) -> Times:
    best = [False] * len(texts)

    def match_all(*patterns: str) -> list[re.Match[str]]:
        """One match for each text, or none. Remembers the form that fits most, to name the odd value."""
        nonlocal best
        compiled = [re.compile(pattern) for pattern in patterns]
        found = [next(filter(None, (pattern.fullmatch(text) for pattern in compiled)), None) for text in texts]
        best = max(best, [match is not None for match in found], key=sum)
        return [match for match in found if match] if all(found) else []

    if match_all(NUMBER):
        return _from_numbers(np.array(texts, dtype=np.float64), unit)
    spans = match_all(r"(\d{4})[-/–](\d\d|\d{4})")
    if spans and unit in (None, "year") and all((int(span[1]) + 1 - int(span[2])) % 100 == 0 for span in spans):
        return Times("year", np.array([int(span[1]) for span in spans]))
    for name, patterns in _PARTS_OF_YEAR.items():
        if found := match_all(*patterns):
            parts = [_MONTH_NUMBER.get(match["part"]) or int(match["part"]) for match in found]
            return Times(name, np.array([int(match["year"]) for match in found]) * PER_YEAR[name] + parts - 1)
    if match_all(_YEAR_FIRST, _NAMED_MONTH):
        return _from_dates(_parse_dates(texts), unit)
    if found := match_all(_YEAR_LAST):
        return _from_dates(_parse_dates(_year_first(found)), unit)
    if match_all(_NAME):
        return Times("number", np.array([_MONTH_NUMBER[text] for text in texts]))
    prefix = re.match(r"[^\W\d]+[-. ]?", texts[len(texts) // 2])
    if prefix and (found := match_all(re.escape(prefix[0]) + r"(\d{1,9})")):
        return _from_numbers(np.array([int(match[1]) for match in found]), unit)
    raise TimeValueError(best.index(False) if False in best else 0, _UNREADABLE)


def _year_first(found: list[re.Match[str]]) -> list[str]:
    """Rewrite 15/07/2001 and 07/15/2001, once the column shows which of the two it uses."""
    pairs = [(int(match[1]), int(match[3])) for match in found]
    # Nobody puts the month first in a date with dots.
    day_first = any(first > 12 for first, _ in pairs) or all(match[2] == "." for match in found)
    if not day_first and all(second <= 12 for _, second in pairs) and len(set(pairs)) > 1:
        for index, (first, second) in enumerate(pairs):
            if first != second:
                reason = "and no date shows whether the day or the month comes first. Write dates as 2001-07-15."
                raise TimeValueError(index, reason)
    month, day = (3, 1) if day_first else (1, 3)
    return [f"{match[4]}-{match[month]}-{match[day]}{match[5]}" for match in found]


def _parse_dates(texts: list[str]) -> list[pd.Timestamp]:
    dates = []
    for index, text in enumerate(texts):
        # The general parser would rescue 2001-13-01 by swapping its day and month.
        numeric = re.match(r"\d{4}[-/.](\d+)", text)
        try:
            if numeric and int(numeric[1]) > 12:
                raise ValueError(text)
            dates.append(pd.Timestamp(text.upper()))
        except ValueError:
            raise TimeValueError(index, "which is not a date in the calendar. Correct it.") from None
    return dates
