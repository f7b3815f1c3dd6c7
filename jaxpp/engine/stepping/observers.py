"""Observers that several kernels use."""

from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxpp.engine.coordinates.member import Member, Vector
from jaxpp.engine.stepping.interface import Flag, Observer, Scalar
from jaxpp.engine.system import State, System


class Nothing(NamedTuple):
    def update(self, seen: Any, t: Scalar, state: State, member: Member) -> tuple[Any, Flag]:
        return seen, False


class _OfSubclass(NamedTuple):
    """A user's subclass of `System` may be its own observer, through a method `observe`."""

    system: Any

    def update(self, seen: Any, t: Scalar, state: State, member: Member) -> tuple[Any, Flag]:
        return self.system.observe(seen, t, state, member)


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

    def update(self, seen: Vector, t: Scalar, state: State, member: Member) -> tuple[Vector, Flag]:
        return _higher(seen, self.system.true_logs(state.position, member)), False


class HighAndLow(NamedTuple):
    high: Vector
    low: Vector


class Extremes(NamedTuple):
    """The highest and the lowest of each coordinate."""

    def blank(self, position: Vector) -> HighAndLow:
        return HighAndLow(high=_filled(position, -jnp.inf), low=_filled(position, jnp.inf))

    def update(
        self, seen: HighAndLow, t: Scalar, state: State, member: Member
    ) -> tuple[HighAndLow, Flag]:
        low = tuple(jnp.where(u < low, u, low) for low, u in zip(seen.low, state.position))
        return HighAndLow(high=_higher(seen.high, state.position), low=low), False
