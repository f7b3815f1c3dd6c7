"""A saved file that another program has sorted or saved again loads right, or is refused."""

import csv

import numpy as np
import pandas as pd
import pytest
import xarray
from hypothesis import given
from hypothesis import strategies as st

import jaxpp as pp
from tests.support import DATA

MODEL = pp.models.lotka_volterra


@pytest.fixture(scope="module")
def run():
    y0 = pp.cloud([0, 1], [0, 2], n=3, seed=11)
    return pp.simulate(MODEL, y0, [0, 1 / 3, 2, 10], params={"gamma": [[2], [1 / 7]]})


def assert_right(path, run):
    loaded = pp.load(path)
    xarray.testing.assert_allclose(loaded.to_xarray(), run.to_xarray(), rtol=1e-12, atol=0)
    assert loaded.stiff.dtype == bool and loaded.status.dtype == run.status.dtype


def rewritten(path, change=lambda cell: cell, order=list, encoding="utf-8", **dialect):
    with path.open(newline="") as file:
        head, *rows = csv.reader(file)
    with path.open("w", newline="", encoding=encoding) as file:
        cells = ([*map(change, row[:-1]), row[-1]] for row in order(rows))
        csv.writer(file, **dialect).writerows([head, *cells])
    return path


def as_r_writes(cell):
    words = {"True": "TRUE", "False": "FALSE", "nan": "NA", "-inf": "-Inf"}
    return words.get(cell) or (cell if cell.isalpha() else f"{float(cell):.15g}")


@given(st.randoms())
def test_rows_in_any_order(tmp_path_factory, run, random):
    path = pp.save(run, tmp_path_factory.mktemp("rows") / "run.csv")
    assert_right(rewritten(path, order=lambda rows: random.sample(rows, len(rows))), run)


@pytest.mark.parametrize(
    "dialect",
    [
        dict(change=as_r_writes, quoting=csv.QUOTE_ALL, lineterminator="\n"),
        dict(
            change=lambda c: as_r_writes(c).replace(".", ","), delimiter=";", encoding="utf-8-sig"
        ),
        dict(delimiter="\t", encoding="utf-16"),
        dict(lineterminator="\r"),
    ],
    ids=["R", "European spreadsheet", "Unicode text", "old Mac"],
)
def test_saved_again_by_another_program(tmp_path, run, dialect):
    assert_right(rewritten(pp.save(run, tmp_path / "run.csv"), **dialect), run)


def test_true_stays_true(tmp_path, run):
    from dataclasses import replace

    stiff = replace(run, stiff=np.array([[True, False, True], [False, False, True]]))
    assert_right(rewritten(pp.save(stiff, tmp_path / "run.csv"), as_r_writes), stiff)


def test_columns_in_any_order_beside_an_index(tmp_path, run):
    frame = pd.read_csv(pp.save(run, tmp_path / "run.csv"))
    frame.sort_values(["y", "t"])[frame.columns[::-1]].to_csv(tmp_path / "run.csv")
    assert_right(tmp_path / "run.csv", run)


def test_rounding_is_reported(tmp_path, run):
    frame = pd.read_csv(pp.save(run, tmp_path / "run.csv"))
    frame.round({"y": 2}).to_csv(tmp_path / "run.csv")
    with pytest.warns(pp.JaxppWarning, match="'y'.*rounded"):
        pp.load(tmp_path / "run.csv")


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (lambda f: f.iloc[:-1], "1 of its 48 rows are missing"),
        (lambda f: f.iloc[[*range(47), 5]], "1 of its 48 rows are missing"),
        (lambda f: f.drop(columns="log_y"), "'log_y' is missing"),
        (lambda f: f.replace("prey", "hare"), "'hare' is no value of species"),
        (lambda f: f.assign(stiff="perhaps"), "'stiff' holds 'perhaps'"),
        (lambda f: f.assign(y0=np.sort(f.y0)[::-1] + f.t), "differ in the column 'y0'"),
        (lambda f: f.set_index("species").T.reset_index(), "no column 'jaxpp'"),
    ],
)
def test_an_edited_table_is_refused_with_the_cause(tmp_path, run, edit, cause):
    edit(pd.read_csv(pp.save(run, tmp_path / "run.csv"))).to_csv(tmp_path / "run.csv", index=False)
    with pytest.raises(pp.JaxppError, match=cause):
        pp.load(tmp_path / "run.csv")


def test_repeated_labels_load_only_in_their_own_order(tmp_path):
    series = pp.Series([0, 1, 1, 2], [1, 2, 3, 4])
    path = pp.save(series, tmp_path / "series.csv")
    assert (pp.load(path).y == series.y).all()
    with pytest.raises(pp.JaxppError, match="not what was saved"):
        pp.load(rewritten(path, order=lambda rows: [rows[i] for i in (0, 2, 1, 3)]))


def test_a_description_on_several_rows(tmp_path, monkeypatch, run):
    monkeypatch.setattr("jaxpp.io.tidy._CELL", 300)
    path = pp.save(run, tmp_path / "run.csv")
    assert_right(path, run)
    assert_right(rewritten(path, order=lambda rows: rows[::-1]), run)


@pytest.mark.parametrize(
    "edit",
    [
        lambda d: d.sortby("species"),
        lambda d: d.sortby("gamma").isel(t=[2, 0, 3, 1]),
        lambda d: d.transpose("species", "t", ...).sortby("t", ascending=False),
    ],
)
def test_netcdf_sorted_or_transposed(tmp_path, run, edit):
    edit(xarray.load_dataset(pp.save(run, tmp_path / "run.nc"))).to_netcdf(
        tmp_path / "edited.nc", engine="h5netcdf"
    )
    assert_right(tmp_path / "edited.nc", run)


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (lambda d: d.isel(member_1=[2, 1, 0]), "along an axis without labels"),
        (lambda d: d.isel(t=[0, 1]), "no longer has the dimensions"),
        (lambda d: d.isel(t=[0, 1, 1, 3]), "cannot be put in order by 't'"),
        (lambda d: d.assign_coords(t=d.t + 1), "no value of t"),
        (lambda d: d.drop_vars("fate"), "'fate' is missing"),
    ],
)
def test_edited_netcdf_is_refused_with_the_cause(tmp_path, run, edit, cause):
    edit(xarray.load_dataset(pp.save(run, tmp_path / "run.nc"))).to_netcdf(
        tmp_path / "edited.nc", engine="h5netcdf"
    )
    with pytest.raises(pp.JaxppError, match=cause):
        pp.load(tmp_path / "edited.nc")


def test_files_of_the_first_release_load_by_their_labels_too(tmp_path):
    old = DATA / "formats" / "1"
    pd.read_csv(old / "simulation.csv").sort_values(["species", "t"]).to_csv(tmp_path / "run.csv")
    xarray.load_dataset(old / "simulation.nc").sortby("species").transpose().to_netcdf(
        tmp_path / "run.nc", engine="h5netcdf"
    )
    for name in ("run.csv", "run.nc"):
        assert_right(tmp_path / name, pp.load(old / "simulation.json"))


def test_a_file_saved_again_as_netcdf_3_is_refused_with_the_fix(tmp_path, run):
    path = pp.save(run, tmp_path / "run.nc")
    xarray.load_dataset(path).to_netcdf(tmp_path / "old.nc", engine="scipy")
    with pytest.raises(pp.JaxppError, match=r"netCDF-3.*engine='h5netcdf'"):
        pp.load(tmp_path / "old.nc")
