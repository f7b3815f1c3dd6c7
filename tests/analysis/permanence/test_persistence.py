import itertools

import numpy as np
import pytest

import jaxpp as pp
from jaxpp.analysis.permanence import invasion_graph
from jaxpp.analysis.permanence.boundary import BoundarySet
from tests.support import published, slow_unless, written

SEASONS = published("seasonal_competition")
CHAIN = dict(
    x="1 - x - 5*y/(1 + 3*x)", y="5*x/(1 + 3*x) - 0.1*z/(1 + 2*y) - 0.4", z="0.1*y/(1 + 2*y) - 0.01"
)
FORCED = written(params={"r": 1, "m": 0.5}, x="r - x", y="x - m - y")
QUICK = ("zero rate", "tiny rate", "Allee", "quota", "Lorenz")
CASES = {
    "zero rate": (
        pp.models.rosenzweig_macarthur.with_params(K=2 / 3),
        "undetermined",
        "told from zero",
    ),
    "tiny rate": (
        pp.models.rosenzweig_macarthur.with_params(K=0.66667),
        "permanent",
        "closest call",
    ),
    "neutral loop": (
        published("may_leonard_permanent").with_params(b=1.2),
        "undetermined",
        "circle",
    ),
    "weak loop": (
        published("may_leonard_permanent").with_params(b=1.201),
        "not permanent",
        "heteroclinic",
    ),
    "network": (published("vano"), "permanent", "in a circle"),
    "unbounded face": (pp.models.lotka_volterra, "undetermined", "without bound"),
    "unbounded": (written(x="1 - x + 2*y", y="1 - y + 2*x"), "not permanent", "without bound"),
    "Allee": (written(x="(1 - x)*(x - 0.2)"), "not permanent", "empty state"),
    "quota": (written("derivatives", x="x*(1 - x) - 0.1"), "not permanent", "quota"),
    "chemostat": (written("derivatives", s="2 - s - s*x", x="x*(s - 1)"), "permanent", "invade"),
    "stages": (
        written("derivatives", j="0.5*a - j", a="j - a - a^2"),
        "not permanent",
        "j+a cannot invade",
    ),
    "Lorenz": (published("lorenz"), "undetermined", "No variable is a species"),
    "seasons": (SEASONS.with_params(a21=0.9), "not permanent", "x2 cannot invade"),
    "seasons at zero": (SEASONS.with_params(a21=0.8), "undetermined", "told from zero"),
    "pulses": (FORCED.with_params(r="1 - 600*(t % 1 < 0.001)"), "not permanent", "y cannot invade"),
    "two periods": (FORCED.with_params(r="1 + sin(t) + sin(sqrt(2)*t)"), "permanent", "no period"),
    "two periods, lost": (
        FORCED.with_params(r="1 + sin(t) + sin(sqrt(2)*t)", m=1.1),
        "not permanent",
        "y cannot",
    ),
    "ratios": (written(x="1 - x - 0.5*y/(x + y)", y="x/(x + y) - 0.5"), "permanent", "invade"),
    "ratios, lost": (
        written(x="1 - x - 3*y/(x + y)", y="x/(x + y) - 0.5"),
        "not permanent",
        "x and y",
    ),
}


@pytest.mark.parametrize("case", [pytest.param(c, marks=slow_unless(c in QUICK)) for c in CASES])
def test_verdict_and_reason(case):
    model, verdict, words = CASES[case]
    result = pp.persistence(model)
    assert result.verdict == verdict and words in result.reason, result


@pytest.mark.slow
def test_invading_chaos():
    model = written(params={"m": 0.5}, initial=[0.8, 0.2, 9, 1], **CHAIN, w="x - m - w")
    mean = pp.simulate(model, t=np.linspace(2000, 1e5, 20_000)).y[:, 0].mean()
    result = pp.persistence(model.with_params(m=0.95))
    chaos = next(s for s in result.boundary if s.kind == "chaos")
    assert abs(chaos.invasion_rates["w"] - (mean - 0.95)) < chaos.errors["w"] + 0.002
    assert result.verdict == "not permanent"
    assert pp.persistence(model.with_params(m=-0.1)).verdict == "permanent"


@pytest.mark.slow
def test_a_repelling_cycle_in_a_face_decides():
    # In logs, x and y have a stable centre, a repelling circle of radius 1 and a stable one of 2.
    radius = "(log(x)^2 + log(y)^2)"
    pull = f"0.1*(1 - {radius})*({radius} - 4)/(1 + {radius}^2)"
    model = written(
        x=f"{pull}*log(x) - log(y)",
        y=f"{pull}*log(y) + log(x)",
        z=f"min(({radius} - 1)^2, 1) - 0.1 - z",
    )
    result = pp.persistence(model)
    rates = sorted(
        s.invasion_rates["z"]
        for s in result.boundary
        if s.kind == "cycle" and s.residents == ("x", "y")
    )
    assert rates == pytest.approx([-0.1, 0.9]) and result.verdict == "not permanent"


def lotka_volterra_boundary(A):
    sets = []
    for face in map(np.array, list(itertools.product([False, True], repeat=len(A)))[:-1]):
        y = np.zeros(len(A))
        y[face] = np.linalg.solve(A[np.ix_(face, face)], np.ones(face.sum()))
        rates = {str(i): rate for i, rate in enumerate(1 - A @ y) if not face[i]}
        residents = tuple(map(str, np.flatnonzero(face)))
        if (y[face] > 0).all():
            sets.append(
                BoundarySet(residents, "equilibrium", rates, dict.fromkeys(rates, 1e-12), y)
            )
    return sets


@pytest.mark.slow
def test_weights_along_paths_never_contradict_what_permanence_requires():
    # A permanent Lotka-Volterra system has an interior equilibrium, and det A > 0.
    rng, decided = np.random.default_rng(0), 0
    vano = np.array(
        [[1, 1.09, 1.52, 0], [0, 1, 0.44, 1.36], [2.33, 0, 1, 0.47], [1.21, 0.51, 0.35, 1]]
    )
    for _ in range(400):
        A = np.where(
            np.eye(4), 1, vano * rng.lognormal(0, 0.3, (4, 4)) + rng.uniform(0, 0.2, (4, 4))
        )
        sets = lotka_volterra_boundary(A)
        parts = invasion_graph.components(sets)
        if all(invasion_graph.repels(part, "0123") for part in parts):
            decided += not all(invasion_graph.weights(part, "0123") for part in parts)
            assert np.linalg.det(A) > 0 and (np.linalg.solve(A, np.ones(4)) > 0).all()
            run = pp.simulate(
                pp.models.generalized_lotka_volterra(np.ones(4), -A),
                np.exp(-rng.uniform(0, 100, (64, 4))),
                np.linspace(2e5, 3e5, 40),
            )
            assert (run.log_y.min(2).max(1) > -40).all()
    assert decided > 3


def test_a_verdict_derives_the_models_structure_once(monkeypatch):
    dynamics, calls = pp.Model.dynamics, []
    monkeypatch.setattr(pp.Model, "dynamics", lambda *a: calls.append(a) or dynamics(*a))
    assert pp.persistence(pp.models.rosenzweig_macarthur).verdict == "permanent" and len(calls) == 1
