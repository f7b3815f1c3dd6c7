"""The mean and the covariance of a noisy population, as equations that the solver can take.

The state is taken to stay Gaussian in the solver's coordinates, which are logarithms for species.
Its mean moves with Ito's drift, to second order in the covariance P, and P' = A P + P A' + Q, with
A the drift's Jacobian and Q the noise's covariance. This is the truncated second-order filter of
Jazwinski (1970, chapter 9). It is exact where the drift is linear, as for Gompertz growth.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpp.engine.coordinates.member import Member
from jaxpp.engine.stepping.noise.increments import sizes
from jaxpp.engine.system import State
from jaxpp.fitting.trajectories import Observed
from jaxpp.modeling.dynamics import Role

EMPTY = -230.0  # the logarithm of a density that is 0
_DOUBLINGS, _TURNS, _LONGEST_MOVE = 40, 8, 2.0  # toward a stationary state


class Belief(NamedTuple):
    """A Gaussian state, with logarithms for all the variables that are `is_positive`."""

    mean: Any
    covariance: Any


class Column(NamedTuple):
    """One that is observed."""

    place: int  # among the variables, and then the expressions
    kind: str
    has_limit: bool


@dataclass(frozen=True)
class Moments(Observed):
    """`state.extra` is the covariance."""

    columns: tuple[Column, ...] = ()
    is_stationary: bool = False  # at the start

    @property
    def holds_matrices(self) -> bool:
        return True

    @cached_property
    def _relative(self) -> np.ndarray:
        diffusion = self.dynamics.diffusion
        return self.dynamics.mask(diffusion.relative if diffusion else ())

    @cached_property
    def is_positive(self) -> np.ndarray:
        dynamics = self.dynamics
        return dynamics.is_non_negative | (self._relative & ~dynamics.having(Role.SIGNED))

    def _moves(self, member: Member) -> Array:
        assert self.dynamics.diffusion is not None
        noisy = self.dynamics.mask(self.dynamics.diffusion.noise.variables)
        return noisy & self.unpack(member.present)

    def _sizes(self, t: Array, u: Array, member: Member) -> Array:
        if self.dynamics.diffusion is None:
            return jnp.zeros_like(u)
        own = sizes(self, t, self.pack(u), member)
        is_there = ~self.dynamics.is_species | (u > EMPTY)
        return jnp.where(self._moves(member) & is_there, own, 0)

    def _drift(self, t: Array, u: Array, member: Member) -> Array:
        loss = jnp.where(self.dynamics.is_species, self._sizes(t, u, member) ** 2 / 2, 0)
        return self.unpack(self.motion(t, self.pack(u), member)) - loss

    def _noise(self, t: Array, u: Array, covariance: Array, member: Member) -> Array:
        if self.dynamics.diffusion is None:
            return jnp.zeros_like(covariance)
        noise, own = self.dynamics.diffusion.noise, self._sizes(t, u, member)
        rate = jnp.diag(own**2)
        if noise.is_linked:
            x = self.densities(self.pack(u), member)
            mixing = jax.vmap(lambda dw: noise.mixed(dw, t, x, member.params))(
                jnp.eye(noise.motions)
            )
            loadings = mixing @ np.eye(len(u))[list(noise.variables)] * own
            rate = loadings.T @ loadings
        if not (per_head := self._relative & ~self.dynamics.is_species).any():
            return rate
        heads = jnp.where(per_head, u, 1)
        return rate * (jnp.outer(heads, heads) + covariance * np.outer(per_head, per_head))

    def field(self, t: Array, state: State, member: Member) -> State:
        u, covariance = self.unpack(state.position), state.extra

        def along(axis: Array, column: Array) -> tuple[Array, Array, Array]:
            def pushed(u: Array) -> tuple[Array, Array]:
                return jax.jvp(lambda u: self._drift(t, u, member), (u,), (column,))

            (drift, spread), (_, bend) = jax.jvp(pushed, (u,), (axis,))
            return drift, spread, bend

        drift, spread, bends = jax.vmap(along, out_axes=(None, 0, 0))(jnp.eye(len(u)), covariance)
        growth = spread + spread.T + self._noise(t, u, covariance, member)
        return State(self.pack(drift + bends.sum(0) / 2), growth)

    def jumped(self, state: State, member: Member, jump: Any) -> tuple[State, Any]:
        def after(u: Array) -> tuple[Array, Any]:
            position, facts = jump(self, self.pack(u), member)
            return self.unpack(position), facts

        def pushed(axis: Array) -> tuple[Array, Array, Any]:
            return jax.jvp(after, (self.unpack(state.position),), (axis,), has_aux=True)

        u, images, facts = jax.vmap(pushed, out_axes=(None, 0, None))(jnp.eye(self.dynamics.size))
        return State(self.pack(u), images.T @ state.extra @ images), facts

    def stationary(self, t: Array, u: Array, member: Member) -> State:
        """The mean and covariance that stay as they are, from a stable equilibrium of the drift.

        The noise lowers the mean of a logarithm, so the two are found in turns.
        """
        present, identity = self.unpack(member.present), jnp.eye(len(u))

        def turn(_: Array, state: State) -> State:
            u = self.unpack(state.position)
            slope = jax.jacfwd(lambda u: self._drift(t, u, member))(u)
            slope = jnp.where(present[:, None], slope, identity * self._decay(slope))
            covariance = self._scatter(slope, self._noise(t, u, state.extra, member))
            drift = self.field(t, State(state.position, covariance), member).position
            move = jnp.linalg.solve(slope, self.unpack(drift))
            move = jnp.where(
                self.dynamics.is_species, move.clip(-_LONGEST_MOVE, _LONGEST_MOVE), move
            )
            return State(self.pack(u - move), covariance)

        return lax.fori_loop(0, _TURNS, turn, State(self.pack(u), 0 * identity))

    @staticmethod
    def _decay(slope: Array) -> Any:
        """A stable slope, for the variables that are absent."""
        return jnp.trace(slope)

    @staticmethod
    def _as_a_sum(slope: Array, noise: Array) -> tuple[Array, Array]:
        """The G and M for which A P + P A' + Q = 0 is the same as P = G + M P M'."""
        identity = jnp.eye(len(slope))
        step = lax.stop_gradient(1 / (abs(jnp.trace(slope @ slope)) ** 0.5 - jnp.trace(slope)))
        inverse = jnp.linalg.solve(identity - step * slope, identity)
        return 2 * step * inverse @ noise @ inverse.T, 2 * inverse - identity

    def _scatter(self, slope: Array, noise: Array) -> Array:
        """The covariance that stays as it is, by Smith's (1968) doubling."""

        def doubled(_: Array, both: tuple[Array, Array]) -> tuple[Array, Array]:
            total, power = both
            return total + power @ total @ power.T, power @ power

        return lax.fori_loop(0, _DOUBLINGS, doubled, self._as_a_sum(slope, noise))[0]

    def believed(self, state: State) -> Belief:
        """A density that is held as it is becomes the lognormal of its mean and variance."""
        u, covariance = self.unpack(state.position), state.extra
        if not (plain := self.is_positive & ~self.dynamics.is_species).any():
            return Belief(u, covariance)
        is_alive = plain & (u > np.exp(EMPTY))
        x = jnp.where(is_alive, u, 1)
        relative = jnp.where(is_alive, jnp.maximum(jnp.diag(covariance) / x / x, 0), 0)
        variance = jnp.log1p(relative)
        factor = jnp.where(plain & ~is_alive, 0, _root_of_ratio(variance, relative) / x)
        mean = jnp.where(is_alive, jnp.log(x) - variance / 2, jnp.where(plain, EMPTY, u))
        return Belief(mean, covariance * factor * factor[:, None])

    def held(self, belief: Belief) -> State:
        """The inverse of `believed`."""
        u, covariance = belief
        if not (plain := self.is_positive & ~self.dynamics.is_species).any():
            return State(self.pack(u), covariance)
        variance = jnp.where(plain, jnp.maximum(jnp.diag(covariance), 0), 0)
        x = jnp.where(u > EMPTY, jnp.exp(jnp.where(plain, u + variance / 2, 0)), 0)
        factor = jnp.where(plain, x * _root_of_ratio(jnp.expm1(variance), variance), 1)
        return State(self.pack(jnp.where(plain, x, u)), covariance * factor * factor[:, None])


def _root_of_ratio(a: Array, b: Array) -> Array:
    """For two that go to 0 together, with a ratio of 1."""
    is_tiny = b < 1e-8
    return jnp.sqrt(jnp.where(is_tiny, 1, a) / jnp.where(is_tiny, 1, b))
