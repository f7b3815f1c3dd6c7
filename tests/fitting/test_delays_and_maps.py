"""Fits of delay equations and maps, to data that jaxpp did not make."""

import numpy as np
import pytest

import jaxpp as pp
from tests.support import by_steps, written

pytestmark = pytest.mark.slow


def test_a_lag_is_found_from_a_poor_guess():
    def field(t, x, past):
        return 8 * past(t - 15) * np.exp(-past(t - 15) / 500) - 0.175 * x

    days = np.arange(0, 200, 3)
    counts = pp.Series(days, list(map(by_steps(field, [100], 15, 200), days)), ["N"])
    fit = pp.fit(pp.models.nicholson_blowflies.with_params(P=3, delta=0.4, tau=8), counts)
    assert fit.params == pytest.approx({"P": 8, "N0": 500, "delta": 0.175, "tau": 15}, 1e-5)
    with pytest.raises(pp.JaxppError, match="needs its past"):
        pp.simulate(fit.model, t=300, draws=fit)


def test_a_map_is_fitted_and_forecast_in_whole_years():
    counts, years = [3.0], np.arange(1980, 2010)
    for _ in range(34):
        counts.append(counts[-1] * np.exp(2.3 * (1 - counts[-1] / 10)))
    guess = pp.models.ricker.with_params(r=1, K=30)
    fit = pp.fit(guess, pp.Series(years, counts[:30], ["N"]))
    forecast = fit.forecast(2014)
    assert forecast.t.tolist() == list(range(2009, 2015))
    np.testing.assert_allclose(forecast.y[:, 0], counts[29:], 1e-6)
    with pytest.raises(pp.JaxppError, match="whole steps"):
        pp.fit(guess, pp.Series(years + 0.5, counts[:30], ["N"]))


@pytest.mark.filterwarnings("ignore::jaxpp.JaxppWarning")
@pytest.mark.parametrize("y0", [None, "equilibrium"])
def test_the_filter_of_the_gompertz_map_is_kalmans(y0):
    rng, logs = np.random.default_rng(1), [3.0]
    for _ in range(59):
        logs.append(1.2 + 0.6 * logs[-1] + 0.3 * rng.normal())
    logs += 0.15 * rng.normal(size=60)
    model = written("next", dict(a=1, b=0.3, s=0.1), [20], {"noise": {"N": "s"}}, N="exp(a)*N^b")
    counts = pp.Series(range(60), np.exp(logs), ["N"])
    fit = pp.fit(model, counts, process_noise=True, errors=0.15, y0=y0, particles=0)
    (a, b, s), error, right = map(fit.params.get, "abs"), 0.15**2, 0
    mean, variance = (
        (a / (1 - b), s * s / (1 - b * b)) if y0 else (a + b * logs[0], b * b * error + s * s)
    )
    for count in logs[not y0 :]:
        total = variance + error
        right -= (np.log(2 * np.pi * total) + (count - mean) ** 2 / total) / 2 + count
        mean += variance / total * (count - mean)
        mean, variance = a + b * mean, b * b * variance * error / total + s * s
    assert fit.log_likelihood == pytest.approx(right, abs=1e-7)


def test_a_fit_whose_past_needs_more_room_gets_it():
    ticks = pp.Model(
        derivatives={"N": "3*(1 + 0.8*cos(2*pi*t))*N(t - tau)*exp(-N(t - tau)/1000) - N"},
        params={"tau": 2},
        initial=[250],
        events=[pp.Event(every=1, set={"N": "0.5*N"})],
    )
    t = np.arange(1, 121) / 4
    counts = pp.Series(t, pp.simulate(ticks.with_params(tau=2.1), t=t).y, ["N"])
    fit = pp.fit(ticks, counts, free=["tau"], t0=0, past_steps=16)
    assert fit.params["tau"] == pytest.approx(2.1, 1e-5)


def test_a_fit_that_begins_after_a_dated_start_warns():
    model = pp.Model({"N": "0.1*(1 - N(t - 2)/90)"}, params={"N0": 9}, initial={"N": "N0"}, t0=1950)
    years = np.arange(1955, 1975)
    counts = pp.Series(years, pp.simulate(model, t=years, t0=1950).y, ["N"])
    with pytest.warns(pp.JaxppWarning, match="Pass t0=1950"):
        pp.fit(model, counts, free=["N0"])
