"""Events: what a model's author writes, and the programs that the solver runs for them."""

import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from types import MappingProxyType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpp.errors import InputError, TooLargeError, unknown
from jaxpp.modeling.equations import Equations, RightHandSide
from jaxpp.modeling.parameters import Params, is_traced
from jaxpp.modeling.tables import first_after
from jaxpp.modeling.thresholds import Thresholds, is_fixed, thresholds_of

MAX_EVENTS = 32
MAX_TIMES = 10_000
MAX_COMPARISONS = 16


@dataclass(frozen=True, kw_only=True, eq=False)
class Event:
    """A jump of the state, or the end of a run. Give one of `every`, `at`, `when` and `at_rest`.

    Each value is a number, an expression, or a JAX function of `(t, x, p)`.

    Args:
        every: the period T, for events at T, 2T, ... whatever the start of a run.
        first, until: with `every`, the time of the first, and that after which there are no more.
        at: a list of times.
        when: a condition; the event acts whenever that turns from false to true.
        set: new values by variable or by parameter, all computed from the state just before. A
            parameter is then each member's own.
        stop: whether the member ends here, after any `set`. Later saves hold that state.
        at_rest: in place of `when`: no variable changes by more than this share in a unit of time.
        on_start: whether it acts at `t0` too; with a condition, only if that holds there.

    Example:
        >>> import jaxpp as pp
        >>> cull = pp.Event(when="deer > 80", set={"deer": "deer/2"})
        >>> herd = pp.Model(lambda t, x, p: 1 - x / 100, species=["deer"], events=[cull])
        >>> pp.simulate(herd, [10], t=10).events.counts.tolist()
        [4]
    """

    every: Any = None
    at: Any = None
    when: Any = None
    first: Any = None
    until: Any = None
    set: Mapping[str, Any] | None = None
    stop: bool = False
    at_rest: Any = None
    on_start: bool = False

    def __post_init__(self) -> None:
        if sum(one is not None for one in (self.every, self.at, self.when, self.at_rest)) != 1:
            raise InputError("An event needs exactly one of every, at, when and at_rest.")
        if not isinstance(self.on_start, bool):
            raise InputError("An event's on_start must be true or false.")
        if self.every is None and (self.first is not None or self.until is not None):
            raise InputError("first and until belong to an event with every. Add a condition.")
        if not isinstance(self.stop, bool) or not isinstance(self.set, Mapping | None):
            raise InputError('An event takes stop = true, or a table as in set = { x = "x/2" }.')
        if not (self.set or self.stop):
            raise InputError('An event must do something: give it set = { x = "x/2" }, or stop.')
        values = {name: _formula(value, f"set {name}") for name, value in (self.set or {}).items()}
        checked: dict[str, Any] = {"set": MappingProxyType(values) if values else None}
        for name in ("every", "first", "until", "when", "at_rest"):
            if (value := getattr(self, name)) is not None:
                checked[name] = _formula(value, name)
        if isinstance(share := checked.get("at_rest"), float) and not share > 0:
            raise InputError(f"at_rest must be a positive share, such as 1e-6, not {share:g}.")
        if self.at is not None:
            listed = [self.at] if isinstance(self.at, str) or not np.iterable(self.at) else self.at
            if not 0 < len(listed := list(listed)) <= MAX_TIMES:
                kind = TooLargeError if listed else InputError
                raise kind(f"An event has {len(listed):,} times; give 1 to {MAX_TIMES:,}.")
            checked["at"] = tuple(_formula(time, "at") for time in listed)
        for name, value in checked.items():
            object.__setattr__(self, name, value)  # as a frozen dataclass sets its own fields

    def entries(self) -> dict[str, Any]:
        """What was given, as the keywords that make this event."""
        given = {f.name: getattr(self, f.name) for f in fields(self)}
        given |= {"set": self.set and dict(self.set), "at": self.at and list(self.at)}
        return {k: v for k, v in given.items() if v is not None and v is not False}

    def __reduce__(self) -> tuple[Any, ...]:
        return from_entries, (self.entries(),)

    def __repr__(self) -> str:
        def text(value: Any) -> str:
            if isinstance(value, list):
                return ", ".join(map(text, value[:6])) + ", ..." * (len(value) > 6)
            return (
                "a function"
                if callable(value)
                else value
                if isinstance(value, str)
                else f"{value:g}"
            )

        given = self.entries()
        effects = [f"{name} = {text(value)}" for name, value in given.pop("set", {}).items()]
        effects += ["stop"] * given.pop("stop", False)
        also = ", also at the start" * given.pop("on_start", False)
        return f"{' '.join(f'{k} {text(v)}' for k, v in given.items())}{also}: {', '.join(effects)}"


def _formula(value: Any, what: str) -> Any:
    if isinstance(value, str) or callable(value):
        return value
    if is_traced(value):
        raise InputError(f"An event's {what} is traced. Make it a parameter, and give its name.")
    value = value.item() if getattr(value, "shape", None) == () else value
    if isinstance(value, bool) or not (
        isinstance(value, numbers.Real) and value < 1e300 and not value < -1e300
    ):
        raise InputError(
            f"An event's {what} must be a finite number or an expression, not {str(value)[:60]}."
        )
    return float(value)


def from_entries(entries: Mapping[str, Any]) -> Event:
    for key in entries.keys() - (known := [f.name for f in fields(Event)]):
        raise unknown("entry of an event", key, known)
    return Event(**entries)


def checked(given: Any, settable: Sequence[str]) -> tuple[Event, ...]:
    """`settable` has the names of the variables and of the parameters."""
    listed = [given] if isinstance(given, Event) else () if given is None else given
    if not isinstance(listed, list | tuple) or not all(
        isinstance(e, Event | Mapping) for e in listed
    ):
        raise InputError("events must be a list of pp.Event; in a file, tables headed [[events]].")
    if len(listed) > MAX_EVENTS:
        raise TooLargeError(f"There are {len(listed)} events; the limit is {MAX_EVENTS}.")
    events = tuple(e if isinstance(e, Event) else from_entries(e) for e in listed)
    for name in (name for event in events for name in event.set or () if name not in settable):
        raise unknown("variable that an event sets,", name, settable)
    return events


class Jump(NamedTuple):
    """An event as traced programs."""

    times: Equations | None  # the listed ones, or the period, the first and the last
    periodic: bool
    endless: bool
    condition: Thresholds | None
    targets: tuple[int, ...]
    values: Equations | None
    stops: bool
    at_start: bool = False
    parameters: tuple[str, ...] = ()  # that it sets; see `settings`
    settings: Equations | None = None  # their new values

    @property
    def programs(self) -> list[Equations]:
        condition = self.condition and self.condition.program
        return [p for p in (self.times, condition, self.values, self.settings) if p]

    @property
    def depends_on_time(self) -> bool:
        return bool(self.times) or any(program.depends_on_time for program in self.programs)

    def schedule(self, p: Params, dtype: Any) -> Array:
        assert self.times is not None
        return self.times(0.0, jnp.ones(self.times.size, dtype), p)

    def after(self, t: Array, p: Params) -> Array:
        """Its first time later than t; infinite if there is none."""
        if self.times is None:
            return jnp.full_like(t, jnp.inf)
        if isinstance(listed := self.times.function, _Listed):
            return first_after(t, np.sort(listed.times))
        times = self.schedule(p, t.dtype)
        if not self.periodic:
            return jnp.where(times > t, times, jnp.inf).min()
        period, first, last = times
        time = first + jnp.maximum(jnp.floor((t - first) / period) + 1, 0) * period
        time = jnp.where(period > 0, time, t)  # such events pile up at once
        return time if self.endless else jnp.where(time <= last + 1e-9 * period, time, jnp.inf)

    def applied(self, t: Any, x: Array, p: Params, sides: Array | None = None) -> Array:
        """The state after it. `sides` holds the comparisons in its values."""
        if self.values is None:
            return x
        if sides is None:
            return replaced(x, self.targets, self.values(t, x, p))
        return replaced(x, self.targets, thresholds_of(self.values, True)(t, x, p, sides)[0])


def replaced(x: Array, places: Sequence[int], values: Array) -> Array:
    """`x` with `values` at those places. By slices, since XLA's loops are slow with a scatter."""
    parts, start = [], 0
    for place, k in sorted(zip(places, range(len(places)))):
        parts += [x[start:place]] * (place > start) + [values[k : k + 1]]
        start = place + 1
    return jnp.concatenate(parts + [x[start:]] * (start < len(x)))


Parse = Callable[[Mapping[str, Any], str], RightHandSide]


def compiled(event: Event, number: int, equations: Equations, species: Any, parse: Parse) -> Jump:
    """`parse(formulas, where)` gives the function of some formulas."""
    where, times, condition = f"event {number}", None, None
    if event.at_rest is not None:
        share = equations.beside(parse({"at_rest": event.at_rest}, where), 1)
        if thresholds_of(equations):
            raise InputError(
                f"{where.capitalize()} has at_rest, which cannot see a rest on a switch, and the "
                "equations have one. Use a condition with when."
            )
        condition = thresholds_of(equations.beside(_AtRest(equations, share), 1))
    elif event.when is not None:
        condition = thresholds_of(equations.beside(parse({"when": event.when}, where), 1), True)
        if not 0 < len(condition) <= MAX_COMPARISONS:
            raise InputError(
                f"The condition of {where} must compare the state or the time, with <, <=, > or "
                f">=, at most {MAX_COMPARISONS} times. For example: pest > limit."
            )
    elif event.at and all(isinstance(time, float) for time in event.at):
        times = equations.beside(_Listed(event.at), len(event.at))
    else:
        first = event.every if event.first is None else event.first
        listed = {"every": event.every, "first": first, "until": event.until or 0.0}
        listed = {f"at {i}": time for i, time in enumerate(event.at, 1)} if event.at else listed
        times = equations.beside(parse(listed, where), len(listed))
        if not times.closes_over_tracers and not is_fixed(times):
            raise InputError(
                f"The times of {where} depend on t or on the state. Use constant parameters, or "
                "a condition with when."
            )
    new = {name: value for name, value in (event.set or {}).items() if name in species}
    settings = {name: value for name, value in (event.set or {}).items() if name not in species}
    for name in (name for name in settings if equations.shapes.get(name) != ()):
        raise InputError(
            f"{where.capitalize()} sets {name}, which must be a parameter of one number."
        )
    jump = Jump(
        times=times,
        periodic=event.every is not None,
        endless=event.every is not None and event.until is None,
        condition=condition,
        targets=tuple(map(species.index, new)),
        values=equations.beside(parse(new, where), len(new)) if new else None,
        stops=event.stop,
        at_start=event.on_start or (event.stop and event.at_rest is not None),
        parameters=tuple(settings),
        settings=equations.beside(parse(settings, where), len(settings)) if settings else None,
    )
    if any(program.closes_over_tracers for program in (equations, *jump.programs)):
        raise InputError("A model with events cannot close over traced values. Use parameters.")
    return jump


@dataclass(frozen=True)
class _AtRest:
    """The condition. As a logarithm, its gap closes steadily while the state settles."""

    equations: Equations
    share: Equations

    is_text = True  # it runs programs, and none of the user's code

    def __call__(self, t: Any, x: Array, p: Params) -> Array:
        p = {name: p[name] for name in self.equations.shapes}
        change, tiny = self.equations(t, x, p), jnp.finfo(x.dtype).tiny
        if self.equations.per_capita:
            shares = jnp.where(x == 0, 0, abs(change))
        else:
            shares = jnp.where(change == 0, 0, abs(change) / (abs(x) + tiny**0.75))
        return jnp.log(shares.max() + tiny) < jnp.log(self.share(t, x, p))


@dataclass(frozen=True)
class _Listed:
    times: tuple[float, ...]

    is_text = True

    def __call__(self, *_: Any) -> np.ndarray:
        return np.array(self.times)


def require_periods(jumps: Sequence[Jump], constants: Params) -> None:
    """Refuse a period that is not positive."""
    for number, jump in enumerate(jumps, 1):
        if jump.periodic and not is_traced(constants):
            period = jump.schedule(constants, float)[0]
            if not is_traced(period) and not 0 < period < math.inf:
                raise InputError(f"Event {number} has every = {period:g}; give a positive period.")
