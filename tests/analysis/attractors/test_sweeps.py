import numpy as np
import pytest

import jaxpp as pp
from jaxpp.analysis.attractors import basins
from tests.support import published, written

CHAIN, CYCLE = pp.models.hybrid_food_chain, pp.models.rosenzweig_macarthur


def test_periods_and_maxima_of_the_food_chain():
    diagram = pp.orbit_diagram(CHAIN, "d1", [0.15, 0.22, 0.25, 0.368, 0.33, 0.65])
    assert diagram.periods.tolist() == [1, 2, 4, 3, -1, 0]
    np.testing.assert_allclose(
        np.sort(diagram.maxima[2, :4, 2]), [0.3154, 0.4169, 1.0650, 1.2088], atol=1e-4
    )


def test_extremes_and_sections_are_at_the_solvers_accuracy():
    # With all rates 1, x - ln x + y - ln y is constant, and x is extreme where y = 1.
    def points(section):
        diagram = pp.orbit_diagram(
            pp.models.lotka_volterra, "alpha", [1], [3, 1], 100, 0, section=section, rtol=1e-10
        )
        return diagram.points[0, :10]

    for x in (points("maxima"), points("minima"), points(("predator", 1))[:, 0]):
        np.testing.assert_allclose(x - np.log(x), 3 - np.log(3), atol=1e-7)
    assert (points("minima") < 1).all() and (points(("predator", 1))[:, 0] > 1).all()


def test_sweeps_up_and_down_show_hysteresis():
    diagram = pp.orbit_diagram(
        CHAIN, "d1", np.linspace(0.2105, 0.2225, 7), transient=20_000, sweep="both"
    )
    assert diagram.periods.tolist() == [[1, 1, 1, 1, 2, 2, 2], [1, 1, 1, 2, 2, 2, 2]]


@pytest.mark.slow
def test_a_stroboscopic_section():
    model = published("seasonal_competition")
    diagram = pp.orbit_diagram(model, "a12", [0.75], section="stroboscopic")
    assert diagram.periods[0] == 1
    np.testing.assert_allclose(diagram.points[0, 0], pp.limit_cycle(model).y[0], rtol=1e-6)


def test_a_regime_map_against_the_closed_form():
    grid = pp.grid(K=np.linspace(0.31, 8, 24), m=np.linspace(0.05, 0.45, 16))
    result, prey = pp.regimes(CYCLE, grid), grid["m"] / (0.5 - grid["m"])
    decided = result.kind != "undetermined"
    assert decided.mean() > 0.97
    assert (result.kind == np.where(grid["K"] > 2 * prey + 1, "cycle", "equilibrium"))[
        decided
    ].all()
    assert (result.survivors[..., 1] == (grid["K"] > prey))[decided].all()
    assert (result.exponent[result.kind == "equilibrium"] < 0).all()


def test_on_a_bifurcation_nothing_is_guessed():
    result = pp.regimes(CYCLE, {"K": [2 / 3, 7 / 3 - 1e-6, 7 / 3]})
    assert (result.kind == "undetermined").all() and not result.survivors[0, 1]


def test_chaos_and_a_species_in_deep_troughs():
    result = pp.regimes(CHAIN, {"d1": [0.33, 0.25, 0.01]})
    assert result.kind.tolist() == ["chaos", "cycle", "cycle"] and result.survivors.all()
    assert result.exponent[0] == pytest.approx(0.0151, abs=0.005)


@pytest.mark.slow
def test_a_torus():
    model = written(
        params={"w": 1}, x="1 - x/3 - y/(1 + x)", y="0.5*x/(1 + x) - 0.2",
        u="w*(1 - u/3 - v/(1 + u))", v="w*(0.5*u/(1 + u) - 0.2)",
    )  # fmt: skip
    assert pp.regimes(model, {"w": [np.sqrt(2), 1]}).kind.tolist() == ["torus", "cycle"]


def test_both_attractors_of_the_bistable_chain():
    result = pp.basins(CHAIN.scenario("d2_bistable"), pp.cloud([0.1] * 3, [1.5] * 3, n=200))
    cycle, point = result.attractors
    assert (cycle.kind, cycle.survivors, point.kind) == ("cycle", ("x", "y"), "equilibrium")
    assert cycle.period == pytest.approx(
        15.3302, abs=1e-4
    ) and result.fractions.sum() == pytest.approx(1)
    np.testing.assert_allclose(point.y, [0.840791, 0.883861, 0.303168], atol=1e-6)
    assert (result.intervals[:, 0] < result.fractions).all() and np.mean(
        result.labels == 1
    ) == result.fractions[1]


def test_a_saddle_is_no_attractor_and_divergence_has_its_own_label():
    result = pp.basins(written(x="x - 1"), [[0.5], [1], [2], [1 - 1e-9]])
    assert result.labels.tolist() == [0, basins.UNSETTLED, basins.DIVERGED, 0]


@pytest.mark.slow
def test_neutral_cycles_and_heteroclinic_cycles_are_not_reported_as_attractors():
    assert not pp.basins(pp.models.lotka_volterra, pp.cloud([1, 1], [3, 3], n=50)).attractors
    assert not pp.basins(
        published("may_leonard_heteroclinic"), pp.cloud([0.1] * 3, [1] * 3, n=20)
    ).attractors


def test_wilson_intervals():
    from scipy.stats import binomtest

    expected = binomtest(7, 40).proportion_ci(method="wilson")
    np.testing.assert_allclose(basins.wilson(np.array(7 / 40), 40), expected, rtol=1e-6)


def test_maxima_on_a_plateau_do_not_show_a_longer_period():
    """In the plane a cycle has one maximum of the prey, however long that stays at its capacity."""
    diagram = pp.orbit_diagram(pp.models.rosenzweig_macarthur, "K", np.linspace(30, 40, 21))
    assert diagram.periods.max() == 1


def test_a_maximum_just_before_the_end_of_the_transient_is_left_out():
    """log n = -exp(-t/10) (cos t + sin t/10), whose maxima fall, and lie at odd multiples of π."""
    model = written(params={"a": 1}, initial=[np.exp(-1)], n="a*1.01*exp(-t/10)*sin(t)")
    diagram = pp.orbit_diagram(model, "a", [1.0], t=20, transient=np.pi + 1e-3, section="maxima")
    assert np.nanmax(diagram.points) == pytest.approx(np.exp(np.exp(-0.3 * np.pi)), 1e-7)


def test_a_regime_map_names_its_start_and_where_others_end_differently():
    """Below A = 1 a small population dies and a large one lasts; below A = 0 all last."""
    allee = pp.Model(lambda t, x, p: (x - p["A"]) * (1 - x), species=["N"], params={"A": 0.0})
    values = {"A": np.array([-0.5, -0.2, 0.3, 0.6])}
    found = pp.regimes(allee, values, [0.8])
    assert found.elsewhere.tolist() == [0, 0, 1, 1] and found.start.tolist() == [0.8]
    assert "from N = 0.8" in str(found) and "A from 0.3 to 0.6" in str(found)
    assert pp.plot(found).axes[0].get_title() == "from N = 0.8"
    assert "No other start" in str(pp.regimes(allee, values, [0.8], other_starts=0))
    wide = pp.grid(A=np.linspace(0.1, 0.7, 500))
    assert (pp.regimes(allee, wide, [0.8]).elsewhere == 1).sum() == 20
    assert pp.regimes(allee, wide, [0.8], other_starts=2).elsewhere.min() == 1
    assert pp.regimes(allee, {"A": 0.5}, [0.8]).elsewhere == 1
    with pytest.raises(pp.JaxppError, match="one start for all"):
        pp.regimes(allee, values, [[0.1], [0.2], [0.4], [0.7]], other_starts=2)


@pytest.mark.slow
def test_other_starts_keep_a_total_whose_weights_are_far_apart():
    def lake(t, x, p):
        nutrient, algae, grazer = x
        net, eaten = algae * (nutrient / 2e-7 - 0.1), algae * grazer / 1e8
        recycled = 2e-7 * (p["m"] * grazer + 0.8 * eaten)
        return recycled - 2e-15 * net, net - algae * grazer, 0.2 * eaten - p["m"] * grazer

    model = pp.Model(
        derivatives=lake, species=["N", "A", "Z"], params={"m": 0.3}, initial=[1.6e-7, 1e7, 0.1]
    )
    assert pp.regimes(model, {"m": np.array([0.3, 0.5])}).elsewhere.tolist() == [0, 0]


def test_no_other_start_ends_elsewhere_where_the_cycle_is_unique():
    """Cheng (1981) proves that for this model. A far start's transient is no part of its range."""
    grid = pp.grid(K=np.linspace(2, 6, 8), m=np.linspace(0.06, 0.34, 8))
    assert not (
        pp.regimes(pp.models.rosenzweig_macarthur, grid, other_starts=4).elsewhere > 0
    ).any()
