"""All non-negative equilibria, with their eigenvalues, types and invasion rates."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from jaxpp.analysis.equilibria import invaders, levels, spectra
from jaxpp.analysis.equilibria.expansions import in_users_variables
from jaxpp.analysis.equilibria.faces import require_few_faces, require_few_variables
from jaxpp.analysis.equilibria.linearization import Local, linearize
from jaxpp.analysis.equilibria.records import Equilibria, Equilibrium
from jaxpp.analysis.equilibria.roots import RootSearch
from jaxpp.analysis.stability.interface import largest_first
from jaxpp.engine.binding import BoundModel, bind
from jaxpp.engine.coordinates.member import GONE
from jaxpp.engine.coordinates.positions import from_logs, to_position, to_state
from jaxpp.engine.ensemble import single_model
from jaxpp.engine.options import Plan, exact_plan, whole
from jaxpp.engine.support import admitted
from jaxpp.modeling.dynamics import Dynamics
from jaxpp.modeling.model import Model, checked_model
from jaxpp.modeling.parameters import Params
from jaxpp.results.provenance import recorded

MAX_SPECIES = 12
_ROUNDS = 4
_LEVELS = (
    1,
    3,
    0.3,
    10,
    0.1,
    100,
    0.01,
    1e4,
    1e-4,
    0,
)  # of the start, to trace lines of equilibria


@recorded
def equilibria(
    model: Model,
    *,
    params: Params | None = None,
    totals_from: Any = None,
    starts: int | None = None,
    seed: int = 0,
    backend: str | None = "auto",
) -> Equilibria:
    """Every equilibrium that a search finds, also those at which some species are absent.

    Args:
        model: one that does not depend on time.
        params: values in place of the model's own, by name.
        totals_from: a state that fixes the conserved totals. Without it, such a total makes every
            equilibrium part of a line.
        starts: of Newton's method, for each set of species and each round. Raise it if one is
            missed.
        seed: of those starts.
        backend: "llvm" for jaxpp's compiler, "xla" for JAX's, or "auto" for the first that can.

    Returns:
        An `Equilibria`, which is a sequence of `Equilibrium`. No density in them is negative.

    Method:
        Newton's method in the logarithms, for every choice of absent species, from densities
        between 1e-9 and 1e12. Later rounds search around what was found. Jacobians are exact, by
        automatic differentiation.

    Example:
        >>> import jaxpp as pp
        >>> found = pp.equilibria(pp.models.rosenzweig_macarthur, params={"K": 2})
        >>> [(point.y.round(3).tolist(), point.kind) for point in found][1:]
        [([2.0, 0.0], 'saddle'), ([0.667, 1.111], 'stable focus')]
    """
    require_few_variables(checked_model(model), MAX_SPECIES, "equilibria")  # before any work
    each = None if starts is None else whole(starts, "starts")
    plan, seed = exact_plan({"backend": backend}), whole(seed, "seed", 0)
    bound = bind(admitted("equilibria", single_model(model, params)))
    if totals_from is not None:
        bound = levels.on_level(bound, plan, totals_from)
    return equilibria_of(bound, plan, each, seed)


def equilibria_of(
    bound: BoundModel, plan: Plan, starts: int | None = None, seed: int = 0, near: Any = ()
) -> Equilibria:
    """`near` has states from which Newton's method sets out too."""
    model = admitted("equilibria", bound.model)
    require_few_faces(model, bound.dynamics, MAX_SPECIES, "equilibria")
    rng = np.random.default_rng(seed)
    if not bound.dynamics.level and len(model.conserved()):
        found = _lines(bound, plan, starts or 64, rng)
    else:
        search = _searched(bound, plan, starts, rng)
        if len(near):
            search.from_starts(to_position(bound.dynamics, near))
        found = [e for face in search.roots.values() for e in _described(search, face)]
    found.sort(key=lambda e: (len(e.residents), tuple(e.y == 0), tuple(e.y)))
    return Equilibria(model, tuple(found), levels.level_text(bound))


def _searched(
    bound: BoundModel, plan: Plan, starts: int | None, rng: np.random.Generator
) -> RootSearch:
    search = RootSearch(bound, plan, rng)
    large = bound.dynamics.size > MAX_SPECIES  # a Newton step is costly then
    each = starts or int(
        np.clip((2**11 if large else 2**13) // len(search.faces), 16 - 8 * large, 512)
    )
    for round_ in range(_ROUNDS):
        if not search.widen(each) and round_:
            break
    return search


def _lines(
    bound: BoundModel, plan: Plan, starts: int, rng: np.random.Generator
) -> list[Equilibrium]:
    """One for each face, from the equilibria on several level sets."""
    weights, by_face = bound.model.conserved(), dict[bytes, list[Equilibrium]]()
    start = np.array(bound.model.initial or np.ones(bound.dynamics.size))
    for factor in _LEVELS:
        state = start if factor == 1 else factor * (abs(start) + abs(start).mean() * rng.random())
        search = _searched(levels.through(bound, plan, state, weights), plan, starts, rng)
        for face, roots in search.roots.items():
            by_face.setdefault(face, []).extend(_equilibrium(search, root, []) for root in roots)
    lines: list[Equilibrium] = []
    for face, points in by_face.items():
        if not weights[:, np.frombuffer(face, bool)].any():  # the totals are 0 in this face
            lines += {point.y.astype(np.float32).tobytes(): point for point in points}.values()
        elif points:
            values = points[0].eigenvalues
            neutral = len(weights) if bound.dynamics.delays else len(start) - len(values)
            values = np.append(values, np.full(neutral, float(bound.model.is_map)))
            lines.append(
                replace(
                    points[0],
                    eigenvalues=values[np.argsort(-abs(values), kind="stable")]
                    if bound.model.is_map
                    else largest_first(values),
                    stable=False,
                    kind="line of equilibria",
                    continuum=np.array([point.y for point in points]),
                )
            )
    return lines


def _described(search: RootSearch, face: list[Local]) -> Iterator[Equilibrium]:
    singular = [root for root in face if search.is_singular(root)]
    if len(singular) < 5:
        yield from (_equilibrium(search, root, []) for root in face)
        return
    yield from (_equilibrium(search, root, []) for root in face if not search.is_singular(root))
    points = np.array([root.position[np.isfinite(root.position)] for root in singular])
    yield _equilibrium(
        search, singular[np.argmin(abs(points - np.median(points, 0)).sum(1))], singular
    )


def _turnover(root: Local) -> float:
    """How fast the stages of an absent group are left. On its threshold, its own rate is 0."""
    blocks = root.block if root.matrices is None else root.matrices[0]
    rates = np.zeros(0) if blocks is None else abs(np.diag(blocks))[np.isneginf(root.position)]
    return float(rates[rates < 1e12].max(initial=0))


def _equilibrium(search: RootSearch, root: Local, line: list[Local]) -> Equilibrium:
    dynamics, names, here = search.dynamics, search.model.species, np.isfinite(root.position)
    inner = spectra.within(dynamics, root)
    largest = max(
        float(inner.fastest),
        (root.scale / search.sizes(root))[here & (search.species | (root.position != 0))].max(
            initial=0
        ),
        search.intrinsic,
        _turnover(root),
    )
    # A multiple root is found only to the square root of the precision.
    tolerance = largest * (1e-6 if search.is_singular(root) else 1e-12)
    rates = spectra.invasion_rates(dynamics, root)
    rates = np.where(abs(rates) < 1e-14 * largest, 0.0, rates)
    roots = inner.beside(spectra.across(dynamics, root, rates))
    kind, values = "line of equilibria" if line else roots.kind(tolerance), roots.reported
    if root.pull and not dynamics.delays:  # the state returns to a threshold in finite time
        values = np.delete(values, abs(values + root.pull).argmin())
    finite = np.isfinite(values).all() and np.isfinite(rates).all()
    if dynamics.next:  # a map can take a population to 0 in one step
        rates = np.where(rates < GONE / 2, -np.inf, rates)
    at = (search.bound, search.plan, root.position, largest)
    if not finite or depends_on_direction(*at) or _has_a_pole(*at):
        kind = "singular"
    return Equilibrium(
        names,
        to_state(dynamics, root.position),
        values,
        kind in ("stable node", "stable focus"),
        kind,
        invaders.by_population(dynamics, ~here, rates),
        to_state(dynamics, np.array([r.position for r in line]).reshape(-1, len(here))),
        float(tolerance),
        invaders.residents(dynamics, names, here),
        None if kind == "singular" or root.pull else _jacobian(dynamics, root),
        "multipliers"
        if dynamics.next
        else "characteristic roots"
        if dynamics.delays
        else "eigenvalues",
    )


def _jacobian(dynamics: Dynamics, root: Local) -> np.ndarray | None:
    jacobian = None if dynamics.delays else in_users_variables(root)
    return jacobian + np.eye(len(jacobian)) if dynamics.next and jacobian is not None else jacobian


def _has_a_pole(bound: BoundModel, plan: Plan, position: np.ndarray, rate: float) -> bool:
    """Whether an absent species, if far rarer than the others, falls without bound on its rate."""
    dynamics = bound.dynamics
    if not (ending := [i for i in dynamics.ending if np.isneginf(position[i])]):
        return False
    is_rarest = np.array([dynamics.mask([i]) for i in ending])
    rare = from_logs(dynamics, np.where(is_rarest, -300.0, -30.0))
    members = bound.members(np.where(np.isfinite(position), position, rare))
    return bool((linearize(dynamics, plan, members).rates[is_rarest] < -1e6 * rate).any())


def depends_on_direction(bound: BoundModel, plan: Plan, position: np.ndarray, rate: float) -> bool:
    """Whether the ratios of the absent variables matter, by more than a trace of `rate`."""
    dynamics = bound.dynamics
    if not dynamics.ratio_dependent:
        return False
    local = _by_direction(bound, plan, position)
    values = local.rates[:, np.isfinite(position) | dynamics.is_species]
    if local.block is not None:
        stages = np.isneginf(position) & ~dynamics.is_species
        values = np.hstack([values, local.block[:, stages][..., stages].reshape(len(values), -1)])
    return bool(np.ptp(values, axis=0).max(initial=0) > 1e-6 * max(rate, 1e-300))


def _by_direction(bound: BoundModel, plan: Plan, position: np.ndarray) -> Local:
    rng = np.random.default_rng(0)
    rare = -200 + rng.uniform(-1, 1, (256, len(position))) * rng.choice([1, 3, 30], (256, 1))
    rare = from_logs(bound.dynamics, rare)
    members = bound.members(np.where(np.isfinite(position), position, rare))
    return linearize(bound.dynamics, plan, members)


def rates_by_direction(bound: BoundModel, plan: Plan, position: np.ndarray) -> np.ndarray:
    """Growth rates next to a point, with the absent species rare in many different ratios."""
    local = _by_direction(bound, plan, position)
    if local.block is None:
        return local.rates
    absent = np.broadcast_to(np.isneginf(position), local.rates.shape)
    return invaders.with_groups(bound.dynamics, local.rates, local.block, absent)
