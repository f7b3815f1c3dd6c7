"""Noise: what a model's author writes, and the programs that the solver runs for it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpp.errors import InputError, TooLargeError, unknown
from jaxpp.modeling.equations import Equations
from jaxpp.modeling.events import Parse
from jaxpp.modeling.language.formulas import Formula, Function
from jaxpp.modeling.parameters import Params, compact, is_traced
from jaxpp.modeling.thresholds import is_fixed
from jaxpp.modeling.tracing.keyed import jit_by_first

MAX_CORRELATED = 32  # variables
_SINGULAR = 1e-12
_CHECKED_AT_ONCE = 2**14

MAX_SOURCES = 1000

Sizes = dict[str, Any] | Function  # by variable: a formula, or a dict of them by source


class Noise(NamedTuple):
    """Ito noise: a Brownian motion for each of `variables`, which may be a mixture of sources."""

    sizes: Equations  # of every variable; per capita in a growth model
    variables: tuple[int, ...]
    pairs: tuple[tuple[int, int], ...]  # places in `variables`, the later one first
    correlations: Equations | None
    links: tuple[tuple[int, int], ...] = ()  # a place in `variables`, and a source that acts there
    loadings: Equations | None = None  # how strongly, for each link

    @property
    def programs(self) -> list[Equations]:
        return [program for program in (self.sizes, self.correlations, self.loadings) if program]

    @property
    def motions(self) -> int:
        """How many independent Brownian motions there are."""
        return 1 + max(source for _, source in self.links) if self.links else len(self.variables)

    @property
    def is_linked(self) -> bool:
        """Whether the noises of two variables can be correlated."""
        return bool(self.pairs) or len(self.links) > self.motions

    def mixed(self, independent: Array, t: Any, x: Array, p: Params) -> Array:
        """From the independent motions' increments, a standard one for each of `variables`."""
        if self.loadings is None:
            return self.correlated(independent, p)
        places, sources = np.transpose(self.links)
        loadings, by_variable = self.loadings(t, x, p), _summing(places, len(self.variables))
        size = _root(by_variable @ loadings**2)
        return by_variable @ (loadings * independent[sources]) / jnp.where(size > 0, size, 1)

    def of_sources(self, loadings: np.ndarray) -> np.ndarray:
        """The correlations that `loadings`, of shape (points, links), make; as from `matrices`."""
        weights = np.zeros((len(loadings), len(self.variables), self.motions))
        weights[:, *np.transpose(self.links)] = np.nan_to_num(loadings)
        weights /= np.maximum(np.linalg.norm(weights, axis=2, keepdims=True), 1e-300)
        return weights @ weights.transpose(0, 2, 1)

    def correlated(self, independent: Array, p: Params) -> Array:
        """Increments with the model's correlations, by a Cholesky factor that may be singular."""
        if self.correlations is None:
            return independent
        given = dict(zip(self.pairs, _values(self.correlations, p)))
        linked = sorted({place for pair in self.pairs for place in pair})
        factor: dict[int, dict[int, Any]] = {i: {} for i in linked}
        for i, row in factor.items():
            for j in (j for j in linked if j < i):
                shared = [row[k] * factor[j][k] for k in row if k in factor[j]]
                if shared or (i, j) in given:
                    pivot = jnp.where(factor[j][j] > 0, factor[j][j], jnp.inf)
                    row[j] = (given.get((i, j), 0) - sum(shared)) / pivot
            left = 1 - sum(entry**2 for entry in row.values())
            root = jnp.sqrt(jnp.where(left > _SINGULAR, left, 1))
            row[i] = jnp.where(left > _SINGULAR, root, jnp.where(left > -1e-6, 0, jnp.nan))
        mixed = {i: sum(v * independent[j] for j, v in row.items()) for i, row in factor.items()}
        return jnp.stack([mixed.get(i, own) for i, own in enumerate(independent)])

    def matrices(self, constants: Params, own: Params, count: int) -> np.ndarray:
        """The correlations of `count` members with their `own` values; (count, noises, noises)."""
        matrices = np.tile(np.eye(len(self.variables)), (count, 1, 1))
        if self.correlations:
            with jax.core.eval_context():
                values = np.asarray(_of_members(self.correlations, dict(constants), dict(own)))
            rows, columns = np.transpose(self.pairs)
            matrices[:, rows, columns] = matrices[:, columns, rows] = values
        return matrices


def _summing(places: Sequence[int] | np.ndarray, size: int) -> np.ndarray:
    return (np.arange(size)[:, None] == np.asarray(places)).astype(float)


@jax.custom_jvp
def _root(variance: Array) -> Array:
    """Its slope is taken to be 0 at 0, where the noise of an absent variable is."""
    return jnp.sqrt(variance)


@_root.defjvp
def _root_slope(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    root = _root(*primals)
    return root, jnp.where(root > 0, tangents[0] / (2 * jnp.where(root > 0, root, 1)), 0)


@dataclass(frozen=True)
class _Combined:
    """The size of each variable's noise, from those of its independent sources."""

    loadings: Equations
    variables: tuple[int, ...]  # of each link

    is_text = True  # it runs a program, and none of the user's code

    def __call__(self, t: Any, x: Array, p: Params) -> Array:
        loadings = self.loadings(t, x, {name: p[name] for name in self.loadings.shapes})
        return _root(_summing(self.variables, len(x)) @ loadings**2)


def _values(correlations: Equations, p: Params) -> Array:
    return correlations(0.0, jnp.ones(correlations.size), p)


@jit_by_first
def _of_members(correlations: Equations, constants: Params, own: Params) -> Array:
    def one(own: Params) -> Array:
        return _values(correlations, {**constants, **own})

    return jax.vmap(one)(own) if own else one(own)


def checked_sizes(given: Any, species: Sequence[str]) -> Sizes | None:
    if given is None or callable(given):
        return given
    if not isinstance(given, Mapping):
        raise InputError(
            "noise must be a dict by variable, such as {'prey': 'sigma'}, or one function "
            "(t, x, p) that returns a size for every variable."
        )
    for name in given.keys() - set(species):
        raise unknown("variable under noise,", name, species)
    sizes = {name: _size(name, given[name]) for name in species if name in given}
    if (count := len(flattened(sizes))) > MAX_SOURCES:
        raise TooLargeError(f"The noise has {count:,} terms; the limit is {MAX_SOURCES:,}.")
    return sizes or None


def _size(name: str, given: Any) -> Any:
    if not isinstance(given, Mapping):
        return _formula(given)
    if not given or not all(isinstance(source, str) and source for source in given):
        raise InputError(f'The noise of {name} must name its sources, as in {{weather = "sigma"}}.')
    return {source: _formula(size) for source, size in given.items()}


def _terms(sizes: Mapping[str, Any]) -> dict[tuple[str, str], Formula]:
    """By variable and source. A plain size has a source of its own, without a name."""
    return {
        (name, source): size
        for name, given in sizes.items()
        for source, size in (given if isinstance(given, Mapping) else {"": given}).items()
    }


def flattened(sizes: Any) -> dict[str, Formula]:
    """Each formula, by a label for messages."""
    return {f"{k}.{source}" if source else k: size for (k, source), size in _terms(sizes).items()}


def _formula(value: Any) -> Any:
    if is_traced(value):
        raise InputError("A noise or a correlation is traced. Make it a parameter, and name it.")
    return value.item() if getattr(value, "shape", None) == () else value


def checked_correlations(given: Any, noisy: Sequence[str]) -> dict[str, Formula]:
    """By keys of the form "a,b", in the order of the variables."""
    if not isinstance(given, Mapping | None):
        raise InputError("correlations must be a dict by pair, such as {'prey,predator': 0.5}.")
    found: dict[str, Formula] = {}
    for key, value in (given or {}).items():
        pair = [part.strip() for part in key.split(",")] if isinstance(key, str) else key
        if not isinstance(pair, list | tuple) or len(pair) != 2 or pair[0] == pair[1]:
            raise InputError(
                f'The correlation {str(key)[:60]!r} must name two variables, as in "prey,predator".'
            )
        if quiet := [name for name in pair if name not in noisy]:
            raise InputError(
                f"The correlation {key!r} names {str(quiet[0])[:60]!r}, which has no noise. Those "
                f"with noise are: {', '.join(noisy) or 'none'}."
            )
        if (name := ",".join(sorted(pair, key=list(noisy).index))) in found:
            raise InputError(f"The correlation of {name} is given twice. Remove one.")
        found[name] = _formula(value)
    if len({name for key in found for name in key.split(",")}) > MAX_CORRELATED:
        raise TooLargeError(f"Correlations may link at most {MAX_CORRELATED} variables.")
    return found


def noisy_names(sizes: Sizes | None, species: Sequence[str]) -> list[str]:
    return list(species if callable(sizes) else sizes or ())


def compiled(
    sizes: Sizes,
    correlations: Mapping[str, Formula],
    equations: Equations,
    names: Any,
    parse: Parse,
) -> Noise:
    """`parse(formulas, where)` gives the function of some formulas."""
    noisy = noisy_names(sizes, names)
    if not callable(sizes) and any(isinstance(size, Mapping) for size in sizes.values()):
        if correlations:
            raise InputError(
                "The noise has named sources, and correlations too. Let the variables share a "
                "source in place of each correlation."
            )
        return _of_sources(sizes, equations, names, parse)
    every: Any = sizes if callable(sizes) else {name: sizes.get(name, 0) for name in names}
    places = ([noisy.index(name) for name in key.split(",")] for key in correlations)
    noise = Noise(
        equations.beside(parse(every, "noise"), len(names)),
        tuple(map(names.index, noisy)),
        tuple((later, earlier) for earlier, later in places),
        equations.beside(parse(correlations, "correlations"), len(correlations))
        if correlations
        else None,
    )
    if any(program.closes_over_tracers for program in (equations, *noise.programs)):
        raise InputError("A model with noise cannot close over traced values. Use parameters.")
    if noise.correlations and not is_fixed(noise.correlations):
        raise InputError("A correlation depends on t or on the state. Use constant parameters.")
    return noise


def _of_sources(sizes: Mapping[str, Any], equations: Equations, names: Any, parse: Parse) -> Noise:
    terms, noisy = _terms(sizes), list(sizes)
    loadings = equations.beside(parse(flattened(sizes), "noise"), len(terms))
    if equations.closes_over_tracers or loadings.closes_over_tracers:
        raise InputError("A model with noise cannot close over traced values. Use parameters.")
    keys = [(source, "" if source else name) for name, source in terms]
    numbers = {key: number for number, key in enumerate(dict.fromkeys(keys))}
    combined = _Combined(loadings, tuple(names.index(name) for name, _ in terms))
    return Noise(
        sizes=equations.beside(combined, len(names)),
        variables=tuple(map(names.index, noisy)),
        pairs=(),
        correlations=None,
        links=tuple((noisy.index(name), numbers[key]) for (name, _), key in zip(terms, keys)),
        loadings=loadings,
    )


def require_correlations(
    noise: Noise | None, names: Sequence[str], constants: Params, varied: Params | None = None
) -> None:
    """Refuse correlations that no noise can have, for any member's values."""
    if noise is None or noise.correlations is None or is_traced((constants, varied)):
        return
    shapes, read = noise.correlations.shapes, noise.correlations.reads
    lean = {k: compact(v) for k, v in (varied or {}).items() if k in read}
    batch = np.broadcast_shapes(*(v.shape[: v.ndim - len(shapes[k])] for k, v in lean.items()))
    own = {
        k: np.broadcast_to(v, batch + shapes[k]).reshape(-1, *shapes[k]) for k, v in lean.items()
    }
    for start in range(0, size := int(np.prod(batch)), _CHECKED_AT_ONCE):
        part = {k: v[start : start + _CHECKED_AT_ONCE] for k, v in own.items()}
        matrices = noise.matrices(constants, part, min(size - start, _CHECKED_AT_ONCE))
        for member, i, j in np.argwhere(~(abs(matrices) <= 1))[:1]:
            raise InputError(
                f"The correlation of {names[noise.variables[i]]} and {names[noise.variables[j]]} "
                f"is {matrices[member, i, j]:g}. Give a value from -1 to 1."
            )
        if np.linalg.eigvalsh(matrices).min() < -1e-9:
            raise InputError(
                "The correlations contradict each other: their matrix is not positive "
                "semidefinite. Pairs that are not listed count as 0; list them, or weaken others."
            )
