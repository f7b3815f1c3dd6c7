import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpp as pp
from tests.support import written

MODEL = pp.models.richards_two_prey.scenario("fig5_beta_0p5")


def central(function, x, h=1e-5):
    return np.stack(
        [(function(x + h * e) - function(x - h * e)) / (2 * h) for e in np.eye(len(x))], -1
    )


@pytest.mark.slow
@pytest.mark.versions
def test_both_modes_agree_with_finite_differences():
    def end(v):
        times = jnp.array([3.0, v[5]])
        return pp.solve(MODEL, v[:3], times, {"beta": v[3], "p": v[4]}, t0=v[6], rtol=1e-11).y

    v = jnp.array([0.5, 0.4, 0.3, 0.5, 1.6, 20.0, 0.5])
    for mode in (jax.jacfwd, jax.jacrev):
        np.testing.assert_allclose(mode(end)(v), central(end, v), atol=1e-6)


@pytest.mark.slow
@pytest.mark.versions
def test_an_absent_species_stays_absent_with_finite_gradients():
    def end(v):
        return pp.solve(MODEL, v[:3], 10.0, {"beta": v[3], "p": v[4]}, rtol=1e-11).y

    v = jnp.array([0.5, 0.0, 0.3, 0.5, 1.6])
    jacobian = jax.jacrev(end)(v)
    assert end(v)[1] == 0 and np.isfinite(jacobian).all()
    np.testing.assert_allclose(
        jacobian[:, 4], central(lambda p: end(v.at[4].set(p[0])), v[4:])[:, 0], atol=1e-7
    )


def test_a_member_that_blows_up_leaves_the_gradient_finite():
    model = written(params={"a": 1}, x="a*(x - 1)")

    @jax.jit
    @jax.grad
    def slope(a):
        run = jax.vmap(lambda y0: pp.solve(model, y0, 3.0, {"a": a}))(jnp.array([[0.5], [2.0]]))
        return jnp.sum(jnp.where(run.ok, run.y[:, 0] ** 2, 0))

    assert slope(1.0) == pytest.approx(-6 * np.exp(3) / (1 + np.exp(3)) ** 3, rel=1e-6)


def test_sensitivities_are_controlled_where_the_state_rests():
    model = written(x="1 - x")
    slope = jax.grad(lambda x: pp.solve(model, x[None], 5.0).y[0])(jnp.array(1.0))
    assert slope == pytest.approx(np.exp(-5), rel=1e-5)


def test_second_derivatives_by_a_value_that_the_model_closes_over():
    def end(rate):
        model = pp.Model(derivatives=lambda t, x, p: -rate * x, species="x")
        return pp.solve(model, [1.0], 2.0).y[0]

    assert jax.grad(jax.grad(end))(1.0) == pytest.approx(4 * np.exp(-2), rel=1e-6)


def test_bad_input_under_jit_becomes_a_status():
    model = written(x="1 - x")
    run = jax.jit(lambda y0: pp.solve(model, y0, 5.0))(-jnp.ones(1))
    assert run.status == pp.Status.INVALID_INPUT and np.isnan(run.y).all()
    with pytest.raises(ValueError, match="negative"):
        pp.solve(model, [-1.0], 5.0)


def test_the_gradient_by_a_seasons_length():
    model = written(params={"length": 0.3, "effort": 2}, x="1 - x - effort*(t % 1 < length)")

    def end(v):
        return pp.solve(model, t=4.7, params={"length": v[0], "effort": v[1]}, rtol=1e-11).y[0]

    v = jnp.array([0.3, 2.0])
    np.testing.assert_allclose(jax.grad(end)(v), central(end, v), rtol=1e-5)
