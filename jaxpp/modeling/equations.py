"""A model's right-hand side without its parameter values: what compiled code is keyed on."""

import contextlib
import functools
import hashlib
import secrets
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from jaxpp._version import __version__
from jaxpp.errors import InputError, JaxppError, unknown
from jaxpp.modeling.language.expressions import Expression
from jaxpp.modeling.language.formulas import PAST
from jaxpp.modeling.parameters import Params, Rule, is_traced, values_at
from jaxpp.modeling.tables import Table
from jaxpp.modeling.tracing import packed
from jaxpp.modeling.tracing.checking import unchecked
from jaxpp.modeling.tracing.constants import with_own_constants
from jaxpp.modeling.tracing.digests import Digest
from jaxpp.modeling.tracing.rewriting import made_safe

RightHandSide = Callable[[Any, Any, Any], Any]
_MOST_TRACED_TWICE = 2000  # steps
_CHANGED = (
    "The model's function no longer computes what it did when the Model was built: a global "
    "that it reads has changed, or it draws random numbers. Build the Model again, or make that "
    "value a parameter."
)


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


def exact_products(dtype: Any) -> contextlib.AbstractContextManager:
    """For tracing. A GPU would round the factors of a float32 matrix product to 10 bits."""
    if dtype == np.float32:
        return jax.default_matmul_precision("highest")
    return contextlib.nullcontext()


def as_vector(result: Any, dtype: Any) -> Array:
    """What a model's function has returned."""
    if isinstance(result, list | tuple) and all(jnp.ndim(r) == 0 for r in result):
        result = jnp.stack([jnp.asarray(r, dtype) for r in result])
    return jnp.atleast_1d(jnp.asarray(result, dtype))


def _tracer() -> str:
    return f"{__version__} {jax.__version__} {jax.enable_x64.value}"


class Equations:
    """The user's function with its time-dependent parameters filled in.

    The function is traced once, and that program is what runs, whatever then happens to its
    globals. Two instances are equal when their programs are, so a model that is built again, or
    sent to a worker, reuses compiled code. `origin` is for a copy in another process. `outputs` is
    for a function that gives something else than a value per species, such as the definitions.
    """

    def __init__(
        self,
        function: RightHandSide,
        per_capita: bool,
        size: int,
        shapes: Mapping[str, tuple[int, ...]],
        rules: Mapping[str, Rule],
        origin: tuple[str, str, str] | None = None,
        outputs: int | None = None,
    ) -> None:
        self.outputs = outputs or size
        self.function, self.per_capita, self.size = function, per_capita, size
        self.shapes, self.rules = dict(sorted(shapes.items())), dict(rules)
        self._origin, self._token = origin, origin[0] if origin else secrets.token_hex(16)
        self._programs: dict[Any, Any] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        traced = "_traced" in vars(self)
        origin = (self._token, _tracer(), self._digest.rough) if traced else self._origin
        return Equations, (
            self.function,
            self.per_capita,
            self.size,
            self.shapes,
            self.rules,
            origin,
            self.outputs,
        )

    def beside(self, function: RightHandSide, outputs: int) -> "Equations":
        """Another function of the same time, state and parameters."""
        return Equations(function, False, self.size, self.shapes, self.rules, None, outputs)

    def since(self, origin: float) -> "Equations":
        """The same function on a clock that shows t - origin."""
        knots = {f"table {i}": table.retimed(origin, 1) for i, table in enumerate(self.tables)}

        def function(t: Any, x: Array, p: Params) -> Array:
            return self(origin + t, x, {name: p[name] for name in self.shapes})

        return Equations(
            function, self.per_capita, self.size, self.shapes, knots, None, self.outputs
        )

    @property
    def tables(self) -> list[Table]:
        """Those that drive the equations."""
        found = [rule for rule in self.rules.values() if isinstance(rule, Table)]
        return found if found and self.depends_on_time else []

    def __call__(self, t: Any, x: Array, constants: Params) -> Array:
        """Growth rates or derivatives, as the model was given; shape `(species,)`."""
        given = constants if isinstance(constants, packed.Packed) else dict(constants)
        if not (self.closes_over_tracers or self.depends_on_time):
            t = 0  # so that a program which calls this one is seen not to depend on it either
        return self._jitted(jnp.asarray(t, x.dtype), x, given)

    def evaluate(self, t: Array, x: Array, constants: Params) -> Array:
        """The same as a call, but it runs the user's function again."""
        result = as_vector(
            self.function(t, x, _Values(values_at(t, constants, self.rules))), x.dtype
        )
        if result.shape != (self.outputs,):
            raise InputError(
                f"The model's function returns shape {result.shape}, but the model has "
                f"{self.size} species. Return one value per species, shape ({self.size},)."
            )
        return result

    @cached_property
    def _jitted(self) -> Any:
        def equations(t: Array, x: Array, constants: Params) -> Array:
            if self.closes_over_tracers or x.shape != (self.size,):
                with exact_products(x.dtype):
                    return self.evaluate(t, x, constants)
            program = self.program(x.dtype)
            if isinstance(constants, packed.Packed):
                return packed.evaluate(program, [t, x, *map(constants.lazily, self.shapes)])
            values = [t, x, *(jnp.asarray(constants[name], x.dtype) for name in self.shapes)]
            if len(self.rules) > packed.MOST_LOOSE:
                return packed.evaluate(program, values)
            return jax.core.eval_jaxpr(program.jaxpr, program.consts, *values)[0]

        return jax.jit(equations)

    def program(self, dtype: Any) -> Any:
        """`jaxpr`, for another precision."""
        if (key := (dtype, jax.enable_x64.value)) == self._precision and dtype != np.float32:
            return self.jaxpr
        if key not in self._programs:
            self.require_unchanged()
            # Without float64, the function's own constants cannot widen a float32 program.
            with exact_products(dtype), jax.enable_x64(dtype != np.float32):
                self._programs[key] = self._made_safe(with_own_constants(self._trace(dtype).jaxpr))
        return self._programs[key]

    @cached_property
    def _precision(self) -> tuple[Any, bool]:
        return jnp.result_type(float), jax.enable_x64.value

    def is_unchanged(self) -> bool:
        """Whether the user's function, if it is run again, still gives this program."""
        digest, (dtype, x64) = self._digest, self._precision
        with jax.enable_x64(x64), jax.default_matmul_precision(None):
            return Digest(self._trace(dtype).jaxpr).exact == digest.exact

    @property
    def runs_python(self) -> bool:
        """Whether tracing it runs a function of the user's, which could read a global."""
        rules = (rule for rule in self.rules.values() if not isinstance(rule, Expression | Table))
        return any(rules) or not getattr(self.function, "is_text", False)

    def draws_at_random(self) -> bool:
        """Whether a second trace differs from the first. A very long program gets none."""
        if self.closes_over_tracers or len(self.as_written.jaxpr.eqns) > _MOST_TRACED_TWICE:
            return False
        return self.runs_python and not self.is_unchanged()

    def require_unchanged(self) -> None:
        """Call before running the user's function again, in place of its program."""
        if not self.is_unchanged():
            raise InputError(_CHANGED)

    @unchecked
    def _trace(self, dtype: Any) -> Any:
        def like(shape: tuple[int, ...]) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct(shape, dtype)

        try:
            constants = {name: like(shape) for name, shape in self.shapes.items()}
            anew = jax.jit(lambda t, x, constants: self.evaluate(t, x, constants))
            return anew.trace(like(()), like((self.size,)), constants)
        except JaxppError as error:
            raise type(error)(str(error)) from None
        except Exception as error:
            cause = f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
            raise InputError(
                f"The model's function failed on (t, x, p) with {self.size} species ({cause}). "
                "It must be pure JAX: use jax.numpy instead of numpy or math, and jnp.where "
                "instead of if, min and max."
            ) from error

    @cached_property
    def _traced(self) -> Any:
        with jax.default_matmul_precision(None):
            traced = self._trace(self._precision[0])
        _, tracer, digest = self._origin or (None, None, None)
        if tracer == _tracer() and Digest(traced.jaxpr).rough != digest:
            raise InputError(_CHANGED)
        return traced

    @cached_property
    def as_written(self) -> Any:
        with jax.enable_x64(self._precision[1]):
            return with_own_constants(self._traced.jaxpr)

    @cached_property
    def jaxpr(self) -> Any:
        """The program that runs. Its inputs are t, x and the constants in the order of `shapes`."""
        if self.closes_over_tracers:
            return self.as_written
        with jax.enable_x64(self._precision[1]):
            return self._made_safe(self.as_written)

    def _made_safe(self, program: Any) -> Any:
        return made_safe(program, [name == PAST for name in self.shapes])

    @cached_property
    def _digest(self) -> Digest:
        return Digest(self.as_written)

    @cached_property
    def closes_over_tracers(self) -> bool:
        """Whether the function was made inside the caller's jit or grad and uses its values."""
        return is_traced(self.as_written.consts) or len(self.as_written.in_avals) != 2 + len(
            self.shapes
        )

    @cached_property
    def key(self) -> str:
        """What compiled code is found by. A program with a callback shares code with no other."""
        return self._key_of(self._digests([self._digest], ()))

    @cached_property
    def form(self) -> tuple[str, list[Table]]:
        """As `key`, but for the values of the tables that come with it."""
        # Hardly any other array of a kernel has the entries of a column that varies.
        tables = [table for table in self.tables if len(np.unique(table.values)) > 2]
        if tables:
            columns = [table.column(self._precision[0]) for table in tables]
            digests = self._digests([Digest(self.jaxpr, columns)], columns)
            if not any(digest.has_copies for digest in digests):
                return self._key_of(digests), tables
        return self.key, []

    def _digests(self, digests: list[Digest], columns: Sequence[np.ndarray]) -> list[Digest]:
        """With that of the derivative, if the program has rules of its own for it."""
        if self._digest.has_own_derivative and not self.closes_over_tracers:
            values, run = self.jaxpr.in_avals, core.jaxpr_as_fun(self.jaxpr)
            with contextlib.suppress(Exception):  # there is no derivative, then, to tell apart
                derivative = jax.make_jaxpr(functools.partial(jax.jvp, run))(values, values)
                return [*digests, Digest(derivative, columns)]
        return digests

    def _key_of(self, digests: list[Digest]) -> str:
        opaque = self.closes_over_tracers or any(digest.is_opaque for digest in digests)
        facts = (self.per_capita, self.shapes, [d.exact for d in digests], opaque and self._token)
        return hashlib.sha256(repr(facts).encode()).hexdigest()

    @cached_property
    def fingerprint(self) -> str:
        """What a store knows these equations by. Unlike `key`, it stays from release to release."""
        program = str(id(self)) if self.closes_over_tracers else self._traced.lower().as_text()
        return hashlib.sha256(f"{self.per_capita}{self.shapes}{program}".encode()).hexdigest()

    @property
    def is_opaque(self) -> bool:
        """Whether the program holds something that cannot be looked into, such as a callback."""
        return self._digest.is_opaque

    @cached_property
    def weight(self) -> int:
        """About how many numbers one call computes."""
        return sum(v.aval.size for step in self.jaxpr.jaxpr.eqns for v in step.outvars)

    @cached_property
    def _reaching(self) -> list[bool]:
        """For t, x and each constant, whether it reaches the result."""
        program = self.jaxpr.jaxpr
        needed = {id(program.outvars[0])}
        for step in reversed(program.eqns):
            if any(id(variable) in needed for variable in step.outvars):
                needed.update(map(id, step.invars))
        return [id(variable) in needed for variable in program.invars[-2 - len(self.shapes) :]]

    @property
    def depends_on_time(self) -> bool:
        return self._reaching[0]

    @property
    def reads(self) -> set[str]:
        """The constants that reach the result."""
        return {name for name, yes in zip(self.shapes, self._reaching[2:]) if yes}

    def __repr__(self) -> str:
        return f"Equations({self.key})"

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Equations) and self.key == other.key
