"""Orbits from saddle to saddle in a plane, as the zeros of the gap between two separatrices.

The unstable one is followed forward and the stable one backward, each to where a chosen variable
turns. There both cross that variable's nullcline at right angles to its axis, so the difference in
it measures the gap, and that section follows the loop however it grows or shrinks.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxpp.analysis.continuation.arclength import Curve, Point
from jaxpp.analysis.continuation.conditions import with_condition
from jaxpp.analysis.continuation.endings import Ending
from jaxpp.analysis.continuation.steady import Family, SteadyCurve, returns_to_start
from jaxpp.analysis.equilibria.expansions import in_users_variables
from jaxpp.analysis.equilibria.linearization import Local
from jaxpp.analysis.planar import saddles
from jaxpp.engine.coordinates.positions import to_position, to_state
from jaxpp.engine.crossings import Marks

_LONGEST = 400  # a separatrix is followed for so many of its saddle's slower times
_TURNS = 4  # of the variable, among which the meeting is sought
_CLEAR = 0.01  # of the loop's extent: a turn that is nearer to a saddle is no section
_ASTRAY = 0.35  # of the same: a turn that is further from the last meeting is another one
_FADED = 2e-3  # of the greatest product of a saddle's eigenvalues along the curve
_REMAINING = 1e-3  # of the spans: the way to where that product would be 0
_LEAST_EXTENT = 0.1  # of the state; a start any nearer to its saddle is lost in the solver's error
_SLOPE_STEP = 1e-6


class Loop(NamedTuple):
    """What tells one connection from any other. Pairs are for the source and the target."""

    variable: int
    sense: float  # 1 where it has its maximum, -1 its minimum
    meeting: float  # its value there
    extent: np.ndarray  # of each variable; 0 outside the plane
    directions: np.ndarray  # in which the two separatrices leave their saddles
    turns: int = _TURNS  # that either makes up to the meeting
    product: float = np.nan  # the smaller of the saddles' products of eigenvalues
    contraction: float = np.nan  # the product of their ratios, the stable over the unstable
    borders: np.ndarray | None = None


class Connection(Curve):
    """z is the position of the source, that of the target if it is another, and the parameters."""

    longest_step = 0.03
    tolerance = 1e-8
    most_steps = 400

    def __init__(self, setting: Family, present: np.ndarray, faces: Sequence[np.ndarray]) -> None:
        self.setting, self.present, self.parameters = setting, present, len(setting.axes)
        self.saddles = [SteadyCurve(setting, face) for face in faces]
        self.kind = "homoclinic" if len(faces) == 1 else "heteroclinic"
        stops = np.cumsum([saddle.count for saddle in self.saddles])
        units = stops[-1] + np.arange(self.parameters)
        self.entries = [np.append(own, units) for own in np.split(np.arange(stops[-1]), stops[:-1])]

    def state(self, z: np.ndarray) -> np.ndarray:
        """Of the source."""
        return to_state(self.setting.dynamics, self.saddles[0].position(z[..., self.entries[0]]))

    def weights(self, z: np.ndarray) -> np.ndarray:
        weights = np.ones(len(z))
        for saddle, own in zip(self.saddles, self.entries):
            weights[own] = saddle.weights(z[own])
        return weights

    def features(self, point: Point) -> np.ndarray:
        return self.saddles[0].features(Point(point.z[self.entries[0]], point.tangent))

    def _surface(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """That both saddles are equilibria."""
        shifts = np.eye(len(z))[-self.parameters :] * _SLOPE_STEP
        rows, residuals, blocks = z + np.vstack([0 * z, shifts, -shifts]), [], []
        for saddle, own in zip(self.saddles, self.entries):
            local, jacobians = saddle.local(rows[:, own])
            rates, block = local.rates[:, saddle.present], np.zeros((saddle.count, len(z)))
            more, less = np.split(rates[1:], 2)
            block[:, own] = np.hstack([jacobians[0], (more - less).T / (2 * _SLOPE_STEP)])
            residuals.append(rates[0])
            blocks.append(block)
        return np.concatenate(residuals), np.vstack(blocks)

    def _gaps(self, rows: np.ndarray, loop: Loop) -> tuple[np.ndarray, Loop] | None:
        """For each row of z; and the loop as it is at the first."""
        setting, i = self.setting, loop.variable
        roots = [saddle.local(rows[:, own])[0] for saddle, own in zip(self.saddles, self.entries)]
        values, directions, turns, spectra = [], [], [], []
        for is_forward, local, last in zip((True, False), (roots[0], roots[-1]), loop.directions):
            y = to_state(setting.dynamics, local.position)
            pairs = [_departures(setting, local.pick(k), loop.extent) for k in range(len(rows))]
            if None in pairs:
                return None
            rates = np.array([[one.rate for one in pair or ()] for pair in pairs])
            ways = np.array([pair[is_forward].direction for pair in pairs if pair])
            ways *= np.sign(ways @ (last / np.where(self.present, loop.extent, 1) ** 2))[:, None]
            for most in dict.fromkeys((loop.turns, _TURNS)):
                starts, length = y + saddles.OFFSET * ways, _LONGEST / abs(rates).min()
                found = _turns(setting, is_forward, starts, loop, length, most, rows)
                misses = np.nan_to_num(abs(found - loop.meeting), nan=np.inf)
                if misses.min(1).max() < _ASTRAY * loop.extent[i]:
                    break
            else:
                return None
            values.append(found[np.arange(len(rows)), misses.argmin(1)])
            directions.append(ways[0])
            turns.append(misses[0].argmin() + 1)
            spectra.append(abs(rates[0]))
        leaving, arriving = values
        with np.errstate(divide="ignore", invalid="ignore"):
            is_log = setting.dynamics.is_log[i]
            gaps = np.log(leaving / arriving) if is_log else (leaving - arriving) / loop.extent[i]
        growth = abs(leaving[0] - self.state(rows[0])[i]) / loop.extent[i]
        return gaps, loop._replace(
            meeting=leaving[0],
            extent=loop.extent * growth,
            directions=np.array(directions),
            turns=int(max(turns)),
            product=np.prod(spectra, 1).min(),
            contraction=np.divide(*np.prod(spectra, 0)),
        )

    def evaluate(self, z: np.ndarray, near: Point) -> Any:
        loops = []

        def condition(rows: np.ndarray) -> np.ndarray | None:
            gaps, loop = self._gaps(rows, near.detail) or (None, None)
            loops.append(loop)
            return gaps

        surface = self._surface(z)
        if not np.isfinite(surface[1]).all():
            return None
        found = with_condition(z, surface, self.weights(z), near.detail.borders, condition)
        return found and loops[0] and (*found[:2], loops[0]._replace(borders=found.borders))

    def tests(self, point: Point) -> dict[tuple[str, str | None], float]:
        return {}

    def ending(self, points: list[Point]) -> Ending | None:
        """A saddle turns into a saddle-node; at a Bogdanov-Takens point its loop shrinks too."""
        loops = [point.detail for point in points]
        step, fall = (
            abs(points[-1].z - points[-2].z)[-2:].max(),
            loops[-2].product - loops[-1].product,
        )
        is_faded = loops[-1].product < _FADED * max(loop.product for loop in loops)
        if is_faded and loops[-1].product * step < _REMAINING * fall:
            sizes = [loop.extent.max() for loop in loops]
            return Ending.AT_A_POINT if sizes[-1] < 0.1 * max(sizes) else Ending.MEETS_SADDLE_NODE
        return Ending.CLOSES if returns_to_start(self, points) else None

    def attracts(self, point: Point) -> bool:
        """Whether the cycles beside it are stable in their plane, by its saddles' eigenvalues."""
        return bool(point.detail.contraction > 1)

    def located(self, seed: Point) -> Point | None:
        """With one parameter, the connection is a point. Newton's method finds it."""
        for _ in range(12):
            if (found := self.evaluate(seed.z, seed)) is None:
                return None
            change = -np.linalg.lstsq(
                found[1] / (sizes := abs(found[1]).max(1))[:, None], found[0] / sizes
            )[0]
            seed = Point(seed.z + change, seed.tangent, found[2])
            if np.linalg.norm(self.weights(seed.z) * change) < self.tolerance:
                return seed
        return None


def _departures(
    setting: Family, root: Local, extent: np.ndarray
) -> tuple[saddles.Departure, saddles.Departure] | None:
    jacobian, y = in_users_variables(root), to_state(setting.dynamics, root.position)
    extent = np.maximum(extent, _LEAST_EXTENT * abs(y) * (extent > 0))
    return None if jacobian is None else saddles.departures(setting.dynamics, y, jacobian, extent)


def _turns(
    setting: Family,
    is_forward: bool,
    starts: np.ndarray,
    loop: Loop,
    length: float,
    most: int,
    z: np.ndarray,
) -> np.ndarray:
    """The variable's first few turning values on the orbit from each start."""
    marks = Marks(slope=loop.sense * setting.dynamics.mask([loop.variable]))
    flow = setting.flows[is_forward]
    return flow.crossings(starts, marks, length, most, setting.varied(z))[1][..., loop.variable]


def connections_near(
    setting: Family,
    present: np.ndarray,
    points: Sequence[tuple[np.ndarray, np.ndarray]],
    units: np.ndarray,
    extremes: np.ndarray,
) -> Iterator[tuple[Connection, Point]]:
    """Guesses at the connections that reach as low or as high as the two rows of `extremes`.

    `points` are equilibria in or on the edge of the face, each a state with its Jacobian.
    """
    dynamics, extent = setting.dynamics, np.ptp(extremes, axis=0) * present
    ways: dict[bool, list[tuple[np.ndarray, np.ndarray]]] = {True: [], False: []}
    slowest = np.inf
    for y, jacobian in points:
        for rate, direction in saddles.departures(dynamics, y, jacobian, extent) or ():
            slowest = min(slowest, abs(rate))
            for way in (direction, -direction):
                if saddles.leads_inside(dynamics, y + saddles.OFFSET * way, present):
                    ways[bool(rate > 0)].append((y, way))
    if not all(ways.values()):
        return
    for sense, reached in ((1.0, extremes[1]), (-1.0, extremes[0])):
        for i in np.flatnonzero(present):
            loop, ends = Loop(int(i), sense, reached[i], extent, np.zeros(0)), []
            for is_forward, own in ways.items():
                y, directions = map(np.array, zip(*own))
                starts = y + saddles.OFFSET * directions
                found = _turns(setting, is_forward, starts, loop, _LONGEST / slowest, _TURNS, units)
                misses = np.nan_to_num(abs(found - reached[i]), nan=np.inf).min(1) / extent[i]
                best = misses.argmin()
                if misses[best] < _ASTRAY and abs(y[best, i] - reached[i]) > _CLEAR * extent[i]:
                    ends.append(own[best])
            if len(ends) == 2:
                (source, leaving), (target, arriving) = ends
                states = [source] if source is target else [source, target]
                positions = to_position(dynamics, np.array(states))
                z = np.append(positions[np.isfinite(positions)], units)
                loop = loop._replace(
                    directions=np.array([leaving, arriving]),
                    extent=extent * abs(reached[i] - source[i]) / extent[i],
                )
                curve = Connection(setting, present, list(np.isfinite(positions)))
                yield curve, Point(z, np.eye(len(z))[-1], loop)
