"""`draws=` as arrays, against closed forms. Those of fits are tested with the fits."""

import numpy as np
import pytest
from scipy import stats

import jaxpp as pp
from jaxpp.engine.draws import Drawn
from tests.support import written

RATES = np.random.default_rng(0).normal(0.06, 0.05, 400)
PLAIN = written(params={"r": 0.06, "h": 0, "start": 100}, initial=["start"], owl="r - h")
NOISY = written(
    params={"r": 0.06, "h": 0}, initial=[100], entries={"noise": {"owl": 0.2}}, owl="r - h"
)


def test_the_draws_are_a_last_axis_beside_a_sweep():
    harvests, starts = np.array([0, 0.1, 0.2]), np.linspace(50, 150, 400)
    run = pp.simulate(PLAIN, t=[0, 10], params={"h": harvests}, draws={"r": RATES, "start": starts})
    np.testing.assert_allclose(run.y[..., 1, 0], starts * np.exp(10 * (RATES - harvests[:, None])))
    assert run.to_xarray().y.dims == ("h", "replicate", "t", "species") and "draws of r" in str(run)
    twice = pp.simulate(PLAIN, [[1], [2]], 10, draws={"r": RATES[:3]}, replicates=6)
    np.testing.assert_allclose(twice.y[..., 0], np.outer([1, 2], np.exp(10 * RATES[:3]).repeat(2)))
    held = pp.simulate(PLAIN, t=10, params={"r": 0.0}, draws={"r": RATES})
    assert held.y.shape == (400, 1) and np.allclose(held.y, 100)
    band = pp.summarize(PLAIN, t=[10], quantiles=[0.1], draws={"r": RATES})
    assert band.y.item() == pytest.approx(100 * np.exp(10 * np.sort(RATES)[39]), 1e-3)


@pytest.mark.slow
def test_a_risk_is_over_the_draws_too():
    drift, width, drop = RATES - np.array([[0.02], [0.07]]), 0.2 * np.sqrt(50), np.log(10)
    right = stats.norm.cdf((-drop - 50 * drift) / width)
    right += np.exp(-2 * drift * drop / 0.04) * stats.norm.cdf((50 * drift - drop) / width)
    risk = pp.extinction_risk(
        NOISY, t=50, params={"h": [0, 0.05]}, threshold=10, draws={"r": RATES}, seed=1
    )
    assert (abs(risk.probability[:, 0] - right.mean(1)) < 4 * risk.error[:, 0]).all()
    assert list(risk.params) == ["h"] and risk.settings["paths"] == 10_000
    certain = pp.extinction_risk(PLAIN, t=[30, 50], threshold=80, draws={"r": RATES})
    np.testing.assert_allclose(
        certain.probability[:, 0], [(RATES * t < np.log(0.8)).mean() for t in (30, 50)]
    )


@pytest.mark.slow
def test_the_error_of_a_risk_allows_for_draws_that_are_alike():
    class Sticky:
        def drawn(self, count, rng, needs_start):
            return Drawn({"r": RATES[:80].repeat(count // 80)}, sample=count)

    risk = pp.extinction_risk(PLAIN, t=50, threshold=80, draws=Sticky(), replicates=4000)
    share = (RATES[:80] * 50 < np.log(0.8)).mean()
    assert risk.error[0] == pytest.approx(np.sqrt(share * (1 - share) / 80), 0.4)


@pytest.mark.slow
def test_a_store_resumes_only_the_same_draws(tmp_path):
    def stored(rates):
        return pp.simulate(NOISY, t=5, draws={"r": rates}, store=tmp_path / "run.zarr")

    np.testing.assert_array_equal(stored(RATES).y, stored(RATES).y)
    with pytest.raises(pp.JaxppError, match="another run"):
        stored(RATES + 0.01)


@pytest.mark.parametrize(
    ("draws", "message"),
    [
        ([0.1, 0.2], "dict of equally long"),
        ({"r": [0.1], "h": [0, 1]}, "equally long"),
        ({"r": 0.1}, "first axis"),
        ({"r": [0.1, np.nan]}, "draws of r"),
        ({"owl(t0)": [1, 2]}, "posterior itself"),
    ],
)
def test_bad_draws(draws, message):
    with pytest.raises(pp.JaxppError, match=message):
        pp.simulate(PLAIN, t=1, draws=draws)
