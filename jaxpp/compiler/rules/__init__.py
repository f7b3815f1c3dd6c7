"""One rule for each primitive of JAX: `rule(lowering, *operands, **parameters)`."""

from collections.abc import Callable
from typing import Any

from jaxpp.compiler.rules import (
    control,
    elementwise,
    indexing,
    linalg,
    products,
    reductions,
    shapes,
)

RULES: dict[str, Callable[..., Any]] = {
    **elementwise.RULES,
    **shapes.RULES,
    **indexing.RULES,
    **reductions.RULES,
    **products.RULES,
    **linalg.RULES,
    **control.RULES,
}
