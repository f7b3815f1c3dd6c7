"""A hash of what a traced program computes."""

import enum
import hashlib
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxpp.modeling.tracing.columns import is_column, place_among

# Parameters that do not change a value. Derivative rules are seen by tracing the derivative.
_IDLE = frozenset(
    {
        "name", "ctx_mesh", "sharding", "out_sharding", "in_shardings", "out_shardings",
        "in_layouts", "out_layouts", "jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees",
    }
)  # fmt: skip
_AS_TEXT = ("ft_in", "ft_out")  # in newer JAX: which arguments of a scan are constant or carried
_PLAIN = (type(None), bool, int, float, complex, str, np.generic, np.dtype, enum.Enum, slice)


class Digest:
    """`exact` covers every bit. `rough` is the same on machines that round differently.

    If `is_opaque`, the program holds something that cannot be looked into, such as a callback.
    The entries of `columns` are left out. That is of no use if it `has_copies` of them.
    """

    def __init__(self, closed: Any, columns: Sequence[np.ndarray] = ()) -> None:
        self._columns, self.has_copies = columns, False
        self._exact, self._rough = hashlib.sha256(), hashlib.sha256()
        self.is_opaque = self.has_own_derivative = False
        self._add(closed)
        self.exact, self.rough = self._exact.hexdigest(), self._rough.hexdigest()

    def _say(self, text: str) -> None:
        for digest in (self._exact, self._rough):
            digest.update(f"{text};".encode())

    def _numbers(self, value: Any) -> None:
        if isinstance(value, jax.core.Tracer):
            self.is_opaque = True
            return
        if jax.dtypes.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key):
            value = jax.random.key_data(value)
        array = np.asarray(value)
        self._say(f"{array.dtype}{array.shape}")
        if (place := place_among(array, self._columns)) is not None:
            self.has_copies |= not is_column(array, self._columns[place])
            self._say(f"column {place}")
            return
        self._exact.update(array.tobytes())
        with np.errstate(all="ignore"):
            self._rough.update((array.astype("f4") if array.dtype.kind == "f" else array).tobytes())

    def _program(self, jaxpr: Any) -> None:
        places: dict[Any, int] = {}

        def mention(variables: Any) -> None:
            for variable in variables:
                if isinstance(variable, core.Literal):
                    self._numbers(variable.val)
                else:
                    self._say(str(places.setdefault(variable, len(places))))
                self._say(str(variable.aval))
            self._say("")

        mention(jaxpr.constvars)
        mention(jaxpr.invars)
        for step in jaxpr.eqns:
            self._say(step.primitive.name)
            self.has_own_derivative |= step.primitive.name.startswith(("custom_jvp", "custom_vjp"))
            for name in sorted(step.params.keys() - _IDLE):
                self._say(name)
                self._add(str(step.params[name]) if name in _AS_TEXT else step.params[name])
            mention(step.invars)
            mention(step.outvars)
        mention(jaxpr.outvars)

    def _add(self, thing: Any) -> None:
        if isinstance(thing, core.ClosedJaxpr):
            for constant in thing.consts:
                self._numbers(constant)
            self._program(thing.jaxpr)
        elif isinstance(thing, core.Jaxpr):
            self._program(thing)
        elif isinstance(thing, tuple | list | frozenset):
            self._say(f"{len(thing)} of")
            for part in sorted(thing, key=repr) if isinstance(thing, frozenset) else thing:
                self._add(part)
        elif isinstance(thing, _PLAIN):
            self._say(repr(thing))
        else:
            self.is_opaque = True
