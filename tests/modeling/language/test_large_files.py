"""Model files near the limits: their programs stay short, and compute what short ones do."""

import random

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxpp as pp
from jaxpp.modeling.language import formulas
from jaxpp.modeling.language.expressions import parse
from jaxpp.modeling.language.layers import Layers
from jaxpp.modeling.tracing.packed import Packed
from tests.support import written

SHAPES = {"x": (), "y": (), "t": (), "a": (), "A": (2, 2)}


def random_expression(rng, depth=0):
    if depth == 3 or rng.random() < 0.2:
        return rng.choice(["x", "y", "t", "a", "A[0, 1]", "A[1, 0]", "1.5", "0.25"])
    parts = [random_expression(rng, depth + 1) for _ in range(rng.choice([3, 3, 12]))]

    def joined(*symbols):
        return "(" + "".join(f"{rng.choice(symbols)}(2 + sin({p}))" for p in parts)[1:] + ")"

    forms = [
        "({} < {} <= {})",
        "where({} > 1, {}, {})",
        "max({}, {}, {})",
        "({})**2",
        "tanh({})",
        "1.1**cos({})",
    ]
    return rng.choice([joined(*"+-"), joined(*"*/"), rng.choice(forms).format(*parts)])


@settings(max_examples=10)
@given(st.integers(0, 10**6))
@pytest.mark.slow
@pytest.mark.versions
def test_layers_compute_what_the_tree_does(seed):
    rng = random.Random(seed)
    texts = [text for _ in range(3) if len(text := random_expression(rng, 1)) < 10_000]
    expressions = [parse(text, SHAPES, "") for text in [*texts, "x" + "%9%5.5%3.1" * 4, "3"]]
    values = dict(x=77.7, y=-1.3, t=2.1, a=0.4, A=np.array([[1, -2.2], [3.3, 4]]))
    layers = Layers([e.node for e in expressions], SHAPES, ["x", "y"])
    found = jax.jit(layers)(values, np.array([77.7, -1.3]))
    np.testing.assert_allclose(
        found, jax.jit(lambda v: [e(v) for e in expressions])(values), 1e-9, 1e-9
    )


def steps(model):
    return len(model.equations.jaxpr.eqns)


def ring(size):
    rates = {f"x{i}": f"1 - x{i} - 0.1*x{(i + 1) % size}" for i in range(size)}
    return written(initial=[0.5] * size, **rates)


def test_the_program_does_not_grow_with_the_file():
    assert steps(ring(500)) == steps(ring(200)) < 50
    assert steps(written(x="1" + "-x" * 4999)) < 200
    assert steps(written(params={f"p{i}": f"{i}*sin(t)" for i in range(500)}, x="p7")) < 600


def test_a_long_sum():
    run = pp.simulate(written(initial=[0.001], x="1" + "-x" * 4999), t=30)
    assert run.y[0] == pytest.approx(1 / 4999)


@pytest.mark.slow
def test_500_species():
    np.testing.assert_allclose(pp.simulate(ring(500), t=30).y, 1 / 1.1, rtol=1e-7)


def test_a_pulse_in_a_large_file_is_not_stepped_over(monkeypatch):
    monkeypatch.setattr(formulas, "MOST_IN_SCALARS", 0)
    monkeypatch.setattr("jaxpp.modeling.parameters.MOST_IN_SCALARS", 0)
    params = {"start": 400, "pulse": "1e4*(start < t < start + 1e-4)"}
    model = written(params=params, x="0*x - pulse", y="x*0 - 2e4*(t % 300 < 1e-4)*(t > 1)")
    np.testing.assert_allclose(pp.simulate(model, t=999).log_y, [-1, -6], rtol=1e-5)


def test_a_chain_of_comparisons_computes_its_middle_once():
    text = "x"
    for _ in range(30):
        text = f"(0<{text}<2)"
    assert written("derivatives", x=f"{text} - x").derivatives(0, [0.25]) == 0.75


@pytest.mark.slow
@pytest.mark.versions
def test_hundreds_of_parameters_travel_as_one_vector():
    params = {f"p{i}": i / 100 for i in range(300)} | {"A": [1.0, 2.0], "season": "t < 1"}
    sums = ["+".join(f"p{j}*1" for j in range(i, 300, 2)) for i in (0, 1)]
    rates = {f"x{i}": f"{total} - A[{i}]*x{i}" for i, total in enumerate(sums)}
    model, ends = written(params=params, **rates), np.array([223.5, 225 / 2])
    run = pp.simulate(model, t=3, params={"p1": [0.01, 2.01]})
    np.testing.assert_allclose(run.y, [ends, ends + np.array([0, 1])], rtol=1e-7)
    np.testing.assert_allclose(pp.equilibria(model)[-1].y, ends)
    names = tuple(name for name, shape in model.equations.shapes.items() if not shape)
    vector = Packed(names, np.ones(300), {"A": np.ones(2)})
    [call] = jax.make_jaxpr(model.equations)(0.0, np.ones(2), vector).eqns[-1:]
    assert len(call.params["jaxpr"].eqns) < 200
