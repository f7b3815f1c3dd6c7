"""What is drawn. Here every quantity is without units, and the values are round on purpose."""

import itertools
from typing import NamedTuple

import numpy as np

FEATURES = (
    "stages", "patches", "seasons", "tables", "pulses", "thresholds", "sliding", "noise", "totals",
    "traits",
)  # fmt: skip
PAIRS = list(itertools.combinations(FEATURES, 2))
# Designs from this number on pair a lag, or discrete generations, with each other feature.
FIRST_OF_OTHER_KINDS = 1000
OF_OTHER_KINDS = [
    *(("lags", other) for other in FEATURES if other not in ("noise", "totals")),
    *(("maps", other) for other in FEATURES),
]
STEPS_IN_A_UNIT = 20  # a map is Euler's method for the same equations
RESPONSES = (
    "linear", "holling_2", "saturating", "holling_3", "ivlev", "logarithmic", "quadratic",
    "interference", "ratio", "clumped", "sigmoid", "capped", "tanh",
)  # fmt: skip
END = 40.0
TIMES = np.array([0.7, 2, 5, 10, 17.3, 20, 30, END])  # some fall on pulses and on seasons' edges
TABLE_TIMES = np.array([0.0, 2, 3, 7.5])
TABLE_REPEAT = 10.0

_VALUES = {
    "r": (0.5, 1, 2), "K": (1, 2, 4), "a": (0.5, 1, 2), "H": (0.5, 1), "c": (0.5, 1),
    "e": (0.25, 0.5), "m": (0.1, 0.25, 0.5, 2), "g": (0.5, 2), "D": (0, 0.1, 1),
    "eps": (0, 0.5, 1), "period": (1, 2, 5), "tau": (1, 2.5, 5), "h": (0, 0.25, 0.5),
    "dose": (0, 0.25), "limit": (0.5, 1, 2), "cull": (0.25, 0.5), "level": (0.5, 1, 2),
    "F": (0.25, 0.5, 1), "v": (0, 0.5), "sigma": (0, 1e-10),
}  # fmt: skip
_LAGS = (0, 0.05, 0.5, 1, 2.5)  # some are shorter than a step, and some as long as a period
# The values that leave a feature without any effect.
IDLE = {"seasons": {"eps": 0}, "pulses": {"h": 0, "dose": 0}, "sliding": {"F": 0}}


class Design(NamedTuple):
    """The form of a model. All its draws share compiled code."""

    features: frozenset[str]
    response: str
    is_square_wave: bool
    table: tuple[str, bool]  # how it goes between rows, and whether it repeats
    table_values: tuple[float, ...]
    releases: bool  # whether a pulse adds predators
    acts_at_start: bool

    @property
    def variables(self) -> list[str]:
        has = self.features.__contains__
        prey = ["N", "N2"] if has("patches") else ["N"]
        return [*prey, *["J"] * has("stages"), "P", *["R"] * has("totals"), *["z"] * has("traits")]

    def __str__(self) -> str:
        return f"{' and '.join(sorted(self.features))} with the response {self.response}"


class Draw(NamedTuple):
    values: dict[str, float]
    start: dict[str, float]


def design_of(number: int) -> Design:
    """The pairs come in turn, and so do the responses."""
    rng = np.random.default_rng(number)
    pairs = PAIRS if number < FIRST_OF_OTHER_KINDS else OF_OTHER_KINDS
    return Design(
        features=frozenset(pairs[number % len(pairs)]),
        response=RESPONSES[number % len(RESPONSES)],
        is_square_wave=bool(rng.integers(2)),
        table=(str(rng.choice(["linear", "steps"])), bool(rng.integers(2))),
        table_values=tuple(rng.choice([0.5, 1.0, 1.5, 2.0], 4, replace=False).tolist()),
        releases=bool(rng.integers(2)),
        acts_at_start=bool(rng.integers(2)),
    )


def drawn(design: Design, rng: np.random.Generator) -> Draw:
    """A third of the draws have the prey or the predator very rare, or the predator absent."""
    values = {name: float(rng.choice(choices)) for name, choices in _VALUES.items()}
    values["dose"] *= design.releases
    start = {name: float(rng.choice([0.25, 0.5, 1])) for name in design.variables}
    start |= {"z": 0.5} if "z" in start else {}
    # Above its limit a condition waits, and coming down onto a switch there, it is on neither side.
    start["N"] = min(start["N"], values["limit"])
    rare = [(["N", "N2"], 1e-25), (["J", "P"], 1e-25), (["J", "P"], 0.0)]
    if (kind := rng.integers(3 * len(rare))) < len(rare):
        names, factor = rare[kind]
        start |= {name: start[name] * factor for name in names if name in start}
    if "lags" in design.features:
        values["lag"] = float(rng.choice(_LAGS))
    return Draw(values, start)
