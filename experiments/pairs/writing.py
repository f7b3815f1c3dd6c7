"""A design as people would write it: in real units, on their own clock, in a file or in Python."""

import pathlib
import re
import tempfile
from typing import Any, NamedTuple

import numpy as np
import tomli_w

import jaxpp as pp
from experiments.pairs.designs import IDLE, TABLE_REPEAT, TABLE_TIMES, Design, Draw
from jaxpp.modeling.language.expressions import parse

# What one predator eats, as a share of the most; X is the prey.
_RESPONSES = {
    "linear": "X/H",
    "holling_2": "X/H/(1 + X/H)",
    "saturating": "(1 - H/(H + X))",
    "holling_3": "X^2/(H^2 + X^2)",
    "ivlev": "(1 - exp(-X/H))",
    "logarithmic": "log((H + X)/H)",
    "quadratic": "(X + c*P + H - sqrt((X + c*P + H)^2 - 4*X*c*P))/(2*c*P)",
    "interference": "X/(H + X + c*P)",
    "ratio": "X/(X + c*P)",
    "clumped": "(1 - (1 + X/(0.5*H))^-0.5)",
    "sigmoid": "(1/(1 + exp(2 - X/H)) - 1/(1 + exp(2)))",
    "capped": "min(X/H, 1)",
    "tanh": "tanh(X/H)",
}
# The powers of the prey's unit, of the predator's and of that of time.
_DIMENSIONS = {
    **dict.fromkeys(("r", "m", "g", "D", "F", "v"), (0, 0, -1)),
    **dict.fromkeys(("K", "H", "limit", "level", "N", "N2", "R"), (1, 0, 0)),
    **dict.fromkeys(("dose", "crowd", "J", "P"), (0, 1, 0)),
    **dict.fromkeys(("c", "q"), (1, -1, 0)),
    **dict.fromkeys(("period", "tau", "lag"), (0, 0, 1)),
    "a": (1, -1, -1), "e": (-1, 1, 0), "sigma": (0, 0, -0.5),
}  # fmt: skip


class Style(NamedTuple):
    """How a design is written. None of this may change an answer."""

    time_unit: float = 1.0
    origin: float = 0.0
    is_reversed: bool = False  # the order of the variables
    per_capita: bool = False
    in_python: bool = False
    idle: str = ""  # a further feature, at size 0
    backend: str = "auto"

    def clock(self, t: Any) -> Any:
        return self.origin + self.time_unit * t

    def unit(self, name: str, units: tuple[float, float]) -> float:
        return float(np.prod(np.power([*units, self.time_unit], _DIMENSIONS.get(name, 0))))

    def values(self, draw: Draw, units: tuple[float, float]) -> dict[str, float]:
        given = draw.values | {"q": 1, "crowd": 1} | IDLE.get(self.idle, {})
        return {name: value * self.unit(name, units) for name, value in given.items()}


def can_be_per_capita(design: Design) -> bool:
    releases = "pulses" in design.features and design.releases
    return not releases and design.features.isdisjoint({"stages", "patches", "totals", "maps"})


def _derivatives(design: Design, has: Any, since: str) -> dict[str, str]:
    wave = f"where({since} % period < period/2, 1, -1)"
    wave = wave if design.is_square_wave else f"sin(2*pi*{since}/period)"
    r = "r" + f"*(1 + eps*{wave})" * has("seasons") + "*(1 - z/5)" * has("traits")
    m, attack = "m" + "*stress" * has("tables"), "a" + "*(1 - z/2)" * has("traits")
    texts, births, meals = {}, [], []
    for name, other, capacity in [("N", "N2", "K"), ("N2", "N", "(K/2)")][: 1 + has("patches")]:
        room = f"(R/({capacity} + R) - 0.1)" if has("totals") else f"(1 - {name}/{capacity})"
        births.append(f"{r}*{name}*{room}")
        meals.append(f"{attack}*{_RESPONSES[design.response].replace('X', name)}*P")
        texts[name] = f"{births[-1]} - {meals[-1]}" + f" + D*({other} - {name})" * has("patches")
    catch, eaten = "where(N > level, F*N, 0)", f"({' + '.join(meals)})"
    texts["N"] += f" - {catch}" * has("sliding")
    digested = re.sub(r"\b(N2?|P)\b", r"\1(t - lag)", eaten) if has("lags") else eaten
    if has("stages"):
        texts |= {"J": f"e*{digested} - (g + {m})*J", "P": f"g*J - {m}*P"}
    else:
        texts["P"] = f"e*{digested} - {m}*P"
    if has("totals"):
        texts["R"] = f"(1 - e*q)*{eaten} + q*{m}*({'J + ' * has('stages')}P) - {' - '.join(births)}"
        texts["R"] += f" + {catch}" * has("sliding")
    return texts | ({"z": "v*z*(1 - z)*(P/(P + crowd) - 0.25)"} if has("traits") else {})


def file_of(design: Design, style: Style, values: dict[str, float]) -> dict[str, Any]:
    """The content of its model file."""
    has = (design.features | {style.idle}).__contains__
    texts = _derivatives(design, has, f"(t - {style.origin!r})" if style.origin else "t")
    order = list(texts)[:: -1 if style.is_reversed else 1]
    table, form = ("growth", "({})/{}") if style.per_capita else ("derivatives", "{}")
    if has("maps"):
        table, form = "next", "{1} + {0}"
    content: dict[str, Any] = {
        "parameters": values,
        table: {k: form.format(texts[k], k) for k in order},
        "traits": ["z"] * has("traits"),
        "events": [],
    }
    if has("thresholds"):
        content["events"].append({"when": "N > limit", "set": {"N": "(1 - cull)*N"}})
    if has("pulses"):
        new = {"N": "(1 - h)*N"} | (
            {"P": "P + dose"} if design.releases and not style.per_capita else {}
        )
        first = {"first": f"{style.origin!r} + tau"} if style.origin else {}
        content["events"].append(
            {"every": "tau", **first, "set": new, "on_start": design.acts_at_start}
        )
    if has("tables"):
        between, repeats = design.table
        rows = {"t": style.clock(TABLE_TIMES).tolist(), "values": list(design.table_values)}
        repeat = {"repeat": TABLE_REPEAT * style.time_unit} if repeats else {}
        content["tables"] = {"stress": {**rows, "between": between, **repeat}}
    if has("noise"):
        is_relative = style.per_capita or has("maps")
        sizes = {name: "sigma" if is_relative else f"sigma*{name}" for name in ("N", "P")}
        shared = {name: {"weather": size, name: size} for name, size in sizes.items()}
        content["noise"] = shared if design.is_square_wave else sizes
    return content


def _in_python(content: dict[str, Any]) -> pp.Model:
    table = next(form for form in ("growth", "derivatives", "next") if form in content)
    species = list(content[table])
    known = dict.fromkeys([*species, *content["parameters"], *content.get("tables", ()), "t"], ())

    def function_of(text: str) -> Any:
        expression = parse(text, known, table)
        return lambda t, x, p: expression({**p, **dict(zip(species, x)), "t": t})

    rates = list(map(function_of, content[table].values()))
    events = [
        pp.Event(**event | {"set": {k: function_of(text) for k, text in event["set"].items()}})
        for event in content["events"]
    ]
    keywords = {key: content[key] for key in ("traits", "tables", "noise") if key in content}
    keywords[table] = lambda t, x, p: [rate(t, x, p) for rate in rates]
    return pp.Model(**keywords, species=species, params=content["parameters"], events=events)


def model_of(design: Design, style: Style, values: dict[str, float]) -> pp.Model:
    content = file_of(design, style, values)
    if style.in_python:
        return _in_python(content)
    with tempfile.TemporaryDirectory() as folder:
        path = pathlib.Path(folder) / "pair.toml"
        path.write_text(tomli_w.dumps(content))
        return pp.load_model(path)
