"""The host's side, against a driver that works, and one that fails in each way."""

import concurrent.futures
import inspect
import json
import sys
import threading
import time
import types
import warnings

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxpp as pp
from jaxpp.cli import device_samples, main
from jaxpp.compiler import driver
from jaxpp.engine import blocks, devices, fused, kernels
from jaxpp.engine.ensemble import Members
from jaxpp.engine.options import make_plan
from tests.support import python

MODEL, CLOUD = pp.models.lotka_volterra, pp.cloud([0.5, 0.5], [2, 2], n=301)


def run(t=(1, 20), **options):
    return pp.simulate(MODEL, CLOUD, t, **options)


def test_members_spread_over_all_gpus_in_bounded_launches(gpus, monkeypatch):
    stand_in = gpus(3)
    monkeypatch.setattr(driver, "LAUNCH_SECONDS", 1e-4)
    found = run(t := np.linspace(0, 20, 150))
    assert found.backend == "llvm" and np.array_equal(found.log_y, run(t, device="cpu").log_y)
    assert [stand_in.launches[i][0][0] for i in range(3)] == [101, 101, 99]
    assert all(sum(not fresh for _, fresh, _ in own) > 3 for own in stand_in.launches.values())
    assert pp.simulate(MODEL, t=1).ok


def test_less_memory_means_smaller_shares(gpus):
    stand_in = gpus()
    stand_in.memory = 10**6
    assert np.array_equal(run(backend="llvm").log_y, run(device="cpu").log_y)
    assert max(members for members, _, _ in stand_in.launches[0]) < 301


def spoil(ordinal, memory):
    numbers = memory[1024:].view(float)
    numbers[(numbers > 0.1) & (numbers < 10)] *= 1 + 1e-7 * ordinal


def crash(*_):
    raise RuntimeError("CUDA_ERROR_ILLEGAL_ADDRESS")


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ({"refusal": "CUDA_ERROR_INVALID_PTX"}, "INVALID_PTX"),
        ({"memory": 100}, "memory ran out"),
        ({"tamper": spoil}, "differ from the CPU"),
        ({"tamper": crash}, "ILLEGAL_ADDRESS"),
    ],
)
@pytest.mark.slow
def test_a_failure_warns_once_and_xla_takes_over(gpus, fault, words):
    vars(gpus(2)).update(fault)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        runs = [run(), run()]
    assert [words in str(one.message) for one in said] == [True]
    assert [one.backend for one in runs] == ["xla", "xla"]
    np.testing.assert_allclose(runs[0].log_y, run(device="cpu").log_y, atol=1e-9)
    with pytest.raises(pp.JaxppError, match=words):
        run(backend="llvm")


def test_an_interrupt_ends_the_launches_and_frees_the_memory(gpus, monkeypatch):
    stand_in, launched = gpus(), threading.Event()
    stand_in.tamper = lambda *_: launched.set()

    def interrupted(_):
        assert launched.wait(60)
        raise KeyboardInterrupt

    monkeypatch.setattr(fused, "outcome", interrupted)
    with pytest.raises(KeyboardInterrupt):
        run(1e9)
    for _ in range(600):
        time.sleep(0.1 * bool(stand_in.live))
    assert not stand_in.live


@pytest.mark.skipif(sys.platform != "linux", reason="the test extra has cuda.core on Linux")
@pytest.mark.slow
def test_the_real_library_takes_our_calls_and_its_lack_of_a_driver_is_survived(monkeypatch):
    from cuda import core

    for function, arguments, keywords in (
        (core.Device.allocate, 2, ["stream"]),
        (core.Device.create_stream, 1, []),
        (core.Buffer.copy_from, 2, ["stream"]),
        (core.Buffer.from_handle, 2, []),
        (core.Buffer.close, 2, []),
        (core.ObjectCode.from_ptx, 1, []),
        (core.ObjectCode.get_kernel, 2, []),
        (core.launch, 7, []),
    ):
        inspect.signature(function).bind(*range(arguments), **dict.fromkeys(keywords))
    assert core.LaunchConfig(grid=3, block=128).block == (128, 1, 1)
    assert driver.is_out_of_memory(core.CUDAOutOfMemoryError())
    monkeypatch.setattr(fused, "ordinals", lambda *_: [999])
    monkeypatch.setattr(kernels.native, "_SLOTS", type(kernels.native._SLOTS)())
    with pytest.warns(pp.JaxppWarning, match="fused GPU kernel failed"):
        assert run().backend == "xla"


class Card(types.SimpleNamespace):
    platform, device_kind = "gpu", "card"
    client = types.SimpleNamespace(platform_version="cuda 12090")

    def memory_stats(self):
        return {"bytes_limit": 2**36}


def test_which_gpus_are_used(monkeypatch):
    other = Card(client=types.SimpleNamespace(platform_version="rocm"), local_hardware_id=0)
    cards = [Card(local_hardware_id=2), Card(local_hardware_id=0), other]
    monkeypatch.setattr(devices, "devices_for", lambda _: cards)
    assert (
        fused.ordinals(make_plan({}), 10**4)
        == fused.ordinals(make_plan({"device": "gpu"}), 1)
        == [2, 0]
    )
    assert fused.ordinals(make_plan({}), 10) == []


@pytest.mark.parametrize(("spoiled", "code", "word"), [(None, 0, "agrees"), (spoil, 1, "differ")])
@pytest.mark.slow
def test_check_device_prints_its_table(gpus, monkeypatch, capsys, spoiled, code, word):
    gpus(2).tamper, samples = spoiled, device_samples._samples
    monkeypatch.setattr(devices, "cuda_ordinal", lambda _: 0)
    monkeypatch.setattr("jaxpp.cli.common.use_disk_cache", lambda: None)
    monkeypatch.setattr(
        device_samples, "_samples", lambda *a: {"simulate": samples(*a)["simulate"]}
    )
    monkeypatch.setattr(
        "sys.argv",
        ["jaxpp", "check-device", "lotka_volterra", "--device", "cpu:0", "--members", "99"],
    )
    with warnings.catch_warnings(action="ignore"):
        assert main.run() == code
    [row] = [line for line in capsys.readouterr().out.splitlines() if "simulate" in line]
    assert word in row


@pytest.mark.slow
def test_ptx_is_written_without_a_gpu(tmp_path):
    done = python("-m", "jaxpp", "check-device", "--ptx", tmp_path, "--json")
    assert len(json.loads(done.stdout)["files"]) > 12
    assert ".entry kernel" in (tmp_path / "simulate.ptx").read_text()


@given(st.integers(64, 3 * 10**6), st.integers(1, 8))
def test_xla_gives_every_gpu_a_share_and_pads_little(count, cards):
    members = Members(np.broadcast_to(0.0, (count, 3)), np.zeros((count, 0)), {}, {})
    size = blocks.block_size(Card(), make_plan({}), members, None, count=cards)
    share = devices.shares(count, cards, size)
    assert share <= size <= max(2 * share, 64) and -(-count // share) % cards == 0


def test_only_a_lack_of_memory_halves_a_block():
    sizes, members = [], Members(np.zeros((5, 1)), np.zeros((5, 0)), {}, {})

    def failing(block, _):
        sizes.append(block.size)
        raise jax.errors.JaxRuntimeError("INTERNAL" if len(sizes) > 1 else "RESOURCE_EXHAUSTED")

    with pytest.raises(jax.errors.JaxRuntimeError, match="INTERNAL"):
        blocks.map_blocks(failing, make_plan({}), members)
    assert sizes == [64, 32]


def test_a_login_node_leaves_the_gpu_to_its_workers(monkeypatch):
    asked, here, real = [], threading.get_ident(), jax.local_devices

    def local_devices(backend=None):
        if backend == "gpu" and threading.get_ident() != here:
            asked.append(backend)
            return real()
        return real(backend=backend)

    monkeypatch.setattr(jax, "local_devices", local_devices)
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        assert pp.invasion_rates(MODEL, CLOUD, device="gpu", executor=pool).ok.all() and asked
    with pytest.raises(pp.JaxppError, match="no device"):
        run(device="gpu")


@pytest.mark.slow
def test_float32_products_are_exact_in_xla():
    web = pp.models.generalized_lotka_volterra(20)
    call = kernels.first_call("_trajectory", lambda: pp.simulate(web, t=1, dtype="float32"))
    members, own, shared = blocks.in_precision(call[3:6], call.plan.dtype)
    block = call.kernel.jitted.trace(
        call.system, call.plan.solver, members, own, (call.plan.accuracy, shared)
    )
    solve = jax.jit(lambda y: pp.solve(web, y, 1, dtype="float32").y).trace(np.ones(20))
    for traced in (block, solve):
        products = [line for line in traced.lower().as_text().splitlines() if "dot_general" in line]
        assert products and all("HIGHEST" in line for line in products)


def test_gpu_memory_is_not_taken_in_advance_unless_the_user_says_so():
    script = "import os; {}; import jaxpp; print(os.environ.get('XLA_PYTHON_CLIENT_PREALLOCATE'))"
    forget = "os.environ.pop('XLA_PYTHON_CLIENT_PREALLOCATE', 0)"
    assert python("-c", script.format(forget)).stdout == "false\n"
    own = f"{forget}; os.environ['XLA_CLIENT_MEM_FRACTION'] = '.3'"
    assert python("-c", script.format(own)).stdout == "None\n"
