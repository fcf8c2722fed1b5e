"""What the cells of one column mean: numbers, labels or missing values."""

from __future__ import annotations

import datetime
import re
import unicodedata
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from tsml.exceptions import DataError

# Markers that are never a label: blanks, Stata's dots and the errors of a spreadsheet.
MISSING_TEXT = r"|\.|\.[a-z]|#N/A|#NV|#NULL!|<NA>|NaN|nan|NaT"
# Markers that mean "missing" among numbers, but may be a label among words (NA is Namibia).
MISSING_NUMBER = MISSING_TEXT + r"|\.\.|\.[A-Z]|(?i:NA|N/A|N\.A\.|NAN|NULL|NONE)"
NUMBER = r"[+-]?(?:(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?|(?i:inf|infinity))"
ZERO_PADDED = r"0[0-9]+"

_missing_text = re.compile(MISSING_TEXT).fullmatch
_missing_number = re.compile(MISSING_NUMBER).fullmatch
_number = re.compile(NUMBER).fullmatch
_zero_padded = re.compile(ZERO_PADDED).fullmatch
# Numbers in a dress that only the file's reader or the user can take off: 1,5 or $1,200 or 12%.
_dressed_number = re.compile(r"[(+\-−]?[$€£¥]?\s?-?[0-9][0-9.,'’\s]*[%$€£]?\)?").fullmatch
_TRUTH = {"true": 1.0, "false": 0.0}

RowNamer = Callable[[int], str]


def plain(values: pd.Series) -> pd.Series:
    """The column in a NumPy type, with NaN for missing values. Categories and dates keep their type."""
    dtype = values.dtype
    if isinstance(dtype, pd.SparseDtype):
        return plain(values.sparse.to_dense())
    if isinstance(dtype, np.dtype | pd.CategoricalDtype | pd.PeriodDtype | pd.DatetimeTZDtype):
        return values
    if isinstance(dtype, pd.ArrowDtype) and (dtype.kind == "M" or str(dtype).startswith("dictionary")):
        import pyarrow

        return pyarrow.array(values).to_pandas(date_as_object=False).set_axis(values.index).rename(values.name)
    if dtype.kind == "f" or (dtype.kind in "iub" and values.hasnans):
        array = values.to_numpy(dtype=dtype.numpy_dtype if dtype.kind == "f" else np.float64, na_value=np.nan)
    elif dtype.kind in "iub":
        array = values.to_numpy(dtype=dtype.numpy_dtype)
    else:
        array = values.to_numpy(dtype=object, na_value=np.nan)
    return pd.Series(array, index=values.index, name=values.name, dtype=array.dtype, copy=False)


def is_numeric(values: pd.Series) -> bool:
    return isinstance(values.dtype, np.dtype) and values.dtype.kind in "iufb"


def is_text(values: pd.Series) -> bool:
    return isinstance(values.dtype, np.dtype) and values.dtype.kind == "O"


def label_text(value: Any) -> str:
    """A label as it is printed and matched, so that 1982, 1982.0 and "1982" are one level."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    if isinstance(value, pd.Timestamp) and value == value.normalize():
        return str(value.date())
    return unicodedata.normalize("NFC", str(value).strip())


def factorize(values: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """Codes (−1 where missing) and the distinct values that occur, in their natural order.

    Text is trimmed and its missing markers are honoured. Categories keep their declared order.
    """
    values = plain(values)
    if is_numeric(values):
        codes, distinct = pd.factorize(values.to_numpy(), sort=True)
        return codes.astype(np.int64, copy=False), pd.Index(distinct)
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.cat.remove_unused_categories()
        codes, distinct = values.cat.codes.to_numpy(np.int64), values.cat.categories
    else:
        try:
            codes, distinct = pd.factorize(values, sort=not is_text(values))
        except TypeError:
            raise DataError(f"Column {values.name!r} holds lists or records. Give it one value a row.") from None
    if not (distinct.dtype == object or isinstance(distinct.dtype, pd.StringDtype)):
        return codes.astype(np.int64, copy=False), distinct
    cells = distinct.tolist()
    if len({isinstance(cell, str) for cell in cells}) > 1 or all(isinstance(cell, str) for cell in cells):
        cells = [None if _missing_text(text) else text for text in map(label_text, cells)]
    merged, labels = pd.factorize(pd.Series(cells, dtype=object), sort=is_text(values))
    return np.append(merged, -1)[codes].astype(np.int64, copy=False), labels


def _read_cell(cell: Any) -> float | None:
    """The number in one cell: NaN for a missing marker, None for a word."""
    if not isinstance(cell, str):
        try:
            return float(cell)
        except (TypeError, ValueError):
            return None
    if _number(cell):
        return float(cell)
    return np.nan if _missing_number(cell) else _TRUTH.get(cell.lower())


def _read_cells(distinct: pd.Index) -> tuple[np.ndarray, np.ndarray]:
    """Numbers and a mask of words, each with one more entry at the end, where the code −1 lands."""
    cells = [_read_cell(cell) for cell in distinct] + [np.nan]
    return np.array(cells, dtype=np.float64), np.array([cell is None for cell in cells])


def _stray(name: str, codes: np.ndarray, distinct: pd.Index, word: np.ndarray, where: RowNamer) -> str:
    # Name a real word first: it is why the reader left the numbers around it, such as 1,5, as text.
    wordy = word & np.array([*(not _dressed_number(str(cell)) for cell in distinct), False])
    rows = np.flatnonzero((wordy if wordy.any() else word)[codes])
    cell = str(distinct[codes[rows[0]]])
    others = f" ({len(rows)} rows are not)" if len(rows) > 1 else ""
    remedy = "Correct the value, or leave it blank if it is missing."
    if _dressed_number(cell):
        remedy = "Write plain numbers such as 1234.5, or give read_table decimal= and thousands=."
    return f"{name!r} must be numeric, but {cell!r} in {where(int(rows[0]))} is not a number{others}. {remedy}"


def to_numbers(values: pd.Series, name: str, where: RowNamer) -> np.ndarray:
    """The column as float64 with NaN where missing. A word is an error that gives its row."""
    values = plain(values)
    if is_numeric(values):
        return values.to_numpy(dtype=np.float64, copy=True)
    if values.dtype.kind in "Mmc" or isinstance(values.dtype, pd.PeriodDtype):
        kind = "complex numbers" if values.dtype.kind == "c" else "dates or durations"
        raise DataError(f"{name!r} holds {kind}. Convert it to plain numbers, or write C({name}) for dummies.")
    codes, distinct = factorize(values)
    numbers, word = _read_cells(distinct)
    if word.any():
        raise DataError(_stray(name, codes, distinct, word, where))
    return numbers[codes]


def is_known(values: pd.Series) -> np.ndarray:
    """Which cells hold a value. Among numbers stored as text, NA and its kin are missing too."""
    values = plain(values)
    return values.notna().to_numpy() if is_numeric(values) else label_codes(values)[0] >= 0


def label_codes(values: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """`factorize`, which also drops NA and its kin where all the other cells are numbers."""
    codes, distinct = factorize(values)
    if len(distinct) and isinstance(distinct[0], str) and all(_read_cell(cell) is not None for cell in distinct):
        keep = ~np.isnan(_read_cells(distinct)[0][:-1])
        return np.append(np.where(keep, np.cumsum(keep) - 1, -1), -1)[codes], distinct[keep]
    return codes, distinct


def interpret(values: pd.Series, name: str, where: RowNamer, *, regressor: bool = False) -> pd.Series:
    """Decide whether a column of text holds numbers or labels, and return it clean.

    A column that is mostly numbers is never taken for labels: one typo would turn it into dummies.
    """
    values = plain(values)
    if not is_text(values):
        return values
    codes, distinct = factorize(values)
    if len(distinct) and isinstance(distinct[0], datetime.date):
        raise DataError(f"{name!r} holds dates. Convert it to plain numbers, or write C({name}) for dummies.")
    numbers, word = _read_cells(distinct)
    if not word.any():
        padded = next((cell for cell in distinct if isinstance(cell, str) and _zero_padded(cell)), None)
        if regressor and padded:
            raise DataError(
                f"{name!r} holds codes with leading zeros, such as {padded!r}. "
                f"Write C({name}) if they are categories, or I({name}) if they are numbers."
            )
        return pd.Series(numbers[codes], name=values.name)
    counts = np.bincount(codes[codes >= 0], minlength=len(distinct))
    dressed = np.array([bool(_dressed_number(str(cell))) for cell in distinct])
    number_like = ~np.isnan(numbers[:-1]) | dressed
    wordy = word[:-1] & ~dressed
    if counts[number_like].sum() >= counts[wordy].sum() or number_like.sum() > wordy.sum():
        hint = f" If the values are categories, write C({name})." if regressor else ""
        raise DataError(_stray(name, codes, distinct, word, where) + hint)
    return pd.Series(np.append(distinct.to_numpy(dtype=object), np.nan)[codes], name=values.name, dtype=object)
