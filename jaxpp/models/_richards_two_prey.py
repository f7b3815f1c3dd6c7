"""System (5) of the Richards paper. Its system (3) is the case xi = 0."""

from operator import itemgetter

from jax import Array

from jaxpp.modeling.model import Scenario
from jaxpp.modeling.parameters import Params
from jaxpp.models._worked import paper_model


def growth(t: Array, state: Array, p: Params) -> tuple[Array, ...]:
    x, y, z = state
    xi, eps1, eps2 = itemgetter("xi", "eps1", "eps2")(p)
    A = 1 + p["alpha"] * xi
    attack_x = p["p"] / (A + p["b1"] * x)
    attack_y = p["q"] / (A + p["b2"] * y + p["b3"] * z)
    return (
        p["a"] * (1 - x) - attack_x * z,
        p["b"] * (1 - y ** p["beta"]) - attack_y * z,
        eps1 * attack_x * (x + p["c1"] * xi) + eps2 * attack_y * (y + p["c2"] * xi) - p["d"],
    )


BASE = dict(
    a=1, b=1, p=1.6, q=1.7, b1=3, b2=3.5, b3=3.2, eps1=0.05, eps2=0.06, d=0.02,
    beta=1, alpha=0, xi=0, c1=0, c2=0,
)  # fmt: skip
FOOD = BASE | dict(alpha=2, c1=0.1, c2=0.12)
NO_PREDATION = BASE | dict(a=0.2, b=0.2, p=0, q=0)
_BETAS = {"0p5": 0.5, "1": 1.0, "1p5": 1.5, "2": 2.0}


def _example(params: Params, **changes: float) -> Scenario:
    return Scenario({**params, **changes}, (0.5, 0.5, 0.5), 2000)


MODEL = paper_model(
    "richards_two_prey",
    "A logistic prey, a Richards prey, and a predator that is given additional food.",
    growth,
    ("x", "y", "z"),
    {
        "fig1_beta_0p5": Scenario(NO_PREDATION | dict(beta=0.5), (0.1, 0.1, 0.1), 80),
        "fig1_beta_2": Scenario(NO_PREDATION | dict(beta=2), (0.1, 0.1, 0.1), 80),
        **{f"fig2_beta_{name}": _example(BASE, beta=beta) for name, beta in _BETAS.items()},
        "fig3_beta_sweep": _example(BASE, beta=0.05),
        "fig4_food": _example(FOOD, beta=2, xi=1),
        **{f"fig5_beta_{name}": _example(FOOD, beta=beta, xi=0.1) for name, beta in _BETAS.items()},
        "fig5_excess_food": _example(FOOD, beta=2, xi=6),
    },
    default="fig2_beta_1",
)
