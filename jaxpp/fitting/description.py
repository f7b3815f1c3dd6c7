"""From an optimum to the `Fit` that describes it."""

from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from jaxpp.engine.stepping import methods
from jaxpp.fitting import doubts
from jaxpp.fitting.data.calendar import Calendar
from jaxpp.fitting.estimation import Optimum
from jaxpp.fitting.internals import Internals
from jaxpp.fitting.preparation import only_in_the_noise
from jaxpp.fitting.process import particles, states
from jaxpp.fitting.process.filtering import Filter
from jaxpp.fitting.process.kernel import ANCHOR
from jaxpp.fitting.process.moments import Belief
from jaxpp.fitting.result import Fit
from jaxpp.fitting.sized.interface import Sized
from jaxpp.fitting.uncertainty.ends import ends_at
from jaxpp.modeling.model import Model
from jaxpp.modeling.variants import without_events_at_the_start


class Named(Protocol):
    @property
    def names(self) -> tuple[str, ...]:
        """Of the series."""

    @property
    def calendar(self) -> Calendar:
        """Their clock."""


def _filtered(process: Filter, theta: np.ndarray) -> dict[str, np.ndarray]:
    """The fields that are like the data, for a fit with process noise."""
    data = process.counting.data
    names = ("fitted", "filtered", "smoothed", "filtered_error", "smoothed_error")
    fields, size = {name: np.full(data.y.shape, np.nan) for name in names}, data.absent.shape[1]
    for series, t in enumerate(data.t):
        beliefs = process.beliefs(theta[None], series)[0]
        values = process.problem.values_of(theta[None], series)
        # Before the first counts there is no state to speak of.
        is_first = (t == t[0])[:, None]
        before = Belief(np.where(is_first, beliefs.after.mean, beliefs.before.mean), None)
        for name, belief in zip(names, (before, beliefs.after, states.smoothed(beliefs))):
            x = states.densities(process, series, belief.mean)
            fields[name][series] = states.with_expressions(process, series, t, x, values)[0]
            if belief.covariance is not None:
                fields[f"{name}_error"][series, :, :size] = states.errors(process, series, belief)[
                    0
                ]
    return fields


def _fitted_model(optimum: Optimum, values: np.ndarray, y0: np.ndarray) -> Model:
    problem = optimum.outcome.problem
    unknowns, model = problem.unknowns, problem.model
    first = unknowns.by_name(model, values[unknowns.entries[0]])
    first |= {name: each[0] for name, each in problem.treatments.items()}
    tied = {i for own in problem.variants for i in own.system.tied}
    ties = {name: formula for name, formula in model.ties.items() if model.index(name) in tied}
    model = model.with_params(first).with_initial(dict(zip(model.species, y0)) | ties)
    if optimum.setup.process_noise and any(event.on_start for event in model.events):
        model = without_events_at_the_start(model.with_initial(y0))  # the state is that after them
    return model if model.autonomous else model.starting_at(float(problem.data.t[0, 0]))


def described(optimum: Optimum, named: Named, particle_count: int, rng: np.random.Generator) -> Fit:
    setup, objective, outcome, scatter = optimum[:4]
    problem, data, unknowns = outcome.problem, setup.data, objective.unknowns
    theta, labels = outcome.best.theta[0], np.array(unknowns.labels)
    ends = ends_at(
        objective, theta, scatter.curvature, scatter.variance, scatter.freedom, outcome.others,
        keeps_wald=setup.is_least_squares,
    )  # fmt: skip
    values, errors = unknowns.values(theta), ends.errors * unknowns.slopes(theta)
    low, high = map(unknowns.bounded_values, (ends.low, ends.high))
    own = theta[: len(problem.unknowns.guess)]
    is_zero, said = doubts.held_at_zero(optimum, ends)
    tables: dict[str, Any]
    if isinstance(objective, Filter):
        tables = _filtered(objective, theta)
        # At a wild optimum the smoother can overflow, where the filter does not.
        y0 = np.where(np.isfinite(tables["smoothed"]), tables["smoothed"], tables["filtered"])
        y0 = y0[:, 0, : data.absent.shape[1]]
        # The first count of a sum scales its variables together, which leaves only their ratios.
        starts, begun = problem.unknowns.entries[:, unknowns.own_count :], objective.begun
        is_scaled = (begun.anchors * (begun.roles[:, 0, :, None] == ANCHOR)).any(1) & ~begun.held
        factors = y0[is_scaled] / values[starts[is_scaled]]
        for reported in (values, errors, low, high):
            reported[starts[is_scaled]] *= factors
        said += doubts.of_two_noises(optimum, ends, only_in_the_noise(problem.model))
    else:
        fitted = problem.trajectories(own[None])[0][0] if optimum.fitted is None else optimum.fitted
        tables, y0 = {"fitted": fitted}, problem.starts(own)
    for name, part in (("residuals", scatter.residuals), ("log_densities", optimum.log_densities)):
        tables[name] = np.full(data.y.shape, np.nan)
        tables[name][data.seen] = part
    said = [*optimum.doubts, *said]
    said += doubts.of_correlation(optimum, tables["residuals"], tables["fitted"])

    def by_name(entries: np.ndarray) -> dict[str, Any]:
        each = unknowns.by_name(problem.model, entries[unknowns.entries])
        each = {k: v if k in setup.settings["separate"] else v[0] for k, v in each.items()}
        return {name: value if value.ndim else float(value) for name, value in each.items()}

    def named_in(mask: np.ndarray) -> tuple[str, ...]:
        return tuple(labels[mask & ~unknowns.fixed].tolist())

    model, is_one = _fitted_model(optimum, values, y0[0]), len(data.t) == 1
    likelihood = float(np.nansum(optimum.log_densities))
    # Unknowns along a ridge count once, and an unknown without any effect counts in full.
    is_idle = ~unknowns.fixed & (np.diag(scatter.curvature.blind) > 1 - 1e-9)
    count = scatter.curvature.rank + int(is_idle.sum())
    count += (
        -int(objective.spent.sum()) if isinstance(objective, Sized) else len(setup.counting.labels)
    )
    result = Fit(
        model=model,
        params=model.constants | by_name(values),
        y0=y0[0] if is_one else y0,
        t0=float(data.t[0, 0]) if is_one else data.t[:, 0],
        sum_of_squares=optimum.sum_of_squares,
        standard_errors=by_name(errors),
        converged=bool(outcome.best.converged[0]),
        noise=setup.noise,
        spread=scatter.spread,
        log_likelihood=likelihood,
        aic=2 * count - 2 * likelihood,
        estimates={
            unknowns.labels[i]: dict(zip(("value", "error", "low", "high"), row))
            for i, row in enumerate(np.transpose([values, errors, low, high]).tolist())
            if not unknowns.fixed[i]
        },
        unidentifiable=named_in(ends.open),
        at_bounds=named_in(is_zero | (theta <= unknowns.low) | (theta >= unknowns.high)),
        starts=outcome.starts,
        starts_at_best=outcome.starts_at_best,
        t=data.t,
        observed=data.y,
        **tables,
        expressions=data.expressions,
        errors=data.errors,
        detection_limits=data.limits,
        process_noise=setup.process_noise,
        series_names=named.names,
        origin=named.calendar.origin,
        internals=Internals(
            settings=setup.settings,
            models=None
            if set(setup.models) == {setup.models[0]} and model.events == setup.models[0].events
            else setup.models,
            baseline=optimum.baseline,
            theta=theta,
            cost=float(outcome.best.cost[0]),
            covariance=scatter.curvature.covariance,
            blind=scatter.curvature.blind,
            variance=scatter.variance,
            aliased=outcome.aliased,
            alias_cost=outcome.alias_cost,
            freedom=len(data.values) - scatter.curvature.rank
            if setup.is_least_squares
            else int(scatter.freedom[0]),
            column_freedom=scatter.column_freedom,
            profiled=named_in(ends.profiled),
            doubts=tuple(said),
            unchecked=named_in(ends.unchecked),
            twinned=named_in(ends.twinned),
            points=ends.points,
            guess=problem.model.constants,
            initial=problem.model.initial,
            absent=data.absent,
            rtol=problem.plan.rtol,
            max_steps=problem.plan.max_steps,
            stiff=problem.plan.solver == methods.IMPLICIT,
        ),
    )
    if not (isinstance(objective, Filter) and particle_count):
        return result
    backend = problem.plan.backend
    check = particles.checked(objective, theta, result.models, particle_count, rng, backend=backend)
    kept = replace(result.internals, doubts=(*said, *doubts.of_particles(check)))
    return replace(result, particle_check=check._asdict(), internals=kept)
