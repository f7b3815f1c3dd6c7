"""Which method a model gets, and that each is right where it is easily misled."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import erf, exp1, gamma

import jaxpp as pp
from jaxpp import solvers
from jaxpp.engine.choosing import method_for
from jaxpp.engine.options import make_plan
from jaxpp.engine.system import System
from jaxpp.errors import InputError
from tests.support import written

CULL = {"events": [{"when": "n > 0.8", "set": {"n": "n/2"}}]}
DAILY = {"events": [{"when": "sin(6*t) > 0.9", "set": {"n": "n/2"}}]}


@pytest.mark.parametrize(
    ("model", "options", "right"),
    [
        (dict(n="1 - n"), {}, "Taylor"),
        (dict(n="1 - n", entries=CULL), {}, "Taylor"),
        (dict(n="1 - n + (t % 1 < 0.5)"), {}, "Taylor"),
        (dict(n="1 - sinh(n)"), {}, "Dop853"),
        (dict(table="derivatives", n="1 - sqrt(n)"), {}, "Dop853"),
        (dict(n="1 - min(n, 2)"), {}, "Tsit5"),
        (dict(n="1 - n", entries=DAILY), {}, "Tsit5"),
        (dict(n="1 - n", entries={"noise": {"n": 0.1}}), {}, "Tsit5"),
        (dict(n="1 - n"), {"dtype": "float32"}, "Tsit5"),
        (dict(n="1 - n"), {"solver": solvers.Rodas5P()}, "Rodas5P"),
    ],
)
def test_the_choice(model, options, right):
    assert method_for(System(written(**model).dynamics()), make_plan(options)).name == right


def test_every_recurrence_against_scipy():
    def growth(t, x, xp):
        a, b = x
        waves = xp.sin(t + a) * xp.cos(b) + xp.tanh(a - b) + xp.arctan(a * b)
        roots = xp.sqrt(a) + a**1.3 + b**a + xp.cbrt(b) + xp.log(a) + xp.log1p(b) + (1 + a) ** -2
        return xp.array([waves - roots / 5 + xp.exp(-b), xp.expm1(-b) + a**3 / (1 + a**3)])

    model = pp.Model(lambda t, x, p: growth(t, x, jnp), species=["a", "b"])
    t = np.linspace(0, 10, 41)
    right = solve_ivp(
        lambda t, x: x * growth(t, x, np), (0, 10), [1, 2], "DOP853", t, rtol=1e-13, atol=1e-30
    )
    run = pp.simulate(model, [1, 2], t, solver=solvers.Taylor(10))
    np.testing.assert_allclose(run.y, right.y.T, 2e-8)
    assert run.steps < 80  # a wrong coefficient would show as a defect, and shorten the steps


@pytest.mark.parametrize(
    ("rate", "start", "end", "log"),
    [
        ("t^14", 1, 1.5, 1.5**15 / 15),  # every coefficient vanishes at the start
        ("sqrt(t)", 1, 4, 16 / 3),  # and here none is finite
        ("1 - n", 1e-250, 1000, 0),  # the crowding is far too small to see
        ("1e-9*(1 - n/1e12)", 1, 1e11, np.log(1e12)),
        ("1e12*(1 - n/1e-9)", 1e-20, 1e-9, np.log(1e-9)),
        # A boom and a bust, between two times at which the species is far too rare to matter.
        ("20 - t - n", np.exp(-190), 60, -790 - np.log1p(np.exp(10) * np.sqrt(2 * np.pi))),
        ("exp(-(t - 70)^2/0.01)", 1, 100, 0.1 * np.sqrt(np.pi) * erf(300)),
    ],
)
def test_series_that_say_little_about_the_step(rate, start, end, log):
    run = pp.simulate(written(n=rate), [start], end)
    assert run.ok and run.log_y[0] == pytest.approx(log, abs=2e-6)


@pytest.mark.parametrize(
    ("rate", "start", "end", "log"),
    [
        ("1/(1 + exp(-100*(t - 20)))", 1, 30, 10),
        ("-0.1 - 1/(1 + exp(1000 - n))", 500, 20, np.log(500) - 2),
        ("1 - n/2 - 1/(1 + (1e9/n)^4)", 1e-300, 800, np.log(2)),
        ("exp(-((t - 20)/0.001)^4)", 1, 50, 0.002 * gamma(1.25)),
        ("exp(-exp(t - 5)) - exp(-exp(t))", 1, 900, exp1(np.exp(-5)) - exp1(1)),
        ("1 - exp(-n/1000)", 1e5, 100, np.log(1e5) + 100),
    ],
)
def test_terms_that_overflow_or_vanish_on_the_way(rate, start, end, log):
    run = pp.simulate(written(n=rate), [start], end, max_steps=2000)
    assert run.ok and run.log_y[0] == pytest.approx(log, abs=1e-7)


def test_what_is_absent_beside_a_group_has_that_fate():
    model = written("derivatives", s="s*(1 - s/500 - i/100)", i="i*(s/100 - 1)", r="i/2 - r/10")
    assert pp.simulate(model, [100, 0, 0], 100).fate.tolist()[1:] == [pp.Fate.ABSENT] * 2


def test_a_group_in_densities_is_right_at_any_depth():
    """Its young and old decay along an eigenvector, and an empty patch stays empty."""
    model = written("derivatives", young="old - 3*young", old="2*young - 2*old", far="-far")
    run = pp.simulate(model, [1, 2, 0], t := np.array([1.0, 300, 5000]))
    np.testing.assert_allclose(run.log_y[:, :2], np.log([1, 2]) - t[:, None], 1e-8)
    assert not run.y[:, 2].any() and run.settings["solver"] == "Taylor"


def test_a_stiff_member_changes_over_early_and_its_saves_are_right():
    model = written("derivatives", {"k": 1}, [0], {"signed": ["x"]}, x="k*(sin(t) - x)")
    k, t = np.array([[1.0], [1e3], [1e7]]), np.linspace(0, 100, 777)
    run = pp.simulate(model, t=t, params={"k": k[:, 0]})
    right = k * (k * np.sin(t) - np.cos(t) + np.exp(-k * t)) / (1 + k**2)
    np.testing.assert_allclose(run.y[..., 0], right, atol=1e-7)
    assert run.stiff.tolist() == [False, True, True] and run.steps.max() < 10_000


def test_a_primitive_without_a_series_is_refused_by_name():
    with pytest.raises(InputError, match="no rule for the primitive 'sinh'"):
        pp.simulate(written(n="1 - sinh(n)"), t=1, solver=solvers.Taylor())
    with pytest.raises(InputError, match="from 4 to 30"):
        solvers.Taylor(2)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [solvers.Taylor(8), solvers.Dop853(), solvers.Rodas5P()])
def test_each_method_carries_a_frame_and_tangents(solver):
    model = written(params={"K": 2}, initial=[0.5, 0.3], a="1 - a/K", b="a - 3*b")
    spectrum = pp.lyapunov(model, t=50, transient=50, solver=solver)
    np.testing.assert_allclose(spectrum.exponents, [-1, -2], 1e-6)
    t = np.arange(8.0)
    fit = pp.fit(
        model,
        pp.Series(t, 3 / (1 + 5 * np.exp(-t)), ["a"]),
        free=["K"],
        y0=[0.5, 0.3],
        solver=solver,
    )
    assert fit.estimates["K"]["value"] == pytest.approx(3, 1e-6)
