"""Maps against plain iteration and closed forms."""

import decimal

import jax
import numpy as np
import pytest

import jaxpp as pp
from tests.support import written


def test_a_map_is_its_iteration_and_its_picture_has_points_and_a_cobweb():
    right = [3.0]
    for _ in range(20):
        right.append(right[-1] * np.exp(2.6 * (1 - right[-1] / 10)))
    run = pp.simulate(pp.models.ricker, t=range(21))
    np.testing.assert_allclose(run.y[:, 0], right, 1e-11)
    in_time, cobweb = pp.plot(run).axes
    assert [line.get_linestyle() for line in in_time.lines] == ["None"]
    np.testing.assert_allclose(cobweb.lines[2].get_ydata()[1::2], right[1:], 1e-11)
    with pytest.raises(pp.JaxppError, match="whole steps"):
        pp.simulate(pp.models.ricker, t=[0.5])


@pytest.mark.slow
def test_the_spiral_is_followed_far_below_the_smallest_float():
    with decimal.localcontext(prec=60, Emin=-(10**9)):
        host, wasp, logs = decimal.Decimal(50), decimal.Decimal(10), []
        for _ in range(70):
            attack = decimal.Decimal("0.068") * wasp
            found = 1 - (-attack).exp() if attack > 1e-25 else attack
            host, wasp = 2 * host * (-attack).exp(), host * found
            logs.append([float(host.ln()), float(wasp.ln())])
    assert np.min(logs) < -1000
    run = pp.simulate(pp.models.nicholson_bailey, [50, 10], t=range(1, 71))
    np.testing.assert_allclose(run.log_y, logs, 1e-8)


@pytest.mark.slow
def test_a_negative_density_ends_only_its_own_member():
    run = pp.simulate(
        written("next", {"r": 1}, [0.5], x="r*x*(1 - x)"), t=9, params={"r": [2, 4.5]}
    )
    assert run.status.tolist() == [pp.Status.OK, pp.Status.NEGATIVE_DENSITY]
    assert run.y[0, 0] == pytest.approx(0.5)


@pytest.mark.slow
def test_a_density_on_a_threshold_is_exactly_on_it():
    levels = np.append(np.arange(2.0, 200), 10.0 ** np.arange(-9, 13))
    y0, params = levels[:, None], {"level": levels}
    kept = written("next", {"level": 1}, x="x*where(x > level, 0.5, 2)")
    np.testing.assert_allclose(pp.simulate(kept, y0, 1, params).y, 2 * y0)
    culled = {"events": [{"when": "x > level", "set": {"x": "x/4"}}]}
    run = pp.simulate(written("next", {"level": 1}, None, culled, x="2*x"), y0, 1, params)
    np.testing.assert_allclose(run.y, y0 / 2)
    whole = written("next", x="x*floor(x)")
    np.testing.assert_allclose(pp.simulate(whole, y0[:198], 1).y, y0[:198] ** 2)


@pytest.mark.slow
def test_noise_is_a_lognormal_factor_and_gradients_pass_through():
    model = written("next", {"R": 1.1}, entries={"noise": {"x": 0.3}}, x="R*x")
    logs = pp.simulate(model, t=25, replicates=20_000, seed=1).log_y
    assert (logs.mean(), logs.std()) == pytest.approx((25 * np.log(1.1), 1.5), abs=0.04)
    end = lambda R: pp.solve(model, t=25, params={"R": R}, seed=1).log_y[0]  # noqa: E731
    assert jax.grad(end)(1.1) == pytest.approx(25 / 1.1)
