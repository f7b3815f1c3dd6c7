"""Which solver a run uses. Ours go by name, so that code found on disk needs no diffrax."""

from dataclasses import dataclass

from jaxpp.errors import InputError, TooLargeError

PAIRS = ("Tsit5", "Dopri5", "Dopri8", "Bosh3", "Dop853")  # the explicit ones of `jaxpp.solvers`


@dataclass(frozen=True)
class Method:
    """The solver of that name in `jaxpp.solvers`."""

    name: str


@dataclass(frozen=True)
class TaylorMethod(Method):
    degree: int
    in_densities: bool = False  # the series are those of the model's own variables


@dataclass(frozen=True)
class LoopedPair(Method):
    """With its stages in a loop."""


@dataclass(frozen=True)
class WithPast(Method):
    """For a model with delays."""

    room: int  # for the steps within its longest lag


ITERATION = Method("iteration")  # of a map
AUTOMATIC = Method("automatic")  # until `engine.choosing` has seen the model
LOW_ORDER = Method("Tsit5")
HIGH_ORDER = Method("Dop853")
IMPLICIT = Method("Rodas5P")  # for members that turn out to be stiff


USUAL_ROOM, MOST_ROOM = 2**8, 2**17
_WITH_OWN_INTERPOLANT = ("Tsit5", "Dopri5", "Bosh3", "Dop853", "Rodas5P")


def room_for(steps: int) -> int:
    """A power of 2, so that a row of the ring is a count's lowest bits."""
    if steps > MOST_ROOM:
        raise TooLargeError(f"past_steps is {steps:,}; the limit is {MOST_ROOM:,}.")
    return max(1 << (steps - 1).bit_length(), 16)


def with_past(solver: object, room: int = USUAL_ROOM) -> WithPast:
    """A past is made of a solver's interpolants, so those must hold its tolerance."""
    if isinstance(solver, WithPast):
        return solver
    name = LOW_ORDER.name if solver == AUTOMATIC else name_of(solver)
    if not isinstance(solver, Method) or name not in _WITH_OWN_INTERPOLANT:
        raise InputError(
            f"The solver {name} cannot take a model with delays. Leave it out, or choose one of "
            f"{', '.join(_WITH_OWN_INTERPOLANT)}."
        )
    return WithPast(name, room)


def is_explicit(solver: object) -> bool:
    """Whether it is one of ours that solves no linear systems."""
    return isinstance(solver, Method) and solver.name != IMPLICIT.name


def stride_of(solver: object) -> float:
    """About how many steps of a fifth-order method fit into the one that this solver plans."""
    if isinstance(solver, TaylorMethod):
        return 16
    return 4 if name_of(solver) == HIGH_ORDER.name else 1


def name_of(solver: object) -> str:
    if isinstance(solver, Method):
        return solver.name
    return type(getattr(solver, "solver", solver)).__name__
