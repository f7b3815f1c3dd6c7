import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import xarray
import zarr

import jaxpp as pp
from tests.support import DATA, python

MODEL, T = pp.models.lotka_volterra, [0, 1, 5]
CLOUD = pp.cloud([0.5, 0.5], [2, 2], n=1000, seed=4)


def stored(path, model=MODEL, y0=CLOUD, t=T, **options):
    return pp.simulate(model, y0, t, store=path, **{"chunk": 200} | options)


def contents(path):
    return {
        file: (file.stat().st_mtime_ns, file.read_bytes())
        for file in path.rglob("*")
        if file.is_file()
    }


def assert_same(run, y0=CLOUD, t=T, **options):
    assert run.to_xarray().identical(pp.simulate(MODEL, y0, t, **options).to_xarray())


@pytest.mark.parametrize(
    "call",
    [
        {},
        dict(y0=[1, 2], t=3),
        dict(y0=[1, 2], params=pp.grid(alpha=[1, 2, 3], beta=np.linspace(1, 2, 230))),
    ],
)
def test_a_store_holds_what_memory_would(tmp_path, call):
    assert_same(stored(tmp_path / "run.zarr", threads=1, **call), **call)
    assert_same(pp.load(tmp_path / "run.zarr"), **call)
    with xarray.open_zarr(tmp_path / "run.zarr", chunks=None) as data:
        assert data.complete and data.equals(pp.load(tmp_path / "run.zarr").to_xarray())


def test_large_arrays_stay_on_disk(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxpp.simulation.store._LOADED_BYTES", 0)
    run = stored(tmp_path / "run.zarr")
    assert isinstance(run.y, zarr.Array) and str(run) == str(pp.simulate(MODEL, CLOUD, T))
    assert pp.plot(run).axes


def test_only_missing_or_cut_chunks_are_redone(tmp_path):
    path = tmp_path / "run.zarr"
    stored(path)
    (path / "status" / "c" / "1").unlink()
    (path / "y" / "c" / "3" / "0" / "0").write_bytes(b"cut")
    with pytest.raises(pp.JaxppError, match="400 of 1,000 members are missing"):
        pp.load(path)
    reports = []
    assert_same(stored(path, chunk=64, progress=lambda done, _: reports.append(done)))
    assert reports == [800, 1000]


@pytest.mark.parametrize(
    ("change", "named"),
    [
        (dict(model=pp.models.rosenzweig_macarthur), "model"),
        (dict(model=MODEL.with_params(alpha=1.1)), "parameters"),
        (dict(y0=pp.cloud([0.5, 0.5], [2, 2], n=1000, seed=5)), "seed"),
        (dict(y0=np.array(CLOUD) + 1e-9), "starts"),
        (dict(t=[0, 2, 5]), "times"),
        (dict(rtol=1e-6), "rtol"),
    ],
)
def test_another_run_is_refused_and_the_store_left_alone(tmp_path, change, named):
    stored(tmp_path / "run.zarr")
    before = contents(tmp_path)
    with pytest.raises(ValueError, match=f"differs in .*{named}"):
        stored(tmp_path / "run.zarr", **change)
    assert contents(tmp_path) == before


def test_someone_elses_folder_is_refused(tmp_path):
    (tmp_path / "thesis.tex").write_text("mine")
    with pytest.raises(pp.JaxppError, match="not a store"):
        stored(tmp_path)
    assert [file.name for file in tmp_path.iterdir()] == ["thesis.tex"]


def test_a_failing_write_is_resumed(tmp_path, monkeypatch):
    write, calls = zarr.Array.__setitem__, iter(range(1000))

    def disk_fills(array, *arguments):
        if next(calls) == 20:
            raise OSError(28, "No space left on device")
        write(array, *arguments)

    monkeypatch.setattr(zarr.Array, "__setitem__", disk_fills)
    with pytest.raises(OSError, match=r"No space.*resume"):
        stored(tmp_path / "run.zarr")
    with xarray.open_zarr(tmp_path / "run.zarr", chunks=None, consolidated=False) as data:
        assert not data.complete and (data.status == pp.Status.PENDING).sum() == 600
    assert_same(stored(tmp_path / "run.zarr"))


KILLED = """
import os, pathlib, signal, sys
import jaxpp as pp
replace, calls = pathlib.Path.replace, iter(range(10**6))
def dying(*arguments):
    if next(calls) == int(sys.argv[2]):
        os.kill(os.getpid(), signal.SIGKILL)
    return replace(*arguments)
pathlib.Path.replace = dying
y0 = pp.cloud([0.5, 0.5], [2, 2], n=1000, seed=4)
pp.simulate(pp.models.lotka_volterra, y0, [0, 1, 5], store=sys.argv[1], chunk=200)
"""


@pytest.mark.parametrize(
    "renames", [*(pytest.param(n, marks=pytest.mark.slow) for n in (3, 13, 14, 21, 54)), 33]
)
def test_sigkill_at_any_point(tmp_path, renames):
    assert python("-c", KILLED, tmp_path / "run.zarr", renames).returncode == -signal.SIGKILL
    if renames < 53:
        with pytest.raises(pp.JaxppError):
            pp.load(tmp_path / "run.zarr")
    assert_same(stored(tmp_path / "run.zarr"))


@pytest.mark.slow
def test_ctrl_c_stops_a_long_run_and_says_how_to_resume(tmp_path):
    arguments = "-m jaxpp simulate lotka_volterra --members 3000000 --t-end 2000 --store run.zarr"
    with subprocess.Popen(
        [sys.executable, *arguments.split()], cwd=tmp_path, stderr=subprocess.PIPE, text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    ) as process:  # fmt: skip
        while process.poll() is None and not (tmp_path / "run.zarr/status/c/0").exists():
            time.sleep(0.1)
        process.send_signal(signal.SIGINT)
        error = process.communicate(timeout=1800)[1]
    assert process.returncode == 130 and "resume" in error and "Traceback" not in error


def test_first_passages_and_summaries_without_trajectories():
    y0, t = pp.cloud([0, 0.5], [0, 9], n=3000), [1, 2, 3]
    run = pp.simulate(MODEL, y0, t, threshold=1)
    np.testing.assert_allclose(run.first_below, np.log(np.maximum(y0, 1)), atol=1e-7)
    summary, levels = (
        pp.summarize(MODEL, y0, t, threshold=1, chunk=700),
        (0.05, 0.25, 0.5, 0.75, 0.95),
    )
    for name in ("y", "first_below"):
        expected = np.quantile(getattr(run, name), levels, 0, method="inverted_cdf")
        np.testing.assert_allclose(getattr(summary, name), expected, rtol=1.01 * summary.resolution)
    np.testing.assert_allclose(summary.above, (run.y >= 1).mean(0))
    assert summary.dying.tolist() == [0, 1] and pp.plot(summary).axes


def test_a_cycling_species_does_not_hide_anothers_first_passage():
    run = pp.simulate(
        pp.models.hybrid_food_chain.scenario("d2_bistable"),
        t=np.arange(0, 600, 0.05),
        threshold=[0.5, 1e-30, 1e-6],
    )
    first = [run.t[np.argmax(run.y[:, 0] < 0.5)], np.inf, run.t[np.argmax(run.y[:, 2] < 1e-6)]]
    np.testing.assert_allclose(run.first_below, first, atol=0.05)


def test_stores_of_every_released_format_open():
    assert pp.load(DATA / "formats" / "1" / "store.zarr").y[0, 1, 1] == pytest.approx(np.exp(-1))
