"""How a member's solve ended."""

import enum

import numpy as np


class Status(enum.IntEnum):
    """How a member's run ended. Anything but OK leaves NaN from the time of failure on.

    Attributes:
        OK: it finished.
        DIVERGED: it blew up, or passed 1e300.
        NON_FINITE: the equations gave NaN or infinity.
        STEP_TOO_SMALL: it stalled at a singularity.
        MAX_STEPS: it used up `max_steps`.
        STIFF: it was too stiff for an explicit solver, and no other was tried.
        INVALID_INPUT: `solve` got bad input under `jit`, where nothing can be raised.
        PENDING: it is not yet computed, in an unfinished store.
        LEFT_DOMAIN: it left the model's `domain`.
        NEGATIVE_DENSITY: an event, or a step of a map, would have made a density negative.
        EVENTS_PILE_UP: its events followed each other without end.
        NEGATIVE_LAG: a lag or a memory's mean fell below 0.
        PAST_TOO_LONG: it took more steps within one lag than `past_steps` has room for.
        REFILLED: a population at 0 was fed by its own past, where no second try was possible.
        meaning: the cause in words.

    Example:
        >>> import jaxpp as pp
        >>> runaway = pp.Model(derivatives=lambda t, x, p: x**2, species=["N"])
        >>> pp.Status(pp.simulate(runaway, [1], t=2).status).name
        'DIVERGED'
    """

    OK = 0
    DIVERGED = 1
    NON_FINITE = 2
    STEP_TOO_SMALL = 3
    MAX_STEPS = 4
    STIFF = 5
    INVALID_INPUT = 6
    PENDING = 7
    LEFT_DOMAIN = 8
    NEGATIVE_DENSITY = 9
    EVENTS_PILE_UP = 10
    NEGATIVE_LAG = 11
    PAST_TOO_LONG = 12
    REFILLED = 13

    @property
    def in_the_long_run(self) -> str:
        """As `meaning`, for an analysis, to which slow but endless growth is a divergence too."""
        return "grew or fell without bound" if self is Status.DIVERGED else self.meaning

    @property
    def meaning(self) -> str:
        """The cause, as the end of a sentence about members."""
        return _MEANINGS[self]


_MEANINGS = {
    Status.OK: "finished",
    Status.DIVERGED: "blew up, toward plus or minus infinity",
    Status.NON_FINITE: "reached a state where the equations give NaN or infinity",
    Status.STEP_TOO_SMALL: "stalled at a singularity or a discontinuity of the equations",
    Status.MAX_STEPS: "used up max_steps",
    Status.STIFF: "turned out too stiff for an explicit solver",
    Status.LEFT_DOMAIN: "left the domain in which the model means anything",
    Status.NEGATIVE_DENSITY: "met an event, or a step of a map, that would make a density negative",
    Status.EVENTS_PILE_UP: "met events or switches that pile up without end",
    Status.NEGATIVE_LAG: "met a lag that is negative",
    Status.PAST_TOO_LONG: "took more steps within one lag than past_steps has room for",
    Status.REFILLED: "had a population at 0 that its own past would refill",
    Status.PENDING: "have not been computed yet",
    Status.INVALID_INPUT: "had a negative or NaN density, or times out of order",
}


def failure_lines(counts: np.ndarray) -> list[str]:
    """A line per kind of failure, from the number of members with each status."""
    return [
        f"{counts[status]:,} of {counts.sum():,} failed: they {status.meaning} ({status.name})"
        for status in Status
        if 0 < status < len(counts) and counts[status]
    ]


def count_statuses(status: np.ndarray) -> np.ndarray:
    """The number of members with each status."""
    return np.bincount(np.ravel(status), minlength=len(Status))
