"""The one reader of data files. It recognises the format from the content, and never guesses silently."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import os
import zipfile
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from tsml.exceptions import DataError, SpecificationError, TsmlError

_SIGNATURES = {
    b"PAR1": "Parquet",
    b"ARROW1": "Feather",
    b"PK\x03\x04": "Excel",
    b"\xd0\xcf\x11\xe0": "Excel",
    b"<stata_dta>": "Stata",
    b"$FL2": "SPSS",
    b"$FL3": "SPSS",
    b"HEADER RECORD*******": "SAS transport",
    b"RDX2\n": "R",
    b"RDX3\n": "R",
    b"X\n\x00\x00\x00": "R",
}
# For formats without a signature, and for damaged files. An .xls that is really text is common, and is read as text.
_SUFFIXES = {
    ".dta": "Stata",
    ".sas7bdat": "SAS",
    ".parquet": "Parquet",
    ".sav": "SPSS",
    ".rds": "R",
    ".rda": "R",
    ".rdata": "R",
}
_CELL_OPTIONS = {"decimal", "thousands", "header", "missing"}
_OPTIONS = {
    "text": {"encoding", "delimiter", *_CELL_OPTIONS},
    "Excel": {"sheet", *_CELL_OPTIONS},
    "R": {"sheet", "encoding"},
    "SPSS": {"encoding"},
    "SAS": {"encoding"},
    "SAS transport": {"encoding"},
}


def read_table(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    thousands: str | None = None,
    header: int | None = None,
    sheet: str | int | None = None,
    missing: Sequence[str | float] | str | float | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel, Stata, Parquet, Feather, SPSS, SAS or R file, compressed or not.

    No option is needed unless a message asks for it.

    Args:
        path: A file on this machine.
        encoding: The text's encoding, such as "cp1251". Unicode is recognised without it.
        delimiter: The character between fields; " " stands for any run of spaces.
        decimal: The decimal mark, "." or ",".
        thousands: The separator of thousands, or "" if there is none.
        header: The line or spreadsheet row that holds the column names, counted from 1.
        sheet: The name or position (from 0) of a sheet, or of a data frame in an R workspace.
        missing: More codes for a missing value, such as [-99, "refused"].

    Returns:
        The table. A column with a stray word stays text, and is an error when a model uses it as numbers.
        `attrs["skipped_rows"]` counts the notes and totals that were left out, if there were any.
    """
    if not isinstance(path, str | os.PathLike):
        raise SpecificationError(f"read_table takes the path of a file, not {type(path).__name__}.")
    options = {
        "encoding": encoding,
        "delimiter": delimiter,
        "decimal": decimal,
        "thousands": thousands,
        "header": header,
        "sheet": sheet,
        "missing": missing,
    }
    file = Path(os.path.expanduser(path))
    content, inner = _unpack(_read_bytes(file), file)
    kind = next((kind for signature, kind in _SIGNATURES.items() if content.startswith(signature)), None)
    kind = kind or _SUFFIXES.get(inner.suffix.lower(), "text")
    for option, value in options.items():
        if value is not None and option not in _OPTIONS.get(kind, ()):
            raise SpecificationError(f"{option}= does not apply to {file.name}, which is a {kind} file. Leave it out.")

    # These bring in pyarrow's kernels, which a model of a DataFrame never needs.
    from tsml.data.files import binary, cells, layout, text

    if kind == "text":
        grid = text.read_grid(content, file.name, encoding, delimiter)
    else:
        try:
            if kind != "Excel":
                return binary.read_typed(kind, content, file.name, encoding, sheet)
            grid = binary.read_sheet(content, file.name, sheet)
        except (TsmlError, MemoryError, Warning):
            raise
        except Exception as error:  # Each library has its own errors for a damaged file.
            raise DataError(
                f"Cannot read {file.name} as {kind} data ({error}). It may be damaged, incomplete or protected by a "
                "password. Save it again, or export it as CSV."
            ) from error
    return cells.to_frame(layout.find_table(grid, header), decimal, thousands, missing)


def _read_bytes(file: Path) -> bytes:
    try:
        return file.read_bytes()
    except FileNotFoundError:
        raise DataError(f"There is no file {str(file)!r}. Relative paths start from {Path.cwd()}.") from None
    except IsADirectoryError:
        raise DataError(f"{str(file)!r} is a folder. Name one file in it.") from None
    except (OSError, ValueError) as error:
        raise DataError(f"Cannot open {str(file)!r} ({error}). Check the path and its permissions.") from None


def _unpack(content: bytes, file: Path) -> tuple[bytes, Path]:
    """The content without its compression, and the name that it had before."""
    inner = file.with_suffix("") if file.suffix.lower() in (".gz", ".bz2", ".xz", ".zst") else file
    try:
        if content.startswith(b"\x1f\x8b"):
            return gzip.decompress(content), inner
        if content.startswith(b"BZh") and content[4:10] == b"1AY&SY":
            return bz2.decompress(content), inner
        if content.startswith(b"\xfd7zXZ\x00"):
            return lzma.decompress(content), inner
        if content.startswith(b"\x28\xb5\x2f\xfd"):
            import pyarrow

            return pyarrow.input_stream(pyarrow.py_buffer(content), compression="zstd").read(), inner
        if not content.startswith(b"PK\x03\x04"):
            return content, inner
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            names = archive.namelist()
            if "[Content_Types].xml" in names or "mimetype" in names:  # A workbook is itself a zip archive.
                return content, inner
            members = [name for name in names if not name.endswith(("/", ".DS_Store")) and "__MACOSX" not in name]
            if len(members) == 1:
                return archive.read(members[0]), Path(members[0])
    except MemoryError:
        raise
    except Exception as error:  # Each codec has its own errors for a damaged stream.
        raise DataError(f"Cannot decompress {file.name} ({error}). It may be incomplete: copy it again.") from error
    raise DataError(f"{file.name} holds {len(members)} files ({', '.join(members[:10])}). Unpack it and name one.")
