"""Formulas that cancel near 0 keep their digits at any density, and in any units."""

import decimal
import warnings

import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxpp as pp
from tests.support import written

D = decimal.Decimal
# In u = n/K, each with its value in decimal arithmetic.
FORMS = {
    "1 - exp(-u)": lambda u: 1 - (-u).exp(),
    "3 - 3*exp(-u)": lambda u: 3 - 3 * (-u).exp(),
    "-1 + 2^u": lambda u: D(2) ** u - 1,
    "log(1 + u)": lambda u: (1 + u).ln(),
    "log((K + n)/K)": lambda u: (1 + u).ln(),
    "log(K + n) - log(K)": lambda u: (1 + u).ln(),
    "-log(K/(K + n))": lambda u: (1 + u).ln(),
    "1 - K/(K + n)": lambda u: u / (1 + u),
    "1 - (1 + u/0.5)^-0.5": lambda u: 1 - (1 + 2 * u) ** D("-0.5"),
    "1 - 1/(1 + u)^2": lambda u: 1 - 1 / (1 + u) ** 2,
    "sqrt(1 + 2*u) - 1": lambda u: (1 + 2 * u).sqrt() - 1,
    "(u + 3) - sqrt((u + 3)^2 - 4*u)": lambda u: u + 3 - ((u + 3) ** 2 - 4 * u).sqrt(),
    "exp(-u) - exp(-3*u)": lambda u: (-u).exp() - (-3 * u).exp(),
    "1/(1 + exp(2 - u)) - 1/(1 + exp(2))": lambda u: 1 / (1 + (2 - u).exp()) - 1 / (1 + D(2).exp()),
    "1 - 0.3*exp(-u) - 0.7*exp(-2*u)": lambda u: (
        1 - D("0.3") * (-u).exp() - D("0.7") * (-2 * u).exp()
    ),
}


@pytest.mark.parametrize("table", ["derivatives", "growth"])
@pytest.mark.parametrize("form", FORMS)
def test_a_rate_per_head_is_exact_at_every_density(form, table):
    text = f"K*({form.replace('u', '(n/K)')})" + "/n" * (table == "growth")
    model = written(table=table, params={"K": 49.0}, n=text)
    dynamics = model.dynamics()
    assert dynamics.is_species.all()
    assert not dynamics.inexact
    for K, u in ((49.0, 1e-120), (1e12, 1e-17), (1e12, 1e-9), (1e-9, 1e-3), (1e-9, 2.0)):
        with decimal.localcontext(prec=160):
            exact = float(FORMS[form](D(u)) / D(u))
        found = dynamics.rates(0.0, jnp.array([K * u]), {"K": K})[0]
        assert found == pytest.approx(exact, rel=1e-10), (K, u)


def test_a_predator_with_a_quadratic_response_dies_at_its_rate():
    pairs = "(x + y + 1 - sqrt((x + y + 1)^2 - 4*x*y))/2"
    model = written(table="derivatives", x=f"x*(1 - x/3) - {pairs}", y=f"0.5*{pairs} - 0.5*y")
    run = pp.simulate(model, [1, 1], 2000)
    assert run.fate[1] == pp.Fate.DYING
    assert run.growth_rate[1] == pytest.approx(-0.125)


def effort(t, opening):
    return jnp.where((t > opening) & (t < opening + 0.1), 10.0, 0.0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "fishing",
    [
        lambda t: lax.cond(t > 1, lambda: effort(t, np.array([50, 60, 70])).sum(), lambda: 0.0),
        lambda t: lax.fori_loop(0, 3, lambda i, total: total + effort(t, 50 + 10 * i), 0.0),
        lambda t: lax.map(lambda opening: effort(t, opening), np.array([50.0, 60, 70])).sum(),
    ],
)
def test_a_season_in_a_branch_or_a_loop_is_met(fishing):
    model = pp.Model(lambda t, x, p: [-fishing(t)], species="n")
    assert pp.simulate(model, [1], 100).log_y[0] == pytest.approx(-3, rel=1e-8)


def test_a_loop_that_never_ends_gives_nan():
    def growth(t, x, p):
        return lax.while_loop(lambda z: z[0] > 0, lambda z: z + 1, x)

    assert np.isnan(pp.Model(growth, species="n").derivatives(0, [1.0])).all()


def in_a_long_loop(t, x, p):
    return [lax.fori_loop(0, 5000, lambda i, total: total - effort(t, i), 0.0)]


@pytest.mark.parametrize(
    ("growth", "message"),
    [
        (in_a_long_loop, "max_dt"),
        (lambda t, x, p: 1 - x + np.random.default_rng().normal(), "random"),
        (lambda t, x, p: x * (1 - x / 3), "derivatives"),
        (lambda t, x, p: jnp.where(t % 7 == 3, -1, 1 - x), "equal"),
    ],
)
def test_what_is_likely_a_mistake_is_named(growth, message):
    with pytest.warns(pp.JaxppWarning, match=message):
        pp.Model(growth, species="n").structure()


def test_what_is_meant_draws_no_warning():
    with warnings.catch_warnings(action="error"):
        written(params={"a": 0}, n="where(floor(t) % 2 == 0, 1, a) - n + sin(t % 3)").structure()


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("rN(1 - N/K)", r"r\*N\*\("),
        ("rN", r"r\*N"),
        ("rexp(N)", r"r\*exp\("),
        ("r(t)", "alone"),
        ("N(1 - N/K)", r"N\*\("),
    ],
)
def test_a_slip_of_the_pen_is_named(text, advice):
    with pytest.raises(pp.JaxppError, match=advice):
        written(params={"r": 1, "K": 10}, N=text)


@pytest.mark.slow
def test_a_birth_pulse_keeps_its_digits():
    pulse = {"every": 1, "set": {"J": "3e7*(1/(1 + exp(-1e-7*A)) - 0.5)"}}
    model = written("derivatives", entries={"events": [pulse]}, J="-2*J", A="J - 0.2*A")
    yearly = np.exp(-0.2) + 0.75 * (np.exp(-0.2) - np.exp(-2)) / 1.8
    logs = pp.simulate(model, [0, 1e-30], [5.5, 10.5]).log_y[:, 1]
    assert np.diff(logs) == pytest.approx(5 * np.log(yearly), rel=1e-6)


@pytest.mark.parametrize("form", ["(1 - (1 - exp(-z))/z)/z", "(z - 1 + exp(-z))/z^2"])
def test_a_sum_that_cancels_to_second_order_gets_no_verdict(form):
    def model_with(text):
        return written(params={"a": 2e-6}, N=f"0.3 - N/1e8 - {text.replace('z', '(a*N)')}")

    with pytest.warns(pp.JaxppWarning, match="second order"):
        assert pp.persistence(model_with(form)).verdict == "undetermined"
    with warnings.catch_warnings(action="error"):
        model_with(f"where(z < 1e-4, 1/2 - z/6, {form})").structure()
