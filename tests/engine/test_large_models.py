"""Models of many variables, whose kernels are loops."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxpp as pp
from tests.support import slow_unless

SIZE, TIMES = 42, np.linspace(0, 20, 5)
_RNG = np.random.default_rng(0)
DENSE = _RNG.normal(0, 0.4 / np.sqrt(SIZE), (SIZE, SIZE)) - np.eye(SIZE)
LINKS = np.tril(_RNG.uniform(0.3, 1, (SIZE, SIZE)) * (_RNG.random((SIZE, SIZE)) < 0.2), -1)


def dense(xp, x, A):
    return x * (1 + A @ x)


def sparse(xp, x, A):
    food = LINKS @ x
    return x * (0.5 - x + 0.6 * food / (1 + food) - (x / (1 + food)) @ LINKS)


def pairwise(xp, x, A):
    eaten = LINKS * x**2 / (1 + (LINKS * x**2).sum(1, keepdims=True)) * x[:, None]
    return x * (0.5 - x) + 0.6 * eaten.sum(1) - eaten.sum(0)


def ring(xp, x, A):
    pairs = x.reshape(2, -1)
    prey, predator = pairs
    eaten, moved = prey * predator / (1 + prey), xp.roll(pairs, 1, 1) - pairs
    return (xp.stack([prey * (1 - prey / 3) - eaten, eaten - 0.45 * predator]) + moved / 9).ravel()


@pytest.mark.parametrize(
    "slopes",
    [pytest.param(f, marks=slow_unless(f is dense)) for f in (dense, sparse, pairwise, ring)],
)
def test_a_member_has_the_same_bits_alone_and_among_many(slopes):
    names = [f"n{i}" for i in range(SIZE)]
    model = pp.Model(
        derivatives=lambda t, x, p: slopes(jnp, x, p["A"]), species=names, params={"A": DENSE}
    )
    starts = np.random.default_rng(1).uniform(0.2, 1, (21, SIZE))
    starts[:, 5] = 0
    many, one = pp.simulate(model, starts, TIMES), pp.simulate(model, starts[7], TIMES)
    assert (many.backend, one.backend) == ("llvm", "llvm")
    assert np.array_equal(many.log_y[7], one.log_y) and many.steps[7] == one.steps
    right = solve_ivp(
        lambda t, x: slopes(np, x, DENSE),
        (0, 20),
        starts[7],
        "DOP853",
        TIMES,
        rtol=1e-12,
        atol=1e-15,
    )
    np.testing.assert_allclose(one.y, right.y.T, rtol=2e-6, atol=1e-13)


def test_each_member_has_its_own_matrix():
    model = pp.models.generalized_lotka_volterra(np.ones(SIZE), DENSE)
    matrices = np.stack([DENSE * k - np.eye(SIZE) for k in (0.2, 0.5, 0.8)])
    run = pp.simulate(model, t=300, params={"A": matrices})
    right = [np.linalg.solve(A, -np.ones(SIZE)) for A in matrices]
    np.testing.assert_allclose(run.y, right, rtol=1e-6)


def test_a_web_at_rest_is_as_exact_as_on_its_way_there():
    """There the steps are at the edge of stability, where DOP853's own estimate has a zero."""
    rng, size = np.random.default_rng(0), 20
    matrix = rng.normal(0, 0.2 / np.sqrt(size), (size, size)) - np.eye(size)
    rest = rng.uniform(0.5, 1.5, size)
    model = pp.models.generalized_lotka_volterra(-matrix @ rest, matrix)
    run = pp.simulate(model, rng.uniform(0.1, 1, (200, size)), np.linspace(80, 100, 21))
    assert run.settings["solver"] == "Dop853"
    assert abs(run.y / rest - 1).max() < 2e-8
