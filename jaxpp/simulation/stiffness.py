"""Whether `solve` should be ready for stiffness, where it cannot wait to see the member's status.

Under the caller's `jit` or `vmap`, a second solver must be compiled before anything runs, and that
takes XLA several times as long. So it is there only if the model is stiff at the values in sight.
"""

from typing import Any

import jax
import numpy as np

from jaxpp.modeling.model import Model
from jaxpp.modeling.parameters import is_traced
from jaxpp.modeling.structure.probes import derivatives_at

PATIENCE = 20_000  # explicit steps ahead of a stiff member, before it is solved again
_NUDGE = 1e-6


def known(value: Any) -> Any:
    """Its numbers, also under the caller's `grad`. None under `jit` or `vmap`."""
    numbers = jax.tree.map(lambda a: a.to_concrete_value() if is_traced(a) else a, value)
    return numbers if len(jax.tree.leaves(numbers)) == len(jax.tree.leaves(value)) else None


def _first_known(*values: Any) -> np.ndarray:
    return np.asarray(next(a for a in map(known, values) if a is not None), float)


def looks_stiff(model: Model, usual: Model, y0: Any, t0: Any, t: Any) -> bool:
    """By the Jacobian at the start. For what is not known, the `usual` model's own values stand."""
    size, shapes = len(model.species), model.equations.shapes
    start = _first_known(y0, usual.initial, np.ones(size)).reshape(size)
    origin = _first_known(t0, 0.0)
    span = abs(_first_known(t, origin + usual.example.t_end) - origin).max()
    nudges = _NUDGE * np.where(start == 0, abs(start).max() or 1, abs(start))
    values = {
        name: _first_known(model.constants[name], usual.constants.get(name), 1.0) for name in shapes
    }
    each = {
        name: np.broadcast_to(value, (size + 1, *shapes[name])) for name, value in values.items()
    }
    points = np.vstack([start, start + np.diag(nudges)])
    with np.errstate(all="ignore"):
        slopes = derivatives_at(model.equations, np.full(size + 1, origin), points, each)
        jacobian = np.nan_to_num((slopes[1:] - slopes[0]) / nudges[:, None], posinf=0, neginf=0)
    return bool(abs(np.linalg.eigvals(jacobian)).max() * span > PATIENCE)
