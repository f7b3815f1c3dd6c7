"""The choice of the next step, and the guards' verdict on a step, on numbers chosen by hand."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxpp.engine.stepping import step_size
from jaxpp.engine.stepping.events import locating
from jaxpp.engine.stepping.events.guards import GuardValues
from jaxpp.engine.stepping.interface import Trial

ONE, RTOL = jnp.array(1.0), 1e-8


def after(error, last_error=1.0, max_dt=np.inf):
    last = step_size.StepSize(ONE, jnp.log(jnp.float32(last_error**2)))
    return step_size.after(last, ONE, jnp.array(error**2), 5, max_dt)


@given(st.floats(0.05, 20), st.floats(0.01, 1))
def test_the_step_follows_hairer_and_wanners_formula(error, last_error):
    right = 0.9 * error**-0.17 * last_error**0.04
    assert after(error, last_error).dt == pytest.approx(right, rel=0.05)


def test_the_limits_on_the_step():
    assert 5 < after(0.0).dt < 10 and after(0.0, max_dt=2).dt == 2
    for error in (1e30, np.inf, np.nan):
        assert 0.15 < after(error).dt < 0.25
    assert after(np.nan).met_nan and not after(1e10).met_nan


def verdict(guard, h=1.0):
    """On a step from 0 to h, for a guard that is a polynomial of time."""
    guard = np.polynomial.Polynomial(guard)
    first, last = (
        GuardValues(jnp.array([guard(t)]), jnp.array([guard.deriv()(t)])) for t in (0, h)
    )
    trial = Trial(0 * ONE, h * ONE, None, None, np.inf, ONE, True, ONE, False)
    return locating.judged(locating.begun(first, 0 * ONE, -np.inf, 0.0), last, trial, RTOL)


def test_a_far_guard_limits_the_next_step_to_the_time_of_its_zero():
    found = verdict([-3, 1])
    assert found.stands and not found.guards.fired.any() and found.guards.reach == 2


def test_a_step_past_a_zero_is_taken_again_up_to_it():
    found = verdict([-0.3, 1])
    assert not found.stands and found.retry == pytest.approx(0.3)


@pytest.mark.parametrize("miss", [-1e-5, 0, 1e-5])
def test_a_guard_fires_within_a_straight_step_of_its_zero(miss):
    found = verdict([-1 - miss, 1])
    assert found.stands and found.guards.fired.all()
    assert found.guards.lead == pytest.approx(miss, abs=1e-15)


@given(st.floats(0.1, 0.9), st.floats(1e-4, 0.09), st.floats(-3, -1e-3))
def test_no_cubic_that_rises_above_zero_and_falls_again_stands(middle, reach, far_root):
    guard = -np.polynomial.polynomial.polyfromroots([middle - reach, middle + reach, far_root])
    found = verdict(guard)
    assert not found.stands and 0 < found.retry < 1


def test_a_peak_well_below_zero_stands():
    assert verdict([-5, 1, -1]).stands
