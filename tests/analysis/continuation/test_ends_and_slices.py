"""How branches of cycles end, and what a diagram holds at one value."""

import numpy as np
import pytest

import jaxpp as pp
from jaxpp.analysis.continuation import lines
from tests.analysis import forms
from tests.analysis.forms import of_kind
from tests.support import DATA, published, written

slow = pytest.mark.slow


@slow
def test_a_loop_is_where_the_separatrices_meet():
    diagram = pp.continuation(forms.BAZYKIN, "delta", (0.16, 0.22))
    [loop] = of_kind(diagram.bifurcations, "homoclinic")
    gaps = [forms.bazykin_gap(0.42, loop.value + side) for side in (-1e-9, 1e-9)]
    assert gaps[0] * gaps[1] < 0 and not loop.approximate and not diagram.remarks
    assert [len(diagram.at(loop.value + side).cycles) for side in (-1e-6, 1e-6)] == [0, 1]


@slow
def test_lorenzs_loop_is_approximated_and_says_so():
    """Sparrow (1982) gives rho = 13.926."""
    found = of_kind(
        pp.continuation(published("lorenz"), "rho", (10, 26)).bifurcations, "homoclinic"
    )
    assert found and all(
        b.approximate and b.value == pytest.approx(13.9266, abs=1e-2) for b in found
    )
    assert "approximated by a cycle" in found[0].detail


@slow
def test_every_cycle_at_a_value_also_beside_a_fold_and_a_hopf_point(tmp_path):
    diagram = pp.load(
        pp.save(pp.continuation(forms.BAUTIN, "b1", (-0.4, 0.2)), tmp_path / "d.json")
    )
    for b1 in (-0.3, -0.25 + 1e-6, -0.1, -1e-6, 0.2):
        squares = np.roots([-1, 1, b1])
        right = np.sqrt(np.sort(squares[(squares.imag == 0) & (squares.real > 0)].real))
        found = diagram.at(b1)
        cycles = sorted(found.cycles, key=lambda cycle: cycle.y.max())
        np.testing.assert_allclose([np.hypot(*cycle.y[0]) for cycle in cycles], right, 1e-4)
        assert [cycle.stable for cycle in cycles] == [False, True][2 - len(right) :]
        assert [point.stable for point in found.equilibria] == [b1 < 0] and not found.remarks
    for value in (0.3, [0, 0.1]):
        with pytest.raises(pp.JaxppError, match="in the diagram's span"):
            diagram.at(value)


def test_a_diagram_from_before_its_cycles_were_kept_says_what_to_do():
    diagram = pp.load(DATA / "formats" / "1" / "Continuation.json")
    with pytest.raises(pp.JaxppError, match="continuation again"):
        diagram.at(2.35)


@slow
def test_a_pulse_from_size_zero_has_one_branch_with_its_true_mean():
    release = {"every": 14, "set": {"y": "y + R"}}
    model = written("derivatives", {"R": 1}, [100], {"events": [release]}, y="30 - 0.15*y")
    [branch] = pp.continuation(model, "R", (0, 4000)).branches
    np.testing.assert_allclose(branch.y[:, 0], (30 + branch.values / 14) / 0.15, 1e-6)


def test_a_cycle_that_is_seen_but_not_closed_is_told_of(monkeypatch):
    monkeypatch.setattr(lines, "settled_cycle", lambda *_: None)
    diagram = pp.continuation(pp.models.rosenzweig_macarthur, "K", (3, 4))
    assert (
        "Branches are missing" in diagram.remarks[0] and diagram.at(3.5).remarks == diagram.remarks
    )


@pytest.mark.parametrize("first", [2020.5, "opening", lambda t, x, p: p["opening"]])
def test_pulses_that_begin_in_a_calendar_year_have_their_cycles_followed(first):
    """A logistic stock outgrows a yearly catch of the share h while (1 - h) exp(r) > 1."""
    catch = pp.Event(every=1, first=first, set={"cod": "(1 - h)*cod"})
    params = {"h": 0.2, "r": 0.6, "opening": 2020.5}
    model = pp.Model(
        lambda t, x, p: p["r"] * (1 - x / 4e5), species=["cod"], params=params, events=[catch]
    )
    diagram = pp.continuation(model.with_initial([3e5]), "h", (0.1, 0.8))
    assert [b.value for b in diagram.bifurcations] == pytest.approx([1 - np.exp(-0.6)])
    [cycle] = [cycle for cycle in diagram.at(0.2).cycles if cycle.residents]
    assert cycle.y[0] == pytest.approx(pp.simulate(model, [3e5], 2120, t0=2020).y, rel=1e-6)


@pytest.mark.slow
def test_a_cycle_that_only_passes_the_origin_does_not_end_there():
    """SciPy's separatrices of the saddle at (15383, 12806) meet at a capacity of 13487.9656."""

    def growth(t, x, p):
        budworm, wood = x
        eaten = 43200 * budworm / ((1.11 * wood) ** 2 + budworm**2)
        trees = 0.095 * (1 - wood / p["K"]) - 0.004 * budworm / wood
        return 1.52 * (1 - budworm / (355 * wood)) - eaten, trees

    model = pp.Model(growth, species=["budworm", "wood"], params={"K": 2e4}, initial=[1e4, 7000])
    end, fold = pp.continuation(model, "K", (1e4, 2e4)).bifurcations
    assert (end.kind, fold.kind) == ("homoclinic", "fold")
    assert end.value == pytest.approx(13487.9656, 1e-6)
    np.testing.assert_allclose(end.y, [15383, 12806], 1e-3)


@pytest.mark.slow
def test_a_branch_that_meets_a_face_leads_to_the_repelling_cycle_there():
    attack = "0.05*(1 + 0.5*cos(2*pi*t))"
    rates = {
        "deer": f"0.8*deer/(deer + 30) - 0.2 - 0.0003*deer - {attack}*lynx",
        "lynx": f"0.01*{attack}*deer - m",
    }
    hunt = pp.Event(every=1, set={"deer": "0.8*deer"})
    model = pp.Model(rates, params={"m": 0.3}, initial=[900, 2], events=[hunt])
    diagram = pp.continuation(model, "m", (0.005, 1))
    # By SciPy, the lynx's mean rate on the deer's Allee threshold is 0 there.
    assert min(found.value for found in diagram.bifurcations) == pytest.approx(0.01783247, abs=1e-8)
    assert len(diagram.at(0.3).cycles) == 4 and not diagram.remarks


@pytest.mark.slow
def test_patches_without_dispersal_have_one_cycle_however_deep():
    rates = {
        "hedge": "0.05*hedge*(1 - hedge/100) + D*(crop - hedge)",
        "crop": "0.2*crop*(1 - crop/3000) + D*(hedge - crop) - 5*crop*mite/(100 + crop)",
        "mite": "0.25*crop*mite/(100 + crop) - 0.12*mite",
    }
    model = pp.Model(derivatives=rates, params={"D": 0.02}, initial=[50, 100, 5])
    [cycle] = pp.continuation(model, "D", (0, 0.3)).at(0).cycles
    assert cycle.period == pytest.approx(510.62616, rel=1e-7)  # SciPy's, for the crop alone


TREATED = written(
    "derivatives", {"beta": 8e-8, "beds": 2000}, [9e5, 1e4], S="1000 - 1e-3*S - beta*S*I",
    I="beta*S*I - 0.021*I - 0.08*min(I, beds)",
)  # fmt: skip


@slow
def test_a_loop_that_grazes_a_saddle_on_the_boundary_is_its_own_saddles():
    """The value is from bisection on the inner saddle's unstable manifold, by SciPy."""
    diagram = pp.continuation(TREATED, "beta", (0, 2e-7))
    [loop] = [one for one in diagram.bifurcations if "clinic" in one.kind]
    assert (loop.kind, loop.approximate) == ("homoclinic", False)
    assert [loop.value, *loop.y] == pytest.approx([1.07102617e-7, 786902.04, 2528.474], 1e-6)


@slow
def test_a_branch_that_shrinks_with_its_parameter_has_no_bifurcation_beside_zero():
    found = pp.continuation(TREATED, "beds", (0, 1e5)).bifurcations
    assert [one.kind for one in found] == ["homoclinic", "hopf", "fold"]


@slow
def test_a_quota_brings_no_cycle_of_a_negative_number_of_wolves():
    model = written(
        "derivatives", {"size": 0}, [2e4, 120],
        moose="0.4*moose*(1 - moose/(6e4*(1 + size*sin(2*pi*t)))) - 0.002*moose*wolves",
        wolves="2e-5*moose*wolves - 0.3*wolves - 10",
    )  # fmt: skip
    branches = pp.continuation(model, "size", (0, 0.9)).branches
    assert branches and min(one.low.min() for one in branches) >= 0


@slow
def test_a_chemostat_has_only_its_washout_although_the_span_starts_at_no_flow():
    chemostat = written(
        "derivatives", {"d": 0.7}, [10, 10], N="d*(80 - N) - 3.3*N/(4.3 + N)*C",
        C="(3.3*N/(4.3 + N) - d)*C",
    )  # fmt: skip
    [washout] = pp.continuation(chemostat, "d", (0, 4)).bifurcations
    assert washout.value == pytest.approx(3.3 * 80 / 84.3)


@slow
def test_a_slice_at_seasons_of_size_zero_says_that_it_lacks_the_free_cycles():
    model = pp.models.rosenzweig_macarthur.with_params(r="1 + size*sin(2*pi*t)", size=0.1)
    diagram = pp.continuation(model, "size", (0, 0.2))
    assert ["size 0" in str(diagram.at(size)) for size in (0, 0.1)] == [True, False]


@slow
def test_without_immigration_a_slice_has_the_singular_origin_and_the_cycle():
    """The period is SciPy's."""
    eaten = "a*moose*wolf/(30*wolf + 0.05*a*moose)"
    model = written(
        "derivatives", {"a": 17.05, "I": 0}, [1, 0.02], moose=f"0.3*moose*(1 - moose/2) - {eaten}",
        wolf=f"0.025*{eaten} - 0.25*wolf + I",
    )  # fmt: skip
    found = pp.continuation(model, "I", (0, 1e-4)).at(0)
    assert found.equilibria[0].kind == "singular"
    assert [cycle.period for cycle in found.cycles] == pytest.approx([252.51], 1e-4)


@slow
def test_a_colony_that_collapses_into_a_singular_origin_is_remarked():
    """There m times the foragers' share is L/w, at m = 0.3551967."""
    moving = "H*(0.25 - 0.75*F/(H + F))"
    bees = written(
        "derivatives", {"m": 0.24}, [9000, 3000], H=f"2000*(H + F)/(27000 + H + F) - {moving}",
        F=f"{moving} - m*F",
    )  # fmt: skip
    assert "loses a population at m = 0.355197" in str(pp.continuation(bees, "m", (0.05, 0.6)))


@slow
def test_a_seasonal_outbreak_is_found_from_a_start_a_thousand_times_lower():
    """The fold is that of the yearly map, by SciPy."""
    birds = "43200*(1 + 0.5*sin(2*pi*t))*B/(14000^2 + B^2)"
    budworm = written("growth", {"K": 4e5}, [100], B=f"1.52*(1 - B/K) - {birds}")
    [fold] = pp.continuation(budworm, "K", (5e4, 5e5)).bifurcations
    assert (fold.kind, fold.value) == ("cycle_fold", pytest.approx(105818.549))
