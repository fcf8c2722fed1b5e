"""Spreadsheets, and the formats that store their own types: Stata, Parquet, Feather, SPSS, SAS and R."""

from __future__ import annotations

import dataclasses
import datetime
import importlib
import io
import re
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tsml.data.files.layout import Grid, looks_numeric, make_grid
from tsml.exceptions import DataError


def read_sheet(content: bytes, name: str, sheet: str | int | None) -> Grid:
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    book = CalamineWorkbook.from_filelike(io.BytesIO(content))
    sheets = {entry.name: entry for entry in book.sheets_metadata if entry.typ == SheetTypeEnum.WorkSheet}
    names = list(sheets)
    if sheet is None and len(names) > 1:
        # Empty sheets, hidden sheets and pages of notes do not compete with the data.
        visible = [title for title in names if sheets[title].visible == SheetVisibleEnum.Visible]
        names = [title for title in visible if _holds_data(book.get_sheet_by_name(title).to_python(nrows=100))] or names
    page = book.get_sheet_by_name(_pick(names, sheet, name, "sheets"))
    rows = page.to_python(skip_empty_area=False)
    # An identifier that is merged over a unit's rows is stored in the first of them only.
    for (top, left), (bottom, right) in page.merged_cell_ranges or ():
        if left == right and top < len(rows) and left < len(rows[top]) and (top or bottom > 1):
            for row in rows[top + 1 : bottom + 1]:
                row[left] = rows[top][left]
    typed = frozenset(i for row in rows for i, cell in enumerate(row) if isinstance(cell, float) and cell % 1)
    grid = make_grid(((i + 1, [_cell_text(cell) for cell in row]) for i, row in enumerate(rows)), name, None)
    return dataclasses.replace(grid, typed=typed)


def _holds_data(rows: list[list[Any]]) -> bool:
    cells = [[_cell_text(cell) for cell in row if cell != ""] for row in rows]
    return sum(len(row) > 1 and any(map(looks_numeric, row)) for row in cells) > 1


def _cell_text(cell: Any) -> str:
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    return cell.isoformat() if isinstance(cell, datetime.date) else str(cell)


def _pick(names: list[str], choice: str | int | None, file: str, noun: str) -> str:
    if not names:
        raise DataError(f"{file} holds no {noun}. Save the data again as a table.")
    if choice is None and len(names) == 1:
        return names[0]
    for name in names:
        if choice is not None and name.strip().casefold() == str(choice).strip().casefold():
            return name
    if isinstance(choice, int) and 0 <= choice < len(names):
        return names[choice]
    problem = f"has several {noun} with data" if choice is None else f"has no {choice!r} among its {noun}"
    raise DataError(f"{file} {problem}: {', '.join(map(repr, names))}. Give read_table sheet={names[0]!r} or another.")


def read_typed(kind: str, content: bytes, name: str, encoding: str | None, sheet: str | int | None) -> pd.DataFrame:
    if kind == "Parquet":
        frame = pd.read_parquet(io.BytesIO(content))
    elif kind == "Feather":
        frame = pd.read_feather(io.BytesIO(content))
    elif kind == "Stata":
        frame = _read_stata(content)
    elif kind == "R":
        frame = _read_r(content, name, encoding, sheet)
    else:
        frame = _read_spss_or_sas(kind, content, name, encoding)
    return frame.rename(columns=lambda column: str(column).strip() if isinstance(column, str) else column)


def _read_stata(content: bytes) -> pd.DataFrame:
    # Value labels stay off: they would turn a 0/1 outcome into words, and a partly labelled age into dummies.
    with pd.read_stata(io.BytesIO(content), convert_categoricals=False, convert_dates=False, iterator=True) as reader:
        frame = reader.read()
        # pandas has no public view of the formats, and its own conversion makes dates of years and weeks too.
        formats = reader._fmtlist
    for column, display in zip(frame.columns, formats, strict=True):
        scale = re.match(r"%-?(?:t([cCdmq])|d)", display)
        if scale is None or frame[column].dtype.kind not in "iuf":
            continue
        ticks = frame[column].to_numpy(np.float64)
        ticks = np.where(np.isnan(ticks), np.iinfo(np.int64).min, np.floor(ticks)).astype(np.int64)
        step = {"c": "ms", "C": "ms", "m": "M", "q": "3M"}.get(scale[1], "D")
        dates = pd.Series((np.datetime64("1960-01") + ticks.astype(f"timedelta64[{step}]")).astype("datetime64[ms]"))
        frame[column] = dates.dt.to_period(scale[1].upper()) if scale[1] in ("m", "q") else dates
    return frame


def _optional(package: str, kind: str, name: str) -> Any:
    try:
        return importlib.import_module(package)
    except ImportError:
        raise DataError(
            f"{name} holds {kind} data, which need the optional extra 'formats'. In a checkout of tobit-sml, run "
            f'pip install ".[formats]"; elsewhere, pip install {package}.'
        ) from None


def _read_spss_or_sas(kind: str, content: bytes, name: str, encoding: str | None) -> pd.DataFrame:
    library = _optional("pyreadstat", kind, name)
    read = {"SPSS": library.read_sav, "SAS": library.read_sas7bdat, "SAS transport": library.read_xport}[kind]
    with tempfile.TemporaryDirectory() as folder:
        # The content may have come out of an archive, and the library wants a path.
        copy = Path(folder, "data")
        copy.write_bytes(content)
        return read(str(copy), encoding=encoding, dates_as_pandas_datetime=True)[0]


def _read_r(content: bytes, name: str, encoding: str | None, sheet: str | int | None) -> pd.DataFrame:
    rdata = _optional("rdata", "R", name)
    classes = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "Date": lambda days, _: pd.to_datetime(np.ma.filled(np.ma.asarray(days, dtype=float), np.nan), unit="D").array,
    }
    with warnings.catch_warnings():
        # It warns of each class that it reads as the underlying type, such as a tibble or a labelled number.
        warnings.simplefilter("ignore")
        parsed = rdata.parser.parse_data(content, extension=".rda" if content.startswith(b"RD") else ".rds")
        loaded = rdata.conversion.convert(parsed, classes, default_encoding=encoding or "utf-8")
    objects = loaded if isinstance(loaded, dict) else {name: loaded}
    frames = {str(key): value for key, value in objects.items() if isinstance(value, pd.DataFrame)}
    frame = frames[_pick(list(frames), sheet, name, "data frames")]
    return frame.reset_index(drop=True) if frame.index.dtype.kind in "iu" else frame
