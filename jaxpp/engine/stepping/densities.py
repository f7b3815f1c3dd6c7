"""Taylor's method in the model's own variables, for a model with groups.

The series of a group's shares and of its log total take several times as many products as those of
its densities. So each step is taken in the densities that the model sees at its start, and then
moves the shares and the logarithms by ratios. Those are right at any rarity, as after an event.
"""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import diffrax
import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from jaxpp.engine.arithmetic import total
from jaxpp.engine.coordinates.groups import layout_of
from jaxpp.engine.coordinates.member import Member
from jaxpp.engine.coordinates.rescaling import with_groups
from jaxpp.engine.stepping.interface import Scalar
from jaxpp.engine.system import State, System
from jaxpp.solvers import Taylor
from jaxpp.solvers.interface import Attempt, Measure, Solver, Span, Term
from jaxpp.solvers.interpolation import Polynomial


class _Chart(NamedTuple):
    """Between densities and positions, within a step from `start`."""

    system: System
    start: State
    member: Member

    @property
    def densities(self) -> Array:
        return self.system.seen(self.start.position, self.member).x

    def state_at(self, x: Array) -> State:
        """Not finite if a population is not positive there, so that the step is rejected."""
        system, layout = self.system, layout_of(self.system.dynamics)
        seen, u = system.seen(self.start.position, self.member), system.unpack(self.start.position)
        own = jnp.where(layout.species, u[: len(x)] + jnp.log(x / seen.size), x)
        if layout.single:  # then each variable has its group's total, or itself, as its scale
            gains = layout.sums(x) * (1 / seen.totals)
            scales = seen.size * layout.own.spread(jnp, gains, 1)[:, 0]
            own = jnp.where(layout.grouped, x * (1 / scales), own)
            after = jnp.concatenate([own, u[len(x) :] + jnp.log(gains)])
        else:
            after = jnp.concatenate([own, u[len(x) :]])
            after = with_groups(system, after, x, self.start.position, self.member)
        return State(system.pack(jnp.where(system.unpack(self.member.present), after, u)))

    def change(self, dx: Array) -> State:
        """Of the position, for a small one of the densities; but for that of the totals."""
        system, layout = self.system, layout_of(self.system.dynamics)
        size = system.seen(self.start.position, self.member).size
        own = dx * jnp.where(layout.scaled, 1 / size, 1)
        return State(system.pack(jnp.append(own, jnp.zeros(system.dynamics.size - len(dx)))))


class _Interpolant(NamedTuple):
    polynomial: Polynomial
    chart: _Chart

    def evaluate(self, t: Scalar) -> State:
        return self.chart.state_at(self.polynomial.evaluate(t))


def _interpolant(t0: Scalar, t1: Scalar, chart: _Chart, **dense: PyTree) -> _Interpolant:
    return _Interpolant(Polynomial(t0=t0, t1=t1, **dense), chart)


class InDensities(Solver):
    taylor: Taylor
    system: System = eqx.field(static=True)

    interpolation_cls: ClassVar[Callable[..., PyTree]] = staticmethod(_interpolant)
    keeps_slope: ClassVar = False
    chooses_its_step: ClassVar = True
    caution: ClassVar = Taylor.caution

    def order(self, terms: Term) -> int:
        return self.taylor.degree

    def init(self, *_: PyTree) -> tuple[()]:  # type: ignore[override]
        return ()

    def _derivatives(self, t: PyTree, x: Array, member: Member) -> Array:
        slopes = self.system.dynamics.derivatives(t, x, member.params)
        return jnp.where(self.system.unpack(member.present)[: len(x)], slopes, 0)

    def attempt(self, terms: Term, span: Span, state: PyTree, measure: Measure | None) -> Attempt:
        assert measure is not None
        chart = _Chart(self.system, span.y0, span.args)
        attempt = self.taylor.attempt(
            diffrax.ODETerm(self._derivatives),
            span._replace(y0=chart.densities),
            None,
            lambda error, _: measure(chart.change(error), span.y0),
        )
        y1 = chart.state_at(attempt.y1)
        is_sound = jnp.isfinite(total(y1.position))
        return attempt._replace(
            y1=y1,
            error=chart.change(jnp.where(is_sound, attempt.error, jnp.nan)),
            state=(),
            stages=(attempt, span.y0),
            bend=chart.change(attempt.bend),
        )

    def squared_error(self, attempt: Attempt, measure: Measure) -> Array:
        return measure(attempt.error, attempt.stages[1])  # with the scales that are at hand

    def dense_info(self, terms: Term, span: Span, attempt: Attempt) -> dict[str, PyTree]:
        return self.taylor.dense_info(terms, span, attempt.stages[0]) | {
            "chart": _Chart(self.system, span.y0, span.args)
        }
