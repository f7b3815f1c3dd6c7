"""Indices and elasticities, against closed forms and SciPy."""

import numpy as np
import pytest
from scipy import stats

import jaxpp as pp
from jaxpp.decisions import indices

slow = pytest.mark.slow
GROWING = pp.Model({"N": "r"}, params={"r": 0.1, "N0": 5, "a": 1, "b": 1, "c": 1}, initial=["N0"])
ISHIGAMI = "sin(a)*(1 + 0.1*c^4) + 7*sin(b)^2"
ANGLES = dict.fromkeys("abc", (-np.pi, np.pi))
FIRST, TOTAL = np.array([0.313905, 0.442411, 0]), np.array([0.557589, 0.442411, 0.243684])


def test_ishigamis_indices_lie_within_errors_that_are_honest():
    misses = []
    for seed in range(20):
        found = pp.sensitivity(GROWING, ISHIGAMI, over=ANGLES, t=1, samples=2048, seed=seed)
        misses.append((found.estimates[:, :2].T - [FIRST, TOTAL]) / found.estimate_errors[:, :2].T)
    assert 0.7 < np.std(misses) < 1.5 and abs(np.mean(misses)) < 0.4
    found = pp.sensitivity(GROWING, ISHIGAMI, over=ANGLES, t=1, seed=1)
    assert found.estimate_errors[:, :2].max() <= 0.005


def test_a_partial_rank_correlation_is_that_of_the_residuals():
    rng = np.random.default_rng(0)
    x = rng.uniform(size=(8, 50, 3))
    y = np.exp(3 * x[..., 0]) - 4 * x[..., 1] + rng.normal(size=(8, 50))
    ranks = stats.rankdata(np.column_stack([x.reshape(-1, 3), y.ravel()]), axis=0)
    rest = np.column_stack([np.ones(400), ranks[:, [0, 2]]])
    left = ranks[:, [1, 3]] - rest @ np.linalg.lstsq(rest, ranks[:, [1, 3]])[0]
    assert indices.partial_rank_correlations(x, y)[0, 1] == pytest.approx(np.corrcoef(left.T)[0, 1])


def test_distributions_and_a_tied_start():
    over = {"r": stats.norm(0.1, 0.03), "N0": stats.lognorm(0.4, scale=5)}
    found = pp.sensitivity(GROWING, "log(final(N))", over=over, t=10, seed=1)
    assert np.allclose([*found.first.values(), *found.total.values()], [0.36, 0.64] * 2, atol=0.015)
    assert np.allclose([*found.elasticity.values()], 1 / (1 + np.log(5)), 1e-6)


@slow
@pytest.mark.parametrize(
    ("model", "quantity", "right"),
    [
        # The trough comes right after an event, whose time moves with both parameters.
        (
            pp.Model(
                {"N": "r"}, params={"r": 1, "top": 4}, initial=[3],
                events=[pp.Event(when="N > top", set={"N": "N/4"})],
            ),
            "lowest(N)",
            {"r": 0, "top": 1},
        ),
        (
            pp.Model({"N": "1 - N/K - 0.9*(N > B)"}, params={"K": 100, "B": 60}, initial=[100]),
            "mean(0.9*N*(N > B))",
            {"K": 1.5, "B": -0.5},
        ),
        (pp.Model(next={"N": "R*N"}, params={"R": 1.1}, initial=[1]), "highest(N)", {"R": 25}),
        (
            pp.Model({"N": "1 - N(t - tau)/K"}, params={"K": 5, "tau": 0.3}, initial=[5]),
            "mean(N)",
            {"K": 1, "tau": 0},
        ),
    ],
)  # fmt: skip
def test_elasticities_through_events_slides_maps_and_lags(model, quantity, right):
    over = {name: model.params[name] * np.array([0.95, 1.05]) for name in right}
    asked = dict(over=over, t=5, transient=20, samples=512, seed=1)
    assert pp.sensitivity(model, quantity, **asked).elasticity == pytest.approx(right, abs=1e-5)


@slow
def test_under_noise_the_quantity_is_a_mean_over_paths():
    model = pp.Model({"N": "r"}, params={"r": 0.2, "s": 0.3}, initial=[1], noise={"N": "s"})
    over = {"r": (0.1, 0.3), "s": (0.1, 0.5)}
    found = pp.sensitivity(model, "final(log(N))", over=over, t=10, samples=512, seed=1)
    share = (0.2**2 / 12) / (0.2**2 / 12 + np.var(np.linspace(0.1, 0.5, 10001) ** 2 / 2))
    assert abs(found.first["r"] - share) < 4 * found.errors["first"]["r"] < 0.15
    assert abs(found.elasticity["r"] - 0.2 / 0.155) < 4 * found.errors["elasticity"]["r"] < 0.4


@slow
def test_failures_are_counted_and_a_flat_quantity_has_no_indices():
    model = pp.Model(derivatives={"N": "a*N^2"}, params={"a": 0.1, "b": 1}, initial=[1])
    with pytest.warns(pp.JaxppWarning, match="blew up.*biased"):
        found = pp.sensitivity(model, "b/final(N)", over={"a": (0, 1.25)}, t=1, samples=256, seed=1)
    assert found.failed / found.runs == pytest.approx(0.2, abs=0.02) and "blew up" in str(found)
    assert pp.plot(found, "scatter").axes[0].get_legend()
    with pytest.warns(pp.JaxppWarning, match="does not vary"):
        found = pp.sensitivity(model, "final(N)", over={"b": (0, 1)}, t=1, seed=1)
    assert np.isnan(found.total["b"]) and found.elasticity == {"b": 0}


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ({"over": {"N": (1, 2)}}, "tie that"),
        ({"over": {"R": (1, 2)}}, "Did you mean 'r'"),
        ({"over": {"r": (2, 1)}}, "low below high"),
        ({"over": {"r": stats.norm(0, -1)}}, "no quantiles"),
        ({"over": ["r"]}, "a range or"),
        ({"over": {"r": (1, 2)}, "params": {"r": 1}}, "over= and in params="),
        ({"over": {"r": (1, 2)}, "params": {"a": [1, 2]}}, "one value of a"),
        ({"over": {"r": (1, 2)}, "y0": [[1], [2]]}, "one start"),
        ({"over": {"r": (1, 2)}, "samples": 10**12}, "fewer samples"),
    ],
)
def test_bad_arguments_are_refused(arguments, said):
    with pytest.raises(pp.JaxppError, match=said):
        pp.sensitivity(GROWING, "final(N)", t=1, **arguments)
