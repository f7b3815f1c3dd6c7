"""Expressions as LaTeX. Only what Matplotlib's mathtext and MathJax both take is used."""

import re
import unicodedata
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from jaxpp.modeling.language.expressions import parse_as_written
from jaxpp.modeling.language.operations import AT_A_TIME, FUNCTIONS, OPERATORS
from jaxpp.modeling.language.trees import Application, Chain, Name, Node

_GREEK = (
    "alpha", "beta", "gamma", "delta", "epsilon", "zeta", "eta", "theta", "iota", "kappa", "lambda",
    "mu", "nu", "xi", "pi", "rho", "sigma", "tau", "upsilon", "phi", "chi", "psi", "omega", "Gamma",
    "Delta", "Theta", "Lambda", "Xi", "Pi", "Sigma", "Phi", "Psi", "Omega",
)  # fmt: skip
_LETTERS = {
    unicodedata.lookup(
        f"GREEK {'SMALL' if name.islower() else 'CAPITAL'} LETTER {name.replace('mbda', 'mda')}"
    ): name
    for name in _GREEK
}
_ESCAPES = {
    **{sign: "\\" + sign for sign in "#$%&_{}"},
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}",
    "<": r"\textless{}", ">": r"\textgreater{}", "[": "{[}", "*": "{*}",
}  # fmt: skip
_LOGIC, _COMPARISON, _SUM, _PRODUCT, _FRACTION, _ATOM = range(6)
_INFIX = {
    "or": (r" \vee ", _LOGIC), "and": (r" \wedge ", _LOGIC), "<": (" < ", _COMPARISON),
    ">": (" > ", _COMPARISON), "<=": (r" \leq ", _COMPARISON), ">=": (r" \geq ", _COMPARISON),
    "==": (" = ", _COMPARISON), "!=": (r" \neq ", _COMPARISON),
}  # fmt: skip
_KNOWN = {
    **{name: name for name in ("exp", "sin", "cos", "tan", "sinh", "cosh", "tanh", "min", "max")},
    **{short + name: "arc" + name for name in ("sin", "cos", "tan") for short in ("a", "arc")},
    "log": "ln", "ln": "ln", "log2": "log_{2}", "log10": "log_{10}",
}  # fmt: skip
_BRACKETS = {
    "sqrt": (r"\sqrt{", "}"), "abs": (r"\left|", r"\right|"),
    "floor": (r"\left\lfloor ", r"\right\rfloor"), "ceil": (r"\left\lceil ", r"\right\rceil"),
    "log1p": (r"\ln\left(1 + ", r"\right)"), "expm1": (r"\left(e^{", r"} - 1\right)"),
}  # fmt: skip
_NAMES = {own: name for name, (own, _) in reversed(FUNCTIONS.items())}
_NAMES |= {own: name for name, own in OPERATORS.items()}


def text(words: str) -> str:
    """For LaTeX's text mode, in which the words stay words."""
    return "".join(_ESCAPES.get(sign, sign) for sign in words)


def number(digits: str) -> str:
    mantissa, _, exponent = digits.lower().replace("inf", r"\infty").partition("e")
    if not exponent:
        return mantissa
    return rf"{mantissa} \times " * (mantissa != "1") + f"10^{{{int(exponent)}}}"


def _word(word: str) -> str:
    word = _LETTERS.get(word, word)
    if word in _GREEK:
        return "\\" + word
    return word if len(word) == 1 or word.isdigit() else rf"\mathrm{{{text(word)}}}"


def symbol(name: str, index: tuple[int, ...] = ()) -> str:
    """alpha is a Greek letter, a_1 and K2 have subscripts, and any longer word is upright."""
    parts = re.fullmatch(r"([^\W\d_]+)_?(\d+)|([^\W_]+)_(\w+)", name)
    stem, below = [part for part in parts.groups() if part] if parts else (name, "")
    if len(stem) > 1 and stem not in _GREEK and not below.isdigit():
        stem, below = name, ""
    marks = [_word(below)] * bool(below) + list(map(str, index))
    return _word(stem) + f"_{{{','.join(marks)}}}" * bool(marks)


def heading(name: str) -> str:
    """Of a table's column: as a symbol if it looks like one."""
    is_symbol = name.isidentifier() and r"\mathrm" not in symbol(name)
    return f"${symbol(name)}$" if is_symbol else text(name)


class _Part(NamedTuple):
    latex: str
    binding: int = _ATOM

    def within(self, binding: int) -> str:
        if self.binding >= binding:
            return self.latex
        # A condition that is used as a number is 1 or 0, which Iverson's brackets say.
        left, right = "[]" if self.binding <= _COMPARISON < binding - 1 else "()"
        return rf"\left{left}{self.latex}\right{right}"


def _times(factors: list[_Part]) -> _Part:
    if len(factors) == 1:
        return factors[0]
    first, *others = (factor.within(_PRODUCT) for factor in factors)
    return _Part(
        first + "".join((r" \cdot " if t[0].isdigit() else r"\,") + t for t in others), _PRODUCT
    )


def _chain(node: Chain) -> _Part:
    first, rest = _part(node.first), [(sign, _part(own)) for sign, own in node.rest]
    if rest[0][0] in _INFIX:
        joint = _INFIX[rest[0][0]][0]
        return _Part(
            joint.join(p.within(_COMPARISON) for p in (first, *(p for _, p in rest))), _LOGIC
        )
    if rest[0][0] in "+-":
        terms = (f" {sign} {part.within(_PRODUCT)}" for sign, part in rest)
        return _Part(
            (first.latex if first.binding == _SUM else first.within(_PRODUCT)) + "".join(terms),
            _SUM,
        )
    if (
        isinstance(node.first, Application)
        and _NAMES.get(node.first.operation) == "negate"
        and all(s != "%" for s, _ in rest)
    ):
        return _Part("-" + _chain(Chain(node.first.arguments[0], node.rest)).latex, _SUM)
    factors = [first]
    for sign, part in rest:
        if sign == "/":
            factors = [_Part(rf"\frac{{{_times(factors).latex}}}{{{part.latex}}}", _FRACTION)]
        elif sign == "%":
            factors = [_call("mod", [_times(factors), part])]
        else:
            factors.append(part)
    return _times(factors)


def _call(name: str, parts: list[_Part]) -> _Part:
    if name in _INFIX:
        return _Part(_INFIX[name][0].join(p.within(_SUM) for p in parts), _COMPARISON)
    if name in ("**", "pow"):
        return _Part(f"{{{parts[0].within(_ATOM)}}}^{{{parts[1].latex}}}", _FRACTION)
    if name in ("negate", "not"):
        return _Part({"negate": "-", "not": r"\neg "}[name] + parts[0].within(_PRODUCT), _SUM)
    if name in _BRACKETS:
        return _Part(parts[0].latex.join(_BRACKETS[name]))
    function = "\\" + _KNOWN[name] if name in _KNOWN else rf"\operatorname{{{name}}}"
    return _Part(rf"{function}\left({', '.join(part.latex for part in parts)}\right)")


def _part(node: Node) -> _Part:
    if isinstance(node, Chain):
        return _chain(node)
    if isinstance(node, Application) and node.operation is AT_A_TIME:
        return _Part("{}({})".format(*(_part(one).latex for one in node.arguments)))
    if isinstance(node, Application):
        return _call(_NAMES[node.operation], list(map(_part, node.arguments)))
    assert isinstance(node, Name)
    if node.name[0].isalpha() or node.name[0] == "_":
        return _Part(symbol(node.name, node.index))
    return _Part(written := number(node.name), _PRODUCT if "^" in written else _ATOM)


def _source(letter: str, name: str) -> _Part:
    plain = re.sub(r"\W", "_", name)
    return _Part(f"{letter}_{{{symbol(plain)}}}")


def equations(
    tables: Mapping[str, Any], shapes: Mapping[str, tuple[int, ...]]
) -> Iterator[tuple[str, str]]:
    """The two sides of each line of a model file: equations, definitions, seasons and events."""

    rates = tables.get("growth") or tables.get("derivatives", {})

    def part(formula: Any) -> _Part:
        return _part(parse_as_written(str(formula), shapes, rates))

    is_per_head = "growth" in tables
    for name, formula in tables.get("next", {}).items():
        factors, given = [part(formula)], tables.get("noise", {}).get(name)
        if given is not None:
            sources = (given if isinstance(given, dict) else {name: given}).items()
            shocks = (_times([part(size), _source("Z", source)]).latex for source, size in sources)
            factors.append(_Part(rf"\exp\left({' + '.join(shocks)}\right)"))
        yield f"{symbol(name)}(t + 1)", "= " + _times(factors).latex
    for name, formula in rates.items():
        own = [_Part(symbol(name))] * is_per_head
        drift, given = _times([*own, part(formula)]), tables.get("noise", {}).get(name)
        if given is None:
            yield rf"\frac{{d\,{symbol(name)}}}{{dt}}", "= " + drift.latex
            continue
        terms = [_times([drift, _Part("dt")])]
        for source, size in (given if isinstance(given, dict) else {name: given}).items():
            terms.append(_times([*own, part(size), _source("dW", source)]))
        yield rf"d\,{symbol(name)}", "= " + " + ".join(term.latex for term in terms)
    for name, memory in tables.get("memories", {}).items():
        shape, mean = memory["shape"], part(memory["mean"]).latex
        kernel = rf"\mathrm{{Gamma}}(s;\ \mathrm{{shape}}\ {shape},\ \mathrm{{mean}}\ {mean})"
        yield symbol(name), rf"= \int_0^\infty {symbol(memory['of'])}(t - s)\,{kernel}\,ds"
    for name, formula in tables.get("history", {}).items():
        if not isinstance(formula, dict):
            yield f"{symbol(name)}(t)", rf"= {part(formula).latex} \quad (t < t_0)"
    for name, formula in tables.get("definitions", {}).items():
        yield symbol(name), "= " + part(formula).latex
    for name, formula in tables.get("parameters", {}).items():
        if isinstance(formula, str):
            yield f"{symbol(name)}(t)", "= " + part(formula).latex
    for event in tables.get("events", ()):
        when = _occasion(event, part)
        for name, formula in event.get("set", {}).items():
            yield symbol(name), rf"\mapsto {part(formula).latex} \quad {when}"
        if event.get("stop"):
            yield r"\mathrm{stop}", rf"\quad {when}"


def _occasion(event: Mapping[str, Any], part: Any) -> str:
    words = []
    for key in ("when", "at", "every", "first", "last", "until", "at_rest"):
        if (given := event.get(key)) is not None:
            values = (part(one).latex for one in (given if isinstance(given, list) else [given]))
            words.append(rf"\mathrm{{{text(key)}}}\ {', '.join(values)}")
    return r",\ ".join(words)
