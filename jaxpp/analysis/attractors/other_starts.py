"""Whether a regime map would look different from other starts."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxpp.analysis.settling.ends import Kind
from jaxpp.engine.ensemble import Ensemble
from jaxpp.engine.options import whole
from jaxpp.engine.sampling import MAX_MEMBERS
from jaxpp.engine.status import Status
from jaxpp.engine.totals import is_on, moved_onto
from jaxpp.errors import InputError, TooLargeError
from jaxpp.modeling import domains
from jaxpp.modeling.dynamics import Level
from jaxpp.modeling.parameters import compact
from jaxpp.simulation.fates import Fate

_USUAL_STARTS = 4
_SAMPLED_SHARE, _FEWEST, _MOST = 1 / 25, 16, 400  # of the points, at which they are run by default
_WIDEST = np.log(40)  # the factor by which a variable may differ from the start's
_APART = 0.1  # of its peak: a variable whose range differs by more is on another attractor


def common_start(ensemble: Ensemble) -> np.ndarray | None:
    y0 = compact(ensemble.y0) if isinstance(ensemble.y0, np.ndarray) else None
    if y0 is None or not ensemble.size or y0.size > ensemble.dynamics.size:
        return None
    return ensemble.starts(0, 1)[0].copy()


def _scattered(ensemble: Ensemble, start: np.ndarray, count: int) -> np.ndarray:
    """In the start's face, with its totals: all abundant, all rare, and then mixed, in pairs."""
    model, dynamics, rng = ensemble.model, ensemble.dynamics, np.random.default_rng(0)
    ways = rng.uniform(0.3, 1, (count, len(start))) * rng.choice([-1, 1], (count, len(start)))
    ways[0], ways[2:3] = 1, np.resize([1, -1], len(start))
    ways[1::2] = -ways[: count - 1 : 2]
    y = start * np.exp(_WIDEST * ways)
    y = np.where(dynamics.takes_either_sign, start + 2 * ways * (abs(start) + (start == 0)), y)
    for i, (low, high) in dynamics.traits.items():
        y[:, i] = (
            low + (high - low) * (0.5 + 0.45 * ways[:, i])
            if np.isfinite(high - low)
            else y[:, i].clip(low, high)
        )
    if len(weights := model.conserved(ensemble.varied)):
        level = Level(weights, weights @ start, 0.0)
        for row, total in zip(weights, level.values):  # in proportion first, which suits any units
            with np.errstate(all="ignore"):
                y = np.where((row >= 0).all() & (row > 0), y * (total / (y @ row))[:, None], y)
        y = moved_onto(dynamics.on(level), y)
        y = np.where(is_on(level, y)[:, None], y, start)
    for _ in range(8):  # back toward the start, until inside the domain
        if model.conditions is None:
            break
        is_inside: Any = domains.conditions(model.conditions, 0.0, y, model.constants, {}, 0.0).all(
            1
        )  # type: ignore[arg-type]
        y = np.where(is_inside[:, None], y, (y + start) / 2)
    return y


class Trial(NamedTuple):
    rows: tuple[np.ndarray, ...]  # the points, as an index into the batch
    ensemble: Ensemble  # of shape (points, starts)

    def compared(self, first: Any, others: Any) -> np.ndarray:
        """`Regimes.elsewhere`, from the records of both runs. What did not settle says nothing."""
        own = first.map(lambda a: a[self.rows][:, None] if a.ndim >= first.status.ndim else a)
        is_known = [
            (run.status == Status.OK) & (run.kind != Kind.UNDETERMINED) for run in (own, others)
        ]
        is_alive = (own.fate == Fate.PERSISTING) & (others.fate == Fate.PERSISTING)
        with np.errstate(invalid="ignore"):
            peak = np.maximum(abs(own.reach), abs(others.reach)).max(-2)
            is_apart = (is_alive & (abs(own.reach - others.reach).max(-2) > _APART * peak)).any(-1)
        is_regular = np.isin(own.kind, (Kind.EQUILIBRIUM, Kind.CYCLE))
        differs = (
            (own.kind != others.kind) | (own.fate != others.fate).any(-1) | (is_apart & is_regular)
        )
        both = is_known[0] & is_known[1]
        found = np.full(first.status.shape, -1, np.int8)
        found[self.rows] = np.where(both.any(1), (differs & both).any(1), -1).reshape(
            found[self.rows].shape
        )
        return found


def trial_for(ensemble: Ensemble, start: np.ndarray | None, asked: int | None) -> Trial | None:
    """None where there is nothing to try."""
    count = _USUAL_STARTS if asked is None else whole(asked, "other_starts", 0)
    if start is None or ensemble.streams or not count:
        if asked:
            raise InputError(
                "other_starts needs one start for all points, and a model without noise. For "
                "noise, give replicates=."
            )
        return None
    shape = ensemble.shape
    wanted = np.clip(_SAMPLED_SHARE * ensemble.size, _FEWEST, _MOST) if asked is None else np.inf
    if asked and count * ensemble.size > MAX_MEMBERS:
        raise TooLargeError(f"That makes over {MAX_MEMBERS:,} runs. Give fewer other_starts.")
    share = min(wanted / ensemble.size, 1) ** (1 / max(sum(size > 1 for size in shape), 1))
    counts = (max(round(size * share), 1) for size in shape)
    lines = [((np.arange(n) + 0.5) * size / n).astype(int) for n, size in zip(counts, shape)]
    rows = tuple(index.ravel() for index in np.meshgrid(*lines, indexing="ij")) or (np.newaxis,)
    shapes = ensemble.model.equations.shapes
    varied = {
        name: np.broadcast_to(values, shape + shapes[name])[rows][:, None]
        for name, values in ensemble.varied.items()
    }
    y0, points = _scattered(ensemble, start, count), int(np.prod(list(map(len, lines))))
    return Trial(rows, replace(ensemble, shape=(points, count), y0=y0, varied=varied, recipe=None))  # type: ignore[arg-type]
