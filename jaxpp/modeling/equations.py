"""A model's right-hand side without its parameter values: what compiled code is keyed on."""

import hashlib
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxpp.errors import InputError, JaxppError, unknown
from jaxpp.modeling.parameters import Params, Rule, is_traced, values_at

RightHandSide = Callable[[Any, Any, Any], Any]


class _Values(dict):
    def __missing__(self, name: str) -> Any:
        raise unknown("parameter", name, self)


jax.tree_util.register_pytree_node(
    _Values, lambda p: (list(p.values()), tuple(p)), lambda keys, values: _Values(zip(keys, values))
)


class LostEquations:
    """Stands in, in a loaded result, for Python code that a file could not hold."""

    def __call__(self, *_: Any) -> Any:
        raise InputError(
            "This model was loaded from a result whose equations could not be saved as text. "
            "Build the Model again in Python to compute with it."
        )


class Equations:
    """The user's function with its time-dependent parameters filled in.

    Two instances are equal when they compute the same thing, so a model that is built again, or
    sent to a worker, reuses compiled code, and one whose globals have changed does not.
    """

    def __init__(
        self,
        function: RightHandSide,
        per_capita: bool,
        size: int,
        shapes: Mapping[str, tuple[int, ...]],
        rules: Mapping[str, Rule],
    ) -> None:
        self.function, self.per_capita, self.size = function, per_capita, size
        self.shapes, self.rules = dict(sorted(shapes.items())), dict(rules)

    def __reduce__(self) -> tuple[Any, ...]:
        return Equations, (self.function, self.per_capita, self.size, self.shapes, self.rules)

    def __call__(self, t: Any, x: Array, constants: Params) -> Array:
        """Growth rates or derivatives, as the model was given; shape `(species,)`."""
        return self._jitted(jnp.asarray(t, x.dtype), x, dict(constants))

    def evaluate(self, t: Array, x: Array, constants: Params) -> Array:
        """The same as a call, but it runs the user's function again."""
        result = self.function(t, x, _Values(values_at(t, constants, self.rules)))
        if isinstance(result, list | tuple) and all(jnp.ndim(r) == 0 for r in result):
            result = jnp.stack([jnp.asarray(r, x.dtype) for r in result])
        result = jnp.atleast_1d(jnp.asarray(result, x.dtype))
        if result.shape != (self.size,):
            raise InputError(
                f"The model's function returns shape {result.shape}, but the model has "
                f"{self.size} species. Return one value per species, shape ({self.size},)."
            )
        return result

    @cached_property
    def _jitted(self) -> Any:
        return jax.jit(lambda t, x, constants: self.evaluate(t, x, constants))

    @cached_property
    def _traced(self) -> Any:
        def like(shape: tuple[int, ...]) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct(shape, jnp.result_type(float))

        try:
            constants = {name: like(shape) for name, shape in self.shapes.items()}
            return self._jitted.trace(like(()), like((self.size,)), constants)
        except JaxppError as error:
            raise type(error)(str(error)) from None
        except Exception as error:
            cause = f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
            raise InputError(
                f"The model's function failed on (t, x, p) with {self.size} species ({cause}). "
                "It must be pure JAX: use jax.numpy instead of numpy or math, and jnp.where "
                "instead of if, min and max."
            ) from error

    @property
    def jaxpr(self) -> Any:
        """The traced program. Its inputs are t, x and the constants in the order of `shapes`."""
        return self._traced.jaxpr

    @cached_property
    def closes_over_tracers(self) -> bool:
        """Whether the function was made inside the caller's jit or grad and uses its values."""
        return is_traced(self.jaxpr.consts) or len(self.jaxpr.in_avals) != 2 + len(self.shapes)

    @cached_property
    def fingerprint(self) -> str:
        """A hash of the computation, with the constants that the function closes over."""
        program = str(id(self)) if self.closes_over_tracers else self._traced.lower().as_text()
        return hashlib.sha256(f"{self.per_capita}{self.shapes}{program}".encode()).hexdigest()

    @cached_property
    def depends_on_time(self) -> bool:
        """Whether t reaches the result."""
        program = self.jaxpr.jaxpr
        reached = {id(program.invars[-2 - len(self.shapes)])}
        for step in program.eqns:
            if any(id(variable) in reached for variable in step.invars):
                reached.update(map(id, step.outvars))
        return id(program.outvars[0]) in reached

    def __repr__(self) -> str:
        return f"Equations({self.fingerprint})"

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Equations) and self.fingerprint == other.fingerprint
