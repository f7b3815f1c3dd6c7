import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxpp as pp
from jaxpp.engine.sampling import METHODS, recipe_of


def test_a_uniform_cloud_is_numpys():
    expected = np.random.default_rng(3).uniform([0, 1], [1, 5], (100, 2))
    np.testing.assert_allclose(pp.cloud([0, 1], [1, 5], n=100, seed=3), expected, rtol=1e-15)


@given(st.sampled_from(METHODS), st.integers(0, 99), st.integers(0, 2**32))
def test_a_member_does_not_depend_on_the_size_or_the_stretch(method, first, seed):
    small, huge = (pp.cloud([0.1, 1], [1, 5], n, seed, method) for n in (100, 10**8))
    np.testing.assert_array_equal(huge[first:100], small[first:])
    assert (small >= [0.1, 1]).all() and (small <= [1, 5]).all()


def test_a_log_uniform_cloud_fills_every_decade():
    logs = np.log10(pp.cloud([1e-4], [1], n=4000, method="log-uniform"))
    np.testing.assert_allclose(np.histogram(logs, np.arange(-4, 1))[0], 1000, rtol=0.1)


def test_an_edited_cloud_forgets_its_seed():
    y0 = pp.cloud([0], [1], n=5, seed=7)
    assert recipe_of(y0).seed == 7
    y0[0] = 0
    assert recipe_of(y0) is None


@pytest.mark.parametrize(
    "arguments",
    [
        ([2], [1]),
        ([0, 0], [1, 1, 1]),
        ([0], [1], 0),
        ([0], [1], 2.5),
        ([0], [1], 5, 0, "log-uniform"),
    ],
)
def test_bad_clouds(arguments):
    with pytest.raises(pp.JaxppError):
        pp.cloud(*arguments)
