"""Give each column of text its type: numbers in the file's own notation, truth values, dates or labels."""

from __future__ import annotations

import contextlib
import re
import unicodedata
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from tsml.data.files.layout import Body
from tsml.data.table_values import MISSING_NUMBER, MISSING_TEXT, NUMBER, ZERO_PADDED, label_text
from tsml.exceptions import DataError, SpecificationError, TsmlWarning

_NEUTRAL_SEPARATORS = " '’\xa0\u2009\u202f"
_ISO_DATE = r"\d{4}-\d\d-\d\d(?:[ T]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?"


@dataclass(frozen=True)
class Notation:
    """A decimal mark, and the characters that may separate thousands."""

    decimal: str
    separators: str

    @property
    def pattern(self) -> str:
        plain = NUMBER.replace(r"\.", f"[{self.decimal}]")
        if not self.separators:
            return plain
        gap = f"[{self.separators}]"
        # Groups of two before the last are the Indian system: 12,34,567.
        groups = rf"[1-9]\d{{0,2}}(?:{gap}\d{{3}})+|[1-9]\d?(?:{gap}\d\d)+{gap}\d{{3}}"
        return rf"{plain}|[+-]?(?:{groups})(?:[{self.decimal}]\d*)?"

    def to_plain(self, cells: pa.Array) -> pa.Array:
        for separator in self.separators:
            cells = pc.replace_substring(cells, separator, "")
        return pc.replace_substring(cells, self.decimal, ".")


_PLAIN = Notation(".", "")


def to_frame(body: Body, decimal: str | None, thousands: str | None, missing: Any) -> pd.DataFrame:
    notations = _notations(decimal, thousands)
    given = [] if missing is None else [missing] if isinstance(missing, str | int | float) else list(missing)
    codes = [label_text(code) for code in given]
    # Only distinct values are examined, which most columns have few of.
    coded = {position: pc.dictionary_encode(cells.combine_chunks()) for position, (_, cells) in body.columns.items()}
    texts = {
        position: _blank(cells.dictionary, pc.is_in(cells.dictionary, pa.array(codes, pa.string())))
        for position, cells in coded.items()
    }
    values = {
        position: pc.replace_substring(_blank(cells, _matches(cells, MISSING_NUMBER)), "−", "-")
        for position, cells in texts.items()
    }
    fits = {
        position: [n for n in ([_PLAIN] if position in body.grid.typed else notations) if _all_match(cells, n.pattern)]
        for position, cells in values.items()
    }
    # A column that reads in one way only shows the habit of whoever wrote the file.
    habits = {fit[0].decimal for position, fit in fits.items() if len(fit) == 1 and position not in body.grid.typed}
    columns = []
    for position, (name, _) in body.columns.items():
        rows = coded[position].indices.to_numpy()
        notation = _choose(fits[position], habits, values[position], rows, name, body)
        if notation is None:
            distinct = _other(values[position], texts[position], name, warn=missing is None)
        else:
            distinct = _numbers(values[position], notation, codes)
        columns.append(distinct[rows])
    frame = pd.DataFrame(dict(enumerate(columns)), copy=False)
    frame.columns = [name for name, _ in body.columns.values()]
    if body.skipped:
        frame.attrs["skipped_rows"] = body.skipped
    return frame


def _notations(decimal: str | None, thousands: str | None) -> list[Notation]:
    if decimal not in (None, ".", ","):
        raise SpecificationError(f"decimal={decimal!r} must be '.' or ','.")
    if thousands is not None and (thousands not in ("", ".", ",", *_NEUTRAL_SEPARATORS) or thousands == decimal):
        raise SpecificationError(
            f"thousands={thousands!r} must be ',', '.', a space, \"'\" or '', and not the decimal."
        )
    return [
        Notation(mark, other + _NEUTRAL_SEPARATORS if thousands in (None, other) else thousands and _NEUTRAL_SEPARATORS)
        for mark, other in (".,", ",.")
        if decimal in (None, mark) and thousands != mark
    ]


def _matches(cells: pa.Array, pattern: str) -> pa.Array:
    return pc.match_substring_regex(cells, f"^(?:{pattern})$")


def _all_match(cells: pa.Array, pattern: str) -> bool:
    # The first cells nearly always settle it when the answer is no.
    return all(pc.all(_matches(part, pattern), min_count=0).as_py() for part in (cells[:100], cells[100:]))


def _any_match(cells: pa.Array, pattern: str) -> bool:
    return bool(pc.any(_matches(cells, pattern)).as_py())


def _blank(cells: pa.Array, mask: pa.Array) -> pa.Array:
    return pc.if_else(mask, pa.scalar(None, pa.string()), cells)


def _choose(
    fits: list[Notation], habits: set[str], cells: pa.Array, rows: np.ndarray, name: str, body: Body
) -> Notation | None:
    """The notation of one column, or None if it is not numbers. Only values like 1.234 and 1,234 fit both."""
    delimiter = body.grid.delimiter
    if delimiter == "," and "." in habits:
        # Beside decimal points, a quoted "1,2" is more likely a list of codes than a number.
        return next((notation for notation in fits if notation.decimal == "."), None)
    if len(fits) < 2:
        return next(iter(fits), None)
    marked = pc.index(_matches(cells, ".*[.,].*"), True).as_py()
    if marked < 0:
        return fits[0]
    if len(habits) == 1:
        return next(notation for notation in fits if notation.decimal in habits)
    cell = cells[marked].as_py()
    if not habits and not _any_match(cells, ".*,.*"):
        # Whole numbers under 1000 beside 1.234 suggest that its point separates thousands.
        fixed_decimals = delimiter not in (";", None) and not _any_match(cells, r"[+-]?\d+")
        if delimiter == "," or fixed_decimals:
            return fits[0]
    raise DataError(
        f"Column {name!r} has {cell!r} in {body.grid.place(body.lines[np.argmax(rows == marked)])}, which may mean "
        f"{re.sub('[.,]', '', cell)} or {cell.replace(',', '.')}, and nothing in the file says which. "
        "Give read_table decimal='.' or decimal=','."
    )


def _numbers(cells: pa.Array, notation: Notation, codes: Sequence[str]) -> np.ndarray:
    if _any_match(cells, ZERO_PADDED):
        return _labels(cells)  # Identifiers: 007 and 7 may be different people.
    plain = cells if notation.decimal == "." and _all_match(cells, NUMBER) else notation.to_plain(cells)
    plain = pc.utf8_ltrim(plain, "+")
    numbers = np.array(pc.cast(plain, pa.float64()).to_numpy(zero_copy_only=False))
    numbers[np.isin(numbers, [float(code) for code in codes if re.fullmatch(NUMBER, code)])] = np.nan
    if not _all_match(plain, r"-?\d+"):
        return numbers
    if not np.isnan(numbers).any() and np.abs(numbers).max() < 2.0**63:
        return pc.cast(plain, pa.int64()).to_numpy(zero_copy_only=False)
    # As floats, long identifiers would lose their last digits and merge.
    return _labels(plain) if (np.abs(numbers) >= 2.0**53).any() else numbers


def _other(values: pa.Array, texts: pa.Array, name: str, *, warn: bool) -> np.ndarray:
    if _all_match(values, "(?i:true|false)"):
        truth = _matches(values, "(?i:true)")
        return np.array((pc.cast(truth, pa.float64()) if truth.null_count else truth).to_numpy(zero_copy_only=False))
    if _all_match(values, _ISO_DATE):
        with contextlib.suppress(pa.ArrowInvalid):
            return pc.cast(values, pa.timestamp("us")).to_numpy(zero_copy_only=False)
    # Among codes such as US and DE, NA may well be Namibia or North America.
    keeps_na = _all_match(values, "[A-Z]{2}")
    if warn and keeps_na and _any_match(texts, "NA"):
        warnings.warn(
            f"Column {name!r} has NA among other two-letter codes, so it was kept as a code. If it means a missing "
            "value, give read_table missing=['NA']; if it is a code, missing=[] confirms that.",
            TsmlWarning,
            stacklevel=4,
        )
    return _labels(_blank(texts, _matches(texts, MISSING_TEXT + ("" if keeps_na else "|NA|N/A|NULL"))))


def _labels(cells: pa.Array) -> np.ndarray:
    # An accent may be typed as part of its letter or after it; both must give the same label.
    labels = [np.nan if label is None else unicodedata.normalize("NFC", label) for label in cells.to_pylist()]
    return np.array(labels, dtype=object)
