"""The code that a GPU gets: that ptxas takes it, and that its threads compute what XLA does."""

import gc
import re
import sys
from dataclasses import replace

import jax
import numpy as np
import pytest

import jaxpp as pp
from experiments.benchmarks.gpu import ARCHITECTURES, arithmetic_per_step, assembled
from jaxpp.cli import device_checks, device_samples
from jaxpp.compiler import driver, ptx
from jaxpp.engine.backends import fused, kept_code
from jaxpp.engine.backends.interface import Request
from jaxpp.engine.kernels import Kernel, first_call
from jaxpp.engine.options import make_plan
from jaxpp.modeling.language.files import from_tables
from jaxpp.modeling.language.operations import FUNCTIONS
from tests.compiler.support import assert_same, by_llvm, ports
from tests.support import assert_alike

needs_ptxas = pytest.mark.skipif(
    sys.platform != "linux", reason="the test extra has ptxas on Linux"
)
MAIN = pp.models.nonautonomous_two_prey
STARTS = pp.cloud([0.5] * 3, [2] * 3, n=70)


@needs_ptxas
def test_the_main_jobs_kernel_is_lean(tmp_path):
    _, call = next(device_samples.calls(MAIN, STARTS))
    path = device_checks.write_ptx(call, tmp_path / "simulate.ptx")
    for architecture in ARCHITECTURES:
        assert not assembled(path, architecture).spilled
    code = path.read_text()
    # ptxas may fuse only what has no rounding mode.
    assert not re.search(r"\b(mul|add|sub)\.f64|\.approx|\.extern|\.local", code)
    assert 300 < arithmetic_per_step(code) < 2000


@pytest.mark.slow
@needs_ptxas
def test_every_kernel_assembles_and_matches_the_cpu_and_xla(gpus, monkeypatch, tmp_path):
    stand_in, seen = gpus(), set()
    monkeypatch.setattr(driver, "_MOST_BUDGET", 3000)  # so that threads stop in every loop
    for kind, call in device_samples.calls(MAIN, STARTS):
        path = device_checks.write_ptx(call, tmp_path / f"{kind}.ptx")
        assert all(assembled(path, one).registers for one in ARCHITECTURES)
        before = len(stand_in.launches[0])
        found, on_cpu, by_xla = (
            call.kernel(call.system, replace(call.plan, **way), *call[3:6], rows=call.rows)
            for way in ({"backend": "llvm"}, {"device": "cpu"}, {"backend": "xla"})
        )
        assert len(stand_in.launches[0]) > before
        assert fused.difference(jax.tree.leaves(found), jax.tree.leaves(on_cpu)) < 1e-300, kind
        assert_alike(found, by_xla, 300 * call.plan.rtol, call.kernel.function.__name__)
        seen.add(call.kernel)
    for name in pp.__all__:
        getattr(pp, name)
    ours = (k for k in gc.get_objects() if type(k) is Kernel)
    assert seen == {k for k in ours if k.function.__module__.startswith("jaxpp")}


EVERY_FUNCTION = " + ".join(
    f"0.001*{name}({', '.join(['x/9', '0.3', 't'][: count or 2])})"
    for name, (_, count) in FUNCTIONS.items()
)


@pytest.mark.parametrize(
    "more",
    [
        {},
        pytest.param({"events": [{"when": "x > 2", "set": {"x": "1"}}]}, marks=pytest.mark.slow),
    ],
)
def test_a_float32_kernel_has_no_float64_arithmetic(tmp_path, more):
    growth = {"x": f"1 - (x/3)^1.3 + 0.1*sin(t) + {EVERY_FUNCTION}"}
    model = from_tables({"growth": growth, "initial": {"x": 1}} | more)
    kernel = "_with_states_at_events" if more else "_trajectory"
    call = first_call(kernel, lambda: pp.simulate(model, t=5, dtype="float32"))
    code = device_checks.write_ptx(call, tmp_path / "single.ptx").read_text()
    assert "fma.rn.f32" in code and not re.findall(r".*(?:\.f64|\.approx).*", code)


def by_threads(function, *arrays, shared=()):
    members = next(len(a) for i, a in enumerate(arrays) if i not in shared)
    request = Request(
        object(), lambda: (function, ports(arrays, shared), None), members, list(arrays), {}
    )
    code = kept_code.code_for(request, fused.for_gpu)
    code.proven[0] = driver.Loaded(code.fused, 0)
    return jax.tree.leaves(fused.run(request, make_plan({"backend": "llvm"}), [0])), code.fused.code


def without_subnormals(array):
    return (
        np.where(abs(array) < np.finfo(array.dtype).tiny, 0 * array, array)
        if array.dtype.kind == "f"
        else array
    )


@pytest.mark.slow
@needs_ptxas
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_every_rule(gpus, monkeypatch, tmp_path):
    from tests.compiler.test_rules import CASES

    gpus()
    monkeypatch.setattr(driver, "FIRST_BUDGET", 1)
    for name, (function, arrays, shared, _) in CASES.items():
        arrays = list(map(without_subnormals, arrays))
        found, code = by_threads(function, *arrays, shared=shared)
        assert fused.difference(found, by_llvm(function, *arrays, shared=shared)) < 1e-30, name
        (tmp_path / "rule.ptx").write_bytes(code)
        assert assembled(tmp_path / "rule.ptx", ptx.OLDEST).registers, name


def test_the_logarithm_of_a_subnormal_number_is_that_of_zero_there_too(gpus):
    gpus()
    x = np.array([5e-324, 1e-310, 0, 1e-300])
    assert_same(by_threads(jax.numpy.log, x)[0], [np.array([-np.inf] * 3 + [np.log(1e-300)])], 2)


@pytest.mark.slow
def test_long_arrays_have_the_bits_of_the_cpu(gpus):
    from tests.compiler import test_long_arrays as long

    gpus()
    arrays = long._arguments(37, "float64")
    for function in (long.products, long.feeding, long.moves, long.indices, long.with_loops):
        found, _ = by_threads(function, *arrays, shared=(2,))
        assert_same(found, by_llvm(function, *arrays, shared=(2,)))
