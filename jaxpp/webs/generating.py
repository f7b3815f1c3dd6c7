"""Random webs: the niche model and the cascade model."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxpp.communities.web import Web
from jaxpp.engine.options import positive, whole
from jaxpp.engine.quotas import require_memory
from jaxpp.errors import InputError, JaxppWarning, TooLargeError, callers_level
from jaxpp.modeling.declarations import MAX_SPECIES
from jaxpp.modeling.webs import reach_a_producer

_MOST_REJECTIONS = 1000  # in a row, of webs with the right number of links
_MOST_DRAWS = 100_000  # for one web
_MOST_MENDS = 1000

# `draw(rng, niche values, rows)` gives the diets of the species in those rows.
Draw = Callable[[np.random.Generator, np.ndarray, np.ndarray], np.ndarray]


def _faulty(eats: np.ndarray) -> np.ndarray:
    """The species that reach no producer; or else those outside the largest piece."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import connected_components

    if (alone := ~(eats.any(0) | eats.any(1))).any() or (alone := ~reach_a_producer(eats)).any():
        return np.asarray(alone)
    pieces = connected_components(csr_array(eats), directed=False)[1]
    return pieces != np.bincount(pieces).argmax()


class _Sampler:
    def __init__(self, draw: Draw, size: int, links: range, seed: Any) -> None:
        self.draw, self.size, self.links = draw, size, links
        self.rng = np.random.default_rng(None if seed is None else whole(seed, "seed", 0))
        self.mends = False

    def _mended(self, eats: np.ndarray, values: np.ndarray) -> None:
        for _ in range(_MOST_MENDS):
            if not (faulty := _faulty(eats)).any():
                return
            rows = np.flatnonzero(faulty)
            if faulty[0]:  # it eats nothing, so it needs a predator
                rows = np.append(rows, self.rng.integers(self.size))
            eats[rows] = self.draw(self.rng, values, rows)

    def one(self) -> np.ndarray:
        rejected = 0
        for _ in range(_MOST_DRAWS):
            values = np.sort(self.rng.random(self.size))
            eats = self.draw(self.rng, values, np.arange(self.size))
            if self.mends:
                self._mended(eats, values)
            if int(np.count_nonzero(eats)) in self.links:
                if not _faulty(eats).any():
                    return eats
                rejected += 1
            elif self.mends:
                rejected += 1
            if rejected == _MOST_REJECTIONS and self.mends:
                break
            if rejected == _MOST_REJECTIONS:
                self.mends, rejected = True, 0
                warnings.warn(
                    f"Of {_MOST_REJECTIONS} such sparse webs none was in one piece. From here on "
                    "the species that are cut off draw their diets again, and not the whole web.",
                    JaxppWarning,
                    stacklevel=callers_level(),
                )
        raise InputError(
            f"No web of {self.size} species with {self.links[0]} to {self.links[-1]} links was "
            "found that is in one piece. Raise the connectance, or the tolerance."
        )


def _webs(
    model: Callable[[int, float], Draw],
    species: Any,
    connectance: Any,
    n: Any,
    seed: Any,
    tolerance: Any,
) -> Web:
    size, connectance = whole(species, "species", 2), positive(connectance, "connectance")
    if size > MAX_SPECIES:
        raise TooLargeError(f"The web has {size:,} species; the limit is {MAX_SPECIES}.")
    draw, count = model(size, connectance), 1 if n is None else whole(n, "n")
    wanted, slack = connectance * size**2, positive(tolerance, "tolerance", or_zero=True) + 1e-12
    links = range(max(int(np.ceil(wanted * (1 - slack))), size - 1), int(wanted * (1 + slack)) + 1)
    if not links:
        raise InputError(
            f"No web of {size} species has {wanted:.4g} links within the tolerance, and the "
            f"{size - 1} that hold it together. Raise the connectance, or the tolerance."
        )
    require_memory(3 * count * size**2, f"{count:,} webs", "Draw fewer at a time.")
    sampler, eats = _Sampler(draw, size, links, seed), np.empty((count, size, size), bool)
    for one in eats:
        one[...] = sampler.one()
    return Web(eats[0] if n is None else eats)


def _niche_diets(size: int, connectance: float) -> Draw:
    if connectance >= 0.5:
        raise InputError("The niche model's connectance, links over species², is under 0.5.")

    def draw(rng: np.random.Generator, values: np.ndarray, rows: np.ndarray) -> np.ndarray:
        own = values[rows]
        reach = own * rng.beta(1, 1 / (2 * connectance) - 1, len(own)) / 2 * (rows > 0)
        centre = reach + (own - reach) * rng.random(len(own))
        return (values > (centre - reach)[:, None]) & (values < (centre + reach)[:, None])

    return draw


def _cascade_diets(size: int, connectance: float) -> Draw:
    if (chance := 2 * connectance * size / (size - 1)) > 1:
        raise InputError(
            f"A cascade of {size} species has a connectance of at most {(size - 1) / size / 2:.4g}."
        )
    return lambda rng, _, rows: (
        (rng.random((len(rows), size)) < chance) & (np.arange(size) < rows[:, None])
    )


def niche(
    species: int,
    connectance: float,
    n: int | None = None,
    seed: int | None = None,
    tolerance: float = 0.1,
) -> Web:
    """Webs of the niche model, in which each species eats all those in one range of an axis.

    Args:
        species: their number.
        connectance: links over species², under 0.5.
        n: the number of webs, along a leading axis; by default one web, without that axis.
        seed: with the same one, the first webs are the same for any `n`.
        tolerance: by this share a web's connectance may differ from the one asked for.

    Returns:
        A `Web`, with the species in the order of their niche values. The first is a producer.

    Method:
        Williams and Martinez (2000), with each range's centre uniform from half the range to the
        species' own value. A web is drawn again until it is in one piece, each species reaches a
        producer, and its connectance is within the tolerance.

    Example:
        >>> import jaxpp as pp
        >>> pp.webs.niche(20, 0.15, n=5, seed=1).eats.shape
        (5, 20, 20)
    """
    return _webs(_niche_diets, species, connectance, n, seed, tolerance)


def cascade(
    species: int,
    connectance: float,
    n: int | None = None,
    seed: int | None = None,
    tolerance: float = 0.1,
) -> Web:
    """Webs of the cascade model, in which each species eats any before it with the same chance.

    Args:
        species, connectance, n, seed, tolerance: as for `niche`.

    Returns:
        A `Web` without loops or cannibals.

    Method:
        Cohen and Newman (1985), with the rejections of `niche`.

    Example:
        >>> import jaxpp as pp
        >>> pp.webs.cascade(20, 0.15, seed=1).structure()["in_loops"]
        0.0
    """
    return _webs(_cascade_diets, species, connectance, n, seed, tolerance)
