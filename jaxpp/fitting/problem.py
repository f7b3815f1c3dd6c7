"""A model against data: means, residuals and Jacobians for many candidates at once."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpp.engine.coordinates import to_position, to_state
from jaxpp.engine.ensemble import Members, members_of
from jaxpp.engine.kernels import Kernel, Lane
from jaxpp.engine.options import Plan
from jaxpp.engine.records import Record
from jaxpp.engine.stepping.sensitivities import Sensitive
from jaxpp.engine.system import State, System
from jaxpp.fitting.noise import Noise
from jaxpp.fitting.observations import Observations
from jaxpp.fitting.unknowns import Unknowns
from jaxpp.modeling.dynamics import Dynamics
from jaxpp.modeling.model import Model

_VALUES_AT_ONCE = 2**23


class _Path(Record):
    values: np.ndarray  # (times, 2, species): the position and its tangent
    steps: np.ndarray


@Kernel
def _path(lane: Lane, own: tuple[Array, Array, dict[str, Array]], count: Array) -> _Path:
    """A trajectory at the data's times, and its derivative along one direction of the unknowns."""
    system, (times, seed, direction) = lane.system, own
    stepper, position = lane.begin((None, direction))

    def read(walker: Any) -> Any:
        here = system.located(walker.state.position, stepper.member)
        return jnp.where(
            walker.ok, jnp.stack([here, system.unpack(walker.state.extra[1].position)]), jnp.nan
        )

    walker = stepper.start(
        times[0], State(position, (None, State(system.pack(seed)))), times[count - 1]
    )
    walker, values = stepper.visit(walker, times, count, read)
    return _Path.traced(values=values, steps=walker.steps)


class Linear(NamedTuple):
    """The cost near each candidate: it falls by about |r|² - |r - J step|²."""

    cost: np.ndarray  # (candidates,), infinite where the solve failed
    residuals: np.ndarray  # (candidates, observations)
    jacobian: np.ndarray  # (candidates, observations, unknowns)


class Paths(NamedTuple):
    mean: np.ndarray  # (candidates, replicates, times, species)
    log_mean: np.ndarray
    slopes: np.ndarray  # of the position, with one more axis for the unknowns
    steps: np.ndarray


@dataclass(frozen=True)
class Problem:
    model: Model
    dynamics: Dynamics
    plan: Plan
    data: Observations
    noise: Noise
    unknowns: Unknowns
    treatments: dict[str, np.ndarray]  # known values that differ between replicates
    dispersion: Any = 1.0

    def at(self, rtol: float, max_steps: int) -> "Problem":
        """A slow candidate is a bad one, so it fails instead of changing solver."""
        return replace(
            self, plan=replace(self.plan, rtol=rtol, max_steps=max_steps, chosen_solver=True)
        )

    def members(
        self, theta: np.ndarray, position: np.ndarray, candidate: np.ndarray, replicate: np.ndarray
    ) -> Members:
        values = self.unknowns.by_name(self.model, self.unknowns.values(theta)[candidate])
        return members_of(
            self.model, position, values | {k: v[replicate] for k, v in self.treatments.items()}
        )

    def directions(
        self, theta: np.ndarray, candidate: np.ndarray, entry: np.ndarray
    ) -> dict[str, np.ndarray]:
        """How every constant, free or not, changes with an unknown; so one kernel serves all."""
        change = self.unknowns.slopes(theta)[candidate] * (
            entry[:, None] == np.arange(theta.shape[1])
        )
        still = {
            name: np.zeros((len(entry), *shape))
            for name, shape in self.model.equations.shapes.items()
        }
        return still | self.unknowns.by_name(self.model, change)

    def _solved(self, theta: np.ndarray, t: np.ndarray, ways: int) -> tuple[np.ndarray, np.ndarray]:
        """Positions with their tangents along the first `ways` directions, and the steps taken.

        The shape is (candidates, replicates, ways, times, 2, species).
        """
        (replicates, count), size, params = t.shape[-2:], self.dynamics.size, self.unknowns.count
        shape = (len(theta), replicates, ways)
        candidate, replicate, direction = np.indices(shape).reshape(3, -1)
        entry = np.where(direction < params, direction, direction + size * replicate)
        y0, dy0 = (
            f(theta)[:, params:].reshape(-1, replicates, size)[candidate, replicate]
            for f in (self.unknowns.values, self.unknowns.slopes)
        )
        seed = (direction[:, None] - params == np.arange(size)) * np.where(
            self.dynamics.is_species, dy0 / np.where(y0 > 0, y0, np.inf), dy0
        )
        padded = t.take(np.arange(max(32, 2 ** (count - 1).bit_length())), -1, mode="clip")
        times = np.broadcast_to(padded, (*shape[:2], padded.shape[-1]))[candidate, replicate]
        run = _path(
            Sensitive(self.dynamics, System(self.dynamics)),
            self.plan,
            self.members(theta, to_position(self.dynamics, y0), candidate, replicate),
            (times, seed, self.directions(theta, candidate, entry)),
            np.int32(count),
            width=64,
            rows={"values": count},
        )
        values = run.values.reshape(*shape, count, 2, size)
        return values, run.steps.reshape(len(theta), -1).max(1)

    def _with_logs(self, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean = to_state(self.dynamics, position)
        with np.errstate(divide="ignore", invalid="ignore"):
            return mean, np.where(self.dynamics.is_species, position, np.log(mean))

    def trajectories(
        self, theta: np.ndarray, t: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The means and their logarithms, without the cost of a Jacobian.

        They are at the data's times, or at `t`, of shape (candidates, replicates, times).
        """
        values, _ = self._solved(theta, self.data.t if t is None else t, 1)
        return self._with_logs(values[:, :, 0, :, 0])

    def paths(self, theta: np.ndarray, t: np.ndarray) -> Paths:
        """`t` has shape (replicates, times), and each row begins at that replicate's t0."""
        size, params = self.dynamics.size, self.unknowns.count
        values, steps = self._solved(theta, t, params + size)
        position, tangents = values[:, :, 0, :, 0], np.moveaxis(values[..., 1, :], 2, -1)
        slopes = np.zeros((*position.shape, theta.shape[1]))
        slopes[..., :params] = tangents[..., :params]
        for one in range(len(t)):
            own = slice(params + one * size, params + (one + 1) * size)
            slopes[:, one, ..., own] = tangents[:, one, ..., params:]
        return Paths(*self._with_logs(position), slopes, steps)

    def linearize(
        self, theta: np.ndarray, data: np.ndarray | None = None, share: float = 1.0
    ) -> Linear:
        """Against the first `share` of the times; `data` gives each candidate its own values."""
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
        species = np.broadcast_to(self.dynamics.is_species, seen.shape)[seen]
        mean, observed = paths.mean[:, seen], self.data.y[:, :count][seen] if data is None else data
        with np.errstate(all="ignore"):
            cost, residuals, weight = self.noise.linearized(
                observed, mean, paths.log_mean[:, seen], self.dispersion
            )
            weight = np.where(species, weight, 1 if self.noise.name == "normal" else weight / mean)
            jacobian = np.where(self.unknowns.fixed, 0, paths.slopes[:, seen] * weight[..., None])
            usable = (abs(jacobian).max((1, 2)) < 1e100) & (cost.sum(1) < 1e200)
        return Linear(np.where(usable, np.maximum(cost.sum(1), 0), np.inf), residuals, jacobian)

    def means(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The means at the observations, and their logarithms."""
        paths = self.paths(theta, self.data.t)
        return paths.mean[:, self.data.seen], paths.log_mean[:, self.data.seen]
