"""The one root finder for times inside a step: those of events, extrema and sections.

It is the method of false position with Anderson and Björck's (1973) weights, which keep one end of
the bracket from staying put. It needs no derivative, and gains digits about as fast as the secant.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from jaxpp.engine.arithmetic import select
from jaxpp.engine.stepping.interface import Flag, Scalar

_TRUSTED_TURNS = 6  # a function that needs more has a jump, and every other turn then bisects
_MOST_TURNS = 200  # those bisections alone would resolve any float


class Probe(NamedTuple):
    """A function at one time."""

    t: Scalar
    value: Scalar  # in units of its tolerance, so that one between -1 and 1 is a root
    found: PyTree = None  # whatever else the caller wants from that time


class _Bracket(NamedTuple):
    low: Probe
    high: Probe
    high_weight: Scalar  # stands for `high.value`, as `low.value` does for its own
    guess: Scalar
    turns: Scalar


def _weight(new: Scalar, old: Scalar) -> Scalar:
    """For the end that stays, when the other one's value goes from `old` to `new`."""
    weight = 1 - new / old
    return jnp.where(weight > 0, weight, 0.5)


def _false_position(low: Probe, t: Scalar, value: Scalar) -> Scalar:
    return low.t + (t - low.t) * (low.value / (low.value - value))


def upward_root(
    probe: Callable[[Scalar], Probe],
    low: Probe,
    high: Probe,
    resolution: Scalar,
    needed: Flag,
    guess: Scalar | None = None,
) -> Probe:
    """A root between the two, or else the point within `resolution` after a jump over 0.

    `high.value` is positive, and the result is `high` where that is a root or none is `needed`.
    `low` is never the result: a value there that is not clearly negative is the root of last time.
    """
    low = Probe(low.t, jnp.where(low.value < -1, low.value, -high.value))
    guess = _false_position(low, high.t, high.value) if guess is None else guess

    def is_open(now: _Bracket) -> Array:
        is_wide = now.high.t - now.low.t > resolution
        return needed & (now.high.value > 1) & is_wide & (now.turns < _MOST_TURNS)

    def narrowed(now: _Bracket) -> _Bracket:
        is_inside = (now.guess > now.low.t) & (now.guess < now.high.t)
        bisects = (now.turns >= _TRUSTED_TURNS) & ((now.turns & 1) == 1)
        new = probe(jnp.where(is_inside & ~bisects, now.guess, (now.low.t + now.high.t) / 2))
        is_high = new.value >= -1
        staying = Probe(now.low.t, now.low.value * _weight(new.value, now.high.value))
        low = select(is_high, staying, Probe(new.t, new.value))
        high = select(is_high, new, now.high)
        weight = jnp.where(is_high, new.value, now.high_weight * _weight(new.value, now.low.value))
        return _Bracket(
            low=low,
            high=high,
            high_weight=weight,
            guess=_false_position(low, high.t, weight),
            turns=now.turns + 1,
        )

    first = _Bracket(low=low, high=high, high_weight=high.value, guess=guess, turns=jnp.int32(0))
    return lax.while_loop(is_open, narrowed, first).high
