"""Several sources of noise, which variables may share, and noise of two kinds."""

import numpy as np
import pytest
from scipy.stats import norm

import jaxpp as pp

pytestmark = pytest.mark.slow

SHARED = """
[parameters]
sigma = 0.3
[{table}]
a = "0"
b = "0"
c = "0"
[noise]
a = {{ weather = "sigma{a}", own = "0.4{a}" }}
b = {{ weather = "-0.2{b}" }}
c = "0.1{c}"
"""


@pytest.mark.parametrize("table", ["growth", "derivatives"])
def test_sources_add_up_and_are_shared_by_name(table, tmp_path):
    factors = {name: f"*{name}" * (table == "derivatives") for name in "abc"}
    (tmp_path / "model.toml").write_text(SHARED.format(table=table, **factors))
    model = pp.load_model(pp.save(pp.load_model(tmp_path / "model.toml"), tmp_path / "again.toml"))
    assert set(model.structure()["roles"].values()) == {"species"}
    logs = pp.simulate(model, [1e9, 1, 1e-9], 2, seed=1, replicates=40_000).log_y
    exact = 2 * np.array([[0.25, -0.06, 0], [-0.06, 0.04, 0], [0, 0, 0.01]])
    scale = np.sqrt(np.outer(np.diag(exact), np.diag(exact)))
    assert abs((np.cov(logs.T) - exact) / scale).max() < 0.025
    assert logs.mean(0) == pytest.approx(np.log([1e9, 1, 1e-9]) - np.diag(exact) / 2, abs=0.012)


def test_a_shared_source_can_keep_a_total():
    model = pp.Model(
        derivatives=lambda t, x, p: (x[1] - x[0] * x[1], x[0] * x[1] - x[1]),
        species=["S", "I"],
        noise={"S": {"contact": "-0.2*S*I"}, "I": {"contact": "0.2*S*I"}},
    )
    assert len(model.conserved()) == 1
    run = pp.simulate(model, [2, 1], 5, seed=1, replicates=50)
    assert run.y.sum(-1) == pytest.approx(3, rel=1e-9)
    assert run.y[:, 0].std() > 0.05


def test_an_invader_loses_half_of_each_sources_variance():
    model = pp.Model(
        lambda t, x, p: (1 - x[0], x[0] - 0.8), species=["prey", "predator"],
        noise={"prey": {"weather": 0.4}, "predator": {"weather": 0.3, "own": 0.4}},
    )  # fmt: skip
    rate = pp.invasion_rates(model, [1, 0], 40_000, seed=1).rates[1]
    assert rate == pytest.approx(0.92 - 0.8 - 0.125, abs=0.008)


@pytest.mark.parametrize("size", ["0.5", "sqrt(0.25 + 1e-9/n)", {"a": "0.5", "b": "sqrt(1e-9/n)"}])
def test_a_trace_of_demographic_noise_changes_no_risk(size):
    model = pp.Model(lambda t, x, p: 0.2 + 0 * x, species="n", noise={"n": size})
    risk = pp.extinction_risk(model, [100], 20, threshold=5, seed=1, replicates=100_000)
    drift, depth, spread = 0.075, np.log(20), 0.5 * np.sqrt(20)
    exact = norm.cdf((-depth - 20 * drift) / spread)
    exact += np.exp(-2 * drift * depth / 0.25) * norm.cdf((20 * drift - depth) / spread)
    assert risk.probability[0] == pytest.approx(exact, abs=0.003)


def test_sources_and_correlations_are_not_mixed():
    with pytest.raises(pp.JaxppError, match="share a source"):
        pp.Model(
            lambda t, x, p: -x, species=["a", "b"], noise={"a": {"w": 1}, "b": 1},
            correlations={"a,b": 0.5},
        )  # fmt: skip
