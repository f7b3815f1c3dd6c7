"""`Model`: equations, species, parameter values and a starting state."""

import copy
import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from types import MappingProxyType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpp.errors import InputError, TooLargeError, unknown
from jaxpp.modeling import parameters
from jaxpp.modeling.dynamics import PROBES, Dynamics, classify
from jaxpp.modeling.equations import Equations, LostEquations, RightHandSide
from jaxpp.modeling.language.expressions import Expression
from jaxpp.modeling.parameters import Params, compact, finite_numbers, is_traced

MAX_SPECIES = 500


@dataclass(frozen=True)
class Scenario:
    """One worked example: its parameter values, and how its source runs it."""

    params: Params = field(default_factory=dict)
    initial: tuple[float, ...] | None = None
    t_end: float = 100.0
    box: tuple[float, float] | None = None  # the range of every species in a cloud of starts
    members: int = 1


class Model:
    """A system of ordinary differential equations. Immutable.

    Give exactly one of `growth` and `derivatives`, a pure JAX function `(t, x, p)` of the time,
    the state of shape `(species,)` and a dict of parameter values at that time.

    Args:
        growth: per-capita rates, so that `x[i]' = x[i] * growth(t, x, p)[i]`.
        derivatives: the whole right-hand side. A variable is a species if zero stays zero.
        species: the variables' names.
        params: numbers, arrays, functions of `t`, or expressions in `t` and other parameters.
        initial: the default start, a sequence or a dict by species.
        signed: variables of a `derivatives` model that are not densities and may be negative.
    """

    species: tuple[str, ...]
    initial: tuple[float, ...] | None
    name: str
    description: str
    signed: tuple[str, ...]
    example: Scenario
    equations: Equations
    _params: dict[str, Any]
    _scenarios: dict[str, Scenario]
    _found: dict[Any, Any]

    def __init__(
        self,
        growth: RightHandSide | None = None,
        *,
        derivatives: RightHandSide | None = None,
        species: Sequence[str],
        params: Params | None = None,
        initial: Any = None,
        name: str = "model",
        description: str = "",
        signed: Sequence[str] = (),
        scenarios: Mapping[str, Scenario] | None = None,
    ) -> None:
        function = growth if derivatives is None else derivatives
        if not callable(function) or (growth is not None and derivatives is not None):
            raise InputError("Give exactly one of growth= and derivatives=, a function (t, x, p).")
        vars(self).update(species=_checked_species(species), name=name, description=description)
        for variable in signed:
            self.index(variable)
        if signed and growth is not None:
            raise InputError("signed= needs derivatives=: in a growth model all are densities.")
        vars(self).update(
            signed=tuple(signed),
            example=Scenario(),
            _scenarios=dict(scenarios or {}),
            initial=self._checked_initial(initial),
        )
        self._set_params(_by_name(params), function, growth is not None)
        if isinstance(function, LostEquations):
            return
        self.equations.jaxpr  # noqa: B018  (a faulty function should fail here, not at first use)
        if self.initial is not None and min(self.initial) < 0:
            self.check_states(np.array(self.initial), self.dynamics(), "initial")

    def _set_params(self, params: Params, function: RightHandSide, per_capita: bool) -> None:
        values = {name: parameters.checked(name, value) for name, value in params.items()}
        constants, rules = parameters.split(values)
        shapes = tuple((name, np.shape(value)) for name, value in constants.items())
        sources = tuple((name, values[name]) for name in rules)
        known = vars(self).setdefault("_found", {})
        key = (shapes, tuple((name, s if isinstance(s, str) else id(s)) for name, s in sources))
        if key not in known:
            known[key] = Equations(function, per_capita, len(self.species), dict(shapes), rules)
        vars(self).update(_params=values | constants, equations=known[key])

    def _checked_initial(self, initial: Any) -> Any:
        if initial is None:
            return None
        state = self.ordered(initial)
        if is_traced(state):
            return tuple(state)
        state = np.atleast_1d(finite_numbers(state, "initial"))
        if state.shape != (len(self.species),):
            raise InputError(
                f"initial has shape {state.shape}; give one value for each of "
                f"{', '.join(self.species)}."
            )
        return tuple(state.tolist())

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("A Model is immutable; use with_params or with_initial.")

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_found": {}}

    def _replace(self, **fields: Any) -> "Model":
        model = copy.copy(self)
        vars(model).update(_found=self._found, **fields)
        return model

    @property
    def params(self) -> Params:
        """Every parameter as it was given, read-only."""
        return MappingProxyType(self._params)

    @property
    def constants(self) -> dict[str, Any]:
        """The parameters that are plain numbers or arrays."""
        return {
            name: value for name, value in self._params.items() if name in self.equations.shapes
        }

    @property
    def scenarios(self) -> Mapping[str, Scenario]:
        """The worked examples, by name."""
        return MappingProxyType(self._scenarios)

    @property
    def autonomous(self) -> bool:
        """Whether the equations are free of t."""
        return not self.equations.depends_on_time

    def index(self, species: str) -> int:
        """A species' position in the state."""
        if species not in self.species:
            raise unknown("species", species, self.species)
        return self.species.index(species)

    def ordered(self, state: Any) -> Any:
        """A state given as a dict by species, put in order. Other forms pass through."""
        if not isinstance(state, Mapping):
            return state
        for species in state:
            self.index(species)
        if missing := [species for species in self.species if species not in state]:
            raise InputError(f"The initial state has no value for {', '.join(missing)}; add one.")
        columns = [state[species] for species in self.species]
        if is_traced(columns):
            return jnp.stack(jnp.broadcast_arrays(*map(jnp.asarray, columns)), -1)
        numbers = (finite_numbers(c, f"The start of {s}") for s, c in zip(self.species, columns))
        return np.stack(np.broadcast_arrays(*numbers), -1)

    def with_params(self, values: Params | None = None, /, **more: Any) -> "Model":
        """This model with some parameters changed. An expression may bring new ones with it."""
        changes = _by_name(values) | more
        model = self._replace()
        model._set_params(
            self._params | changes, self.equations.function, self.equations.per_capita
        )
        rules = model.equations.rules.values()
        used = {name for rule in rules if isinstance(rule, Expression) for name in rule.names}
        for name in changes.keys() - self._params.keys() - used:
            raise unknown("parameter", name, self._params)
        model.equations.jaxpr  # noqa: B018
        return model

    def with_initial(self, initial: Any) -> "Model":
        """This model with another default start, of shape `(species,)`."""
        example = replace(self.example, box=None, members=1)
        return self._replace(initial=self._checked_initial(initial), example=example)

    def scenario(self, name: str) -> "Model":
        """This model with the parameter values and the start of one worked example."""
        if name not in self._scenarios:
            raise unknown(f"scenario of {self.name}", name, self._scenarios)
        example = self._scenarios[name]
        initial = example.initial or self.initial
        return self.with_params(example.params)._replace(example=example, initial=initial)

    def params_at(self, t: Any) -> dict[str, Any]:
        """Every parameter's value at one time."""
        return parameters.values_at(jnp.asarray(t, float), self.constants, self.equations.rules)

    def derivatives(self, t: Any, x: Any) -> jax.Array:
        """dx/dt at one time and one state of shape `(species,)`."""
        x = jnp.asarray(x, float)
        result = self.equations(t, x, self.constants)
        return x * result if self.equations.per_capita else result

    def dynamics(self, varied: Params | None = None) -> Dynamics:
        """The variables' roles, valid for this model's constants and all values in `varied`."""
        if self.equations.per_capita and not is_traced(self.constants):
            varied = None  # the roles are fixed, and probing a sweep would only cost time
        samples: dict[str, Any] = {}
        for name, value in (self.constants | dict(varied or {})).items():
            if is_traced(value):
                samples[name] = None
                continue
            shape = self.equations.shapes[name]
            rows = (np.asarray(value) if shape else compact(np.asarray(value))).reshape(-1, *shape)
            size = np.abs(rows).reshape(len(rows), -1).sum(1)
            spread = np.linspace(0, len(rows) - 1, min(len(rows), PROBES)).astype(int)
            # The largest value decides whether a term such as immigration is ever switched on.
            samples[name] = (
                rows[spread] if len(rows) <= PROBES else _with_largest(rows, size, spread)
            )
        negative = [not is_traced(v) and v < 0 for v in self.initial or [0] * len(self.species)]
        frozen = tuple(
            (k, None if v is None else (v.shape, v.tobytes())) for k, v in samples.items()
        )
        declared = tuple(species in self.signed for species in self.species)
        return _classified(self.equations, frozen, declared, tuple(negative))

    def check_states(self, states: np.ndarray, dynamics: Dynamics, what: str) -> None:
        """Refuse a negative density in `states`, of shape `(*batch, species)`."""
        states = np.broadcast_to(states, (*states.shape[:-1], dynamics.size))
        negative = (states < 0) & dynamics.is_non_negative
        if negative.any():
            *member, variable = (int(i) for i in np.argwhere(negative)[0])
            fix = "" if self.equations.per_capita else ", or list it in signed= if it is not one"
            raise InputError(
                f"{what}{member or ''} has {self.species[variable]} = "
                f"{states[(*member, variable)]:g}, but a density cannot be negative. "
                f"Use 0 for an absent species{fix}."
            )

    def __repr__(self) -> str:
        def shown(value: Any) -> str:
            if parameters.is_rule(value):
                return value if isinstance(value, str) else "a function of t"
            return f"{value:g}" if isinstance(value, float) else f"array{np.shape(value)}"

        values = ", ".join(f"{name} = {shown(value)}" for name, value in self._params.items())
        return f"Model {self.name}: {', '.join(self.species)}\n  {values or 'no parameters'}"


def _with_largest(rows: np.ndarray, size: np.ndarray, spread: np.ndarray) -> np.ndarray:
    return rows[[int(size.argmax()), *spread[1:]]]


@functools.lru_cache(maxsize=256)
def _classified(
    equations: Equations, samples: Any, declared: tuple[bool, ...], negative: tuple[bool, ...]
) -> Dynamics:
    arrays = {k: v and np.frombuffer(v[1]).reshape(v[0]) for k, v in samples}
    dynamics = classify(equations, arrays, declared)
    shown_signed = np.array(negative) & ~dynamics.is_non_negative
    return classify(equations, arrays, shown_signed | declared) if shown_signed.any() else dynamics


def _by_name(params: Any) -> dict[str, Any]:
    if params is None:
        return {}
    if not isinstance(params, Mapping) or not all(isinstance(name, str) for name in params):
        raise InputError("params must be a dict by name, such as {'r': 1.0}.")
    return dict(params)


def _checked_species(species: Sequence[str]) -> tuple[str, ...]:
    names = (species,) if isinstance(species, str) else tuple(species)
    if not names or not all(isinstance(name, str) and name for name in names):
        raise InputError("species must be one or more names, such as ('prey', 'predator').")
    if len(names) > MAX_SPECIES:
        raise TooLargeError(f"The model has {len(names)} species; the limit is {MAX_SPECIES}.")
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"The species {twice[0]!r} is named twice; give each its own name.")
    return tuple(map(str, names))


def checked_model(model: Any) -> Model:
    """`model`, or an error that says how to get one."""
    if not isinstance(model, Model):
        raise InputError(
            f"Expected a Model, not {type(model).__name__}. "
            "Use pp.Model(...), pp.models.<name> or pp.load_model(path)."
        )
    return model
