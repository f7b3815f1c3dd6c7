import csv
import json

import jax
import numpy as np
import pytest
import xarray

import jaxpp as pp
from jaxpp.io import netcdf, saving
from tests.support import DATA

MODEL = pp.models.lotka_volterra
SUFFIXES = ["nc", "json", "csv"]


@pytest.fixture(scope="module")
def run():
    y0 = pp.cloud([0, 1], [0, 2], n=3, seed=11)
    return pp.simulate(MODEL, y0, [0, 1, 900], params={"gamma": [[1], [2]]})


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_result_comes_back_whole(tmp_path, run, suffix):
    again = pp.load(pp.save(run, tmp_path / f"run.{suffix}"))
    assert again.to_xarray().identical(run.to_xarray())
    assert (str(again), again.settings) == (str(run), run.settings)
    assert again.model.params == run.model.params
    assert again.model.derivatives(0, [2, 3]).tolist() == [-4, 3]


def test_other_programs_can_read_the_files(tmp_path, run):
    with xarray.open_dataset(pp.save(run, tmp_path / "run.nc")) as data:
        assert (data.format_version, data.seed, data.rtol) == (1, 11, 1e-8)
        np.testing.assert_array_equal(
            data.log_y.sel(species="predator", gamma=2), run.log_y[1, ..., 1]
        )
    with pp.save(run, tmp_path / "run.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == run.y.size and float(rows[-1]["log_y"]) == run.log_y.flat[-1]


@pytest.mark.slow
@pytest.mark.versions
def test_awkward_names_and_equations_survive(tmp_path):
    model = pp.Model(lambda t, x, p: -jax.scipy.special.erf(x), species=("=cmd()", "a/b"))
    run = pp.simulate(model, [1, 2], [1])
    for suffix in SUFFIXES:
        again = pp.load(pp.save(run, tmp_path / f"run.{suffix}"))
        assert again.species == model.species and (again.y == run.y).all()
    with (tmp_path / "run.csv").open() as file:
        assert not any(cell.startswith("=") for row in csv.reader(file) for cell in row)
    with pytest.raises(pp.JaxppError, match="Build the Model again"):
        pp.simulate(again.model, [1, 2], 1)


def test_a_failed_write_leaves_the_old_file(tmp_path, run, monkeypatch):
    def full_disk(result, path):
        path.write_text("half")
        raise OSError(28, "No space left on device")

    path = pp.save(run, tmp_path / "run.nc")
    monkeypatch.setitem(saving._FORMATS, ".nc", (full_disk, netcdf.read))
    with pytest.raises(OSError, match="No space"):
        pp.save(run, path)
    assert list(tmp_path.iterdir()) == [path] and str(pp.load(path)) == str(run)


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("kept", [0, 0.5, 0.98])
def test_a_cut_file_is_refused(tmp_path, run, suffix, kept):
    path = pp.save(run, tmp_path / f"run.{suffix}")
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(pp.JaxppError, match="damaged"):
        pp.load(path)


def test_a_later_format_asks_for_an_upgrade(tmp_path):
    (tmp_path / "run.json").write_text(json.dumps({"format_version": 2}))
    with pytest.raises(pp.JaxppError, match="Upgrade"):
        pp.load(tmp_path / "run.json")


@pytest.mark.parametrize("path", sorted((DATA / "formats").glob("*/simulation.*")), ids=str)
def test_simulations_of_every_released_format_open(path):
    run = pp.load(path)
    np.testing.assert_allclose(run.y[..., 1], run.y0[:, None, 1] * np.exp(-run.t), rtol=1e-7)
    assert run.model.params["gamma"] == 1 and run.settings["seed"] == 0


def test_events_do_not_repeat_the_rows_of_a_csv_file(tmp_path):
    cull = pp.Event(every=1, set={"predator": "0.9*predator"})
    run = pp.simulate(MODEL.extended(events=[cull]), t=range(11))
    path = pp.save(run, tmp_path / "run.csv")
    assert len(path.read_text().splitlines()) == 1 + 11 * 2
    assert pp.load(path).to_xarray().identical(run.to_xarray())
