"""`extinct_below`, against closed forms and SciPy."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.optimize import brentq

import jaxpp as pp

slow = pytest.mark.slow
FALLING = pp.Model(lambda t, x, p: -p["m"], species=list("abcdefghijkl"), params={"m": np.ones(12)})


@settings(max_examples=15, deadline=None, derandomize=True)
@given(
    st.lists(st.sampled_from([0.1, 0.5, 0.5000001, 2, 30]), min_size=12, max_size=12),
    st.floats(-12, 6),
)
def test_each_loss_has_its_time_in_any_unit_also_where_they_coincide(rates, decade):
    unit, t = 10**decade, np.array([1990, 1995, 2020])
    run = pp.simulate(
        FALLING, np.full(12, unit), t, {"m": rates}, t0=1990, extinct_below=unit / 1e3
    )
    right = 1990 + np.log(1e3) / np.array(rates)
    np.testing.assert_allclose(run.extinct_at, np.where(right < 2020, right, np.inf), atol=1e-5)
    assert ((run.y == 0) == (t[:, None] > right)).all()
    assert ((run.fate == pp.Fate.ABSENT) == (right < 2020)).all()


@pytest.mark.parametrize("backend", ["llvm", pytest.param("xla", marks=slow)])
def test_a_dip_that_barely_reaches_the_threshold_counts_and_one_that_barely_does_not(backend):
    model = pp.Model({"N": "-d*sin(t)"}, params={"d": 1}, initial=[1])
    depths = np.array([1 - 1e-6, 1 + 1e-6, 1.3])
    run = pp.simulate(model, t=7, params={"d": depths}, extinct_below=np.exp(-2), backend=backend)
    np.testing.assert_allclose(run.extinct_at[:, 0], [np.inf, *np.arccos(1 - 2 / depths[1:])], 1e-5)


def test_a_start_or_a_rest_on_the_threshold_is_not_under_it():
    model = pp.Model({"N": "1 - N/5"})
    run = pp.simulate(model, [[5], [9], [4.999], [0]], [3, 900], t0=3, extinct_below=5)
    assert run.extinct_at[:, 0].tolist() == [np.inf, np.inf, 3, 3]
    assert run.y[:, 0, 0].tolist() == [5, 9, 0, 0]


def test_a_group_goes_by_its_total_and_a_supplied_variable_stays():
    stages = np.array([[-2.0, 0.1], [0.5, -0.2]])
    rates = {"young": "0.1*old - 2*young", "old": "0.5*young - 0.2*old", "food": "1e-9 - food"}
    run = pp.simulate(pp.Model(derivatives=rates), [0, 1, 1], 200, extinct_below=1e-4)
    lost = brentq(lambda t: (expm(stages * t) @ [0, 1]).sum() - 1e-4, 0, 200)
    np.testing.assert_allclose(run.extinct_at, [lost, lost, np.inf], 1e-6)
    np.testing.assert_allclose(run.y, [0, 0, 1e-9], 1e-6)


@slow
def test_a_source_is_lost_before_its_sink():
    model = pp.Model(derivatives={"source": "-source", "sink": "source - 0.1*sink"})
    run = pp.simulate(model, [1, 0], [10, 100], extinct_below=0.01)
    first = np.log(100)
    left = (np.exp(-0.1 * first) - 0.01) / 0.9
    np.testing.assert_allclose(run.extinct_at, [first, first + 10 * np.log(left / 0.01)], 1e-6)
    np.testing.assert_allclose(run.y[0], [0, left * np.exp(-0.1 * (10 - first))], 1e-6)


@slow
def test_a_cull_and_a_map_lose_at_their_moments():
    cull = pp.Event(every=1, set={"N": "N/20"})
    run = pp.simulate(pp.Model({"N": "1"}, events=[cull]), [1], [2.9, 3, 9], extinct_below=0.01)
    assert run.extinct_at.tolist() == [3] and (run.y[:, 0] > 0).tolist() == [True, False, False]
    steps = pp.simulate(pp.Model(next={"N": "N/2"}), [8], [3, 4, 9], extinct_below=1)
    assert steps.extinct_at.tolist() == [4] and steps.y[:, 0] == pytest.approx([1, 0, 0])


@slow
def test_young_under_way_do_not_bring_a_population_back_but_its_past_feeds_others():
    model = pp.Model(derivatives={"N": "0.01*N(t - 5) - N", "eaten": "N(t - 5)"}, history={"N": 1})
    run = pp.simulate(model, [1, 0], 30, extinct_below=0.1)
    lost = np.log(0.99 / 0.09)
    np.testing.assert_allclose(run.extinct_at, [lost, np.inf], 1e-6)
    np.testing.assert_allclose(run.y, [0, 5 + 0.01 * lost + 0.9], 1e-6)


@slow
def test_noise_loses_as_often_as_a_brownian_motion_reaches_the_level():
    model = pp.Model({"N": "0.02"}, noise={"N": 0.2}, initial=[100])
    right = 2 * stats.norm.cdf(np.log(0.5) / (0.2 * np.sqrt(10)))
    run = pp.simulate(model, t=[5, 10], seed=1, replicates=20_000, extinct_below=50)
    assert np.isfinite(run.extinct_at).mean() == pytest.approx(right, abs=0.01)
    assert ((run.y[:, 1] == 0) == np.isfinite(run.extinct_at)).all()
    risk = pp.extinction_risk(model, t=10, threshold=1, seed=1, extinct_below=50)
    assert risk.probability == pytest.approx(right, abs=0.015)


@slow
def test_quantities_and_policies_see_the_loss():
    model = pp.Model({"N": "-H"}, params={"H": 1}, initial=[1])
    assert pp.measure(model, "integral(H*N)", t=50, extinct_below=0.2).value == pytest.approx(0.8)
    asked = dict(over={"H": (0, 1)}, t=2, subject_to="final(N) > 0.01", extinct_below=0.2)
    best = pp.optimize(model, maximize="H", **asked)
    assert best.params["H"] == pytest.approx(np.log(5) / 2, 1e-5)


@slow
def test_a_stiff_web_of_forty_is_compiled_and_agrees_with_lsoda():
    model = pp.webs.bioenergetic(pp.webs.niche(40, 0.15, seed=3), Z=1e4)
    run = pp.simulate(model, t=1e6, backend="llvm")

    def rates(t, u):
        return model.equations(t, np.exp(u), model.constants)

    right = solve_ivp(rates, (0, 1e6), np.log(model.initial), "LSODA", rtol=1e-9, atol=1e-9).y
    assert run.stiff
    np.testing.assert_allclose(run.log_y, right[:, -1], 1e-4, 1e-4)


def test_what_cannot_honour_a_threshold_says_so():
    model = pp.models.rosenzweig_macarthur
    for call in (pp.lyapunov, pp.invasion_rates, pp.persistence, pp.analyze):
        with pytest.raises(pp.JaxppError, match="extinct_below"):
            call(model, extinct_below=1e-6)
    for given_level, message in (
        (-1, "positive"),
        ([1, 2, 3], "one for each"),
        ({"pray": 1}, "prey"),
    ):
        with pytest.raises(pp.JaxppError, match=message):
            pp.simulate(model, t=1, extinct_below=given_level)
    with pytest.raises(pp.JaxppError, match="undone"):
        pp.simulate(model, t=-1, extinct_below=1e-6)


def test_a_follower_holds_but_a_slowly_dying_species_does_not():
    rates = {"leader": "-0.01", "follower": "1 + leader/50 - follower", "fading": "-1e-4"}
    fates = pp.simulate(pp.Model(rates), [1, 1, 1], 100).fate
    assert fates[1:].tolist() == [pp.Fate.PERSISTING, pp.Fate.UNDETERMINED]


@slow
def test_fates_in_webs_hold_for_ten_times_as_long():
    model = pp.webs.bioenergetic(pp.webs.niche(40, 0.15, n=60, seed=2), h=1.2)
    y0 = np.random.default_rng(0).uniform(0.05, 1, (60, 40))
    fate = pp.simulate(model, y0, 2000).fate
    logs = pp.simulate(model, y0, [500, 1000, 1500, 2000, 10_000, 20_000]).log_y.swapaxes(0, 1)
    falls, later = -np.diff(logs[:4], axis=0), logs[-1] - logs[3]
    dies = (logs[3] < -46) & (falls.min(0) > 0.7 * falls.max(0)) & (later < -10 * falls[-1])
    assert dies.sum() > 100 and (fate[dies] == pp.Fate.DYING).all()
    assert (logs[-1] < logs[-2])[fate == pp.Fate.DYING].all()
    assert (later > -10)[fate == pp.Fate.PERSISTING].all()
