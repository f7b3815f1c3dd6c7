"""`criteria`: a built-in model's theorems, evaluated for a batch of parameter values."""

import functools
import importlib
import math
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpp import models
from jaxpp.criteria import integrals
from jaxpp.criteria.integrals import Plane
from jaxpp.criteria.theorems import Criterion, all_of
from jaxpp.engine.backends import jit_cache
from jaxpp.engine.ensemble import split_overrides
from jaxpp.engine.options import make_plan
from jaxpp.engine.support import admitted
from jaxpp.errors import InputError
from jaxpp.modeling.equations import Equations
from jaxpp.modeling.model import Model
from jaxpp.modeling.parameters import Params, is_traced, values_at
from jaxpp.modeling.tracing.checking import unchecked

PAPERS = models.NAMES[:5]
_BLOCK = 64
_MOST_PLANES = 2


def _as_built_in(model: Model) -> Model:
    """The built-in model that this one is, perhaps after a trip through a file."""
    if model.name in PAPERS:
        original = models.get(model.name)
        if original.equations.function is model.equations.function:
            return model
        if model.species == original.species and model.params.keys() >= original.params.keys():
            twin, rng = original.with_params(model.params), np.random.default_rng(0)
            trial = (
                0.7,
                jnp.asarray(rng.uniform(0.5, 2, 3)),
                {k: rng.uniform(0.5, 2) for k in model.constants},
            )
            if np.allclose(twin.equations(*trial), model.equations(*trial), rtol=1e-12):
                return twin
    raise InputError(
        f"Theorems are known only for the five papers' models ({', '.join(PAPERS)}). For any "
        "other, pp.persistence and pp.equilibria answer the same questions numerically."
    )


@functools.cache
def _evaluator(name: str, equations: Equations) -> Any:
    """A function of a flat batch: its theorems, and the planes whose cycles they ask about.

    It takes the persistence integrals of those planes too, or None to work them out in JAX.
    """
    paper, model = importlib.import_module(f"jaxpp.criteria.{name}"), models.get(name)
    model = model.with_params(
        {k: 1.0 for k in equations.shapes}
        | {k: getattr(rule, "text", rule) for k, rule in equations.rules.items()}
    )

    def one(constants: Params, means: Any) -> tuple[dict[str, Criterion], list[Plane]]:
        p = constants if name == PAPERS[0] else values_at(0.0, constants, equations.rules)
        inside = paper.domain(model, p) if hasattr(paper, "domain") else all_of(*p.values()) > 0
        asked = []

        def cycles(centre: Any, prey: Any, predator: int, capacity: Any, exists: Any) -> Any:
            rest = jnp.broadcast_arrays(
                *map(jnp.asarray, (prey, predator, capacity, exists & inside))
            )
            asked.append(planes := Plane(centre, *rest))
            if means is not None:
                return means[: planes.has_cycle.size].reshape(planes.has_cycle.shape)
            mean = functools.partial(integrals.traced_mean, model, constants)
            return (jax.vmap(mean) if planes.has_cycle.ndim else mean)(planes)

        found = paper.theorems(model, p, cycles)
        return {
            k: replace(c, margin=jnp.where(inside, c.margin, -jnp.inf)) for k, c in found.items()
        }, asked

    return jit_cache.jit(jax.vmap(one))


@unchecked
def criteria(
    model: Model, params: Params | None = None, *, backend: str | None = "auto"
) -> dict[str, Criterion]:
    """The theorems of one of the five papers, evaluated for its model.

    It is pure JAX, so it works under `jit`, `vmap` and `jacfwd`. Outside a paper's assumptions,
    such as positive parameters, every margin is -inf.

    Args:
        model: the built-in model of one of the papers, with any values.
        params: values by name, in place of the model's own. Arrays broadcast against the batch.
        backend: for the integrals round cycles. The formulas always run in XLA.

    Returns:
        A dict of `Criterion`. A plain name is the valid form, corrected where needed. A name that
        ends in "_printed" is the paper's own form where that cannot be relied on.

    Method:
        Each paper's own inequalities, with any cycle that they need computed by `limit_cycle`.

    Example:
        >>> import jaxpp as pp
        >>> bool(pp.criteria(pp.models.mixed_two_prey)["theorem_11"].holds)
        True
    """
    model, varied = split_overrides(model, params)
    admitted("criteria", model)
    model, backend = _as_built_in(model), make_plan({"backend": backend}).backend
    if not model.autonomous and model.name != PAPERS[0]:
        raise InputError(
            f"The theorems for {model.name} assume constant parameters, and here some depend "
            "on time."
        )
    values = model.constants | varied
    try:
        shape = np.broadcast_shapes(*map(np.shape, values.values()))
    except ValueError:
        raise InputError(
            "The shapes in params do not broadcast. For every combination, use pp.grid."
        ) from None
    size = math.prod(shape)
    if is_traced(values):
        if backend == "llvm":
            raise InputError(
                "Under jit, vmap or grad, criteria has no backend 'llvm'; leave it out."
            )
        flat = {
            k: jnp.broadcast_to(jnp.asarray(v, float), shape).ravel() for k, v in values.items()
        }
        found = _evaluator(model.name, model.equations)(flat, None)[0]
    else:
        found = _in_blocks(
            model, {k: np.broadcast_to(v, shape).ravel() for k, v in values.items()}, size, backend
        )
    shaped = jax.tree.map(lambda a: a.reshape(shape + a.shape[1:])[()], found)
    return {name: shaped[name] for name in sorted(shaped, key=_natural)}


def _natural(name: str) -> list[str]:
    return [part.zfill(3) for part in name.split("_")]


def _formulas(model: Model, values: Params, means: np.ndarray) -> Any:
    """In blocks of one size, so that nothing compiles twice."""
    evaluate, size, parts = _evaluator(model.name, model.equations), len(means), []
    for start in range(0, max(size, 1), _BLOCK):
        rows = np.minimum(np.arange(start, start + _BLOCK), size - 1)
        parts.append(evaluate({name: column[rows] for name, column in values.items()}, means[rows]))
    return jax.tree.map(lambda *blocks: np.concatenate(blocks)[:size], *parts)


def _in_blocks(model: Model, values: Params, size: int, backend: str) -> Any:
    """The solver runs only where there is a cycle."""
    means = np.full((size, _MOST_PLANES), np.nan)
    found, asked = _formulas(model, values, means)
    if not any(planes.has_cycle.any() for planes in asked):
        return found
    [planes] = asked
    known = integrals.means(model, values, planes, backend).reshape(size, -1)
    means[:, : known.shape[1]] = known
    return _formulas(model, values, means)[0]


def compile_formulas(model: Model) -> None:
    """Make a later call of `criteria` quick."""
    model = _as_built_in(model)
    values = {name: np.full(1, value) for name, value in model.constants.items()}
    _formulas(model, values, np.full((1, _MOST_PLANES), np.nan))
