"""The checking switches of JAX and NumPy are for the user's code. jaxpp's runs without them.

The solver mixes types and ranks, marks a failed member with NaN and an absent species with -inf,
lets densities underflow, and moves arrays to and from the host. Each of those is an error under
one switch or another.
"""

import contextlib
import functools
from collections.abc import Callable, Mapping
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np

_Arguments = ParamSpec("_Arguments")
_Made = TypeVar("_Made")

# Each switch, with the values that mean "off". The first of them is the one to set.
_SWITCHES: tuple[tuple[Any, tuple[Any, ...]], ...] = (
    (jax.numpy_dtype_promotion, ("standard",)),
    (jax.numpy_rank_promotion, ("allow",)),
    (jax.debug_nans, (False,)),
    (jax.debug_infs, (False,)),
    (jax.check_tracer_leaks, (False,)),
    (jax.transfer_guard_host_to_device, ("allow", None)),
    (jax.transfer_guard_device_to_host, ("allow", None)),
    (jax.transfer_guard_device_to_device, ("allow", None)),
)
_NUMPY_DEFAULTS = {"divide": "warn", "over": "warn", "under": "ignore", "invalid": "warn"}


def _lenient(actions: Mapping[str, Any]) -> dict[str, Any]:
    return {kind: _NUMPY_DEFAULTS[kind] for kind, action in actions.items() if action != "ignore"}


def unchecked(function: Callable[_Arguments, _Made]) -> Callable[_Arguments, _Made]:
    """For a function through which a caller, or a new thread, reaches jaxpp's use of JAX."""

    @functools.wraps(function)
    def call(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Made:
        changes = [switch(off[0]) for switch, off in _SWITCHES if switch.value not in off]
        if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
            changes.append(jax.disable_jit(False))
        if np.geterr() != _NUMPY_DEFAULTS:
            changes.append(np.errstate(**_lenient(np.geterr())))
        if not changes:
            return function(*arguments, **options)
        with contextlib.ExitStack() as stack:
            for change in changes:
                stack.enter_context(change)
            return function(*arguments, **options)

    return call
