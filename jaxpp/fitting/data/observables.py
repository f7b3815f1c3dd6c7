"""What a column measures: a species, or an expression such as a sum of stages."""

import re
from collections.abc import Collection, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpp.errors import InputError
from jaxpp.fitting.data.series import Series, find_column, warn, words
from jaxpp.modeling.language.operations import FUNCTIONS
from jaxpp.modeling.language.tokens import KEYWORDS, NAME, canonical
from jaxpp.modeling.members import values_for
from jaxpp.modeling.model import Model

_FAR_OFF = np.log(30)


def expressions_in(model: Model, observe: Any) -> tuple[str, ...]:
    """The keys of `observe` that are no species."""
    if observe is None:
        return ()
    if not (isinstance(observe, Mapping) and observe and all(isinstance(k, str) for k in observe)):
        raise InputError("observe must map species to columns, as in {'prey': 'Hare'}.")
    for name in observe:
        if re.fullmatch(NAME, name) and name not in (*model.definitions, *model.params):
            model.index(name)
    return tuple(name for name in observe if name not in model.species)


def with_factors(model: Model, expressions: tuple[str, ...], named: Collection[str]) -> Model:
    """The model with the parameters that only the expressions have, such as a catchability.

    Any other unknown name is more likely a slip, unless the call has `named` it.
    """
    taken = (*model.species, *model.params, *model.definitions, *FUNCTIONS, *KEYWORDS)
    known, new = {*map(canonical, taken), "t", "pi", "π"}, dict[str, float]()
    for text in expressions:
        names = re.findall(rf"(?<![\w.]){NAME}", text)
        for name in (name for name in names if canonical(name) not in known):
            leads = re.match(rf"\s*{name}\s*\*[^*]", text) or re.search(rf"[^*]\*\s*{name}$", text)
            if name not in named and leads and name not in new:
                warn(f"{name} in {text!r} is not in the model, so it is fitted as a factor.")
            new |= {name: 1.0} if name in named or leads else {}
    return model.extended(new) if new else model


def paired(model: Model, series: Series, observe: Any, spare: Collection[Any]) -> dict[str, int]:
    """The column of each observed quantity. `spare` names columns that hold something else."""
    if observe is not None:
        return {name: find_column(series.names, column) for name, column in observe.items()}
    if all(name.isdecimal() for name in series.names) and len(series.names) == len(model.species):
        return {name: i for i, name in enumerate(model.species)}
    other = [words(name) for name in spare]
    columns = {i: name for i, name in enumerate(series.names) if words(name) not in other}
    found: dict[str, int] = {}
    for same in (
        str.__eq__,
        lambda a, b: words(a) == words(b),
        lambda a, b: len(a) > 2 and set(words(a)) <= set(words(b)),
    ):
        for name in (name for name in model.species if name not in found):
            matches = [
                i for i, own in columns.items() if same(name, own) and i not in found.values()
            ]
            found |= {name: matches[0]} if len(matches) == 1 else {}
    hidden = [name for name in model.species if name not in found]
    fix = (
        f"The species are {', '.join(model.species)}, and the columns {', '.join(series.names)}. "
        "Pair them with observe= (--observe SPECIES=COLUMN)."
    )
    if not found:
        raise InputError(f"No column is named after a species. {fix}")
    if hidden and len(found) < len(columns):
        warn(
            f"No column is named after {', '.join(hidden)}, so the fit treats it as "
            f"unobserved. {fix}"
        )
    return found


def stand_ins(model: Model, y: np.ndarray, expressions: tuple[str, ...]) -> np.ndarray:
    """The species' part of `y`, where those seen only through an expression get a share of it.

    It is right if they keep the proportions of the model's start, and serves only for guesses.
    """
    size = len(model.species)
    if not expressions:
        return y
    own, x = y[..., :size].copy(), abs(np.array(model.initial or [1.0] * size))
    x, program = np.where(x > 0, x, x.max() or 1), model.program_of(expressions, "observe")
    with jax.core.eval_context():
        points = x * np.vstack([np.ones(size), 1 + np.eye(size)])
        usual, *doubled = np.array([program(0.0, jnp.asarray(u), model.constants) for u in points])
    for i, column in np.argwhere((np.array(doubled) > usual) & (usual > 0)):
        hidden = np.isnan(own[..., i]).all(1)
        own[hidden, :, i] = y[hidden, :, size + column] * x[i] / usual[column]
    return own


def factor_guesses(
    model: Model, y: np.ndarray, expressions: tuple[str, ...], factors: Collection[str]
) -> dict[str, float]:
    """For new factors that 1 would be far off: what takes the model's start to the first counts."""
    size, firsts = len(model.species), [column[np.isfinite(column)][:3] for column in y[0].T]
    known = np.array([abs(own).mean() if own.size else np.nan for own in firsts])
    x = np.where(np.isnan(known[:size]), model.initial or np.nan, known[:size])
    program, guesses = model.program_of(expressions, "observe"), {}
    for name in factors:
        once, twice = values_for(program, 0.0, x, model.constants, {name: np.array([1.0, 2.0])})
        with np.errstate(all="ignore"):
            ratios = (known[size:] / once)[np.isclose(twice, 2 * once, 1e-9, 0)]
        if (ratios := ratios[np.isfinite(ratios) & (ratios > 0)]).size:
            guesses[name] = float(ratios[0])
    return {name: guess for name, guess in guesses.items() if abs(np.log(guess)) > _FAR_OFF}
