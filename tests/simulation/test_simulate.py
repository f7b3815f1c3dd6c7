import functools

import diffrax
import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxpp as pp
from jaxpp.engine import arithmetic
from tests.support import counting_compilations, written

LOGISTIC = written(params={"r": 1, "K": 2}, x="r*(1 - x/K)")
CYCLE = pp.models.rosenzweig_macarthur


def logistic(x0, t, r=1, K=2):
    return K / (1 + (K / x0 - 1) * np.exp(-r * t))


@given(st.floats(-100, 3), st.floats(0.01, 5), st.lists(st.floats(0, 60), min_size=1, max_size=30))
def test_closed_form_from_any_start_at_any_times(exponent, r, times):
    t = np.sort(times)
    run = pp.simulate(LOGISTIC, [10**exponent], t, params={"r": r})
    np.testing.assert_allclose(run.y[:, 0], logistic(10**exponent, t, r), rtol=1e-6)


def test_our_exponential_is_right_to_rounding():
    u = np.random.default_rng(0).uniform(-700, 709, 100_000)
    for values in (u, u / 100):  # u itself is known only to its last digit
        assert (
            abs(arithmetic.exp(values) / np.exp(values) - 1) < 2e-15 + 1e-16 * abs(values)
        ).all()
    assert np.isposinf(arithmetic.exp(np.float64(arithmetic.OVERFLOW)))
    assert np.isnan(arithmetic.exp(np.float64("nan")))


def test_the_rough_logarithm_keeps_its_bound():
    values = 10 ** np.random.default_rng(0).uniform(-35, 35, 10_000)
    shortfall = np.log(values) - arithmetic.rough_log(values)
    assert shortfall.min() > -1e-4 and shortfall.max() < 0.06


def test_starts_parameters_and_times_broadcast():
    y0, t = np.array([0.1, 0.5])[:, None, None, None], np.arange(6.0).reshape(2, 3)
    params = pp.grid(r=[1, 2, 3], K=[1, 2, 3, 4])
    run = pp.simulate(LOGISTIC, y0, t, params=params, chunk=5)
    assert run.y.shape == (2, 3, 4, 2, 3, 1) and run.status.shape == (2, 3, 4)
    r, K = (params[name][..., None, None] for name in ("r", "K"))
    np.testing.assert_allclose(run.y[..., 0], logistic(y0[..., None], t, r, K), rtol=1e-7)
    assert run.to_xarray().y.dims == ("member_0", "r", "K", "t_0", "t_1", "species")


def test_save_times_leave_the_trajectory_alone():
    model = pp.models.hybrid_food_chain
    dense = pp.simulate(model, t=np.linspace(0, 500, 2001), rtol=1e-4)
    np.testing.assert_allclose(
        dense.log_y[1000], pp.simulate(model, t=250, rtol=1e-4).log_y, atol=1e-9
    )


@pytest.mark.parametrize("backend", ["llvm", "xla"])
def test_new_values_tolerances_times_and_sizes_compile_nothing(backend):
    simulate = functools.partial(pp.simulate, backend=backend)
    traces = []

    def growth(t, x, p):
        traces.append(t)
        return p["a"] - 1.25 * x

    model = pp.Model(growth, species="x", params={"a": 1.0}, initial=[1])
    with counting_compilations() as first:
        simulate(model, t=1)
    before = len(traces)
    with counting_compilations() as later:
        simulate(model.with_params(a=3), np.ones((1000, 1)), np.arange(99), rtol=1e-5)
        simulate(model, [2], [5, 6], params={"a": [1, 2, 3]}, max_steps=9, t0=1, max_dt=0.1)
    assert first and not later and len(traces) == before


def test_each_failure_has_its_status_and_spoils_no_other_member():
    model = written(params={"a": 1, "wall": 9}, x="a*(x - 1) + 0*sqrt(wall - t)")
    params = {"a": [1, 1, 1, 1], "wall": [9, 9, 2, 9]}
    run = pp.simulate(model, [[0.5], [2], [0.5], [0]], [0.1, 5], params=params)
    assert list(run.status) == [
        pp.Status.OK,
        pp.Status.DIVERGED,
        pp.Status.NON_FINITE,
        pp.Status.OK,
    ]
    assert np.isfinite(run.y[:, 0]).all() and np.isnan(run.y[1:3, 1]).all()
    np.testing.assert_allclose(run.y[[0, 3], 1, 0], [1 / (1 + np.exp(5)), 0], rtol=1e-7)
    assert "1 of 4 failed: they blew up" in str(run)
    assert pp.simulate(CYCLE, t=1000, max_steps=50).status == pp.Status.MAX_STEPS


def test_no_default_limit_ends_a_long_run():
    run = pp.simulate(CYCLE, t=1e5)
    assert run.ok and run.steps > 50_000 and not run.stiff


def test_a_species_in_a_trough_is_not_called_dying():
    model = pp.models.hybrid_food_chain.with_params(d1=0.01)
    for t in (5, 20, 50, 100, 300, 3000):
        assert pp.Fate.DYING not in pp.simulate(model, t=t).fate
    assert pp.simulate(model, t=np.arange(3000)).y.min() < 1e-30


def test_ratios_stay_right_when_both_species_vanish():
    model = written(x="1 - x - 3*y/(x + y)", y="x/(x + y) - 0.5")
    run = pp.simulate(model, [0.1, 1], [4000, 5000])
    np.testing.assert_allclose(np.diff(run.log_y, axis=0)[0] / 1000, [-2, -0.5], atol=1e-8)


def test_variables_that_are_not_species():
    model = written("derivatives", {"m": 1e-9}, [1, 0, -1], x="m - x", v="-w", w="v")
    run = pp.simulate(model, t=30)
    np.testing.assert_allclose(run.y, [1e-9 + np.exp(-30), np.sin(30), -np.cos(30)], rtol=1e-6)


@pytest.mark.parametrize(
    "solver",
    [
        diffrax.Dopri8(),
        diffrax.Heun(),
        diffrax.Euler(),
        pytest.param(diffrax.Kvaerno3(), marks=pytest.mark.slow),
        pytest.param(diffrax.KenCarp4(), marks=pytest.mark.slow),
    ],
    ids=lambda solver: type(solver).__name__,
)
def test_any_diffrax_solver(solver):
    run = pp.simulate(LOGISTIC, [0.1], [1, 4], solver=solver)
    np.testing.assert_allclose(run.y[:, 0], logistic(0.1, run.t), rtol=2e-4)
    assert run.settings["solver"] == type(solver).__name__


def test_float32_on_request():
    run = pp.simulate(LOGISTIC, [0.1], [1, 4], dtype="float32", device="cpu")
    assert run.y.dtype == np.float32 and run.settings["rtol"] == 1e-5
    np.testing.assert_allclose(run.y[:, 0], logistic(0.1, run.t), rtol=1e-4)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (dict(y0=[[1, 1], [1, -1]]), r"y0\[1\] has predator = -1"),
        (dict(y0=[1, np.nan]), "NaN"),
        (dict(y0=[1, 1, 1]), "last axis"),
        (dict(y0=np.ones((0, 2))), "empty"),
        (dict(y0="many"), "real number"),
        (dict(params={"k": 1}), "Did you mean 'K'"),
        (dict(y0=np.ones((3, 2)), params={"K": [1, 2]}), "do not broadcast"),
        (dict(t=[2, 1]), "increasing order"),
        (dict(t=[-1, 1]), "before the start"),
        (dict(t=np.inf), "finite"),
        (dict(rtol=-1), "positive"),
        (dict(rtol=1e-10, dtype="float32"), "between"),
        (dict(tol=1), "Unknown option"),
        (dict(device="abacus"), "no device"),
        (dict(solver="RK45"), "diffrax solver"),
        (dict(y0=pp.cloud([1, 1], [2, 2], n=10**9), t=np.arange(1e4)), "memory"),
    ],
    ids=lambda case: case if isinstance(case, str) else "",
)
def test_bad_input_is_refused_before_any_work(arguments, cause):
    with pytest.raises(ValueError, match=cause) as caught:
        pp.simulate(CYCLE, **{"t": 1} | arguments)
    assert isinstance(caught.value, pp.JaxppError)


def test_results_are_immutable():
    run = pp.simulate(LOGISTIC, t=[1])
    with pytest.raises(AttributeError):
        run.y = 0
    with pytest.raises(ValueError, match="read-only"):
        run.y[0] = 0


def test_a_batch_under_jit_points_to_solve():
    with pytest.raises(pp.JaxppError, match=r"pp\.solve"):
        jax.jit(lambda y0: pp.simulate(LOGISTIC, y0, 1).y)(np.ones(1))


def test_compiled_code_is_dropped_before_the_process_runs_out_of_mappings(monkeypatch):
    from jaxpp.engine.backends import jit_cache

    class Recorder:
        cleared = 0

        def clear_cache(self):
            self.cleared += 1

    monkeypatch.setattr(jit_cache, "_FUNCTIONS", [recorder := Recorder()])
    monkeypatch.setattr(jit_cache, "_is_crowded", lambda: True)
    jit_cache.make_room("new")
    jit_cache.make_room("new")
    assert recorder.cleared == 1


@pytest.mark.parametrize("backend", ["llvm", "xla"])
def test_many_and_repeated_times_down_to_subnormal_densities(backend):
    t = np.sort(np.append(np.linspace(0, 760, 305), [0, 190, 380, 380, 760]))
    run = pp.simulate(written(n="-1"), t=t, backend=backend)
    np.testing.assert_allclose(run.log_y[:, 0], -t, rtol=1e-12)
    np.testing.assert_allclose(run.y[:, 0], np.exp(-t), rtol=1e-9, atol=5e-324)
    assert run.y[t == 740] > 0 and run.growth_rate == pytest.approx(-1)
