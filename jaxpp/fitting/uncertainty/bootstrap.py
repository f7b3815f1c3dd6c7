"""Refits to data that are simulated from a fit."""

import numpy as np

from jaxpp.fitting.objective import Objective
from jaxpp.fitting.search.marquardt import minimize


def refits(objective: Objective, start: np.ndarray, data: np.ndarray) -> np.ndarray:
    """The estimates for each row of `data`; NaN where one did not converge."""
    quick, unknowns = objective.loosened(), objective.unknowns
    found = minimize(
        lambda trial, rows: quick.linearize(trial, data[rows]),
        np.tile(start, (len(data), 1)),
        unknowns.low,
        unknowns.high,
        150,
        1e-7,
        yardstick=objective.yardstick,
    )
    return np.where(found.converged[:, None], found.theta, np.nan)
