"""From a file of counts to a fit, a posterior and a risk, on the command line."""

import json

import numpy as np
import pytest

import jaxpp as pp
from tests.fitting.test_process_noise import voles
from tests.support import python

MODEL = """
[parameters]
r = 0.25
K = 50
s = 0.5
[growth]
vole = "r*log(K/vole)"
[noise]
vole = "s"
"""


@pytest.mark.slow
def test_a_saved_fit_needs_only_a_threshold_and_a_time(tmp_path):
    def command(*words, code=0):
        done = python("-m", "jaxpp", *words, cwd=tmp_path)
        assert done.returncode == code and "Traceback" not in done.stderr, done.stderr
        return json.loads(done.stdout) if "--json" in words else done.stderr

    logs, rng = voles(t := 1985 + np.arange(40.0))
    rows = [f"{year:g},{'<20' if y < 20 else y}" for year, y in zip(t, rng.lognormal(logs, 0.1))]
    (tmp_path / "counts.csv").write_text("\n".join(["year,vole", *rows]))
    (tmp_path / "voles.toml").write_text(MODEL)
    options = ("--process-noise", "--free", "K,s", "--errors", 0.1, "--detection-limit", 20)
    facts = command("fit", "voles.toml", "counts.csv", *options, "--held-back", 2, "--json")
    assert facts["process_noise"] and 70 < facts["params"]["K"] < 140
    saved = "results/voles-counts-fit.json"
    fit = pp.load(tmp_path / saved)
    asked = ("--threshold", 60, "--seed", 1, "--json")
    right = pp.extinction_risk(fit.model, t=2034, threshold=60, draws=fit, seed=1).probability[0]
    assert command("risk", saved, "-T", 2034, *asked)["probability"][-1] == [right]
    assert "--ahead" in command("risk", saved, "-T", 10, "--threshold", 60, code=2)
    command("posterior", saved, "--prior", "K=lognormal:100:2", "--draws", 1000, "--seed", 1)
    found = command("risk", "results/voles_counts_fit-posterior.json", "--ahead", 10, *asked)
    assert found["probability"][-1][0] == pytest.approx(right, abs=0.06)
