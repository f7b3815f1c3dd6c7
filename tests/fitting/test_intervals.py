"""Intervals and bands where a linearisation fails, against closed forms and SciPy."""

import dataclasses
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special, stats
from scipy.integrate import odeint

import jaxpp as pp
from tests.support import written

slow = pytest.mark.slow
GROWING = written(params={"r": 0.1}, N="r")
LOGISTIC = written(params={"r": 0.7, "K": 100}, N="r*(1 - N/K)")
T = np.arange(12.0)


def scattered(mean, sigma, seed=1):
    return mean * np.random.default_rng(seed).lognormal(0, sigma, len(mean))


def logistic(t, r, K, start):
    return K / (1 + (K / start - 1) * np.exp(-r * t))


def ends(fit, label):
    return fit.estimates[label]["low"], fit.estimates[label]["high"]


@given(st.integers(0, 10**6), st.integers(-9, 12), st.floats(0.02, 0.5))
@settings(max_examples=10, deadline=None, derandomize=True)
def test_a_signed_rate_has_the_regressions_interval_in_any_unit(seed, decade, sigma):
    counts = scattered(10.0**decade * np.exp(-0.05 * T), sigma, seed)
    with warnings.catch_warnings(action="ignore"):  # chance may correlate the residuals
        fit = pp.fit(GROWING, (T, counts), bounds={"r": (None, None)}, starts=4)
    line = stats.linregress(T, np.log(counts))
    right = line.slope + np.array([-1, 1]) * stats.t.ppf(0.975, 10) * line.stderr
    np.testing.assert_allclose(
        [ends(fit, "r"), fit.profile()["r"]], [right] * 2, atol=0.01 * line.stderr
    )


@pytest.mark.parametrize("errors_from_zero", [0.5, 1.5, 2.5, 4])
def test_a_small_rate_has_the_regressions_interval(errors_from_zero):
    scatter = np.log(scattered(np.ones(12), 0.15))
    scatter -= np.polyval(np.polyfit(T, scatter, 1), T)
    error = stats.linregress(T, scatter).stderr
    fit = pp.fit(GROWING, (T, 200 * np.exp(errors_from_zero * error * T + scatter)), starts=6)
    right = (errors_from_zero + np.array([-1, 1]) * stats.t.ppf(0.975, 10)).clip(0) * error
    np.testing.assert_allclose(ends(fit, "r"), right, atol=0.03 * error)
    assert not fit.unidentifiable and not fit.at_bounds


def test_a_decline_that_the_default_bound_forbids():
    series = (T, scattered(200 * np.exp(-0.08 * T), 0.1))
    with pytest.warns(pp.JaxppWarning) as said:
        fit = pp.fit(GROWING, series, starts=6)
    assert "held at its bound of 0" in str(said[0].message) and fit.at_bounds == ("r",)
    assert "more starts" not in str(fit) and "held at" in str(fit.forecast(20))
    freed = pp.fit(GROWING, series, bounds={"r": (None, None)}, starts=6)
    assert freed.params["r"] == pytest.approx(np.polyfit(T, np.log(series[1]), 1)[0])


def test_the_figure_of_a_fit_that_did_not_converge_says_so():
    fit = pp.fit(GROWING, (T, scattered(np.exp(0.2 * T), 0.1)), starts=4)
    stuck = dataclasses.replace(fit, converged=False)
    assert "did not converge" in pp.plot(stuck).get_suptitle()
    assert "did not converge" in pp.plot(stuck.forecast(20)).axes[0].get_title()
    assert "did not converge" not in pp.plot(fit).get_suptitle()


def test_refits_leave_an_estimate_of_zero():
    scatter = np.log(scattered(np.ones(12), 0.15))
    scatter -= np.polyval(np.polyfit(T, scatter, 1), T) + 0.002 * T
    fit = pp.fit(GROWING, (T, np.exp(scatter)), starts=6)
    error = fit.spread / np.sqrt(12 * T.var())
    assert np.quantile(fit.bootstrap(400)["r"], 0.84) == pytest.approx(error, rel=0.3)


def test_a_site_where_nothing_was_counted():
    t, counts = T[:8], np.array([[2, 0, 7, 3, 5, 13, 12, 5], [0] * 8], float)
    mean_time = counts[0] @ t / counts.sum()
    right = optimize.brentq(lambda r: special.softmax(r * t) @ t - mean_time, -1, 1)
    with pytest.warns(pp.JaxppWarning, match="absent"):
        fit = pp.fit(GROWING, [(t, site) for site in counts], noise="poisson", starts=4)
    assert fit.params["r"] == pytest.approx(right, 1e-5) and not fit.predict(series=1).high.any()
    with pytest.warns(pp.JaxppWarning), pytest.raises(pp.JaxppError, match="nothing to fit"):
        pp.fit(GROWING, (t, counts[1]), noise="poisson")


def test_kinds_of_noise_are_ranked_if_their_likelihoods_are_alike():
    series = (T, np.round(scattered(20 * np.exp(0.2 * T), 0.6)))
    with pytest.warns(pp.JaxppWarning, match="scatter"):
        fits = {
            k: pp.fit(GROWING, series, noise=k, starts=4)
            for k in ("poisson", "negbin", "normal", "lognormal")
        }
    assert pp.compare(fits["poisson"], fits["negbin"]).order[0] == 1
    sigma, mean = np.sqrt(fits["normal"].sum_of_squares / 12), fits["normal"].fitted.ravel()
    ranking = pp.compare({kind: fits[kind] for kind in ("normal", "lognormal")})
    normal = ranking.log_likelihood[ranking.names.index("normal")]
    assert normal == pytest.approx(stats.norm.logpdf(series[1], mean, sigma).sum())
    with pytest.raises(pp.JaxppError, match="different likelihoods"):
        pp.compare(fits["poisson"], fits["lognormal"])


@slow
def test_a_ridge_misleads_neither_refits_nor_ranks_nor_profiles():
    model = written(params={"b": 0.5, "d": 0.3}, N="b - d")
    series = (T, scattered(5 * np.exp(0.2 * T), 0.1))
    both, one = pp.fit(model, series, starts=6), pp.fit(model, series, ["b"], starts=6)
    line = stats.linregress(T, np.log(series[1]))
    assert set(both.unidentifiable) == {"b", "d"} and ends(both, "d") == (0, np.inf)
    low, high = both.profile("b")["b"]
    assert low == pytest.approx(line.slope - stats.t.ppf(0.975, 10) * line.stderr, 1e-2)
    assert high == np.inf
    with pytest.warns(pp.JaxppWarning, match="same curve"):
        refits = both.bootstrap(20)
    assert np.isnan(refits["d"]).all() and np.isfinite(refits["N(t0)"]).all()
    assert "Undetermined" in str(pp.compare(both, one))
    np.testing.assert_allclose(both.predict([20]).high, one.predict([20]).high, 1e-2)


@slow
def test_a_band_keeps_to_the_bounds_and_to_what_the_model_can_do():
    t = np.arange(0, 21, 2.0)
    series = (t, scattered(logistic(t, 0.5, 100, 2), 0.15, 2))
    fit = pp.fit(LOGISTIC, series, bounds={"K": (95, 110)}, starts=6)
    band = fit.predict([60])
    np.testing.assert_allclose([band.low[0, 0], band.high[0, 0]], fit.profile("K")["K"], 2e-3)
    early = pp.fit(LOGISTIC, (T, scattered(2 * np.exp(0.3 * T), 0.03)), starts=6)
    limit = early.sum_of_squares * (1 + stats.f.ppf(0.95, 1, 9) / 9)

    def profile(K):
        def residuals(v):
            return np.log(logistic(T, v[0], K, v[1]) / early.observed.ravel())

        best = optimize.least_squares(residuals, [0.3, 2])
        return 2 * best.cost - limit, logistic(80, best.x[0], K, best.x[1])

    least = profile(optimize.brentq(lambda K: profile(K)[0], 60, 1e6))[1]
    band = early.predict([80])
    assert band.low[0, 0] == pytest.approx(least, 0.03) and 1e9 < band.high[0, 0] < 1e12


@slow
def test_a_band_at_a_tipping_point_holds_both_fates():
    model = written(params={"A": 30}, N="0.2*(1 - N/100)*(N/A - 1)")
    truth = odeint(lambda x, _: 0.2 * x * (1 - x / 100) * (x / 30 - 1), 30.6, T)[:, 0]
    fit = pp.fit(model, (T, scattered(truth, 0.08, 3)), starts=6)
    band = fit.predict(np.linspace(0, 120, 300))
    assert band.low[-1, 0] < 1 and band.high[-1, 0] == pytest.approx(100, 1e-2)
    risk = pp.extinction_risk(model, t=150, threshold=5, draws=fit)
    assert 0.03 < risk.probability[0] < 0.5


@slow
def test_a_band_on_a_cycle_loses_the_phase_and_keeps_the_peaks():
    model, t = pp.models.lotka_volterra, np.arange(0, 12, 0.5)
    counts = pp.simulate(model, t=t).y * np.random.default_rng(0).lognormal(0, 0.15, (24, 2))
    fit, later = pp.fit(model, (t, counts)), np.linspace(300, 315, 100)
    band = fit.predict(later)
    curves = pp.simulate(fit.model, t=later, draws=fit).y
    assert (band.high.max(0) < 1.1 * np.quantile(curves.max(1), 0.99, 0)).all()
    assert ((band.low <= curves) & (curves <= band.high)).mean(0).min() > 0.88


@slow
@pytest.mark.parametrize(("origin", "unit"), [(0, 1), (1900, 1), (1.7e9, 86400)])
def test_the_date_of_a_die_off_on_any_clock(origin, unit):
    t = np.arange(31.0)
    after = logistic(t - 17.4, 0.5, 100, 0.2 * logistic(17.4, 0.5, 100, 2))
    counts = scattered(np.where(t < 17.4, logistic(t, 0.5, 100, 2), after), 0.1, 0)
    params = dict(r=0.5 / unit, K=100, tau=origin + 5.5 * unit, keep=0.5)
    events = [{"at": ["tau"], "set": {"N": "keep*N"}}]
    model = written(params=params, entries={"events": events}, N="r*(1 - N/K)")
    fit = pp.fit(model, (origin + unit * t, counts))
    np.testing.assert_allclose((np.array(ends(fit, "tau")) - origin) / unit, [17, 18], atol=0.01)
    line = next(line for line in str(fit).splitlines() if line.split()[0] == "tau")
    printed = np.array(line.split()[-3::2], float)
    np.testing.assert_allclose(printed, ends(fit, "tau"), atol=0.02 * unit, rtol=0)
    assert not fit.unidentifiable and 0.12 < ends(fit, "keep")[0] < ends(fit, "keep")[1] < 0.45


@slow
def test_a_profile_goes_on_past_the_jumps_of_a_threshold():
    t = np.arange(41.0)

    def curve(r, limit, keep, start):
        top, bottom, first = special.logit(np.array([limit, keep * limit, start]) / 100)
        odds = first + r * t
        return 100 * special.expit(
            np.where(odds < top, odds, bottom + (odds - top) % (top - bottom))
        )

    counts = scattered(curve(0.35, 60, 0.3, 5), 0.08, 0)
    events = [{"when": "deer > limit", "set": {"deer": "keep*deer"}}]
    model = written(
        params=dict(r=0.5, limit=90, keep=0.5), entries={"events": events}, deer="r*(1 - deer/100)"
    )
    fit = pp.fit(model, (t, counts))

    def cost(r):
        return optimize.differential_evolution(
            lambda rest: (np.log(curve(r, *rest) / counts) ** 2).sum(),
            [(52, 70), (0.25, 0.4), (4, 6.5)], seed=1, tol=1e-4, polish=False,
        ).fun  # fmt: skip

    most, (low, high) = fit.sum_of_squares * (1 + stats.f.ppf(0.95, 1, 37) / 37), ends(fit, "r")
    assert (
        max(cost(low + 0.002), cost(high - 0.002))
        < most
        < min(cost(low - 0.003), cost(high + 0.003))
    )


@slow
@pytest.mark.parametrize("cells", [1e-9, 1, 1e12])
def test_a_signed_coefficient_in_any_unit(cells):
    t, model = np.arange(0, 21, 2.0), written(params={"r": 1, "c": -0.01}, N="r + c*N")
    counts = scattered(logistic(t, 0.5, 100, 2), 0.1, 2)
    right = optimize.least_squares(
        lambda v: np.log(logistic(t, *v) / counts), [0.5, 100, 2], ftol=1e-14
    )
    fit = pp.fit(model, (t, counts * cells))
    assert fit.params["c"] * cells == pytest.approx(-right.x[0] / right.x[1], 1e-4)
    assert not fit.unidentifiable and ends(fit, "c")[1] < 0


@slow
def test_a_seasonal_fit_remembers_when_it_began(tmp_path):
    month = np.arange(3.0, 30)
    counts = 50 * np.exp(-1.8 / np.pi * np.cos(np.pi * month / 6))
    fit = pp.fit(written(params={"a": 0.1}, N="a*sin(pi*t/6)"), (month, counts), starts=4)
    model = pp.load(pp.save(fit.model, tmp_path / "fitted.toml"))
    assert pp.simulate(model, t=6, t0=3).y[0] == pytest.approx(counts[3])
    with pytest.warns(pp.JaxppWarning, match="t0=3"):
        pp.simulate(model, t=6)


@slow
def test_a_half_saturation_that_is_not_seen_has_a_lower_end():
    counts = scattered(1e12 * np.exp(-0.3 * T + 0.003 * (T - 6) ** 2), 0.05)
    ridge = written(params={"V": 1e12, "H": 1e12}, initial=[1e12], N="-V/(H + N)")
    plain = written(params={"k": 1, "H": 1e12}, initial=[1e12], N="-k/(1 + N/H)")
    first, second = (pp.fit(model, (T, counts)) for model in (ridge, plain))
    assert ends(first, "H") == pytest.approx(ends(second, "H"), 0.15) and ends(first, "H")[0] > 0
    np.testing.assert_allclose(first.predict([20]).low, second.predict([20]).low, 0.04)


@slow
def test_a_band_reaches_the_corner_that_a_fitted_date_makes():
    """The die-off may come just after the time of the band, which is then at its highest."""
    model = written(
        params={"r": 0.2, "tau": 5.5, "keep": 0.5},
        entries={"events": [{"at": ["tau"], "set": {"N": "keep*N"}}]},
        N="r",
    )
    counts = scattered(10 * np.exp(0.2 * T) * np.where(T > 5.5, 0.2, 1), 0.02)
    band = pp.fit(model, (T, counts)).predict([5.3, 5.7])
    before = 10 * np.exp(0.2 * band.t)
    np.testing.assert_allclose([band.high[:, 0], band.low[:, 0]], [before, 0.2 * before], 0.06)


def test_refits_that_fail_are_told_of(monkeypatch):
    from jaxpp.fitting import inference

    def failing(*arguments):
        return refits(*arguments) + np.where(np.arange(20) < 2, np.nan, 0)[:, None]

    fit, refits = pp.fit(GROWING, (T, scattered(np.exp(0.2 * T), 0.1)), starts=4), inference.refits
    monkeypatch.setattr(inference, "refits", failing)
    with pytest.warns(pp.JaxppWarning, match="10% of the refits failed"):
        assert np.isnan(fit.bootstrap(20)["r"]).sum() == 2
