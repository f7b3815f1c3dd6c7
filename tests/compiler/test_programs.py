"""Whole programs: against XLA, at every width, and inside their buffers."""

import ctypes
import mmap
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxpp.compiler import building, executable
from jaxpp.compiler.executable import NO_GROUP, Launch
from tests.compiler.programs import program
from tests.compiler.support import assert_same, by_llvm, by_xla, edges, ports
from tests.support import slow_unless


@pytest.mark.parametrize("seed", [pytest.param(s, marks=slow_unless(s < 12)) for s in range(150)])
def test_a_random_program_agrees_with_xla(seed):
    function, arrays, shared = program(seed)
    expected = by_xla(function, *arrays, shared=shared)
    for width in (None, (1, 2, 4, 16)[seed % 4]):
        assert_same(by_llvm(function, *arrays, shared=shared, width=width), expected, signs=False)
    looped = by_llvm(function, *arrays, shared=shared, width=seed % 2 or None, longest_unrolled=2)
    assert_same(looped, expected, signs=False)


@jax.jit
def _long_function(x, y):
    for _ in range(3):
        x, y = jnp.sin(x * y + 0.1), abs(y) ** x - jnp.exp(-x * x) * jnp.log1p(y * y)
    return x, y, x > y


def _chaotic(x, n, shift):
    def turn(_, v):
        for _ in range(4):
            v = _long_function(*v[:2])
        return v

    return lax.fori_loop(0, n, turn, (x, x + _long_function(shift, shift)[0], True))


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_no_bit_depends_on_the_width_or_on_the_neighbours(dtype):
    rng, shift = np.random.default_rng(0), np.array(0.3, dtype)
    x, n = np.append(rng.normal(size=30), edges(dtype)).astype(dtype), rng.integers(0, 40, 75)
    expected = by_llvm(_chaotic, x, n, shift, shared=(2,), width=1)
    for width in (2, 4, 8, 16, 32):
        order = rng.permutation(len(x))[: 75 - width]
        found = by_llvm(_chaotic, x[order], n[order], shift, shared=(2,), width=width)
        assert_same(found, [a[order] for a in expected])


def test_a_function_that_is_compiled_once_agrees_with_xla():
    arrays = np.linspace(0.5, 0.6, 9), np.ones(9, int), np.array(0.3)
    routines = [
        value for value in building.traced(_chaotic, ports(arrays, (2,)))[0].known.values()
        if getattr(value, "op", "") == "call" and len(value.detail.outputs) == 3
    ]  # fmt: skip
    assert len(routines) == 5
    assert_same(
        by_llvm(_chaotic, *arrays, shared=(2,)), by_xla(_chaotic, *arrays, shared=(2,)), atol=1e-9
    )


def _fenced(shape, dtype, at_end):
    """An array that touches a page which kills the process when it is read or written."""
    size, page = int(np.prod(shape)) * np.dtype(dtype).itemsize, mmap.PAGESIZE
    inner = -(-size // page) * page
    whole = np.frombuffer(mmap.mmap(-1, inner + 2 * page), np.uint8)
    for fence in (0, page + inner):
        address = ctypes.c_void_p(whole.ctypes.data + fence)
        assert ctypes.CDLL(None).mprotect(address, ctypes.c_size_t(page), 0) == 0
    start = page + (inner - size) * at_end
    return whole[start : start + size].view(dtype).reshape(shape)


@pytest.mark.skipif(sys.platform == "win32", reason="needs mprotect")
@pytest.mark.parametrize("at_end", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_code_stays_inside_its_buffers(monkeypatch, seed, at_end):
    function, arrays, shared = program(seed, members=5)
    arrays[0][:3], arrays[2][0] = [[np.nan] * 3, [1e300, -1e300, 2.0**31], [-np.inf, 41, -41]], 1e9
    built = building.build(function, ports(arrays, shared))
    free = Launch(built.executable, 5, arrays)
    free.work()
    fenced = [_fenced(a.shape, a.dtype, at_end) for a in arrays]
    for target, array in zip(fenced, arrays):
        target[...] = array
    monkeypatch.setattr(executable, "_allocate", lambda shape, dtype: _fenced(shape, dtype, at_end))
    launch = Launch(built.executable, 5, fenced)
    assert launch.work() == NO_GROUP
    assert_same([*launch.results, *fenced], [*free.results, *arrays])


def test_arrays_of_another_form_are_refused():
    built = building.build(lambda x: -x, ports([np.ones((4, 3))]))
    for wrong in (np.ones((3, 3)), np.ones((4, 2)), np.ones((4, 3), "float32")):
        with pytest.raises(ValueError, match="expects"):
            Launch(built.executable, 4, [wrong])


def test_strided_and_repeated_inputs_and_shortened_outputs():
    x = np.arange(60.0).reshape(3, 20).T[::-2]
    y = np.broadcast_to(np.arange(6.0)[::2], x.shape)
    built = building.build(lambda x, y: (x + y, x - y), ports([x, y]))
    launch = Launch(built.executable, 10, [x, y], {0: 2, 1: 99})
    launch.work()
    assert_same(launch.results, [(x + y)[:, :2], x - y])


def test_a_group_that_is_given_back_can_be_taken_up_again():
    n = np.array([3] * 9 + [1000] * 9)
    count = building.build(
        lambda n: lax.fori_loop(0, n, lambda i, s: s + i, 0), ports([n]), width=4
    )
    launch = Launch(count.executable, len(n), [n])
    assert launch.work(limit=100) == 2
    assert launch.work(group=2) == NO_GROUP
    assert_same(launch.results, [n * (n - 1) // 2])


def test_the_callers_subnormal_numbers_are_left_on():
    assert by_llvm(lambda x: x * 0.5, np.array([3e-308]))[0] == 0
    assert np.array([3e-308]) * 0.5 > 0
