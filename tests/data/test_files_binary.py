import gzip
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from tsml.data.files.reading import read_table
from tsml.data.table import build_table
from tsml.exceptions import DataError


def panel():
    return pd.DataFrame({"id": ["007", "007", "012"], "year": [1980.0, 1981, 1980], "wage": [1.234, np.nan, 12]})


def write_compressed_stata(data, path):
    data.to_stata(path, write_index=False, version=118, compression=None)
    path.write_bytes(gzip.compress(path.read_bytes()))


WRITERS = {
    "a.xlsx": lambda data, path: data.to_excel(path, index=False),
    "titled.xlsx": lambda data, path: data.to_excel(path, index=False, startrow=3, startcol=2, na_rep="#N/A"),
    "merged.xlsx": lambda data, path: data.set_index(["id", "year"]).to_excel(path),
    "text.xls": lambda data, path: data.to_csv(path, index=False, sep="\t"),
    "old.DTA": lambda data, path: data.to_stata(path, write_index=False, version=114),
    "new.dta.gz": write_compressed_stata,
    "a.parquet": lambda data, path: data.set_index(["id", "year"]).to_parquet(path),
    "a.feather": lambda data, path: data.to_feather(path),
    "a.sav": lambda data, path: pytest.importorskip("pyreadstat").write_sav(data, str(path)),
    "a.xpt": lambda data, path: pytest.importorskip("pyreadstat").write_xport(data, str(path)),
    "a.rds": lambda data, path: pytest.importorskip("rdata").write_rds(path, data.astype({"id": object})),
    "a.RData": lambda data, path: pytest.importorskip("rdata").write_rda(path, {"d": data.astype({"id": object})}),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_panel(name, tmp_path):
    WRITERS[name](panel(), tmp_path / name)
    table = build_table(tmp_path / name, "id", "year")
    assert (table.units.tolist(), table.period.tolist()) == (["007", "012"], [0, 1, 0])
    assert_array_equal(table.numeric("wage"), [1.234, np.nan, 12])


def test_a_workbook_with_notes_and_several_sheets(tmp_path):
    book = pytest.importorskip("openpyxl").Workbook()
    book.active.append(["About these data"])
    rows = [["Wages"], [], [" id ", "wage", "day"], [1, 1.5, pd.Timestamp("2001-01-31")], [2, " 2 ", "2001-02-28"]]
    first = book.create_sheet("men")
    for row in [*rows, [], ["Source: a survey"]]:
        first.append(row)
    book.save(tmp_path / "a.xlsx")
    expected = {"id": [1, 2], "wage": [1.5, 2], "day": list(pd.to_datetime(["2001-01-31", "2001-02-28"]))}
    assert read_table(tmp_path / "a.xlsx").to_dict("list") == expected

    book.copy_worksheet(first).title = "women"
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(DataError, match="'men', 'women'.*sheet="):
        read_table(tmp_path / "a.xlsx")
    for sheet in ("Women", 2):
        assert read_table(tmp_path / "a.xlsx", sheet=sheet).to_dict("list") == expected


def test_stata_labels_leave_numbers_alone_and_floats_stay_single(tmp_path):
    data = pd.DataFrame({"union": np.int8([0, 1]), "age": np.int8([30, 90]), "y": np.float32([1.9, np.nan])})
    labels = {"union": {0: "no", 1: "yes"}, "age": {90: "90 or older"}}
    data.to_stata(tmp_path / "a.dta", write_index=False, value_labels=labels)
    pd.testing.assert_frame_equal(read_table(tmp_path / "a.dta"), data)


@pytest.mark.parametrize(
    ("display", "frequency", "second"),
    [
        ("td", "MS", "2001-02"),
        ("tc", "D", "2001-01-02"),
        ("tm", "MS", "2001-02"),
        ("tq", "QS", "2001Q2"),
        ("ty", "YS", "2002"),
    ],
)
def test_stata_dates(display, frequency, second, tmp_path):
    data = pd.DataFrame({"id": 1, "t": [*pd.date_range("2001-01-01", periods=3, freq=frequency), pd.NaT]})
    data.to_stata(tmp_path / "a.dta", convert_dates={"t": display})
    table = build_table(tmp_path / "a.dta", "id", "t")
    assert (table.period.tolist(), table.calendar.label(1), table.dropped) == ([0, 1, 2], second, {"missing time": 1})


@pytest.mark.parametrize(
    ("name", "package"), [("a.sav", "pyreadstat"), ("a.sas7bdat", "pyreadstat"), ("a.rds", "rdata")]
)
def test_the_error_names_the_missing_extra(name, package, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, package, None)
    (tmp_path / name).write_bytes(b"anything")
    with pytest.raises(DataError, match=r'pip install "\.\[formats\]"'):
        read_table(tmp_path / name)


@pytest.mark.parametrize("name", ["a.xlsx", "old.DTA", "a.parquet"])
def test_a_file_that_is_cut_short_is_named(name, tmp_path):
    path = tmp_path / name
    WRITERS[name](panel(), path)
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(DataError, match="incomplete"):
        read_table(path)
