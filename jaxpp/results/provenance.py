"""What a result records of how it was made."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import numpy as np

from jaxpp.engine.backends.usage import label, watching
from jaxpp.engine.ensemble import Ensemble
from jaxpp.engine.options import Plan
from jaxpp.modeling.parameters import compact
from jaxpp.modeling.tracing.checking import unchecked
from jaxpp.results.base import Result

_Arguments = ParamSpec("_Arguments")
_Made = TypeVar("_Made", bound=Result)


def described(ensemble: Ensemble, plan: Plan, **settings: Any) -> dict[str, Any]:
    """The fields of a `BatchResult` that say how it was made."""
    recipe = ensemble.recipe
    cloud = {} if recipe is None else {"cloud": recipe.record(), "seed": recipe.seed}
    params = {k: np.broadcast_to(compact(v).copy(), v.shape) for k, v in ensemble.varied.items()}
    noise = ensemble.streams.record() if ensemble.streams else {}
    if ensemble.drawn is not None:
        noise |= {"replicates": ensemble.shape[-1], "drawn": list(ensemble.drawn)}
    settings = plan.record() | cloud | noise | settings
    return dict(model=ensemble.model, params=params, settings=settings)


def recorded(call: Callable[_Arguments, _Made]) -> Callable[_Arguments, _Made]:
    """For a public call, whose result then has its `backend`."""

    @unchecked
    @functools.wraps(call)
    def recording(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> _Made:
        with watching() as used:
            result = call(*arguments, **options)
        return result if result.backend else result.ran_on(label(used))

    return recording
