"""What noise adds to a model's structure: which zeros it keeps, and which it can reach."""

from collections.abc import Sequence
from dataclasses import replace

import jax
import numpy as np

from jaxpp.modeling.dynamics import Diffusion, Dynamics, Role
from jaxpp.modeling.noise import Noise
from jaxpp.modeling.structure.graph import graph_of
from jaxpp.modeling.structure.limits import INF, Limits, Ranges, has_factor
from jaxpp.modeling.structure.probes import Probes, derivatives_at
from jaxpp.modeling.structure.siphons import bits
from jaxpp.modeling.structure.totals import simplest
from jaxpp.modeling.thresholds import depends_on_state


def _sizes(probes: Probes, x: np.ndarray, i: int | None = None, at: float = 0) -> np.ndarray:
    with np.errstate(all="ignore"):
        if i is None:
            return probes.derivatives(x)
        return probes.derivatives(np.where(np.arange(x.shape[1]) == i, at, x))[:, i]


def _vanishes(probes: Probes, i: int, rare: Sequence[int]) -> bool:
    """Whether the noise of variable i does, as all of `rare` do."""
    node, bounds = graph_of(probes.equations)[i], [(0.0, INF)] * probes.equations.size
    if has_factor(node, i) or Limits(probes.ranges, bounds).of(node, bits(rare)).vanishes:
        return True
    return node.opaque and not probes.flows(rare, bounds)[:, list(rare).index(i)].any()


def thrown_across_zero(dynamics: Dynamics, noise: Noise, ranges: Ranges) -> set[int]:
    """The densities whose noise goes on at 0. One that is undefined below 0 stays a density."""
    if dynamics.equations.per_capita:
        return set()
    probes = Probes(noise.sizes, ranges)

    def stays(i: int) -> bool:
        homes = [group.members for group in dynamics.groups if i in group.own] or [(i,)]
        if all(_vanishes(probes, i, members) for members in homes):
            return True
        return dynamics.roles[i] is not Role.SPECIES and bool(
            np.isnan(_sizes(probes, probes.x, i, -1e30)).all()
        )

    return {i for i in noise.variables if dynamics.is_non_negative[i] and not stays(i)}


def not_silent(noise: Noise, ranges: Ranges) -> tuple[int, ...]:
    """The variables whose noise is not proven to be 0."""
    limits, nodes = Limits(ranges, [(0.0, INF)] * noise.sizes.size), graph_of(noise.sizes)
    return tuple(i for i in noise.variables if (one := limits.of(nodes[i])).low or one.high)


def diffusion_of(dynamics: Dynamics, noise: Noise, ranges: Ranges, totals: np.ndarray) -> Diffusion:
    """`totals` are those that the equations conserve without the noise."""
    probes, per_capita = Probes(noise.sizes, ranges), dynamics.equations.per_capita
    relative = [
        i
        for i in noise.variables
        if per_capita or dynamics.is_non_negative[i] or _vanishes(probes, i, [i])
    ]
    divided = dynamics.mask(relative) & (not per_capita)
    with np.errstate(all="ignore"):
        first, second = (
            _sizes(probes, x) / np.where(divided, x, 1) for x in (probes.x, probes.x[::-1])
        )
        varying = ~np.isclose(first, second, rtol=1e-9, atol=0).all(0)

        def per_head(i: int, level: float) -> np.ndarray:
            return abs(_sizes(probes, probes.x, i, level)) / (level if divided[i] else 1)

        demographic = [
            i
            for i in relative
            if varying[i] and (per_head(i, 1e-100) > 30 * per_head(i, 1e-50)).any()
        ]
    kept = kept_totals(noise, per_capita, ranges, totals)
    held = tuple(tuple(row.tolist()) for row in kept if row[list(noise.variables)].any())
    return Diffusion(noise, tuple(relative), tuple(demographic), bool(varying.any()), held)


def kept_totals(noise: Noise, per_capita: bool, ranges: Ranges, totals: np.ndarray) -> np.ndarray:
    """The combinations of `totals` that the noise keeps, as where it only moves individuals."""
    if not len(totals):
        return totals
    probes, noisy = Probes(noise.sizes, ranges), list(noise.variables)
    sizes = np.nan_to_num(_sizes(probes, probes.x) * (probes.x if per_capita else 1))[:, noisy]
    with jax.core.eval_context():
        correlations = noise.matrices({}, probes.p, len(sizes))
    if noise.loadings:
        with np.errstate(all="ignore"):
            correlations = noise.of_sources(
                derivatives_at(noise.loadings, probes.t, probes.x, probes.p)
            )
    sizes /= np.maximum(abs(sizes).max(1, keepdims=True), 1e-300)
    moved = totals[:, noisy] * sizes[:, None]
    values, vectors = np.linalg.eigh((moved @ correlations @ moved.transpose(0, 2, 1)).sum(0))
    if (quiet := values < 1e-11).all():
        return totals
    kept = simplest(vectors[:, quiet].T @ totals)
    return kept / np.array([row[np.flatnonzero(row)[0]] for row in kept]).reshape(-1, 1)


def of_a_map(dynamics: Dynamics, noise: Noise, ranges: Ranges) -> Dynamics:
    """Its noise multiplies the next state, so it changes no role."""
    probes = Probes(noise.sizes, ranges)
    demographic = tuple(
        i
        for i in noise.variables
        if (
            abs(_sizes(probes, probes.x, i, 1e-100)) > 30 * abs(_sizes(probes, probes.x, i, 1e-50))
        ).any()
    )
    acting = Diffusion(noise, noise.variables, demographic, depends_on_state(noise.sizes), ())
    return replace(dynamics, diffusion=acting, noisy=not_silent(noise, ranges))
