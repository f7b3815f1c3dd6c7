"""The predator-prey model of Lotka and Volterra."""

from jax import Array

from jaxpp.modeling.model import Model
from jaxpp.modeling.parameters import Params


def growth(t: Array, x: Array, p: Params) -> tuple[Array, ...]:
    prey, predator = x
    return p["alpha"] - p["beta"] * predator, p["delta"] * prey - p["gamma"]


MODEL = Model(
    growth,
    name="lotka_volterra",
    description="Exponentially growing prey and a linear predator: neutral cycles.",
    species=("prey", "predator"),
    params=dict(alpha=1, beta=1, gamma=1, delta=1),
    initial=(2, 1),
)
