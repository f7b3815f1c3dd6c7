import numpy as np

from jaxpp.fitting.objective import Linear
from jaxpp.fitting.search.marquardt import minimize


def two_wells(theta, _):
    """(x² - 1)² + (x - 1)² / 100 + 1: lowest at 1, and with a higher well near -1."""
    x = theta[:, 0]
    values = np.column_stack([x**2 - 1, (x - 1) / 10, np.ones_like(x)])
    slopes = np.column_stack([2 * x, np.full_like(x, 0.1), np.zeros_like(x)])
    return Linear((values**2).sum(1), -values, slopes[..., None])


def descend(starts, **options):
    return minimize(two_wells, np.array(starts)[:, None], -np.inf, np.inf, 99, 1e-12, **options)


def test_each_start_reaches_the_bottom_of_its_own_well():
    found = descend([0.5, 9, -0.5, -30])
    assert found.converged.all()
    np.testing.assert_allclose(found.theta[:, 0], [1, 1, *[-0.5 - 0.245**0.5] * 2], atol=1e-5)


def test_a_late_rival_bound_for_a_better_well_is_not_given_up():
    found = descend([-1, -1, -1, 30], rivals=3).best(1)
    np.testing.assert_allclose(found.theta, 1, atol=1e-5)


def test_a_rival_bound_for_a_worse_well_is_given_up():
    assert np.isinf(descend([1, 1, 1, -30], rivals=3).cost).tolist() == [0, 0, 0, 1]
