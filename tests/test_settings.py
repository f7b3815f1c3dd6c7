"""Settings that users make for their own code change none of jaxpp's answers."""

import json
import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpp as pp
from jaxpp.modeling.language.writing import to_tables
from tests.support import ROOT, python, written

STRICT = {
    "JAX_NUMPY_DTYPE_PROMOTION": "strict",
    "JAX_NUMPY_RANK_PROMOTION": "raise",
    "JAX_DEBUG_NANS": "1",
    "JAX_DEBUG_INFS": "1",
    "JAX_CHECK_TRACER_LEAKS": "1",
    "JAX_TRANSFER_GUARD": "disallow",
    "JAX_DISABLE_JIT": "1",
}
QUICK = """
def growth(t, x, p):
    return 1 - x[0] / p["K"] - x[1] / (1 + x[0]), x[0] / (1 + x[0]) - 0.4
model = pp.Model(growth, species=("prey", "predator"), params=dict(K=2.0), initial=[1, 1])
keep(pp.simulate(model, [[1, 1], [1, 0]], t=5).y, pp.equilibria(model).summary())
"""
THE_REST = """
import jax
from tests.support import noisy, structured, with_events, written
cycling, t = model.with_params(K=3.0), np.arange(12.0)
results = [
    pp.simulate(model, [[1, 1], [1, 0], [1, 1e-300]], t=[1, 5000], backend="xla"),
    pp.simulate(model, t=5, dtype="float32"),
    pp.simulate(written(x="-x - 300*(t % 1 < 0.5)"), t=20),
    pp.simulate(with_events("economic_threshold"), t=20),
    pp.simulate(structured("warming_pond"), t=20),
    pp.extinction_risk(noisy("logistic"), t=2, threshold=0.5, replicates=50, seed=1),
    pp.persistence(structured("stage_predator")),
    pp.limit_cycle(cycling),
    pp.lyapunov(cycling, t=50),
    pp.continuation(model, "K", span=(0.3, 3)),
    fit := pp.fit(model, (t, pp.simulate(cycling, t=t).y * (1 + 0.02 * np.cos(7 * t))[:, None])),
    fit.forecast(15),
]
with tempfile.TemporaryDirectory() as folder:
    for result in results:
        pp.plot(result)
        keep(str(result), str(pp.load(pp.save(result, f"{folder}/result.json"))))
keep(fit.profile(), repr(model.extended({"c": 1}).structure()), model.derivatives(0, [1, 2]))
keep([one.margin for one in pp.criteria(pp.models.hybrid_food_chain).values()])
keep(pp.log_likelihood(model, (t, fit.predict(t).y))({"K": 3.0}, [1, 1], 0.1))
with jax.transfer_guard("allow"), jax.disable_jit(False), jax.debug_nans(False), \\
        jax.debug_infs(False):
    keep(jax.jit(jax.grad(lambda K: pp.solve(model, t=5, params={"K": K}).y[0]))(2.0))
"""


def answers(script, folder, settings):
    """With an empty cache, since code from the disk is not traced."""
    head = f"""
import json, tempfile, numpy as np, jaxpp as pp
np.seterr(all={"'raise'" if settings else None})
def keep(*values):
    for value in values:
        print(json.dumps(value, default=lambda array: np.asarray(array).tolist()))
"""
    env = os.environ | settings | {"JAXPP_CACHE_DIR": str(folder)}
    done = python("-c", head + script, env=env, cwd=ROOT)
    assert done.returncode == 0, done.stderr[-3000:]
    return list(map(json.loads, done.stdout.splitlines()))


@pytest.mark.slow
def test_the_checking_switches_of_jax_and_numpy(tmp_path):
    strict = answers(QUICK + THE_REST, tmp_path / "strict", STRICT)
    assert len(strict) > 30 and strict == answers(QUICK + THE_REST, tmp_path / "plain", {})


def test_the_switches_are_left_as_they_were(monkeypatch):
    monkeypatch.setenv("JAXPP_CACHE_DIR", os.devnull)
    with jax.numpy_dtype_promotion("strict"), np.errstate(all="raise"):
        model = pp.Model(lambda t, x, p: -900.25 + 0 * x, species=["n"], initial=[1])
        assert pp.simulate(model, t=1).log_y[0] == pytest.approx(-900.25)
        assert jax.numpy_dtype_promotion.value == "strict" and np.geterr()["under"] == "raise"


def test_a_store_is_of_format_3_whatever_zarr_is_set_to(tmp_path):
    import zarr

    model, y0 = pp.models.lotka_volterra, pp.cloud([0.5, 0.5], [2, 2], n=20)
    with zarr.config.set({"default_zarr_format": 2, "array.order": "F"}):
        run = pp.simulate(model, y0, t=[1, 2], store=tmp_path / "run.zarr", chunk=8)
    assert np.array_equal(run.y, pp.simulate(model, y0, t=[1, 2]).y)
    assert np.array_equal(pp.load(tmp_path / "run.zarr").y, run.y)
    assert json.loads((tmp_path / "run.zarr" / "zarr.json").read_text())["zarr_format"] == 3


def test_composite_primitives_are_read_as_plain_arithmetic():
    """Later releases of JAX make `log2` one primitive."""

    def derivatives(t, x, p):
        return x * jnp.log2(8 / x)

    model = pp.Model(derivatives=derivatives, species=["n"], initial=[1])
    plain = pp.Model(derivatives=lambda t, x, p: x * jnp.log(8 / x), species=["n"], initial=[1])
    assert model.structure() == plain.structure()
    assert "log(" in to_tables(model)["derivatives"]["n"]


@pytest.mark.slow
@pytest.mark.versions
def test_a_vector_of_switches_does_not_abort_xla():
    """With AVX-512 it does, if XLA is told to prefer vectors of that width."""
    script = """
import jax.numpy as jnp, numpy as np, jaxpp as pp
growth = lambda t, x, p: 1 - x - jnp.where(x[0] > p["steps"], 0.02, 0).sum()
model = pp.Model(growth, species=["n"], params=dict(steps=np.linspace(0.2, 0.7, 6)), initial=[0.1])
print(pp.simulate(model, t=40, backend="xla").y[0])"""
    done = python("-c", script, env={k: v for k, v in os.environ.items() if k != "XLA_FLAGS"})
    assert float(done.stdout) == pytest.approx(1 - 6 * 0.02, abs=1e-6)


@pytest.mark.slow
def test_without_the_libraries_of_some_formats_only_those_formats_fail(tmp_path):
    env = {k: v for k, v in os.environ.items() if k != "JAXPP_CACHE_DIR"}
    env |= {"PYTHONPATH": f"{ROOT}/tests/gpu/site:{ROOT}", "XDG_CACHE_HOME": str(tmp_path)}
    command = ("-m", "jaxpp", "simulate", "lotka_volterra", "--store", "run.zarr")
    done = python(*command, env=env, cwd=tmp_path)
    assert done.returncode == 2 and "needs zarr" in done.stderr and "Traceback" not in done.stderr
    script = "import jaxpp as pp; print(pp.simulate(pp.models.lotka_volterra, t=1).backend)"
    assert python("-c", script, env=env).stdout == "llvm\n"
    assert list((tmp_path / "jaxpp").glob("*.kernel-cache"))


KNOTS, RATES = np.array([0, 100, 101, 102, 365.0]), np.array([0.01, 0.01, -2, 0.01, 0.01])


@pytest.mark.parametrize(
    ("rate", "integral"),
    [
        (lambda t, x: jnp.interp(t % 365, KNOTS, RATES), 2 * np.trapezoid(RATES, KNOTS)),
        (lambda t, x: jax.nn.softplus(-t), np.pi**2 / 12),
        (lambda t, x: jnp.where(t / 9 != t / 9, 0, 0.01), 7.3),
        (lambda t, x: 0.01 * jnp.hypot(3 * x, 4 * x) / x, 36.5),
        (lambda t, x: jnp.where(x > jnp.inf, 0, 0.01), 7.3),
    ],
    ids=["interp", "softplus", "a test for NaN", "hypot", "a threshold at infinity"],
)
def test_the_guards_inside_jaxs_functions_do_not_stall_a_run(rate, integral):
    """Which guards a function has differs between releases."""
    model = pp.Model(lambda t, x, p: rate(t, x) + 0 * x, species=["n"], initial=[1])
    assert pp.simulate(model, t=730, max_steps=5000).log_y[0] == pytest.approx(integral, 1e-6)


def test_a_comparison_that_cannot_be_decided_ends_the_run():
    run = pp.simulate(written(x="if(t/3 < t/3, 0, 1)"), t0=1, t=9)
    assert run.status == pp.Status.STEP_TOO_SMALL


def test_float32_says_what_it_loses_at_each_edge_of_a_season():
    with pytest.warns(pp.JaxppWarning, match=r"about 0\.003 is lost.*t = 2020"):
        pp.simulate(written(x="0.2 - 10*(t % 1 < 0.02)"), t0=1990, t=2020, dtype="float32")


@pytest.mark.parametrize(
    ("intake", "verdict"),
    [
        (lambda x: jnp.select([x < 50], [x / 50], 1.0), "permanent"),
        (lambda x: jnp.select([x < 20, x < 50], [x / 50, x * x / 1000], 2.5), "permanent"),
        (lambda x: x / 50 * jax.nn.softmax(jnp.array([x / 100, 1.0]))[0], "undetermined"),
    ],
)
@pytest.mark.slow
@pytest.mark.versions
def test_an_intake_that_is_hard_to_read_is_not_taken_for_a_quota(intake, verdict):
    def derivatives(t, x, p):
        prey, hunter = x
        return prey * (1 - prey / 100) - intake(prey) * hunter, (0.3 * intake(prey) - 0.1) * hunter

    model = pp.Model(derivatives=derivatives, species=("prey", "hunter"), initial=(20, 3))
    assert pp.persistence(model).verdict in ("permanent", verdict)


def test_a_quota_in_a_season_that_no_sample_meets_is_still_a_quota():
    model = written("derivatives", n="n*(1 - n) - if(t % 365 < 0.001, 5, 0)")
    assert model.structure()["roles"] == {"n": "drained"} and not model.dynamics().unread
