"""The solvers by themselves, under a plain `jit(vmap(diffeqsolve))`."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpp as pp
from jaxpp import solvers

ORDERS = {"Tsit5": (5, 4), "Dopri5": (5, 4), "Dopri8": (8, 5), "Bosh3": (3, 3)}
ORDERS |= {"Dop853": (8, 7), "Rodas5P": (5, 4), "Taylor": (7, 7)}
each_solver = pytest.mark.parametrize(
    "name", [pytest.param(k, marks=() if k == "Tsit5" else pytest.mark.slow) for k in ORDERS]
)
TERM = diffrax.ODETerm(lambda t, y, rate: {"n": rate * jnp.cos(t) * y["n"] * (1 - y["n"])})


def exact(t, n0=0.2):
    return 1 / (1 + (1 / n0 - 1) * np.exp(-2 * np.sin(t)))


def made(name):
    return solvers.Taylor(7) if name == "Taylor" else getattr(solvers, name)()


def solve(name, t0, t1, dt, n0, **options):
    return diffrax.diffeqsolve(TERM, made(name), t0, t1, dt, {"n": n0}, 2.0, **options)


def test_all_are_tested():
    assert set(ORDERS) == set(solvers.__all__)


@each_solver
def test_the_order_of_a_step_and_of_its_interpolant(name):
    """One step's error has one power more than the order. The worst of several starts is taken."""

    def step(t0, h, n0):
        saveat = diffrax.SaveAt(ts=t0 + h * jnp.array([0.37, 1]))
        return solve(name, t0, t0 + h, h, n0, saveat=saveat).ys["n"]

    lengths, t0 = (
        np.array([0.2, 0.1] if ORDERS[name][0] > 5 else [0.04, 0.02]),
        np.arange(0, 3, 0.2),
    )
    found = jax.jit(jax.vmap(jax.vmap(step, (0, None, 0)), (None, 0, None)))(t0, lengths, exact(t0))
    errors = abs(found - exact(t0[:, None] + lengths[:, None, None] * [0.37, 1])).max(1)
    inside, at_the_end = np.log2(errors[0] / errors[1]) - 1
    assert at_the_end == pytest.approx(ORDERS[name][0], abs=0.5)
    assert inside > ORDERS[name][1] - 0.3
    assert made(name).order(TERM) == ORDERS[name][0]


@each_solver
def test_with_diffraxs_controller_and_saves_in_both_directions(name):
    control, starts = diffrax.PIDController(rtol=1e-9, atol=1e-11), np.array([0.1, 0.5, 0.7])

    def run(n0, end):
        options = dict(stepsize_controller=control, max_steps=20_000)
        saveat = diffrax.SaveAt(ts=jnp.linspace(0, end, 30))
        return solve(name, 0, end, None, n0, saveat=saveat, **options).ys["n"]

    ends = np.array([6.0, -6.0, 2.0])
    right = exact(np.linspace(0, ends, 30).T, starts[:, None])
    np.testing.assert_allclose(jax.jit(jax.vmap(run))(starts, ends), right, 1e-6)


@pytest.mark.slow
def test_a_jump_of_the_field_and_a_gradient():
    def end(rate):
        term = diffrax.ODETerm(lambda t, y, _: jnp.where(t < 1, rate, -1.0) * y)
        control = diffrax.ClipStepSizeController(diffrax.PIDController(1e-10, 1e-12), jump_ts=[1.0])
        solution = diffrax.diffeqsolve(
            term, solvers.Tsit5(), 0, 2, None, 1.0, stepsize_controller=control
        )
        return solution.ys[0], solution.stats["num_rejected_steps"]

    (value, rejected), slope = jax.value_and_grad(end, has_aux=True)(0.5)
    assert [value, slope] == pytest.approx([np.exp(-0.5)] * 2, 1e-8) and rejected < 3


def test_simulate_takes_them_as_it_takes_diffraxs():
    runs = [
        pp.simulate(pp.models.lotka_volterra, t=5, solver=s.Tsit5()) for s in (solvers, diffrax)
    ]
    assert np.array_equal(runs[0].y, runs[1].y)
