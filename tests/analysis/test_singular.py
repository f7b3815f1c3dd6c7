"""Singular models and spiky cycles, where a plausible answer is easily a wrong one."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxpp as pp
from tests.support import written

pytestmark = pytest.mark.slow


def paradox(t, x, p):
    prey, predator = x
    return p["r"] * (1 - prey / p["K"]) - predator / (1 + prey), p["e"] * prey / (1 + prey) - p["m"]


ENRICHED = pp.Model(
    paradox, species=["prey", "predator"], params=dict(r=1, K=4, e=1, m=0.5), initial=[1, 1]
)


def test_a_spiky_cycle_is_drawn_once_with_its_true_extremes():
    def rates(t, u):
        return paradox(t, np.exp(u), {**ENRICHED.params, "K": 30})

    turns = [lambda t, u, i=i: rates(t, u)[i] for i in (0, 1)]
    run = solve_ivp(rates, (0, 600), [0.5, 0], "LSODA", rtol=1e-11, atol=1e-11, events=turns)
    low, high = np.exp([np.sort(run.y_events[i][-2:, i]) for i in (0, 1)]).T
    diagram = pp.continuation(ENRICHED, "K", span=(0.5, 30))
    [branch] = (branch for branch in diagram.branches if branch.kind == "cycle")
    assert branch.low[branch.values.argmax()] == pytest.approx(low, rel=1e-5, abs=0)
    assert branch.high[branch.values.argmax()] == pytest.approx(high, rel=1e-5)


def test_a_long_period_is_not_called_unbounded():
    diagram = pp.continuation(ENRICHED.with_params(K=3, e=0.5), "m", span=(0.003, 0.5))
    [branch] = (branch for branch in diagram.branches if branch.kind == "cycle")
    assert branch.values.min() == pytest.approx(0.003)
    assert not diagram.remarks


def test_only_what_is_unbounded_is_called_so():
    line = written(
        params={"d": 1.5}, x="1 - x/4 - y/(1 + x) - z", y="x/(1 + x) - 0.5", z="0.3*(x - d)"
    )
    assert "without bound" not in str(pp.continuation(line, "d", span=(0.8, 2.4), cycles=False))
    pole = written(params={"d": 1.5}, x="1 - (d - 1)*x")
    assert "without bound" in str(pp.continuation(pole, "d", span=(0.8, 2.4), cycles=False))


def test_a_plateau_has_one_maximum():
    model = ENRICHED.with_params(r=1.2, e=0.4, m=0.15)
    found = pp.orbit_diagram(model, "K", np.linspace(25, 90, 14), t=6000, transient=3000)
    assert (found.periods == 1).all()


def test_seasons_of_size_zero_are_none_until_they_are_varied():
    model = ENRICHED.with_params(K=2, r="1 + eps*sin(2*pi*t)", eps=0)
    assert [point.y.tolist() for point in pp.equilibria(model)] == [
        [0, 0], pytest.approx([2, 0]), pytest.approx([1, 1])
    ]  # fmt: skip
    with pytest.raises(pp.JaxppError, match="seasons"):
        pp.equilibria(model, params={"eps": 0.1})
    with pytest.raises(pp.JaxppError, match="depends on time"):
        pp.bifurcation_curves(model, {"eps": (0, 1), "K": (1, 5)}, kinds="equilibria")
    hopf = pp.continuation(model, "K", span=(2, 4), cycles=False).bifurcations
    assert [(point.kind, point.value) for point in hopf] == [("hopf", pytest.approx(3))]


@pytest.mark.parametrize("b", [-0.5, 0.5])
def test_a_trait_rests_on_either_side_of_zero(b):
    model = written(
        "derivatives", {"b": b}, [5, 0.2], {"traits": ["z"]},
        n="n*(1 - 0.2*z^2 - 0.4*(1 + b*z) - n/10)", z="-0.04*(z + b)",
    )  # fmt: skip
    assert np.array([point.y for point in pp.equilibria(model)]) == pytest.approx(
        np.array([[0, -b], [6.5, -b]])
    )


def test_a_herd_can_be_wiped_out():
    model = written("derivatives", x="x*(1 - x) - sqrt(x)*y", y="0.5*sqrt(x)*y - 0.48*y")
    found = pp.persistence(model)
    assert found.verdict == "not permanent"
    assert pp.simulate(model, found.witness, 100).y[0] == 0
    assert pp.equilibria(model)[0].kind == "singular"


def test_parasites_do_not_drain_their_hosts_but_a_quota_does():
    worms = written("derivatives", H="2*H - 0.5*P", P="10*P*H/(10 + H) - 1.6*P - 0.75*P^2/H")
    assert pp.persistence(worms).verdict == "undetermined"
    quota = written("derivatives", x="x*(1 - x) - x*y - 0.01", y="y*(1 - y/x)")
    assert pp.persistence(quota).verdict == "not permanent"


def test_a_large_model_has_ratios_and_ends_like_a_small_one():
    def growth(t, x, p):
        met = 2 / (x[0] + x[1])
        own = [1 - x[0] - met * x[1], 0.5 * met * x[0] - 0.3, -1 / jnp.sqrt(x[2])]
        return jnp.concatenate([jnp.stack(own), 1 - x[3:]])

    run = pp.simulate(pp.Model(growth, species=[f"x{i}" for i in range(30)]), [0.5] * 30, 5000)
    assert run.log_y[:3] == pytest.approx([-4999.363, -1499.638, -np.inf], abs=0.01)
    assert (run.fate[:3] == pp.Fate.DYING).all()


def test_every_blow_up_is_called_one():
    model = pp.Model(derivatives=lambda t, x, p: x**2, species="n", noise={"n": "0.3*n"})
    run = pp.simulate(model, [1], 1000, seed=1, replicates=40)
    assert (run.status == pp.Status.DIVERGED).all()
    assert run.steps.max() < 20_000
    assert "below zero" in str(pp.simulate(written("derivatives", n="n*(1 - n) - 0.3"), t=30))


def test_a_noisy_pulse_with_a_tiny_period_ends():
    model = pp.Model(
        lambda t, x, p: 1 - x, species="n", params={"T": 1}, noise={"n": 0.3},
        events=[pp.Event(every="T", set={"n": "n*(1 - T/2)"})],
    )  # fmt: skip
    run = pp.simulate(model, [1], 10, {"T": [1, 1e-12]}, seed=1)
    assert run.status.tolist() == [pp.Status.OK, pp.Status.EVENTS_PILE_UP]


@pytest.mark.parametrize(("beta", "fate"), [(0.099, pp.Fate.DYING), (0.1, pp.Fate.UNDETERMINED)])
def test_a_fall_that_has_just_become_steady_is_dying(beta, fate):
    model = written(
        "derivatives", {"beta": beta}, [0.1, 1e-4],
        S="5.5e-5*(1 - S) - beta*S*I", I="(beta*S - 0.1)*I",
    )  # fmt: skip
    assert pp.simulate(model, t=2e5).fate[1] == fate
