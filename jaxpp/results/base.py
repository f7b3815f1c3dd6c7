"""What all results share: they are immutable, print a summary, and convert to xarray."""

import html
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, ClassVar, Self, dataclass_transform

import numpy as np

from jaxpp.engine.status import Status, count_statuses, failure_lines
from jaxpp.modeling.model import Model
from jaxpp.modeling.parameters import compact

RESULT_TYPES: dict[str, type] = {}  # the only classes that loading a file can make


class FrozenDict(dict):
    """A dict that refuses changes."""

    def _refuse(self, *_: Any, **__: Any) -> Any:
        raise TypeError("Results are immutable; take a copy with dict(...).")

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse  # type: ignore[assignment]

    def __reduce__(self) -> tuple[Any, ...]:
        return FrozenDict, (dict(self),)


def _frozen(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        value = value.view()
        value.flags.writeable = False
    elif type(value) is dict:
        return FrozenDict({key: _frozen(entry) for key, entry in value.items()})
    elif type(value) is list:
        return tuple(map(_frozen, value))
    return value


@dataclass_transform(frozen_default=True, eq_default=False)
class Result:
    """What all results share. They are immutable, print a summary, and go to `save` and `plot`.

    Attributes:
        backend: what ran the kernels: "llvm", "xla" or "llvm+xla". None if that was not recorded.

    Example:
        >>> import jaxpp as pp
        >>> isinstance(pp.simulate(pp.models.lotka_volterra, t=5), pp.Result)
        True
    """

    # The dimensions of each array field. "*batch" and "*time" stand for any number of axes.
    dims: ClassVar[dict[str, tuple[str, ...]]] = {}
    # Dimensions that would only repeat a CSV file's rows. Their arrays go into its description.
    side_dims: ClassVar[frozenset[str]] = frozenset()

    def __init_subclass__(cls) -> None:
        dataclass(frozen=True, eq=False, repr=False)(cls)
        RESULT_TYPES[cls.__name__] = cls

    def __post_init__(self) -> None:
        for field in fields(self):  # type: ignore[arg-type]
            self._settle(**{field.name: _frozen(getattr(self, field.name))})

    def _settle(self, **values: Any) -> None:
        """Only for a result that is still being made, and that no user has seen."""
        for name, value in values.items():
            object.__setattr__(self, name, value)

    @property
    def backend(self) -> str | None:
        """What ran the kernels: "llvm", "xla" or "llvm+xla". None if that was not recorded."""
        return getattr(self, "_backend", None)

    def ran_on(self, backend: str | None) -> Self:
        """This result, with its back end recorded. For the code that makes it."""
        if backend is not None:
            self._settle(_backend=backend)
            if (settings := getattr(self, "settings", None)) is not None:
                self._settle(settings=FrozenDict(settings, backend=backend))
        return self

    def summary(self) -> str:
        """A few lines for a person to read."""
        shown = (f"{f.name}={getattr(self, f.name)!r}" for f in fields(self))  # type: ignore[arg-type]
        return f"{type(self).__name__}({', '.join(shown)})"

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return f'<pre style="white-space: pre-wrap">{html.escape(self.summary())}</pre>'

    def axes(self) -> dict[str, tuple[str, ...]]:
        """The names that each starred dimension stands for."""
        return {}

    def coordinates(self) -> dict[str, tuple[tuple[str, ...], Any]]:
        """Labels along the dimensions: name -> (dimensions, values)."""
        species = getattr(getattr(self, "model", self), "species", None)
        return {"species": (("species",), np.array(species))} if species else {}

    def variables(self) -> dict[str, tuple[tuple[str, ...], Any]]:
        """The arrays: name -> (dimensions, values)."""
        axes = self.axes()
        return {
            name: (tuple(axis for d in dims for axis in axes.get(d, (d,))), getattr(self, name))
            for name, dims in self.dims.items()
            if getattr(self, name) is not None
        }

    def path_of(self, variable: str) -> str:
        """Where one of `variables` stands among the fields."""
        return f"/{variable}"

    def to_xarray(self) -> Any:
        """The arrays as an `xarray.Dataset` with named dimensions.

        Returns:
            The dataset. A batch axis has the name of the one parameter that varies along it.

        Example:
            >>> import jaxpp as pp
            >>> run = pp.simulate(pp.models.rosenzweig_macarthur, t=[0, 5], params={"K": [1, 2]})
            >>> run.to_xarray()["y"].dims
            ('K', 't', 'species')
        """
        import xarray

        variables = {name: (dims, np.asarray(a)) for name, (dims, a) in self.variables().items()}
        return xarray.Dataset(variables, self.coordinates())


class BatchResult(Result):
    """A result with one entry per member of a batch.

    Attributes:
        model: the model that was run.
        params: the values of the parameters that vary between members, by name.
        settings: the tolerances, the solver and the other options in force.
        status: a `Status` for each member; shape `batch`.
        stiff: which members were stiff, and were redone with an implicit solver.
        ok: which members finished.
        seed: that of the noise; for a model without noise, that of the cloud of starts.
        species: the names along the last axis of the arrays.

    Example:
        >>> import jaxpp as pp
        >>> run = pp.simulate(pp.models.rosenzweig_macarthur, t=5, params={"K": [1, 2]})
        >>> run.ok.tolist(), run.settings["rtol"]
        ([True, True], 1e-08)
    """

    model: Model
    params: dict[str, np.ndarray]  # the parameters that vary between members
    settings: dict[str, Any]
    status: np.ndarray
    stiff: np.ndarray  # members that were redone with the implicit solver

    @property
    def species(self) -> tuple[str, ...]:
        return self.model.species

    @property
    def ok(self) -> np.ndarray:
        """Which members finished; shape `batch`."""
        return np.asarray(self.status) == Status.OK

    @property
    def seed(self) -> int | None:
        """That of the noise; for a model without noise, that of the cloud of starts."""
        return self.settings.get("seed")

    def swept(self) -> dict[str, np.ndarray]:
        """The scalar parameters that vary, with length 1 on the batch axes where they do not."""
        shapes, batch = self.model.equations.shapes, self.status.shape
        return {
            k: _essence(np.broadcast_to(v, batch)) for k, v in self.params.items() if not shapes[k]
        }

    def _label(self, name: str) -> str:
        taken = {
            *self.dims,
            *(d for dims in self.dims.values() for d in dims),
            "t",
            "time",
            "member",
            *["replicate"] * bool(self.settings.get("replicates")),
        }
        return f"param_{name}" if name in taken or not name.isidentifier() else name

    def axes(self) -> dict[str, tuple[str, ...]]:
        """A batch axis takes the name of the one parameter that varies along it alone."""
        rank = len(self.status.shape)
        names = ["member"] if rank == 1 else [f"member_{axis}" for axis in range(rank)]
        for axis in range(rank):
            along = [k for k, v in self.swept().items() if v.size == v.shape[axis] > 1]
            if len(along) == 1:
                names[axis] = self._label(along[0])
        if self.settings.get("replicates"):
            names = ["member" if rank == 2 and name == "member_0" else name for name in names]
            names[-1] = "replicate"
        return {"*batch": tuple(names)}

    def coordinates(self) -> dict[str, tuple[tuple[str, ...], Any]]:
        batch, labels = self.axes()["*batch"], super().coordinates()
        for name, values in self.swept().items():
            dims = tuple(dim for dim, size in zip(batch, values.shape) if size > 1)
            labels[self._label(name)] = (dims, values.squeeze())
        return labels

    def notes(self) -> list[str]:
        """Lines on failed and on stiff members."""
        notes = solver_notes(count_statuses(self.status), int(np.sum(self.stiff)))
        return notes + noise_notes(self.settings)


def _essence(values: np.ndarray) -> np.ndarray:
    """`values` with length 1 along every axis on which they do not change."""
    values = compact(values)
    for axis in range(values.ndim):
        first = values.take([0], axis)
        values = first if (values == first).all() else values
    return values


BATCH_DIMS: dict[str, tuple[str, ...]] = {"status": ("*batch",), "stiff": ("*batch",)}


def solver_notes(statuses: np.ndarray, stiff: int) -> list[str]:
    """Lines on failed and on stiff members, from their counts."""
    redone = f"{stiff:,} of {statuses.sum():,} were stiff, and were redone with an implicit solver"
    return failure_lines(statuses) + ([redone] if stiff else [])


def noise_notes(settings: Mapping[str, Any]) -> list[str]:
    """Lines with what was left to chance, and what repeats a noisy run."""
    drawn = [f"over draws of {', '.join(settings['drawn'])}"] if settings.get("drawn") else []
    if "shared_noise" not in settings:
        return drawn
    step = "dt" if settings["dt"] else "accuracy"
    return [*drawn, f"noise: seed {settings['seed']}, {step} {settings[step]:g}"]


def table(header: Sequence[str], rows: Iterable[Sequence[Any]], most: int = 24) -> list[str]:
    """Lines of a plain-text table, cut after `most` rows."""
    cells = [list(header), *([str(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells[: most + 1])]
    lines = ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in cells[: most + 1]]
    return lines + ([f"  ... and {len(cells) - most - 1} more"] if len(cells) > most + 1 else [])


def counted(count: int, noun: str, plural: str = "") -> str:
    """ "1 member", "5,000 members"."""
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def numbers(values: Any, digits: int = 6) -> str:
    """A short vector, as in (0.5, 2, 0)."""
    return "(" + ", ".join(f"{value:.{digits}g}" for value in values) + ")"


def estimate_table(
    what: str, names: Sequence[Any], values: np.ndarray, errors: np.ndarray
) -> list[str]:
    """Estimates of shape (*batch, names): each with its error, or their range over a batch."""
    values, errors = values.reshape(-1, len(names)), errors.reshape(-1, len(names))
    if len(values) == 1:
        rows = [(n, f"{v:+.6g}", f"{e:.1g}") for n, v, e in zip(names, values[0], errors[0])]
        return table((what, "value", "error"), rows)
    ranges = zip(names, np.fmin.reduce(values), np.fmax.reduce(values), np.fmax.reduce(errors))
    spread = [(n, f"{low:+.6g}", f"{high:+.6g}", f"{e:.1g}") for n, low, high, e in ranges]
    return table((what, "lowest", "highest", "largest error"), spread)
