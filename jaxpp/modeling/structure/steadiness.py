"""Whether equations that mention the time depend on it, for the parameter values in use."""

import functools
import math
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
    outputs, slopes = graph_of(equations), dict[Node, float]()  # by t; NaN if not constant
    for node in below(outputs, lambda _: False):
        parts = [slopes[part] for part in node.arguments]
        if node.operation in ("t", "sum", "neg"):  # a lag is t less an earlier time
            slopes[node] = {"t": 1, "sum": sum(parts), "neg": -sum(parts)}[node.operation]
        elif any(parts):
            limit = limits.of(node)
            is_fixed = limit.order == INF or (limit.order == 0 and limit.low == limit.high)
            slopes[node] = 0 if is_fixed else math.nan
        else:
            slopes[node] = 0
    return not any(slopes[node] for node in outputs)
