"""Regime maps: who survives, and on what kind of attractor, over a grid of parameters."""

import itertools
from collections import Counter
from dataclasses import replace
from typing import Any, ClassVar, Unpack

import numpy as np

from jaxpp.analysis.attractors import other_starts as elsewhere_ends
from jaxpp.analysis.attractors.noisy_regimes import survival
from jaxpp.analysis.equilibria import levels
from jaxpp.analysis.settling.ends import KIND_NAMES, Ends, Kind
from jaxpp.analysis.settling.settle import settle
from jaxpp.analysis.settling.thresholds import DEFAULT_EFFORT
from jaxpp.engine.coordinates.positions import to_state
from jaxpp.engine.ensemble import Members
from jaxpp.engine.forms import by_form, job_of
from jaxpp.engine.options import Plan, require_float64, whole
from jaxpp.engine.records import Solved
from jaxpp.engine.replicates import prepared
from jaxpp.engine.status import Status
from jaxpp.engine.streams import NoisyOptions
from jaxpp.modeling.dynamics import Dynamics
from jaxpp.modeling.model import Model
from jaxpp.modeling.parameters import Params
from jaxpp.modeling.tables import warn_if_past
from jaxpp.results.base import BATCH_DIMS, BatchResult, counted, table
from jaxpp.results.provenance import described, recorded
from jaxpp.simulation.fates import Fate

_MOST_NAMED = 6  # variables of the start
_NOISY_KINDS = np.array(["undetermined", "stationary"])


class Regimes(BatchResult):
    """The long-run behaviour at each grid point, from one start.

    Attributes:
        model, params, settings, status, stiff: as for every `BatchResult`, and so are `ok`, `seed`
            and `species`.
        kind: "equilibrium", "cycle", "torus", "chaos" or "undetermined"; shape `batch`. With noise
            it is "stationary" or "undetermined", and `exponent` is NaN.
        survivors: true for species that persist, shape `(*batch, species)`. False may also mean
            unknown: `fate` tells the two apart. A trait has no fate.
        fate: a `Fate` for each point and species.
        growth_rate: long-run per-capita rates, negative for the species that are lost.
        exponent: the leading Lyapunov exponent.
        period: that of a cycle; else NaN.
        start: the state from which every point was run; None if they had starts of their own.
        elsewhere: 1 where another start ends on a different attractor, 0 where none of those that
            were tried does, and -1 where none was tried; shape `batch`.

    Example:
        >>> import jaxpp as pp
        >>> found = pp.regimes(pp.models.rosenzweig_macarthur, pp.grid(K=[0.5, 3]))
        >>> found.survivors.tolist()
        [[True, False], [True, True]]
    """

    kind: np.ndarray
    survivors: np.ndarray
    fate: np.ndarray
    growth_rate: np.ndarray
    exponent: np.ndarray
    period: np.ndarray
    start: np.ndarray | None = None
    elsewhere: np.ndarray | None = None

    dims: ClassVar = BATCH_DIMS | {
        **dict.fromkeys(("kind", "exponent", "period", "elsewhere"), ("*batch",)),
        **dict.fromkeys(("survivors", "fate", "growth_rate"), ("*batch", "species")),
    }

    def labels(self) -> np.ndarray:
        """Each point's regime in words.

        Returns:
            Texts of shape `batch`.

        Example:
            >>> import jaxpp as pp
            >>> pp.regimes(pp.models.rosenzweig_macarthur, pp.grid(K=[3])).labels().tolist()
            ['prey, predator: cycle']
        """
        counted = [name not in self.model.traits for name in self.species]
        names = tuple(itertools.compress(self.species, counted))
        keys = np.column_stack(
            [
                np.searchsorted(np.sort(KIND_NAMES), self.kind.ravel()),
                self.status.ravel(),
                self.fate.reshape(self.status.size, -1)[:, counted],
            ]
        )
        _, first, inverse = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        words = [regime_label(names, self.kind.flat[i], keys[i, 1], keys[i, 2:]) for i in first]
        return np.array(words)[inverse].reshape(self.status.shape)

    def summary(self) -> str:
        counts = Counter(self.labels().ravel().tolist()).most_common()
        rows = [(label, f"{count:,}", f"{count / self.status.size:.1%}") for label, count in counts]
        title = f"{self.model.name}: regimes at {counted(self.status.size, 'point')}"
        title += f", from {self.start_in_words}" if self.start is not None else ""
        lines = table(("survivors: attractor", "points", "share"), rows)
        return "\n".join([title, *lines, *self._other_starts(), *self.notes()])

    @property
    def start_in_words(self) -> str:
        values = () if self.start is None else self.start
        parts = [f"{name} = {value:.4g}" for name, value in zip(self.species, values)]
        return ", ".join(parts[:_MOST_NAMED] + ["..."] * (len(parts) > _MOST_NAMED))

    def _other_starts(self) -> list[str]:
        if self.elsewhere is None or not (tried := int((self.elsewhere >= 0).sum())):
            return ["No other start was tried."] * (self.start is not None)
        if not (differs := self.elsewhere == 1).any():
            return [
                f"Other starts end alike at the {counted(tried, 'point')} where they were tried."
            ]
        swept = {k: np.broadcast_to(v, differs.shape)[differs] for k, v in self.swept().items()}
        where = ", ".join(f"{k} from {v.min():.4g} to {v.max():.4g}" for k, v in swept.items())
        return [
            f"Other starts end differently at {differs.sum():,} of the {tried:,} points where they "
            f"were tried{f', with {where}' * bool(where)}."
        ]


def regime_label(species: tuple[str, ...], kind: str, status: int, fate: np.ndarray) -> str:
    if status:
        words: dict[int, str] = {Status.DIVERGED: "diverged", Status.LEFT_DOMAIN: "left the domain"}
        return words.get(int(status), "failed")
    if (fate == Fate.UNDETERMINED).any():
        return "undetermined"
    names = [name for name, one in zip(species, fate) if one == Fate.PERSISTING]
    return f"{', '.join(names)}: {kind}" if names else "none survive"


class _Regimes(Solved):
    kind: np.ndarray
    fate: np.ndarray
    rate: np.ndarray
    exponent: np.ndarray
    period: np.ndarray
    reach: np.ndarray  # (members, 2, species): the lowest and the highest state


def settle_on_levels(
    dynamics: Dynamics, weights: np.ndarray, effort: int, members: Members, plan: Plan
) -> Ends:
    """`settle`, with each member's conserved totals held where they start."""
    dynamics, members = levels.on_their_own(dynamics, plan, members, weights)
    return settle(dynamics, effort, members, plan)


def _regimes(
    dynamics: Dynamics, weights: np.ndarray, effort: int, members: Members, plan: Plan
) -> _Regimes:
    if dynamics.diffusion:
        run, blank = survival(dynamics, effort, members, plan), np.full(members.size, np.nan)
        clear = ((run.fate != Fate.UNDETERMINED) | dynamics.mask(dynamics.traits)).all(1)
        reach = np.full((members.size, 2, dynamics.size), np.nan)
        return _Regimes(
            run.status, clear * 1, run.fate, run.rate, blank, blank.copy(), reach, stiff=run.stiff
        )
    ends = settle_on_levels(dynamics, weights, effort, members, plan)
    rate = np.where(dynamics.mask(dynamics.traits), np.nan, ends.rate)
    fate, reach = ends.fates(dynamics), to_state(dynamics, np.stack([ends.low, ends.high], 1))
    return _Regimes(
        ends.status, ends.kind, fate, rate, ends.exponent, ends.period, reach, stiff=ends.stiff
    )


@recorded
def regimes(
    model: Model,
    params: Params,
    y0: Any = None,
    *,
    effort: int = DEFAULT_EFFORT,
    other_starts: int | None = None,
    **options: Unpack[NoisyOptions],
) -> Regimes:
    """Who survives, and on what attractor, over a grid of parameters.

    A point that has not settled within `effort` is "undetermined", as happens right next to a
    bifurcation. With noise, each point follows one path; give `replicates` to see how often chance
    decides.

    Args:
        model: a `Model`.
        params: arrays of values by name, as `grid` makes them.
        y0: the start; by default the model's own.
        effort: about the most solver steps that a point gets to settle.
        other_starts: one start finds one attractor, so this many more, scattered round it, are run
            at every point. By default four are run at some of the points.
        **options: those of the solver and of the noise, such as `rtol`, `seed` and `replicates`;
            see `NoisyOptions`.

    Returns:
        A `Regimes`, which `plot` draws as a map.

    Method:
        Each point runs in ever longer rounds, until it passes the test for an equilibrium, a cycle,
        a torus or chaos.

    Example:
        >>> import jaxpp as pp
        >>> pp.regimes(pp.models.rosenzweig_macarthur, pp.grid(K=[0.5, 2, 3])).labels().tolist()
        ['prey: equilibrium', 'prey, predator: equilibrium', 'prey, predator: cycle']
    """
    ensemble, plan = prepared("regimes", model, y0, params, options)
    require_float64(plan)
    warn_if_past(ensemble.model.drivers, 0.0, np.inf)
    make = by_form(_regimes, ensemble.model.conserved(ensemble.varied), whole(effort, "effort"))
    member_bytes = 80 * ensemble.dynamics.size + 50
    ends = job_of(make, ensemble, plan, member_bytes, heavy=True).run()
    start, elsewhere = elsewhere_ends.common_start(ensemble), None
    if trial := elsewhere_ends.trial_for(ensemble, start, other_starts):
        quiet = replace(plan, progress=None)
        elsewhere = trial.compared(
            ends, job_of(make, trial.ensemble, quiet, member_bytes, heavy=True).run()
        )
    return Regimes(
        **described(ensemble, plan, effort=effort),
        status=ends.status,
        stiff=ends.stiff,
        exponent=ends.exponent,
        kind=np.asarray((_NOISY_KINDS if ensemble.streams else KIND_NAMES)[ends.kind]),
        survivors=ends.fate == Fate.PERSISTING,
        fate=ends.fate,
        growth_rate=ends.rate,
        period=np.where(ends.kind == Kind.CYCLE, ends.period, np.nan),
        start=start,
        elsewhere=elsewhere,
    )
