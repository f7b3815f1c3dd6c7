"""A quantity's value from the terms of its paths: their mean, with its standard error."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxpp.modeling.language.operations import COMPARISONS, OPERATORS
from jaxpp.modeling.language.quantities import Quantity
from jaxpp.modeling.language.trees import Application, Chain, Name, Node

MOST_FAILED = 0.01  # of a member's paths; with more, their mean says too little of the whole
_SYMBOLS = {operation: symbol for symbol, operation in COMPARISONS.items()}
_BLOCKS = 16  # stretches of a sample's draws
_ROUNDING = 1e-14  # of a mean: a smaller error comes from adding up equal values
_STEP = 1e-6  # of a probability, for a quantity's slope by it


def evaluated(node: Node, values: Mapping[str, Any], tie: float) -> Any:
    """For each path. Two values that differ by less than the share `tie` compare as equal."""
    if isinstance(node, float):
        return np.float64(node)
    if isinstance(node, Name):
        return values[node.name][(..., *node.index)]
    if isinstance(node, Chain):
        total = evaluated(node.first, values, tie)
        for symbol, part in node.rest:
            total = OPERATORS[symbol](np, total, evaluated(part, values, tie))
        return total
    arguments = [evaluated(part, values, tie) for part in node.arguments]
    if node.operation in _SYMBOLS:
        a, b = arguments
        arguments = [np.where(abs(a - b) <= tie * abs(b), b, a), b]
    return node.operation(np, *arguments)


def leeway(condition: Node, values: Mapping[str, Any], tie: float) -> Any:
    """How clearly a condition holds: a continuous number that is positive where it does."""
    if isinstance(condition, Chain) and condition.rest[0][0] in ("and", "or"):
        parts = [condition.first, *(part for _, part in condition.rest)]
        joined = np.minimum if condition.rest[0][0] == "and" else np.maximum
        return functools.reduce(joined, (leeway(part, values, tie) for part in parts))
    if isinstance(condition, Application):
        if condition.operation is OPERATORS["not"]:
            return -leeway(condition.arguments[0], values, tie)
        if symbol := _SYMBOLS.get(condition.operation):
            a, b = (evaluated(part, values, tie) for part in condition.arguments)
            return {"<": b - a, ">": a - b, "=": -abs(a - b), "!": abs(a - b)}[symbol[0]]
    return abs(evaluated(condition, values, tie))


def _mean(values: np.ndarray, ok: np.ndarray) -> np.ndarray:
    return np.where(ok, values, 0).sum(-1, keepdims=True) / ok.sum(-1, keepdims=True)


class Average(NamedTuple):
    value: np.ndarray  # (*batch,); NaN where too many paths failed
    samples: np.ndarray  # (*batch, paths): what each path adds, with that mean; NaN if it failed
    slope: np.ndarray  # (*batch,): of the value by its probabilities, all told


def averaged(quantity: Quantity, values: Mapping[str, Any], ok: np.ndarray, tie: float) -> Average:
    """The probabilities are taken first, as shares of the paths; then the whole, path by path."""
    with np.errstate(all="ignore"):
        truths = {k: evaluated(one, values, tie) != 0 for k, one in quantity.chances.items()}
        shares = {name: _mean(truth, ok) for name, truth in truths.items()}

        def each(**changed: np.ndarray) -> np.ndarray:
            return evaluated(quantity.node, {**values, **shares, **changed}, tie) + np.zeros(
                ok.shape
            )

        samples = each()
        ok = ok & np.isfinite(samples)
        value, slope = _mean(samples, ok), np.zeros(ok.shape[:-1])
        for name, share in shares.items():  # the delta method
            change = each(**{name: share + _STEP}) - each(**{name: share - _STEP})
            own = (
                np.nan_to_num(_mean(change, ok) / (2 * _STEP))
                if quantity.condition is None
                else np.ones_like(value)
            )
            samples, slope = samples + own * (truths[name] - share), slope + abs(own[..., 0])
    is_known = 1 - ok.mean(-1) <= MOST_FAILED + 1e-12
    return Average(np.where(is_known, value[..., 0], np.nan), np.where(ok, samples, np.nan), slope)


def standard_error(samples: np.ndarray, sample: int, slope: Any = 0.0) -> np.ndarray:
    """Of the mean. `sample` is the number of distinct draws, if those stand for a distribution."""
    ok, count = np.isfinite(samples), samples.shape[-1]
    if count == 1:
        return np.where(ok[..., 0], 0.0, np.nan)
    independent = min(sample or count, count)
    with np.errstate(all="ignore"):
        departures = np.where(ok, samples - (mean := _mean(samples, ok)), 0)
        error = np.sqrt((departures**2).sum(-1) / (ok.sum(-1) - 1) / independent)
    if sample and count >= 2 * _BLOCKS:  # a chain's neighbouring draws are not independent
        means = np.stack([part.mean(-1) for part in np.array_split(departures, _BLOCKS, -1)], -1)
        error = np.maximum(error, means.std(-1, ddof=1) / np.sqrt(_BLOCKS))
    error = np.where(error < _ROUNDING * abs(mean[..., 0]), 0, error)
    # No count of 0 has an error of 0, and a path that failed may have gone either way.
    return np.maximum(error, slope * 0.5**0.5 / independent) + slope * (1 - ok.mean(-1))
