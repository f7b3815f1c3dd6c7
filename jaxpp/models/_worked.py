"""A paper's model starts out with the values of one of its worked examples."""

from collections.abc import Mapping, Sequence

from jaxpp.modeling.equations import RightHandSide
from jaxpp.modeling.model import Model, Scenario


def paper_model(
    name: str,
    description: str,
    growth: RightHandSide,
    species: Sequence[str],
    scenarios: Mapping[str, Scenario],
    default: str,
) -> Model:
    return Model(
        growth,
        name=name,
        description=description,
        species=species,
        params=scenarios[default].params,
        scenarios=scenarios,
    ).scenario(default)
