import json
import warnings

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxpp as pp
from tests.support import SHARED, needs_shared

PLAIN = "Year,Hare,Lynx\n1900,30.5,4\n1901,NA,6.125\n1902,1070.25,9.8\n1903,77,35.2\n"
T, Y = [1900, 1901, 1902, 1903], [[30.5, 4], [np.nan, 6.125], [1070.25, 9.8], [77, 35.2]]
HEAD, *ROWS = PLAIN.splitlines()


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "data.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return pp.read_series(path, **options)

    return read


def lines(*parts):
    return "\n".join(parts)


SAME = {
    "UTF-16": PLAIN.encode("utf-16"),
    "BOM and CRLF": PLAIN.replace("\n", "\r\n").encode("utf-8-sig"),
    "code page": f"Räuber und Beute\n{PLAIN}".encode("cp1252"),
    "semicolons": PLAIN.replace(",", ";").replace(".", ","),
    "tabs": PLAIN.replace(",", "\t"),
    "spaces": PLAIN.replace(",", "   "),
    "spaces and decimal commas": PLAIN.replace(",", " ").replace(".", ","),
    "thousands": PLAIN.replace("1070.25", '"1,070.25"'),
    "declared separator": "sep=|\n" + PLAIN.replace(",", "|"),
    "upper case": PLAIN.upper(),
    "comments": lines("# 1900, 1, 2", HEAD, ROWS[0], "# a note", *ROWS[1:]),
    "commented header": f"# {PLAIN}",
    "titles": lines("Pelts, Hudson Bay, in thousands", "Version,2", "", HEAD, *ROWS),
    "units below": lines(HEAD, "yr,thousands,thousands", *ROWS),
    "units above": lines("years,#/km2,#/km2", HEAD, *ROWS),
    "empty rows and columns": lines(",,,,", *(f",{row},\n,,,," for row in PLAIN.splitlines())),
    "index of pandas": lines(f",{HEAD}", *(f"{i},{row}" for i, row in enumerate(ROWS))),
    "row names of R": lines(HEAD, *(f'"{i}",{row}' for i, row in enumerate(ROWS, 1))),
    "reversed": lines(HEAD, *ROWS[::-1]),
    "total": PLAIN + "Total,1177.75,55.125\nSource: a ledger",
    **{
        f"missing as {text}": PLAIN.replace("NA", text) for text in ("", "nan", "#N/A", "-", "-999")
    },
}


@pytest.mark.filterwarnings("ignore::jaxpp.JaxppWarning")
@pytest.mark.parametrize("variant", SAME)
def test_one_table_saved_in_many_ways(read, variant):
    series = read(SAME[variant])
    assert [name.lower() for name in series.names] == ["hare", "lynx"] and series.t.tolist() == T
    np.testing.assert_array_equal(series.y, Y)


def test_no_header_and_a_workbook(read, tmp_path):
    np.testing.assert_array_equal(read(lines(*ROWS)).y, Y)
    book = openpyxl.Workbook()
    for row in (
        ["Pelts"],
        [],
        HEAD.split(","),
        *([t, *(None if np.isnan(v) else v for v in y)] for t, y in zip(T, Y)),
    ):
        book.active.append(row)
    book.save(tmp_path / "data.xlsx")
    np.testing.assert_array_equal(pp.read_series(tmp_path / "data.xlsx").y, Y)


@pytest.mark.parametrize(
    "dates",
    [
        "2020-01-30 2020-02-02T12:00",
        "30/01/2020 02/02/2020_12:00",
        "1/30/20 2/2/20_12:00_PM",
        "30_Jan_2020 2_Feb_2020_12:00",
    ],
)
def test_dates_become_days(read, dates):
    series = read(
        lines("when,x", *(f"{d.replace('_', ' ')},{i}" for i, d in enumerate(dates.split())))
    )
    assert series.t.tolist() == [0, 3.5] and series.origin == "2020-01-30"


LONG = "day,species,count,plot\n1,a,1,n\n1,b,2,n\n2,a,3,n\n1,a,7,s\n2,b,8,s\n"


@pytest.mark.parametrize(
    ("content", "cause", "settled", "t"),
    [
        ("date,x\n01/02/2020,1\n01/03/2020,2", "dates='dmy'", {"dates": "dmy"}, [0, 29]),
        ("year,day,x\n1,10,5\n2,20,3", "time=", {"time": "day"}, [10, 20]),
        ("a,b\n5,1\n2,2\n7,4", "time=", {"time": 1}, [1, 2, 4]),
        ("t,x\n1,1\n1,3\n2,5", "repeats=", {"repeats": "mean"}, [1, 2]),
        ("t;x\n1;1,234\n2;5", "decimal=", {"decimal": ","}, [1, 2]),
        ("t,x\n1,1\n2,<5\n3,2", "Line 3.*missing=", {"missing": ["<5"]}, [1, 2, 3]),
        (LONG, "where={'plot': 'n'}", {"where": {"Plot": "N"}}, [1, 2]),
    ],
    ids=lambda case: case if isinstance(case, str) and "\n" not in case else "",
)
def test_what_is_ambiguous_names_the_option_that_settles_it(read, content, cause, settled, t):
    with pytest.raises(pp.JaxppError, match=f"data.csv.*{cause}"):
        read(content)
    assert read(content, **settled).t.tolist() == t


def test_long_format(read):
    series = read(LONG.replace("2,a", "2,A."), where={"plot": "n"})
    assert series.names == ("a", "b")
    np.testing.assert_array_equal(series.y, [[1, 2], [3, np.nan]])


def test_rows_out_of_order_are_sorted_with_a_warning(read):
    with pytest.warns(pp.JaxppWarning, match="out of order"):
        assert read("t,x\n2,1\n1,5").y.tolist() == [[5], [1]]


@pytest.mark.parametrize(
    "content",
    [
        "",
        "only words",
        b"\0\1\2",
        b"PK\3\4x",
        PLAIN.replace("30.5", "30,5"),
        PLAIN.replace("1901", ""),
        PLAIN.replace("1903", "19O3"),
        PLAIN.replace("1900", "19OO"),
        "t x y\n1 2 3\n2 4\n3 5 6",
        "t,x\n" + "1,1\n" * 6_000_000,
    ],
    ids=range(10),
)
def test_damage_is_refused(read, content):
    with pytest.raises(pp.JaxppError):
        read(content)


@given(st.lists(st.floats(0, 1e12), min_size=2, max_size=8), st.sampled_from([",", ";", "\t", " "]))
def test_numbers_come_back_exactly(tmp_path_factory, values, separator):
    path = tmp_path_factory.mktemp("table") / "data.txt"
    path.write_text(
        lines(f"t{separator}x", *(f"{i}.5{separator}{v!r}" for i, v in enumerate(values)))
    )
    assert pp.read_series(path).y[:, 0].tolist() == values


@needs_shared
def test_real_files():
    for name, entry in json.loads((SHARED / "expected.json").read_text()).items():
        for known in entry.get("groups", [entry]):
            with warnings.catch_warnings(action="ignore"):
                series = pp.read_series(SHARED / name, where=known.get("where"))
            assert series.names == tuple(known["columns"]), name
            assert (len(series.t), series.t[0], series.t[-1]) == (
                known["rows"],
                known["t_first"],
                known["t_last"],
            )
            for column, facts in zip(series.y.T, known["columns"].values()):
                assert (np.isfinite(column).sum(), np.nansum(column)) == pytest.approx(
                    (facts["count"], facts["sum"])
                )
    assert pp.read_series(
        SHARED / "huffaker_1963.csv", where={"Treatment": "24 weeks"}
    ).y.shape == (24, 2)
