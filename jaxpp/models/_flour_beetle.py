"""The larva, pupa and adult model of Costantino, Desharnais, Cushing and Dennis (1997).

A step is two weeks. The values are those of their chaotic treatment.
"""

from jaxpp.modeling.model import Model

MODEL = Model(
    next={
        "larvae": "b*adults*exp(-cel*larvae - cea*adults)",
        "pupae": "(1 - mul)*larvae",
        "adults": "pupae*exp(-cpa*adults) + (1 - mua)*adults",
    },
    name="flour_beetle",
    description="Flour beetles that eat their own eggs and pupae (Costantino and others 1997).",
    params=dict(b=6.598, cel=0.01209, cea=0.01155, cpa=0.35, mul=0.2055, mua=0.96),
    initial=(250, 5, 100),
)
