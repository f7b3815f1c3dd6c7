"""Worked values, and a counter-example to each theorem that is false as printed."""

import jax
import numpy as np
import pytest

import jaxpp as pp
from experiments.album import interior

FORCED, CHAIN, MIXED, HARVESTED, RICHARDS = map(pp.models.get, pp.models.NAMES[:5])


def mixed(*values):
    return MIXED.with_params(dict(zip(MIXED.params, values)))


def harvested(**changes):
    ones = dict.fromkeys(
        ("r", "s", "e", "h", "alpha1", "alpha2", "beta1", "beta2", "gamma1", "gamma2"), 1.0
    )
    return HARVESTED.with_params(pp.forms.harvested_from_nondimensional(ones | changes))


def test_the_bounds_take_their_extremes_over_all_time():
    box = pp.criteria(FORCED.scenario("permanence"))["theorem_3_2"]
    np.testing.assert_allclose(
        [box.values["M"], box.values["m"]], [[2, 2, 15], [-0.9375, -0.9375, -4.8125]], rtol=1e-12
    )
    certified = pp.criteria(FORCED.scenario("certified"))["corollary_3_3"]
    np.testing.assert_allclose(certified.values["m"], [25 / 36, 25 / 36, 1 / 12], rtol=1e-12)
    ends = pp.simulate(FORCED.scenario("certified"), pp.cloud([0.2] * 3, [10.2] * 3, n=5000), 100).y
    assert certified.holds and not box.holds
    assert ((certified.values["m"] < ends) & (ends < certified.values["M"])).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("a1", "highest"), [("4 + sin(t/700 + 1)", 5), ("4 + 3*(abs(t - 977) < 1e-4)", 7)]
)
def test_a_supremum_that_comes_late_or_briefly(a1, highest):
    box = pp.criteria(FORCED.scenario("stability").with_params(a1=a1))["theorem_3_2"]
    assert box.values["M"][0] == pytest.approx(highest / 4, rel=1e-7)


def test_the_persistence_integral_batches():
    values = pp.criteria(CHAIN, {"d1": [[0.35], [0.47]], "d2": [0.45, 0.5]})["theorem_4_2"]
    np.testing.assert_allclose(values.values["integral"][0], [0.0248956, -0.0251044], atol=1e-7)
    assert values.holds.tolist() == [[True, False], [True, True]]


@pytest.mark.slow
def test_criteria_are_pure_jax():
    margin = jax.jit(lambda d2: pp.criteria(CHAIN, {"d1": 0.35, "d2": d2})["theorem_4_2"].margin)
    assert margin(0.5) == pytest.approx(-0.0251044, abs=1e-7)
    slope = jax.jacfwd(lambda d: pp.criteria(RICHARDS, {"d": d})["routh_hurwitz"].values["y"])(0.02)
    ends = pp.criteria(RICHARDS, {"d": [0.02 - 1e-7, 0.02 + 1e-7]})["routh_hurwitz"].values["y"]
    np.testing.assert_allclose(slope, np.diff(ends, axis=0)[0] / 2e-7, rtol=1e-5)


def test_no_theorem_is_applied_outside_its_assumptions():
    assert not any(c.holds for c in pp.criteria(CHAIN, {"b": -1}).values())
    for model in (pp.models.hastings_powell, CHAIN.with_params(a="1 + sin(t)")):
        with pytest.raises(pp.JaxppError):
            pp.criteria(model)


def test_printed_forms_are_never_guarantees():
    for name, criterion in pp.criteria(CHAIN).items():
        assert (
            name.endswith("_printed")
            == (not criterion.valid)
            == criterion.conclusion.startswith("No guarantee")
        )
    assert "theorem_3_2" not in pp.criteria(CHAIN)


def not_stable(model, y):
    return not any(e.stable and np.allclose(e.y, y, rtol=1e-6) for e in pp.equilibria(model))


def not_permanent(model, _):
    return pp.persistence(model).verdict == "not permanent"


def circled(model, y):
    return pp.limit_cycle(model, 1.3 * y).period > 0


CYCLING = dict(alpha2=0.05, beta2=2, gamma1=2, gamma2=2, h=2, e=0.1)
BISTABLE = dict(
    a=0.29, b=0.38, p=0.46, q=1.1, b1=0.43, b2=3.7, b3=0.73, eps1=1.4, eps2=0.071, d=0.053
)
COUNTER_EXAMPLES = [
    (
        FORCED.scenario("stability").with_params(sigma1=0.55),
        "remark_4_3",
        lambda m, _: not pp.criteria(m)["theorem_4_2"].holds,
    ),
    (
        CHAIN.with_params(
            dict(zip(CHAIN.params, (3, 13, 0.5, 42, 0.09, 1.4, 0.85, 1, 0.9, 0.8, 0.03)))
        ),
        "theorem_3_2",
        lambda m, _: not interior(m).stable,
    ),
    (CHAIN.with_params(d1=0.47, d2=0.55), "theorem_4_1", not_permanent),
    (
        MIXED.scenario("fig1_prey1_extinct"),
        "theorem_3",
        lambda m, y: abs(m.derivatives(0, y)).max() > 0.01,
    ),
    (MIXED.with_params(a2=0.15), "theorem_5_3", not_stable),
    (
        MIXED.scenario("fig4_persistence").with_params(c=0.5),
        "theorem_5_4",
        lambda m, _: pp.persistence(m).verdict == "permanent",
    ),
    (mixed(0.28, 0.21, 0.34, 0.22, 0.42, 0.93, 1.4, 0.56, 0.33, 0.41), "theorem_7", not_stable),
    (harvested(gamma1=0.9, gamma2=1.5, h=0.5), "theorem_5", not_stable),
    (harvested(gamma1=4, h=0.5), "theorem_6", not_stable),
    (harvested(**CYCLING), "theorem_7", not_stable),
    (HARVESTED, "E2_global", not_stable),
    (HARVESTED, "theorem_10", circled),
    (harvested(**CYCLING), "theorem_11", circled),
    (
        harvested(alpha1=0.01, alpha2=0.9, beta1=0.5, beta2=0.5, gamma2=1.25, h=0.865, r=10),
        "theorem_12",
        not_stable,
    ),
    (
        harvested(alpha1=0.25, beta1=0.5, beta2=3, gamma1=2, gamma2=2.5, h=0.5),
        "theorem_13",
        not_permanent,
    ),
    (RICHARDS, "theorem_1", lambda m, _: pp.criteria(m)["theorem_1_printed"].values["bound"] < 0),
    (RICHARDS, "proposition_1", lambda m, _: pp.limit_cycle(m).y[:, 1].min() > 0.7),
    (RICHARDS.with_params(p=10, eps1=0.5), "predator_free", lambda m, _: not_stable(m, [1, 1, 0])),
    (
        RICHARDS.with_params(BISTABLE),
        "theorem_2",
        lambda m, _: sum(e.stable for e in pp.equilibria(m)) == 2,
    ),
]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "name", "refuted"),
    COUNTER_EXAMPLES,
    ids=[f"{m.name}-{n}" for m, n, _ in COUNTER_EXAMPLES],
)
def test_a_printed_form_holds_where_its_conclusion_fails(model, name, refuted):
    criterion = pp.criteria(model)[f"{name}_printed"]
    assert criterion.holds and refuted(model, criterion.values.get("y"))


@pytest.mark.slow
def test_printed_tests_that_are_wrong_on_random_sets():
    from tests.criteria.samples import random_sets

    for model, name, refuted in (
        (RICHARDS, "routh_hurwitz", not_stable),
        (MIXED, "theorem_9", not_permanent),
    ):
        params = random_sets(model.name, 6000)
        criteria = pp.criteria(model, params)
        row = np.flatnonzero(criteria[f"{name}_printed"].holds & (criteria[name].margin < -1e-4))[0]
        y = criteria[f"{name}_printed"].values.get("y", np.zeros(6000))[row]
        assert refuted(model.with_params({k: v[row] for k, v in params.items()}), y)
