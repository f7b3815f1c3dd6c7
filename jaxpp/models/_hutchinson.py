"""The delayed logistic equation of Hutchinson (1948). It cycles once r tau exceeds pi/2."""

from jaxpp.modeling.model import Model

MODEL = Model(
    growth={
        "N": "r*(1 - N(t - tau)/K)",
    },
    name="hutchinson",
    description="Logistic growth in which crowding is felt after a lag (Hutchinson 1948).",
    params=dict(r=1, K=10, tau=1.8),
    initial=(2,),
)
