"""Each function of the model language, with two derivatives, goes through the compiler.

A release of JAX can bring a new primitive for any of them. The answers are central differences of
NumPy's functions.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxpp.modeling.language.operations import FUNCTIONS, OPERATORS
from tests.compiler.support import by_llvm

X = np.array([0.13, 0.37, 0.81])  # none is within 0.02 of a kink
STEP = 1e-3
_COUNTS = {"negate": 1, "not": 1}
OPERATIONS = {
    **{name: (operation, count or 3) for name, (operation, count) in FUNCTIONS.items()},
    **{name: (operation, _COUNTS.get(name, 2)) for name, operation in OPERATORS.items()},
    "whole power": (lambda xp, x: OPERATORS["**"](xp, x, -3.0), 1),
}


def applied(name, xp):
    operation, count = OPERATIONS[name]
    return lambda x: operation(xp, *(x, 0.3 + x * x / 4, 1 - x)[:count]) + 0 * x


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-6), ("float32", 1e-4)])
def test_each_function_and_its_first_two_derivatives(dtype, tolerance):
    def slope(function):
        weights = {1: 45, 2: -9, 3: 1}  # of order 6
        return lambda x: (
            sum(w * (function(x + k * STEP) - function(x - k * STEP)) for k, w in weights.items())
            / (60 * STEP)
        )

    for name in OPERATIONS:
        f, exact = applied(name, jnp), applied(name, np)
        orders = (f, jax.jacfwd(f), jax.grad(f), jax.jacfwd(jax.jacfwd(f)), jax.hessian(f))
        found = by_llvm(lambda x, orders=orders: [g(x) for g in orders], X.astype(dtype))
        first, second = slope(exact)(X), slope(slope(exact))(X)
        expected = [exact(X), first, first, second, second]
        np.testing.assert_allclose(found, expected, tolerance, tolerance, err_msg=name)
