"""The attractors of a plane, and a picture of their basins."""

from collections.abc import Sequence

import numpy as np

from jaxpp.analysis.attractors.basins import DIVERGED, UNSETTLED, Attractor
from jaxpp.analysis.cycles.cycle import Cycle
from jaxpp.analysis.equilibria.records import Equilibrium
from jaxpp.analysis.planar.plane import Plane, Window

OUTSIDE = -4  # the label of a point that is no state of the model
_COARSEST, _HALVINGS = 33, 3  # points along a side; cells on a basin's edge are then halved
_ROUNDS, _GROWTH = 5, 3
_FIRST_LENGTH = 30  # in typical times
_ARRIVED = 2e-3  # of the window


def attractors_among(
    plane: Plane | None, points: Sequence[Equilibrium], cycles: Sequence[Cycle]
) -> list[Attractor]:
    """In a plane that lacks some populations, it does not count whether those could invade."""
    found = []
    for point in points:
        rates = (plane.eigenvalues(point) if plane else point.eigenvalues).real
        if (plane.kind(point) if plane else point.kind).startswith("stable"):
            y, exponent = point.y, float(rates.max(initial=-np.inf))
            found.append(Attractor("equilibrium", point.residents, y, y, y, exponent, None, None))
    for cycle in cycles:
        if cycle.leading_in_its_face < 0:
            y, low, high = cycle.y[0], cycle.y.min(0), cycle.y.max(0)
            found.append(
                Attractor("cycle", cycle.residents, y, low, high, 0.0, cycle.period, cycle)
            )
    return found


def _labels(
    plane: Plane, window: Window, attractors: Sequence[Attractor], points: np.ndarray, rate: float
) -> np.ndarray:
    """A run has arrived when the range of its last part is that of an attractor."""
    y, shown = plane.states(points), plane.shown
    labels = np.where(np.isfinite(plane.rates(points)).all(1), UNSETTLED, OUTSIDE)
    ranges = np.array([[a.low, a.high] for a in attractors])[..., shown]
    floor = np.where(window.log, window.ends[:, 0] / 1e3, -np.inf)  # 0 has no place on a log axis
    ranges = window.places(np.maximum(ranges, floor))
    length = max([_FIRST_LENGTH / rate, *(8 * a.period for a in attractors if a.period)])
    for number in range(_ROUNDS):
        if not (rows := np.flatnonzero(labels == UNSETTLED)).size:
            break
        run = plane.flows.forward.run(y[rows], length * _GROWTH**number)
        y[rows], late = run.y[:, -1], slice(-len(run.low[0]) // 4, None)
        own = np.stack([run.low[:, late].min(1), run.high[:, late].max(1)], 1)[..., shown]
        miss = abs(window.places(np.maximum(own, floor))[:, None] - ranges).max((2, 3))
        slack = _ARRIVED + 0.05 * np.ptp(ranges, axis=1).max(1)  # steps may straddle a peak
        arrived = np.where(miss < slack, miss, np.inf)
        labels[rows] = np.where(np.isfinite(arrived).any(1), arrived.argmin(1), UNSETTLED)
        labels[rows[~np.isfinite(y[rows]).all(1)]] = DIVERGED
    return labels


def basins_in(
    plane: Plane, window: Window, attractors: Sequence[Attractor], rate: float
) -> np.ndarray:
    """On an even grid over the window: each point's attractor, or a negative label."""
    count = (_COARSEST - 1) * 2**_HALVINGS + 1
    points, labels = window.grid(count, 1e-4), np.full((count, count), UNSETTLED, np.int8)
    wanted = np.ones((_COARSEST, _COARSEST), bool)
    for stride in 2 ** np.arange(_HALVINGS, -1, -1):
        own = labels[::stride, ::stride]
        if len(own) > _COARSEST:
            # A new point between like neighbours has their label, and any other is run.
            old, index = own[::2, ::2], np.arange(len(own))
            sides = (index // 2, (index + 1) // 2)
            corners = np.array([old[np.ix_(a, b)] for a in sides for b in sides])
            own[...], wanted = corners[0], (corners != corners[0]).any(0)
        if wanted.any():
            chosen = points[::stride, ::stride][wanted]
            own[wanted] = _labels(plane, window, attractors, chosen, rate)
    return labels
