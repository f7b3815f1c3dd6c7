"""The map of Ricker (1954). Its fixed point doubles at r = 2, and chaos begins near 2.692."""

from jaxpp.modeling.model import Model

MODEL = Model(
    next={
        "N": "N*exp(r*(1 - N/K))",
    },
    name="ricker",
    description="A stock whose recruitment falls off with crowding (Ricker 1954).",
    params=dict(r=2.6, K=10),
    initial=(3,),
)
