"""Model files: TOML with [parameters], [growth] or [derivatives], and [initial]."""

import functools
import re
import tomllib
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxpp.errors import InputError, JaxppError, TooLargeError, unknown
from jaxpp.modeling import parameters, text
from jaxpp.modeling.language.expressions import MOST_IN_SCALARS, parse
from jaxpp.modeling.language.layers import Layers
from jaxpp.modeling.language.tokens import KEYWORDS, NAME, canonical
from jaxpp.modeling.model import MAX_SPECIES, Model

FORMAT_VERSION = 1
MAX_BYTES = 1_000_000
MAX_PARAMETERS = 5000
_TABLES = ("parameters", "growth", "derivatives", "initial")
_ENTRIES = ("name", "description", "signed", "format_version", *_TABLES)


class WrittenEquations:
    """A right-hand side given as one expression per species."""

    def __init__(self, texts: Mapping[str, str], shapes: Mapping[str, Any], table: str) -> None:
        self.texts, self.shapes, self.table = dict(texts), dict(shapes), table
        names = {**dict.fromkeys(texts, ()), **shapes, "t": ()}
        self.expressions = [parse(e, names, f"[{table}] {name}") for name, e in texts.items()]

    def __reduce__(self) -> tuple[Any, ...]:
        return WrittenEquations, (self.texts, self.shapes, self.table)

    @functools.cached_property
    def _layers(self) -> Layers:
        return Layers([e.node for e in self.expressions], self.shapes, list(self.texts))

    def __call__(self, t: Any, x: Any, p: parameters.Params) -> Any:
        if sum(expression.tokens for expression in self.expressions) > MOST_IN_SCALARS:
            return self._layers({**p, "t": t}, x)
        values = {**p, **dict(zip(self.texts, x)), "t": t}
        return [expression(values) for expression in self.expressions]


def load_model(path: text.PathLike) -> Model:
    """Read a model file. Its expressions go through a whitelist and never run as Python."""
    content = text.decode(text.read_bytes(path, MAX_BYTES), path)
    try:
        return from_tables({"name": text.as_path(path).stem} | _read_toml(content))
    except JaxppError as error:
        raise type(error)(f"{path}: {error}") from None


def _read_toml(content: str) -> dict[str, Any]:
    lines = [_as_toml(line) for line in content.split("\n")]
    try:
        tables = tomllib.loads("\n".join(lines))
    except (ValueError, RecursionError) as error:
        number = re.search(r"at line (\d+)", str(error))
        line = f" The line reads: {lines[int(number[1]) - 1].strip()[:100]}" if number else ""
        raise InputError(
            f"This is not valid TOML: {str(error)[:200]}. Give each name once, put expressions "
            f"in double quotes, and write decimals with a point.{line}"
        ) from None
    lowered = {key.lower(): value for key, value in tables.items()}
    if len(lowered) < len(tables):
        raise InputError("A table is given twice, in different letter case. Merge the two.")
    return lowered


def _as_toml(line: str) -> str:
    """Mend what people type and TOML forbids: Greek keys, curly quotes, a Unicode minus, .5."""
    entry = re.fullmatch(rf"\s*({NAME}|\"{NAME}\")\s*=\s*(.*)", line)
    if entry is None:
        return line if line.strip() else ""
    key, value = entry[1].strip('"'), entry[2].rstrip()
    value = re.sub(r"^[“„]([^\"“”]*)[”“]", r'"\1"', value)
    if not value.startswith(("'", '"')):
        value = re.sub(r"(?<![\w.])\.(?=\d)", "0.", re.sub("[−–]", "-", value))
        value = re.sub(r"(?<=\d)\.(?!\d)", ".0", value)
    return f'"{key}" = {value}'


def from_tables(tables: Mapping[str, Any]) -> Model:
    """The model that a parsed file describes."""
    function, given = check_expressions(tables)
    table, texts = function.table, function.texts
    initial = tables.get("initial") or None
    if initial:
        initial = {
            name: parse(value, {}, f"[initial] {name}")({}) if isinstance(value, str) else value
            for name, value in initial.items()
        }
    form: dict[str, Any] = {table: function}
    return Model(
        **form,
        species=tuple(texts),
        params=given,
        initial=initial,
        name=tables.get("name", "model"),
        description=tables.get("description", ""),
        signed=tables.get("signed", ()),
    )


def check_expressions(tables: Mapping[str, Any]) -> tuple[WrittenEquations, dict[str, Any]]:
    """A parsed file's right-hand side and parameters, with every name and expression checked."""
    _check_entries(tables)
    given = {name: _parameter(name, v) for name, v in tables.get("parameters", {}).items()}
    table, texts = _equation_texts(tables)
    _check_names([*texts, *given])
    for name in tables.get("initial", ()):
        if name not in texts:
            raise InputError(
                f"[initial] {name}: this species has no equation. Add one under [{table}], or "
                f"correct the name: the equations are for {', '.join(texts)}."
            )
    parameters.split(given)
    shapes = {name: np.shape(value) for name, value in given.items()}
    return WrittenEquations(texts, shapes, table), given


def _parameter(name: str, value: Any) -> Any:
    if isinstance(value, bool):
        raise InputError(f"[parameters] {name} must be a number; write 1 or 0.")
    return parameters.checked(name, value)


def _check_entries(tables: Mapping[str, Any]) -> None:
    if tables.get("format_version", FORMAT_VERSION) != FORMAT_VERSION:
        raise InputError(f"This jaxpp reads format_version {FORMAT_VERSION} only. Upgrade jaxpp.")
    for key, value in tables.items():
        if key not in _ENTRIES:
            raise unknown("top-level entry", key, _ENTRIES)
        kind: Any = (
            dict if key in _TABLES else {"signed": list, "format_version": int}.get(key, str)
        )
        if not isinstance(value, kind):
            wanted = {dict: f"a table, [{key}]", list: "a list of names"}.get(kind, "in quotes")
            raise InputError(f"{key} must be {wanted}.")
    for key, limit in zip(_TABLES, (MAX_PARAMETERS, MAX_SPECIES, MAX_SPECIES)):
        if len(tables.get(key, ())) > limit:
            raise TooLargeError(f"[{key}] has {len(tables[key])} entries; the limit is {limit}.")


def _equation_texts(tables: Mapping[str, Any]) -> tuple[str, dict[str, str]]:
    given = [key for key in ("growth", "derivatives") if tables.get(key)]
    if len(given) != 1:
        raise InputError(
            "Give the equations in exactly one table: [growth] for per-capita rates, or "
            '[derivatives] for whole right-hand sides, with a line such as x = "r*(1 - x/K)" each.'
        )
    for name, value in tables[given[0]].items():
        if type(value) not in (str, int, float):
            raise InputError(f"[{given[0]}] {name} must be an expression in double quotes.")
    return given[0], {name: str(value) for name, value in tables[given[0]].items()}


def _check_names(names: list[str]) -> None:
    seen = set()
    for name in names:
        if not re.fullmatch(NAME, name):
            raise InputError(
                f"{name[:60]!r} cannot be a name. Use letters, digits and _, a letter first."
            )
        if name in ("t", *KEYWORDS):
            raise InputError(f"The name {name!r} is reserved (t is the time). Choose another.")
        if canonical(name) in seen:
            raise InputError(f"{name!r} names two species or parameters. Rename one.")
        seen.add(canonical(name))
