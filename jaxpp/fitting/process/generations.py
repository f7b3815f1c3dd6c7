"""The mean and the covariance of a noisy map, from one generation to the next.

With F the map's Jacobian, P becomes F P F' + Q, and the mean is mapped to second order in P, as in
`moments`. The noise is a lognormal factor, so it adds to a logarithm, and multiplies what is held
as it is. This is exact for the Gompertz map.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpp.engine.coordinates.generations import shocks_of
from jaxpp.engine.coordinates.member import Member
from jaxpp.engine.system import State
from jaxpp.fitting.process.moments import EMPTY, Moments


@dataclass(frozen=True)
class MapMoments(Moments):
    """`field` is the change in one step."""

    def _shocks(self, t: Array, u: Array, member: Member) -> Array:
        """The covariance of the factors' logarithms."""
        if self.dynamics.diffusion is None:
            return jnp.zeros((len(u), len(u)))
        x = self.densities(self.pack(u), member)
        loadings = jax.vmap(lambda draws: shocks_of(self.dynamics, draws, t, x, member.params))(
            jnp.eye(self.dynamics.diffusion.noise.motions)
        )
        is_there = self.unpack(member.present) & (~self.dynamics.is_species | (u > EMPTY))
        loadings = jnp.where(is_there, loadings, 0)
        return loadings.T @ loadings

    def _drift(self, t: Array, u: Array, member: Member) -> Array:
        change = self.unpack(self.motion(t, self.pack(u), member))
        gain = jnp.expm1(jnp.diag(self._shocks(t, u, member)) / 2)
        return change + jnp.where(self.dynamics.is_species, 0, gain * (u + change))

    def _mapped(self, t: Array, u: Array, covariance: Array, member: Member) -> Array:
        """F P F'."""
        slope = jnp.eye(len(u)) + jax.jacfwd(lambda u: self._drift(t, u, member))(u)
        return slope @ covariance @ slope.T

    def _noise(self, t: Array, u: Array, covariance: Array, member: Member) -> Array:
        shocks, plain = self._shocks(t, u, member), ~self.dynamics.is_species
        if not plain.any():
            return shocks
        mean = jnp.where(plain, u + self._drift(t, u, member), 1)
        squares = jnp.outer(mean, mean)
        of_plain = (squares + self._mapped(t, u, covariance, member)) * jnp.expm1(shocks)
        return jnp.where(plain & plain[:, None], of_plain, squares * shocks)

    def advanced(self, t: Array, state: State, member: Member, jump: Any) -> tuple[State, Any]:
        u, covariance = self.unpack(state.position), state.extra
        change = self.unpack(self.field(t, state, member).position)
        after = self._mapped(t, u, covariance, member) + self._noise(t, u, covariance, member)
        return State(self.pack(u + change), after), jump(self, state.position, member)[1]

    @staticmethod
    def _as_a_sum(slope: Array, noise: Array) -> tuple[Array, Array]:
        return noise, jnp.eye(len(slope)) + slope

    @staticmethod
    def _decay(slope: Array) -> Any:
        return -1.0
