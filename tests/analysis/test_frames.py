"""The outermost columns of a frame give what the whole frame does."""

import sys

import numpy as np
import pytest

import jaxpp as pp
from jaxpp.analysis.exponents.frames import Framed
from tests.support import slow_unless


@pytest.mark.parametrize(
    "name", ["rosenzweig_macarthur", pytest.param("hastings_powell", marks=slow_unless(False))]
)
def test_the_running_means_agree(name, monkeypatch):
    model = pp.models.get(name)
    quick = pp.lyapunov(model, t=60, transient=0).history
    monkeypatch.setattr(sys.modules["jaxpp.analysis.exponents.lyapunov"], "framed", Framed)
    np.testing.assert_allclose(quick, pp.lyapunov(model, t=60, transient=0).history, atol=1e-4)
