"""Quantities, against closed forms and SciPy."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.integrate import solve_ivp

import jaxpp as pp

slow = pytest.mark.slow
GROWING = pp.Model({"N": "r"}, params={"r": 0.1, "half": "r/2"}, initial=[100])
CYCLING = pp.Model({"x": "1 - y", "y": "x - 1"}, initial=[3, 1])
GROUSE = pp.Model({"N": "0.1 - H"}, params={"H": 0.06}, initial=[100], noise={"N": 0.2})


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.floats(-3, 3).filter(lambda r: abs(r) > 0.01), st.floats(-12, 12), st.floats(0, 20))
def test_every_term_is_right_in_any_units_and_after_any_transient(r, decades, transient):
    first = 10**decades * np.exp(r * transient)
    last, asked = first * np.exp(5 * r), "integral(N)*mean(N)*lowest(N)/(highest(N)*final(N))"
    found = pp.measure(GROWING, asked, [10**decades], 5, {"r": r}, transient=transient).value
    right = ((last - first) / r) ** 2 / 5 * min(first, last) / (max(first, last) * last)
    assert found == pytest.approx(right, rel=1e-6, abs=0)


@slow
@pytest.mark.parametrize(
    ("quantity", "of_path", "tolerance"),
    [
        ("lowest(x) + highest(x*y)", lambda t, x, y: x.min() + (x * y).max(), 1e-7),
        ("highest(x*sin(40*t))", lambda t, x, y: (x * np.sin(40 * t)).max(), 1e-6),
        ("mean(x < 0.5)", lambda t, x, y: (x < 0.5).mean(), 1e-5),
        ("lowest(abs(x - 2)) + 1", lambda t, x, y: 1, 1e-7),
        ("mean(y*(t % 1 < 0.01))", lambda t, x, y: (y * (t % 1 < 0.01)).mean(), 1e-5),
    ],
)
def test_what_lies_between_the_steps_is_seen(quantity, of_path, tolerance):
    def field(t, u):
        return u * [1 - u[1], u[0] - 1]

    t = (np.arange(2_000_000) + 0.5) * 1e-5
    path = solve_ivp(field, (0, 20), [3, 1], "DOP853", dense_output=True, rtol=1e-12, atol=1e-14)
    right = of_path(t, *path.sol(t))
    assert pp.measure(CYCLING, quantity, t=20).value == pytest.approx(right, tolerance)


@slow
@pytest.mark.parametrize("quantity", ["mean(F*N)", "mean(0.9*N*(60 < N))"])
def test_a_harvest_that_slides_along_its_threshold_takes_the_surplus(quantity):
    rule = {"F": "where(N > 60, 0.9, 0)"}
    model = pp.Model({"N": "1 - N/100 - F"}, definitions=rule, initial=[100])
    assert pp.measure(model, quantity, t=10, transient=20).value == pytest.approx(24, 1e-7)


@slow
def test_pulses_are_counted_and_a_stop_ends_the_window():
    cull = pp.Event(every=1, set={"N": "N/2", "landed": "landed + N/2"})
    events = [cull, pp.Event(when="t > 5.5", stop=True)]
    model = pp.Model({"N": "log(2)"}, params={"landed": 0}, initial=[1], events=events)
    found = pp.measure(model, "final(landed) + 10*highest(N) + 100*final(t)*mean(1)", t=10)
    assert found.value == pytest.approx(5 + 20 + 550) and "stopped 100" in str(found)
    late = pp.measure(model, "final(N) + integral(N)", t=1, transient=8)
    assert late.value == pytest.approx(2**0.5)
    with pytest.warns(pp.JaxppWarning, match="fail"):
        assert np.isnan(pp.measure(model, "mean(N)", t=1, transient=8).value)
    with pytest.raises(pp.JaxppError, match=r"final\(landed\)"):
        pp.measure(model, "landed", t=10)


@slow
def test_a_stop_at_rest_cuts_no_integral_short():
    model = pp.Model({"N": "1 - N"}, initial=[1], events=[pp.Event(at_rest=1e-6, stop=True)])
    assert pp.measure(model, "integral(N)", t=7).value == pytest.approx(7)


@slow
def test_maps_lags_memories_and_groups():
    doubling = pp.Model(next={"N": "2*N"}, initial=[1])
    found = pp.measure(doubling, "integral(N) + 1000*highest(N)", t=3, transient=1)
    assert found.value == pytest.approx(2 + 4 + 8 + 16_000)
    past = dict(definitions={"b": "N(t - 1)"}, history={"N": "1 + t"}, signed=["N"])
    lagged = pp.Model(derivatives={"N": "-b"}, initial=[1], **past)
    assert pp.measure(lagged, "integral(b) + 10*highest(b)", t=1).value == pytest.approx(10.5)
    memory = dict(memories={"felt": {"of": "N", "mean": 2}}, history={"N": 0.5})
    steady = pp.Model(derivatives={"N": "0*felt"}, initial=[1], **memory)
    assert pp.measure(steady, "integral(felt)", t=2).value == pytest.approx(1 + np.exp(-1))
    rates, r = {"J": "2*A - J", "A": "J - A"}, 2**0.5 - 1
    staged = pp.Model(derivatives=rates, groups={"all": ["J", "A"]}, initial=[2**0.5, 1])
    assert pp.measure(staged, "integral(all)", t=9).value == pytest.approx(np.expm1(9 * r) / r**2)


@slow
def test_an_absent_species_is_zero_and_has_no_logarithm():
    assert pp.measure(GROWING, "mean(N > 0)", [[0], [1e-100]], 1).value.tolist() == [
        0,
        pytest.approx(1),
    ]
    with pytest.warns(pp.JaxppWarning, match="1 of 2 failed"):
        found = pp.measure(GROWING, "mean(log(N))", [[0], [1]], 2)
    assert np.isnan(found.value[0]) and found.value[1] == pytest.approx(0.1)


def test_a_dip_between_increments_counts_with_its_bridges_chance():
    found = pp.measure(GROUSE, "probability(lowest(N) < 10)", t=50, replicates=100_000, seed=1)
    drift, drop, width = 0.02, np.log(10), 0.2 * 50**0.5
    right = stats.norm.cdf((-drop - 50 * drift) / width)
    right += np.exp(-2 * drift * drop / 0.04) * stats.norm.cdf((50 * drift - drop) / width)
    assert abs(found.value - right) < 4 * found.error < 0.0025


@slow
def test_the_extreme_of_a_total_has_the_variance_of_its_correlated_parts():
    noise = dict(noise={"a": 1, "b": 2}, correlations={"a,b": -0.5}, signed=["a", "b"])
    model = pp.Model(derivatives={"a": "0", "b": "0"}, initial=[0, 0], **noise)
    found = pp.measure(model, "highest(a + b)", t=4, replicates=40_000, seed=1, dt=1)
    assert abs(found.value - np.sqrt(2 * 3 * 4 / np.pi)) < 4 * found.error


@slow
def test_two_policies_share_their_luck():
    found = pp.measure(GROUSE, "final(log(N))", t=10, params={"H": [0, 0.05]}, seed=1)
    gain = found.difference(0, 1)
    assert gain.value == pytest.approx(0.5) and gain.error < 1e-9 < 1e-3 < found.error[0]
    assert gain.ahead == 1 and np.allclose(gain.interval, 0.5)
    assert np.ptp(found.interval[0]) == pytest.approx(2 * 1.96 * 0.2 * 10**0.5, 0.05)


def test_draws_give_shares_and_an_interval_and_rounding_decides_no_tie():
    draws = {"r": np.linspace(-0.99, 0.99, 100)}
    assert pp.measure(GROWING, "probability(final(N) < 100)", t=1, draws=draws).value == 0.5
    assert pp.measure(GROWING, "probability(final(N) < 100)", t=1, params={"r": 0}).value == 0
    found = pp.measure(GROWING, "log(final(N)/100) - half", t=1, draws=draws)
    assert np.allclose(found.interval, np.quantile(draws["r"] / 2, [0.025, 0.975]))
    both = "probability(final(N) > 100 and r < 0.5)/probability(final(N) > 100)"
    assert pp.measure(GROWING, both, t=1, draws=draws).value == 0.5


@slow
def test_failed_paths_are_counted_and_too_many_leave_no_value():
    model = pp.Model(derivatives={"N": "a*N^2"}, params={"a": 0}, initial=[1])
    for count, is_known in ((1, True), (5, False)):
        with pytest.warns(pp.JaxppWarning, match="blew up"):
            found = pp.measure(
                model, "final(N)", t=2, draws={"a": [1] * count + [0] * (200 - count)}
            )
        assert found.failed == count / 200 and np.isfinite(found.value) == is_known


@slow
def test_a_dated_model_starts_at_its_own_time_and_workers_agree():
    model = pp.Model({"N": "0.1*(t > 2025)"}, initial=[1], t0=2020)
    here = pp.measure(model, "integral(N)", t=10)
    assert here.value == pytest.approx(5 + 10 * np.expm1(0.5))
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert pp.measure(model, "integral(N)", t=10, executor=pool).value == here.value


@pytest.mark.parametrize(
    ("quantity", "said"),
    [
        ("N", r"changes during a run.*mean\(N\)"),
        ("mean(lowest(N))", "cannot stand inside"),
        ("probability(N < 2)", "changes during a run"),
        ("probability(lowest(N))", "takes a condition"),
        ("mean(M)", "unknown name 'M'"),
        ("mean(N(t - 1))", r"\[definitions\]"),
        ("mean(N", "never closed"),
        ("__import__('os').getcwd()", "no meaning"),
        (len, "must be text"),
        (" + ".join(f"mean({k}*N)" for k in range(33)), "the limit is 32"),
    ],
)
def test_a_faulty_quantity_is_refused_with_its_cause(quantity, said):
    with pytest.raises(pp.JaxppError, match=said):
        pp.measure(GROWING, quantity, t=1)


@slow
def test_a_noisy_path_does_not_pass_the_threshold_of_its_cull():
    cull = pp.Event(when="N > 500", set={"N": "250"})
    deer = pp.Model({"N": "0.3"}, noise={"N": 0.3}, initial=[100], events=[cull])
    assert pp.measure(deer, "highest(N)", t=60, seed=1, replicates=500).value == pytest.approx(500)
    before = pp.simulate(deer, t=30, seed=1, replicates=500).events.before
    assert np.nanquantile(before, 0.97) < 505


def test_a_single_value_goes_to_a_table_and_back(tmp_path):
    pp.save(pp.measure(GROWING, "final(N)", t=5), tmp_path / "one.csv")
    assert pp.load(tmp_path / "one.csv").value == pytest.approx(100 * np.exp(0.5))


@slow
def test_a_comparison_in_an_extreme_sees_the_dips_of_a_noisy_path():
    bears = pp.Model({"N": "0.05"}, params={"s": 0.15}, noise={"N": "s"}, initial=[400])
    found = pp.measure(
        bears, "lowest(N > 200)", t=20, seed=1, params={"s": [0, 0.15]}, replicates=50_000
    )
    assert found.value == pytest.approx([1, 1 - 0.0647], abs=0.003)


@slow
def test_extremes_have_the_last_instant_and_a_state_on_a_threshold_is_not_past_it():
    assert pp.measure(GROWING, "highest(floor(t))", t=10).value == 10
    deer = GROWING.extended(events=[pp.Event(when="N >= 130", set={"N": "100"})])
    assert pp.measure(deer, "highest(N > 130) + 2*highest(N >= 130)", t=10).value == 2


def test_whether_a_noisy_path_spends_any_time_under_a_level_is_warned_of():
    model = pp.Model(derivatives={"N": "0.1*N"}, noise={"N": "0.2*N"}, initial=[1000])
    with pytest.warns(pp.JaxppWarning, match="use lowest or highest"):
        pp.measure(model, "probability(integral(N < 900) > 0)", t=5, seed=1, replicates=100)


@pytest.mark.slow
@pytest.mark.parametrize("sign", [">", ">="])
def test_every_term_sees_the_catch_that_holds_a_stock_on_its_reserve(sign):
    """At 400 the stock grows by 0.6*400*0.6 a year, and the open fishery would take 320."""
    cod = pp.Model(
        derivatives={"cod": "0.6*cod*(1 - cod/1000) - catch"},
        definitions={"catch": f"where(cod {sign} 400, 0.8*cod, 0)"},
        initial=[100],
    )
    for kind in ("lowest", "mean", "highest", "final"):
        assert pp.measure(cod, f"{kind}(catch)", t=5, transient=10).value == pytest.approx(
            144, 1e-6
        )


@pytest.mark.slow
@pytest.mark.parametrize(("question", "right"), [
    ("lowest(rats) < 2", 1), ("2 > final(rats)", 1), ("lowest(rats) >= few", 0),
    ("not lowest(rats) < few or final(t) < 0", 0), ("lowest(rats) < 1.9", 0),
])  # fmt: skip
def test_a_path_that_sets_off_an_event_has_passed_its_level(question, right):
    rats = pp.Model(
        {"rats": "-0.1"},
        params={"few": 2, "size": 0},
        noise={"rats": "size"},
        initial=[100],
        events=[pp.Event(when="rats < few", stop=True)],
    )
    ask = dict(t=100, params={"size": [0, 0.01]}, seed=1, replicates=200)
    assert pp.measure(rats, f"probability({question})", **ask).value.tolist() == [right] * 2


@pytest.mark.slow
@pytest.mark.parametrize(("start", "right"), [(100, [0.375, 0]), (0, [0, 0])])
def test_an_empty_past_has_no_births(start, right):
    seals = pp.Model(
        derivatives={"seal": "pups - 0.1*seal"},
        definitions={"pups": "0.2*seal(t - tau)"},
        params={"tau": 5},
        history={"seal": 0} if start else None,
        initial=[start],
    )
    found = pp.measure(seals, "mean(pups > 0)", t=8, params={"tau": [5, 10]})
    assert found.value == pytest.approx(right, abs=1e-7)
