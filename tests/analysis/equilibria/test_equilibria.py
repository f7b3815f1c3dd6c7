import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxpp as pp
from tests.support import published, written


@given(st.floats(-6, 9), st.floats(-6, 9))
def test_no_box_is_needed_at_any_scale(prey_unit, predator_unit):
    X, Y = 10**prey_unit, 10**predator_unit
    params = dict(K=3 * X, a=1 / Y, h=Y / X, e=0.5 * Y / X)
    found = pp.equilibria(pp.models.rosenzweig_macarthur, params=params)
    np.testing.assert_allclose(
        [e.y / [X, Y] for e in found], [[0, 0], [3, 0], [2 / 3, 35 / 27]], rtol=1e-9
    )


@pytest.mark.parametrize("seed", range(3))
def test_every_face_of_a_lotka_volterra_web(seed):
    rng = np.random.default_rng(seed)
    r, A = rng.uniform(0.5, 1, 6), -np.eye(6) - rng.uniform(-0.2, 1.2, (6, 6))
    exact = []
    for face in map(np.array, itertools.product([False, True], repeat=6)):
        y = np.zeros(6)
        y[face] = np.linalg.solve(A[np.ix_(face, face)], -r[face])
        exact += [y] if (y[face] > 0).all() else []
    found = [e.y for e in pp.equilibria(pp.models.generalized_lotka_volterra(r, A))]
    np.testing.assert_allclose(sorted(map(tuple, found)), sorted(map(tuple, exact)), rtol=1e-9)


def test_a_line_and_a_double_root_are_flagged():
    line = pp.equilibria(written(x="1 - x - y", y="2*(1 - x - y)"))
    assert [e.kind for e in line] == [
        "unstable node",
        *["non-hyperbolic"] * 2,
        "line of equilibria",
    ]
    np.testing.assert_allclose(line[-1].continuum.sum(1), 1)
    [fold] = pp.equilibria(written("derivatives", x="x*(1 - x) - 0.25"))
    assert fold.kind == "non-hyperbolic" and fold.y[0] == pytest.approx(0.5, abs=1e-6)


def test_two_roots_close_to_a_fold_stay_two():
    found = pp.equilibria(written("derivatives", x="x*(1 - x) - 0.25 + 1e-10"))
    np.testing.assert_allclose([e.y[0] for e in found], [0.5 - 1e-5, 0.5 + 1e-5], atol=1e-9)


def test_variables_that_are_not_species():
    side = np.sqrt(72)
    found = [e.y for e in pp.equilibria(published("lorenz"))]
    np.testing.assert_allclose(
        sorted(map(tuple, found)), [[-side, -side, 27], [0, 0, 0], [side, side, 27]]
    )
    chemostat = pp.equilibria(written("derivatives", s="2 - s - s*x", x="x*(s - 1)"))
    np.testing.assert_allclose([e.y for e in chemostat], [[2, 0], [1, 1]])
    assert chemostat[0].invasion_rates == pytest.approx({"x": 1})


def test_the_origin_of_a_ratio_dependent_model_has_no_jacobian():
    found = pp.equilibria(written(x="1 - x - 0.5*y/(x + y)", y="x/(x + y) - 0.5"))
    assert [e.kind for e in found][:2] == ["singular", "saddle"] and found[2].stable


def test_refusals_say_what_to_use_instead():
    with pytest.raises(pp.JaxppError, match=r"depends on time.*limit_cycle"):
        pp.equilibria(published("seasonal_competition"))
    for call in (pp.equilibria, pp.persistence):
        with pytest.raises(pp.JaxppError, match=r"limit is \d+ species.*invasion_rates"):
            call(pp.models.generalized_lotka_volterra(50))


def test_rounding_on_a_threshold_of_invasion_makes_no_line_of_equilibria():
    """Without coral M' = -0.008 M², so the origin is isolated."""
    reef = written(
        "derivatives", {"g": 0.8}, [20, 30],
        M="0.001*M*C - g*100*M/(M + (100 - M - C)) + 0.008*M*(100 - M - C)",
        C="0.01*(100 - M - C)*C - 0.44*C - 0.001*M*C",
    )  # fmt: skip
    found = [one for one in pp.equilibria(reef) if one.y.sum() < 100]
    np.testing.assert_allclose([one.y for one in found], [[0, 0], [0, 56]])


def test_an_epidemic_without_births_has_a_line_of_healthy_states():
    sir = written("derivatives", {}, [3.5e5, 2000], S="-8e-5*S*I", I="8e-5*S*I - 28*I")
    [line] = [one for one in pp.equilibria(sir) if not one.isolated]
    assert line.residents == ("S",)


@pytest.mark.parametrize("others", [{}, {"shark": "shark*(0.1 - shark)"}])
def test_births_that_underflow_make_no_equilibrium(others):
    start = [1e4] + [1] * len(others)
    turtles = written("derivatives", {}, start, N="0.539*N*exp(-N/20000)", **others)
    assert not any(one.y[0] for one in pp.equilibria(turtles))
