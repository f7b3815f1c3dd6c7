"""Fits with process noise, against Kalman's filter and a filter on a grid, both written here."""

import itertools
import warnings

import numpy as np
import pytest
from scipy import linalg, optimize, stats

import jaxpp as pp
from tests.support import written

pytestmark = [pytest.mark.filterwarnings("ignore:The process noise and the errors")]
slow = pytest.mark.slow


def gompertz(events=(), **params):
    entries = {"noise": {"vole": "s"}, "events": list(events)}
    return written(params=dict(r=1, K=50, s=0.5) | params, entries=entries, vole="r*log(K/vole)")


def step(r, K, s, dt):
    """The logarithm goes from u to keep*u + shift, with this variance."""
    keep = np.exp(-r * dt)
    return keep, (1 - keep) * (np.log(K) - s**2 / (2 * r)), s**2 * (1 - keep**2) / (2 * r)


def voles(t, seed=3, K=100, s=0.2, start=8.0, culls=()):
    rng, logs = np.random.default_rng(seed), [np.log(start)]
    for before, now in itertools.pairwise(t):
        keep, shift, variance = step(0.25, K, s, now - before)
        culled = logs[-1] + np.log(0.4) * (before in culls)
        logs.append(keep * culled + shift + np.sqrt(variance) * rng.normal())
    return np.array(logs), rng


def kalman(t, y, r, K, s, sigma, cull=1.0, culls=(), first=None):
    """The log-likelihood, and each count's predicted and filtered mean and variance, and link."""
    mean, spread = first or (np.log(y[0]), sigma**2)
    rows, total = [], 0.0
    for k, seen in enumerate(np.log(y)):
        keep, shift, variance = step(r, K, s, t[k] - t[max(k - 1, 0)])
        mean += np.log(cull) * (k > 0 and t[k - 1] in culls)
        before = mean, spread = keep * mean + shift, keep**2 * spread + variance
        if np.isfinite(seen) and (k or first):
            total += stats.norm.logpdf(seen, mean, np.sqrt(spread + sigma**2)) - seen
            gain = spread / (spread + sigma**2)
            mean, spread = mean + gain * (seen - mean), (1 - gain) * spread
        rows.append((*before, mean, spread, keep))
    return total, np.array(rows)


def values(fit):
    return [fit.params[name] for name in "rKs"] + [fit.spread]


T = np.delete(1950 + np.arange(70.0), [7, 8, 30, 61])


@pytest.fixture(scope="module")
def counts():
    logs, rng = voles(T)
    return np.exp(logs + 0.15 * rng.normal(size=len(T)))


@pytest.fixture(scope="module")
def fit(counts):
    return pp.fit(gompertz(), pp.Series(T, counts, ["vole"]), process_noise=True, seed=1)


def test_the_likelihood_and_its_optimum_are_kalmans(fit, counts):
    best = optimize.minimize(lambda v: -kalman(T, counts, *np.exp(v))[0], np.log(values(fit)) + 0.2)
    assert fit.converged and fit.log_likelihood == pytest.approx(-best.fun, abs=1e-4)
    np.testing.assert_allclose(values(fit), np.exp(best.x), 2e-3)
    assert list(fit.estimates) == ["r", "K", "s", "sigma"] and fit.count == len(T) - 1
    assert abs(fit.particle_check["gap"]) < 3 * fit.particle_check["error"] < 2


def test_an_interval_ends_where_the_exact_profile_does(fit, counts):
    rise = 65 * np.log1p(stats.t.ppf(0.975, 62) ** 2 / 62) / 2
    for end in (fit.estimates["K"]["low"], fit.profile("K")["K"][1]):
        best = optimize.minimize(
            lambda v, K=end: -kalman(T, counts, np.exp(v[0]), K, *np.exp(v[1:]))[0],
            [-1.4, -1.6, -2],
        )
        assert fit.log_likelihood + best.fun == pytest.approx(rise, rel=0.03)


def test_the_states_and_residuals_are_kalmans(fit, counts):
    before, wide, mean, spread, keep = kalman(T, counts, *values(fit))[1].T
    np.testing.assert_allclose(fit.filtered.ravel(), np.exp(mean), 1e-6)
    np.testing.assert_allclose(fit.fitted.ravel(), np.exp(before), 1e-6)
    scaled = (np.log(counts) - before) / np.sqrt(wide + fit.spread**2)
    np.testing.assert_allclose(fit.residuals.ravel(), [np.nan, *scaled[1:]], atol=1e-5)
    for k in reversed(range(len(T) - 1)):
        gain = spread[k] * keep[k + 1] / wide[k + 1]
        mean[k] += gain * (mean[k + 1] - before[k + 1])
        spread[k] += gain**2 * (spread[k + 1] - wide[k + 1])
    np.testing.assert_allclose(fit.smoothed.ravel(), np.exp(mean), 1e-6)
    np.testing.assert_allclose(fit.smoothed_error.ravel(), np.sqrt(spread), 1e-5)
    band = fit.predict([T[6], T[6] + 1.5, T[7]])
    widths = np.log(band.high / band.low).ravel() / 3.92
    assert widths[0] == pytest.approx(np.sqrt(spread[6]), rel=0.2) and widths[1] > 1.1 * widths[0]


def test_a_forecast_starts_from_the_filtered_state_and_widens(fit, counts):
    *_, mean, spread, _ = kalman(T, counts, *values(fit))[1][-1]
    ahead = np.array([0.5, 2, 20])
    band, (keep, shift, variance) = fit.forecast(T[-1] + ahead), step(*values(fit)[:3], ahead)
    np.testing.assert_allclose(np.log(band.y).ravel(), keep * mean + shift, atol=0.03)
    for edges, more in (((band.low, band.high), 0), ((band.new_low, band.new_high), fit.spread**2)):
        ratio = (
            np.log(edges[1] / edges[0]).ravel() / 3.92 / np.sqrt(keep**2 * spread + variance + more)
        )
        assert (ratio > 0.97).all() and (ratio < 1.3).all()


def test_the_risk_from_a_fit_needs_only_a_threshold_and_a_time(fit, counts):
    risk = pp.extinction_risk(fit.model, t=T[-1] + 10, threshold=55, draws=fit, seed=1)
    theta, rng = fit.inference.draws, np.random.default_rng(0)
    r, K, s = np.exp(theta[:, :3]).repeat(10, 0).T
    *_, mean, spread, _ = kalman(T, counts, *values(fit))[1][-1]
    u = mean + np.sqrt(spread) * rng.normal(size=len(r))
    (keep, shift, variance), spared = step(r, K, s, 0.05), np.ones(len(r))
    for _ in range(200):
        last, u = u, keep * u + shift + np.sqrt(variance) * rng.normal(size=len(r))
        heights = np.maximum(last - np.log(55), 0) * np.maximum(u - np.log(55), 0)
        spared *= -np.expm1(-2 * heights / variance)
    assert risk.probability[0] == pytest.approx(1 - spared.mean(), abs=0.03)
    assert risk.settings["t0"] == T[-1] and 0.05 < risk.probability[0] < 0.95
    with pytest.raises(pp.JaxppError, match="data's clock"):
        pp.extinction_risk(fit.model, t=10, threshold=55, draws=fit)


@slow
def test_it_is_ranked_against_a_plain_fit_on_the_same_counts(fit, counts):
    with pytest.warns(pp.JaxppWarning, match="without its noise"):
        plain = pp.fit(gompertz(), pp.Series(T, counts, ["vole"]))
    ranking = pp.compare({"plain": plain, "noisy": fit})
    sigma = np.sqrt(plain.sum_of_squares / len(T))
    later = stats.lognorm.logpdf(counts, sigma, scale=plain.fitted.ravel())[1:].sum()
    assert ranking.best == "noisy" and "after the first" in str(ranking)
    np.testing.assert_allclose(ranking.log_likelihood, [fit.log_likelihood, later])


@slow
@pytest.mark.parametrize("suffix", [".json", ".nc", ".csv"])
def test_it_saves_and_loads(fit, tmp_path, suffix):
    loaded = pp.load(pp.save(fit, tmp_path / f"fit{suffix}"))
    assert str(loaded) == str(fit)
    np.testing.assert_allclose(loaded.forecast([2030]).high, fit.forecast([2030]).high, 1e-6)


@slow
def test_replicates_with_culls_just_after_their_counts():
    t, culls, series = 2000 + np.arange(30.0), (2005, 2012, 2020), {}
    for seed, K in enumerate((100, 3e9)):
        logs, rng = voles(t, seed, K, start=K / 3, culls=culls)
        y = np.exp(logs + 0.1 * rng.normal(size=len(t)))
        y[4 + 3 * seed] = np.nan
        series[f"site {seed}"] = pp.Series(t, y, ["vole"])
    model = gompertz([{"at": list(culls), "set": {"vole": "keep*vole"}}], keep=0.7)
    fit = pp.fit(model, series, separate=["K"], before_events=True, process_noise=True)

    def exact(r, s, sigma, keep, *K):
        return sum(
            kalman(t, one.y[:, 0], r, k, s, sigma, keep, culls)[0]
            for one, k in zip(series.values(), K)
        )

    found = [fit.params["r"], fit.params["s"], fit.spread, fit.params["keep"], *fit.params["K"]]
    best = optimize.minimize(lambda v: -exact(*np.exp(v)), np.log([0.25, 0.2, 0.1, 0.4, 100, 3e9]))
    assert fit.log_likelihood == pytest.approx(exact(*found), abs=1e-4)
    assert fit.log_likelihood > -best.fun - 1e-3
    with pytest.raises(pp.JaxppError, match="of_series"):
        pp.simulate(fit.model, t=2040, draws=fit)
    run = pp.simulate(fit.models[1], t=2040, draws=fit.of_series("site 1"), replicates=200, seed=1)
    assert 1e9 < np.median(run.y) < 1e10


@slow
def test_a_start_at_equilibrium_is_the_stationary_distribution():
    t = np.arange(40.0)
    logs, rng = voles(t, start=130)
    y = np.exp(logs + 0.1 * rng.normal(size=len(t)))
    fit = pp.fit(gompertz(), pp.Series(t, y, ["vole"]), y0="equilibrium", process_noise=True)
    r, K, s, _ = values(fit)
    exact = kalman(t, y, *values(fit), first=(np.log(K) - s**2 / (2 * r), s**2 / (2 * r)))[0]
    assert fit.count == 40 and fit.log_likelihood == pytest.approx(exact, abs=1e-4)


def on_a_grid(t, chance, r, K, s, first):
    """The exact filter of the log density, for any chance of a count."""
    u = np.linspace(-4, 7, 700)
    belief, total = stats.norm.pdf(u, *first), 0.0
    for k in range(1, len(t)):
        keep, shift, variance = step(r, K, s, t[k] - t[k - 1])
        moves = stats.norm.pdf(u[:, None], keep * u + shift, np.sqrt(variance)) * (u[1] - u[0])
        belief = moves @ (belief / belief.sum()) * chance(k, np.exp(u))
        total += np.log(belief.sum())
    return total


@slow
@pytest.mark.parametrize("kind", ["poisson", "negative_binomial", "normal", "censored"])
def test_other_kinds_of_error_against_a_grid(kind):
    t = np.arange(60.0)
    logs, rng = voles(t, K=6, s=0.5, start=30)
    x, options = np.exp(logs), {"noise": kind}
    y = {
        "poisson": rng.poisson(x),
        "negative_binomial": rng.negative_binomial(8, 8 / (8 + x)),
        "normal": rng.normal(x, 0.8),
        "censored": rng.lognormal(logs, 0.3),
    }[kind].astype(float)
    if kind == "censored":
        y, options = np.where(y < 2.5, 0, y), {"detection_limit": 2.5}
    fit = pp.fit(gompertz(), pp.Series(t, y, ["vole"]), process_noise=True, **options)
    size = fit.spread
    chance, error = {
        "poisson": lambda: (lambda k, x: stats.poisson.pmf(y[k], x), y[0] ** -0.5),
        "negative_binomial": lambda: (
            lambda k, x: stats.nbinom.pmf(y[k], size, size / (size + x)),
            (1 / y[0] + 1 / size) ** 0.5,
        ),
        "normal": lambda: (lambda k, x: stats.norm.pdf(y[k], x, size), size / y[0]),
        "censored": lambda: (
            lambda k, x: (
                stats.lognorm.pdf(y[k], size, 0, x) if y[k] else stats.lognorm.cdf(2.5, size, 0, x)
            ),
            size,
        ),
    }[kind]()
    exact = on_a_grid(t, chance, *values(fit)[:3], (np.log(y[0]), error))
    assert fit.converged and fit.log_likelihood == pytest.approx(exact, abs=0.5)
    assert fit.estimates["s"]["low"] < 0.5 < fit.estimates["s"]["high"]


@slow
def test_a_hidden_variable_of_either_sign_with_shared_noise():
    """Two linear equations, of which only the second is measured, have an exact filter."""
    model = written(
        "derivatives",
        dict(a=0.5, b=2, s=1),
        [1, 0],
        {
            "signed": ["heat", "level"],
            "noise": {"heat": {"sky": "s"}, "level": {"sky": 0.2, "own": 0.1}},
        },
        heat="-a*heat",
        level="heat - b*level",
    )

    def system(a, b, s):
        drift, noise = np.array([[-a, 0], [1, -b]]), np.array([[s, 0], [0.2, 0.1]])
        both = linalg.expm(np.block([[-drift, noise @ noise.T], [0 * drift, drift.T]]))
        return both[2:, 2:].T, both[2:, 2:].T @ both[:2, 2:]

    rng, x, y = np.random.default_rng(1), np.array([2.0, 0]), []
    for _ in range(80):
        y.append(x[1] + 0.1 * rng.normal())
        x = rng.multivariate_normal(system(0.2, 1, 0.5)[0] @ x, system(0.2, 1, 0.5)[1])
    series = pp.Series(np.arange(80), y, ["level"])
    fit = pp.fit(model, series, noise="normal", errors=0.1, process_noise=True)
    (move, noise), total = system(*map(fit.params.get, "abs")), 0
    mean, spread = np.array([fit.estimates["heat(t0)"]["value"], y[0]]), np.diag([0, 0.01])
    for seen in y[1:]:
        mean, spread = move @ mean, move @ spread @ move.T + noise
        total += stats.norm.logpdf(seen, mean[1], np.sqrt(spread[1, 1] + 0.01))
        gain = spread[1] / (spread[1, 1] + 0.01)
        mean, spread = mean + gain * (seen - mean[1]), spread - np.outer(gain, spread[1])
    assert fit.log_likelihood == pytest.approx(total, abs=1e-4)
    np.testing.assert_allclose(fit.filtered[0, -1], mean, atol=1e-5)


@slow
def test_stages_that_are_counted_as_one_total():
    truth = written(
        "derivatives",
        dict(birth=2, crowding=1e-4, s=0.25),
        [4000, 1500],
        {"noise": {"young": {"sky": "s*young"}, "adult": {"sky": "s*adult"}}},
        young="birth*adult - 0.9*young",
        adult="0.4*young - 0.3*adult - crowding*adult^2",
    )
    t, rng = np.arange(80.0), np.random.default_rng(0)
    y = pp.simulate(truth, t=t, seed=4).y.sum(1) * rng.lognormal(0, 0.1, len(t))
    series, guess = pp.Series(t, y, ["all"]), truth.with_params(birth=1, crowding=1e-3, s=0.1)
    fit = pp.fit(guess, series, observe={"young + adult": "all"}, process_noise=True)
    for name, value in truth.params.items():
        assert fit.estimates[name]["low"] < value < fit.estimates[name]["high"], fit
    assert abs(fit.particle_check["gap"]) < 1.5 and fit.count == 79


@slow
def test_what_cannot_be_trusted_is_said():
    t = np.arange(12.0)
    logs, rng = voles(t, start=100)
    with pytest.warns(pp.JaxppWarning, match="cannot be told apart"):
        pp.fit(gompertz(), (t, np.exp(logs + 0.15 * rng.normal(size=12))), process_noise=True)
    model = written(params=dict(s=2.0), initial=[1], entries={"noise": {"x": "s"}}, x="3*(1 - x)")
    t = np.arange(0, 300.0, 2)
    y = pp.simulate(model, t=t, seed=1).y[:, 0] * rng.lognormal(0, 0.3, len(t))
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        fit = pp.fit(model, (t, y), errors=0.3, process_noise=True)
    assert any("far from Gaussian" in str(one.message) for one in said), fit


@slow
def test_a_colonist_that_is_under_the_limit_at_first():
    model = written(params=dict(r=0.3, s=0.2), entries={"noise": {"N": "s"}}, N="r")
    t, rng = np.arange(40.0), np.random.default_rng(0)
    y = 1e-6 * np.exp(0.6 * t + 0.1 * np.cumsum(rng.normal(size=40)) + 0.1 * rng.normal(size=40))
    given = dict(errors=0.1, process_noise=True, particles=0)
    fit = pp.fit(model, (t, np.where(y < 1e-4, 0, y)), detection_limit=1e-4, **given)
    seen = pp.fit(model, (t[y >= 1e-4], y[y >= 1e-4]), **given)
    assert fit.params == pytest.approx(seen.params, 0.1) and 3e-7 < fit.y0[0] < 3e-6


@slow
def test_a_predator_that_is_first_counted_late():
    entries = {"noise": {"N": "s"}}
    truth = written(
        params=dict(a=0.003, s=0.02),
        initial=[900, 20],
        entries=entries,
        N="0.7*(1 - N/1000) - a*P",
        P="4e-4*N - 0.2",
    )
    t = 1990 + np.arange(35.0)
    y = pp.simulate(truth, t=t, t0=1990, seed=1).y * np.random.default_rng(0).lognormal(
        0, 0.05, (35, 2)
    )
    y[:15, 1] = np.nan
    fit = pp.fit(truth.with_params(a=0.01, s=0.2), (t, y), errors=0.05, process_noise=True)
    for label, value in {"a": 0.003, "s": 0.02, "P(t0)": 20}.items():
        assert fit.estimates[label]["low"] < value < fit.estimates[label]["high"], fit
    assert fit.count == 53 and fit.unknown_count == 2


@slow
@pytest.mark.filterwarnings("ignore:q in")
def test_an_index_of_a_stock_that_a_quota_is_emptying():
    entries = {"noise": {"cod": "0.02*cod"}}
    model = written("derivatives", {"r": 0.5}, [1.9e9], entries, cod="r*cod*(1 - cod/2e9) - 3e8")
    t = 1985 + np.arange(16.0)
    y = pp.simulate(model, t=t, t0=1985, seed=1).y * np.random.default_rng(0).lognormal(
        0, 0.05, (16, 1)
    )
    given = dict(observe={"q*cod": 0}, errors=0.05, process_noise=True, particles=0)
    small, large = (pp.fit(model, (t, unit * y), **given) for unit in (3e-7, 1000))
    assert small.params["r"] == pytest.approx(large.params["r"], 1e-3) == pytest.approx(0.5, 0.2)
    assert small.forecast([2100]).y[0, 0] == 0


@slow
def test_a_release_at_the_start_acts_once():
    release = {"every": 1, "on_start": True, "set": {"vole": "vole + 20"}}
    model, t = gompertz([release], r=0.25, K=100, s=0.1), np.arange(25.0)
    y = pp.simulate(model, [50], t, seed=1).y * np.random.default_rng(0).lognormal(0, 0.05, (25, 1))
    fit = pp.fit(model, (t, y), ["K"], errors=0.05, process_noise=True)
    assert pp.simulate(fit.model, t=0, seed=1).y[0] == pytest.approx(70, 0.1)
    last = pp.simulate(model, t=24, draws=fit, seed=1).y
    assert np.median(last) == pytest.approx(fit.filtered[0, -1, 0], 0.02)


def test_bad_input():
    series = (np.arange(8.0), np.arange(8.0) + 1)
    cases = [
        (gompertz().without_noise(), {}, "has none"),
        (gompertz([{"when": "vole > 5", "set": {"vole": 1}}]), {}, "events at a threshold"),
        (gompertz(), {"bounds": {"vole": (1, 2)}}, "first count"),
        (gompertz(), {"noise": "poisson", "detection_limit": 2}, "lognormal or normal"),
        (gompertz(), {"particles": -1}, "particles"),
    ]
    for model, options, message in cases:
        with pytest.raises(pp.JaxppError, match=message):
            pp.fit(model, series, process_noise=True, **options)
