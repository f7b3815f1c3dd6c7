"""5000 members with periodic pulses, and with a threshold, against plain diffrax and heyoka."""

from collections.abc import Callable
from typing import Any

import numpy as np

from experiments.benchmarks.harness import entry, race, show
from experiments.benchmarks.peers import jax_in_float64, plain_solve, with_heyoka

MEMBERS, END, PERIOD, LIMIT = 5000, 100.0, 3.3, 1.5
PULSES = int(END // PERIOD)
STARTS = np.random.default_rng(0).uniform(0.5, 1.4, (MEMBERS, 2))
# The share of each species that an event leaves, and what it releases.
KEPT, RELEASED = (
    np.array([0.5, 0.9]),
    {"pulses": np.array([0, 1.0]), "threshold": np.array([0, 0.3])},
)


def growth(pest: Any, enemy: Any) -> list[Any]:
    return [1 - pest / 10 - 0.5 * enemy, 0.2 * pest / (1 + 0.1 * pest) - 0.3]


def jaxpp(kind: str, **options: Any) -> Callable[[], Any]:
    import jaxpp as pp

    trigger: Any = {"every": PERIOD} if kind == "pulses" else {"when": f"pest > {LIMIT}"}
    values = {"pest": f"{KEPT[0]}*pest", "enemy": f"{KEPT[1]}*enemy + {RELEASED[kind][1]}"}
    model = pp.Model(
        lambda t, x, p: growth(*x),
        species=("pest", "enemy"),
        events=[pp.Event(**trigger, set=values)],
    )
    return lambda: pp.simulate(model, STARTS, END, **options).y


def diffrax(kind: str) -> Callable[[], Any]:
    jax = jax_in_float64()
    import diffrax
    import jax.numpy as jnp
    import optimistix

    def field(t: Any, y: Any, _: Any) -> Any:
        return y * jnp.stack(growth(*y))

    def pulsed(y: Any) -> Any:
        def one(_: Any, y: Any) -> Any:
            return KEPT * plain_solve(field, 0.0, PERIOD, y)[0] + RELEASED[kind]

        return plain_solve(field, PULSES * PERIOD, END, jax.lax.fori_loop(0, PULSES, one, y))[0]

    def over_the_limit(t: Any, y: Any, args: Any, **_: Any) -> Any:
        return y[0] - LIMIT

    def to_the_next(carry: Any) -> Any:
        run = diffrax.diffeqsolve(
            diffrax.ODETerm(field), diffrax.Tsit5(), carry[0], END, None, carry[1], max_steps=None,
            stepsize_controller=diffrax.PIDController(rtol=1e-8, atol=1e-10), throw=False,
            event=diffrax.Event(over_the_limit, optimistix.Newton(1e-10, 1e-10)),
        )  # fmt: skip
        t, y = run.ts[0], run.ys[0]
        return t, jnp.where(t < END, KEPT * y + RELEASED[kind], y)

    def watched(y: Any) -> Any:
        return jax.lax.while_loop(lambda carry: carry[0] < END, to_the_next, (0.0, y))[1]

    solve = jax.jit(jax.vmap(pulsed if kind == "pulses" else watched))
    return lambda: solve(STARTS)


def heyoka(kind: str, **settings: Any) -> Callable[[], Any]:
    """It stops at the times of pulses, which is quicker than an event for them."""
    import heyoka

    x = heyoka.make_vars("pest", "enemy")

    def act(integrator: Any, _: int, lane: int) -> bool:
        integrator.state[:, lane] = KEPT * integrator.state[:, lane] + RELEASED[kind]
        return True

    def work(integrator: Any, rows: np.ndarray) -> np.ndarray:
        integrator.set_time(0.0)
        integrator.state[:] = rows.T
        if kind == "threshold":
            integrator.reset_cooldowns()
        for pulse in range(1, 1 + PULSES * (kind == "pulses")):
            integrator.propagate_until(pulse * PERIOD)
            integrator.state[:] = (KEPT * integrator.state.T + RELEASED[kind]).T
        integrator.propagate_until(END)
        return integrator.state.T.copy()

    if kind == "threshold":
        upward = heyoka.event_direction.positive
        settings["t_events"] = [heyoka.t_event_batch(x[0] - LIMIT, callback=act, direction=upward)]
    system = [(one, one * rate) for one, rate in zip(x, growth(*x))]
    return with_heyoka(system, work, STARTS, **settings)


def main() -> None:
    for kind in RELEASED:
        entries = {
            "plain diffrax": entry("events", "diffrax", kind=kind),
            **{
                f"heyoka, tol {tol:g}, batches of {width}": entry(
                    "events", "heyoka", kind=kind, tol=tol, width=width
                )
                for tol, width in ((1e-8, 8), (1e-8, 32))
            },
            "jaxpp, defaults": entry("events", "jaxpp", kind=kind),
            "jaxpp, rtol 1e-9": entry("events", "jaxpp", kind=kind, rtol=1e-9),
            "exact": entry("events", "heyoka", 0, kind=kind, tol=1e-15),
        }
        timings = race(entries)
        exact = timings.pop("exact").values
        rows = {name: (t, abs(t.values / exact - 1).max()) for name, t in timings.items()}
        show(f"{MEMBERS} members, {kind}", rows, "plain diffrax")
