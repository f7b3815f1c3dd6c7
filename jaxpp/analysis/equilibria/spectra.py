"""The roots of one linearised equilibrium, by the rule of its model's kind."""

from dataclasses import replace

import numpy as np

from jaxpp.analysis.equilibria import invaders
from jaxpp.analysis.equilibria.linearization import Local
from jaxpp.analysis.stability import characteristic
from jaxpp.analysis.stability.characteristic import LEADING, CharacteristicRoots, LinearDelays
from jaxpp.analysis.stability.eigenvalues import Eigenvalues
from jaxpp.engine.coordinates.positions import to_state
from jaxpp.engine.totals import without_pull
from jaxpp.modeling.dynamics import Dynamics


def linear_delays(dynamics: Dynamics, local: Local, chosen: np.ndarray) -> LinearDelays:
    """Of the chosen variables and their memories. Those present are in units of their own size."""
    assert dynamics.delays is not None
    assert local.matrices is not None
    assert local.lags is not None
    size = abs(to_state(dynamics, local.position))
    size, places = np.where(size > 0, size, 1), np.flatnonzero(chosen).tolist()
    matrices = np.nan_to_num(local.matrices * size / size[:, None])[:, places][..., places]
    kept = [k for k, chain in enumerate(dynamics.delays.chains) if chosen[chain.variable]]
    chains = [
        c._replace(variable=places.index(c.variable))
        for c in dynamics.delays.chains
        if chosen[c.variable]
    ]
    rows = np.array([*range(dynamics.delays.lags), *(dynamics.delays.lags + k for k in kept)], int)
    return characteristic.with_chains(matrices[np.append(0, rows + 1)], local.lags[rows], chains)


def _characteristic(
    dynamics: Dynamics, local: Local, chosen: np.ndarray, count: int
) -> CharacteristicRoots:
    linear = linear_delays(dynamics, local, chosen)
    values, is_complete = characteristic.leading_roots(linear, count)
    is_finite = len(values) == linear.matrices.shape[-1]
    return CharacteristicRoots(values, is_complete, is_finite)


def within(dynamics: Dynamics, local: Local, count: int = LEADING) -> Eigenvalues:
    """Among the variables that are present, on the level of any totals."""
    here = np.isfinite(local.position)
    if not dynamics.delays:
        roots = invaders.rule_of(dynamics).of(local.jacobian[np.ix_(here, here)])
        return replace(roots, values=without_pull(dynamics.level, roots.values))
    if local.pull:  # a slide has other equations than either side
        return CharacteristicRoots(np.zeros(0, complex), False)
    roots, level = _characteristic(dynamics, local, here, count), dynamics.level
    held = np.linalg.matrix_rank(level.weights[:, here]) if level and here.any() else 0
    return replace(roots, values=np.delete(roots.values, np.argsort(abs(roots.values))[:held]))


def across(dynamics: Dynamics, local: Local, rates: np.ndarray) -> np.ndarray:
    """Among those that are absent. `rates` are those of the species."""
    absent = np.isneginf(local.position)
    if dynamics.delays:
        return _characteristic(dynamics, local, absent, LEADING).values
    if local.block is None:
        return rates[absent & dynamics.is_species]
    block = np.nan_to_num(
        local.block[np.ix_(*[absent & ~dynamics.is_species] * 2)], posinf=0, neginf=0
    )
    return np.append(
        rates[absent & dynamics.is_species], invaders.rule_of(dynamics).of(block).values
    )


def invasion_rates(dynamics: Dynamics, local: Local) -> np.ndarray:
    """`local.rates`. An invader that looks back grows at its principal root, not at that rate."""
    if not dynamics.delays:
        return local.rates
    assert local.matrices is not None
    rates, absent = local.rates.copy(), np.isneginf(local.position)
    alone = [((i,), (i,)) for i in np.flatnonzero(dynamics.is_species)]
    for members, own in reversed([*alone, *dynamics.groups]):
        chosen = dynamics.mask(members)
        if absent[chosen].all() and (abs(local.matrices[1:, chosen][..., chosen]) > 1e-100).any():
            rates[np.array(own)] = _characteristic(dynamics, local, chosen, 2).abscissa
    return rates


def abscissae(dynamics: Dynamics, local: Local, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For the members in `rows`: the leading rate within the face, and the `invasion_rates`.

    Where stability cannot be told, the first is NaN.
    """
    leading, rates, known = np.full(len(local.rates), np.nan), local.rates.copy(), {}
    for row in np.flatnonzero(rows):
        one = local.pick(row)
        parts = (
            one.position,
            one.jacobian,
            one.rates * np.isneginf(one.position),
            one.lags,
            one.matrices,
        )
        key = b"".join(part.astype(np.float32).tobytes() for part in parts if part is not None)
        if key not in known:
            roots = within(dynamics, one, 2)
            is_known = roots.kind(0) != "undetermined"
            known[key] = roots.abscissa if is_known else np.nan, invasion_rates(dynamics, one)
        leading[row], rates[row] = known[key]
    return leading, rates
