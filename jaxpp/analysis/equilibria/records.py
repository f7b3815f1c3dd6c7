"""What the search for equilibria returns."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from jaxpp.modeling.model import Model
from jaxpp.results.base import Result, counted, numbers, table
from jaxpp.results.tables import Columns, Tables, by_variable, joined

_MOST_ROOTS_PRINTED = 4


class Equilibrium(Result):
    """One equilibrium.

    Attributes:
        species: the names along `y`.
        y: the state, shape `(species,)`; absent species are exactly 0.
        eigenvalues: shape `(species,)`, complex, largest real part first. There is one fewer for
            each total that is fixed, and for a threshold that the state slides along. With lags
            they are the leading characteristic roots: all that are unstable, and usually twelve.
            For a map they are its multipliers, by falling modulus.
        roots_are: "eigenvalues", "characteristic roots" or "multipliers".
        stable: whether every root is clearly left of the axis, or inside the unit circle.
        kind: "stable node", "stable focus", "saddle", "saddle focus", "unstable node", "unstable
            focus", "non-hyperbolic", "line of equilibria", "singular" where there is no
            Jacobian, or "undetermined" where a delay equation's roots could not all be found.
        invasion_rates: the growth rate of each absent species or group, by name.
        continuum: more points of a line of equilibria, shape `(points, species)`.
        tolerance: rates and real parts smaller than this cannot be told from zero.
        present: the same as `residents`, but None in a file that lacks it.
        jacobian: of the derivatives by the variables themselves, shape `(species, species)`. None
            for a singular or sliding equilibrium, and with delays. For a map, of the next state.
        residents: the variables that are present, but for traits.
        exponents: the real parts of the eigenvalues, or the logarithms of the multipliers' moduli.
        hyperbolic, isolated: whether no eigenvalue has a real part of 0, and whether it is no line.

    Example:
        >>> import jaxpp as pp
        >>> prey_alone = pp.equilibria(pp.models.rosenzweig_macarthur)[1]
        >>> prey_alone.kind, round(prey_alone.invasion_rates["predator"], 3)
        ('saddle', 0.175)
    """

    species: tuple[str, ...]
    y: np.ndarray
    eigenvalues: np.ndarray
    stable: bool
    kind: str
    invasion_rates: dict[str, float]
    continuum: np.ndarray
    tolerance: float
    present: tuple[str, ...] | None = None  # older files lack it; read `residents`
    jacobian: np.ndarray | None = None
    roots_are: str = "eigenvalues"

    @property
    def residents(self) -> tuple[str, ...]:
        """The variables that are present, but for traits."""
        if self.present is not None:
            return self.present
        return tuple(name for name in self.species if name not in self.invasion_rates)

    @property
    def hyperbolic(self) -> bool:
        return self.kind not in ("non-hyperbolic", "line of equilibria", "singular", "undetermined")

    @property
    def exponents(self) -> np.ndarray:
        """The rate at which a disturbance grows along each root."""
        with np.errstate(divide="ignore"):
            is_of_a_map = self.roots_are == "multipliers"
            return np.log(abs(self.eigenvalues)) if is_of_a_map else self.eigenvalues.real

    @property
    def isolated(self) -> bool:
        return not len(self.continuum)

    @property
    def roots_in_words(self) -> str:
        """The leading eigenvalues."""
        return roots_text(self.eigenvalues, _MOST_ROOTS_PRINTED)

    @property
    def rates_in_words(self) -> str:
        doubtful = self.kind == "singular" and bool(self.invasion_rates)
        return rate_list(self.invasion_rates) + " (may vary with direction)" * doubtful

    def summary(self) -> str:
        rates = f"; invasion rates {self.rates_in_words}" if self.invasion_rates else ""
        return f"{self.kind} at {numbers(self.y)}{rates}"


class Equilibria(Tables, Result, Sequence):
    """A sequence of `Equilibrium`, those with the fewest species first.

    Its tables are "equilibria", with eigenvalues and Jacobians, and the shorter "eigenvalues".

    Attributes:
        model: the model, with the parameter values that were used.
        items: the equilibria.
        totals: the conserved totals that were fixed, in words.
        roots_are: as for each `Equilibrium`.

    Example:
        >>> import jaxpp as pp
        >>> found = pp.equilibria(pp.models.rosenzweig_macarthur)
        >>> [point.residents for point in found]
        [(), ('prey',), ('prey', 'predator')]
    """

    model: Model
    items: tuple[Equilibrium, ...]
    totals: str = ""  # the conserved totals that were fixed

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

    @property
    def roots_are(self) -> str:
        return self.items[0].roots_are if self.items else "eigenvalues"

    def variables(self) -> dict[str, Any]:
        sizes = {"y": float, "eigenvalues": complex, "stable": bool, "kind": str}
        count = len(self.model.species)
        lengths = {
            "equilibrium": len(self),
            "species": count,
            "mode": max((len(e.eigenvalues) for e in self), default=count),
        }

        def entry(point: Equilibrium, name: str) -> Any:
            value = getattr(point, name)
            if name != "eigenvalues":
                return value
            return np.pad(value, (0, lengths["mode"] - len(value)), constant_values=np.nan)

        arrays: dict[str, Any] = {
            name: np.array([entry(e, name) for e in self], t) for name, t in sizes.items()
        }
        return {
            name: (dims, arrays[name].reshape([lengths[dim] for dim in dims]))
            for name, dims in self.dims.items()
        }

    def tables(self) -> dict[str, Columns]:
        names, modes = self.model.species, self.variables()["eigenvalues"][1]
        labels = [f"eigenvalue {rank + 1}" for rank in range(modes.shape[1])]
        entries = [f"d {row}'/d {column}" for row in names for column in names]
        plain = [
            [*by_variable(names, e.y), ("kind", e.kind), ("stable", e.stable), *zip(labels, own)]
            for e, own in zip(self, modes)
        ]
        blank = np.full(len(entries), np.nan)
        jacobians = (blank if e.jacobian is None else e.jacobian.ravel() for e in self)
        full = [[*row, *zip(entries, own)] for row, own in zip(plain, jacobians)]
        return {"equilibria": joined(full), "eigenvalues": joined(plain)}

    def summary(self) -> str:
        rows = [(numbers(e.y), e.kind, e.roots_in_words, e.rates_in_words) for e in self]
        header = (f"({', '.join(self.model.species)})", "type", self.roots_are, "invasion rates")
        title = f"{self.model.name}: {counted(len(self), 'equilibrium', 'equilibria')}"
        title += f" with {self.totals}" * bool(self.totals)
        return "\n".join([title, *table(header, rows)])


def rate_list(rates: dict[str, float]) -> str:
    """As in "x +0.5, z -0.02"."""
    return ", ".join(f"{name} {rate:+.4g}" for name, rate in rates.items())


def roots_text(values: np.ndarray, most: int | None = None) -> str:
    """As in "0.1 ± 2i, -3"."""
    kept = [v for v in values if not v.imag < 0]
    texts = [f"{v.real:.4g} ± {v.imag:.4g}i" if v.imag else f"{v.real:.4g}" for v in kept[:most]]
    return ", ".join(texts + ["..."] * (len(kept) > len(texts)))
