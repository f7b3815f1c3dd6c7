"""Each way of writing time or laying out a table, and that nothing is decided in silence."""

# ruff: noqa: E501  (a case reads best on one line)

import datetime
import json
import warnings

import numpy as np
import pandas
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxpp as pp
from jaxpp.fitting.data.frames import as_replicates
from tests.support import SHARED, needs_shared

NAN = np.nan
FAULTS = SHARED.parent / "faults" / "tables"


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    """The series from lines that are joined by |, and its warnings."""
    path = tmp_path_factory.mktemp("tables") / "data.csv"

    def read(lines, call=pp.read_series, **options):
        path.write_text(lines.replace("|", "\n"))
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            return call(path, **options), " ".join(str(one.message) for one in said)

    return read


@pytest.mark.parametrize(
    ("head", "cells", "t", "origin", "warning"),
    [
        ("Date", "20201230|20210106|20210301", [0, 7, 61], "2020-12-30", ""),
        ("Date", "30122020|06012021|01032021", [0, 7, 61], "2020-12-30", ""),
        ("Month", "202011|202012|202101", [0, 30, 61], "2020-11-01", ""),
        ("Timestamp", "202101010600|202101011800|202101020600", [0, 0.5, 1], "2021-01-01 06:00:00", ""),
        ("Day,Month,Year", "30,12,2020|6,1,2021|1,3,2021", [0, 7, 61], "2020-12-30", ""),
        ("Year,Month", "2020,November|2020,December|2021,January", [0, 30, 61], "2020-11-01", ""),
        ("Year,Month", "2020,Mar|2020,Apr|2020,Sept", [0, 31, 184], "2020-03-01", ""),
        ("Year,Week", "2020,52|2020,53|2021,1", [0, 7, 14], "2020-12-21", ""),
        ("Date", "20201230.0|20210106.0|20210301.0", [0, 7, 61], "2020-12-30", ""),
        ("Y,M,D", "2020,12,30|2021,1,6|2021,3,1", [0, 7, 61], "2020-12-30", ""),
        ("Date", "30th Dec 2020|6th Jan 2021|1st Mar 2021", [0, 7, 61], "2020-12-30", ""),
        ("Month", "2020-Nov|2020-Dec|2021-Jan", [0, 30, 61], "2020-11-01", ""),
        ("Year,Quarter", "2020,3|2020,4|2021,1", [0, 92, 184], "2020-07-01", ""),
        ("Month,Day", "12,28|1,4|2,1", [0, 7, 35], None, "no year"),
        ("Winter", "98/99|99/00|00/01", [1998, 1999, 2000], None, "century="),
        ("Time", "6 am|12 pm|6 pm", [0, 0.25, 0.5], None, "days"),
        ("Year,DOY", "2020,365|2021,6|2021,60", [0, 7, 61], "2020-12-30", ""),
        ("Date,Time", "2021-03-01,8:00 PM|2021-03-02,8:00 AM|2021-03-02,14:00", [0, 0.5, 0.75], "2021-03-01 20:00:00", ""),
        ("Day,Time", "1,06:00|1,18:00|2,06:00", [1.25, 1.75, 2.25], None, ""),
        ("Month", "Nov-20|Dec-20|Jan-21", [0, 30, 61], "2020-11-01", "2020 to 2021"),
        ("Month", "11/2020|12/2020|01/2021", [0, 30, 61], "2020-11-01", ""),
        ("Month", "Nov|Dec|Feb", [0, 1, 3], None, "months from Nov"),
        ("Date", "28-Dec|4-Jan|1-Feb", [0, 7, 35], None, "no year"),
        ("Time", "22:00|1:00|4:00", [0, 0.125, 0.25], None, "days from 22:00"),
        ("Time", "0:00:00|24:00:00|36:00:00", [0, 1, 1.5], None, "days"),
        ("Winter", "1998/99|1999/00|2000/01", [1998, 1999, 2000], None, ""),
        ("Season", "2001-02|2002-03|2004-05", [2001, 2002, 2004], None, ""),
        ("Season", "1998/1999|1999/2000|2000/2001", [1998, 1999, 2000], None, ""),
        ("Date", "2001-02|2001-03|2001-04", [0, 28, 59], "2001-02-01", ""),
        ("Date", "15/06/98|15/06/99|15/06/00", [0, 365, 731], "1998-06-15", "century="),
        ("Year", "98|99|00", [1998, 1999, 2000], None, "century="),
        ("Sample", "Day 0|Day 3|Day 10", [0, 3, 10], None, ""),
        ("Time", "0 h|24 h|48 h", [0, 24, 48], None, ""),
        ("Census", "1|2|4", [1, 2, 4], None, "'Census' was taken as the time"),
        ("Year,Month", "2020,3|2020,4|2020,9", [3, 4, 9], None, ""),
    ],
)  # fmt: skip
def test_times(read, head, cells, t, origin, warning):
    rows = (f"{cell},{count}" for cell, count in zip(cells.split("|"), (7, 9, 4)))
    series, said = read("|".join([f"{head},vole", *rows]))
    assert series.t == pytest.approx(t) and series.origin == origin
    assert series.y.ravel().tolist() == [7, 9, 4] and "The time is" in str(series)
    assert warning in said and bool(said) == bool(warning)


@given(
    st.lists(st.dates(datetime.date(1900, 1, 1), datetime.date(1999, 1, 1)), min_size=3, unique=True),
    st.sampled_from(["Date %Y%m%d", "Year,Month,Day %Y,%m,%d", "Yr,Julian %Y,%j", "Date %d-%b-%y", "Day,Month,Year %d,%B,%Y"]),
)  # fmt: skip
def test_any_spelling_gives_the_same_days(read, days, spelling):
    (head, form), days = spelling.split(), sorted(days)
    days += [days[-1] + datetime.timedelta(200), days[-1] + datetime.timedelta(400)]
    days = [day for day in days if (day - days[0]).days < 15_000]
    lines = [f"{head},N", *(f"{day:{form}},{i}" for i, day in enumerate(days))]
    if len({day.year for day in days}) > 1 and len({(day.month, day.day) for day in days}) > 1:
        series, _ = read("|".join(lines), century=1900, dates="dmy" if "%b" in form else None)
        assert series.t.tolist() == [(day - days[0]).days for day in days]


@pytest.mark.parametrize(
    ("lines", "t", "columns"),
    [
        ("t1,a,t2,b|0,5,0.5,8|1,6,2,7|2,4,,", [0, 0.5, 1, 2], {"a": [5, NAN, 6, 4], "b": [NAN, 8, NAN, 7]}),
        ("a,,b,|X,Y,X,Y|0,5,0.5,8|1,6,2,7|,,3,1", [0, 0.5, 1, 2, 3], {"a": [5, NAN, 6, NAN, NAN], "b": [NAN, 8, NAN, 7, 1]}),
        ("day,a,day,b|0,5,3,8|1,6,9,7", [0, 1, 3, 9], {"a": [5, 6, NAN, NAN], "b": [NAN, NAN, 8, 7]}),
        ("a_date,a,b_date,b|2020-01-02,5,2020-01-01,8|2020-01-03,6,2020-01-03,7", [0, 1, 2], {"a": [NAN, 5, 6], "b": [8, NAN, 7]}),
        ("t,x1,y1,x2,y2|0,1,2,3,4|1,5,6,7,8", [0, 1], {"x1": [1, 5], "y1": [2, 6], "x2": [3, 7], "y2": [4, 8]}),
        ('"day" "a"|"4" 0 5|"9" 1 3|"11" 2 8', [0, 1, 2], {"a": [5, 3, 8]}),
        ("a b|1900 5 1|1901 3 2|1902 8 1", [1900, 1901, 1902], {"a": [5, 3, 8], "b": [1, 2, 1]}),
        ("day,a,b|0,5,1|1,6|2,4,3,tank leaked", [0, 1, 2], {"a": [5, 6, 4], "b": [1, NAN, 3]}),
        ("Species,1990,1991,1995|a,5,6,4|b,1,,3", [1990, 1991, 1995], {"a": [5, 6, 4], "b": [1, NAN, 3]}),
        ("Counts|,X1990,X1991,X1992|a,5,6,4", [1990, 1991, 1992], {"a": [5, 6, 4]}),
        ("Taxon;Day 0;Day 2;Day 7|a;5,5;6;4", [0, 2, 7], {"a": [5.5, 6, 4]}),
        ("Day,0,50,100|0,5,6,4|1,7,8,9", [0, 1], {"0": [5, 7], "50": [6, 8], "100": [4, 9]}),
        ("Day,T,Young of year|0,5,1|1,3,2", [0, 1], {"T": [5, 3], "Young of year": [1, 2]}),
        ("Year,a,b|1,10%,3 ± 1|2,12.5 %,4+/-2", [1, 2], {"a": [10, 12.5], "b": [3, 4]}),
    ],
)  # fmt: skip
def test_layouts(read, lines, t, columns):
    series, _ = read(lines)
    np.testing.assert_equal((series.t, dict(zip(series.names, series.y.T))), (t, columns))


@pytest.mark.parametrize(
    ("lines", "words", "options", "t"),
    [
        ("Sample,P,D|1,10,3|2,20,5|3,9,9", "time=", {"time": "Sample"}, [1, 2, 3]),
        ("Date,N|Jan-05,4|Jan-12,2|Jan-19,3", "dates='md'", {"dates": "md"}, [0, 7, 14]),
        ("0,1,2,3|9,4,2,3|7,1,1,2", "across=", {"across": True}, [0, 1, 2, 3]),
        ("Pond,1,2,5|a,4,2,3|b,1,1,2", "across=", {"across": True}, [1, 2, 5]),
        ("Time,k,N|dawn,1,4|noon,2,2|dusk,3,3", "'Time' has times such as 'dawn'", {"time": "k"}, [1, 2, 3]),
        ("dose,day,N|0,0,4|0,1,5|9,0,4|9,1,2", "by='dose'", {"by": "dose"}, [0, 1]),
    ],
)  # fmt: skip
def test_it_asks_and_takes_the_answer(read, lines, words, options, t):
    with pytest.raises(pp.JaxppError, match=words):
        read(lines)
    assert read(lines, **options)[0].t.tolist() == t


def test_it_says_what_it_left_out(read):
    lines = ",day,plot,cover,lake,notes,N|1,0,4,high,Erie,wet,5|2,1,7,low,Erie,dry,3"
    series, said = read(lines)
    assert "'plot'" in said and "'cover'" in said and "notes" not in said
    assert "'notes'" in str(series) and series.labels == {"lake": "Erie"}
    assert not read(lines, columns="N")[1]


def test_replicates_share_a_calendar_and_keep_their_labels(read):
    rows = [
        f"2021-03-{day + dose:02},{dose},{jar},{name},{day + len(name)}"
        for dose in (0, 5) for jar in "AB" for day in (1, 2) for name in ("algae", "flea")
    ]  # fmt: skip
    lines = "|".join(["date,dose,jar,species,count", *rows])
    with pytest.raises(pp.JaxppError, match="read_replicates"):
        read(lines)
    jars, _ = read(lines, pp.read_replicates, split=["dose", "jar"])
    last = jars["5, B"]
    assert len(jars) == 4 and last.t.tolist() == [5, 6] and last.origin == "2021-03-01"
    assert last.labels == {"dose": 5, "jar": "B"} and last.y.tolist() == [[6, 5], [7, 6]]


def test_a_frame_is_held_to_the_same_rule():
    with pytest.raises(pp.JaxppError, match="set_index"):
        as_replicates(pandas.DataFrame({"P": [4, 2, 3], "D": [1, 2, 3]}))
    with pytest.warns(pp.JaxppWarning, match="cover"):
        [series] = as_replicates(
            pandas.DataFrame({"Day": [0, 1], "T": [9, 8], "cover": ["1%", "2%"]})
        )
    assert series.names == ("T",)


def test_a_frame_indexed_by_time_keeps_every_column():
    frame = pandas.DataFrame({"Day": [0, 1], "Second instar": [3, 4], "N": [1, 2]})
    [series] = as_replicates(frame.set_index("Day"))
    assert series.names == ("Second instar", "N")


@needs_shared
def test_the_known_hard_files():
    for name, case in json.loads((FAULTS / "expected.json").read_text()).items():
        try:
            with warnings.catch_warnings(action="ignore"):
                series = pp.read_series(FAULTS / name, **case["options"])
        except pp.JaxppError as error:
            assert all(word in str(error) for word in case["must_name"])
            continue
        right = case["right"]
        assert series.t == pytest.approx(right["t"]) and series.origin == right["origin"]
        columns = {key: np.array(values, float) for key, values in right["columns"].items()}
        np.testing.assert_equal(dict(zip(series.names, series.y.T)), columns)
