"""Orbit diagrams: the maxima, minima or section points of the attractor at each parameter value."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Unpack

import jax
import numpy as np

from jaxpp.analysis import forcing
from jaxpp.analysis.equilibria.linearization import linearize
from jaxpp.analysis.exponents import windows
from jaxpp.analysis.settling import recurrence
from jaxpp.analysis.settling import thresholds as limit
from jaxpp.engine.coordinates import to_position, to_state
from jaxpp.engine.crossings import Events, Marks, find_events
from jaxpp.engine.ensemble import Ensemble, Members, make_ensemble
from jaxpp.engine.jobs import Job
from jaxpp.engine.options import Options, Plan, exact_plan, positive, whole
from jaxpp.engine.progress import progress_bar
from jaxpp.engine.records import Solved
from jaxpp.engine.status import Status
from jaxpp.errors import InputError, unknown
from jaxpp.modeling.dynamics import Dynamics
from jaxpp.modeling.model import Model, checked_model
from jaxpp.modeling.parameters import finite_numbers
from jaxpp.results.base import BATCH_DIMS, BatchResult, counted, table
from jaxpp.results.provenance import described, recorded

SECTIONS = ("maxima", "minima", "stroboscopic")
SWEEPS = ("up", "down", "both")


class OrbitDiagram(BatchResult):
    """The batch is the values; with `sweep="both"` it is `(2, values)`, upward first.

    Attributes:
        points: shape `(*batch, keep, species)`, oldest first, padded with NaN. `maxima` is the
            same. A species without any, as at an equilibrium, has its last value.
        counts: points per period, shape `(*batch, species)`; 0 at an equilibrium, and -1 where
            the points do not repeat (chaos, a torus, or a transient that outlasted the run).
        periods: the count of the first species that oscillates, shape `batch`.
    """

    parameter: str
    values: np.ndarray
    points: np.ndarray
    counts: np.ndarray
    periods: np.ndarray
    end: np.ndarray

    dims: ClassVar = BATCH_DIMS | {
        "points": ("*batch", "point", "species"),
        "counts": ("*batch", "species"),
        "periods": ("*batch",),
        "end": ("*batch", "species"),
    }

    @property
    def maxima(self) -> np.ndarray:
        return self.points

    def summary(self) -> str:
        lines = [
            f"{self.model.name}: {self.settings['section']} at "
            f"{counted(len(self.values), 'value')} of {self.parameter}"
        ]
        words = {0: "equilibrium", -1: "no period found"}
        for periods in self.periods.reshape(-1, len(self.values)):
            cuts = np.flatnonzero(np.diff(periods)) + 1
            runs = zip(np.split(self.values, cuts), np.split(periods, cuts))
            lines += table(
                ("from", "to", "points per period"),
                [(f"{v[0]:.6g}", f"{v[-1]:.6g}", words.get(p[0], p[0])) for v, p in runs],
            )
        if self.stiff.any() and self.settings["section"] in SECTIONS[:2]:
            lines.append("Fast variables of stiff members can show false extremes; try a section.")
        return "\n".join(lines + self.notes())


class _Sections(Solved):
    points: np.ndarray
    counts: np.ndarray
    periods: np.ndarray
    end: np.ndarray


@dataclass(frozen=True)
class _Recorder:
    dynamics: Dynamics
    marks: Marks | None  # None for a stroboscopic section
    period: float | None
    transient: float
    t: float
    keep: int

    def __call__(self, members: Members, plan: Plan) -> _Sections:
        absent, size = np.isneginf(members.position), self.dynamics.size
        run: windows.Windows | Events
        if self.marks is None:
            run = self.strobed(members, plan)
            series = [run.position[:, -self.keep :]] * size
            end = np.where(absent, -np.inf, run.position[:, -1])
        else:
            times = (0, self.transient, self.transient + self.t)
            run = find_events(self.dynamics, plan, members, self.marks, times, self.keep * size)
            own = [run.mark == i if self.marks.slope else run.mark >= 0 for i in range(size)]
            series = [_last(run.position, chosen, self.keep) for chosen in own]
            end = run.end
        rest = self.at_rest(members.at(end), plan, members.position)
        ok = run.status == Status.OK
        counts = np.stack([self.count(points, run.position, absent, plan) for points in series], 1)
        counts = np.where(ok[:, None], np.where(rest[:, None] | absent, 0, counts), -1)
        points = np.stack([points[..., i] for i, points in enumerate(series)], -1)
        points = np.where((rest | ~ok)[:, None, None] | absent[:, None], np.nan, points)
        points[:, 0] = np.where(np.isnan(points[:, 0]), end, points[:, 0])
        lead = np.isfinite(points[:, 1]).argmax(1) if self.keep > 1 else np.zeros(len(ok), int)
        periods = np.where(
            rest, 0, np.where(counts.max(1) > 0, counts[np.arange(len(ok)), lead], -1)
        )
        return _Sections(
            points=to_state(self.dynamics, points),
            counts=counts,
            periods=periods,
            end=end,
            status=run.status,
            stiff=run.stiff,
        )

    def strobed(self, members: Members, plan: Plan) -> windows.Windows:
        period = (
            np.full(members.size, self.period)
            if self.period
            else forcing.periods(self.dynamics, plan, members)
        )
        if np.isnan(period).any():
            raise InputError(
                "A stroboscopic section needs periodic forcing, and none was found. Give period=."
            )
        start = np.ceil(self.transient / period) * period
        return windows.run_windows(self.dynamics, plan, members, 0, start, windows.WINDOWS * period)

    def at_rest(self, ends: Members, plan: Plan, start: np.ndarray) -> np.ndarray:
        """Everything stands still, but for species that have become very rare and still fall."""
        if self.dynamics.equations.depends_on_time:
            return np.zeros(ends.size, bool)
        species = self.dynamics.is_log
        change = linearize(self.dynamics, plan, ends).rates * self.t
        with np.errstate(invalid="ignore"):
            gone = np.isneginf(start) | (
                species & (change < -1) & (ends.position < start - limit.GONE)
            )
        return (
            gone
            | (
                abs(change)
                < limit.STILL * plan.rtol * np.where(species, 1, abs(ends.position) + 1e-3)
            )
        ).all(1)

    def count(
        self, points: np.ndarray, events: np.ndarray, absent: np.ndarray, plan: Plan
    ) -> np.ndarray:
        """Returns per period, judged on the whole state: two maxima of one height may differ."""
        species, found = self.dynamics.is_log, np.isfinite(points[..., :1])
        later = np.arange(points.shape[1])[:, None] >= found.sum(1, keepdims=True) / 2
        peaks = [np.fmax.reduce(np.where(half, points, np.nan), 1) for half in (~later, later)]
        ignored = absent | (species & (peaks[1] < peaks[0] - limit.PEAKS_FALL))
        size = np.where(species, 1, np.fmax.reduce(abs(events), 1) + 1e-12)
        span = np.where(
            ignored, 0, (np.fmax.reduce(events, 1) - np.fmin.reduce(events, 1)) / size
        ).max(1)
        scaled = np.where(ignored[:, None] & found, 0, points / size[:, None])
        tolerance = np.maximum(
            limit.DIAGRAM_REPEATS * np.minimum(span, limit.DIAGRAM_WIDEST_SPAN),
            limit.DIAGRAM_NOISE * plan.rtol,
        )
        return recurrence.least_period(
            recurrence.gaps(scaled, max(self.keep // 2, 1)), tolerance, limit.DIAGRAM_CONTRAST
        )


def _last(positions: np.ndarray, chosen: np.ndarray, keep: int) -> np.ndarray:
    """Each member's last `keep` chosen events, moved to the front."""
    chosen = chosen & (np.cumsum(chosen[:, ::-1], 1)[:, ::-1] <= keep)
    order = np.argsort(~chosen, axis=1, kind="stable")[:, :keep, None]
    return np.take_along_axis(np.where(chosen[..., None], positions, np.nan), order, 1)


def _marks(ensemble: Ensemble, section: Any) -> Marks | None:
    if isinstance(section, str):
        if section not in SECTIONS:
            raise unknown("section", section, SECTIONS)
        return {"maxima": Marks(slope=1.0), "minima": Marks(slope=-1.0)}.get(section)
    if not isinstance(section, tuple | list) or len(section) != 2:
        raise InputError(
            f"section must be one of {', '.join(SECTIONS)}, or a pair such as ('y', 0.5)."
        )
    index, dynamics = ensemble.model.index(section[0]), ensemble.dynamics
    level = (
        positive(section[1], "The section's level")
        if dynamics.is_log[index]
        else finite_numbers(section[1], "The level")
    )
    crossing = np.arange(dynamics.size) == index
    return Marks(
        height=-1.0 * crossing, level=to_position(dynamics, np.where(crossing, level, 1.0))
    )


def _swept(recorder: _Recorder, ensemble: Ensemble, plan: Plan, order: np.ndarray) -> _Sections:
    """Each value starts where the last one ended, nudged to leave what has turned unstable."""
    results, rng, species = {}, np.random.default_rng(0), recorder.dynamics.is_log
    first = position = ensemble.take(order[0], order[0] + 1).position
    with progress_bar(plan.progress, len(order)) as report:
        for index in order:
            result = results[index] = recorder(ensemble.take(index, index + 1).at(position), plan)
            end, nudge = result.end, 1e-3 * rng.uniform(-1, 1, first.shape)
            revived = np.where(species, np.maximum(end + nudge, first - 14), end * (1 + nudge))
            position = first if result.status[0] else revived
            report(len(results))
    return jax.tree.map(
        lambda *parts: np.concatenate(parts), *(results[i] for i in sorted(results))
    )


@recorded
def orbit_diagram(
    model: Model,
    parameter: str,
    values: Any,
    y0: Any = None,
    t: float | None = None,
    transient: float | None = None,
    *,
    section: Any = "maxima",
    period: float | None = None,
    sweep: str | None = None,
    keep: int = 64,
    **options: Unpack[Options],
) -> OrbitDiagram:
    """The last `keep` maxima of each species in the time `t` after `transient`, for each value.

    Args:
        values: shape `(values,)`. Every one starts from `y0`, unless `sweep` is given.
        section: "maxima", "minima", `(species, level)` for the states at which that species rises
            through the level, or "stroboscopic" for one state per `period` of the forcing.
        sweep: "up", "down" or "both": start each value from the last one's attractor.
    """
    values = np.array(finite_numbers(values, "values"), ndmin=1)
    if values.ndim != 1:
        raise InputError(
            f"values has shape {values.shape}; give a list. For a grid, use pp.regimes."
        )
    if sweep is not None and sweep not in SWEEPS:
        raise unknown("sweep", sweep, SWEEPS)
    ensemble, plan = (
        make_ensemble(checked_model(model), y0, {parameter: values}),
        exact_plan(options),
    )
    if ensemble.shape != values.shape:
        raise InputError("orbit_diagram takes one start, or one for each value.")
    transient, t = windows.spans(ensemble, plan, t, transient, turns=1000, share=2)
    period = None if period is None else positive(period, "period")
    recorder = _Recorder(
        ensemble.dynamics, _marks(ensemble, section), period, transient, t, whole(keep, "keep", 2)
    )
    if sweep is None:
        sections = Job(recorder, ensemble, plan, 8 * keep * len(model.species), heavy=True).run()
    else:
        up, alone = np.argsort(values), replace(plan, executor=None)
        runs = [
            _swept(recorder, ensemble, alone, order)
            for name, order in (("up", up), ("down", up[::-1]))
            if sweep in (name, "both")
        ]
        sections = (
            jax.tree.map(lambda *parts: np.stack(parts), *runs) if sweep == "both" else runs[0]
        )
    sections.end = to_state(ensemble.dynamics, sections.end)
    label = section if isinstance(section, str) else f"crossings of {section[0]} = {section[1]:g}"
    fields = described(ensemble, plan, t=t, transient=transient, section=label, sweep=sweep)
    return OrbitDiagram(**fields, **sections.arrays(), parameter=parameter, values=values)
