"""Parameters that events set. To the solver they are further variables, which only jump.

So they are each member's own, and carry derivatives, with no piece of their own. One that may be
negative is the difference of two, since a model of growth rates has no variable that can be.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpp.errors import InputError
from jaxpp.modeling.equations import Equations, RightHandSide
from jaxpp.modeling.events import Event, Jump
from jaxpp.modeling.model import Model
from jaxpp.modeling.parameters import Params, is_traced
from jaxpp.modeling.structure.graph import graph_of
from jaxpp.modeling.structure.limits import INF, Limits, thawed
from jaxpp.modeling.variants import noise_of, rewritten_event

_NO_SHARE = 2.0  # a trait that starts from 0 to 1 would be taken to stay there

Parts = tuple[tuple[str, int], ...]  # for each further variable, its parameter and its sign


class Widened(NamedTuple):
    model: Model
    parts: Parts

    def starts(self, y0: Any, values: Params, xp: Any = np) -> Any:
        """`y0`, of shape (*batch, species), with the further variables."""
        more = [xp.maximum(sign * xp.asarray(values[name]), 0) for name, sign in self.parts]
        batch = np.broadcast_shapes(y0.shape[:-1], *(one.shape for one in more))
        columns = [y0, *(one[..., None] for one in more)]
        return xp.concatenate([xp.broadcast_to(c, (*batch, c.shape[-1])) for c in columns], -1)

    def reading(self, program: Equations) -> Equations:
        """A program of the first model, with those parameters as they are set."""
        return self.model.equations.beside(
            _reading(program, program.size, self.parts), program.outputs
        )


def _parts(model: Model, varied: Params) -> Parts:
    names = list(dict.fromkeys(name for jump in model.jumps for name in jump.parameters))
    ranges = thawed(model.frozen_ranges(varied))
    signed = {name for name in names if ranges[name][0].min() < 0}
    bounds = [(0.0 if kept else -INF, INF) for kept in model.dynamics(varied).is_non_negative]
    for _ in names:  # one that may be negative can make another so
        free = {k: (np.array([-INF if k in signed else 0]), np.array([INF])) for k in names}
        limits = Limits({**ranges, **free}, bounds)
        for jump in model.jumps:
            nodes = graph_of(jump.settings) if jump.settings else ()
            signed |= {k for k, node in zip(jump.parameters, nodes) if limits.of(node).low < 0}
    return tuple((name, sign) for name in names for sign in (1, -1)[: 1 + (name in signed)])


def _reading(program: Equations, size: int, parts: Parts) -> RightHandSide:
    def function(t: Any, x: Array, p: Params) -> Array:
        own = {k: p[k] for k in program.shapes} | {name: 0.0 for name, _ in parts}
        for place, (name, sign) in enumerate(parts, size):
            own[name] += sign * x[place]
        return program(t, x[:size], own)

    return function


def _built(model: Model, parts: Parts, constants: Params) -> Model:
    size, names = len(model.species), [f"{'-' * (sign < 0)}{k} as it is set" for k, sign in parts]
    settable = {name for name, _ in parts}

    def rewrite(program: Equations) -> RightHandSide:
        return _reading(program, size, parts)

    def rates(t: Any, x: Array, p: Params) -> Array:
        still = x[size:] if model.is_map else jnp.zeros(len(parts), x.dtype)
        return jnp.append(rewrite(model.equations)(t, x, p), still)

    def entry(program: Equations, place: int, sign: int = 0) -> RightHandSide:
        whole = rewrite(program)
        if sign:
            return lambda t, x, p: jnp.maximum(sign * whole(t, x, p)[place], 0)
        return lambda t, x, p: whole(t, x, p)[place]

    def event_of(event: Event, jump: Jump) -> Event:
        for name in sorted(jump.times.reads & settable if jump.times else ()):
            raise InputError(
                f"An event sets {name}, on which the times of an event depend. Keep a clock as a "
                "variable instead, and give that event a condition with when."
            )
        new = {
            variable: entry(
                jump.settings, jump.parameters.index(name), sign * ((name, -1) in parts)
            )
            for variable, (name, sign) in zip(names, parts)
            if jump.settings and name in jump.parameters
        }
        return rewritten_event(model, event, jump, rewrite, new)

    if (noise := model.noise_programs) and noise.correlations:
        for name in sorted(noise.correlations.reads & settable):
            raise InputError(f"An event sets {name}, but a correlation must be constant.")
    form: dict[str, Any] = {model.form: rates}
    readout = model.readout
    return Model(
        **form,
        **noise_of(model, rewrite),
        species=[*model.species, *names],
        params={**constants, **model.tables},
        initial=[*_start_of(model), *[_NO_SHARE] * len(parts)],
        name=model.name,
        signed=model.signed,
        traits=[*model.traits, *names],
        domain=[rewrite(model.conditions)] if model.conditions else [],
        definitions={k: entry(readout, i) for i, k in enumerate(model.definitions) if readout},
        groups=model.declared_groups,
        events=list(map(event_of, model.events, model.jumps)),
    )


def _start_of(model: Model) -> tuple[float, ...]:
    if model.initial is None or is_traced(model.initial):
        return (1e-3,) * len(model.species)
    return model.initial


def with_settings_as_variables(model: Model, varied: Params) -> Widened | None:
    """None if no event sets a parameter."""
    if not any(jump.parameters for jump in model.jumps):
        return None
    if model.delays:
        raise InputError(
            "In a model with delays an event cannot set a parameter. Make it a variable whose rate "
            "is 0, list it under traits, and give its first value under [initial]."
        )
    parts = _parts(model, varied)
    key = (model.equations, model.jumps, model.noise_programs, parts, _start_of(model))
    if key not in model.variants:
        plain = {k: np.ones(np.shape(v)) if is_traced(v) else v for k, v in model.constants.items()}
        with jax.core.eval_context():
            model.variants[key] = _built(model, parts, plain)
    return Widened(model.variants[key].with_params(model.constants), parts)
