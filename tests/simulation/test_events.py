"""Events and switches in single runs, against closed forms and SciPy."""

import pickle

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import jaxpp as pp
from jaxpp.results import documents
from tests.support import DATA, with_events, written

HARVEST, THRESHOLD = with_events("pulse_harvest"), with_events("threshold_harvest")


def eventful(*events, table="growth", params=None, initial=None, signed=(), **equations):
    entries = {"events": list(events), "signed": list(signed)}
    return written(table, params, initial, entries, **equations)


def logistic(x, t, r, K=10):
    return K / (1 + (K / x - 1) * np.exp(-r * t))


@settings(max_examples=20, derandomize=True, deadline=None, database=None)
@given(st.floats(0.1, 5), st.floats(0, 0.9), st.floats(0.01, 20))
def test_pulses_of_any_period_and_size(period, share, start):
    x = start
    for _ in range(7):
        x = (1 - share) * logistic(x, period, 0.8)
    run = pp.simulate(HARVEST, [start], 7 * period, {"T": period, "p": share})
    assert run.y[0] == pytest.approx(x, rel=1e-6) and run.events.counts == [7]


def test_each_member_has_its_own_times():
    limits = np.array([4.0, 6, 9])
    run = pp.simulate(THRESHOLD, [1], 30, {"limit": limits}, t0=10)

    def wait(start):
        return 2 * np.log((10 / start - 1) / (10 / limits - 1))

    right = 10 + wait(1)[:, None] + wait(limits / 2)[:, None] * np.arange(64)
    np.testing.assert_allclose(run.events.times[:, 0], np.where(right < 30, right, np.nan), 1e-7)
    assert run.events.counts[:, 0].tolist() == (right < 30).sum(1).tolist()


def test_many_saves_change_nothing():
    few, many = (pp.simulate(THRESHOLD, t=t) for t in ([40], np.linspace(0, 40, 400)))
    assert (few.y[-1] == many.y[-1]).all() and few.events.counts == many.events.counts


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"backend": "xla"}, {"dtype": "float32"}, {"solver": diffrax.Kvaerno5()}]
)
@pytest.mark.parametrize("name", ["pest_control", "economic_threshold", "sliding_policy"])
def test_other_ways_to_run_agree(name, options):
    usual, other = (pp.simulate(with_events(name), t=[4, 14], **o) for o in ({}, options))
    np.testing.assert_allclose(other.y, usual.y, 2e-3 if "dtype" in options else 1e-5)


def test_events_set_each_other_off_once_in_a_moment():
    model = eventful(
        {"when": "y > 5", "set": {"z": "2*z"}},
        {"when": "x > 2", "set": {"y": "y + 10", "x": "1"}},
        {"every": 2, "first": 0.5, "until": 3, "set": {"x": "3*x"}},
        x="0",
        y="-1",
        z="0",
    )
    run = pp.simulate(model, t=[0.5, 9])
    y = np.exp(-0.5) + 10
    np.testing.assert_allclose(
        run.y, [[1, y, 2], [1, (y * np.exp(-2) + 10) * np.exp(-6.5), 4]], 1e-6
    )


def test_narrow_windows_are_not_stepped_over():
    model = eventful(
        {"when": "x > 2 and x < 2.0001", "set": {"y": "2*y"}},
        {"when": "t % 10 < 0.01", "set": {"y": "3*y"}},
        x="0.1",
        y="0",
    )
    assert pp.simulate(model, t=35).y[1] == pytest.approx(54)


def test_a_threshold_that_drops_below_the_state():
    model = eventful({"when": "x > where(t > 1, 2, 50)", "set": {"x": "0.1"}}, x="1")
    assert pp.simulate(model, t=1.5).y[0] == pytest.approx(0.1 * np.exp(0.5))


@pytest.mark.slow
def test_a_kink_needs_no_jump_in_the_derivative():
    """x = exp(t) until it is c, and then rises at the rate c."""
    model = written("derivatives", {"c": 2.0}, x="min(x, c)")
    value, slope = jax.value_and_grad(lambda c: pp.solve(model, t=3.0, params={"c": c}).y[0])(2.0)
    assert (value, slope) == pytest.approx((2 + 2 * (3 - np.log(2)), 3 - np.log(2)), rel=1e-6)


def test_a_fault_stops_its_member_alone():
    quota = eventful({"every": 1, "set": {"x": "x - q"}}, params={"q": 0.1}, x="1 - x")
    run = pp.simulate(quota, t=50, params={"q": [0.1, 0.5]})
    assert run.status.tolist() == [pp.Status.OK, pp.Status.NEGATIVE_DENSITY]
    ball = eventful(
        {"when": "h < 0", "set": {"v": "-e*v"}},
        table="derivatives", params={"e": 0.8}, initial=[1, 0], signed="hv", h="v", v="-1",
    )  # fmt: skip
    run = pp.simulate(ball, t=13, params={"e": [0.1, 0.8, 1]})  # at 0.8 it rests from 12.73 on
    assert run.status.tolist() == [pp.Status.EVENTS_PILE_UP] * 2 + [pp.Status.OK]


def test_a_species_that_is_removed_or_runs_out_is_dying():
    quota = eventful({"every": 1, "set": {"x": "max(x - 0.5, 0)"}}, x="1 - x")
    run = pp.simulate(quota, t=50)
    assert (run.y[0], run.fate[0], run.ok) == (0, pp.Fate.DYING, True)
    run = pp.simulate(written("derivatives", u="-sqrt(u)"), t=[1, 1.9, 3])
    np.testing.assert_allclose(run.y[:, 0], [0.25, 0.0025, 0], 1e-6)
    assert run.fate[0] == pp.Fate.DYING


def test_birth_pulses_keep_a_group_exact():
    model = eventful(
        {"every": 1, "set": {"J": "J + 0.1*exp(-J - A)*A"}},
        table="derivatives",
        J="-0.9*J",
        A="0.5*J - 0.4*A",
    )
    year = np.array([[1, 0.1], [0, 1]]) @ expm(np.array([[-0.9, 0], [0.5, -0.4]]))
    right = np.log(np.linalg.matrix_power(year, 200)[:, 0]) + np.log(1e-300)
    np.testing.assert_allclose(pp.simulate(model, [1e-300, 0], 200).log_y, right, 0, 1e-5)


def test_a_threshold_is_passed_in_a_jump():
    run = pp.simulate(HARVEST, [3], 20, {"p": 0.9}, threshold=0.5)
    assert run.first_below[0] == pytest.approx(4)


@pytest.mark.slow
def test_gradients_through_switches_and_slides():
    model = written(params={"c": 0.5}, x="1 - x - y - where(x > c, 0.8, 0)", y="x - 0.3 - y")

    def enemy(c):
        """Sliding from the moment that SciPy finds, y is logistic."""

        def reached(t, y):
            return y[0] - c

        reached.terminal = True
        free = solve_ivp(
            lambda t, y: y * [1 - y[0] - y[1], y[0] - 0.3 - y[1]],
            (0, 9), [0.1, 0.1], events=reached, rtol=1e-12, atol=1e-14,
        )  # fmt: skip
        return logistic(free.y[1, -1], 9 - free.t[-1], c - 0.3, c - 0.3)

    value, slope = jax.value_and_grad(lambda c: pp.solve(model, [0.1, 0.1], 9.0, {"c": c}).y[1])(
        0.5
    )
    assert value == pytest.approx(enemy(0.5), rel=1e-6)
    assert slope == pytest.approx((enemy(0.5001) - enemy(0.4999)) / 2e-4, rel=1e-5)


def test_a_branch_without_a_value_past_its_threshold():
    model = written("derivatives", x="-0.5 - where(x > 0.5, sqrt(x - 0.5), 0)")
    wait = 2 * np.sqrt(0.5) - np.log(1 + 2 * np.sqrt(0.5))
    assert pp.simulate(model, t=wait + 0.4).y[0] == pytest.approx(0.3, abs=1e-6)


def test_events_are_saved_stored_sent_and_drawn(tmp_path):
    event = pp.Event(every=lambda t, x, p: 2 * p["T"], set={"x": lambda t, x, p: jnp.sqrt(x[0])})
    model = pp.Model(lambda t, x, p: [1.0], species="x", params={"T": 1}, events=[event])
    run = pp.simulate(model, [[1], [2]], np.linspace(0, 5, 16))
    for suffix in ("nc", "json", "csv"):
        again = pp.load(pp.save(run, tmp_path / f"run.{suffix}"))
        assert documents.plain(again) == documents.plain(run)
    np.testing.assert_allclose(pp.simulate(again.model, [1], 5).y, run.y[0, -1])
    stored = pp.simulate(model, [[1], [2]], 5, store=tmp_path / "run.zarr")
    np.testing.assert_array_equal(stored.events.times, run.events.times)
    assert pickle.loads(pickle.dumps(HARVEST)).dynamics() == HARVEST.dynamics()
    t, y = pp.plot(run, "time").axes[0].lines[0].get_data()
    assert y[abs(t - 2) < 1e-4][[0, -1]] == pytest.approx([np.e**2, np.e], rel=1e-3)
    assert pp.load(DATA / "formats" / "1" / "pulsed_run.json").events.counts == [2]


@pytest.mark.parametrize(
    ("event", "cause"),
    [
        ({"set": {"x": "1"}}, "exactly one of"),
        ({"every": 1}, "must do something"),
        ({"every": 0, "stop": True}, "positive period"),
        ({"every": "x", "stop": True}, "depend on t or on the state"),
        ({"evry": 1, "stop": True}, "Did you mean 'every'"),
        ({"at": [], "stop": True}, "give 1 to"),
        ({"at": [1, float("nan")], "stop": True}, "finite number"),
        ({"at": 1, "until": 3, "stop": True}, "belong to an event with every"),
        ({"when": "x == 1", "stop": True}, "must compare"),
        ({"when": "x >", "stop": True}, r"\[event 1\] when"),
        ({"at": 1, "set": {"y": 1}}, "'y'"),
        ({"at": 1, "set": "x = 1"}, "a table as in"),
    ],
)
def test_bad_events_are_refused(event, cause):
    with pytest.raises(ValueError, match=cause):
        eventful(event, x="1")


def test_what_cannot_honour_an_event_refuses():
    with pytest.raises(ValueError, match="cannot run backward"):
        pp.simulate(HARVEST, t=-1)
    with pytest.raises(ValueError, match="stop event"):
        pp.lyapunov(with_events("grazing_stop"), t=10)
    with pytest.raises(ValueError, match="depends on time"):
        pp.equilibria(HARVEST)
    with pytest.raises(ValueError, match="section='events'"):
        pp.orbit_diagram(HARVEST, "p", [0.1], t=10, section="maxima")
