"""The host's side, against a driver that works, and one that fails in each way."""

import concurrent.futures
import json
import threading
import types
import warnings

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxpp as pp
from jaxpp.cli import device_samples, main
from jaxpp.compiler import cards, driver
from jaxpp.engine import devices, kernels
from jaxpp.engine.backends import fused, xla
from jaxpp.engine.ensemble import Members
from jaxpp.engine.options import make_plan
from jaxpp.errors import DeviceError
from tests.gpu.stand_in import GTX_970, H100, P100, RTX_4090, V100, CUDAError
from tests.support import python

ORDINALS = fused.ordinals
MODEL, CLOUD = pp.models.lotka_volterra, pp.cloud([0.5, 0.5], [2, 2], n=301)


def run(t=(1, 20), **options):
    return pp.simulate(MODEL, CLOUD, t, **options)


def test_members_spread_over_all_gpus_in_bounded_launches(gpus, monkeypatch):
    stand_in = gpus(3)
    monkeypatch.setattr(driver, "_MOST_BUDGET", driver.FIRST_BUDGET)
    found = run(t := np.linspace(0, 100, 150))
    assert found.backend == "llvm" and np.array_equal(found.log_y, run(t, device="cpu").log_y)
    assert [stand_in.launches[i][0].members for i in range(3)] == [101, 101, 99]
    assert all(sum(not one.fresh for one in own) > 3 for own in stand_in.launches.values())
    assert pp.simulate(MODEL, t=1).ok


def test_less_memory_means_smaller_shares(gpus):
    stand_in = gpus()
    stand_in.memory = 10**6
    assert np.array_equal(run(backend="llvm").log_y, run(device="cpu").log_y)
    assert max(one.members for one in stand_in.launches[0]) < 301


@pytest.mark.parametrize(("seconds", "factor"), [(0.001, 4), (0.05, 2), (0.2, 0.5)])
def test_the_budget_follows_the_clock(gpus, monkeypatch, seconds, factor):
    stand_in = gpus()
    clock = types.SimpleNamespace(perf_counter=lambda: seconds * len(stand_in.launches[0]))
    monkeypatch.setattr(driver, "time", clock)
    run(np.linspace(0, 20, 150))
    first, second, *_ = stand_in.launches[0]
    assert second.budget == pytest.approx(factor * first.budget, abs=2)


def test_memory_goes_back_to_the_device_after_each_run(gpus):
    stand_in = gpus()
    assert run().backend == "llvm" and stand_in.launches[0]
    assert not stand_in.live and not stand_in.pooled


@pytest.mark.parametrize("card", [P100, V100, RTX_4090])
def test_cards_from_sm_60_on_run_the_fused_kernel(gpus, card):
    stand_in = gpus([card])
    assert np.array_equal(run(backend="llvm").log_y, run(device="cpu").log_y)
    assert stand_in.launches[card]


def test_an_old_card_does_not_take_the_kernel_from_a_good_one(gpus):
    stand_in = gpus([GTX_970, H100])
    with pytest.warns(pp.JaxppWarning, match="GTX 970 is older than sm_60.*other GPUs") as said:
        runs = [run(), run()]
    assert len(said) == 1 and [one.backend for one in runs] == ["llvm", "llvm"]
    assert np.array_equal(runs[0].log_y, run(device="cpu").log_y)
    stand_in.gpus = [GTX_970]
    with pytest.raises(pp.JaxppError, match="older than sm_60"):
        run(backend="llvm")
    stand_in.gpus = [H100]
    assert run(backend="llvm").backend == "llvm"


def test_a_small_launch_is_spread_over_the_multiprocessors(gpus, monkeypatch):
    stand_in = gpus()
    monkeypatch.setattr(fused, "_MOST_BYTES", 2**31)
    pp.simulate(MODEL, pp.cloud([0.5, 0.5], [2, 2], n=5000), 0.1)
    assert stand_in.launches[H100][0].block == 32  # 157 blocks for 132 multiprocessors
    pp.simulate(MODEL, pp.cloud([0.5, 0.5], [2, 2], n=140_000), 1e-3, chunk=140_000)
    assert stand_in.launches[H100][-1].block == 64  # 132 times 32 blocks of 32 would not hold them


@given(st.integers(1, 2**18), st.integers(1, 200), st.sampled_from([(2048, 32), (1536, 16)]))
def test_a_block_is_the_smallest_that_fills_the_card(members, multiprocessors, limits):
    card = cards.Card("any", (8, 0), multiprocessors, *limits, 1e9, 2)
    block, room = cards.threads_in_a_block(card, members), multiprocessors * card.resident_blocks
    wanted = min(members, multiprocessors * card.resident_threads)
    assert block in (32, 64, 128) and block * room >= wanted
    assert block == 32 or block // 2 * room < wanted


def spoil(ordinal, memory):
    numbers = memory[1024:].view(float)
    numbers[(numbers > 0.1) & (numbers < 10)] *= 1 + 1e-7


def crash(*_):
    raise CUDAError("CUDA_ERROR_ILLEGAL_ADDRESS")


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ({"refusal": "CUDA_ERROR_INVALID_PTX"}, "INVALID_PTX"),
        ({"memory": 100}, "memory ran out"),
        ({"tamper": spoil}, "differ from the CPU"),
    ],
)
@pytest.mark.slow
def test_a_failure_warns_once_and_xla_takes_over(gpus, fault, words):
    vars(gpus()).update(fault)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        runs = [run(), run()]
    assert [words in str(one.message) for one in said] == [True]
    assert [one.backend for one in runs] == ["xla", "xla"]
    np.testing.assert_allclose(runs[0].log_y, run(device="cpu").log_y, atol=1e-9)
    with pytest.raises(pp.JaxppError, match=words):
        run(backend="llvm")


def test_a_lack_of_memory_is_not_held_against_a_card(gpus):
    stand_in = gpus()
    stand_in.memory = 100
    with pytest.raises(pp.JaxppError, match="memory ran out"):
        run(backend="llvm")
    stand_in.memory = 2**30
    assert run(backend="llvm").ok.all()


@pytest.mark.filterwarnings("ignore:.*CUDA_ERROR_ILLEGAL_ADDRESS")  # cuda.core, closing the stream
def test_after_a_fault_that_lasts_the_user_is_told_to_start_again(gpus):
    gpus().tamper = crash
    for backend in ("auto", "llvm", "auto"):
        with pytest.raises(DeviceError, match=r"again, with backend='xla'.*ILLEGAL_ADD") as raised:
            run(backend=backend)
        assert "'auto'" not in str(raised.value)
        assert str(raised.value).endswith(str(raised.value.__cause__))


def test_an_interrupt_ends_the_launches_and_frees_the_memory(gpus, monkeypatch):
    stand_in, launched, tasks = gpus(), threading.Event(), []
    stand_in.tamper = lambda *_: launched.set()

    def interrupted(task):
        tasks.append(task)
        task.add_done_callback(lambda _: launched.set())
        launched.wait()
        raise KeyboardInterrupt

    monkeypatch.setattr(fused, "outcome", interrupted)
    with pytest.raises(KeyboardInterrupt):
        run(1e9)
    tasks[0].result()
    assert stand_in.launches[0] and not stand_in.live


@pytest.mark.slow
@pytest.mark.parametrize(
    ("before", "words"),
    [("", "GPU 999"), ("import sys; sys.modules['cuda'] = None;", "extra cuda12 or cuda13")],
)
def test_the_lack_of_a_driver_or_of_the_library_is_survived(before, words):
    # So short a run leaves no fate to be checked, which for a few members is done on the CPU.
    script = f"""{before}import jaxpp as pp
from jaxpp.engine import devices
devices.cuda_ordinal = lambda _: 999
print(pp.simulate(pp.models.lotka_volterra, pp.cloud([1, 1], [2, 2], n=300), 1e-3).backend)"""
    done = python("-c", script)
    assert done.stdout == "xla\n" and "kernel failed" in done.stderr and words in done.stderr


class Card(types.SimpleNamespace):
    platform, device_kind = "gpu", "card"
    client = types.SimpleNamespace(platform_version="cuda 12090")

    def memory_stats(self):
        return {"bytes_limit": 2**36}


def test_which_gpus_are_used(gpus, monkeypatch):
    gpus()
    other = Card(client=types.SimpleNamespace(platform_version="rocm"), local_hardware_id=0)
    seen = [Card(local_hardware_id=2), Card(local_hardware_id=0), other]
    monkeypatch.setattr(devices, "devices_for", lambda _: seen)
    assert ORDINALS(make_plan({}), 10**5) == ORDINALS(make_plan({"device": "gpu"}), 1) == [2, 0]
    assert ORDINALS(make_plan({}), 10) == []


def test_the_least_batch_follows_the_card_and_the_cpu(gpus, monkeypatch):
    def fewest(card, **options):
        return fused.fewest_members(card, make_plan({"threads": 16} | options))

    gpus()
    monkeypatch.setattr(fused.cpu, "host", lambda: types.SimpleNamespace(vector_bytes=32))
    # 64 lanes at 3 GHz, against a warp that takes 4 cycles for an operation, or 16 on two units.
    assert fewest(H100) == round(64 * 4 * 3 / 1.98) and fewest(RTX_4090) == round(64 * 48 / 2.52)
    assert fewest(RTX_4090, dtype="float32") == round(128 * 4 * 3 / 2.52)
    monkeypatch.setattr(devices, "devices_for", lambda _: [Card(local_hardware_id=RTX_4090)])
    plan = make_plan({"threads": 16})
    assert ORDINALS(plan, 1200) == [] and ORDINALS(plan, 1250) == [RTX_4090]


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
@pytest.mark.versions  # it fails if any kind of kernel leaves the compiler
def test_ptx_is_written_without_a_gpu(tmp_path):
    done = python("-m", "jaxpp", "check-device", "--ptx", tmp_path, "--json")
    assert len(json.loads(done.stdout)["files"]) > 12
    assert ".entry kernel" in (tmp_path / "simulate.ptx").read_text()


@given(st.integers(64, 3 * 10**6), st.integers(1, 8))
def test_xla_gives_every_gpu_a_share_and_pads_little(count, cards):
    members = Members(np.broadcast_to(0.0, (count, 3)), np.zeros((count, 0)), {}, {})
    size = xla.block_size(Card(), make_plan({}), members, None, count=cards)
    share = devices.shares(count, cards, size)
    assert share <= size <= max(2 * share, 64) and -(-count // share) % cards == 0


def test_only_a_lack_of_memory_halves_a_block():
    sizes, members = [], Members(np.zeros((5, 1)), np.zeros((5, 0)), {}, {})

    def failing(block, _):
        sizes.append(block.size)
        raise jax.errors.JaxRuntimeError("INTERNAL" if len(sizes) > 1 else "RESOURCE_EXHAUSTED")

    with pytest.raises(jax.errors.JaxRuntimeError, match="INTERNAL"):
        xla.map_blocks(failing, make_plan({}), members)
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
    members, own = xla.in_precision((call.members, call.own), call.plan.dtype)
    arguments = call.kernel.block_arguments(call.system, call.plan, members, own, call.shared)
    block = call.kernel.jitted.trace(*arguments)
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
