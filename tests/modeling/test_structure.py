"""Roles, groups and totals are read from the program, and no term is ever dropped."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import jaxpp as pp
from tests.support import structured, written


@pytest.mark.parametrize(
    ("name", "groups", "conserved"),
    [
        ("stage_predator", ["juvenile+adult"], []),
        ("two_patches", ["prey1+prey2", "predator1+predator2"], []),
        ("sick_prey", ["susceptible+infected"], []),
        ("rotifer_chemostat", ["R+B"], []),
        ("closed_npz", [], ["N + P + Z"]),
    ],
)
def test_what_is_derived_is_shown(name, groups, conserved):
    model = structured(name)
    assert (list(model.groups), model.structure()["conserved"]) == (groups, conserved)
    assert all(part in str(model) for part in groups + conserved)


@pytest.mark.parametrize(
    ("equation", "role"),
    [
        ("x*(1 - x)", "species"),
        ("1 - exp(-x) - 2*x", "species"),
        ("-x + (t > 4000)*(t < 4000.001)", "supplied"),
        ("-x + max(0, sin(t) - 0.99999)", "supplied"),
        ("x*(1 - x) - where(x > 0, 0.1, 0)", "drained"),
        ("x*(1 - x) - 0.1", "drained"),
        ("sin(t) - x", "signed"),
    ],
)
def test_roles(equation, role):
    assert written("derivatives", x=equation).structure()["roles"] == {"x": role}


def test_a_brief_inflow_and_a_guarded_quota_act():
    inflow = written("derivatives", x="100*(t > 50)*(t < 50.01) - 0.01*x")
    right = 1e4 * (1 - np.exp(-1e-4)) * np.exp(-0.0999)
    assert pp.simulate(inflow, [0], 60).y[0] == pytest.approx(right, rel=1e-6)
    quota = written("derivatives", x="-where(x > 0, 0.5, 0)")
    np.testing.assert_allclose(pp.simulate(quota, [1], [1, 5]).y[:, 0], [0.5, 0], atol=1e-6)


def test_each_member_of_a_batch_keeps_its_terms_and_its_accuracy():
    model = written("derivatives", {"u": 0.0}, x="u - x")
    run = pp.simulate(model, [1], 1000, {"u": [0, 1e-3]})
    np.testing.assert_allclose(run.log_y[:, 0], [-1000, np.log(1e-3)], atol=1e-6)


def test_an_opaque_program_takes_the_safe_form_and_says_so():
    def stages(t, x, p):
        same = jax.lax.while_loop(
            lambda c: c[0] < x[0] * 0 + 1, lambda c: (c[0] + 1, c[1] * (1 + c[0])), (0.0, x)
        )
        return jnp.array([[-1.0, 0.5], [1.0, -1.0]]) @ same[1]

    model = pp.Model(derivatives=stages, species=("j", "a"), initial=(1, 1))
    assert "opaque" in str(model) and not model.groups
    declared = pp.Model(derivatives=stages, species=("j", "a"), groups={"fish": ["j", "a"]})
    rate = pp.invasion_rates(declared, [0, 0], 100).rates
    np.testing.assert_allclose(rate, np.sqrt(0.5) - 1, atol=1e-6)


def test_declared_groups_name_and_are_checked():
    equations = dict(J="A - J", A="J - 2*A", N="1 - N")
    named = written("derivatives", entries={"groups": {"fish": ["A", "J"]}}, **equations)
    assert named.groups == {"fish": ("J", "A")}
    with pytest.raises(ValueError, match="fed from outside: N"):
        written("derivatives", entries={"groups": {"all": ["J", "A", "N"]}}, **equations)


def test_a_total_with_weights_and_one_with_a_leak():
    model = written("derivatives", {"leak": 0.0}, N="0.5*P - 0.5*N*P - leak*N", P="N*P - P")
    np.testing.assert_allclose(model.conserved(), [[1, 0.5]])
    assert not len(model.with_params(leak=1e-9).conserved())


LINEAR = pp.Model(
    derivatives=lambda t, x, p: p["A"] @ x, species=["a", "b", "c", "d"], params={"A": -np.eye(4)}
)


@settings(max_examples=25, derandomize=True, deadline=None, database=None)
@given(st.integers(0, 2**16 - 1))
def test_groups_are_what_reaches_each_variable(pattern):
    """In a linear model, a variable's smallest invariant set is all that flows into it."""
    links = np.reshape([pattern >> i & 1 for i in range(16)], (4, 4)) * (1 - np.eye(4))
    reach = np.linalg.matrix_power(links + np.eye(4), 4) > 0
    right = {"+".join(np.array(LINEAR.species)[row]) for row in reach if row.sum() > 1}
    assert set(LINEAR.with_params(A=links - 5.3 * np.eye(4)).groups) == right


def test_a_model_long_enough_to_be_layered():
    equations = {
        f"x{i}": f"0.5*x{(i + 1) % 60} - x{i}*(1 + x{i}) + 0*(2 + 3*x{i})" for i in range(60)
    }
    assert [len(group) for group in written("derivatives", **equations).groups.values()] == [60]


def test_empty_stages_and_patches_against_scipy():
    model, start = structured("two_patches"), [1, 0, 0, 0.3]
    right = solve_ivp(model.derivatives, (0, 9), start, "DOP853", rtol=1e-11, atol=1e-13).y[:, -1]
    np.testing.assert_allclose(pp.simulate(model, start, 9).y, right, rtol=1e-6)
    assert pp.simulate(model, [1, 0, 0, 0], 9).fate[2:].tolist() == [pp.Fate.ABSENT] * 2


def test_a_domain_refuses_starts_and_stops_members():
    model = written(params={"r": 1.0}, entries={"domain": ["x < 10"]}, x="r")
    with pytest.raises(ValueError, match="outside the model's domain: x < 10"):
        pp.simulate(model, [11], 1)
    run = pp.simulate(model, [1], [1, 3], {"r": [0.5, 1]})
    assert run.status.tolist() == [pp.Status.OK, pp.Status.LEFT_DOMAIN]
    assert np.isnan(run.y[..., 0]).tolist() == [[False, False], [False, True]]


def test_an_outflow_that_is_only_outside_the_domain_makes_no_density_signed():
    equations = {"algae": "algae*(0.008*free - 0.5)", "coral": "(0.01*coral + 0.06)*free - coral/2"}
    entries = {"definitions": {"free": "100 - algae - coral"}, "domain": ["algae + coral <= 100"]}
    reef = written("derivatives", entries=entries, **equations)
    assert reef.structure()["roles"]["coral"] == "supplied"
