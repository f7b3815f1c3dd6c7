"""The measures of one web's structure, as Williams and Martinez (2000) define them."""

import numpy as np

from jaxpp.modeling.webs import trophic_levels


def _in_loops(others: np.ndarray) -> np.ndarray:
    from scipy.sparse.csgraph import connected_components

    parts = connected_components(others, connection="strong")[1]
    return np.bincount(parts)[parts] > 1


def _similarity(eats: np.ndarray) -> float:
    """Of two species, the prey and predators that they share, over all that either has."""
    partners = np.hstack([eats, eats.T]).astype(float)
    shared = partners @ partners.T
    either = shared.diagonal() + shared.diagonal()[:, None] - shared
    return float((shared / np.maximum(either, 1) * ~np.eye(len(eats), dtype=bool)).max(1).mean())


def measures(eats: np.ndarray) -> dict[str, float]:
    """A cannibal without another predator is no top species."""
    size, prey, predators, levels = len(eats), eats.sum(1), eats.sum(0), trophic_levels(eats)
    per_species = prey.mean() or np.nan
    highest, lowest = (sign * np.where(eats, sign * levels, -np.inf).max(1) for sign in (1, -1))
    return {
        "species": size,
        "links": int(prey.sum()),
        "links_per_species": prey.mean(),
        "connectance": prey.mean() / size,
        "producers": np.mean(prey == 0),
        "intermediate": np.mean((prey > 0) & (predators > 0)),
        "top": np.mean((prey > 0) & (predators == 0)),
        "cannibals": eats.diagonal().mean(),
        "omnivores": np.mean(highest > lowest + 1e-9),
        "in_loops": _in_loops(eats & ~np.eye(size, dtype=bool)).mean(),
        "generality": prey.std() / per_species,
        "vulnerability": predators.std() / per_species,
        "mean_level": levels.mean(),
        "highest_level": levels.max(),
        "similarity": _similarity(eats),
    }
