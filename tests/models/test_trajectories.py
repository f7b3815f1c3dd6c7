import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxpp as pp
from tests.support import REFERENCE, scenarios


@scenarios("trajectories")
def test_reference_trajectories(model, expected):
    for orbit in expected:
        run = pp.simulate(model, orbit["y0"], orbit["t"], rtol=1e-11)
        np.testing.assert_allclose(run.log_y, orbit["log_y"], atol=1e-6, rtol=0)


@scenarios("params")
def test_scenarios_have_the_reference_parameters(model, expected):
    assert dict(model.params) == expected


def test_no_scenario_is_left_unchecked():
    for name, entries in REFERENCE.items():
        assert set(pp.models.get(name).scenarios) == set(entries)


@pytest.mark.slow
@pytest.mark.versions
def test_the_5000_member_example():
    model, y0 = pp.models.nonautonomous_two_prey, pp.cloud([0.2] * 3, [10.2] * 3, n=5000)
    run = pp.simulate(model, y0, 100)

    def all_members(t, u):
        x1, x2, x3 = np.exp(u.reshape(3, -1))
        fast, slow, beta = 1 / (1 + t * t), 1 / (1 + t), (1 + t) / (2 + t)
        d1, d2 = 1 + slow + beta * x1 + x3, 1 + slow + beta * x2 + x3
        return np.concatenate([
            8 - 4 * x1 - (4 - fast) * x2 - (4 - slow) * x3 / d1,
            8 - (3 + fast) * x1 - 4 * x2 - (3 + slow) * x3 / d2,
            2 * x1 / d1 + 2 * x2 / d2 - 0.5,
        ])  # fmt: skip

    tight = dict(method="DOP853", rtol=1e-12, atol=1e-12)
    exact = solve_ivp(all_members, (0, 100), np.log(y0).T.ravel(), t_eval=[100], **tight)
    np.testing.assert_allclose(run.log_y, exact.y.reshape(3, -1).T, atol=1e-6, rtol=0)
    assert (run.fate == [pp.Fate.DYING, pp.Fate.PERSISTING, pp.Fate.PERSISTING]).all()
    assert (pp.simulate(model.scenario("certified"), y0, 100).fate == pp.Fate.PERSISTING).all()

    far = solve_ivp(all_members, (0, 2000), np.zeros(3), t_eval=[2000], **tight).y[:, 0]
    np.testing.assert_allclose(pp.simulate(model, [1, 1, 1], 2000).log_y, far, atol=1e-6, rtol=0)


@pytest.mark.parametrize("size", [2, 30])
def test_generalized_lotka_volterra_of_any_size(size):
    rng = np.random.default_rng(size)
    r, matrices = rng.uniform(0.5, 1, size), -np.eye(size) - rng.random((3, size, size)) / size
    model = pp.models.generalized_lotka_volterra(r, matrices[0])
    y0 = np.append(rng.uniform(0.1, 1, size - 1), 0)
    run = pp.simulate(model, y0, 5, params={"A": matrices})
    for y, A in zip(run.y, matrices):
        exact = solve_ivp(lambda t, x, A=A: x * (r + A @ x), (0, 5), y0, rtol=1e-11, atol=1e-13)
        np.testing.assert_allclose(y, exact.y[:, -1], rtol=1e-6)
