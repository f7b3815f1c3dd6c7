"""System (1.1) of Nguyen, Ta and Ta. Every coefficient may depend on time."""

from operator import itemgetter

from jax import Array

from jaxpp.modeling.model import Scenario
from jaxpp.modeling.parameters import Params
from jaxpp.models._worked import paper_model


def growth(t: Array, x: Array, p: Params) -> tuple[Array, ...]:
    x1, x2, x3 = x
    alpha, beta, gamma = itemgetter("alpha", "beta", "gamma")(p)
    D1 = alpha + beta * x1 + gamma * x3
    D2 = alpha + beta * x2 + gamma * x3
    return (
        p["a1"] - p["b11"] * x1 - p["b12"] * x2 - p["sigma1"] * x3 / D1,
        p["a2"] - p["b21"] * x1 - p["b22"] * x2 - p["sigma2"] * x3 / D2,
        -p["a3"] + p["rho1"] * x1 / D1 + p["rho2"] * x2 / D2,
    )


PERMANENCE: dict[str, float | str] = dict(
    a1=8, a2=8, a3=0.5, b11=4, b12="4 - 1/(1 + t**2)", b21="3 + 1/(1 + t**2)", b22=4,
    sigma1="4 - 1/(1 + t)", sigma2="3 + 1/(1 + t)", rho1=2, rho2=2,
    alpha="1 + 1/(1 + t)", beta="(1 + t)/(2 + t)", gamma=1,
)  # fmt: skip
EXTINCTION = PERMANENCE | dict(a1=1, a2=2, a3=2, rho2=1)
STABILITY = PERMANENCE | dict(a1=4, a2=10, b12=1, b21=1, sigma1=0.1, sigma2=0.1, alpha=1, beta=1)
CERTIFIED = PERMANENCE | dict(a1=18, a2=18, b11=9, b22=9)
LIMIT = dict(b12=4, b21=3, sigma1=4, sigma2=3, alpha=1, beta=1)


def _large_cloud(params: Params) -> Scenario:
    return Scenario(params, (1.0, 1.0, 1.0), t_end=100, box=(0.2, 10.2), members=5000)


def _small_cloud(params: Params) -> Scenario:
    return Scenario(params, (0.3, 0.3, 0.3), t_end=30, box=(0.2, 0.4), members=100)


MODEL = paper_model(
    "nonautonomous_two_prey",
    "Two competing prey and a Beddington-DeAngelis predator, with time-dependent coefficients "
    "(Nguyen, Ta and Ta).",
    growth,
    ("x1", "x2", "x3"),
    {
        "permanence": _large_cloud(PERMANENCE),
        "extinction": _small_cloud(EXTINCTION),
        "stability": Scenario(STABILITY, (1.0, 1.0, 1.0), t_end=15, box=(0.1, 20.1), members=150),
        "certified": _large_cloud(CERTIFIED),
        "permanence_repaired": _large_cloud(PERMANENCE | dict(b12="3 - 1/(1 + t**2)")),
        "permanence_limit": _large_cloud(PERMANENCE | LIMIT),
        "extinction_limit": _small_cloud(EXTINCTION | LIMIT),
        "certified_limit": _large_cloud(CERTIFIED | LIMIT),
    },
    default="permanence",
)
