"""Members of one batch that need different forms of their model.

A batch's structure holds for all its parameter values. A member without immigration, or without
dispersal, has more species than that, and is as exact as it would be alone.
"""

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxpp.engine import retries
from jaxpp.engine.coordinates.positions import to_position
from jaxpp.engine.ensemble import Ensemble, Members
from jaxpp.engine.jobs import Job
from jaxpp.engine.kernels import scalar_names
from jaxpp.engine.options import Plan
from jaxpp.modeling.dynamics import Dynamics
from jaxpp.modeling.parameters import compact

Compute = Callable[[Members, Plan], Any]
_MOST_SPECIALS = 4  # values such as 0 that change the form; each doubles the number of forms


@dataclass(frozen=True)
class _ByForm:
    make: Callable[[Dynamics], Compute]
    specials: tuple[tuple[int, float], ...]  # a column of the scalars, and a value that it may have
    forms: dict[tuple[bool, ...], Dynamics]  # by which of those values a member has
    in_shares: bool

    def __call__(self, members: Members, plan: Plan) -> Any:
        assert members.starts is not None
        starts, members = members.starts, members._replace(starts=None)
        has = np.array([members.scalars[:, column] == value for column, value in self.specials])
        result = None
        for pattern, dynamics in self.forms.items():
            chosen = np.equal(has.T, pattern).all(1) if pattern else np.ones(members.size, bool)
            if dynamics.safe:
                doubted = ((starts < 0) & dynamics.is_non_negative).any(1)
                result = self._into(result, dynamics, chosen & ~doubted, members, starts, plan)
                if result is not None:
                    doubted |= retries.SAFE_FORM.is_needed(result)
                dynamics, chosen = dynamics.safe, chosen & doubted
            result = self._into(result, dynamics, chosen, members, starts, plan)
        return result

    def _into(
        self, result: Any, dynamics: Dynamics, rows: np.ndarray, members: Members, *rest: Any
    ) -> Any:
        if not rows.any():
            return result
        (starts, plan), dynamics = rest, dynamics.shared_out() if self.in_shares else dynamics
        part = self.make(dynamics)(members.pick(rows).at(to_position(dynamics, starts[rows])), plan)
        return retries.put(result, rows, part)


def forms_of(ensemble: Ensemble) -> tuple[list[tuple[str, float]], dict[Any, Dynamics]]:
    if ensemble.dynamics.is_species.all():
        return [], {(): ensemble.dynamics}
    ends = {
        name: (float(compact(values).min()), float(compact(values).max()))
        for name, values in ensemble.varied.items()
        if not ensemble.model.equations.shapes[name]
    }
    specials = [(k, v) for v in (0.0, 1.0) for k, span in ends.items() if v in span != (v, v)]
    specials = specials[:_MOST_SPECIALS]
    forms = {
        pattern: ensemble.model.dynamics(
            ensemble.varied | dict(itertools.compress(specials, pattern))
        )
        for pattern in itertools.product((False, True), repeat=len(specials))
    }
    return (specials, forms) if len(set(forms.values())) > 1 else ([], {(): ensemble.dynamics})


def by_form(compute: Callable[..., Any], *settings: Any) -> Callable[[Dynamics], Compute]:
    """The `make` of `job_of`, for a `compute(dynamics, *settings, members, plan)`."""
    return functools.partial(_with_settings, compute, settings)


def _with_settings(compute: Callable[..., Any], settings: Any, dynamics: Dynamics) -> Compute:
    return functools.partial(compute, dynamics, *settings)


def job_of(
    make: Callable[[Dynamics], Compute],
    ensemble: Ensemble,
    plan: Plan,
    member_bytes: int,
    heavy: bool = False,
    in_shares: bool = False,
) -> Job:
    """The job that runs `make(dynamics)` on each member, in the form that suits that member.

    What it returns must not hold positions, as those differ between forms. A member that fails in
    a form that was not proven is run again in the safe one.
    """
    specials, forms = forms_of(ensemble)
    if not specials and not ensemble.dynamics.safe:
        dynamics = ensemble.dynamics.shared_out() if in_shares else ensemble.dynamics
        return Job(make(dynamics), replace(ensemble, dynamics=dynamics), plan, member_bytes, heavy)
    names = scalar_names(ensemble.dynamics)
    columns = tuple((names.index(name), value) for name, value in specials)
    compute = _ByForm(make, columns, forms, in_shares)
    return Job(compute, replace(ensemble, keeps_starts=True), plan, member_bytes, heavy)
