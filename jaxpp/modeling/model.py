"""`Model`: equations, species, parameter values and a starting state."""

import functools
import importlib
import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from types import MappingProxyType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpp.errors import InputError, JaxppWarning, callers_level, unknown
from jaxpp.modeling import declarations, description, labels, maps, parameters, starts
from jaxpp.modeling import delays as delay_rules
from jaxpp.modeling import events as event_rules
from jaxpp.modeling import noise as noise_rules
from jaxpp.modeling.delays import Delays
from jaxpp.modeling.dynamics import Dynamics
from jaxpp.modeling.equations import Equations, LostEquations, RightHandSide
from jaxpp.modeling.events import Event, Jump
from jaxpp.modeling.language.expressions import Expression
from jaxpp.modeling.language.formulas import Formula, Formulas, takes_the_past
from jaxpp.modeling.members import values_for
from jaxpp.modeling.noise import Noise
from jaxpp.modeling.parameters import Params, compact, finite_numbers, is_traced
from jaxpp.modeling.structure import delayed
from jaxpp.modeling.structure.derive import Declared, conserved_totals, derive
from jaxpp.modeling.tables import Table
from jaxpp.modeling.thresholds import thresholds_of
from jaxpp.modeling.tracing.checking import unchecked

WITHOUT_NOISE = " without its noise"  # ends the name of such a model
_RANDOM = (
    "The model's function draws a random number. It is run once, so that draw is a constant at all "
    "times and in all members. For a random environment use noise=, and for random values params=."
)


@dataclass(frozen=True)
class Scenario:
    """One worked example: its parameter values, and how its source runs it.

    Args:
        params: the values that differ from the model's own.
        initial: the start; None for the model's own.
        t_end: how long `jaxpp simulate` runs it.
        box, members: the range of every species in its cloud of starts, and their number.

    Example:
        >>> import jaxpp as pp
        >>> example = pp.models.nonautonomous_two_prey.scenarios["permanence"]
        >>> example.members, example.t_end
        (5000, 100)
    """

    params: Params = field(default_factory=dict)
    initial: tuple[float, ...] | None = None
    t_end: float = 100.0
    box: tuple[float, float] | None = None  # the range of every species in a cloud of starts
    members: int = 1


class Model:
    """Differential equations or a map, with any events, noise and delays. Immutable.

    Give exactly one of `growth`, `derivatives` and `next`: a pure JAX function `(t, x, p)` of the
    time, the state of shape `(species,)` and a dict of parameter values at that time, or a dict of
    expressions by variable. A function with lags takes a fourth argument, `past`, and
    `past(t - p["tau"])` is then the state at that time.

    Args:
        growth: per-capita rates, so that `x[i]' = x[i] * growth(t, x, p)[i]`.
        derivatives: the whole right-hand side. A variable is a species if zero stays zero.
        next: the state one step later, for a map. Its `t` is the whole time of `x`.
        species: the variables' names; by default those of a dict of expressions.
        params: numbers, arrays, series over time, functions of `t`, or expressions in `t` and other
            parameters.
        initial: the default start, a sequence or a dict by species. An entry may be an expression
            in the parameters, or a function of `p`, and then follows them in sweeps and fits.
        name, description: what results and pictures call it, and a sentence about it.
        signed: variables of a `derivatives` model that are not densities and may be negative.
        scenarios: worked examples by name, each a `Scenario`.
        traits: variables that are no populations, though 0 may be invariant.
        domain: conditions that hold wherever the model means anything.
        definitions: named values, which later ones and the equations find in `p`. These and the
            conditions are expressions, or functions of `(t, x, p)`.
        tables: measured drivers by name, each `{"t": ..., "values": ...}` or a series. They are
            parameters like any other. The dict may add `"between": "steps"` and `"repeat"`.
        groups: populations of several variables, by name. They override those that are derived.
        events: a list of `Event`. Those that fall together act in this order.
        noise: the size of each variable's Ito noise, by name, or one function for all. With
            `growth` it is per capita, dx = x (g dt + noise dW); else dx = f dt + noise dW. In place
            of a size, a dict gives one for each of several named sources. Sources are independent,
            and variables that name the same one share it. In a map it multiplies the next value
            by exp(noise Z), with Z standard normal.
        correlations: of those noises, by pair, as in `{"prey,predator": 0.5}`.
        t0: the time to which `initial` belongs. A run of it from another time then warns.
        history: the state before a run's start, for a model with delays. By variable, it is an
            expression in the absolute time, a table or a function `(t, p)`; or one such function
            for all. A variable without one has always been at its start.
        memories: gamma-distributed delays by name, each as `{"of": "prey", "mean": "T", "shape":
            2}`. The equations find them in `p`.

    Attributes:
        species, name, description, signed, traits, domain, events: as they were given.
        params, definitions, noise, correlations, history, memories, scenarios: as they were
            given, read-only.
        form: "growth", "derivatives" or "next", by how the equations were given.
        is_map: whether it moves in whole steps.
        drivers: the tables among the parameters and in the history, by name.
        initial: the default start as numbers, in the order of `species`; None if there is none.
        groups: the populations of several variables, derived or declared, by name.
        constants, tables: the parameters that are plain numbers or arrays, and those that are
            tables.
        batch: for the model of several webs, the parameters in which they differ, by name. `params`
            then has those of the first.
        batch_shape: the shape of that batch; () for one model.
        autonomous: whether the equations, the events, the noise and the lags are free of `t`.

    Example:
        >>> import jaxpp as pp
        >>> growth = lambda t, x, p: p["r"] * (1 - x / p["K"])
        >>> pp.Model(growth, species=["hare"], params={"r": 0.8, "K": 50}, name="island")
        Model island: hare
          r = 0.8, K = 50
          species: hare
    """

    species: tuple[str, ...]
    initial: tuple[float, ...] | None
    name: str
    description: str
    signed: tuple[str, ...]
    traits: tuple[str, ...]
    domain: tuple[Formula, ...]
    events: tuple[Event, ...]
    jumps: tuple[Jump, ...]  # the events' programs
    noise_programs: Noise | None
    example: Scenario
    form: str
    equations: Equations  # as they were given, but with any past like the present
    change: Equations  # the same; but of a map, its change in one step
    delays: Delays | None
    readout: Equations | None  # gives the definitions' values
    conditions: Equations | None  # gives the truth of each part of the domain
    declared_groups: dict[str, tuple[str, ...]]
    start: Equations | None  # gives the default start, if that is tied to parameters
    _start_formulas: dict[str, Formula] | None
    _definitions: dict[str, Formula]
    _noise: noise_rules.Sizes | None
    _correlations: dict[str, Formula]
    _history: dict[str, Any]
    _memories: dict[str, Any]
    _params: dict[str, Any]
    _scenarios: dict[str, Scenario]
    _found: dict[Any, Any]
    initial_time: float | None = None  # to which the default start belongs, if that matters
    history_origin: float = 0.0  # the history's time at t = 0; see `with_history_before`
    _batch: Params = {}  # noqa: RUF012  (it is only ever replaced)
    _is_built = False  # nothing can be set once it is

    @unchecked
    def __init__(
        self,
        growth: Any = None,
        *,
        derivatives: Any = None,
        next: Any = None,
        species: Sequence[str] | None = None,
        params: Params | None = None,
        initial: Any = None,
        name: str = "model",
        description: str = "",
        signed: Sequence[str] = (),
        scenarios: Mapping[str, Scenario] | None = None,
        traits: Sequence[str] = (),
        domain: Formula | Sequence[Formula] = (),
        definitions: Mapping[str, Formula] | None = None,
        tables: Mapping[str, Any] | None = None,
        groups: Mapping[str, Sequence[str]] | None = None,
        events: Sequence[Event] = (),
        noise: Mapping[str, Any] | RightHandSide | None = None,
        correlations: Mapping[Any, Any] | None = None,
        t0: float | None = None,
        history: Any = None,
        memories: Mapping[str, Any] | None = None,
    ) -> None:
        forms = {"growth": growth, "derivatives": derivatives, "next": next}
        if species is None:
            species = [name for own in forms.values() if isinstance(own, Mapping) for name in own]
        names = declarations.species(species)
        self.form, function = declarations.right_hand_side(forms, names)
        self.species = names
        self.name = name
        self.description = description
        self.initial_time = _checked_time(t0)
        if signed and growth is not None:
            raise InputError("signed= needs derivatives=: in a growth model all are densities.")
        values = declarations.with_tables(_by_name(params), tables)
        self.signed = declarations.variables(signed, names, "signed")
        self.traits = declarations.variables(traits, names, "traits")
        self.domain = declarations.conditions(domain)
        self._definitions = declarations.definitions(definitions, [*names, *values])
        taken = [*names, *values, *self._definitions]
        self._memories = delay_rules.checked_memories(memories, names, taken)
        self._history = delay_rules.checked_history(history, names)
        if self.is_map and (self._memories or self._history or takes_the_past(function)):
            raise InputError(
                "A map has no lags, memories or history. Keep an earlier value as a variable, as "
                'in last_year = "hare".'
            )
        self.events = event_rules.checked(events, [*names, *values])
        self._noise = noise_rules.checked_sizes(noise, names)
        noisy = noise_rules.noisy_names(self._noise, names)
        self._correlations = noise_rules.checked_correlations(correlations, noisy)
        self.example = Scenario()
        self._scenarios = dict(scenarios or {})
        self._start_formulas = starts.formulas_in(initial, names)
        self.initial = None if self._start_formulas else self._checked_initial(initial)
        self.declared_groups = declarations.groups(groups, names, self.traits)
        self._found = {}
        values = {key: parameters.checked(key, value, names) for key, value in values.items()}
        if isinstance(function, LostEquations):
            self._set_params(values, function, growth is not None)
            return
        is_plain = callable(function) and not (self._definitions or self._memories)
        if not isinstance(function, Formulas) and (not is_plain or takes_the_past(function)):
            function = self._formulas(function, self.form, values)
        self._set_params(values, function, growth is not None)
        if self.equations.draws_at_random():
            self._warn_once(_RANDOM)
        negative = not is_traced(self.initial) and min(self.initial or [0]) < 0
        if negative or self.declared_groups:
            self.check_states(
                np.array(self.initial if negative else [0]), self.dynamics(), "initial"
            )

    def _formulas(self, outputs: Any, table: str, values: Params) -> Formulas:
        shapes = {k: () if parameters.is_rule(v) else np.shape(v) for k, v in values.items()}
        remembered = {name: entry["of"] for name, entry in self._memories.items()}
        return Formulas(outputs, table, self.species, shapes, self._definitions, remembered)

    def _set_params(self, params: Params, function: RightHandSide, per_capita: bool) -> None:
        """The last step in building a model."""
        values = {k: parameters.checked(k, value, self.species) for k, value in params.items()}
        constants, rules = parameters.split(values)
        shapes = tuple((name, np.shape(value)) for name, value in constants.items())
        sources = tuple((name, values[name]) for name in rules)
        known = self._found
        key = (shapes, tuple((name, s if isinstance(s, str) else id(s)) for name, s in sources))
        if key not in known:
            self._require_unchanged(values)
            equations = Equations(function, per_capita, len(self.species), dict(shapes), rules)
            named = {name: name for name in self._definitions}
            listed = {str(number): part for number, part in enumerate(self.domain, 1)}
            known[key] = (
                equations,
                *(
                    equations.beside(self._formulas(outputs, table, values), len(outputs))
                    if outputs and not isinstance(function, LostEquations)
                    else None
                    for outputs, table in ((named, "definitions"), (listed, "domain"))
                ),
            )
        parse = functools.partial(self._formulas, values=values)
        if self._noise and (key, "noise") not in known:
            known[key, "noise"] = noise_rules.compiled(
                self._noise, self._correlations, known[key][0], self.species, parse
            )
        self.noise_programs = known[key, "noise"] if self._noise else None
        noise_rules.require_correlations(self.noise_programs, self.species, constants)
        if (key, "jumps") not in known:
            known[key, "jumps"] = tuple(
                event_rules.compiled(event, number, known[key][0], self.species, parse)
                for number, event in enumerate(self.events, 1)
            )
        self.equations, self.readout, self.conditions = known[key]
        for program in filter(None, () if isinstance(function, LostEquations) else known[key]):
            program.jaxpr  # noqa: B018  (a faulty function should fail here, not at first use)
        self.jumps = known[key, "jumps"]
        event_rules.require_periods(self.jumps, constants)
        self._set_kind(key, parse, constants)
        self._params, self.start = values | constants, None
        if formulas := self._start_formulas:
            if (own := (key, "start", *formulas.values())) not in known:
                known[own] = starts.compiled(formulas, self.equations, parse)
            self.start = known[own]
            self.initial = self._checked_initial(self.start_at(0.0))
        self._is_built = True

    def _set_kind(self, key: Any, parse: event_rules.Parse, constants: Params) -> None:
        """The programs that a map or a model with delays has besides."""
        self.change, self.delays, known = self.equations, None, self._found
        if isinstance(self.equations.function, LostEquations):
            return
        if self.is_map:
            if (key, "change") not in known:
                known[key, "change"] = maps.change_of(self.equations)
                known[key, "change"].jaxpr  # noqa: B018  (while the function's globals still hold)
            self.change = known[key, "change"]
            maps.require_whole_events(self.events, self.jumps, constants, {})
            return
        if (own := (key, "delays", *self._history)) not in known:
            given = (self._memories, self._history, self.species)
            known[own] = delay_rules.compiled(self.equations, *given, parse)
            for program in known[own].programs if known[own] else ():
                program.jaxpr  # noqa: B018
        if known[own] and (shifted := (own, self.history_origin)) not in known:
            known[shifted] = known[own].with_history_before(self.history_origin)
        self.delays = known[own] and known[shifted]
        delay_rules.require_lags(self.delays, constants, {})

    @property
    def is_map(self) -> bool:
        return self.form == "next"

    @property
    def history(self) -> Mapping[str, Any]:
        return MappingProxyType(self._history)

    @property
    def memories(self) -> Mapping[str, Any]:
        return MappingProxyType(self._memories)

    @property
    def drivers(self) -> dict[str, Table]:
        """The tables, but for those that are a history, and so end where a run begins."""
        histories = [entry for entry in self._history.values() if isinstance(entry, str)]
        return {name: table for name, table in self.tables.items() if name not in histories}

    def without_history(self) -> "Model":
        """This model, with each variable having been at its start for ever.

        Returns:
            A `Model`; this one, if it has no history.

        Example:
            >>> import jaxpp as pp
            >>> model = pp.Model({"N": "1 - N(t - 1)"}, history={"N": 0.5}, initial=[1])
            >>> pp.simulate(model.without_history(), t=5).y.round(6).tolist()
            [1.0]
        """
        if self.delays is None or not self._history:
            return self
        return self._replace(_history={}, delays=self.delays.without_history())

    def with_history_before(self, origin: float) -> "Model":
        """For the calls whose runs start at 0, although the history is dated in the calendar."""
        if origin == self.history_origin or not self._history:
            return self
        return self._replace(history_origin=origin).with_params()

    def start_at(self, t0: Any, varied: Params | None = None) -> Any:
        """The default start of a run from `t0`, of shape `(*batch, species)`, or None."""
        if self.start is None:
            return self.initial
        anywhere = np.ones(len(self.species))
        if not is_traced((t0, self.constants)):
            return values_for(self.start, t0, anywhere, self.constants, varied or {})
        return self.start(t0, jnp.asarray(anywhere), self.constants)

    @property
    def ties(self) -> dict[str, Formula]:
        """The entries of the default start that are formulas, by species."""
        return {k: v for k, v in (self._start_formulas or {}).items() if starts.is_tie(v)}

    @property
    def programs(self) -> list[Equations]:
        """All that were traced from what its author wrote."""
        of_noise = self.noise_programs.programs if self.noise_programs else ()
        of_events = [program for jump in self.jumps for program in jump.programs]
        every = (self.equations, self.readout, self.conditions, self.start, *of_events, *of_noise)
        every += tuple(self.delays.programs if self.delays else ())
        return [program for program in every if program]

    def _require_unchanged(self, values: Params) -> None:
        """Before the functions of the model that this is made from are traced again."""
        if "equations" not in vars(self) or isinstance(self.equations.function, LostEquations):
            return
        replaced = (k for k, old in self._params.items() if callable(old) and values[k] is not old)
        if any(name not in self.tables for name in replaced):
            return  # what has changed may be just what is being replaced
        for program in self.programs:
            if program.runs_python and not program.closes_over_tracers:
                program.require_unchanged()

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
        if self._is_built:
            raise AttributeError("A Model is immutable; use with_params or with_initial.")
        super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_found": {}}

    def _draft(self, **fields: Any) -> "Model":
        """A copy with these fields changed, which is not yet built."""
        model = object.__new__(type(self))
        for name, value in (vars(self) | fields | {"_is_built": False}).items():
            setattr(model, name, value)
        return model

    def _replace(self, **fields: Any) -> "Model":
        model = self._draft(**fields)
        model._is_built = True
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
    def definitions(self) -> Mapping[str, Formula]:
        """Each as it was given, read-only."""
        return MappingProxyType(self._definitions)

    @property
    def noise(self) -> Mapping[str, Formula] | RightHandSide | None:
        """As it was given, read-only; None for a model without noise."""
        return MappingProxyType(self._noise) if isinstance(self._noise, dict) else self._noise

    @property
    def correlations(self) -> Mapping[str, Formula]:
        return MappingProxyType(self._correlations)

    def without_noise(self) -> "Model":
        """The deterministic part of this model, under a name that says so.

        Returns:
            A `Model`; this one, if it has no noise.

        Example:
            >>> import jaxpp as pp
            >>> vole = pp.Model(lambda t, x, p: 1 - x, species=["N"], initial=[1], noise={"N": 0.5})
            >>> print(vole.without_noise().name)
            model without its noise
        """
        if self._noise is None:
            return self
        name = self.name + WITHOUT_NOISE
        return self._replace(_noise=None, _correlations={}, noise_programs=None, name=name)

    @unchecked
    def with_noise_of(self, other: "Model") -> "Model":
        """This model with another's noise, and any parameters of that which it lacks."""
        model = self._draft(
            _noise=other._noise,
            _correlations=other._correlations,
            _found=self._found if self._found is other._found else {},
            name=self.name.removesuffix(WITHOUT_NOISE),
        )
        values = self._params | {k: v for k, v in other._params.items() if k not in self._params}
        model._set_params(values, self.equations.function, self.equations.per_capita)
        return model

    def rebuilt(self, label: str, function: RightHandSide, events: Sequence[Event]) -> "Model":
        """With another right-hand side and other events. It is traced once for each `label`."""
        key = (label, self.equations, self.jumps, self.noise_programs, self.delays)
        if key not in self._found:
            model = self._draft(_found={}, events=tuple(events))
            if takes_the_past(function):
                function = self._formulas(function, self.form, self._params)
            model._set_params(self._params, function, self.equations.per_capita)
            self._found[key] = model
        own = ("name", "initial", "initial_time", "example", "_start_formulas")
        fields = {name: getattr(self, name) for name in own}
        return self._found[key]._replace(**fields).with_params(self.constants)

    def named(self, name: str) -> "Model":
        """This model under another name.

        Args:
            name: for summaries, pictures and files.

        Returns:
            A new `Model`.

        Example:
            >>> import jaxpp as pp
            >>> pp.models.lotka_volterra.named("lynx and hare").name
            'lynx and hare'
        """
        return self._replace(name=name)

    @property
    def tables(self) -> dict[str, Table]:
        """The parameters that are tables, each with its `t` and `values`."""
        return {name: value for name, value in self._params.items() if isinstance(value, Table)}

    @property
    def groups(self) -> dict[str, tuple[str, ...]]:
        """The populations of several variables, derived or declared, by name."""
        return {name: tuple(members) for name, members in self.structure()["groups"].items()}

    @property
    def variants(self) -> dict[Any, "Model"]:
        """Where `modeling.variants` keeps what it has built."""
        return self._found.setdefault("variants", {})

    @property
    def autonomous(self) -> bool:
        """Whether the equations, the events, the noise's sizes and the lags are free of t."""
        noise = self.noise_programs.programs if self.noise_programs else ()
        parts: list[Equations | Jump] = [self.equations, *self.jumps, *noise]
        has_changing_lags = self.delays is not None and not self.delays.are_fixed
        return not has_changing_lags and not any(part.depends_on_time for part in parts)

    def index(self, species: str) -> int:
        """A species' position in the state.

        Args:
            species: a variable's name.

        Returns:
            Its index on the last axis of a result's `y`.

        Example:
            >>> import jaxpp as pp
            >>> pp.models.lotka_volterra.index("predator")
            1
        """
        if species not in self.species:
            raise unknown("species", species, self.species)
        return self.species.index(species)

    def ordered(self, state: Any) -> Any:
        """A state given as a dict by species or with labels, put in order. Others pass through."""
        if labels.is_labelled(state):
            return np.asarray(labels.by_species(state, self.species, "The state"))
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

    @unchecked
    def with_params(self, values: Params | None = None, /, **more: Any) -> "Model":
        """This model with some parameters changed. An expression may bring new ones with it.

        Args:
            values: a dict by name, for names that cannot be keywords.
            **more: numbers, arrays, expressions in `t` and other parameters, functions of `t`, or
                series over time.

        Returns:
            A new `Model`. New numbers compile nothing; a new expression does.

        Example:
            >>> import jaxpp as pp
            >>> model = pp.models.rosenzweig_macarthur
            >>> model.with_params(r="1 + size*sin(2*pi*t)", size=0.5).autonomous
            False
        """
        changes = _by_name(values) | more
        model = self._draft(_batch={k: v for k, v in self._batch.items() if k not in changes})
        if any(callable(v) and not isinstance(v, Table) for v in changes.values()):
            model._found = {}  # the same function may read other globals by now
        model._set_params(
            self._params | changes, self.equations.function, self.equations.per_capita
        )
        rules = model.equations.rules.values()
        used = {name for rule in rules if isinstance(rule, Expression) for name in rule.names}
        for name in changes.keys() - self._params.keys() - used:
            raise unknown("parameter", name, self._params)
        declarations.definitions(self._definitions, list(changes))
        return model

    @unchecked
    def extended(self, params: Params | None = None, events: Any = ()) -> "Model":
        """This model with further parameters, and with further events after its own.

        Args:
            params: the new parameters' values, by name.
            events: a list of `Event`.

        Returns:
            A new `Model`.

        Example:
            >>> import jaxpp as pp
            >>> cull = pp.Event(every=1, set={"predator": "(1 - share)*predator"})
            >>> pp.models.rosenzweig_macarthur.extended({"share": 0.1}, [cull]).events
            (every 1: predator = (1 - share)*predator,)
        """
        values = self._params | _by_name(params)
        settable = [*self.species, *values]
        added = event_rules.checked(events, settable)
        model = self._draft(events=event_rules.checked(self.events + added, settable), _found={})
        model._set_params(values, self.equations.function, self.equations.per_capita)
        return model

    @property
    def batch(self) -> Params:
        return MappingProxyType(self._batch)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        shapes = self.equations.shapes
        return np.broadcast_shapes(
            *(v.shape[: v.ndim - len(shapes[k])] for k, v in self._batch.items())
        )

    def as_batch(self, values: Params) -> "Model":
        """This model, with these values of some constants for each member.

        Args:
            values: arrays by name, whose leading axes are the batch.

        Returns:
            A new `Model`.

        Example:
            >>> import jaxpp as pp
            >>> list(pp.models.rosenzweig_macarthur.as_batch({"K": [1.0, 2.0]}).batch)
            ['K']
        """
        return self._replace(_batch=dict(values))

    def member(self, index: Any) -> "Model":
        """One model of a batch of webs.

        Args:
            index: its place in the batch.

        Returns:
            A `Model`, which every analysis takes.

        Example:
            >>> import jaxpp as pp
            >>> batch = pp.webs.bioenergetic(pp.webs.niche(10, 0.15, n=3, seed=1))
            >>> batch.member(2).params["links"].shape
            (10, 10)
        """
        shape = self.batch_shape
        try:
            place = np.arange(math.prod(shape)).reshape(shape)[index].item()
        except (IndexError, ValueError):
            raise InputError(f"{index!r} is not one place in a batch of shape {shape}.") from None
        own = np.unravel_index(place, shape)
        return self.with_params({name: values[own] for name, values in self._batch.items()})

    def program_of(self, expressions: Sequence[str], where: str) -> Equations:
        """Expressions in the model's names, as one function of `(t, x, p)`."""
        if (key := (self.equations, where, *expressions)) not in self._found:
            self._require_unchanged(self._params)
            outputs = {str(number): text for number, text in enumerate(expressions, 1)}
            formulas = self._formulas(outputs, where, self._params)
            self._found[key] = self.equations.beside(formulas, len(outputs))
        return self._found[key]

    def with_initial(self, initial: Any) -> "Model":
        """This model with another default start.

        Args:
            initial: a value for each variable, in order or in a dict. One that is an expression in
                the parameters, or a function of `p`, follows them in sweeps and fits.

        Returns:
            A new `Model`.

        Example:
            >>> import jaxpp as pp
            >>> model = pp.models.rosenzweig_macarthur
            >>> model.with_initial({"prey": "K/2", "predator": 1}).with_params(K=8).initial
            (4.0, 1.0)
        """
        example = replace(self.example, box=None, members=1)
        self = self.starting_at(None) if self.initial_time is not None else self
        if (formulas := starts.formulas_in(initial, self.species)) is None:
            fields = dict(initial=self._checked_initial(initial), start=None, _start_formulas=None)
            return self._replace(**fields, example=example)
        return self._replace(_start_formulas=formulas, example=example).with_params()

    def starting_at(self, t0: float | None) -> "Model":
        """This model, whose default start is its state at that time. A run from another warns."""
        return self._replace(initial_time=_checked_time(t0))

    def scenario(self, name: str) -> "Model":
        """This model with the parameter values and the start of one worked example.

        Args:
            name: one of `scenarios`.

        Returns:
            A new `Model`.

        Example:
            >>> import jaxpp as pp
            >>> float(pp.models.hybrid_food_chain.scenario("chaos").params["d1"])
            0.33
        """
        if name not in self._scenarios:
            raise unknown(f"scenario of {self.name}", name, self._scenarios)
        example = self._scenarios[name]
        model = self.with_initial(example.initial) if example.initial else self
        return model.with_params(example.params)._replace(example=example)

    @unchecked
    def params_at(self, t: Any) -> dict[str, Any]:
        """Every parameter's value at one time.

        Args:
            t: the time.

        Returns:
            A dict by name, as the model's function gets it in `p`.

        Example:
            >>> import jaxpp as pp
            >>> seasonal = pp.models.rosenzweig_macarthur.with_params(r="1 + 0.5*cos(2*pi*t)")
            >>> float(seasonal.params_at(0.5)["r"])
            0.5
        """
        return parameters.values_at(jnp.asarray(t, float), self.constants, self.equations.rules)

    @unchecked
    def derivatives(self, t: Any, x: Any) -> jax.Array:
        """The right-hand side, dx/dt. It is pure JAX, so `jax.jacfwd` gives the Jacobian.

        With delays, the state is taken to have always been `x`. Of a map it is the change in one
        step.

        Args:
            t: the time.
            x: the state, of shape `(species,)`, or a dict by species.

        Returns:
            The total rates, not those per head; shape `(species,)`.

        Example:
            >>> import jaxpp as pp
            >>> pp.models.rosenzweig_macarthur.derivatives(0, [3, 0]).tolist()
            [0.0, 0.0]
        """
        if self._batch:
            raise InputError("This is a batch of models. Take one, as in model.member(0).")
        x = jnp.asarray(self.ordered(x), float)
        result = self.change(t, x, self.constants)
        return x * result if self.equations.per_capita else result

    def frozen_ranges(self, varied: Params | None) -> tuple[tuple[str, bytes, bytes], ...]:
        """Each constant's lowest and highest entries, as a key. A traced one counts as positive."""
        ranges = []
        for name, value in (self.constants | dict(varied or {})).items():
            shape = self.equations.shapes[name]
            if is_traced(value):
                low, high = np.full(shape, 1e-30), np.full(shape, np.inf)
            elif np.shape(value) == shape:
                low = high = np.asarray(value, float)
            else:
                rows = compact(np.asarray(value, float))
                batch = tuple(range(rows.ndim - len(shape)))
                low, high = (np.broadcast_to(a, shape) for a in (rows.min(batch), rows.max(batch)))
            ranges.append((name, low.tobytes(), high.tobytes()))
        return tuple(ranges)

    @unchecked
    def dynamics(self, varied: Params | None = None) -> Dynamics:
        """The model's structure, valid for its constants and for all values in `varied`."""
        equations = self.equations
        fixed = equations.per_capita and not (
            self.traits or self.jumps or self._noise or self.delays
        )
        if fixed and (equations.closes_over_tracers or not thresholds_of(equations)):
            varied = None  # the roles are fixed, and reading a sweep would only cost time
        has_start = not is_traced(self.initial) and not fixed
        declared = Declared(
            self.species,
            tuple(map(self.index, self.signed)),
            tuple(map(self.index, self.traits)),
            tuple((k, tuple(sorted(map(self.index, v)))) for k, v in self.declared_groups.items()),
            self.conditions,
            self.initial if has_start else None,
            self.jumps,
            self.noise_programs,
            self.delays,
            self.equations if self.is_map else None,
        )
        dynamics = derive(self.change, self.frozen_ranges(varied), declared)
        for caution in dynamics.cautions:
            self._warn_once(caution)
        return dynamics

    def _warn_once(self, text: str) -> None:
        if text not in self._found:
            self._found[text] = True
            warnings.warn(text, JaxppWarning, stacklevel=callers_level())

    @unchecked
    def conserved(self, varied: Params | None = None) -> np.ndarray:
        """The weights of the linear totals that never change; shape `(totals, species)`."""
        ranges = self.frozen_ranges(varied)
        if not self.is_map:
            return conserved_totals(self.change, ranges, self.jumps, self.noise_programs)
        totals = conserved_totals(self.change, ranges, self.jumps)
        noisy = list(self.noise_programs.variables if self.noise_programs else ())
        return totals[~totals[:, noisy].any(1)]

    def has_totals_over_the_past(self, varied: Params | None = None) -> bool:
        """Whether a total is conserved only with what is under way, such as the immune."""
        if self.delays is None or not len(totals := self.conserved(varied)):
            return False
        return delayed.count_totals(self.delays, self.frozen_ranges(varied)) < len(totals)

    def structure(self) -> dict[str, Any]:
        """What jaxpp has read from the equations.

        Returns:
            A dict with each variable's role in "roles", the "groups", the "conserved" totals, and
            "notes" on what is unsure.

        Example:
            >>> import jaxpp as pp
            >>> chemostat = pp.Model(derivatives=lambda t, x, p: 1 - x, species=["nitrate"])
            >>> chemostat.structure()["roles"]
            {'nitrate': 'supplied'}
        """
        if isinstance(self.equations.function, LostEquations):
            return {"roles": {}, "groups": self.declared_groups, "conserved": [], "notes": []}
        return description.facts(self.species, self.dynamics(), self.conserved())

    def check_states(self, states: np.ndarray, dynamics: Dynamics, what: str) -> None:
        """Refuse a negative density in `states`, of shape `(*batch, species)`."""
        states = np.broadcast_to(states, (*states.shape[:-1], dynamics.size))
        negative = (states < 0) & (dynamics.safe or dynamics).is_non_negative
        if negative.any():
            *member, variable = (int(i) for i in np.argwhere(negative)[0])
            fix = "" if self.equations.per_capita else ", or list it in signed= if it is not one"
            raise InputError(
                f"{what}{member or ''} has {self.species[variable]} = "
                f"{states[(*member, variable)]:g}, but a density cannot be negative. "
                f"Use 0 for an absent species{fix}."
            )

    def latex(self) -> str:
        r"""The equations, definitions, noise and events, as an `aligned` block for math mode.

        Returns:
            LaTeX text. A model whose operations the model language lacks is refused.

        Example:
            >>> import jaxpp as pp
            >>> model = pp.Model(lambda t, x, p: 1 - x / p["K"], species=["N"], params={"K": 2})
            >>> print(model.latex())
            \begin{aligned}
            \frac{d\,N}{dt} &= N\,\left(1 - \frac{N}{K}\right)
            \end{aligned}
        """
        writing = importlib.import_module("jaxpp.modeling.language.writing")  # it builds on this
        if not (lines := writing.typeset_lines(self)):
            raise InputError(
                f"{self.name} uses operations or names that cannot be written as formulas."
            )
        body = " \\\\\n".join(f"{left} &{right}" for left, right in lines)
        return f"\\begin{{aligned}}\n{body}\n\\end{{aligned}}"

    def _repr_markdown_(self) -> str | None:
        """For notebooks. The description is indented as code, so that it stays text."""
        try:
            typeset = self.latex()
        except InputError:
            return None
        return f"$$\n{typeset}\n$$\n\n" + "\n".join(f"    {row}" for row in repr(self).splitlines())

    def __repr__(self) -> str:
        values = (f"{k} = {description.parameter_text(v)}" for k, v in self._params.items())
        lines = [", ".join(values) or "no parameters", *description.lines(self.structure())]
        lines += [f"a batch of shape {self.batch_shape}"] * bool(self._batch)
        if self.domain:
            texts = (part if isinstance(part, str) else "a function" for part in self.domain)
            lines.append(f"domain: {'; '.join(texts)}")
        lines += [f"event {number}: {event}" for number, event in enumerate(self.events, 1)]
        lines += description.past_lines(self.is_map, self.delays, self._history, self._memories)
        lines += description.noise_lines(self._noise, self._correlations)
        return "\n  ".join([f"Model {self.name}: {', '.join(self.species)}", *lines])


def _checked_time(t0: Any) -> float | None:
    if t0 is not None and (isinstance(t0, bool) or finite_numbers(t0, "t0").ndim):
        raise InputError("t0 must be one number.")
    return None if t0 is None else float(t0)


def _by_name(params: Any) -> dict[str, Any]:
    if (params := labels.by_name(params)) is None:
        return {}
    if not isinstance(params, Mapping) or not all(isinstance(name, str) for name in params):
        raise InputError("params must be a dict by name, such as {'r': 1.0}.")
    return dict(params)


def checked_model(model: Any) -> Model:
    """`model`, or an error that says how to get one."""
    if not isinstance(model, Model):
        raise InputError(
            f"Expected a Model, not {type(model).__name__}. "
            "Use pp.Model(...), pp.models.<name> or pp.load_model(path)."
        )
    return model
