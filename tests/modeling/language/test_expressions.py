import contextlib
import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxpp as pp
from jaxpp.modeling.language.expressions import parse

VALUES = {"x": 2.0, "lambda": 3.0, "e": 0.5, "α": 4.0, "μ": 5.0, "t": 7.25, "x1": 6.0}


def value(text, values=VALUES):
    return float(parse(text, dict.fromkeys(values, ()), "here")(values))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x^2", -4), ("2^x^3", 256), ("x^-1", 0.5), ("1 + 2*x^2", 9), ("x²", 4), ("x⁻¹", 0.5),
        ("lambda − e", 2.5), ("α·µ", 20), ("x₁", 6), ("8/x/2", 2), ("1e-1*x", 0.2),
        ("min(x, 1, 3)", 1), ("max(x, α)", 4), ("where(t % 1 < 0.5, 1, 2)", 1),
        ("if(t > 8, 1, 2)", 2), ("1 if 7 < t <= 8 else 0", 1), ("(t > 5 and not x > 3)*α", 4),
        ("sin(pi/x)", 1), ("-(x > 1)", -1), ("+".join(["x"] * 3000), 6000),
    ],
    ids=lambda case: str(case)[:20],
)  # fmt: skip
def test_what_people_type(text, expected):
    assert value(text) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("2x", r"write 2\*x"), ("x(1 - x)", "operator is missing"), ("(x + 1", "never closed"),
        ("x + 1)", "closes nothing"), ("lamda", "Did you mean 'lambda'"), ("x +", "missing"),
        ("alpha", "Did you mean 'α'"), ("9**9**9", "too large"), ("x/0", "zero"), ("", "missing"),
        ("(" * 99 + "x" + ")" * 99, "nested"), ("-" * 99 + "x", "nested"), ("x+" * 9999, "limit"),
        ("__import__('os')", "no meaning"), ("x.real", "no meaning"), ("open(x)", "function"),
        ("sin(x, x)", "takes 1"), ("0,5*x", "decimals"), ("x[0]", "shape"),
    ],
    ids=lambda case: case[:20],
)  # fmt: skip
def test_mistakes_are_named(text, cause):
    with pytest.raises(pp.JaxppError, match=cause):
        value(text)


def test_a_forgotten_e_is_not_eulers_number():
    assert value("e^x", {"x": 1.0}) == pytest.approx(math.e)
    with pytest.raises(KeyError, match="'e'"):
        value("e*x", {"x": 1.0})


@given(st.text("x1.e+-*/^()[], <=ifmax", max_size=25))
def test_any_text_is_parsed_or_refused_by_us(text):
    with contextlib.suppress(pp.JaxppError):
        assert parse(text, {"x": ()}, "here").names <= {"x"}


_TREES = st.recursive(
    st.sampled_from([("x", 2.0), ("α", 4.0), ("0.5", 0.5)]),
    lambda tree: st.one_of(
        st.builds(lambda a, b: (f"({a[0]} - {b[0]})", a[1] - b[1]), tree, tree),
        st.builds(lambda a, b: (f"{a[0]}*{b[0]}", a[1] * b[1]), tree, tree),
        st.builds(lambda a: (f"cos({a[0]})", math.cos(a[1])), tree),
    ),
    max_leaves=8,
)


@given(_TREES)
def test_values_agree_with_python(tree):
    assert value(tree[0]) == pytest.approx(tree[1], abs=1e-9)
