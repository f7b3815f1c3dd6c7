"""Every analysis of one model, with the reason for each that does not apply."""

import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

import jaxpp as pp
from jaxpp.analysis.boundary import scattered
from jaxpp.analysis.cycles import same_cycle
from jaxpp.analysis.linearization import typical_rate
from jaxpp.criteria.catalogue import compile_formulas
from jaxpp.engine.blocks import NARROW_BLOCK
from jaxpp.engine.ensemble import members_of
from jaxpp.engine.options import exact_plan
from jaxpp.engine.system import to_position, to_state
from jaxpp.engine.threads import WORKERS
from jaxpp.errors import NotCompilableError
from jaxpp.modeling.model import Model

_EFFORT = 150_000


@dataclass
class Study:
    """`results` and `skipped` are by section; each section is in exactly one of them."""

    model: Model
    starts: int
    seed: int
    options: dict[str, Any]
    backend: str | None = None
    results: dict[str, Any] = field(default_factory=dict)
    skipped: dict[str, str] = field(default_factory=dict)

    def run(self) -> "Study":
        model, seed, options = self.model, self.seed, self.options
        backend = exact_plan({"backend": self.backend}).backend
        formulas = WORKERS.submit(lambda: compile_formulas(model))  # XLA takes a core of its own
        self.attempt("equilibria", lambda: pp.equilibria(model, backend=backend))
        self.attempt("persistence", lambda: pp.persistence(model, seed=seed, backend=backend))
        self.attempt(
            "basins",
            lambda: pp.basins(model, self.cloud(), effort=_EFFORT, backend=backend, **options),
        )
        self.attempt("cycles", self.cycles)
        self.attempt("spectra", self.spectra)
        self.attempt("trajectory", self.trajectory)
        formulas.exception()  # an error is met again just below
        self.attempt("criteria", lambda: pp.criteria(model, backend=backend))
        return self

    def attempt(self, section: str, analysis: Callable[[], Any]) -> None:
        if sys.stderr.isatty():
            print(f"working on: {section}", file=sys.stderr)
        try:
            self.results[section] = analysis()
        except NotCompilableError:
            raise
        except pp.JaxppError as error:
            self.skipped[section] = str(error)

    @property
    def attractors(self) -> tuple[Any, ...]:
        return self.results["basins"].attractors if "basins" in self.results else ()

    def cloud(self) -> np.ndarray:
        """The model's own start, then starts at the scale of its equilibria; few if it is stiff."""
        stiff = pp.simulate(
            self.model, t=2000 * self.time_scale(), max_steps=10_000, backend=self.backend
        ).stiff
        count = min(self.starts, NARROW_BLOCK) if stiff else self.starts
        present = np.ones((count, len(self.model.species)), bool)
        points = list(self.results.get("equilibria", ()))
        y0 = to_state(self.model.dynamics(), scattered(self.model, points, present, self.seed))
        if self.model.initial and np.all(
            np.array(self.model.initial)[self.model.dynamics().is_species] > 0
        ):
            y0[0] = self.model.initial
        return y0

    def cycles(self) -> list[Any]:
        found = [a.cycle for a in self.attractors if a.cycle]
        found += self.results["persistence"].cycles if "persistence" in self.results else []
        found = [cycle for cycle in found if cycle.residents]
        return [
            c for i, c in enumerate(found) if not any(same_cycle(c, other) for other in found[:i])
        ]

    def time_scale(self) -> float:
        dynamics = self.model.dynamics()
        start = members_of(self.model, to_position(dynamics, np.array([self.model.initial])))
        return 1 / typical_rate(dynamics, exact_plan({"backend": self.backend}), start)[0]

    def spectra(self) -> list[dict[str, Any]]:
        """Exact from eigenvalues or multipliers where the attractor has them, else from a run."""
        points, spectra = self.results.get("equilibria", ()), []
        for attractor in self.attractors[:12]:
            point = next(
                (
                    e
                    for e in points
                    if attractor.kind == "equilibrium" and np.allclose(e.y, attractor.y, 1e-4, 1e-9)
                ),
                None,
            )
            if point is not None:
                spectra.append({"exponents": point.eigenvalues.real, "method": "eigenvalues"})
            elif attractor.cycle:
                exponents = attractor.cycle.log_multipliers.real / attractor.period
                spectra.append(
                    {
                        "exponents": np.where(abs(exponents) < 1e-8, 0, exponents),
                        "method": "multipliers",
                    }
                )
            elif self.results["basins"].stiff.any():
                spectra.append(
                    {"skipped": "Left out, as it is slow for a stiff model; use pp.lyapunov."}
                )
            else:
                run = pp.lyapunov(
                    self.model, attractor.y, k=min(len(self.model.species), 6), backend=self.backend
                )
                spectra.append(
                    {
                        "exponents": run.exponents,
                        "error": run.error,
                        "method": f"a run of t = {run.settings['t']:g}",
                        "run": run,
                    }
                )
        return spectra

    def trajectory(self) -> Any:
        periods = [12 * a.period for a in self.attractors if a.period]
        chaos = [15 / a.exponent for a in self.attractors if a.kind == "chaos"]
        length = float(f"{max([*periods, *chaos] or [200 * self.time_scale()]):.1g}")
        return pp.simulate(self.model, t=np.linspace(0, length, 4001), backend=self.backend)
