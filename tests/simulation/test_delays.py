"""Delay equations against closed forms and SciPy's method of steps."""

import itertools
import math
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import lambertw

import jaxpp as pp
from tests.support import by_steps, written

GESTATION = pp.models.wangersky_cunningham


def gestation(tau):
    def field(t, x, past):
        return [x[0] * (1 - x[0] / 3 - x[1]), 0.5 * past(t - tau).prod() - 0.4 * x[1]]

    return field


def linear(t, rate, lag):
    """The solution of x' = rate x(t - lag) that was 1 before 0."""
    turns = range(int(t // lag) + 2)
    return sum((rate * (t - (k - 1) * lag)) ** k / math.factorial(k) for k in turns)


def test_members_differ_in_their_lags_which_may_be_tiny_or_zero():
    t, lags = np.array([0.3, 1.5, 3, 12]), [0.05, 1.5, 2.9, 0, 1e-9]
    run = pp.simulate(GESTATION, t=t, params={"tau": lags}, rtol=1e-10)
    for lag, y in zip(lags[:3], run.y):
        np.testing.assert_allclose(
            y, list(map(by_steps(gestation(lag), [1, 0.5], lag, 12), t)), 1e-8
        )
    instant = lambda t, x: gestation(0)(t, x, lambda _: x)  # noqa: E731
    right = solve_ivp(instant, (0, 12), [1, 0.5], "DOP853", t, rtol=1e-12, atol=1e-14).y.T
    np.testing.assert_allclose(run.y[3:], [right, right], 1e-7)


@pytest.mark.slow
def test_the_order_of_convergence_survives_the_kinks():
    """The history jumps at the start. Steps that ran over its echoes would give an order of 1."""
    model = pp.models.hutchinson.with_params(tau=1.03)
    model = written("growth", dict(model.params), [2], {"history": {"N": 9}}, N="1 - N(t - tau)/K")
    field = lambda t, x, past: x * (1 - past(t - 1.03) / 10)  # noqa: E731
    right = by_steps(field, [2], 1.03, 8, lambda t: [9])(8)[0]
    steps = 1.03 / np.array([2.5, 3.5, 5.5, 7.5, 10.5])
    runs = [pp.simulate(model, t=8, rtol=0.1, max_dt=step) for step in steps]
    errors = [abs(run.y[0] / right - 1) for run in runs]
    order = -np.polyfit(np.log([run.steps for run in runs]), np.log(errors), 1)[0]
    assert order > 4.5
    for rtol in (1e-5, 1e-8, 1e-11):
        assert pp.simulate(model, t=8, rtol=rtol).y[0] == pytest.approx(right, rel=10 * rtol)


@pytest.mark.slow
def test_a_density_stays_exact_far_below_the_smallest_float():
    model = written("derivatives", initial=[1e-300], x="0.2*x(t - 1) - 2*x")
    run = pp.simulate(model, t=[500, 1500], rtol=1e-10)
    root = lambertw(0.2 * np.exp(2)).real - 2
    assert np.diff(run.log_y[:, 0])[0] / 1000 == pytest.approx(root, 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize(
    "births",
    [
        "N(t - 1)/(N(t - 1) + P(t - 1))*P(t - 1)",
        "2*(1 - exp(-P(t - 1)/2))",
        "N(t - 1) + P(t - 1) + 1 - sqrt((N(t - 1) + P(t - 1) + 1)^2 - 4*N(t - 1)*P(t - 1))",
    ],
)
def test_delayed_births_of_the_very_rare_keep_their_digits(births):
    model = written("derivatives", initial=[1, 1e-40], N="N*(1 - N)", P=births)
    logs = pp.simulate(model, t=3.5, rtol=1e-10).log_y
    assert logs[1] == pytest.approx(np.log(1e-40 * linear(3.5, 1, 1)), abs=1e-8)


@pytest.mark.slow
@pytest.mark.versions
def test_the_derivative_by_a_lag_moves_the_kinks():
    model = written("derivatives", {"lag": 0.7}, entries={"signed": ["x"]}, x="-x(t - lag)")
    slope = jax.grad(lambda lag: pp.solve(model, t=3.0, params={"lag": lag}).y[0])(0.7)
    right = (linear(3, -1, 0.7 + 1e-6) - linear(3, -1, 0.7 - 1e-6)) / 2e-6
    assert slope == pytest.approx(right, 1e-6)


@pytest.mark.slow
def test_a_memory_is_its_chain_and_stays_out_of_the_result():
    memory = {"memories": {"fed": {"of": "x", "mean": 1.5, "shape": 3}}}
    run = pp.simulate(written(initial=[0.2], entries=memory, x="1 - fed"), t=[4, 9], rtol=1e-10)
    chain = lambda t, x: [x[0] * (1 - x[3]), *(2 * (x[:3] - x[1:]))]  # noqa: E731
    right = solve_ivp(chain, (0, 9), [0.2] * 4, "DOP853", [4, 9], rtol=1e-12, atol=1e-14).y[:1]
    np.testing.assert_allclose(run.y, right.T, 1e-8)


@pytest.mark.slow
def test_a_full_ring_is_run_again_with_a_larger_one():
    y = pp.simulate(GESTATION, t=6, max_dt=1.5 / 1000).y
    np.testing.assert_allclose(y, by_steps(gestation(1.5), [1, 0.5], 1.5, 6)(6), 1e-8)
    short = jax.jit(lambda y0: pp.solve(GESTATION, y0, 6.0, max_dt=1.5e-3, past_steps=256).status)
    assert short(np.array([1, 0.5])) == pp.Status.PAST_TOO_LONG


@pytest.mark.parametrize(
    ("rate", "entries", "said"),
    [
        ("1 - x(t + 1)", {}, "its own future"),
        ("1 - x(t - x)", {}, "may depend only on t"),
        ("1 - x", {"history": {"x": 1}}, "no lag or memory"),
        ("1 - x(t - 1)", {"noise": {"x": 0.1}}, "noise"),
    ],
)
def test_what_cannot_be_done_is_refused(rate, entries, said):
    with pytest.raises(pp.JaxppError, match=said):
        pp.simulate(written(entries=entries, x=rate), t=1)


@pytest.mark.slow
@pytest.mark.versions
def test_both_kinds_go_to_files_stores_and_workers(tmp_path):
    entries = {
        "history": {"x": {"t": [-2, 0], "values": [0.1, 0.6]}},
        "memories": {"fed": {"of": "x", "mean": 1, "shape": 2}},
    }
    delayed = written(entries=entries, x="1 - x(t - 1.2)/2 - fed/2")
    models, t = (delayed, pp.models.flour_beetle), np.arange(9)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        for number, model in enumerate(models):
            y0 = np.outer([1, 2], model.initial)
            run = pp.simulate(model, y0, t)
            sent = pp.simulate(model, y0, t, executor=pool, store=tmp_path / f"{number}.zarr")
            np.testing.assert_array_equal(sent.y, run.y)
            saved = [
                pp.load(pp.save(run, tmp_path / f"run.{kind}")).model for kind in ("nc", "json")
            ]
            written_out = pp.load_model(pp.save(model, tmp_path / "model.toml"))
            for again in itertools.chain(saved, [written_out]):
                np.testing.assert_allclose(pp.simulate(again, y0, t).y, run.y, 1e-12)


@pytest.mark.slow
def test_a_lagged_switch_sees_a_past_on_its_threshold_and_slides_without_a_lag():
    model = written(params={"B": 1, "tau": 2}, cod="0.3 - where(cod(t - tau) > B, 0.8, 0)")
    levels = np.array([1, 40, 100, 1000, 4e5, 1e6, 1e-4])
    run = pp.simulate(model, levels[:, None], 1, {"B": levels})
    np.testing.assert_allclose(run.y[:, 0], levels * np.exp(0.3), 1e-7)
    assert pp.simulate(model, [0.2], 30, {"tau": 0}).y[0] == pytest.approx(1, 1e-6)


@pytest.mark.slow
def test_a_memory_of_mean_zero_has_a_derivative():
    memory = {"memories": {"felt": {"of": "x", "mean": "W", "shape": 2}}}
    model = written(params={"W": 1}, initial=[0.1], entries=memory, x="1 - felt")
    end = 0.1 / (0.1 + 0.9 * np.exp(-3))
    slope = jax.grad(lambda W: pp.solve(model, t=3.0, params={"W": W}, rtol=1e-10).y[0])(0.0)
    assert slope == pytest.approx(end * (1 - end) * np.log(0.9 / (1 - end)), 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("model", [GESTATION, pp.models.ricker], ids=lambda model: model.name)
def test_both_kinds_run_in_single_precision(model):
    run = pp.simulate(model, t=10, dtype="float32")
    assert run.y.dtype == np.float32
    np.testing.assert_allclose(run.y, pp.simulate(model, t=10).y, 1e-3)
