"""A result as plain data that JSON can hold, and back. Nothing is ever pickled.

The data reads naturally by itself. Beside it, a layout says by path which entries were results,
models or arrays, so that users' names can never be mistaken for ours.
"""

import base64
import importlib
import json
import math
import zlib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import fields
from typing import Any

import numpy as np

from jaxpp._version import __version__
from jaxpp.errors import InputError
from jaxpp.modeling.equations import LostEquations
from jaxpp.modeling.language import files, writing
from jaxpp.modeling.model import Model
from jaxpp.modeling.parameters import compact
from jaxpp.results.base import RESULT_TYPES, Result

FORMAT_VERSION = 1
_LEAST_PACKED = 10_000  # bytes, such as the links of a batch of webs

# Given a path and an array, stores the array elsewhere and returns its name there, or None.
Keeper = Callable[[str, Any], str | None]


def _child(path: str, key: Any) -> str:
    return f"{path}/{str(key).replace('~', '~0').replace('/', '~1')}"


def as_lists(array: np.ndarray) -> Any:
    """Nested lists; a complex number is [real, imaginary], and NaN and infinity are strings."""
    if array.dtype.kind == "c":
        array = np.stack([array.real, array.imag], -1)
    if array.dtype.kind == "f" and not np.isfinite(array).all():
        return np.where(np.isfinite(array), array.astype(object), array.astype(str)).tolist()
    return array.tolist()


def describe_model(model: Model) -> dict[str, Any]:
    """A model's file content, or as much of it as can be written."""
    values = {k: None if callable(v) else np.asarray(v).tolist() for k, v in model.params.items()}
    declared = {
        "traits": list(model.traits),
        "groups": {name: list(members) for name, members in model.declared_groups.items()},
    }
    return writing.to_tables(model) or {
        "name": model.name,
        "species": list(model.species),
        "parameters": values,
        "initial": model.initial and list(model.initial),
    } | {key: value for key, value in declared.items() if value}


def _restore_model(data: Mapping[str, Any]) -> Model:
    if "species" not in data:
        return files.from_tables(data)
    params = {k: LostEquations() if v is None else v for k, v in data["parameters"].items()}
    names = {
        key: data[key] for key in ("name", "species", "initial", "traits", "groups") if key in data
    }
    return Model(LostEquations(), params=params, **names)


class _Encoder:
    def __init__(self, keep: Keeper | None, packs: bool = False) -> None:
        self.keep, self.packs = keep, packs
        self.layout: dict[str, Any] = {}
        self.models: dict[int, str] = {}

    def __call__(self, value: Any, path: str = "") -> Any:
        if isinstance(value, Result):
            self.layout[path] = {"result": type(value).__name__}
            self.layout[path] |= {"backend": value.backend} if value.backend else {}
            value = {field.name: getattr(value, field.name) for field in fields(value)}  # type: ignore[arg-type]
        if isinstance(value, Model):
            first = self.models.setdefault(id(value), path)
            self.layout[path] = {"model": first}
            return describe_model(value) if first == path else value.name
        if isinstance(value, Mapping):
            return {key: self(entry, _child(path, key)) for key, entry in value.items()}
        if isinstance(value, list | tuple):
            return [self(entry, _child(path, i)) for i, entry in enumerate(value)]
        value = value.item() if isinstance(value, np.generic) else value
        if isinstance(value, float) and not math.isfinite(value):
            self.layout[path] = {"number": True}
            return str(value)
        return self.array(value, path) if hasattr(value, "shape") else value

    def array(self, value: Any, path: str) -> Any:
        dtype = "str" if value.dtype.kind in "UOT" else value.dtype.name
        entry = self.layout[path] = {"dtype": dtype, "shape": list(value.shape)}
        if self.keep and (name := self.keep(path, value)):
            entry["variable"] = name
            return None
        array = np.asarray(value)
        if self.keep and array.size > compact(array).size:  # a grid's axis, without its repeats
            array = compact(array)
            entry["compact"] = list(array.shape)
        if self.packs and array.dtype == np.uint8 and array.size > _LEAST_PACKED:
            entry["packed"] = True
            return base64.b64encode(zlib.compress(array.tobytes())).decode()
        return as_lists(array)


def plain(value: Any) -> Any:
    """Results, models and arrays as plain data."""
    return _Encoder(None)(value)


def to_document(result: Result, keep: Keeper | None = None) -> dict[str, Any]:
    """Everything needed to make `result` again."""
    encode = _Encoder(keep, packs=True)
    data = encode(result)
    header = {"format_version": FORMAT_VERSION, "jaxpp_version": __version__}
    return header | {"type": type(result).__name__, "data": data, "layout": encode.layout}


def check_version(version: Any) -> None:
    """Refuse a file from a later release."""
    if version != FORMAT_VERSION:
        raise InputError(
            f"It has format version {version}, and this jaxpp reads version {FORMAT_VERSION}. "
            "Upgrade jaxpp."
        )


def _result_type(name: str) -> type:
    package = importlib.import_module("jaxpp")
    for public in package.__all__:
        if name not in RESULT_TYPES:
            getattr(package, public)  # importing a module registers its results
    return RESULT_TYPES[name]


def as_array(data: Any, entry: Mapping[str, Any]) -> np.ndarray:
    """The array that a layout entry describes, from lists or from a stored variable."""
    dtype = np.dtype(entry["dtype"])
    if dtype.kind not in "biufcU":
        raise ValueError(f"arrays of {dtype} are not allowed")
    if entry.get("packed"):
        size = math.prod(entry.get("compact", entry["shape"]))
        try:
            data = np.frombuffer(
                zlib.decompressobj().decompress(base64.b64decode(data), size), np.uint8
            )
        except zlib.error as error:
            raise ValueError(str(error)) from None
    if dtype.kind == "c":
        data = np.ascontiguousarray(data, float).reshape(-1, 2).view(complex)
    array = np.asarray(data).astype(dtype, copy=False).reshape(entry.get("compact", entry["shape"]))
    return np.broadcast_to(array, entry["shape"]) if "compact" in entry else array


def from_document(document: Mapping[str, Any], fetch: Callable[[Any], Any] | None = None) -> Any:
    """The inverse of `to_document`. `fetch(layout entry)` returns an array kept elsewhere."""
    check_version(document["format_version"])
    layout, models = document["layout"], dict[str, Model]()

    def decode(data: Any, path: str) -> Any:
        entry = layout.get(path, {})
        if "model" in entry:
            if entry["model"] not in models:
                models[entry["model"]] = _restore_model(data)
            return models[entry["model"]]
        if "dtype" in entry:
            return fetch(entry) if fetch and "variable" in entry else as_array(data, entry)
        if isinstance(data, dict):
            values = {key: decode(value, _child(path, key)) for key, value in data.items()}
            if "result" not in entry:
                return values
            return _result_type(entry["result"])(**values).ran_on(entry.get("backend"))
        if isinstance(data, list):
            return [decode(value, _child(path, i)) for i, value in enumerate(data)]
        return float(data) if "number" in entry else data

    return decode(document["data"], "")


def outline(document: Mapping[str, Any]) -> Any:
    """The result with blanks for the arrays that are kept elsewhere. It tells their labels."""
    return from_document(document, lambda e: np.broadcast_to(np.zeros((), e["dtype"]), e["shape"]))


def keep_variables(result: Result, only: Iterable[str] | None = None) -> Keeper:
    """Keeps the result's own arrays, or some of them, under their names."""
    names = {result.path_of(name): name for name in only or result.variables()}
    return lambda path, _: names.get(path)


def headline(document: Mapping[str, Any]) -> dict[str, Any]:
    """The facts that people look for in a file's attributes, as numbers and strings."""
    data = document["data"]
    model, settings = data.get("model", {}), data.get("settings", {})
    facts = {key: document[key] for key in ("format_version", "jaxpp_version", "type")}
    facts |= {"model": model.get("name"), "parameters": model.get("parameters")} | settings
    facts["precision"] = facts.pop("dtype", None)
    return {
        key: value
        if type(value) in (str, float) or (type(value) is int and value < 2**63)
        else json.dumps(value)
        for key, value in facts.items()
        if value is not None
    }
