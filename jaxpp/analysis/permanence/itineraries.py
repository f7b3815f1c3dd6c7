"""Whether a heteroclinic network repels, where no single set of weights shows it.

Very near the boundary, a trajectory dwells at one set after another. Meanwhile each absent
species' depth (minus its log density) falls at its invasion rate, and the first to surface decides
where it goes next. So many paths through the invasion graph cannot be taken. Hofbauer's argument
is then applied along those that can, with weights of their own: the weighted depth must fall at
every set, and a species that stays absent may not gain weight on the way to the next.
"""

from collections.abc import Callable, Sequence

import numpy as np

from jaxpp.analysis.permanence.sets import BoundarySet

Path = tuple[int, ...]
_LONGEST = 9
_MOST_PATHS = 300


def _can_be_taken(sets: Sequence[BoundarySet], path: Path) -> bool:
    """A linear program in the first depths and the dwell times, which add up to 1."""
    from scipy.optimize import linprog

    first = list(sets[path[0]].invasion_rates)
    unit = np.eye(len(first) + len(path) - 1)
    depth, dwell = dict(zip(first, unit)), unit[len(first) :]
    surfaced, below = list[np.ndarray](), list[np.ndarray]()
    for here, there, time in zip(path, path[1:], dwell):
        depth = {n: depth.get(n, 0) - r * time for n, r in sets[here].invasion_rates.items()}
        below += depth.values()
        surfaced += [d for n, d in depth.items() if n not in sets[there].invasion_rates]
        depth = {n: d for n, d in depth.items() if n in sets[there].invasion_rates}
    # The slack keeps a path that the rates' errors could allow.
    slack = 1e-6 + 2 * max(max(s.errors.values()) for s in sets)
    limits = np.vstack([-np.array(below), *surfaced])
    found = linprog(np.zeros(len(unit)), limits, np.full(len(limits), slack), [dwell.sum(0)], [1])
    return found.status != 2


def _has_weights(
    sets: Sequence[BoundarySet], paths: list[Path], links: list[tuple[int, int]]
) -> bool:
    from scipy.optimize import linprog

    ends = {i: sets[paths[i][-1]] for link in links for i in link}
    keys = [(i, name) for i, end in ends.items() for name in end.invasion_rates]
    unit = dict(zip(keys, np.eye(len(keys))))
    falls = np.array(
        [
            sum((r - end.errors[n]) * unit[i, n] for n, r in end.invasion_rates.items())
            for i, end in ends.items()
        ]
    )
    steps = [
        unit[b, n] - unit[a, n] for a, b in links for n in ends[a].errors if n in ends[b].errors
    ]
    falls /= np.maximum(abs(falls).max(1, keepdims=True), 1e-300)
    limits = np.append(-np.ones(len(falls)), np.zeros(len(steps)))
    return bool(
        linprog(np.ones(len(keys)), np.vstack([-falls, *steps]), limits, bounds=(0, 1e6)).success
    )


def repels(
    sets: Sequence[BoundarySet], may_lead: Callable[[BoundarySet, BoundarySet], bool]
) -> bool:
    """Try ever longer paths, until every circuit that is left has weights."""
    from scipy.sparse import coo_matrix
    from scipy.sparse.csgraph import connected_components

    if len({s.residents for s in sets}) < len(sets) or any(
        s.kind not in ("equilibrium", "cycle") or s.borrowed for s in sets
    ):
        return False  # depths change at known rates only if each community is one simple set
    onward = [[j for j, b in enumerate(sets) if a is not b and may_lead(a, b)] for a in sets]
    paths: list[Path] = [(i,) for i in range(len(sets))]
    for _ in range(_LONGEST):
        index = {path: i for i, path in enumerate(paths)}
        longer = [(*p, j) for p in paths for j in onward[p[-1]] if (*p[1:], j) in index]
        longer = [path for path in longer if _can_be_taken(sets, path)]
        links = [(index[path[:-1]], index[path[1:]]) for path in longer]
        graph = coo_matrix(
            (np.ones(len(links)), np.array(links, int).reshape(-1, 2).T), (len(paths),) * 2
        )
        count, part = connected_components(graph, connection="strong")
        circuits = [[(a, b) for a, b in links if part[a] == part[b] == k] for k in range(count)]
        if all(_has_weights(sets, paths, circuit) for circuit in circuits if circuit):
            return True
        if len(paths := longer) > _MOST_PATHS:
            break
    return False
