"""Orbits from saddle to saddle in a plane, as the zeros of the gap between two separatrices.

The unstable one is followed forward and the stable one backward, each to where a chosen variable
turns. There both cross that variable's nullcline at right angles to its axis, so the difference in
it measures the gap, and that section follows the loop however it grows or shrinks.

A loop that attracts very strongly cannot be followed far backward, nor one that repels forward.
Then the section is a level of one variable right beside a saddle, and the gap is in another.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxpp.analysis.continuation.arclength import Curve, Point, correct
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
_STEEP = 100
_SAME = 1e-4  # in z: another section must find the same connection
_SLOPE_STEP = 1e-6
_NEWTON_STEPS = 16

_Branch = tuple[np.ndarray, np.ndarray]  # a saddle, and a direction from it


class Level(NamedTuple):
    """A section right beside a saddle."""

    side: int  # 0 for the source, 1 for the target
    reach: float  # of the loop's extent, or of the saddle's densities


_LEVELS = [Level(side, reach) for reach in (0.05, 0.005) for side in (0, 1)]


class Loop(NamedTuple):
    """What tells one connection from any other. Pairs are for the source and the target."""

    variable: int  # whose turn is the section
    sense: float  # 1 where it has its maximum, -1 its minimum
    meeting: float  # its value there
    extent: np.ndarray  # of each variable; 0 outside the plane
    directions: np.ndarray = np.zeros(0)  # in which the two separatrices leave their saddles
    level: Level | None = None  # in place of that turn
    turns: int = _TURNS  # crossings of the section that either makes up to the meeting
    product: float = np.nan  # the smaller of the saddles' products of eigenvalues
    contraction: float = np.nan  # the product of their ratios, the stable over the unstable
    steepness: float = np.nan  # of the gap
    bearable: float = _STEEP  # beyond that steepness, other sections are tried
    borders: np.ndarray | None = None


class _Leaving(NamedTuple):
    """A separatrix at each of some rows of z."""

    y: np.ndarray
    ways: np.ndarray
    rates: np.ndarray  # the sizes of the stable and the unstable eigenvalue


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

    def state(self, z: np.ndarray, end: int = 0) -> np.ndarray:
        """Of the source, or with -1 of the target."""
        position = self.saddles[end].position(z[..., self.entries[end]])
        return to_state(self.setting.dynamics, position)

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
            with np.errstate(invalid="ignore"):  # a singular saddle has no slopes
                block[:, own] = np.hstack([jacobians[0], (more - less).T / (2 * _SLOPE_STEP)])
            residuals.append(rates[0])
            blocks.append(block)
        return np.concatenate(residuals), np.vstack(blocks)

    def _leaving(self, rows: np.ndarray, loop: Loop) -> list[_Leaving] | None:
        """From the source and from the target; None unless both are saddles."""
        setting, found = self.setting, []
        roots = [saddle.local(rows[:, own])[0] for saddle, own in zip(self.saddles, self.entries)]
        for is_forward, local, last in zip((True, False), (roots[0], roots[-1]), loop.directions):
            each = (_departures(setting, local.pick(k), loop.extent) for k in range(len(rows)))
            if len(pairs := list(filter(None, each))) < len(rows):
                return None
            ways = np.array([pair[is_forward].direction for pair in pairs])
            ways *= np.sign(ways @ (last / np.where(self.present, loop.extent, 1) ** 2))[:, None]
            rates = abs(np.array([one.rate for one in pairs[0]]))
            found.append(_Leaving(to_state(setting.dynamics, local.position), ways, rates))
        return found

    def _gaps(self, rows: np.ndarray, loop: Loop) -> tuple[np.ndarray, Loop] | None:
        """For each row of z; and the loop as it is at the first."""
        if (both := self._leaving(rows, loop)) is None:
            return None
        setting, i, values, turns = self.setting, loop.variable, [], []
        marks, meeting = Marks(slope=loop.sense * setting.dynamics.mask([i])), loop.meeting
        for side, (y, ways, rates) in enumerate(both):
            if loop.level:
                near = both[loop.level.side]
                moves = abs(near.ways[0]) / np.where(self.present, loop.extent, np.nan)
                across, i = np.argsort(-np.nan_to_num(moves, nan=-1))[:2].tolist()
                level = near.y + loop.level.reach * near.ways
                sense = np.sign(near.ways[0, across]) * (-1 if side == loop.level.side else 1)
                marks = Marks(height=sense * setting.dynamics.mask([across]), level=level)
                meeting = level[0, i]
            for most in dict.fromkeys((loop.turns, _TURNS)):
                start, length = y + saddles.OFFSET * ways, _LONGEST / rates.min()
                flow = setting.flows[side == 0]
                found = flow.crossings(start, marks, length, most, setting.varied(rows))[1][..., i]
                misses = np.nan_to_num(abs(found - meeting), nan=np.inf)
                if not loop.level:  # the solver's own wiggles by the saddle are no turns
                    misses[abs(found - y[:, [i]]) < _CLEAR / 10 * loop.extent[i]] = np.inf
                if misses.min(1).max() < _ASTRAY * loop.extent[i]:
                    break
            else:
                return None
            values.append(found[np.arange(len(rows)), misses.argmin(1)])
            turns.append(int(misses[0].argmin()) + 1)
        (leaving, arriving), spectra = values, np.array([one.rates for one in both])
        with np.errstate(divide="ignore", invalid="ignore"):
            is_log = setting.dynamics.is_log[i]
            gaps = np.log(leaving / arriving) if is_log else (leaving - arriving) / loop.extent[i]
        growth = abs(leaving[0] - both[0].y[0, i]) / loop.extent[i] if not loop.level else 1
        return gaps, loop._replace(
            meeting=loop.meeting if loop.level else leaving[0],
            extent=loop.extent * growth,
            directions=np.array([one.ways[0] for one in both]),
            turns=max(turns),
            product=spectra.prod(1).min(),
            contraction=np.divide(*spectra.prod(0)),
        )

    def evaluate(self, z: np.ndarray, near: Point) -> Any:
        loops = []

        def condition(rows: np.ndarray) -> np.ndarray | None:
            gaps, loop = self._gaps(rows, near.detail) or (None, None)
            loops.append(loop)
            return gaps

        surface, weights = self._surface(z), self.weights(z)
        if not np.isfinite(surface[1]).all():
            return None
        found = with_condition(z, surface, weights, near.detail.borders, condition)
        if not (found and loops[-1]):
            return None
        steepness = float(np.linalg.norm(found.jacobian[-1] / weights))
        return *found[:2], loops[-1]._replace(borders=found.borders, steepness=steepness)

    def _sections(self, point: Point) -> Iterator[Loop]:
        """The same loop with each other section: a turn at which both branches meet, or a level."""
        setting, loop = self.setting, point.detail._replace(turns=_TURNS)
        both = self._leaving(point.z[None], loop) or []
        for sense, i in itertools.product(
            (1.0, -1.0), np.flatnonzero(self.present) if both else ()
        ):
            marks, turns = Marks(slope=sense * setting.dynamics.mask([i])), []
            for side, (y, ways, rates) in enumerate(both):
                start, length = y + saddles.OFFSET * ways, _LONGEST / rates.min()
                flow = setting.flows[side == 0]
                turns.append(
                    flow.crossings(start, marks, length, _TURNS, setting.varied(point.z))[1][
                        0, :, i
                    ]
                )
            reaches = abs(turns[0] - both[0].y[0, i])
            is_met = (abs(turns[0][:, None] - turns[1]) < _CLEAR * reaches[:, None]).any(1)
            for meeting in turns[0][is_met & (reaches > _CLEAR * loop.extent[i])][:1]:
                yield loop._replace(variable=int(i), sense=sense, meeting=meeting, level=None)
        yield from (loop._replace(level=one) for one in _LEVELS if one != loop.level)

    def prepared(self, point: Point) -> tuple[Point, float]:
        """With the section that has the gentlest gap, once the present one is steep."""
        if (loop := point.detail).steepness > loop.bearable:
            tries = (correct(self, replace(point, detail=one), 0) for one in self._sections(point))
            best = min(
                [point, *(one for one in tries if one and abs(one.z - point.z).max() < _SAME)],
                key=lambda one: one.detail.steepness,
            )
            bearable = max(3 * best.detail.steepness, _STEEP)
            point = replace(best, detail=best.detail._replace(bearable=bearable))
        return point, self.longest_step

    def tests(self, point: Point) -> dict[tuple[str, str | None], float]:
        return {}

    def ending(self, points: list[Point]) -> Ending | None:
        """One of a saddle's eigenvalues fades at a saddle-node, and both at a Bogdanov-Takens."""
        loops = [point.detail for point in points]
        step, fall = (
            abs(points[-1].z - points[-2].z)[-2:].max(),
            loops[-2].product - loops[-1].product,
        )
        is_faded = loops[-1].product < _FADED * max(loop.product for loop in loops)
        if is_faded and loops[-1].product * step < _REMAINING * fall:
            is_double = abs(np.log(loops[-1].contraction)) < 1
            return Ending.AT_A_POINT if is_double else Ending.MEETS_SADDLE_NODE
        return Ending.CLOSES if returns_to_start(self, points) else None

    def attracts(self, point: Point) -> bool:
        """Whether the cycles beside it are stable in their plane, by its saddles' eigenvalues.

        Those of a loop that cannot be followed backward are so until too near it to be seen.
        """
        level = point.detail.level
        return bool(point.detail.contraction > 1 or (level and level.side))

    def located(self, seed: Point) -> Point | None:
        """With one parameter, the connection is a point. Newton's method finds it."""
        change = 0 * seed.z
        for _ in range(_NEWTON_STEPS):
            if (found := self.evaluate(seed.z + change, seed)) is None:
                # Just past it, a separatrix may meet another saddle's and then go elsewhere.
                if not 0 < abs(change[-1]) < _SAME:
                    return None
                change = change / 2
                continue
            seed, sizes = Point(seed.z + change, seed.tangent, found[2]), abs(found[1]).max(1)
            change = -np.linalg.lstsq(found[1] / sizes[:, None], found[0] / sizes)[0]
            if np.linalg.norm(self.weights(seed.z) * change) < self.tolerance:
                return replace(seed, z=seed.z + change)
        return None


def _departures(
    setting: Family, root: Local, extent: np.ndarray
) -> tuple[saddles.Departure, saddles.Departure] | None:
    jacobian, y = in_users_variables(root), to_state(setting.dynamics, root.position)
    extent = np.maximum(extent, _LEAST_EXTENT * abs(y) * (extent > 0))
    return None if jacobian is None else saddles.departures(setting.dynamics, y, jacobian, extent)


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
    ways: dict[bool, list[_Branch]] = {True: [], False: []}
    slowest = np.inf
    for y, jacobian in points:
        for rate, direction in saddles.departures(dynamics, y, jacobian, extent) or ():
            slowest = min(slowest, abs(rate))
            for way in (direction, -direction):
                if saddles.leads_inside(dynamics, y + saddles.OFFSET * way, present):
                    ways[bool(rate > 0)].append((y, way))
    if not all(ways.values()):
        return

    def is_on_an_edge(branch: _Branch) -> bool:
        """One connection makes a cycle only if the way back is free, as it is along the edges."""
        y = branch[0]
        is_extreme = (np.isclose(y[i], top, 1e-9, 0) for i, top in dynamics.tops if present[i])
        return bool((y[present & dynamics.is_log] == 0).any() or any(is_extreme))

    can_close = np.equal.outer(*(list(map(is_on_an_edge, own)) for own in ways.values()))

    def guess(source: _Branch, target: _Branch, loop: Loop) -> tuple[Connection, Point]:
        states = [source[0]] if source[0] is target[0] else [source[0], target[0]]
        positions = to_position(dynamics, np.array(states))
        z = np.append(positions[np.isfinite(positions)], units)
        loop = loop._replace(directions=np.array([source[1], target[1]]))
        curve = Connection(setting, present, list(np.isfinite(positions)))
        return curve, Point(z, np.eye(len(z))[-1], loop)

    alone: dict[
        bool, tuple[_Branch, Loop]
    ] = {}  # a branch that goes round as it should, by its direction
    for (sense, reached), i in itertools.product(
        zip((1.0, -1.0), extremes[::-1]), np.flatnonzero(present)
    ):
        marks, ends = Marks(slope=sense * dynamics.mask([i])), []
        for is_forward, own in ways.items():
            y, directions = map(np.array, zip(*own))
            flow, starts = setting.flows[is_forward], y + saddles.OFFSET * directions
            turns = flow.crossings(
                starts, marks, _LONGEST / slowest, _TURNS, setting.varied(units)
            )[1]
            misses = np.nan_to_num(abs(turns[..., i] - reached[i]), nan=np.inf).min(1) / extent[i]
            misses[abs(y[:, i] - reached[i]) < _CLEAR * extent[i]] = np.inf
            ends.append(np.where(misses < _ASTRAY, misses, np.inf))
            if misses[best := misses.argmin()] < _CLEAR:
                alone.setdefault(is_forward, (own[best], Loop(int(i), sense, reached[i], extent)))
        if np.isfinite(both := np.where(can_close, np.add.outer(*ends), np.inf)).any():
            out, back = np.unravel_index(both.argmin(), both.shape)
            source, target = ways[True][out], ways[False][back]
            size = abs(reached[i] - source[0][i]) / extent[i]
            yield guess(source, target, Loop(int(i), sense, reached[i], extent * size))
    for is_forward, (known, loop) in alone.items():
        loop = loop._replace(level=_LEVELS[is_forward])
        for other in ways[not is_forward]:
            if is_on_an_edge(known) == is_on_an_edge(other):
                yield guess(known, other, loop) if is_forward else guess(other, known, loop)
