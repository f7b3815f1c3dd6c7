"""`Simulation`: the result of `simulate`."""

import math
import re
import warnings
import zlib
from collections.abc import Iterator
from dataclasses import field
from typing import Any, ClassVar, NamedTuple

import numpy as np

from jaxpp.engine.status import Status, count_statuses
from jaxpp.errors import InputError, JaxppWarning, callers_level
from jaxpp.modeling.text import is_device
from jaxpp.results.base import BATCH_DIMS, BatchResult, counted, noise_notes, solver_notes, table
from jaxpp.simulation.fates import Fate
from jaxpp.simulation.times import time_axes

MOST_BEFORE = 2**26  # numbers in `events.before`; a larger run goes without
_VALUES_AT_ONCE = 2**21


class _CountsAndTimes(NamedTuple):
    counts: np.ndarray
    times: np.ndarray


class EventRecord(_CountsAndTimes):
    """How often each of a model's events acted, when, and on what: `Simulation.events`.

    Reading `times` or `before` warns if an event acted more than 64 times.

    Attributes:
        counts: shape `(*batch, events)`.
        times: the first 64 of each event, padded with NaN; shape `(*batch, events, 64)`.
        before: the state just before each of those, with the variables as a last axis.

    Example:
        >>> import jaxpp as pp
        >>> cull = pp.Event(every=4, set={"deer": "deer/2"})
        >>> herd = pp.Model(lambda t, x, p: 1 - x / 100, species=["deer"], events=[cull])
        >>> pp.simulate(herd, [10], t=10).events.times[0, :3].tolist()
        [4.0, 8.0, nan]
    """

    states: np.ndarray | None = None

    def _warn_if_cut(self) -> None:
        if (most := int(np.max(self.counts))) > (kept := self[1].shape[-1]):
            warnings.warn(
                f"An event acted {most:,} times, and only the first {kept} are on record. For "
                "later ones, start a run from a later state; for a total, add it up in a variable.",
                JaxppWarning,
                stacklevel=callers_level(),
            )

    @property
    def times(self) -> np.ndarray:  # type: ignore[override]
        self._warn_if_cut()
        return self[1]

    @property
    def before(self) -> np.ndarray:
        if self.states is None:
            raise InputError(
                "This result has no states before its events: it was saved without them, or they "
                f"would be more than {MOST_BEFORE:,} numbers. Simulate fewer members at a time."
            )
        self._warn_if_cut()
        return self.states


class Simulation(BatchResult):
    """Trajectories of a batch of members.

    In a result from a large store, the big arrays are Zarr arrays that are read as they are sliced.

    Attributes:
        model, params, settings, status, stiff: as for every `BatchResult`, and so are `ok`, `seed`
            and `species`.
        t: the save times, as given.
        y, log_y: shape `(*batch, *shape(t), species)`. `log_y` stays right where `y` rounds to 0.
        y0: the starts, shape `(*batch, species)`.
        fate: a `Fate` per member and species, from the last three quarters of the run.
        growth_rate: the mean per-capita rate over the second half, shape `(*batch, species)`.
        first_below: with `threshold=`, when each species first fell below it; infinite if never.
        extinct_at: with `extinct_below=`, when each was lost; infinite if never, and NaN if the
            member failed before.
        definitions: the values of the model's definitions by name, each `(*batch, *shape(t))`.
        events: an `EventRecord`, or None for a model without events.
        steps: the number of solver steps of each member.
        event_counts, event_times, event_before: the arrays of `events`, as they are saved.

    Example:
        >>> import jaxpp as pp
        >>> run = pp.simulate(pp.models.rosenzweig_macarthur, t=200, params={"K": 0.5})
        >>> [pp.Fate(fate).name for fate in run.fate]
        ['PERSISTING', 'DYING']
    """

    t: np.ndarray
    y: np.ndarray
    log_y: np.ndarray
    y0: np.ndarray
    steps: np.ndarray
    fate: np.ndarray
    growth_rate: np.ndarray
    first_below: np.ndarray | None = None
    definitions: dict[str, np.ndarray] = field(default_factory=dict)
    event_counts: np.ndarray | None = None
    event_times: np.ndarray | None = None
    event_before: np.ndarray | None = None
    extinct_at: np.ndarray | None = None

    dims: ClassVar = BATCH_DIMS | {
        "y": ("*batch", "*time", "species"),
        "log_y": ("*batch", "*time", "species"),
        "y0": ("*batch", "species"),
        "steps": ("*batch",),
        "fate": ("*batch", "species"),
        "growth_rate": ("*batch", "species"),
        "first_below": ("*batch", "species"),
        "extinct_at": ("*batch", "species"),
        "event_counts": ("*batch", "event"),
        "event_times": ("*batch", "event", "occurrence"),
        "event_before": ("*batch", "event", "occurrence", "species"),
    }
    side_dims: ClassVar = frozenset({"event"})

    @property
    def events(self) -> EventRecord | None:
        if self.event_counts is None or self.event_times is None:
            return None
        record = EventRecord(self.event_counts, self.event_times)
        record.states = self.event_before
        return record

    def axes(self) -> dict[str, tuple[str, ...]]:
        return super().axes() | {"*time": time_axes(self.t)}

    def coordinates(self) -> dict[str, tuple[tuple[str, ...], Any]]:
        return super().coordinates() | {"t": (self.axes()["*time"], self.t)}

    def variables(self) -> dict[str, tuple[tuple[str, ...], Any]]:
        own = super().variables()
        return own | {
            definition_label(k): (own["y"][0][:-1], v) for k, v in self.definitions.items()
        }

    def path_of(self, variable: str) -> str:
        names = {definition_label(name): name for name in self.definitions}
        return f"/definitions/{names[variable]}" if variable in names else f"/{variable}"

    def _label(self, name: str) -> str:
        return (
            f"param_{name}"
            if name in map(definition_label, self.definitions)
            else super()._label(name)
        )

    def pieces(self, *names: str, most: int | None = None) -> Iterator[list[np.ndarray]]:
        """The named arrays, some members at a time, with the batch and the times flattened."""
        batch = self.status.shape
        step = max(_VALUES_AT_ONCE // math.prod(self.y.shape[1:]), 1)
        cuts: list[Any] = [slice(i, i + step) for i in range(0, batch[0], step)] if batch else [...]
        for rows in cuts[:: -(-len(cuts) // (most or len(cuts)))]:
            arrays = [self._part(name, rows) for name in names]
            yield [
                a.reshape(-1, self.t.size, a.shape[-1]) if "*time" in self.dims.get(name, ["*time"])
                else a.reshape(-1, *a.shape[len(batch) :])
                for name, a in zip(names, arrays)
            ]  # fmt: skip

    def _part(self, name: str, rows: Any) -> np.ndarray:
        if name == "definitions":
            return np.stack([np.asarray(one[rows]) for one in self.definitions.values()], -1)
        return np.asarray(getattr(self, name)[rows])

    def statistics(self) -> dict[str, Any]:
        """Counts, and each species' range at the last time, as plain numbers.

        Returns:
            A dict that can be written as JSON, with the counts of each "status", and under
            "species" each one's range and the counts of its fates.

        Example:
            >>> import jaxpp as pp
            >>> pp.simulate(pp.models.lotka_volterra, t=5).statistics()["status"]["OK"]
            1
        """
        size = len(self.species)
        statuses, stiff, fates = np.zeros(len(Status), int), 0, np.zeros((len(Fate), size), int)
        low, high, rates = np.full((2, size), np.nan), np.full((2, size), np.nan), np.zeros(size)
        for y, log_y, status, redone, fate, rate in self.pieces(
            "y", "log_y", "status", "stiff", "fate", "growth_rate"
        ):
            statuses, stiff = statuses + count_statuses(status), stiff + int(redone.sum())
            ends = np.stack([y[:, -1].T, log_y[:, -1].T])
            low, high = (
                np.fmin(low, np.fmin.reduce(ends, -1)),
                np.fmax(high, np.fmax.reduce(ends, -1)),
            )
            fates += [(fate == kind).sum(0) for kind in Fate]
            rates += np.where(fate == Fate.DYING, rate, 0).sum(0)
        species = {
            name: {
                "min": low[0, i], "max": high[0, i], "log_min": low[1, i], "log_max": high[1, i],
                **{kind.name.lower(): int(fates[kind, i]) for kind in Fate},
                "dying_rate": rates[i] / fates[Fate.DYING, i] if fates[Fate.DYING, i] else None,
            }
            for i, name in enumerate(self.species)
        }  # fmt: skip
        return {
            "model": self.model.name,
            "members": int(statuses.sum()),
            "t_end": float(self.t.flat[-1]),
            "status": {status.name: int(statuses[status]) for status in Status},
            "stiff": stiff,
            "species": species,
        }

    def summary(self) -> str:
        facts = self.statistics()
        rows = [
            (name, _shown(s["min"], s["log_min"]), _shown(s["max"], s["log_max"]),
             _trend(s, facts["members"]) if name in self.settings["densities"] else "")
            for name, s in facts["species"].items()
        ]  # fmt: skip
        return "\n".join([
            f"{self.model.name}: {counted(facts['members'], 'member')} at t = {facts['t_end']:g}",
            *table(("species", "lowest", "highest", "trend in this run"), rows),
            *solver_notes(np.array(list(facts["status"].values())), facts["stiff"]),
            *self._sign_notes() * bool(facts["status"][Status.DIVERGED.name]),
            *noise_notes(self.settings),
        ])  # fmt: skip

    def _sign_notes(self) -> list[str]:
        meant = {*self.settings["densities"], *self.model.signed, *self.model.traits}
        if not (names := [name for name in self.species if name not in meant]):
            return []
        return [
            f"{', '.join(names[:8])} can go below zero: a quota or a noise goes on at 0. To stop "
            "there, make it vanish at 0, or give the model by its growth rates."
        ]


def definition_label(name: str) -> str:
    """A definition's name among the arrays of a dataset, a table or a store.

    A store has a folder for each, and some disks ignore case: so those that are not plain
    lower-case names get a mark, as do those that the result has taken.
    """
    taken = {*Simulation.dims, "t", "time", "species", "jaxpp", "jaxpp_piece", "complex"}
    taken |= {"event", "occurrence", "replicate"}
    if name in taken or is_device(name) or re.fullmatch(r"(member|t|param|defined)(_.*)?", name):
        return f"defined_{name}"
    if name.isascii() and name == name.lower() and len(name) < 100:
        return name
    return f"{name[:40]}_{zlib.crc32(name.encode()) % 65536:04x}"


def _shown(value: float, logarithm: float) -> str:
    if np.isfinite(logarithm) and logarithm < -80:
        exponent, mantissa = divmod(logarithm / math.log(10), 1)
        return f"{10**mantissa:.2f}e{exponent:.0f}"
    return f"{value:.7g}"


def _trend(counts: dict[str, Any], members: int) -> str:
    words = {
        "dying": "dying out",
        "persisting": "holding",
        "undetermined": "undetermined",
        "absent": "absent",
    }
    parts = []
    for kind, word in words.items():
        if counts[kind]:
            share = (
                ""
                if members == 1
                else " in all"
                if counts[kind] == members
                else f" in {counts[kind]:,}"
            )
            has_rate = kind == "dying" and not np.isnan(counts["dying_rate"])  # none once it is 0
            rate = f" (growth rate {counts['dying_rate']:.4g})" if has_rate else ""
            parts.append(word + share + rate)
    return ", ".join(parts)
