"""A model against data: means, residuals and Jacobians for many candidates at once."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from jaxpp.engine.coordinates.positions import to_state
from jaxpp.engine.ensemble import Members, members_of
from jaxpp.engine.options import Plan
from jaxpp.engine.retries import with_room
from jaxpp.engine.status import Status
from jaxpp.engine.stepping import methods
from jaxpp.fitting import resting
from jaxpp.fitting.objective import Linear
from jaxpp.fitting.observation import sizes
from jaxpp.fitting.observation.interface import ObservationNoise
from jaxpp.fitting.observation.observations import Observations
from jaxpp.fitting.trajectories import Path, Variant, path
from jaxpp.fitting.unknowns import Unknowns
from jaxpp.modeling.members import values_for
from jaxpp.modeling.model import Model

_VALUES_AT_ONCE = 2**23
_PATIENCE = 1000  # explicit steps ahead of a stiff candidate; a fit solves thousands like it
_TRIAL_STEPS = 5000  # in which that must show
_LOOSE_RTOL = 1e-8
_ONE_WAY = np.zeros(1, int)  # where no derivative is wanted


class Means(NamedTuple):
    mean: np.ndarray  # (candidates, replicates, times, columns)
    log_mean: np.ndarray
    slopes: np.ndarray  # of the logarithm where `in_logs`, with one more axis for the unknowns
    steps: np.ndarray


def padded_length(count: int) -> int:
    """Of a kernel's tables, so that data of many lengths share its code."""
    return max(32, 2 ** (count - 1).bit_length())


@dataclass(frozen=True)
class Problem:
    model: Model
    variants: tuple[Variant, ...]
    plan: Plan
    data: Observations
    noise: ObservationNoise
    unknowns: Unknowns
    treatments: dict[str, np.ndarray]  # known values that differ between replicates
    guide: np.ndarray  # what the data suggest of each species
    dispersion: Any = 1.0  # one for all, or one for each column
    at_equilibrium: bool = False  # each series starts there; its unknown start only leads to it

    yardstick = None

    @cached_property
    def is_rough(self) -> bool:
        free = set(self.unknowns.free)
        return any(
            (jump.condition and jump.values) or (jump.times and free & jump.times.reads)
            for variant in self.variants
            for jump in variant.system.dynamics.jumps
        )

    def rise(self, critical: np.ndarray, variance: float) -> np.ndarray:
        return critical**2 * variance + 1e-300

    def loosened(self) -> "Problem":
        return replace(self, plan=replace(self.plan, rtol=max(self.plan.rtol, _LOOSE_RTOL)))

    @cached_property
    def in_logs(self) -> np.ndarray:
        """The columns that are species in every series."""
        species = np.all([own.system.dynamics.is_species for own in self.variants], 0)
        return np.append(species, np.zeros(len(self.data.expressions), bool))

    @cached_property
    def _floor(self) -> np.ndarray:
        """Of each column: 0 for a variable that no series can take below it."""
        kept = np.all([own.system.dynamics.is_non_negative for own in self.variants], 0)
        return np.append(np.where(kept, 0, -np.inf), [-np.inf] * len(self.data.expressions))

    @property
    def columns(self) -> tuple[str, ...]:
        return (*self.model.species, *self.data.expressions)

    def at(self, rtol: float, max_steps: int) -> "Problem":
        """A slow candidate is a bad one, so it fails instead of changing solver."""
        return replace(
            self, plan=replace(self.plan, rtol=rtol, max_steps=max_steps, chosen_solver=True)
        )

    def for_stiff_ones(self) -> "Problem":
        return replace(self, plan=replace(self.plan, solver=methods.IMPLICIT, chosen_solver=True))

    def is_stiff(self, theta: np.ndarray, rtol: float) -> bool:
        """Whether the implicit solver is quicker for any of these candidates, and may be chosen."""
        if self.plan.chosen_solver:
            return False
        trial = replace(
            self, plan=replace(self.plan, rtol=rtol, max_steps=_TRIAL_STEPS, patience=_PATIENCE)
        )
        runs = (trial._run(theta, self.data.t, _ONE_WAY, one) for one in self.variants)
        return any((run.status == Status.STIFF).any() for run in runs)

    def values_of(self, theta: np.ndarray, series: int) -> dict[str, np.ndarray]:
        """One series' fitted parameters and treatments, with a first axis for the candidates."""
        unknowns = self.unknowns
        own = unknowns.values(theta[:, : len(unknowns.guess)])[:, unknowns.entries[series]]
        known = {name: each[series, None] for name, each in self.treatments.items()}
        return known | unknowns.by_name(self.model, own)

    def starts(self, theta: np.ndarray) -> np.ndarray:
        """One candidate's, of shape (series, species), with those that are tied to parameters."""
        values = self.unknowns.values(theta)[self.unknowns.entries]
        y0 = values[:, self.unknowns.own_count :]
        for variant in self.variants:
            system, series = variant
            if self.at_equilibrium:
                members = self.launch(theta[None], variant, _ONE_WAY)[0]
                y0[series] = to_state(system.dynamics, members.position)
            if system.start is None:
                continue
            for i in series:
                own = self.unknowns.by_name(self.model, values[i])
                own |= {name: each[i] for name, each in self.treatments.items()}
                start = values_for(
                    system.start, self.data.t[i, 0], y0[i], self.model.constants, own
                )
                y0[i, list(system.tied)] = start[list(system.tied)]
        return y0

    def lanes(
        self, theta: np.ndarray, variant: Variant, ways: np.ndarray
    ) -> tuple[Members, np.ndarray, dict[str, np.ndarray]]:
        """A member for each candidate, series and way; and how its start and constants change.

        Every constant has a direction, free or not, so one kernel serves all fits of a model.
        """
        unknowns, shapes, logs = self.unknowns, self.model.equations.shapes, variant.system.in_logs
        entries, count = unknowns.entries[variant.series], unknowns.own_count
        values = unknowns.values(theta)
        slopes = np.where(unknowns.is_log, values, unknowns.unit).take(entries, 1)
        values = values.take(entries, 1).reshape(-1, entries.shape[1])
        slopes, starts = slopes.reshape(values.shape), values[:, count:]
        slopes[:, count:] /= np.where(logs, np.where(starts > 0, starts, np.inf), 1)
        with np.errstate(divide="ignore"):
            np.log(starts, out=starts, where=logs)
        # Each parameter's direction is an array of its own to the kernel.
        change = np.zeros((entries.shape[1], len(values), len(ways)))
        change[ways, :, np.arange(len(ways))] = slopes.T[ways]
        change, values = change.reshape(len(change), -1).T, values.repeat(len(ways), 0)
        own = unknowns.by_name(self.model, values)
        if self.treatments:
            series = np.tile(variant.series.repeat(len(ways)), len(theta))
            own |= {name: each[series] for name, each in self.treatments.items()}
        still = {
            k: np.zeros((len(change), *shape))
            for k, shape in shapes.items()
            if k not in unknowns.free
        }
        members = members_of(self.model, values[:, count:], own)
        return members, change[:, count:], still | unknowns.by_name(self.model, change)

    def launch(
        self, theta: np.ndarray, variant: Variant, ways: np.ndarray
    ) -> tuple[Members, np.ndarray, dict[str, np.ndarray]]:
        """As `lanes`, with a start at equilibrium worked out."""
        members, seed, direction = self.lanes(theta, variant, ways)
        if self.at_equilibrium:
            t0 = np.tile(self.data.t[variant.series, 0].repeat(len(ways)), len(theta))
            members, seed = resting.at_rest(variant.system, self.plan, members, t0, direction)
        return members, seed, direction

    def _run(self, theta: np.ndarray, t: np.ndarray, ways: np.ndarray, variant: Variant) -> Path:
        count = t.shape[-1]
        padded = t.take(np.arange(padded_length(count)), -1, mode="clip")
        times = np.empty((len(theta), len(variant.series), len(ways), padded.shape[-1]))
        times[...] = padded[..., variant.series, None, :]
        members, *changes = self.launch(theta, variant, ways)

        def once(members: Members, plan: Plan, own: Any) -> Path:
            return path(
                variant.sensitive, plan, members, own, np.int32(count), 64, {"values": count}
            )

        return with_room(once, members, self.plan, (times.reshape(members.size, -1), *changes))

    def _solved(
        self, theta: np.ndarray, t: np.ndarray, ways: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Values with their tangents, and each candidate's most steps.

        The shape is (candidates, replicates, ways, times, 2, columns).
        """
        count, parts, steps = t.shape[-1], [], np.zeros(len(theta), int)
        for variant in self.variants:
            shape, run = (
                (len(theta), len(variant.series), len(ways)),
                self._run(theta, t, ways, variant),
            )
            parts.append(run.values.reshape(*shape, count, 2, -1))
            steps = np.maximum(steps, run.steps.reshape(len(theta), -1).max(1))
        if len(parts) == 1:
            return parts[0], steps
        order = np.concatenate([variant.series for variant in self.variants]).argsort()
        return np.concatenate(list(map(self._alike, self.variants, parts)), 1)[:, order], steps

    def _alike(self, variant: Variant, values: np.ndarray) -> np.ndarray:
        """A species that another series is stocked with is not kept as a logarithm."""
        species, values = variant.system.dynamics.is_species, values.copy()
        for i in np.flatnonzero(species & ~self.in_logs[: len(species)]):
            values[..., 0, i] = np.exp(values[..., 0, i])
            values[..., 1, i] *= values[..., 0, i]
        return values

    def _with_logs(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        with np.errstate(all="ignore"):
            if self.in_logs.all():
                return np.exp(values), values
            mean = np.where(self.in_logs, np.exp(values), np.maximum(values, self._floor))
            return mean, np.where(self.in_logs, values, np.log(mean))

    def trajectories(
        self, theta: np.ndarray, t: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The means and their logarithms, without the cost of a Jacobian.

        They are at the data's times, or at `t`, of shape (candidates, replicates, times).
        """
        values, _ = self._solved(theta, self.data.t if t is None else t, _ONE_WAY)
        return self._with_logs(values[:, :, 0, :, 0])

    def paths(self, theta: np.ndarray, t: np.ndarray) -> Means:
        """`t` has shape ([candidates,] replicates, times), and each row begins at its t0."""
        ways = self.unknowns.ways
        values, steps = self._solved(theta, t, ways)
        position = values[:, :, 0, :, 0]
        slopes = np.zeros((len(theta), theta.shape[1], *position.shape[1:]))
        series = np.arange(t.shape[-2])[:, None]
        slopes[:, self.unknowns.entries[:, ways], series] = values[..., 1, :]
        slopes[:, self.unknowns.fixed] = 0
        return Means(*self._with_logs(position), slopes.transpose(0, 2, 3, 4, 1), steps)

    def compared(
        self, observed: np.ndarray, mean: np.ndarray, log_mean: np.ndarray, seen: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The cost of the values at `seen`, their residuals, and the weights of their slopes."""
        noise, column = self.noise, np.nonzero(seen)[2]
        spread = (
            self.dispersion[column]
            if noise.counts and np.ndim(self.dispersion)
            else self.dispersion
        )
        with np.errstate(all="ignore"):
            cost, residuals, weight = noise.linearized(observed, mean, log_mean, spread)
            if not self.in_logs.all():
                plain = noise.plain_weight(weight, mean)
                weight = np.where(self.in_logs[column], weight, plain)
            if noise.sizes != "shared" and not noise.counts:
                factor = sizes.weights(self.data, noise, residuals, seen)
                residuals, weight = residuals * factor, weight * factor
                cost = residuals**2
            return cost.sum(-1), residuals, weight

    def linearize(
        self, theta: np.ndarray, data: np.ndarray | None = None, share: float = 1.0
    ) -> Linear:
        """Against the first `share` of the times; `data` gives each candidate its own values."""
        if len(theta) != 1 or data is not None or share < 1:
            return self._linearized(theta, data, share)
        return Linear(*map(np.copy, self._at_one(theta.tobytes())))

    @cached_property
    def _at_one(self) -> Callable[[bytes], Linear]:
        """The search, the errors and the intervals each ask for the optimum's."""
        return lru_cache(2)(lambda theta: self._linearized(np.frombuffer(theta)[None], None, 1.0))

    def _linearized(self, theta: np.ndarray, data: np.ndarray | None, share: float) -> Linear:
        count = max(int(np.ceil(share * self.data.t.shape[1])), 2)
        most = max(_VALUES_AT_ONCE // (self.data.y.size * theta.shape[1]), 1)
        if len(theta) > most:
            cuts = [slice(i, i + most) for i in range(0, len(theta), most)]
            parts = [
                self.linearize(theta[cut], None if data is None else data[cut], share)
                for cut in cuts
            ]
            return Linear(*map(np.concatenate, zip(*parts)))
        seen, paths = self.data.seen[:, :count], self.paths(theta, self.data.t[:, :count])
        observed = self.data.y[:, :count][seen] if data is None else data
        mean, log_mean = paths.mean[:, seen], paths.log_mean[:, seen]
        cost, residuals, weight = self.compared(observed, mean, log_mean, seen)
        with np.errstate(all="ignore"):
            jacobian = paths.slopes[:, seen] * weight[..., None]
            usable = (abs(jacobian).max((1, 2)) < 1e100) & (cost < 1e200)
        return Linear(np.where(usable, np.maximum(cost, 0), np.inf), residuals, jacobian)

    def costs(self, theta: np.ndarray) -> np.ndarray:
        cost = self.compared(self.data.values, *self.means(theta), self.data.seen)[0]
        return np.where(cost < 1e200, np.maximum(cost, 0), np.inf)

    def means(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The means at the observations, and their logarithms."""
        mean, log_mean = self.trajectories(theta)
        return mean[:, self.data.seen], log_mean[:, self.data.seen]
