"""`compare`: fits of the same data, ranked by AICc (Burnham and Anderson 2002)."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from jaxpp.errors import InputError
from jaxpp.fitting.result import Fit
from jaxpp.results.base import Result, table

_CLOSE = 2.0


class Ranking(Result):
    """Fits in the order of their AICc, the best first.

    Attributes:
        names, best: those of the fits, and that of the first.
        order: each one's place among those that were given.
        aicc, delta, weights: its AICc, the excess over the best, and its Akaike weight.
        log_likelihood: on the observations that all have scored.
        unknowns: their number, with the starts and the noise's sizes.
        doubtful: the fits whose optimum may not be the best.
        remarks: on how they were compared.

    Example:
        >>> import jaxpp as pp
        >>> model = pp.Model(lambda t, x, p: (p["r"],), species=["N"], params={"r": -0.1})
        >>> counts = pp.Series(range(9), [45, 146, 47, 1, 5, 19, 23, 31, 6], ["N"])
        >>> fits = {kind: pp.fit(model, counts, noise=kind) for kind in ("poisson", "negbin")}
        >>> pp.compare(fits).weights.round(2).tolist()
        [1.0, 0.0]
    """

    names: tuple[str, ...]
    order: np.ndarray
    aicc: np.ndarray
    delta: np.ndarray
    weights: np.ndarray
    log_likelihood: np.ndarray
    unknowns: np.ndarray  # with the starts and the noise's sizes
    doubtful: tuple[str, ...]  # their optimum may not be the best
    remarks: tuple[str, ...] = ()

    dims: ClassVar = dict.fromkeys(
        ("order", "aicc", "delta", "weights", "log_likelihood", "unknowns"), ("fit",)
    )

    @property
    def best(self) -> str:
        return self.names[0]

    def coordinates(self) -> dict[str, Any]:
        return {"fit": (("fit",), np.array(self.names))}

    def summary(self) -> str:
        columns = (self.unknowns, self.log_likelihood, self.aicc, self.delta, self.weights)
        rows = [
            (name, count, *(f"{v:.2f}" for v in rest), f"{weight:.3f}")
            for name, count, *rest, weight in zip(self.names, *columns)
        ]
        close = [name for name, delta in zip(self.names, self.delta) if delta < _CLOSE]
        choice = f"The data favour {self.best}."
        if len(close) > 1:
            choice = f"Undetermined between {' and '.join(close)}: their AICc differ by under 2."
        doubt = f"A better optimum may exist for {', '.join(self.doubtful)}; try more starts."
        header = ("fit", "unknowns", "log-likelihood", "AICc", "difference", "weight")
        lines = [choice, *table(header, rows, 200), *self.remarks]
        return "\n".join(lines + [doubt] * bool(self.doubtful))


def _named(fits: tuple[Any, ...]) -> dict[str, Fit]:
    given = fits[0] if len(fits) == 1 and isinstance(fits[0], Mapping | list | tuple) else fits
    listed = list(given.values() if isinstance(given, Mapping) else given)
    if len(listed) < 2 or not all(isinstance(fit, Fit) for fit in listed):
        raise InputError("compare takes two or more results of pp.fit, or a dict of them by name.")
    names = list(map(str, given)) if isinstance(given, Mapping) else [f.model.name for f in listed]
    return {
        name if names.count(name) == 1 else f"{name} ({i})": fit
        for i, (name, fit) in enumerate(zip(names, listed))
    }


def _data(fit: Fit) -> np.ndarray:
    """Each observation's time, error, limit, value and log density, in one order for all fits."""
    seen = np.isfinite(fit.observed)
    t = np.broadcast_to(fit.t[..., None], seen.shape)[seen]
    errors = 0 * t if fit.errors is None else fit.errors[seen]
    limits = np.nan if fit.detection_limits is None else fit.detection_limits
    limits = np.where(fit.observed < limits, limits, 0)[seen]
    is_count = np.broadcast_to([kind.counts for kind in fit.kinds], seen.shape)[seen]
    densities = 0 * t if fit.log_densities is None else fit.log_densities[seen]
    # A count just before an event is a rounding earlier than one just after it.
    clock = np.round((t - t.min()) / np.ptp(t), 7)
    rows = np.array([is_count, clock, errors, limits, fit.observed[seen], densities])
    return rows[:, np.lexsort(rows[:-1])]


def _kind_of(fit: Fit) -> str:
    kinds = fit.noise if isinstance(fit.noise, str) else ", ".join(fit.noise.values())
    return kinds + " with known errors" * (fit.errors is not None)


def _require_same_data(named: dict[str, Fit]) -> None:
    (first, model), *_ = named.items()
    for name, fit in named.items():
        ours, theirs = _data(model)[:-1], _data(fit)[:-1]
        alike = ours.shape == theirs.shape
        if (fit.errors is None) != (model.errors is None) or (
            alike and (ours[0] != theirs[0]).any()
        ):
            raise InputError(
                f"{first} and {name} have different likelihoods ({_kind_of(model)} and "
                f"{_kind_of(fit)}), so their AICc do not compare. Use kinds of noise for counts in "
                "both or in neither, and known errors in both or in neither."
            )
        same_span = np.isclose(*(np.ptp(f.t[np.isfinite(f.observed).any(2)]) for f in (model, fit)))
        if not (alike and same_span and np.allclose(ours, theirs, 1e-9, 1e-12)):
            raise InputError(
                f"{first} and {name} were fitted to different data ({ours.shape[1]} and "
                f"{theirs.shape[1]} observations). Fit both to the same columns, rows and errors."
            )


def _likelihoods(named: dict[str, Fit]) -> tuple[np.ndarray, int]:
    """Of the observations that every fit has scored, and their number."""
    fits = list(named.values())
    if not any(fit.process_noise for fit in fits):
        return np.array([fit.log_likelihood for fit in fits]), fits[0].count
    for name in (name for name, fit in named.items() if fit.log_densities is None):
        raise InputError(f"{name} was saved without each count's likelihood. Fit it again.")
    densities = np.array([_data(fit)[-1] for fit in fits])
    is_shared = np.isfinite(densities).all(0)
    return densities[:, is_shared].sum(1), int(is_shared.sum())


def compare(*fits: Any) -> Ranking:
    """Rank fits of the same observations by AICc.

    Their kinds of noise may differ, unless one is for counts and another is not. If any has process
    noise, all are judged on the counts after the first, since that one has not scored the first.

    Args:
        *fits: one by one, in a list, or in a dict by name.

    Returns:
        A `Ranking`, whose `best` is the name of the first.

    Method:
        Akaike's criterion with the correction for small samples (Burnham and Anderson 2002).

    Example:
        >>> import jaxpp as pp
        >>> model = pp.Model(lambda t, x, p: (p["r"],), species=["N"], params={"r": -0.1})
        >>> counts = pp.Series(range(9), [45, 146, 47, 1, 5, 19, 23, 31, 6], ["N"])
        >>> fits = {kind: pp.fit(model, counts, noise=kind) for kind in ("poisson", "negbin")}
        >>> pp.compare(fits).best
        'negbin'
    """
    named = _named(fits)
    _require_same_data(named)
    likelihoods, count = _likelihoods(named)
    unknowns = np.array([fit.unknown_count for fit in named.values()])
    for name in np.array(list(named), object)[count - unknowns - 1 <= 0]:
        raise InputError(f"{name} has too many unknowns for its AICc to exist. Free fewer.")
    aicc = 2 * unknowns * count / (count - unknowns - 1) - 2 * likelihoods
    order = np.argsort(aicc, kind="stable")
    delta = aicc[order] - aicc.min()
    remarks = [
        f"In {name}, the data do not determine {', '.join(fit.unidentifiable)}."
        for name, fit in named.items()
        if fit.unidentifiable
    ]
    if any(count < np.isfinite(fit.observed).sum() for fit in named.values()):
        remarks.append(f"All are judged on the {count} counts after the first.")
    return Ranking(
        names=tuple(np.array(list(named), object)[order]),
        order=order,
        aicc=aicc[order],
        delta=delta,
        weights=np.exp(-delta / 2) / np.exp(-delta / 2).sum(),
        log_likelihood=likelihoods[order],
        unknowns=unknowns[order],
        doubtful=tuple(k for k, f in named.items() if f.starts_at_best < 3 or not f.converged),
        remarks=tuple(remarks),
    )
