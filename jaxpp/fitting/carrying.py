"""A fit or a posterior as the `draws=` of a simulation."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxpp.engine.draws import Drawn, spread_over
from jaxpp.errors import InputError, NotFoundError
from jaxpp.fitting.data.series import warn
from jaxpp.fitting.inference import DRAWS

_FEW_LOST = 0.02  # of the draws


@dataclass(frozen=True)
class Carried:
    """One series of a fit, with draws of the unknowns."""

    fit: Any
    theta: Callable[[], np.ndarray]
    series: int
    doubts: tuple[str, ...] = ()  # that go with them
    expected: int = DRAWS  # how many there should be

    def as_the_only(self, needs_start: bool) -> "Carried":
        """This one, unless it matters which series is meant."""
        if len(self.fit.t) > 1 and (needs_start or self.fit.internals.settings["separate"]):
            raise InputError(
                f"The fit has {len(self.fit.t)} series, each with its own end. Say which is meant, "
                "as in draws=fit.of_series(0) with the model fit.models[0] (--series)."
            )
        return self

    def drawn(self, count: int | None, rng: np.random.Generator, needs_start: bool) -> Drawn:
        fit, series = self.fit, self.series
        for doubt in self.doubts:
            warn(f"Of these draws: {doubt}")
        if not len(theta := self.theta()):
            raise NotFoundError("No refit converged, so the fit has no draws. Use pp.posterior.")
        rows, y0 = spread_over(len(theta), count), None
        lost = 1 - len(theta) / self.expected
        if needs_start and fit.models[series].delays:
            raise InputError(
                "These draws go on from the last count, but a model with delays needs its past "
                "too. Use fit.forecast, or give y0= and t0= for the draws to start from."
            )
        if needs_start:
            y0 = fit.inference.last_states(theta, rows, series, rng)
            works = np.flatnonzero(np.isfinite(y0).all(1))
            lost += 1 - len(works) / len(rows)
            kept = works[spread_over(len(works), len(rows))]
            rows, y0 = rows[kept], y0[kept]
        if lost > _FEW_LOST:
            warn(f"{lost:.0%} of the draws could not be worked out; the others stand in for them.")
        values = fit.inference.values(theta[rows], series)
        own = fit.models[series]
        return Drawn(
            values=values,
            y0=y0,
            t0=float(fit.t[series, -1]),
            sample=len(np.unique(rows)),
            fitted=own,
            noisy=own if fit.process_noise else fit.internals.noisy,
            past=fit.setup.models[series].events,
            usual={
                k: (own.constants[k], fit.params[k], fit.model.constants[k], fit.internals.guess[k])
                for k in values
            },
        )
