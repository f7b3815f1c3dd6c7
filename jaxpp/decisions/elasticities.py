"""The relative change of a quantity for a relative change of each parameter."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxpp.decisions.averages import averaged, standard_error
from jaxpp.decisions.runs.trials import Trials, Values
from jaxpp.decisions.runs.window import Paths
from jaxpp.engine.status import Status
from jaxpp.modeling.language.quantities import Quantity

WIDEST_STEP = 0.05  # of each parameter, for the jumps of a sample's mean
_ALONG_TANGENTS, _FINE, _CHECKED = 1e-6, 1e-4, 0.01
_RTOL = 1e-10
_DISAGREEMENT = 0.1


class Elasticities(NamedTuple):
    value: float  # of the quantity
    rows: np.ndarray  # the elasticities, and their errors
    remarks: list[str]


def elasticities(trials: Trials, quantity: Quantity, own: dict[str, float]) -> Elasticities:
    """At the values `own`: by the variational equations where they hold, or by differences."""
    window, count = trials.window, len(own)
    is_rough = bool(window.ensemble.streams or quantity.chances)
    plan = (
        window.plan
        if window.ensemble.streams
        else replace(window.plan, rtol=min(window.plan.rtol, _RTOL))
    )
    trials = replace(trials, runs=replace(trials.runs, window=replace(window, plan=plan)))
    centre = {name: np.array([value]) for name, value in own.items()}
    directions = dict(zip(own, np.diag(list(own.values()))))

    def samples(paths: Paths) -> tuple[np.ndarray, ...]:
        return averaged(quantity, paths.values, paths.status == Status.OK, window.tie)[:2]

    def around(step: float) -> Values:
        return {k: centre[k] + step * np.append(d, -d) for k, d in directions.items()}

    [value], [paths] = samples(trials(centre))

    def slopes(near: Paths, step: float) -> np.ndarray:
        values, each = samples(near)
        with np.errstate(all="ignore"):
            found = (values[:count] - values[count:]) / (2 * step * value)
            parts = ((each[:count] - each[count:]) / (2 * step) - found[:, None] * paths) / value
            rows = np.array([found, standard_error(parts, window.ensemble.sample)])
        return np.where(np.isfinite(found), rows, np.nan)

    if not (np.isfinite(value) and value):
        said = "The quantity is 0 or undetermined at the model's values, so it has no elasticity."
        return Elasticities(float(value), np.full((2, count), np.nan), [said])
    if is_rough:
        return Elasticities(float(value), slopes(trials(around(WIDEST_STEP)), WIDEST_STEP), [])
    if trials.has_tangents:
        rows = slopes(trials.beside(centre, directions, _ALONG_TANGENTS, None), _ALONG_TANGENTS)
    else:
        rows = slopes(trials(around(_FINE)), _FINE)
    wider = slopes(trials(around(_CHECKED)), _CHECKED)[0]
    said_of = [
        f"The elasticity to {name} is {local:.3g} right at its value, but {wide:.3g} over ±1%. The "
        "quantity is not smooth on that scale, as near a threshold or on a long oscillation."
        for name, local, wide in zip(own, rows[0], wider)
        if not abs(local - wide) <= _DISAGREEMENT * max(abs(wide), 0.1)
    ]
    return Elasticities(float(value), rows, said_of)
