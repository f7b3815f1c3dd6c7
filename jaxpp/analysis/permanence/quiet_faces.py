"""Boundary sets whose residents have no noise. They are the noisy model's too, stable or not."""

from collections.abc import Sequence
from dataclasses import replace

import jax.numpy as jnp
import numpy as np

from jaxpp.analysis.equilibria.faces import faces
from jaxpp.analysis.permanence.sets import BoundarySet
from jaxpp.engine.binding import BoundModel

_RARE = 1e-100


def exist(bound: BoundModel) -> bool:
    """Whether some population can be present without any noise."""
    dynamics = bound.dynamics
    noisy, counted = dynamics.mask(dynamics.noisy), dynamics.is_log
    return any(
        (face & counted).any() and not (face & noisy).any() and not face.all()
        for face in faces(dynamics)
    )


def among(
    bound: BoundModel, sets: Sequence[BoundarySet], period: float | None
) -> list[BoundarySet]:
    """Of the sets without noise. Each invader loses up to half its own noise's variance."""
    model, dynamics, found = bound.model, bound.dynamics, []
    assert dynamics.diffusion is not None
    sizes, noisy = dynamics.diffusion.noise.sizes, set(bound.names(dynamics.mask(dynamics.noisy)))
    times = (np.arange(16) + 0.5) / 16 * (period or 100) if sizes.depends_on_time else [0.0]
    for s in (s for s in sets if s.residents and noisy.isdisjoint(s.residents)):
        x = np.where(dynamics.is_log & (s.y == 0), _RARE, s.y)
        halves = np.array([sizes(t, jnp.asarray(x), model.constants) for t in times])
        halves = (
            (not dynamics.next)
            * (halves / (1 if dynamics.equations.per_capita else np.where(x, x, 1))) ** 2
            / 2
        )
        rates, errors = dict(s.invasion_rates), dict(s.errors)
        for name in rates:
            own = halves[:, list(dynamics.populations[name])]
            low, high = own.min(), own.max()
            if dynamics.diffusion.varying and s.kind != "equilibrium":
                low, high = 0, 2 * high
            low = low if own.shape[1] == 1 else 0
            rates[name] -= float(high + low) / 2
            errors[name] += float(high - low) / 2
        found.append(replace(s, invasion_rates=rates, errors=errors))
    return found
