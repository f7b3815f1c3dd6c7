"""The method for a run whose user has named none.

It depends on the model, the tolerance, and whether a GPU is in use. It never depends on the back
end, the other members or a timing, so none of those changes a result by more than rounding.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpp.engine.backends import choice, fused
from jaxpp.engine.coordinates.member import LARGEST_UNROLLED
from jaxpp.engine.options import Plan
from jaxpp.engine.sampling import MAX_MEMBERS
from jaxpp.engine.sensitivities import Sensitive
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
_MANY_PRODUCTS, _DEGREE_FOR_MANY = 12, 9  # then the work that grows with its square rules
_MOST_IN_REGISTERS = 125  # coefficients; a GPU thread has room for 127 floats
_MOST_DEGREES_LOST = 3  # to those registers, before `Dop853` takes fewer instructions
# Operations in each order of the series. With more, a step's coefficients no longer fit the nearest
# cache, and `Dop853` is quicker. A product of two series counts for as many as half the degree.
_MOST_PER_ORDER = 250
_MOST_NUMBERS = 2000  # that a model computes; it takes too long to count the products of more
_WAVES = frozenset({"sin", "cos", "tan"})


def method_for(system: System, plan: Plan, on_gpu: bool | None = None) -> object:
    """A `Method`, or the user's own solver. A batch too small for the GPU gets the GPU's too."""
    if system.dynamics.next and plan.integrates:
        return methods.ITERATION
    if system.dynamics.delays and plan.integrates:
        return methods.with_past(plan.solver, plan.past_steps or methods.USUAL_ROOM)
    if plan.solver != methods.AUTOMATIC:
        return plan.solver
    if plan.dtype != np.float64:
        return methods.LOW_ORDER
    is_tight = not is_traced(plan.rtol) and plan.rtol < _TIGHT
    on_gpu = bool(fused.ordinals(plan, MAX_MEMBERS)) if on_gpu is None else on_gpu
    method = _chosen(system, bool(is_tight), on_gpu)
    is_barred = isinstance(method, TaylorMethod) and not plan.allows_series
    return methods.HIGH_ORDER if is_barred else method


def suits_loops(system: System, plan: Plan) -> bool:
    """Whether a run is all arithmetic on whole vectors, or on an implicit solver's matrix."""
    if not system.dynamics.is_a_flow:
        return False
    if system.holds_matrices or not plan.integrates or system.dynamics.size <= LARGEST_UNROLLED:
        return False
    method = method_for(system, plan)
    if method == methods.IMPLICIT:  # a light model's is written out, which leaves out its zeros
        return type(system) in (System, Invading) and not choice.is_light(system.dynamics)
    return methods.is_explicit(method) and not isinstance(method, TaylorMethod)


@functools.lru_cache(maxsize=64)
def _chosen(system: System, is_tight: bool, on_gpu: bool) -> Method:
    dynamics = system.dynamics
    is_alone = type(system) in (System, Invading)  # tangents multiply the products of series
    # A Lyapunov frame gains nothing from long steps, and a user's system may count on short ones.
    has_tangents = type(system) is Sensitive and choice.is_small(dynamics)
    if not (is_alone or has_tangents) or not _takes_long_steps(dynamics):
        return methods.LOW_ORDER
    in_densities = dynamics.in_shares and not system.tracks_absent
    graph = _series_of(dynamics) if is_alone and (in_densities or not dynamics.groups) else None
    if graph is None:
        return methods.HIGH_ORDER
    # An analysis goes from one tolerance to another, and would have to compile for both.
    degree = _degree(graph, is_tight and type(system) is System, on_gpu)
    return TaylorMethod("Taylor", degree, in_densities) if degree else methods.HIGH_ORDER


def _degree(graph: series.Graph, is_tight: bool, on_gpu: bool) -> int | None:
    """None if Taylor's method is not the quickest."""
    products = graph.count(*series.NONLINEAR) + len(graph.inputs)  # and an exponential for each
    if len(graph.needed) + products * _USUAL_DEGREE / 2 > _MOST_PER_ORDER:
        return None
    degree = _USUAL_DEGREE if products <= _MANY_PRODUCTS else _DEGREE_FOR_MANY
    degree = _TIGHT_DEGREE if is_tight else degree
    if not on_gpu:
        return degree
    fitting = _MOST_IN_REGISTERS // (products + len(graph.inputs))
    return min(degree, fitting) if fitting >= degree - _MOST_DEGREES_LOST else None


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


def _series_of(dynamics: Dynamics) -> series.Graph | None:
    """Those of the model's own equations, if it has any that can be trusted."""
    equations = dynamics.equations
    if dynamics.cancelling or dynamics.held or dynamics.ratio_dependent or dynamics.tops:
        return None
    if equations.weight > _MOST_NUMBERS or not choice.is_small(dynamics):
        return None
    graphs = []

    def read(t: Array, x: Array, constants: dict[str, Array]) -> None:
        graphs.append(series.Graph(lambda t, x: [equations(t, x[0], constants)], t, [x]))

    def like(shape: tuple[int, ...]) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(shape, jnp.float64)

    constants = {name: like(shape) for name, shape in equations.shapes.items()}
    try:
        jax.eval_shape(read, like(()), like((equations.size,)), constants)
    except series.NoSeriesError:
        return None
    # The series of a root or a logarithm overflows beside 0, where only a species never comes.
    has_roots = any(one.function == "root" for one in graphs[0].needed)
    return None if has_roots and not dynamics.having(Role.SPECIES).all() else graphs[0]
