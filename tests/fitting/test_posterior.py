"""Posteriors against quadrature, and against posteriordb's reference."""

import numpy as np
import pytest
from scipy import stats

import jaxpp as pp
from experiments.lynx_hare import MODEL, lynx_hare
from tests.fitting.test_process_noise import gompertz, step, voles
from tests.support import written

pytestmark = pytest.mark.slow
GROWING, T = written(params={"r": 0.1}, N="r"), np.arange(12.0)
COUNTS = 200 * np.exp(0.02 * T) * np.random.default_rng(1).lognormal(0, 0.2, len(T))


def assert_moments(found, name, values, weights):
    mean = (values * weights).sum() / weights.sum()
    deviation = np.sqrt(((values - mean) ** 2 * weights).sum() / weights.sum())
    assert abs(found.draws[name].mean() - mean) < 4 * deviation / np.sqrt(found.ess[name]), name
    assert found.draws[name].std() == pytest.approx(deviation, 0.12), name


@pytest.fixture(scope="module")
def fit():
    return pp.fit(GROWING, (T, COUNTS), bounds={"r": (0, 0.05)}, starts=4)


@pytest.fixture(scope="module")
def found(fit):
    priors = {
        "r": stats.norm(0, 0.03),
        "N(t0)": stats.uniform(150, 1000),
        "sigma": stats.halfnorm(0, 1),
    }
    return pp.posterior(fit, priors, seed=1)


@pytest.mark.versions
def test_priors_are_cut_to_the_bounds_and_the_draws_match_quadrature(found):
    def middles(low, high):
        return low + (high - low) * (np.arange(70) + 0.5) / 70

    r, start, sigma = np.meshgrid(middles(0, 0.05), middles(150, 330), middles(0.03, 0.7))
    logs = stats.norm.logpdf(r, 0, 0.03) + stats.halfnorm.logpdf(sigma)
    logs += sum(stats.norm.logpdf(np.log(y / start), r * t, sigma) for t, y in zip(T, COUNTS))
    for name, values in zip(found.names, (r, start, sigma)):
        assert_moments(found, name, values, np.exp(logs - logs.max()))
    assert not found.doubts and max(found.rhat.values()) < 1.02 and len(found.draws["r"]) == 2000
    cut = stats.truncnorm(0, 0.05 / 0.03, 0, 0.03)
    np.testing.assert_allclose(
        found.prior_density[1:-1, 0],
        cut.pdf(found.grid[1:-1, 0].clip(0, 0.05)) * found.grid[1:-1, 0],
        0.03,
    )


@pytest.mark.versions
def test_it_saves_plots_and_converts(found, tmp_path):
    for suffix in (".json", ".nc", ".csv"):
        loaded = pp.load(pp.save(found, tmp_path / f"posterior{suffix}"))
        assert str(loaded) == str(found)
    assert len(pp.plot(loaded).axes) == 3 and len(pp.plot(loaded, "pairs").axes) == 3
    converted = found.to_arviz()
    assert (
        converted["posterior"]["r"].shape
        == converted["sample_stats"]["diverging"].shape
        == (8, 250)
    )
    run = pp.simulate(GROWING, t=20, draws=loaded)
    np.testing.assert_allclose(
        run.y[:, 0], found.draws["N(t0)"] * np.exp(20 * found.draws["r"]), 1e-6
    )


def test_arviz_agrees_with_the_diagnostics(found):
    arviz = pytest.importorskip("arviz")
    assert float(arviz.ess(found.to_arviz())["r"]) == pytest.approx(found.ess["r"], 0.05)
    assert float(arviz.rhat(found.to_arviz())["r"]) == pytest.approx(found.rhat["r"], 0.01)


def test_the_default_priors_move_with_the_units():
    usual, other = (
        pp.posterior(pp.fit(GROWING, (T * days, COUNTS * cells), starts=4), seed=2)
        for days, cells in ((1, 1), (365, 1e9))
    )
    for name, unit in (("r", 1 / 365), ("N(t0)", 1e9), ("sigma", 1)):
        assert stats.ks_2samp(usual.draws[name] * unit, other.draws[name]).statistic < 0.09
    assert all("default" in text for text in usual.priors.values())


def test_bad_draws_and_bad_input_are_told(fit):
    with pytest.warns(pp.JaxppWarning) as said:
        assert len(pp.posterior(fit, draws=83, seed=1).chain) == 83
    assert any("ESS" in str(one.message) for one in said)
    for priors, message in [
        ({"rate": stats.norm()}, "fitted quantity"),
        ({"r": stats.norm}, "scipy.stats"),
        ({"r": stats.poisson(3)}, "continuous"),
        ({"r": (0, 1)}, "scipy.stats"),
        ({"r": stats.uniform(1, 1)}, "outside the bounds"),
    ]:
        with pytest.raises(pp.JaxppError, match=message):
            pp.posterior(fit, priors)


def test_with_process_noise_against_quadrature():
    t = np.arange(30.0)
    logs, rng = voles(t)
    y = logs + 0.15 * rng.normal(size=len(t))
    fit = pp.fit(gompertz(r=0.25), (t, np.exp(y)), ["K", "s"], errors=0.15, process_noise=True)
    found = pp.posterior(fit, {"K": stats.uniform(30, 300), "s": stats.uniform(0, 1)}, 1000, seed=1)
    K, s = np.meshgrid(np.linspace(30, 330, 300), np.linspace(0.001, 1, 300))
    (keep, shift, variance), mean, spread, total = step(0.25, K, s, 1), y[0], 0.15**2, 0
    for seen in y[1:]:
        mean, spread = keep * mean + shift, keep**2 * spread + variance
        total += stats.norm.logpdf(seen, mean, np.sqrt(spread + 0.15**2))
        gain = spread / (spread + 0.15**2)
        mean, spread = mean + gain * (seen - mean), (1 - gain) * spread
    for name, values in (("K", K), ("s", s)):
        assert_moments(found, name, values, np.exp(total - total.max()))


@pytest.mark.filterwarnings("ignore:Neighbouring residuals")
def test_the_lynx_and_hare_of_posteriordb():
    """The means and deviations of its reference, hudson_lynx_hare-lotka_volterra."""
    means = [0.5468645, 0.02774729, 0.8000954, 0.02408592, 34.03522, 5.935897, 0.2480569, 0.2510169]
    deviations = [0.06305, 0.004154, 0.08937, 0.003528, 2.917, 0.5305, 0.04326, 0.04359]
    series = lynx_hare()
    pelts = np.vstack([series.y[:-1], [series.y[-1, 0], 8.6]])  # where PINTS has 8.1
    fit = pp.fit(MODEL, pp.Series(series.t, pelts, series.names), spread="separate")
    rates, meetings, starts = stats.norm(1, 0.5), stats.norm(0.05, 0.05), stats.lognorm(1, scale=10)
    priors = dict(zip(fit.estimates, [rates, meetings, rates, meetings, starts, starts]))
    found = pp.posterior(fit, priors | {"sigma": stats.lognorm(1, scale=np.exp(-1))}, 4000, seed=1)
    np.testing.assert_allclose((found.values.mean(0) - means) / deviations, 0, atol=0.1)
    np.testing.assert_allclose(found.values.std(0), deviations, 0.1)


@pytest.mark.filterwarnings("ignore:The data say little")
def test_a_date_that_is_known_only_to_lie_between_two_counts():
    events = [{"at": ["date"], "set": {"N": "keep*N"}}]
    model = written(params=dict(r=0.02, date=50, keep=0.5), entries={"events": events}, N="r")
    t = 20 * np.arange(15.0)
    y = (
        np.exp(0.01 * t)
        * np.where(t > 131, 0.3, 1)
        * np.random.default_rng(0).lognormal(0, 0.05, 15)
    )
    fit = pp.fit(model, (t, y))
    design = np.c_[np.ones(15), t, t > 131]
    error = fit.spread * np.sqrt(np.linalg.inv(design.T @ design)[2, 2])
    assert fit.standard_errors["keep"] == pytest.approx(error * fit.params["keep"], 1e-3)
    found = pp.posterior(fit, seed=1)
    assert stats.kstest(found.draws["date"], stats.uniform(120, 20).cdf).statistic < 0.06
    assert not found.doubts


def test_the_density_is_worked_out_where_tiny_numbers_are_kept():
    from jaxpp.fitting.posterior import sampler

    kept = []

    def density(points):
        kept.append(np.ldexp(np.ones(1), -1060)[0] > 0)
        return -(points**2).sum(1) / 2, -points

    rng = np.random.default_rng(0)
    chains = sampler.sampled(density, rng.normal(size=(8, 3)), np.eye(3), 250, 0.01, rng)
    assert all(kept) and chains.points.std() == pytest.approx(1, 0.05)
