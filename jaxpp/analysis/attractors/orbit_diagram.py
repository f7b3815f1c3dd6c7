"""Orbit diagrams: the maxima, minima or section points of the attractor at each parameter value."""

import functools
from dataclasses import replace
from typing import Any, ClassVar, Unpack

import jax
import numpy as np

from jaxpp.analysis import forcing
from jaxpp.analysis.attractors.iterates import Iterator
from jaxpp.analysis.attractors.sections import Recorder, Sections
from jaxpp.analysis.exponents import windows
from jaxpp.engine.coordinates.positions import to_position, to_state
from jaxpp.engine.crossings import Marks
from jaxpp.engine.ensemble import Ensemble, make_ensemble
from jaxpp.engine.forms import job_of
from jaxpp.engine.options import Options, Plan, exact_plan, positive, whole
from jaxpp.engine.progress import progress_bar
from jaxpp.engine.support import admitted_batch, with_its_history
from jaxpp.engine.totals import moved_onto
from jaxpp.errors import InputError, unknown
from jaxpp.modeling.dynamics import Level
from jaxpp.modeling.model import Model
from jaxpp.modeling.parameters import finite_numbers
from jaxpp.results.base import BATCH_DIMS, BatchResult, counted, table
from jaxpp.results.provenance import described, recorded

SECTIONS = ("maxima", "minima", "stroboscopic", "events")
SWEEPS = ("up", "down", "both")


class OrbitDiagram(BatchResult):
    """An orbit diagram. Its batch is the values; with `sweep="both"`, `(2, values)`, upward first.

    Attributes:
        model, params, settings, status, stiff: as for every `BatchResult`, and so are `ok`, `seed`
            and `species`.
        parameter, values: as given.
        points, maxima: two names for one array of shape `(*batch, keep, species)`, oldest first,
            padded with NaN. A species without any, as at an equilibrium, has its last value.
        counts: points per period, shape `(*batch, species)`; 0 at an equilibrium, and -1 where
            neither was confirmed (chaos, a torus, or a transient that outlasted the run).
        periods: the count of the first species that oscillates, shape `batch`.
        end: the last state, shape `(*batch, species)`.

    Example:
        >>> import jaxpp as pp
        >>> found = pp.orbit_diagram(pp.models.rosenzweig_macarthur, "K", [3])
        >>> found.points[0, -1].round(2).tolist()
        [2.12, 1.96]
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


def _has_events(ensemble: Ensemble, plan: Plan, transient: float) -> bool:
    """Whether any may act after the transient."""
    jumps = ensemble.dynamics.jumps
    if any(jump.condition or jump.endless for jump in jumps):
        return True
    every = (ensemble.dynamics, plan, ensemble.take(0, ensemble.size))
    return bool(jumps) and bool((forcing.last_change(*every) > transient).any())


def _marks(ensemble: Ensemble, section: Any, has_events: bool) -> Marks | None:
    if isinstance(section, str):
        if section not in SECTIONS:
            raise unknown("section", section, SECTIONS)
        if section in SECTIONS[:2] and has_events:
            raise InputError(f"{section} are not located across events. Use section='events'.")
        if section == "events" and not ensemble.dynamics.jumps:
            raise InputError("The model has no events to take as a section. Use section='maxima'.")
        return {"maxima": Marks(1.0, level=1.0), "minima": Marks(-1.0, level=1.0)}.get(section)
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
    return Marks(height=-1.0 * crossing, level=np.where(crossing, level, 1.0))


def _stride(ensemble: Ensemble, plan: Plan, section: Any, period: float | None) -> int:
    """The steps between the states that are kept of a map."""
    if section is None and period is None:
        return 1
    if section not in (None, "stroboscopic"):
        raise InputError(
            "A map's diagram shows its states. Leave out section, or give 'stroboscopic'."
        )
    if period is None:
        periods = forcing.periods(ensemble.dynamics, plan, ensemble.take(0, ensemble.size))
        if not np.ptp(periods) == 0:
            raise InputError("A stroboscopic section needs one period of forcing. Give period=.")
        period = periods[0]
    return whole(period, "period")


def _swept(
    recorder: Recorder | Iterator, ensemble: Ensemble, plan: Plan, order: np.ndarray
) -> Sections:
    """Each value starts where the last one ended, nudged to leave what has turned unstable."""
    results, rng, species = {}, np.random.default_rng(0), recorder.dynamics.is_log
    first = position = ensemble.take(order[0], order[0] + 1).position
    held, weights = recorder.dynamics, ensemble.model.conserved(ensemble.varied)
    if len(weights):
        held = held.on(Level(weights, weights @ to_state(held, first[0]), 0.0))
    with progress_bar(plan.progress, len(order)) as report:
        for index in order:
            result = results[index] = recorder(ensemble.take(index, index + 1).at(position), plan)
            end = to_position(recorder.dynamics, result.end)
            nudge = 1e-3 * rng.uniform(-1, 1, first.shape)
            revived = np.where(species, np.maximum(end + nudge, first - 14), end * (1 + nudge))
            if held.level:  # the nudges must not add up in a conserved total
                revived = to_position(held, moved_onto(held, to_state(held, revived)))
            for i, top in held.tops:
                revived[:, i] = np.minimum(
                    revived[:, i], np.maximum(first[:, i], np.log(top) - 1e-6)
                )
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
    section: Any = None,
    period: float | None = None,
    sweep: str | None = None,
    keep: int = 64,
    **options: Unpack[Options],
) -> OrbitDiagram:
    """The late peaks of each species along one parameter, which show doublings and chaos.

    Args:
        model, parameter: a model, and the name of one of its numbers.
        values: shape `(values,)`. Every one starts from `y0`, unless `sweep` is given.
        y0: one start, or one for each value; by default the model's own.
        t, transient: the time that is recorded, and the time before it; by default both follow from
            the model's rates.
        section: "maxima", "minima", `(species, level)` for the states at which that species rises
            through the level, or "stroboscopic" for one state per `period` of the forcing, or
            "events" for the state just after each. The default is "maxima", or for a model with
            events after the transient "events". A map shows its states at every step, or
            "stroboscopic" ones.
        period: of the forcing, for a stroboscopic section; by default it is found from the
            equations.
        sweep: "up", "down" or "both": start each value from the last one's attractor.
        keep: the number of last points that are kept.
        **options: those of the solver, such as `rtol`; see `Options`.

    Returns:
        An `OrbitDiagram`.

    Method:
        Each point is located on the solver's interpolant, inside the step in which it falls.

    Example:
        >>> import jaxpp as pp
        >>> pp.orbit_diagram(pp.models.rosenzweig_macarthur, "K", [1, 3]).periods.tolist()
        [0, 1]
    """
    values = np.array(finite_numbers(values, "values"), ndmin=1)
    if values.ndim != 1:
        raise InputError(
            f"values has shape {values.shape}; give a list. For a grid, use pp.regimes."
        )
    if sweep is not None and sweep not in SWEEPS:
        raise unknown("sweep", sweep, SWEEPS)
    ensemble = make_ensemble(with_its_history("orbit_diagram", model), y0, {parameter: values})
    ensemble = admitted_batch("orbit_diagram", ensemble)
    plan = exact_plan(options)
    if ensemble.shape != values.shape:
        raise InputError("orbit_diagram takes one start, or one for each value.")
    if sweep and model.delays:
        raise InputError("A sweep hands on a state, and not its past. With delays, leave it out.")
    keep = whole(keep, "keep", 2)
    transient, t = windows.spans(ensemble, plan, t, transient, turns=1000, share=2)
    period = None if period is None else positive(period, "period")
    make: Any
    if model.is_map:
        stride = _stride(ensemble, plan, section, period)
        make = functools.partial(Iterator, stride, int(transient), int(t), keep)
        section = section or "states"
    else:
        has_events = _has_events(ensemble, plan, transient)
        section = ("events" if has_events else "maxima") if section is None else section
        marks = _marks(ensemble, section, has_events)
        make = functools.partial(
            Recorder, marks, section == "events", has_events, period, transient, t, keep
        )
    if sweep is None:
        sections = job_of(make, ensemble, plan, 8 * keep * len(model.species), heavy=True).run()
    else:
        up, alone = np.argsort(values), replace(plan, executor=None)
        runs = [
            _swept(make(ensemble.dynamics), ensemble, alone, order)
            for name, order in (("up", up), ("down", up[::-1]))
            if sweep in (name, "both")
        ]
        sections = (
            jax.tree.map(lambda *parts: np.stack(parts), *runs) if sweep == "both" else runs[0]
        )
    label = section if isinstance(section, str) else f"crossings of {section[0]} = {section[1]:g}"
    fields = described(ensemble, plan, t=t, transient=transient, section=label, sweep=sweep)
    return OrbitDiagram(**fields, **sections.arrays(), parameter=parameter, values=values)
