"""`jaxpp sensitivity` and `jaxpp optimize`, from a model file and from a saved fit."""

import json

import numpy as np
import pytest

import jaxpp as pp

COD = pp.Model({"N": "r*(1 - N/K) - H"}, params={"r": 1, "K": 100, "H": 0}, initial=[5], name="cod")
WINDOW = ("--time", "1", "--transient", "100")


def facts(run_here, *arguments):
    code, out, error = run_here(*arguments, "--json")
    assert code == 0, error
    return json.loads(out)


@pytest.mark.slow
def test_from_a_model_file(run_here, tmp_path):
    pp.save(COD, tmp_path / "cod.toml")
    found = facts(
        run_here, "sensitivity", "cod.toml", "mean(N)", "K=lognormal:100:1.2", "r=1:2", *WINDOW
    )
    assert found["total"] == pytest.approx({"K": 1, "r": 0}, abs=0.02)
    asked = ("optimize", "cod.toml", "H=0:1", "--maximize", "mean(H*N)", *WINDOW)
    assert facts(run_here, *asked, "--subject-to", "lowest(N) > 70")["value"] == pytest.approx(21)
    assert pp.load(tmp_path / "results/cod-optimum.toml").params["H"] == pytest.approx(0.3)
    curve = facts(run_here, *asked, "--risk", "H", "--limit", "0.1", "--limit", "0.8")
    assert curve["value"] == pytest.approx([9, 25])


@pytest.mark.slow
def test_from_a_saved_fit(run_here, tmp_path):
    t = np.arange(12.0)
    counts = 100 / (1 + 19 * np.exp(-t)) * np.random.default_rng(0).lognormal(0, 0.01, len(t))
    fit = pp.fit(COD, pp.Series(2000 + t, counts, ["N"]), ["r", "K"])
    pp.save(fit, tmp_path / "fit.json")
    best = facts(
        run_here,
        "optimize",
        "fit.json",
        "H=0:1",
        "--maximize",
        "mean(H*N)",
        *WINDOW,
        "--replicates",
        "200",
    )
    assert best["value"] == pytest.approx(fit.params["r"] * fit.params["K"] / 4, 0.01)
    assert best["settings"]["t0"] == 2011 and best["error"] > 0
    found = facts(run_here, "sensitivity", "fit.json", "mean(N)", *WINDOW)
    assert found["total"] == pytest.approx({"K": 1, "r": 0}, abs=0.02)


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        (("sensitivity", "lotka_volterra", "mean(prey)"), "Give the range"),
        (("optimize", "rosenzweig_macarthur", "K=1", "--maximize", "K"), "LOW:HIGH"),
        (("optimize", "rosenzweig_macarthur", "K=1:2"), "one of maximize"),
        (("optimize", "rosenzweig_macarthur", "K=1:2", "--limit", "1"), "--risk"),
    ],
)
def test_bad_input_gets_one_message(run_here, arguments, said):
    code, _, error = run_here(*arguments, "--time", "1")
    assert code == 2 and said in error and "Traceback" not in error
