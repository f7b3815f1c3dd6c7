import json
import os

import pytest

import jaxpp as pp
from tests.support import command_line, python


def test_help_does_not_import_jax():
    done = python("-X", "importtime", "-m", "jaxpp", "simulate", "--help")
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "--scenario" in done.stdout and "typer" in imported and "jax" not in imported


def test_the_main_job_and_its_cache(tmp_path):
    arguments = (
        "simulate",
        "nonautonomous_two_prey",
        "--scenario",
        "permanence",
        "--out",
        tmp_path,
    )
    environment = os.environ | {"JAXPP_CACHE_DIR": str(tmp_path / "cache")}
    text = command_line(*arguments, env=environment).stdout
    assert all(
        fact in text for fact in ("5,000 members", "1.555901", "3.673033", "dying out in all")
    )
    cached = set((tmp_path / "cache").rglob("*"))
    facts = json.loads(command_line(*arguments, "--json", env=environment).stdout)
    assert cached and cached == set((tmp_path / "cache").rglob("*"))
    assert facts["species"]["x1"]["dying"] == 5000 and 1e-57 < facts["species"]["x1"]["max"] < 1e-53
    assert pp.load(facts["files"][0]).y.shape[0] == 5000 and facts["files"][1].endswith(".png")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("lotka_voltera", "Did you mean 'lotka_volterra'"),
        ("none.toml", "no such file"),
        ("hybrid_food_chain --scenario caos", "'chaos'"),
        ("lotka_volterra --set alpha", "NAME=VALUE"),
        ("lotka_volterra --set alfa=1", "'alpha'"),
        ("lotka_volterra --set alpha=9**9**9", "too large"),
        ("lotka_volterra --set prey=-1", "negative"),
        ("lotka_volterra --members 0", "at least 1"),
        ("lotka_volterra --members 1000000000", "memory"),
        ("lotka_volterra --box 1", "LOW:HIGH"),
        ("lotka_volterra --out /dev/null/x", "--out"),
    ],
)
def test_bad_input_exits_2_with_one_message(run_here, arguments, cause):
    code, out, error = run_here("simulate", *arguments.split())
    assert code == 2 and not out and cause in error and error.count("\n") == 1


def test_models_lists_every_model_and_writes_their_files(run_here, tmp_path):
    code, out, _ = run_here("models", "--json", "--out", "files")
    assert code == 0 and [m["name"] for m in json.loads(out)["models"]] == pp.models.__all__
    assert pp.load_model(tmp_path / "files" / "hastings_powell.toml").params["b1"] == 3
