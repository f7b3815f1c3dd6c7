"""A start that is tied to parameters, and tables in steps and repeating."""

import jax
import numpy as np
import pytest

import jaxpp as pp

POND = """
[parameters]
K = 800
m = 0.3
[growth]
prey = "-m"
predator = "-m/2"
[initial]
prey = "K/2"
predator = 3
"""
EFFORT = """
[tables]
effort = { t = [2000, 2001, 2003], values = [0.5, 0.1, 0.2], between = "steps", repeat = 4 }
[growth]
cod = "-effort"
"""


def loaded(text, tmp_path):
    (tmp_path / "model.toml").write_text(text)
    return pp.load_model(pp.save(pp.load_model(tmp_path / "model.toml"), tmp_path / "again.toml"))


def test_a_tied_start_follows_its_parameter(tmp_path):
    model = loaded(POND, tmp_path)
    assert model.initial == (400, 3)
    assert model.with_params(K=10).initial == (5, 3)
    assert model.with_initial([1, 2]).with_params(K=10).initial == (1, 2)
    run = pp.simulate(model, t=1, params=pp.grid(K=[2, 4, 6], m=[0, 1]))
    assert run.y[..., 0] == pytest.approx(np.outer([1, 2, 3], [1, np.exp(-1)]))


@pytest.mark.parametrize(
    "initial", [["K", 1], {"a": lambda p: p["K"], "b": 1}, lambda t, x, p: (p["K"], 1)]
)
def test_a_tied_start_may_be_python(initial):
    model = pp.Model(lambda t, x, p: -x, species=["a", "b"], params={"K": 2}, initial=initial)
    assert model.with_params(K=7).initial == (7, 1)


def test_a_start_cannot_use_a_variable(tmp_path):
    with pytest.raises(pp.JaxppError, match="through a parameter"):
        loaded(POND.replace("K/2", "K - predator"), tmp_path)


@pytest.mark.slow
def test_a_tied_start_has_derivatives_and_is_fitted_through_its_parameter(tmp_path):
    model = loaded(POND, tmp_path)
    slope = jax.grad(lambda K: pp.solve(model, t=1, params={"K": K}).y[0])(800.0)
    assert slope == pytest.approx(np.exp(-0.3) / 2, rel=1e-7)
    t, rng = np.arange(10.0), np.random.default_rng(0)
    series = pp.Series(t, 70 * np.exp(-0.2 * t + rng.normal(0, 0.05, 10)), ["prey"])
    fit = pp.fit(model, series, y0={"predator": 3})
    (rate, level), covariance = np.polyfit(-t, np.log(series.y[:, 0]), 1, cov=True)
    assert set(fit.estimates) == {"K", "m"}
    assert [fit.params["K"], fit.params["m"]] == pytest.approx([2 * np.exp(level), rate], rel=1e-6)
    assert fit.standard_errors["K"] / fit.params["K"] == pytest.approx(
        covariance[1, 1] ** 0.5, 1e-4
    )
    assert fit.y0 == pytest.approx([np.exp(level), 3], rel=1e-6)
    again = pp.load(pp.save(fit, tmp_path / "fit.json"))
    assert again.predict([12]).y[0, 0] == pytest.approx(np.exp(level - 12 * rate), rel=1e-6)
    value = pp.log_likelihood(model, series)
    assert value(fit.params, None, 0.05) == pytest.approx(value(fit.params, fit.y0, 0.05))


def test_a_table_in_steps_repeats_both_ways(tmp_path):
    model = loaded(EFFORT, tmp_path)
    times = [1995.5, 1999.99, 2000, 2000.99, 2001, 2003.5, 2404.5]
    values = [float(model.params_at(t)["effort"]) for t in times]
    assert values == [0.2, 0.2, 0.5, 0.5, 0.1, 0.2, 0.5]
    assert pp.simulate(model, [1], 2401.5, t0=2000).log_y[0] == pytest.approx(-90.55, rel=1e-9)


@pytest.mark.slow
def test_a_repeating_table_is_a_season(tmp_path):
    assert pp.simulate(loaded(EFFORT, tmp_path), [1], 1959, t0=2000).log_y[0] == pytest.approx(9.2)
    warmth = {"t": [0, 100, 200], "values": [0.01, 0.05, 0.02], "repeat": 365}
    model = pp.Model(lambda t, x, p: p["r"] - x, species="n", tables={"r": warmth})
    cycle = pp.limit_cycle(model, [0.02])
    assert cycle.period == pytest.approx(365)
    assert cycle.log_multipliers[0].real == pytest.approx(-(3 + 3.5 + 165 * 0.015), rel=1e-6)


@pytest.mark.parametrize(
    ("entry", "message"),
    [({"repeat": 1}, "at least that"), ({"between": "cubic"}, "linear"), ({"repaet": 3}, "repeat")],
)
def test_a_wrong_form_of_a_table_is_named(entry, message):
    with pytest.raises(pp.JaxppError, match=message):
        pp.Model(
            lambda t, x, p: -x, species="n", tables={"r": {"t": [0, 2], "values": [1, 2], **entry}}
        )
