"""A store is resumed only by its own run and one writer, and holds only what is on the disk."""

import os
import shutil

import diffrax
import jax
import numpy as np
import pytest
import xarray
import zarr

import jaxpp as pp
from tests.support import DATA, written

MODEL, A, B = pp.models.lotka_volterra, [1.0, 2.0, 3.0], [0.1, 0.2, 0.3]
STARTS = np.array([[1.0, 1], [2, 1], [3, 1]])


@pytest.mark.parametrize("early", [False, True], ids=["today's", "without details"])
def test_a_grid_with_its_axes_in_another_order_is_refused(tmp_path, early):
    pp.simulate(MODEL, t=1, params=pp.grid(alpha=A, beta=B), store=tmp_path / "s")
    if early:
        del zarr.open_group(tmp_path / "s", use_consolidated=False).attrs["details"]
    with pytest.raises(pp.JaxppError, match="order of the parameters' axes"):
        pp.simulate(MODEL, t=1, params=pp.grid(beta=B, alpha=A), store=tmp_path / "s")
    assert pp.simulate(MODEL, t=1, params=pp.grid(alpha=A, beta=B), store=tmp_path / "s").ok.all()


def calling_back(rate):
    def growth(t, x, p):
        return jax.pure_callback(lambda x: rate * x, x, x, vmap_method="expand_dims")

    return pp.Model(growth, species="x", initial=[1.0])


def kvaerno(rtol):
    return diffrax.Kvaerno3(root_finder=diffrax.VeryChord(rtol=rtol, atol=rtol))


@pytest.mark.parametrize(
    ("first", "second", "named"),
    [
        (*(dict(y0=np.broadcast_to(a, (3, 3, 2))) for a in (STARTS, STARTS[:, None])), "starts"),
        (dict(), dict(solver=diffrax.Tsit5()), "solver"),
        (dict(solver=kvaerno(1e-6)), dict(solver=kvaerno(1e-3)), "solver"),
        pytest.param(
            *(dict(model=calling_back(r)) for r in (-1, -2)), "model", marks=pytest.mark.slow
        ),
    ],
)
def test_runs_that_differ_in_less_obvious_ways_are_refused(tmp_path, first, second, named):
    usual = dict(model=MODEL, t=1, store=tmp_path / "s")
    for _ in range(2):
        assert pp.simulate(**usual | first).ok.all()
    with pytest.raises(pp.JaxppError, match=f"differs in {named}"):
        pp.simulate(**usual | second)


def test_a_store_of_the_first_release_is_resumed(tmp_path):
    path = shutil.copytree(DATA / "formats" / "1" / "store.zarr", tmp_path / "s")
    whole = pp.load(path)
    (path / "status" / "c" / "0").unlink()
    again = pp.simulate(whole.model, whole.y0, whole.t, store=path)
    np.testing.assert_allclose(again.y, whole.y, rtol=1e-10)


def test_a_second_writer_is_refused_while_the_first_writes(tmp_path):
    refusals = []

    def run(progress=None):
        return pp.simulate(MODEL, STARTS, 1, store=tmp_path / "s", chunk=1, progress=progress)

    def meanwhile(*_):
        with pytest.raises(pp.JaxppError, match="another process is writing") as refusal:
            run()
        refusals.append(refusal)

    assert (run(meanwhile).y == run().y).all() and len(refusals) == 3


def test_a_chunk_is_marked_done_only_after_its_files_are_synced(tmp_path, monkeypatch):
    path, synced, checked, fsync = tmp_path / "s", set(), [], os.fsync

    def watched(descriptor):
        for status in path.glob("status/c/[0-9]"):
            for name in ("y", "log_y", "fate", "steps"):
                chunk = path / name / "c" / status.name
                checked.extend(
                    p.stat().st_ino in synced for p in (status, chunk, *chunk.rglob("*"))
                )
        synced.add(os.fstat(descriptor).st_ino)
        fsync(descriptor)

    monkeypatch.setattr(os, "fsync", watched)
    pp.simulate(MODEL, STARTS, [1, 2], store=path, chunk=1)
    assert checked and all(checked)


def test_no_two_folders_differ_only_in_case(tmp_path):
    model = written(params=dict.fromkeys(["K", "k", "T", "Y", "aux"], 1.0), x="K - k*T*Y*aux*x")
    axes = {name: [1.0, 2.0] for name in model.params}
    run = pp.simulate(model, t=[1, 2], params=pp.grid(**axes), store=tmp_path / "s")
    names = [entry.name.casefold() for entry in (tmp_path / "s").iterdir()]
    assert len(set(names)) == len(names) and "aux" not in names
    with xarray.open_zarr(tmp_path / "s", chunks=None) as data:
        assert data.y.dims == ("K", "k_", "T_", "Y_", "aux_", "t", "species")
        assert (data.y.values == run.y).all() and data.k_.values.tolist() == [1, 2]
