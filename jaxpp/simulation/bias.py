"""`step_bias`: how much the step of the noise moves a mean and a variance."""

from typing import Any, ClassVar, Unpack

import numpy as np

from jaxpp.engine.streams import NoisyOptions
from jaxpp.engine.support import admitted
from jaxpp.errors import InputError
from jaxpp.modeling.model import Model, checked_model
from jaxpp.modeling.parameters import Params
from jaxpp.results.base import BATCH_DIMS, BatchResult, counted, table
from jaxpp.results.provenance import recorded
from jaxpp.simulation.simulate import simulate
from jaxpp.simulation.times import time_axes

_HALVINGS = 2
_DEFAULT_REPLICATES = 4000
_MOMENTS = ("mean", "variance")


class StepBias(BatchResult):
    """What the step does to a noisy run. Each array has shape `(*batch, *shape(t), species)`.

    Attributes:
        model, params, settings, status, stiff: as for every `BatchResult`, and so are `ok`, `seed`
            and `species`.
        t: the times, as given.
        mean, variance: over the paths, with the step as it is.
        mean_bias, variance_bias: those, less the same with a quarter of the step on the same paths.
        mean_error, variance_error: the standard errors of the biases.
        path_error: the root mean square of the difference between the two runs.

    Example:
        >>> import jaxpp as pp
        >>> vole = pp.Model(lambda t, x, p: 1 - x, species=["N"], initial=[1], noise={"N": 0.5})
        >>> pp.step_bias(vole, t=[1, 5], seed=1).variance_bias.shape
        (2, 1)
    """

    t: np.ndarray
    mean: np.ndarray
    mean_bias: np.ndarray
    mean_error: np.ndarray
    variance: np.ndarray
    variance_bias: np.ndarray
    variance_error: np.ndarray
    path_error: np.ndarray

    dims: ClassVar = BATCH_DIMS | dict.fromkeys(
        [*(name + part for name in _MOMENTS for part in ("", "_bias", "_error")), "path_error"],
        ("*batch", "*time", "species"),
    )

    def axes(self) -> dict[str, tuple[str, ...]]:
        return super().axes() | {"*time": time_axes(self.t)}

    def coordinates(self) -> dict[str, tuple[tuple[str, ...], Any]]:
        return super().coordinates() | {"t": (time_axes(self.t), self.t)}

    def summary(self) -> str:
        def cells(name: str, i: int) -> list[str]:
            value, bias, error = (
                getattr(self, name + k)[..., i].ravel() for k in ("", "_bias", "_error")
            )
            worst = np.nan_to_num(abs(bias)).argmax()
            return [f"{value[worst]:.5g}", f"{bias[worst]:+.2g} ± {error[worst]:.1g}"]

        rows = [
            (name, *cells("mean", i), *cells("variance", i)) for i, name in enumerate(self.species)
        ]
        paths = counted(self.settings["paths"], "path")
        title = f"{self.model.name}: the step's largest bias, from {paths}"
        lines = table(("species", "mean", "bias", "variance", "bias"), rows)
        return "\n".join([title, *lines, *self.notes()])


@recorded
def step_bias(
    model: Model,
    y0: Any = None,
    t: Any = None,
    params: Params | None = None,
    *,
    t0: float = 0.0,
    **options: Unpack[NoisyOptions],
) -> StepBias:
    """How much the step of a noisy run biases its means and variances.

    Args:
        model: one with noise.
        y0, t, params, t0: as for `simulate`.
        **options: see `NoisyOptions`; `accuracy` or `dt` sets the step that is judged.

    Returns:
        A `StepBias`.

    Method:
        It runs `simulate`, and again on the same paths with a quarter of the step.

    Example:
        >>> import jaxpp as pp
        >>> vole = pp.Model(lambda t, x, p: 1 - x, species=["N"], initial=[1], noise={"N": 0.5})
        >>> bool(abs(pp.step_bias(vole, t=5, seed=1).mean_bias[0]) < 1e-3)
        True
    """
    if admitted("step_bias", checked_model(model)).noise is None:
        raise InputError(f"{model.name} has no noise, so its steps are under rtol's error control.")
    if options.get("replicates") is None:
        options["replicates"] = _DEFAULT_REPLICATES
    run = simulate(model, y0, t, params, t0=t0, **options)
    options |= {"seed": run.seed, "halvings": run.settings["halvings"] + _HALVINGS}
    finer, axis = simulate(model, y0, t, params, t0=t0, **options), run.status.ndim - 1
    count, arrays = run.status.shape[-1], dict[str, Any]()
    for name in _MOMENTS:
        own, other = (
            y if name == "mean" else (y - y.mean(axis, keepdims=True)) ** 2
            for y in (run.y, finer.y)
        )
        arrays |= {name: own.mean(axis), f"{name}_bias": (own - other).mean(axis)}
        arrays[f"{name}_error"] = (own - other).std(axis) / np.sqrt(count)
    shapes = run.model.equations.shapes
    return StepBias(
        model=run.model,
        params={k: v.take(0, -1 - len(shapes[k])) for k, v in run.params.items()},
        settings={**run.settings, "replicates": None, "paths": count},
        status=np.asarray(np.maximum(run.status, finer.status).max(-1)),
        stiff=np.asarray(run.stiff.any(-1)),
        t=run.t,
        path_error=np.sqrt(((run.y - finer.y) ** 2).mean(axis)),
        **arrays,
    )
