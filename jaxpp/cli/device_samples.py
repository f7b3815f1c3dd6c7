"""A small call of each kind of kernel, for `jaxpp check-device`."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import jax

import jaxpp as pp
from jaxpp.engine.choosing import method_for
from jaxpp.engine.kernels import Call, first_call
from jaxpp.modeling.language.files import from_tables
from jaxpp.modeling.model import Model
from jaxpp.simulation.times import even_times

_POND = {
    "parameters": {"K": 3},
    "growth": {"prey": "1 - prey/K - hunter/(1 + prey)", "hunter": "prey/(1 + prey) - 0.4"},
    "initial": {"prey": 1, "hunter": 1},
}
_VOLES = {"parameters": {"K": 1}, "growth": {"vole": "K - vole"}}
_CULL = {"set": {"prey": "prey/2"}}


def _samples(model: Model, y0: Any) -> dict[str, tuple[str, Callable[[], Any]]]:
    """By kind: the kernel's function, and a call that launches it."""
    import diffrax

    def pond(**more: Any) -> Model:
        return from_tables(_POND | more)

    def main() -> Any:
        return pp.simulate(model, y0, even_times(model, 0, min(model.example.t_end, 100), 101))

    plain, noisy = pond(), pond(noise={"prey": 0.3, "hunter": 0.1})
    culled, pulsed = (
        pond(events=[{"when": "prey > 1.2", **_CULL}]),
        pond(events=[{"every": 2, **_CULL}]),
    )
    seasonal, fed = pond(parameters={"K": "3 + sin(t)"}), pond(definitions={"fed": "prey*hunter"})
    growth = {**_POND["growth"], "hunter": "prey/(1 + prey) - m"}  # type: ignore[dict-item]
    paired = pond(parameters={"K": 3, "m": 0.4}, growth=growth)
    counts = ([0, 1, 2, 3], [[1, 1], [1.2, 1.1], [1.2, 1.3], [1.1, 1.5]])
    small, series = from_tables(_VOLES), ([0, 1, 2, 3, 4], [1, 1.2, 1.1, 0.8, 0.9])
    voles = from_tables(_VOLES | {"noise": {"vole": 0.1}})
    lagged = {"definitions": {"felt": "N(t - 1)"}, "growth": {"N": "1 - felt"}}
    felt = from_tables(lagged | {"initial": {"N": 2}})
    follower = {"leader": "-0.01", "follower": "1 + leader/50 - follower"}
    drifting = from_tables({"growth": follower, "initial": {"leader": 1, "follower": 1}})
    risk: dict[str, Any] = dict(t=5, threshold=0.5, replicates=8, seed=1, shared_noise=True)
    return {
        "simulate": ("_trajectory", main),
        "float32": ("_trajectory", lambda: pp.simulate(plain, t=20, dtype="float32")),
        "stiff": (
            "_trajectory",
            lambda: pp.simulate(plain, t=5, solver=diffrax.Kvaerno5()),
        ),
        "events": ("_with_states_at_events", lambda: pp.simulate(culled, t=20)),
        "delays": ("_trajectory", lambda: pp.simulate(pp.models.wangersky_cunningham, t=20)),
        "delayed_definitions": ("_with_the_past", lambda: pp.simulate(felt, t=3)),
        "delayed_cycles": ("_path", lambda: pp.limit_cycle(pp.models.hutchinson)),
        "collocation": ("_at_states", lambda: pp.limit_cycle(pp.models.hutchinson)),
        "delayed_lyapunov": ("stretching", lambda: pp.lyapunov(felt, t=10, transient=2)),
        "iterates": ("_iterated", lambda: pp.orbit_diagram(pp.models.ricker, "r", [2.3], t=64)),
        "maps": ("_trajectory", lambda: pp.simulate(pp.models.flour_beetle, t=20)),
        "noise": ("_trajectory", lambda: pp.simulate(noisy, t=5, seed=1)),
        "noise_step": ("_cell", lambda: pp.extinction_risk(noisy, **risk)),
        "risk": ("_passing", lambda: pp.extinction_risk(noisy, **risk)),
        "quantities": ("_measured", lambda: pp.measure(plain, "mean(prey)/lowest(prey)", t=20)),
        "losses": ("_trajectory", lambda: pp.simulate(plain, t=20, extinct_below=0.7)),
        "survey": ("_surveyed", lambda: pp.survey(plain, t=20, extinct_below=1e-6)),
        "drifts": ("_tangent", lambda: pp.simulate(drifting, t=100)),
        "definitions": ("_defined", lambda: pp.simulate(fed, t=1)),
        "equilibria": ("_newton", lambda: pp.equilibria(plain)),
        "normal_forms": (
            "_expanded",
            lambda: pp.bifurcation_curves(paired, {"K": (1, 4), "m": (0.3, 0.5)}, kinds="hopf"),
        ),
        "invasion": ("_windows", lambda: pp.invasion_rates(plain, t=20)),
        "lyapunov": ("_stretching", lambda: pp.lyapunov(plain, t=20)),
        "extrema": (
            "member_events",
            lambda: pp.orbit_diagram(plain, "K", [3], t=20, transient=5),
        ),
        "pulses": (
            "_after_jumps",
            lambda: pp.orbit_diagram(pulsed, "K", [3], t=20, transient=5),
        ),
        "cycles": ("_leg", lambda: pp.limit_cycle(plain)),
        "seasons": ("_sampled", lambda: pp.limit_cycle(seasonal)),
        "fit": ("path", lambda: pp.fit(plain, counts, starts=4)),
        "fit_at_rest": ("_resting", lambda: pp.fit(small, series, y0="equilibrium", starts=4)),
        "process_noise": (
            "filtered",
            lambda: pp.fit(voles, series, process_noise=True, errors=0.1),
        ),
        "fit_starts": ("_rates", lambda: pp.fit(plain, counts, starts=4)),
    }


def calls(model: Model, y0: Any) -> Iterator[tuple[str, Call]]:
    """Each kind with a launch of its kernel, by a GPU's method. The first simulates `model`."""
    for kind, (function, sample) in _samples(model, y0).items():
        with jax.default_device(jax.devices("cpu")[0]):
            call = first_call(function, sample)
        method = method_for(call.system, call.plan, on_gpu=True)
        yield kind, call._replace(plan=replace(call.plan, solver=method))
