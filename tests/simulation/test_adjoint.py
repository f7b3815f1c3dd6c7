"""Derivatives by many inputs, against a matrix exponential and SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg
from scipy.integrate import odeint

import jaxpp as pp
from jaxpp.simulation import adjoint

pytestmark = pytest.mark.slow
RNG, SIZE = np.random.default_rng(0), 6
MATRIX = -np.eye(SIZE) + 0.2 * RNG.normal(size=(SIZE, SIZE))
WEIGHTS, TIMES = RNG.normal(size=(4, SIZE)), np.array([0, 1.5, 1.5, 12])
WEB = pp.Model(
    lambda t, x, p: 1 + p["swing"] * jnp.sin(t) + p["A"] @ x,
    species=[f"x{i}" for i in range(SIZE)],
    params={"A": MATRIX, "swing": 0.3},
)


def loss(matrix, y0, swing=0.3, t=TIMES):
    return (WEIGHTS * pp.solve(WEB, y0, t, {"A": matrix, "swing": swing}).log_y).sum()


def by_scipy(matrix, y0, swing=0.3, t=TIMES):
    def rates(u, t):
        return 1 + swing * np.sin(t) + matrix @ np.exp(u)

    return (WEIGHTS * odeint(rates, np.log(y0), t, rtol=1e-13, atol=1e-13, mxstep=10**6)).sum()


@pytest.mark.versions
def test_both_modes_under_vmap_and_over_many_chunks(monkeypatch):
    monkeypatch.setattr(adjoint, "_CHUNK", 16)
    rest = np.linalg.solve(-MATRIX, np.ones(SIZE))  # there the state alone allows any step
    starts, swings = np.array([np.full(SIZE, 0.1), rest]), np.array([0.3, 0])
    found = jax.jit(jax.vmap(jax.grad(loss, (0, 1, 2)), (None, 0, 0)))(MATRIX, starts, swings)
    way = (RNG.normal(size=MATRIX.shape), 0.1 * RNG.normal(size=SIZE), 0.7)
    for k, point in enumerate(zip([MATRIX] * 2, starts, swings)):
        above, below = (by_scipy(*(a + h * b for a, b in zip(point, way))) for h in (1e-5, -1e-5))
        reverse = sum((part[k] * change).sum() for part, change in zip(found, way))
        forward = jax.jvp(loss, point, jax.tree.map(lambda a: 1e-9 * a, way))[1] * 1e9
        np.testing.assert_allclose([reverse, forward], (above - below) / 2e-5, 2e-6)


def test_a_second_derivative_and_a_member_that_fails():
    model = pp.Model(
        derivatives=lambda t, x, p: p["A"] @ x + p["blow"] * x**2,
        species=WEB.species,
        signed=WEB.species,
        params={"A": MATRIX, "blow": 0},
    )

    def end(matrix, blow=0.0):
        return jnp.nansum(
            pp.solve(model, np.ones(SIZE), [0.01, 2], {"A": matrix, "blow": blow}).y[:, 0]
        )

    def exact(matrix):
        return sum(linalg.expm(t * matrix)[0].sum() for t in (0.01, 2))

    way, h = RNG.normal(size=MATRIX.shape), 1e-4
    bend = (jax.jvp(jax.grad(end), (MATRIX,), (way,))[1] * way).sum()
    right = (exact(MATRIX + h * way) - 2 * exact(MATRIX) + exact(MATRIX - h * way)) / h**2
    assert bend == pytest.approx(right, 1e-4)
    assert jax.grad(end)(MATRIX, 5.0)[0, 0] == pytest.approx(0.01, 0.1)
