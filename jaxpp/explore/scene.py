"""A model that is bound over its sliders' whole ranges, so that no move compiles anything."""

import contextlib
import functools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxpp.analysis.equilibria.levels import on_level
from jaxpp.analysis.equilibria.linearization import typical_rate
from jaxpp.analysis.equilibria.records import Equilibria
from jaxpp.analysis.equilibria.search import equilibria_of
from jaxpp.engine.binding import BoundModel, bind
from jaxpp.engine.coordinates.positions import to_position
from jaxpp.engine.ensemble import Members, require_inside
from jaxpp.engine.forms import by_form, job_of
from jaxpp.engine.options import Plan, make_plan, positive
from jaxpp.engine.replicates import prepared
from jaxpp.engine.stepping import methods
from jaxpp.errors import InputError, JaxppError
from jaxpp.explore.sliders import Slider, rounded_up
from jaxpp.explore.times import beside_pulses, uneven_times
from jaxpp.modeling import domains
from jaxpp.modeling.dynamics import Dynamics, Role
from jaxpp.modeling.features import Feature, has
from jaxpp.modeling.maps import require_whole_events
from jaxpp.modeling.model import Model
from jaxpp.modeling.settings import with_settings_as_variables
from jaxpp.modeling.webs import web_equations
from jaxpp.simulation.times import checked_times, even_times
from jaxpp.simulation.trajectories import Paths, Trajectories

MOST_ORBITS = 8  # with the model's own
MOST_IN_A_PLANE = 8  # variables of a model with a portrait and a cloud
MOST_WITH_EQUILIBRIA = 6
SEED = 1
_ORBIT_TIMES, _CLOUD_TIMES = 601, 101
_MOST_STEPS, _MOST_IN_A_CLOUD = 10**6, 50_000
_PATIENCE = 2000  # as in a simulation
_PAST_STEPS = 2048
_TYPICAL_TIMES = 40  # in a run whose length is not given
_OF_A_WEB = 2000
_FARTHEST = 1000  # times the start, for a box round an orbit that explodes
_SCALINGS = 50
_MARGIN = 1.1  # of the cloud's box, over the first orbit


class Setup(NamedTuple):
    """What the user has asked for beside the model. Each may be None."""

    ranges: Any = None
    t: Any = None
    members: int = 1000
    extinct_below: Any = None


class State(NamedTuple):
    """What the view shows."""

    values: dict[str, float]
    length: float
    starts: list[dict[str, float]]  # of further orbits: the variables that differ from the first's


class Runs(NamedTuple):
    t: np.ndarray
    orbits: Paths
    cloud_t: np.ndarray
    cloud: Paths | None


def _paths(dynamics: Dynamics, times: np.ndarray, t0: float, members: Members, plan: Plan) -> Paths:
    return Trajectories(dynamics, times, t0, wants_fates=False)(members, plan)


def _sound(whole: Dynamics, model: Model, values: Mapping[str, float]) -> Dynamics:
    """The structure of the sliders' `whole` ranges, unless it hides what a value of 0 brings.

    A half saturation of 0 can drain a nutrient, and without immigration a ratio has no limit.
    """
    if all(values.values()):
        return whole
    own = model.dynamics({name: np.array(value) for name, value in values.items()})
    is_drained = own.having(Role.DRAINED) & ~whole.having(Role.DRAINED, Role.SIGNED)
    return own if is_drained.any() or (own.ratio_dependent and not whole.ratio_dependent) else whole


def usual_length(model: Model) -> float:
    if web_equations(model):
        return _OF_A_WEB
    if not (model.scenarios or model.is_map):
        with contextlib.suppress(JaxppError):
            bound = bind(model.without_noise())
            start = bound.members(to_position(bound.dynamics, np.array([model.initial])))
            return rounded_up(
                _TYPICAL_TIMES / typical_rate(bound.dynamics, make_plan({}), start)[0]
            )
    return float(model.example.t_end)


class Scene:
    def __init__(self, model: Model, sliders: Sequence[Slider], setup: Setup) -> None:
        self.model, self.sliders, self.setup = model, list(sliders), setup
        self.t0 = model.initial_time or 0.0
        self.ends = {one.name: np.array([one.low, one.high], float) for one in sliders}
        options = {"seed": SEED, "extinct_below": setup.extinct_below, "past_steps": _PAST_STEPS}
        ensemble, plan = prepared("simulate", model, None, None, options, self.t0)
        self.plan = replace(plan, patience=_PATIENCE, max_steps=_MOST_STEPS)
        self.wide = with_settings_as_variables(model, self.ends)
        inner = self.wide.model if self.wide else model
        self.ensemble = replace(ensemble, model=inner, dynamics=inner.dynamics(self.ends))
        self.cloud: np.ndarray | None = None

    @property
    def has_a_cloud(self) -> bool:
        is_small = len(self.model.species) <= MOST_IN_A_PLANE and not web_equations(self.model)
        return is_small and self.setup.members > 0

    @property
    def has_a_portrait(self) -> bool:
        """With a delay, a point in the plane is no whole state."""
        is_small = 2 <= len(self.model.species) <= MOST_IN_A_PLANE
        return is_small and not (self.model.delays or web_equations(self.model))

    def starts(self, state: State) -> np.ndarray:
        first = np.array(self.model.start_at(self.t0, state.values), float).ravel()
        starts = np.tile(first, (1 + len(state.starts), 1))
        for row, changes in zip(starts[1:], state.starts):
            row[list(map(self.model.index, changes))] = list(changes.values())
        if (starts < 0).any():  # by the roles at these values, as in `simulate`
            own = self.model.with_params(state.values)
            own.check_states(starts, own.dynamics(), "The start")
        own_values = {name: np.full(len(starts), value) for name, value in state.values.items()}
        require_inside(self.model, self.t0, starts, own_values)
        return starts

    def _run(
        self, y0: np.ndarray, values: Mapping[str, float], times: np.ndarray, plan: Plan
    ) -> Paths:
        varied = {name: np.array(value) for name, value in values.items()}
        inner = self.wide.starts(y0, self.model.constants | varied) if self.wide else y0
        dynamics = _sound(self.ensemble.dynamics, self.ensemble.model, values)
        ensemble = replace(
            self.ensemble, shape=(len(y0),), y0=inner, varied=varied, dynamics=dynamics
        )
        job = job_of(by_form(_paths, times, self.t0), ensemble, plan, 0, in_shares=True)
        return job.run().of_first(y0.shape[1])

    def _scattered(self, orbit: np.ndarray, start: np.ndarray) -> np.ndarray:
        """Over the box that the first orbit spans, with the traits as at its start."""
        model, rng = self.model, np.random.default_rng(SEED)
        farthest = _FARTHEST * (abs(start).max() or 1)
        seen = np.vstack([start, orbit[np.isfinite(orbit).all(1)].clip(-farthest, farthest)])
        low, high = _MARGIN * seen.min(0).clip(max=0), _MARGIN * seen.max(0).clip(0)
        cloud = low + rng.uniform(0.02, 1, (self.setup.members, len(start))) * (high - low)
        cloud = np.where(np.isin(model.species, model.traits), start, cloud)
        if model.conditions:
            is_inside = domains.conditions(
                model.conditions, self.t0, cloud, model.constants, {}, 0.0
            )
            inside = np.vstack([start, cloud[is_inside.all(1)]])
            cloud = inside[np.arange(len(cloud)) % len(inside)]
        return cloud

    @functools.cached_property
    def totals(self) -> np.ndarray:
        """The weights of those that are conserved wherever the sliders are."""
        return self.model.without_noise().conserved(self.ends)

    def on_the_level(self, cloud: np.ndarray, start: np.ndarray) -> np.ndarray:
        """With the totals of `start`. Each one's terms are scaled in turn, which keeps signs."""
        for _ in range(_SCALINGS if len(self.totals) > 1 else 1):
            for weights in self.totals:
                is_added = weights * (1 if weights @ start >= 0 else -1) > 0
                own, wanted = (
                    cloud @ (weights * is_added),
                    weights @ start - cloud @ (weights * ~is_added),
                )
                factors = np.divide(wanted, own, out=np.ones(len(own)), where=own != 0)
                cloud = np.where(is_added, cloud * factors.clip(0)[:, None], cloud)
        return cloud

    def runs(self, state: State) -> Runs:
        model, end = self.model, self.t0 + positive(state.length, "The length of the run")
        if model.is_map:
            require_whole_events(model.events, model.jumps, model.constants | state.values, {})
        checked_times(model, end, self.t0)
        t, cloud_t = (uneven_times(model, self.t0, end, n) for n in (_ORBIT_TIMES, _CLOUD_TIMES))
        t = np.union1d(t, beside_pulses(model, state.values, self.t0, end))
        starts = self.starts(state)
        orbits = self._run(starts, state.values, t, self.plan)
        orbits.y0 = starts
        if not self.has_a_cloud:
            return Runs(t, orbits, cloud_t, None)
        if self.cloud is None:
            self.cloud = self._scattered(orbits.y[0], starts[0])
        plan = replace(self.plan, max_steps=_MOST_IN_A_CLOUD)
        return Runs(
            t,
            orbits,
            cloud_t,
            self._run(self.on_the_level(self.cloud, starts[0]), state.values, cloud_t, plan),
        )

    def compile_second_tries(self, state: State) -> None:
        """Those that a member needs where it turns out stiff, or its series overflow."""
        brief = replace(self.plan, max_steps=1)
        plans = [
            replace(brief, allows_series=False),
            replace(brief, solver=methods.IMPLICIT, chosen_solver=True),
        ]
        times = even_times(self.model, self.t0, self.t0 + state.length, _ORBIT_TIMES)
        for plan in plans * (not self.model.is_map):
            self._run(self.starts(state)[:1], state.values, times, plan)

    @functools.cached_property
    def why_no_equilibria(self) -> str:
        model = self.model
        if len(model.species) > MOST_WITH_EQUILIBRIA:
            return f"Equilibria are sought here for up to {MOST_WITH_EQUILIBRIA} variables."
        in_the_way = (Feature.FORCING, Feature.PULSES, Feature.SETTINGS)
        found = [one.value for one in in_the_way if has(model, one, self.ends)]
        return f"A model with {found[0]} has no equilibria to show." if found else ""

    def equilibria(self, state: State) -> Equilibria:
        """Without any noise, and with the totals of the model's start."""
        if self.why_no_equilibria:
            raise InputError(self.why_no_equilibria)
        quiet, plan = self.model.without_noise(), make_plan({})
        dynamics = _sound(quiet.dynamics(self.ends), quiet, state.values)
        bound = BoundModel(quiet.with_params(state.values), dynamics)
        found = equilibria_of(on_level(bound, plan) if len(self.totals) else bound, plan)
        if not any((point.y < 0).any() for point in found):
            return found
        # What may be negative somewhere within the sliders' ranges may be a density here.
        is_density = bound.model.dynamics().is_non_negative
        kept = tuple(point for point in found if not (point.y[is_density] < 0).any())
        return Equilibria(found.model, kept, found.totals)
