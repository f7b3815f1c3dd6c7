"""Clouds of initial values and grids of parameters."""

import math
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxpp.engine.options import whole
from jaxpp.engine.quotas import require_memory
from jaxpp.errors import InputError, TooLargeError, unknown
from jaxpp.modeling import labels
from jaxpp.modeling.parameters import finite_numbers

METHODS = ("uniform", "log-uniform", "sobol", "log-sobol")
LARGEST_DRAWN = 1_000_000
MAX_MEMBERS = 2**30


@dataclass(frozen=True)
class Cloud(np.lib.mixins.NDArrayOperatorsMixin):
    """A cloud as a recipe. Any stretch of members can be drawn without the ones before it."""

    low: tuple[float, ...]
    high: tuple[float, ...]
    n: int
    seed: int
    method: str
    names: tuple[str, ...] = ()  # of its columns, if its box was labelled

    ndim = 2
    dtype = np.dtype(float)
    __eq__ = np.lib.mixins.NDArrayOperatorsMixin.__eq__

    @property
    def shape(self) -> tuple[int, int]:
        return self.n, len(self.low)

    def __len__(self) -> int:
        return self.n

    def record(self) -> dict[str, Any]:
        """The arguments of `cloud` that give this one."""
        box = {"low": list(self.low), "high": list(self.high)}
        return box | {"n": self.n, "seed": self.seed, "method": self.method}

    def draw(self, start: int, stop: int) -> np.ndarray:
        """Members `start` to `stop`, of shape `(stop - start, species)`."""
        size, low, high = len(self.low), np.array(self.low), np.array(self.high)
        if self.method.endswith("sobol"):
            from scipy.stats import qmc

            sequence = qmc.Sobol(size, seed=self.seed)
            with warnings.catch_warnings(action="ignore", category=UserWarning):  # about 2^k points
                unit = (sequence.fast_forward(start) if start else sequence).random(stop - start)
        else:
            stream = np.random.PCG64(self.seed)
            unit = np.random.Generator(stream.advance(start * size)).random((stop - start, size))
        if not self.method.startswith("log"):
            return low + (high - low) * unit
        return np.minimum(low * np.divide(high, low, np.ones(size), where=low > 0) ** unit, high)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        require_memory(16 * math.prod(self.shape), "The whole cloud", "Take a slice of it.")
        return self.draw(0, self.n).astype(dtype or float, copy=False)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        return getattr(ufunc, method)(*map(np.asarray, inputs), **options)

    def __getitem__(self, index: Any) -> Any:
        rows, *columns = index if isinstance(index, tuple) else (index,)
        if isinstance(rows, int | np.integer):
            row = range(self.n)[rows]
            return self.draw(row, row + 1)[0, *columns]
        if isinstance(rows, slice) and rows.step in (None, 1):
            start, stop, _ = rows.indices(self.n)
            return self.draw(start, max(start, stop))[:, *columns]
        return np.asarray(self)[index]


class DrawnCloud(np.ndarray):
    """An ordinary array that remembers its recipe, so that a saved run can state its seed."""

    recipe: Cloud | None = None

    def __getitem__(self, index: Any) -> Any:
        part = super().__getitem__(index)
        if self.recipe and self.recipe.names and self.ndim == 2 and not isinstance(index, tuple):
            part.recipe = self.recipe  # some of its members still have their labels
        return part

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else np.asarray(array)


def cloud(low: Any, high: Any, n: int = 1000, seed: int = 0, method: str = "uniform") -> Any:
    """Many starts, scattered over a box.

    Args:
        low, high: the box's corners, each with one value for each variable.
        n: the number of starts. Start i is the same whatever `n` is.
        seed: of the random numbers.
        method: "uniform"; "log-uniform", which is even in the logarithms; or "sobol" and
            "log-sobol", which fill the box more evenly than chance does.

    Returns:
        An array of shape `(n, species)`. Beyond a million starts it is an array-like that is drawn
        only as it is used.

    Example:
        >>> import jaxpp as pp
        >>> pp.cloud([0.1, 0.1], [5, 5], n=200).shape
        (200, 2)
    """
    names = labels.names_of(low) or labels.names_of(high)
    if names:
        low, high = (
            labels.by_species(a, names, "The box") if labels.is_labelled(a) else a
            for a in (low, high)
        )
    low, high = finite_numbers(low, "low"), finite_numbers(high, "high")
    sizes = {array.size for array in (low, high) if array.ndim}
    if max(low.ndim, high.ndim) > 1 or len(sizes) > 1 or 0 in sizes:
        raise InputError(
            f"low has shape {low.shape} and high {high.shape}; give one value per species in each."
        )
    low, high = np.broadcast_arrays(np.atleast_1d(low), high)
    if (low > high).any():
        raise InputError(f"low {low.tolist()} is above high {high.tolist()}; swap them.")
    if method not in METHODS:
        raise unknown("method", method, METHODS)
    if method.startswith("log") and ((low <= 0) & ((low != 0) | (high != 0))).any():
        raise InputError(f"A {method} cloud needs low above 0. Raise low, or use 'uniform'.")
    if whole(n, "n") > MAX_MEMBERS:
        raise TooLargeError(
            f"A cloud of {n:,} members is too large for memory and disk; the limit is "
            f"{MAX_MEMBERS:,}. Use fewer members."
        )
    recipe = Cloud(
        tuple(low.tolist()), tuple(high.tolist()), int(n), whole(seed, "seed", 0), method, names
    )
    if recipe.n > LARGEST_DRAWN:
        return recipe
    drawn = np.asarray(recipe).view(DrawnCloud)
    drawn.recipe = recipe
    return drawn


def recipe_of(y0: Any) -> Cloud | None:
    """The recipe of a cloud that has not been edited since it was drawn."""
    if isinstance(y0, Cloud):
        return y0
    recipe = y0.recipe if isinstance(y0, DrawnCloud) else None
    return recipe if recipe is not None and np.array_equal(y0, recipe) else None


def in_order(y0: Any, species: tuple[str, ...]) -> Any:
    """A cloud from a labelled box, with its columns in the order of `species`. Others pass."""
    recipe = y0 if isinstance(y0, Cloud) else y0.recipe if isinstance(y0, DrawnCloud) else None
    if recipe is None or recipe.names in ((), species):
        return y0
    order = labels.places(recipe.names, species, "the cloud")
    if isinstance(y0, DrawnCloud):
        return np.asarray(y0)[..., order]
    low, high = (tuple(ends[i] for i in order) for ends in (recipe.low, recipe.high))
    return replace(recipe, low=low, high=high, names=species)


def grid(**axes: Any) -> dict[str, np.ndarray]:
    """Every combination of some parameters' values, for `params=`.

    Args:
        **axes: the values of each parameter. Each gets one axis of the batch, in the order given.

    Returns:
        A dict of arrays of shape `(len(first), len(second), ...)`, as views that take no memory.

    Example:
        >>> import jaxpp as pp
        >>> pp.grid(K=[1, 2, 3], m=[0.1, 0.2])["K"].tolist()
        [[1.0, 1.0], [2.0, 2.0], [3.0, 3.0]]
    """
    if not axes:
        raise InputError("Give grid at least one axis, such as grid(K=np.linspace(1, 4, 50)).")
    values = [np.array(finite_numbers(axis, name), ndmin=1) for name, axis in axes.items()]
    for name, axis in zip(axes, values):
        if axis.ndim != 1 or not axis.size:
            raise InputError(f"The axis {name} has shape {axis.shape}; give a list of values.")
    shape = tuple(map(len, values))
    if math.prod(shape) > MAX_MEMBERS:
        raise TooLargeError(
            f"A grid of {math.prod(shape):,} members is too large for memory and disk; the limit "
            f"is {MAX_MEMBERS:,}. Use fewer values."
        )
    return {name: np.broadcast_to(axis, shape) for name, axis in zip(axes, np.ix_(*values))}
