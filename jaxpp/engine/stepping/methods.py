"""Which solver a run uses. Ours go by name, so that code found on disk needs no diffrax."""

from dataclasses import dataclass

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


AUTOMATIC = Method("automatic")  # until `engine.choosing` has seen the model
LOW_ORDER = Method("Tsit5")
HIGH_ORDER = Method("Dop853")
IMPLICIT = Method("Rodas5P")  # for members that turn out to be stiff


def is_explicit(solver: object) -> bool:
    """Whether it is one of ours that solves no linear systems."""
    return isinstance(solver, Method) and solver != IMPLICIT


def stride_of(solver: object) -> float:
    """About how many steps of a fifth-order method fit into the one that this solver plans."""
    if isinstance(solver, TaylorMethod):
        return 16
    return 4 if solver == HIGH_ORDER else 1


def name_of(solver: object) -> str:
    if isinstance(solver, Method):
        return solver.name
    return type(getattr(solver, "solver", solver)).__name__
