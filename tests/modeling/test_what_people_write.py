"""Definitions, tables, backward time and labelled inputs."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxpp as pp
from jaxpp.results import documents
from tests.support import DATA, command_line, structured, written

POND = structured("warming_pond")
DRIVEN = written(params={"r": 1.0}, x="r")
TWO = written(params={"a": 1.0, "b": 2.0}, x="a", y="-b")


def test_definitions_are_in_results_plots_and_files(tmp_path):
    t = np.array([0, 5, 21.0])
    run = pp.simulate(POND, [[1, 0.5], [2, 0.5]], t, {"a": [0.9, 0.5]})
    attack = np.array([[0.9], [0.5]]) * 2 ** ((np.array([5, 8.5, 12.5]) - 10) / 10)
    np.testing.assert_allclose(run.definitions["attack"], attack)
    clearance = attack / (1 + attack * 0.8 * run.y[..., 0])
    np.testing.assert_allclose(run.definitions["clearance"], clearance)
    np.testing.assert_allclose(
        pp.solve(POND, t=t).definitions["clearance"], clearance[0], rtol=1e-6
    )
    for suffix in ("nc", "json", "csv"):
        again = pp.load(pp.save(run, tmp_path / f"run.{suffix}"))
        assert documents.plain(again) == documents.plain(run)
    stored = pp.simulate(
        POND, [[1, 0.5], [2, 0.5]], t, {"a": [0.9, 0.5]}, store=tmp_path / "r.zarr"
    )
    np.testing.assert_allclose(stored.definitions["clearance"], clearance)
    [panel] = pp.plot(run, "time", species=["attack"]).axes
    np.testing.assert_allclose(panel.lines[1].get_ydata(), attack[1])
    assert [ax.get_ylabel() for ax in pp.plot(stored, "definitions").axes] == list(run.definitions)


def test_python_definitions_reach_the_equations():
    model = pp.Model(
        lambda t, x, p: [1 - p["crowding"]],
        species=["x"],
        params={"K": 4},
        definitions={"half": "x/2", "crowding": lambda t, x, p: 2 * p["half"] / p["K"]},
    )
    assert pp.simulate(model, [1], 50).definitions["crowding"] == pytest.approx(1)


@pytest.mark.parametrize("rows", [10, 10_000])
def test_the_solver_steps_to_every_knot(rows):
    t, values = np.linspace(0, 5, rows), np.random.default_rng(0).normal(size=rows)
    run = pp.simulate(DRIVEN, [1], 5, {"r": pd.Series(values, t)})
    assert run.log_y[0] == pytest.approx(np.trapezoid(values, t), abs=1e-10)


def test_a_tables_program_does_not_grow_with_its_rows():
    def steps(rows):
        model = DRIVEN.with_params(r=pp.Series(np.arange(rows), np.ones((rows, 1)), ["r"]))
        return len(str(model.equations.jaxpr).splitlines())

    assert steps(10_000) == pytest.approx(steps(10), abs=5)


def test_going_past_a_table_warns_once():
    with pytest.warns(UserWarning, match="past the end of the table temperature") as caught:
        pp.simulate(POND, [[1, 1]] * 300, [10, 50], chunk=100)
    assert [w.filename for w in caught] == [__file__]


def test_a_table_from_a_file_stays_in_its_folder(tmp_path):
    (tmp_path / "weather.csv").write_text("day;rain;wind\n0;1,5;9\n2;2,5;9\n")
    text = '[tables]\nrain = {file = "%s", column = "rain"}\n[growth]\nx = "rain"\n'
    (tmp_path / "wet.toml").write_text(text % "weather.csv")
    model = pp.load_model(tmp_path / "wet.toml")
    assert pp.simulate(model, [1], 2).log_y[0] == pytest.approx(4)
    (tmp_path / "inner").mkdir()
    again = pp.load(pp.save(model, tmp_path / "inner" / "copy.toml"))
    assert again.tables["rain"].values.tolist() == [1.5, 2.5]
    (tmp_path / "inner" / "wet.toml").write_text(text % "../weather.csv")
    with pytest.raises(ValueError, match="folder"):
        pp.load_model(tmp_path / "inner" / "wet.toml")


@pytest.mark.parametrize("name", ["stage_predator", "warming_pond"])
def test_time_runs_backward_to_the_start(name):
    model = structured(name)
    there = pp.simulate(model, t=4, rtol=1e-11).y
    back = pp.simulate(model, there, [2, 0], t0=4, rtol=1e-11)
    np.testing.assert_allclose(back.y[-1], model.initial, rtol=1e-7)


def test_labels_decide_and_positions_do_not():
    right = np.array([[3 * np.e, 5 * np.exp(-2)], [np.e**2, 7 * np.exp(-2)]])
    assert pp.simulate(TWO, pd.Series({"y": 5, "x": 3}), 1).y == pytest.approx(right[0])
    starts = pd.DataFrame({"y": [5, 7], "x": [3, 1]}, ["north", "south"])
    run = pp.simulate(TWO, starts, 1, {"a": pd.Series({"south": 2.0, "north": 1.0})})
    np.testing.assert_allclose(run.y, right)
    array = xr.DataArray([[5, 7], [3, 1]], {"species": ["y", "x"]}, ("species", "site"))
    np.testing.assert_allclose(pp.simulate(TWO, array, 1, {"a": [1, 2]}).y, right)
    with pytest.raises(ValueError, match="z"):
        pp.simulate(TWO, pd.Series({"z": 5, "x": 3}), 1)


def test_saved_structure_opens():
    result = pp.load(DATA / "formats" / "1" / "structured_verdict.json")
    assert result.witness.shape == (4,) and result.model.groups == {"fish": ("young", "old")}
    assert result.model.traits == ("z",) and result.model.domain == ("z <= 1",)
    assert list(result.model.definitions) == ["attack"] and list(result.model.tables) == ["warmth"]


@pytest.mark.slow
def test_the_command_line_shows_the_structure_and_the_definitions(tmp_path):
    pond, patches = (
        DATA / "structured" / f"{name}.toml" for name in ("warming_pond", "two_patches")
    )
    assert "groups: prey1+prey2, predator1+predator2" in command_line("models", patches).stdout
    [facts] = json.loads(command_line("models", pond, "--json").stdout)["models"]
    assert facts["parameters"]["temperature"]["t"] == [0, 10, 20, 22, 35]
    done = command_line("simulate", pond, "--t-end", "-3", "--out", tmp_path)
    assert done.returncode == 0 and (tmp_path / "warming_pond-definitions.png").exists()
