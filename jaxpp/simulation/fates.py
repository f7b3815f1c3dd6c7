"""Who is dying out in a finite run, judged by growth rates and never by a density threshold."""

import enum
import functools
from typing import Any

import numpy as np

from jaxpp.modeling.dynamics import Dynamics, Role

_CLEAR_FALL = 5  # e-folds in a quarter of the run
_PLAIN_FALL, _INVADING = 3, 0.5  # the same
_EVEN = 0.65  # the least of some steady changes, over the largest
_SLOWING = 0.005  # of a quarter's fall
_CALM = 0.06  # e-folds in half of the run
_LEADING = 1.0001  # times another's change
_VANISHED = 14  # a fall by this many e-folds, to where nothing is resolved, is no passing dip


class Fate(enum.IntEnum):
    """What the last three quarters of a run show about one species of one member.

    Attributes:
        PERSISTING: its peaks hold their level.
        DYING: it falls at a steady exponential rate: in a community that has settled, or else far,
            with no sign that it will turn.
        UNDETERMINED: it is still falling or rising, or the solve failed.
        ABSENT: it started at 0 and stayed there, or it fell under `extinct_below`.

    Example:
        >>> import jaxpp as pp
        >>> run = pp.simulate(pp.models.rosenzweig_macarthur, t=200, params={"K": [0.5, 2]})
        >>> (run.fate[:, 1] == pp.Fate.DYING).tolist()
        [True, False]
    """

    PERSISTING = 0  # its peaks hold their level
    DYING = 1
    UNDETERMINED = 2  # still falling or rising, or the solve failed
    ABSENT = 3


def peak_logs(dynamics: Dynamics, peaks: np.ndarray) -> np.ndarray:
    """The logarithms of the variables, from what the observer `Peaks` saw."""
    with np.errstate(divide="ignore", invalid="ignore"):
        scaled = dynamics.having(Role.SPECIES, Role.GROUPED)
        return np.where(scaled, peaks, np.log(np.maximum(peaks, 0)))[..., : dynamics.equations.size]


def judge(
    ends: np.ndarray, peaks: np.ndarray, span: float, ignored: Any = False
) -> tuple[np.ndarray, np.ndarray]:
    """Fates and late growth rates, from log densities at the ends of the quarters and in them.

    Both inputs have shape (4, members, species). Peaks are used because a cycle's troughs say
    nothing about survival. The community counts as settled whatever the `ignored` do.
    """
    with np.errstate(invalid="ignore", divide="ignore"):
        peaks = np.maximum(peaks[1:], np.maximum(ends[:-1], ends[1:]))
        early, late, last = peaks[1] - peaks[0], peaks[2] - peaks[1], ends[3] - peaks[2]
        falling = (late < -0.25) & (abs(early - late) < -0.15 * late) & (last < 0.7 * late)
        # Or it has fallen all the way, at a rate that has just become steady.
        change, is_smooth = abs(last - late), (peaks <= ends[:-1]).all(0)
        is_steady = (change < -0.15 * late) & (change < 0.25 * abs(late - early))
        falling |= is_smooth & is_steady & (late < -_CLEAR_FALL)
        # A plunge after the last peak is harmless only if the species has come back before.
        returned = (peaks[2] > ends[2]) | (peaks[1] > ends[1]) | (last > -0.05)
        level = (abs(late) < 0.05) | ((abs(late) < 0.5) & (early * late < 0))
        holding = level & returned & ((late > -1e-3) | (late > 0.5 * early) | (early > 0))
        absent = ends[3] == -np.inf
        settled = functools.reduce(np.logical_and, (falling | level | absent | ignored).T)[:, None]
        fate = np.full_like(late, Fate.UNDETERMINED, np.int8)
        fate[holding] = Fate.PERSISTING
        fate[falling & settled] = Fate.DYING
        fate[plainly_dying(ends, peaks) & ~is_in_doubt(ends, peaks, ignored)] = Fate.DYING
        fate[absent] = Fate.ABSENT
        fate[np.isnan(ends[3]) | (~absent & (span == 0))] = Fate.UNDETERMINED
        return fate, (ends[3] - ends[1]) / (span / 2)


def plainly_dying(ends: np.ndarray, peaks: np.ndarray) -> np.ndarray:
    """Far down by like amounts in each of the last three quarters, whatever else has moved."""
    with np.errstate(invalid="ignore"):
        falls = -np.diff(ends, axis=0)
        least = falls.min(0)
        have_followed = (np.diff(peaks[-3:], axis=0) < -least / 2).all(0)
        return (least > _EVEN * falls.max(0)) & (least > _PLAIN_FALL) & have_followed


def is_invaded(peaks: np.ndarray, ignored: Any = False) -> np.ndarray:
    """For each member, whether a species still grows exponentially, and so may yet change all."""
    with np.errstate(invalid="ignore"):
        early, late = np.diff(peaks[-3:], axis=0)
        return ((late > _INVADING) & (late > _EVEN * early) & ~np.asarray(ignored)).any(-1)


def is_in_doubt(ends: np.ndarray, peaks: np.ndarray, ignored: Any = False) -> np.ndarray:
    """Whether a fall might turn: there is an invader, or it is slowing and that does not let up."""
    with np.errstate(invalid="ignore"):
        early, late = np.diff(ends, 2, axis=0)
        is_slowing = (late > _SLOWING * (ends[-2] - ends[-1])) & (late > _EVEN * early)
    return is_slowing | is_invaded(peaks, ignored)[:, None]


def in_hindsight(
    fate: np.ndarray, falling: np.ndarray, ends: np.ndarray, later: np.ndarray, peaks: np.ndarray
) -> np.ndarray:
    """With a run that goes on, each of whose quarters is as long as the whole of the first."""
    with np.errstate(invalid="ignore"):
        keeps_falling = (np.diff(later, axis=0) < (ends[-1] - ends[0]) / 2).all(0) | np.isneginf(
            later[-1]
        )
        has_sunk = peaks[-1] < ends[1:].min(0) - _CLEAR_FALL
    fate = np.where((fate == Fate.PERSISTING) & has_sunk, Fate.UNDETERMINED, fate)
    return np.where(falling & keeps_falling, Fate.DYING, fate)


def adrift(fate: np.ndarray, ends: np.ndarray, peaks: np.ndarray) -> np.ndarray:
    """Those without a fate that have hardly moved in the second half, while another has moved more.

    They may be following that one, or be dying very slowly themselves.
    """
    with np.errstate(invalid="ignore"):
        moved = np.maximum(ends[1:].max(0), peaks[2:].max(0)) - ends[1:].min(0)
        is_calm = (fate == Fate.UNDETERMINED) & (moved < _CALM)
        if not is_calm.any():
            return is_calm
        return is_calm & (np.fmax.reduce(moved, -1, keepdims=True) > _LEADING * moved)


def with_vanished(
    fate: np.ndarray, dynamics: Dynamics, start: np.ndarray, peaks: np.ndarray, unseen: np.ndarray
) -> np.ndarray:
    """The fates, with those of densities that have sunk below what the solver resolves.

    That happens only where the coordinate is no logarithm. `start` and `peaks` are logarithms, and
    `unseen` says for each quarter whether a variable stayed that low throughout.
    """
    highest = np.fmax(start, np.fmax.reduce(peaks))
    with np.errstate(invalid="ignore"):
        fallen = (peaks[3] < highest - _VANISHED) & ~dynamics.mask(dynamics.replenished)[
            : len(fate.T)
        ]
    # A pulse may yet come again, unless the variable has been low for as long as it was not.
    fate = np.where(
        unseen[3], np.where(fallen & unseen[2:].all(0), Fate.DYING, Fate.UNDETERMINED), fate
    )
    return np.where(unseen[3] & np.isneginf(highest), Fate.ABSENT, fate).astype(np.int8)
