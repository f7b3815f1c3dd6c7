"""Where curves begin on the lines that are searched."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxpp.analysis.continuation.arclength import Point, correct
from jaxpp.analysis.continuation.branch_ends import BranchEnds
from jaxpp.analysis.continuation.connections import Connection
from jaxpp.analysis.continuation.drives import Drive
from jaxpp.analysis.continuation.records import Bifurcation
from jaxpp.analysis.continuation.steady import Family, SteadyCurve
from jaxpp.analysis.curves.critical_cycles import CriticalCycles, EmptyInvasion, LongCycles
from jaxpp.analysis.curves.critical_equilibria import (
    BranchPointCurve,
    FoldCurve,
    HopfCurve,
    InvasionCurve,
)
from jaxpp.analysis.curves.critical_roots import DelayedHopfCurve, UnitCircleCurve
from jaxpp.analysis.curves.records import OF_CYCLES, OF_EQUILIBRIA
from jaxpp.engine.coordinates.positions import to_position

Start = tuple[Any, Point]  # a curve, and a point of it


class Seed(NamedTuple):
    kind: str
    units: np.ndarray
    start: Callable[[], Start | None]  # gives None if no curve can be begun there
    is_sure: bool = True  # that there is one
    is_born_here: bool = False  # then it runs only one way
    is_last_resort: bool = False  # to be followed only where no exact curve has come by
    restarts: tuple[Callable[[], Start | None], ...] = ()  # if it is lost right beside its birth


class Cut(NamedTuple):
    """A line through the plane, along the parameter `free`."""

    free: int
    unit: float  # of the other one

    def units(self, along: float) -> np.ndarray:
        return np.roll([along, self.unit], self.free)

    def lifted(self, z: np.ndarray) -> np.ndarray:
        return np.append(z[:-1], self.units(z[-1]))

    def onto(self, curve: Any, z: np.ndarray, detail: Any = None) -> Start | None:
        """The curve's point on this line."""
        fixed = -1 - self.free
        point = correct(curve, Point(z, np.eye(1, len(z), len(z) + fixed)[0], detail), 0, fixed)
        return (curve, point) if point else None


def hopf_curve(setting: Family, present: np.ndarray, frequency: float) -> HopfCurve:
    return (DelayedHopfCurve if setting.dynamics.delays else HopfCurve)(setting, present, frequency)


def _steady_curve(setting: Family, present: np.ndarray, found: Bifurcation) -> SteadyCurve:
    if found.invader:
        return InvasionCurve(setting, present, found.invader)
    if found.kind == "hopf":
        return hopf_curve(setting, present, 2 * np.pi / (found.period or np.nan))
    if found.kind not in OF_EQUILIBRIA:
        return UnitCircleCurve(setting, present, found.kind)
    return (FoldCurve if found.kind == "fold" else BranchPointCurve)(setting, present)


def _is_exact_or_unknown(setting: Family, present: np.ndarray) -> bool:
    """Whether a loop gets no curve of long cycles, since in a plane that may stray far from it."""
    return setting.is_planar(present) and not setting.dynamics.switches


def unlocated_loops(setting: Family, cut: Cut, ends: BranchEnds) -> list[tuple[str, np.ndarray]]:
    """The likely kind and the place of each loop that this line gives no seed for."""
    return [
        (kind, cut.units(tip.point.z[-1]))
        for kind, tip in ends.long_cycles
        if _is_exact_or_unknown(setting, tip.curve.present)
    ]


def on_a_line(setting: Family, drive: Drive | None, cut: Cut, ends: BranchEnds) -> Iterator[Seed]:
    cycles, axis = ends.cycles, setting.axes[cut.free]

    def seed(kind: str, curve: Any, z: np.ndarray, detail: Any = None) -> Seed:
        return Seed(kind, cut.units(z[-1]), partial(cut.onto, curve, cut.lifted(z), detail))

    for found in cycles.bifurcations:
        position, unit = to_position(setting.dynamics, found.y), axis.unit(found.value)
        present = np.isfinite(position)
        if found.kind in OF_EQUILIBRIA or (
            setting.model.is_map and cycles.branches[found.branch].kind == "equilibrium"
        ):
            z = np.append(position[present], unit)
            yield seed(found.kind, _steady_curve(setting, present, found), z)
        elif drive and found.invader and not cycles.branches[found.branch].orbits:
            yield seed(found.kind, EmptyInvasion(setting, drive, found.invader), np.array([unit]))
    for found, own, point in (one for one in cycles.events if one[0].kind in OF_CYCLES):
        curve = CriticalCycles(setting, own.present, drive, found.kind, found.invader)
        yield seed(found.kind, curve, point.z)
    for link, point in ends.connections:
        faces = [saddle.present for saddle in link.saddles]
        loop = point.detail._replace(borders=None)
        yield seed(link.kind, Connection(setting, link.present, faces), point.z, loop)
    for kind, tip in ends.long_cycles:
        z, present = tip.point.z, tip.curve.present
        if not _is_exact_or_unknown(setting, present):
            long = seed(kind, LongCycles(setting, present, kind, z[-2]), z)
            yield long._replace(is_last_resort=True)
