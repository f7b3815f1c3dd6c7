"""The model of Rosenzweig and MacArthur (1963)."""

from jax import Array

from jaxpp.modeling.model import Model
from jaxpp.modeling.parameters import Params


def growth(t: Array, x: Array, p: Params) -> tuple[Array, ...]:
    prey, predator = x
    attack = p["a"] / (1 + p["a"] * p["h"] * prey)
    return p["r"] * (1 - prey / p["K"]) - attack * predator, p["e"] * attack * prey - p["m"]


MODEL = Model(
    growth,
    name="rosenzweig_macarthur",
    description="Logistic prey and a Holling II predator (Rosenzweig and MacArthur 1963).",
    species=("prey", "predator"),
    params=dict(r=1, K=3, a=1, h=1, e=0.5, m=0.2),
    initial=(1, 0.5),
)
