"""Compiling on the idle cores what a study will need later; compiling is most of its time."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

import jaxpp as pp
from jaxpp.analysis.frames import Framed
from jaxpp.analysis.lyapunov import stretching
from jaxpp.analysis.shooting import Orbit, Shooter
from jaxpp.engine.ensemble import make_ensemble
from jaxpp.engine.options import exact_plan
from jaxpp.engine.threads import cores
from jaxpp.modeling.model import Model

_MOMENT = 1e-9


def _rehearsals(
    model: Model, equilibria: Iterable[Any], backend: str
) -> Iterator[Callable[[], Any]]:
    """Tiny runs of the kernels that are likely to be needed, in the order of need."""
    dynamics, plan = model.dynamics(), exact_plan({"backend": backend})
    spirals = (v.real > 0 and v.imag for point in equilibria for v in point.eigenvalues)
    if not model.autonomous or any(spirals):
        start = make_ensemble(model, None, None).take(0, 1)
        if not model.autonomous or dynamics.size > 2:
            framed, shift = Framed(dynamics, min(2, dynamics.size)), np.zeros_like(start.position)
            yield lambda: stretching(framed, plan, start, (0, 0, _MOMENT), shift)
        yield lambda: Shooter(model, dynamics, plan).legs(Orbit(start.position, _MOMENT))
    yield lambda: pp.simulate(model, t=_MOMENT, backend=backend)
    yield lambda: pp.criteria(model)


@contextlib.contextmanager
def compiling_ahead(model: Model, equilibria: Iterable[Any], backend: str) -> Iterator[None]:
    """A rehearsal's error is dropped: the study meets it again if it matters."""
    pool = ThreadPoolExecutor(max(cores() - 1, 1))
    try:
        with contextlib.suppress(pp.JaxppError):
            for rehearsal in _rehearsals(model, equilibria, backend) if cores() > 1 else ():
                pool.submit(rehearsal)
        yield
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
