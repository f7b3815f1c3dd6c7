"""Best policies, against closed forms and SciPy."""

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, minimize_scalar

import jaxpp as pp

slow = pytest.mark.slow
COD = pp.Model(
    {"N": "r*(1 - N/K) - H"}, params={"r": 1, "K": 100, "H": 0, "idle": 1}, initial=[100]
)
AT_REST = dict(maximize="mean(H*N)", t=1, transient=100)


def test_the_largest_yield_its_floor_and_its_bound():
    best = pp.optimize(COD, over={"H": (0, 2)}, **AT_REST)
    assert (best.params["H"], best.value) == pytest.approx((0.5, 25), 1e-6) and not best.remarks
    assert best.model.params["H"] == best.params["H"]
    held = pp.optimize(COD, over={"H": (1e-6, 2)}, subject_to="70 < mean(N) < 90", **AT_REST)
    assert held.value == pytest.approx(21, 1e-6)
    assert [one["binding"] for one in held.constraints.values()] == [True, False]
    short = pp.optimize(COD, over={"H": (0, 0.3), "idle": (0, 1)}, **AT_REST)
    assert short.at_bounds["H"] == "high" and "high bound" in str(short)
    assert "Other values of idle" in str(short)


def test_constraints_that_cannot_be_met_leave_no_value():
    with pytest.warns(pp.JaxppWarning, match="cannot be met"):
        best = pp.optimize(COD, over={"H": (0.2, 1)}, subject_to=["mean(N) > 90"], **AT_REST)
    assert not best.feasible and np.isnan(best.value) and best.params["H"] == 0.2


def test_the_higher_of_two_peaks_wins_and_the_other_is_told():
    peaks = "exp(-(H - 0.1)^2/0.05) + 1.2*exp(-(H - 1.7)^2/0.001)"
    best = pp.optimize(COD, maximize=peaks, over={"H": (0, 2)}, t=1)
    assert best.params["H"] == pytest.approx(1.7, 1e-6)
    assert best.others[0]["params"]["H"] == pytest.approx(0.1, 1e-4)


def test_a_curved_constraint_and_an_equality():
    asked = dict(maximize="H + r", over={"H": (0, 2), "r": (0, 2)}, t=1)
    for constraint in ("H^2 + 2*r^2 <= 1.5", "H^2 + 2*r^2 == 1.5"):
        best = pp.optimize(COD, subject_to=constraint, **asked)
        assert best.params == pytest.approx({"H": 1, "r": 0.5}, abs=1e-4)


@slow
def test_the_fishing_problem_of_mintoc():
    rates = {"x": "1 - y - 0.4*w", "y": "x - 1 - 0.2*w"}
    model = pp.Model(rates, params={"w": 0}, initial=[0.5, 0.7])
    cost = "integral((x - 1)^2 + (y - 1)^2)"
    best = pp.optimize(model, minimize=cost, over={"w": (0, 1)}, pieces={"w": 60}, t=12)

    def field(t, u, w):
        x, y, _ = u
        return [x * (1 - y - 0.4 * w), y * (x - 1 - 0.2 * w), (x - 1) ** 2 + (y - 1) ** 2]

    state = [0.5, 0.7, 0]
    for w in best.params["w"]:
        state = solve_ivp(field, (0, 0.2), state, args=(w,), rtol=1e-11, atol=1e-12).y[:, -1]
    assert 1.34408 < best.value < 1.345 and best.value == pytest.approx(state[2], 1e-8)
    assert np.allclose(pp.simulate(best.model, t=12).y, state[:2], 1e-6)
    assert len(pp.plot(best).axes[0].patches) == 1


@slow
def test_a_control_rides_its_limit_and_keeps_its_own_value_in_the_transient():
    """The best is to fish down to the floor at once, and then to take the surplus there."""
    asked = dict(maximize="integral(H*N)", over={"H": (0, 3)}, pieces={"H": 10}, t=10, transient=40)
    best = pp.optimize(COD, subject_to="lowest(N) >= 70", params={"K": 100}, **asked)
    assert np.allclose(best.params["H"][1:], 0.3, atol=1e-4)
    assert pp.simulate(best.model, t=[40, 41, 50]).y[:, 0] == pytest.approx([100, 70, 70], 1e-5)


@slow
def test_the_lowest_peak_for_a_budget_is_a_level_one():
    model = pp.Model({"N": "1 - u"}, params={"u": 0}, initial=[1])
    asked = dict(over={"u": (0, 2)}, pieces={"u": 8}, t=8, subject_to="integral(u) <= 6")
    assert pp.optimize(model, minimize="highest(N)", **asked).value == pytest.approx(np.e**2, 1e-6)


@slow
def test_a_map_with_a_quota_for_each_year():
    model = pp.Model(next={"N": "2*N*(1 - h)"}, params={"h": 0}, initial=[1], t0=2020)
    best = pp.optimize(model, maximize="integral(h*N)", over={"h": (0, 0.9)}, pieces={"h": 4}, t=4)
    assert np.allclose(best.params["h"], [0, 0, 0, 0.9]) and best.value == pytest.approx(7.2)


@slow
def test_an_escapement_and_a_threshold():
    cut = {"N": "min(N, S)", "landed": "landed + max(N - S, 0)"}
    model = COD.extended({"S": 50, "landed": 0}, [pp.Event(every=1, set=cut)]).with_initial(["S"])
    best = pp.optimize(model, maximize="final(landed)", over={"S": (1, 100)}, t=10)
    right = minimize_scalar(lambda s: s - 100 / (1 + (100 / s - 1) / np.e), bounds=(10, 90))
    assert (best.params["S"], best.value) == pytest.approx((right.x, -10 * right.fun), 1e-4)
    rule = {"F": "where(N > B, 2, 0)"}
    model = pp.Model({"N": "1 - N/100 - F"}, definitions=rule, params={"B": 10}, initial=[100])
    best = pp.optimize(model, maximize="mean(F*N)", over={"B": (1, 99)}, t=5, transient=30)
    assert (best.params["B"], best.value) == pytest.approx((50, 25), 1e-4)


@slow
def test_a_limit_on_a_share_of_draws_is_met_exactly():
    draws = {"r": np.linspace(0.5, 1.45, 20)}
    for relation, rate in (("<=", 0.6), ("<", 0.55)):
        safe = f"probability(lowest(N) < 60) {relation} 0.1"
        best = pp.optimize(COD, over={"H": (0, 1)}, draws=draws, subject_to=safe, **AT_REST)
        assert best.params["H"] == pytest.approx(0.4 * rate, 1e-5)


@slow
def test_yield_against_risk_follows_the_brownian_chance():
    def chance(H):
        drift, drop, width = 0.08 - H, np.log(10), 0.2 * 50**0.5
        late = np.exp(-2 * drift * drop / 0.04) * stats.norm.cdf((50 * drift - drop) / width)
        return stats.norm.cdf((-drop - 50 * drift) / width) + late

    model = pp.Model({"N": "0.1 - H"}, params={"H": 0}, initial=[100], noise={"N": 0.2})
    asked = dict(maximize="H", over={"H": (0.05, 0.3)}, t=50, replicates=20_000, seed=1)
    with pytest.warns(pp.JaxppWarning, match="At 0.001: The constraints cannot be met"):
        found = pp.tradeoff(
            model, risk="probability(lowest(N) < 10)", limits=[0.3, 0.001, 0.05], **asked
        )
    right = [brentq(lambda H, limit=limit: chance(H) - limit, 0, 0.3) for limit in (0.05, 0.3)]
    assert found.feasible.tolist() == [False, True, True]
    assert np.allclose(found.params["H"][1:], right, atol=0.002)
    assert (abs(found.risk - chance(found.params["H"])) < 4 * found.risk_error).all()


@slow
def test_an_optimum_under_noise_is_judged_on_fresh_paths():
    """The mean of the logistic's stationary law is K (1 - (H + s²/2)/r)."""
    model = pp.Model({"N": "1 - N/100 - H"}, params={"H": 0}, initial=[50], noise={"N": 0.4})
    best = pp.optimize(
        model, maximize="mean(H*N)", over={"H": (0, 1)}, t=40, transient=20, replicates=1000, seed=1
    )
    assert abs(best.params["H"] - 0.46) < 0.02 and abs(best.value - 21.16) < 4 * best.error
    assert best.searched != best.value


@slow
def test_policies_that_fail_are_passed_over_and_told():
    model = pp.Model(derivatives={"N": "a*N^2"}, params={"a": 0}, initial=[1])
    best = pp.optimize(model, minimize="(final(N) - 4)^2", over={"a": (0, 2)}, t=1)
    assert best.params["a"] == pytest.approx(0.75, 1e-5) and "blew up" in str(best)
    with pytest.raises(pp.JaxppError, match=r"No policy.*blew up"):
        pp.optimize(model, minimize="final(N)", over={"a": (2, 3)}, t=1)


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ({"minimize": "H"}, "one of maximize"),
        ({"over": None}, "range of each choice"),
        ({"pieces": {"K": 3}}, "Unknown parameter of over="),
        ({"pieces": {"H": 501}}, "the limit is 500"),
        ({"pieces": {"H": 0}}, "whole number"),
        ({"pieces": {"H": 3}, "maximize": "H"}, "H changes during a run"),
        ({"subject_to": ["mean(N)"]}, "compares two quantities"),
        ({"subject_to": ["mean(N) > 1 or H > 1"]}, "compares two quantities"),
        ({"t": None}, "Give t"),
    ],
)
def test_bad_arguments_are_refused(arguments, said):
    with pytest.raises(pp.JaxppError, match=said):
        pp.optimize(COD, **{"over": {"H": (0, 1)}, **AT_REST, **arguments})


@slow
def test_a_limit_on_extinction_holds_although_lost_paths_are_all_alike():
    lynx = pp.Model(
        derivatives={"N": "(0.15 - h)*N"}, params={"h": 0.05}, noise={"N": "sqrt(N)"}, initial=[10]
    )
    ask = dict(maximize="integral(h*N)", over={"h": (0, 0.5)}, t=20, seed=1)
    best = pp.optimize(lynx, pieces={"h": 2}, subject_to="probability(final(N) == 0) < 0.06", **ask)
    assert best.value == pytest.approx(62.76, 0.07)  # from Feller's risk and mean
    assert [one["binding"] for one in best.constraints.values()] == [True]
    with pytest.warns(pp.JaxppWarning, match="cannot be met"):
        none = pp.optimize(lynx, subject_to="probability(final(N) == 0) < 0.01", **ask)
    assert none.params["h"] < 0.005 and "not met" in str(none)


@pytest.mark.parametrize("times", [{"every": 1}, {"at": [2026], "on_start": True}])
def test_each_piece_sets_one_pulse(times):
    hunt = pp.Event(**times, set={"N": "(1 - h)*N", "bag": "bag + sqrt(h)*(t - 2000) - 20*h"})
    moose = pp.Model({"N": "0.3"}, params={"h": 0.2, "bag": 0}, initial=[6000], events=[hunt])
    best = pp.optimize(
        moose, maximize="final(bag)", over={"h": (0.1, 0.9)}, pieces={"h": 2}, t0=2025, t=2
    )
    years = np.array([26, 27]) - ("at" in times)
    assert best.params["h"] == pytest.approx((years / 40) ** 2, 1e-4)


@slow
def test_a_start_right_on_the_floor_converges():
    best = pp.optimize(
        COD,
        maximize="integral(H*N)",
        over={"H": (0, 1)},
        y0=[60],
        t=20,
        subject_to="lowest(N) >= 60",
    )
    assert best.converged and best.params["H"] == pytest.approx(0.4, 1e-6)


@pytest.mark.slow
def test_a_limit_of_zero_keeps_a_stock_only_with_a_threshold_of_extinction():
    """Without growth N ends at 100 exp(-10 H), so it stays above 1 up to H = ln(100)/10."""
    model = pp.Model({"N": "-H"}, params={"H": 0.1}, initial=[100])
    ask = dict(maximize="H", over={"H": (0, 2)}, subject_to=["final(N) > 0"], t=10)
    assert pp.optimize(model, **ask, extinct_below=1).value == pytest.approx(np.log(100) / 10, 1e-5)
    with pytest.warns(pp.JaxppWarning, match="any density, however small"):
        pp.optimize(model, **ask)


@pytest.mark.slow
def test_fewer_than_ten_culls_are_at_most_nine():
    """They come every -ln(1 - cut) years, the first at that time too."""
    cull = pp.Event(when="N > 100", set={"N": "(1 - cut)*N", "culls": "culls + 1"})
    deer = pp.Model(
        {"N": "1"}, params={"cut": 0.5, "culls": 0}, initial={"N": "100*(1 - cut)"}, events=[cull]
    )
    best = pp.optimize(
        deer, minimize="cut", over={"cut": (0.1, 0.9)}, subject_to=["final(culls) < 10"], t=5
    )
    assert best.value == pytest.approx(1 - np.exp(-0.5), 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["final", "highest"])
def test_a_season_that_stops_at_its_quota_has_not_stayed_under_it(kind):
    lake = pp.Model(
        derivatives={"trout": "-F*trout", "creel": "F*trout"},
        params={"F": 0.1, "quota": 2e4},
        initial=[5e4, 0],
        events=[pp.Event(when="creel >= quota", stop=True)],
    )
    limit = [f"{kind}(creel) < quota"]
    best = pp.optimize(lake, maximize="F", over={"F": (0, 0.2)}, subject_to=limit, t=10)
    assert best.value == pytest.approx(-np.log(0.6) / 10, 1e-5)


@pytest.mark.slow
def test_an_outbreak_that_stops_at_one_case_has_ended_under_one():
    ended = pp.Event(when="I < 1", stop=True)
    boar = pp.Model({"I": "-cull"}, params={"cull": 0.1}, initial=[50], events=[ended])
    ask = dict(minimize="cull", over={"cull": (0, 1)}, subject_to=["final(I) < 1"], t=10)
    assert pp.optimize(boar, **ask).value == pytest.approx(np.log(50) / 10, 1e-5)


@pytest.mark.slow
def test_fewer_than_three_bad_years_are_at_most_two():
    """The stock is 100 g^t, so it must have reached 200 by t = 2."""
    stock = pp.Model(next={"N": "g*N"}, params={"g": 1.1}, initial=[100])
    ask = dict(minimize="g", over={"g": (1, 2)}, subject_to=["integral(N < 200) < 3"], t=10)
    assert pp.optimize(stock, **ask).value == pytest.approx(2**0.5, 1e-5)
