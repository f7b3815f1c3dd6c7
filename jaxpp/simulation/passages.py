"""When a noisy path first falls below a level.

Steps shorten near the level, and a dip within one counts with the Brownian bridge's probability.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpp.engine.coordinates.member import GONE, Member, Vector
from jaxpp.engine.coordinates.positions import true_logs
from jaxpp.engine.ensemble import Members
from jaxpp.engine.kernels import Kernel, Lane
from jaxpp.engine.options import Plan
from jaxpp.engine.records import Solved
from jaxpp.engine.stepping.interface import Carry, Flag, Halt, Scalar, Setting, Step
from jaxpp.engine.stepping.noise.stepper import Bridge
from jaxpp.engine.system import State, System
from jaxpp.modeling.dynamics import Dynamics, Role

_NEAR_LEVEL = 2.0**-6  # the shortest interval of the noise beside a level, in cells
_IN_A_STRONG_DRIFT = 2.0**-11


class Passages(Solved):
    first: np.ndarray  # infinite if never; NaN if the member failed before
    until: np.ndarray  # the time that was reached


def _in_logs(dynamics: Dynamics) -> np.ndarray:
    return dynamics.having(Role.SPECIES, Role.GROUPED)[: dynamics.equations.size]


class _FirstPassage(NamedTuple):
    """An observer of the first times below `levels`, and a barrier to the noise."""

    system: System
    levels: Array  # logarithms, or plain values

    @property
    def shortest_interval(self) -> float:
        return _NEAR_LEVEL

    @property
    def finest_interval(self) -> float:
        return _IN_A_STRONG_DRIFT

    def _heights(self, position: Vector, member: Member) -> Array:
        here = true_logs(jnp, self.system.dynamics, self.system.located(position, member))
        return here[: len(self.levels)] - self.levels

    def noted(self, seen: Array, t: Scalar, position: Vector, member: Member) -> Array:
        heights = self._heights(position, member)
        at_zero = (heights == 0) & (self.levels == 0) & ~_in_logs(self.system.dynamics)
        return jnp.where((heights < 0) | at_zero, jnp.minimum(seen, t), seen)

    def update(self, seen: Array, step: Step) -> tuple[Array, Halt]:
        return self.noted(seen, step.t1, step.end.position, step.member), Halt()

    def gaps(self, setting: Setting, carry: Carry) -> tuple[Array, Array]:
        heights, rates = jax.jvp(
            lambda position: self._heights(position, setting.member),
            (carry.state.position,),
            (carry.slope.position,),
        )
        return jnp.where(carry.seen < jnp.inf, jnp.inf, heights), rates

    @property
    def sets_off_events(self) -> bool:
        return False

    def is_reached(self, carry: Carry) -> Flag:
        return False

    def crossed(self, setting: Setting, before: Carry, after: Carry, bridge: Bridge) -> Carry:
        """A bridge between heights a and b dips below 0 with probability exp(-2ab / variance)."""
        dynamics = self.system.dynamics
        assert dynamics.diffusion is not None
        a, b = (self._heights(carry.state.position, setting.member) for carry in (before, after))
        # The bridge spans the whole interval, with the half of the drift on either side.
        drift = self.gaps(setting, before)[1] * bridge.span / 2
        drift = jnp.where(abs(drift) < jnp.inf, drift, 0)
        a, b = a - jnp.minimum(drift, a), b + jnp.maximum(drift, -b)
        in_logs = _in_logs(dynamics)
        per_head = dynamics.mask(dynamics.diffusion.relative)[: len(a)] & ~in_logs
        scale = jnp.where(per_head, a + self.levels, 1)
        dipped = 2 * a * b < -jnp.log(bridge.chances) * bridge.variance * scale**2
        # Demographic noise fades toward 0, and its increment has decided whether that is reached.
        dipped &= self.levels > jnp.where(in_logs, GONE / 4, -jnp.inf)
        dipped &= ~per_head | (self.levels > 0)
        return after._replace(seen=jnp.where(dipped, jnp.minimum(after.seen, after.t), after.seen))


@Kernel
def _passing(lane: Lane, _: object, shared: tuple[Array, Array]) -> Passages:
    levels, (t0, end) = shared
    observer = _FirstPassage(lane.system, levels)
    driver, position = lane.begin(observer=observer)
    never = jnp.where(jnp.isnan(levels), t0, jnp.inf)
    seen = observer.noted(never, t0, position, driver.member)
    carry = driver.start(t0, State(position), end, seen)

    def waiting(carry: Carry) -> Array:
        return carry.ok & (carry.t < end) & jnp.any(carry.seen == jnp.inf)

    # The last step is a whole one, so that no time depends on where the run ends.
    beyond = jnp.full_like(end, jnp.finfo(end.dtype).max ** 0.5)
    carry = lax.while_loop(waiting, lambda carry: driver.segment(carry, beyond), carry)
    first = jnp.where(carry.seen <= end, carry.seen, jnp.where(carry.ok, jnp.inf, jnp.nan))
    return Passages.traced(first=first, until=carry.t, status=carry.status.astype(np.int8))


def passages(
    dynamics: Dynamics, levels: np.ndarray, t0: float, end: float, members: Members, plan: Plan
) -> Passages:
    """A level of 0 is reached only by dying out, and NaN stands for none."""
    with np.errstate(divide="ignore", invalid="ignore"):
        levels = np.where(_in_logs(dynamics), np.maximum(np.log(levels), GONE / 2), levels)
    found = _passing(System(dynamics), plan, members, (), (levels, np.array([t0, end])))
    return Passages(found.status, found.first, found.until)
