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


def gains_when_rare(
    setting: Family, shooter: Shooter, drive: Drive, values: np.ndarray
) -> dict[str, float]:
    """The log growth of each population in one period, with nothing else present."""
    size = setting.dynamics.size
    entrants = invaders.entrants(setting.dynamics, setting.model.species, np.ones(size, bool))
    legs = shooter.legs(Orbit(np.full((LEGS, size), -np.inf), drive.period(values)), values)
    return {
        name: np.nan if legs is None else floquet.of_the_rare(legs, group.own)[0].real
        for name, group in entrants.items()
    }


def empty_branch(
    setting: Family, shooter: Shooter, drive: Drive, index: int
) -> tuple[Branch, list[Bifurcation]]:
    """And the values at which a population's growth over one period changes sign."""
    from scipy.optimize import brentq

    axis, names, size = setting.axes[0], setting.model.species, setting.dynamics.size
    entrants = invaders.entrants(setting.dynamics, names, np.ones(size, bool))

    def gains(value: float) -> np.ndarray:
        return np.array([*gains_when_rare(setting, shooter, drive, np.array([value])).values()])

    values, found = axis.value(np.linspace(0, 1, _VALUES)), []
    table = np.array(list(map(gains, values)))
    changes = ((table[:-1] < 0) & (table[1:] >= 0)) | ((table[:-1] >= 0) & (table[1:] < 0))
    for row, column in np.argwhere(changes):
        value = brentq(lambda v, column=column: gains(v)[column], *values[row : row + 2])
        invader, y, period = list(entrants)[column], np.zeros(size), drive.period(np.array([value]))
        found.append(
            Bifurcation("cycle_transcritical", axis.name, value, y, (), index, invader, period)
        )
    zeros, ends = np.zeros((_VALUES, size)), (Ending.END_OF_SPAN.value,) * 2
    stable, periods = table.max(1) < 0, np.array(list(map(drive.period, values[:, None])))
    return Branch("cycle", names, (), values, zeros, zeros, zeros, stable, periods, ends), found
