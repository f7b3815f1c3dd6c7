"""The parameters that are points in time, such as that of a die-off or of a season's peak."""

from collections.abc import Iterable

from jaxpp.modeling.equations import Equations
from jaxpp.modeling.events import Jump
from jaxpp.modeling.structure.graph import Node, below, graph_of

_MEETINGS = frozenset({"sum", "lt", "le", "eq", "max", "min"})
_WAVES = frozenset({"sin", "cos", "tan", "rem", "floor"})
_TIME = "t"  # no parameter may have this name


def _terms(nodes: list[Node]) -> dict[Node, frozenset[str]]:
    """For each node, the parameters, and the time, that it adds up or subtracts as they are."""
    terms: dict[Node, frozenset[str]] = {}
    for node in nodes:
        if node.operation in ("t", "parameter"):
            terms[node] = frozenset([_TIME if node.operation == "t" else node.data[0]])
        else:
            added = node.arguments if node.operation in ("sum", "neg") else ()
            terms[node] = frozenset().union(*(terms[part] for part in added))
    return terms


def dates_in(programs: Iterable[Equations], jumps: Iterable[Jump]) -> dict[str, bool]:
    """The parameters that time an event or are set against t, and whether each date recurs."""
    dates: dict[str, bool] = {}
    for program in (program for program in programs if program.depends_on_time):
        nodes = below(graph_of(program), lambda _: False)
        terms = _terms(nodes)
        waves = (node for node in nodes if node.operation in _WAVES)
        recurring = set(below(waves, lambda _: False))
        for node in (node for node in nodes if node.operation in _MEETINGS):
            met = frozenset().union(*(terms[part] for part in node.arguments))
            for name in met - {_TIME} if _TIME in met else ():
                dates[name] = dates.get(name, False) or node in recurring
    for jump in jumps:
        if jump.times and jump.times.reads:
            times = graph_of(jump.times)[jump.periodic :]  # a period is a length, and no date
            terms = _terms(below(times, lambda _: False))
            dates |= {name: jump.periodic for time in times for name in terms[time]}
    return dates
