"""Noise: what a model's author writes, and the programs that the solver runs for it."""

from collections.abc import Mapping, Sequence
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

Sizes = dict[str, Formula] | Function


class Noise(NamedTuple):
    """Ito noise: a Brownian motion for each of `variables`."""

    sizes: Equations  # of every variable; per capita in a growth model
    variables: tuple[int, ...]
    pairs: tuple[tuple[int, int], ...]  # places in `variables`, the later one first
    correlations: Equations | None

    @property
    def programs(self) -> list[Equations]:
        return [program for program in (self.sizes, self.correlations) if program]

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
    return {name: _formula(given[name]) for name in species if name in given} or None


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
