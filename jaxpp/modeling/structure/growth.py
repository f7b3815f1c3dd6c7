"""What can be read from a model that is given by its growth rates, whose roles need no reading."""

from jaxpp.modeling.dynamics import Dynamics
from jaxpp.modeling.equations import Equations
from jaxpp.modeling.structure.graph import Node, graph_of
from jaxpp.modeling.structure.limits import INF, Limits, Ranges
from jaxpp.modeling.tracing.smoothness import applied_to, may_have_poles

HEAVIEST_READ = 50_000  # numbers that one call computes; reading more would delay the first answer
_MOST_READ = 32  # species; with a matrix, the time to read them grows as their cube
_CURVED = frozenset({"exp", "log", "sqrt", "tanh", "logistic", "cos", "cosh", "atan"})


def _rates(equations: Equations) -> list[Node]:
    return [node.arguments[1] for node in graph_of(equations)]


def cancelling(dynamics: Dynamics, ranges: Ranges) -> tuple[tuple[int, ...], ...]:
    """The species whose rate divides by their density something that has lost its digits."""
    equations = dynamics.equations
    if not may_have_poles(equations.jaxpr, 1):
        return ()
    is_heavy = equations.weight > HEAVIEST_READ or equations.size > _MOST_READ
    if is_heavy and _CURVED.isdisjoint(applied_to(equations.jaxpr, 1)):
        return ()
    limits = Limits(ranges, [(0.0, INF)] * equations.size)
    return tuple(
        (i,)
        for i, rate in enumerate(_rates(equations))
        if rate.poles >> i & 1 and limits.of(rate, 1 << i).cancelled
    )


def are_whole_sides(equations: Equations, ranges: Ranges) -> bool:
    """Whether every rate vanishes with its own species, as a whole right-hand side would."""
    if not equations.per_capita or equations.weight > HEAVIEST_READ:
        return False
    limits = Limits(ranges, [(0.0, INF)] * equations.size)
    return all(1 <= limits.of(rate, 1 << i).order < INF for i, rate in enumerate(_rates(equations)))
