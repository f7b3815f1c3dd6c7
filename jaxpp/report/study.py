"""`analyze`: every analysis of one model, with the reason for each that does not apply."""

import sys
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np

from jaxpp.analysis.attractors.basins import Attractor, Basins, basins
from jaxpp.analysis.cycles.cycle import Cycle, same_cycle
from jaxpp.analysis.equilibria.levels import on_level
from jaxpp.analysis.equilibria.linearization import typical_rate
from jaxpp.analysis.equilibria.records import Equilibria, Equilibrium
from jaxpp.analysis.equilibria.search import equilibria_of
from jaxpp.analysis.exponents.lyapunov import lyapunov
from jaxpp.analysis.permanence.persistence import persistence, persistence_of
from jaxpp.analysis.permanence.starts import are_admissible, scattered
from jaxpp.analysis.planar.plane import Plane
from jaxpp.analysis.planar.portrait import portrait_of
from jaxpp.analysis.planar.records import Portrait
from jaxpp.criteria.catalogue import compile_formulas, criteria
from jaxpp.engine.backends.threads import WORKERS, outcome
from jaxpp.engine.backends.xla import NARROW_BLOCK
from jaxpp.engine.binding import BoundModel, bind
from jaxpp.engine.coordinates.positions import to_position, to_state
from jaxpp.engine.ensemble import single_model
from jaxpp.engine.options import Plan, exact_plan, positive, whole
from jaxpp.engine.support import admitted
from jaxpp.errors import InputError, JaxppError, NotCompilableError, TooLargeError, WorkerError
from jaxpp.modeling.model import Model
from jaxpp.modeling.parameters import Params
from jaxpp.modeling.tables import TableWarning, warn_if_past
from jaxpp.modeling.webs import web_equations
from jaxpp.report.findings import AttractorSpectrum, Theorem
from jaxpp.report.result import Report
from jaxpp.report.webs import USUAL_THRESHOLD, web_report
from jaxpp.results.provenance import recorded
from jaxpp.simulation.result import Simulation
from jaxpp.simulation.simulate import simulate
from jaxpp.simulation.times import even_times

MAX_STARTS = 10**6
_EFFORT = 150_000
_MOST_SPECTRA = 12
_PATHS = 400
_Found = TypeVar("_Found")


@recorded
def analyze(
    model: Model,
    *,
    params: Params | None = None,
    totals_from: Any = None,
    starts: int = 256,
    seed: int = 0,
    title: str | None = None,
    backend: str | None = "auto",
    executor: Any = None,
    extinct_below: float | None = None,
) -> Any:
    """Everything about one model at once: the report of `jaxpp analyze`.

    For a model with noise, the verdict and the paths are with it, and all else is without it.

    Args:
        model: a `Model`. One without a start of its own starts at 1.
        params: values in place of the model's own, by name.
        totals_from: a state that fixes any conserved totals; by default the model's start.
        starts: the number of starts for the basins.
        seed: of those starts, of the searches and of any noise.
        title: of the page; by default the model's name.
        backend: "llvm" for jaxpp's compiler, "xla" for JAX's, or "auto" for the first that can.
        executor: a Dask client or a `concurrent.futures` executor, for the basins.
        extinct_below: for a model from `pp.webs`, the biomass under which a species is lost; 1e-6.

    Returns:
        A `Report`, or for a food web a `WebReport`, which `save` writes as one HTML page.

    Method:
        It calls `persistence`, `equilibria`, `basins`, `limit_cycle`, `lyapunov`, `portrait`,
        `simulate` and `criteria`, as far as each applies.

    Example:
        >>> import jaxpp as pp
        >>> report = pp.analyze(pp.models.rosenzweig_macarthur)
        >>> report.verdict, round(report.cycles[0].period, 2)
        ('permanent', 24.95)
    """
    model = admitted("analyze", single_model(model, params))
    plan = exact_plan({"backend": backend, "executor": executor})
    if whole(starts, "starts") > MAX_STARTS:
        raise TooLargeError(f"starts is {starts:,}; the limit is {MAX_STARTS:,}.")
    if web_equations(model):
        level = (
            USUAL_THRESHOLD if extinct_below is None else positive(extinct_below, "extinct_below")
        )
        options = {"seed": whole(seed, "seed", 0), "backend": backend, "executor": executor}
        return web_report(
            model, model.name if title is None else str(title), int(starts), level, **options
        )
    if extinct_below is not None:
        raise InputError(
            "analyze takes extinct_below only for a food web. Use pp.simulate with it."
        )
    started = model if model.initial else model.with_initial(np.ones(len(model.species)))
    study = _Study(
        on_level(bind(started.without_noise()), plan, totals_from),
        plan,
        totals_from,
        int(starts),
        whole(seed, "seed", 0),
    )
    warn_if_past(model.drivers, 0.0, np.inf)
    with warnings.catch_warnings(action="ignore", category=TableWarning):  # once is enough
        report = study.report(model.name if title is None else str(title))
        return report if model.noise is None else study.with_noise(report, started)


@dataclass
class _Study:
    bound: BoundModel
    plan: Plan
    totals_from: Any
    starts: int
    seed: int
    skipped: dict[str, str] = field(default_factory=dict)

    def report(self, title: str) -> Report:
        bound, plan, model = self.bound, self.plan, self.bound.model
        formulas = WORKERS.submit(lambda: compile_formulas(model))  # XLA takes a core of its own
        found = self.attempt("equilibria", lambda: equilibria_of(bound, plan))
        points = list(found or ())
        verdict = self.attempt(
            "persistence", lambda: persistence_of(bound, plan, self.seed, self.totals_from)
        )
        ends = self.attempt("basins", lambda: self.basins(points))
        attractors = ends.attractors if ends else ()
        cycles = [*(a.cycle for a in attractors if a.cycle), *(verdict.cycles if verdict else ())]
        stiff = bool(ends and ends.stiff.any())
        spectra = self.attempt(
            "spectra", lambda: [self.spectrum(a, points, stiff) for a in attractors[:_MOST_SPECTRA]]
        )
        trajectory = self.attempt("trajectory", lambda: self.trajectory(attractors))
        self.attempt("criteria", lambda: outcome(formulas))
        theorems = {} if "criteria" in self.skipped else self.attempt("criteria", self.theorems)
        drawn = self.attempt("portrait", lambda: self.portrait(found))
        cycles += drawn.cycles if drawn else ()
        return Report(
            model, title, self.skipped, verdict, found, ends, _distinct(cycles),
            tuple(spectra or ()), trajectory, theorems or {}, portrait=drawn,
        )  # fmt: skip

    def with_noise(self, quiet: Report, model: Model) -> Report:
        """The noisy verdict beside the deterministic one, and paths in place of the trajectory."""
        if "persistence" in self.skipped:
            self.skipped["without_noise"] = self.skipped.pop("persistence")
        self.skipped.pop("trajectory", None)
        options: Any = {"seed": self.seed, "backend": self.plan.backend}
        totals = self.totals_from if len(model.conserved()) else None
        verdict = self.attempt(
            "persistence", lambda: persistence(model, totals_from=totals, **options)
        )

        def paths() -> Simulation:
            end = quiet.trajectory.t[-1] if quiet.trajectory else 200 * self.time_scale()
            return simulate(model, t=self.times(end, 257), replicates=_PATHS, **options)

        changes: Any = {"persistence": verdict, "trajectory": self.attempt("trajectory", paths)}
        return replace(
            quiet, model=model, skipped=self.skipped, without_noise=quiet.persistence, **changes
        )

    def attempt(self, section: str, analysis: Callable[[], _Found]) -> _Found | None:
        if sys.stderr.isatty():
            print(f"working on: {section}", file=sys.stderr)
        try:
            return analysis()
        except (NotCompilableError, WorkerError):
            raise  # these are not facts about the model
        except JaxppError as error:
            self.skipped[section] = str(error)
            return None

    def portrait(self, found: Equilibria | None) -> Portrait | None:
        """Only of a model that is a plane, and has no events."""
        is_smooth = self.bound.dynamics.is_a_flow and not self.bound.model.events
        plane = Plane.whole(self.bound, self.plan) if is_smooth else None
        return portrait_of(plane, found) if plane and found else None

    def basins(self, points: list[Equilibrium]) -> Basins:
        """From the model's own start and starts at the scale of its equilibria; few if stiff."""
        model, dynamics, backend = self.bound.model, self.bound.dynamics, self.plan.backend
        trial = simulate(
            model, t=self.times(2000 * self.time_scale(), 2), max_steps=10_000, backend=backend
        )
        count = min(self.starts, NARROW_BLOCK) if trial.stiff else self.starts
        present = np.ones((count, dynamics.size), bool)
        y0 = to_state(dynamics, scattered(self.bound, points, present, self.seed))
        own = np.array([model.initial])
        if (own[0, dynamics.is_log] > 0).all() and are_admissible(self.bound, own)[0]:
            y0 = np.vstack([own, y0[1:]])
        return basins(model, y0, effort=_EFFORT, backend=backend, executor=self.plan.executor)

    def times(self, end: float, count: int) -> np.ndarray:
        model = self.bound.model
        return even_times(model, 0, np.ceil(end) if model.is_map else end, count)

    def time_scale(self) -> float:
        dynamics = self.bound.dynamics
        start = self.bound.members(to_position(dynamics, np.array([self.bound.model.initial])))
        return 1 / typical_rate(dynamics, self.plan, start)[0]

    def spectrum(
        self, attractor: Attractor, points: list[Equilibrium], stiff: bool
    ) -> AttractorSpectrum:
        """Exact from eigenvalues or multipliers where the attractor has them, else from a run."""
        for point in points if attractor.kind == "equilibrium" else ():
            if np.allclose(point.y, attractor.y, 1e-4, 1e-9):
                return AttractorSpectrum(point.exponents, point.roots_are)
        if (cycle := attractor.cycle) and (
            self.bound.dynamics.is_a_flow or np.isfinite(cycle.multipliers).all()
        ):
            exponents = cycle.log_multipliers.real / cycle.period
            return AttractorSpectrum(np.where(abs(exponents) < 1e-8, 0, exponents), "multipliers")
        if stiff:
            why = "Left out, as it is slow for a stiff model; use pp.lyapunov."
            return AttractorSpectrum(None, why)
        count = min(self.bound.dynamics.size, 6)
        run = lyapunov(self.bound.model, attractor.y, k=count, backend=self.plan.backend)
        return AttractorSpectrum(run.exponents, f"a run of t = {run.settings['t']:g}", run)

    def trajectory(self, attractors: Sequence[Attractor]) -> Simulation:
        periods = [12 * a.period for a in attractors if a.period]
        chaos = [15 / a.exponent for a in attractors if a.kind == "chaos"]
        length = float(f"{max([*periods, *chaos] or [200 * self.time_scale()]):.1g}")
        return simulate(self.bound.model, t=self.times(length, 4001), backend=self.plan.backend)

    def theorems(self) -> dict[str, Theorem]:
        return {
            name: Theorem(bool(c.holds), float(c.margin), c.conclusion, c.valid)
            for name, c in criteria(self.bound.model, backend=self.plan.backend).items()
        }


def _distinct(cycles: list[Cycle]) -> tuple[Cycle, ...]:
    cycles = [cycle for cycle in cycles if cycle.residents]
    return tuple(c for i, c in enumerate(cycles) if not any(same_cycle(c, o) for o in cycles[:i]))
