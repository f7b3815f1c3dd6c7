"""`outcomes`: the equilibrium that each run has reached, its stability, and who could return."""

from dataclasses import replace
from typing import Any, ClassVar, Unpack

import numpy as np

from jaxpp.analysis.equilibria import spectra
from jaxpp.analysis.equilibria.levels import on_their_own
from jaxpp.analysis.equilibria.linearization import Local, linearize
from jaxpp.analysis.exponents.invasion import mean_rates
from jaxpp.communities.studies import count_of, populations_of
from jaxpp.communities.survey import Survey
from jaxpp.engine.coordinates.member import GONE
from jaxpp.engine.coordinates.positions import to_state
from jaxpp.engine.ensemble import Members, make_ensemble
from jaxpp.engine.forms import by_form, job_of
from jaxpp.engine.options import Options, Plan, exact_plan
from jaxpp.engine.records import Record
from jaxpp.engine.support import admitted_batch
from jaxpp.errors import InputError
from jaxpp.modeling.dynamics import Dynamics
from jaxpp.results.base import BATCH_DIMS, BatchResult, counted, table
from jaxpp.results.provenance import described, recorded
from jaxpp.simulation.fates import Fate
from jaxpp.simulation.result import Simulation

_NEWTON_STEPS = 40
_NEAR = 0.05  # in e-folds; a run that is so near a stable equilibrium has reached it
_ON_IT = 1e-4  # the same for any other
_FALLING = 0.5  # e-folds in another run as long
_ALIKE = 0.1  # of a falling species' rate
_AT_ZERO = 1e-6  # of the largest variable
_NEUTRAL = 1e-9  # of the fastest rate: a smaller real part decides nothing
_SIGNIFICANT = 3  # errors


class Outcomes(BatchResult):
    """Where each member of a run has got to.

    Attributes:
        model, params, settings, status, stiff: as for every `BatchResult`, and so are `ok` and
            `species`.
        residents: the variables that were neither lost nor dying, shape `(*batch, species)`.
        reached: whether the run ended at an equilibrium of those; shape `batch`.
        y: that equilibrium, or else NaN.
        eigenvalues: its eigenvalues among the residents, the leading ones first, padded with NaN.
            For a map they are the multipliers' logarithms.
        abscissa: their largest real part. Its negative is the rate of return after a disturbance.
        stable: whether it was reached, and the abscissa is clearly negative.
        invasion_rates: each other species' growth per head when rare: at the equilibrium, or else
            its mean over a further run as long as the first. NaN for the residents.
        error: of those rates; 0 at an equilibrium.
        can_invade, is_excluded: where a rate is clearly positive, and clearly negative.

    Example:
        >>> import jaxpp as pp
        >>> run = pp.simulate(pp.models.rosenzweig_macarthur, t=500, params={"K": [0.5, 2, 3]})
        >>> pp.outcomes(run).reached.tolist()
        [True, True, False]
    """

    residents: np.ndarray
    reached: np.ndarray
    y: np.ndarray
    eigenvalues: np.ndarray
    invasion_rates: np.ndarray
    error: np.ndarray

    dims: ClassVar = BATCH_DIMS | {
        **dict.fromkeys(("residents", "y", "invasion_rates", "error"), ("*batch", "species")),
        "reached": ("*batch",),
        "eigenvalues": ("*batch", "root"),
    }
    side_dims: ClassVar = frozenset({"root"})

    @property
    def abscissa(self) -> np.ndarray:
        is_empty = self.reached & ~self.residents.any(-1)
        return np.where(is_empty, -np.inf, self.eigenvalues[..., 0].real)

    @property
    def _neutral(self) -> np.ndarray:
        return _neutral(self.eigenvalues)

    @property
    def stable(self) -> np.ndarray:
        return self.abscissa < -self._neutral

    @property
    def can_invade(self) -> np.ndarray:
        return self.invasion_rates > _SIGNIFICANT * self.error + self._neutral[..., None]

    @property
    def is_excluded(self) -> np.ndarray:
        return self.invasion_rates < -_SIGNIFICANT * self.error - self._neutral[..., None]

    def summary(self) -> str:
        count = self.status.size
        lines = (
            self._of_one()
            if count == 1
            else table(
                ("members", "that"),
                [
                    (f"{self.stable.sum():,}", "are at a stable equilibrium"),
                    (
                        f"{(self.reached & ~self.stable).sum():,}",
                        "are at one that is not clearly stable",
                    ),
                    (
                        f"{(self.ok & ~self.reached).sum():,}",
                        "are at none: they fluctuate, or are still on their way",
                    ),
                    (
                        f"{self.can_invade.any(-1).sum():,}",
                        "could be invaded by a species that they have lost",
                    ),
                ],
            )
        )
        title = f"{self.model.name}: {counted(count, 'member')} at t = {self.settings['t']:g}"
        return "\n".join([title, *lines, *self.notes()])

    def _of_one(self) -> list[str]:
        if not self.ok.all():
            return []
        populations, abscissa = np.array(self.settings["population"]), self.abscissa.item()
        left, count = (
            int(count_of(own, populations)) for own in (self.residents.ravel(), populations >= 0)
        )
        state = "at no equilibrium: they fluctuate, or are still on their way"
        if self.reached.all():
            kind = (
                "a stable"
                if self.stable.all()
                else "an unstable"
                if abscissa > self._neutral
                else "a neutral"
            )
            kind = "an undetermined" if np.isnan(abscissa) else kind
            leading = f"eigenvalue has the real part {abscissa:.4g}"
            if self.model.is_map:
                leading = f"multiplier has the modulus {np.exp(abscissa):.6g}"
            state = f"at {kind} equilibrium, whose leading {leading}"
        rates, errors = self.invasion_rates.ravel(), self.error.ravel()
        verdicts = np.select(
            [self.can_invade.ravel(), self.is_excluded.ravel()], ["yes", "no"], "undetermined"
        )
        rows = [
            (
                self.species[i],
                f"{rates[i]:+.4g}" + f" ± {errors[i]:.1g}" * bool(errors[i]),
                verdicts[i],
            )
            for i in np.argsort(-rates)
            if not np.isnan(rates[i])
        ]
        return [
            f"{left} of {count} are left" + f", {state}" * bool(left) + ".",
            *(table(("lost", "invasion rate", "can return"), rows, 12) if rows else ()),
        ]


def _neutral(eigenvalues: np.ndarray) -> np.ndarray:
    return _NEUTRAL * np.where(np.isfinite(eigenvalues), abs(eigenvalues), 0).max(-1, initial=0)


def _eigenvalues(dynamics: Dynamics, local: Local) -> np.ndarray:
    """Of one member, as rates. None are given where its stability cannot be told."""
    roots = spectra.within(dynamics, local)
    values = roots.values.astype(complex) if len(roots.values) else np.array([complex(-np.inf)])
    if roots.kind(0) == "undetermined":
        return values[:0]
    return values[np.lexsort((-values.imag, -values.real))][: dynamics.size]


def _distances(dynamics: Dynamics, here: np.ndarray, there: np.ndarray) -> np.ndarray:
    """The largest relative one. A plain variable that rests at 0 is measured by the others."""
    floor = _AT_ZERO * abs(to_state(dynamics, here)).max(1, keepdims=True) + np.finfo(float).tiny
    with np.errstate(invalid="ignore"):
        sizes = np.where(dynamics.is_log, 1, abs(there) + floor)
        return np.where(np.isneginf(here), 0, abs(there - here) / sizes).max(1)


class _Rests(Record):
    reached: np.ndarray
    y: np.ndarray
    eigenvalues: np.ndarray
    invasion_rates: np.ndarray


def _rests(dynamics: Dynamics, totals: np.ndarray, members: Members, plan: Plan) -> _Rests:
    shape = members.position.shape
    found = _Rests(
        np.zeros(members.size, bool), *(np.full(shape, np.nan, t) for t in (float, complex, float))
    )
    held, on_levels = on_their_own(dynamics, plan, members, totals)
    for slide in range(-1, len(dynamics.switches or ())):
        local = linearize(held, plan, on_levels, iterations=_NEWTON_STEPS, slide=slide)
        distances = _distances(dynamics, members.position, local.position)
        for row in np.flatnonzero(local.converged & (distances < _NEAR) & ~found.reached):
            one, own = local.pick(row), held
            if held.level and on_levels.levels is not None:
                own = held.on(held.level._replace(pull=on_levels.levels[row, -1]))
            roots = _eigenvalues(own, one)
            if distances[row] < _ON_IT or (len(roots) and roots[0].real < -_neutral(roots)):
                found.reached[row], found.y[row] = True, to_state(dynamics, one.position)
                found.eigenvalues[row, : len(roots)] = roots
                found.invasion_rates[row] = spectra.invasion_rates(own, one)
    return found


def _examined(
    dynamics: Dynamics, span: float, totals: np.ndarray, members: Members, plan: Plan
) -> dict[str, Any]:
    """Species that fall as fast as they would if they were rare are on their way out."""
    found, absent = _rests(dynamics, totals, members, plan), np.isneginf(members.position)
    if not found.reached.all():
        rates = linearize(dynamics, plan, members).rates
        falling = dynamics.whole(absent | (rates * span < -_FALLING)) & ~absent
        if (rows := np.flatnonzero(~found.reached & falling.any(1))).size:
            without = members.at(np.where(falling, -np.inf, members.position)).pick(rows)
            second = _rests(dynamics, totals, without, plan)
            is_alike = abs(second.invasion_rates - rates[rows]) < _ALIKE * abs(rates[rows])
            holds = second.reached & (is_alike | ~falling[rows]).all(1)
            found.put(rows[holds], second.pick(holds))
            absent[rows[holds]] |= falling[rows[holds]]
    status, error = np.zeros(members.size, np.int8), np.zeros(absent.shape)
    if (rows := ~found.reached & absent.any(1)).any():
        means = mean_rates(dynamics, 0.0, span, members.pick(rows), plan)
        found.invasion_rates[rows], error[rows], status[rows] = (
            means.rates,
            means.error,
            means.status,
        )
    found.invasion_rates[found.invasion_rates < GONE / 2] = -np.inf  # a map has taken all
    found.invasion_rates[~absent] = error[~absent] = np.nan
    return found.arrays() | {"status": status, "residents": ~absent, "error": error}


def _last_states(run: Any) -> tuple[np.ndarray, np.ndarray, float]:
    """With those that are dying, and the time."""
    if isinstance(run, Survey):
        return np.asarray(run.y), np.zeros(run.y.shape, bool), run.settings["t"]
    if not isinstance(run, Simulation):
        raise InputError(
            f"outcomes takes the result of pp.simulate or of pp.survey, not a {type(run).__name__}."
        )
    last = np.concatenate([y[:, -1] for [y] in run.pieces("y")]).reshape(run.fate.shape)
    return last, np.asarray(run.fate) == Fate.DYING, float(run.t.flat[-1])


@recorded
def outcomes(run: Simulation | Survey, **options: Unpack[Options]) -> Outcomes:
    """The equilibrium that each member has reached, its stability, and the lost's invasion rates.

    Unlike `equilibria` and `persistence`, it looks at one community for each member, and so takes
    any number of species.

    Args:
        run: the result of `simulate` or of `survey`. Those that are dying count as lost.
        **options: those of the solver; see `Options`.

    Returns:
        An `Outcomes`.

    Method:
        Newton's method from the last state. An equilibrium counts as reached if it is stable and
        each species is within 5% of it, or else within 0.01%.

    Example:
        >>> import jaxpp as pp
        >>> run = pp.simulate(pp.models.rosenzweig_macarthur, t=500, params={"K": 0.5})
        >>> pp.outcomes(run).invasion_rates.round(3).tolist()
        [nan, -0.033]
    """
    last, is_dying, end = _last_states(run)
    if (span := end - run.settings["t0"]) <= 0:
        raise InputError("outcomes needs a run that has gone forward in time.")
    failed, plan = ~run.ok, exact_plan(options)
    start = run.model.initial or np.ones(len(run.species))
    ensemble = make_ensemble(
        run.model, np.where(failed[..., None], start, last.astype(float)), run.params
    )
    ensemble = admitted_batch("outcomes", ensemble)
    ensemble = replace(ensemble, y0=np.where(ensemble.dynamics.whole(is_dying), 0, ensemble.y0))
    size = len(run.species)
    job = job_of(
        by_form(_examined, span, ensemble.model.conserved(ensemble.varied)),
        ensemble,
        plan,
        8 * size * (size + 8),
        heavy=True,
    )
    found = job.run()
    for name, values in found.items():
        own = failed.reshape(failed.shape + (1,) * (values.ndim - failed.ndim))
        found[name] = np.where(own, np.nan if values.dtype.kind in "fc" else False, values)
    found["status"] = np.where(failed, np.asarray(run.status), found["status"]).astype(np.int8)
    return Outcomes(
        **described(
            ensemble, plan, t=end, population=populations_of(ensemble.dynamics, size).tolist()
        ),
        **found,
    )
