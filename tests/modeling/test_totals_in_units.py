"""A conserved total is found whole, whatever the units of its variables."""

import numpy as np
import pytest

from tests.support import written


@pytest.mark.parametrize("quota", [1e-15, 1e-9, 1, 1e9, 1e15])
def test_a_predator_with_stages_that_is_counted_in_heads(quota):
    model = written(
        "derivatives",
        {"q": quota, "e": 0.5 / quota},
        nutrient="(1 - e*q)*q*algae*adult + q*2*(young + adult) - nutrient*algae",
        adult="0.5*young - 2*adult",
        young="e*q*algae*adult - 2.5*young",
        algae="nutrient*algae - q*algae*adult",
    )
    np.testing.assert_allclose(model.conserved(), [[1, quota, quota, 1]], 1e-12)
