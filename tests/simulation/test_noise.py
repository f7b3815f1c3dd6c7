"""Noisy paths and risks, against closed forms."""

import concurrent.futures
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.extend.random import threefry_2x32
from scipy import linalg, stats

import jaxpp as pp
from jaxpp.engine import jobs
from jaxpp.engine.stepping.noise import brownian, increments
from jaxpp.modeling.language.files import from_tables
from jaxpp.simulation import noisy_fates
from tests.questions import check, questions
from tests.support import DATA, assert_mean, noisy

LOGISTIC, GEOMETRIC = noisy("logistic"), noisy("geometric")
slow = pytest.mark.slow


@questions("noise", quick=("logistic", "geometric", "feller"))
def test_known_answers(path, case):
    check(path, case)


@given(st.lists(st.integers(0, 2**32 - 1), min_size=4, max_size=4))
def test_the_generator_is_threefry(words):
    words = jnp.array(words, jnp.uint32)
    assert np.array_equal(
        brownian.threefry(words[:2], *words[2:]), threefry_2x32(words[:2], words[2:])
    )


@slow
def test_paths_are_brownian_inside_a_cell_and_across_cells():
    parts, key = np.array([1 / 1024, 0.3125, 0.5, 0.828125, 1]), (jnp.uint32(1), jnp.uint32(2))
    path = jax.vmap(jax.vmap(lambda n, s: brownian.within(key, n, s, 3), (None, 0)), (0, None))
    steps = np.diff(path(np.arange(-20_000.0, 20_000), parts), axis=1, prepend=0)
    z = (steps / np.sqrt(np.diff(parts, prepend=0))[:, None]).reshape(-1, 30)
    assert abs(np.cov(z.T) - np.eye(30)).max() < 0.035
    assert stats.kstest(z.ravel(), "norm").pvalue > 1e-3


@pytest.mark.parametrize("variance", [1e-4, 0.3, 1.5, 1.6, 40])
def test_a_demographic_increment_keeps_the_mean_and_the_variance(variance):
    z = np.linspace(-9, 9, 100_001)
    factor, weights = (
        np.asarray(increments.demographic_factor(variance, z)),
        stats.norm.pdf(z) * 18e-5,
    )
    assert [weights @ factor, weights @ (factor - 1) ** 2] == pytest.approx([1, variance], rel=1e-5)


def test_a_path_depends_on_the_seed_the_member_and_the_replicate_alone(tmp_path):
    starts, t = np.linspace(0.5, 6, 9)[:, None], [0.3, 2, 7.77]
    y = pp.simulate(LOGISTIC, starts, t, seed=5, replicates=7).y
    assert y.shape == (9, 7, 3, 1) and len(np.unique(y)) == y.size
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        for options in (
            {"chunk": 5},
            {"threads": 1},
            {"executor": pool},
            {"store": tmp_path / "s"},
        ):
            assert np.array_equal(
                pp.simulate(LOGISTIC, starts, t, seed=5, replicates=7, **options).y, y
            )
    assert np.array_equal(pp.simulate(LOGISTIC, starts[:4], t, seed=5, replicates=3).y, y[:4, :3])
    times = np.union1d(t, np.linspace(0, 11, 300))
    dense = pp.simulate(LOGISTIC, starts, times, seed=5, replicates=7).y
    assert np.array_equal(dense[:, :, np.isin(times, t)], y)
    assert not np.isin(pp.simulate(LOGISTIC, starts, t, seed=6, replicates=7).y, y).any()


@slow
@pytest.mark.parametrize("name", ["gompertz_pair", "seasonal_harvest", "feller"])
def test_nor_on_the_back_end(name):
    ours, xla = (
        pp.simulate(noisy(name), t=[0.3, 4.4], seed=5, replicates=40, backend=b).y
        for b in ("llvm", "xla")
    )
    np.testing.assert_allclose(ours, xla, 1e-7)


def test_a_drawn_seed_is_recorded_and_resumes_its_store(tmp_path):
    first, second = (pp.simulate(LOGISTIC, t=2) for _ in range(2))
    assert first.y != second.y and pp.simulate(LOGISTIC, t=2, seed=first.seed).y == first.y
    assert pp.load(pp.save(first, tmp_path / "run.nc")).seed == first.seed
    call = dict(t=2, replicates=300, store=tmp_path / "run.zarr", chunk=128)
    y = np.array(pp.simulate(LOGISTIC, **call).y)
    (tmp_path / "run.zarr/y/c/1/0").unlink()
    assert np.array_equal(pp.simulate(LOGISTIC, **call).y, y)
    with pytest.raises(pp.JaxppError, match="seed"):
        pp.simulate(LOGISTIC, **call, seed=1)


def test_a_saved_seed_gives_its_paths_again():
    saved = pp.load(DATA / "formats" / "1" / "noisy_run.json")
    again = pp.simulate(saved.model, t=saved.t, seed=saved.seed, replicates=2)
    np.testing.assert_allclose(again.y, saved.y, 1e-5)


def test_members_can_share_their_noise():
    r, sigma = np.array([0.1, 3, -1]), np.array([0.2, 1.5, 0.7])
    run = pp.simulate(
        GEOMETRIC, [1], 2.7, {"r": r, "sigma": sigma}, replicates=5, shared_noise=True
    )
    luck = (run.log_y[..., 0].T - (r - sigma**2 / 2) * 2.7) / sigma
    assert np.ptp(luck, axis=1).max() < 1e-4 < np.ptp(luck, axis=0).min()
    assert run.to_xarray().y.dims == ("member", "replicate", "species")


def order(errors):
    return -np.polyfit(np.arange(len(errors)), np.log2(np.abs(errors)), 1)[0]


@slow
def test_the_strong_order_is_1_and_the_weak_order_2():
    def ends(halvings):
        return pp.simulate(LOGISTIC, [1], 4, seed=1, replicates=500, dt=0.5, halvings=halvings).y

    exact = ends(10)
    misses = [abs(ends(k) - exact).mean() for k in range(3, 7)]
    assert order(misses) == pytest.approx(1, abs=0.1)

    def variance(halvings):
        t = np.arange(16, 100, 2)
        return pp.simulate(
            LOGISTIC, [3], t, seed=1, replicates=2000, dt=0.5, halvings=halvings
        ).y.var()

    assert order(np.diff([variance(k) for k in range(4)])) == pytest.approx(2, abs=0.25)


def test_a_start_at_rest_or_a_brief_run_still_has_its_noise():
    tables = {"derivatives": {"x": "-r*x"}, "noise": {"x": 1}, "parameters": {"r": 1}}
    model = from_tables(tables | {"signed": ["x"], "initial": {"x": 0}})
    for r, t in (1e-12, 5), (1e-200, 5), (1, 1e-9):
        assert_mean(pp.simulate(model, t=t, params={"r": r}, seed=1, replicates=4000).y ** 2 / t, 1)


def test_the_bias_can_be_seen_and_follows_the_accuracy():
    coarse, usual = (
        pp.step_bias(LOGISTIC, t=20, seed=1, replicates=8000, **o) for o in ({"dt": 1}, {})
    )
    assert abs(coarse.variance_bias) > 4 * coarse.variance_error
    assert abs(usual.variance_bias) < 1e-3 * usual.variance + 3 * usual.variance_error
    assert usual.path_error < coarse.path_error / 10


def test_without_any_noise_a_member_is_as_exact_as_ever():
    y = pp.simulate(LOGISTIC, t=3, params={"sigma": [0, 1]}, rtol=1e-10).y
    assert y[0, 0] == pytest.approx(5 / (1 + 4 * np.exp(-3)), rel=1e-9)


def test_logarithms_stay_exact_and_zero_is_for_ever():
    assert_mean(
        pp.simulate(GEOMETRIC, [1], 400, {"r": -5}, seed=1, replicates=200).log_y, -5.045 * 400
    )
    y = pp.simulate(noisy("feller"), t=np.linspace(0, 3, 101), seed=1, replicates=8000).y[..., 0]
    assert y.min() == 0 and (np.diff((y == 0) * 1) >= 0).all()
    assert_mean(y[:, -1] == 0, np.exp(-1.2 / (1 - np.exp(-0.9))))


def moments_of(tables, t, count=20_000):
    return pp.simulate(from_tables(tables), t=t, seed=2, replicates=count).y


@slow
def test_life_stages_have_the_moments_of_their_linear_equations():
    stages = {"j": "2*a - 1.5*j", "a": "0.5*j - 0.6*a"}
    y = moments_of(
        {"derivatives": stages, "noise": {"j": "0.5*j", "a": "0.2*a"}, "initial": {"j": 0, "a": 1}},
        2,
    )
    A, eye = np.array([[-1.5, 2], [0.5, -0.6]]), np.eye(2)
    second = linalg.expm(2 * (np.kron(A, eye) + np.kron(eye, A) + np.diag([0.25, 0, 0, 0.04])))[
        :, 3
    ]
    for samples, right in zip(
        (*y.T, y[:, 0] ** 2, y.prod(1)), (*linalg.expm(2 * A)[:, 1], *second)
    ):
        assert_mean(samples, right)


@slow
@pytest.mark.parametrize("rate", [0.01, 1, 3000])
def test_immigration_with_demographic_noise_has_its_gamma_law_in_any_unit(rate):
    tables = {"derivatives": {"x": f"{rate}*(0.3 - x)"}, "noise": {"x": f"sqrt({rate}*x)"}}
    y = moments_of(tables | {"initial": {"x": 0}}, 12 / rate)
    assert_mean(y, 0.3)
    assert_mean((y - 0.3) ** 2, 0.15)


@slow
def test_a_fast_variable_beside_a_slow_one_and_sizes_that_change_with_time():
    tables = {
        "derivatives": {"fast": "-200*fast", "x": "0", "z": "0"},
        "noise": {"fast": 20, "x": "x*sin(20*t)", "z": "z*(t > 0.333)"},
        "initial": {"fast": 0, "x": 1, "z": 1},
    }
    fast, x, z = moments_of(tables, 1).T
    assert_mean(fast**2, 1)
    assert_mean(np.log(z), -0.667 / 2)
    x = moments_of({"growth": {"x": 0}, "noise": {"x": "0.3*sin(20*t)"}, "initial": {"x": 1}}, 10)
    assert_mean((np.log(x) - np.log(x).mean()) ** 2, 0.09 * (5 - np.sin(400) / 80))


def first_passage(t, depth, drift, sigma):
    below = stats.norm.cdf((np.array([[-1], [1]]) * drift * t - depth) / (sigma * np.sqrt(t)))
    return below[0] + np.exp(-2 * drift * depth / sigma**2) * below[1]


@slow
def test_an_event_on_a_condition_is_found_along_the_path():
    stop = {"when": "x < 0.6", "stop": True}
    run = pp.simulate(
        from_tables({"growth": {"x": 0.1}, "noise": {"x": 0.3}, "events": [stop]}),
        [1],
        10,
        seed=1,
        replicates=20_000,
    )
    assert run.ok.all()
    assert_mean(run.events.counts, first_passage(10, -np.log(0.6), 0.055, 0.3)[0])


@slow
def test_a_switch_under_noise_and_a_total_that_it_keeps():
    y = moments_of(
        {
            "derivatives": {"x": "where(x > 0, -1, 1)"},
            "noise": {"x": 1},
            "signed": ["x"],
            "initial": {"x": 1},
        },
        20,
    )
    assert_mean(abs(y), 0.5)
    sick = {
        "derivatives": {"S": "0.5*I - S*I", "I": "S*I - 0.5*I"},
        "initial": {"S": 0.8, "I": 0.2},
    }
    y = moments_of(
        sick | {"noise": dict.fromkeys("SI", "0.5*S*I"), "correlations": {"S,I": -1}}, 50, 100
    )
    np.testing.assert_allclose(y.sum(1), 1, 1e-5)


def test_risk_over_times_and_parameters():
    t, sigma = np.array([0.3, 1, 4.4, 10]), [0.2, 0.5]
    risk = pp.extinction_risk(
        GEOMETRIC, [2], t, pp.grid(sigma=sigma), threshold=1.7, seed=1, replicates=40_000
    )
    right = np.array([first_passage(t, np.log(2 / 1.7), 0.1 - s**2 / 2, s) for s in sigma])
    assert (abs(risk.probability[..., 0] - right) < 4 * risk.error[..., 0]).all()
    np.testing.assert_allclose(risk.distribution.sum(1), risk.probability[:, -1])
    median = risk.quantile(0.5)[1]
    assert first_passage(median, np.log(2 / 1.7), -0.025, 0.5) == pytest.approx(0.5, abs=0.015)
    run = pp.simulate(GEOMETRIC, [2], t, {"sigma": 0.5}, threshold=1.7, seed=1, replicates=10_000)
    assert_mean(run.first_below <= 1, right[1, 1])
    assert ((run.y >= 1.7) | (run.first_below[:, None] <= t[:, None])).all()


def test_risk_of_extinction_itself_and_from_below_the_threshold():
    risk = pp.extinction_risk(noisy("feller"), [[2], [0]], 3, seed=1)
    assert risk.probability[:, 0] == pytest.approx(
        [np.exp(-1.2 / (1 - np.exp(-0.9))), 1], abs=0.014
    )


@slow
def test_the_chance_of_extinction_under_pulses_has_no_visible_bias():
    tables = {"derivatives": {"n": "0.4*n"}, "noise": {"n": "sqrt(2*n)"}}
    model = from_tables(tables | {"events": [{"every": 1, "set": {"n": "n/2"}}]})
    clock = sum((2 / np.exp(0.4)) ** k for k in range(4)) * (1 - np.exp(-0.4)) / 0.4
    risk = pp.extinction_risk(model, [5], 4, seed=1, replicates=200_000)
    assert abs(risk.probability - np.exp(-5 / clock)) < 3 * risk.error


def test_memory_does_not_grow_with_the_replicates(monkeypatch):
    """A thread may hold a chunk more or less, so the bound is on the bytes for each replicate."""

    def peak(count):
        tracemalloc.start()
        pp.extinction_risk(GEOMETRIC, t=0.1, threshold=1, replicates=count, threads=1)
        return tracemalloc.get_traced_memory()[1], tracemalloc.stop()

    monkeypatch.setattr(jobs, "cores", lambda: 1)  # the chunks grow with the cores
    _, few, many = (peak(count)[0] for count in (10, 20_000, 1_020_000))
    assert (many - few) / 1e6 < 1


@slow
def test_few_random_walks_pass_for_holding_or_dying():
    walks = (
        np.random.default_rng(0).normal(size=(32 * 16, 20_000, 1)).cumsum(0).reshape(32, 16, -1, 1)
    )
    fate, _ = noisy_fates.judge(LOGISTIC.dynamics(), walks[:, -1], walks.max(1), 1.0)
    assert (fate == pp.Fate.PERSISTING).mean() < 0.01 and (fate == pp.Fate.DYING).mean() < 1e-3
    run = pp.simulate(LOGISTIC, t=400, params={"sigma": [0.5, 2.2]}, seed=1, replicates=100)
    assert (run.fate[..., 0] == [[pp.Fate.PERSISTING], [pp.Fate.DYING]]).mean(1).min() > 0.95


@slow
def test_solve_is_differentiable_along_its_path():
    def end(sigma, key, model=LOGISTIC):
        return pp.solve(model, t=3.3, params={"sigma": sigma}, key=key, dt=0.05).log_y[0]

    key = jax.random.key(3)
    slope = (end(0.8 + 1e-5, key) - end(0.8 - 1e-5, key)) / 2e-5
    assert jax.grad(end)(0.8, key) == pytest.approx(float(slope), rel=1e-5)
    logs, slopes = jax.jit(
        jax.vmap(jax.value_and_grad(lambda s, k: end(s, k, GEOMETRIC)), (None, 0))
    )(0.3, jax.random.split(key, 2000))
    np.testing.assert_allclose(
        slopes, (logs - np.log(2) - 0.055 * 3.3) / 0.3 - 0.3 * 3.3, atol=1e-8
    )
    assert_mean((logs - logs.mean()) ** 2, 0.09 * 3.3)
    with pytest.raises(pp.JaxppError, match="no derivative by T"):
        jax.grad(lambda T: pp.solve(noisy("seasonal_harvest"), t=3, params={"T": T}, key=key).y[0])(
            2.0
        )
    with pytest.raises(pp.JaxppError, match="key"):
        pp.solve(LOGISTIC, t=1)


@slow
def test_a_python_model_keeps_its_noise_in_a_file(tmp_path):
    model = pp.Model(
        lambda t, x, p: 1 - x, species=("a", "b"), params={"s": 0.3}, initial=(1, 2),
        noise=lambda t, x, p: p["s"] * jnp.array([1.0, 2.0]), correlations={("b", "a"): 1},
    )  # fmt: skip
    again = pp.load(pp.save(model, tmp_path / "model.toml"))
    assert dict(again.correlations) == {"a,b": 1} and list(again.noise) == ["a", "b"]
    assert "noise" in str(again) and again.without_noise().noise is None
    np.testing.assert_allclose(*(pp.simulate(m, t=1, seed=1).y for m in (model, again)))


@pytest.mark.parametrize(
    ("entries", "words"),
    [
        ({"noise": {"w": 1}}, "Unknown variable"),
        ({"noise": {"x": "sigma"}}, "sigma"),
        ({"noise": {"x": 1}, "correlations": {"x,y": 0.5}}, "has no noise"),
        ({"correlations": {"x,x": 0.5}}, "two variables"),
        ({"correlations": {"x,y": 1.01}}, "from -1 to 1"),
        ({"correlations": {"x,y": 0.5, "y, x": 0.5}}, "twice"),
        ({"correlations": {"x,y": "x"}}, "constant"),
        ({"correlations": {"x,y": 0.9, "y,z": 0.9}}, "contradict"),
    ],
)
def test_bad_noise_is_refused(entries, words):
    with pytest.raises(pp.JaxppError, match=words):
        from_tables({"growth": dict.fromkeys("xyz", 1), "noise": dict.fromkeys("xyz", 1)} | entries)


def test_bad_options_are_refused():
    for options in (
        {"dt": 0},
        {"replicates": 0},
        {"seed": -1},
        {"dt": 1, "accuracy": 0.1},
        {"replicates": 2**31},
    ):
        with pytest.raises(pp.JaxppError, match=next(iter(options))):
            pp.simulate(LOGISTIC, t=1, **options)
    with pytest.raises(pp.JaxppError, match="from -1 to 1"):
        pp.simulate(noisy("gompertz_pair"), t=1, params={"rho": [0, 2]})
    with pytest.raises(pp.JaxppError, match="threshold"):
        pp.extinction_risk(LOGISTIC, t=1)


@pytest.mark.slow
def test_the_risk_of_a_growing_herd_that_starts_beside_its_threshold():
    herd = pp.Model(lambda t, x, p: (0.3,), species=["whale"], noise={"whale": 0.1})
    starts = np.array([100, 100.1, 101, 103])
    risk = pp.extinction_risk(herd, starts[:, None], [10], threshold=100, seed=2, replicates=40_000)
    right = (100 / starts) ** (2 * 0.295 / 0.01)
    assert (abs(risk.probability.ravel() - right) <= 3 * risk.error.ravel()).all()
