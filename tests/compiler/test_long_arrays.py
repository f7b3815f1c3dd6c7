"""Loops over long arrays: against XLA, and with the same bits in lanes of members or of entries."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxpp.compiler import building
from tests.compiler.support import assert_same, by_llvm, by_xla, ports
from tests.support import slow_unless


def _links(size, share):
    rng = np.random.default_rng(size)
    matrix = rng.normal(size=(size, size)) * (rng.random((size, size)) < share)
    matrix[size // 2] = 0
    return matrix


def products(x, own, shared):
    constant = (_links(len(x), share).astype(x.dtype) for share in (0.02, 0.14, 0.45, 1))
    by_constants = [part for a in constant for part in (a @ x, x @ a)]
    parts = own[:3] @ x, own[:, :3] @ x[:3], own[::-1, 1::2] @ x[1::2], own @ shared[:, :2]
    return *by_constants, *parts, own @ x, x @ own, shared @ x, (2 * shared).T @ x, x @ x


def feeding(x, own, shared):
    eaten = own * x / (1 + (abs(shared) * x * x).sum(1, keepdims=True))
    return eaten.sum(0), eaten.sum(1), eaten.max(0), eaten.min(), (eaten > 1).any(1), eaten.T - own


def moves(x, own, shared):
    half, order = len(x) // 2, np.random.default_rng(0).permutation(len(x))
    joined = jnp.concatenate([x[half:] * 2, x[:1], -x[: half - 1]])
    chain = jnp.roll(x, 1) + jnp.pad(x[1:], (0, 1)) - 2 * joined
    return chain, x[order], own[order[:3]], jnp.stack([x, chain], 1), jnp.diag(own), joined[half]


def indices(x, own, shared):
    place, sources = (abs(x[0]) * 10).astype(int), np.arange(3 * len(x)) * 7 % len(x)
    flows = jnp.zeros_like(x).at[sources // 2].add(x[sources])
    return flows, own[place], own[:, place], own.at[place].set(x), shared[place] * x, x.at[2].mul(3)


def with_loops(x, own, shared):
    def turn(_, y):
        first, second = own @ y, shared @ y  # read by a pass that is written after both
        return jnp.sin(y * 0.5 + (shared @ jnp.tanh(first) - second) / len(x)) + y % 0.25

    return lax.fori_loop(0, (abs(x[1]) * 2).astype(int), turn, x)


def _arguments(size, dtype):
    rng = np.random.default_rng(size)
    return [rng.normal(size=s).astype(dtype) for s in ((5, size), (5, size, size), (size, size))]


@pytest.mark.parametrize(
    ("size", "dtype"),
    [
        (37, "float64"),
        *(pytest.param(*case, marks=slow_unless(False)) for case in ((64, "float32"), (131, "d"))),
    ],
)
@pytest.mark.parametrize("function", [products, feeding, moves, indices, with_loops])
def test_long_arrays(function, size, dtype):
    arrays = _arguments(size, dtype)
    lone, *others = (by_llvm(function, *arrays, shared=(2,), width=w) for w in (1, 4, 8))
    for wide in others:
        assert_same(wide, lone)
    expected = by_xla(function, *arrays, shared=(2,))
    assert_same(lone, expected, atol=3e3 * np.finfo(dtype).eps, signs=False)


@pytest.mark.parametrize("weights", ["ones", "any", "all ones but one"])
@pytest.mark.parametrize("size", [37, 48])
def test_a_sparse_matrix_that_is_given_at_run_time(size, weights):
    x, own, shared = _arguments(size, "d")
    own, shared = (np.where(a > 1.9, a if weights == "any" else 1.0, 0) for a in (own, shared))
    own[0] = 0
    if weights == "all ones but one":
        own[:, -1, -1] = shared[-1, -1] = 0.3
    lone, wide = (by_llvm(with_loops, x, own, shared, shared=(2,), width=w) for w in (1, 8))
    assert_same(wide, lone)
    assert_same(lone, by_xla(with_loops, x, own, shared, shared=(2,)), atol=1e-12, signs=False)


@pytest.mark.parametrize("function", [products, feeding, moves, indices, with_loops])
def test_the_program_does_not_grow_with_the_arrays(function):
    with jax.enable_x64(True):
        short, long = (
            building.traced(function, ports(_arguments(n, "d"), (2,))) for n in (70, 280)
        )
    assert long[0].made <= 1.1 * short[0].made
