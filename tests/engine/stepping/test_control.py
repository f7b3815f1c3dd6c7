"""The choice of the next step, and the guards' review of a step, and the root finder."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxpp.engine.stepping import step_size
from jaxpp.engine.stepping.events import locating
from jaxpp.engine.stepping.events.guards import GuardValues
from jaxpp.engine.stepping.interface import Step, Trial
from jaxpp.engine.stepping.roots import Probe, upward_root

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


def reviewed(guard, h=1.0):
    """A step from 0 to h of a state that is the time, with a guard that is a function of it."""

    def read(t, state, member):
        return GuardValues(*(a[None] for a in jax.jvp(guard, (state,), (ONE,))))

    first = locating.begun(read(0, 0 * ONE, None), 0 * ONE, -np.inf, 0.0)
    step = Step(0 * ONE, h * ONE, 0 * ONE, h * ONE, (), None, jnp.array(True), lambda: lambda t: t)
    return locating.Locator(read, RTOL).review(first, Trial(step, np.inf, ONE, ONE, False))


def test_a_far_guard_limits_the_next_step_to_just_beyond_its_zero():
    guards, trial = reviewed(lambda x: x - 3)
    assert trial.step.accepted and not trial.stops and 2 < guards.reach < 2.2


@pytest.mark.parametrize(
    "guard",
    [lambda x: x - 0.3, lambda x: jnp.expm1(2 * (x - 0.3)), lambda x: (x + 0.9) * (x - 0.3)],
    ids=["straight", "steep", "curved"],
)
def test_a_step_past_a_zero_is_cut_back_to_it(guard):
    guards, trial = reviewed(guard)
    assert trial.step.accepted and trial.stops and guards.fired.all() and guards.smooth
    assert trial.step.end == trial.step.t1
    assert trial.step.t1 + guards.lead == pytest.approx(0.3, abs=RTOL)


@pytest.mark.parametrize("guard", [lambda x: jnp.sin(15 * x - 0.5), lambda x: jnp.sign(x - 0.3)])
def test_a_step_that_may_hold_several_zeros_is_halved(guard):
    guards, trial = reviewed(guard)
    assert not trial.step.accepted and guards.reach == 0.5


@pytest.mark.parametrize("miss", [-1e-9, 0, 1e-9])
def test_a_guard_fires_within_the_tolerance_of_its_zero(miss):
    guards, trial = reviewed(lambda x: x - 1 - miss)
    assert trial.step.accepted and trial.step.t1 == 1 and guards.fired.all()
    assert guards.lead == pytest.approx(miss, abs=1e-15)


@jax.jit
def on_a_cubic(roots):
    guards, trial = reviewed(lambda x: -jnp.prod(x - roots))
    return trial.step.accepted, guards.reach


@given(st.floats(0.1, 0.9), st.floats(1e-4, 0.09), st.floats(-3, -1e-3))
def test_no_cubic_that_rises_above_zero_and_falls_again_stands(middle, reach, far_root):
    stands, retry = on_a_cubic(np.array([middle - reach, middle + reach, far_root]))
    assert not stands and 0 < retry < 1


def test_a_valley_from_a_zero_to_the_next_is_taken_again_to_its_middle():
    guards, trial = reviewed(lambda x: x * (x - 0.3))
    assert not trial.step.accepted and guards.reach == pytest.approx(0.15)


def test_a_step_at_whose_end_a_guard_has_no_value_is_taken_again():
    guards, trial = reviewed(lambda x: jnp.sqrt(0.7 - x) - 2)
    assert not trial.step.accepted and 0 < guards.reach < 1


def test_a_peak_well_below_zero_stands():
    assert reviewed(lambda x: -5 + x - x**2)[1].step.accepted


@jax.jit
def root_of(root, steepness):
    def probe(t):
        return Probe(t, 1e12 * jnp.expm1(steepness * (t - root)) / steepness)

    return upward_root(probe, probe(0 * ONE), probe(ONE), 1e-15, True).t


@given(st.floats(1e-3, 0.999), st.floats(0.01, 30), st.sampled_from([-1, 1]))
def test_the_root_finder_meets_its_tolerance(root, steepness, sign):
    assert root_of(root, sign * steepness) == pytest.approx(root, abs=1.1e-12)
