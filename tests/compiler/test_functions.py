"""The elementary functions against NumPy's in extended precision."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from tests.compiler.support import by_llvm

pytestmark = pytest.mark.skipif(np.finfo(np.longdouble).eps > 1e-18, reason="no longer floats")
COUNT = 20_000


def spread(dtype, seed=0):
    """Every magnitude, the everyday ones, and the neighbours of 1 and of multiples of π/2."""
    rng, info = np.random.default_rng(seed), np.finfo(dtype)
    sizes = [
        np.exp2(rng.uniform(info.minexp + 1, info.maxexp - 1, COUNT)),
        np.exp(rng.normal(0, 3, COUNT)),
        rng.uniform(0, np.log(info.max) + 1, COUNT),
        1 + rng.normal(size=COUNT) * 10 ** rng.uniform(-16, -1, COUNT),
        np.pi / 2 * np.floor(10 ** rng.uniform(0, 14, COUNT)),
    ]
    return rng.permutation(np.concatenate(sizes) * rng.choice([-1, 1], 5 * COUNT)).astype(dtype)


def worst_ulps(function, reference, *arrays):
    [found], info = by_llvm(function, *arrays), np.finfo(arrays[0].dtype)
    with np.errstate(all="ignore"):
        exact = reference(*(a.astype(np.longdouble) for a in arrays))
        rounded = exact.astype(found.dtype)
        ordinary = np.isfinite(rounded) & (abs(rounded) > 4 * info.tiny)
        np.testing.assert_allclose(found[~ordinary], rounded[~ordinary], 0, 4 * info.tiny)
        assert ordinary.mean() > 0.15
        return (abs(found - exact) / np.spacing(abs(rounded)))[ordinary].max()


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize(
    ("function", "reference", "limit"),
    [
        (lax.exp, np.exp, 1.5),
        (lax.log, np.log, 1.5),
        (jnp.log2, np.log2, 3),
        (lax.sin, np.sin, 3),
        (lax.cos, np.cos, 3),
        (lax.tan, np.tan, 5),
        (lax.logistic, lambda x: 1 / (1 + np.exp(-x)), 4),
        *((getattr(lax, name), getattr(np, name), 4) for name in (
            "exp2", "expm1", "log1p", "cbrt", "sqrt", "asin", "acos", "atan",
            "sinh", "cosh", "tanh", "asinh", "acosh", "atanh",
        )),
    ],
)  # fmt: skip
def test_a_function_is_good_to_a_few_ulps(function, reference, limit, dtype):
    assert worst_ulps(function, reference, spread(dtype)) <= limit


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_functions_of_two_numbers(dtype):
    x, y = spread(dtype), spread(dtype, 1)
    assert worst_ulps(lax.pow, np.power, abs(x), y) <= 2
    with np.errstate(all="ignore"):  # results of every size, where an error is magnified most
        wide = np.log(abs(y)) / np.log(abs(x))
    assert worst_ulps(lax.pow, np.power, abs(x), wide) <= 2
    assert worst_ulps(lax.pow, np.power, x, np.rint(y % 9 - 4)) <= 2
    assert worst_ulps(lax.atan2, np.arctan2, x, y) <= 4
    assert worst_ulps(lax.rem, np.fmod, x, y) == 0
