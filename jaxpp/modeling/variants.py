"""Models made from another: on another clock, averaged over time, or freed of traced values."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpp.errors import InputError
from jaxpp.modeling.delays import Delays
from jaxpp.modeling.dynamics import Dynamics
from jaxpp.modeling.equations import Equations, RightHandSide
from jaxpp.modeling.events import Event, Jump
from jaxpp.modeling.language.formulas import PAST
from jaxpp.modeling.members import values_for
from jaxpp.modeling.model import Model
from jaxpp.modeling.parameters import Params, is_traced
from jaxpp.modeling.structure.delayed import unfolded
from jaxpp.modeling.structure.steadiness import is_steady
from jaxpp.modeling.tracing import smoothness

Rewrite = Callable[[Equations], RightHandSide]
_PERIOD = "the period"


def _rewritten(
    model: Model, function: RightHandSide, rewrite: Rewrite, params: Params, **changes: Any
) -> Model:
    """The model with another right-hand side. `rewrite` does the same for its domain."""
    entries: dict[str, Any] = {
        model.form: function,
        "domain": [rewrite(model.conditions)] if model.conditions else [],
        "groups": model.declared_groups,
        **{key: getattr(model, key) for key in ("species", "signed", "traits", "name", "initial")},
    }
    return Model(**entries | changes, params=params)


def own_of(equations: Equations, p: Params) -> Params:
    return {name: p[name] for name in equations.shapes}


def entry_of(function: RightHandSide, place: int) -> RightHandSide:
    return lambda t, x, p: function(t, x, p)[place]


def noise_of(model: Model, rewrite: Rewrite) -> dict[str, Any]:
    """The keywords that give a variant the model's noise."""
    if not (noise := model.noise_programs):
        return {}
    names = [model.species[i] for i in noise.variables]
    if noise.loadings:
        sources: dict[str, dict[str, RightHandSide]] = {name: {} for name in names}
        for link, (place, source) in enumerate(noise.links):
            sources[names[place]][str(source)] = entry_of(rewrite(noise.loadings), link)
        return {"noise": sources}
    sizes = {name: entry_of(rewrite(noise.sizes), i) for name, i in zip(names, noise.variables)}
    if not (program := noise.correlations):
        return {"noise": sizes}
    pairs = {key: entry_of(of_no_state(program), i) for i, key in enumerate(model.correlations)}
    return {"noise": sizes, "correlations": pairs}


def rewritten_event(
    model: Model, event: Event, jump: Jump, rewrite: Rewrite, more: Mapping[str, Any]
) -> Event:
    """The event for a variant with further variables, to which it gives the values `more`."""
    entries: dict[str, Any] = {k: v for k, v in event.entries().items() if k != "at_rest"}
    new = {
        model.species[i]: entry_of(rewrite(jump.values), place)
        for place, i in enumerate(jump.targets)
        if jump.values
    }
    if jump.condition:
        entries["when"] = entry_of(rewrite(jump.condition.program), 0)
    elif jump.times and jump.periodic:
        places = {"every": 0, "first": 1, "until": 2}
        entries |= {
            k: entry_of(of_no_state(jump.times), i) for k, i in places.items() if k in entries
        }
    elif jump.times and jump.times.reads:
        entries["at"] = [entry_of(of_no_state(jump.times), i) for i in range(jump.times.outputs)]
    entries |= {"set": new | dict(more), "on_start": jump.at_start}
    return Event(**entries)


def of_no_state(program: Equations) -> RightHandSide:
    return lambda t, x, p: program(0.0, jnp.ones(program.size), own_of(program, p))


def _remembered(model: Model, key: Any, build: Callable[[Params], Model]) -> Model:
    """Tracing is slow, so a variant is built once for all values of the constants."""
    known, key = (
        model.variants,
        (model.equations, model.jumps, model.noise_programs, model.delays, key),
    )
    if key not in known:
        with jax.core.eval_context():
            known[key] = build(
                {k: np.ones(np.shape(v)) if is_traced(v) else v for k, v in model.constants.items()}
            )
    return known[key].with_params(model.constants).with_initial(model.initial)


def reversed_in_time(model: Model) -> Model:
    """The model on a clock that shows -t. Its structure is its own: what fed a stage drains it."""
    obstacles = {"events": model.events, "noise": model.noise, "delays": model.delays}
    for what in (what for what, has in (obstacles | {"generations": model.is_map}).items() if has):
        raise InputError(f"A model with {what} cannot run backward. Give times after t0.")

    def rewrite(equations: Equations, sign: int = 1) -> RightHandSide:
        return lambda t, x, p: sign * equations(-t, x, own_of(equations, p))

    def build(constants: Params) -> Model:
        knots = {name: table.retimed(0, -1) for name, table in model.tables.items()}
        function = rewrite(model.equations, -1)
        return _rewritten(model, function, rewrite, {**constants, **knots}, groups={}, initial=None)

    return _remembered(model, "reversed", build)


def started_at(dynamics: Dynamics, origin: float) -> Dynamics:
    """The same dynamics on a clock that shows t - origin."""
    domain = dynamics.domain and dynamics.domain.since(origin)
    return replace(dynamics, equations=dynamics.equations.since(origin), domain=domain)


def frozen_at(model: Model, time: float) -> Model:
    """The autonomous model with this one's rates at a time when its timed events are over."""

    def rewrite(equations: Equations) -> RightHandSide:
        return lambda t, x, p: equations(time, x, own_of(equations, p))

    def lasting(event: Event, jump: Jump) -> Event:
        def entry(i: int) -> RightHandSide:
            return lambda t, x, p: jump.applied(time, x, own_of(model.equations, p))[i]

        assert jump.condition is not None
        values, when = (
            {model.species[i]: entry(i) for i in jump.targets},
            rewrite(jump.condition.program),
        )
        return Event(when=lambda t, x, p: when(t, x, p)[0], set=values, stop=event.stop)

    events = [lasting(*pair) for pair in zip(model.events, model.jumps) if pair[1].condition]
    function = _at_a_time(model, time)
    changes: dict[str, Any] = {"initial": None, "events": events, "memories": model.memories}
    changes |= noise_of(model, rewrite)
    build = functools.partial(_rewritten, model, function, rewrite, **changes)
    return _remembered(model, ("frozen", time), build)


@dataclass(frozen=True)
class _AtOneTime:
    equations: Equations
    time: float

    def __call__(self, t: Any, x: Array, p: Params) -> Array:
        return self.equations(self.time, x, own_of(self.equations, p))


@dataclass(frozen=True)
class _FrozenWithPast:
    """A model with delays, whose rates and lags are always those of one time."""

    delays: Delays
    memories: tuple[str, ...]
    time: float

    def __call__(self, t: Any, x: Array, p: Params, past: Any) -> Array:
        delays, time = self.delays, jnp.asarray(self.time, x.dtype)
        own = {name: p[name] for name in delays.equations.shapes if name != PAST}
        now = jnp.zeros_like(time) if delays.are_fixed else time  # a far time would round the lags
        rows = [past(t - lag) for lag in now - delays.earlier(now, own)]
        rows += [jnp.full_like(x, p[name]) for name in self.memories]
        return delays.equations(time, x, own | {PAST: jnp.stack(rows)})


def _at_a_time(model: Model, time: float) -> RightHandSide:
    if model.delays:
        return _FrozenWithPast(model.delays, tuple(model.memories), time)  # type: ignore[return-value]
    return _AtOneTime(model.equations, time)


def without_idle_seasons(model: Model, varied: Params | None) -> Model:
    """The model without the time in its equations, if that is proven to have no effect."""
    old = model.equations
    if model.autonomous or model.noise:
        return model
    lags = model.delays and model.delays.changing_lags
    parts = [unfolded(model.delays), *filter(None, [lags])] if model.delays else [old]
    if not (old.depends_on_time or lags):
        return model
    if not all(is_steady(part, model.frozen_ranges(varied)) for part in parts):
        return model
    steady = model.rebuilt("steady", _at_a_time(model, 0.0), model.events)
    return steady.named(f"{model.name} without its seasons")


def without_idle_pulses(model: Model, varied: Params | None) -> Model:
    """The model without the timed events that change nothing, as a harvest of a share of 0."""
    is_idle = [_is_idle(model, *pair, varied or {}) for pair in zip(model.events, model.jumps)]
    if not any(is_idle):
        return model
    events = [event for event, idle in zip(model.events, is_idle) if not idle]
    calm = model.rebuilt(f"no idle pulses {is_idle}", model.equations.function, events)
    return calm.named(f"{model.name} without its pulses of size 0")


def _is_idle(model: Model, event: Event, jump: Jump, varied: Params) -> bool:
    """A smooth function that leaves states of every size exactly as they are leaves all so."""
    program = jump.values
    if not (jump.times and program) or event.stop or jump.settings or is_traced(model.constants):
        return False
    if program.tables or not varied.keys().isdisjoint(program.reads):
        return False
    if any(smoothness.KINK in smoothness.applied_to(program.jaxpr, place) for place in (0, 1)):
        return False
    rng, sizes = np.random.default_rng(0), np.logspace(-30, 30, 21)[:, None]
    states = sizes * rng.uniform(1, 2, (len(sizes), program.size))
    after = (values_for(program, t, states, model.constants, {}) for t in (0.37, 2001.9))
    return all(np.array_equal(one, states[:, list(jump.targets)]) for one in after)


def without_events_at_the_start(model: Model, only: Sequence[Event] | None = None) -> Model:
    """For a run that begins where another has ended. With `only`, the other events stay."""
    chosen = [e.on_start and (only is None or str(e) in map(str, only)) for e in model.events]
    if not any(chosen):
        return model
    events = [replace(e, on_start=False) if yes else e for e, yes in zip(model.events, chosen)]
    return model.rebuilt(f"later events {chosen}", model.equations.function, events)


def averaged(model: Model, period: float, phases: int) -> Model:
    """The autonomous model whose rates are this one's mean at some phases of a period."""

    def rewrite(equations: Equations) -> RightHandSide:
        def rates(t: Any, x: Array, p: Params) -> Array:
            def add(phase: Array, total: Array) -> Array:
                time = p[_PERIOD] * (phase + 0.5) / phases
                return total + equations(time, x, own_of(equations, p)) / phases

            return jax.lax.fori_loop(0, phases, add, jnp.zeros(equations.outputs, x.dtype))

        return rates

    def build(constants: Params) -> Model:
        function, params = rewrite(model.equations), {**constants, _PERIOD: 1.0}
        return _rewritten(model, function, rewrite, params, groups={}, initial=None)

    mean = _remembered(model, ("averaged", phases), build)
    return mean.with_params({_PERIOD: period})


def with_closure_as_parameters(model: Model) -> Model:
    """For a model that was built inside the caller's jit or grad, and closes over its values.

    In the result they are parameters, so they get derivatives.
    """
    hidden: dict[str, Any] = {}

    def rewrite(equations: Equations) -> RightHandSide:
        state = jnp.ones(equations.size)
        closed = jax.make_jaxpr(equations.evaluate)(jnp.zeros(()), state, model.constants)
        program, names = closed.jaxpr, list(equations.shapes)
        sources: list[Any] = []
        for value in closed.consts:
            sources.append(f"closure {len(hidden)}" if is_traced(value) else value)
            if is_traced(value):
                hidden[sources[-1]] = value

        def function(t: Any, x: Any, p: Mapping[str, Any]) -> Any:
            values = [p[source] if isinstance(source, str) else source for source in sources]
            typed = [jnp.asarray(v, slot.aval.dtype) for v, slot in zip(values, program.constvars)]
            inputs = (jnp.asarray(a, float) for a in (t, x, *(p[name] for name in names)))
            return jax.core.eval_jaxpr(program, typed, *inputs)[0]

        return function

    if not any(e and e.closes_over_tracers for e in (model.equations, model.conditions)):
        return model
    function = rewrite(model.equations)
    domain = model.conditions and rewrite(model.conditions)
    params = model.constants | hidden | model.tables
    return _rewritten(model, function, lambda _: domain or function, params)


def pulsed_from_time_zero(model: Model, varied: Params) -> Model:
    """The model whose endless pulses have run all along, at the phases that they have.

    Its cycles are this one's, and can be shot from time 0 though `first` is a calendar year. A
    pulse whose period varies is left, since the phase of a far `first` would race with it.
    """
    events, turns = list(model.events), []
    for number, jump in enumerate(model.jumps):
        if jump.times and jump.endless:
            times = values_for(jump.times, 0.0, np.ones(jump.times.size), model.constants, varied)
            every, first, _ = times.reshape(-1, 3).T
            if not np.ptp(every) and (count := math.ceil((first / every).max() - 1 - 1e-12)) > 0:
                events[number] = _earlier(events[number], jump, count)
                turns.append((number, count))
    if not turns:
        return model
    return model.rebuilt(f"earlier pulses {turns}", model.equations.function, events)


def _earlier(event: Event, jump: Jump, turns: int) -> Event:
    def first(t: Any, x: Array, p: Params) -> Array:
        assert jump.times is not None
        every, own, _ = jump.times(t, x, own_of(jump.times, p))
        return own - turns * every

    if callable(event.first) or callable(event.every):
        return replace(event, first=first)
    return replace(event, first=f"({event.first}) - {turns}*({event.every})")
