"""The predator and prey of Wangersky and Cunningham (1957)."""

from jaxpp.modeling.model import Model

MODEL = Model(
    derivatives={
        "prey": "r*prey*(1 - prey/K) - a*prey*predator",
        "predator": "e*a*prey(t - tau)*predator(t - tau) - m*predator",
    },
    name="wangersky_cunningham",
    description="A predator whose meals become young after a lag (Wangersky and Cunningham 1957).",
    params=dict(r=1, K=3, a=1, e=0.5, m=0.4, tau=1.5),
    initial=(1, 0.5),
)
