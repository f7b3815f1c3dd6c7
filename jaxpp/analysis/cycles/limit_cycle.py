"""`limit_cycle`: the cycle that a start lies on or nears, or else what it does instead."""

from typing import Any, Unpack

import numpy as np

from jaxpp.analysis import forcing
from jaxpp.analysis.cycles.closing import settled_cycle
from jaxpp.analysis.cycles.cycle import CYCLE_RTOL, Cycle, cycle_through
from jaxpp.analysis.cycles.relaxation import relaxation_cycle
from jaxpp.analysis.cycles.shooting import Shooter
from jaxpp.analysis.equilibria import levels
from jaxpp.analysis.settling.ends import Ends, Kind
from jaxpp.analysis.settling.settle import settle
from jaxpp.analysis.settling.thresholds import DEFAULT_EFFORT
from jaxpp.engine.binding import BoundModel
from jaxpp.engine.coordinates.positions import to_position, to_state
from jaxpp.engine.ensemble import Members, make_ensemble, single_model
from jaxpp.engine.options import Options, exact_plan, positive
from jaxpp.engine.status import Status
from jaxpp.engine.support import admitted
from jaxpp.errors import InputError, NotFoundError
from jaxpp.modeling.model import Model
from jaxpp.modeling.parameters import Params
from jaxpp.modeling.variants import without_idle_pulses
from jaxpp.results.base import numbers
from jaxpp.results.provenance import recorded


@recorded
def limit_cycle(
    model: Model,
    y0: Any = None,
    period: float | None = None,
    *,
    params: Params | None = None,
    **options: Unpack[Options],
) -> Cycle:
    """The cycle, stable or not, that a start lies on; or else the one that attracts it.

    Where there is no cycle, a `JaxppError` says what was found instead.

    Args:
        model: a `Model`.
        y0: one start, of shape `(species,)`; by default the model's own. It fixes any conserved
            totals.
        period: that of any seasons or pulses; by default it is found from the equations.
        params: values in place of the model's own, by name.
        **options: those of the solver, such as `rtol`; see `Options`.

    Returns:
        A `Cycle`, with its period, its points and its Floquet multipliers.

    Method:
        Multiple shooting (Seydel 2010). The multipliers come from orthogonal iteration through the
        pieces, so that tiny ones keep their digits. With delays it is the cycle that the start
        and its history lead to, closed by collocation (Engelborghs and others 2001).

    Example:
        >>> import jaxpp as pp
        >>> cycle = pp.limit_cycle(pp.models.rosenzweig_macarthur)
        >>> round(cycle.period, 3), cycle.stability
        (24.946, 'stable')
    """
    ensemble = make_ensemble(admitted("limit_cycle", single_model(model, params)), y0, None)
    if ensemble.shape:
        raise InputError(
            "limit_cycle takes one start, of shape (species,). For many, use pp.basins."
        )
    model, plan = ensemble.model, exact_plan(options, CYCLE_RTOL)
    period = None if period is None else positive(period, "period")
    bound, state = BoundModel(model, ensemble.dynamics), ensemble.starts(0, 1)
    if len(weights := model.conserved()):
        bound = levels.through(bound, plan, state[0], weights)
    for dynamics in bound.dynamics.forms(state):
        start = bound.members(to_position(dynamics, state))
        shooter = Shooter(model, dynamics, plan)
        drive = _drive(shooter, start, period)
        if not dynamics.delays and (cycle := cycle_through(shooter, start, drive)):
            return cycle
        rough = exact_plan({**options, "rtol": 1e-9})
        end = settle(dynamics, 2 * DEFAULT_EFFORT, start, rough, drive)
        if end.status[0] != Status.LEFT_DOMAIN:
            break
    one = end.pick(0)
    if one.status == Status.OK and one.kind in (Kind.CYCLE, Kind.UNDETERMINED):
        cycle = None if np.isnan(one.position).any() else settled_cycle(shooter, one, drive)
        if cycle and (one.kind == Kind.CYCLE or cycle.stable):
            return cycle
        if not drive and dynamics.is_a_flow and (cycle := relaxation_cycle(shooter, start, one)):
            return cycle
    if (calm := without_idle_pulses(model, None)) is not model:
        return limit_cycle(calm, state[0], **options)
    raise NotFoundError(f"No cycle was found from this start: {_instead(shooter, one)}.")


def _drive(shooter: Shooter, start: Members, period: float | None) -> float | None:
    if shooter.model.autonomous:
        return None  # a period is then only a guess, and none is needed
    least = float(forcing.periods(shooter.dynamics, shooter.plan, start)[0])
    if period is None and np.isnan(least):
        raise NotFoundError(
            f"{shooter.model.name} depends on time, and no period was found in its forcing. "
            "Give period= if it has one; otherwise use pp.lyapunov or pp.invasion_rates."
        )
    # The given period may be a multiple of the least one, or be rounded.
    if period is None or (
        period > least / 2 and abs(period / least - round(period / least)) < 1e-5
    ):
        return least
    if not forcing.repeats(shooter.dynamics, shooter.plan, start, np.array([period]))[0]:
        raise InputError(
            f"The forcing does not repeat after period = {period:g}. Correct it, or leave it out."
        )
    return period


def _instead(shooter: Shooter, end: Ends) -> str:
    if end.status != Status.OK:
        return f"the trajectory {Status(int(end.status)).meaning}"
    if end.kind == Kind.EQUILIBRIUM:
        return f"it settles on the equilibrium {numbers(to_state(shooter.dynamics, end.low))}"
    if end.kind == Kind.CHAOS:
        return f"it settles on a chaotic attractor, with leading exponent {end.exponent:.2g}"
    if end.kind == Kind.TORUS:
        return "it settles on a torus (quasi-periodic motion)"
    if end.kind == Kind.CYCLE:
        return f"it repeats after about {end.period:.6g}, but the search gave up on closing that"
    if np.isnan(end.position).any():
        return f"the search gave up after {end.steps:,} steps, so there may yet be one"
    state = numbers(to_state(shooter.dynamics, end.position), 4)
    if np.nanmax(end.high - end.low, where=np.isfinite(end.position), initial=0) < 1e-6:
        return f"it rests on the equilibrium {state}"
    return (
        f"the search gave up at t = {end.t:.3g}, where it was at {state} and had not settled on "
        "anything"
    )
