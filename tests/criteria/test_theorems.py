"""Each valid theorem against the numerical analyses, on seeded random parameter sets."""

import functools

import numpy as np
import pytest

import jaxpp as pp
from tests.criteria.samples import random_sets

pytestmark = pytest.mark.slow
JUDGED = 12  # sets per theorem for the analyses that take one at a time
STARTS = np.array([[1.0, 1.0, 1.0], [0.05, 3.0, 0.2], [4.0, 0.1, 2.0]])[:, None]


@functools.cache
def evaluated(paper):
    params = random_sets(paper, 6000)
    return params, pp.criteria(pp.models.get(paper), params)


def each(model, params, values):
    for i in range(min(JUDGED, len(next(iter(params.values()))))):
        yield (
            model.with_params({k: v[i] for k, v in params.items()}),
            {k: v[i] for k, v in values.items()},
        )


def at(model, y):
    [point] = [e for e in pp.equilibria(model) if np.allclose(e.y, y, rtol=1e-6, atol=0)]
    return point


def exists(model, params, values):
    for one, value in each(model, params, values):
        for y in np.atleast_2d(value["y"]):
            assert np.isnan(y[0]) or at(one, y)


def has_interior(model, params, values):
    assert all(
        any((e.y > 0).all() for e in pp.equilibria(one)) for one, _ in each(model, params, values)
    )


def stable(model, params, values):
    assert all(at(one, value["y"]).stable for one, value in each(model, params, values))


def stable_in_its_plane(model, params, values):
    for one, value in each(model, params, values):
        point = at(one, value["y"])
        assert (point.eigenvalues.real > 0).sum() == sum(
            r > 0 for r in point.invasion_rates.values()
        )


def repels_along(count):
    def judge(model, params, values):
        assert all(
            (at(one, v["y"]).eigenvalues.real > 0).sum() == count
            for one, v in each(model, params, values)
        )

    return judge


def permanent(model, params, values):
    for one, _ in each(model, params, values):
        result = pp.persistence(one)
        assert result.verdict == "permanent", result


def late(model, params, starts=STARTS, wait=2e4):
    run = pp.simulate(model, starts, np.linspace(wait, wait + 200, 101), params)
    assert run.ok.all()
    return run.y, {k: v[:, None] for k, v in params.items()}


def attracts(plane=False):
    def judge(model, params, values):
        y, _ = late(model, params, STARTS * (values["y"] > 0) if plane else STARTS)
        target = values.get("y", y[0, :, -1])
        assert (abs(y[:, :, -1] - target) < 1e-3 * target.max(-1, keepdims=True)).all()

    return judge


def predator_dies(model, params, values):
    rates = pp.invasion_rates(model, STARTS, 500, params, 2000).rates
    assert (rates[..., 2] < 0).all()


def bounded_by(weights, name="bound"):
    def judge(model, params, values):
        y, p = late(model, params)
        assert (
            sum(w * y[..., i] for i, w in enumerate(weights(p)))
            <= values[name][:, None] * (1 + 1e-6)
        ).all()

    return judge


def stays_finite(model, params, values):
    assert (late(model, params)[0] < 1e7).all()


def y_stays_above(model, params, values):
    y, _ = late(model, params, wait=2000)  # a fed predator may grow without bound meanwhile
    assert (y[..., 1] >= values["bound"][:, None] * (1 - 1e-6)).all()


def in_the_box(invariant):
    def judge(model, params, values):
        m, M = values["m"], values["M"]
        corners = np.where(np.indices((2, 2, 2)).reshape(3, 8).T[:, None], M, m)
        y = (
            pp.simulate(model, corners, np.linspace(0, 20, 201), params).y
            if invariant
            else late(model, params, wait=500)[0]
        )
        assert ((m[:, None] * (1 - 1e-6) <= y) & (y <= M[:, None] * (1 + 1e-6))).all()

    return judge


INTERIOR = {"interior_exists": exists, "routh_hurwitz": stable}
JUDGES = {
    "nonautonomous_two_prey": {
        "theorem_3_1": stays_finite,
        "theorem_3_2": in_the_box(True),
        "corollary_3_3": in_the_box(False),
        "theorem_3_4": predator_dies,
        "remark_3_5": predator_dies,
        "theorem_4_2": attracts(),
        "remark_4_3": attracts(),
    },
    "hybrid_food_chain": INTERIOR
    | {
        "theorem_2_1": bounded_by(lambda p: (p["c2"] / p["c1"], 1, p["c3"] / p["c4"]), "M"),
        "proposition_2_2": exists,
        "condition_3_4": stable_in_its_plane,
        "theorem_3_1": stable,
        "theorem_4_1": permanent,
        "theorem_4_2": permanent,
    },
    "mixed_two_prey": INTERIOR
    | {
        "theorem_1": bounded_by(lambda p: (p["e1"], p["e2"], 1)),
        "theorem_2": predator_dies,
        "condition_8": exists,
        "condition_10": stable_in_its_plane,
        "condition_12": exists,
        "theorem_3": stable_in_its_plane,
        "lemma_4": has_interior,
        "theorem_5_2": repels_along(1),
        "theorem_5_3": stable,
        "theorem_5_4": stable,
        "theorem_7": stable,
        "theorem_9": permanent,
        "theorem_11": permanent,
    },
    "harvested_two_prey": {
        "interior_exists": exists,
        "theorem_1": bounded_by(lambda p: (p["lambda1"], p["lambda2"], 1)),
        "theorem_2": repels_along(2),
        "theorem_3": repels_along(1),
        "E2_global": attracts(),
        **dict.fromkeys(("theorem_4", "theorem_5", "theorem_6", "theorem_7", "theorem_8"), stable),
        **dict.fromkeys(("theorem_9", "theorem_10", "theorem_11"), attracts(plane=True)),
        "theorem_12": attracts(),
        "theorem_13": permanent,
    },
    "richards_two_prey": INTERIOR
    | {
        "theorem_1": bounded_by(lambda p: (p["eps1"], p["eps2"], 1)),
        "bounded_with_food": stays_finite,
        "proposition_1": y_stays_above,
        "xz_exists": exists,
        "predator_free": stable,
    },
}


@pytest.mark.parametrize("paper", JUDGES)
def test_every_valid_theorem_has_a_judge(paper):
    assert {name for name, c in evaluated(paper)[1].items() if c.valid} == set(JUDGES[paper])


@pytest.mark.parametrize(
    ("paper", "name"), [(paper, name) for paper in JUDGES for name in JUDGES[paper]]
)
def test_the_hypothesis_implies_the_conclusion(paper, name, record_property):
    params, criteria = evaluated(paper)
    # A simulation cannot confirm a limit that is approached arbitrarily slowly.
    rows = np.flatnonzero(
        criteria[name].margin
        > (0.02 if name in ("theorem_10", "theorem_11", "theorem_12") else 1e-3)
    )
    record_property("sets that met the hypothesis", len(rows))
    print(f"{paper} {name}: {len(rows)} of 6000")
    assert len(rows) >= 5
    values = {k: v[rows[:40]] for k, v in criteria[name].values.items()}
    JUDGES[paper][name](pp.models.get(paper), {k: v[rows[:40]] for k, v in params.items()}, values)


def test_the_box_under_periodic_coefficients():
    model = pp.models.nonautonomous_two_prey.scenario("stability").with_params(
        a1="4 + wobble*sin(t)", b21="1 + wobble*cos(3*t)/4", wobble=1
    )
    params = {"wobble": np.linspace(0.1, 3, 30)}
    box = pp.criteria(model, params)["corollary_3_3"]
    assert 3 < box.holds.sum() < 30
    for invariant in (True, False):
        in_the_box(invariant)(
            model,
            {"wobble": params["wobble"][box.holds]},
            {k: v[box.holds] for k, v in box.values.items()},
        )
