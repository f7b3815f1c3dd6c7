"""Which solver a run uses. Ours go by name, so that code found on disk needs no diffrax."""

from dataclasses import dataclass
from typing import Any

EXPLICIT = ("Tsit5", "Dopri5", "Dopri8", "Bosh3")  # their last stage is the next step's first


@dataclass(frozen=True)
class Method:
    """The diffrax solver of that name."""

    name: str


def prepared(solver: Any) -> Any:
    """The user's choice as a `Method`, or else as a diffrax solver with an error estimate."""
    if solver is None:
        return Method("Tsit5")
    from jaxpp.engine.stepping.tableaus import checked

    return checked(solver)


def implicit() -> Method:
    """The solver for members that turn out to be stiff."""
    return Method("Kvaerno5")


def is_explicit(solver: Any) -> bool:
    """Whether it is one of ours whose stages are written out."""
    return isinstance(solver, Method) and solver.name in EXPLICIT


def name_of(solver: Any) -> str:
    if isinstance(solver, Method):
        return solver.name
    return type(getattr(solver, "solver", solver)).__name__
