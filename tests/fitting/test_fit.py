import json
from dataclasses import replace

import jax
import numpy as np
import pandas
import pytest
from scipy import optimize, signal, stats
from scipy.integrate import odeint

import jaxpp as pp
from experiments.lynx_hare import MODEL, lynx_hare
from jaxpp.fitting.search.aliasing import is_aliased
from jaxpp.fitting.search.descent import descend, polished
from jaxpp.fitting.search.multistart import Search
from jaxpp.fitting.search.rhythm import Rhythm
from tests.support import SHARED, needs_shared, written

BEST = 1.97968484  # by SciPy. PINTS has 8.1 lynx in 1920, where some copies have 8.6.
LOGISTIC = written(params={"r": 1, "K": 1}, x="r*(1 - x/K)")
T = np.linspace(0, 12, 40)


def logistic(r=0.8, K=200, x0=5, t=T):
    return K / (1 + (K / x0 - 1) * np.exp(-r * t))


def noisy(seed=0, **values):
    return pp.Series(
        T, logistic(**values) * np.random.default_rng(seed).lognormal(0, 0.1, len(T)), ["x"]
    )


@pytest.fixture(scope="module")
def fit():
    return pp.fit(MODEL, lynx_hare())


def test_lynx_and_hare_from_all_ones(fit):
    assert fit.converged and fit.sum_of_squares == pytest.approx(BEST, rel=1e-7) and fit.t0 == 1900
    assert fit.params["alpha"] == pytest.approx(0.537853, rel=1e-5) and fit.starts_at_best > 2
    np.testing.assert_allclose(pp.simulate(fit.model, t=np.arange(21)).y, fit.fitted[0], rtol=1e-6)


def test_standard_errors_agree_with_scipy(fit):
    def logs(_, a, b, c, d, x, y):
        return odeint(
            lambda u, t: [a - b * np.exp(u[1]), d * np.exp(u[0]) - c],
            np.log([x, y]),
            np.arange(21),
            rtol=1e-12,
            atol=1e-12,
        ).ravel()

    names = ("alpha", "beta", "gamma", "delta")
    _, covariance = optimize.curve_fit(
        logs, None, np.log(lynx_hare().y).ravel(), [*(fit.params[k] for k in names), *fit.y0]
    )
    np.testing.assert_allclose(
        [fit.standard_errors[k] for k in names], np.sqrt(np.diag(covariance))[:4], rtol=1e-3
    )
    assert np.nanstd(fit.bootstrap(300)["alpha"]) == pytest.approx(
        fit.standard_errors["alpha"], rel=0.2
    )


def test_a_profile_ends_where_the_f_test_does(fit):
    for end in fit.profile("alpha")["alpha"]:
        held = pp.fit(fit.model, lynx_hare(), params={"alpha": end})
        assert (held.sum_of_squares / BEST - 1) * 36 == pytest.approx(
            stats.f.ppf(0.95, 1, 36), rel=5e-3
        )


def test_the_profile_of_a_parameter_that_does_nothing_has_no_ends():
    model = written(params={"r": 1, "K": 1, "idle": 1}, x="r*(1 - x/K) + 0*idle")
    assert pp.fit(model, noisy()).profile("idle") == {"idle": (0, np.inf)}


def test_a_fit_that_explains_little_says_so(fit):
    scatter = pp.Series(T, np.random.default_rng(0).lognormal(0, 1, len(T)), ["x"])
    assert "under half" in str(pp.fit(LOGISTIC, scatter)) and "under half" not in str(fit)


@pytest.mark.parametrize(
    ("period", "t", "expected"),
    [
        (10, np.arange(21.0), False),
        (2.3, np.arange(21.0), False),
        (1.7, np.arange(21.0), True),
        (1 / 1.1, np.arange(21.0), True),
        (1 / 4, np.arange(21.0), True),
        (10, np.r_[0:10, 200:211.0], False),
        (10, np.repeat(np.arange(7.0), 3), False),
        (1 / 1.1, np.repeat(np.arange(7.0), 3), True),
    ],
)
def test_a_cycle_of_under_two_samples_is_an_alias(fit, period, t, expected):
    """Near its centre, Lotka-Volterra turns at the frequency sqrt(alpha gamma)."""
    problem = replace(fit._problem, data=replace(fit._problem.data, t=t[None]))
    rate = 2 * np.pi / period
    assert is_aliased(problem, np.log([rate, rate, rate, rate, 1.2, 1])) == expected
    assert not is_aliased(problem, np.log([rate, rate, rate, rate, 1, 1]))  # at rest


def test_an_alias_is_named_when_no_slower_cycle_is_allowed(fit):
    fast = MODEL.with_params(alpha=6, beta=0.3, gamma=8, delta=0.25)
    alias = pp.fit(fast, lynx_hare(), bounds={"alpha": (4, 9), "gamma": (4, 12)})
    hares = pp.simulate(alias.model, t=np.linspace(0, 20, 4001)).y[:, 0]
    assert len(signal.find_peaks(hares)[0]) > 10
    assert alias.aliased and "faster than the data" in str(alias)
    assert not fit.aliased and "faster" not in str(fit)


def test_a_slower_cycle_is_preferred_to_an_alias_that_fits_about_as_well(monkeypatch):
    """Holling-Tanner fits the pelts a little better with 22 peaks in 20 years than with two."""
    model = written(
        params=dict.fromkeys("rKaDsg", 1), x="r*(1 - x/K) - a*y/(D + x)", y="s*(1 - g*y/x)"
    )
    starts = np.log([[16.8, 194, 29.6, 7.24, 8.49, 1.6, 31, 4]])
    monkeypatch.setattr(
        Search, "optima", lambda self: descend(self.problem.at(1e-6, 5000), starts, 100, 1e-7)
    )
    fit = pp.fit(model, lynx_hare(), observe=dict(zip("xy", lynx_hare().names)))
    assert fit.internals["alias_cost"] < fit.sum_of_squares and fit.params["r"] < 2
    assert not fit.aliased and "set aside" in str(fit)


def test_seasons_between_the_counts_are_flagged_and_not_slowed():
    model = written(params={"r": 0.8, "K": 200}, x="r*(1 - x/K) + 2*sin(2*pi*t)")
    t = np.arange(0, 20, 0.9)
    fit = pp.fit(model, pp.Series(t, pp.simulate(model, [5], t).y, ["x"]))
    assert fit.aliased and fit.params == pytest.approx({"r": 0.8, "K": 200}, rel=1e-5)


@pytest.mark.parametrize("turns", [-1, 1, 2])
def test_a_closed_orbit_is_not_traded_for_its_exact_alias(fit, monkeypatch, turns):
    """With whole turns added between counts, Lotka-Volterra passes through the same points."""
    path = pp.simulate(fit.model, t=np.linspace(0, 30, 30_001)).y[:, 0]
    period = np.diff(signal.find_peaks(path)[0]).mean() / 1000
    theta = fit.internals["theta"] + np.log(abs(1 + turns * period)) * np.array([1] * 4 + [0] * 2)
    monkeypatch.setattr(
        Search, "optima", lambda self: descend(self.problem.at(1e-6, 5000), theta[None], 100, 1e-7)
    )
    again = pp.fit(MODEL, lynx_hare())
    assert not again.aliased and again.params == pytest.approx(fit.params, rel=1e-4)


@pytest.mark.parametrize(
    ("growth", "stranded"), [("r*(1 - x/K)", 1e14), ("r*(1 - x*K)", 1e-18)], ids=["high", "low"]
)
def test_a_parameter_comes_back_from_where_it_does_nothing(growth, stranded):
    fit = pp.fit(written(params={"r": 1, "K": 1}, x=growth), noisy())
    stuck = descend(fit._problem, np.log([[0.3, stranded, 10]]), 400, 1e-11)
    assert stuck.cost[0] > 10 * fit.sum_of_squares
    assert polished(fit._problem, stuck)[1].cost[0] == pytest.approx(fit.sum_of_squares)


def test_rhythm_sees_the_period_and_not_the_phase():
    t, truth = np.arange(60.0), np.array([0.54, 0.027, 0.8, 0.024])
    path = pp.simulate(MODEL.with_params(dict(zip(MODEL.params, truth))), [30, 4], t).y
    problem = pp.fit(MODEL, pp.Series(t, path, MODEL.species))._problem
    late, fast, flat = [*truth, *path[5]], [*2 * truth, 30, 4], [*truth, 0.8 / 0.024, 20]
    theta = np.log([late, fast, flat])
    cost, distance = problem.linearize(theta).cost, Rhythm(problem).distance(theta)
    assert cost[0] > cost[2] and 10 * distance[0] < distance[1:].min()


@pytest.mark.slow
@needs_shared
def test_a_lasting_cycle_is_found_where_descents_damp_it():
    """Holling-Tanner on Veilleux's protozoa: most starts end in a damped fit, at 49.43."""
    model = written(
        params=dict.fromkeys("rKaDsg", 1), x="r*(1 - x/K) - a*y/(D + x)", y="s*(1 - g*y/x)"
    )
    with pytest.warns(pp.JaxppWarning, match="order"):
        series = pp.read_series(SHARED / "vr.raw_fixed.txt")
    fit = pp.fit(model, series)
    assert fit.sum_of_squares < 40 and not fit.aliased


def test_bands_nest_and_hold_the_data(fit):
    band = fit.predict(lynx_hare().t)
    assert (
        (band.new_low < band.low)
        & (band.low < band.y)
        & (band.y < band.high)
        & (band.high < band.new_high)
    ).all()
    assert ((band.new_low < lynx_hare().y) & (lynx_hare().y < band.new_high)).mean() > 0.9


def test_the_public_likelihood_is_flat_at_the_fit(fit):
    function, sigma = pp.log_likelihood(MODEL, lynx_hare(), rtol=1e-10), np.sqrt(BEST / 42)
    value, slopes = jax.jit(jax.value_and_grad(function))(dict(fit.params), fit.y0, sigma)
    assert value == pytest.approx(
        stats.lognorm.logpdf(lynx_hare().y, sigma, scale=fit.fitted[0]).sum()
    )
    assert fit.aic == pytest.approx(14 - 2 * value) and max(map(abs, slopes.values())) < 0.01


@pytest.mark.parametrize("suffix", ["json", "nc", "csv"])
def test_a_saved_fit_still_predicts(tmp_path, fit, suffix):
    again = pp.load(pp.save(fit, tmp_path / f"fit.{suffix}"))
    assert str(again) == str(fit)
    np.testing.assert_allclose(again.predict([1930]).high, fit.predict([1930]).high, rtol=1e-7)


def test_with_one_species_unobserved_its_scale_is_named_as_unknown():
    series = lynx_hare()
    result = pp.fit(MODEL, series, observe={"hare": "Hare"})
    assert set(result.unidentifiable) == {"beta", "lynx(t0)"} and np.isinf(
        result.standard_errors["beta"]
    )
    assert np.isinf(result.predict([1905]).high[0]).tolist() == [False, True]
    assert result.profile("beta")["beta"] == (0, np.inf)


@pytest.mark.parametrize("noise", ["normal", "poisson", "negative_binomial"])
def test_each_noise_against_scipys_maximum(noise):
    counts = np.random.default_rng(1).negative_binomial(8, 8 / (8 + logistic(x0=1))).astype(float)
    counts[7] = np.nan

    def cost(v):
        mean, spread = logistic(*np.exp(v[:3])), np.exp(v[3])
        if noise == "normal":
            return -np.nansum(stats.norm.logpdf(counts, mean, spread))
        return -np.nansum(
            (
                stats.poisson(mean)
                if noise == "poisson"
                else stats.nbinom(spread, spread / (spread + mean))
            ).logpmf(counts)
        )

    best = optimize.minimize(cost, np.log([0.8, 200, 1, 10]))
    result = pp.fit(LOGISTIC, pp.Series(T, counts, ["x"]), noise=noise)
    assert result.log_likelihood == pytest.approx(-best.fun, abs=1e-5)
    assert result.params["K"] == pytest.approx(np.exp(best.x[1]), rel=1e-3)


def test_treatments_share_parameters_and_keep_their_own_starts():
    late = np.array([3, 3.5, 5, 9, 14.0])
    series = [(T, logistic(K=100)), (late, logistic(K=300, x0=20, t=late - 3))]
    result = pp.fit(LOGISTIC, series, params={"K": [100, 300]})
    assert result.params["r"] == pytest.approx(0.8) and result.t0.tolist() == [0, 3]
    np.testing.assert_allclose(result.y0, [[5], [20]], rtol=1e-6)


def test_bounds_known_starts_and_negative_parameters():
    bounded = pp.fit(LOGISTIC, noisy(), bounds={"K": (1, 150)}, y0={"x": 5})
    assert (
        bounded.params["K"] == pytest.approx(150)
        and bounded.at_bounds == ("K",)
        and bounded.y0 == [5]
    )
    falling = (T, 3 * np.exp(-0.4 * T))
    assert pp.fit(LOGISTIC.with_params(K=1e12), falling, ["r"], bounds={"r": (None, None)}).params[
        "r"
    ] == pytest.approx(-0.4)


def test_frames_and_arrays():
    series, expected = noisy(), pp.fit(LOGISTIC, noisy()).sum_of_squares
    frame = pandas.DataFrame({"Day": T, "X": series.y[:, 0], "note": "a"})
    dated = frame.drop(columns="Day").set_index(
        pandas.Timestamp("2020-01-01") + pandas.to_timedelta(T, "D")
    )
    for data in (frame, dated, np.column_stack([T, series.y]), (T, series.y)):
        assert pp.fit(LOGISTIC, data).sum_of_squares == pytest.approx(expected)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (dict(series=(T, np.arange(40))), "zeros='drop'"),
        (dict(series=(T, -T), noise="poisson"), "cannot give"),
        (dict(series=pp.Series(T, T + 1, ["y"])), "observe="),
        (dict(series=([0, 1], [1, 2])), "more observations"),
        (dict(series="data.csv"), "read_series"),
        (dict(free=["k"]), "Did you mean 'K'"),
        (dict(noise="gamma"), "Unknown noise"),
        (dict(bounds={"K": (2, 1)}), "low below high"),
    ],
    ids=lambda case: case if isinstance(case, str) else "",
)
def test_bad_input(arguments, cause):
    with pytest.raises(pp.JaxppError, match=cause):
        pp.fit(LOGISTIC, **{"series": noisy()} | arguments)


@needs_shared
@pytest.mark.parametrize("index", [0, 1])
def test_the_reference_fits(index):
    known = json.loads((SHARED / "fits.json").read_text())["fits"][index]
    model = written(
        params=dict.fromkeys(known["parameters"], 1), **known["per_capita_growth"]
    ).with_initial(None)
    series = pp.read_series(SHARED / known["file"], where=known.get("filter"))
    result = pp.fit(model, series, observe=known["species"], noise=known["noise"])
    assert result.sum_of_squares == pytest.approx(known["sum_of_squares"], rel=1e-7)


@pytest.mark.slow
def test_lynx_and_hare_from_100_guesses(fit):
    factors = 10 ** np.random.default_rng(0).uniform(-1, 1, (100, 4))
    guesses = [dict(zip(fit.params, np.array(list(fit.params.values())) * row)) for row in factors]
    found = sum(
        pp.fit(MODEL.with_params(g), lynx_hare()).sum_of_squares < BEST * (1 + 1e-5)
        for g in guesses
    )
    print("reached the best fit:", found)
    assert found >= 95


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "scenario", "end", "free"),
    [
        ("nonautonomous_two_prey", "certified_limit", 6, "a1 a2 a3 b11 b22 rho1"),
        ("hybrid_food_chain", "period_1", 90, "a b c1 c2 c3 c4 d1 d2"),
        ("mixed_two_prey", "fig4_persistence", 100, "a1 b1 a2 b2 c d e1 e2"),
        ("harvested_two_prey", "fig1_low_harvest", 30, "r s K L a lambda1 e"),
        ("richards_two_prey", "fig2_beta_1", 400, "a p q d eps1 eps2"),
    ],
)
def test_the_truth_is_recovered(name, scenario, end, free):
    truth, rng = pp.models.get(name).scenario(scenario), np.random.default_rng(0)
    t = end * np.linspace(0, 1, 100) ** 1.3
    clean = pp.simulate(truth, t=t).y
    data = clean * rng.lognormal(0, 0.05, clean.shape)
    guess = truth.with_params({k: truth.params[k] * 3 ** rng.uniform(-1, 1) for k in free.split()})
    result = pp.fit(guess, (t, data), free.split())
    assert result.sum_of_squares <= (np.log(data / clean) ** 2).sum()
    for k, error in result.standard_errors.items():
        assert abs(result.params[k] - truth.params[k]) < 4 * error < 2 * truth.params[k], result


@pytest.mark.slow
def test_intervals_cover_the_truth_95_times_in_100():
    truth, free = pp.models.harvested_two_prey, ["r", "s", "a", "lambda1", "e"]
    t, rng, covered = np.linspace(0, 20, 41), np.random.default_rng(0), []
    clean = pp.simulate(truth, t=t).y
    for _ in range(200):
        result = pp.fit(truth, (t, clean * rng.lognormal(0, 0.1, clean.shape)), free, starts=8)
        covered.append(
            [
                result.estimates[k]["low"] < truth.params[k] < result.estimates[k]["high"]
                for k in free
            ]
        )
    print("coverage:", np.mean(covered, 0))
    assert (abs(np.mean(covered, 0) - 0.95) < 0.045).all()
