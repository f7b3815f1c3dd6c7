"""When a noisy path first falls below a level.

Steps shorten near the level, and a dip within one counts with the Brownian bridge's probability.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpp.engine.coordinates import true_logs
from jaxpp.engine.ensemble import Members
from jaxpp.engine.kernels import Kernel, Lane
from jaxpp.engine.options import Plan
from jaxpp.engine.records import Solved
from jaxpp.engine.stepping.stepper import Walker
from jaxpp.engine.system import GONE, Member, State, System, Vector
from jaxpp.modeling.dynamics import Dynamics, Role


class Passages(Solved):
    first: np.ndarray  # infinite if never; NaN if the member failed before
    until: np.ndarray  # the time that was reached


def _in_logs(dynamics: Dynamics) -> np.ndarray:
    return dynamics.having(Role.SPECIES, Role.GROUPED)[: dynamics.equations.size]


@dataclass(frozen=True)
class Passing(System):
    """The record has the first times below `member.extra`: logarithms, or plain values."""

    has_levels = True

    def heights(self, position: Vector, member: Member) -> Array:
        here = true_logs(jnp, self.dynamics, self.located(position, member))
        return here[: len(member.extra)] - member.extra

    def observe(self, seen: Any, t: Array, state: State, member: Member) -> tuple[Any, Any]:
        heights = self.heights(state.position, member)
        below = (heights < 0) | ((heights == 0) & (member.extra == 0) & ~_in_logs(self.dynamics))
        return jnp.where(below, jnp.minimum(seen, t), seen), False

    def above_levels(
        self, seen: Any, position: Vector, motion: Vector, member: Member
    ) -> tuple[Array, Array]:
        heights, rates = jax.jvp(lambda u: self.heights(u, member), (position,), (motion,))
        return jnp.where(seen < jnp.inf, jnp.inf, heights), rates

    def bridged(
        self, seen: Any, t: Array, ends: Any, variance: Array, chances: Array, member: Member
    ) -> Any:
        assert self.dynamics.diffusion is not None
        before, after = (self.heights(position, member) for position in ends)
        relative = self.dynamics.mask(self.dynamics.diffusion.relative)[: len(seen)]
        scale = jnp.where(relative & ~_in_logs(self.dynamics), before + member.extra, 1)
        dipped = 2 * before * after < -jnp.log(chances) * variance * scale**2
        # Demographic noise fades toward 0, and its kick has decided whether that is reached.
        dipped &= member.extra > jnp.where(_in_logs(self.dynamics), GONE / 4, -jnp.inf)
        dipped &= ~(relative & ~_in_logs(self.dynamics)) | (member.extra > 0)
        return jnp.where(dipped, jnp.minimum(seen, t), seen)


@Kernel
def _passing(lane: Lane, _: object, shared: tuple[Array, Array]) -> Passages:
    levels, (t0, end) = shared
    stepper, position = lane.begin(levels)
    state, never = State(position), jnp.where(jnp.isnan(levels), t0, jnp.inf)
    walker = stepper.start(t0, state, end, lane.system.observe(never, t0, state, stepper.member)[0])

    def waiting(w: Walker) -> Array:
        return w.ok & (w.t < end) & jnp.any(w.pace.seen == jnp.inf)

    # The last step is a whole one, so that no time depends on where the run ends.
    beyond = jnp.full_like(end, jnp.finfo(end.dtype).max ** 0.5)
    walker = lax.while_loop(waiting, lambda w: stepper.segment(w, beyond), walker)
    first = jnp.where(
        walker.pace.seen <= end, walker.pace.seen, jnp.where(walker.ok, jnp.inf, jnp.nan)
    )
    return Passages.traced(first=first, until=walker.t, status=walker.status.astype(np.int8))


def passages(
    dynamics: Dynamics, levels: np.ndarray, t0: float, end: float, members: Members, plan: Plan
) -> Passages:
    """A level of 0 is reached only by dying out, and NaN stands for none."""
    with np.errstate(divide="ignore", invalid="ignore"):
        levels = np.where(_in_logs(dynamics), np.maximum(np.log(levels), GONE / 2), levels)
    found = _passing(Passing(dynamics), plan, members, (), (levels, np.array([t0, end])))
    return Passages(found.status, found.first, found.until)
