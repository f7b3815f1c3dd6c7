"""The food chain of Hastings and Powell (1991)."""

from jax import Array

from jaxpp.modeling.model import Model
from jaxpp.modeling.parameters import Params


def growth(t: Array, state: Array, p: Params) -> tuple[Array, ...]:
    x, y, z = state
    attack_x = p["a1"] / (1 + p["b1"] * x)
    attack_y = p["a2"] / (1 + p["b2"] * y)
    return 1 - x - attack_x * y, attack_x * x - attack_y * z - p["d1"], attack_y * y - p["d2"]


MODEL = Model(
    growth,
    name="hastings_powell",
    description="A chaotic food chain with two Holling II links (Hastings and Powell 1991).",
    species=("x", "y", "z"),
    params=dict(a1=5, b1=3, a2=0.1, b2=2, d1=0.4, d2=0.01),
    initial=(0.8, 0.2, 9),
)
