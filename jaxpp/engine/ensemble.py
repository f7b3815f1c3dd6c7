"""A batch of members: the user's starts and parameters, checked, and handed out in stretches."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpp.engine.coordinates.positions import to_position
from jaxpp.engine.sampling import Cloud, in_order, recipe_of
from jaxpp.engine.streams import Streams
from jaxpp.errors import InputError, unknown
from jaxpp.modeling import domains, labels
from jaxpp.modeling.beginnings import warn_of_another_clock
from jaxpp.modeling.delays import require_history
from jaxpp.modeling.dynamics import Dynamics
from jaxpp.modeling.model import Model, checked_model
from jaxpp.modeling.parameters import Params, compact, finite_numbers, is_rule, is_traced

_MOST_CHECKED = 2**20  # starts; any later one outside the domain fails with its status


class Members(NamedTuple):
    """A flat stretch of members, in the form that kernels take."""

    position: np.ndarray  # (members, species), in the solver's coordinates
    scalars: np.ndarray  # (members, scalar parameters), in the order of the equations' shapes
    arrays: dict[str, np.ndarray]  # array parameters that vary, each (members, ...)
    fixed: dict[str, np.ndarray]  # array parameters that all share
    stream: np.ndarray | None = None  # of each member's noise
    levels: np.ndarray | None = None  # (members, totals + 1): its own conserved totals, and pull
    starts: np.ndarray | None = None  # the states themselves, where positions are yet to be chosen

    @property
    def size(self) -> int:
        return len(self.position)

    def pick(self, rows: Any) -> "Members":
        """Some of the members."""
        return jax.tree.map(lambda own: own[rows], self.own)._replace(fixed=self.fixed)

    @property
    def own(self) -> "Members":
        """Only the arrays that have a member axis."""
        return self._replace(fixed={})

    def at(self, position: np.ndarray) -> "Members":
        """The same members somewhere else."""
        return self._replace(position=position)


def members_of(model: Model, position: np.ndarray, varied: Params | None = None) -> Members:
    """Members at `position`, of shape (members, species), with `varied` values per member."""
    varied = varied or {}
    values, shapes = model.constants | dict(varied), model.equations.shapes
    names = [name for name, shape in shapes.items() if not shape]
    scalars = np.empty((len(position), len(names)))
    for column, name in enumerate(names):
        scalars[:, column] = values[name]
    arrays = {name: values[name] for name in varied if shapes[name]}
    fixed = {name: values[name] for name in shapes if shapes[name] and name not in varied}
    return Members(position, scalars, arrays, fixed)


@dataclass(frozen=True)
class Ensemble:
    """Members in the shape of the user's batch. Nothing here grows with the size of a grid."""

    model: Model
    dynamics: Dynamics
    shape: tuple[int, ...]
    y0: np.ndarray | Cloud
    varied: dict[str, np.ndarray]
    recipe: Cloud | None
    keeps_starts: bool = False
    streams: Streams | None = None  # of the noise
    drawn: tuple[str, ...] | None = None  # with `draws=`, the parameters along the last axis
    sample: int = 0  # how many of those draws differ, if they stand for a distribution

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def _rows(self, array: np.ndarray, trailing: int, start: int, stop: int) -> np.ndarray:
        tail = array.shape[array.ndim - trailing :]
        whole = np.broadcast_to(array, self.shape + tail)
        if len(self.shape) <= 1:
            return whole.reshape(-1, *tail)[start:stop]
        return whole[np.unravel_index(np.arange(start, stop), self.shape)]

    def starts(self, start: int, stop: int) -> np.ndarray:
        """The initial states of a stretch of members."""
        if isinstance(self.y0, Cloud):
            return self.y0.draw(start, stop)
        return self._rows(self.y0, 1, start, stop)

    def take(self, start: int, stop: int) -> Members:
        """A stretch of members, counted through the flattened batch."""
        starts = self.starts(start, stop)
        position = to_position(self.dynamics, starts)
        members = members_of(self.model, position, self._values(start, stop))
        return members._replace(
            stream=self.streams.take(start, stop) if self.streams else None,
            starts=starts if self.keeps_starts else None,
        )

    def _values(self, start: int, stop: int) -> dict[str, np.ndarray]:
        shapes = self.model.equations.shapes
        return {k: self._rows(v, len(shapes[k]), start, stop) for k, v in self.varied.items()}

    def stretches(self) -> Iterator[tuple[np.ndarray, dict[str, np.ndarray]]]:
        """All the starts, some at a time, each with its members' own values."""
        for start in range(0, self.size, _MOST_CHECKED):
            stop = min(start + _MOST_CHECKED, self.size)
            yield self.starts(start, stop), self._values(start, stop)

    def require_inside(self, t0: float) -> None:
        """Refuse a start outside the model's domain."""
        if self.model.conditions:
            count = min(self.size, _MOST_CHECKED)
            require_inside(
                self.model, t0, self.starts(0, count), self._values(0, count), self.shape
            )


def require_inside(
    model: Model, t0: float, starts: np.ndarray, own: Params, shape: tuple[int, ...] = ()
) -> None:
    """For `starts` of shape (members, species), with their `own` parameter values."""
    if model.conditions is None:
        return
    holds = domains.conditions(model.conditions, t0, starts, model.constants, own, 0.0)
    if not holds.all():
        row, part = np.argwhere(~holds)[0]
        member = [int(i) for i in np.unravel_index(row, shape)] if shape else ""
        state = ", ".join(f"{name} = {value:g}" for name, value in zip(model.species, starts[row]))
        condition = model.domain[part] if isinstance(model.domain[part], str) else "a condition"
        raise InputError(
            f"The start{member} ({state}) is outside the model's domain: {condition} does not "
            "hold there. Choose a start inside it."
        )


def _by_labels(model: Model, y0: Any, params: Any) -> tuple[Any, Any]:
    """Labelled starts and parameter values as plain arrays, whose members correspond."""
    if not isinstance(params := labels.by_name(params), Mapping | None):
        return y0, params
    given, arrays = dict(params or {}), dict[str, tuple[Any, int]]()
    if labels.is_labelled(y0):
        arrays["the start y0"] = labels.by_species(y0, model.species, "The start y0"), 1
    for name, value in given.items():
        what, rank = f"Parameter {name!r}", len(model.equations.shapes.get(name, ()))
        if not (rank or labels.shares_rows(value, y0)) and (table := labels.as_table(value, what)):
            given[name] = table
        elif labels.is_labelled(value):
            array = labels.entries(value, model.species, what)
            if rank == 1 and "species" in array.dims:
                array = array.transpose(..., "species")
            arrays[name] = array, min(rank, array.ndim)
    plain = labels.aligned(arrays)
    return plain.pop("the start y0", y0), given | plain


def split_overrides(model: Model, params: Any) -> tuple[Model, dict[str, Any]]:
    """The model with the overrides that all members share, and the overrides that vary."""
    checked_model(model)
    if params is None:
        return model, {}
    if not isinstance(params := _by_labels(model, None, params)[1], Mapping):
        raise InputError(
            "params must be a dict by name, such as {'r': values} or pp.grid(r=values)."
        )
    shared, varied = {}, {}
    for name, value in params.items():
        if name not in model.params:
            raise unknown("parameter", name, model.params)
        if is_rule(value):
            shared[name] = value
            continue
        shape = model.equations.shapes.get(name, ())
        if is_traced(value):
            array: Any = jax.numpy.asarray(value)
        elif shape and isinstance(value, np.ndarray) and value.dtype == np.uint8:
            array = value  # the links of many webs would take eight times the room
        else:
            array = finite_numbers(value, f"Parameter {name!r}")
        if array.shape[array.ndim - len(shape) :] != shape:
            raise InputError(
                f"Parameter {name!r} has shape {shape}, so its values need shape "
                f"(*batch, {', '.join(map(str, shape))}), not {array.shape}."
            )
        if array.shape == shape:
            shared[name] = array
        else:
            varied[name] = array
            if name not in model.equations.shapes:
                shared[name] = 1.0  # a forced parameter turns constant; each member has its own
    return (model.with_params(shared) if shared else model), varied


def single_model(model: Model, params: Any) -> Model:
    """The model with `params`, for calls that take one value of each."""
    model, varied = split_overrides(model, params)
    if varied:
        raise InputError(
            f"This call takes one value of {', '.join(varied)}. Loop over the values, or use "
            "pp.regimes or pp.continuation."
        )
    return model


def start_of(model: Model, y0: Any, t0: Any = 0.0, varied: Params | None = None) -> Any:
    """`y0`, or the model's own start. A `t0` of None is the 0 of the calls on the long run."""
    if y0 is None and model.initial is None:
        raise InputError(
            f"{model.name} has no initial state. Give y0, one value for each of "
            f"{', '.join(model.species)}."
        )
    if y0 is not None:
        return model.ordered(in_order(y0, model.species))
    if t0 is not None and not is_traced(t0):
        warn_of_another_clock(model, t0)
    return model.start_at((model.initial_time or 0.0) if t0 is None else t0, varied)


def check_shape(model: Model, shape: tuple[int, ...]) -> None:
    """The last axis of a start must run over the species."""
    if shape[-1:] != (len(model.species),):
        raise InputError(
            f"y0 has shape {shape}, but its last axis must hold the {len(model.species)} species "
            f"({', '.join(model.species[:10])}): shape (*batch, {len(model.species)})."
        )


def make_ensemble(model: Model, y0: Any, params: Any, t0: float | None = None) -> Ensemble:
    """Check and broadcast the arguments that every batched call takes."""
    y0, params = _by_labels(checked_model(model), y0, params)
    model, varied = split_overrides(model, params)
    y0 = start_of(model, y0, t0, None if is_traced(varied) else varied)
    if is_traced((y0, varied, model.constants)):
        raise InputError("This call cannot run under jit, vmap or grad. Use pp.solve there.")
    recipe = recipe_of(y0)
    if not isinstance(y0, Cloud):
        y0 = np.atleast_1d(finite_numbers(y0, "The initial state y0"))
    check_shape(model, y0.shape)
    shapes = {"y0": y0.shape[:-1]} | {
        name: values.shape[: values.ndim - len(model.equations.shapes[name])]
        for name, values in varied.items()
    }
    try:
        shape = np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
        raise InputError(
            f"The batch shapes do not broadcast: {listed}. For every combination, use pp.grid "
            "or add an axis, as in values[:, None]."
        ) from None
    if 0 in shape:
        raise InputError(f"The batch has shape {shape}, so it is empty. Give at least one member.")
    if isinstance(y0, Cloud) and shape != y0.shape[:-1]:
        y0 = np.asarray(y0)
    dynamics = model.dynamics(varied)
    model.check_states(np.array(y0.low) if isinstance(y0, Cloud) else compact(y0), dynamics, "y0")
    ensemble = Ensemble(model, dynamics, shape, y0, varied, recipe)
    ensemble.require_inside(t0 := t0 or 0.0)
    densities = {i: model.species[i] for i in np.flatnonzero(dynamics.is_non_negative).tolist()}
    require_history(model.delays, densities, t0, model.constants, varied)
    return ensemble
