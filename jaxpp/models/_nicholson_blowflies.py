"""Nicholson's blowflies, as modelled by Gurney, Blythe and Nisbet (1980). Time is in days."""

from jaxpp.modeling.model import Model, Scenario

MODEL = Model(
    derivatives={
        "N": "P*N(t - tau)*exp(-N(t - tau)/N0) - delta*N",
    },
    name="nicholson_blowflies",
    description="Adult flies from eggs laid tau days before (Gurney, Blythe and Nisbet 1980).",
    params=dict(P=8, N0=500, delta=0.175, tau=15),
    initial=(100,),
    scenarios={"outbreaks": Scenario(t_end=400)},
).scenario("outbreaks")
