"""Model files: TOML with [parameters], a table of equations, and what else a model has."""

import contextlib
import re
import tomllib
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxpp.errors import InputError, JaxppError, TooLargeError, unknown
from jaxpp.modeling import declarations, delays, events, noise, parameters, text
from jaxpp.modeling.declarations import MAX_DEFINITIONS, MAX_SPECIES
from jaxpp.modeling.language import web_tables
from jaxpp.modeling.language.expressions import parse
from jaxpp.modeling.language.formulas import Formulas
from jaxpp.modeling.language.tokens import KEYWORDS, NAME, canonical
from jaxpp.modeling.model import Model
from jaxpp.modeling.tables import Table
from jaxpp.modeling.webs import USUAL_START

FORMAT_VERSION = 1
MAX_BYTES = 1_000_000
MAX_BYTES_WITH_TABLES = 32_000_000
MAX_PARAMETERS = 5000
_LIMITS = {
    "parameters": MAX_PARAMETERS,
    "growth": MAX_SPECIES,
    "derivatives": MAX_SPECIES,
    "next": MAX_SPECIES,
    "history": MAX_SPECIES,
    "memories": delays.MAX_LINKS,
    "definitions": MAX_DEFINITIONS,
    "groups": MAX_SPECIES,
    "noise": MAX_SPECIES,
    "correlations": MAX_SPECIES,
    "tables": 100,
    "domain": MAX_SPECIES,
}
_ENTRIES: dict[str, Any] = {
    **dict.fromkeys(("name", "description"), str),
    **dict.fromkeys((*_LIMITS, "initial", "web"), dict),
    **dict.fromkeys(("signed", "traits"), list),
    "domain": list | str,
    "events": list,
    "format_version": int,
    "t0": int | float,
}
_NOISE = ("noise", "correlations")
_PAST = ("history", "memories")
_READING = (
    "time", "where", "repeats", "dates", "decimal", "separator", "header", "sheet", "encoding",
    "missing", "century", "across", "step",
)  # fmt: skip


def read_model(
    path: text.PathLike, read_series: Callable[..., Any], read_web: Callable[..., Any]
) -> Model:
    """The model in a file. The two functions read the files that it names."""
    folder = text.as_path(path).parent
    with _opened(path) as tables:
        for listed, name in _naming_files(tables):
            if listed is tables:
                listed[name] = _web_in(listed[name], folder, read_web)
            else:
                listed[name] = _series_in(listed[name], folder, read_series, name)
        return from_tables(tables)


def files_named_in(path: Path) -> list[Path]:
    """Those of a model file's tables, histories and web."""
    with _opened(path) as tables:
        return [_file_in(listed[name], path.parent, name) for listed, name in _naming_files(tables)]


@contextlib.contextmanager
def _opened(path: text.PathLike) -> Iterator[dict[str, Any]]:
    """A model file's tables. An error in what is done with them names the file."""
    content = text.read_bytes(path, MAX_BYTES_WITH_TABLES)
    rows = re.finditer(rb"\[[-+\d\s.,eE]*+\]", content) if b"[tables" in content else ()
    if len(content) - sum(row.end() - row.start() for row in rows) > MAX_BYTES:
        raise TooLargeError(f"{path} is larger than the limit of {MAX_BYTES / 1e6:g} MB.")
    written = text.decode(content, path)
    try:
        tables: dict[str, Any] = {"name": text.as_path(path).stem} | _read_toml(written)
        _check_entries(tables)
        yield tables
    except JaxppError as error:
        raise type(error)(f"{path}: {error}") from None


def _naming_files(tables: dict[str, Any]) -> list[tuple[dict[str, Any], str]]:
    """Each entry that names a file, as the table that lists it and its key there."""
    series = (tables.get("tables", {}), tables.get("history", {}))
    places = [*((listed, name) for listed in series for name in listed), (tables, "web")]
    return [
        (listed, name)
        for listed, name in places
        if isinstance(listed.get(name), dict) and "file" in listed[name]
    ]


def read_events(path: text.PathLike) -> list[Any]:
    """The entries of a file that has only [[events]]."""
    written = text.decode(text.read_bytes(path, MAX_BYTES), path)
    try:
        tables = _read_toml(written)
    except JaxppError as error:
        raise type(error)(f"{path}: {error}") from None
    if tables.keys() - {"events"} or not isinstance(tables.get("events", []), list):
        raise InputError(f"{path} must hold tables headed [[events]], and nothing else.")
    return list(tables.get("events", []))


def _file_in(entry: Mapping[str, Any], folder: Path, where: str) -> Path:
    try:
        source = (folder / entry["file"]).resolve()
    except (TypeError, ValueError, OSError, RuntimeError):
        raise InputError(f"{where}: file must be a path in double quotes.") from None
    # A model file may come from anyone, and must not read what else is on the disk.
    if not source.is_relative_to(folder.resolve()) or (source.exists() and not source.is_file()):
        raise InputError(
            f"{where}: {entry['file']!r} must be a file in or below the model file's folder. Move "
            "it there."
        )
    return source


def _web_in(entry: dict[str, Any], folder: Path, read: Callable[..., Any]) -> dict[str, Any]:
    """The table, with the diets and any masses from its file."""
    if "diets" in entry:
        raise InputError("[web] has both a file and diets. Remove one.")
    web = read(_file_in(entry, folder, "[web]"), rows=entry.pop("rows", None))
    diets = {
        name: [web.names[j] for j in np.flatnonzero(row)] for name, row in zip(web.names, web.eats)
    }
    has_mass = web.mass is not None and entry.get("dynamics", "bioenergetic") == "bioenergetic"
    return ({"mass": dict(zip(web.names, web.mass))} if has_mass else {}) | entry | {"diets": diets}


def _series_in(entry: dict[str, Any], folder: Path, read: Callable[..., Any], name: str) -> Any:
    for key in entry.keys() - set(known := ["file", "column", *declarations.TABLE_FORM, *_READING]):
        raise unknown(f"entry of the table {name},", key, known)
    source = _file_in(entry, folder, f"[tables] {name}")
    options = {key: entry[key] for key in _READING if key in entry}
    try:
        series = read(source, columns=entry.get("column"), **options)
    except JaxppError:
        raise
    except (TypeError, AttributeError, ValueError):
        raise InputError(
            f"[tables] {name}: give column and the options as pp.read_series takes them."
        ) from None
    if len(series.names) > 1:
        raise InputError(
            f"[tables] {name}: {entry['file']} has the columns {', '.join(series.names)}. Choose "
            'one with column = "NAME".'
        )
    form = {key: entry[key] for key in declarations.TABLE_FORM if key in entry}
    return Table(series.t, series.y[:, 0], f"The table {name!r}", series.origin, **form)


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
    initial = tables.get("initial") or None
    if initial:
        initial = {name: _start(name, value, function) for name, value in initial.items()}
    same = ("name", "description", "signed", "traits", "domain", "definitions", "groups", "events")
    entries: dict[str, Any] = {
        key: tables[key] for key in (*same, *_NOISE, *_PAST) if key in tables
    }
    entries[function.table] = function.outputs if "web" in tables else function
    if "web" in tables:
        initial = dict.fromkeys(function.species, USUAL_START) | (initial or {})
    model = Model(**entries, species=function.species, params=given, initial=initial)
    return model.starting_at(tables["t0"]) if "t0" in tables else model


def _start(name: str, value: Any, function: Formulas) -> Any:
    """A number, unless it is an expression that has a name in it."""
    if not isinstance(value, str):
        return value
    known = {
        **dict.fromkeys((*function.species, *function.definitions, "t"), ()),
        **function.shapes,
    }
    expression = parse(value, known, f"[initial] {name}")
    return value if expression.names else expression({})


def check_expressions(tables: Mapping[str, Any]) -> tuple[Formulas, dict[str, Any]]:
    """A parsed file's right-hand side and parameters, with every name and expression checked."""
    _check_entries(tables)
    given = {name: _parameter(name, v) for name, v in tables.get("parameters", {}).items()}
    given = declarations.with_tables(given, tables.get("tables"))
    defined, web = tables.get("definitions", {}), None
    if "web" in tables:  # its species may have any names, as no expression needs them
        if tables.keys() & {"growth", "derivatives", "next"}:
            raise InputError("[web] brings its own equations. Remove it, or the other table.")
        web, names, given = web_tables.read(tables["web"], given)
        table, texts = "growth", dict.fromkeys(names, "")
    else:
        table, texts = _equation_texts(tables)
    _check_names([*(() if web else texts), *given, *defined, *tables.get("memories", ())])
    memories = delays.checked_memories(tables.get("memories"), [*texts], ())
    for name in tables.get("initial", ()):
        if name not in texts:
            raise InputError(
                f"[initial] {name}: this species has no equation. Add one under [{table}], or "
                f"correct the name: the equations are for {', '.join(texts)}."
            )
    parameters.split(given)
    shapes = {name: () if callable(value) else np.shape(value) for name, value in given.items()}
    remembered = {name: entry["of"] for name, entry in memories.items()}

    def parsed(formulas: Any, where: str) -> Formulas:
        return Formulas(formulas, where, [*texts], shapes, defined, remembered)

    if domain := declarations.conditions(tables.get("domain", ())):
        parsed(dict(zip(map(str, range(1, 10**6)), domain)), "domain")
    parsed(delays.checked_history(tables.get("history"), [*texts]), "history")
    parsed({name: entry["mean"] for name, entry in memories.items()}, "memories")
    for number, event in enumerate(events.checked(tables.get("events"), [*texts, *given]), 1):
        entries = event.entries()
        listed = dict(enumerate(entries.pop("at", ()))) | entries.pop("set", {}) | entries
        written = {str(key): value for key, value in listed.items() if isinstance(value, str)}
        parsed(written, f"event {number}")
    sizes = noise.checked_sizes(tables.get("noise"), [*texts])
    pairs = noise.checked_correlations(tables.get("correlations"), noise.noisy_names(sizes, ()))
    for key, formulas in zip(_NOISE, (noise.flattened(sizes or {}), pairs)):
        parsed(formulas, key)
    return parsed(web or texts, table), given


def _parameter(name: str, value: Any) -> Any:
    if isinstance(value, bool):
        raise InputError(f"[parameters] {name} must be a number; write 1 or 0.")
    if (
        name in ("traits", "domain", "signed")
        and isinstance(value, list)
        and str in map(type, value)
    ):
        raise InputError(f"{name} stands under [parameters]. Move it above the first table.")
    return parameters.checked(name, value)


def _check_entries(tables: Mapping[str, Any]) -> None:
    if tables.get("format_version", FORMAT_VERSION) != FORMAT_VERSION:
        raise InputError(f"This jaxpp reads format_version {FORMAT_VERSION} only. Upgrade jaxpp.")
    for key, value in tables.items():
        if key not in _ENTRIES:
            raise unknown("top-level entry", key, _ENTRIES)
        if not isinstance(value, _ENTRIES[key]):
            wanted: dict[Any, str] = {
                dict: f"a table, [{key}]",
                list: "a list of names",
                str: "in quotes",
            }
            wanted[int | float] = "a number"
            if key == "events":
                raise InputError("Head each event with [[events]], in double brackets.")
            raise InputError(f"{key} must be {wanted.get(_ENTRIES[key], 'a list of conditions')}.")
        if key in _LIMITS and not isinstance(value, str) and len(value) > _LIMITS[key]:
            raise TooLargeError(f"[{key}] has {len(value)} entries; the limit is {_LIMITS[key]}.")


def _equation_texts(tables: Mapping[str, Any]) -> tuple[str, dict[str, str]]:
    given = [key for key in ("growth", "derivatives", "next") if tables.get(key)]
    if len(given) != 1:
        raise InputError(
            "Give the equations in exactly one table: [growth] for per-capita rates, "
            "[derivatives] for whole right-hand sides, or [next] for a map, with a line such as "
            'x = "r*(1 - x/K)" each.'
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
            raise InputError(f"{name!r} names two species, parameters or definitions. Rename one.")
        seen.add(canonical(name))
