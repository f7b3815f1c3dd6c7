import numpy as np
import pytest

import jaxpp as pp
from tests.support import ANSWERS, REFERENCE, published, slow_unless, written

SPANS = {
    "d1": (0.1, 0.7), "d2": (0.35, 0.6), "d": (0.05, 1), "a2": (0.05, 0.5), "H": (0, 3.5),
    "e": (0.1, 2.5), "lambda1": (0.02, 0.2), "beta": (0.01, 3), "xi": (0, 6), "b12": (2, 4.5),
    "sigma1": (1, 5),
}  # fmt: skip
IN_THE_WINDOW = (0.364, 0.371)
QUICK = ("rosenzweig_macarthur-K", "hybrid_food_chain-chaos-d1")


def _cases():
    for name, entries in REFERENCE.items():
        for label, entry in entries.items():
            known = entry.get("bifurcations", [])
            for parameter in dict.fromkeys(b["parameter"] for b in known):
                listed = [b for b in known if b["parameter"] == parameter]
                yield (
                    f"{name}-{label}-{parameter}",
                    pp.models.get(name).scenario(label),
                    listed,
                    SPANS[parameter],
                )
    for name, answer in ANSWERS.items():
        if listed := answer.get("bifurcations"):
            yield f"{name}-{listed[0]['parameter']}", published(name), listed, listed[0]["span"]


def in_a_thin_window(doubling, result):
    """Near a homoclinic orbit a multiplier runs from 1 to -1 within the error of the parameter."""
    branch = result.branches[doubling.branch]
    values = np.array([z[-1] for z in branch.orbits])
    periods = np.exp([z[-2] for z in branch.orbits])
    here = abs(periods - doubling.period).argmin()
    moves = np.diff(values[max(here - 2, 0) : here + 3])
    return doubling.period > 200 and moves.min() < 0 < moves.max()  # the branch folds there too


def assert_genuine(result):
    """Each point must be what it claims to be, by the analyses at that one parameter value."""
    for b in result.bifurcations:
        model = result.model.with_params({b.parameter: b.value})
        if b.kind in ("hopf", "fold", "transcritical"):
            assert abs(model.derivatives(0, b.y)).max() < 1e-7
            steps = np.diag(1e-6 * np.where(b.y > 0, b.y, 1e-200))
            jacobian = np.array(
                [
                    model.derivatives(0, b.y + h) - model.derivatives(0, b.y - h * (b.y > 0))
                    for h in steps
                ]
            )
            here = b.y > 0
            values = np.linalg.eigvals(
                (jacobian / (2 * np.diag(steps))[:, None])[np.ix_(here, here)]
            )
            if b.invader:
                i = model.index(b.invader)
                rare = np.where(
                    here,
                    b.y,
                    1e-9 * (np.arange(len(here)) == i)
                    if not model.equations.per_capita
                    else 1e-300 * (np.arange(len(here)) == i),
                )
                assert abs(model.derivatives(0, rare)[i] / rare[i]) < 1e-3
            else:
                assert abs(values - (2j * np.pi / b.period if b.period else 0)).min() < 1e-6
        elif b.kind == "period_doubling" and not in_a_thin_window(b, result):
            assert abs(pp.limit_cycle(model, b.y).multipliers + 1).min() < 1e-3


@pytest.mark.parametrize(
    ("model", "listed", "span"),
    [pytest.param(*case, id=name, marks=slow_unless(name in QUICK)) for name, *case in _cases()],
)
def test_known_bifurcations(model, listed, span):
    result = pp.continuation(model, listed[0]["parameter"], span)
    for known in listed:
        if known["parameter"] == "d1" and IN_THE_WINDOW[0] < known["value"] < IN_THE_WINDOW[1]:
            continue
        value = known.get("recomputed", known["value"])
        assert any(
            b.kind == known["kind"] and abs(b.value - value) < 1e-6 for b in result.bifurcations
        ), (known, result)
    assert not any("could not" in remark for remark in result.remarks), result
    assert_genuine(result)


@pytest.mark.slow
def test_the_period_three_window_from_a_start_on_it():
    model = pp.models.hybrid_food_chain
    start = pp.limit_cycle(model.scenario("window_3"))
    found = pp.continuation(
        model, "d1", (0.36, 0.375), cycles=False, doublings=1, start=start
    ).bifurcations
    for kind, value in (
        ("period_doubling", 0.364339241),
        ("period_doubling", 0.366090378),
        ("cycle_fold", 0.370230407),
    ):
        assert any(b.kind == kind and abs(b.value - value) < 1e-7 for b in found)


@pytest.mark.parametrize(("cubic", "criticality"), [(-1, "supercritical"), (1, "subcritical")])
def test_the_hopf_normal_form(cubic, criticality):
    pull = "(mu + s*(x^2 + y^2))"
    model = written(
        "derivatives", {"mu": 0, "s": cubic}, [-1, 1], x=f"{pull}*x - y", y=f"{pull}*y + x"
    )
    result = pp.continuation(model, "mu", (-0.5, 0.5))
    [hopf], [cycles] = result.bifurcations, [b for b in result.branches if b.kind == "cycle"]
    assert hopf.criticality == criticality and hopf.lyapunov_coefficient == pytest.approx(
        2 * cubic, rel=1e-5
    )
    np.testing.assert_allclose(cycles.high[:, 0], np.sqrt(-cubic * cycles.values), rtol=1e-3)
    assert (cycles.stable == (cubic < 0)).all()


@pytest.mark.slow
def test_a_period_that_grows_without_bound_ends_the_branch():
    result = pp.continuation(published("auto_pp2"), "quota", (0, 1))
    [cycles] = [b for b in result.branches if b.kind == "cycle"]
    assert "without bound" in cycles.ends[1] and cycles.values[-1] == pytest.approx(0.708, abs=1e-3)
    assert len(result.bifurcations) == 5 and "heteroclinic" in cycles.ends[1]


@pytest.mark.slow
def test_a_torus_point_and_a_pitchfork():
    model = written(
        "derivatives",
        {"mu": 0},
        [-1, 1, -1, 1],
        x="(1 - x^2 - y^2)*x - y",
        y="(1 - x^2 - y^2)*y + x",
        v="(mu - 0.3 - v^2 - w^2)*v - 0.37*w",
        w="(mu - 0.3 - v^2 - w^2)*w + 0.37*v",
    )
    assert [
        b.value for b in pp.continuation(model, "mu", (0, 0.5)).bifurcations if b.kind == "torus"
    ] == pytest.approx([0.3])
    found = pp.continuation(published("lorenz"), "rho", (0.1, 30), cycles=False).bifurcations
    assert [(b.kind, b.criticality) for b in found] == [
        ("pitchfork", None),
        *[("hopf", "subcritical")] * 2,
    ]
    assert [b.value for b in found] == pytest.approx([1, 470 / 19, 470 / 19])


@pytest.mark.slow
def test_a_forced_cycle_is_invaded():
    found = pp.continuation(published("seasonal_competition"), "a21", (0.3, 1.2)).bifurcations
    assert [(b.kind, b.invader, round(b.value, 7)) for b in found] == [
        ("cycle_transcritical", "x2", 0.8)
    ]


def test_curves_in_two_parameters():
    result = pp.bifurcation_curves(
        pp.models.rosenzweig_macarthur, {"K": (0.3, 6), "m": (0.05, 0.4)}, kinds="equilibria"
    )
    assert sorted(c.kind for c in result.curves) == ["hopf", "transcritical"]
    for curve in result.curves:
        K, m = curve.values.T
        prey = m / (0.5 - m)
        np.testing.assert_allclose(K, 2 * prey + 1 if curve.kind == "hopf" else prey, rtol=1e-7)
        assert curve.visible.all()
