"""The stationary laws on the boundary of a noisy model, and the invasion rates on them.

A face has a law if its own boundary repels. Runs from all over the face then sample it. Where the
boundary does not repel, runs that keep every resident still count, though noise may end them.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from jaxpp.analysis.attractors.noisy_regimes import fates_in
from jaxpp.analysis.equilibria import invaders
from jaxpp.analysis.equilibria.faces import faces
from jaxpp.analysis.equilibria.records import Equilibrium
from jaxpp.analysis.exponents.windows import WINDOWS, Windows, run_windows
from jaxpp.analysis.permanence import invasion_graph as graph
from jaxpp.analysis.permanence.estimates import estimates
from jaxpp.analysis.permanence.sets import STATIONARY, BoundarySet, borrowed_rates
from jaxpp.analysis.permanence.starts import known_sizes, scattered
from jaxpp.engine.binding import BoundModel
from jaxpp.engine.coordinates.positions import to_state
from jaxpp.engine.options import Plan
from jaxpp.engine.status import Status
from jaxpp.engine.streams import DEFAULT_ACCURACY, Streams
from jaxpp.simulation.fates import Fate
from jaxpp.simulation.noisy_fates import trend

RUNS = 32
_LATE = WINDOWS // 4
_ROUGH_UP_TO, _ROUGH_ACCURACY = 400, 0.016  # most signs are clear from short runs of long steps
_VAST = 1e8  # times a variable's usual size
_MOST_STEPS = 2000  # for each typical time
_AFFORDABLE = 5e8  # variables times steps; a fast noisy variable may need more than its share


class Sample(NamedTuple):
    """Runs from some starts."""

    starts: np.ndarray
    run: Windows
    length: float
    fate: np.ndarray
    accuracy: float


class Law(NamedTuple):
    facts: BoundarySet
    certain: bool  # it lasts for ever, and runs in its face have not kept apart from it
    variance: float  # the most that a rare population's logarithm gains in a unit of time
    length: float  # of the runs


@dataclass
class StationarySampler:
    """Samples the faces of one model. `points` are its equilibria without noise, for a scale."""

    bound: BoundModel
    plan: Plan
    streams: Streams
    points: list[Equilibrium]
    rate: float
    period: float | None
    samples: dict[bytes, Sample] = field(default_factory=dict)
    troubles: dict[tuple[str, ...], Status] = field(default_factory=dict)
    steps: int = 0
    drawn: int = 0  # streams

    def __post_init__(self) -> None:
        self.dynamics = self.bound.dynamics
        self.sizes = np.array([np.median(own) for own in known_sizes(self.bound, self.points)])
        self.faces = [face for face in faces(self.dynamics) if self.dynamics.missing(~face)]

    def sampled(self, starts: np.ndarray, typical_times: float) -> Sample:
        """Each with noise of its own, for whole periods of the forcing in each window."""
        length, unit = typical_times / self.rate, WINDOWS * (self.period or 0)
        length = float(np.ceil(length / unit) * unit) if unit else length
        members, streams = self.bound.members(starts), self.streams
        if (
            typical_times <= _ROUGH_UP_TO
            and streams.accuracy == DEFAULT_ACCURACY
            and not streams.dt
        ):
            streams = replace(streams, accuracy=_ROUGH_ACCURACY)
        members = members._replace(stream=streams.take(self.drawn, self.drawn + len(starts)))
        usual = _MOST_STEPS * length * self.rate / self.fineness
        most = self.plan.max_steps or int(max(usual, _AFFORDABLE / starts.size))
        run = run_windows(self.dynamics, replace(self.plan, max_steps=most), members, 0, 0, length)
        self.drawn, self.steps = self.drawn + len(starts), self.steps + int(run.steps.sum())
        return Sample(
            starts, run, length, fates_in(self.dynamics, starts, run, length)[0], streams.accuracy
        )

    @property
    def fineness(self) -> float:
        """The noise's step, relative to the default."""
        streams = self.streams
        step = 10 * streams.dt * self.rate if streams.dt else 30 * streams.accuracy**0.5
        return min(step, 1) * 0.5**streams.halvings

    def starts(self, chosen: list[np.ndarray]) -> np.ndarray:
        return scattered(self.bound, self.points, np.repeat(chosen, RUNS, 0), self.streams.seed)

    def sample(self, chosen: list[np.ndarray], typical_times: float) -> None:
        """Run these faces, in place of any earlier runs."""
        if not chosen or not len(starts := self.starts(chosen)):
            return
        _, run, length, fate, accuracy = self.sampled(starts, typical_times)
        for face in chosen:
            if (rows := (np.isfinite(starts) == face).all(1)).any():
                self.samples[face.tobytes()] = Sample(
                    starts[rows], run.pick(rows), length, fate[rows], accuracy
                )

    def totals(self, sample: Sample) -> np.ndarray:
        """Log totals, as (runs, edges, populations). The absent have their gains instead."""
        absent, position = np.isneginf(sample.starts[:, None]), sample.run.position
        here = invaders.log_totals(self.dynamics, np.where(absent, -np.inf, position))
        return np.where(np.isneginf(here), invaders.log_totals(self.dynamics, position), here)

    def unbounded(self, sample: Sample) -> np.ndarray:
        late = sample.run.position[:, _LATE:]
        change, error = trend(late.swapaxes(0, 1))
        vast = to_state(self.dynamics, np.where(np.isneginf(sample.starts), -np.inf, late[:, -1]))
        rising = (change > 4 * error) & (abs(vast) > _VAST * self.sizes.max())
        return rising.any(1) | (sample.run.status == Status.DIVERGED)

    def having(self, sample: Sample, fate: Fate) -> np.ndarray:
        """As (runs, populations). A group persists with any of its variables, and dies with all."""
        combine = np.any if fate == Fate.PERSISTING else np.all
        marked = (sample.fate == fate) | ((sample.fate == Fate.ABSENT) & (fate == Fate.DYING))
        return np.transpose(
            [combine(marked[:, own], 1) for own in map(list, self.dynamics.populations.values())]
        )

    def found(self) -> list[Law]:
        """From the runs so far, the smallest faces first."""
        laws: list[Law] = []
        self.troubles.clear()
        for face in (face for face in self.faces if face.tobytes() in self.samples):
            laws += self._of_face(face, [law.facts for law in laws])
        return laws

    def _of_face(self, face: np.ndarray, known: list[BoundarySet]) -> list[Law]:
        dynamics, sample = self.dynamics, self.samples[face.tobytes()]
        residents, missing = (
            invaders.residents(dynamics, self.bound.model.species, face),
            dynamics.missing(~face),
        )
        status = np.where(self.unbounded(sample), Status.DIVERGED, sample.run.status)
        for failure in set(status.tolist()) - {Status.OK, Status.LEFT_DOMAIN}:
            self.troubles[residents] = Status(failure)
        absent = np.array([name in missing for name in dynamics.populations])
        repelled = _is_repelled(
            known, residents, [k for k in dynamics.populations if k not in missing]
        )
        lasting = (
            ~self.having(sample, Fate.DYING) if repelled else self.having(sample, Fate.PERSISTING)
        )
        if not (rows := np.flatnonzero((status == Status.OK) & (lasting | absent).all(1))).size:
            return []
        run, window = sample.run.pick(rows), sample.length / WINDOWS
        if run.luck is None:  # a map keeps no sum of its draws
            run.luck = run.position[..., :0]
        gains = np.diff(self.totals(sample)[rows][:, _LATE:, absent], axis=1) / window
        if not np.isfinite(gains).all():
            self.troubles[residents] = Status.NON_FINITE
            return []
        # Among runs that were chosen by their outcome, luck does not have mean 0.
        fair = repelled and len(rows) == len(status)
        luck, changes = (
            np.diff(a[:, _LATE:], axis=1) * fair for a in (run.luck, run.position[..., face])
        )
        parts = estimates(gains, luck, changes, window, sample.accuracy)
        laws = []
        for part in parts:
            rates, errors = (dict(zip(missing, a.tolist())) for a in (part.rates, part.errors))
            late = run.position[part.runs, _LATE:].reshape(-1, dynamics.size)[:, face]
            central = abs((late - np.median(late, 0)) / (late.std(0) + 1e-300)).sum(1).argmin()
            position = np.full(dynamics.size, -np.inf)
            position[face] = late[central]
            y, borrowed = to_state(dynamics, position), borrowed_rates(missing, rates, errors)
            facts = BoundarySet(residents, STATIONARY, rates, errors, y, borrowed=borrowed)
            all_closed = all((other.rates < -other.errors).all() for other in parts)
            laws.append(
                Law(facts, repelled and all_closed, float(part.variances.max()), sample.length)
            )
        return laws


def _is_repelled(known: list[BoundarySet], residents: tuple[str, ...], names: list[str]) -> bool:
    """Whether the populations `names`, which are those of a face, persist on their own."""

    def own(values: dict[str, float]) -> dict[str, float]:
        return {name: value for name, value in values.items() if name in names}

    below = [
        replace(s, invasion_rates=own(s.invasion_rates), errors=own(s.errors))
        for s in known
        if set(s.residents) <= set(residents) and own(s.errors)
    ]
    if any(s.is_closed for s in below):
        return False
    return graph.weights(below, names) is not None or all(
        graph.repels(part, names) for part in graph.components(below)
    )
