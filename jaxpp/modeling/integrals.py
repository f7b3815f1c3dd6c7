"""Integrals along a path, as further variables that act on nothing.

Unlike a quadrature beside the solver, they then have its error control and its derivatives. Their
jumps and thresholds are stepped to, and a harvest that slides along one gets Filippov's share.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpp.modeling.delays import with_past
from jaxpp.modeling.equations import Equations, RightHandSide
from jaxpp.modeling.language.formulas import PAST
from jaxpp.modeling.model import Model
from jaxpp.modeling.parameters import Params
from jaxpp.modeling.tracing import smoothness
from jaxpp.modeling.variants import entry_of, noise_of, of_no_state, own_of, rewritten_event

UNITS = "the integrals' units"  # a parameter: each variable is its integral over its entry
_FLOOR = 1e-149  # above that at which the equations see an absent species


def _rates(model: Model, integrands: Equations, densities: np.ndarray) -> Any:
    size, delays = len(model.species), model.delays
    # A comparison or a logarithm must not take that floor for a density.
    tells_zero = {smoothness.KINK, "log"} & smoothness.applied_to(integrands.jaxpr, 1)
    equations = delays.equations if delays else model.equations
    integrands = with_past(integrands, delays.rows) if delays else integrands

    def exact(x: Array) -> Array:
        return jnp.where(densities, jnp.maximum(x - _FLOOR, 0), x) if tells_zero else x

    def rates(t: Any, x: Array, p: Params) -> Array:
        own, past = x[:size], {PAST: exact(p[PAST])} if delays else {}
        gains = integrands(t, exact(own), own_of(integrands, {**p, **past})) * (1 / p[UNITS])
        change = equations(t, own, own_of(equations, p))
        return jnp.append(
            change * own if equations.per_capita else change,
            x[size:] + gains if model.is_map else gains,
        )

    def with_lags(t: Any, x: Array, p: Params, past: Any) -> Array:
        assert delays is not None
        earlier = delays.earlier(jnp.asarray(t, x.dtype), own_of(model.equations, p))
        if delays.are_fixed:  # so that they can be seen to be
            earlier = [
                t + lag
                for lag in delays.earlier(jnp.zeros((), x.dtype), own_of(model.equations, p))
            ]  # type: ignore[assignment]
        rows = [past(time)[:size] for time in earlier]
        rows += [jnp.full(size, p[name]) for name in model.memories]
        return rates(t, x, {**p, PAST: jnp.stack(rows)})

    return with_lags if delays else rates


def _past_of(model: Model) -> dict[str, Any]:
    """The keywords that give a variant the model's history and memories."""
    if (delays := model.delays) is None:
        return {}

    def history(place: int) -> Any:
        return lambda t, p: delays.history_at(jnp.asarray(t, float), own_of(model.equations, p))[
            place
        ]

    tables = {k: v for k, v in model.history.items() if hasattr(v, "next_knot")}
    return {
        "history": {name: history(i) for i, name in enumerate(model.history)} | tables,
        "memories": {
            name: {**entry, "mean": entry_of(of_no_state(delays.means), i)}
            for i, (name, entry) in enumerate(model.memories.items())
            if delays.means
        },
    }


def _built(model: Model, integrands: Equations, densities: np.ndarray) -> Model:
    size, noise = len(model.species), model.noise_programs
    names = [f"integral {number} of the quantity" for number in range(1, integrands.outputs + 1)]

    def rewrite(program: Equations) -> RightHandSide:
        return lambda t, x, p: program(t, x[:size], own_of(program, p))

    def of_the_whole(program: Equations) -> RightHandSide:
        """A noise that was per head."""
        assert noise is not None
        linked = [noise.variables[place] for place, _ in noise.links]
        heads = np.array(linked if program is noise.loadings else range(size))
        return lambda t, x, p: rewrite(program)(t, x, p) * x[heads]

    form: dict[str, Any] = {
        "next" if model.is_map else "derivatives": _rates(model, integrands, densities)
    }
    return Model(
        **form,
        **noise_of(model, of_the_whole if model.equations.per_capita else rewrite),
        **_past_of(model),
        species=[*model.species, *names],
        params={**model.constants, **model.tables, UNITS: np.ones(len(names))},
        initial=model.initial and [*model.initial, *[1.0] * len(names)],
        name=model.name,
        signed=[*model.signed, *names],
        traits=model.traits,
        domain=[rewrite(model.conditions)] if model.conditions else [],
        groups=model.declared_groups,
        events=[
            rewritten_event(model, *pair, rewrite, {}) for pair in zip(model.events, model.jumps)
        ],
    )


def with_integrals(model: Model, integrands: Equations, densities: np.ndarray) -> Model:
    """With a variable for each of the `integrands`. `densities` marks those held as logarithms.

    For a map they are sums, over the state from which each step is taken.
    """
    parts = (model.equations, model.jumps, model.noise_programs, model.delays, model.conditions)
    key = (*parts, integrands, densities.tobytes(), model.initial, tuple(model.tables.values()))
    if key not in model.variants:
        with jax.core.eval_context():
            model.variants[key] = _built(model, integrands, densities)
    return model.variants[key].with_params(model.constants)
