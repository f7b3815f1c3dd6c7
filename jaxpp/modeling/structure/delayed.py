"""What lags and memories add to a model's structure.

The roles are read with the past like the present, so a species is one whose zero is invariant if
its past is zero too. Here the past is set free. It may then refill a population that is at 0, as
when the young outlive a cull of all adults, or drain one below 0, as maturation does to the young.
"""

import functools
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxpp.modeling.delays import Delays
from jaxpp.modeling.dynamics import Dynamics, Role
from jaxpp.modeling.equations import Equations
from jaxpp.modeling.language.formulas import PAST
from jaxpp.modeling.parameters import Params
from jaxpp.modeling.structure import totals
from jaxpp.modeling.structure.graph import graph_of
from jaxpp.modeling.structure.limits import INF, Limits, Ranges, has_factor, thawed
from jaxpp.modeling.structure.siphons import bits
from jaxpp.modeling.thresholds import Thresholds


@dataclass(frozen=True)
class _Unfolded:
    equations: Equations

    is_text = True  # it runs a program, and none of the user's code

    def __call__(self, t: Any, states: Array, p: Params) -> Array:
        x, *past = states.reshape(-1, self.equations.size)
        result = self.equations(t, x, {**p, PAST: jnp.stack(past)})
        return result * x if self.equations.per_capita else result


@functools.lru_cache(maxsize=64)
def unfolded(delays: Delays) -> Equations:
    """The whole derivatives, as a function of the present state followed by the earlier ones."""
    equations = delays.equations
    shapes = {name: shape for name, shape in equations.shapes.items() if name != PAST}
    size = equations.size * (1 + delays.rows)
    return Equations(_Unfolded(equations), False, size, shapes, {}, None, equations.size)


def with_delays(dynamics: Dynamics, delays: Delays, ranges: Ranges) -> Dynamics:
    bounds = [(0.0 if kept else -INF, INF) for kept in dynamics.is_non_negative]
    outputs, limits = graph_of(unfolded(delays)), Limits(ranges, bounds * (1 + delays.rows))
    reached = [i for i, node in enumerate(outputs) if node.support >> dynamics.size]
    fed = {i for i in reached if not has_factor(outputs[i], i)}
    refilled = {
        i
        for members in dynamics.sets
        if any(not limits.of(outputs[i], bits(members)).vanishes for i in fed & set(members))
        for i in members
    }
    at_zero = {i: limits.of(outputs[i], 1 << i) for i in fed if dynamics.is_non_negative[i]}
    drained = {i for i, limit in at_zero.items() if not limit.vanishes and limit.low < 0}
    delays = delays._replace(refilled=tuple(sorted(refilled)))
    own = _looking_back(replace(dynamics, unsure=dynamics.unsure or bool(drained)), delays)
    # Only an event or a history can put a population at 0 that has a past.
    plain = refilled if dynamics.jumps or delays.given else set()
    plain |= {i for i in delays.given if dynamics.is_log[i]}
    if not (dynamics.safe or plain or drained):
        return own
    safe = dynamics.plain()
    roles = tuple(
        Role.DRAINED if i in drained else Role.SUPPLIED if i in plain and safe.is_log[i] else role
        for i, role in enumerate(safe.roles)
    )
    species: dict[str, tuple[int, ...]] = {
        name: at
        for name, at in safe.populations.items()
        if roles[at[0]] is Role.SPECIES and len(at) == 1
    }
    safe = replace(safe, roles=roles, populations=species, unsure=False, cancelling=(), tops=())
    safe = replace(safe, ending=tuple(i for i in safe.ending if roles[i] is Role.SPECIES))
    return replace(own, safe=_looking_back(safe, delays._replace(refilled=())))


def _looking_back(dynamics: Dynamics, delays: Delays) -> Dynamics:
    """The comparisons have the same numbers in both programs."""
    if switches := dynamics.switches:
        switches = Thresholds(delays.equations, switches.places, switches.closed)
    return replace(dynamics, delays=delays, switches=switches)


@functools.lru_cache(maxsize=64)
def count_totals(delays: Delays, frozen: Any) -> int:
    """Of the linear totals that the flow conserves whatever the past was."""
    equations = unfolded(delays)
    limits = Limits(thawed(frozen), [(-INF, INF)] * equations.size)
    return len(totals.conserved(graph_of(equations), limits))
