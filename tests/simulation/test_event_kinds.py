"""Events at the start, at rest and on parameters, and conditions that are easy to step over."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpp as pp

pytestmark = pytest.mark.slow


def decay(*events, **more):
    return pp.Model(
        derivatives=lambda t, x, p: -p["m"] * x, species=["fish"], events=events,
        params={"m": 0.1, "dose": 10.0}, **more,
    )  # fmt: skip


def logistic(*events, **more):
    return pp.Model(lambda t, x, p: 1 - x / 10, species=["herd"], events=events, **more)


def tally(condition, **more):
    return pp.Model(
        derivatives=lambda t, x, p: (0.5 * x[0] * (1 - x[0] / 10), 1.0, 0.0),
        species=["x", "clock", "n"],
        events=[pp.Event(when=condition, set={"n": "n + 1"})],
        **more,
    )


@pytest.mark.parametrize("backend", ["llvm", "xla"])
def test_an_event_at_the_start_acts_once_and_is_on_record(backend):
    model = decay(pp.Event(at=[2000, 2024], on_start=True, set={"fish": "fish + dose"}))
    times = np.linspace(2000, 2030, 301)
    run = pp.simulate(model, [1], times, t0=2000, backend=backend)
    exact = 11 * np.exp(200 - times / 10) + 10 * np.exp((2024 - times) / 10) * (times >= 2024)
    assert run.y[:, 0] == pytest.approx(exact, rel=1e-7)
    assert run.events.counts == [2]
    assert run.events.times[0, :2] == pytest.approx([2000, 2024])
    assert run.events.before[0, :2, 0] == pytest.approx([1, 11 * np.exp(-2.4)], rel=1e-7)
    assert np.isnan(run.events.before[0, 2:]).all()
    assert run.y0 == [1]


def test_an_event_at_the_start_has_derivatives_and_can_be_fitted():
    model = decay(pp.Event(every="24*dose/dose", on_start=True, set={"fish": "fish + dose"}))
    slope = jax.grad(lambda dose: pp.solve(model, [0], 30, {"dose": dose}).y[0])(10.0)
    assert slope == pytest.approx(np.exp(-3) + np.exp(-0.6), rel=1e-6)
    t = np.arange(0.0, 20, 2)
    fit = pp.fit(model, pp.Series(t, 7 * np.exp(-0.2 * t), ["fish"]), y0=[0])
    assert [fit.params["dose"], fit.params["m"]] == pytest.approx([7, 0.2], rel=1e-6)


def test_a_condition_that_holds_at_the_start_acts_there_or_is_named():
    spray = dict(when="herd > 4", set={"herd": "0.5*herd"})
    with pytest.warns(pp.JaxppWarning, match="holds at the start for some members"):
        pp.simulate(logistic(pp.Event(**spray)), [[1], [6]], 20)
    with warnings.catch_warnings(action="error"):
        run = pp.simulate(logistic(pp.Event(**spray, on_start=True)), [[1], [6]], [0, 20])
    assert run.y[:, 0, 0] == pytest.approx([1, 3])
    assert (run.y[:, 1] < 4.0001).all()


@pytest.mark.parametrize("times", [dict(at=[0, 24]), dict(every=24, first="dose - 10")])
def test_a_listed_time_at_the_start_is_named(times):
    with pytest.warns(pp.JaxppWarning, match="on_start"):
        pp.simulate(decay(pp.Event(**times, set={"fish": "fish + 1"})), [0], 1)


def test_the_long_run_sets_an_event_at_the_start_aside():
    model = logistic(pp.Event(every=1, on_start=True, set={"herd": "0.5*herd"}))
    with pytest.warns(pp.JaxppWarning, match="on_start has no effect"):
        cycle = pp.limit_cycle(model, [3])
    assert cycle.y[0, 0] == pytest.approx(10 * (0.5 * np.e - 1) / (np.e - 1), rel=1e-7)


def test_a_run_stops_at_rest_even_if_it_starts_there():
    run = pp.simulate(logistic(pp.Event(at_rest=1e-6, stop=True)), [[1], [10], [30]], 100)
    expected = [np.log(9 * (1e6 - 1)), 0, np.log(2 / 3 * (1e6 + 1))]
    assert run.events.times[:, 0, 0] == pytest.approx(expected, abs=2e-3)
    assert run.y[:, 0] == pytest.approx(10, rel=2e-6)


def quota_rule():
    return pp.Model(
        derivatives=lambda t, x, p: 0.2 * x - p["quota"], species=["stock"], initial=[1e6],
        params={"quota": 0.0, "share": 0.1}, definitions={"catch": "quota"},
        events=[pp.Event(every=1, on_start=True, set={"quota": "share*stock"})],
    )  # fmt: skip


def yearly_factor(share):
    return np.exp(0.2) - share * np.expm1(0.2) / 0.2


def test_a_parameter_that_an_event_sets_is_each_members_own(tmp_path):
    shares = np.array([0, 0.1, 0.3])
    model = pp.load_model(pp.save(quota_rule(), tmp_path / "quota.toml"))
    run = pp.simulate(model, t=[0.5, 5], params={"share": shares}, threshold=9e5)
    assert run.y.shape == (3, 2, 1)
    assert run.y[:, 1, 0] == pytest.approx(1e6 * yearly_factor(shares) ** 5, rel=1e-7)
    assert run.definitions["catch"][:, 0] == pytest.approx(1e6 * shares)
    assert run.events.before[:, 0, 1, 0] == pytest.approx(1e6 * yearly_factor(shares), rel=1e-7)
    assert run.first_below[:, 0] == pytest.approx([np.inf, np.inf, np.log(1.2) / 0.2])
    stored = pp.simulate(model, t=[0.5, 5], params={"share": shares}, store=tmp_path / "run.zarr")
    assert np.array_equal(stored.y, run.y)
    assert np.array_equal(stored.events.before, run.events.before, equal_nan=True)
    assert pp.summarize(model, t=[5]).y.shape[-1] == 1


def test_a_parameter_that_an_event_sets_carries_derivatives():
    slope = jax.grad(lambda share: pp.solve(quota_rule(), t=4.0, params={"share": share}).y[0])(0.1)
    assert slope == pytest.approx(-4e6 * yearly_factor(0.1) ** 3 * np.expm1(0.2) / 0.2, rel=1e-6)


def test_a_growth_rate_can_be_set_below_zero_or_to_zero():
    events = [pp.Event(at=1, set={"r": "r - 3"}), pp.Event(at=2, set={"F": 0})]
    model = pp.Model(
        lambda t, x, p: [p["r"] - p["F"]], species="n", params=dict(r=1, F=2.5), events=events
    )
    assert pp.simulate(model, [1], [1, 2, 3]).log_y[:, 0] == pytest.approx([-1.5, -6, -8])
    noisy = pp.Model(
        lambda t, x, p: [p["r"]], species="n", params=dict(r=1, F=0.5), events=events,
        noise={"n": "F"},
    )  # fmt: skip
    logs = pp.simulate(noisy, [1], 3, seed=1, replicates=4000).log_y[:, 0]
    assert [logs.mean(), logs.var()] == pytest.approx([-3.25, 0.5], abs=0.05)
    assert pp.extinction_risk(noisy, [1], 3, threshold=1e-9, seed=1).probability.shape == (1,)


@pytest.mark.parametrize("call", [pp.persistence, pp.limit_cycle, pp.lyapunov])
def test_the_analyses_refuse_a_parameter_that_is_set(call):
    with warnings.catch_warnings(action="ignore"), pytest.raises(pp.JaxppError, match="set param"):
        call(quota_rule())


@pytest.mark.parametrize(
    ("condition", "count"),
    [
        ("sin(2*pi*t) > 0.999 and t > 50", 50),
        ("(15 + 10*sin(2*pi*t))*x > 249", 100),
        ("x*exp(-(t - 60)^2*100) > 5", 1),
        ("t % 7 < 0.01 and t > 1", 14),
        ("sin(clock) > 0.99", 16),
        ("clock % 7 < 0.01 and clock > 1", 14),
        ("heat*x > 300", 2),
    ],
)
def test_a_calm_state_misses_no_condition(condition, count):
    heat = dict(t=[0, 40, 40.1, 40.2, 70, 71, 72, 100], values=[20, 20, 35, 20, 20, 35, 20, 20])
    run = pp.simulate(tally(condition, tables={"heat": heat}), [10, 0, 0], 100)
    assert run.ok
    assert run.events.counts == [count]


def test_a_record_that_is_cut_says_so():
    run = pp.simulate(logistic(pp.Event(every=1, set={"herd": "herd"})), [1], 100.5)
    counts, _ = run.events
    assert counts == [100]
    with pytest.warns(pp.JaxppWarning, match="first 64"):
        assert run.events.times[0, -1] == 64


@pytest.mark.parametrize("value", [4, "min(herd, 4)"])
def test_a_reset_to_its_own_threshold_piles_up(value):
    run = pp.simulate(logistic(pp.Event(when="herd > 4", set={"herd": value})), [1], 10)
    assert run.status == pp.Status.EVENTS_PILE_UP


def test_a_reset_may_be_small_or_nothing():
    model = pp.Model(
        lambda t, x, p: 1 - x / 1e6, species="n", params={"cull": 1.0},
        events=[pp.Event(when="n > 5e5", set={"n": "n - cull"})],
    )  # fmt: skip
    run = pp.simulate(model, [1e5], 2.3, {"cull": [0, 1, 100]})
    assert run.ok.all()
    assert run.events.counts[:, 0] == pytest.approx([1, 25694, 257], abs=2)


def test_a_set_knows_who_is_at_the_threshold():
    lose = pp.Event(
        when="(a < 0.05 and a > 0) or (b < 0.05 and b > 0)",
        set={"a": "where(a < 0.05, 0, a)", "b": "where(b <= 0.05, 0, b)"},
    )
    model = pp.Model(lambda t, x, p: (-1.0, -0.5), species=["a", "b"], events=[lose])
    run = pp.simulate(model, np.c_[np.linspace(1, 2, 10), np.ones(10)], [5, 10])
    assert run.y[:, 0] == pytest.approx(np.tile([0, np.exp(-2.5)], (10, 1)))
    assert not run.y[:, 1].any()


@pytest.mark.parametrize("unit", [1e-9, 1e6])
def test_a_slide_ends_when_its_threshold_steps_away(unit):
    def drawn(t, x, p):
        return p["U"] - x - jnp.where(x > p["U"] * jnp.where(t > 10, 0.8, 0.5), 2 * p["U"], 0)

    model, t = pp.Model(derivatives=drawn, species="n", params={"U": unit}), np.array([10.5, 30])
    exact = np.minimum(1 - np.exp(10 - t) / 2, 0.8)
    assert pp.simulate(model, [0.1 * unit], t).y[:, 0] / unit == pytest.approx(exact, rel=1e-6)


def test_every_member_leaves_a_slide_along_its_tangent():
    def growth(t, x, p):
        sprayed = jnp.where(x[0] > 1, 0.1, 0) + jnp.where(x[0] > 2, 0.1, 0)
        return 1 - x[0] / 10 - 0.5 * x[1] - sprayed, 0.2 * x[0] - 0.3

    model = pp.Model(growth, species=["pest", "enemy"])
    assert pp.simulate(model, pp.cloud([0.5, 0.5], [3, 3], n=400, seed=0), 30).ok.all()
    assert pp.simulate(model, [1.7, 1.08], 4).y == pytest.approx([1.92024402, 1.55540291], 1e-6)


def test_fishing_at_the_largest_yield_rests_on_its_switch():
    def growth(t, x, p):
        return p["r"] * (1 - x / p["K"]) - jnp.where(x > p["K"] / 2, p["r"] / 2, 0)

    model = pp.Model(growth, species="cod", params=dict(r=1.2, K=5e5))
    r, K = np.linspace(0.3, 3, 28)[:, None], 10.0 ** np.arange(-9, 13)
    run = pp.simulate(model, 0.2 * K[:, None], 200, {"r": r, "K": K})
    assert run.y[..., 0] / K == pytest.approx(0.5, rel=1e-7)


def test_twenty_switches_are_located_and_a_hundred_are_named():
    def ladder(rungs):
        def growth(t, x, p):
            return 1 - x - jnp.where(x[0] > 0.5 + np.arange(rungs), 0.8, 0).sum()

        return pp.Model(growth, species="n")

    assert pp.simulate(ladder(20), [0.1], 20).y == pytest.approx([0.5])
    with pytest.warns(pp.JaxppWarning, match="100 switches"):
        ladder(100).structure()


def test_a_start_on_a_threshold_is_not_beyond_it_and_a_limit_at_the_capacity_is_never_passed():
    model = pp.Model(
        lambda t, x, p: 1 - x / p["K"], species="n", params=dict(K=1, limit=1),
        events=[pp.Event(when="n > limit", set={"n": "n/2"})],
    )  # fmt: skip
    sizes = np.outer(10.0 ** np.arange(-9, 13), [1, 3, 7]).ravel()
    run = pp.simulate(model, sizes[:, None], 0.1, {"K": 4 * sizes, "limit": sizes})
    assert (run.events.counts == 1).all()
    run = pp.simulate(model, sizes[:, None], 3000, {"K": 4 * sizes, "limit": 4 * sizes})
    assert not run.events.counts.any()


def test_an_event_at_the_start_leaves_no_mark_on_the_fates():
    model = decay(pp.Event(at=[0], on_start=True, set={"fish": "2*fish"}))
    assert pp.simulate(model, [1], 100).fate == [pp.Fate.DYING]


@pytest.mark.parametrize("size", [0, 0.3])
def test_a_seasons_edge_on_a_tables_step_has_its_own_derivative(size):
    model = pp.Model(
        lambda t, x, p: [p["r"] + jnp.where(t < p["opening"], size, 0)], species="n",
        params={"opening": 2}, tables={"r": {"t": [0, 2], "values": [1, -1], "between": "steps"}},
    )  # fmt: skip
    slope = jax.grad(lambda day: pp.solve(model, [1], 3, {"opening": day}).log_y[0])(2.0)
    assert slope == pytest.approx(size, abs=1e-6)


TABLES = {
    "flood": dict(t=[2000, 2000.5], values=[0, 1], between="steps", repeat=1),
    "ramp": dict(t=[2000, 2000.2, 2000.4, 2000.6], values=[0, 1, 1, 0], repeat=1),
}


@pytest.mark.parametrize(
    ("conditions", "counts"),
    [
        (
            ["flood > 0", "flood >= 1", "flood <= 0", "flood < 1", "floor(t) >= 2004"],
            [10] * 4 + [1],
        ),
        (["ramp > 1", "ramp < 0", "ramp >= 1", "ramp <= 0"], [0, 0, 10, 10]),
        (["20 + 10*sin(2*pi*t) > 30", "20 + 10*sin(2*pi*t) > 29.999999"], [0, 10]),
        (["20 + 10*sin(2*pi*t) >= 30", "0.1 + 0.2*sin(2*pi*t) > 0.3"], [0, 0]),
        (["sin(2*pi*t) < 0", "t % 1 > 0.5", "flood > 0.5", "t > 2004.5"], [10, 10, 10, 1]),
    ],
)
def test_conditions_that_touch_stay_or_coincide_are_counted_rightly(conditions, counts):
    events = [pp.Event(when=text, set={"herd": "0.99*herd"}) for text in conditions]
    with warnings.catch_warnings(action="ignore"):  # some hold at the start
        run = pp.simulate(logistic(*events, tables=TABLES), [10], 2010.1, t0=2000.1)
    assert run.ok
    assert run.events.counts.tolist() == counts


def test_a_pulse_that_reverses_the_push_ends_a_slide():
    model = pp.Model(
        derivatives=lambda t, x, p: (1 - x[1] - jnp.where(x[0] > 5, 2, 0), 0.0),
        species=["pest", "enemy"],
        events=[pp.Event(at=10, set={"enemy": 1.5})],
    )
    assert pp.simulate(model, [1, 0], [9, 12]).y[:, 0] == pytest.approx([5, 4])
