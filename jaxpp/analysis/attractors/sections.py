"""The points of an orbit diagram, and how many of them make a period."""

from dataclasses import dataclass

import numpy as np

from jaxpp.analysis import forcing
from jaxpp.analysis.equilibria import spectra
from jaxpp.analysis.equilibria.linearization import linearize
from jaxpp.analysis.exponents import windows
from jaxpp.analysis.settling import recurrence
from jaxpp.analysis.settling import thresholds as limit
from jaxpp.analysis.stability.eigenvalues import Eigenvalues
from jaxpp.engine.coordinates.positions import to_state
from jaxpp.engine.crossings import Crossings, Marks, find_crossings, find_jumps
from jaxpp.engine.ensemble import Members
from jaxpp.engine.options import Plan
from jaxpp.engine.records import Solved
from jaxpp.engine.status import Status
from jaxpp.errors import InputError
from jaxpp.modeling.dynamics import Dynamics


class Sections(Solved):
    points: np.ndarray
    counts: np.ndarray
    periods: np.ndarray
    end: np.ndarray


@dataclass(frozen=True)
class Recorder:
    marks: Marks | None  # with densities as levels; None for a section in time
    by_events: bool
    has_events: bool  # after the transient
    period: float | None
    transient: float
    t: float
    keep: int
    dynamics: Dynamics

    @property
    def is_forced(self) -> bool:
        parts = [self.dynamics] if self.has_events else self.dynamics.driven
        return any(part.depends_on_time for part in parts)

    def __call__(self, members: Members, plan: Plan) -> Sections:
        absent, size = np.isneginf(members.position), self.dynamics.size
        run: windows.Windows | Crossings
        if self.marks is None and self.by_events:
            times = (0, self.transient, self.transient + self.t)
            run = find_jumps(self.dynamics, plan, members, times, self.keep)
            series, end = [run.position] * size, run.end
        elif self.marks is None:
            run = self.strobed(members, plan)
            series = [run.position[:, -self.keep :]] * size
            end = np.where(absent, -np.inf, run.position[:, -1])
        else:
            times = (0, self.transient, self.transient + self.t)
            with np.errstate(divide="ignore", invalid="ignore"):
                level = np.where(self.dynamics.is_log, np.log(self.marks.level), self.marks.level)
            marks, most = self.marks._replace(level=level), self.keep * size
            crossing = not self.marks.slope
            run = find_crossings(
                self.dynamics, plan, members, marks, times, most, by_density=crossing
            )
            own = [run.mark == i if self.marks.slope else run.mark >= 0 for i in range(size)]
            series = [_last(run.position, chosen, self.keep) for chosen in own]
            end = run.end
        slides = range(-1, len(self.dynamics.switches or ()))
        rest = np.any([self.at_rest(members.at(end), plan, members.position, k) for k in slides], 0)
        ok = run.status == Status.OK
        events = run.position
        if self.dynamics.delays and ((~absent).sum(1) == 1).any():
            # No other variable's peaks show how wide a single one swings.
            swings = windows.run_windows(self.dynamics, plan, members, 0, self.transient, self.t)
            events = np.hstack([events, swings.low[:, -1:], swings.high[:, -1:]])
        judged = [self.count(points, events, absent, plan) for points in series]
        counts, confirmed = (np.stack(parts, 1) for parts in zip(*judged))
        if isinstance(run, Crossings) and self.marks is not None and self.marks.slope:
            passed = [_last(run.t[..., None], chosen, self.keep)[..., 0] for chosen in own]
            counts = _in_the_shortest_period(counts, confirmed, np.stack(passed, 1))
        confirmed = confirmed.any(1) & ~self.circles_a_sink(members.at(end), plan)
        counts = np.where(confirmed[:, None], counts, -1)
        counts = np.where(ok[:, None], np.where(rest[:, None] | absent, 0, counts), -1)
        states = (to_state(self.dynamics, points)[..., i] for i, points in enumerate(series))
        points, end = np.stack(list(states), -1), to_state(self.dynamics, end)
        points = np.where((rest | ~ok)[:, None, None] | absent[:, None], np.nan, points)
        points[:, 0] = np.where(np.isnan(points[:, 0]), end, points[:, 0])
        lead = np.isfinite(points[:, 1]).argmax(1) if self.keep > 1 else np.zeros(len(ok), int)
        periods = np.where(
            rest, 0, np.where(counts.max(1) > 0, counts[np.arange(len(ok)), lead], -1)
        )
        return Sections(
            points=points,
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

    def at_rest(self, ends: Members, plan: Plan, start: np.ndarray, slide: int) -> np.ndarray:
        """All is at an equilibrium that does not repel, but for the very rare that still fall."""
        dynamics, species, here = self.dynamics, self.dynamics.is_log, ends.position
        if self.is_forced:
            return np.zeros(ends.size, bool)
        change = linearize(dynamics, plan, ends, slide=slide).rates * self.t
        size = np.where(species, 1, abs(here) + 1e-3)
        with np.errstate(invalid="ignore"):
            gone = dynamics.whole(
                np.isneginf(start) | ((change < -1) & (here < start - limit.GONE))
            )
            still = (gone | (abs(change) < limit.STILL * plan.rtol * size)).all(1)
            # A run also stands still for long beside a saddle, and where a fold has just been.
            face = ends.at(np.where(gone, -np.inf, here))
            root = linearize(dynamics, plan, face, iterations=limit.NEWTON_STEPS, slide=slide)
            near = (gone | (abs(root.position - here) < limit.NEAR_THE_ROOT * size)).all(1)
        if dynamics.delays:
            return spectra.abscissae(dynamics, root, still & near & root.converged)[0] <= 0
        roots = Eigenvalues.of(np.nan_to_num(root.jacobian, posinf=0, neginf=0))
        return still & near & root.converged & (roots.abscissa <= 1e-7 * roots.fastest)

    def circles_a_sink(self, ends: Members, plan: Plan) -> np.ndarray:
        """Right beside a Hopf point, a small spiral dies too slowly to show any drift."""
        dynamics, here = self.dynamics, ends.position
        if self.is_forced or self.has_events or dynamics.switches:
            return np.zeros(ends.size, bool)
        root = linearize(dynamics, plan, ends, iterations=limit.NEWTON_STEPS)
        reach = limit.DIAGRAM_SPIRAL * np.where(dynamics.is_log, 1, abs(here))
        with np.errstate(invalid="ignore"):
            near = (np.isneginf(here) | (abs(root.position - here) < reach)).all(1)
        if dynamics.delays:
            return spectra.abscissae(dynamics, root, root.converged & near)[0] < 0
        roots = Eigenvalues.of(np.nan_to_num(root.jacobian, posinf=0, neginf=0))
        return root.converged & near & roots.spirals_in(slowest=1e-12)

    def count(
        self, points: np.ndarray, events: np.ndarray, absent: np.ndarray, plan: Plan
    ) -> tuple[np.ndarray, np.ndarray]:
        """Returns per period, and whether they have converged.

        They are judged on the whole state, as two maxima of one height may differ.
        """
        species, found = self.dynamics.is_log, np.isfinite(points[..., :1])
        later = np.arange(points.shape[1])[:, None] >= found.sum(1, keepdims=True) / 2
        peaks = [np.fmax.reduce(np.where(half, points, np.nan), 1) for half in (~later, later)]
        ignored = absent | (species & (peaks[1] < peaks[0] - limit.PEAKS_FALL))
        size = np.where(species, 1, np.fmax.reduce(abs(events), 1) + 1e-12)
        span = np.where(
            ignored, 0, (np.fmax.reduce(events, 1) - np.fmin.reduce(events, 1)) / size
        ).max(1)
        scaled = np.where(ignored[:, None] & found, 0, points / size[:, None])
        noise = limit.DIAGRAM_NOISE * plan.rtol
        tolerance = limit.DIAGRAM_REPEATS * np.minimum(span, limit.DIAGRAM_WIDEST_SPAN)
        distances = recurrence.gaps(scaled, max(self.keep // 2, 1))
        count = recurrence.least_period(
            distances, np.maximum(tolerance, noise), limit.DIAGRAM_CONTRAST
        )
        # Near a bifurcation a transient repeats almost as well as a cycle, but it keeps drifting.
        # What is left of that drift must be small beside what sets this period apart.
        earlier, later = recurrence.drifts(scaled, count)
        apart = np.minimum(span, recurrence.at_divisors(distances, count))
        with np.errstate(invalid="ignore", divide="ignore"):
            left = np.where(later < earlier, later**2 / (earlier - later), np.inf)
        confirmed = (left <= limit.DIAGRAM_DRIFT * apart) | (
            later <= np.minimum(noise, 1e-3 * apart)
        )
        confirmed &= span > limit.DIAGRAM_LEAST_SPAN * noise
        pinned = self.is_forced or self.by_events  # then one point is no spiral
        confirmed |= (later <= noise) & pinned & (count == 1)
        return count, confirmed & (count > 0)


def _in_the_shortest_period(
    counts: np.ndarray, confirmed: np.ndarray, times: np.ndarray
) -> np.ndarray:
    """The counts, of shape (members, species), with none that spans several confirmed periods.

    On a plateau the solver's own error decides where the maximum lies. That error can repeat after
    a few turns, and then looks like a longer period; or it never repeats.
    """
    with np.errstate(invalid="ignore", divide="ignore"):
        spacing = (np.fmax.reduce(times, 2) - times[..., 0]) / (np.isfinite(times).sum(2) - 1)
        period = np.fmin.reduce(np.where(confirmed, counts * spacing, np.nan), 1)
        fitting = np.rint(period[:, None] / spacing)
    is_doubted = ~confirmed | (2 * fitting <= counts)
    return np.where((fitting >= 1) & is_doubted, fitting, counts).astype(counts.dtype)


def _last(positions: np.ndarray, chosen: np.ndarray, keep: int) -> np.ndarray:
    """Each member's last `keep` chosen events, moved to the front."""
    chosen = chosen & (np.cumsum(chosen[:, ::-1], 1)[:, ::-1] <= keep)
    order = np.argsort(~chosen, axis=1, kind="stable")[:, :keep, None]
    return np.take_along_axis(np.where(chosen[..., None], positions, np.nan), order, 1)
