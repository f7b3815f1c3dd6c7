"""A function of one member, run on many: by jaxpp's own compiler, or by XLA under `vmap`."""

import contextvars
import functools
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpp.compiler import building
from jaxpp.compiler.executable import Port
from jaxpp.engine.backends import choice, jit_cache
from jaxpp.engine.backends.interface import Recipe, Request, Task
from jaxpp.engine.backends.xla import in_precision
from jaxpp.engine.choosing import method_for, suits_loops
from jaxpp.engine.coordinates.member import Losses, Member, Vector
from jaxpp.engine.ensemble import Members
from jaxpp.engine.naming import is_ours, name_of
from jaxpp.engine.options import Plan
from jaxpp.engine.records import fields_of
from jaxpp.engine.stepping import methods, observers
from jaxpp.engine.stepping.assembly import driver_for
from jaxpp.engine.stepping.driver import Driver
from jaxpp.engine.stepping.health import STIFF_STEPS
from jaxpp.engine.stepping.interface import Accuracy, Observer, Setting
from jaxpp.engine.system import System
from jaxpp.engine.totals import with_levels
from jaxpp.modeling.dynamics import Dynamics, Level
from jaxpp.modeling.equations import exact_products
from jaxpp.modeling.parameters import Params
from jaxpp.modeling.tracing.checking import unchecked
from jaxpp.modeling.tracing.packed import MOST_LOOSE, Packed

Made = TypeVar("Made")
_MOST_SHAPES = 256
_CHEAP_TO_INVERT = 20  # variables; with more, an implicit step costs ever more explicit ones


def scalar_names(dynamics: Dynamics) -> list[str]:
    """The parameters in the columns of `Members.scalars`."""
    return [name for name, shape in dynamics.equations.shapes.items() if not shape]


class Lane(NamedTuple):
    """What a member function receives besides its own arguments."""

    system: System
    solver: Any
    position: Array
    params: Params
    accuracy: Accuracy
    stream: Array | None = None
    level: Level | None = None
    is_compiled: bool = False  # by jaxpp's own compiler, and not by XLA

    def member(self, extra: Any = None) -> tuple[Vector, Member]:
        """The member's start in the solver's layout, and what stays fixed for it."""
        share = self.accuracy.atol / self.accuracy.rtol
        position, member = self.system.member(self.position, self.params, share)
        if floors := self.accuracy.floors:
            none = Losses(
                populations=jnp.zeros(len(floors.populations), bool),
                coordinates=self.system.pack(jnp.zeros(len(self.position), bool)),
                times=jnp.full(self.system.dynamics.equations.size, jnp.inf, self.position.dtype),
            )
            member = member._replace(losses=none)
        return position, member._replace(extra=extra, stream=self.stream, level=self.level)

    def begin(self, extra: Any = None, observer: Observer | None = None) -> tuple[Driver, Vector]:
        """The driver that moves the member, and its start in the solver's layout."""
        position, member = self.member(extra)
        observer = observers.default_for(self.system) if observer is None else observer
        setting = Setting(self.system, member, self.accuracy, observer, in_lanes=self.is_compiled)
        return driver_for(setting, self.solver), position


class _Common(NamedTuple):
    """What all members of a launch share."""

    fixed: dict[str, Any]  # array parameters
    weights: Any  # of the conserved totals that are held
    accuracy: Accuracy
    shared: Any  # the kernel's own


def _common(system: System, plan: Plan, members: Members, shared: Any) -> _Common:
    level, accuracy = system.dynamics.level, plan.accuracy
    if (size := system.dynamics.size) > _CHEAP_TO_INVERT and accuracy.patience < STIFF_STEPS:
        longer = min(accuracy.patience * (size / _CHEAP_TO_INVERT) ** 2, STIFF_STEPS - 1)
        accuracy = accuracy._replace(patience=plan.dtype.type(longer))
    if plan.extinction:
        accuracy = accuracy._replace(floors=plan.extinction.floors(system.dynamics, plan.dtype))
    return _Common(members.fixed, level.weights if level else None, accuracy, shared)


def _as_array(leaf: Any, floats: np.dtype) -> np.ndarray:
    array = np.asarray(leaf)
    if array.dtype == floats:
        return array
    dtype = floats if array.dtype.kind == "f" else jax.dtypes.canonicalize_dtype(array.dtype)
    return array if array.dtype == dtype else array.astype(dtype)


class Kernel(Generic[Made]):
    """Wraps `function(lane, own, shared)`: `own` differs between members and `shared` does not."""

    def __init__(self, function: Callable[[Lane, Any, Any], Made]) -> None:
        self.function = function

    @functools.cached_property
    def jitted(self) -> Any:
        """For XLA: the function of `(system, solver, (members, own), common)`, under `vmap`."""

        def block(system: System, solver: Any, each: tuple[Members, Any], common: _Common) -> Any:
            one = jax.vmap(functools.partial(self._member, system, solver, False), (0, None))
            with exact_products(each[0].position.dtype):
                return one(each, common)

        block.__name__ = self.function.__name__.strip("_")
        return jit_cache.jit(block, static_argnums=(0, 1))

    def _member(
        self, system: System, solver: Any, is_compiled: bool, each: Any, common: _Common
    ) -> Any:
        member, own = each
        floats = {k: v.astype(member.position.dtype) for k, v in member.arrays.items()}
        member, names = member._replace(arrays=floats), tuple(scalar_names(system.dynamics))
        params: Params = Packed(names, member.scalars, member.arrays | common.fixed)
        if len(names) <= MOST_LOOSE:
            params = {**dict(zip(names, member.scalars)), **member.arrays, **common.fixed}
        level = None
        if member.levels is not None:
            level = Level(common.weights, values=member.levels[:-1], pull=member.levels[-1])
        lane = Lane(
            system=system,
            solver=solver,
            position=member.position,
            params=params,
            accuracy=common.accuracy,
            stream=member.stream,
            level=level,
            is_compiled=is_compiled,
        )
        return self.function(lane, own, common.shared)

    def block_arguments(
        self, system: System, plan: Plan, members: Members, own: Any, shared: Any
    ) -> tuple[Any, ...]:
        """Those of `jitted`."""
        common = in_precision(_common(system, plan, members, shared), plan.dtype)
        return system, method_for(system, plan), (members.own, own), common

    def launch(self, system: System, plan: Plan, members: Members, own: Any, shared: Any) -> Any:
        """Run one block in XLA, which compiles each size of block anew."""
        jit_cache.make_room((self, system, method_for(system, plan)))
        return self.jitted(*self.block_arguments(system, plan, members, own, shared))

    @unchecked
    def __call__(
        self,
        system: System,
        plan: Plan,
        members: Members,
        own: Any = (),
        shared: Any = (),
        width: int | None = None,
        rows: dict[str, int] | None = None,
        into: dict[str, np.ndarray] | None = None,
    ) -> Made:
        """Run any number of members; the results are NumPy arrays with a leading member axis.

        `width` is the size of XLA's blocks. If the function returns a `Record`, `rows` may say
        how much of the first axis of a field is wanted, or `into` may give the array for it.
        """
        rows = (rows or {}) | {name: array.shape[1] for name, array in (into or {}).items()}
        members = with_levels(system.dynamics, members)
        if _AWAITED.get() == self.function.__name__:
            raise _Reached(Call(self, system, plan, members, own, shared, rows))

        def block(some: Members, own: Any) -> Any:
            result = self.launch(system, plan, some, own, shared)
            for name, count in (rows or {}).items():
                fields_of(result)[name] = np.asarray(fields_of(result)[name])[:, :count]
            return result

        task = Task(
            plan=plan,
            members=members,
            own=own,
            request=lambda: self.request(system, plan, members, own, shared, rows),
            into=into or {},
            block=block,
            width=width,
            weight=system.dynamics.equations.weight,
            suits_loops=suits_loops(system, plan),
        )
        result = choice.run(task, system.dynamics)
        for name, array in task.into.items():
            if fields_of(result)[name] is not array:
                array[...] = fields_of(result)[name]
        return result

    def request(
        self, system: System, plan: Plan, members: Members, own: Any, shared: Any, rows: Any
    ) -> Request:
        """A call in the compiler's terms."""
        each, common = (members.own, own), _common(system, plan, members, shared)
        solver = method_for(system, plan)
        if solver == methods.IMPLICIT and suits_loops(system, plan):
            solver = methods.LoopedPair(methods.IMPLICIT.name)
        tree: Any
        leaves, tree = jax.tree.flatten((each, common))
        inputs, owned = [_as_array(a, plan.dtype) for a in leaves], tree.children()[0].num_leaves
        forms = tuple([(a.shape[i < owned :], a.dtype) for i, a in enumerate(inputs)])

        named = name_of(system, plan.dtype) if is_ours(self.function) else None
        columns = named.columns if named else []

        def recipe() -> Recipe:
            def flat(*arrays: Any) -> Any:
                arguments = jax.tree.unflatten(tree, arrays[: len(forms)])
                return self._member(system, solver, True, *arguments)

            ports = [Port(shape, t, i < owned) for i, (shape, t) in enumerate(forms)]
            ports += [Port(c.shape, c.dtype, own=False, replaces=c) for c in columns]
            if not (named and isinstance(solver, methods.Method)):
                return flat, ports, None
            function = f"{self.function.__module__}.{self.function.__name__}"
            return flat, ports, f"{function} {named.text} {solver} {tree}"

        key = (self, named.text if named else system, solver, tree, forms, jax.enable_x64.value)
        looped = system.dynamics.size * suits_loops(system, plan)
        return Request(key, recipe, members.size, inputs + columns, rows or {}, looped)


_SHAPES: dict[Any, list[Any]] = {}


def blank_result(
    function: Callable[..., Any], system: System, plan: Plan, members: Members
) -> tuple[np.ndarray, ...]:
    """Zeros like the arrays that a function of one member would give. Nothing is compiled.

    Their shapes may depend only on the system, the precision and who has a floor. They are kept
    on disk, so that a kernel that is found there still needs no tracing.
    """
    floors = plan.extinction and plan.extinction.floors(system.dynamics, plan.dtype)
    key = (function, system, plan.dtype, jax.enable_x64.value, floors and floors.populations)
    if (shapes := _SHAPES.get(key)) is None:
        members = with_levels(system.dynamics, members)
        request = Kernel(function).request(system, plan.explicit(), members, (), (), None)
        shapes = building.result_shapes(*request.recipe())
        if len(_SHAPES) >= _MOST_SHAPES:
            _SHAPES.clear()
        _SHAPES[key] = shapes
    return tuple(np.broadcast_to(np.zeros(shape, t), (members.size, *shape)) for shape, t in shapes)


class Call(NamedTuple):
    kernel: Kernel
    system: System
    plan: Plan
    members: Members
    own: Any
    shared: Any
    rows: dict[str, int] | None


class _Reached(BaseException):
    pass


_AWAITED = contextvars.ContextVar("awaited", default="")


def first_call(kernel: str, work: Callable[[], Any]) -> Call:
    """Do `work` up to its first launch of the kernel of that function, and return the launch."""
    token = _AWAITED.set(kernel)
    try:
        work()
    except _Reached as reached:
        return reached.args[0]
    finally:
        _AWAITED.reset(token)
    raise LookupError(f"{kernel} was not launched")
