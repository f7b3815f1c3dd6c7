"""One compiled kernel serves every table of the same times, and never has another's values."""

import numpy as np
import pytest

import jaxpp as pp
from jaxpp.modeling.tables import Table
from tests.support import counting_compilations, written


def _grown(rows, **columns):
    """log n of n' = (a - b) n, and its integral by the trapezoid rule."""
    t = np.arange(rows, dtype=float)
    model = written(params={"a": 0, "b": 0}, n="a - b")
    model = model.with_params({name: Table(t, values) for name, values in columns.items()})
    return pp.simulate(model, t=t[-1]).log_y[0], np.trapezoid(columns["a"] - columns["b"], t)


@pytest.mark.parametrize("rows", [5, 60])
def test_new_values_compile_nothing(rows):
    rng = np.random.default_rng(rows)
    _grown(rows, a=rng.random(rows), b=rng.random(rows))
    with counting_compilations() as compiled:
        for _ in range(3):
            found, right = _grown(rows, a=rng.random(rows), b=rng.random(rows))
            assert found == pytest.approx(right, abs=1e-9)
    assert not compiled


def test_columns_that_are_equal_by_chance_are_told_apart_later():
    same, other = np.random.default_rng(0).random((2, 7))
    for a, b in (
        (same, same),
        (same, other),
        (other, same),
        (np.arange(7.0), same),
        (0 * same, same),
    ):
        found, right = _grown(7, a=a, b=b)
        assert found == pytest.approx(right, abs=1e-9)


def test_an_array_of_the_model_that_equals_a_table_stays_as_it_is():
    t, weights = np.arange(4.0), np.array([0.3, 0.1, 0.4, 0.2])
    model = pp.Model(lambda t, x, p: p["a"] - weights, species=list("wxyz"), params={"a": 0})
    for values in (weights.copy(), weights[::-1]):
        run = pp.simulate(model.with_params(a=Table(t, values)), np.ones(4), 3)
        assert run.backend == "llvm"
        np.testing.assert_allclose(run.log_y, np.trapezoid(values) - 3 * weights, atol=1e-9)
