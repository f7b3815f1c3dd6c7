"""One round of `settle`: run on, then test for an equilibrium, a cycle, a torus or chaos."""

from dataclasses import replace

import numpy as np

from jaxpp.analysis import forcing
from jaxpp.analysis.equilibria import spectra
from jaxpp.analysis.equilibria.linearization import Local, linearize
from jaxpp.analysis.exponents.frames import framed
from jaxpp.analysis.exponents.lyapunov import stretching
from jaxpp.analysis.exponents.segments import Stretches, most_exponents
from jaxpp.analysis.exponents.windows import WINDOWS, run_windows, time_mean
from jaxpp.analysis.settling import recurrence
from jaxpp.analysis.settling import thresholds as limit
from jaxpp.analysis.settling.ends import Kind
from jaxpp.analysis.settling.watching import Watching
from jaxpp.analysis.stability.eigenvalues import Eigenvalues
from jaxpp.engine.coordinates.member import GONE
from jaxpp.engine.coordinates.positions import to_logs
from jaxpp.engine.crossings import Marks, find_crossings, find_jumps
from jaxpp.engine.status import Status
from jaxpp.modeling.dynamics import Role
from jaxpp.simulation.fates import Fate


class Round(Watching):
    def run(self, irregular: bool) -> None:
        self.wandering, self.unrepeated, self.slow = np.zeros((3, self.members.size), bool)
        with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
            self.watch()
            for slide in range(-1, len(self.dynamics.switches or ())):
                self.find_equilibria(self.open(self.steady), slide)
            swings = self.steady & (self.amplitude > limit.AT_REST) & ~self.shrinking
            self.find_cycles(self.open(swings & np.isnan(self.drive)))
            self.find_forced_cycles(self.open(np.isfinite(self.drive)))
            self.measure_cycles(np.flatnonzero(self.out.kind == Kind.CYCLE))
            if self.number and irregular:
                aperiodic = ~self.steady & np.isnan(self.drive) & (self.amplitude > limit.AT_REST)
                self.find_irregular(self.open((self.unrepeated & ~self.slow) | aperiodic))

    def find_equilibria(self, rows: np.ndarray, slide: int) -> None:
        if not rows.size:
            return
        now, resident, fading = self.out.position[rows], self.resident[rows], self.fading[rows]
        face = self.here(rows).at(np.where(resident, now, -np.inf))
        root = linearize(
            self.dynamics, self.plan, face, forcing.FAR_FUTURE, limit.NEWTON_STEPS, slide=slide
        )
        actual = linearize(
            self.dynamics, self.plan, self.here(rows), self.out.t[rows], slide=slide
        ).rates
        size = np.where(self.dynamics.is_log, 1, np.maximum(self.size[rows], limit.SMALLEST_SIZE))
        near = np.where(resident, abs(root.position - now) / size, 0).max(1) < limit.NEAR_THE_ROOT
        jacobian = np.nan_to_num(root.jacobian, posinf=0, neginf=0)
        scale = np.maximum(Eigenvalues.of(jacobian).fastest, limit.FIRST_LENGTH / self.length[rows])
        # Absent species get an eigenvalue far to the left, where it decides nothing.
        diagonal = np.where(
            resident,
            0,
            np.where(
                fading,
                actual if self.dynamics.ratio_dependent else root.rates,
                -limit.OUT_OF_THE_WAY * scale[:, None],
            ),
        )
        full = jacobian + np.nan_to_num(diagonal)[..., None] * np.eye(self.dynamics.size)
        leading = Eigenvalues(self.own_eigenvalues(rows, Eigenvalues.of(full).values)).abscissa
        agrees = self.dynamics.ratio_dependent | (
            abs(actual - root.rates) < -limit.RATES_AGREE * root.rates
        )
        settled = (agrees & (self.out.rate[rows] < 0)).all(1, where=fading)
        rates = np.where(resident, 0, np.where(fading, diagonal, root.rates))
        if not self.dynamics.is_a_flow:
            near &= (self.amplitude[rows] < limit.WITH_ITS_PAST) | (not self.dynamics.delays)
            leading, rates, settled = self.by_their_own_roots(rows, root, root.converged & near)
        sure = root.converged & near & settled & (leading < -limit.STABLE * scale)
        self.conclude(
            rows,
            sure,
            Kind.EQUILIBRIUM,
            exponent=np.where(self.absent[rows].all(1), np.nan, leading),
            rate=rates,
            rate_error=np.zeros_like(now),
            low=root.position,
            high=root.position,
            vanished=np.where(
                self.dynamics.is_log,
                np.isneginf(to_logs(self.dynamics, root.position)),
                self.can_vanish & (root.position <= limit.VANISHED * self.out.top[rows]),
            ),
        )

    def by_their_own_roots(
        self, rows: np.ndarray, root: Local, wanted: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """For a map or a model with delays: the leading rate, all rates, and whether those hold."""
        leading, rates = spectra.abscissae(self.dynamics, root, wanted)
        fading, seen = self.fading[rows], self.out.rate[rows]
        leading = np.maximum(leading, rates.max(1, initial=-np.inf, where=fading))
        agrees = (abs(seen - rates) < -limit.RATES_AGREE * rates) | (
            self.dynamics.having(Role.GROUPED) & (rates < 0)
        )
        agrees |= rates < GONE / 2  # as a parasitoid's without hosts, which falls ever faster
        return (
            leading,
            np.where(self.resident[rows], 0, rates),
            (agrees & (seen < 0)).all(1, where=fading),
        )

    def own_eigenvalues(self, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
        """With those that only return the conserved totals to their levels far to the left."""
        if not (level := self.dynamics.level):
            return values
        own = self.members.levels
        pull = level.pull if own is None else own[rows, -1:]
        return np.where(abs(values + pull) < 1e-6 * pull, -limit.OUT_OF_THE_WAY * pull, values)

    def find_cycles(self, rows: np.ndarray) -> None:
        """The section is at the maxima of the widest swing, or else at a level.

        The slope of a stiff variable is mostly noise, and so is that on the long plateau of a
        slow-fast cycle. One that is neither stiff nor wide shows only by taking long.
        """
        if rows.size and any(jump.condition for jump in self.dynamics.jumps):
            rows = rows[~self.jump_section(rows)]
        by_level = (self.amplitude[rows] > limit.SLOW_FAST) | self.out.stiff[rows]
        self.cross_section(rows, by_level)
        again = np.intersect1d(rows[~by_level], self.open(self.steady))
        if self.number >= limit.FIRST_ROUND_FOR_LEVELS and again.size:
            kept = [a.copy() for a in (self.unrepeated, self.wandering, self.out.spread)]
            self.cross_section(again, np.ones(len(again), bool))
            self.unrepeated, self.wandering, self.out.spread = kept

    def jump_section(self, rows: np.ndarray) -> np.ndarray:
        """Events are the natural section. Returns which members keep having them."""
        out, t = self.out, self.out.t[rows]
        members, t0 = self.resumed(rows)
        times = (t0, t, t + self.length[rows])
        run = find_jumps(self.dynamics, self.plan, members, times, limit.RETURNS)
        self.account(rows, run)
        jumping = np.isfinite(run.t[:, 2])
        if (some := rows[jumping]).size:
            amplitude, zeros = self.amplitude[some], np.zeros(len(some))
            self.judge_returns(some, run.t[jumping], run.position[jumping], amplitude, zeros)
        out.t[rows], out.position[rows] = run.t_end, run.end
        return jumping

    def cross_section(self, rows: np.ndarray, by_level: np.ndarray) -> None:
        if not rows.size:
            return
        out, t, amplitude = self.out, self.out.t[rows], self.amplitude[rows]
        lead = np.arange(self.dynamics.size) == self.swing[rows].argmax(1)[:, None]
        low, high = (np.where(lead, edge[rows], 0) for edge in (out.low, out.high))
        wide = amplitude[:, None] > limit.SLOW_FAST
        level = np.where(wide, high - limit.SLOW_FAST / 4, (low + high) / 2)
        marks = Marks(lead & ~by_level[:, None], lead & by_level[:, None], level)
        members, t0 = self.resumed(rows)
        times, most = (t0, t, t + self.length[rows]), limit.RETURNS
        run = find_crossings(self.dynamics, self.plan, members, marks, times, most, most)
        self.account(rows, run)
        self.judge_returns(rows, run.t, run.position, amplitude, np.zeros(len(rows)))
        out.t[rows], out.position[rows] = run.t_end, run.end
        shortest, longest = (ends.reduce(np.diff(run.t), 1) for ends in (np.fmin, np.fmax))
        typical = self.length[rows] / (limit.FIRST_LENGTH * limit.GROWTH**self.number)
        self.slow[rows] |= (shortest > limit.SLOW_PERIOD * typical) & (
            longest < (1 + limit.SLOW_SCATTER) * shortest
        )

    def find_forced_cycles(self, rows: np.ndarray) -> None:
        if rows.size:
            t, drive = self.out.t[rows], self.drive[rows]
            position, last_period = self.strobed(rows), self.out.period.copy()
            times = t[:, None] + drive[:, None] * np.arange(position.shape[1])
            self.judge_returns(
                rows,
                times,
                position,
                np.minimum(self.amplitude[rows], limit.FORCED_SWING),
                np.full(len(rows), np.nan),
            )
            # A pulse may empty a population that its past refills, and hide its fall from a strobe.
            is_hidden = self.sinking[rows].any(1) & bool(
                self.dynamics.delays and self.dynamics.jumps
            )
            self.out.kind[rows[is_hidden]] = Kind.UNDETERMINED
            self.out.fate[rows[is_hidden]] = Fate.UNDETERMINED
            is_a_point = self.steady[rows] & (self.out.returns[rows] == 1)  # a map's fixed point
            self.out.kind[rows[is_a_point]] = Kind.UNDETERMINED
            # Under forcing the leading exponent is not 0, and shows whether the cycle attracts.
            cycles = rows[self.out.kind[rows] == Kind.CYCLE]
            if cycles.size:
                exponents = self.exponents(cycles, limit.FORCED_PERIODS * self.out.period[cycles])[
                    0
                ][:, 0]
                self.out.exponent[cycles] = exponents
                # A start with one year class, or with like patches, never leaves one that repels.
                is_held = np.isclose(last_period[cycles], self.out.period[cycles])
                is_held &= exponents * self.length[cycles] > limit.HELD
                repels = exponents * self.out.period[cycles] > limit.REPELS
                self.out.kind[cycles[repels & ~is_held]] = Kind.UNDETERMINED
                self.unrepeated[cycles] = False

    def strobed(self, rows: np.ndarray) -> np.ndarray:
        """The positions at the next whole periods. A map has long cycles, and cheap steps."""
        (members, t0), t, span = self.resumed(rows), self.out.t[rows], WINDOWS * self.drive[rows]
        absent, parts = self.absent[rows], list[np.ndarray]()
        for _ in range(limit.STROBES_OF_A_MAP if self.dynamics.next else 1):
            run = run_windows(self.dynamics, self.plan, members, t0, t, span)
            self.account(rows, run)
            if parts:  # an absent species' growth is counted from 0 in each part
                parts.append(run.position[:, 1:] + np.where(absent, parts[-1][:, -1], 0)[:, None])
            else:
                parts.append(run.position)
            members = members.at(np.where(absent, -np.inf, run.position[:, -1]))
            t = t0 = t + span
        return np.hstack(parts)

    def measure_cycles(self, rows: np.ndarray) -> None:
        """Their ranges so far are from before they repeated, and may hold a transient."""
        if rows.size:
            out, t = self.out, self.out.t[rows]
            run = run_windows(
                self.dynamics, self.plan, *self.resumed(rows), t, 2 * out.period[rows]
            )
            is_new = self.resident[rows] & (run.status == Status.OK)[:, None]
            out.low[rows] = np.where(is_new, run.low.min(1), out.low[rows])
            out.high[rows] = np.where(is_new, run.high.max(1), out.high[rows])

    def judge_returns(
        self,
        rows: np.ndarray,
        t: np.ndarray,
        position: np.ndarray,
        amplitude: np.ndarray,
        exponent: np.ndarray,
    ) -> None:
        resident = self.resident[rows][:, None]
        points = np.where(resident, position / self.size[rows][:, None], 0 * t[..., None])
        if self.dynamics.delays:  # a position is not the whole state, and may be the section's own
            gaps = np.diff(t, axis=1)
            gaps = np.column_stack([gaps[:, 0], gaps]) / np.fmax.reduce(gaps, 1)[:, None]
            points = np.dstack([points, gaps * amplitude.clip(max=1)[:, None] / 10])[:, 1:]
        distances = recurrence.gaps(points, limit.RETURNS // 2 - 1)
        noise = (
            limit.NOISE_PER_STEP
            * self.plan.rtol
            * np.sqrt(self.out.steps[rows].clip(*limit.NOISY_STEPS))
        )
        returns = recurrence.least_period(
            distances, np.maximum(limit.REPEATS * np.minimum(amplitude, 1), noise), limit.CONTRAST
        )
        index, last = np.arange(len(rows)), np.isfinite(t).sum(1) - 1
        period = t[index, last] - t[index, last - returns.clip(0)]
        gained = (position[index, last] - position[index, last - returns.clip(0)]) / period[:, None]
        rates = np.where(self.dynamics.is_log, np.where(resident[:, 0], 0, gained), np.nan)
        # One that fell from an overshoot and has levelled off is not lost.
        still_fading = rates * self.length[rows, None] < -limit.FADING
        sure = (
            (returns > 0)
            & still_fading.all(1, where=self.fading[rows])
            & (self.out.status[rows] == Status.OK)
        )
        error = np.broadcast_to((limit.CYCLE_RATE_ERROR / period)[:, None], rates.shape)
        self.conclude(
            rows,
            sure,
            Kind.CYCLE,
            period=period,
            returns=returns,
            rate=rates,
            rate_error=error,
            exponent=exponent,
        )
        self.unrepeated[rows] = (last >= limit.FEWEST_RETURNS) & (
            distances[:, :2].min(1) > limit.NOT_CLOSE * np.minimum(amplitude, 1)
        )
        # On a torus the returns fill a curve of lasting size, and no short lag comes close.
        spread = (np.fmax.reduce(points, 1) - np.fmin.reduce(points, 1)).max(1)
        self.wandering[rows] = (
            (abs(spread / self.out.spread[rows] - 1) < limit.SAME_SPREAD)
            & (distances[:, : limit.SHORT_LAGS].min(1) > limit.NOT_CLOSE * spread)
            & (spread > limit.AT_REST)
        )
        self.out.spread[rows] = spread

    def exponents(
        self, rows: np.ndarray, length: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, Stretches]:
        """The two leading exponents of the species that are present, and their errors."""
        t, system = self.out.t[rows], framed(self.dynamics, min(2, most_exponents(self.dynamics)))
        members, t0 = self.resumed(rows)
        away = -(limit.FIRST_LENGTH * limit.GROWTH**self.number / self.length[rows])[:, None]
        shift = np.where(
            self.absent[rows], away, np.where(self.fading[rows], self.out.rate[rows], 0)
        )
        # With a frame an implicit solver is very slow, so only known stiffness calls for it.
        plan = self.plan if self.out.stiff[rows].any() else replace(self.plan, chosen_solver=True)
        run = stretching(system, plan, members, (t0, t + limit.ALIGNING * length, length), shift)
        self.account(rows, run)
        return *time_mean(run.integrals, length), run

    def find_irregular(self, rows: np.ndarray) -> None:
        rows = rows[self.level[rows].all(1, where=self.resident[rows])]
        if not rows.size:
            return
        length = self.length[rows] * limit.EXPONENT_ROUNDS
        exponents, error, run = self.exponents(rows, length)
        rates, rate_error = time_mean(np.where(self.dynamics.is_log, run.position, np.nan), length)
        lost = (rates < -limit.LOST_ERRORS * rate_error).all(1, where=self.fading[rows])
        kept = (abs(rates) < limit.KEPT_ERRORS * rate_error + 1 / length[:, None]).all(
            1, where=self.resident[rows] & self.dynamics.is_log
        )
        # Stretching must go on to the end of the run, or the chaos was only a transient.
        quarters = np.diff(run.integrals[:, :: WINDOWS // 4, 0], axis=1)
        chaos = (
            (exponents[:, 0] > limit.CHAOS_ERRORS * error[:, 0])
            & (quarters.min(1) > limit.STRETCH_PER_QUARTER)
            & (quarters.sum(1) > limit.STRETCH_IN_ALL)
        )
        flat = abs(exponents) * length[:, None] < limit.NO_STRETCH
        torus = np.where(np.isfinite(self.drive[rows]), flat[:, 0], flat.all(1) & self.steady[rows])
        torus &= self.wandering[rows] & (self.number >= limit.FIRST_ROUND_FOR_TORI)
        self.out.exponent[rows] = exponents[:, 0]
        for kind, sure in ((Kind.CHAOS, chaos), (Kind.TORUS, torus)):
            self.conclude(rows, sure & lost & kept, kind, rate=rates, rate_error=rate_error)
        self.out.t[rows] += (1 + limit.ALIGNING) * length
        self.out.position[rows] = np.where(self.absent[rows], -np.inf, run.position[:, -1])
