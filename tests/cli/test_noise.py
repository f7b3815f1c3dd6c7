"""The commands on a model with noise."""

import json

import numpy as np
import pytest

import jaxpp as pp
from tests.support import DATA

FELLER, LOGISTIC = (str(DATA / "noise" / f"{name}.toml") for name in ("feller", "logistic"))


def test_risk(run_here, tmp_path):
    code, out, error = run_here("risk", FELLER, "-T", "3", "--seed", "1", "--json")
    assert code == 0, error
    facts = json.loads(out)
    assert facts["probability"][-1] == pytest.approx([np.exp(-1.2 / (1 - np.exp(-0.9)))], abs=0.014)
    assert pp.load(tmp_path / facts["files"][0]).seed == facts["seed"] == 1


@pytest.mark.slow
def test_risk_over_a_parameter_paths_and_a_sweep(run_here, tmp_path):
    for command in (
        "risk sigma=0.2:1:3 --threshold 0.5 --replicates 100 -T 5",
        "simulate --replicates 20 --seed 3 -T 5",
        "sweep sigma=0:2:9",
        "sweep sigma=0:2:5 r=0.5:1:4",
    ):
        verb, *rest = command.split()
        code, out, error = run_here(verb, LOGISTIC, *rest, "--json")
        assert code == 0, error
        assert all((tmp_path / name).stat().st_size for name in json.loads(out)["files"])


@pytest.mark.parametrize(
    ("arguments", "words"),
    [((LOGISTIC,), "--threshold"), (("lotka_volterra", "--threshold", "1"), "has no noise")],
)
def test_risk_says_what_it_lacks(run_here, arguments, words):
    code, _, error = run_here("risk", *arguments)
    assert code == 2 and words in error
