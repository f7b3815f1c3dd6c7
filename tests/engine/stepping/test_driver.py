"""The driver with steppers that it has never heard of, and carries that are put aside."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxpp as pp
from jaxpp.engine.ensemble import make_ensemble
from jaxpp.engine.jobs import Job
from jaxpp.engine.kernels import Kernel
from jaxpp.engine.options import make_plan
from jaxpp.engine.stepping import observers
from jaxpp.engine.stepping.driver import SEGMENT, Driver
from jaxpp.engine.stepping.interface import Setting, Wrapper
from jaxpp.engine.system import State, System
from tests.support import written


@dataclass(frozen=True)
class Generations:
    """A map: the model's growth rates are the logarithms of one generation's factors."""

    setting: Setting
    tallies = interpolates = False

    def init(self, carry):
        return carry

    look_ahead = restart = init

    def next_stop(self, carry):
        return jnp.inf

    def reach(self, carry):
        return carry.t + 1

    def step(self, carry, goal):
        def going(now):
            arrives = (now.t + 1 < goal.t) | (goal.lands & (now.t + 1 == goal.t))
            return arrives & (now.steps - carry.steps < goal.budget)

        def generation(now):
            here = now.state.position
            gain = self.setting.system.motion(now.t, here, self.setting.member)
            state = State(jax.tree.map(jnp.add, here, gain))
            return self.setting.observed(
                now._replace(t=now.t + 1, state=state, steps=now.steps + 1)
            )

        return lax.while_loop(going, generation, carry)

    def at_stop(self, carry):
        return carry


def run(function, model, params=None, shared=(), **options):
    ensemble, kernel = make_ensemble(model, None, params), Kernel(function)
    system = System(ensemble.dynamics)
    compute = lambda members, plan: kernel(system, plan, members, shared=shared)  # noqa: E731
    return Job(compute, ensemble, make_plan(options)).run()


def ricker(lane, _, times):
    position, member = lane.member()
    peaks = observers.Peaks(lane.system)
    setting = Setting(lane.system, member, lane.accuracy, peaks)
    driver = Driver(setting, Generations(setting))
    carry = driver.start(0, State(position), times[-1], peaks.blank(position))
    read = lambda carry: jnp.exp(jnp.hstack([*carry.state.position, *carry.seen]))  # noqa: E731
    carry, readings = driver.visit(carry, times, len(times), read)
    return {"readings": readings, "status": carry.status}


@pytest.mark.parametrize("backend", ["llvm", "xla"])
def test_a_map_runs_through_the_driver(backend):
    rates, times = np.array([0.5, 1.9, 2.3]), np.array([1.0, 7, 8, SEGMENT + 100])
    model = written(params={"r": 1}, initial=[0.1], n="r*(1 - n)")
    path = [np.full(3, 0.1)]
    for _ in range(int(times[-1])):
        path.append(path[-1] * np.exp(rates * (1 - path[-1])))
    right = np.stack([path, np.maximum.accumulate(path)], -1)[times.astype(int)].swapaxes(0, 1)
    found = run(ricker, model, {"r": rates}, times, backend=backend)
    np.testing.assert_allclose(found["readings"], right, 1e-10)
    limited = run(ricker, model, {"r": rates}, times, backend=backend, max_steps=50)
    assert not found["status"].any() and (limited["status"] == pp.Status.MAX_STEPS).all()


class Harvested(NamedTuple):
    total: jax.Array


@dataclass(frozen=True)
class HalvedAtOne(Wrapper):
    def init(self, carry):
        return self.inner.init(carry).with_piece(Harvested(0 * carry.t))

    def step(self, carry, goal):
        return self.inner.step(carry, goal.no_later_than(jnp.where(carry.t < 1, 1, jnp.inf)))

    def at_stop(self, carry):
        [u], due = carry.state.position, carry.t == 1
        total = carry.of(Harvested).total + jnp.where(due, jnp.exp(u) / 2, 0)
        carry = carry._replace(state=State((u - jnp.where(due, np.log(2), 0),)))
        return self.inner.at_stop(self.restart(carry.with_piece(Harvested(total))))


def test_a_new_wrapper_needs_no_change_to_the_others():
    def harvest(lane, *_):
        plain, position = lane.begin()
        driver = Driver(plain.setting, HalvedAtOne(plain.setting, plain.stepper))
        carry = driver.advance(driver.start(0, State(position), 2.0), 2.0)
        values = jnp.stack([carry.of(Harvested).total, jnp.exp(carry.state.position[0])])
        return {"values": values, "status": carry.status}

    found = run(harvest, written(n="1"))["values"]
    np.testing.assert_allclose(found, [np.e / 2, np.e**2 / 2], 1e-12)


def test_a_subclass_of_system_may_be_its_own_observer():
    @dataclass(frozen=True)
    class Latest(System):
        def observe(self, seen, t, state, member):
            return t, False

    @Kernel
    def latest(lane, own, end):
        stepper, position = lane.begin()
        walker = stepper.advance(stepper.start(0.0, State(position), end, seen=0 * end), end)
        return walker.pace.seen

    ensemble = make_ensemble(written(n="1 - n/2"), None, None)
    assert latest(Latest(ensemble.dynamics), make_plan({}), ensemble.take(0, 1), shared=5.0) == 5


def test_a_run_in_many_launches_is_the_run_in_one():
    """The carry holds a season's edge, guards, an event's log and the noise between launches."""
    entries = {"noise": {"n": 0.1}, "events": [{"when": "n > 1.2", "set": {"n": "0.5"}}]}
    model = written(entries=entries, n="1.5 - n - (t % 1 < 0.2)")
    few, many = (pp.simulate(model, t=np.linspace(0, 20, n), seed=1) for n in (5, 401))
    np.testing.assert_array_equal(few.y, many.y[::100])
    assert few.event_counts == many.event_counts > 2
    np.testing.assert_array_equal(few.event_times, many.event_times)


@pytest.mark.parametrize("backend", ["llvm", "xla"])
def test_saves_are_read_from_the_steps_and_leave_them_alone(backend):
    """Many times lie in one step, some twice, and they fill several launches."""
    model, times = written(initial=[0.01], n="1 - n"), np.repeat(np.linspace(0, 12, 201), 2)
    few, many = (pp.simulate(model, t=t, backend=backend) for t in (times[1::100], times))
    np.testing.assert_array_equal(few.y, many.y[1::100])
    assert few.steps == many.steps < 100
    np.testing.assert_allclose(many.y[:, 0], 1 / (1 + 99 * np.exp(-times)), 5e-8)


@pytest.mark.parametrize("backend", ["llvm", "xla"])
def test_no_save_inside_a_step_shows_a_state_outside_the_domain(backend):
    model = written(entries={"domain": ["n < 5"]}, initial=[1], n="1")
    run = pp.simulate(model, t=np.linspace(0, 3, 31), backend=backend)
    assert run.status == pp.Status.LEFT_DOMAIN
    np.testing.assert_allclose(run.y[:, 0], np.where(run.t < np.log(5), np.exp(run.t), np.nan))


def test_equations_that_end_with_the_run_are_not_asked_beyond_it():
    run = pp.simulate(written(n="sqrt(4 - t)"), t=[3, 4])
    np.testing.assert_allclose(run.log_y[:, 0], [14 / 3, 16 / 3], 1e-7)


def test_a_save_just_before_or_after_an_event_shows_its_own_side():
    model = written(entries={"events": [{"when": "n > 0.5", "set": {"n": "n/5"}}]}, n="1 - n")
    gaps = np.array([-1e-4, -1e-5, -1e-6, 1e-6, 1e-5, 1e-4])
    run = pp.simulate(model, [0.1], np.log(9) + gaps)
    np.testing.assert_allclose(run.y[:, 0], np.where(gaps < 0, 0.5, 0.1), 1e-3)


@pytest.mark.parametrize("depth", [1e-2, 1e-5])
def test_a_dip_below_a_threshold_is_seen_inside_one_step(depth):
    """log n = (t - 5)²/2 - 12.5, so a step can be as long as it likes."""
    run = pp.simulate(written(n="t - 5"), [1.0], 10, threshold=np.exp(depth - 12.5))
    assert run.first_below[0] == pytest.approx(5 - np.sqrt(2 * depth), abs=1e-7)
