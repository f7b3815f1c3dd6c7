"""`optimize` and `tradeoff`: the best policy, and the best for each limit on a risk."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Unpack

import numpy as np

from jaxpp.decisions import remarks
from jaxpp.decisions.policies.records import Optimum, Tradeoff
from jaxpp.decisions.policies.task import Task, Wishes
from jaxpp.engine.streams import NoisyOptions
from jaxpp.errors import InputError, TooLargeError
from jaxpp.modeling.model import Model
from jaxpp.modeling.parameters import Params, finite_numbers
from jaxpp.results.provenance import recorded
from jaxpp.simulation.batches import Members

MAX_LIMITS = 100
_USUAL_LIMITS = (0.01, 0.02, 0.05, 0.1, 0.2, 0.5)


@recorded
def optimize(
    model: Model,
    *,
    maximize: str | None = None,
    minimize: str | None = None,
    over: Mapping[str, Sequence[float]] | None = None,
    pieces: Mapping[str, int] | None = None,
    subject_to: Sequence[str] | str = (),
    t: float | None = None,
    transient: float = 0.0,
    y0: Any = None,
    t0: float | None = None,
    params: Params | None = None,
    draws: Any = None,
    starts: int | None = None,
    **options: Unpack[NoisyOptions],
) -> Optimum:
    """The values of some parameters that make a quantity highest or lowest, within constraints.

    Args:
        model: a `Model`. A feedback rule is part of it, and has parameters like any others.
        maximize, minimize: one of them; a quantity, as for `measure`.
        over: the range `(low, high)` of each parameter that may be chosen.
        pieces: makes a parameter a control in time, constant on so many equal parts of the window.
            In a transient it keeps the model's own value.
        subject_to: constraints, each a comparison of quantities, as in `"lowest(lynx) > 2"` or
            `"probability(lowest(lynx) < 2) < 0.05"`.
        t, transient, y0, t0, params, draws: as for `measure`, but for one member.
        starts: of the local searches; 6, or 3 with pieces, noise or draws.
        **options: see `NoisyOptions`. With noise or a fit, `replicates` is 4,000 by default.

    Returns:
        An `Optimum`, with its `value`, its `params`, and the `model` under that policy. If no
        policy meets the constraints it warns, `feasible` is false and `value` is NaN.

    Method:
        The ranges are screened at Sobol's points, all on the same paths. From the best, L-BFGS-B
        (Byrd and others 1995) or SLSQP (Kraft 1988) descends, with slopes from the variational
        equations where those hold, and a pattern search finishes. A limit on a probability is held
        as one on a quantile. The winner is then judged on fresh paths.

    Example:
        >>> import jaxpp as pp
        >>> cod = pp.Model({"N": "1 - N/100 - H"}, params={"H": 0}, initial=[100])
        >>> best = pp.optimize(cod, maximize="mean(H*N)", over={"H": (0, 1)}, t=1, transient=50)
        >>> round(best.params["H"], 4), round(best.value, 4)
        (0.5, 25.0)
    """
    wishes = Wishes(maximize, minimize, over, pieces, subject_to, starts)
    members = Members(model, y0, params, draws)
    task = Task.checked("optimize", members, wishes, (t0, transient, t), options)
    optimum, doubts = task.solved(task.judge.problem.constraints)
    remarks.warn(doubts)
    return replace(optimum, remarks=(*optimum.remarks, *task.judge.failures()))


def _checked_limits(limits: Any, is_a_probability: bool) -> np.ndarray:
    if limits is None and not is_a_probability:
        raise InputError("This risk is no probability, so give its limits, as in limits=[1, 2, 5].")
    found = np.unique(finite_numbers(_USUAL_LIMITS if limits is None else limits, "limits"))
    if len(found) > MAX_LIMITS:
        raise TooLargeError(f"There are {len(found):,} limits; at most {MAX_LIMITS} are taken.")
    if not len(found) or (is_a_probability and not 0 <= found[0] <= found[-1] <= 1):
        raise InputError("Give one or more limits. Those on a probability are from 0 to 1.")
    return found


def _by_limits(limits: np.ndarray, said: Sequence[Sequence[str]]) -> list[str]:
    """Each remark once, with the limits at which it holds."""
    places = defaultdict(list)
    for limit, texts in zip(limits, said):
        for text in texts:
            places[text].append(f"{limit:g}")
    return [f"At {', '.join(own)}: {text}" for text, own in places.items()]


@recorded
def tradeoff(
    model: Model,
    *,
    risk: str | None = None,
    limits: Any = None,
    maximize: str | None = None,
    minimize: str | None = None,
    over: Mapping[str, Sequence[float]] | None = None,
    pieces: Mapping[str, int] | None = None,
    subject_to: Sequence[str] | str = (),
    t: float | None = None,
    transient: float = 0.0,
    y0: Any = None,
    t0: float | None = None,
    params: Params | None = None,
    draws: Any = None,
    starts: int | None = None,
    **options: Unpack[NoisyOptions],
) -> Tradeoff:
    """Yield against risk: the best policy as the limit on a risk moves.

    Args:
        model: a `Model`.
        risk: a quantity that is to be at most each limit, as `"probability(lowest(lynx) < 2)"`.
        limits: those limits. For a probability they are 1, 2, 5, 10, 20 and 50% by default.
        maximize, minimize, over, pieces, subject_to, t, transient, y0, t0, params, draws, starts:
            as for `optimize`.
        **options: as for `optimize`.

    Returns:
        A `Tradeoff`, with the `value`, the `risk` and the `params` at each limit.

    Method:
        One search for each limit, from the tightest on. All use the same paths, and each also
        starts from the last one's policy.

    Example:
        >>> import jaxpp as pp
        >>> cod = pp.Model({"N": "1 - N/100 - H"}, params={"H": 0}, initial=[100])
        >>> asked = dict(maximize="mean(H*N)", over={"H": (0, 1)}, t=1, transient=50)
        >>> pp.tradeoff(cod, risk="100 - lowest(N)", limits=[10, 20], **asked).value.round(3)
        array([ 9., 16.])
    """
    if risk is None:
        raise InputError('Give the risk, as in risk="probability(lowest(lynx) < 2)".')
    wishes = Wishes(maximize, minimize, over, pieces, subject_to, starts)
    members = Members(model, y0, params, draws)
    task = Task.checked("tradeoff", members, wishes, (t0, transient, t), options, risk)
    *fixed, moving = task.judge.problem.constraints
    limits = _checked_limits(limits, moving.lower.condition is not None)
    optima, doubts, risks = list[Optimum](), [], []
    for limit in limits.tolist():
        text = f"{risk} <= {limit:g}"
        last = moving._replace(text=text, upper=replace(moving.upper, node=limit))
        optimum, own = task.solved([*fixed, last], [one.chosen for one in optima[-1:]])
        optima.append(optimum)
        doubts.append(own)
        risks.append(optimum.constraints[text])
    remarks.warn(_by_limits(limits, doubts))
    return Tradeoff(
        model=task.judge.model,
        goal=optima[0].goal,
        quantity=optima[0].quantity,
        risk_quantity=risk,
        limits=limits,
        value=np.array([one.value for one in optima]),
        error=np.array([one.error for one in optima]),
        risk=np.array([one["value"] for one in risks]),
        risk_error=np.array([one["error"] for one in risks]),
        feasible=np.array([one.feasible for one in optima]),
        names=optima[0].names,
        chosen=np.array([one.chosen for one in optima]),
        optima=tuple(optima),
        remarks=(*_by_limits(limits, [one.remarks for one in optima]), *task.judge.failures()),
        settings=optima[0].settings,
    )
