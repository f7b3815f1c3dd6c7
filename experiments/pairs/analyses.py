"""Whether a draw's structure, equilibria and verdict stay the same in other units and styles."""

import warnings
from typing import Any

import numpy as np

import jaxpp as pp
from experiments.pairs import designs, writing
from experiments.pairs.designs import Design, Draw
from experiments.pairs.trial import RIGHT, UNDETERMINED, WRONG, Outcome
from experiments.pairs.writing import Style

_UNITS = ((1e12, 1e6), (1e-9, 1e-9), (1e9, 1e-3), (1e-6, 1e3))
_TIME_UNITS = (86400.0, 1e-3, 365.25)


def _answers(
    design: Design, draw: Draw, style: Style, units: tuple[float, float]
) -> dict[str, Any]:
    """All without units, and in the design's order."""
    scales = np.array([style.unit(name, units) for name in design.variables])
    start = dict(zip(design.variables, 0.5 * scales))
    model = writing.model_of(design, style, style.values(draw, units)).with_initial(start)
    model, order = model.without_noise(), [model.index(name) for name in design.variables]
    structure = model.structure()
    answers = {
        "roles": [structure["roles"][name] for name in design.variables],
        "totals": len(structure["conserved"]),
        "verdict": pp.persistence(model).verdict,
    }
    if model.autonomous:
        found = pp.equilibria(model, totals_from=start if answers["totals"] else None)
        answers["equilibria"] = sorted(
            ((point.y[order] / scales).round(4).tolist(), point.stable)
            for point in found
            if point.hyperbolic
        )
    return answers


def compared(number: int) -> Outcome:
    """The design with that number, in the unit box and in real units."""
    design = designs.design_of(number)
    draw = designs.drawn(design, np.random.default_rng([number, 0]))
    style = Style(time_unit=_TIME_UNITS[number % len(_TIME_UNITS)], is_reversed=True)
    with warnings.catch_warnings(action="ignore"):
        plain = _answers(design, draw, Style(), (1, 1))
        other = _answers(design, draw, style, _UNITS[number % len(_UNITS)])
    is_open = "undetermined" in (plain["verdict"], other["verdict"])
    for name in (name for name in plain if plain[name] != other.get(name)):
        word = UNDETERMINED if name == "verdict" and is_open else WRONG
        return Outcome(number, 0, word, f"{design}: {name} {plain[name]} become {other.get(name)}")
    return Outcome(number, 0, RIGHT)
