"""Workers, however many and however late, and the quotas of containers and schedulers."""

import concurrent.futures
import os
import threading
import time

import numpy as np
import pytest

import jaxpp as pp
from jaxpp.engine import jobs, quotas, remote
from jaxpp.engine.backends import xla
from jaxpp.engine.ensemble import make_ensemble
from jaxpp.engine.options import make_plan

MODEL = pp.models.lotka_volterra


def cloud(n):
    return pp.cloud([0.5, 0.5], [2, 2], n=n)


class Cluster:
    """Stands in for a Dask client. Its workers arrive once it holds tasks, and then run them."""

    def __init__(self, workers):
        self.workers, self.held, self.sizes, self.pool = workers, [], [], None

    def get_executor(self, pure):
        return self

    def nthreads(self):
        return {"late": self.workers} if self.held else {}

    def submit(self, work, task, members):
        self.sizes.append(members.size)
        self.held.append((future := concurrent.futures.Future(), work, task, members))
        if len(self.held) == self.workers:
            threading.Thread(target=self.serve, daemon=True).start()
        return future

    def serve(self):
        for turn in range(10**6):
            while turn == len(self.held):
                time.sleep(0.001)
                if self.pool == "closed":
                    return
            future, work, *arguments = self.held[turn]
            future.set_result(work(*arguments))


def test_a_thousand_workers_that_come_late_all_get_work():
    cluster = Cluster(1000)  # it does nothing until it holds a task for each
    run = pp.simulate(MODEL, cloud(20_000), 1, executor=cluster)
    cluster.pool = "closed"
    assert len(cluster.sizes) >= 1000 and sum(cluster.sizes) == 20_000
    np.testing.assert_array_equal(run.y, pp.simulate(MODEL, cloud(20_000), 1).y)


@pytest.mark.parametrize(("chunk", "fewest", "most"), [(None, 6, 100), (16, 250, 250)])
def test_quick_chunks_share_a_task_unless_their_size_was_chosen(monkeypatch, chunk, fewest, most):
    monkeypatch.setattr(remote, "_TASK_SECONDS", 1e6)
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        tasks, submit = [], pool.submit
        pool.submit = lambda *task: tasks.append(task) or submit(*task)
        run = pp.simulate(MODEL, cloud(4000), 1, executor=pool, chunk=chunk)
    assert fewest <= len(tasks) <= most and (run.y == pp.simulate(MODEL, cloud(4000), 1).y).all()


def test_an_executor_that_has_closed_is_reported_and_the_store_resumes(tmp_path):
    call = dict(y0=cloud(2000), t=1, chunk=50, store=tmp_path / "run.zarr")
    pool = concurrent.futures.ThreadPoolExecutor(1)
    with pytest.raises(pp.JaxppError, match=r"was lost.*the same call resumes"):
        pp.simulate(MODEL, executor=pool, progress=lambda *_: pool.shutdown(), **call)
    np.testing.assert_array_equal(
        pp.simulate(MODEL, **call).y, pp.simulate(MODEL, cloud(2000), 1).y
    )


@pytest.mark.parametrize("fate", ["never ends", "is cancelled"])
def test_a_scheduler_that_goes_away_with_the_last_tasks(monkeypatch, fate):
    class Gone(Cluster):
        def nthreads(self):
            if self.held and fate == "never ends":
                raise TimeoutError
            return {"one": 1}

        def submit(self, *_):
            self.held.append(future := concurrent.futures.Future())
            if fate == "is cancelled":
                future.cancel()
            return future

    monkeypatch.setattr(remote, "_RECOUNT_SECONDS", 0.01)
    with pytest.raises(pp.JaxppError, match="was lost"):
        pp.simulate(MODEL, cloud(10), 1, executor=Gone(1))


@pytest.mark.slow
@pytest.mark.versions
def test_a_dask_cluster_that_closes_in_mid_run():
    from distributed import Client, LocalCluster

    here = dict(host="127.0.0.1", dashboard_address="127.0.0.1:0")
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, **here) as cluster,
        Client(cluster) as client,
        pytest.raises(pp.JaxppError, match="the same call resumes"),
    ):
        close = lambda *_: cluster.close()  # noqa: E731
        pp.simulate(MODEL, cloud(2000), 5, executor=client, chunk=50, progress=close)


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """Sets up a machine of 64 cores, with these control-group files and scheduler's settings."""

    def make(membership="", files=(), **settings):
        for name, content in {"membership": membership, **dict(files)}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(content)
        for name in (*quotas._CORES_OF_A_JOB, "SLURM_MEM_PER_NODE", "SLURM_MEM_PER_CPU", *settings):
            monkeypatch.setenv(name, settings.get(name, ""))

    monkeypatch.setattr(quotas, "_GROUPS", tmp_path)
    monkeypatch.setattr(quotas, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    for name in ("_group_cores", "_group_memory"):
        monkeypatch.setattr(quotas, name, getattr(quotas, name).__wrapped__)
    return make


@pytest.mark.parametrize(
    ("setup", "count"),
    [
        (dict(files={"cpu.max": "max 100000"}), 64),
        (dict(files={"cpu.max": "150000 100000"}), 2),
        (dict(membership="0::/job/step", files={"job/cpu.max": "300000 100000"}), 3),
        (dict(files={"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}), 64),
        (
            dict(
                membership="4:cpu,cpuacct:/job",
                files={"cpu/job/cpu.cfs_quota_us": "400\n", "cpu/job/cpu.cfs_period_us": "100\n"},
            ),
            4,
        ),
        (dict(SLURM_CPUS_PER_TASK="5"), 5),
    ],
)
def test_threads_keep_to_a_quota(machine, setup, count):
    machine(**setup)
    assert quotas.cores() == count


@pytest.mark.parametrize(
    "setup",
    [
        dict(files={"memory.max": str(2**28)}),
        dict(
            membership="0::/job/step",
            files={"job/memory.max": str(2**28), "job/step/memory.max": "max"},
        ),
        dict(membership="7:memory:/job", files={"memory/job/memory.limit_in_bytes": str(2**28)}),
        dict(SLURM_MEM_PER_NODE="256"),
        dict(SLURM_MEM_PER_CPU="64", SLURM_CPUS_ON_NODE="4"),
    ],
)
def test_chunks_and_blocks_keep_to_a_quota(machine, setup):
    machine(**setup)
    assert quotas.machine_memory() == 2**28
    ensemble, plan = make_ensemble(MODEL, cloud(10**5), None), make_plan({})
    assert jobs.Job(None, ensemble, plan, member_bytes=10**6).chunk <= 2**28 / 10**7
    web = ensemble.take(0, 1).at(np.zeros((1, 500)))
    assert xla.block_size(xla.devices_for("cpu")[0], plan, web, None) <= 2
