"""Whether equations that mention the time depend on it, for the parameter values in use."""

import functools
from typing import Any

from jaxpp.modeling.equations import Equations
from jaxpp.modeling.structure.graph import Node, below, graph_of
from jaxpp.modeling.structure.growth import HEAVIEST_READ
from jaxpp.modeling.structure.limits import INF, Limits, thawed


@functools.lru_cache(maxsize=64)
def is_steady(equations: Equations, frozen: Any) -> bool:
    """True only if it is proven, as where a season's size is 0. `frozen` is as for `derive`."""
    if equations.closes_over_tracers or equations.weight > HEAVIEST_READ:
        return False
    limits = Limits(thawed(frozen), [(-INF, INF)] * equations.size)
    outputs, varying = graph_of(equations), set[Node]()
    for node in below(outputs, lambda _: False):
        if node.operation == "t" or not varying.isdisjoint(node.arguments):
            limit = limits.of(node)
            if not (limit.order == INF or (limit.order == 0 and limit.low == limit.high)):
                varying.add(node)
    return varying.isdisjoint(outputs)
