"""Orbits as lines that can be drawn: with points evenly close in the window, not in time."""

import numpy as np

from jaxpp.analysis.cycles.cycle import Cycle
from jaxpp.analysis.planar.flows import Flow
from jaxpp.analysis.planar.plane import Window

_FINE = 1 / 300  # of the window: the longest chord
_COARSE = 0.2  # the same, outside it
_FAR = 8  # windows: an orbit that gets so far is taken not to return
_DEPTH = 6  # times that a stretch is cut into windows again
_MOST_PIECES = 1500  # that are cut again at once
_STAGES = 16  # each twice as long as the last
_FIRST_LENGTH = 20  # in e-folds at the orbit's first rate
_AT_REST = 1e-4  # of the window, for all of a stage
_RETRACED = 0.006  # an orbit that keeps so near its own past, for a window's length, adds nothing
_LONGEST = 30  # windows


def _sampled(
    flow: Flow, shown: list[int], window: Window, starts: np.ndarray, length: float, depth: int = 0
) -> list[np.ndarray]:
    """The states after each start. A stretch that is too long is run again, in finer pieces."""
    run = flow.run(starts, length)
    here, low, high = (window.places(part[..., shown]) for part in run)
    with np.errstate(invalid="ignore"):
        is_seen = ((high >= 0) & (low <= 1)).all(-1)
        is_long = (high - low).max(-1) > np.where(is_seen, _FINE, _COARSE)
        is_near = np.logical_and.accumulate((abs(here - 0.5) < _FAR).all(-1), 1)[:, :-1]
    again = is_near & (is_long | np.isnan(here[:, 1:]).any(-1)) & (depth < _DEPTH)
    again &= again.cumsum().reshape(again.shape) <= _MOST_PIECES
    pieces = [[y[None] for y in own[1:][near]] for own, near in zip(run.y, is_near)]
    if again.any():
        finer = _sampled(
            flow, shown, window, run.y[:, :-1][again], length / len(again.T), depth + 1
        )
        for (row, column), piece in zip(np.argwhere(again), finer):
            pieces[row][column] = piece
    return [np.vstack([starts[:0], *own]) for own in pieces]


def _arc(places: np.ndarray) -> np.ndarray:
    steps = np.linalg.norm(np.diff(places.clip(-0.1, 1.1), axis=0), axis=1)
    return np.append(0, steps.cumsum())


def _new_part(places: np.ndarray) -> int:
    """How many points come before the orbit only retraces itself, as on its way to a cycle."""
    from scipy.spatial import KDTree

    arc = _arc(places)
    marks = np.unique(np.searchsorted(arc, np.arange(0, arc[-1], _RETRACED / 2)))
    if len(marks) < 2:
        return len(places)
    near = KDTree(places[marks]).query_ball_point(places[marks], _RETRACED)
    is_new = arc[marks] - arc[marks[list(map(min, near))]] < 4 * _RETRACED
    since = arc[marks] - np.maximum.accumulate(np.where(is_new, arc[marks], 0))
    is_over = (since > 1) | (arc[marks] > _LONGEST)
    return int(marks[is_over.argmax()]) if is_over.any() else len(places)


def orbit_from(
    flow: Flow, shown: list[int], window: Window, start: np.ndarray, rate: float
) -> np.ndarray:
    """States from the start until the orbit rests, retraces itself, or has left the window."""
    y, length = start[None], _FIRST_LENGTH / rate
    for stage in range(_STAGES):
        [more] = _sampled(flow, shown, window, y[-1:], length * 2**stage)
        places = window.places(more[:, shown])
        is_near = np.logical_and.accumulate((abs(places - 0.5) < _FAR).all(1))
        y = np.vstack([y, more[is_near]])
        y = y[: (count := _new_part(window.places(y[:, shown])))]
        is_cut = not (len(more) and is_near.all() and count and (y[-1] == more[-1]).all())
        if is_cut or np.ptp(places, axis=0).max() < _AT_REST:
            break
    return _trimmed(y, window.places(y[:, shown]))


def cycle_line(flow: Flow, shown: list[int], window: Window, cycle: Cycle) -> np.ndarray:
    """Its own points, which are even in time, with more wherever it moves fast."""
    pieces, places = [y[None] for y in cycle.y], window.places(cycle.y[:, shown])
    is_fast = (abs(np.diff(places, axis=0)).max(1) > 2 * _FINE) & (
        cycle.y[:-1].any(0) == (cycle.y[:-1] != 0)
    ).all(1)
    if (rows := np.flatnonzero(is_fast)).size:
        for row, more in zip(rows, _sampled(flow, shown, window, cycle.y[rows], cycle.t[1])):
            pieces[row] = np.vstack([pieces[row], more[:-1]])
    y = np.vstack(pieces)[:, shown]
    y = y[np.isfinite(y).all(1)]
    return y[_spaced(window.places(y))]


def _spaced(places: np.ndarray) -> np.ndarray:
    """The rows that a line needs, with the first and the last."""
    arc = np.append(0, np.linalg.norm(np.diff(places, axis=0), axis=1).cumsum())
    return np.union1d(np.unique(arc // (_FINE / 2), return_index=True)[1], [len(places) - 1])


def _trimmed(y: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Without needless points, and ending on the window's edge if it leaves."""
    beyond = abs(places - 0.5).max(1) - 0.5
    if not (inside := np.flatnonzero(beyond <= 0)).size:
        return y[:1]
    last = inside[-1]
    path = y[_spaced(places[: last + 1])]
    if last + 1 == len(y):
        return path
    share = beyond[last] / (beyond[last] - beyond[last + 1]) * (1 - 1e-9)
    return np.vstack([path, y[last] + share * (y[last + 1] - y[last])])
