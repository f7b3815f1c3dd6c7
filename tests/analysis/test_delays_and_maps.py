"""The analyses of delay equations and maps, against closed forms."""

import warnings

import jax
import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import lambertw

import jaxpp as pp
from tests.support import by_steps, written

pytestmark = pytest.mark.slow
HUTCHINSON, FLIES, RICKER = pp.models.hutchinson, pp.models.nicholson_blowflies, pp.models.ricker
CROWDED = written(
    "next", {"r": 1, "K": 10}, [6, 2], host="host*exp(r*(1 - host/K) - wasp/5)",
    wasp="host*(1 - exp(-wasp/5))",
)  # fmt: skip


@pytest.mark.parametrize("tau", [0.2, 1.5, 1.6, 30])
def test_characteristic_roots_are_lamberts(tau):
    point = pp.equilibria(HUTCHINSON, params={"tau": tau})[1]
    right = lambertw(-tau, np.arange(-20, 20)) / tau
    assert abs(point.eigenvalues[:, None] - right).min(1).max() < 1e-9
    assert (point.eigenvalues.real > 0).sum() == (right.real > 0).sum()
    assert point.stable == (tau < np.pi / 2)


def test_the_hopf_point_in_the_lag_and_its_curve():
    [hopf] = pp.continuation(HUTCHINSON, "tau", (0, 2)).bifurcations
    assert (hopf.value, hopf.period) == pytest.approx((np.pi / 2, 2 * np.pi), 1e-7)
    assert hopf.criticality == "supercritical"
    [curve] = pp.bifurcation_curves(HUTCHINSON, {"r": (0.5, 2), "tau": (0.1, 2)}).curves
    np.testing.assert_allclose(curve.values.prod(1), np.pi / 2, 1e-6)


def test_a_cycle_its_multiplier_its_exponents_and_its_peaks():
    path = by_steps(lambda t, x, past: x * (1 - past(t - 1.8) / 10), [2], 1.8, 250)
    times = np.arange(230, 250, 0.5)
    rises = [a for a in times if path(a)[0] < 10 <= path(a + 0.5)[0]]
    first, second = (brentq(lambda t: path(t)[0] - 10, a, a + 0.5) for a in rises[:2])
    cycle = pp.limit_cycle(HUTCHINSON)
    assert cycle.period == pytest.approx(second - first, 1e-6)
    exponents = pp.lyapunov(HUTCHINSON, k=2).exponents
    np.testing.assert_allclose(
        exponents, np.log(abs(cycle.multipliers[:2])) / cycle.period, 0, 2e-3
    )
    diagram = pp.orbit_diagram(HUTCHINSON, "tau", [1, 1.8])
    assert diagram.periods.tolist() == [0, 1]
    assert diagram.points[1, -1, 0] == pytest.approx(path(first + 1.8)[0], 1e-6)


def test_an_invader_with_delayed_births_grows_at_its_principal_root():
    model = pp.models.wangersky_cunningham
    right = lambertw(1.5 * 1.5 * np.exp(0.4 * 1.5)).real / 1.5 - 0.4
    assert pp.invasion_rates(model, [3, 0]).rates[1] == pytest.approx(right, 1e-4)
    verdicts = [pp.persistence(model, params={"K": K}).verdict for K in (0.75, 0.85)]
    assert verdicts == ["not permanent", "permanent"]


@pytest.mark.parametrize("model", [FLIES, pp.models.flour_beetle], ids=lambda model: model.name)
def test_the_report_of_each_kind_has_a_page(model, tmp_path):
    report = pp.analyze(model, starts=16)
    assert report.verdict == "permanent"
    assert model.name in pp.save(report, tmp_path / "report.html").read_text()


def test_rickers_doublings():
    found = pp.continuation(RICKER, "r", (1, 2.67)).bifurcations
    assert [one.kind for one in found] == ["period_doubling"] * 3
    np.testing.assert_allclose([one.value for one in found], [2, 2.52647, 2.65635], 1e-5)
    periods = pp.orbit_diagram(RICKER, "r", [1.5, 2.3, 2.6, 3.13, 3]).periods
    assert periods.tolist() == [0, 2, 4, 3, -1]


def test_the_logistic_maps_exponent_is_the_logarithm_of_two():
    model = written("next", initial=[0.3], x="3.9999999*x*(1 - x)")
    assert pp.lyapunov(model, t=100_000).exponents[0] == pytest.approx(np.log(2), abs=5e-3)


def test_a_torus_is_born_where_the_determinant_is_one():
    def determinant(K):
        wasp = brentq(lambda w: K * (1 - w / 5) * -np.expm1(-w / 5) - w, 1e-6, 5)
        host, escape = K * (1 - wasp / 5), np.exp(-wasp / 5)
        return (1 - host / K) * host * escape / 5 + host * (1 - escape) / 5

    found = {one.kind: one.value for one in pp.continuation(CROWDED, "K", (2, 17)).bifurcations}
    assert found["transcritical"] == pytest.approx(5, 1e-7)
    assert found["torus"] == pytest.approx(brentq(lambda K: determinant(K) - 1, 6, 30), 1e-7)


def test_nicholson_and_bailey_are_not_permanent_and_have_no_attractor():
    model = pp.models.nicholson_bailey
    assert pp.persistence(model).verdict == "not permanent"
    assert not pp.basins(model, pp.cloud([5, 2], [50, 30], n=64)).attractors


@pytest.mark.parametrize("escape", ["exp(-1.5*I)", "1/(1 + 1.5*I)", "(1 + I/2)^-3"])
def test_a_total_is_found_however_the_escape_is_written(escape):
    model = written("next", None, [0.9, 0.1], S=f"S*{escape} + I/2", I=f"S*(1 - {escape}) + I/2")
    assert model.structure()["conserved"] == ["S + I"]
    assert pp.persistence(model).verdict == "permanent"


def test_the_lotterys_total_is_found_over_its_common_denominator():
    shares = {
        name: f"0.8*{name} + 0.2*(a + b)*{won}/(2*a + b)"
        for name, won in (("a", "2*a"), ("b", "b"))
    }
    assert written("next", **shares).structure()["conserved"] == ["a + b"]


@pytest.mark.parametrize("step", ["N*exp(6 - 0.4*log(N))", "exp(6)*N^0.6"])
def test_gompertz_growth_has_no_limit_when_rare(step):
    model = written("next", entries={"noise": {"N": 0.15}}, N=step)
    assert pp.invasion_rates(model, [0], seed=1).rates[0] > 100


@pytest.mark.parametrize(("form", "less"), [("next", ""), ("derivatives", " - N")])
def test_double_roots_are_neither_multiplied_nor_called_hyperbolic(form, less):
    [empty] = pp.equilibria(written(form, N="N/(1 + N/1000)" + less))
    _, fold = pp.equilibria(written(form, N="2*N^2/(1000 + N^2/1000)" + less))
    assert empty.kind == fold.kind == "non-hyperbolic" and fold.y[0] == pytest.approx(1000, 1e-6)


def test_patches_that_collapse_under_a_harvest_end_at_zero():
    def births(own, other):
        return f"2.85*{own}^2/(1 + {own}^2) + 0.15*{other}^2/(1 + {other}^2)"

    harvest = {"events": [{"every": 3, "set": {"a": "a/10", "b": "b/10"}}]}
    model = written("next", None, [3, 3], harvest, a=births("a", "b"), b=births("b", "a"))
    run = pp.simulate(model, t=300)
    assert run.ok and not run.y.any()


@pytest.mark.parametrize("tau", [1e-9, 1e-3, 2000, 5000])
def test_the_principal_root_is_found_for_any_lag(tau):
    births = "0.4*exp(-0.01*tau)*prey(t - tau)*hunter(t - tau)"
    equations = {"prey": "0.1*prey*(1 - prey - hunter)", "hunter": births + " - 0.05*hunter"}
    empty, alone, *both = pp.equilibria(written("derivatives", {"tau": tau}, **equations))
    right = lambertw(0.4 * tau * np.exp(0.04 * tau)).real / tau - 0.05
    assert alone.invasion_rates["hunter"] == pytest.approx(right, 1e-7)
    np.testing.assert_allclose(empty.eigenvalues[:2], [0.1, -0.05])
    assert [one.stable for one in (alone, *both)] == ([False, True] if tau < 1 else [True])


@pytest.mark.parametrize("lag", ["", "(t - 8)"])
def test_a_start_beside_an_equilibrium_settles_there(lag):
    equations = {"S": "500 - 5e-4*S - 4e-7*S*I", "I": f"4e-7*S{lag}*I{lag} - 0.1*I"}
    model = written("derivatives", **equations | {"S": equations["S"] + " + 0.09*I"})
    assert pp.basins(model, [[250_000.01, 37_500]]).labels.tolist() == [0]


def test_juveniles_do_not_survive_their_adults():
    births = "adult{0}^2/(1 + adult{0}^2)"
    recruits = "exp(-0.05*tau)*" + births.format("(t - tau)")
    young = f"{births.format('')} - {recruits} - 0.05*young"
    model = written(
        "derivatives", {"tau": 40}, [1, 3], adult=f"{recruits} - 0.1*adult", young=young
    )
    assert pp.regimes(model, {"tau": [10, 40]}).survivors.tolist() == [[True] * 2, [False] * 2]
    logs = pp.simulate(model, t=[3000, 10_000]).log_y[:, 0]
    assert np.diff(logs)[0] == pytest.approx(-700, 1e-6)


def test_pulses_that_begin_in_a_calendar_year():
    harvest = {"events": [{"every": 3, "first": 1992, "set": {"N": "h*N"}}]}
    model = written("next", {"h": 0.7}, [500], harvest, N="2*N/(1 + N/1000)")
    assert pp.limit_cycle(model).multipliers[0] == pytest.approx(1 / (8 * 0.7))
    rate = pp.invasion_rates(model, [0], 3000, params={"h": 0.1}).rates[0]
    assert rate == pytest.approx(np.log(0.8) / 3, 1e-3)
    dated = written("next", {"h": 0.7}, [500], harvest | {"t0": 1990}, N="2*N/(1 + N/1000)")
    with pytest.warns(pp.JaxppWarning, match="starts at t = 0"):
        assert [one.period for one in pp.basins(dated, [[500]]).attractors] == [3]


def test_a_cycle_with_memories_has_the_multipliers_of_its_chain():
    """SciPy on the chain written out gives this period and these multipliers."""
    equations = {
        "N": "0.02*(14 - N) - 2*N/(1 + N)*P + 0.08*dead + 0.16*dung",
        "P": "2*N/(1 + N)*P - 0.12*P - P/(1 + P)*Z",
        "Z": "0.7*P/(1 + P)*Z - 0.22*Z",
    }
    memories = {"dead": dict(of="P", mean=10, shape=2), "dung": dict(of="Z", mean=10, shape=3)}
    cycle = pp.limit_cycle(pp.Model(derivatives=equations, memories=memories), [1, 0.5, 0.2])
    assert cycle.period == pytest.approx(15.0549727, 1e-7)
    np.testing.assert_allclose(abs(cycle.multipliers[:3]), [1, 0.70361, 0.13549], 1e-4)


def test_a_branch_of_cycles_is_found_without_its_hopf_point():
    branches = pp.continuation(HUTCHINSON, "tau", (1.8, 2)).branches
    [cycles] = [one for one in branches if one.kind == "cycle"]
    assert cycles.stable.all() and cycles.period.min() == pytest.approx(7.53036, 1e-5)


def test_cycles_of_an_allele_stay_below_fixation():
    """Resistance is fixed while it gains over the two seasons: (1 - c)^2 > 0.6."""
    mean = "q^2*(1 - c) + 2*q*(1 - q)*(1 - 0.8*k) + (1 - q)^2*(1 - k)"
    entries = {"definitions": {"k": "where(t % 2 == 1, 0.5, 0)", "w": mean}, "traits": ["q"]}
    steps = {"N": "4*N*w/(1 + N/1000)", "q": "(q^2*(1 - c) + q*(1 - q)*(1 - 0.8*k))/w"}
    found = pp.continuation(
        written("next", {"c": 0.1}, [1000, 0.01], entries, **steps), "c", (0.05, 0.3)
    )
    assert max(branch.high[:, 1].max() for branch in found.branches) < 1.0001
    np.testing.assert_allclose([one.value for one in found.bifurcations], 1 - 0.6**0.5, 1e-5)


def test_a_parasitoid_that_follows_its_host_out_leaves_an_equilibrium():
    steps = {"F": "F*exp(1.2*(1 - F) - H)", "H": "0.8*F*H*exp(-W)", "W": "0.8*F*H*(1 - exp(-W))"}
    [attractor] = pp.basins(written("next", **steps), [[0.5, 0.2, 0.1]]).attractors
    assert tuple(attractor.survivors) == ("F",)


def test_the_long_run_of_a_dated_model_comes_after_its_table():
    entries = {"t0": 1980, "tables": {"R": {"t": [1980, 2020], "values": [2, 0.5]}}}
    with pytest.warns(pp.JaxppWarning):
        rates = pp.invasion_rates(written("next", entries=entries, N="R*N/(1 + N)"), [0], 500).rates
    assert rates[0] == pytest.approx(np.log(0.5))


@pytest.mark.parametrize("root", ["max(N - 80, 0)^0.5", "sqrt(max(N - 80, 0))"])
def test_a_root_of_what_is_clipped_has_a_slope(root):
    flow = written("derivatives", {"r": 1}, [10], N=f"r*N*(1 - N/100) - {root}")
    end = 100 / (1 + 9 * np.exp(-2))
    slope = jax.grad(lambda r: pp.solve(flow, t=2.0, params={"r": r}).y[0])(1.0)
    assert slope == pytest.approx(2 * end * (1 - end / 100), 1e-6)
    crowded = written("next", None, [50], N=f"N*exp(2.4*(1 - N/100))/(1 + 0.05*{root})")
    points = np.sort(pp.limit_cycle(crowded).y[:-1, 0])
    np.testing.assert_allclose(points, [24.128, 32.446, 149.053, 164.165], 1e-4)


def _cockchafer(**more):
    step = {"g1": "f*g3/(1 + 1e-6*(g3 + 0.2*(g1 + g2)))", "g2": "0.4*g1", "g3": "0.4*g2"}
    return pp.Model(next=step, params={"f": 20, "h": 0.9}, **more)


def test_one_year_class_keeps_its_unstable_cycle_and_is_no_chaos():
    cycle = pp.limit_cycle(_cockchafer(initial=[1e6, 0, 0]))
    assert (cycle.period, cycle.stable) == (3, False)
    assert np.allclose(cycle.multipliers, [3.2 / 2.1, 0.853333, 0.3125])


def test_a_pulse_on_a_rare_groups_stage_keeps_the_thresholds_digits():
    ploughing = pp.Event(every=2, set={"g1": "(1 - h)*g1"})
    model = _cockchafer(initial=[1e6, 4e5, 1e5], events=[ploughing])
    [found] = pp.continuation(model, "h", (0.8, 0.95)).bifurcations
    assert abs(found.value - (1 - 1 / 3.2**2)) < 1e-9


def test_delayed_cycles_of_stages_end_where_the_population_is_lost():
    rates = {"N": "b*A(t - 20) - 0.13*N", "A": "0.05*N - 0.08*A - c*A^2"}
    params = {"b": 0.5, "c": "1e-6*(1 + 0.3*sin(2*pi*t/365))"}
    model = pp.Model(derivatives=rates, params=params, initial=[1e4, 1e3])
    diagram = pp.continuation(model, "b", (0.1, 0.5))
    assert [round(found.value, 8) for found in diagram.bifurcations] == [0.208]
    assert all(branch.values.min() > 0.208 for branch in diagram.branches if branch.residents)


def test_persistence_finds_the_period_of_a_hunt_in_calendar_years():
    hunt = pp.Event(every=1, first=1990.8, set={"deer": "0.8*deer"})
    model = pp.Model({"deer": "0.4 - 1e-5*deer"}, initial=[5000], events=[hunt])
    assert [one.kind for one in pp.persistence(model).boundary] == ["cycle"]


@pytest.mark.parametrize("lag", ["", "(t - 11)"])
def test_rounding_decides_nothing_for_a_group_on_its_threshold(lag):
    rates = {"x": f"0.5*y{lag}*(1 - x) - 0.25*x", "y": f"0.375*x{lag}*(1 - y) - 0.75*y"}
    model = pp.Model(derivatives=rates, initial=[0.1, 0.1], domain=["x <= 1", "y <= 1"])
    found = pp.persistence(model)
    assert (found.verdict, found.typical["coexist"]) == ("undetermined", 0)
    assert len(pp.equilibria(model)) == 1


def _reefs():
    rates = {
        a: f"0.8*{a}*(1 - {a}(t - tau)/40) + 0.02*({b} + {c} - 2*{a})"
        for a, b, c in ("ABC", "BCA", "CAB")
    }
    return pp.Model(derivatives=rates, params={"tau": 2}, initial=[10, 10, 10])


def test_three_like_patches_keep_their_double_root_and_fall_out_of_step():
    for tau in (2.5, 3.75, 4.25, 10):
        empty = pp.equilibria(_reefs(), params={"tau": tau})[0]
        assert np.allclose(empty.eigenvalues, [0.8, 0.74, 0.74])
    found = pp.continuation(_reefs(), "tau", (1.9, 2.2)).bifurcations
    # From the equation for the differences between the reefs, by the trapezoidal rule.
    assert [one.value for one in found if one.kind == "cycle_branching"] == [
        pytest.approx(2.15968, abs=1e-4)
    ]


@pytest.mark.parametrize("born", ["N/(1 + N/2e6)", "N(t - 4.5)/(1 + (N(t - 4.5)/2e6)^2)"])
def test_births_that_equal_deaths_leave_a_rate_that_cannot_be_told_from_zero(born):
    model = pp.Model(derivatives={"N": f"b*{born} - 0.12*N"}, params={"b": 0.12}, initial=[5e5])
    assert "cannot be told from zero" in pp.persistence(model).reason


def test_a_season_of_size_zero_in_a_lag_is_none_and_nor_are_named_sources():
    rate = "0.2*N(t - 30*(1 + eps*cos(t))) - 0.1*N - N^2/2000"
    model = pp.Model(derivatives={"N": rate}, params={"eps": 0}, initial=[20])
    assert pp.equilibria(model)[1].y == pytest.approx(200)
    assert pp.Model(next={"N": "2*N/(1 + N)"}, noise={"N": {"weather": 0.3}}).autonomous


def test_an_orbit_diagram_after_the_last_event_shows_the_rest():
    plague = pp.Event(at=[1988, 2002], set={"N": "N/2"})
    model = pp.Model({"N": "b - N(t - 1)"}, params={"b": 1}, initial=[1], events=[plague])
    diagram = pp.orbit_diagram(model, "b", [0.2, 0.3], transient=3000)
    assert diagram.periods.tolist() == [0, 0]
    assert np.allclose(np.nanmax(diagram.points, 1)[:, 0], [0.2, 0.3])


def test_a_noisy_annual_that_sets_no_seed_in_one_year_does_not_survive():
    model = pp.Model(
        next={"B": "20*where(t % 5 == 1, f, 1)*B/(1 + B/1e7)"},
        params={"f": 0},
        noise={"B": 0.2},
        initial=[1e6],
    )
    found = pp.regimes(model, pp.grid(f=[0, 1e-9, 0.5]), seed=1)
    assert found.survivors.ravel().tolist() == [False, False, True]


@pytest.mark.parametrize("h", [0.01, 0.2])
def test_the_fished_and_the_unfished_year_class_are_two_attractors(h):
    model = pp.Model(
        next={"young": "adult*exp(1.5 - 1e-7*(adult + 0.8*young))/0.4", "adult": "0.4*young"},
        events=[pp.Event(every=2, set={"adult": f"(1 - {h})*adult"})],
    )
    found = pp.basins(model, [[3e7, 1e5], [1e5, 1e7]])
    peaks = sorted(one.cycle.y[:, 1].max() for one in found.attractors)
    assert peaks == pytest.approx([1e7 * (1.5 + np.log(1 - h)), 1.5e7])


@pytest.mark.parametrize(
    "history", ["4e5*(1 - 0.01*(t - 1920))", {"t": [1900, 1920], "values": [4e5, 3e5]}]
)
def test_the_long_run_reads_a_history_before_the_models_own_year(history):
    """By the method of steps every start recovers, on the young of the years before."""
    births = "0.08*N(t - 9)^2/(2e4 + N(t - 9))*max(0, 2 - (N(t - 9)/4e5)^2.39)"
    whales = pp.Model(
        derivatives={"N": f"{births} - 0.09*N"},
        history={"N": history},
        initial=[1000],
        t0=1920,
    )
    found = pp.basins(whales, [[1e3], [2.5e4], [3e5]])
    [attractor] = found.attractors
    assert attractor.y == pytest.approx([366938.5])
    again, run = (pp.simulate(one, t=1925, t0=1920).y for one in (found.model, whales))
    assert again == run
    assert pp.regimes(whales, y0=[1e3], params={}).survivors.all()


@pytest.mark.parametrize("span", [(0.2, 3), (0.5, 1.5)])
def test_a_map_that_is_linear_there_has_a_degenerate_doubling(span):
    tree = written(
        "next", {"k": 0.8}, [17321], store="store + 5000 - (1 + k)*max(0, store - 15000)"
    )
    [flip] = [b for b in pp.continuation(tree, "k", span).bifurcations if b.period == 1]
    assert (flip.value, flip.criticality) == (pytest.approx(1), "degenerate")


def test_whales_that_just_replace_themselves_when_rare_have_only_the_origin():
    whales = written("next", {"s": 0.79}, [500, 3000], J="0.3*A/(1 + A/4e4)", A="0.7*J + s*A")
    assert [one.y.tolist() for one in pp.equilibria(whales)] == [[0, 0]]


def test_no_bifurcation_is_of_a_shorter_cycle_that_is_run_twice():
    def three_years(x, h):
        for _ in range(3):
            x = 1.35 * x / (1 + (x / 1200) ** 12)
        return (1 - h) * x

    sheep = pp.Model(
        next={"N": "1.35*N/(1 + (N/1200)^12)"},
        params={"h": 0.2},
        initial=[700],
        events=[pp.Event(every=3, set={"N": "(1 - h)*N"})],
    )
    found = [b for b in pp.continuation(sheep, "h", (0, 0.8)).bifurcations if b.period > 3]
    for one in found:
        x = one.y[0]
        for _ in range(round(one.period / 6)):
            x = three_years(x, one.value)
        assert abs(x / one.y[0] - 1) > 1e-5
    assert len(found) > 10


def test_a_total_kill_in_step_with_the_lag_warns():
    midges = pp.Model(
        derivatives={"x": "2*x(t - 30)/(1 + x(t - 30)) - 0.1*x"},
        params={"T": 30, "kill": 1},
        initial=[0.1],
        events=[pp.Event(every="T", set={"x": "(1 - kill)*x"})],
    )
    with pytest.warns(pp.JaxppWarning, match="whole number of the event's intervals"):
        pp.simulate(midges, t=40, params={"T": [14, 15]})
    with warnings.catch_warnings(action="error", category=pp.JaxppWarning):
        pp.simulate(midges, t=40, params={"T": [14, 15], "kill": [1, 0.9]})


@pytest.mark.parametrize(("q", "steps"), [(1 / 3, 3), (1 / 2, 4)])
def test_a_strong_resonance_has_no_criticality(q, steps):
    """The multipliers' product is r q, and their sum 1 - r (1 - q)."""
    grouse = written(
        "next", {"r": 1, "q": q}, [90, 80], N="N*exp(r*(1 - ((1 - q)*N + q*last)/100))", last="N"
    )
    diagram = pp.continuation(grouse, "r", (1.5, 3.2), cycles=False)
    [torus] = [one for one in diagram.bifurcations if one.kind == "torus"]
    assert (torus.value, torus.criticality) == (pytest.approx(1 / q), "degenerate")
    assert f"1:{steps} resonance" in str(diagram)


@pytest.mark.parametrize("y0", [None, [100, 0]])
def test_a_long_run_warns_just_where_its_calendar_is_out_of_step(y0):
    def beetles(t0, seasons):
        return pp.Model(
            next={"L": f"40*A*exp(-0.01*A)*(1 + 0.1*cos(2*pi*t/{seasons}))", "A": "0.1*L"},
            initial=[100, 0],
            events=[pp.Event(every=2, first=t0 + 1, set={"A": "0.1*A"})],
            t0=t0,
        )

    for t0, seasons in (1991, 1), (1992, 5):
        with pytest.warns(pp.JaxppWarning, match=f"not as they are at its t0 = {t0}"):
            pp.invasion_rates(beetles(t0, seasons), y0, t=40)
    with warnings.catch_warnings(action="error", category=pp.JaxppWarning):
        pp.invasion_rates(beetles(1992, 4), y0, t=40)


def test_a_hopf_point_is_found_with_the_time_in_seconds():
    """The value is from the eigenvalues of the chain."""
    model = pp.Model(
        {"V": "2e-7*(1 - V/0.5) - 4e-3*H", "H": "4e-6*V/(1 + 3e5*D) - 5e-7"},
        memories={"D": {"of": "H", "mean": "T", "shape": 3}},
        params={"T": 5e6},
        initial=[0.3, 1e-5],
    )
    [hopf] = pp.continuation(model, "T", (0, 3e7), cycles=False).bifurcations
    assert hopf.value == pytest.approx(7655523.886)


def test_a_disease_that_falls_between_total_rogueings_does_not_survive():
    """By the method of steps the infected fall by 2.06e-4 a day."""
    field = pp.Model(
        derivatives={
            "S": "0.05*S*(1 - (S + I)/1e4) - 4e-6*S*I",
            "I": "4e-6*exp(-0.09)*S(t - 30)*I(t - 30) - 0.01*I",
        },
        params={"p": 1},
        history={"I": 0},
        initial=[1e4, 10],
        events=[pp.Event(every=60, set={"I": "(1 - p)*I"})],
    )
    assert pp.regimes(field, {"p": [1]}).survivors.tolist() == [[True, False]]


@pytest.mark.parametrize("k", [1e5, 1e6])
def test_mays_parasitoid_has_its_fixed_point_in_the_limit_of_no_clumping(k):
    escape = "(1 + 0.05*fly/k)^(-k)"
    model = written("next", {"k": k}, [25, 10], moth=f"2*moth*{escape}", fly=f"moth*(1 - {escape})")
    fly = k / 0.05 * np.expm1(np.log(2) / k)
    assert pp.equilibria(model)[-1].y == pytest.approx([2 * fly, fly], 1e-7)
