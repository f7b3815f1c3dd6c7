"""Each kind of curve, against closed forms, SciPy's multipliers and its separatrices."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxpp as pp
from jaxpp.analysis.curves import tracing
from tests.analysis import forms
from tests.analysis.forms import of_kind
from tests.support import written

slow = pytest.mark.slow


def some(curve, count=4):
    return np.linspace(1, len(curve.values) - 2, count).astype(int)


@slow
def test_a_fold_of_cycles_and_the_regions_round_a_bautin_point():
    found = pp.bifurcation_curves(forms.BAUTIN, {"b1": (-0.3, 0.2), "b2": (-0.5, 1)})
    [fold] = of_kind(found.curves, "cycle_fold")
    b1, b2 = fold.values.T
    np.testing.assert_allclose(b1, -(b2**2) / 4, atol=1e-7)
    np.testing.assert_allclose([b2.min(), b2.max()], [0, 1], atol=1e-8)
    assert len(found.regions) == 3 and not found.remarks
    for region in found.regions:
        b1, b2 = region.values
        right = ["equilibrium"] * int(b1 < 0) + ["cycle"] * int(
            b1 > 0 or (b2 > 0 and b2**2 > -4 * b1)
        )
        assert [one.kind for one in region.attractors] == right


@slow
def test_a_saddle_node_on_a_cycle():
    diagram = pp.continuation(forms.CIRCLE, "w", (0.5, 1.5))
    [end] = of_kind(diagram.bifurcations, "saddle_node_on_cycle")
    assert end.value == pytest.approx(1, 1e-9) and "saddle-node" in str(
        diagram.branches[end.branch]
    )
    [cycle] = diagram.at(1.001).cycles
    assert cycle.period == pytest.approx(2 * np.pi / np.sqrt(1.001**2 - 1), 1e-7)
    spans = {"w": (0.5, 1.5), "b": (0.7, 1.2)}
    [curve] = pp.bifurcation_curves(forms.CIRCLE, spans, kinds="saddle_node_on_cycle").curves
    np.testing.assert_allclose(*curve.values.T, 1e-8)
    assert np.ptp(curve.values[:, 1]) == pytest.approx(0.5)


@slow
def test_a_heteroclinic_cycle_through_the_boundary():
    found = pp.bifurcation_curves(forms.ALLEE, {"A": (0.4, 0.55), "m": (0.65, 0.8)})
    [curve] = of_kind(found.curves, "heteroclinic")
    for A, m in curve.values[some(curve)]:
        assert forms.allee_gap(A, m - 1e-7) * forms.allee_gap(A, m + 1e-7) < 0
    assert sorted(len(region.attractors) for region in found.regions) == [1, 2, 2]


@slow
def test_bazykins_whole_diagram():
    """Loops and saddle-nodes on cycles are found by different means, and must join end to end."""
    found = pp.bifurcation_curves(forms.BAZYKIN, {"alpha": (0.3, 1.1), "delta": (2e-4, 0.5)})
    assert sorted(p.kind for p in found.points) == ["bautin", *["bogdanov_takens"] * 2, "cusp"]
    loops, folds = (of_kind(found.curves, k) for k in ("homoclinic", "saddle_node_on_cycle"))
    assert (len(loops), len(folds)) == (3, 2) and not any("curve" in r for r in found.remarks)
    ends = np.vstack([curve.values[[0, -1]] for curve in loops])
    for end in [
        *(p.values for p in of_kind(found.points, "bogdanov_takens")),
        *np.vstack([c.values[[0, -1]] for c in folds]),
    ]:
        assert abs(ends / end - 1).max(1).min() < 3e-3
    first = min(loops, key=lambda curve: curve.values[:, 0].min()).values
    for alpha, delta in first[(first[:, 0] < 0.445) & (first[:, 1] > 0.16)][::4]:
        assert forms.bazykin_gap(alpha, delta - 1e-7) * forms.bazykin_gap(alpha, delta + 1e-7) < 0
    contents = {(len(r.equilibria) - 2, len(r.cycles), len(r.attractors)) for r in found.regions}
    assert contents == {
        (0, 0, 1), (1, 0, 1), (1, 1, 1), (1, 2, 2),
        (3, 0, 1), (3, 0, 2), (3, 1, 1), (3, 1, 2), (3, 2, 2),
    }  # fmt: skip


@slow
def test_folds_doublings_and_tori_of_a_seasonal_model():
    def field(t, y):
        eaten = 2 * y[0] * y[1] / (0.3 * (1 + eps * np.sin(2 * np.pi * t)) + y[0])
        return 2 * np.pi * np.array([y[0] * (1 - y[0] / K) - eaten, eaten - y[1]])

    half = "(0.3*(1 + eps*sin(2*pi*t)) + x)"
    model = written(
        params={"eps": 0.3, "K": 1}, initial=[0.3, 0.3],
        x=f"2*pi*(1 - x/K - 2*y/{half})", y=f"2*pi*(2*x/{half} - 1)",
    )  # fmt: skip
    kinds = ["cycle_fold", "period_doubling", "torus"]
    found = pp.bifurcation_curves(model, {"eps": (0.2, 0.38), "K": (0.7, 0.95)}, kinds=kinds)
    assert {curve.kind for curve in found.curves} == set(kinds) and not found.remarks
    for curve in found.curves:
        for row in some(curve, 2):
            eps, K = curve.values[row]
            mu = forms.multipliers(field, curve.y[row], curve.period[row])
            misses = {"cycle_fold": mu - 1, "period_doubling": mu + 1, "torus": abs(mu) - 1}
            assert abs(misses[curve.kind]).min() < 1e-4 and mu.imag.any() == (curve.kind == "torus")


@slow
def test_invasions_under_pulses_whose_period_is_a_parameter():
    """The enemy's mean is q/(T/2); and a weed that is cut by 1 - exp(-q) grows by exp(T/3 - q)."""
    pulse = {"every": "T", "set": {"y": "y + q"}}
    model = written(
        params={"T": 3, "q": 1}, entries={"events": [pulse]}, x="1 - x/5 - y", y="0.1*x - 0.5"
    )
    weed = written(
        params={"T": 3, "q": 1},
        entries={"events": [{"every": "T", "set": {"x": "x*exp(-q)"}}]},
        x="1/3 - x",
    )
    for own, ratio in ((model, 2), (weed, 3)):
        found = pp.bifurcation_curves(
            own, {"T": (2, 4), "q": (0.5, 2.5)}, kinds="cycle_transcritical"
        )
        [curve] = found.curves
        np.testing.assert_allclose(curve.values[:, 0], ratio * curve.values[:, 1], 1e-6)
        np.testing.assert_allclose(curve.period, curve.values[:, 0])
    with pytest.raises(pp.JaxppError, match="no equilibria"):
        pp.bifurcation_curves(weed, {"T": (2, 4), "q": (0.5, 2.5)}, kinds="equilibria")


@slow
def test_the_invasion_of_a_cycle_begins_at_a_hopf_transcritical_point():
    def mean_prey(K, y, period):
        def field(t, z):
            return [
                z[0] * (1 - z[0] / K - z[1] / (1 + z[0])),
                z[1] * (z[0] / (1 + z[0]) - 0.5),
                z[0],
            ]

        return solve_ivp(field, (0, period), [*y[:2], 0], rtol=1e-11, atol=1e-13).y[2, -1] / period

    model = written(
        params={"K": 4, "d": 1.5}, x="1 - x/K - y/(1 + x) - z", y="x/(1 + x) - 0.5", z="0.3*(x - d)"
    )
    found = pp.bifurcation_curves(
        model, {"K": (2.8, 3.5), "d": (0.9, 1.4)}, kinds="cycle_transcritical"
    )
    [curve] = [one for one in found.curves if one.invader == "z"]
    assert any(np.allclose(p.values, [3, 1]) for p in of_kind(found.points, "hopf_transcritical"))
    assert abs(curve.values[[0, -1]] - [3, 1]).max(1).min() < 1e-7
    for row in some(curve):
        K, d = curve.values[row]
        assert d == pytest.approx(mean_prey(K, curve.y[row], curve.period[row]), 1e-6)


def test_what_is_left_out_is_said(monkeypatch):
    spans = {"K": (0.3, 6), "m": (0.05, 0.4)}
    monkeypatch.setattr(tracing, "MOST_CURVES", 1)
    found = pp.bifurcation_curves(pp.models.rosenzweig_macarthur, spans, kinds="equilibria")
    assert len(found.curves) == 1 and "narrow the spans" in found.remarks[0]
    with pytest.raises(pp.JaxppError, match="no regions"):
        pp.plot(found, "regions")
    with pytest.raises(pp.JaxppError, match="homoclinic"):
        pp.bifurcation_curves(pp.models.rosenzweig_macarthur, spans, kinds="homoclinc")


@slow
def test_a_cycle_that_passes_by_a_saddle_node_is_not_on_it():
    """By SciPy, its orbit returns for g from 2.1073 to 2.1079, and not at 2.1070 or 2.1081."""
    model = written(
        "derivatives", {"g": 0.3, "A0": 3e8}, [3e8, 0], {"signed": ["v"]},
        A="A*(0.5*(1 - A/1e9) - v) - 1e8*A^2/(5e7^2 + A^2)", v="0.2*(g*(A - A0)/1e9 - v)",
    )  # fmt: skip
    found = pp.bifurcation_curves(
        model, {"A0": (1e8, 6e8), "g": (1, 3)}, kinds=["homoclinic", "saddle_node_on_cycle"]
    )
    g = np.concatenate([c.values[:, 1] for c in of_kind(found.curves, "saddle_node_on_cycle")])
    g = g[(g > 2.1) & (g < 2.2)]
    assert 2.1070 < g.min() < 2.1073 and 2.1079 < g.max() < 2.1081


@slow
def test_a_region_that_a_missing_curve_crosses_is_in_doubt(monkeypatch):
    monkeypatch.setattr(tracing.Tracer, "_is_wanted", lambda self, kind: kind != "hopf")
    found = pp.bifurcation_curves(pp.models.rosenzweig_macarthur, {"K": (2, 3), "m": (0.15, 0.25)})
    [region] = found.regions
    assert "undetermined" in region.outcome and "attractors are others" in found.remarks[0]


@slow
def test_the_unstable_yearly_cycle_inside_a_torus_is_followed():
    model = written(
        params={"K": 3.5}, x="1 - x/K - y/(1 + x) + 0.05*sin(2*pi*t)", y="x/(1 + x) - 0.5"
    )
    [cycle] = [c for c in pp.continuation(model, "K", (3.4, 3.6)).at(3.5).cycles if c.y.all()]
    assert cycle.period == pytest.approx(1) and not cycle.stable
    np.testing.assert_allclose(cycle.y.mean(0), [1, 2 * (1 - 1 / 3.5)], 1e-3)


@slow
def test_a_loop_that_attracts_too_strongly_to_be_followed_backward():
    """On one side the separatrix from the saddle comes to rest, and on the other it goes round."""

    def field(t, y):
        eaten = 0.4 * y[0] * y[1] / (y[0] + 6)
        fish = F * y[1] ** 2 / (y[1] ** 2 + 25)
        return [
            0.5 * y[0] * (1 - y[0] / K) - eaten + 0.01 * (K - y[0]),
            0.6 * eaten - 0.15 * y[1] - fish,
        ]

    model = written(
        "derivatives", {"K": 100, "F": 0.8}, [10, 10],
        A="0.5*A*(1 - A/K) - 0.4*A*Z/(A + 6) + 0.01*(K - A)",
        Z="0.24*A*Z/(A + 6) - 0.15*Z - F*Z^2/(Z^2 + 25)",
    )  # fmt: skip
    [curve] = pp.bifurcation_curves(
        model, {"K": (120, 200), "F": (0.8, 1.15)}, kinds="homoclinic"
    ).curves
    assert not curve.approximate and np.ptp(curve.values[:, 0]) == pytest.approx(80)
    for row in some(curve, 2):
        (K, there), ranges = curve.values[row], []
        for F in (there - 1e-5, there + 1e-5):  # noqa: B007
            run = solve_ivp(
                field, (0, 3000), curve.y[row] * [1, 1.01], "LSODA", rtol=1e-11, atol=1e-12
            )
            ranges.append(np.ptp(run.y[1, run.t > 1500]))
        assert ranges[0] > 50 and ranges[1] < 1e-3


def test_a_pole_on_the_edge_of_a_span_is_no_point():
    """Cod invade at the Allee threshold and at K, and those two meet only at A = K."""
    model = written(
        "growth", {"A": 4e5, "E": 3000}, [1.5e6, 2000],
        herring="1.2*(herring - A)/2e6*(1 - herring/2e6) - 2e-5*cod",
        cod="4e-7*herring - 0.1 - 1e-4*E",
    )  # fmt: skip
    for top, fewest in ((2e6, 0), (2.4e6, 1)):
        found = pp.bifurcation_curves(model, {"A": (1e5, top), "E": (0, 8000)}, kinds="equilibria")
        right = [point.values == pytest.approx([2e6, 7000], rel=1e-5) for point in found.points]
        assert all(right) and len(right) >= fewest


@slow
def test_group_defence_has_one_loop_and_cycles_that_linger_by_its_slow_saddle():
    model = written(
        "growth", {"K": 4.8619189, "m": 0.19736467}, [1, 1],
        x="1 - x/K - y/(1 + x^2)", y="x/(1 + x^2) - m",
    )  # fmt: skip
    found = pp.bifurcation_curves(model, {"K": (0.5, 6), "m": (0.1, 0.55)})
    assert [c.kind for c in found.curves if c.kind.endswith("clinic")] == ["homoclinic"]
    assert all(region.attractors for region in found.regions)

    def field(t, logs):
        x, y = np.exp(logs)
        return 1 - x / 4.8619189 - y / (1 + x * x), x / (1 + x * x) - 0.19736467

    run = solve_ivp(
        field, (0, 7e4), [-1.5, 0], "LSODA", events=lambda t, z: z[0] + 1.6, rtol=1e-11, atol=1e-12
    )
    [cycle] = pp.portrait(model).cycles
    assert cycle.period == pytest.approx(run.t_events[0][-1] - run.t_events[0][-3], rel=1e-5)


@slow
def test_rounding_beside_a_vanishing_frequency_is_no_bautin_point():
    """In exact fractions, the Lyapunov coefficient tends to -1 as m vanishes."""
    model = written(
        "growth", {"T": 1, "m": 0.1}, [0.1, 0.1],
        P="2*(T - P - Z) - 0.1 - Z/(0.5 + P)", Z="0.3*P/(0.5 + P) - m",
    )  # fmt: skip
    found = pp.bifurcation_curves(model, {"T": (0, 3), "m": (0, 0.3)}, kinds="equilibria")
    [hopf] = [curve for curve in found.curves if curve.kind == "hopf"]
    assert set(hopf.criticality) - {"degenerate"} == {"supercritical"}
    assert "bautin" not in [point.kind for point in found.points]


@slow
def test_a_seasonal_lake_has_its_turbid_state_however_clear_it_starts():
    model = written(
        "derivatives", {"L": 0.02, "A": 0}, [5],
        P="L*(1 + A*sin(2*pi*t/365)) - 0.0055*P + 0.5*P^2/(2500 + P^2)",
    )  # fmt: skip
    found = pp.bifurcation_curves(model, {"L": (0, 0.08), "A": (0, 1)})
    assert [len(region.attractors) for region in found.regions] == [1, 2, 1]


@pytest.mark.slow
def test_a_loop_that_is_lost_beside_its_birth_is_begun_again():
    """SciPy's separatrices meet at these points."""

    def growth(t, x, p):
        vole, weasel = x
        prey = 5.4 * (1 - vole / 100) - 600 * weasel / (10 + vole) - p["h"] / (5 + vole)
        return prey, p["s"] * (1 - 200 * weasel / (vole + 10))

    model = pp.Model(growth, species=["N", "P"], params={"h": 20, "s": 0.3}, initial=[30, 0.2])
    found = pp.bifurcation_curves(model, {"h": (0, 160), "s": (0.02, 3)}, kinds="homoclinic")
    h, s = np.vstack([one.values for one in found.curves if one.kind == "homoclinic"]).T
    along = np.interp([15, 25], np.sort(h), s[np.argsort(h)])
    np.testing.assert_allclose(along, [0.605989, 1.232003], 2e-3)


def test_a_curve_that_leaves_near_a_corner_ends_on_the_first_edge():
    rates = {"water": "A - 4*water - 100*water*grass^2", "grass": "(0.3*water*grass - m)*grass"}
    model = pp.Model(derivatives=rates, params={"A": 1250, "m": 14}, initial=[50, 1])
    [fold] = pp.bifurcation_curves(model, {"A": (100, 4500), "m": (1, 25)}, kinds="fold").curves
    assert np.allclose(sorted(fold.values[[0, -1]].tolist()), [[400 / 3, 1], [10000 / 3, 25]])


def test_the_pitchfork_of_like_patches_is_one_curve():
    rates = {a: f"0.4*{a}^2/2000*(1 - {a}/2000) - h*{a} + D*({b} - {a})" for a, b in ("ns", "sn")}
    model = pp.Model(derivatives=rates, params={"h": 0.08, "D": 0.005}, initial=[1500, 100])
    spans = {"h": (0.01, 0.12), "D": (0.0005, 0.04)}
    [curve] = pp.bifurcation_curves(model, spans, kinds="pitchfork").curves
    u = curve.y[:, 0] / 2000
    assert np.allclose(curve.values.T, [0.4 * u * (1 - u), 0.2 * u * (1 - 2 * u)], atol=1e-9)
    assert set(curve.ends) == {"reached the end of the span"}


@slow
def test_a_maps_curves_are_listed_once_and_a_doubling_is_no_fold():
    step = {"H": "H*exp(r*(1 - H/50000) - a*P)", "P": "0.8*H*(1 - exp(-a*P))"}
    model = pp.Model(next=step, params={"r": 2.3, "a": 5e-5}, initial=[2e4, 1e4])
    curves = pp.bifurcation_curves(model, {"a": (1e-5, 1e-4), "r": (0.5, 2.6)}).curves
    assert sum(np.allclose(curve.values[:, 0], 2.5e-5, atol=0) for curve in curves) == 1
    assert sum(np.allclose(curve.values[:, 1], 2) for curve in curves) == 1
    assert not any(one.kind == "cycle_fold" and one.period[0] == 4 for one in curves)


@slow
def test_a_loop_through_a_singular_origin_and_a_saddle_is_heteroclinic():
    rates = {"x": "0.5*(1 - x/2000) - a*y/(x + 40*y)", "y": "0.8*x/(x + 40*y) - m"}
    model = pp.Model(rates, params={"a": 31.5, "m": 0.4}, initial=[900, 20])
    last = pp.continuation(model, "a", (10, 50)).bifurcations[-1]
    assert (last.kind, last.value) == ("heteroclinic", pytest.approx(37.564609, 1e-5))  # by SciPy
    [hopf] = pp.bifurcation_curves(model, {"a": (10, 50), "m": (0.1, 0.9)}, kinds="hopf").curves
    assert "subcritical" not in hopf.criticality
