"""The Hudson's Bay Company's hare and lynx pelts of 1900-1920, in thousands, from PINTS."""

import jaxpp as pp

MODEL = pp.Model(
    lambda t, x, p: (p["alpha"] - p["beta"] * x[1], p["delta"] * x[0] - p["gamma"]),
    name="lynx_hare",
    species=("hare", "lynx"),
    params=dict(alpha=1, beta=1, gamma=1, delta=1),
)


def lynx_hare() -> pp.Series:
    import pints.toy

    source = pints.toy.LotkaVolterraModel()
    return pp.Series(1900 + source.suggested_times(), source.suggested_values(), ("Hare", "Lynx"))
