"""Finding the zeros of the guards in a step, and keeping a step from passing over one.

As in Esposito, Kumar and Pappas (2001), a step ends soon after the time at which the nearest guard
is expected to reach 0. If one has then passed it, the step is cut back along its interpolant, to
where the guard is 0 within the tolerance. One straight step then covers the rest.

A step is taken again, shorter, if a guard might have risen above 0 and fallen again. That is judged
from the cubic through the guard's values and slopes at the step's two ends.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpp.engine.arithmetic import select
from jaxpp.engine.coordinates.member import Member
from jaxpp.engine.stepping.branching import when
from jaxpp.engine.stepping.events.guards import GuardValues
from jaxpp.engine.stepping.interface import Carry, Scalar, Trial
from jaxpp.engine.stepping.roots import Probe, upward_root
from jaxpp.engine.stepping.step_size import shortest_step
from jaxpp.engine.system import State

_FINEST = 8  # shortest steps: no guard makes a step shorter, or the clock would stall
_MONOTONE = 3  # a cubic whose end slopes add up to less, in units of its chord's, is monotone
_LEVEL = 1e-5  # a first slope against the chord's, of this share of it, makes no peak that counts
_DEEPEST_VALLEY = 2  # times a guard's distance from 0, between the ends of one step
_WORTH_A_LOOK = 100  # times rtol, as a share of a whole step: a briefer excursion is only error
_BEYOND = 1.05  # times the wait for a guard's zero, so that the step holds it near its end
_SLIVER = 0.01  # of a step: so early in it, the interpolant's error is large beside the change
_FAR = 1e20  # tolerances: as far as a guard that jumps can be from 0
_INSIDE = (0.1, 0.9)  # of a step, so that taking it again to a guard's peak gets somewhere


class Guards(NamedTuple):
    """The piece of the carry: the guards after the last accepted step."""

    value: Array
    slope: Array
    offset: Array  # taken off each, so that rounding does not leave it above 0 after a moment
    fired: Array
    blur: Array  # within this of 0, each counts as on its threshold
    lead: Scalar  # the time still to go to the zero of those that fired
    smooth: Scalar  # false if they jumped past it
    reach: Scalar  # the longest next step
    since: Scalar  # the time of the last moment
    beyond: Scalar  # `_BEYOND`, or 1 where the equations may end at the threshold


def _time_to_zero(now: GuardValues, bend: Array | float, least: Array | float = 0.0) -> Scalar:
    """For the first guard to get there, along a parabola; at most twice Newton's estimate."""
    rising = (now.slope > 0) & (now.value < 0)
    slope_there = jnp.sqrt(jnp.maximum(now.slope**2 - 2 * bend * now.value, 0))
    mean_slope = (now.slope + slope_there) / 2
    times = jnp.where(rising, -now.value / jnp.where(rising, mean_slope, 1), jnp.inf)
    return jnp.maximum(times, least).min()


def begun(
    now: GuardValues, t: Scalar, since: Scalar, least_step: Scalar, slack: Array | float = jnp.inf
) -> Guards:
    """At the start, or after a moment. A guard that is above its `slack` is to fire at once."""
    is_past = now.value > slack
    offset, finest = jnp.where(is_past, 0, jnp.maximum(now.value, 0)), _FINEST * shortest_step(t)
    reach = jnp.maximum(_BEYOND * _time_to_zero(now, 0.0), least_step + finest)
    return Guards(
        value=now.value - offset,
        slope=now.slope,
        offset=offset,
        fired=jnp.zeros(now.value.shape, bool),
        blur=0 * now.value,
        lead=jnp.zeros_like(t),
        smooth=jnp.array(True),
        reach=jnp.where(jnp.any(is_past), finest, reach),
        since=since,
        beyond=jnp.full_like(t, _BEYOND),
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
        # A slide ends along its threshold, with a slope that is 0 but for rounding.
        monotone = (early * rise >= -_LEVEL * rise**2) & (late * rise >= 0)
        monotone &= abs(early + late) <= _MONOTONE * abs(rise)
        bulge = (abs(early - rise) + abs(late - rise)) / 2  # a generous bound, above the chord
        may_peak = ((early > 0) | (late < 0)) & (jnp.maximum(self.end, self.start) + bulge > 0)
        # Slopes far too steep for the values are those of a wave that the step does not resolve.
        is_aliased = bulge > _DEEPEST_VALLEY * jnp.maximum(abs(self.start), abs(self.end))
        is_lost = jnp.isnan(self.end) & ~jnp.isnan(self.start)
        is_unmoved = rise == 0  # it has moved by less than a rounding
        return (~monotone & (may_peak | is_aliased) & ~is_unmoved) | is_lost

    def is_plain(self) -> Array:
        """Whether it is nearly a parabola, which passes 0 upward only once."""
        return abs(2 * self.rise - self.early - self.late) < abs(self.rise)

    def share_to_peak(self) -> Array:
        """Where the slope vanishes, if it changes its sign, and else half."""
        fall = jnp.where(self.early == self.late, jnp.inf, self.early - self.late)
        return jnp.where(self.early * self.late < 0, jnp.clip(self.early / fall, *_INSIDE), 0.5)


class _Nearness(NamedTuple):
    """The guards at one time in a step, less their offsets."""

    now: GuardValues
    bend: Array  # the mean second derivative since the start of the step
    blur: Array
    tolerance: Array  # how near to 0 each must be to fire
    straight: Scalar  # the time over which a straight step of the state holds the tolerance

    @property
    def past(self) -> Array:
        return self.now.value > self.tolerance

    def in_tolerances(self) -> Array:
        """Between -1 and 1 only for a guard that is about to fire."""
        value, slope = self.now
        ratio = jnp.clip(value / self.tolerance, -_FAR, _FAR)
        return jnp.where((slope > 0) | self.past, ratio, jnp.fmin(ratio, -2))


def _nearness(last: Guards, now: GuardValues, t: Scalar, trial: Trial, rtol: Scalar) -> _Nearness:
    finest = _FINEST * shortest_step(t)
    bend = (now.slope - last.slope) / jnp.maximum(t - trial.step.t0, finest)
    # A straight step over a share s of a solver's step has a relative error of about s².
    share = jnp.sqrt(rtol)
    for_the_state = share * jnp.minimum(trial.next_dt, t - last.since)
    for_the_guard = share * abs(now.slope) / jnp.where(bend == 0, 1, abs(bend))
    straight = jnp.where(bend == 0, for_the_state, jnp.minimum(for_the_state, for_the_guard))
    return _Nearness(
        now=now._replace(value=now.value - last.offset),
        bend=bend,
        blur=abs(now.slope) * jnp.maximum(straight, finest),
        tolerance=abs(now.slope) * jnp.maximum(share * straight, finest),
        straight=for_the_state,
    )


class Verdict(NamedTuple):
    stands: Scalar  # whether the step may be kept
    guards: Guards  # if so
    retry: Scalar  # the step to take instead, if not


def _judged(last: Guards, end: _Nearness, trial: Trial, rtol: Scalar) -> Verdict:
    """Of a step that ends no later than the first zero that was found in it."""
    now, step = end.now, trial.step
    h = step.t1 - step.t0
    finest, share = _FINEST * shortest_step(step.t1), jnp.sqrt(rtol)
    cubic = _Cubic(start=last.value, end=now.value, early=h * last.slope, late=h * now.slope)
    hidden = cubic.may_hide_a_zero() & ~end.past & (h > _WORTH_A_LOOK * share * end.straight)
    retry = jnp.where(hidden, cubic.share_to_peak(), 1)

    lead = -now.value / jnp.where(now.slope > 0, now.slope, 1)
    near = (now.slope > 0) & (abs(now.value) <= end.blur) & (step.t1 + lead <= trial.goal + finest)
    near &= jnp.any(end.in_tolerances() >= -1)
    first = jnp.where(near, lead, jnp.inf).min()
    near &= lead <= first + share * end.straight + finest  # one threshold may be written twice
    # A guard that is one rounding away needs a step that is long enough to move the state at all.
    wait = _time_to_zero(now, end.bend, jnp.where(cubic.rise == 0, 4 * h, 0))
    new = last._replace(
        value=now.value,
        slope=now.slope,
        fired=near | end.past,
        blur=end.blur,
        lead=jnp.where(jnp.any(near), jnp.maximum(first, -h), 0),
        smooth=jnp.any(near),
        reach=jnp.maximum(last.beyond * wait, finest),
    )
    return Verdict(
        stands=~jnp.any(hidden) | (h <= 2 * finest),
        guards=new,
        retry=jnp.maximum(retry.min() * h, finest),
    )


def _zero_before(t: Scalar, end: _Nearness) -> Scalar:
    """For the first of the guards that are past 0, by Halley's method."""
    value, slope = end.now
    return t - jnp.where(end.past, value / (slope - value * end.bend / (2 * slope)), 0).max()


@dataclass(frozen=True)
class Locator:
    """The guards' monitor. `read(t, state, member)` gives them."""

    read: Callable[[Scalar, State, Member], GuardValues]
    rtol: Scalar
    stride: float = 1  # see `methods.stride_of`

    cuts_steps = True

    def own(self, carry: Carry) -> Guards:
        return carry.of(Guards)

    def longest_step(self, own: Guards) -> Scalar:
        return own.reach

    def review(self, own: Guards, trial: Trial) -> tuple[Guards, Trial]:
        step, is_held = trial.step, own.reach < trial.planned_dt
        # A step that a guard has shortened says little about the next.
        dt = jnp.maximum(trial.next_dt, trial.planned_dt)
        trial = trial._replace(next_dt=jnp.where(step.accepted & is_held, dt, trial.next_dt))
        t, state, end, is_wavy = self._cut(own, trial)
        trial = trial._replace(step=step._replace(t1=t, end=state))
        verdict = _judged(own, end, trial, self.rtol)
        kept = t - step.t0
        is_sliver = (kept < _SLIVER * (step.t1 - step.t0)) & (kept > _FINEST * shortest_step(t))
        retry = jnp.where(is_wavy, kept / 2, jnp.where(is_sliver, _BEYOND * kept, verdict.retry))
        verdict = verdict._replace(stands=verdict.stands & ~is_sliver & ~is_wavy, retry=retry)
        rejected = own._replace(
            reach=jnp.where(step.accepted, verdict.retry, own.reach / own.beyond),
            beyond=jnp.where(~step.accepted & is_held, 1, own.beyond),
        )
        accepted = step.accepted & verdict.stands
        own = select(accepted, verdict.guards, rejected)
        stops = trial.stops | jnp.any(own.fired) | (accepted & (t < step.t1))
        return own, trial._replace(step=trial.step._replace(accepted=accepted), stops=stops)

    def _cut(self, own: Guards, trial: Trial) -> tuple[Scalar, State, _Nearness, Array]:
        """The first zero in the step, or else its end; and whether it may hold several zeros."""
        step, usual = trial.step, trial._replace(next_dt=trial.next_dt * (1 / self.stride))

        def probe_at(t: Scalar, state: State) -> Probe:
            near = _nearness(own, self.read(t, state, step.member), t, usual, self.rtol)
            counts = near.past if state is step.end else near.past | end.past
            return Probe(t, jnp.where(counts, near.in_tolerances(), -_FAR).max(), (state, near))

        last = probe_at(step.t1, step.end)
        end = last.found[1]
        h = step.t1 - step.t0
        cubic = _Cubic(
            start=own.value, end=end.now.value, early=h * own.slope, late=h * end.now.slope
        )
        is_wavy = jnp.any(end.past & ~cubic.is_plain()) & (h > 2 * _FINEST * shortest_step(step.t1))
        is_wavy &= h > _WORTH_A_LOOK * jnp.sqrt(self.rtol) * end.straight
        needed = step.accepted & jnp.any(end.past) & ~is_wavy

        def located(last: Probe) -> Probe:
            state_at = step.interpolant()
            start = jnp.where(end.past, jnp.clip(own.value / end.tolerance, -_FAR, 0), -_FAR).max()
            return upward_root(
                lambda t: probe_at(t, state_at(t)),
                low=Probe(step.t0, start),
                high=last,
                resolution=_FINEST * shortest_step(step.t1),
                needed=needed,
                guess=_zero_before(step.t1, end),
            )

        root = when(needed, located, last)
        state, near = root.found
        return root.t, state, near, is_wavy
