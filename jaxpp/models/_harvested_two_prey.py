"""The dimensional system (1) of Madhusudanan and Vijaya."""

from operator import itemgetter

from jax import Array

from jaxpp.modeling.model import Scenario
from jaxpp.modeling.parameters import Params
from jaxpp.models._worked import paper_model


def growth(t: Array, state: Array, p: Params) -> tuple[Array, ...]:
    x, y, z = state
    r, s, K, L = itemgetter("r", "s", "K", "L")(p)
    attack_x = p["a"] / (1 + p["b"] * x)
    attack_y = p["c"] / (1 + p["d1"] * y + p["d2"] * z)
    return (
        r * (1 - x / K) - attack_x * z - p["H"],
        s * (1 - y / L) - attack_y * z,
        p["lambda1"] * attack_x * x + p["lambda2"] * attack_y * y - p["e"],
    )


def _example(r: float, s: float, lambda1: float, e: float, H: float) -> Scenario:
    common = dict(K=50, L=30, a=1, b=0.04, c=0.001, d1=0.001, d2=1, lambda2=0.5)
    return Scenario(dict(r=r, s=s, **common, lambda1=lambda1, e=e, H=H), (10.0, 10.0, 5.0), 200)


MODEL = paper_model(
    "harvested_two_prey",
    "Two prey, one of them harvested, and their predator (Madhusudanan and Vijaya).",
    growth,
    ("x", "y", "z"),
    {
        "fig1_low_harvest": _example(3, 2.5, 0.125, 0.5, 0.75),
        "fig2_mid_harvest": _example(3, 2.5, 0.125, 0.5, 1),
        "fig3_critical_harvest": _example(3, 2.5, 0.125, 0.5, 3),
        "fig4_5_stable_spiral": _example(2, 1, 0.125, 0.7, 0.5),
        "fig6_low_conversion": _example(2, 1, 0.09, 0.5, 0.5),
        "fig7_8_high_conversion": _example(2, 1, 0.15, 0.5, 0.5),
    },
    default="fig1_low_harvest",
)
