"""Stochastic persistence, against closed forms and quadrature."""

from collections import Counter

import numpy as np
import pytest
from scipy import integrate, optimize, stats

import jaxpp as pp
from experiments.webs import noisy_chains
from jaxpp.modeling.language.files import from_tables
from tests.support import noisy, slow_unless, written

YES, NO, UNSURE = "permanent", "not permanent", "undetermined"


def build(table, equations, noise, **more):
    return from_tables({table: equations, "noise": noise, **more})


@pytest.mark.parametrize(
    "seeds", [range(0, 40, 4), pytest.param(range(200), marks=pytest.mark.slow)]
)
def test_random_food_chains(seeds):
    pairs = Counter(
        (pp.persistence(m).verdict, right) for m, right in map(noisy_chains.drawn, seeds)
    )
    print(pairs)
    assert not pairs[YES, NO] + pairs[NO, YES] and pairs[YES, YES] and pairs[NO, NO]
    assert pairs[UNSURE, YES] + pairs[UNSURE, NO] <= 0.05 * len(seeds)


def two_patch_rate(r1, r2, d, s):
    """The share in patch 1 has a stationary density, and the rate is a mean over it."""

    def weight(y):
        odds = np.log(y / (1 - y))
        return np.exp((r1 - r2) / s**2 * odds - d / s**2 / (y * (1 - y)))

    def growth(y):
        return r1 * y + r2 * (1 - y) - s**2 / 2 * (y**2 + (1 - y) ** 2)

    def density(y):
        return weight(y) / (y * (1 - y))

    return (
        integrate.quad(lambda y: growth(y) * density(y), 0, 1)[0] / integrate.quad(density, 0, 1)[0]
    )


def patches(r):
    equations = {"a": f"a*({r} - a) + 0.5*(b - a)", "b": f"b*({r - 0.2} - b) + 0.5*(a - b)"}
    return build("derivatives", equations, {"a": "a", "b": "b"})


def weather(c):
    equations = {"w": "-2*w", "x": f"x*(0.3 - {c}*w^2 - x)"}  # w has the variance 1/4
    return build("derivatives", equations, {"w": 1}, signed=["w"])


def may_leonard(a, s):
    rates = {x: f"1 - {x} - {a}*{y} - 0.5*{z}" for x, y, z in ("xyz", "yzx", "zxy")}
    return build("growth", rates, dict.fromkeys("xyz", s))


def sick(s):
    """Gray et al. 2011: the disease lasts if beta N - gamma > (s N)^2 / 2."""
    equations = {"S": "0.5*I - S*I", "I": "S*I - 0.5*I"}
    more = {"correlations": {"S,I": -1}, "initial": {"S": 0.8, "I": 0.2}}
    return build("derivatives", equations, dict.fromkeys("SI", f"{s}*S*I"), **more)


def chemostat(s):
    return build(
        "derivatives", {"N": "1 - N - N*x", "x": "x*(2*N - 1.5)"}, {"N": "0.5*N", "x": f"{s}*x"}
    )


def fast_nutrient(d):
    equations = {"N": "50*(2 - N) - N*x", "x": f"x*(N - {d})"}
    return build("derivatives", equations, {"N": "5*N", "x": "0.6*x"})


def summer_storms(s):
    return build("growth", {"x": "0.25 - x"}, {"x": f"{s}*(t % 1 < 0.25)"})


def only_the_predator(s):
    return build("growth", {"x": "2 - x - y", "y": "x - 1.5 - y"}, {"y": s})


CRITICAL = optimize.brentq(lambda r: two_patch_rate(r, r - 0.2, 0.5, 1), 0, 1)
CASES = {
    "patches above": (lambda: patches(CRITICAL + 0.02), YES),
    "patches below": (lambda: patches(CRITICAL - 0.02), NO),
    "mild weather": (lambda: weather(1.1), YES),
    "harsh weather": (lambda: weather(1.3), NO),
    "loop repels": (lambda: may_leonard(1.2, 0.3), YES),
    "loop attracts": (lambda: may_leonard(1.9, 0.3), NO),
    "disease lasts": (lambda: sick(0.9), YES),
    "disease fades": (lambda: sick(1.1), NO),
    "chemostat": (lambda: chemostat(0.95), YES),
    "washed out": (lambda: chemostat(1.05), NO),
    "fast nutrient": (lambda: fast_nutrient(1.79), YES),
    "calm summers": (lambda: summer_storms(1.35), YES),
    "stormy summers": (lambda: summer_storms(1.5), NO),
    "quiet prey": (lambda: only_the_predator(0.9), YES),
    "quiet prey, lost predator": (lambda: only_the_predator(1.1), NO),
    "slow units": (lambda: build("growth", {"x": "1e-4 - x/1e9"}, {"x": 0.01}), YES),
    "Allee": (lambda: build("growth", {"x": "(x - 0.1)*(1 - x)"}, {"x": 0.05}), NO),
    "demographic": (lambda: build("growth", {"x": "1 - x/100"}, {"x": "1/sqrt(x)"}), NO),
    "unbounded": (lambda: noisy("geometric"), NO),
    "critical": (lambda: noisy("logistic").with_params(sigma=2**0.5), UNSURE),
    "silent": (lambda: noisy("rosenzweig_macarthur").with_params(sigma1=0, sigma2=0), YES),
    "additive": (lambda: build("derivatives", {"x": "x*(1 - x)"}, {"x": 0.1}), UNSURE),
}


@pytest.mark.parametrize(
    "name", [pytest.param(k, marks=slow_unless(k in ("critical", "additive"))) for k in CASES]
)
def test_closed_forms(name):
    make, right = CASES[name]
    assert (result := pp.persistence(make())).verdict == right, result


@pytest.mark.slow
def test_an_invader_loses_half_its_variance_beside_residents_at_rest():
    assert pp.invasion_rates(sick(1.1), [1, 0], seed=1).rates[1] == pytest.approx(-0.105, abs=1e-4)


def gamma_mean(function, model):
    r, K, s = (model.params[name] for name in ("r", "K", "sigma1"))
    return stats.gamma(2 * r / s**2 - 1, scale=K * s**2 / (2 * r)).expect(function)


@pytest.mark.parametrize("margin", [-0.004, 0.004])
@pytest.mark.slow
def test_a_close_call_is_refined_until_its_sign_is_sure(margin):
    model = noisy("rosenzweig_macarthur")
    gain = gamma_mean(lambda x: 0.8 * x / (1 + x), model) - 0.3**2 / 2
    result = pp.persistence(model, params={"d": gain - margin})
    [law] = [s for s in result.boundary if s.residents]
    assert result.verdict == (YES if margin > 0 else NO)
    assert abs(law.invasion_rates["predator"] - margin) < law.errors["predator"]


@pytest.mark.slow
def test_error_bars_cover_the_truth_as_often_as_they_claim():
    model = noisy("rosenzweig_macarthur")
    rate = gamma_mean(lambda x: 0.8 * x / (1 + x), model) - 0.46 - 0.3**2 / 2
    found = pp.invasion_rates(model, [1, 0], 1000, seed=3, replicates=600)
    spectrum = pp.lyapunov(noisy("logistic"), t=1000, seed=3, replicates=600)
    for sigmas in (
        abs(found.rates[:, 1] - rate) / found.error[:, 1],
        abs(spectrum.exponents + 0.68) / spectrum.error,
    ):
        assert 0.62 < (sigmas < 1).mean() < 0.78 and 0.925 < (sigmas < 2).mean() < 0.985


@pytest.mark.slow
def test_a_map_over_the_size_of_the_noise():
    grid = pp.grid(r=np.linspace(0.2, 2, 7), sigma=np.linspace(0, 2.2, 12))
    found, rate = pp.regimes(noisy("logistic"), grid, seed=1), grid["r"] - grid["sigma"] ** 2 / 2
    fate = found.fate[..., 0]
    assert (rate[fate == pp.Fate.PERSISTING] > 0).all() and (rate[fate == pp.Fate.DYING] < 0).all()
    assert (abs(rate[fate == pp.Fate.UNDETERMINED]) < 0.15).all()
    assert "vole: stationary" in str(found) and pp.plot(found)


@pytest.mark.slow
def test_the_report_has_both_verdicts(tmp_path):
    report = pp.analyze(noisy("rosenzweig_macarthur"), starts=16)
    again = pp.load(pp.save(report, tmp_path / "report.json"))
    assert (again.verdict, again.without_noise.verdict) == (NO, YES)
    assert "Permanent, without the noise" in again.to_html() and "under its noise" in str(again)


@pytest.mark.parametrize(
    "call",
    [
        pp.equilibria,
        pytest.param(lambda m: pp.limit_cycle(m.with_params(K=6)), marks=pytest.mark.slow),
        pytest.param(lambda m: pp.continuation(m, "K", (2, 3)), marks=pytest.mark.slow),
        pytest.param(
            lambda m: pp.fit(m, ([0, 1, 2], [[1, 0.5], [1.4, 0.5], [1.8, 0.52]]), ["r"]),
            marks=pytest.mark.slow,
        ),
    ],
)
def test_deterministic_analyses_say_so(call):
    with pytest.warns(pp.JaxppWarning, match="without its noise"):
        assert "without its noise" in str(call(noisy("rosenzweig_macarthur")))


def test_what_cannot_honour_noise_refuses():
    model = noisy("logistic")
    for call in (
        lambda: pp.basins(model, [[1], [2]]),
        lambda: pp.orbit_diagram(model, "r", [1, 2]),
        lambda: pp.simulate(model, t=-1),
        lambda: pp.simulate(model, t=1, dtype="float32"),
        lambda: pp.invasion_rates(noisy("feller")),
        lambda: pp.lyapunov(build("growth", {"x": "1 - x - (x > 0.5)"}, {"x": 1}), [1], 10),
        lambda: pp.simulate(written(x="1 - x"), [1], 1, replicates=3),
    ):
        with pytest.raises(pp.JaxppError, match=r"[Nn]oise"):
            call()
