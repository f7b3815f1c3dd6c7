"""Cycles that leave other cycles, and things that only resemble a bifurcation."""

import re

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxpp as pp


def patches(t, x, p):
    hare, lynx = x[:2], x[2:]
    eaten = 600 * hare / (100 + hare)
    moving = p["D"] * (lynx[::-1] - lynx)
    return [
        *(1.5 * hare * (1 - hare / p["K"]) - eaten * lynx),
        *((0.004 * eaten - 0.8) * lynx + moving),
    ]


PATCHES = pp.Model(
    derivatives=patches,
    species=["H1", "H2", "L1", "L2"],
    params={"K": 400, "D": 0.5},
    initial=[100, 60, 0.3, 0.2],
)


def after(cycle, time):
    arguments = dict(args=(cycle.model.constants,), method="DOP853", rtol=1e-11, atol=1e-14)
    return solve_ivp(patches, (0, time), cycle.y[0], **arguments).y[:, -1]


@pytest.mark.slow
def test_a_cycle_that_loses_its_symmetry_hands_its_stability_to_a_mirrored_pair():
    diagram = pp.continuation(PATCHES, "D", (0.01, 2), params={"K": 900})
    forks = [b.value for b in diagram.bifurcations if b.kind == "cycle_branching"]
    # SciPy's half-period map, with the patches swapped, has a multiplier of -1 there.
    assert forks[-1] == pytest.approx(0.28040525, rel=1e-6) and not diagram.remarks
    pair = [c for c in diagram.at(0.26).cycles if c.stable and abs(c.period - 22.99487) < 1e-4]
    assert pair[0].y.max(0)[:2] == pytest.approx(pair[1].y.max(0)[1::-1], rel=1e-2)
    assert after(pair[0], pair[0].period) == pytest.approx(pair[0].y[0], rel=1e-6)
    for found in diagram.bifurcations:
        assert found.residents == diagram.branches[found.branch].residents
        assert (found.kind == "pitchfork") <= (diagram.branches[found.branch].kind == "equilibrium")


@pytest.mark.slow
def test_the_unstable_cycle_that_an_invasion_gives_birth_to_is_followed():
    diagram = pp.continuation(PATCHES, "D", (1.5, 2))
    born = [c for c in diagram.at(1.8).cycles if len(c.residents) == 4 and not c.stable]
    assert born[0].period == pytest.approx(10.245946, rel=1e-6)
    assert after(born[0], born[0].period) == pytest.approx(born[0].y[0], rel=1e-6)


@pytest.mark.slow
def test_a_three_year_epidemic_on_a_branch_of_its_own_is_found():
    def measles(t, x, p):
        new = 1250 * (1 + p["eps"] * jnp.cos(2 * jnp.pi * t)) * x[0] * x[2] / 5e6
        return 1e5 - new - 0.02 * x[0], new - 45.62 * x[1], 45.6 * x[1] - 73.02 * x[2]

    model = pp.Model(derivatives=measles, species=["S", "E", "I"], params={"eps": 0.1})
    diagram = pp.continuation(model.with_initial([3e5, 2000, 1300]), "eps", (0.06, 0.11))
    assert sorted(round(c.period) for c in diagram.at(0.1).cycles if c.stable) == [2, 3]


def test_a_fold_beside_a_sink_is_no_saddle_node_on_a_cycle():
    """In LSODA, the orbit that leaves this fold ends at a focus 1% away, across Liebig's kink."""

    def growth(t, x, p):
        algae, daphnia = x
        free, attack = p["P"] - 0.03 * daphnia, 0.81 / (0.25 + algae)
        quality = jnp.minimum(1, free / algae / 0.03)
        room = jnp.minimum(0.45, free / 0.0038)
        return 1.2 * (1 - algae / room) - attack * daphnia, 0.8 * quality * attack * algae - 0.25

    model = pp.Model(
        growth,
        species=["algae", "daphnia"],
        params={"P": 0.025},
        initial=[0.5, 0.25],
        domain="0.0038*algae + 0.03*daphnia < P",
    )
    [fold] = pp.continuation(model, "P", (0.01, 0.05)).bifurcations
    assert fold.kind == "fold" and np.isclose(fold.value, 0.016488776)


def test_a_change_of_stability_at_a_kink_gets_a_remark():
    """The equilibrium's herring is 3e5 m / (0.32 - m), which is the rule's trigger at m = 0.2."""

    def growth(t, x, p):
        fishing, attack = 0.2 * jnp.clip((x[0] - 2e5) / 3e5, 0, 1), 4 / (3e5 + x[0])
        return 0.8 * (1 - x[0] / 2e6) - attack * x[1] - fishing, 0.08 * attack * x[0] - p["m"]

    model = pp.Model(growth, species=["herring", "seal"], params={"m": 0.2}, initial=[1e6, 5e4])
    [remark] = pp.continuation(model, "m", (0.19, 0.21), cycles=False).remarks
    low, high = map(float, re.search(r"between m = (\S+) and (\S+),", remark).groups())
    assert low <= 0.2 <= high


def vaccination(t, y, p):
    new, fear = 280 * y[0] * y[1] / 1e6, y[1] / p["Ic"] - 1 + p["norm"] * (2 * y[2] - 1)
    return 2e4 * (1 - y[2]) - new - 0.02 * y[0], new - 16.62 * y[1], 0.5 * y[2] * (1 - y[2]) * fear


GAME = pp.Model(
    derivatives=vaccination,
    species=["S", "I", "x"],
    params={"Ic": 400, "norm": 0},
    initial=[6e4, 500, 0.5],
    traits=["x"],
)


@pytest.mark.slow
def test_equilibria_that_solve_linear_equations_have_no_curve_of_folds():
    found = pp.bifurcation_curves(GAME, {"Ic": (100, 1500), "norm": (0, 2.5)}, kinds="equilibria")
    assert {curve.kind for curve in found.curves} == {"hopf", "transcritical"}


@pytest.mark.slow
def test_the_cycles_of_a_chemostat_lie_in_a_plane_and_never_double():
    def chemostat(t, x, p):
        uptake, grazing = 0.5 * x[0] / (10 + x[0] + x[0] ** 2 / 100), 0.3 * x[1] / (5e7 + x[1])
        phenol = p["D"] * (300 - x[0]) - uptake * x[1] / 1e6
        return phenol, (uptake - p["D"]) * x[1] - grazing * x[2] / 2e-4, (grazing - p["D"]) * x[2]

    model = pp.Model(
        derivatives=chemostat, species=["S", "B", "C"], params={"D": 0.1}, initial=[10, 1e8, 1e3]
    )
    kinds = {found.kind for found in pp.continuation(model, "D", (0.2433, 0.2434)).bifurcations}
    assert "hopf" in kinds and not kinds & {"period_doubling", "homoclinic"}
