"""Origins and units for the unknowns that a logarithm, or the size of a guess, would not suit."""

from collections.abc import Sequence

import numpy as np

from jaxpp.fitting.problem import Problem
from jaxpp.modeling.model import Model
from jaxpp.modeling.structure.dates import dates_in

Scales = dict[str, tuple[float, float]]

_UNITS_IN_THE_SPAN, _FOR_A_PHASE = 4, 40
_CALENDAR = 3  # spans from t = 0; nearer than that, a phase is served well by its logarithm
_LOPSIDED = 300  # times the usual effect of an unknown


def of_dates(
    models: Sequence[Model], t: np.ndarray, labels: Sequence[str], guesses: np.ndarray
) -> tuple[Scales, list[str]]:
    """Dates count from the data's start, so any clock gives the same search.

    Also the labels of those that do not recur.
    """
    recurs: dict[str, bool] = {}
    for model in dict.fromkeys(models):
        recurs |= dates_in(model.programs, model.jumps)
    first, span = float(t.min()), float(np.ptp(t))
    scales, single = Scales(), []
    for label, guess in zip(labels, guesses):
        name = label.partition("[")[0]
        if name not in recurs or not first - span <= guess <= first + 2 * span:
            continue
        if not recurs[name]:
            scales[label] = (first, span / _UNITS_IN_THE_SPAN)
            single.append(label)
        elif abs(guess) > _CALENDAR * span:
            scales[label] = (first, span / _FOR_A_PHASE)
    return scales, single


def of_effects(problem: Problem, theta: np.ndarray, dates: Sequence[str]) -> Scales:
    """New units for the signed unknowns whose guesses were of quite the wrong size.

    All share one damping, so one whose effect dwarfs the others' stalls their descent, and one with
    hardly any stalls itself.
    """
    unknowns = problem.unknowns
    signed = ~unknowns.is_log & ~unknowns.fixed & ~np.isin(unknowns.labels, dates)
    if not signed.any():
        return {}
    _, residuals, jacobian = (part[0] for part in problem.linearize(theta[None]))
    effects = np.linalg.norm(jacobian, axis=0)
    usual = np.where(signed, effects * abs(theta), effects).max()  # of a change by a like share
    is_faint = (effects < usual / _LOPSIDED) & (abs(residuals @ jacobian) > _LOPSIDED * effects**2)
    is_off = signed & ((effects > _LOPSIDED * usual) | is_faint) & (effects > 0) & (usual > 0)
    return {
        unknowns.labels[i]: (0.0, float(unknowns.unit[i] * usual / effects[i]))
        for i in np.flatnonzero(is_off)
    }
