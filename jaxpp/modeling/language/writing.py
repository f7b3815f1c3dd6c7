"""A model as text: formulas recovered from its traced program, for reports and saved files."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpp.errors import InputError, JaxppError
from jaxpp.modeling import description, text
from jaxpp.modeling.events import from_entries
from jaxpp.modeling.language import files, latex, web_tables
from jaxpp.modeling.language.expressions import MAX_LENGTH
from jaxpp.modeling.language.formulas import Formulas, Lookups, takes_the_past
from jaxpp.modeling.model import Model
from jaxpp.modeling.tables import Table
from jaxpp.modeling.tracing import moves, programs
from jaxpp.modeling.tracing.checking import unchecked
from jaxpp.modeling.webs import LINKS, web_equations

_LOGIC, _COMPARISON, _SUM, _PRODUCT, _POWER, _ATOM = range(6)
_INFIX = {
    "add": (" + ", _SUM), "sub": (" - ", _SUM), "mul": ("*", _PRODUCT), "div": ("/", _PRODUCT),
    "pow": ("^", _POWER), "and": (" and ", _LOGIC), "or": (" or ", _LOGIC),
    "lt": (" < ", _COMPARISON), "le": (" <= ", _COMPARISON), "eq": (" == ", _COMPARISON),
    "gt": (" > ", _COMPARISON), "ge": (" >= ", _COMPARISON), "ne": (" != ", _COMPARISON),
}  # fmt: skip
_INTERP = "_interp"  # how a traced program names jnp.interp
_MOVES = moves.OF_ONE | moves.OF_SEVERAL


class _Formula:
    def __init__(self, text: str, binding: int = _ATOM) -> None:
        if len(text) > MAX_LENGTH:
            raise NotImplementedError
        self.text, self.binding = text, binding

    def within(self, binding: int) -> str:
        return self.text if self.binding >= binding else f"({self.text})"


def _formula(value: Any) -> _Formula:
    if isinstance(value, _Formula):
        return value
    return _Formula(repr(float(value)).removesuffix(".0"), _SUM if value < 0 else _ATOM)


def _infix(name: str, left: Any, right: Any) -> _Formula:
    symbol, binding = _INFIX[name]
    first = _formula(left).within(binding + (binding not in (_SUM, _PRODUCT)))
    return _Formula(first + symbol + _formula(right).within(binding + 1), binding)


def _call(name: str, *values: Any) -> _Formula:
    return _Formula(f"{name}({', '.join(_formula(value).text for value in values)})")


def _elementwise(name: str, settings: dict[str, Any]) -> Callable[..., _Formula]:
    if name in _INFIX:
        return functools.partial(_infix, name)
    rules: dict[str, Callable[..., _Formula]] = {
        "neg": lambda a: _Formula(f"-{a.within(_PRODUCT)}", _SUM),
        "not": lambda a: _Formula(f"not {a.within(_ATOM)}", _LOGIC),
        "integer_pow": lambda a: _infix("pow", a, settings["y"]),
        "square": lambda a: _infix("pow", a, 2),
        "select_n": lambda choice, no, yes: _call("where", choice, yes, no),
        "logistic": lambda a: _Formula(f"1/(1 + exp(-{a.within(_PRODUCT)}))", _PRODUCT),
    }
    if name == "convert_element_type" and jnp.issubdtype(settings["new_dtype"], jnp.floating):
        return lambda a: a
    return rules.get(name, functools.partial(_call, name))


def _step(step: Any, values: Sequence[Any]) -> list[Any]:
    name, settings = step.primitive.name, step.params
    if name in _MOVES:
        moved = _MOVES[name](*values, **settings)
        return [np.asarray(a) for a in (moved if step.primitive.multiple_results else [moved])]
    if not any(value.dtype == object for value in values):
        return [np.asarray(value) for value in programs.bind(step, values)]
    if step.primitive.multiple_results:
        raise NotImplementedError
    add = np.frompyfunc(functools.partial(_infix, "add"), 2, 1)
    if name == "reduce_sum" and values[0].size:
        result = functools.reduce(add.reduce, sorted(settings["axes"], reverse=True), values[0])
    elif name == "dot_general" and settings["dimension_numbers"][0] == (
        (values[0].ndim - 1,),
        (0,),
    ):
        if values[1].ndim != 1:
            raise NotImplementedError
        result = add.reduce(np.frompyfunc(functools.partial(_infix, "mul"), 2, 1)(*values), -1)
    else:
        result = np.frompyfunc(_elementwise(name, settings), len(values), 1)(*values)
    return [np.asarray(result, object)]


def _as_table(values: Sequence[Any], tables: dict[str, Any]) -> list[Any]:
    """`jnp.interp` of the time, between fixed rows. It is added to the file's `tables`."""
    t, *rows = values
    if (
        len(rows) != 2
        or t.ndim
        or _formula(t.item()).text != "t"
        or object in (a.dtype for a in rows)
    ):
        raise NotImplementedError
    record = Table(*rows).record()
    name = next((k for k, own in tables.items() if own == record), f"interpolated_{len(tables)}")
    tables[name] = record
    return [np.asarray(_Formula(name), object)]


def _formulas(function: Callable[..., Any], symbols: Any, tables: dict[str, Any]) -> list[str]:
    def rule(step: Any, values: Sequence[Any]) -> list[Any]:
        interpolates = step.params.get("name") == _INTERP and object in (a.dtype for a in values)
        return _as_table(values, tables) if interpolates else _step(step, values)

    leaves, tree = jax.tree.flatten(symbols)
    examples = jax.tree.unflatten(tree, [np.ones(leaf.shape) for leaf in leaves])
    program = jax.make_jaxpr(lambda *a: jnp.asarray(function(*a), float))(*examples)
    [result] = programs.interpret(program, leaves, rule, np.asarray, [_INTERP])
    return [_formula(entry).text for entry in result.ravel()]


def _with_lags(
    function: Callable[..., Any], symbols: list[Any], tables: dict[str, Any]
) -> list[str]:
    """The formulas of a function that takes `past`."""

    def earlier_times(t: Any, x: Any, p: Any) -> Any:
        function(t, x, p, past := Lookups(x, None))
        return past.times

    def with_rows(t: Any, x: Any, p: Any, rows: Any) -> Any:
        return function(t, x, p, Lookups(x, rows))

    times = _formulas(earlier_times, symbols, tables)
    times = [time if time.startswith("t - ") else f"t - (t - ({time}))" for time in times]
    rows = [[_Formula(f"{name.text}({time})") for name in symbols[1]] for time in times]
    return _formulas(with_rows, [*symbols, np.array(rows, object)], tables)


def _symbols(name: str, shape: tuple[int, ...] = ()) -> np.ndarray:
    names = [_Formula(f"{name}{list(index) or ''}") for index in np.ndindex(shape)]
    return np.array(names, object).reshape(shape)


def _tables(model: Model) -> dict[str, Any]:
    function, time = model.equations.function, _symbols("t")
    for program in model.programs:
        if program.runs_python:
            program.require_unchanged()
    values: dict[str, Any] = {}
    rows = {name: table.record() for name, table in model.tables.items()}
    for name, value in model.params.items():
        if not callable(value):
            values[name] = np.asarray(value).tolist()
        elif name not in model.tables:
            [values[name]] = _formulas(value, [time], rows)
    state = np.array([_Formula(name) for name in model.species], object)
    names = (*model.params, *model.definitions, *model.memories)

    @functools.cache
    def symbols() -> list[Any]:
        shapes = model.equations.shapes
        return [time, state, {name: _symbols(name, shapes.get(name, ())) for name in names}]

    def written(formula: Any) -> list[str]:
        if takes_the_past(formula):
            return _with_lags(formula, symbols(), rows)
        return _formulas(formula, symbols(), rows) if callable(formula) else [str(formula)]

    def plain(entry: Any) -> Any:
        if isinstance(entry, Table):
            return entry.record()
        if isinstance(entry, dict):
            return {key: plain(value) for key, value in entry.items()}
        if isinstance(entry, list):
            return list(map(plain, entry))
        return written(entry)[0] if callable(entry) else entry

    outputs = function.outputs if isinstance(function, Formulas) else function
    if web := web_equations(model):
        equations = {"web": web_tables.written(web, model.species, np.array(values.pop(LINKS)))}
    elif callable(outputs):
        equations = {model.form: dict(zip(model.species, written(outputs)))}
    else:
        texts = [written(f)[0] if callable(f) else f for f in outputs.values()]
        equations = {model.form: dict(zip(model.species, texts))}
    tables = {
        "format_version": files.FORMAT_VERSION,
        "name": model.name,
        "description": model.description,
        "signed": list(model.signed),
        "traits": list(model.traits),
        "domain": [condition for part in model.domain for condition in written(part)],
        "parameters": values,
        "definitions": {name: written(part)[0] for name, part in model.definitions.items()},
        **equations,
        "memories": plain(dict(model.memories)),
        "history": plain(dict(model.history)),
        "groups": {name: list(members) for name, members in model.declared_groups.items()},
        "events": [plain(event.entries()) for event in model.events],
        "noise": dict(zip(model.species, written(model.noise)))
        if callable(model.noise)
        else plain(dict(model.noise or {})),
        "correlations": plain(dict(model.correlations)),
        "initial": dict(zip(model.species, model.initial or ())) | plain(model.ties),
        "tables": rows,
    }
    clock = {} if model.initial_time is None else {"t0": model.initial_time}
    return {key: value for key, value in tables.items() if value} | clock


@unchecked
def to_tables(model: Model) -> dict[str, Any] | None:
    """The content of this model's file, or None if expressions cannot say what it does."""
    try:
        tables = _tables(model)
        # Reading it back sends every recovered function and name through the whitelist.
        files.check_expressions(tables)
    except (NotImplementedError, JaxppError, ValueError, TypeError, AttributeError):
        return None
    return tables


def save_model(model: Model, path: text.PathLike) -> None:
    """Write a model file that `load_model` and the command line accept.

    Args:
        model: a `Model`. One written in Python must use only operations that a model file has.
        path: the TOML file to write.

    Example:
        >>> import jaxpp as pp
        >>> pp.save_model(pp.models.lotka_volterra, "classic.toml")
        >>> pp.load_model("classic.toml").species
        ('prey', 'predator')
    """
    import tomli_w

    if model.batch:
        raise InputError(
            "A model file holds one web, and this is a batch. Save one, as in model.member(0), or "
            "save the webs with pp.save."
        )
    tables = to_tables(model)
    if tables is None:
        model.equations.require_unchanged()
        raise InputError(
            f"{model.name} uses operations or names that a model file cannot hold. "
            "Keep it as Python code."
        )
    text.write_text(path, tomli_w.dumps(tables))


def equation_lines(model: Model) -> list[str]:
    """One line per definition and equation, or none if the model cannot be written as text."""
    tables = to_tables(model) or {}
    growth = [f"{name}' = {name} * ({rate})" for name, rate in tables.get("growth", {}).items()]
    whole = [f"{name}' = {rate}" for name, rate in tables.get("derivatives", {}).items()]
    whole += web.lines if (web := web_equations(model)) else []
    whole += [f"next {name} = {value}" for name, value in tables.get("next", {}).items()]
    defined = [f"{name} = {value}" for name, value in tables.get("definitions", {}).items()]
    events = [str(from_entries(entries)) for entries in tables.get("events", ())]
    scale = "{0} * ({1})" if growth else "({1})"
    noise = [
        f"noise of {name}: {scale.format(name, size)} {'Z' if model.is_map else 'dW'}"
        + f" of {source}" * bool(source)
        for name, given in tables.get("noise", {}).items()
        for source, size in (given if isinstance(given, dict) else {"": given}).items()
    ]
    noise += [f"correlation of {k}: {v}" for k, v in tables.get("correlations", {}).items()]
    past = description.past_lines(False, model.delays, model.history, model.memories)
    return (
        defined + growth + whole + past[bool(model.delays and model.delays.lags) :] + events + noise
    )


def typeset_lines(model: Model) -> list[tuple[str, str]]:
    """The two sides of each in LaTeX, or none if the model cannot be written as text."""
    if web := web_equations(model):
        return web.typeset
    if (tables := to_tables(model)) is None:
        return []
    names = (
        "t",
        *model.species,
        *model.params,
        *model.definitions,
        *model.memories,
        *tables.get("tables", ()),
    )
    shapes = dict.fromkeys(names, ()) | {k: np.shape(v) for k, v in model.constants.items()}
    return list(latex.equations(tables, shapes))
