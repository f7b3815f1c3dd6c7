"""Models with stages, patches, infection, traits, totals and drivers, in every analysis."""

import numpy as np
import pytest
from scipy.linalg import expm

import jaxpp as pp
from jaxpp.analysis.cycles.shooting import Shooter
from tests.questions import check, questions
from tests.support import structured, written

STAGES = structured("stage_predator")


def block(adult_death):
    """That of the rare predator, with its prey at their capacity."""
    return np.array([[-0.75, 1.2], [0.5, -adult_death]])


@pytest.mark.filterwarnings("ignore:This call covers")
@questions("structured", quick=("stage_predator", "closed_npz"))
def test_known_answers(path, case):
    check(path, case)


def test_a_groups_rate_is_the_top_eigenvalue_of_its_block():
    values = np.sort(np.linalg.eigvals(block(0.7)))[::-1]
    [alone] = [e for e in pp.equilibria(STAGES) if e.residents == ("prey",)]
    assert alone.invasion_rates == {"juvenile+adult": pytest.approx(values[0])}
    np.testing.assert_allclose(alone.eigenvalues, [values[0], -1, values[1]])
    spectrum = pp.lyapunov(STAGES, [2, 0, 0], t=200).exponents
    np.testing.assert_allclose(spectrum, [values[0], -1, values[1]], atol=1e-5)


def test_a_group_is_exact_far_below_the_smallest_float():
    start = np.array([1e-300, 3e-300])
    run = pp.simulate(STAGES, [2, *start], 5000, {"adult_death": 2.0})
    values, vectors = np.linalg.eig(block(2.0))
    top = values.argmax()
    parts = vectors[:, top] * np.linalg.solve(vectors, start * 1e300)[top]
    right = np.log(parts) - np.log(1e300) + 5000 * values[top]
    np.testing.assert_allclose(run.log_y[1:], right, atol=1e-6, rtol=0)


@pytest.mark.slow
def test_a_host_without_its_disease_is_exact_at_any_depth():
    model = structured("sick_prey").with_params(b=0.1)
    assert pp.simulate(model, [1e-20, 0, 0], 2e4).log_y[0] == pytest.approx(np.log(1e-20) - 2000)
    np.testing.assert_allclose(pp.invasion_rates(model, [1, 0, 0], 2e4).rates, [-0.1, -0.7, -0.25])


def test_regimes_basins_and_continuation_know_the_group():
    regimes = pp.regimes(STAGES, {"adult_death": [0.7, 0.92]})
    assert list(regimes.labels()) == ["prey, juvenile, adult: equilibrium", "prey: equilibrium"]
    np.testing.assert_allclose(regimes.growth_rate[1, 1:], np.linalg.eigvals(block(0.92)).max())
    basins = pp.basins(STAGES, [[1, 0, 0.1], [1, 0.1, 0]], params={"adult_death": 0.92})
    assert [a.survivors for a in basins.attractors] == [("prey",)]
    [point] = pp.continuation(STAGES, "adult_death", (0.6, 1), cycles=False).bifurcations
    assert (point.invader, point.value) == ("juvenile+adult", pytest.approx(0.8))


@pytest.mark.slow
def test_a_groups_floquet_multipliers_and_their_crossing():
    model = written(
        "derivatives",
        {"b": 2.0},
        plant="0.5*seed - (0.4 + plant)*plant",
        seed="b*plant*(t % 10 < 3) - 0.55*seed",
    )

    def multipliers(b):
        summer, winter = (np.array([[-0.4, 0.5], [births, -0.55]]) for births in (b, 0))
        return np.sort(np.linalg.eigvals(expm(7 * winter) @ expm(3 * summer)))[::-1]

    empty = pp.limit_cycle(model, [0, 0])
    np.testing.assert_allclose(empty.multipliers, multipliers(2), rtol=1e-6)
    assert empty.invasion_rates == {"plant+seed": pytest.approx(np.log(multipliers(2)[0]) / 10)}
    assert pp.persistence(model).verdict == "not permanent"
    assert pp.persistence(model, params={"b": 3}).verdict == "permanent"
    [point] = pp.continuation(model, "b", (1.5, 4)).bifurcations
    assert point.invader == "plant+seed" and multipliers(point.value)[0] == pytest.approx(1)


def test_totals_are_fixed_or_refused():
    closed = structured("closed_npz")
    assert {e.kind for e in pp.equilibria(closed)} == {"line of equilibria"}
    assert len(pp.equilibria(closed)) == 3
    assert pp.persistence(closed).totals == "N + P + Z = 2"
    regimes = pp.regimes(closed, {"g": [0.2, 0.2]}, [[0.1, 0.08, 0.05], [0.6, 0.3, 0.1]])
    assert list(regimes.labels()) == ["N, P: equilibrium", "N, P, Z: equilibrium"]
    basins = pp.basins(closed, [[0.6, 0.3, 0.1], [0.5, 0.3, 0.1]])
    assert len(basins.attractors) == 1 and "family" in basins.remarks[0]
    with pytest.raises(ValueError, match="no linear conserved total"):
        pp.persistence(STAGES, totals_from=[1, 1, 1])
    with pytest.raises(ValueError, match="one value for each"):
        pp.persistence(closed, totals_from=[1, 1])


@pytest.mark.slow
def test_a_trait_is_no_population_but_its_extremes_count():
    model = structured("evolving_defence")
    assert pp.regimes(model, {"m": [0.2]}).labels()[0] == "prey, predator: equilibrium"
    assert np.isnan(pp.invasion_rates(model, t=50).rates[2])
    # Fully defended prey, at 1.6, give the predator 0.4: it cannot invade them while z stays 0.
    result = pp.persistence(model, params={"m": 0.45})
    assert result.verdict == "not permanent" and result.witness[2] == 0
    assert all("z" not in (*s.residents, *s.invasion_rates) for s in result.boundary)


def test_a_supplied_variable_that_tends_to_zero_is_dying():
    model = written("derivatives", {"m": 1.0}, x="x*(1 - x)", y="-m*y", waste="y + x*y - waste")
    assert model.groups == {"y+waste": ("y", "waste")}
    pulse = written("derivatives", {"d": 1.0}, x="x*(1 - x)", spill="exp(-t) - d*spill")
    assert pp.simulate(pulse, t=300).fate.tolist() == [pp.Fate.PERSISTING, pp.Fate.DYING]
    assert pp.regimes(pulse, {"d": [0.5]}).labels()[0] == "x: equilibrium"


@pytest.mark.parametrize(
    ("equations", "span", "value"),
    [
        (dict(x="1 - x - a*y^2", y="1 - y - a*x^2"), (0.3, 0.95), 0.75),
        pytest.param(dict(x="(a - 1 - log(x)^2)*log(x)"), (0, 2), 1, marks=pytest.mark.slow),
    ],
)
def test_pitchforks_are_named_and_their_side_branches_followed(equations, span, value):
    found = pp.continuation(written(params={"a": 0.5}, **equations), "a", span, cycles=False)
    [point] = found.bifurcations
    assert (point.kind, point.value) == ("pitchfork", pytest.approx(value, abs=1e-5))
    assert sum(b.residents == point.residents for b in found.branches) >= 2


def test_an_enriched_cycle_is_found():
    model = pp.models.rosenzweig_macarthur.with_params(r=1, a=1, h=1, e=0.5, m=0.2)
    found = pp.regimes(model, {"K": [22, 40]}, [1, 1])
    np.testing.assert_allclose(found.period, [131.150178, 234.173136], rtol=1e-5)  # SciPy's


@pytest.mark.slow
def test_a_slow_fast_cycle_is_found_or_given_up(monkeypatch):
    budworm = structured("budworm_forest")
    cycle = pp.limit_cycle(budworm, params={"rS": 1e-4})
    # Rounding ends its slow passage, so the returns scatter by 0.1% even at rtol 1e-13.
    assert cycle.period == pytest.approx(32_500, rel=3e-3)
    monkeypatch.setattr(Shooter, "close", lambda *_: None)
    cycle = pp.limit_cycle(budworm, params={"rS": 1e-4})
    assert cycle.period == pytest.approx(32_500, rel=3e-3) and "only simulated" in str(cycle)
    pp.plot(cycle).canvas.draw()
    assert pp.regimes(budworm, {"rS": [2e-4]}).kind[0] != "chaos"
    with pytest.raises(pp.JaxppError, match="gave up"):
        pp.limit_cycle(budworm, params={"rS": 1e-8})


def test_an_orbit_diagram_takes_no_dying_spiral_for_a_cycle():
    model = pp.models.rosenzweig_macarthur.with_params(r=1, a=1, h=1, e=0.5, m=0.2)
    below = 7 / 3 - np.geomspace(1e-5, 0.1, 24)  # the Hopf point is at 7/3
    for start in ([1, 1], [2 / 3, 1.191]):
        assert (pp.orbit_diagram(model, "K", below, start).periods <= 0).all()
    assert pp.orbit_diagram(model, "K", [1.5, 3]).periods.tolist() == [0, 1]
