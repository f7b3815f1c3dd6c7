"""A function of one member, compiled under `vmap`."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
from jax import Array

from jaxpp.engine import compiled
from jaxpp.engine.blocks import in_precision, map_blocks
from jaxpp.engine.ensemble import Members
from jaxpp.engine.options import Plan
from jaxpp.engine.solvers import Unrolled
from jaxpp.engine.stepping import Accuracy, Stepper
from jaxpp.engine.system import System, Vector
from jaxpp.engine.traces import Traces
from jaxpp.modeling.dynamics import Dynamics


def scalar_names(dynamics: Dynamics) -> list[str]:
    """The parameters in the columns of `Members.scalars`."""
    return [name for name, shape in dynamics.equations.shapes.items() if not shape]


class Lane(NamedTuple):
    """What a member function receives besides its own arguments."""

    system: System
    solver: Any
    position: Array
    params: dict[str, Array]
    accuracy: Accuracy

    def begin(self, extra: Any = None) -> tuple[Stepper, Vector]:
        """The member's stepper, and its start in the solver's layout."""
        share = self.accuracy.atol / self.accuracy.rtol
        position, member = self.system.member(self.position, self.params, share)
        return Stepper(
            self.system, self.solver, member._replace(extra=extra), self.accuracy
        ), position


class Common(NamedTuple):
    """What every block of a sweep receives."""

    accuracy: Accuracy
    shared: Any

    @classmethod
    def of(cls, plan: Plan, shared: Any, resident: bool = False) -> "Common":
        """If `resident`, it is copied to the device once instead of at every launch."""
        common = cls(plan.accuracy, in_precision(shared, plan.dtype))
        return jax.device_put(common) if resident else common


class Kernel:
    """Wraps `function(lane, own, shared)`: `own` differs between members and `shared` does not."""

    traces: ClassVar[Traces | None] = None  # set by the command line

    def __init__(self, function: Callable[[Lane, Any, Any], Any]) -> None:
        def block(system: System, solver: Any, members: Members, own: Any, common: Any) -> Any:
            names = scalar_names(system.dynamics)

            def one(position: Any, scalars: Any, arrays: Any, own: Any) -> Any:
                params = {**dict(zip(names, scalars)), **arrays, **members.fixed}
                return function(Lane(system, solver, position, params, common[0]), own, common[1])

            return jax.vmap(one)(members.position, members.scalars, members.arrays, own)

        block.__name__ = function.__name__.strip("_")
        self.function = function
        self.jitted = compiled.jit(block, static_argnums=(0, 1))

    def launch(self, system: System, plan: Plan, members: Members, own: Any, shared: Any) -> Any:
        """Run one block, whose size must be one that has been compiled, or it will be."""
        compiled.make_room((self, system, plan.solver))
        common = shared if isinstance(shared, Common) else Common.of(plan, shared)
        if self.traces and isinstance(plan.solver, Unrolled):
            return self.traces.call(self.jitted, system, plan.solver, (members, own, common))
        return self.jitted(system, plan.solver, members, own, common)

    def __call__(
        self,
        system: System,
        plan: Plan,
        members: Members,
        own: Any = (),
        shared: Any = (),
        width: int | None = None,
    ) -> Any:
        """Run any number of members; the results are NumPy arrays with a leading member axis."""

        def work(block: Members, own: Any) -> Any:
            return self.launch(system, plan, block, own, shared)

        return map_blocks(work, plan, members, own, width)
