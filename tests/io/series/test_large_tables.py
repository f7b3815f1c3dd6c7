"""Tables near and past the limits."""

import sys
import zipfile

import numpy as np
import openpyxl
import pytest

import jaxpp as pp


def calls_to_read(path):
    """A measure of work that does not depend on the machine."""
    count = 0

    def counting(*_):
        nonlocal count
        count += 1

    sys.setprofile(counting)
    try:
        pp.read_series(path)
    finally:
        sys.setprofile(None)
    return count


def tall(n):
    return "t,x,y\n" + "".join(f"{i},{i}.25,7\n" for i in range(n))


def wide(n):
    rows = (",".join([f"{t}", *[f"{t}.25"] * n]) for t in range(3))
    return "\n".join(["t," + ",".join(f"x{i}" for i in range(n)), *rows])


def long(n):
    return "t,species,count\n" + "".join(f"{t},s{i},{i}\n" for t in range(3) for i in range(n))


@pytest.mark.parametrize("table", [tall, wide, long])
def test_work_grows_no_faster_than_the_file(tmp_path, table):
    for n in (1000, 4000):
        (tmp_path / f"{n}.csv").write_text(table(n))
    assert pp.read_series(tmp_path / "4000.csv").y.size in (8000, 12_000)
    assert calls_to_read(tmp_path / "4000.csv") < 4.1 * calls_to_read(tmp_path / "1000.csv")


@pytest.mark.slow
def test_a_table_at_the_limit(tmp_path):
    (tmp_path / "data.csv").write_text(tall(660_000))
    np.testing.assert_array_equal(
        pp.read_series(tmp_path / "data.csv").y[:, 0], np.arange(660_000) + 0.25
    )


def test_many_short_rows_give_few_warnings(tmp_path):
    (tmp_path / "data.csv").write_text(tall(3) + "".join(f"{i},1\n" for i in range(3, 100)))
    with pytest.warns(pp.JaxppWarning) as warnings:
        pp.read_series(tmp_path / "data.csv")
    assert len(warnings) == 6 and "92 more lines" in str(warnings[-1].message)


def test_a_long_format_that_would_spread_too_far_is_refused(tmp_path):
    rows = "".join(f"{i},s{i},1\n" for i in range(5000))
    (tmp_path / "data.csv").write_text("t,species,count\n" + rows)
    with pytest.raises(pp.JaxppError, match="each of 5,000 names"):
        pp.read_series(tmp_path / "data.csv")


@pytest.mark.parametrize(
    ("part", "end", "filling"),
    [
        ("sheet1.xml", b"</sheetData>", b"<row>" + b"<c/>" * 3_000_000 + b"</row>"),
        ("sheet1.xml", b"</sheetData>", b"<row>" + b"<c/>" * 1_000_000 + b"</row>"),
        ("sheet1.xml", b"</sheetData>", b"<row/>" * 3_000_000),
        ("sheet1.xml", b"</sheetData>", b"<x/>" * 3_000_000),
        ("styles.xml", b"</cellXfs>", b"<xf/>" * 3_000_000),
    ],
    ids=["cells", "one row", "rows", "other elements", "styles"],
)
def test_a_swollen_workbook_is_refused_before_it_is_parsed(
    tmp_path, monkeypatch, part, end, filling
):
    book = openpyxl.Workbook()
    for row in [("t", "x"), (0, 1), (1, 2)]:
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    with (
        zipfile.ZipFile(tmp_path / "a.xlsx") as old,
        zipfile.ZipFile(tmp_path / "b.xlsx", "w", zipfile.ZIP_DEFLATED) as new,
    ):
        for name in old.namelist():
            content = old.read(name)
            new.writestr(
                name, content.replace(end, filling + end) if name.endswith(part) else content
            )
    monkeypatch.delattr(openpyxl, "load_workbook")
    with pytest.raises(pp.JaxppError, match=r"limit|too large"):
        pp.read_series(tmp_path / "b.xlsx")
