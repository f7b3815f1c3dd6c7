"""`compare`: fits of the same data, ranked by AICc (Burnham and Anderson 2002)."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from jaxpp.errors import InputError
from jaxpp.fitting.result import Fit
from jaxpp.results.base import Result, table

_CLOSE = 2.0


class Ranking(Result):
    """The best first. `order` has each fit's place among those given; `weights` are Akaike's."""

    names: tuple[str, ...]
    order: np.ndarray
    aicc: np.ndarray
    delta: np.ndarray
    weights: np.ndarray
    log_likelihood: np.ndarray
    unknowns: np.ndarray  # with the starts and the noise's sizes
    doubtful: tuple[str, ...]  # their optimum may not be the best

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
        return "\n".join([choice, *table(header, rows, 200), *[doubt] * bool(self.doubtful)])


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
    """Each observation with its error and its time, whatever the order of series and columns."""
    seen = np.isfinite(fit.observed)
    t = np.broadcast_to(fit.t[..., None], seen.shape)[seen]
    errors = 0 * t if fit.errors is None else fit.errors[seen]
    rows = np.array([t - t.min(), errors, fit.observed[seen]])
    return rows[:, np.lexsort(rows)]


def compare(*fits: Any) -> Ranking:
    """Rank fits, given one by one, in a list, or in a dict by name.

    All must have the same observations and the same kind of noise.
    """
    named = _named(fits)
    (first, model), *_ = named.items()
    for name, fit in named.items():
        if fit.noise != model.noise or (fit.errors is None) != (model.errors is None):
            kinds = (f.noise + " with known errors" * (f.errors is not None) for f in (model, fit))
            raise InputError(
                f"{first} and {name} have different likelihoods ({' and '.join(kinds)}), so their "
                "AICc do not compare. Fit both with the same noise."
            )
        ours, theirs = _data(model), _data(fit)
        if ours.shape != theirs.shape or not np.allclose(ours, theirs, 1e-9, 1e-12):
            raise InputError(
                f"{first} and {name} were fitted to different data ({ours.shape[1]} and "
                f"{theirs.shape[1]} observations). Fit both to the same columns, rows and errors."
            )
        if np.isinf(fit.aicc):
            raise InputError(f"{name} has too many unknowns for its AICc to exist. Free fewer.")
    order = np.argsort([fit.aicc for fit in named.values()], kind="stable")
    names, ranked = (list(np.array(list(part), object)[order]) for part in (named, named.values()))
    aicc = np.array([fit.aicc for fit in ranked])
    support = np.exp((aicc[0] - aicc) / 2)
    return Ranking(
        names=tuple(names),
        order=order,
        aicc=aicc,
        delta=aicc - aicc[0],
        weights=support / support.sum(),
        log_likelihood=np.array([fit.log_likelihood for fit in ranked]),
        unknowns=np.array([fit.unknown_count for fit in ranked]),
        doubtful=tuple(k for k, f in named.items() if f.starts_at_best < 3 or not f.converged),
    )
