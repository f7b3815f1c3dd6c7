"""Starts, noise sizes, expressions, treatments and rankings, against closed forms and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas
import pytest
from scipy import linalg, optimize, stats

import jaxpp as pp
from experiments import coverage
from jaxpp.modeling.language.files import from_tables
from tests.support import DATA, written

LOGISTIC = written(params={"r": 1, "K": 50}, x="r*(1 - x/K)")
PAIR, T = coverage.MODEL, np.linspace(0, 12, 13)
slow = pytest.mark.slow


def logistic(t, r=0.5, K=100, x0=2):
    return K / (1 + (K / x0 - 1) * np.exp(-r * t))


def series(t, y, **more):
    return pp.Series(t, y, ["x"], **more)


def survives_a_file(fit, folder):
    for suffix in ("json", "nc", "csv"):
        again = pp.load(pp.save(fit, folder / f"fit.{suffix}"))
        assert str(again) == str(fit)
    ours, theirs = (one.predict(series=len(fit.t) - 1).new_high for one in (fit, again))
    np.testing.assert_allclose(ours, theirs, 1e-6)
    pp.plot(again, until=fit.t.max() + 1).canvas.draw()
    for model, t, fitted in zip(again.models, fit.t, fit.fitted):
        run = pp.simulate(model, t=t, t0=t[0])
        np.testing.assert_allclose(run.y, fitted[:, : len(model.species)], 1e-5, 1e-9)


def test_a_known_start_before_the_first_count():
    flasks = [series(T[2:], logistic(T[2:] - t0, x0=n)) for t0, n in ((0, 2), (-1, 10))]
    for y0 in ({"x": [2, 10]}, [[2], [10]], [{"x": 2}, None]):
        fit = pp.fit(LOGISTIC, flasks, y0=y0, t0=[0, -1])
        assert fit.params == pytest.approx({"r": 0.5, "K": 100}) and fit.y0[1] == pytest.approx(10)
    named = pp.fit(LOGISTIC, dict(zip("xy", flasks)), y0={"y": [10], "x": [2]}, t0=[0, -1])
    assert named.params["r"] == pytest.approx(0.5)
    starts = pandas.DataFrame({"x": [10, 2]}, ["b", "a"])
    assert pp.fit(LOGISTIC, dict(zip("ab", flasks)), y0=starts).y0.tolist() == [[2], [10]]
    blank = series(T, np.where(T > 1, logistic(T), np.nan))
    assert pp.fit(LOGISTIC, blank, y0={"x": 2}).params["r"] == pytest.approx(0.5)
    assert pp.fit(LOGISTIC, blank).t0 == 2


@slow
def test_trials_with_one_final_count_each():
    trials = [series([3], [logistic(3, x0=n)], labels={"stocked": float(n)}) for n in range(1, 240)]
    fit = pp.fit(LOGISTIC, trials, y0={"x": "stocked"}, t0=0)
    assert fit.params == pytest.approx({"r": 0.5, "K": 100})


@slow
def test_alpha_pinene():
    """Fuguitt and Hawkins's (1947) data, and the optimum of Dolan, Moré and Munson (2004)."""
    rates = {
        "a": "-(k1 + k2)*a", "b": "k1*a", "c": "k2*a - (k3 + k4)*c + k5*e", "d": "k3*c",
        "e": "k4*c - k5*e",
    }  # fmt: skip
    table = np.array([
        [1230, 88.35, 7.3, 2.3, 0.4, 1.75], [3060, 76.4, 15.6, 4.5, 0.7, 2.8],
        [4920, 65.1, 23.1, 5.3, 1.1, 5.8], [7800, 50.4, 32.9, 6.0, 1.5, 9.3],
        [10680, 37.5, 42.7, 6.0, 1.9, 12.0], [15030, 25.9, 49.1, 5.9, 2.2, 17.0],
        [22620, 14.0, 57.4, 5.1, 2.6, 21.0], [36420, 4.5, 63.1, 3.8, 2.9, 25.7],
    ])  # fmt: skip
    for guess in (0, 1e-4, 1):
        model = from_tables(
            {"derivatives": rates, "parameters": {f"k{i}": guess for i in range(1, 6)}}
        )
        fit = pp.fit(model, table, noise="normal", y0=[100, 0, 0, 0, 0], t0=0)
        assert fit.sum_of_squares == pytest.approx(19.8721, abs=1e-3)


def test_dated_series_drivers_and_starts_share_a_calendar():
    days = pandas.date_range("2021-01-01", periods=60)
    model = written(params={"a": 1, "heat": pandas.Series(np.arange(60.0), days)}, x="a*heat")
    ponds = [series(T, np.exp(0.001 * (T + d) ** 2), origin=str(days[d].date())) for d in (30, 9)]
    fit = pp.fit(model, ponds, y0=[1], t0="2021-01-01")
    assert fit.params["a"] == pytest.approx(0.002) and fit.origin.startswith("2021-01-01")
    assert fit.forecast(["2021-02-20"]).y[0] == pytest.approx(np.exp(2.5))


@pytest.mark.parametrize(
    "name", ["normal, separate", "negative binomial, separate", "known errors"]
)
@slow
def test_sizes_against_scipys_maximum(name, tmp_path):
    data, options = coverage.experiment(name, 0)
    fit = pp.fit(PAIR, data, **options)

    def cost(logs):
        mean, sizes = coverage.solved(np.exp(logs[:6])), options.get("errors", np.exp(logs[6:]))
        if options["noise"] == "normal":
            return -stats.norm.logpdf(data.y, mean, sizes).sum()
        return -stats.nbinom.logpmf(data.y, sizes, sizes / (sizes + mean)).sum()

    best = optimize.minimize(cost, np.log([*coverage.TRUTH, 30, 10]))
    assert fit.log_likelihood == pytest.approx(-best.fun, abs=1e-4)
    assert fit.aic == pytest.approx(2 * best.fun + (12 if "errors" in options else 16), abs=1e-3)
    value, (low, high) = fit.estimates["a"], fit.profile("a")["a"]
    assert (low, high) == pytest.approx((value["low"], value["high"]), abs=0.6 * value["error"])
    assert np.nanstd(fit.bootstrap(150)["a"]) == pytest.approx(value["error"], rel=0.3)
    survives_a_file(fit, tmp_path)


def test_errors_in_any_form():
    data, _ = coverage.experiment("lognormal", 0)
    wide = pp.Series(data.t, np.hstack([data.y, data.y * [0.1, 0.2]]), [*data.names, "u", "v"])
    sizes = np.tile([0.1, 0.2], (len(data.t), 1))
    costs = [pp.fit(PAIR, wide, errors={"prey": "u", "predator": "v"}).sum_of_squares] + [
        pp.fit(PAIR, data, errors=errors).sum_of_squares
        for errors in (
            [0.1, 0.2],
            sizes,
            [sizes],
            {"predator": 0.2, "prey": sizes[:, 0]},
            pp.Series(data.t, sizes, data.names),
        )
    ]
    assert np.ptp(costs) < 1e-6
    with pytest.raises(pp.JaxppError, match="whose"), pytest.warns(match="out of order"):
        pp.fit(PAIR, (data.t[::-1], data.y[::-1]), errors=sizes)


@pytest.mark.parametrize(
    ("name", "options", "advice"),
    [
        ("normal, separate", {"noise": "normal"}, "spread='separate'"),
        ("negative binomial", {"noise": "poisson"}, "negative_binomial"),
        ("lognormal", {"errors": 0.01}, "too narrow"),
    ],
)
def test_residuals_that_contradict_the_noise_are_reported(name, options, advice):
    with pytest.warns(pp.JaxppWarning, match=advice):
        assert advice in str(pp.fit(PAIR, coverage.experiment(name, 1)[0], **options))


@slow
@pytest.mark.parametrize("name", coverage.NOISES)
def test_intervals_cover_between_92_and_98_percent(name):
    assert 0.92 <= coverage.covered(name).mean() <= 0.98


@pytest.mark.parametrize(("growth", "end", "power"), [("r - c*x", 1, 1), ("r - x/c", 0, -1)])
@slow
def test_an_estimate_at_zero_or_infinity_is_bounded_on_one_side(growth, end, power):
    y = 2 * np.exp(0.3 * T + 0.001 * T**2 + 0.03 * (-1) ** T)
    fit = pp.fit(written(params={"r": 1, "c": 1}, x=growth), series(T, y))

    def cost(c):
        return optimize.least_squares(
            lambda u: np.log(logistic(T, u[0], u[0] / c, u[1]) / y), [0.3, 2]
        ).cost

    edge = optimize.brentq(
        lambda c: cost(c) / cost(1e-14) - 1 - stats.f.ppf(0.95, 1, 10) / 10, 1e-14, 0.01
    )
    for ends in (fit.profile("c")["c"], [fit.estimates["c"][k] for k in ("low", "high")]):
        assert ends[end] == pytest.approx(edge**power, rel=0.01) and ends[1 - end] in (0, np.inf)
    assert fit.unidentifiable == ("c",) * (power < 0)


@slow
def test_a_sum_of_stages_and_an_index_with_an_unknown_factor(tmp_path):
    stages = {"j": "b*a - 1.5*j", "a": "0.5*j - m*a"}
    model = from_tables({"derivatives": stages, "parameters": {"b": 1, "m": 1}})
    y = np.array([linalg.expm(np.array([[-1.5, 3], [0.5, -0.6]]) * t) @ [0, 4] for t in T / 2])
    data = pp.Series(T / 2, np.column_stack([y.sum(1), 0.003 * y[:, 1]]), ["all", "catch"])
    observe = {"j + a": "all", "q*a": "catch"}
    with pytest.warns(pp.JaxppWarning, match="q in"):
        fit = pp.fit(model, data, observe=observe, y0={"j": 0})
    assert fit.params == pytest.approx({"b": 3, "m": 0.6, "q": 0.003}, rel=1e-6)
    survives_a_file(fit, tmp_path)
    function = pp.log_likelihood(fit.model, data, observe, rtol=1e-10)
    value = function(fit.params, fit.y0, {"j + a": 0.1, "q*a": 0.2})
    assert float(value) == pytest.approx(
        stats.lognorm.logpdf(data.y, [0.1, 0.2], scale=data.y).sum()
    )


def test_parameters_of_their_own_and_from_a_column(tmp_path):
    model = written(params={"r": 1, "K": 50, "dose": 0, "s": 1}, x="r*exp(-s*dose)*(1 - x/K)")
    jars = {
        f"jar {i}": series(
            T, logistic(T, 0.8 * np.exp(-0.1 * dose), K), labels={"Dose": dose, "food": food}
        )
        for i, (dose, food, K) in enumerate(
            [(0.0, "low", 60), (5.0, "low", 60), (2.0, "high", 200)]
        )
    }
    for separate, label in (("K", "K[jar 2]"), ({"K": "food"}, "K[high]")):
        fit = pp.fit(model, jars, known={"dose": "Dose"}, separate=separate)
        assert fit.params["K"] == pytest.approx([60, 60, 200]) and label in fit.estimates
        assert fit.params["s"] == pytest.approx(0.1) and fit.standard_errors["K"].shape == (3,)
    assert list(fit.profile("K")) == ["K[low]", "K[high]"]
    survives_a_file(fit, tmp_path)


@slow
def test_drivers_and_events_of_their_own(tmp_path):
    model = written(params={"r": 1, "heat": 1, "kept": 0.9}, x="r*heat")
    logs = [0.02 * 10 * T + np.log(0.4) * (T >= 5), 0.02 * T**2 / 2]
    ponds = [
        pp.Series(T, np.column_stack([np.exp(u), heat]), ["x", "C"])
        for u, heat in zip(logs, (10 + 0 * T, T))
    ]
    ponds.append(
        pp.Series(T[3:], np.column_stack([np.exp(0.2 * (T[3:] - 2)), 10 + 0 * T[3:]]), ["x", "C"])
    )
    events = [[pp.Event(at=[5], set={"x": "kept*x"})], [], [pp.Event(at=[2], set={"x": "x + 1"})]]
    given = dict(known={"heat": "C"}, events=events, t0=0)
    fit = pp.fit(model, ponds, y0={"x": [None, None, 0]}, **given)
    assert fit.params == pytest.approx({"r": 0.02, "kept": 0.4})
    survives_a_file(fit, tmp_path)
    slopes = jax.grad(pp.log_likelihood(model, ponds, **given))({"r": 0.02, "kept": 0.4}, fit.y0)
    assert max(map(abs, slopes.values())) < 1e-3


@slow
@pytest.mark.filterwarnings("ignore:This call covers")
def test_a_python_driver_is_saved_as_a_table_or_else_the_fit_still_plots(tmp_path):
    def fitted(driver):
        model = pp.Model(lambda t, x, p: (p["b"] * driver(t),), species=("x",), params={"b": 1})
        return pp.fit(model, series(T, logistic(T)), starts=4)

    survives_a_file(fitted(lambda t: jnp.interp(t, T, 20 - T)), tmp_path)
    lost = pp.load(pp.save(fitted(lambda t: jnp.sort(jnp.array([t, 3]))[0]), tmp_path / "a.json"))
    assert not lost.can_compute and pp.plot(lost)


def test_a_ranking_and_what_it_refuses():
    data = series(T, logistic(T) * np.random.default_rng(0).lognormal(0, 0.1, 13))
    full, free = (pp.fit(LOGISTIC, data, **o) for o in ({}, {"params": {"K": 1e9}}))
    ranking = pp.compare({"exponential": free, "logistic": full})
    assert ranking.best == "logistic" and ranking.order.tolist() == [1, 0]
    assert ranking.aicc[0] == pytest.approx(-2 * full.log_likelihood + 2 * 4 * 13 / (13 - 4 - 1))
    assert "Undetermined" in str(pp.compare(full, full))
    for other, words in (
        (pp.fit(LOGISTIC, data, errors=0.1), "likelihoods"),
        (pp.fit(LOGISTIC, series(T, 2 * data.y)), "different data"),
        (pp.fit(LOGISTIC, series(2 * T, data.y)), "different data"),
    ):
        with pytest.raises(pp.JaxppError, match=words):
            pp.compare([full, other])


def test_a_forecast_has_the_band_of_a_regression():
    logs = 0.3 * T + np.random.default_rng(0).normal(0, 0.1, 13)
    band = pp.fit(LOGISTIC, series(T, np.exp(logs)), params={"K": 1e15}).forecast(20)
    line = np.polyfit(T, logs, 1)
    sigma = np.sqrt(((logs - np.polyval(line, T)) ** 2).sum() / 11)
    reach = stats.t.ppf(0.975, 11) * sigma * np.sqrt(1 + 1 / 13 + 14**2 / ((T - 6) ** 2).sum())
    assert np.log(band.new_high[-1, 0]) == pytest.approx(np.polyval(line, 20) + reach, rel=1e-6)


@slow
def test_fits_of_every_released_format_still_compute():
    for path in (DATA / "formats").glob("*/*[Ff]it.json"):
        fit = pp.load(path)
        np.testing.assert_allclose(fit.predict(fit.t[0]).y, fit.fitted[0], 1e-6)
        assert pp.plot(fit) and fit.models


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"t0": 1}, "after the first"),
        ({"t0": "2020-01-01"}, "not dates"),
        ({"y0": {"x": [1, 2, 3]}}, "each of the 2"),
        ({"spread": "each"}, "separate"),
        ({"spread": "separate", "noise": "poisson"}, "no spread"),
        ({"errors": 0.1, "spread": "separate"}, "one of them"),
        ({"errors": 0}, "positive"),
        ({"errors": [1, 2, 3]}, "shape"),
        ({"errors": {"y": 1}}, "Unknown"),
        ({"observe": {"x + z": "x"}}, "unknown name 'z'"),
        ({"known": {"K": "volume"}}, "Unknown column"),
        ({"separate": "K", "params": {"K": [1, 2]}}, "cannot be free"),
        ({"events": [[], [], []]}, "each of the 2"),
    ],
)
def test_bad_input(options, words):
    with pytest.raises(pp.JaxppError, match=words):
        pp.fit(LOGISTIC, [series(T, logistic(T))] * 2, **options)
