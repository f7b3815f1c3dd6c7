"""Reference answers and small helpers that several test files share."""

import bisect
import contextlib
import functools
import itertools
import json
import os
import subprocess
import sys
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxpp as pp

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"
SHARED = ROOT.parent / "shared" / "data"
needs_shared = pytest.mark.skipif(not SHARED.exists(), reason="third-party data files are absent")
ANSWERS = json.loads((DATA / "published" / "answers.json").read_text())
REFERENCE = {
    path.stem: json.loads(path.read_text())["scenarios"]
    for path in sorted((DATA / "reference").glob("*.json"))
}


@functools.cache
def published(name):
    return pp.load_model(DATA / "published" / f"{name}.toml")


def slow_unless(quick):
    return () if quick else pytest.mark.slow


def scenarios(key, quick=None):
    """Parametrises a test by `model` and `expected`, over the scenarios that have `key`.

    Every model costs seconds of compiling, so `quick` may name the one for the quick tier.
    """
    cases = [
        pytest.param(
            pp.models.get(name).scenario(label),
            entry[key],
            id=f"{name}-{label}",
            marks=slow_unless(quick in (None, name)),
        )
        for name, entries in REFERENCE.items()
        for label, entry in entries.items()
        if key in entry
    ]
    return pytest.mark.parametrize(("model", "expected"), cases)


@functools.cache
def structured(name):
    return pp.load_model(DATA / "structured" / f"{name}.toml")


@functools.cache
def with_events(name):
    return pp.load_model(DATA / "events" / f"{name}.toml")


def written(table="growth", params=None, initial=None, entries=None, **equations):
    """A model from expressions, as a file would give it."""
    from jaxpp.modeling.language.files import from_tables

    start = dict(zip(equations, initial or [1.0] * len(equations)))
    tables = {table: equations, "parameters": params or {}, "initial": start}
    return from_tables(tables | (entries or {}))


@contextlib.contextmanager
def counting_compilations():
    """By either back end, and whether or not the code is found on disk."""
    from jaxpp.compiler import building

    events = []

    def listen(event, _seconds, **_):
        if event.endswith("backend_compile_duration"):
            events.append(event)

    def counted(*arguments, build=building.build, **options):
        events.append("llvm")
        return build(*arguments, **options)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        with mock.patch.object(building, "build", counted):
            yield events
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def python(*arguments, **options):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, timeout=1800, **options)


def command_line(*arguments, **options):
    return python("-m", "jaxpp", *arguments, **options)


def noisy(name):
    return pp.load_model(DATA / "noise" / f"{name}.toml")


def assert_mean(samples, right):
    """Within four standard errors."""
    error = samples.std() / np.sqrt(samples.size)
    assert abs(samples.mean() - right) <= 4 * error + 1e-9, (samples.mean(), right, error)


BY_THE_STEPS = {"floats", "integers", "steps", "peaks", "end", "t_end"}


def assert_alike(found, expected, tolerance, name):
    """Two back ends' results of the kernel of that name."""
    assert type(found) is type(expected)
    if name == "_cell":
        return np.testing.assert_array_equal(found, expected)
    if name in ("_expanded", "_tangent"):
        return np.testing.assert_allclose(found, expected, 1e-10, 1e-12)
    if name == "_newton":  # from a start that leads nowhere, rounding decides where the search ends
        assert (found.converged == expected.converged).mean() > 0.98
        found, expected = (
            run.pick(found.converged & expected.converged) for run in (found, expected)
        )
    found, expected = found.arrays(), expected.arrays()
    assert np.isin(found.get("status", pp.Status.OK), (pp.Status.OK, pp.Status.MAX_STEPS)).any()
    # Rounding can change a step, and with it the next step's size.
    np.testing.assert_allclose(found.get("steps", 0), expected.get("steps", 0), 0.05, 4)
    if "judged" in found:  # its last row has the peaks
        found["judged"], expected["judged"] = (a["judged"][..., :2, :] for a in (found, expected))
    for arrays in (a for a in (found, expected) if "log" in a):
        arrays |= {k: v for k, v in arrays.pop("log")._asdict().items() if v is not None}
    for key in found.keys() - BY_THE_STEPS:
        assert found[key].dtype == expected[key].dtype
        np.testing.assert_allclose(found[key], expected[key], tolerance, tolerance, err_msg=name)


def in_chromium(address, folder, wait=0):
    """The page's HTML once its scripts have had `wait` milliseconds of the browser's own clock."""
    off = ["gpu", "quic", "background-networking", "component-update", "sync"]
    flags = ["--headless", "--no-first-run", "--dump-dom", *(f"--disable-{part}" for part in off)]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    flags += [f"--virtual-time-budget={wait}"] * bool(wait)
    command = ["chromium", *flags, f"--user-data-dir={folder / 'profile'}", address]
    return subprocess.run(command, capture_output=True, text=True, timeout=1800).stdout


def by_steps(field, y0, shortest, end, history=None, stops=()):
    """A delay equation `field(t, x, past)` by SciPy's method of steps, as a function of time."""
    starts, pieces, x = [], [], np.array(y0, float)

    def path(t):
        if not starts or t < 0:
            return np.array(y0 if history is None else history(t), float)
        return pieces[bisect.bisect_right(starts, t) - 1](t)

    edges = np.union1d(np.arange(0, end, shortest), [*stops, end])
    for a, b in itertools.pairwise(edges):
        # At the very end of the first piece, the past is still the history.
        past = path if a else lambda t: path(min(t, -1e-300))
        tight = {"rtol": 1e-12, "atol": 1e-14, "dense_output": True}
        run = solve_ivp(field, (a, b), x, "DOP853", args=(past,), **tight)
        starts.append(a)
        pieces.append(run.sol)
        x = run.y[:, -1]
    return path
