"""System (1.2) of Do, Baek, Lim and Lim (2011)."""

from operator import itemgetter

from jax import Array

from jaxpp.modeling.model import Scenario
from jaxpp.modeling.parameters import Params
from jaxpp.models._worked import paper_model


def growth(t: Array, state: Array, p: Params) -> tuple[Array, ...]:
    x, y, z = state
    c1, c2, c3, c4 = itemgetter("c1", "c2", "c3", "c4")(p)
    F = p["alpha1"] + x
    G = p["alpha2"] + y + p["beta"] * z
    return (
        p["a"] - p["b"] * x - c1 * y / F,
        -p["d1"] + c2 * x / F - c3 * z / G,
        -p["d2"] + c4 * y / G,
    )


_NAMES = ("a", "b", "c1", "c2", "c3", "c4", "d1", "d2", "alpha1", "alpha2", "beta")
SET_A = dict(zip(_NAMES, (1.5, 1, 0.6, 0.6, 0.7, 0.7, 0.1, 0.45, 1, 1.1, 1.1)))
SET_B = dict(zip(_NAMES, (1, 0.4, 0.7, 0.6, 0.01, 1.4, 0.3, 0.45, 1.3, 0.6, 1)))
SET_C = dict(zip(_NAMES, (1.5, 1, 1, 0.9, 1, 0.8, 0.33, 0.2, 0.5, 0.5, 0.1)))


def _set_c(d1: float, d2: float = 0.2, t_end: float = 7000) -> Scenario:
    return Scenario(SET_C | dict(d1=d1, d2=d2), (1.0, 1.0, 1.0), t_end)


MODEL = paper_model(
    "hybrid_food_chain",
    "A food chain with a Holling II link below a Beddington-DeAngelis link "
    "(Do, Baek, Lim and Lim 2011).",
    growth,
    ("x", "y", "z"),
    {
        "example_3_3": Scenario(SET_A, (0.3, 2.5, 0.3), 1000),
        "example_3_3_far": Scenario(SET_A, (100.0, 100.0, 100.0), 3000),
        "example_3_4": Scenario(SET_B, (1.0, 1.0, 1.0), 100),
        "period_1": _set_c(0.15),
        "period_2": _set_c(0.22),
        "period_4": _set_c(0.25),
        "chaos": _set_c(0.33),
        "window_3": _set_c(0.368),
        "halving_2": _set_c(0.42),
        "halving_1": _set_c(0.47),
        "sweep_d2": _set_c(0.35),
        "d2_cycle": _set_c(0.35, 0.45),
        "d2_bistable": _set_c(0.35, 0.5, t_end=2000),
    },
    default="chaos",
)
