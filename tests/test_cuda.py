"""Every kernel lowers for CUDA, and none calls back to the host."""

import gc

import diffrax
import jax
import numpy as np
import pytest

import jaxpp as pp
from jaxpp.cli import device_samples
from jaxpp.engine.choosing import method_for
from jaxpp.engine.kernels import Kernel, first_call
from jaxpp.engine.totals import with_levels
from tests.support import noisy, structured, with_events, written

MODEL = pp.models.rosenzweig_macarthur
SEASONAL = MODEL.with_params(m="0.2 + (t % 1 < 0.1)")


def launched(function, kind):
    """Only the first launch of a call that has many."""
    call = first_call(function, device_samples._samples(MODEL, None)[kind][1])
    call.kernel(*call[1:6], rows=call.rows)


CALLS = [
    lambda: pp.simulate(MODEL, t=1),
    lambda: pp.simulate(SEASONAL, t=1, dtype="float32"),
    lambda: pp.simulate(MODEL, t=1, solver=diffrax.Kvaerno5()),
    lambda: pp.simulate(pp.models.generalized_lotka_volterra(20), t=1),
    lambda: pp.simulate(structured("warming_pond"), t=1),
    lambda: pp.equilibria(structured("stage_predator")),
    lambda: pp.limit_cycle(with_events("economic_threshold")),
    lambda: pp.simulate(with_events("sliding_policy"), t=1),
    lambda: pp.simulate(noisy("logistic"), t=1, threshold=0.5, shared_noise=True),
    lambda: pp.limit_cycle(MODEL),
    lambda: pp.lyapunov(MODEL, t=1),
    lambda: pp.orbit_diagram(SEASONAL, "K", [3], t=1, section="stroboscopic"),
    lambda: pp.fit(written(params={"r": 1}, x="r"), ([0, 1, 2], [1, 2, 4.1])),
    lambda: launched("_with_states_at_events", "events"),
    lambda: launched("filtered", "process_noise"),
    lambda: pp.survey(MODEL, t=1, extinct_below=1e-6),
    lambda: pp.simulate(pp.Model({"a": "-0.01", "b": "1 + a/50 - b"}, initial=[1, 1]), t=100),
    lambda: pp.measure(MODEL, "mean(prey)/lowest(prey)", t=1),
    lambda: launched("_expanded", "normal_forms"),
    lambda: launched("_resting", "fit_at_rest"),
    lambda: pp.limit_cycle(pp.models.hutchinson),
    lambda: pp.lyapunov(pp.models.hutchinson, t=20),
    lambda: pp.simulate(written(entries={"definitions": {"felt": "x(t - 1)"}}, x="1 - felt"), t=2),
    lambda: pp.orbit_diagram(pp.models.ricker, "r", [2.3]),
    lambda: pp.simulate(pp.models.flour_beetle, t=5),
]


def assert_lowers(function, *arguments):
    text = jax.export.export(function, platforms=["cuda"])(*arguments).mlir_module()
    assert "stablehlo." in text and "callback" not in text and "lapack" not in text


def test_solve_and_its_gradient():
    def end(K):
        return pp.solve(MODEL, t=[1.0, 2.0], params={"K": K}).y.sum()

    assert_lowers(jax.jit(jax.vmap(jax.value_and_grad(end))), np.ones(4))


def test_the_check_can_fail():
    with pytest.raises((AssertionError, NotImplementedError, ValueError)):
        assert_lowers(jax.jit(lambda x: jax.pure_callback(np.sin, x, x)), np.ones(1))


@pytest.mark.slow
def test_every_kernel(monkeypatch):
    """XLA's own program is lowered, as where the fused kernel fails. The CPU then goes on."""
    run, seen = Kernel.__call__, set()

    def checked(kernel, system, plan, members, own=(), shared=(), *more, **options):
        if (key := (kernel, system, plan.solver)) not in seen:
            seen.add(key)
            held = with_levels(system.dynamics, members)
            leaves, tree = jax.tree.flatten(
                kernel.block_arguments(system, plan, held, own, shared)[2:]
            )

            def block(*flat):
                arguments = jax.tree.unflatten(tree, flat)
                return jax.tree.leaves(kernel.jitted(system, method_for(system, plan), *arguments))

            arrays = map(np.asarray, leaves)
            assert_lowers(
                jax.jit(block),
                *(a.astype(plan.dtype) if a.dtype.kind == "f" else a for a in arrays),
            )
        return run(kernel, system, plan, members, own, shared, *more, **options)

    monkeypatch.setattr(Kernel, "__call__", checked)
    for call in CALLS:
        call()
    for name in pp.__all__:
        getattr(pp, name)
    kernels = (k for k in gc.get_objects() if type(k) is Kernel)
    assert {key[0] for key in seen} == {k for k in kernels if "jaxpp" in k.function.__module__}
