"""Running one function through jaxpp's compiler and through XLA."""

import jax
import numpy as np

from jaxpp.compiler import building
from jaxpp.compiler.executable import NO_GROUP, Launch, Port


def ports(arrays, shared=()):
    return [
        Port(a.shape[i not in shared :], a.dtype, i not in shared) for i, a in enumerate(arrays)
    ]


def by_llvm(function, *arrays, shared=(), **how):
    """`function` for each member. The arrays at the places `shared` have no member axis."""
    built = building.build(function, ports(arrays, shared), **how)
    members = next(len(a) for i, a in enumerate(arrays) if i not in shared)
    launch = Launch(built.executable, members, arrays)
    assert launch.work() == NO_GROUP
    return launch.results


def by_xla(function, *arrays, shared=()):
    """One member after the other, so that the reference does not rest on `vmap`."""

    def each(own):
        return function(*(a if i in shared else own[i] for i, a in enumerate(whole)))

    def run(*given):
        whole[:] = given
        return jax.lax.map(each, {i: a for i, a in enumerate(given) if i not in shared})

    whole = []
    return [np.asarray(a) for a in jax.tree.leaves(jax.jit(run)(*arrays))]


def assert_same(found, expected, ulps=0, atol=0.0, signs=True):
    assert len(found) == len(expected)
    for i, (a, b) in enumerate(zip(found, expected)):
        assert (a.dtype, a.shape) == (b.dtype, b.shape), f"output {i}"
        if a.dtype.kind != "f":
            np.testing.assert_array_equal(a, b, f"output {i}")
            continue
        # Arithmetic takes a subnormal number for zero, and whether a mere move does is left open.
        a, b = (np.where(abs(x) < np.finfo(x.dtype).tiny, np.copysign(0, x), x) for x in (a, b))
        np.testing.assert_allclose(a, b, ulps * np.finfo(a.dtype).eps, atol, err_msg=f"output {i}")
        if signs:
            np.testing.assert_array_equal(
                np.signbit(a[b == 0]), np.signbit(b[b == 0]), f"zeros {i}"
            )


def edges(dtype):
    """The values of a type at which code goes wrong."""
    dtype = np.dtype(dtype)
    if dtype.kind == "b":
        return np.array([False, True])
    if dtype.kind != "f":
        low, high, bits = np.iinfo(dtype).min, np.iinfo(dtype).max, 8 * dtype.itemsize
        values = [low, low + 1, -7, -2, -1, 0, 1, 2, 3, 7, bits - 1, bits, bits + 1, high - 1, high]
        return np.array(sorted({v for v in values if low <= v <= high}), dtype)
    info = np.finfo(dtype)
    sizes = [
        0,
        info.smallest_subnormal,
        info.tiny / 2,
        info.tiny,
        1e-20,
        0.3,
        0.5,
        1,
        1.5,
        2,
        2.5,
        3,
    ]
    sizes += [7.25, 127.5, 255, 2.0**31, 2.0**32, 2.0**63, 2.0**64, 1e30, info.max, np.inf]
    return np.array([*sizes, *(-np.array(sizes, dtype)), np.nan], dtype)


def combinations(*values):
    return [a.ravel() for a in np.meshgrid(*values, indexing="ij")]
