"""`Web`: who eats whom."""

from collections.abc import Iterator, Mapping
from typing import Any, ClassVar

import numpy as np

from jaxpp.communities import structure
from jaxpp.errors import InputError, unknown
from jaxpp.modeling import declarations, labels
from jaxpp.modeling.parameters import finite_numbers
from jaxpp.modeling.webs import trophic_levels
from jaxpp.results.base import Result, counted, table


class Web(Result):
    """Who eats whom, in one food web or in a batch of webs with the same species.

    Args:
        eats: shape `(*batch, species, species)`. Entry `[i, j]` is true, or positive, where i eats
            j. That is the orientation of EcologicalNetworksDynamics.jl; ATNr's is its transpose. A
            pandas table has the consumers as its rows, and brings its names.
        names: of the species; by default s0, s1 and so on.
        mass: their body masses in any one unit, in order or in a dict by name.

    Attributes:
        eats, names, mass: as they were given, `eats` as booleans.
        levels: each species' trophic level, which is 1 plus the mean over its prey, itself
            included. NaN where some of its food comes from no producer.
        producers: whether each eats nothing.
        species, shape: the same as `names`, and the shape of the batch.

    Example:
        >>> import jaxpp as pp
        >>> pp.webs.Web([[0, 0, 0], [1, 0, 0], [1, 1, 0]]).levels.tolist()
        [1.0, 2.0, 2.5]
    """

    eats: np.ndarray
    names: Any = None
    mass: Any = None

    dims: ClassVar = {"eats": ("*batch", "species", "prey")}

    def __post_init__(self) -> None:
        eats, names = _matrix(self.eats, self.names)
        self._settle(eats=eats, names=names, mass=_masses(self.mass, names, eats.shape[:-1]))
        super().__post_init__()

    @property
    def species(self) -> tuple[str, ...]:
        return self.names

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the batch."""
        return self.eats.shape[:-2]

    @property
    def levels(self) -> np.ndarray:
        return trophic_levels(self.eats)

    @property
    def producers(self) -> np.ndarray:
        return np.asarray(~self.eats.any(-1))

    def __getitem__(self, index: Any) -> "Web":
        if not self.shape:
            raise InputError("This is one web, and no batch to take a web from.")
        places = np.arange(np.prod(self.shape)).reshape(self.shape)[index]
        own = np.unravel_index(places, self.shape)
        mass = (
            self.mass
            if np.ndim(self.mass) < 2
            else np.broadcast_to(self.mass, self.eats.shape[:-1])[own]
        )
        return Web(self.eats[own], self.names, mass)

    def __iter__(self) -> Iterator["Web"]:
        return (self[i] for i in range(len(self)))

    def __len__(self) -> int:
        if not self.shape:
            raise TypeError("This is one web, and no batch. Its species are in .names.")
        return self.shape[0]

    def __bool__(self) -> bool:
        return True

    def structure(self) -> dict[str, Any]:
        """The usual measures of a web's structure (Williams and Martinez 2000).

        Returns:
            A dict with a number for each web: its "species", "links", "links_per_species" and
            "connectance"; the shares of "producers", "intermediate" and "top" species, of
            "cannibals", of "omnivores" and of those "in_loops"; the relative standard deviations
            of "generality" and "vulnerability"; the "mean_level" and "highest_level"; and the mean
            of each species' highest "similarity" to another.

        Example:
            >>> import jaxpp as pp
            >>> pp.webs.Web([[0, 0], [1, 0]]).structure()["connectance"]
            0.25
        """
        each = [structure.measures(eats) for eats in self.eats.reshape(-1, *self.eats.shape[-2:])]
        found = {name: np.reshape([one[name] for one in each], self.shape) for name in each[0]}
        return {name: values if self.shape else values.item() for name, values in found.items()}

    def axes(self) -> dict[str, tuple[str, ...]]:
        rank = len(self.shape)
        return {"*batch": ("web",) if rank == 1 else tuple(f"web_{axis}" for axis in range(rank))}

    def coordinates(self) -> dict[str, tuple[tuple[str, ...], Any]]:
        return super().coordinates() | {"prey": (("prey",), np.array(self.names))}

    def summary(self) -> str:
        count, found = int(np.prod(self.shape)), self.structure()
        title = f"{counted(count, 'web')} of {len(self.names)} species"
        del found["species"]
        if not self.shape:
            return "\n".join(
                [title, *table(("measure", "value"), [(k, f"{v:.4g}") for k, v in found.items()])]
            )
        rows = [(k, *(f"{f(v):.4g}" for f in (np.mean, np.min, np.max))) for k, v in found.items()]
        return "\n".join([title, *table(("measure", "mean", "lowest", "highest"), rows)])


def _matrix(given: Any, names: Any) -> tuple[np.ndarray, tuple[str, ...]]:
    if hasattr(given, "columns") and hasattr(given, "index"):
        if set(map(str, given.columns)) != set(rows := list(map(str, given.index))):
            raise InputError(
                "The table's rows and columns must have the same names. Give it the consumers as "
                "its index, or save it and use pp.webs.read."
            )
        places = labels.places(given.columns.astype(str), rows, "The table")
        names = rows if names is None and isinstance(given.index[0], str) else names
        given = given.to_numpy()[:, places]
    given = given.toarray() if hasattr(given, "toarray") else given
    is_boolean = getattr(given, "dtype", None) == np.dtype(bool)
    eats = np.asarray(given) if is_boolean else finite_numbers(given, "eats")
    if eats.ndim < 2 or eats.shape[-1] != eats.shape[-2] or not eats.size:
        raise InputError(
            f"eats has shape {eats.shape}, but must be a square matrix, or a batch of them."
        )
    if not is_boolean and (eats < 0).any():
        raise InputError(
            "eats has negative entries, as a matrix of effects has. Give 1 where the row's species "
            "eats the column's, and else 0."
        )
    size = eats.shape[-1]
    names = declarations.species([f"s{i}" for i in range(size)] if names is None else names)
    if len(names) != size:
        raise InputError(f"There are {len(names)} names for {size} species.")
    return eats > 0, names


def _masses(given: Any, names: tuple[str, ...], shape: tuple[int, ...]) -> np.ndarray | None:
    if given is None:
        return None
    if isinstance(named := labels.by_name(given), Mapping):
        for name in named.keys() - set(names):
            raise unknown("species with a mass,", name, names)
        if missing := [name for name in names if name not in named]:
            raise InputError(f"There is no mass for {', '.join(missing[:8])}. Give all, or none.")
        given = [named[name] for name in names]
    mass = np.array(finite_numbers(given, "mass"))
    if mass.shape not in (shape, shape[-1:]) or (mass <= 0).any():
        raise InputError(f"mass must have a positive number for each of the {len(names)} species.")
    return mass
