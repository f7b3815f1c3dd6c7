"""A function of one member, compiled under `vmap`."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpp.engine import compiled
from jaxpp.engine.blocks import in_precision, map_blocks
from jaxpp.engine.ensemble import Members
from jaxpp.engine.options import Plan
from jaxpp.engine.solvers import Unrolled
from jaxpp.engine.stepping import Accuracy, Stepper
from jaxpp.engine.system import LARGEST_UNROLLED, System, Vector
from jaxpp.engine.traces import Traces
from jaxpp.modeling.dynamics import Dynamics

_BRIEF_STEPS = 100_000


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


def _in_turn(run: Callable[..., Any], used: Any, each: Any, *shared: Any) -> Any:
    """`run` on one block of a row after the other. Blocks that are not used give zeros."""
    blocks = jax.tree.map(lambda a: a.reshape(len(used), len(a) // len(used), *a.shape[1:]), each)

    def on_block(i: Any) -> Any:
        block = jax.tree.map(lambda a: lax.dynamic_index_in_dim(a, i, keepdims=False), blocks)
        return run(block, *shared)

    def turn(i: Any, results: Any) -> Any:
        write = functools.partial(lax.dynamic_update_index_in_dim, index=i, axis=0)
        return jax.tree.map(write, results, on_block(i))

    shapes = jax.eval_shape(on_block, 0)
    blank = jax.tree.map(lambda a: jnp.zeros((len(used), *a.shape), a.dtype), shapes)
    return jax.tree.map(
        functools.partial(lax.collapse, start_dimension=0, stop_dimension=2),
        lax.fori_loop(0, used.sum(), turn, blank),
    )


class Kernel:
    """Wraps `function(lane, own, shared)`: `own` differs between members and `shared` does not."""

    traces: ClassVar[Traces | None] = None  # set by the command line

    def __init__(self, function: Callable[[Lane, Any, Any], Any]) -> None:
        def block(system: System, solver: Any, members: Members, own: Any, common: Any) -> Any:
            names = scalar_names(system.dynamics)

            def one(each: Any, fixed: Any, common: Any) -> Any:
                position, scalars, arrays, own = each
                params = {**dict(zip(names, scalars)), **arrays, **fixed}
                return function(Lane(system, solver, position, params, common[0]), own, common[1])

            run, each = jax.vmap(one, (0, None, None)), (*members[:3], own)
            if members.used is None:
                return run(each, members.fixed, common)
            return _in_turn(jax.jit(run), members.used, each, members.fixed, common)

        block.__name__ = function.__name__.strip("_")
        self.function = function
        self.jitted = compiled.jit(block, static_argnums=(0, 1))

    def launch(self, system: System, plan: Plan, members: Members, own: Any, shared: Any) -> Any:
        """Run one block, whose size must be one that has been compiled, or it will be."""
        compiled.make_room((self, system, plan.solver))
        common = (plan.accuracy, in_precision(shared, plan.dtype))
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

        bounded = isinstance(plan.solver, Unrolled) and 0 < (plan.max_steps or 0) <= _BRIEF_STEPS
        small = system.dynamics.size <= LARGEST_UNROLLED
        brief = bounded and small and compiled.is_known((self, system, plan.solver))
        return map_blocks(work, plan, members, own, width, brief=brief)
