"""What moves a member, what watches it, and what it carries.

A member moves in segments. A segment is one run of the hot loop, which does nothing but step, and
ends at a stop: a time that was asked for, an event, or the end of a budget of steps. All rare work
is done at the stops, because in the hot loop every lane pays for all that any lane does.

A new feature of models is a `Wrapper` round the stepper that it adds to. What it must remember is
a named tuple of its own among the carry's `pieces`. If it must look at every step, it hands a
`Monitor` down with the `Goal`.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeVar

import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from jaxpp.engine.coordinates.member import Member, Sides
from jaxpp.engine.status import Status
from jaxpp.engine.system import State, System

Scalar = Array
Flag = Array | bool
Piece = TypeVar("Piece")
Seen = TypeVar("Seen")


class Accuracy(NamedTuple):
    """Settings that are ordinary arguments of a kernel, so that changing them compiles nothing."""

    rtol: Any
    atol: Any  # 0 for the default
    max_dt: Any
    max_steps: Any
    yields_if_stiff: Any


class Carry(NamedTuple):
    """All that a member needs to go on. It is a pytree of arrays, so it can be kept and resumed."""

    t: Scalar
    state: State
    slope: State  # the state's time derivative
    sides: Sides | None  # at which the model's comparisons are held, if it has any
    status: Scalar
    steps: Scalar
    horizon: Scalar  # when the whole job ends, to foresee its cost
    seen: PyTree  # the observer's record
    paused: Scalar  # whether the observer ended the last segment
    pieces: tuple[Any, ...]  # what each stepper carries, as a named tuple of a class of its own

    @property
    def ok(self) -> Array:
        return self.status == Status.OK

    @property
    def pace(self) -> "Carry":
        """For kernels that read the observer's record as `pace.seen`."""
        return self

    def find(self, kind: type[Piece]) -> Piece | None:
        """The piece of that class, if this member has one."""
        return next((piece for piece in self.pieces if type(piece) is kind), None)

    def of(self, kind: type[Piece]) -> Piece:
        """The piece of that class."""
        if (piece := self.find(kind)) is None:
            raise LookupError(f"this member carries no {kind.__name__}")
        return piece

    def with_piece(self, new: Any) -> "Carry":
        """With `new` in place of the piece of its class, or added."""
        if self.find(type(new)) is None:
            return self._replace(pieces=(*self.pieces, new))
        pieces = tuple(new if type(old) is type(new) else old for old in self.pieces)
        return self._replace(pieces=pieces)

    def failing(self, condition: Flag, status: Status) -> "Carry":
        """With that status if `condition` holds. A member keeps the first that it gets."""
        return self._replace(status=jnp.where(self.ok & condition, jnp.int32(status), self.status))


class Observer(Protocol[Seen]):
    """Keeps a record of a member's path, and never changes the path. It is a pytree."""

    def update(self, seen: Seen, t: Scalar, state: State, member: Member) -> tuple[Seen, Flag]:
        """After an accepted step or a jump: the new record, and whether to stop after the step."""


class Trial(NamedTuple):
    """A step that has just been taken, and what is to become of it."""

    t0: Scalar
    t1: Scalar
    state: State  # at t1
    member: Member
    goal: Scalar
    planned_dt: Scalar  # what the error allowed for this step, before anything shortened it
    accepted: Scalar
    next_dt: Scalar
    stops: Flag  # whether the segment ends here


class Monitor(Protocol):
    """A wrapper's part in the hot loop. It is a pytree, and `own` is a piece of the carry."""

    def own(self, carry: Carry) -> Any:
        """The piece that it changes from step to step, or None."""

    def longest_step(self, own: Any) -> Scalar | None:
        """A limit on the next step, if it sets one."""

    def review(self, own: Any, trial: Trial) -> tuple[Any, Trial]:
        """It may reject the step, change the next one, or end the segment."""


class Goal(NamedTuple):
    """Where a segment is to end at the latest."""

    t: Scalar
    lands: Scalar  # if false, it ends with the last whole step before `t`
    budget: Scalar  # of steps
    monitors: tuple[Monitor, ...] = ()  # in the order in which they review a step

    def no_later_than(self, stop: Scalar) -> "Goal":
        return self._replace(t=jnp.minimum(self.t, stop), lands=self.lands | (stop < self.t))

    def watched_by(self, monitor: Monitor) -> "Goal":
        return self._replace(monitors=(monitor, *self.monitors))


class Effort(NamedTuple):
    """What a segment took, from which a member's health is judged."""

    used_budget: Scalar
    mean_step: Scalar  # if it did


@dataclass(frozen=True)
class Setting:
    """What stays the same through one member's run."""

    system: System
    member: Member
    accuracy: Accuracy
    observer: Observer

    def held(self, carry: Carry) -> Member:
        """The member, with the model's comparisons held where the carry has them."""
        return self.member._replace(sides=carry.sides)

    def observed(self, carry: Carry) -> Carry:
        """After a jump, which the observer sees as it does the end of a step."""
        seen, _ = self.observer.update(carry.seen, carry.t, carry.state, self.held(carry))
        return carry._replace(seen=seen)


class Stepper(Protocol):
    """For each segment the driver calls `look_ahead`, `step` and `at_stop`, in that order."""

    @property
    def tallies(self) -> bool:
        """Whether its piece counts things that a caller reads at the end of the run."""

    def init(self, carry: Carry) -> Carry:
        """Add its piece to a member that is about to start. The innermost sets the slope."""

    def look_ahead(self, carry: Carry) -> Carry:
        """Find the next stop, where that takes work."""

    def next_stop(self, carry: Carry) -> Scalar:
        """The next time that a step must land on; infinite if there is none."""

    def reach(self, carry: Carry) -> Scalar:
        """Where the next whole step would end."""

    def step(self, carry: Carry, goal: Goal) -> tuple[Carry, Effort]:
        """One segment. It may end anywhere short of the goal."""

    def at_stop(self, carry: Carry, until: Scalar, effort: Effort) -> Carry:
        """The rare work, and the member's status. The driver is on its way to `until`."""

    def restart(self, carry: Carry) -> Carry:
        """After the time, the state or the sides have jumped."""


@dataclass(frozen=True)
class Wrapper:
    """A stepper that does as `inner` does, except in the methods that a subclass writes."""

    setting: Setting
    inner: Stepper

    @property
    def tallies(self) -> bool:
        return self.inner.tallies

    def init(self, carry: Carry) -> Carry:
        return self.inner.init(carry)

    def look_ahead(self, carry: Carry) -> Carry:
        return self.inner.look_ahead(carry)

    def next_stop(self, carry: Carry) -> Scalar:
        return self.inner.next_stop(carry)

    def reach(self, carry: Carry) -> Scalar:
        return self.inner.reach(carry)

    def step(self, carry: Carry, goal: Goal) -> tuple[Carry, Effort]:
        return self.inner.step(carry, goal)

    def at_stop(self, carry: Carry, until: Scalar, effort: Effort) -> Carry:
        return self.inner.at_stop(carry, until, effort)

    def restart(self, carry: Carry) -> Carry:
        return self.inner.restart(carry)
