"""`solve` and `fit` change solver for a stiff member, as `simulate` does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpp as pp
from jaxpp.simulation.stiffness import looks_stiff
from tests.support import written

# A quick pool follows a stock that decays: pool = k exp(-d t)/(k - d), after a moment.
MODEL = written(
    "derivatives", {"k": 1e8, "d": 0.2}, entries={"signed": ["pool"]},
    stock="-d*stock", pool="k*(stock - pool)",
)  # fmt: skip


def _pool(d, k=1e8):
    return pp.solve(MODEL, t=10.0, params={"d": d, "k": k}, max_steps=20_000).y[1]


@pytest.mark.slow
def test_solve_changes_over_by_itself_and_under_grad():
    assert _pool(0.2) == pytest.approx(np.exp(-2), rel=1e-6)
    assert jax.grad(_pool)(0.2) == pytest.approx(-10 * np.exp(-2), rel=1e-5)


@pytest.mark.slow
def test_under_vmap_only_the_stiff_members_do():
    k = np.array([3.0, 1e8])
    right = (k * np.exp(-2) - 0.2 * np.exp(-10 * k)) / (k - 0.2)
    np.testing.assert_allclose(jax.jit(jax.vmap(_pool, (None, 0)))(0.2, jnp.array(k)), right, 1e-6)


def test_the_second_solver_is_compiled_only_for_a_model_that_looks_stiff():
    mild = MODEL.with_params(k=3.0)
    assert looks_stiff(MODEL, MODEL, [1, 1], 0.0, 10.0)
    assert not looks_stiff(mild, mild, [1, 1], 0.0, 10.0)


@pytest.mark.slow
def test_a_stiff_fit_is_right_also_after_loading(tmp_path):
    t = np.linspace(0, 10, 12)
    fit = pp.fit(
        MODEL.with_params(d=0.5), (t, np.exp(-0.2 * t)[:, None] * [1, 1]), ["d"], y0=[1, 1]
    )
    assert fit.internals.stiff and fit.params["d"] == pytest.approx(0.2, rel=1e-6)
    again = pp.load(pp.save(fit, tmp_path / "fit.json"))
    np.testing.assert_allclose(again.predict([20.0]).y, np.exp(-4), rtol=1e-5)
