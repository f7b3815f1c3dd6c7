"""A model round an equilibrium, in the user's own variables and to any order."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpp.analysis.equilibria.linearization import Local
from jaxpp.engine.coordinates.positions import to_state
from jaxpp.engine.ensemble import Members
from jaxpp.engine.kernels import Kernel, Lane
from jaxpp.engine.options import Plan
from jaxpp.engine.system import System
from jaxpp.modeling.dynamics import Dynamics

_FLOOR = 1e-100  # smaller entries come from the floor under an absent species
_NEARLY_ABSENT = 1e-50  # where 0 has no derivatives, as for sqrt(x)


@Kernel
def _expanded(lane: Lane, curve: Array, _: object) -> Array:
    """The power series of the derivatives along a polynomial curve. Both have a row per power."""

    def along(s: Array) -> tuple[Array, ...]:
        x = curve[-1]
        for coefficient in curve[-2::-1]:
            x = x * s + coefficient
        return (lane.system.dynamics.derivatives(0.0, x, lane.params),)

    def with_one_more(known: Callable[[Array], tuple[Array, ...]]) -> Callable[[Array], tuple]:
        def more(s: Array) -> tuple[Array, ...]:
            values, slopes = jax.jvp(known, (s,), (jnp.ones_like(s),))
            return (*values, slopes[-1])

        return more

    derivatives: Callable[[Array], tuple[Array, ...]] = along
    for _ in curve[1:]:
        derivatives = with_one_more(derivatives)
    found = derivatives(jnp.zeros((), curve.dtype))
    return jnp.stack([one / math.factorial(k) for k, one in enumerate(found)])


def in_users_variables(root: Local) -> np.ndarray | None:
    """The Jacobian of one root, with exact zeros where a population is absent."""
    if root.by_state is None:
        return None
    of_absent = np.isneginf(root.position)
    is_floor = (of_absent | of_absent[:, None]) & (abs(root.by_state) < _FLOOR)
    return np.where(is_floor, 0.0, root.by_state)


@dataclass(frozen=True)
class Neighbourhood:
    """The states `y + basis @ x`, in which each entry of x is about 1 for a large change.

    It spans some of the variables, and keeps any conserved totals.
    """

    dynamics: Dynamics
    y: np.ndarray
    jacobian: np.ndarray  # in all the user's variables
    sizes: np.ndarray  # 0 for a variable that is left out
    directions: np.ndarray  # orthonormal columns, in units of `sizes`

    @classmethod
    def of(
        cls, dynamics: Dynamics, y: np.ndarray, jacobian: np.ndarray, sizes: np.ndarray
    ) -> "Neighbourhood":
        directions = np.eye(len(y))[:, sizes > 0]
        if dynamics.level:
            totals = dynamics.level.weights * sizes @ directions
            totals = totals[totals.any(1)]
            _, values, rows = np.linalg.svd(totals / abs(totals).max(1, keepdims=True))
            directions = directions @ rows[np.count_nonzero(values > 1e-12) :].T
        return cls(dynamics, y, jacobian, sizes, directions)

    @classmethod
    def at(
        cls,
        dynamics: Dynamics,
        root: Local,
        spanned: np.ndarray,
        usual: np.ndarray,
        huge: np.ndarray,
    ) -> "Neighbourhood":
        """`usual` and `huge` are as the `size` and `huge` of a continuation's `Family`."""
        y, jacobian = to_state(dynamics, root.position), in_users_variables(root)
        assert jacobian is not None
        sizes = np.where(dynamics.is_log, y, np.maximum(usual, abs(y))) * spanned
        if (known := sizes > 0).any() and (rare := spanned & ~known).any():
            # An absent population is measured by the density at which the residents feel it.
            effects = abs(jacobian[known] / sizes[known, None])
            rate, felt = (effects[:, known] * sizes[known]).max(), effects[:, rare].max()
            # A conserved total may be all that holds them, and they then have no rate of their own.
            is_held = rate <= _FLOOR**0.5 * felt * sizes.max()
            # Where its effect on them changes sign, the size must stay finite.
            largest = max(np.exp(huge[rare].max()), sizes.max())
            sizes[rare] = sizes.max() if is_held else rate / max(felt, rate / largest)
        return cls.of(dynamics, y, jacobian, np.where(sizes > 0, sizes, spanned))

    @cached_property
    def basis(self) -> np.ndarray:
        return self.sizes[:, None] * self.directions

    @cached_property
    def dual(self) -> np.ndarray:
        """Takes a change of the state to x."""
        return self.directions.T / np.where(self.sizes > 0, self.sizes, np.inf)

    @cached_property
    def matrix(self) -> np.ndarray:
        """The Jacobian in x."""
        spanned = self.sizes > 0
        inner = self.jacobian[np.ix_(spanned, spanned)]
        return self.dual[:, spanned] @ inner @ self.basis[spanned]

    def series(self, plan: Plan, member: Members, curves: np.ndarray) -> np.ndarray:
        """Of x' along curves from x = 0. Both have shape (curves, powers from 0, entries)."""
        states = curves @ self.basis.T
        members = member.pick(np.zeros(len(curves), int))
        for floor in (0, _NEARLY_ABSENT):
            states[:, 0] = np.where(self.dynamics.is_log & (self.y == 0), floor, self.y)
            found = _expanded(System(self.dynamics), plan.explicit(), members, states)
            if np.isfinite(found := found[..., self.sizes > 0]).all():
                break
        with np.errstate(invalid="ignore"):
            return np.asarray(found) @ self.dual[:, self.sizes > 0].T
