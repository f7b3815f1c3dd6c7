"""Whether a fold lies on a cycle: then the one orbit that leaves the saddle-node returns to it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxpp.analysis.continuation.arclength import Point
from jaxpp.analysis.continuation.steady import SteadyCurve
from jaxpp.analysis.stability import normal_forms
from jaxpp.engine.coordinates.positions import to_state

_OFFSET = 0.03  # at most, of the start along the centre manifold
_LENGTH = 20  # in the times that it takes to leave from there
_MOST_STEPS = 100_000  # a run of more of the fastest times is not tried; that is right by a cusp
_LATE = 8  # windows, which are a quarter of the run
_WIDE = 4  # offsets
_FAR = 1e99
_RTOL = 1e-9


class _Trial(NamedTuple):
    row: int
    y: np.ndarray
    basis: np.ndarray
    way: np.ndarray
    length: float


def _trial(curve: SteadyCurve, row: int, point: Point, most: float) -> tuple[bool, _Trial] | None:
    """The other directions must all attract; or all repel, and then the time runs backward."""
    field, dynamics = curve.field(point), curve.setting.dynamics
    values = np.linalg.eigvals(field.matrix)
    others = np.delete(values, abs(values).argmin()).real
    is_forward = bool((others < 0).all())
    if not (is_forward or ((others > 0).all() and not dynamics.jumps)):
        return None
    p, q = normal_forms.null_vectors(field.matrix)
    if not abs(a := normal_forms.quadratic_term(field, p, q) / (p @ q or np.inf)) > 0:
        return None
    offset = min(most, 0.1 * abs(others).min(initial=abs(a)) / abs(a))
    if abs(values).max() * _LENGTH > 2 * _MOST_STEPS * abs(a) * offset:
        return None
    way = q * np.sign(a) * (1 if is_forward else -1) * offset
    y = to_state(dynamics, curve.position(point.z))
    return is_forward, _Trial(row, y, field.basis, way, _LENGTH / abs(a) / offset)


def loops_through(
    curve: SteadyCurve, points: Sequence[Point], offset: float = _OFFSET
) -> np.ndarray:
    """For each fold, the lowest and highest states of its cycle, or NaN; shape (points, 2, n).

    On the centre manifold w' = a w². So an orbit that has returned creeps in at about -1/(a t).
    """
    setting = curve.setting
    found = np.full((len(points), 2, setting.dynamics.size), np.nan)
    if setting.freedom(curve.present) < 2 and not setting.dynamics.jumps:
        return found
    trials = [one for row, point in enumerate(points) if (one := _trial(curve, row, point, offset))]
    for is_forward in {one[0] for one in trials}:
        own = (trial for direction, trial in trials if direction == is_forward)
        rows, states, bases, ways, lengths = map(np.array, zip(*own))
        flow = setting.flows[is_forward]
        plan = replace(flow.plan, rtol=_RTOL, max_steps=_MOST_STEPS, chosen_solver=True)
        starts = states + (bases @ ways[..., None])[..., 0]
        varied = setting.varied(np.array([points[row].z for row in rows]))
        run = replace(flow, plan=plan).run(starts, lengths, varied)
        # A cycle that merely passes by would be there at one time, but not all along.
        late = [run.y[:, -1], run.low[:, -_LATE:].min(1), run.high[:, -_LATE:].max(1)]
        off = np.nan_to_num(np.array(late) - states, nan=_FAR).clip(-_FAR, _FAR)
        x, sizes = (np.linalg.pinv(bases) @ off[..., None])[..., 0], np.linalg.norm(ways, axis=1)
        is_back = ((x[0] * ways).sum(1) < 0) & (np.linalg.norm(x, axis=2) < sizes / 2).all(0)
        ranges = np.stack([run.low.min(1), run.high.max(1)], 1)
        found[rows[is_back]] = ranges[is_back]
        # In a loop that is hardly wider than the offset, the start may have skipped a sink.
        widths = np.linalg.pinv(bases) @ np.diff(ranges, axis=1).clip(0, _FAR).mT
        if (unsure := is_back & (np.linalg.norm(widths, axis=(1, 2)) < _WIDE * sizes)).any():
            again = [points[row] for row in rows[unsure]]
            found[rows[unsure]] = loops_through(curve, again, sizes[unsure].min() / 10)
    return found


def are_on_a_cycle(curve: SteadyCurve, points: Sequence[Point]) -> np.ndarray:
    return np.isfinite(loops_through(curve, points)).all((1, 2))
