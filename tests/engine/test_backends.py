"""Which back end runs, that results say so, and that the two agree."""

import gc
import json
import os
import signal
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpp as pp
from jaxpp.compiler import cpu
from jaxpp.engine.backends import kept_code, lanes
from jaxpp.engine.kernels import Kernel
from jaxpp.modeling.language import operations
from tests.support import (
    assert_alike,
    command_line,
    noisy,
    python,
    structured,
    with_events,
    written,
)

MODEL, CLOUD = pp.models.lotka_volterra, pp.cloud([0.5, 0.5], [2, 2], n=203)


def calling_back(function):
    def growth(t, x, p):
        return jax.pure_callback(function, x, x, vmap_method="expand_dims")

    return pp.Model(growth, species="x", initial=[1.0])


@pytest.mark.slow
@pytest.mark.versions
def test_both_give_the_same_members_and_say_which_ran():
    ours, theirs = (pp.simulate(MODEL, CLOUD, [1, 20], backend=b) for b in ("auto", "xla"))
    assert (ours.backend, theirs.backend) == ("llvm", "xla")
    assert (ours.settings["backend"], theirs.settings["backend"]) == ("llvm", "xla")
    np.testing.assert_allclose(ours.log_y, theirs.log_y, rtol=0, atol=1e-10)


def test_no_bit_of_a_member_depends_on_its_neighbours_the_threads_or_the_width(monkeypatch):
    y0, t = np.array(CLOUD), np.linspace(0, 20, 300)
    expected = pp.simulate(MODEL, y0, t, threads=1).log_y
    y0[::2] = [1e300, 0]
    for threads in (2, 7):
        np.testing.assert_array_equal(
            pp.simulate(MODEL, y0, t, threads=threads).log_y[1::2], expected[1::2]
        )
    np.testing.assert_array_equal(pp.simulate(MODEL, y0[7], t).log_y, expected[7])
    for width in (1, 16):
        monkeypatch.setattr(kept_code, "_SLOTS", type(kept_code._SLOTS)())
        monkeypatch.setattr(cpu, "best_width", lambda *_, width=width: width)
        monkeypatch.setenv("JAXPP_CACHE_DIR", os.devnull)
        np.testing.assert_array_equal(pp.simulate(MODEL, y0[1::2], t).log_y, expected[1::2])


def test_work_that_the_callers_thread_hands_over_is_finished(monkeypatch):
    expected = pp.simulate(MODEL, CLOUD, 50).log_y
    monkeypatch.setattr(lanes, "_BRIEF", 1e9)
    monkeypatch.setattr(lanes, "_UNWATCHED_OPERATIONS", 10**6)
    for threads in (1, 3):
        np.testing.assert_array_equal(
            pp.simulate(MODEL, CLOUD, 50, threads=threads).log_y, expected
        )


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-7), ("float32", 2e-4)])
@pytest.mark.slow
@pytest.mark.versions
def test_everything_in_a_model_files_language_compiles(dtype, tolerance):
    from scipy.integrate import solve_ivp

    sizes = {name: count or 3 for name, (_, count) in operations.FUNCTIONS.items()}
    terms = [f"{name}({', '.join(['0.3 + x/9', 'a', 't/4'][:n])})" for name, n in sizes.items()]
    terms += [f"(t {sign} a)" for sign in operations.COMPARISONS]
    terms += ["(t > a and x > 0 or not t > 1)", "x**a", "x**-2", "t % a", "a**x"]
    model = written(params={"a": 0.7}, x=f"({' + '.join(terms)})/40 - x")
    run = pp.simulate(model, t=2, backend="llvm", dtype=dtype, rtol=tolerance / 100)
    exact = solve_ivp(model.derivatives, (0, 2), [1.0], rtol=1e-11, atol=1e-12).y[0, -1]
    assert run.y.dtype == dtype and run.y[0] == pytest.approx(exact, rel=tolerance)


@pytest.mark.slow
@pytest.mark.versions
def test_a_callback_runs_in_xla_and_shares_no_code_with_another():
    for rate in (1.0, -2.0):
        model = calling_back(lambda x, rate=rate: np.full_like(x, rate))
        run = pp.simulate(model, t=1)
        assert run.backend == "xla" and run.log_y[0] == pytest.approx(rate)
    with pytest.raises(pp.JaxppError, match="'llvm' cannot compile the primitive 'pure_callback'"):
        pp.simulate(model, t=1, backend="llvm")


@pytest.mark.slow
def test_an_unusual_primitive_runs_in_xla_and_a_large_web_is_compiled():
    model = pp.Model(lambda t, x, p: jax.scipy.special.erf(t) + 0 * x, species="x", initial=[1])
    run = pp.simulate(model, t=1)
    assert run.backend == "xla" and run.log_y[0] == pytest.approx(0.4860649581, rel=1e-7)
    web = pp.models.generalized_lotka_volterra(35)  # its matrix's product is a loop
    runs = [pp.simulate(web, t=5, backend=backend) for backend in ("xla", "auto")]
    assert [run.backend for run in runs] == ["xla", "llvm"]
    np.testing.assert_allclose(runs[0].y, runs[1].y, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.versions
def test_a_fault_in_the_compiler_leaves_the_work_to_xla(monkeypatch):
    monkeypatch.setattr(kept_code, "_SLOTS", type(kept_code._SLOTS)())
    monkeypatch.setattr(cpu, "machine_code", lambda *_: 1 / 0)
    monkeypatch.setenv("JAXPP_CACHE_DIR", os.devnull)
    assert pp.simulate(MODEL, CLOUD, 1).backend == "xla"
    with pytest.raises(pp.JaxppError, match="ZeroDivisionError"):
        pp.simulate(MODEL, CLOUD, 1, backend="llvm")


WITHOUT_LLVMLITE = """
import sys; sys.modules["llvmlite"] = None
import jaxpp as pp
run = pp.simulate(pp.models.lotka_volterra, [0, 1], 1)
print(run.backend, run.y[1].round(4))
pp.simulate(pp.models.lotka_volterra, t=1, backend="llvm")
"""


@pytest.mark.slow
def test_without_llvmlite_everything_runs_in_xla():
    done = python("-c", WITHOUT_LLVMLITE)
    assert done.stdout.split() == ["xla", "0.3679"] and "llvmlite does not work" in done.stderr


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pp.simulate(MODEL, t=1, backend="lvm"), "Did you mean 'llvm'"),
        (lambda: pp.equilibria(MODEL, backend=["xla"]), "Unknown backend"),
        (lambda: pp.solve(MODEL, t=1, backend="llvm"), "pure JAX"),
    ],
)
def test_a_choice_that_cannot_be_honoured_is_refused(call, message):
    with pytest.raises(pp.JaxppError, match=message):
        call()


@pytest.mark.parametrize("suffix", ["json", "nc", "csv"])
def test_the_record_is_saved(tmp_path, suffix):
    assert (
        pp.load(pp.save(pp.simulate(MODEL, t=[0, 1]), tmp_path / f"run.{suffix}")).backend == "llvm"
    )


def test_the_record_comes_from_workers_and_from_every_part_of_a_store(tmp_path):
    with ThreadPoolExecutor(2) as pool:
        assert pp.summarize(MODEL, CLOUD, 1, executor=pool, backend="xla").backend == "xla"
    store = tmp_path / "run.zarr"
    assert pp.simulate(MODEL, CLOUD, 1, store=store, chunk=64).backend == "llvm"
    assert pp.simulate(MODEL, CLOUD, 1, store=store, backend="xla").backend == "llvm"  # it is whole
    (store / "status" / "c" / "1").unlink()
    pp.simulate(MODEL, CLOUD, 1, store=store, backend="xla")
    assert pp.load(store).backend == "llvm+xla"
    assert pp.load(pp.save(pp.equilibria(MODEL), tmp_path / "points.json")).backend == "llvm"


def test_a_lone_member_takes_little_more_memory_than_its_result():
    pp.simulate(MODEL, t=1)
    tracemalloc.start()
    run = pp.simulate(MODEL, t=np.linspace(0, 10, 20_001))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10 * run.y.nbytes


def test_code_from_the_disk_needs_no_diffrax():
    pp.simulate(written(x="1 - x/7"), t=1)
    script = (
        "import sys, jaxpp as pp; from tests.support import written\n"
        "print(pp.simulate(written(x='1 - x/7'), t=99).y[0].round(5), 'diffrax' in sys.modules)"
    )
    assert python("-c", script).stdout.split() == ["7.0", "False"]


ENDLESS = """
import signal, threading, jaxpp as pp
from jaxpp.compiler.executable import Launch
signal.signal(signal.SIGINT, signal.default_int_handler)
work, idle = Launch.work, threading.Event()
def watched(launch, *arguments, **options):
    if threading.current_thread() is not threading.main_thread():
        print("running", flush=True)
        work(launch, *arguments, **options)
        return idle.set()
    return work(launch, *arguments, **options)
for _ in range(3):  # so that the next launch is expected to be brief
    pp.simulate(pp.models.lotka_volterra, t=1)
Launch.work = watched
try:
    pp.simulate(pp.models.lotka_volterra, t=1e9)
except KeyboardInterrupt:
    print("stopped", idle.wait(), pp.simulate(pp.models.lotka_volterra, t=1).ok)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGINT")
def test_ctrl_c_stops_the_compiled_code_itself():
    process = subprocess.Popen([sys.executable, "-c", ENDLESS], stdout=subprocess.PIPE, text=True)
    try:
        assert process.stdout.readline() == "running\n"
        process.send_signal(signal.SIGINT)
        assert process.communicate(timeout=1800)[0].split()[-3:] == ["stopped", "True", "True"]
    finally:
        process.kill()


@pytest.mark.slow
def test_the_commands_take_the_choice_and_heal_xlas_cache(tmp_path):
    def run(*more):
        done = command_line(
            *("simulate", "lotka_volterra", "--json", "--out", tmp_path, *more),
            env=os.environ | {"JAXPP_CACHE_DIR": str(tmp_path / "cache")},
        )
        assert done.stderr == ""
        return json.loads(done.stdout)["backend"]

    assert [run(), run("--backend", "xla")] == ["llvm", "xla"]
    sizes = {path: path.stat().st_size for path in (tmp_path / "cache").glob("jit_trajectory*")}
    for path in sizes:
        os.truncate(path, 100)
    assert run("--backend", "xla") == "xla"
    assert sizes and all(path.stat().st_size > 100 for path in sizes)


CYCLING = pp.models.rosenzweig_macarthur
SEASONAL = CYCLING.with_params(m="0.2 + (t % 1 < 0.1)")
GROWING = written(params={"r": 1}, x="r"), ([0, 1, 2, 3], [1, 2, 4.1, 7.9])
SETTLED = (
    written(params={"K": 1}, entries={"noise": {"x": 0.1}}, x="K - x"),
    (range(6), [1, 1.2, 1.1, 0.8, 0.9, 1.1]),
)
AT_REST = dict(y0="equilibrium", process_noise=True, errors=0.1, particles=0, starts=4)
CALLS = {
    "simulate": lambda **b: pp.simulate(SEASONAL, CLOUD, [3, 9], threshold=0.4, **b),
    "float32": lambda **b: pp.simulate(MODEL, CLOUD, 3, dtype="float32", **b),
    "implicit": lambda **b: pp.simulate(MODEL, CLOUD, 3, solver=diffrax.Kvaerno5(), **b),
    "lyapunov": lambda **b: pp.lyapunov(CYCLING, CLOUD, t=20, **b),
    "invasion_rates": lambda **b: pp.invasion_rates(CYCLING, [1, 0], t=20, **b),
    "limit_cycle": lambda **b: pp.limit_cycle(CYCLING, **b),
    "orbit_diagram": lambda **b: pp.orbit_diagram(
        SEASONAL, "K", [3], t=9, section="stroboscopic", **b
    ),
    "equilibria": lambda **b: pp.equilibria(CYCLING, **b),
    "definitions": lambda **b: pp.simulate(structured("warming_pond"), t=[3, 9], **b),
    "groups": lambda **b: pp.simulate(structured("sick_prey"), t=[3, 9], **b),
    "events": lambda **b: pp.orbit_diagram(with_events("threshold_harvest"), "p", [0.5], t=9, **b),
    "persistence": lambda **b: pp.persistence(CYCLING, **b),
    "regimes": lambda **b: pp.regimes(CYCLING, pp.grid(K=[1, 4]), **b),
    "basins": lambda **b: pp.basins(CYCLING, CLOUD, **b),
    "continuation": lambda **b: pp.continuation(CYCLING, "K", (0.5, 4), **b),
    "curves": lambda **b: pp.bifurcation_curves(
        CYCLING, {"K": (1, 4), "m": (0.1, 0.4)}, kinds="hopf", **b
    ),
    "analyze": lambda **b: pp.analyze(CYCLING, starts=8, **b),
    "risk": lambda **b: pp.extinction_risk(
        noisy("logistic"), t=2, threshold=0.5, replicates=9, shared_noise=True, **b
    ),
    "survey": lambda **b: pp.survey(CYCLING, t=20, extinct_below=0.3, **b),
    "drifts": lambda **b: pp.simulate(
        pp.Model({"a": "-0.01", "b": "1 + a/50 - b"}, initial=[1, 1]), t=100, **b
    ),
    "measure": lambda **b: pp.measure(CYCLING, "mean(prey) + lowest(prey)", t=20, **b),
    "before_events": lambda **b: pp.simulate(with_events("threshold_harvest"), t=9, **b),
    "fit": lambda **b: pp.fit(*GROWING, **b),
    "process_noise": lambda **b: pp.fit(*SETTLED, **AT_REST, **b),
    "delayed_cycle": lambda **b: pp.limit_cycle(pp.models.hutchinson, **b),
    "delayed_lyapunov": lambda **b: pp.lyapunov(pp.models.hutchinson, t=20, transient=5, **b),
    "delayed_definitions": lambda **b: pp.simulate(
        written(initial=[2], entries={"definitions": {"felt": "x(t - 1)"}}, x="1 - felt"), t=3, **b
    ),
    "map": lambda **b: pp.simulate(pp.models.flour_beetle, t=9, **b),
    "map_diagram": lambda **b: pp.orbit_diagram(pp.models.ricker, "r", [2.3], **b),
}


@pytest.mark.slow
def test_every_call_honours_the_choice_and_every_kernel_agrees_with_xla(monkeypatch):
    call, seen = Kernel.__call__, set()

    def compared(kernel, system, plan, *arguments, **options):
        found = call(kernel, system, plan, *arguments, **options)
        if (
            plan.backend == "llvm"
            and (key := (kernel, system, plan.solver, plan.dtype)) not in seen
        ):
            seen.add(key)
            with ThreadPoolExecutor(1) as aside:  # where the result's record does not see it
                other = replace(plan, backend="xla")
                expected = aside.submit(call, kernel, system, other, *arguments, **options).result()
            assert_alike(found, expected, 300 * plan.rtol, kernel.function.__name__)
        return found

    monkeypatch.setattr(Kernel, "__call__", compared)
    for name, make in CALLS.items():
        assert [make(backend=b).backend for b in ("llvm", "xla")] == ["llvm", "xla"], name
    assert {key[0] for key in seen} == {
        k
        for k in gc.get_objects()
        if type(k) is Kernel and k.function.__module__.startswith("jaxpp")
    }


def test_models_that_differ_only_in_a_derivative_rule_are_told_apart():
    def model(slope):
        same = jax.custom_jvp(lambda x: x)
        same.defjvp(lambda x, dx: (x[0], slope * dx[0]))
        return pp.Model(lambda t, x, p: 1 - same(x) * jnp.ones(1), species="x")

    assert model(1.0).equations == model(1.0).equations != model(2.0).equations
