"""Observers that several kernels use."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import PyTree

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


class Peaks(NamedTuple):
    """The highest of each variable: of its true logarithm, if it is a population's."""

    system: System

    def blank(self, position: Vector) -> Vector:
        return _filled(position, -jnp.inf)

    def update(self, seen: Vector, step: Step) -> tuple[Vector, Halt]:
        return _higher(seen, self.system.true_logs(step.end.position, step.member)), Halt()


class HighAndLow(NamedTuple):
    high: Vector
    low: Vector


class Extremes(NamedTuple):
    """The highest and the lowest of each coordinate."""

    def blank(self, position: Vector) -> HighAndLow:
        return HighAndLow(high=_filled(position, -jnp.inf), low=_filled(position, jnp.inf))

    def update(self, seen: HighAndLow, step: Step) -> tuple[HighAndLow, Halt]:
        position = step.end.position
        low = tuple(jnp.where(u < low, u, low) for low, u in zip(seen.low, position))
        return HighAndLow(high=_higher(seen.high, position), low=low), Halt()
