"""Asking jaxpp for verdicts on one web, and judging them by the reference runs."""

import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

import jaxpp as pp
from experiments.webs.generator import Web, random_web
from experiments.webs.reference import LOST, RECOVERED, Reference
from jaxpp.modeling.language.files import from_tables

RIGHT, WRONG, UNDETERMINED, UNCHECKED = "right", "wrong", "undetermined", "unchecked"


class Trial(NamedTuple):
    web: int
    draw: int
    verdict: str
    judgement: str
    seconds: float  # for a web's first draw, with its compilation
    reason: str


def model_of(web: Web, params: dict[str, float]) -> pp.Model:
    initial = dict.fromkeys(web.terms, 0.5)
    return from_tables({"derivatives": web.equations, "parameters": params, "initial": initial})


def _is_a_closed_saddle(reference: Reference, params: Any, names: Any, one: Any) -> bool:
    """Runs leave such a set, so see that it is invariant, and that the rare decline there."""
    absent = ~np.isin(names, one.residents)
    if not one.is_closed or one.kind not in ("equilibrium", "cycle"):
        return False
    start, turn = np.where(absent, -300, np.log(np.maximum(one.y, 1e-300))), one.period or 5.0
    # Under forcing, the phase of the point is not known.
    for t0 in (
        np.linspace(0, turn, 512, endpoint=False)
        if any(k.startswith("pace") for k in params)
        else [0.0]
    ):
        end = reference.run(params, start, t0, t0 + turn)[0]
        if abs(end - start)[~absent].max(initial=0) < 1e-4:
            logs, gains = start, []
            for _ in range(40):  # the shares of the rare carry over, and the residents are put back
                end = reference.run(params, logs, t0, t0 + turn)[0]
                gains.append(reference.totals(end) - reference.totals(logs))
                logs = np.where(absent, np.maximum(end, -2000), start)
            missing = ~reference.members[:, ~absent].any(1)
            return bool((np.sum(gains[2:10], 0)[missing] < 0).all())
    return False


def _judgement(reference: Reference, params: Any, result: Any, seed: int) -> str:
    if result.verdict == "undetermined":
        return UNDETERMINED
    if result.witness is not None:
        outcome = reference.outcome(params, np.log(result.witness))
        return {LOST: RIGHT, RECOVERED: WRONG}.get(outcome, UNCHECKED)
    outcome = reference.near_the_boundary(params, seed)
    if result.verdict == "permanent":
        return {RECOVERED: RIGHT, LOST: WRONG}.get(outcome, UNCHECKED)
    names = result.model.species
    if outcome == LOST or any(
        _is_a_closed_saddle(reference, params, names, one) for one in result.boundary
    ):
        return RIGHT
    return WRONG if outcome == RECOVERED else UNCHECKED


def trials(seed: int, draws: int) -> Iterator[Trial]:
    """One web, with several draws of its parameters."""
    web = random_web(seed)
    reference, model = Reference(web), None
    for draw in range(draws):
        params, start = web.draw(1000 * seed + draw), time.perf_counter()
        model = model.with_params(params) if model else model_of(web, params)
        result = pp.persistence(model)
        seconds = time.perf_counter() - start
        judgement = _judgement(reference, params, result, draw)
        yield Trial(seed, draw, result.verdict, judgement, seconds, result.reason)
