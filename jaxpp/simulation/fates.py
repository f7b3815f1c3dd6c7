"""Who is dying out in a finite run, judged by growth rates and never by a density threshold."""

import enum
import functools
from typing import Any

import numpy as np

from jaxpp.modeling.dynamics import Dynamics, Role

_CLEAR_FALL = 5  # e-folds in a quarter of the run
_VANISHED = 14  # a fall by this many e-folds, to where nothing is resolved, is no passing dip


class Fate(enum.IntEnum):
    """What the last three quarters of a run show about one species of one member.

    Attributes:
        PERSISTING: its peaks hold their level.
        DYING: it falls at a steady exponential rate, in a community that has settled.
        UNDETERMINED: it is still falling or rising, or the solve failed.
        ABSENT: it started at 0, and stayed there.

    Example:
        >>> import jaxpp as pp
        >>> run = pp.simulate(pp.models.rosenzweig_macarthur, t=200, params={"K": [0.5, 2]})
        >>> (run.fate[:, 1] == pp.Fate.DYING).tolist()
        [True, False]
    """

    PERSISTING = 0  # its peaks hold their level
    DYING = 1  # it falls at a steady exponential rate, in a community that has settled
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
        fate[absent] = Fate.ABSENT
        fate[np.isnan(ends[3]) | (~absent & (span == 0))] = Fate.UNDETERMINED
        return fate, (ends[3] - ends[1]) / (span / 2)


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
