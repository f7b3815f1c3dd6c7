"""The branch on which nothing is present, under periodic forcing. It needs no continuation."""

import numpy as np

from jaxpp.analysis.continuation.drives import Drive
from jaxpp.analysis.continuation.endings import Ending
from jaxpp.analysis.continuation.records import Bifurcation, Branch
from jaxpp.analysis.continuation.steady import Family
from jaxpp.analysis.cycles import floquet
from jaxpp.analysis.cycles.shooting import LEGS, Orbit, Shooter
from jaxpp.analysis.equilibria import invaders

_VALUES = 65


def empty_branch(
    setting: Family, shooter: Shooter, drive: Drive, index: int
) -> tuple[Branch, list[Bifurcation]]:
    """And the values at which a population's growth over one period changes sign."""
    from scipy.optimize import brentq

    axis, names, size = setting.axes[0], setting.model.species, setting.dynamics.size
    entrants = invaders.entrants(setting.dynamics, names, np.ones(size, bool))
    nodes = np.full((LEGS, size), -np.inf)

    def gains(value: float) -> np.ndarray:
        if (legs := shooter.legs(Orbit(nodes, drive.period(value)), value)) is None:
            return np.full(len(entrants), np.nan)
        return np.array([floquet.of_the_rare(legs, g.own)[0].real for g in entrants.values()])

    values, found = axis.value(np.linspace(0, 1, _VALUES)), []
    table = np.array(list(map(gains, values)))
    changes = ((table[:-1] < 0) & (table[1:] >= 0)) | ((table[:-1] >= 0) & (table[1:] < 0))
    for row, column in np.argwhere(changes):
        value = brentq(lambda v, column=column: gains(v)[column], *values[row : row + 2])
        invader, y, period = list(entrants)[column], np.zeros(size), drive.period(value)
        found.append(
            Bifurcation("cycle_transcritical", axis.name, value, y, (), index, invader, period)
        )
    zeros, ends = np.zeros((_VALUES, size)), (Ending.END_OF_SPAN.value,) * 2
    stable, periods = table.max(1) < 0, np.array(list(map(drive.period, values)))
    return Branch("cycle", names, (), values, zeros, zeros, zeros, stable, periods, ends), found
