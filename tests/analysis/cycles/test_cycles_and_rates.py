import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxpp as pp
from jaxpp.analysis.stability import multipliers
from tests.support import REFERENCE, published, written

CHAIN = pp.models.hybrid_food_chain


@pytest.mark.parametrize("name", ["period_1", "period_2", "period_4", "window_3"])
def test_the_attracting_cycle_at_its_least_period(name):
    cycle = pp.limit_cycle(CHAIN.scenario(name), [1, 1, 1])
    assert cycle.period == pytest.approx(
        REFERENCE[CHAIN.name][name]["cycles"][-1]["period"], rel=1e-8
    )
    np.testing.assert_allclose(
        pp.simulate(cycle.model, cycle.y[0], cycle.t, rtol=1e-11).y, cycle.y, rtol=1e-6
    )


def test_a_start_that_loses_a_species_gives_the_cycle_of_the_face():
    cycle = pp.limit_cycle(CHAIN.scenario("d2_bistable"), [1, 1, 1])
    assert cycle.stable and cycle.invasion_rates == pytest.approx({"z": -0.0251044}, abs=1e-7)


@pytest.mark.parametrize(
    ("name", "found"), [("example_3_3", r"equilibrium \(0\.343769"), ("chaos", "chaotic")]
)
def test_where_there_is_no_cycle_it_says_what_there_is(name, found):
    with pytest.raises(pp.JaxppError, match=found):
        pp.limit_cycle(CHAIN.scenario(name))


@pytest.mark.slow
def test_a_repelling_circle():
    model = written(
        "derivatives", x="x*(x^2 + y^2 - 1)/2 - y", y="y*(x^2 + y^2 - 1)/2 + x", initial=[-1, 0]
    )
    cycle = pp.limit_cycle(model)
    assert not cycle.stable and cycle.period == pytest.approx(2 * np.pi, rel=1e-9)
    np.testing.assert_allclose(cycle.multipliers, [np.exp(2 * np.pi), 1], rtol=1e-7)


@pytest.mark.slow
def test_a_neutral_cycle_is_not_called_stable():
    cycle = pp.limit_cycle(pp.models.lotka_volterra, [2, 1])
    assert cycle.neutral and not cycle.stable and cycle.y[:, 0].max() == pytest.approx(2)


@pytest.mark.parametrize("period", [5, 10, None])
def test_a_forced_cycle(period):
    cycle = pp.limit_cycle(published("seasonal_competition"), [0.5, 0], period)
    assert cycle.period == pytest.approx(5) and cycle.invasion_rates == pytest.approx({"x2": 0.3})
    np.testing.assert_allclose(cycle.multipliers, np.exp([1.5, -5]), rtol=1e-8)
    with pytest.raises(ValueError, match="does not repeat"):
        pp.limit_cycle(published("seasonal_competition"), period=4)


def test_multipliers_far_apart_and_complex():
    rng, turn = np.random.default_rng(0), np.diag([2.0, 0, 0, -1e-3, 1e-5])
    turn[1:3, 1:3] = [[0.6, -0.7], [0.7, 0.6]]
    bases = rng.normal(size=(31, 5, 5))
    logs = multipliers.log_eigenvalues(np.roll(bases, -1, 0) @ turn @ np.linalg.inv(bases))
    np.testing.assert_allclose(
        np.sort(multipliers.Multipliers(logs).values),
        np.sort(np.linalg.eigvals(turn) ** 31),
        rtol=1e-6,
    )


def test_invasion_rates_batch_and_their_errors_cover_the_truth():
    a21 = np.array([0.2, 0.5, 1.0])
    result = pp.invasion_rates(published("seasonal_competition"), [0.5, 0], 1003, {"a21": a21}, 100)
    assert (
        abs(result.rates[:, 1] - (0.8 - a21)) < result.error[:, 1]
    ).all() and result.error.max() < 0.01


def test_an_invasion_rate_is_the_plain_time_mean():
    def field(t, v):
        return [
            v[0] * (1 + 0.8 * np.sin(2 * np.pi * t / 5) - v[0]),
            0.8 * (1 - 0.6 * np.sin(2 * np.pi * t / 5)) - v[0] / 2,
        ]

    integral = solve_ivp(field, (0, 9), [0.5, 0], t_eval=[2, 9], rtol=1e-11, atol=1e-12).y[1]
    result = pp.invasion_rates(published("seasonal_competition"), [0.5, 0], 7, transient=2)
    assert result.rates[1] == pytest.approx(np.diff(integral)[0] / 7, abs=1e-7)


@pytest.mark.parametrize("table", ["growth", "derivatives"])
def test_decay_has_the_exponent_minus_one_from_any_start(table):
    model = written(table, x="-1" if table == "growth" else "-x")
    np.testing.assert_allclose(
        pp.lyapunov(model, [[1], [0], [1e-300], [1e9]], 2000).exponents, -1, atol=1e-6
    )


@pytest.mark.slow
def test_rates_a_thousandfold_apart_and_the_leading_few():
    model = written(x="0.01*(1 - x)", y="30*(x - y)", z="-1")
    np.testing.assert_allclose(pp.lyapunov(model, t=500).exponents, [-0.01, -1, -30], rtol=1e-3)
    np.testing.assert_allclose(pp.lyapunov(model, t=500, k=2).exponents, [-0.01, -1], rtol=1e-3)


def test_the_spectrum_of_a_larger_web_is_its_eigenvalues():
    model = pp.models.generalized_lotka_volterra(np.arange(1.0, 11), -np.eye(10))
    np.testing.assert_allclose(pp.lyapunov(model, t=100).exponents, -np.arange(1, 11), atol=1e-5)
