"""The method for a run whose user has named none.

It depends on the model and the options. It never depends on the back end, the other members or a
timing, so none of those changes a result by more than rounding.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpp.engine.backends import choice
from jaxpp.engine.options import Plan
from jaxpp.engine.stepping import methods
from jaxpp.engine.stepping.methods import Method, TaylorMethod
from jaxpp.engine.system import Invading, System
from jaxpp.modeling.dynamics import Dynamics, Role
from jaxpp.modeling.equations import Equations
from jaxpp.modeling.parameters import is_traced
from jaxpp.modeling.tracing import series, smoothness

_STATE = 1  # its place among a model's inputs

# The best degree grows with the digits that are asked for. Two will do, as each is compiled anew.
_USUAL_DEGREE, _TIGHT_DEGREE = 11, 15
_TIGHT = 1e-10
# Operations in each order of the series. With more, a step's coefficients no longer fit the nearest
# cache, and `Dop853` is quicker. A product of two series counts for as many as half the degree.
_MOST_PER_ORDER = 350
_MOST_NUMBERS = 2000  # that a model computes; it takes too long to count the products of more
_WAVES = frozenset({"sin", "cos", "tan"})


def method_for(system: System, plan: Plan) -> object:
    """A `Method`, or the user's own solver."""
    if plan.solver != methods.AUTOMATIC:
        return plan.solver
    if plan.dtype != np.float64:
        return methods.LOW_ORDER
    is_tight = not is_traced(plan.rtol) and plan.rtol < _TIGHT
    return _chosen(system, bool(is_tight))


@functools.lru_cache(maxsize=64)
def _chosen(system: System, is_tight: bool) -> Method:
    dynamics = system.dynamics
    if not _takes_long_steps(dynamics):
        return methods.LOW_ORDER
    is_alone = type(system) in (System, Invading)  # tangents and frames multiply the work
    if not (is_alone or choice.is_small(dynamics)):
        return methods.LOW_ORDER
    if is_alone and _suits_series(dynamics):
        in_densities = dynamics.in_shares and not system.tracks_absent
        if in_densities or not dynamics.groups:
            degree = _TIGHT_DEGREE if is_tight and type(system) is System else _USUAL_DEGREE
            return TaylorMethod("Taylor", degree, in_densities)
    return methods.HIGH_ORDER


def _takes_long_steps(dynamics: Dynamics) -> bool:
    """A high order is wasted where something else cuts the steps, and is misled by a kink."""
    equations = dynamics.equations
    if dynamics.diffusion or equations.tables or equations.closes_over_tracers:
        return False
    if (
        dynamics.switches
        or dynamics.ending
        or dynamics.guarded
        or not choice.is_worth_trying(dynamics)
    ):
        return False
    if smoothness.KINK in smoothness.applied_to(equations.jaxpr, _STATE):
        return False
    return all(_follows_the_state(j.condition.program) for j in dynamics.jumps if j.condition)


def _follows_the_state(condition: Equations) -> bool:
    """Whether a condition cannot come and go while the state moves steadily, within one step."""
    return not condition.depends_on_time and _WAVES.isdisjoint(
        smoothness.applied_to(condition.jaxpr, _STATE)
    )


def _suits_series(dynamics: Dynamics) -> bool:
    equations = dynamics.equations
    if dynamics.cancelling or dynamics.held or dynamics.ratio_dependent or dynamics.tops:
        return False
    if equations.weight > _MOST_NUMBERS or not choice.is_small(dynamics):
        return False
    graphs = []

    def read(t: Array, x: Array, constants: dict[str, Array]) -> None:
        graphs.append(series.Graph(lambda t, x: [equations(t, x[0], constants)], t, [x]))

    def like(shape: tuple[int, ...]) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(shape, jnp.float64)

    constants = {name: like(shape) for name, shape in equations.shapes.items()}
    try:
        jax.eval_shape(read, like(()), like((equations.size,)), constants)
    except series.NoSeriesError:
        return False
    # The series of a root or a logarithm overflows beside 0, where only a species never comes.
    has_roots = any(one.function == "root" for one in graphs[0].needed)
    if has_roots and not dynamics.having(Role.SPECIES).all():
        return False
    products = graphs[0].count(*series.NONLINEAR) + equations.size  # and an exponential for each
    return len(graphs[0].needed) + products * _USUAL_DEGREE / 2 <= _MOST_PER_ORDER
