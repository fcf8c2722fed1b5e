"""Times that are numbers: 1981, 2001.5, and dates packed into digits, such as 200107 or 201952."""

from __future__ import annotations

import datetime
from dataclasses import dataclass

import numpy as np
import pandas as pd

PER_YEAR = {"year": 1, "half": 2, "quarter": 4, "month": 12}
_FIRST_YEAR = 1500
_LAST_YEAR = 2200
# The formats of dates that are packed into digits, by the number of digits after the year.
_PACKED_DATES = {3: "%Y%j", 4: "%Y%m%d", 6: "%Y%m%d%H", 8: "%Y%m%d%H%M", 10: "%Y%m%d%H%M%S"}
_WRITE_IN_FULL = "Write times in full, such as 1999, 2001Q3, 2001-07 or 2001-W28, or number the periods 1, 2, 3, ..."
CROSSES_CENTURY = f"which looks like a year of two digits, in a series that crosses a century. {_WRITE_IN_FULL}"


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
        self.index = index
        self.reason = reason


def from_dates(dates: pd.DatetimeIndex | list[pd.Timestamp], unit: str | None) -> Times:
    """Dates in microseconds. Here and below, `unit` is the scale of an earlier fit, if there is one."""
    if isinstance(dates, list) or dates.tz is not None:
        # Daily data follow the wall clock; hourly data must not repeat an hour when summer time ends.
        hourly = unit == "microsecond" if unit else len({date.time() for date in dates}) > 1
        dates = [date.tz_convert(None) if hourly and date.tz else date.tz_localize(None) for date in dates]
    return Times("microsecond", pd.DatetimeIndex(dates).to_numpy().astype("datetime64[us]").astype(np.int64))


def from_weeks(years: np.ndarray, weeks: np.ndarray) -> Times:
    """ISO weeks, counted on through years of 52 and of 53."""
    ticks = []
    for index, (year, week) in enumerate(zip(years.tolist(), weeks.tolist(), strict=True)):
        try:
            ticks.append(datetime.date.fromisocalendar(year, week, 1).toordinal() // 7)
        except ValueError:
            raise TimeValueError(index, "which is not a week of the ISO calendar. Give a date for each week.") from None
    # Stata and many firms give every year 52 weeks. Their data would have a false gap where ISO has a 53rd.
    ordered = np.unique(ticks)
    gaps = np.diff(ordered)
    for tick, gap in zip(ordered.tolist(), gaps.tolist(), strict=False):
        skips_week_53 = any(iso_week(tick + ahead).endswith("53") for ahead in range(1, min(gap, 14)))
        if skips_week_53 and (gap - 1 in gaps or gaps.tolist() == [2]) and 53 not in weeks:
            reason = (
                "in a year that has a week 53 in the ISO calendar, but none in the data. It may be a gap, or the "
                "years may have 52 weeks. Give a date for each week, or number the weeks 1, 2, 3, ..."
            )
            raise TimeValueError(ticks.index(tick), reason)
    return Times("week", np.array(ticks))


def iso_week(tick: int) -> str:
    """A tick of `from_weeks`, as in 2001-W28."""
    year, week, _ = datetime.date.fromordinal(7 * tick + 1).isocalendar()
    return f"{year}-W{week:02}"


def from_numbers(values: np.ndarray, unit: str | None) -> Times:
    """Numbers as years, as packed dates or as a plain count."""
    if values.dtype.kind in "fu":
        huge = ~(np.abs(values) < 2.0**53)
        if huge.any():
            raise TimeValueError(int(np.argmax(huge)), "which is infinite or too large. Correct it.")
    if values.dtype.kind == "f" and ((values % 1).any() or (unit in PER_YEAR and _are_years(values))):
        return _from_fractions(values.astype(np.float64), unit)
    whole = values.astype(np.int64)
    if unit == "number":
        return Times("number", whole)
    if unit is None:
        _refuse_short_years(whole)
    if _are_years(whole):
        return _from_fractions(whole, unit) if unit in PER_YEAR else Times("year", whole)
    if packed := _from_packed(whole, unit):
        return packed
    if _are_month_serials(whole):
        reason = (
            "which looks like a date stored as a count of days or seconds: the gaps are whole months, of uneven "
            "length. Convert the column to dates, or number the periods 1, 2, 3, ..."
        )
        raise TimeValueError(0, reason)
    lead, year = np.divmod(whole, 10_000)
    has_year_last = _are_years(year) and np.ptp(year) and _is_even(year) and lead.min() >= 1 and lead.max() <= 3112
    if has_year_last and not _is_even(whole):
        raise TimeValueError(0, f"which looks like a date with its year last. {_WRITE_IN_FULL}")
    return Times("number", whole)


def _are_years(values: np.ndarray) -> bool:
    return bool(values.min() >= _FIRST_YEAR and values.max() <= _LAST_YEAR)


def _is_even(values: np.ndarray) -> bool:
    """Whether the distinct values are evenly spaced."""
    return len(np.unique(np.diff(np.unique(values)))) <= 1


def _from_packed(whole: np.ndarray, unit: str | None) -> Times | None:
    """A year with more digits after it: 200112 and 200201 are one month apart, not 89 periods."""
    digits = next((count for count in (1, 2, *_PACKED_DATES) if _are_years(whole // 10**count)), None)
    if digits is None:
        return None
    year, part = np.divmod(whole, 10**digits)
    if digits in _PACKED_DATES:
        if digits > 4 and year.min() < 1900:
            return None  # Seconds since 1970 have as many digits.
        dates = pd.to_datetime(whole.astype(str), format=_PACKED_DATES[digits], errors="coerce")
        _refuse_strays(dates.isna(), whole)
        return None if dates.hasnans else from_dates(dates, unit)
    if digits == 2 and (part == (year + 1) % 100).all() and (unit == "year" or (unit is None and np.ptp(year))):
        return Times("year", year)  # 199899 and 199900 are fiscal years.
    if unit is None and not np.ptp(year):
        return None  # Within one year, a plain count has the right spacing.
    name = "quarter" if digits == 1 else "month"
    if unit is None and not (name == "quarter" and part.max() == 4):
        refuse_few_parts(year, part)
    if unit in (None, name) and part.min() >= 1 and part.max() <= PER_YEAR[name]:
        return Times(name, year * PER_YEAR[name] + part - 1)
    if digits == 1:
        return None
    _refuse_strays(part > 53, whole)
    if unit == "week" or 48 <= part.max() <= 53:
        return from_weeks(year, part)
    if part.max() > 53 or not np.ptp(part) or _is_even(whole):
        return None
    raise TimeValueError(0, f"which may be a week, a fortnight or another part of a year. {_WRITE_IN_FULL}")


def _refuse_strays(invalid: np.ndarray, whole: np.ndarray) -> None:
    """One mistyped date must not turn all the others into a plain count."""
    if 0 < invalid.mean() <= 0.2 and not _is_even(whole):
        raise TimeValueError(int(np.argmax(invalid)), "which is not a date in the calendar. Correct it.")


def refuse_few_parts(years: np.ndarray, parts: np.ndarray) -> None:
    """Parts 1 to 4 and then 1 again may be quarters, or months with a long gap. So too for other small counts."""
    count = int(parts.max())
    if np.ptp(years) and 2 <= count <= 6 and set(parts.tolist()) == set(range(1, count + 1)):
        reason = f"which may be a month, a quarter or a half-year: no year has more than {count} parts. "
        raise TimeValueError(0, reason + "Write it as 2001-01, 2001Q1 or 2001H1, or number the periods 1, 2, 3, ...")


def wraps_around(values: np.ndarray, cycle: int) -> bool:
    """Whether they lie close together across the end of a cycle, as 98, 99, 0, 1 do, but far apart within it."""
    ordered = np.unique(values)
    if len(ordered) < 2 or ordered[0] < 0 or ordered[-1] > cycle:
        return False
    *others, widest = np.sort(np.diff(ordered)).tolist()
    across = ordered[0] + cycle - ordered[-1]
    is_step = across <= cycle / 20 + 1 or set(others) == {across}
    return is_step and widest >= cycle / 5 and widest > 2 * max([across, *others])


def _refuse_short_years(whole: np.ndarray) -> None:
    """Years of two digits, alone or before a part of the year, are out of order or wrongly spaced as numbers."""
    ordered = np.unique(whole)
    if ordered[-1] < 100 and wraps_around(whole, 100):
        raise TimeValueError(int(np.argmax(whole)), CROSSES_CENTURY)
    if ordered[0] < 0 or not 100 <= ordered[-1] < 1_000_000 or _are_years(ordered // 100):
        return
    leading_year = int(str(ordered[-1])[:2])
    # The last quarter, month, day or week is followed by a 1. Of these, only months can pass for years: 1912, 2001.
    for base, lasts in [(10, [4]), (100, [12]), (100, [28, 29, 30, 31, 52, 53])]:
        lead, part = np.divmod(ordered, base)
        if not (part == 1).any():
            continue
        restarts = (part == 1) & np.isin(np.roll(part, 1), lasts) & (lead != np.roll(lead, 1))
        restarts[0] &= leading_year == 99  # The lowest value follows the highest where a century ends.
        is_possible = (lasts == [12] and len(ordered) > 2) or not _are_years(ordered)
        if is_possible and restarts.any() and 1 <= part.min() <= part.max() <= lasts[-1] and lead[-1] < base**2:
            raise TimeValueError(0, f"which looks like a date with a year of two digits. {_WRITE_IN_FULL}")


def starts_again(origin: int, ticks: np.ndarray) -> np.ndarray:
    """Which ticks of new data lie past a turn of the century or the year that a fit's plain count never reached."""
    if 50 < origin < 100:
        return (ticks >= 0) & (ticks < origin - 50)
    year, part = np.divmod(ticks, 100)
    is_packed = _FIRST_YEAR <= origin // 100 <= _LAST_YEAR and 1 <= origin % 100 <= 53 and (part <= 53).all()
    return np.full(len(ticks), is_packed and origin // 100 not in year)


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
