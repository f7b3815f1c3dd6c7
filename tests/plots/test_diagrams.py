import numpy as np
import pytest

import jaxpp as pp
from tests.support import DATA


def test_the_solid_line_ends_at_the_hopf_point():
    result = pp.load(DATA / "formats" / "1" / "Continuation.json")
    [hopf] = [b.value for b in result.bifurcations if b.kind == "hopf"]
    lines = pp.plot(result).axes[0].lines
    [(x, y)] = [line.get_data() for line in lines if line.get_label() == "stable equilibrium"]
    assert x[np.isfinite(y)].max() == pytest.approx(hopf, abs=1e-12)
