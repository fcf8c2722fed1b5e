import datetime
import json

import numpy as np
import pandas as pd
import pytest

from tsml.data.periods import Calendar
from tsml.data.table import build_table
from tsml.exceptions import DataError


def table_of(times, calendar=None):
    return build_table(pd.DataFrame({"id": 1, "t": times}), "id", "t", calendar=calendar)


MONTH_ENDS = ["2001-12-31", "2002-01-31", "2002-03-31"]
HOURS = pd.to_datetime(["2001-10-28 00:00", "2001-10-28 01:00", "2001-10-28 03:00"], utc=True)
# Each has the periods 0, 1 and 3: (times, the label of the first, the spacing).
FORMS = [
    ([1980, 1981, 1983], "1980", "every year"),
    ([1980.0, 1982.0, 1986.0], "1980", "every 2 years"),
    (["1980", " 1981", "1983"], "1980", "every year"),
    (["1998-99", "1999-00", "2001-02"], "1998", "every year"),
    (np.array([-100, -30, 110], dtype=np.int8), "-100", "in steps of 70"),
    ([1, 2, 4], "1", "every period"),
    ([0.5, 1.0, 2.0], "0.5", "in steps of 0.5"),
    (["wave9", "wave10", "wave12"], "9", "every period"),
    (["Jan", "February", "apr"], "1", "every period"),
    (["2001Q4", "2002q1", "2002-Q3"], "2001Q4", "every quarter"),
    (["Q4 2001", "Q1 2002", "Q3 2002"], "2001Q4", "every quarter"),
    ([2001.75, 2002, 2002.5], "2001Q4", "every quarter"),
    ([20014, 20021, 20023], "2001Q4", "every quarter"),
    (pd.PeriodIndex(["2001Q4", "2002Q1", "2002Q3"], freq="Q"), "2001Q4", "every quarter"),
    (["2001H2", "2002H1", "2003H1"], "2001H2", "every half-year"),
    (["2001-12", "2002-01", "2002-03"], "2001-12", "every month"),
    (["2001m12", "2002m1", "2002M03"], "2001-12", "every month"),
    (["Dec 2001", "Jan 2002", "March 2002"], "2001-12", "every month"),
    ([200112, 200201, 200203], "2001-12", "every month"),
    ([2001.917, 2002, 2002.167], "2001-12", "every month"),
    ([20011231, 20020131, 20020331], "2001-12", "every month"),
    (MONTH_ENDS, "2001-12", "every month"),
    (pd.to_datetime(MONTH_ENDS), "2001-12", "every month"),
    (pd.to_datetime(MONTH_ENDS).tz_localize("Europe/Rome"), "2001-12", "every month"),
    (pd.array(pd.to_datetime(MONTH_ENDS).date, dtype="date32[pyarrow]"), "2001-12", "every month"),
    (["31/12/2001", "31/01/2002", "28/03/2002"], "2001-12", "every month"),
    (["12/31/2001", "1/31/2002", "3/31/2002"], "2001-12", "every month"),
    (["01.12.2001", "01.01.2002", "01.03.2002"], "2001-12", "every month"),
    (["31dec2001", "31 Jan 2002", "March 31, 2002"], "2001-12", "every month"),
    ([datetime.date(year, 7, 1) for year in (1999, 2001, 2005)], "1999", "every 2 years"),
    (["2001-12-31", "2002-01-01", "2002-01-03"], "2001-12-31", "every day"),
    (["2001-12-24", "2001-12-31", "2002-01-14"], "2001-12-24", "every week"),
    (HOURS.tz_convert("Europe/Rome"), "2001-10-28", "every hour"),
    (pd.Categorical(["pre", "mid", "end"], ["pre", "mid", "late", "end"], ordered=True), "pre", "every period"),
]


@pytest.mark.parametrize(("times", "first", "spacing"), FORMS)
def test_forms_of_time(times, first, spacing):
    table = table_of(times)
    assert table.period.tolist() == [0, 1, 3]
    assert (table.calendar.label(0), table.calendar.describe()) == (first, spacing)
    saved = Calendar.from_dict(json.loads(json.dumps(table.calendar.to_dict())))
    assert saved == table.calendar
    assert table_of(times[1:], saved).period.tolist() == [1, 3]
    assert table_of(times[2:], saved).period.tolist() == [3]


@pytest.mark.parametrize("days", [28, 35])
def test_dates_some_weeks_apart_are_not_taken_for_months(days):
    assert table_of(pd.date_range("2001-01-01", periods=15, freq=f"{days}D")).period.tolist() == list(range(15))


def test_a_huge_span_costs_nothing():
    times = pd.to_datetime(["1900-01-01 00:00:00", "1900-01-01 00:00:01", "2100-01-01 00:00:00"])
    assert table_of(times[::-1]).period.tolist() == [0, 1, int((times[2] - times[0]).total_seconds())]


def test_new_data_use_the_origin_and_step_of_the_fit():
    calendar = table_of([1980, 1982]).calendar
    assert table_of([1978, 1990], calendar).period.tolist() == [-1, 5]
    assert table_of(pd.to_datetime(["1984-06-30"]), calendar).period.tolist() == [2]
    for times in ([1985], ["1984Q1"]):
        with pytest.raises(DataError, match="not on the calendar.*every 2 years from 1980"):
            table_of(times, calendar)


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (["01/02/2001", "01/03/2001"], "whether the day or the month comes first"),
        (["1980", "1981", "later"], "'later' in row 2"),
        (["2001Q1", "2001Q5", "2001Q3"], "'2001Q5' in row 1"),
        (["2001-01-01", "2001-02-30"], "'2001-02-30' in row 1, which is not a date"),
        (["2001-01-01", "2001-13-01"], "not a date"),
        ([2001.1, 2001.2, 2002.1], "2001Q3"),
        ([20011, 20012, 20021], "quarter or a half-year"),
        ([36906, 36937, 36965], "count of days"),
        ([979516800, 982195200, 984614400], "count of days or seconds"),
        ([1.0, np.inf], "infinite"),
        (["before", "after"], "ordered categorical"),
    ],
)
def test_unreadable_times_are_named(times, message):
    with pytest.raises(DataError, match=message):
        table_of(times)
