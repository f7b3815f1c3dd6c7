"""Where a slow drift will end, by the equations' tangent at the last state.

A species that creeps downward may be dying very slowly, or only following another that is still on
its way. One step of Newton's method in the densities tells which: it takes away all of a species
that is dying, or a good part where that is no exponential decay, and little of one that follows.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpp.engine.coordinates.groups import layout_of
from jaxpp.engine.ensemble import Members
from jaxpp.engine.kernels import Kernel, Lane
from jaxpp.engine.options import Plan
from jaxpp.engine.stepping.saves import with_row
from jaxpp.engine.system import System
from jaxpp.modeling.dynamics import Dynamics

_MOST_LOST = 0.3  # of a species that holds its level
_HORIZON = 1e4  # spans of the run; a slower change is none
_NUMBERS_AT_ONCE = 2**22


@Kernel
def _tangent(lane: Lane, *_: object) -> Array:
    """The motion's derivative by each coordinate, and in a last row the motion itself."""
    system, (position, member) = lane.system, lane.member()
    here, t = system.unpack(position), jnp.zeros((), lane.position.dtype)
    motion, change = jax.linearize(
        lambda u: system.unpack(system.motion(t, system.pack(u), member)), here
    )

    def one(row: Array, table: Array) -> Array:
        return with_row(table, row, change((np.arange(len(here)) == row).astype(here.dtype)))

    table = jnp.broadcast_to(motion, (len(here) + 1, len(here)))
    return lax.fori_loop(jnp.int32(0), jnp.int32(len(here)), one, table)


def can_be_foreseen(dynamics: Dynamics) -> bool:
    is_smooth = dynamics.is_a_flow and not (dynamics.is_hybrid or dynamics.diffusion)
    return is_smooth and not (dynamics.depends_on_time or dynamics.equations.is_opaque)


def will_stay(dynamics: Dynamics, plan: Plan, ends: Members, span: float) -> np.ndarray:
    """For each variable, whether the drift that is left is small."""
    size, stays = dynamics.size, []
    step = max(_NUMBERS_AT_ONCE // size**2, 1)
    for first in range(0, ends.size, step):
        some = ends.pick(slice(first, first + step))
        table = np.asarray(_tangent(System(dynamics), plan, some), float)
        table = np.where(np.isfinite(table), table, 0)
        motion, jacobian = table[:, -1], table[:, :-1].swapaxes(1, 2)
        diagonal = 1 / (_HORIZON * span) - motion * dynamics.is_log
        change = np.linalg.solve(diagonal[:, None] * np.eye(size) - jacobian, motion[..., None])[
            ..., 0
        ]
        with np.errstate(divide="ignore", invalid="ignore"):
            change = np.where(dynamics.is_log, change, change / some.position)
        if dynamics.in_shares:
            own = dynamics.equations.size
            change = change[:, :own] + layout_of(dynamics).own.spread(np, change[:, own:], 0).min(
                -1
            )
        stays.append(abs(change) < _MOST_LOST)
    return np.concatenate(stays)
