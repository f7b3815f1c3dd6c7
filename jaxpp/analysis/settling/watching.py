"""What one round of running shows: which populations fade, and how the others swing."""

from dataclasses import dataclass

import numpy as np

from jaxpp.analysis.exponents.segments import Stretches
from jaxpp.analysis.exponents.windows import WINDOWS, Windows, run_windows, time_mean
from jaxpp.analysis.settling import thresholds as limit
from jaxpp.analysis.settling.ends import Ends, Kind
from jaxpp.engine.coordinates.member import GONE
from jaxpp.engine.crossings import Crossings
from jaxpp.engine.ensemble import Members
from jaxpp.engine.options import Plan
from jaxpp.engine.status import Status
from jaxpp.modeling.dynamics import Dynamics, Role
from jaxpp.modeling.tracing import smoothness
from jaxpp.simulation.fates import Fate


@dataclass
class Watching:
    dynamics: Dynamics
    plan: Plan
    members: Members
    out: Ends
    length: np.ndarray
    drive: np.ndarray  # the period of forcing, or NaN
    steady: np.ndarray  # no forcing, or none in the long run
    number: int

    @property
    def can_vanish(self) -> np.ndarray:
        dynamics = self.dynamics
        maturing = dynamics.having(Role.DRAINED) & bool(dynamics.delays)  # as the young are
        return (
            (dynamics.is_density | maturing)
            & ~dynamics.is_log
            & ~dynamics.mask(dynamics.replenished)
        )

    def open(self, condition: np.ndarray) -> np.ndarray:
        return np.flatnonzero(
            condition & (self.out.kind == Kind.UNDETERMINED) & (self.out.status == Status.OK)
        )

    def here(self, rows: np.ndarray) -> Members:
        return self.members.pick(rows).at(self.out.position[rows])

    def resumed(self, rows: np.ndarray) -> tuple[Members, np.ndarray]:
        """Members to run on from, and their times.

        A position does not hold a past. So with delays they run from their starts again, which
        costs little, as each round is longer than all before it.
        """
        if self.dynamics.delays:
            return self.members.pick(rows), np.zeros(len(rows))
        return self.here(rows), self.out.t[rows]

    def account(self, rows: np.ndarray, run: Windows | Crossings | Stretches) -> None:
        self.out.steps[rows] += run.steps
        self.out.stiff[rows] |= run.stiff
        self.out.status[rows] = run.status

    def watch(self) -> None:
        """Run on, and see which species fade and which hold their peaks."""
        out, rows, species = self.out, np.arange(self.members.size), self.dynamics.is_log
        run = run_windows(self.dynamics, self.plan, *self.resumed(rows), out.t, self.length)
        self.account(rows, run)
        removed = self.dynamics.can_remove & species & (run.position[:, -1] < GONE / 2)
        self.absent = np.isneginf(self.members.position) | np.isneginf(out.position) | removed
        out.t += self.length
        out.position = np.where(self.absent, -np.inf, run.position[:, -1])
        out.rate, out.rate_error = time_mean(np.where(species, run.position, np.nan), self.length)
        late = slice(WINDOWS // 2, None)
        out.low, out.high = run.low[:, late].min(1), run.high[:, late].max(1)
        peaks = run.high.reshape(len(rows), 4, WINDOWS // 4, -1).max(2)
        change = np.diff(peaks, axis=1)
        falling = (change[:, 1:] < -limit.FADING).all(1)
        self.fading = self.dynamics.whole(falling | self.absent) & ~self.absent
        self.resident = ~self.absent & ~self.fading
        largest = np.maximum(abs(out.low), abs(out.high))
        out.top = np.fmax(out.top, np.maximum(abs(run.low), abs(run.high)).max(1))
        halved = (peaks[:, 2:] < peaks[:, 1:-1] * np.exp(-limit.FADING)).all(1)
        out.vanished = self.can_vanish & (
            peaks[:, -1] <= np.where(halved, limit.SMALLEST_SIZE, limit.VANISHED) * out.top
        )
        self.size = np.where(
            species,
            1,
            largest
            + limit.SIZE_OF_THE_LARGEST * np.where(species, 0, largest).max(1, keepdims=True)
            + limit.SMALLEST_SIZE * np.minimum(out.top, 1)
            + 1e-300,
        )
        self.swing = np.where(self.resident, (out.high - out.low) / self.size, 0)
        self.amplitude = self.swing.max(1)
        # Near a Hopf point a small spiral decays too slowly to show between two returns.
        last = slice(3 * WINDOWS // 4, None)
        final = (run.high[:, last].max(1) - run.low[:, last].min(1)) / self.size
        self.shrinking = (self.amplitude < limit.SMALL_SPIRAL) & (
            np.where(self.resident, final, 0).max(1) < limit.SHRINKING * self.amplitude
        )
        self.sinking = (
            self.resident & ~out.vanished & (change < -limit.SINKING * self.size[:, None]).all(1)
        )
        scatter = np.minimum(self.swing, limit.WIDEST_SWING)
        self.level = (
            abs(peaks[:, 2:].max(1) - peaks[:, :2].max(1))
            < (limit.LEVEL + limit.LEVEL_PER_SWING * scatter) * self.size
        )
        # Without an attractor to confirm them, fates need a long run with no species in transit.
        dying = (
            self.fading
            & (out.rate < -limit.DYING_ERRORS * out.rate_error)
            & (change.sum(1) < -limit.DYING_FALL)
        )
        holding = (
            self.resident
            & self.level
            & (change[:, -1] > -limit.HOLDING_FALL - limit.HOLDING_FALL_PER_SWING * scatter)
        )
        deepening = limit.TROUGH_FALL + limit.TROUGH_FALL_PER_SWING * self.swing
        holding &= (run.low[:, late].min(1) > run.low[:, : WINDOWS // 2].min(1) - deepening).all(
            1, keepdims=True, where=self.resident & species
        )
        calm = ~(self.resident & species & (change[:, -1] > limit.INVADING)).any(
            1, keepdims=True
        ) & (self.number >= limit.FIRST_ROUND_FOR_FATES)
        choices = [Fate.ABSENT, Fate.DYING, Fate.PERSISTING]
        out.fate = np.select(
            [self.absent, dying & calm, holding & calm], choices, Fate.UNDETERMINED
        ).astype(np.int8)
        out.fate[self.would_return(rows, out.rate)] = Fate.UNDETERMINED

    def would_return(self, rows: np.ndarray, rates: np.ndarray) -> np.ndarray:
        """A smooth map takes no density to 0. What was too small to hold is back if it can grow."""
        following = self.dynamics.next
        if following is None or self.dynamics.jumps:
            return np.zeros(len(rows), bool)
        is_smooth = smoothness.KINK not in smoothness.applied_to(following.program(np.float64), 1)
        lost = self.absent[rows] & ~np.isneginf(self.members.position[rows])
        return is_smooth & (lost & (rates > 0)).any(1)

    def conclude(
        self, rows: np.ndarray, sure: np.ndarray, kind: Kind, **values: np.ndarray
    ) -> None:
        sure = sure & ~self.would_return(rows, values.get("rate", self.out.rate[rows]))
        rows = rows[sure]
        self.out.kind[rows] = kind
        fate = np.select(
            [self.absent[rows], self.fading[rows]], [Fate.ABSENT, Fate.DYING], Fate.PERSISTING
        )
        self.out.fate[rows] = fate
        for name, value in values.items():
            getattr(self.out, name)[rows] = value[sure]
