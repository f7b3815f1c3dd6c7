"""From invasion rates to permanence: Hofbauer's weights, over the invasion graph's components."""

from collections.abc import Sequence

import numpy as np

from jaxpp.analysis.permanence import itineraries
from jaxpp.analysis.permanence.sets import STATIONARY, BoundarySet

Community = tuple[str, ...]


def weights(
    sets: Sequence[BoundarySet], species: Sequence[str], sign: int = 1
) -> dict[str, float] | None:
    """Positive weights with which the absent species' rates add up to above zero on every set.

    The product of the densities to these powers is then an average Lyapunov function, so the sets
    repel. With `sign` -1 the sums must be below zero. Each rate is taken at its worst error.
    """
    from scipy.optimize import linprog

    if sign > 0:  # a group grows more slowly than a borrowed rate says, while its core is rare
        species = [name for name in species if not any(name in s.borrowed for s in sets)]
        # No weight makes up for a rate of minus infinity, which a map can have.
        species = [n for n in species if all(s.invasion_rates.get(n) != -np.inf for s in sets)]
    rates = np.array(
        [[sign * s.invasion_rates.get(n, 0) - s.errors.get(n, 0) for n in species] for s in sets]
    )
    if not len(rates):
        return dict.fromkeys(species, 1.0)
    rates = np.where(rates == np.inf, abs(rates[rates < np.inf]).max(initial=1) * 1e3, rates)
    if not (np.isfinite(rates).all() and species):
        return None
    largest = np.maximum(abs(rates).max(1, keepdims=True), 1e-300)
    # Maximise the least sum. A weight of 0 will do, as a small positive one then does too.
    best = linprog(
        np.append(np.zeros(len(species)), -1),
        A_ub=np.hstack([-rates / largest, np.ones((len(rates), 1))]),
        b_ub=np.zeros(len(rates)),
        bounds=[(0, 1)] * len(species) + [(None, 1)],
    )
    if not best.success:
        return None
    found = np.maximum(best.x[:-1], max(best.x[-1], 0) / (2 * len(species)))
    return dict(zip(species, found.tolist())) if (rates @ found > 0).all() else None


def _may_lead(source: BoundarySet, target: BoundarySet) -> bool:
    """Those that are gained can invade the source, and those that are lost cannot return."""
    gained = source.invasion_rates.keys() - target.invasion_rates.keys()
    lost = target.invasion_rates.keys() - source.invasion_rates.keys() - set(target.borrowed)
    return all(source.invasion_rates[n] >= -source.errors[n] for n in gained) and all(
        target.invasion_rates[n] <= target.errors[n] for n in lost
    )


def edges(sets: Sequence[BoundarySet]) -> list[tuple[Community, Community]]:
    """The possible transitions between communities; a rate that may be zero allows both ways."""
    pairs = (
        (a.residents, b.residents)
        for a in sets
        for b in sets
        if a.residents != b.residents and _may_lead(a, b)
    )
    return list(dict.fromkeys(pairs))


def components(sets: Sequence[BoundarySet]) -> list[list[BoundarySet]]:
    """The sets, grouped by the strongly connected components of the invasion graph."""
    from scipy.sparse.csgraph import connected_components

    index = {community: i for i, community in enumerate(dict.fromkeys(s.residents for s in sets))}
    if not index:
        return []
    matrix = np.zeros((len(index), len(index)))
    for source, target in edges(sets):
        matrix[index[source], index[target]] = 1
    count, labels = connected_components(matrix, connection="strong")
    return [[s for s in sets if labels[index[s.residents]] == label] for label in range(count)]


def is_loop(component: Sequence[BoundarySet]) -> bool:
    """Whether several communities replace each other in a circle."""
    return len({s.residents for s in component}) > 1


def repels(component: Sequence[BoundarySet], species: Sequence[str]) -> bool:
    """Whether interior trajectories cannot stay near this component."""
    if weights(component, species):
        return True
    if not all(weights([s], species) for s in component):
        return False
    if is_loop(component):
        return itineraries.repels(component, _may_lead)
    return all(s.kind in ("equilibrium", "cycle", STATIONARY) for s in component)
