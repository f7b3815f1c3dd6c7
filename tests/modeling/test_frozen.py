"""A model computes what its function computed when the model was built."""

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxpp as pp
from jaxpp.modeling.tracing.sampled import at_points
from tests.support import written


@pytest.fixture(params=["number", "array"])
def changed(request):
    """A logistic model built with a capacity of 2, which then became 5; and how to build more."""
    whole = request.param == "array"
    capacity = np.array([2.0]) if whole else [2.0]

    def growth(t, x, p):
        return 1 - x / (capacity if whole else capacity[0])

    def build(value):
        capacity[0] = value
        return pp.Model(growth, species="n", initial=[1.0])

    old = build(2.0)
    capacity[0] = 5.0
    return old, build


def test_a_later_change_reaches_no_compiled_code(changed):
    old, build = changed
    for model, end in ((old, 2), (build(2.0), 2), (build(5.0), 5)):
        assert pp.simulate(model, t=50).y[0] == pytest.approx(end)
        assert model.derivatives(0, [end]) == pytest.approx(0)


def test_what_must_run_the_function_again_refuses(changed, tmp_path):
    old, _ = changed
    for call in (
        lambda: pp.simulate(old, t=50, dtype="float32"),
        lambda: pp.save_model(old, tmp_path / "model.toml"),
        lambda: pp.simulate(cloudpickle.loads(cloudpickle.dumps(old)), t=50),
    ):
        with pytest.raises(pp.JaxppError, match="Build the Model again"):
            call()


def test_a_result_is_not_saved_with_equations_that_did_not_run(changed, tmp_path):
    run = pp.load(pp.save(pp.simulate(changed[0], t=50), tmp_path / "run.json"))
    assert run.y[0] == pytest.approx(2)
    with pytest.raises(pp.JaxppError, match="could not be saved"):
        run.model.derivatives(0, [2.0])


@given(st.integers(0, 1000))
def test_numpy_evaluates_a_plain_program_as_jax_does(seed):
    model = written(params={"a": 1}, x="a*x/(x + y)**2 - exp(-t)", y="max(sqrt(x), y**a) - 3")
    t, x, y, a = np.random.default_rng(seed).uniform(0.1, 3, (4, 5))
    found = at_points(model.equations.jaxpr, [t, np.stack([x, y], 1), a])
    expected = [a * x / (x + y) ** 2 - np.exp(-t), np.maximum(np.sqrt(x), y**a) - 3]
    np.testing.assert_allclose(found.T, expected, 1e-13, 1e-15)


def test_numpy_leaves_other_programs_alone():
    model = pp.Model(lambda t, x, p: jnp.cumsum(x), species="x")
    assert at_points(model.equations.jaxpr, [np.ones(2), np.ones((2, 1))]) is None


def test_float32_takes_the_arrays_that_a_function_reads():
    capacity = np.array([2.1, 3.1])
    crowding = jax.jit(lambda x: x / capacity)

    def growth(t, x, p):
        return 2 - crowding(x) - jnp.where(capacity > 0, x / capacity, capacity)

    model = pp.Model(growth, species=["a", "b"], initial=[1, 1])
    assert pp.simulate(model, t=30, dtype="float32").y == pytest.approx(capacity, rel=1e-4)


def test_an_array_inside_a_jitted_function_is_frozen_too():
    capacity = np.array([2.0])
    crowding = jax.jit(lambda x: x / capacity)
    model = pp.Model(lambda t, x, p: 1.25 - crowding(x), species="n", initial=[1.0])
    capacity[0] = 5.0
    assert pp.simulate(model, t=50).y[0] == pytest.approx(2.5)


def test_a_new_expression_does_not_trace_a_changed_function():
    capacity = [2.0]
    model = pp.Model(lambda t, x, p: p["r"] * (1 - x / capacity[0]), species="n", params={"r": 1})
    capacity[0] = 5.0
    with pytest.raises(pp.JaxppError, match="Build the Model again"):
        model.with_params(r="2 + sin(t)")


def test_a_function_of_time_is_read_each_time_that_it_is_given():
    level = [0.0]

    def capacity(t):
        return level[0] + 0 * t

    model = pp.Model(lambda t, x, p: 1 - x / p["K"], species="n", params={"K": 1})
    for level[0] in (2.0, 3.0):
        assert model.with_params(K=capacity).derivatives(0, level) == pytest.approx(0)
