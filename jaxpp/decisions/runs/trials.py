"""Runs at many values of some parameters, all on the same draws and the same noise."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from jaxpp.decisions.runs.terms import Terms
from jaxpp.decisions.runs.window import Paths, Runs, Window
from jaxpp.engine.draws import Source
from jaxpp.engine.ensemble import Ensemble, split_overrides
from jaxpp.engine.options import Plan
from jaxpp.engine.stepping import breakpoints
from jaxpp.errors import InputError, unknown
from jaxpp.modeling import labels
from jaxpp.modeling.language.quantities import Quantity
from jaxpp.modeling.model import Model
from jaxpp.modeling.parameters import finite_numbers
from jaxpp.simulation.batches import Members

Values = dict[str, np.ndarray]  # by parameter, with a first axis for the trials


def require_parameters(model: Model, over: Any, params: Any) -> None:
    """Refuse names in `over` that are not parameters of one number, or that `params` holds."""
    for name in over:
        if name in model.species and name not in model.params:
            raise InputError(
                f"{name} is a variable, and over= takes parameters. To vary its start, tie that to "
                f'a parameter: {name} = "{name}0" under [initial].'
            )
        if name not in model.params:
            raise unknown("parameter", name, model.params)
        if model.equations.shapes.get(name):
            raise InputError(
                f"{name} is an array. Multiply it by a factor in the model, and vary that."
            )
        if name in (labels.by_name(params) or {}):
            raise InputError(f"{name} is in over= and in params=. Leave it out of one.")


def checked_span(name: str, span: Any) -> tuple[float, float]:
    ends = finite_numbers(span, f"The range of {name}")
    if ends.shape != (2,) or not ends[0] < ends[1]:
        raise InputError(f"The range of {name} must be (low, high), with low below high.")
    return float(ends[0]), float(ends[1])


def window_for(
    call: str,
    members: Members,
    ends: Values,
    clock: Sequence[Any],
    options: Mapping[str, Any],
    paths: int,
) -> Window:
    """For one start and one value of each parameter, but for those whose two `ends` are given."""
    model, y0, params, _ = members
    if varied := split_overrides(model, params)[1]:
        raise InputError(
            f"{call} takes one value of {', '.join(varied)}. For an uncertain one, use draws=."
        )
    if y0 is not None and np.ndim(model.ordered(y0)) > 1:
        raise InputError(f"{call} takes one start. For an uncertain one, tie it to draws=.")
    members = members._replace(params={**(labels.by_name(params) or {}), **ends})
    return Window.checked(call, members, clock, options, paths)


@dataclass(frozen=True)
class Trials:
    runs: Runs
    names: tuple[str, ...]  # that vary
    moves_the_start: bool

    @classmethod
    def of(
        cls,
        window: Window,
        members: Members,
        names: Sequence[str],
        quantities: Sequence[Quantity],
        parts: int = 1,
    ) -> "Trials":
        start, is_own = (
            window.ensemble.model.start,
            members.y0 is None and not isinstance(members.draws, Source),
        )
        is_tied = is_own and start is not None and not start.reads.isdisjoint(names)
        return cls(Runs(window, quantities, parts), tuple(names), is_tied)

    @property
    def window(self) -> Window:
        return self.runs.window

    def _ensemble(self, values: Values, paths: int | None, seed: int | None = None) -> Ensemble:
        """With fewer `paths`, they are spread evenly over the draws."""
        whole, total = self.window.ensemble, self.window.paths
        count, shapes = min(paths or total, total), whole.model.equations.shapes
        rows = np.arange(count) * total // count

        def some(array: Any, tail: tuple[int, ...]) -> np.ndarray:
            return np.broadcast_to(array, whole.shape + tail)[0, rows]

        varied = {k: some(v, shapes[k]) for k, v in whole.varied.items() if k not in values}
        varied |= {name: own[:, None] for name, own in values.items()}
        y0 = some(whole.y0, (len(whole.model.species),))
        if self.moves_the_start:
            y0 = whole.model.start_at(self.window.t0, varied)
        streams = whole.streams and replace(whole.streams, replicates=count)
        if streams and seed is not None:
            streams = replace(streams, seed=seed)
        shape = (len(values[self.names[0]]), count)
        return replace(whole, shape=shape, y0=y0, varied=varied, streams=streams)

    def __call__(
        self,
        values: Values,
        paths: int | None = None,
        seed: int | None = None,
        plan: Plan | None = None,
    ) -> Paths:
        return self.runs(self._ensemble(values, paths, seed), plan)

    @cached_property
    def has_tangents(self) -> bool:
        """Whether the variational equations give the terms' derivatives.

        They hold the time fixed. So they miss how an extreme at an event or a kink moves with that,
        and a noisy path has none where it crosses a threshold.
        """
        gauge, model = self.runs.gauge, self.window.ensemble.model
        dynamics, settings = gauge.dynamics, {k for jump in model.jumps for k in jump.parameters}
        timing = {name for jump in model.jumps if jump.times for name in jump.times.reads}
        moves_a_stop = not timing.isdisjoint(self.names) or any(j.condition for j in dynamics.jumps)
        has_kinks = dynamics.switches or dynamics.delays or moves_a_stop
        has_kinks = has_kinks or breakpoints.can_move(dynamics, gauge.model.constants)
        obstacles = (
            self.window.plan.extinction,
            dynamics.diffusion or dynamics.ending or dynamics.guarded or dynamics.safe,
            self.moves_the_start or not settings.isdisjoint(self.names),
            any(jump.stops for jump in dynamics.jumps) or (gauge.lows and has_kinks),
            dynamics.next and moves_a_stop,
            dynamics.equations.is_opaque,
        )
        return not any(obstacles)

    def beside(self, centre: Values, directions: Values, step: float, paths: int | None) -> Paths:
        """As a call at one `centre` plus, and then minus, `step` times each of the directions.

        But the terms come from one run with its tangents, so the step can be tiny.
        """
        terms, run = self.runs.terms(self._ensemble(centre, paths), directions)
        near = {k: centre[k] + step * np.concatenate([d, -d]) for k, d in directions.items()}

        def moved(rows: np.ndarray) -> np.ndarray:
            value, tangents = np.split(rows[0].swapaxes(0, 1), [1])
            return value + step * np.concatenate([tangents, -tangents])

        terms = Terms(*({name: moved(rows) for name, rows in table.items()} for table in terms))
        return self.runs.paths(self._ensemble(near, paths), terms, run)
