"""The equations of food webs, and the rates that follow from who eats whom.

A web is a parameter, the matrix `links`, so all webs of one size share their compiled code. Its
entry [i, j] is positive where i eats j.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxpp.errors import InputError
from jaxpp.modeling.parameters import Params, finite_numbers

LINKS = "links"
USUAL_START = 0.5
_PLANT_FOOD, _ANIMAL_FOOD = 0.45, 0.85  # assimilation efficiencies (Yodzis and Innes 1992)
_ALLOMETRY = -0.25
_ENTRIES_AT_ONCE = 2**22


def _bioenergetic(B: Any, p: Params) -> Any:
    """Per head. What j takes from i holds B_i^h, of which one B_i is the head."""
    per_head = B ** (p["h"] - 1)
    food = p["w"] * (p[LINKS] @ (per_head * B))
    attack = p["x"] * p["y"] / (p["B0"] ** p["h"] * (1 + p["c"] * B) + food)
    eaten = per_head * ((attack * p["w"] * B) @ p[LINKS]) / p["e"]
    return p["r"] * (1 - B / p["K"]) - p["x"] + attack * food - eaten


def _lotka_volterra(B: Any, p: Params) -> Any:
    return p["r"] - p["s"] * B + p["e"] * (p[LINKS] @ B) - B @ p[LINKS]


_RATES: dict[str, Callable[[Any, Params], Any]] = {
    "bioenergetic": _bioenergetic,
    "lotka_volterra": _lotka_volterra,
}
_TEXTS = {
    "bioenergetic": (
        "F[i, j] = w[i]*links[i, j]*B[j]^h / (B0^h*(1 + c*B[i]) + w[i]*sum_k links[i, k]*B[k]^h)",
        "B[i]' = r[i]*B[i]*(1 - B[i]/K) + x[i]*B[i]*(y*sum_j F[i, j] - 1) "
        "- sum_j x[j]*y*B[j]*F[j, i]/e[i]",
    ),
    "lotka_volterra": (
        "B[i]' = B[i]*(r[i] - s[i]*B[i] + e*sum_j links[i, j]*B[j] - sum_j links[j, i]*B[j])",
    ),
}
_TYPESET = {
    "bioenergetic": (
        (r"F_{ij}", r"= \frac{w_i\,L_{ij}\,B_j^h}{B_0^h\,(1 + c\,B_i) + w_i \sum_k L_{ik}\,B_k^h}"),
        (
            r"\frac{d\,B_i}{dt}",
            r"= r_i\,B_i\,(1 - B_i/K) + x_i\,B_i\,(y \sum_j F_{ij} - 1)"
            r" - \sum_j x_j\,y\,B_j\,F_{ji}/e_i",
        ),
    ),
    "lotka_volterra": (
        (
            r"\frac{d\,B_i}{dt}",
            r"= B_i\,(r_i - s_i\,B_i + e \sum_j L_{ij}\,B_j - \sum_j L_{ji}\,B_j)",
        ),
    ),
}


@dataclass(frozen=True)
class WebEquations:
    """A model's growth rates. Files hold them by name."""

    name: str

    is_text = True  # it reads no global of a user's

    def __call__(self, t: Any, x: Any, p: Params) -> Any:
        return _RATES[self.name](x, p)

    @property
    def lines(self) -> list[str]:
        return list(_TEXTS[self.name])

    @property
    def typeset(self) -> list[tuple[str, str]]:
        return list(_TYPESET[self.name])


def web_equations(model: Any) -> WebEquations | None:
    """Those of a model, if it is a web's."""
    function = model.equations.function
    function = getattr(function, "outputs", function)
    return function if isinstance(function, WebEquations) else None


def reach_a_producer(eats: np.ndarray) -> np.ndarray:
    """For each species, whether some chain of its food begins at one."""
    fed = np.asarray(~eats.any(-1))
    while (more := fed | (eats & fed[..., None, :]).any(-1)).sum() > fed.sum():
        fed = more
    return fed


def trophic_levels(eats: np.ndarray) -> np.ndarray:
    """1 plus the mean over prey. NaN where some of the food comes from no producer."""
    size, flat = eats.shape[-1], eats.reshape(-1, *eats.shape[-2:])
    levels, step = np.empty(flat.shape[:2]), max(_ENTRIES_AT_ONCE // size**2, 1)
    for first in range(0, len(flat), step):
        some = flat[first : first + step] > 0
        unfed = ~reach_a_producer(some)
        while (more := unfed | (some & unfed[:, None]).any(-1)).sum() > unfed.sum():
            unfed = more
        shares = (some & ~unfed[..., None]) / np.maximum(some.sum(-1, keepdims=True), 1)
        found = np.linalg.solve(np.eye(size) - shares, np.ones((len(some), size, 1)))[..., 0]
        whole = np.round(found)  # so that a herbivore is never at 1.9999999999999998
        levels[first : first + step] = np.where(
            unfed, np.nan, np.where(abs(found - whole) < 1e-12, whole, found)
        )
    return levels.reshape(eats.shape[:-1])


def _checked(values: Mapping[str, Any], least: str = "positive") -> list[np.ndarray]:
    found = [finite_numbers(value, name) for name, value in values.items()]
    for name, value in zip(values, found):
        if (value < 0).any() or (least == "positive" and (value == 0).any()):
            raise InputError(f"{name} must be {least}, not {value.min():g}.")
    return found


def bioenergetic_parameters(
    eats: np.ndarray, names: Sequence[str], mass: Any = None, Z: Any = 10, ax: Any = 0.314
) -> dict[str, Any]:
    """After Brose, Williams and Martinez (2006). `Z` and `ax` broadcast against the batch."""
    Z, ax = (value[..., None] for value in _checked({"Z": Z, "ax": ax}))
    is_producer = ~eats.any(-1)
    if not is_producer.any(-1).all():
        raise InputError(
            "Every species of the web eats something, so it has no producer. Check who eats whom."
        )
    if mass is None:
        if np.isnan(levels := trophic_levels(eats)).any():
            name = names[np.argwhere(~reach_a_producer(eats))[0, -1]]
            raise InputError(
                f"No chain of food leads from a producer to {name}, so it has no trophic level, "
                "and no mass. Mend its links, or give the web its body masses."
            )
        relative = Z ** (levels - 1)
    else:
        relative = mass / np.where(is_producer, mass, np.inf).min(-1, keepdims=True)
    pace = relative**_ALLOMETRY
    return {
        "r": is_producer * pace,
        "x": ~is_producer * ax * pace,
        "e": np.where(is_producer, _PLANT_FOOD, _ANIMAL_FOOD),
        "w": 1 / np.maximum(eats.sum(-1), 1),
        **{"h": 2.0, "c": 0.0, "B0": 0.5, "K": 1.0, "y": 8.0},
    }


def lotka_volterra_parameters(eats: np.ndarray) -> dict[str, Any]:
    is_producer = ~eats.any(-1)
    return {"r": np.where(is_producer, 1, -0.01), "s": np.where(is_producer, 1, 0.1), "e": 0.1}


def require_sensible(name: str, values: Mapping[str, Any]) -> None:
    """Values at which the equations mean nothing."""
    if name == "bioenergetic":
        given = {k: v for k, v in values.items() if not (callable(v) or isinstance(v, str))}
        _checked({k: given[k] for k in ("h", "B0", "K", "e") if k in given})
        _checked({k: given[k] for k in ("c", "y") if k in given}, "0 or more")
