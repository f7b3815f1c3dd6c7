"""What a policy may choose, as a point in the unit cube."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxpp.decisions.runs.trials import Values, checked_span, require_parameters
from jaxpp.decisions.runs.window import Window
from jaxpp.engine.options import whole
from jaxpp.errors import InputError, TooLargeError, unknown
from jaxpp.modeling.model import Model
from jaxpp.modeling.tables import Control, Table

MAX_CHOICES = 500
_ON_A_BOUND = 1e-10  # of a range
_A_MOMENT = 1e-9  # of the window
_WIDE = 100  # a range whose ends differ by more than this factor is searched in logarithms


class Lever(NamedTuple):
    name: str
    low: float
    high: float
    pieces: int  # 0 for a constant

    @property
    def labels(self) -> list[str]:
        return [f"{self.name}[{i}]" for i in range(self.pieces)] or [self.name]

    @property
    def key(self) -> str:
        """The parameter that the solver varies."""
        return f"{self.name} in pieces" if self.pieces else self.name


def _ends_with_its_pulse(name: str, window: Window, model: Model) -> bool:
    """Whether pulses read it at the end of the window, and not at its start.

    The first piece would then govern none, and the last two, unless each took the pulse at its end.
    """
    readers = [
        jump
        for jump in model.jumps
        if jump.times and any(name in program.reads for program in jump.programs)
    ]

    end = window.start + window.length
    near = _A_MOMENT * max(window.length, abs(end))
    acts_last = any(
        one.after(jnp.array(end - near), model.constants) < end + near for one in readers
    )
    return acts_last and not (any(one.at_start for one in readers) and not window.transient)


@dataclass(frozen=True)
class Levers:
    """`times` has the rows of each control's table. In a transient, it keeps its value `before`."""

    levers: tuple[Lever, ...]
    times: dict[str, np.ndarray] = field(default_factory=dict)
    before: dict[str, float] = field(default_factory=dict)

    @classmethod
    def checked(cls, model: Model, over: Any, pieces: Any, params: Any) -> "Levers":
        if not (isinstance(over, Mapping) and over):
            raise InputError("over must give the range of each choice, as in {'H': (0, 1)}.")
        if not isinstance(pieces := {} if pieces is None else pieces, Mapping):
            raise InputError("pieces must be a dict by parameter, as in {'effort': 20}.")
        require_parameters(model, over, params)
        for name in pieces.keys() - over.keys():
            raise unknown("parameter of over=, in pieces,", name, over)
        counts = {name: whole(count, f"The pieces of {name}") for name, count in pieces.items()}
        if (size := sum(counts.get(name, 1) for name in over)) > MAX_CHOICES:
            raise TooLargeError(
                f"The policy has {size:,} numbers; the limit is {MAX_CHOICES}. Use fewer pieces."
            )
        return cls(tuple(Lever(k, *checked_span(k, v), counts.get(k, 0)) for k, v in over.items()))

    def within(self, window: Window, model: Model) -> "Levers":
        """With the times of its pieces. `model` has the values that hold in a transient."""
        times, before = {}, {}
        for name, _, _, pieces in (lever for lever in self.levers if lever.pieces):
            if model.is_map and window.length % pieces:
                raise InputError(
                    f"A map's {window.length:g} steps do not fall into {pieces} equal pieces. "
                    "Choose a number that divides t."
                )
            times[name] = window.edges(pieces)
            if not model.is_map and _ends_with_its_pulse(name, window, model):
                times[name][not window.transient :] += max(
                    _A_MOMENT * window.length, 0.01 * _A_MOMENT * abs(times[name]).max()
                )
            if window.transient:
                times[name] = np.append(window.t0, times[name])
                before[name] = float(model.params_at(window.t0)[name])
        return replace(self, times=times, before=before)

    @property
    def owners(self) -> np.ndarray:
        """The lever of each coordinate."""
        return np.repeat(range(len(self.levers)), [lever.pieces or 1 for lever in self.levers])

    @property
    def size(self) -> int:
        return len(self.owners)

    @property
    def most_pieces(self) -> int:
        return max(lever.pieces for lever in self.levers)

    @property
    def _ends(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        low, high = np.array([lever[1:3] for lever in self.levers])[self.owners].T
        return low, high, (low > 0) & (high > _WIDE * low)

    def chosen(self, units: np.ndarray) -> np.ndarray:
        """The parameters' values, along the last axis. Those on a bound are exactly there."""
        low, high, in_logs = self._ends
        ratio = np.where(in_logs, high, 1) / np.where(in_logs, low, 1)
        values = np.where(in_logs, low * ratio**units, low + (high - low) * units)
        return np.where(units > 1 - _ON_A_BOUND, high, np.where(units < _ON_A_BOUND, low, values))

    def units(self, chosen: np.ndarray) -> np.ndarray:
        low, high, in_logs = self._ends
        chosen = chosen.clip(low, high)
        with np.errstate(all="ignore"):
            logs = np.log(chosen / low) / np.log(high / low)
        return np.where(in_logs, logs, (chosen - low) / (high - low))

    def _rows(self, lever: Lever, own: np.ndarray, is_a_change: bool = False) -> np.ndarray:
        """The last piece's value holds on after the window."""
        first = [self.before[lever.name] * (not is_a_change)] if lever.name in self.before else []
        return np.hstack([np.tile(first, (len(own), 1)), own, own[:, -1:]])

    def _spread(self, chosen: np.ndarray, is_a_change: bool = False) -> Values:
        found = {}
        for number, lever in enumerate(self.levers):
            own = chosen[:, self.owners == number]
            if lever.pieces:
                found[lever.key] = Control.column_for(self._rows(lever, own, is_a_change))
            else:
                found[lever.key] = own[:, 0]
        return found

    def values(self, units: np.ndarray) -> Values:
        """For the solver, from rows of units."""
        return self._spread(self.chosen(units))

    def directions(self, units: np.ndarray) -> Values:
        """How those change with each coordinate, at one point."""
        low, high, in_logs = self._ends
        ratio = np.where(in_logs, high, 1) / np.where(in_logs, low, 1)
        slopes = np.where(in_logs, self.chosen(units) * np.log(ratio), high - low)
        return self._spread(np.diag(slopes), is_a_change=True)

    def controlled(self, model: Model) -> Model:
        """The model whose controls are each member's own."""
        lowest = self.values(np.zeros((1, self.size)))
        for lever in (lever for lever in self.levers if lever.pieces):
            model = model.extended({lever.key: lowest[lever.key][0]})
            model = model.with_params({lever.name: Control(self.times[lever.name], lever.key)})
        return model

    def applied(self, model: Model, units: np.ndarray) -> Model:
        """The model under one policy, with each control as a table."""
        chosen, changes = self.chosen(units[None]), dict[str, Any]()
        for number, lever in enumerate(self.levers):
            own = chosen[:, self.owners == number]
            changes[lever.name] = float(own[0, 0])
            if lever.pieces:
                rows = self._rows(lever, own)[0]
                changes[lever.name] = Table(self.times[lever.name], rows, between="steps")
        return model.with_params(changes)
