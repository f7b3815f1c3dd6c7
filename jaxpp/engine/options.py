"""The options that every batched call takes, checked once."""

import functools
import math
import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypedDict

import jax
import numpy as np

from jaxpp.engine.devices import only_on_workers
from jaxpp.engine.floors import Extinction
from jaxpp.engine.stepping import health, methods
from jaxpp.engine.stepping.interface import Accuracy
from jaxpp.errors import InputError, unknown
from jaxpp.modeling.parameters import is_traced

BACKENDS = ("auto", "llvm", "xla")


class Options(TypedDict, total=False):
    """The keyword options of `simulate` and of the batched analyses.

    Attributes:
        rtol: the relative error of a step; 1e-8, or 1e-5 in float32.
        atol: the absolute one, for variables that are not species; by default far below their
            starts.
        max_dt: the longest step, for a narrow pulse that jaxpp cannot see in the equations.
        max_steps: for each member; by default there is no limit.
        past_steps: with lags, the steps that a member has room to remember. A batch finds that by
            itself; `solve` under `jit` cannot, and has 2048 unless it is told.
        solver: a diffrax solver, or one of `jaxpp.solvers`; by default one is chosen for the model.
        dtype: "float64" or "float32".
        device: "cpu", "gpu", a `jax.Device` or a list of them; by default all GPUs, else the CPU.
        backend: "llvm" for jaxpp's compiler, "xla" for JAX's, or "auto" for the first that can.
        threads: on a CPU; by default one for each core.
        executor: a Dask client or a `concurrent.futures` executor, to run the members on.
        chunk: the number of members in one unit of work.
        progress: whether to show a bar, or a function `(done, total)` to call.

    Example:
        >>> import jaxpp as pp
        >>> options = pp.Options(rtol=1e-10, threads=1)
        >>> pp.simulate(pp.models.lotka_volterra, t=5, **options).settings["rtol"]
        1e-10
    """

    rtol: float | None  # relative error per step; 1e-8, or 1e-5 in float32
    atol: float | None  # for variables that are not species
    max_dt: float | None
    max_steps: int | None  # per member; no limit by default
    past_steps: int | None
    solver: Any  # a diffrax solver; by default one is chosen for the model, and for stiff members
    dtype: Any  # "float64" or "float32"
    device: Any  # "cpu", "gpu", a jax.Device or a list of them
    backend: str | None  # "llvm", jaxpp's own compiler, or "xla"; "auto" takes the first that can
    threads: int | None
    executor: Any  # a Dask client or a concurrent.futures executor
    chunk: int | None  # members per unit of work
    progress: bool | Callable[[int, int], None] | None


@dataclass(frozen=True)
class Plan:
    """Checked options."""

    rtol: Any
    atol: Any
    max_dt: Any
    max_steps: Any
    solver: Any
    dtype: np.dtype
    device: Any
    threads: int | None
    executor: Any
    chunk: int | None
    progress: Any
    chosen_solver: bool = False
    past_steps: int | None = None
    backend: str = "auto"
    max_implicit_steps: int | None = None  # in place of `max_steps`, for members that are redone
    patience: float = health.STIFF_STEPS  # see `Accuracy`
    allows_series: bool = True  # whether the automatic choice may be Taylor's method
    integrates: bool = True
    workers_device: Any = None  # in place of `device`, if only the executor's workers have it
    extinction: Extinction | None = None

    @functools.cached_property
    def accuracy(self) -> Accuracy:
        def number(value: Any) -> Any:
            return value.astype(self.dtype) if is_traced(value) else self.dtype.type(value)

        steps: Any = np.int64(
            min(self.max_steps or 2**62, 2**62 if jax.enable_x64.value else 2**31 - 1)
        )
        max_dt = number(math.inf if self.max_dt is None else self.max_dt)
        atol = number(0 if self.atol is None else self.atol)
        patience = number(math.inf if self.chosen_solver else self.patience)
        return Accuracy(
            rtol=number(self.rtol), atol=atol, max_dt=max_dt, max_steps=steps, patience=patience
        )

    def explicit(self) -> "Plan":
        """This plan for a kernel that integrates nothing, so that it is compiled only once."""
        return self._explicit

    @functools.cached_property
    def _explicit(self) -> "Plan":
        return replace(self, solver=methods.LOW_ORDER, max_steps=1, integrates=False)

    def record(self) -> dict[str, Any]:
        """The settings that shape a result, for saving beside it."""
        limits = {name: getattr(self, name) for name in ("rtol", "atol", "max_dt", "max_steps")}
        limits |= {"extinct_below": self.extinction.record()} if self.extinction else {}
        return limits | {"solver": methods.name_of(self.solver), "dtype": self.dtype.name}


def positive(value: Any, name: str, or_zero: bool = False) -> float:
    """`value` as a finite number above zero."""
    if isinstance(value, np.ndarray | jax.Array) and value.ndim == 0:
        value = value.item()
    if not isinstance(value, numbers.Real) or not (
        0 < float(value) < math.inf or (or_zero and value == 0)
    ):
        kind = "zero or a positive number" if or_zero else "a positive number"
        raise InputError(f"{name} must be {kind}, not {str(value)[:60]}.")
    return float(value)


def whole(value: Any, name: str, least: int = 1) -> int:
    """`value` as a whole number of at least `least`."""
    if not isinstance(value, numbers.Real) or not least <= value < math.inf or value % 1:  # type: ignore[operator]
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)  # type: ignore[call-overload]


def _dtype(choice: Any) -> np.dtype:
    widest = np.dtype(np.float64 if jax.enable_x64.value else np.float32)
    try:
        dtype = widest if choice is None else np.dtype(choice)
    except TypeError:
        dtype = np.dtype(object)
    if dtype not in (np.float32, np.float64):
        raise InputError(f"dtype must be 'float64' or 'float32', not {choice!r}.")
    if dtype.itemsize > widest.itemsize:
        raise InputError("float64 is switched off in JAX. Unset JAX_ENABLE_X64, or use float32.")
    return dtype


def _solver(choice: Any) -> Any:
    """A `methods.Method`, or else a diffrax solver with an error estimate."""
    if choice is None:
        return methods.AUTOMATIC
    from jaxpp.engine.stepping.adapters import checked

    return checked(choice)


def make_plan(options: Mapping[str, Any], rtol: float = 1e-8) -> Plan:
    """Check `options`; `rtol` is the caller's default in float64."""
    names = list(Options.__annotations__)
    for name in options.keys() - set(names):
        raise unknown("option", name, names)
    values = {name: options.get(name) for name in names}
    for name, value in values.items():
        if value is None or is_traced(value):
            continue
        if name in ("rtol", "atol", "max_dt"):
            values[name] = positive(value, name, or_zero=name == "atol")
        elif name in ("max_steps", "threads", "chunk"):
            values[name] = whole(value, name)
        elif name == "past_steps":
            values[name] = methods.room_for(whole(value, name))
    dtype = values["dtype"] = _dtype(values["dtype"])
    finest = 1e-15 if dtype == np.float64 else 1e-7
    if values["rtol"] is None:
        values["rtol"] = rtol if dtype == np.float64 else max(rtol, 1e-5)
    elif not is_traced(values["rtol"]) and not finest <= values["rtol"] < 1:
        raise InputError(
            f"In {dtype}, rtol must be between {finest:g} and 1, not {values['rtol']:g}."
        )
    backend = values["backend"] = "auto" if values["backend"] is None else values["backend"]
    if not isinstance(backend, str) or backend not in BACKENDS:
        raise unknown("backend", backend, BACKENDS)
    executor = values["executor"]
    if executor is not None and not hasattr(executor, "submit"):
        raise InputError("executor must be a Dask client or a concurrent.futures executor.")
    context = getattr(executor, "_mp_context", None)
    if context is not None and context.get_start_method() == "fork":
        raise InputError(
            "JAX hangs in a forked process. Make the pool with "
            "mp_context=multiprocessing.get_context('spawn')."
        )
    if executor is not None and only_on_workers(values["device"]):
        values |= {"device": "cpu", "workers_device": values["device"]}
    chosen = values["solver"] is not None
    return Plan(**values | {"solver": _solver(values["solver"])}, chosen_solver=chosen)  # type: ignore[arg-type]


def exact_plan(options: Mapping[str, Any], rtol: float = 1e-8) -> Plan:
    """A plan for analyses whose decisions rest on differences that float32 cannot resolve."""
    return require_float64(make_plan(options, rtol))


def require_float64(plan: Plan) -> Plan:
    if plan.dtype != np.float64:
        raise InputError("This analysis needs float64. Leave out dtype=, and unset JAX_ENABLE_X64.")
    return plan
