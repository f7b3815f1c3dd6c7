"""`BoundarySet`: an invariant set on which some populations are absent."""

import numpy as np

from jaxpp.analysis.equilibria.records import rate_list
from jaxpp.results.base import Result, numbers

STATIONARY = "stationary law"


class BoundarySet(Result):
    """An invariant set on which some populations are absent: one of `Persistence.boundary`.

    Attributes:
        residents: the variables that are present, but for traits.
        kind: "equilibrium", "cycle", "torus", "chaos", "trajectory" (under aperiodic forcing),
            "singular" (the rates depend on the direction of approach), "stationary law" (with
            noise) or "undetermined".
        invasion_rates, errors: by absent species or group. A rate within its error counts as zero.
        y: one point of the set, shape `(species,)`; on a cycle, where its rarest resident is least
            rare.
        period: of a cycle; else None.
        borrowed: the groups whose rate is only that of a smaller population inside them.
        is_closed: whether nothing that is absent can invade.

    Example:
        >>> import jaxpp as pp
        >>> prey_alone = pp.persistence(pp.models.rosenzweig_macarthur).boundary[1]
        >>> prey_alone.kind, round(prey_alone.invasion_rates["predator"], 3)
        ('equilibrium', 0.175)
    """

    residents: tuple[str, ...]
    kind: str
    invasion_rates: dict[str, float]
    errors: dict[str, float]
    y: np.ndarray
    period: float | None = None
    borrowed: tuple[str, ...] = ()

    @property
    def is_closed(self) -> bool:
        """Whether nothing that is absent can invade."""
        return all(rate < -self.errors[name] for name, rate in self.invasion_rates.items())

    @property
    def best_rate(self) -> float:
        return max(self.invasion_rates.values())

    @property
    def label(self) -> str:
        """The set, as the subject of a sentence."""
        if not self.residents:
            return "the empty state"
        who = listing(self.residents) + (" alone" if len(self.residents) == 1 else "")
        if self.kind == "equilibrium":
            return f"the equilibrium of {who} at {numbers(self.y, 4)}"
        if self.kind == "cycle":
            return f"the cycle of {who} (period {self.period:.5g})"
        noun = {
            "chaos": "chaotic attractor",
            "undetermined": "unsettled motion",
            "singular": "singular point",
        }
        return f"the {noun.get(self.kind, self.kind)} of {who}"

    def summary(self) -> str:
        return f"{self.label}: {rate_list(self.invasion_rates)}"


def borrowed_rates(
    missing: dict[str, list[int]], rates: dict[str, float], errors: dict[str, float]
) -> tuple[str, ...]:
    """The absent groups whose rate is only that of a smaller population inside them."""
    return tuple(
        outer
        for outer, whole in missing.items()
        if any(
            set(part) < set(whole) and rates[inner] >= rates[outer] - 2 * errors[outer]
            for inner, part in missing.items()
        )
    )


def listing(names: tuple[str, ...] | list[str]) -> str:
    """As in "x, y and z"."""
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))
