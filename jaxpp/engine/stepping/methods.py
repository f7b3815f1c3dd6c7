"""Which solver a run uses. Ours go by name, so that code found on disk needs no diffrax."""

from dataclasses import dataclass
from typing import Any

EXPLICIT = ("Tsit5", "Dopri5", "Dopri8", "Bosh3")  # those of `jaxpp.solvers`


@dataclass(frozen=True)
class Method:
    """The solver of that name."""

    name: str


DEFAULT = Method("Tsit5")
IMPLICIT = Method("Kvaerno5")  # for members that turn out to be stiff


def is_explicit(solver: Any) -> bool:
    """Whether it is one of ours whose stages are written out."""
    return isinstance(solver, Method) and solver.name in EXPLICIT


def name_of(solver: Any) -> str:
    if isinstance(solver, Method):
        return solver.name
    return type(getattr(solver, "solver", solver)).__name__
