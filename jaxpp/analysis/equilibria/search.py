"""All non-negative equilibria, with their eigenvalues, types and invasion rates."""

from collections.abc import Iterator, Sequence
from typing import Any, ClassVar

import numpy as np

from jaxpp.analysis.equilibria.linearization import Local, linearize
from jaxpp.analysis.equilibria.roots import RootSearch
from jaxpp.engine.binding import Bound, bind
from jaxpp.engine.coordinates import to_state
from jaxpp.engine.options import Plan, exact_plan, whole
from jaxpp.errors import InputError, TooLargeError
from jaxpp.modeling.model import Model, checked_model
from jaxpp.modeling.parameters import Params
from jaxpp.results.base import Result, counted, numbers, table
from jaxpp.results.provenance import recorded

MAX_SPECIES = 12
_ROUNDS = 4


class Equilibrium(Result):
    """One equilibrium.

    Attributes:
        y: the state, shape `(species,)`; absent species are exactly 0.
        eigenvalues: shape `(species,)`, complex, largest real part first.
        stable: whether every eigenvalue has a real part that is clearly negative.
        kind: "stable node", "stable focus", "saddle", "saddle focus", "unstable node", "unstable
            focus", "non-hyperbolic", "line of equilibria", or "singular" where there is no
            Jacobian.
        invasion_rates: the growth rate of each absent species, by name.
        continuum: more points of a line of equilibria, shape `(points, species)`.
        tolerance: rates and real parts smaller than this cannot be told from zero.
    """

    species: tuple[str, ...]
    y: np.ndarray
    eigenvalues: np.ndarray
    stable: bool
    kind: str
    invasion_rates: dict[str, float]
    continuum: np.ndarray
    tolerance: float

    @property
    def residents(self) -> tuple[str, ...]:
        return tuple(name for name in self.species if name not in self.invasion_rates)

    @property
    def hyperbolic(self) -> bool:
        return self.kind not in ("non-hyperbolic", "line of equilibria", "singular")

    @property
    def isolated(self) -> bool:
        return not len(self.continuum)

    @property
    def rates_in_words(self) -> str:
        doubtful = self.kind == "singular" and bool(self.invasion_rates)
        return rate_list(self.invasion_rates) + " (may vary with direction)" * doubtful

    def summary(self) -> str:
        rates = f"; invasion rates {self.rates_in_words}" if self.invasion_rates else ""
        return f"{self.kind} at {numbers(self.y)}{rates}"


class Equilibria(Result, Sequence):
    """A sequence of `Equilibrium`, those with the fewest species first."""

    model: Model
    items: tuple[Equilibrium, ...]

    dims: ClassVar = {
        "y": ("equilibrium", "species"),
        "eigenvalues": ("equilibrium", "mode"),
        "stable": ("equilibrium",),
        "kind": ("equilibrium",),
    }

    def __len__(self) -> int:
        return len(self.items)

    def __getitem__(self, index: Any) -> Any:
        return self.items[index]

    def variables(self) -> dict[str, Any]:
        sizes = {"y": float, "eigenvalues": complex, "stable": bool, "kind": str}
        return {
            name: (
                dims,
                np.array([getattr(e, name) for e in self], sizes[name]).reshape(
                    len(self), *[len(self.model.species)] * (len(dims) - 1)
                ),
            )
            for name, dims in self.dims.items()
        }

    def summary(self) -> str:
        rows = [(numbers(e.y), e.kind, e.rates_in_words) for e in self]
        header = (f"({', '.join(self.model.species)})", "type", "invasion rates")
        title = f"{self.model.name}: {counted(len(self), 'equilibrium', 'equilibria')}"
        return "\n".join([title, *table(header, rows)])


def rate_list(rates: dict[str, float]) -> str:
    """As in "x +0.5, z -0.02"."""
    return ", ".join(f"{name} {rate:+.4g}" for name, rate in rates.items())


def require_few_species(model: Model, limit: int, name: str) -> None:
    """Refuse at once where the faces are too many to visit."""
    if len(model.species) > limit:
        raise TooLargeError(
            f"{name} visits all 2^n combinations of species, so its limit is {limit} species; this "
            f"model has {len(model.species)}. Use pp.simulate or pp.basins on a cloud to see who "
            "survives, and pp.invasion_rates to test one community."
        )


def require_autonomous(model: Model, name: str) -> None:
    """A time-dependent model has no equilibria to speak of."""
    if not model.autonomous:
        raise InputError(
            f"{model.name} depends on time, so {name} does not apply. Use "
            "pp.limit_cycle(model, y0, "
            "period=) for periodic forcing, pp.persistence or pp.invasion_rates for who survives, "
            "or make the parameters constant with with_params."
        )


@recorded
def equilibria(
    model: Model,
    *,
    params: Params | None = None,
    starts: int | None = None,
    seed: int = 0,
    backend: str | None = "auto",
) -> Equilibria:
    """Every non-negative equilibrium that a multi-start search finds, faces included.

    Starts span densities from 1e-9 to 1e12, and later rounds search around what was found.
    `starts` is the number per face and round. Signed variables may be negative.
    """
    require_few_species(checked_model(model), MAX_SPECIES, "equilibria")  # before any work
    each = None if starts is None else whole(starts, "starts")
    plan, seed = exact_plan({"backend": backend}), whole(seed, "seed", 0)
    return equilibria_of(bind(model, params), plan, each, seed)


def equilibria_of(bound: Bound, plan: Plan, starts: int | None = None, seed: int = 0) -> Equilibria:
    model = bound.model
    require_few_species(model, MAX_SPECIES, "equilibria")
    require_autonomous(model, "the search for equilibria")
    search = RootSearch(bound, plan, np.random.default_rng(seed))
    each = starts or int(np.clip(2**13 // len(search.faces), 16, 512))
    for round_ in range(_ROUNDS):
        if not search.widen(each) and round_:
            break
    found = [e for face in search.roots.values() for e in _described(search, face)]
    found.sort(key=lambda e: (len(e.residents), tuple(e.y == 0), tuple(e.y)))
    return Equilibria(model, tuple(found))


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


def _equilibrium(search: RootSearch, root: Local, line: list[Local]) -> Equilibrium:
    here = np.isfinite(root.position)
    inner = np.linalg.eigvals(root.jacobian[np.ix_(here, here)])
    largest = max(
        abs(inner).max(initial=0),
        (root.scale / search.sizes(root))[here & (search.species | (root.position != 0))].max(
            initial=0
        ),
        search.intrinsic,
    )
    # A multiple root is found only to the square root of the precision.
    tolerance = largest * (1e-6 if search.is_singular(root) else 1e-12)
    rates = np.where(abs(root.rates) < 1e-14 * largest, 0.0, root.rates)
    values = np.concatenate([inner, rates[~here]]).astype(complex)
    values = values[np.lexsort((-values.imag, -values.real))]
    kind = "line of equilibria" if line else _kind(values, tolerance)
    if not np.isfinite(values).all() or _depends_on_direction(search, root):
        kind = "singular"
    return Equilibrium(
        search.model.species,
        to_state(search.dynamics, root.position),
        values,
        kind in ("stable node", "stable focus"),
        kind,
        {name: float(rate) for name, rate, on in zip(search.model.species, rates, here) if not on},
        to_state(search.dynamics, np.array([r.position for r in line]).reshape(-1, len(here))),
        float(tolerance),
    )


def _depends_on_direction(search: RootSearch, root: Local) -> bool:
    if not search.dynamics.ratio_dependent:
        return False
    rates = rates_by_direction(search.bound, search.plan, root.position)
    return bool(np.ptp(rates, axis=0).max() > 1e-6 * max(search.intrinsic, 1e-300))


def rates_by_direction(bound: Bound, plan: Plan, position: np.ndarray) -> np.ndarray:
    """Growth rates next to a point, with the absent species rare in many different ratios."""
    rng = np.random.default_rng(0)
    rare = -200 + rng.uniform(-1, 1, (256, len(position))) * rng.choice([1, 3, 30], (256, 1))
    members = bound.members(np.where(np.isfinite(position), position, rare))
    return linearize(bound.dynamics, plan, members).rates


def _kind(eigenvalues: np.ndarray, tolerance: float) -> str:
    if (abs(eigenvalues.real) <= tolerance).any():
        return "non-hyperbolic"
    spirals = (abs(eigenvalues.imag) > 1e-6 * abs(eigenvalues)).any()
    if eigenvalues[0].real > 0 > eigenvalues[-1].real:
        return "saddle focus" if spirals else "saddle"
    return f"{'unstable' if eigenvalues[0].real > 0 else 'stable'} {'focus' if spirals else 'node'}"
