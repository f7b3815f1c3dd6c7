"""Pulses, thresholds and switches in every analysis."""

import numpy as np
import pytest
from scipy.optimize import brentq

import jaxpp as pp
from tests.questions import check, questions
from tests.support import with_events, written

PESTS, RICKER = with_events("pest_control"), with_events("birth_pulse")


@questions("events", quick=("birth_pulse",))
def test_known_answers(path, case):
    check(path, case)


def test_the_route_of_rickers_map():
    """Its growth exponent is log(b) - 1, and it doubles at 2 and at 2.5265."""
    assert pp.orbit_diagram(RICKER, "b", [10, 27, 36, 55]).periods.tolist() == [1, 2, 4, -1]
    kinds = pp.regimes(RICKER, {"b": [2, 10, 55]}).labels()
    assert list(kinds) == ["none survive", "fish: cycle", "fish: chaos"]
    found = pp.continuation(RICKER, "b", (1.5, 35), doublings=1).bifurcations
    assert [b.kind for b in found] == ["cycle_transcritical", "period_doubling", "period_doubling"]
    np.testing.assert_allclose(np.log([b.value for b in found]) - 1, [0, 2, 2.526468], atol=1e-5)


@pytest.mark.slow
def test_the_threshold_period():
    def gain(T):
        left = np.exp(-0.3 * T)
        return T + np.log(0.5) - 0.5 * 1.5 / (1 - 0.9 * left) * (1 - left) / 0.3

    [point] = pp.continuation(PESTS, "T", (2, 6)).bifurcations
    assert (point.invader, point.value) == ("pest", pytest.approx(brentq(gain, 2, 6), rel=1e-7))
    report = pp.analyze(PESTS, starts=16)
    assert report.verdict == "permanent" and report.basins.attractors[0].period == pytest.approx(
        3.3, 1e-15
    )
    assert "every T" in report.to_html()


@pytest.mark.slow
def test_pulse_vaccination_keeps_its_total():
    model = written(
        "derivatives",
        {"p": 0.5},
        [0.9, 0.1, 0],
        {"events": [{"every": 2, "set": {"S": "(1 - p)*S", "R": "R + p*S"}}]},
        S="0.1*(I + R) - 3*S*I",
        I="3*S*I - 0.6*I",
        R="0.5*I - 0.1*R",
    )
    grown = np.exp(0.2) - 1
    share = brentq(lambda p: 1 - p * grown / (0.2 * (p + grown)) - 0.2, 0.1, 0.99)
    verdicts = [pp.persistence(model, params={"p": share + d}).verdict for d in (-0.02, 0.02)]
    assert verdicts == ["permanent", "not permanent"]


@pytest.mark.slow
def test_a_late_introduction_is_waited_for():
    entries = {"events": [{"at": [3000], "set": {"y": "y + 0.01"}}]}
    model = written("growth", {"u": 1.0}, [1, 0], entries, x="1 - x - y", y="x - u")
    assert list(pp.regimes(model, {"u": [0.5, 1.5]}).labels()) == [
        "x, y: equilibrium",
        "x: equilibrium",
    ]


@pytest.mark.slow
def test_an_equilibrium_on_a_threshold():
    model = written(params={"c": 0.5}, x="1 - x - y - where(x > c, 0.8, 0)", y="x - 0.3 - y")
    *_, saddle, node = pp.equilibria(model)
    assert (saddle.kind, node.kind) == ("saddle", "stable node")
    np.testing.assert_allclose([*node.y, *node.eigenvalues], [0.5, 0.2, -0.2])
    assert pp.regimes(model, {"c": [0.5]}).exponent == pytest.approx([-0.2])


@pytest.mark.slow
def test_a_cycle_across_a_threshold():
    """SciPy's returns to the line prey = 1 give the period, and shrink by 0.1044."""
    model = written(x="1 - x/3 - y/(1 + x)", y="0.5*x/(1 + x) - 0.2 - where(x > 1, 0.05, 0)")
    cycle = pp.limit_cycle(model)
    assert cycle.period == pytest.approx(28.229708) and abs(cycle.multipliers[1] - 0.1044) < 1e-3
    np.testing.assert_allclose(pp.lyapunov(model, t=3000).exponents, [0, -0.08], atol=0.004)


@pytest.mark.slow
def test_a_threshold_policy_has_basins_and_an_orbit_diagram():
    model = with_events("economic_threshold")
    [attractor] = pp.basins(model, [[1, 1], [2, 0.5]]).attractors
    assert attractor.cycle.period == pytest.approx(1.1596630598)
    diagram = pp.orbit_diagram(model, "p", [0.3, 0.5])
    assert diagram.periods.tolist() == [1, 1]
    np.testing.assert_allclose(diagram.points[:, 0, 0], [2.8, 2], 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "truth"),
    [("pulse_harvest", {"p": 0.45, "T": 2.05}), ("threshold_harvest", {"limit": 6.3})],
)
def test_times_and_sizes_are_fitted(name, truth):
    model, t = with_events(name), np.arange(0, 12, 0.7)
    data = pp.Series(t, pp.simulate(model, t=t, params=truth, rtol=1e-11).y, model.species)
    fit = pp.fit(model, data, free=list(truth))
    assert {k: fit.params[k] for k in truth} == pytest.approx(truth, rel=1e-4)


@pytest.mark.slow
def test_an_unstable_pulsed_cycle_that_cannot_be_invaded():
    """The fish's fixed point is 2.3, and their two-cycle has that mean but a larger mean square."""
    events = {"events": [{"every": 1, "set": {"fish": "fish*exp(2.3 - fish)"}}]}
    model = written("growth", {"m": 5.0}, [1, 1], events, fish="-seal", seal="fish^2 - m - seal")
    assert pp.persistence(model).verdict == "permanent"
    result = pp.persistence(model, params={"m": 5.5})
    assert result.verdict == "not permanent" and "period 1)" in result.reason


@pytest.mark.slow
def test_a_reset_to_a_number_does_not_make_the_empty_state_a_refutation():
    """The rival invades the cycle (0.61 - 0.51) and the capacity, so it is never lost."""
    cull = {"events": [{"when": "n > 0.8", "set": {"n": "0.4"}}]}
    model = written(entries=cull, n="1 - n", rival="n - 0.51 - rival")
    assert pp.persistence(model).verdict != "not permanent"


@pytest.mark.slow
def test_a_pulse_of_size_zero_leaves_a_cycle_a_cycle():
    free = pp.models.rosenzweig_macarthur
    culled = free.extended({"cull": 0}, [pp.Event(every=1, set={"prey": "(1 - cull)*prey"})])
    [attractor], period = pp.basins(culled, [[1, 1]]).attractors, pp.limit_cycle(free).period
    assert [attractor.period, pp.limit_cycle(culled).period] == pytest.approx([period] * 2)
    assert len(pp.equilibria(culled)) == 3
    capped = free.extended({}, [pp.Event(every=1, set={"prey": "min(prey, 1e40)"})])
    for model in (culled.with_params(cull=1e-9), capped):
        with pytest.raises(pp.JaxppError, match="has no equilibria"):
            pp.equilibria(model)
