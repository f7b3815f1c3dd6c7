"""Stiffness, jumps, several devices and several workers."""

import json
import multiprocessing
import os
import signal
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import jax.numpy as jnp
import numpy as np
import pytest

import jaxpp as pp
from jaxpp.engine.backends import xla
from tests.support import ANSWERS, command_line, published, python, written

MODEL, CLOUD = pp.models.rosenzweig_macarthur, pp.cloud([0.5, 0.5], [2, 2], n=2000)


def test_only_the_stiff_member_is_redone_and_the_result_says_so():
    known = ANSWERS["oregonator"]["state"]
    run = pp.simulate(
        published("oregonator"), t=known["t"], params={"s": [77.27, 1], "q": [8.375e-6, 0.1]}
    )
    np.testing.assert_allclose(run.y[0], known["y"], rtol=1e-5)
    assert run.stiff.tolist() == [True, False] and "1 of 2 were stiff" in str(run)


@pytest.mark.parametrize(
    ("forcing", "integral"),
    [
        ("1e6*(abs(t - 700) < width)", 2),
        ("where(t % 100 < width, 1e5, 0)", 1),
        pytest.param("max(0, 1 - abs(t - 700)/width)/width", 1, marks=pytest.mark.slow),
        pytest.param(
            "exp(-((t - 700)/(1e3*width))^2)/(1e3*width)", np.sqrt(np.pi), marks=pytest.mark.slow
        ),
        pytest.param("(sin(t) > 0.999999)", 159 * 2 * np.arccos(0.999999), marks=pytest.mark.slow),
    ],
)
def test_a_short_pulse_is_never_stepped_over(forcing, integral):
    run = pp.simulate(written(params={"h": forcing, "width": 1e-6}, x="-h"), t=999)
    assert run.log_y[0] == pytest.approx(-integral, rel=1e-5)


def test_seasons_in_python_code_and_per_member_are_met_exactly():
    def growth(t, x, p):
        table = jnp.array([0.0, 2.0, 0.5])[jnp.floor(t).astype(int) % 3]
        return [table - jnp.where(t % 1 < p["season"], 3.0, 0.0)]

    seasons = np.array([0.001, 0.25, 0.7])
    run = pp.simulate(
        pp.Model(growth, species="x", params={"season": 0}), [1], 30, {"season": seasons}
    )
    np.testing.assert_allclose(run.log_y[:, 0], 25 - 90 * seasons, atol=1e-9)


DEVICES = """
import jax, numpy as np, jaxpp as pp
from jaxpp.engine.kernels import Kernel
launch, used = Kernel.launch, set()
def watched(*arguments):
    result = launch(*arguments)
    used.update(jax.tree.leaves(result)[0].devices())
    return result
Kernel.launch = watched
y0, model = pp.cloud([0.5, 0.5], [2, 2], n=20_000), pp.models.lotka_volterra
spread = pp.simulate(model, y0, 50, backend="xla")
alone = pp.simulate(model, y0, 50, device="cpu:2", backend="xla")
print(len(used), np.array_equal(spread.y, alone.y))
"""


@pytest.mark.slow
def test_several_devices(tmp_path):
    environment = os.environ | {"XLA_FLAGS": "--xla_force_host_platform_device_count=3"}
    done = python("-c", DEVICES, env=environment)
    assert done.stdout.split() == ["3", "True"], done.stderr
    check = command_line(
        "check-device", "--device", "cpu:1", "--members", 500, "--json", env=environment
    )
    assert check.returncode == 0 and json.loads(check.stdout)["agree"]


@pytest.mark.slow
@pytest.mark.versions
def test_the_block_is_halved_when_memory_runs_out(monkeypatch):
    launch, expected = xla._Sweep.launch, pp.simulate(MODEL, CLOUD, 9).y

    sizes = []

    def cramped(sweep, *share):
        sizes.append(sweep.size)
        if sweep.size > 32:
            raise MemoryError
        launch(sweep, *share)

    monkeypatch.setattr(xla._Sweep, "launch", cramped)
    np.testing.assert_allclose(pp.simulate(MODEL, CLOUD, 9, backend="xla").y, expected, rtol=1e-10)
    assert set(sizes) == {64, 32}


def test_an_accelerators_block_follows_its_memory():
    from jaxpp.engine.ensemble import members_of
    from jaxpp.engine.options import make_plan

    def size(memory):
        device = type(
            "Device", (), {"platform": "gpu", "memory_stats": lambda _: {"bytes_limit": memory}}
        )()
        return xla.block_size(device, make_plan({}), members_of(MODEL, np.zeros((10**6, 2))), None)

    assert size(2**28) == size(2**29) / 2 < size(2**35)


def test_any_executor_gives_the_same_members():
    with ThreadPoolExecutor(2) as pool:
        np.testing.assert_array_equal(
            pp.simulate(MODEL, CLOUD, 9, executor=pool).y, pp.simulate(MODEL, CLOUD, 9).y
        )
    with (
        ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool,
        pytest.raises(pp.JaxppError, match="spawn"),
    ):
        pp.simulate(MODEL, CLOUD, 9, executor=pool)


@pytest.mark.slow
def test_a_process_pool_takes_a_model_that_cannot_be_imported():
    model = pp.Model(lambda t, x, p: p["r"] - x, species=("a", "b"), params={"r": lambda t: 1 + t})
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        np.testing.assert_array_equal(
            pp.simulate(model, CLOUD, 2, executor=pool).y, pp.simulate(model, CLOUD, 2).y
        )


@pytest.fixture(scope="module")
def client():
    from distributed import Client, LocalCluster

    settings = dict(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    with (
        LocalCluster(**settings, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}) as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.mark.slow
def test_every_batched_call_on_a_dask_cluster(client, tmp_path):
    K = np.linspace(0.5, 4, 300)
    for call in (
        lambda **on: pp.lyapunov(MODEL, t=100, params={"K": K}, **on).exponents,
        lambda **on: pp.orbit_diagram(MODEL, "K", K, **on).points,
        lambda **on: pp.regimes(MODEL, {"K": K}, **on).exponent,
        lambda **on: pp.basins(MODEL, CLOUD[:300], **on).labels,
    ):
        np.testing.assert_allclose(call(executor=client), call(), rtol=1e-9, atol=1e-12)
    done = command_line(
        "simulate",
        MODEL.name,
        "--members",
        500,
        "--scheduler",
        client.scheduler.address,
        cwd=tmp_path,
    )
    assert "500 members" in done.stdout, done.stderr


@pytest.mark.slow
def test_a_dask_worker_killed_mid_run(client, tmp_path):
    victims = list(client.run(os.getpid).values())[:1]

    def kill_once(done, _):
        if done > 400 and victims:
            os.kill(victims.pop(), signal.SIGKILL)

    run = pp.simulate(
        MODEL, CLOUD, 500, store=tmp_path / "run.zarr", executor=client, progress=kill_once
    )
    assert not victims
    np.testing.assert_array_equal(run.y, pp.simulate(MODEL, CLOUD, 500).y)
