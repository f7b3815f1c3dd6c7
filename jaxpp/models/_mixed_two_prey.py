"""The model of Baek and Kim (2014)."""

from operator import itemgetter

from jax import Array

from jaxpp.modeling.model import Scenario
from jaxpp.modeling.parameters import Params
from jaxpp.models._worked import paper_model


def growth(t: Array, x: Array, p: Params) -> tuple[Array, ...]:
    x1, x2, y = x
    a1, b1, a2, b2 = itemgetter("a1", "b1", "a2", "b2")(p)
    C = p["c"] + x1
    D = p["alpha"] + x2 + p["beta"] * y
    return (
        a1 - b1 * x1 - y / C,
        a2 - b2 * x2 - y / D,
        -p["d"] + p["e1"] * x1 / C + p["e2"] * x2 / D,
    )


def _values(*values: float) -> Params:
    return dict(zip(("a1", "b1", "a2", "b2", "c", "d", "e1", "e2", "alpha", "beta"), values))


MODEL = paper_model(
    "mixed_two_prey",
    "Two prey, eaten with a Holling II and a Beddington-DeAngelis response (Baek and Kim 2014).",
    growth,
    ("x1", "x2", "y"),
    {
        "fig1_prey1_extinct": Scenario(
            _values(0.8, 1, 0.7, 1, 0.5, 0.2, 0.8, 0.9, 1.3, 0.5), (0.2, 0.2, 0.2), 100
        ),
        "fig2_stable_interior": Scenario(
            _values(0.8, 1, 0.7, 1, 0.8, 0.5, 0.9, 0.3, 1.3, 0.5), (0.2, 0.2, 0.2), 200
        ),
        "fig3_limit_cycle": Scenario(
            _values(0.8, 0.5, 0.7, 1, 0.2, 0.5, 0.9, 0.3, 1.3, 0.5), (0.171, 0.567, 0.265), 500
        ),
        "fig4_persistence": Scenario(
            _values(0.8, 0.5, 1, 1, 0.8, 0.199, 0.3, 0.5, 1, 0.7), (0.7, 0.3, 0.7), 500
        ),
    },
    default="fig3_limit_cycle",
)
