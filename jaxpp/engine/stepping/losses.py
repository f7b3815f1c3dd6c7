"""Populations that fall under their `extinct_below`, and are 0 from then on.

One comparison of vectors in each step tells whether any is near its threshold. Only then is the
step's interpolant searched, for the first time at which the nearest of them all is under. So a loss
costs as much as a few steps, however many populations there are.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpp.engine.arithmetic import select
from jaxpp.engine.coordinates.groups import Sets, layout_of, log_sum
from jaxpp.engine.coordinates.member import GONE, Losses, Member, Vector
from jaxpp.engine.coordinates.positions import logs_of
from jaxpp.engine.coordinates.rescaling import with_groups
from jaxpp.engine.floors import Floors
from jaxpp.engine.stepping.branching import when
from jaxpp.engine.stepping.interface import Carry, Goal, Scalar, Setting, Step, Trial, Wrapper
from jaxpp.engine.stepping.roots import Probe, upward_root
from jaxpp.engine.stepping.step_size import shortest_step
from jaxpp.engine.system import State, System

# In e-folds above a threshold. A dip from further off shows in the bend of a step, unless that is
# one of Taylor's, which can hold a peak too, or the population has several variables.
_NEAR, _NEAR_IN_LONG_STEPS = 0.05, 2.0
_PARTS = 8  # of a step that is searched
_FAR = 1e6  # e-folds; as far from its threshold as a population can be
_DOUBT = 0.1  # of a second difference: so far may a trough be from that of its parabola
_ROUNDING = 1e-12  # of a map's logarithms
_NEAR_IN_NOISE = 2.0**-12  # the shortest interval beside a threshold, in cells of the noise


class _Search(NamedTuple):
    """Through a step, for a time by which some population may be under."""

    parts: Scalar  # that have been passed
    older: Array  # the depths at the last two times
    old: Array
    low: Scalar  # a time before that one
    found: Scalar  # infinite until there is one


@dataclass(frozen=True)
class LossesAtFloors(Wrapper):
    """It is its own monitor, and a barrier to the noise."""

    takes_long_steps: bool = False

    tallies = True
    shortest_interval = finest_interval = _NEAR_IN_NOISE
    sets_off_events = False

    @property
    def _floors(self) -> Floors:
        assert self.setting.accuracy.floors is not None
        return self.setting.accuracy.floors

    @functools.cached_property
    def _sets(self) -> Sets:
        return Sets(self._floors.populations, self.setting.system.dynamics.equations.size)

    @property
    def _tolerance(self) -> Scalar | float:
        """In e-folds. A population that rests on its threshold is not under it."""
        if self.setting.system.dynamics.next:
            return max(_ROUNDING, 100 * float(np.finfo(self._floors.logs.dtype).eps))
        return self.setting.accuracy.rtol

    def _depths(self, position: Vector, member: Member) -> Array:
        """The e-folds by which each population is under its threshold; far above, once lost."""
        system, populations = self.setting.system, self._floors.populations
        logs = logs_of(jnp, system.dynamics, system.located(position, member))
        singles = np.array([one[0] for one in populations if len(one) == 1], int)
        totals = logs if np.array_equal(singles, np.arange(len(logs))) else logs[singles]
        if several := populations[len(singles) :]:
            parts = Sets(several, len(logs)).gather(jnp, logs, -jnp.inf)
            totals = jnp.concatenate([totals, log_sum(jnp, parts, -1)])
        assert member.losses is not None
        return jnp.where(
            member.losses.populations, -_FAR, jnp.minimum(self._floors.logs - totals, _FAR)
        )

    def _coordinates_of(self, populations: Array) -> Array:
        """Their variables, and the totals of the groups that those fill."""
        dynamics = self.setting.system.dynamics
        variables = self._sets.spread(jnp, populations, False).any(1)
        if not dynamics.in_shares:
            return variables
        return jnp.append(
            variables, layout_of(dynamics).members.gather(jnp, variables, True).all(1)
        )

    def _without_the_fallen(self, carry: Carry, fallen: Array) -> Carry:
        losses, gone = carry.of(Losses), self._coordinates_of(fallen)
        size, everyone = len(losses.times), losses.populations | fallen

        def jump(system: System, position: Vector, member: Member) -> tuple[Vector, None]:
            dynamics, u = system.dynamics, system.unpack(position)
            after = jnp.where(gone, jnp.where(dynamics.is_log, GONE, 0).astype(u.dtype), u)
            if dynamics.groups:
                left = jnp.where(gone[:size], 0, system.densities(position, member))
                after = with_groups(system, after, left, position, member)
            return system.pack(
                jnp.where(system.unpack(member.present) & fallen.any(), after, u)
            ), None

        state, _ = self.setting.system.jumped(carry.state, self.setting.held(carry), jump)
        return carry._replace(state=state).with_piece(
            Losses(
                populations=everyone,
                coordinates=self.setting.system.pack(self._coordinates_of(everyone)),
                times=jnp.where(gone[:size], jnp.minimum(losses.times, carry.t), losses.times),
            )
        )

    def _fallen(self, carry: Carry) -> Array:
        return self._depths(carry.state.position, self.setting.held(carry)) > self._tolerance / 2

    def init(self, carry: Carry) -> Carry:
        carry = carry.with_piece(self.setting.member.losses)
        rounding = 100 * float(np.finfo(carry.t.dtype).eps)
        fallen = self._depths(carry.state.position, self.setting.member) > rounding
        return self.inner.init(self._without_the_fallen(carry, fallen))

    def step(self, carry: Carry, goal: Goal) -> Carry:
        return self.inner.step(carry, goal.watched_by(self))

    def _after_losing(self, carry: Carry, fallen: Array) -> Carry:
        def removed(carry: Carry) -> Carry:
            after = self.inner.restart(self._without_the_fallen(carry, fallen))
            return select(fallen.any(), self.setting.observed(after, carry.state), carry)

        return when(fallen.any(), removed, carry)

    def at_stop(self, carry: Carry) -> Carry:
        return self.inner.at_stop(self._after_losing(carry, self._fallen(carry) & carry.ok))

    @property
    def cuts_steps(self) -> bool:
        return not self.setting.system.dynamics.next

    def own(self, carry: Carry) -> None:
        return None

    def longest_step(self, own: None) -> None:
        return None

    def review(self, own: None, trial: Trial) -> tuple[None, Trial]:
        step = trial.step
        end = self._depths(step.end.position, step.member)
        if not self.cuts_steps:
            return None, trial._replace(stops=trial.stops | jnp.any(end > self._tolerance / 2))
        start, populations = (
            self._depths(step.start.position, step.member),
            self._floors.populations,
        )
        is_long = np.array([self.takes_long_steps or len(one) > 1 for one in populations])
        bend = abs(self.setting.system.unpack(step.bend)[np.array([one[0] for one in populations])])
        near = np.where(is_long, _NEAR_IN_LONG_STEPS, _NEAR).astype(end.dtype) + bend / 2
        needed = step.accepted & jnp.any(jnp.maximum(start, end) + near > 0)

        def cut(whole: tuple[Scalar, State, Array]) -> tuple[Scalar, State, Array]:
            first, is_found = self._first_loss(step, start, needed)
            return select(is_found, (first.t, first.found, is_found), whole)

        t, state, is_cut = when(needed, cut, (step.t1, step.end, jnp.array(False)))
        return None, trial._replace(step=step._replace(t1=t, end=state), stops=trial.stops | is_cut)

    def _first_loss(self, step: Step, start: Array, needed: Array) -> tuple[Probe, Array]:
        """Or else a trough so near a threshold that the next step should look again from there."""
        state_at, tolerance = step.interpolant(), self._tolerance

        def depths_at(t: Scalar) -> Array:
            return self._depths(state_at(t).position, step.member)

        def probe(t: Scalar) -> Probe:
            state = state_at(t)
            return Probe(t, self._depths(state.position, step.member).max() / tolerance - 2, state)

        search = _searched(depths_at, step, start - tolerance, tolerance, needed)
        is_found = search.found < jnp.inf
        root = upward_root(
            probe,
            low=Probe(search.low, jnp.zeros_like(search.low)),
            high=probe(jnp.minimum(search.found, step.t1)),
            resolution=8 * shortest_step(step.t1),
            needed=is_found,
        )
        return root, is_found

    def gaps(self, setting: Setting, carry: Carry) -> tuple[Array, Array]:
        member = self.setting.held(carry)
        depths, rates = jax.jvp(
            lambda u: self._depths(u, member), (carry.state.position,), (carry.slope.position,)
        )
        return jnp.where(depths > -_FAR, depths, jnp.inf), jnp.where(jnp.isfinite(rates), rates, 0)

    def is_reached(self, carry: Carry) -> Array:
        return self._fallen(carry).any()

    def crossed(self, setting: Setting, before: Carry, after: Carry, bridge: Any) -> Carry:
        """A species' bridge between heights a and b dips with probability exp(-2ab / variance)."""
        populations, is_species = self._floors.populations, self.setting.system.dynamics.is_species
        first = np.array([one[0] for one in populations])
        is_bridged = is_species[first] & np.array([len(one) == 1 for one in populations])
        a, b = (
            self._depths(one.state.position, self.setting.held(after)) for one in (before, after)
        )
        dipped = 2 * a * b < -jnp.log(bridge.chances[first]) * bridge.variance[first]
        return self._after_losing(after, dipped & is_bridged & (a > -_FAR) & after.ok)


def _searched(
    depths_at: Callable[[Scalar], Array],
    step: Step,
    start: Array,
    slack: Scalar | float,
    needed: Array,
) -> _Search:
    """At equal parts of the step, and between them along the parabola through the last three."""
    part = (step.t1 - step.t0) * (1 / _PARTS)

    def onward(now: _Search) -> _Search:
        parts = now.parts + 1
        t = jnp.where(parts == _PARTS, step.t1, step.t0 + parts * part)
        new = depths_at(t) - slack
        slope, bend = (new - now.older) / 2, new - 2 * now.old + now.older
        peak = -slope / jnp.where(bend < 0, bend, -1)  # in parts, from the middle time
        dips = (parts > 1) & (bend < 0) & (abs(peak) < 1 - 1e-3)
        dips &= now.old + slope * peak / 2 - _DOUBT * bend > 0
        trough = t + part * (jnp.where(dips, peak, jnp.inf).min() - 1)
        found = jnp.fmin(trough, jnp.where(jnp.any(new > 0), t, jnp.inf))
        low = jnp.where(found > t - part, t - part, t - 2 * part)
        return _Search(parts=parts, older=now.old, old=new, low=low, found=found)

    first = _Search(0 * part, start, start, step.t0, jnp.full_like(part, jnp.inf))
    return lax.while_loop(
        lambda now: needed & (now.parts < _PARTS) & (now.found == jnp.inf), onward, first
    )
