"""Observers that several kernels use."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from jaxpp.engine.arithmetic import quick_log
from jaxpp.engine.coordinates.groups import layout_of
from jaxpp.engine.coordinates.member import Vector
from jaxpp.engine.stepping.interface import Halt, Observer, Step
from jaxpp.engine.system import System


class Nothing(NamedTuple):
    def update(self, seen: PyTree, step: Step) -> tuple[PyTree, Halt]:
        return seen, Halt()


class _OfSubclass(NamedTuple):
    """A user's subclass of `System` may be its own observer, through a method `observe`."""

    system: Any

    def update(self, seen: PyTree, step: Step) -> tuple[PyTree, Halt]:
        seen, pause = self.system.observe(seen, step.t1, step.end, step.member)
        return seen, Halt(after=pause)


def default_for(system: System) -> Observer:
    return _OfSubclass(system) if hasattr(system, "observe") else Nothing()


def _filled(like: Vector, value: float) -> Vector:
    return tuple(jnp.full_like(u, value) for u in like)


def _higher(old: Vector, new: Vector) -> Vector:
    return tuple(jnp.where(u > high, u, high) for high, u in zip(old, new))


def _overshoot(rise: Array, bend: Array) -> Array:
    """How far a parabola's peak inside a step is above its end. Long steps seldom end near one."""
    late = rise + bend / 2
    return jnp.where((late < 0) & (late > bend), late * late / (-2 * bend), 0)


def _highest_in(step: Step, sign: int) -> Vector:
    """Of each coordinate times `sign`, but for its value at the start."""
    ends = zip(step.start.position, step.end.position, step.bend)
    return tuple(sign * b + _overshoot(sign * (b - a), sign * bend) for a, b, bend in ends)


class Peaks(NamedTuple):
    """The highest of each variable: of its true logarithm, if it is a population's."""

    system: System

    def blank(self, position: Vector) -> Vector:
        return _filled(position, -jnp.inf)

    def update(self, seen: Vector, step: Step) -> tuple[Vector, Halt]:
        system = self.system
        if system.dynamics.in_shares:
            return _higher(seen, self._with_groups(step)), Halt()
        return _higher(seen, system.true_logs(_highest_in(step, 1), step.member)), Halt()

    def _with_groups(self, step: Step) -> Vector:
        """A density moves with its share and its scale. Fates need its peak to three digits."""
        system, layout = self.system, layout_of(self.system.dynamics)
        start, end, bend = map(system.unpack, (step.start.position, step.end.position, step.bend))
        shares = end[: layout.size]

        def of_densities(change: Array) -> Array:
            of_scales = layout.own.spread(jnp, change[layout.size :], 0)[:, 0]
            return jnp.where(layout.grouped, shares * of_scales, 0) + change[: layout.size]

        peaks = shares + _overshoot(of_densities(end - start), of_densities(bend))
        here = system.located(step.end.position, step.member)
        peaks = jnp.where(
            layout.grouped, quick_log(peaks) + layout.scales(jnp, here[layout.size :]), peaks
        )
        peaks = jnp.where(here[: layout.size] == -jnp.inf, -jnp.inf, peaks)
        return system.pack(jnp.concatenate([peaks, here[layout.size :]]))


class HighAndLow(NamedTuple):
    high: Vector
    low: Vector


class Extremes(NamedTuple):
    """The highest and the lowest of each coordinate."""

    def blank(self, position: Vector) -> HighAndLow:
        return HighAndLow(high=_filled(position, -jnp.inf), low=_filled(position, jnp.inf))

    def update(self, seen: HighAndLow, step: Step) -> tuple[HighAndLow, Halt]:
        lowest = (-u for u in _highest_in(step, -1))
        low = tuple(jnp.where(u < low, u, low) for low, u in zip(seen.low, lowest))
        return HighAndLow(high=_higher(seen.high, _highest_in(step, 1)), low=low), Halt()
