"""A linear map whose transpose is code of its own, as a JAX primitive.

JAX lets a function have its own forward derivative or its own reverse one, but not both. A forward
rule that applies this primitive to its tangents has both, since reverse mode transposes it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

Apply = Callable[[Sequence[Array], Array], Array]  # from the constants and a vector


@dataclass(frozen=True)
class LinearMap:
    apply: Apply
    transposed: Apply
    smooth: Apply  # the same as `apply`, by operations that JAX can differentiate and transpose
    shapes: tuple[tuple[int, ...], tuple[int, ...]]  # of a vector, and of its image

    def __call__(self, constants: Sequence[Array], vector: Array) -> Array:
        return _MAP.bind(*constants, vector, map=self)

    def turned(self) -> "LinearMap":
        def smooth(constants: Sequence[Array], vector: Array) -> Array:
            zero = jnp.zeros(self.shapes[0], vector.dtype)
            return jax.vjp(lambda v: self.smooth(constants, v), zero)[1](vector)[0]

        return LinearMap(self.transposed, self.apply, smooth, (self.shapes[1], self.shapes[0]))


def _applied(*arguments: Array, map: LinearMap) -> Array:
    return map.apply(arguments[:-1], arguments[-1])


def _shape(*arguments: Any, map: LinearMap) -> Any:
    return jax.core.ShapedArray(map.shapes[1], arguments[-1].dtype)


def _derivative(primals: Any, tangents: Any, *, map: LinearMap) -> tuple[Array, Array]:
    moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]

    def of_those(*values: Array) -> Array:
        given = dict(zip(moving, values))
        *constants, vector = (given.get(i, primal) for i, primal in enumerate(primals))
        return map.smooth(constants, vector)

    return jax.jvp(of_those, [primals[i] for i in moving], [tangents[i] for i in moving])


def _transpose(cotangent: Any, *arguments: Any, map: LinearMap) -> list[Any]:
    constants = arguments[:-1]
    return [*[None] * len(constants), map.turned()(constants, ad.instantiate_zeros(cotangent))]


def _batched(arguments: Any, axes: Any, *, map: LinearMap) -> tuple[Array, int]:
    size = next(a.shape[axis] for a, axis in zip(arguments, axes) if axis is not None)
    *constants, vector = arguments
    if axes[-1] is None:
        vector = jnp.broadcast_to(vector, (size, *vector.shape))
    else:
        vector = jnp.moveaxis(vector, axes[-1], 0)

    def over(function: Apply) -> Apply:
        mapped = jax.vmap(function, (tuple(axes[:-1]), 0))
        return lambda constants, vector: mapped(tuple(constants), vector)

    shapes = ((size, *map.shapes[0]), (size, *map.shapes[1]))
    return LinearMap(over(map.apply), over(map.transposed), over(map.smooth), shapes)(
        constants, vector
    ), 0


_MAP = Primitive("linear_map")
_MAP.def_impl(_applied)
_MAP.def_abstract_eval(_shape)
ad.primitive_jvps[_MAP] = _derivative
ad.primitive_transposes[_MAP] = _transpose
batching.fancy_primitive_batchers[_MAP] = lambda _, arguments, axes, *, map: _batched(
    arguments, axes, map=map
)
mlir.register_lowering(_MAP, mlir.lower_fun(_applied, multiple_results=False))
