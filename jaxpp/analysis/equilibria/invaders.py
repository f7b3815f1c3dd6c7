"""The invasion rates of populations, which may be groups of several variables.

A rare group is linear, and its rate is the top exponent of its block (Hofbauer and Schreiber
2010). Arrays hold at each variable the rate of the smallest group that it is in.
"""

from collections.abc import Sequence

import numpy as np

from jaxpp.analysis.stability.eigenvalues import Eigenvalues
from jaxpp.analysis.stability.fixed_points import LEAST_LOG, StepMultipliers
from jaxpp.engine.coordinates.groups import layout_of, log_sum
from jaxpp.engine.coordinates.member import GONE
from jaxpp.modeling.dynamics import Dynamics, Group


def rule_of(dynamics: Dynamics) -> type[Eigenvalues]:
    """What makes roots of a Jacobian. With delays that is right only where a root is 0."""
    return StepMultipliers if dynamics.next else Eigenvalues


def leading(dynamics: Dynamics, block: np.ndarray, members: Sequence[int]) -> np.ndarray:
    """The top rate of some variables' part of Jacobians of shape (..., n, n)."""
    part = block[..., members, :][..., members]
    finite = np.isfinite(part).all((-1, -2))
    values = rule_of(dynamics).of(np.where(finite[..., None, None], part, 0)).abscissa
    if dynamics.next:
        values = np.where(values < LEAST_LOG, GONE, values)
    return np.where(finite, values, np.nan)


def at_variables(dynamics: Dynamics, by_group: np.ndarray) -> np.ndarray:
    """From shape (..., groups). A variable of several groups is as rare as the rarest of them."""
    return layout_of(dynamics).own.spread(np, by_group, np.inf).min(-1)


def with_groups(
    dynamics: Dynamics, rates: np.ndarray, block: np.ndarray, absent: np.ndarray
) -> np.ndarray:
    """`rates` of shape (members, variables), with those of the absent groups from `block`."""
    by_group = np.full((len(rates), len(dynamics.groups)), np.inf)
    for column, (members, _) in enumerate(dynamics.groups):
        if (rows := absent[:, members].all(1)).any():
            by_group[rows, column] = leading(dynamics, block[rows], members)
    return np.where(absent & layout_of(dynamics).grouped, at_variables(dynamics, by_group), rates)


def by_population(dynamics: Dynamics, absent: np.ndarray, values: np.ndarray) -> dict[str, float]:
    """The rate of each population that is absent, from those of its variables."""
    return {name: float(values[own].max()) for name, own in dynamics.missing(absent).items()}


def log_totals(dynamics: Dynamics, position: np.ndarray) -> np.ndarray:
    """Each population's, along the last axis."""
    members = np.array([dynamics.mask(own) for own in dynamics.populations.values()])
    with np.errstate(all="ignore"):
        logs = np.where(members.reshape(-1, dynamics.size), position[..., None, :], -np.inf)
        return log_sum(np, logs, -1)


def entrants(dynamics: Dynamics, names: Sequence[str], absent: np.ndarray) -> dict[str, Group]:
    """Whatever is absent and could enter a face, by name: species, groups and traits."""
    called = {members: name for name, members in dynamics.populations.items()}
    species = [Group((i,), (i,)) for i in np.flatnonzero(dynamics.is_species).tolist()]
    return {
        called.get(group.members) or "+".join(names[i] for i in group.members): group
        for group in (*species, *dynamics.groups)
        if absent[list(group.members)].all()
    }


def residents(dynamics: Dynamics, names: Sequence[str], present: np.ndarray) -> tuple[str, ...]:
    """The variables that are present, but for traits."""
    return tuple(name for i, name in enumerate(names) if present[i] and i not in dynamics.traits)
