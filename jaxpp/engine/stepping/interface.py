"""What moves a member, what watches it, and what it carries.

A member moves in segments. A segment is one run of the hot loop, which does nothing but step, and
ends at a stop: an event, a break in the forcing, or the end of a budget of steps. Rare work is done
at the stops, because in the hot loop every lane pays for all that any lane does. What lies inside a
step, such as a save time or a crossing, is read from that step's interpolant.

A new feature of models is a `Wrapper` round the stepper that it adds to. What it must remember is
a named tuple of its own among the carry's `pieces`. If it must look at every step, it hands a
`Monitor` down with the `Goal`.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeVar

import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from jaxpp.engine.arithmetic import select
from jaxpp.engine.coordinates.member import Losses, Member, Sides, Vector
from jaxpp.engine.floors import Floors
from jaxpp.engine.past import Past
from jaxpp.engine.status import Status
from jaxpp.engine.system import State, System

Scalar = Array
Flag = Array | bool
Piece = TypeVar("Piece")
Seen = TypeVar("Seen")


def same_moment(t: Scalar) -> Scalar:
    """Times that differ by less are one moment."""
    return (64 if t.dtype == jnp.float64 else 4) * float(jnp.finfo(t.dtype).eps) * abs(t)


class Accuracy(NamedTuple):
    """Settings that are ordinary arguments of a kernel, so that changing them compiles nothing."""

    rtol: Scalar
    atol: Scalar  # 0 for the default
    max_dt: Scalar
    max_steps: Scalar
    patience: Scalar  # a stiff member that is on the move, with more steps ahead, gives up
    floors: Floors | None = None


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

    def without(self, kind: type) -> "Carry":
        return self._replace(pieces=tuple(old for old in self.pieces if type(old) is not kind))

    def failing(self, condition: Flag, status: Status) -> "Carry":
        """With that status if `condition` holds. A member keeps the first that it gets."""
        return self._replace(status=jnp.where(self.ok & condition, jnp.int32(status), self.status))


class Step(NamedTuple):
    """A step that has just been taken. A jump is a step of no length."""

    t0: Scalar
    t1: Scalar
    start: State
    end: State
    bend: Vector  # about the step's square times the position's second derivative, or else 0
    member: Member
    accepted: Flag
    # Gives the state as a function of time. It costs work, so call it only `when` needed.
    interpolant: Callable[[], Callable[[Scalar], State]]

    @property
    def reached(self) -> Scalar:
        return jnp.where(self.accepted, self.t1, self.t0)


class Halt(NamedTuple):
    """Whether an observer ends the segment."""

    after: Flag = False
    before: Flag = False  # the step is not kept, and the next segment begins with the same one


class Observer(Protocol[Seen]):
    """Keeps a record of a member's path, and never changes the path."""

    def update(self, seen: Seen, step: Step) -> tuple[Seen, Halt]:
        """The new record. Both results count only if the step is accepted."""


class Trial(NamedTuple):
    """A step, and what is to become of it."""

    step: Step
    goal: Scalar
    planned_dt: Scalar  # what the error allowed for this step, before anything shortened it
    next_dt: Scalar
    stops: Flag  # whether the segment ends here


class Monitor(Protocol):
    """A wrapper's part in the hot loop. `own` is a piece of the carry."""

    @property
    def cuts_steps(self) -> bool:
        """Whether it may move the end of a step back along the interpolant, and stop there."""

    def own(self, carry: Carry) -> Any:
        """The piece that it changes from step to step, or None."""

    def longest_step(self, own: Any) -> Scalar | None:
        """A limit on the next step, if it sets one."""

    def review(self, own: Any, trial: Trial) -> tuple[Any, Trial]:
        """It may reject the step, change the next one, or end the segment."""


class Saving(Protocol[Piece]):
    """The observer of save times. Its record is a piece of the carry, and may be large."""

    def own(self, carry: Carry) -> Piece:
        """That piece."""

    def update(self, own: Piece, seen: PyTree, step: Step) -> tuple[Piece, PyTree, Halt]:
        """It may renew `seen`, the other observer's record. A rejected step changes neither."""


class Goal(NamedTuple):
    """Where a segment is to end at the latest."""

    t: Scalar
    lands: Flag  # if false, it ends with the last whole step before `t`
    budget: Scalar  # of steps
    monitors: tuple[Monitor, ...] = ()  # in the order in which they review a step
    saves: Saving | None = None

    def no_later_than(self, stop: Scalar) -> "Goal":
        return self._replace(t=jnp.minimum(self.t, stop), lands=self.lands | (stop < self.t))

    def watched_by(self, monitor: Monitor) -> "Goal":
        return self._replace(monitors=(monitor, *self.monitors))


@dataclass(frozen=True)
class Setting:
    """What stays the same through one member's run."""

    system: System
    member: Member
    accuracy: Accuracy
    observer: Observer
    in_lanes: bool = False  # then a member can write to rows of its own choice at little cost

    def held(self, carry: Carry) -> Member:
        """The member, with its comparisons, its past and its losses as the carry has them."""
        return self.member._replace(
            sides=carry.sides, past=carry.find(Past), losses=carry.find(Losses)
        )

    def observed(self, carry: Carry, before: State | None = None, jumped: Flag = True) -> Carry:
        """After a jump from the state `before`, which the observer sees as a step."""
        start = carry.state if before is None else before
        step = Step(
            t0=carry.t,
            t1=carry.t,
            start=start,
            end=carry.state,
            bend=tuple(map(jnp.zeros_like, start.position)),
            member=self.held(carry),
            accepted=jumped,
            interpolant=lambda: lambda t: start,
        )
        seen, halt = self.observer.update(carry.seen, step)
        paused = carry.paused | (jumped & halt.after)
        return carry._replace(seen=select(jumped, seen, carry.seen), paused=paused)


class Stepper(Protocol):
    """For each segment the driver calls `look_ahead`, `step` and `at_stop`, in that order."""

    @property
    def tallies(self) -> bool:
        """Whether its piece counts things that a caller reads at the end of the run."""

    @property
    def interpolates(self) -> bool:
        """Whether its steps give the path between their ends. If not, it must heed `Goal.lands`."""

    def init(self, carry: Carry) -> Carry:
        """Add its piece to a member that is about to start. The innermost sets the slope."""

    def look_ahead(self, carry: Carry) -> Carry:
        """Find the next stop, where that takes work."""

    def next_stop(self, carry: Carry) -> Scalar:
        """The next time that a step must land on; infinite if there is none."""

    def reach(self, carry: Carry) -> Scalar:
        """Where the next whole step would end. Only a stepper that cannot interpolate is asked."""

    def step(self, carry: Carry, goal: Goal) -> Carry:
        """One segment. It may end anywhere short of the goal."""

    def at_stop(self, carry: Carry) -> Carry:
        """The rare work, and the member's status."""

    def restart(self, carry: Carry) -> Carry:
        """After the time, the state or the sides have jumped."""

    def screened(self, carry: Carry) -> Carry:
        """With a status, if its state is one that no member can go on from."""


@dataclass(frozen=True)
class Wrapper:
    """A stepper that does as `inner` does, except in the methods that a subclass writes."""

    setting: Setting
    inner: Stepper

    @property
    def tallies(self) -> bool:
        return self.inner.tallies

    @property
    def interpolates(self) -> bool:
        return self.inner.interpolates

    def init(self, carry: Carry) -> Carry:
        return self.inner.init(carry)

    def look_ahead(self, carry: Carry) -> Carry:
        return self.inner.look_ahead(carry)

    def next_stop(self, carry: Carry) -> Scalar:
        return self.inner.next_stop(carry)

    def reach(self, carry: Carry) -> Scalar:
        return self.inner.reach(carry)

    def step(self, carry: Carry, goal: Goal) -> Carry:
        return self.inner.step(carry, goal)

    def at_stop(self, carry: Carry) -> Carry:
        return self.inner.at_stop(carry)

    def restart(self, carry: Carry) -> Carry:
        return self.inner.restart(carry)

    def screened(self, carry: Carry) -> Carry:
        return self.inner.screened(carry)
