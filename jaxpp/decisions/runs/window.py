"""The checked arguments of a call that takes quantities, and the runs that it makes."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxpp.decisions import remarks
from jaxpp.decisions.runs.kernel import Readings, readings
from jaxpp.decisions.runs.terms import Gauge, Terms
from jaxpp.engine.draws import Source
from jaxpp.engine.ensemble import Ensemble
from jaxpp.engine.forms import by_form, job_of
from jaxpp.engine.jobs import Job
from jaxpp.engine.options import Plan, positive, require_float64
from jaxpp.engine.replicates import with_shared_noise
from jaxpp.engine.status import Status
from jaxpp.errors import InputError
from jaxpp.modeling.features import Feature, has
from jaxpp.modeling.language.quantities import Quantity
from jaxpp.modeling.maps import require_whole
from jaxpp.modeling.members import values_for
from jaxpp.modeling.model import Model, checked_model
from jaxpp.modeling.tables import warn_if_past
from jaxpp.simulation.batches import Members, checked
from jaxpp.simulation.times import checked_times

_PATIENCE = 2000  # explicit steps ahead of a stiff member, as in a simulation
_WIDEST_TIE = 1e-7


class Paths(NamedTuple):
    """What some runs gave. The last axis of the batch has the draws and replicates."""

    values: dict[str, np.ndarray]  # the terms, NaN where a run failed, and the constants
    by_part: dict[str, np.ndarray]  # the extremes in each part of the window, along a further axis
    status: np.ndarray
    stopped: np.ndarray
    stiff: np.ndarray

    def pick(self, index: Any) -> "Paths":
        """Along the batch's axes."""
        tables = ({k: v[index] for k, v in table.items()} for table in self[:2])  # type: ignore[union-attr]
        return Paths(*tables, *(flags[index] for flags in self[2:]))  # type: ignore[arg-type]


def _without_rests(model: Model) -> Model:
    """A stop at rest only saves time, and must not cut an integral short."""
    kept = [e for e in model.events if e.at_rest is None or e.set]
    if len(kept) == len(model.events):
        return model
    return model.rebuilt("without stops at rest", model.equations.function, kept)


@dataclass(frozen=True)
class Window:
    """A batch, whose last axis has its draws and replicates, and the times that count."""

    ensemble: Ensemble
    plan: Plan
    t0: float
    transient: float
    length: float

    @classmethod
    def checked(
        cls,
        call: str,
        members: Members,
        clock: Sequence[Any],
        options: Mapping[str, Any],
        paths: int,
    ) -> "Window":
        """`clock` has t0, the transient and the length. `paths` is the default for replicates."""
        (t0, transient, length), model = clock, checked_model(members.model)
        if length is None:
            raise InputError("Give t, the length of the window over which the quantity is taken.")
        length = positive(length, "t, the length of the window,")
        transient = positive(transient, "transient", or_zero=True)
        if not options.get("shared_noise", True):
            raise InputError(f"{call} compares members on the same noise. Leave out shared_noise.")
        options = {name: value for name, value in options.items() if name != "shared_noise"}
        is_fitted = isinstance(members.draws, Source)
        if t0 is None and members.y0 is None and not is_fitted:
            t0 = model.initial_time
        paths = paths if is_fitted or model.noise is not None else 1
        members = members._replace(model=_without_rests(model))
        ensemble, plan, t0, _ = checked(call, members, None, t0, options, paths)
        if model.is_map:
            require_whole([transient, length], "t or transient is")
        checked_times(model, end := t0 + transient + length, t0)
        warn_if_past(model.drivers, t0, end)
        if ensemble.drawn is None and ensemble.streams is None:
            shapes = ensemble.model.equations.shapes
            varied = {k: np.expand_dims(v, -1 - len(shapes[k])) for k, v in ensemble.varied.items()}
            y0 = np.asarray(ensemble.y0)[..., None, :]
            ensemble = replace(ensemble, shape=(*ensemble.shape, 1), y0=y0, varied=varied)
        plan = replace(require_float64(plan), patience=_PATIENCE)
        return cls(with_shared_noise(ensemble, plan, t0), plan, t0, transient, length)

    @property
    def start(self) -> float:
        return self.t0 + self.transient

    @property
    def paths(self) -> int:
        return self.ensemble.shape[-1]

    @property
    def tie(self) -> float:
        """Values that differ by a smaller share compare as equal, since the solver cannot tell."""
        return min(10 * self.plan.rtol, _WIDEST_TIE)

    def edges(self, parts: int) -> np.ndarray:
        return self.start + self.length * np.arange(parts + 1) / parts

    def options(self) -> dict[str, Any]:
        """Those of the solver and of the noise."""
        return self.plan.record() | (
            self.ensemble.streams.record() if self.ensemble.streams else {}
        )

    def record(self) -> dict[str, Any]:
        drawn = {} if self.ensemble.drawn is None else {"drawn": list(self.ensemble.drawn)}
        times = {"t0": self.t0, "transient": self.transient, "t": self.length}
        return {**times, "paths": self.paths, "sample": self.ensemble.sample, **drawn}


@dataclass(frozen=True)
class Runs:
    """Of any members whose parameters lie within those of the window's own batch."""

    window: Window
    quantities: Sequence[Quantity]
    parts: int = 1

    @cached_property
    def gauge(self) -> Gauge:
        if has(self.window.ensemble.model, Feature.NOISE) and not self.window.ensemble.model.is_map:
            remarks.warn(remarks.of_brief_visits(self.quantities))
        return Gauge.of(self.window.ensemble, [t for one in self.quantities for t in one.terms])

    def _job(
        self, ensemble: Ensemble, plan: Plan, directions: dict[str, np.ndarray]
    ) -> Job[Readings]:
        gauge, window = self.gauge, self.window
        times = np.append(window.t0, window.edges(self.parts))
        make = by_form(readings, gauge.asked, times, directions)
        inner, rows = (
            gauge.for_the_solver(ensemble),
            1 + max(map(len, directions.values()), default=0),
        )
        numbers = len(gauge.terms) * self.parts + len(gauge.model.species)
        numbers += sum(math.prod(shape) for shape in gauge.model.equations.shapes.values())
        # Other values take the one form that holds for all, so that a search derives nothing anew.
        forms = inner if ensemble is window.ensemble else replace(inner, varied={})
        job = job_of(make, forms, plan, 16 * rows * numbers, bool(ensemble.streams), in_shares=True)
        return replace(job, ensemble=replace(job.ensemble, varied=inner.varied))

    def terms(
        self, ensemble: Ensemble, directions: dict[str, np.ndarray], plan: Plan | None = None
    ) -> tuple[Terms, Readings]:
        if not self.gauge.terms:
            flags = np.zeros(ensemble.shape, bool)
            return Terms({}, {}), Readings(flags.astype(np.int8), flags + np.inf, stiff=flags)
        run = self._job(ensemble, plan or self.window.plan, directions).run()
        return self.gauge.read(run, self.window.start), run

    def constants(self, ensemble: Ensemble) -> dict[str, np.ndarray]:
        """Those that the quantities use outside their terms, for each member."""
        model, found = ensemble.model, {}
        for name in {name for one in self.quantities for name in one.constants}:
            values = (model.constants | ensemble.varied).get(name)
            if values is None:
                program, anywhere = (
                    model.program_of([name], "definitions"),
                    np.ones(len(model.species)),
                )
                values = values_for(program, 0.0, anywhere, model.constants, ensemble.varied)[
                    ..., 0
                ]
            found[name] = np.broadcast_to(
                values, ensemble.shape + model.equations.shapes.get(name, ())
            )
        return found

    def paths(self, ensemble: Ensemble, terms: Terms, run: Readings) -> Paths:
        """`terms` has one row for each member of `ensemble`."""
        status, stiff, reached = (
            np.broadcast_to(a, ensemble.shape) for a in (run.status, run.stiff, run.reached)
        )
        for values in terms.whole.values():
            status = np.where(
                (status == Status.OK) & ~np.isfinite(values), Status.NON_FINITE, status
            )
        ok = status == Status.OK
        return Paths(
            {k: np.where(ok, v, np.nan) for k, v in terms.whole.items()} | self.constants(ensemble),
            {k: np.where(ok[..., None], v, np.nan) for k, v in terms.by_part.items()},
            status.astype(np.int8),
            ok & (reached < self.window.edges(1)[-1]),
            stiff,
        )

    def __call__(self, ensemble: Ensemble, plan: Plan | None = None) -> Paths:
        terms, run = self.terms(ensemble, {}, plan)
        whole = {name: values[..., 0] for name, values in terms.whole.items()}
        by_part = {name: values[..., 0, :] for name, values in terms.by_part.items()}
        return self.paths(ensemble, Terms(whole, by_part), run)
