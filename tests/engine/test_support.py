"""Every cell of the table of calls against features: a checked answer, a refusal or a warning.

Each model has a pest n with one feature, and a rival that grows at n - c - d when rare and does not
act back. So SciPy's path of the pest gives the answer to every call.
"""

import contextlib
import functools
import itertools
import re
from typing import NamedTuple

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxpp as pp
from jaxpp.engine import support
from jaxpp.errors import NotFoundError
from jaxpp.modeling.features import Feature, has
from tests.support import ROOT, by_steps, written

TIMES, C = np.arange(0.25, 6, 0.5), 2.0
CULL = {"when": "n > 0.8", "set": {"n": "n/2"}}


class Case(NamedTuple):
    pest: dict  # the derivatives, as text
    field: object  # and the same for SciPy
    entries: dict = {}  # noqa: RUF012
    period: float | None = None
    lag: float = 0  # with one, `field` also takes the earlier state


def logistic(t, x):
    return x * (1 - x)


LOGISTIC = {"n": "n*(r - n)"}
SWITCH = Case({"n": "n*(r - n - if(n > 0.5, 0.2, 0))"}, lambda t, x: x * (1 - x - 0.2 * (x > 0.5)))
LAGGED = Case({"n": "n*(r - n(t - 0.5))"}, lambda t, x, earlier: x * (1 - earlier), lag=0.5)
CASES = {
    Feature.FORCING: Case(
        {"n": "n*(r + 0.5*sin(2*pi*t) - n)"},
        lambda t, x: x * (1 + 0.5 * np.sin(2 * np.pi * t) - x),
        period=1,
    ),
    Feature.PULSES: Case(LOGISTIC, logistic, {"events": [{"every": 1, "set": {"n": "0.7*n"}}]}, 1),
    Feature.CONDITIONS: Case(LOGISTIC, logistic, {"events": [CULL]}, np.log(6)),
    Feature.STOP: Case(LOGISTIC, logistic, {"events": [{"when": "n > 0.8", "stop": True}]}),
    Feature.START: Case(
        LOGISTIC, logistic, {"events": [{"when": "n > 5", "on_start": True, "set": {"n": "n/2"}}]}
    ),
    Feature.SETTINGS: Case(LOGISTIC, logistic, {"events": [{"when": "n > 0.5", "set": {"d": 0}}]}),
    Feature.SWITCHES: SWITCH,
    Feature.GROUPS: Case(
        {"n": "n*(r - n) - 0.3*n + 0.1*m", "m": "0.3*n - 0.3*m"},
        lambda t, x: [x[0] * (0.7 - x[0]) + 0.1 * x[1], 0.3 * (x[0] - x[1])],
    ),
    Feature.TOTALS: Case(
        {"n": "n*(r*m - 0.5)", "m": "n*(0.5 - r*m)"},
        lambda t, x: x[0] * (x[1] - 0.5) * np.array([1, -1]),
    ),
    Feature.NOISE: Case(LOGISTIC, logistic, {"noise": {"n": "0.001*n"}}),
    Feature.DEMOGRAPHIC_NOISE: Case(LOGISTIC, logistic, {"noise": {"n": "0.0005*sqrt(n)"}}),
    Feature.NOISY_THRESHOLDS: SWITCH._replace(entries={"noise": {"n": "0.001*n"}}),
    Feature.DELAYS: LAGGED,
    Feature.NOISY_DELAYS: LAGGED._replace(entries={"noise": {"n": "0.001*n"}}),
    Feature.TOTALS_OVER_THE_PAST: Case(
        {"n": "m(t - 0.5) - m", "m": "m*(r - m)"},
        lambda t, x, earlier: [earlier[1] - x[1], x[1] * (1 - x[1])],
        lag=0.5,
    ),
    Feature.BATCH: Case(LOGISTIC, logistic),
    Feature.MAP: Case({"n": "n*exp((r - n)/2)"}, lambda t, x: x * np.exp((1 - x) / 2)),
}


def times_of(feature):
    return np.arange(1.0, 13) if feature is Feature.MAP else TIMES


def start_of(feature):
    return [0.3, 1.2][: len(CASES[feature].pest)]


@functools.cache
def model_with(feature, faint_noise=False):
    case = CASES[feature]
    entries = ({"noise": {"n": "1e-6*n"}} if faint_noise else {}) | case.entries
    equations = case.pest | {"rival": "rival*(n - c - d - rival)"}
    params = {"r": 1, "c": C, "d": 0}
    if feature is Feature.MAP:
        equations["rival"] = "rival*exp(n - c - d - rival)"
        entries = {"noise": {"n": 1e-6}} if faint_noise else {}
    form = "next" if feature is Feature.MAP else "derivatives"
    if feature is Feature.BATCH:  # of one member, whose own value differs from the model's
        model = written(form, params | {"r": 3}, [0.3, 0.1], entries, **equations)
        return model.as_batch({"r": np.ones(()), "d": np.zeros(())})
    return written(form, params, [*start_of(feature), 0.1], entries, **equations)


@functools.cache
def pest(feature):
    """A function of time that gives n, up to t = 80."""
    case, pieces, t, x = CASES[feature], [], 0.0, start_of(feature)

    def above(t, x):
        return x[0] - 0.8

    above.terminal = feature in (Feature.CONDITIONS, Feature.STOP)
    if feature is Feature.MAP:
        steps = list(itertools.accumulate(range(80), lambda x, t: case.field(t, x), initial=x[0]))
        return lambda t: np.array(steps)[np.asarray(t, int)]
    if case.lag:
        path = by_steps(lambda t, x, past: case.field(t, x, past(t - case.lag)), x, case.lag, 80)
        return np.vectorize(lambda t: path(t)[0])
    while t < 80:
        end = t + 1 if feature is Feature.PULSES else 80
        run = solve_ivp(
            case.field, (t, end), x, "DOP853", None, True, above, rtol=1e-12, atol=1e-14
        )
        pieces.append((t, run.sol))
        t, x = run.t[-1], [0.4] if run.status else 0.7 * run.y[:, -1]
        if feature is Feature.STOP:
            pieces.append((t, lambda _: [0.8]))
            break
    return np.vectorize(lambda t: next(f for t0, f in reversed(pieces) if t0 <= t)(t)[0])


@functools.cache
def late(feature):
    """The pest through one period of its attractor."""
    return pest(feature)(70 + (CASES[feature].period or 1) * (np.arange(4000) + 0.5) / 4000)


def resting(feature):
    """The equilibrium of the equations alone."""
    return 1.0 if feature in (Feature.CONDITIONS, Feature.STOP) else late(feature).mean()


def close(model, found, right):
    np.testing.assert_allclose(found, right, 1e-2 if model.noise else 1e-4)


def seeded(model, **more):
    return {"seed": 1, **more} if model.noise else {}


def totals(feature):
    return {"totals_from": [0.3, 1.2, 0.1]} if feature is Feature.TOTALS else {}


def _simulate(model, feature):
    run = pp.simulate(model, t=times_of(feature), **seeded(model, replicates=2))
    for path in run.y.reshape(-1, *run.y.shape[-2:]):
        close(model, path[:, 0], pest(feature)(times_of(feature)))
    assert not model.noise or (run.y[0, :, 0] != run.y[1, :, 0]).all()


def _summarize(model, feature):
    summary = pp.summarize(model, t=times_of(feature), quantiles=[0.5], **seeded(model))
    np.testing.assert_allclose(summary.y[..., 0].ravel(), pest(feature)(times_of(feature)), 1e-2)


def _solve(model, feature):
    close(
        model,
        pp.solve(model, t=times_of(feature), **seeded(model)).y[:, 0],
        pest(feature)(times_of(feature)),
    )


def _extinction_risk(model, feature):
    """The rival is the first to fall below any level, and at a time that the pest decides."""
    t = np.linspace(0, 0.4, 4001)
    grown = np.exp(np.append(0, np.cumsum(pest(feature)(t[1:] - 5e-5) - C) * 1e-4))
    level = 0.1 * grown[-1] / (1 + 0.1 * np.trapezoid(grown, t))
    t = [0.38, 0.42]
    if feature is Feature.MAP:
        level, t = 0.99 * 0.1 * np.exp(0.3 - C - 0.1), [1, 2]
    risk = pp.extinction_risk(
        model_with(feature, True), t=t, threshold={"rival": level}, replicates=20, seed=1
    )
    assert risk.probability[:, -1].tolist() == [0, 1]


def _step_bias(model, feature):
    bias = pp.step_bias(model_with(feature, True), t=times_of(feature), replicates=8, seed=1)
    np.testing.assert_allclose(bias.mean[:, 0], pest(feature)(times_of(feature)), 1e-2)


def _mean_pest(feature):
    """Over the first two units of time, which are before any stop."""
    if feature is Feature.MAP:
        return pest(feature)([0, 1]).mean()
    return pest(feature)((np.arange(4000) + 0.5) / 2000).mean()


# One compiled form serves all four calls.
ASKED = "c*mean(n) + highest(n)"


def _quantity(feature):
    highest = pest(feature)(np.append(np.linspace(0, 2, 20001), [1 - 1e-9, 2 - 1e-9]))
    return _mean_pest(feature), highest.max()


def _measure(model, feature):
    mean, highest = _quantity(feature)
    close(
        model,
        pp.measure(model, ASKED, t=2, **seeded(model, replicates=4)).value,
        C * mean + highest,
    )


def _sensitivity(model, feature):
    over, (mean, highest) = {"c": (1, 3)}, _quantity(feature)
    found = pp.sensitivity(model, ASKED, over=over, t=2, samples=512, **seeded(model, replicates=4))
    close(model, [found.elasticity["c"], found.prcc["c"]], [C * mean / (C * mean + highest), 1])


def _policy(model, feature):
    """The highest c at which the quantity is at most what it is at 1.5."""
    mean, highest = _quantity(feature)
    asked = dict(maximize="c", over={"c": (1, 3)}, t=2, starts=1, **seeded(model, replicates=4))
    return asked, 1.5 * mean + highest


def _optimize(model, feature):
    asked, limit = _policy(model, feature)
    close(model, pp.optimize(model, subject_to=f"{ASKED} < {limit}", **asked).params["c"], 1.5)


def _tradeoff(model, feature):
    asked, limit = _policy(model, feature)
    close(model, pp.tradeoff(model, risk=ASKED, limits=[limit], **asked).params["c"], [1.5])


def _loss_of_the_rival(feature):
    """When it falls under 0.01, from 0.1. Its reciprocal follows a linear equation."""
    if feature is Feature.MAP:
        return 2.0
    t = np.linspace(0, 4, 40001)
    grown = np.exp(np.append(0, np.cumsum(pest(feature)(t[1:] - 5e-5) - C) * 1e-4))
    return t[np.argmax(0.1 * grown / (1 + 0.1 * np.cumsum(grown) * 1e-4) < 0.01)]


def _survey(model, feature):
    found = pp.survey(model, t=2, window=2, extinct_below=1e-6, **seeded(model))
    close(model, found.mean[0], _mean_pest(feature))


def _removals(model, feature):
    found = pp.removals(model, t=4, extinct_below=0.01, **seeded(model))
    np.testing.assert_allclose(found.extinct_at[-1, -1], _loss_of_the_rival(feature), 1e-2)
    assert found.intact.tolist()[-1] and not found.secondary.any()


def _robustness(model, feature):
    """The rival is lost in the second run, after its own removal or none."""
    found = pp.robustness(model, t=1, order=["rival"], extinct_below=0.01, **seeded(model))
    assert found.lost_after.tolist()[-1] == 1 and found.lost_after[0] == -1
    assert found.richness[0] - found.richness[1] == 1


def _outcomes(model, feature):
    found = pp.outcomes(pp.simulate(model, t=72, extinct_below=1e-6, **seeded(model)))
    assert found.stable == (feature is not Feature.CONDITIONS)
    assert found.invasion_rates[-1] == pytest.approx(late(feature).mean() - C, abs=5e-3)


def _equilibria(model, feature):
    [stable] = [one for one in pp.equilibria(model, **totals(feature)) if one.stable]
    assert stable.y[0] == pytest.approx(resting(feature), 1e-6) and stable.y[-1] == 0


def _limit_cycle(model, feature):
    start = [*start_of(feature), 0]
    if period := CASES[feature].period:
        cycle = pp.limit_cycle(model, start)
        close(
            model, [cycle.period, cycle.invasion_rates["rival"]], [period, late(feature).mean() - C]
        )
    else:
        with pytest.raises(NotFoundError, match="equilibrium"):
            pp.limit_cycle(model, start)


def _lyapunov(model, feature):
    exponents = pp.lyapunov(model, t=2000, **seeded(model)).exponents
    assert abs(exponents - (late(feature).mean() - C)).min() < 2e-3


def _invasion_rates(model, feature):
    rates = pp.invasion_rates(model, [*start_of(feature), 0], t=2000, **seeded(model)).rates
    assert rates[-1] == pytest.approx(late(feature).mean() - C, abs=2e-3)


def _verdicts(call, model, feature):
    lasts = "not permanent" if feature is Feature.DEMOGRAPHIC_NOISE else "permanent"
    for margin, verdict in ((-0.1, lasts), (0.1, "not permanent")):
        c = margin + (1 if margin > 0 and feature is Feature.CONDITIONS else late(feature).mean())
        assert call(model, params={"c": c}, **totals(feature)).verdict == verdict


def _regimes(model, feature):
    c = late(feature).mean() + np.array([-0.1, 0.1])
    survivors = pp.regimes(model, {"c": c}, **seeded(model)).survivors
    assert survivors[:, 0].all() and survivors[:, -1].tolist() == [True, False]


def _basins(model, feature):
    [attractor] = pp.basins(model, [model.initial]).attractors
    assert "rival" not in attractor.survivors
    np.testing.assert_allclose(attractor.high[0], late(feature).max(), 2e-2)


def _orbit_diagram(model, feature):
    points = pp.orbit_diagram(model, "c", [C], t=20, transient=60).points[0, ..., 0]
    right = late(feature).min() if model.events else late(feature).max()
    np.testing.assert_allclose(np.nanmax(points), right, 1e-3)


def _continuation(model, feature):
    found = pp.continuation(model, "c", (0.3, 1.3), **totals(feature)).bifurcations
    values = np.array([one.value for one in found if one.invader == "rival"])
    assert abs(values - late(feature).mean()).min() < 1e-4


def _bifurcation_curves(model, feature):
    spans = {"c": (0.3, 1.3), "d": (-0.1, 0.1)}
    curves = pp.bifurcation_curves(model, spans, **totals(feature)).curves
    rights = {"transcritical": resting(feature), "cycle_transcritical": late(feature).mean()}
    found = [one for one in curves if one.invader == "rival" and "n" in one.residents]
    assert len(found) == 1 + (feature is Feature.CONDITIONS)
    for curve in found:
        np.testing.assert_allclose(curve.values.sum(1), rights[curve.kind], 1e-4)


def _portrait(model, feature):
    """With three variables, it shows the pest's own plane, or that which its total leaves."""
    options = {"species": ["n", "rival"], **totals(feature)}
    options = {"held": {"rival": 0}} if feature is Feature.GROUPS else options
    [attractor] = pp.portrait(model, layers="cycles", **options).attractors
    assert attractor.y[0] == pytest.approx(resting(feature), 1e-6)


def _separatrices(model, feature):
    """With c = 0.2 the rival invades, along the line on which the pest rests."""
    if feature is Feature.GROUPS:
        model = written("derivatives", {}, None, n="m - n", m="n^2/(0.16 + n^2) - m")
        branches = pp.separatrices(model)
        assert has(model, feature) and np.allclose(branches[0].saddle, 0.2) and len(branches) == 4
        return
    if feature is Feature.TOTALS:
        model = model.with_initial(totals(feature)["totals_from"])
    found = pp.separatrices(model, params={"c": 0.2})
    [branch] = found
    np.testing.assert_allclose(branch.y[:, 0], resting(feature), 1e-6)
    assert found.species == ("n", "rival") and branch.y[-1, 1] == pytest.approx(
        resting(feature) - 0.2, 1e-2
    )


def counts(feature):
    t = np.append(0, times_of(feature))
    return pp.Series(t, pest(feature)(t)[:, None], ("n",))


def _fit(model, feature):
    fit = pp.fit(model.with_params(r=1.2), counts(feature), ["r"], y0=model.initial, starts=4)
    assert fit.params["r"] == pytest.approx(1, 1e-4)


def _fit_with_process_noise(model, feature):
    """So faint a noise leaves the path as it is."""
    model = model_with(feature, True)
    if feature is Feature.START:
        model = model_with(Feature.NOISE).extended(
            events=[{"at": 0, "on_start": True, "set": {"n": "n/2"}}]
        )
    y0 = [0.6, 0.1] if feature is Feature.START else model.initial
    given = dict(y0=y0, errors=0.01, process_noise=True, particles=0, starts=4)
    fit = pp.fit(model.with_params(r=1.2), counts(feature), ["r"], **given)
    assert fit.params["r"] == pytest.approx(1, 1e-3)


def _log_likelihood(model, feature):
    series = counts(feature)
    right = -np.log(0.1 * np.sqrt(2 * np.pi) * series.y).sum()
    found = pp.log_likelihood(model, series)({}, model.initial, 0.1)
    assert found == pytest.approx(right, abs=1e-4)


def _criteria(model, feature):
    """It knows only the papers' models. One has seasons, and none the other features it takes."""
    if support.cell("criteria", feature) == "yes" and feature is Feature.FORCING:
        seasonal = pp.models.nonautonomous_two_prey.scenario("certified")
        assert any(one.holds for one in pp.criteria(seasonal).values())
    elif support.cell("criteria", feature) == "yes":
        with pytest.raises(pp.JaxppError, match="paper"):
            pp.criteria(model)
    else:
        pp.criteria(model)


CHECKS = {
    support.WITH_PROCESS_NOISE: _fit_with_process_noise,
    "persistence": functools.partial(_verdicts, pp.persistence),
    "analyze": functools.partial(_verdicts, functools.partial(pp.analyze, starts=16)),
}


def cells():
    for feature in Feature:
        for call in support.SUPPORT:
            marks = () if support.cell(call, feature) == "no" else pytest.mark.slow
            yield pytest.param(call, feature, id=f"{feature.name}-{call}", marks=marks)


@pytest.mark.parametrize(("call", "feature"), list(cells()))
def test_a_cell_of_the_table(call, feature):
    model, check = model_with(feature), CHECKS.get(call) or globals()[f"_{call}"]
    assert has(model, feature)
    promise = support.cell(call, feature)
    if CASES[feature].lag and call in ("extinction_risk", "step_bias", support.WITH_PROCESS_NOISE):
        model = model_with(feature, True)  # these calls need noise
        promise = "no"
    if call == "outcomes" and feature is Feature.NOISY_DELAYS:
        call, promise = "simulate", "no"  # there is no run to give it
    if promise == "partly" and call == "analyze":
        assert feature.value in pp.analyze(model).skipped["persistence"]
        return
    # A refusal names the first feature in the way, such as noise before its kind.
    refused = (one for one in Feature if support.cell(call, one) == "no" and has(model, one))
    named = next(refused, feature)
    if feature is Feature.NOISY_DELAYS and promise == "no" and support.SUPPORT[call].drops_noise:
        model = model.without_noise()
    expected = {
        "yes": contextlib.nullcontext(),
        "warns": pytest.warns(
            pp.JaxppWarning, match=f"{call} (uses .* without its noise|is about)"
        ),
        "no": pytest.raises(
            pp.JaxppError, match=re.escape(f"{call} cannot take a model with {named.value}")
        ),
        "partly": pytest.raises(pp.JaxppError, match=f"cannot take a model with {named.value}"),
    }
    with expected[promise]:
        check(model, feature)


def test_a_feature_that_a_call_has_not_declared_is_refused(monkeypatch):
    declared = support.SUPPORT["simulate"].takes - {Feature.GROUPS}
    monkeypatch.setitem(support.SUPPORT, "simulate", support.Support(declared))
    with pytest.raises(pp.JaxppError, match="simulate cannot take a model with groups"):
        pp.simulate(model_with(Feature.GROUPS), t=1)


def test_a_feature_depends_on_the_values_in_use():
    model = pp.models.rosenzweig_macarthur
    with pytest.raises(pp.JaxppError, match="seasons or drivers"):
        pp.equilibria(model, params={"K": "3 + sin(t)"})
    assert len(pp.equilibria(model.with_params(K="3 + sin(t)"), params={"K": 3})) == 3


def test_every_call_that_computes_with_a_model_has_a_row():
    import inspect

    def takes_a_model(function):
        return next(iter(inspect.signature(function).parameters), None) == "model"

    functions = {name: getattr(pp, name) for name in pp.__all__}
    calls = {k for k, f in functions.items() if inspect.isfunction(f) and takes_a_model(f)}
    assert calls - {"save_model", "explore"} == set(support.SUPPORT) - {
        support.WITH_PROCESS_NOISE,
        "outcomes",
    }


def test_the_manual_has_the_table():
    assert support.table() in (ROOT / "docs" / "reference" / "features.md").read_text(
        encoding="utf-8"
    )
