"""The host and parasitoid of Nicholson and Bailey (1935), whose swings grow without end."""

from jaxpp.modeling.model import Model, Scenario

MODEL = Model(
    next={
        "host": "R*host*exp(-a*parasitoid)",
        "parasitoid": "c*host*(1 - exp(-a*parasitoid))",
    },
    name="nicholson_bailey",
    description="A host, and a parasitoid that searches at random (Nicholson and Bailey 1935).",
    params=dict(R=2, a=0.068, c=1),
    initial=(25, 10),
    scenarios={"spiral": Scenario(t_end=20)},
).scenario("spiral")
