"""What members have settled on, and whether two have settled on the same."""

import enum
from typing import Self

import numpy as np

from jaxpp.analysis.settling import thresholds as limit
from jaxpp.engine.records import Solved
from jaxpp.engine.status import Status
from jaxpp.modeling.dynamics import Dynamics
from jaxpp.simulation.fates import Fate


class Kind(enum.IntEnum):
    UNDETERMINED = 0
    EQUILIBRIUM = 1
    CYCLE = 2
    TORUS = 3
    CHAOS = 4


KIND_NAMES = np.array([kind.name.lower() for kind in Kind])


class Ends(Solved):
    """Those from `position` on have an axis for the species."""

    kind: np.ndarray
    steps: np.ndarray
    exponent: np.ndarray  # the leading one
    period: np.ndarray
    returns: np.ndarray  # to a section, per period
    spread: np.ndarray  # of those returns, in the last round
    t: np.ndarray  # of `position`
    position: np.ndarray
    start: np.ndarray  # the position at the time 0
    fate: np.ndarray
    rate: np.ndarray  # for an absent species, its invasion rate
    rate_error: np.ndarray
    low: np.ndarray  # of the position
    high: np.ndarray
    top: np.ndarray  # the largest size that a position has had
    vanished: np.ndarray  # it tends to 0, but no face is reached: it is supplied, or one stage

    @classmethod
    def unknown(cls, position: np.ndarray) -> Self:
        """For members that have yet to run."""
        size, shape = len(position), position.shape
        return cls(
            **{name: np.full(size, np.nan) for name in ("exponent", "period", "spread")},
            **{name: np.full(shape, np.nan) for name in ("rate", "rate_error", "low", "high")},
            **{name: np.zeros(size, np.int8) for name in ("kind", "status", "returns")},
            t=np.zeros(size),
            stiff=np.zeros(size, bool),
            steps=np.zeros(size, int),
            position=position.astype(float),
            start=position.astype(float),
            fate=np.full(shape, Fate.UNDETERMINED, np.int8),
            top=abs(position).astype(float),
            vanished=np.zeros(shape, bool),
        )

    def fates(self, dynamics: Dynamics) -> np.ndarray:
        """As users see them. In `fate`, only what leaves for a face is dying."""
        gone = np.where(self.top > 0, Fate.DYING, Fate.ABSENT)
        fate = np.where(self.vanished & (self.fate == Fate.PERSISTING), gone, self.fate)
        known = (self.status == Status.OK)[..., None] & ~dynamics.mask(dynamics.traits)
        return np.where(known, fate, Fate.UNDETERMINED).astype(np.int8)


def alike(many: Ends, one: Ends, resident: np.ndarray, dynamics: Dynamics) -> np.ndarray:
    """Which members, of `one`'s kind and with its survivors, are on its attractor."""
    low, high = (
        np.array(np.broadcast_arrays(theirs[..., resident], its[resident]))
        for theirs, its in ((many.low, one.low), (many.high, one.high))
    )
    largest = np.maximum(abs(low), abs(high)).max(0)
    size = np.where(dynamics.is_log[resident], 1, largest + limit.SMALLEST_SIZE)
    span, slack = high.max(0) - low.min(0), limit.RANGE_SLACK * size
    if one.kind == Kind.EQUILIBRIUM:
        return (span < limit.SAME_POINT * size).all(-1)
    if one.kind == Kind.CYCLE:
        apart = np.maximum(np.ptp(low, axis=0), np.ptp(high, axis=0))
        same_range = (apart < limit.SAME_RANGE * span + slack).all(-1)
        if dynamics.next:
            same_range &= (np.ptp(high, axis=0) < limit.SAME_PEAK * size).all(-1)
        return (abs(many.period / one.period - 1) < limit.SAME_PERIOD) & same_range
    return (high.min(0) - low.max(0) >= limit.OVERLAP * span - slack).all(-1)
