"""The regions between the curves, and what lives in each.

They are the faces of the curves' arrangement, so a sliver is found as surely as a wide one.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxpp.analysis.attractors.basins import basins
from jaxpp.analysis.continuation.drives import Drive
from jaxpp.analysis.continuation.steady import Family
from jaxpp.analysis.curves.records import Region
from jaxpp.analysis.equilibria.search import equilibria_of
from jaxpp.analysis.permanence.starts import are_admissible, at_rest_if_frozen, scattered
from jaxpp.analysis.planar.attractors import attractors_among
from jaxpp.analysis.planar.cycles import cycles_in
from jaxpp.analysis.planar.plane import Plane
from jaxpp.engine.binding import BoundModel
from jaxpp.engine.coordinates.positions import to_position, to_state
from jaxpp.engine.totals import moved_onto
from jaxpp.results.base import numbers

THINNEST = 3e-6  # of the spans: the radius of the widest circle in a region
_SCRAP = 3e-5
# Rounding can tangle a curve where it ends on a face, and a face with a tangled edge would be lost.
_TANGLE, _GRID = 1e-9, 1e-12
MOST_REGIONS = 60
_REACH = 5e-3  # a loose end is joined to a curve that is so near
_CHECKS, _APART, _CLEAR = 4, 0.2, 0.012  # more points in a region; their distance, and the edge's
_EVERY, _RARE = 6, 25  # in one of so many starts, a population is rarer by so many e-folds
_STARTS = 48  # with seasons or events
_MARKED = 8  # more starts from each curve's states, which show the scales of the attractors


def _faces(lines: Sequence[np.ndarray]) -> tuple[list[Any], list[Any]]:
    """And the stretches of curves that bound none, since they stop in the open."""
    import shapely

    box = shapely.box(0, 0, 1, 1)
    # An end that is on the edge but for rounding is taken across it.
    crossed = (
        np.where(abs(line - 0.5) > 0.5 - 1e-9, 0.5 + (line - 0.5) * (1 + 1e-8), line)
        for line in lines
    )
    curves = (shapely.LineString(line) for line in crossed if len(line) > 1)
    strings = [box.exterior, *(shapely.remove_repeated_points(one, _TANGLE) for one in curves)]
    joints = []
    for number, own in enumerate(strings[1:], 1):
        others = strings[:number] + strings[number + 1 :]
        for end in shapely.points(np.array(own.coords)[[0, -1]]):
            distances = shapely.distance(end, others)
            for near in np.flatnonzero(distances < min(2 * distances.min() + 1e-6, _REACH)):
                a, b = np.array(shapely.shortest_line(end, others[near]).coords)
                if length := np.linalg.norm(b - a):
                    joints.append(shapely.LineString([a, b + 1e-9 * (b - a) / length]))
    faces, *loose, _ = shapely.polygonize_full(
        [shapely.union_all([*strings, *joints], grid_size=_GRID)]
    )
    stubs = [one for part in loose for one in part.geoms if one.length > 2 * _REACH]
    return [face for face in faces.geoms if box.contains(face.point_on_surface())], stubs


def _deepest(face: Any) -> tuple[np.ndarray, float]:
    """The centre and the radius of the widest circle inside."""
    import shapely

    circle = shapely.maximum_inscribed_circle(face, max(face.area / face.length / 10, THINNEST / 3))
    return np.array(circle.coords[0]), circle.length


def _far_spots(face: Any, first: np.ndarray) -> Iterator[np.ndarray]:
    """Points well inside, each as far as can be from those before. They show a missing curve."""
    import shapely

    line = np.linspace(0.015, 0.985, 33)
    spots = np.stack(np.meshgrid(line, line), -1).reshape(-1, 2)
    spots = spots[shapely.contains_xy(face.buffer(-_CLEAR), *spots.T)]
    room = np.linalg.norm(spots - first, axis=1)
    for _ in range(_CHECKS):
        if room.max(initial=0) > _APART:
            yield (spot := spots[room.argmax()])
            room = np.minimum(room, np.linalg.norm(spots - spot, axis=1))


def _outcomes(region: Region) -> list[str]:
    return sorted(replace(region, remarks=()).outcome.split("; "))


def _starts_near(bound: BoundModel, states: Sequence[np.ndarray]) -> np.ndarray:
    """The positions of some of each curve's states, with the densities up to 3 times off."""
    dynamics = bound.dynamics
    rows = [y[np.linspace(0, len(y) - 1, _MARKED).astype(int)] for y in states]
    y = np.reshape(rows, (-1, dynamics.size))
    y = y * np.where(dynamics.is_log, np.resize([3, 1 / 3, 1.5, 1 / 1.5], len(y))[:, None], 1)
    if not len(y := y[(y[:, dynamics.is_log] > 0).all(1) & np.isfinite(y).all(1)]):
        return y
    y = moved_onto(dynamics, y)
    return to_position(dynamics, y[are_admissible(bound, y)])


def _region(
    setting: Family,
    drive: Drive | None,
    states: Sequence[np.ndarray],
    units: np.ndarray,
    outline: np.ndarray,
) -> Region:
    bound, plan, dynamics = setting.at(units), setting.plan, setting.dynamics
    points = list(equilibria_of(bound, plan, starts=128)) if bound.model.autonomous else []
    cycles, remarks = [], []
    if not bound.model.autonomous or dynamics.jumps or not dynamics.is_a_flow:
        starts = scattered(bound, points, np.ones((_STARTS, dynamics.size), bool), 0)
        for k, members in enumerate(() if dynamics.level else dynamics.sets):
            starts[k::_EVERY, list(members)] -= (
                _RARE  # an attractor of a face may have a thin basin
            )
        starts = np.vstack([starts, _starts_near(bound, states), at_rest_if_frozen(bound, plan)])
        ends = (
            basins(bound.model, to_state(dynamics, starts), backend=plan.backend)
            if len(starts)
            else None
        )
        attractors = list(ends.attractors if ends else ())
        cycles = [one.cycle for one in attractors if one.cycle]
        if share := (ends.labels < 0).mean() if ends else 1:
            remarks.append(f"{share:.0%} of the starts settled on nothing.")
    else:
        if plane := Plane.whole(bound, plan):
            cycles, remarks = cycles_in(plane, points)
        attractors = attractors_among(None, points, cycles)
    return Region(
        number=0,
        values=setting.values(units),
        outline=setting.values(outline),
        attractors=tuple(attractors),
        equilibria=tuple(points),
        cycles=tuple(cycles),
        remarks=tuple(remarks),
        forcing_period=float(drive.period(setting.values(units))) if drive else None,
    )


def regions_between(
    setting: Family, drive: Drive | None, lines: Sequence[np.ndarray], states: Sequence[np.ndarray]
) -> tuple[list[Region], list[str]]:
    """`lines` are in the unit square, and `states` along them. Regions go from left to right."""
    faces, stubs = _faces(lines)
    found = [(face, *_deepest(face)) for face in faces if face.area > THINNEST**2]
    wide = sorted((one for one in found if one[2] >= THINNEST), key=lambda one: -one[2])
    remarks = []
    if (missing := 1 - sum(face.area for face in faces)) > _SCRAP:
        remarks.append(f"The regions in {missing:.2%} of the plane could not be outlined.")
    if len(wide) > MOST_REGIONS:
        remarks.append(f"Of {len(wide)} regions, the widest {MOST_REGIONS} are given.")
    if any(radius < THINNEST and face.length > 20 * _REACH for face, _, radius in found):
        remarks.append(
            "Some curves run too close together for the region between them to be found."
        )
    kept: list[tuple[Any, Region]] = []
    for face, units, radius in wide[:MOST_REGIONS]:
        region = _region(
            setting, drive, states, units, np.array(face.exterior.simplify(THINNEST / 3).coords)
        )
        if any(face.contains(stub.interpolate(0.5, normalized=True)) for stub in stubs):
            doubt = "A curve stops inside it, so other parts of it may have other attractors."
            region = replace(region, remarks=(*region.remarks, doubt))
        for spot in _far_spots(face, units):
            other = _region(setting, drive, states, spot, spot[None])
            if _outcomes(other) != _outcomes(region):
                doubt = f"At {numbers(other.values)} the attractors are others: {other.outcome}."
                region = replace(region, remarks=(*region.remarks, doubt))
                break
        # Where two curves all but touch, their lines may cross and cut a scrap off a region.
        beside = (
            other for edge, other in kept if radius < _SCRAP and face.distance(edge) < THINNEST
        )
        if not any(_contents(other) == _contents(region) for other in beside):
            kept.append((face, region))
    ordered = sorted((region for _, region in kept), key=lambda region: tuple(region.values))
    regions = [replace(region, number=number) for number, region in enumerate(ordered, 1)]
    return regions, remarks + [
        f"In region {r.number}: {text}" for r in regions for text in r.remarks
    ]


def _contents(region: Region) -> tuple[list, ...]:
    return (
        sorted((e.residents, int((e.exponents > 0).sum())) for e in region.equilibria),
        sorted((cycle.residents, cycle.stable) for cycle in region.cycles),
        sorted((a.kind, a.survivors) for a in region.attractors),
    )
