"""Periodic orbits by multiple shooting: the legs of one orbit are the members of one batch."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from jaxpp.analysis.cycles.legs import push_forward
from jaxpp.analysis.exponents.windows import WINDOWS, run_windows
from jaxpp.engine.ensemble import Members, members_of
from jaxpp.engine.kernels import scalar_names
from jaxpp.engine.options import Plan
from jaxpp.modeling.dynamics import Dynamics, Role
from jaxpp.modeling.model import Model

LEGS = WINDOWS
MOST_LEGS = 1024
_PATIENCE = 8  # Newton steps without a smaller miss
_LEG_STEPS = 50_000  # a leg that needs more has left the orbit


class Legs(NamedTuple):
    """The flow along each leg, in the variables that are present."""

    end: np.ndarray  # (legs, present)
    start_motion: np.ndarray
    end_motion: np.ndarray
    by_start: np.ndarray  # (legs, present, present)
    by_parameter: np.ndarray  # (legs, present, parameters)
    gains: np.ndarray  # (legs, variables): the log growth of those that are absent
    by_rare: np.ndarray  # (legs, variables, variables): its derivatives, for absent groups


@dataclass(frozen=True)
class Orbit:
    """Points at equal times round an orbit, in solver coordinates; absent species are -inf."""

    nodes: np.ndarray
    period: float

    @property
    def present(self) -> np.ndarray:
        return np.isfinite(self.nodes[0])

    @property
    def points(self) -> np.ndarray:
        return self.nodes[:, self.present]

    def moved(self, points: np.ndarray, period: float) -> "Orbit":
        nodes = np.full((len(points), len(self.present)), -np.inf)
        nodes[:, self.present] = points
        return Orbit(nodes, period)


@dataclass(frozen=True)
class Shooter:
    """Shoots one model's legs. `values` are those of the `parameters` that may vary."""

    model: Model
    dynamics: Dynamics
    plan: Plan
    parameters: tuple[str, ...] = ()

    def members(self, position: np.ndarray, values: np.ndarray | None) -> Members:
        """`values` has shape (parameters,) or (members, parameters)."""
        varied = None if values is None else dict(zip(self.parameters, values.T))
        return members_of(self.model, position, varied)

    def beat(self, drive: float | None) -> float | None:
        """What a cycle's period is a multiple of. For a map without seasons that is one step."""
        return drive or (1.0 if self.dynamics.next else None)

    def can_refine(self, orbit: Orbit) -> bool:
        """A step of a map cannot be cut."""
        return len(orbit.nodes) < (
            min(orbit.period, MOST_LEGS) if self.dynamics.next else MOST_LEGS
        )

    def _pushed(
        self, orbits: Sequence[Orbit], values: np.ndarray | None, share: float, seeds: np.ndarray
    ) -> np.ndarray | None:
        """`Leg.values` by orbit, leg and seed. A seed has the variables, then the parameters."""
        count, size = len(orbits[0].nodes), self.dynamics.size
        if not all(np.isfinite(one.points).all() and 0 < one.period < np.inf for one in orbits):
            return None
        names = scalar_names(self.dynamics)
        by_parameter = np.zeros((len(seeds), len(names)))
        for column, name in enumerate(self.parameters, size):
            by_parameter[:, [own == name for own in names]] = seeds[:, [column]]
        orbit, leg, seed = np.indices((len(orbits), count, len(seeds))).reshape(3, -1)
        step = np.array([one.period / count for one in orbits])[orbit]
        nodes = np.array([one.nodes for one in orbits])[orbit, leg]
        run = push_forward(
            self.dynamics,
            replace(self.plan, max_steps=_LEG_STEPS),
            self.members(nodes, None if values is None else np.atleast_2d(values)[orbit]),
            (step * leg, step * (leg + share)),
            seeds[seed, :size],
            by_parameter[seed],
        )
        shape = (len(orbits), count, len(seeds), 4, -1)
        return None if run.status.any() else run.values.reshape(shape)

    def part_way(
        self, orbit: Orbit, share: float, values: np.ndarray | None = None
    ) -> np.ndarray | None:
        """The points after a share of each leg."""
        still = np.zeros((1, self.dynamics.size + len(self.parameters)))
        pushed = self._pushed([orbit], values, share, still)
        return None if pushed is None else pushed[0, :, 0, 0][:, orbit.present]

    def legs(self, orbit: Orbit, values: np.ndarray | None = None) -> Legs | None:
        """None if any fails."""
        found = self.legs_of_each([orbit], values)
        return found[0] if found else None

    def legs_of_each(
        self, orbits: Sequence[Orbit], values: np.ndarray | None, by_parameter: bool = True
    ) -> list[Legs] | None:
        """For orbits with as many nodes in one face, each with its row of `values`."""
        count, here = len(orbits[0].nodes), orbits[0].present
        # One member per leg and direction: each present or grouped variable, then the parameters.
        seeded = here | self.dynamics.having(Role.GROUPED)
        wanted = np.append(seeded, np.full(len(self.parameters), by_parameter)).astype(bool)
        seeds = np.eye(len(wanted))[wanted] if wanted.any() else np.zeros((1, len(wanted)))
        if (pushed := self._pushed(orbits, values, 1.0, seeds)) is None:
            return None
        found = []
        for own in pushed:
            end, start_motion, end_motion = np.moveaxis(own[:, 0, :3][..., here], 1, 0)
            columns = own[:, :, 3].transpose(0, 2, 1)
            tangents = np.zeros((count, len(here), len(here)))
            tangents[..., seeded] = columns[..., : seeded.sum()]
            inner, by_value = tangents[:, here][..., here], columns[:, here, seeded.sum() :]
            gains = own[:, 0, 0]
            found.append(Legs(end, start_motion, end_motion, inner, by_value, gains, tangents))
        return found

    def trace(self, start: np.ndarray, period: float) -> Orbit:
        """A first guess: the trajectory from `start` for one period."""
        run = run_windows(self.dynamics, self.plan, self.members(start[None], None), 0, 0, period)
        return Orbit(np.where(np.isneginf(start), -np.inf, run.position[0, :-1]), period)

    def refined(self, orbit: Orbit, values: np.ndarray | None = None) -> Orbit | None:
        """The same orbit with twice the legs."""
        halves = self.part_way(orbit, 0.5, values)
        if halves is None:
            return None
        points = np.stack([orbit.points, halves], 1).reshape(
            2 * len(orbit.nodes), orbit.present.sum()
        )
        return orbit.moved(points, orbit.period)

    def sizes(self, orbit: Orbit) -> np.ndarray:
        """What distances along each present variable are relative to."""
        species, largest = self.dynamics.is_log[orbit.present], abs(orbit.points).max(0)
        return np.where(species, 1, largest + 1e-6 * largest[~species].max(initial=0) + 1e-12)

    def close(self, orbit: Orbit, free_period: bool) -> tuple[Orbit, Legs] | None:
        """Newton's method, with legs added until each is well conditioned; None if it fails."""
        misses: list[float] = []
        for _ in range(40):
            legs = self.legs(orbit)
            if legs is None:
                return None
            if not orbit.present.any():
                return orbit, legs
            size = self.sizes(orbit)
            stretch = np.linalg.svd(legs.by_start * size / size[:, None], compute_uv=False)
            miss = (legs.end - np.roll(orbit.points, -1, 0)) / size
            closed = abs(miss).max() < 10 * self.plan.rtol * max(1, stretch.max())
            if self.can_refine(orbit) and (
                stretch.max() > 300
                or (closed and stretch.min() < 1e-4 and not self.dynamics.is_hybrid)
            ):
                if (finer := self.refined(orbit)) is None:
                    return None
                orbit = finer
            elif closed:
                return orbit, legs
            elif len(misses) - np.argmin([*misses, abs(miss).max()]) > _PATIENCE:
                return None
            else:
                misses.append(abs(miss).max())
                orbit = self._improved(orbit, legs, miss, size, free_period)
        return None

    def _improved(
        self, orbit: Orbit, legs: Legs, miss: np.ndarray, size: np.ndarray, free_period: bool
    ) -> Orbit:
        from scipy import sparse
        from scipy.sparse.linalg import splu

        matrix, target = matching_matrix(legs, size), -miss.ravel()
        if free_period:
            phase = (legs.start_motion / size).reshape(1, -1)
            longer = (legs.end_motion / size).reshape(-1, 1) * orbit.period / len(miss)
            matrix = sparse.bmat([[matrix, longer], [phase / (np.linalg.norm(phase) or 1), None]])
            target = np.append(target, 0)
        # Slight damping picks the nearest of a family of cycles, as in Lotka and Volterra's model.
        unit = sparse.identity(len(target))
        damped = sparse.bmat([[1e-8 * unit, matrix], [matrix.T, -1e-8 * unit]], "csc")
        step = splu(damped).solve(np.append(target, 0 * target))[len(target) :]
        step /= max(abs(step).max() / 1.5, 2 * abs(step[-1]) if free_period else 0, 1)
        points = orbit.points + step[: miss.size].reshape(miss.shape) * size
        return orbit.moved(points, orbit.period * (np.exp(step[-1]) if free_period else 1))


def matching_matrix(legs: Legs, size: np.ndarray, twist: float = 1.0) -> Any:
    """The derivative of (each leg's end minus the next node) by the nodes, in units of `size`.

    With `twist` -1, the last leg returns to the opposite of the first node.
    """
    from scipy import sparse

    count, width = legs.end.shape
    index = np.arange(count * width).reshape(count, width)
    rows, columns = np.broadcast_arrays(index[:, :, None], index[:, None, :])
    joins = np.where(index // width == count - 1, -twist, -1.0)
    values = np.append(legs.by_start * size / size[:, None], joins)
    places = (np.append(rows, index), np.append(columns, np.roll(index, -1, 0)))
    return sparse.coo_matrix((values, places), (index.size, index.size))
