"""Steering the steps onto the zero of a guard, and keeping them from passing over one.

As in Esposito, Kumar and Pappas (2001), the next step is no longer than the time in which
the nearest guard is expected to reach 0, so the steps close in on it like a root finder's. A guard
fires once it is so near that one straight step covers the rest to the solver's tolerance.

A step is taken again, shorter, if a guard has gone past 0, or might have risen above it and fallen
again. That is judged from the cubic through the guard's values and slopes at the step's two ends.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpp.engine.arithmetic import select
from jaxpp.engine.stepping.events import guards
from jaxpp.engine.stepping.events.guards import GuardValues
from jaxpp.engine.stepping.interface import Carry, Scalar, Trial
from jaxpp.engine.stepping.step_size import shortest_step
from jaxpp.engine.system import System

_FINEST = 8  # shortest steps: no guard makes a step shorter, or the clock would stall
_MONOTONE = 3  # a cubic whose end slopes add up to less, in units of its chord's, is monotone
_WORTH_A_LOOK = 100  # times rtol, as a share of a whole step: a briefer excursion is only error
_BARELY = 0.01  # of a step, for a guard that was above 0 already when the step began
_INSIDE = (0.1, 0.9)  # of a step, so that taking it again to a guard's peak gets somewhere


class Guards(NamedTuple):
    """The piece of the carry: the guards after the last accepted step."""

    value: Array
    slope: Array
    offset: Array  # taken off each, so that rounding does not leave it above 0 after a moment
    fired: Array
    blur: Array  # how near to 0 each must be to fire
    lead: Scalar  # the time still to go to the zero of those that fired
    smooth: Scalar  # false if they jumped past it
    reach: Scalar  # the longest next step
    since: Scalar  # the time of the last moment


def _time_to_zero(now: GuardValues, bend: Array | float) -> Scalar:
    """For the first guard to get there, by Halley's method, at most twice Newton's estimate."""
    rising = (now.slope > 0) & (now.value < 0)
    newton = -now.value / jnp.where(rising, now.slope, 1)
    mean_slope = jnp.maximum(now.slope + newton * bend / 2, now.slope / 2)
    return jnp.where(rising, -now.value / jnp.where(rising, mean_slope, 1), jnp.inf).min()


def begun(now: GuardValues, t: Scalar, since: Scalar, least_step: Scalar) -> Guards:
    """At the start, or after a moment."""
    offset = jnp.maximum(now.value, 0)
    return Guards(
        value=now.value - offset,
        slope=now.slope,
        offset=offset,
        fired=jnp.zeros(now.value.shape, bool),
        blur=0 * now.value,
        lead=jnp.zeros_like(t),
        smooth=jnp.array(True),
        reach=jnp.maximum(_time_to_zero(now, 0.0), least_step + _FINEST * shortest_step(t)),
        since=since,
    )


class _Cubic(NamedTuple):
    """The guards over one step, with the step as the unit of time."""

    start: Array
    end: Array
    early: Array  # the slope at the start
    late: Array

    @property
    def rise(self) -> Array:
        return self.end - self.start

    def may_hide_a_zero(self) -> Array:
        """Monotone cubics cannot (Fritsch and Carlson 1980), nor those that stay well below 0."""
        rise, early, late = self.rise, self.early, self.late
        monotone = (early * rise >= 0) & (late * rise >= 0)
        monotone &= abs(early + late) <= _MONOTONE * abs(rise)
        bulge = (abs(early - rise) + abs(late - rise)) / 2  # a generous bound, above the chord
        has_peak = ~monotone & ((early > 0) | (late < 0))
        return has_peak & (jnp.maximum(self.end, self.start) + bulge > 0)

    def share_to_zero(self) -> Array:
        """Newton's step back from the end where the cubic is nearly a parabola, and else half."""
        newton = 1 - self.end / jnp.where(self.late > 0, self.late, jnp.nan)
        is_plain = abs(2 * self.rise - self.early - self.late) < abs(self.rise)
        otherwise = jnp.where(self.start > 0, _BARELY, 0.5)
        return jnp.where((newton > 0) & (newton < 1) & is_plain, newton, otherwise)

    def share_to_peak(self) -> Array:
        """Where the slope vanishes, if it changes its sign, and else half."""
        fall = jnp.where(self.early > self.late, self.early - self.late, jnp.inf)
        return jnp.where(self.early * self.late < 0, jnp.clip(self.early / fall, *_INSIDE), 0.5)


class Verdict(NamedTuple):
    stands: Scalar  # whether the step may be kept
    guards: Guards  # if so
    retry: Scalar  # the step to take instead, if not


def judged(last: Guards, now: GuardValues, trial: Trial, rtol: Scalar) -> Verdict:
    """Of a step at whose end the guards are `now`."""
    h = trial.t1 - trial.t0
    finest = _FINEST * shortest_step(trial.t1)
    now = now._replace(value=now.value - last.offset)
    bend = (now.slope - last.slope) / jnp.maximum(h, finest)

    # A straight step over a share s of a solver's step has a relative error of about s².
    share = jnp.sqrt(rtol)
    for_the_state = share * jnp.minimum(trial.next_dt, trial.t1 - last.since)
    for_the_guard = share * abs(now.slope) / jnp.where(bend == 0, 1, abs(bend))
    straight = jnp.where(bend == 0, for_the_state, jnp.minimum(for_the_state, for_the_guard))
    blur = abs(now.slope) * jnp.maximum(straight, finest)

    cubic = _Cubic(start=last.value, end=now.value, early=h * last.slope, late=h * now.slope)
    past = now.value > blur
    hidden = cubic.may_hide_a_zero() & ~past & (h > _WORTH_A_LOOK * share * for_the_state)
    retry = jnp.where(past, cubic.share_to_zero(), jnp.where(hidden, cubic.share_to_peak(), 1))

    lead = -now.value / jnp.where(now.slope > 0, now.slope, 1)
    near = (now.slope > 0) & (abs(now.value) <= blur) & (trial.t1 + lead <= trial.goal + finest)
    first = jnp.where(near, lead, jnp.inf).min()
    near &= lead <= first + share * for_the_state + finest  # one threshold may be written twice
    new = last._replace(
        value=now.value,
        slope=now.slope,
        fired=near | past,
        blur=blur,
        lead=jnp.where(jnp.any(near), jnp.maximum(first, -h), 0),
        smooth=jnp.any(near),
        reach=jnp.maximum(_time_to_zero(now, bend), finest),
    )
    return Verdict(
        stands=~jnp.any(past | hidden) | (h <= 2 * finest),
        guards=new,
        retry=jnp.maximum(retry.min() * h, finest),
    )


class Locator(NamedTuple):
    """The guards' monitor."""

    system: System
    rtol: Scalar

    def own(self, carry: Carry) -> Guards:
        return carry.of(Guards)

    def longest_step(self, own: Guards) -> Scalar:
        return own.reach

    def review(self, own: Guards, trial: Trial) -> tuple[Guards, Trial]:
        # A step that a guard has shortened says little about the next.
        shortened = trial.accepted & (own.reach < trial.planned_dt)
        dt = jnp.where(shortened, jnp.maximum(trial.next_dt, trial.planned_dt), trial.next_dt)
        trial = trial._replace(next_dt=dt)
        position = trial.state.position
        motion = self.system.motion(trial.t1, position, trial.member)
        now = guards.read(self.system, trial.t1, position, motion, trial.member)
        verdict = judged(own, now, trial, self.rtol)
        rejected = own._replace(reach=jnp.where(trial.accepted, verdict.retry, own.reach))
        accepted = trial.accepted & verdict.stands
        own = select(accepted, verdict.guards, rejected)
        return own, trial._replace(accepted=accepted, stops=trial.stops | jnp.any(own.fired))
