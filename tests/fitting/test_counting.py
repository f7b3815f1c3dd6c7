"""Censored counts, a kind of noise for each column, starts at equilibrium, and held-back counts."""

import numpy as np
import pytest
from scipy import optimize, stats
from scipy.integrate import odeint

import jaxpp as pp
from tests.support import written

slow = pytest.mark.slow
GROWING = written(params={"r": 0.1}, N="r")
T = np.arange(24.0)


def likeliest(log_likelihood, guess):
    options = {"xatol": 1e-8, "fatol": 1e-10, "maxiter": 20_000}
    best = optimize.minimize(
        lambda v: -log_likelihood(*np.exp(v)), np.log(guess), method="Nelder-Mead", options=options
    )
    return np.exp(best.x), -best.fun


@pytest.mark.parametrize("kind", ["lognormal", "normal", "negative_binomial"])
def test_counts_under_a_limit_are_censored(kind):
    noise = {
        "lognormal": lambda mean, size: stats.lognorm(size, scale=mean),
        "normal": stats.norm,
        "negative_binomial": lambda mean, k: stats.nbinom(k, k / (k + mean)),
    }[kind]
    size = 0.4 if kind == "lognormal" else 3
    y = noise(0.7 * np.exp(0.2 * T), size).rvs(random_state=1).astype(float)
    y, is_count = np.where(y < 5, 0, y), kind == "negative_binomial"

    def exact(r, start, size):
        own = noise(start * np.exp(r * T), size)
        seen = (own.logpmf if is_count else own.logpdf)(np.maximum(y, 5))
        return np.where(y == 0, own.logcdf(5 - is_count), seen).sum()

    right, most = likeliest(exact, [0.2, 0.7, size])
    fit = pp.fit(GROWING, (T, y), noise=kind, detection_limit=5, starts=6)
    np.testing.assert_allclose([fit.params["r"], fit.y0[0], fit.spread], right, 2e-3)
    assert fit.log_likelihood == pytest.approx(most, abs=1e-5) and fit.unknown_count == 3
    at_the_end = likeliest(lambda *v: exact(fit.estimates["r"]["low"], *v), right[1:])[1]
    rise = 24 * np.log1p(stats.t.ppf(0.975, 22) ** 2 / 22)
    assert 2 * (most - at_the_end) == pytest.approx(rise, 0.03)
    assert f"{(y == 0).sum()} under the limit" in str(fit)
    assert np.nanstd(fit.bootstrap(100)["r"]) == pytest.approx(fit.standard_errors["r"], 0.35)


def test_a_file_with_cells_under_a_limit(tmp_path):
    (path := tmp_path / "wells.csv").write_text(
        "day,N\n0,<5\n1,< 5\n2,6\n3,9\n4,15\n5,22\n6,40\n7,61\n"
    )
    with pytest.raises(pp.JaxppError, match="censored=True"):
        pp.read_series(path)
    with pytest.warns(pp.JaxppWarning, match="<5, < 5 were read as 0"):
        assert pp.read_series(path, censored=True).y[:3, 0].tolist() == [0, 0, 6]


@slow
def test_a_kind_of_noise_for_each_column(tmp_path):
    model = written(params={"r": 0.1, "m": 0.3}, algae="r", grazer="r - m")
    rng = np.random.default_rng(0)
    algae, grazer = rng.lognormal(np.log(1e6) + 0.2 * T, 0.3), rng.poisson(20 * np.exp(-0.15 * T))

    def exact(r, m, first, second, sigma):
        own = stats.lognorm.logpdf(algae, sigma, scale=first * np.exp(r * T)).sum()
        return own + stats.poisson.logpmf(grazer, second * np.exp((r - m) * T)).sum()

    right, most = likeliest(exact, [0.2, 0.35, 1e6, 20, 0.3])
    series = pp.Series(T, np.c_[algae, grazer], ["Cells", "Daphnia"])
    given = dict(observe={"algae": "Cells", "grazer": "Daphnia"}, noise={"Daphnia": "poisson"})
    fit = pp.load(pp.save(pp.fit(model, series, **given), tmp_path / "fit.nc"))
    np.testing.assert_allclose([one["value"] for one in fit.estimates.values()], right, 1e-3)
    assert fit.log_likelihood == pytest.approx(most, abs=1e-5) and list(fit.spread) == ["algae"]
    assert fit.predict([20]).new_low[0, 1] == 0 and pp.plot(fit).axes
    same = pp.log_likelihood(model, series, **given)(fit.params, fit.y0, fit.spread)
    assert same == pytest.approx(most, abs=1e-4)
    with pytest.raises(pp.JaxppError, match="observed quantity in noise"):
        pp.fit(model, series, observe=given["observe"], noise={"fish": "poisson"})


@slow
def test_a_stock_that_was_at_equilibrium_before_fishing_began():
    effort = {"t": [1990, 1995, 2005], "values": [0, 0.3, 0.1], "between": "steps"}
    model = written(
        "derivatives",
        {"birth": 1, "crowding": 1e-7},
        entries={"tables": {"F": effort}},
        young="birth*adult - 0.9*young",
        adult="0.4*young - (0.3 + F)*adult - crowding*adult^2",
    )

    def adults(birth, crowding):
        def field(x, t):
            F = 0.3 * (t > 5) - 0.2 * (t > 15)
            return birth * x[1] - 0.9 * x[0], 0.4 * x[0] - (0.3 + F + crowding * x[1]) * x[1]

        rest = (0.4 * birth / 0.9 - 0.3) / crowding
        return odeint(field, [birth * rest / 0.9, rest], T, rtol=1e-11, tcrit=[5, 15])[:, 1]

    y = adults(2, 3e-6) * np.random.default_rng(0).lognormal(0, 0.05, len(T))
    right = optimize.least_squares(
        lambda v: np.log(adults(*np.exp(v)) / y), np.log([2, 3e-6]), diff_step=1e-5
    )
    fit = pp.fit(model, pp.Series(1990 + T, y, ["adult"]), y0="equilibrium")
    np.testing.assert_allclose([fit.params["birth"], fit.params["crowding"]], np.exp(right.x), 1e-4)
    errors = np.sqrt(np.diag(np.linalg.inv(right.jac.T @ right.jac)) * 2 * right.cost / 22)
    np.testing.assert_allclose(list(fit.standard_errors.values()), errors * np.exp(right.x), 1e-2)
    assert fit.y0[1] == pytest.approx(adults(*np.exp(right.x))[0], 1e-4)


@slow
def test_an_unstable_equilibrium_is_no_start():
    model, series = pp.models.rosenzweig_macarthur, (T, np.ones((24, 2)) + 0.1 * np.sin(T)[:, None])
    with pytest.raises(pp.JaxppError, match="no stable equilibrium"):
        pp.fit(model, series, ["K"], y0="equilibrium", bounds={"K": (50, 60)}, starts=4)


@slow
@pytest.mark.parametrize("before", [True, ["N"]])
def test_counts_just_before_a_harvest(before):
    events = [{"every": 1, "set": {"N": "keep*N"}}]
    model = written(params={"r": 0.5, "keep": 0.5}, entries={"events": events}, N="r", after="0*r")
    t = 2000 + np.arange(0, 6, 0.5)
    y = 10 * np.exp(0.4 * (t - 2000)) * 0.7 ** np.ceil(t - 2000)
    fit = pp.fit(model, pp.Series(t, np.c_[y, 1 + 0 * y], ["N", "after"]), before_events=before)
    np.testing.assert_allclose(
        [fit.params["r"], fit.params["keep"], fit.y0[0]], [0.4, 0.7, 10], 1e-6
    )


@slow
def test_a_new_factor_is_fitted_though_free_leaves_it_out():
    with pytest.warns(pp.JaxppWarning, match="fitted as a factor"):
        fit = pp.fit(GROWING, (T, 6 * np.exp(0.3 * T)), ["r"], {"q*N": 0}, y0=[3e7])
    assert fit.params == pytest.approx({"r": 0.3, "q": 2e-7})


def test_held_back_counts_are_forecast_by_fits_that_never_saw_them(tmp_path):
    y = 5 * np.exp(0.3 * T) * np.random.default_rng(0).lognormal(0, 0.05, len(T))
    check = pp.check_forecasts(pp.fit(GROWING, (T, y), starts=4), held_back=4)
    for t, ahead, forecast, unchanged in zip(check.t, check.ahead, check.forecast, check.unchanged):
        seen = int(t - ahead) + 1
        line = np.polyfit(T[:seen], np.log(y[:seen]), 1)
        assert (
            forecast == pytest.approx(np.exp(np.polyval(line, t)), 1e-5)
            and unchanged == y[seen - 1]
        )
    assert len(check.t) == 10 and check.verdicts == {"N": "better"} and check.ratio("N") < 0.4
    for suffix in (".json", ".nc", ".csv"):
        assert str(pp.load(pp.save(check, tmp_path / f"check{suffix}"))) == str(check)
    level = pp.fit(GROWING, (T, y / np.exp(0.3 * T)), bounds={"r": (None, None)}, starts=4)
    assert pp.check_forecasts(level, 3).verdicts == {"N": "undetermined"}
    with pytest.raises(pp.JaxppError, match="Hold back fewer"):
        pp.check_forecasts(level, 22)


@pytest.mark.slow
def test_a_census_with_a_column_before_the_events_is_held_back_once():
    years, cull = np.arange(2005.0, 2023), {"at": [2008.5], "set": {"deer": "0.7*deer"}}
    model = written(params={"r": 0.1, "g": 0.1}, entries={"events": [cull]}, deer="r", boar="g")
    y = np.exp(0.15 * (years - 2005))[:, None] * np.random.default_rng(0).lognormal(4, 0.1, (18, 2))
    series = pp.Series(years, y, model.species)
    plain, early = (
        pp.check_forecasts(pp.fit(model, series, before_events=before, starts=4), 3)
        for before in (False, ["deer"])
    )
    np.testing.assert_allclose([early.t, early.forecast], [plain.t, plain.forecast], 1e-6)


@pytest.mark.slow
def test_a_yearly_cull_is_no_alias_of_yearly_counts():
    cull = {"every": 1, "first": 0.5, "set": {"N": "0.8*N"}}
    model = written(params={"r": 0.3}, entries={"events": [cull]}, N="r")
    y = 50 * (0.8 * np.exp(0.3)) ** T * np.random.default_rng(0).lognormal(0, 0.05, len(T))
    assert "faster" not in str(pp.fit(model, (T, y), starts=4))


@pytest.mark.slow
def test_a_run_from_the_date_of_a_count_before_the_hunt_has_that_hunt():
    model = written(
        params={"r": 0.3}, entries={"events": [{"every": 1, "set": {"N": "0.8*N"}}]}, N="r"
    )
    y = 50 * (0.8 * np.exp(0.3)) ** T * np.random.default_rng(0).lognormal(0, 0.01, len(T))
    fit = pp.fit(model, (2000 + T, y), before_events=True, starts=4)
    run = pp.simulate(fit.model, t=2000.5 + T[-1], t0=2000 + T[-1], draws=fit)
    assert np.median(run.y) == pytest.approx(0.8 * y[-1] * np.exp(0.15), 0.03)
