"""Every cycle of a plane, from the return map on a ray out of each focus or node.

A cycle surrounds such a point, so it crosses the ray. An attracting one is where the map's
displacement turns from outward to inward, and a repelling one is that of the backward flow. The
ray is sampled ever more finely there, where the map ends (a cycle near a homoclinic orbit hugs a
separatrix), and where the displacement comes close to 0 (two cycles near their fold).
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxpp.analysis.cycles.cycle import CYCLE_RTOL, Cycle, cycle_from, same_cycle
from jaxpp.analysis.cycles.shooting import Orbit, Shooter
from jaxpp.analysis.equilibria.records import Equilibrium
from jaxpp.analysis.planar.plane import Plane
from jaxpp.engine.coordinates.positions import to_position
from jaxpp.engine.crossings import Marks
from jaxpp.results.base import numbers

_REACHES = np.append(np.geomspace(2e-4, 0.5, 48), np.linspace(0.56, 8, 80))  # e-folds, or sizes
_PARTS, _ROUNDS = 16, 8  # of a cell, so the last are 2e-11 wide
_NOISE = 2e-9  # a smaller displacement has no sign
_LONGEST_TURN = 600  # in the centre's slowest times
_PASSAGE, _MOST_TURNS = 40, 1000  # e-folds to leave a slow saddle, in at most so many of those
_CLOSE_ENOUGH = 1e-6  # of its reach, for Newton's method
_MOST_CELLS = 12  # that are divided in one round


@dataclass(frozen=True)
class _Ray:
    plane: Plane
    centre: Equilibrium
    is_forward: bool
    longest: float  # of the times in which an orbit may come round

    def starts(self, reach: np.ndarray) -> np.ndarray:
        first, y = self.plane.shown[0], self.centre.y
        points = np.tile(y[self.plane.shown], (len(reach), 1))
        model, size = self.plane.bound.model, abs(y[first])
        if self.plane.bound.dynamics.takes_either_sign[first] or not size:  # its place is no scale
            size = max(size, abs(model.initial[first]) if model.initial else 0) or 1
        points[:, 0] += size * np.expm1(reach)
        return points

    def returns(self, reach: np.ndarray) -> np.ndarray:
        """The displacements and the times, NaN where an orbit does not come round."""
        plane, points, found = self.plane, self.starts(reach), np.full((2, len(reach)), np.nan)
        ahead = np.sign(plane.rates(points)[:, 1]) * (1 if self.is_forward else -1)
        if not (rows := abs(ahead) > 0).any():
            return found
        y = plane.states(points[rows])
        marks = Marks(
            height=-ahead[rows, None] * plane.bound.dynamics.mask(plane.shown[1:]), level=y
        )
        t, there = plane.flows[self.is_forward].crossings(y, marks, self.longest, 1)
        base, unit = self.starts(np.log([1, 2]))[:, 0]
        with np.errstate(invalid="ignore", divide="ignore"):
            landed = (there[:, 0, plane.shown[0]] - base) / (unit - base)
            found[:, rows] = np.where(landed > 0, np.log1p(landed) - reach[rows], np.nan), t[:, 0]
        return found

    def attracting(self) -> tuple[list[tuple[float, float, bool]], bool]:
        """Each one's reach, period and whether it is no jump of the map; and if all is neutral."""
        reach, (moved, times) = _REACHES, self.returns(_REACHES)
        is_flat = (
            np.isfinite(moved).sum() > _PARTS and np.nanquantile(abs(moved), 0.8) < 10 * _NOISE
        )
        for _ in range(0 if is_flat else _ROUNDS):
            if not (cells := _doubtful(reach, moved)[:_MOST_CELLS]).size:
                break
            new = np.linspace(reach[cells], reach[cells + 1], _PARTS + 1)[1:-1].ravel()
            joined = np.hstack([[reach, moved, times], [new, *self.returns(new)]])
            reach, moved, times = joined[:, joined[0].argsort()]
        clear, found = np.flatnonzero(~(abs(moved) < _NOISE)), []
        for a, b in itertools.pairwise(clear):
            if moved[a] > 0 > moved[b] and not is_flat:
                best = a + abs(moved[a : b + 1]).argmin()
                found.append((reach[best], times[best], abs(moved[best]) < 10 * _CLOSE_ENOUGH))
        return found, bool(is_flat)

    def guess(self, reach: float, period: float) -> Orbit:
        start = self.plane.states(self.starts(np.array([reach])))
        y = self.plane.flows[self.is_forward].run(start, period).y[0]
        return Orbit(
            to_position(self.plane.bound.dynamics, y[:-1] if self.is_forward else y[:0:-1]), period
        )


def _doubtful(reach: np.ndarray, moved: np.ndarray) -> np.ndarray:
    """The cells that may hide an attracting cycle, or hold one too loosely."""
    out, back, lost = moved > _NOISE, moved < -_NOISE, np.isnan(moved)
    is_wide = np.diff(reach) > _CLOSE_ENOUGH * reach[1:]
    is_steep = np.minimum(abs(moved[:-1]), abs(moved[1:])) > _CLOSE_ENOUGH
    cells = out[:-1] & (back[1:] & (is_wide | is_steep) | lost[1:]) | lost[:-1] & back[1:]
    size = abs(moved) / reach
    before, here, after = size[:-2], size[1:-1], size[2:]
    dips = (here < np.minimum(before, after)) & (1.3 * here < np.maximum(before, after))
    dips &= (out[:-2] & out[1:-1] & out[2:]) | (back[:-2] & back[1:-1] & back[2:])
    return np.flatnonzero(cells | (np.append(dips, False) | np.append(False, dips)) & is_wide)


def _centres(plane: Plane, points: Sequence[Equilibrium]) -> Iterator[Equilibrium]:
    dynamics = plane.bound.dynamics
    for point in points:
        is_inside = (point.y[plane.spanned & dynamics.is_log] > 0).all() and plane.holds(point.y)
        is_saddle = plane.kind(point) == "saddle"
        if is_inside and point.isolated and point.eigenvalues.size and not is_saddle:
            yield point


def _longest_turn(plane: Plane, centre: Equilibrium, points: Sequence[Equilibrium]) -> float:
    """A cycle spends most of its period by any slow saddle that it passes."""

    def slowest(point: Equilibrium, values: np.ndarray) -> float:
        return float(abs(values[abs(values) > point.tolerance]).min(initial=1e300))

    turn = _LONGEST_TURN / slowest(centre, centre.eigenvalues)
    saddles = (one for one in points if plane.holds(one.y) and plane.kind(one) == "saddle")
    passages = sum(_PASSAGE / slowest(one, plane.eigenvalues(one)) for one in saddles)
    return float(np.clip(passages, turn, _MOST_TURNS * turn))


def cycles_in(plane: Plane, points: Sequence[Equilibrium]) -> tuple[list[Cycle], list[str]]:
    """The cycles of an invariant plane with these equilibria, and remarks on the search."""
    bound, cycles, remarks = plane.bound, list[Cycle](), []
    shooter = Shooter(bound.model, bound.dynamics, replace(plane.plan, rtol=CYCLE_RTOL))
    for centre in _centres(plane, points):
        longest = _longest_turn(plane, centre, points)
        for is_forward in (True, False):
            ray = _Ray(plane, centre, is_forward, longest)
            found, is_flat = ray.attracting()
            if is_flat:
                remarks.append(f"A family of neutral cycles surrounds {numbers(centre.y, 4)}.")
                break
            for reach, period, is_continuous in found:
                cycle = cycle_from(shooter, ray.guess(reach, period), None)
                if cycle and not any(same_cycle(cycle, known) for known in cycles):
                    cycles.append(cycle)
                elif is_continuous and not cycle:
                    remarks.append(
                        f"{'An attracting' if is_forward else 'A repelling'} cycle of period "
                        f"{period:.4g} round {numbers(centre.y, 4)} could not be closed, and is "
                        "left out."
                    )
    return cycles, remarks
