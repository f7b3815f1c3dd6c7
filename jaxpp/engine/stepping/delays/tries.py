"""One try of a step by a diffrax solver, with its interpolant as a polynomial.

Importing diffrax takes long, so only code that traces a solve imports this file.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpp.engine.coordinates.member import Vector
from jaxpp.engine.stepping import adapters
from jaxpp.engine.stepping.interface import Scalar, Setting
from jaxpp.engine.stepping.methods import Method
from jaxpp.engine.system import State
from jaxpp.solvers.interface import Span


class Try(NamedTuple):
    end: State
    slope: State
    bend: Vector
    error: Scalar  # squared, and relative to the tolerance
    order: int
    coefficients: tuple[State, ...]  # in the share of the step, lowest power first
    measure: Callable[[State], Scalar]  # of any other error in this step


def tried(
    setting: Setting, method: Method, field: Any, given: Any, slope: State, degree: int
) -> Try:
    """`given` has the fields of a `Span`."""
    solver: Any = adapters.for_diffrax(method, setting.system)
    terms, span = adapters.terms_for(solver, field), Span(*given)

    def measure(error: State, end: State) -> Scalar:
        squares = setting.system.squared_error(error, span.y0, end, span.args)
        return squares * (1 / (solver.caution * setting.accuracy.rtol) ** 2)

    attempt = solver.attempt(terms, span, slope, measure)
    dense, one = solver.dense_info(terms, span, attempt), np.ones((), span.t0.dtype)
    dense |= {"scale": one} if "scale" in dense else {}
    inside = solver.interpolation_cls(t0=0 * one, t1=one, **dense).evaluate
    shares = (1 - np.cos(np.pi * np.arange(1, degree + 1) / degree)) / 2
    samples = [*(inside(share * one) for share in shares[:-1].tolist()), attempt.y1]
    rises = [jax.tree.map(jnp.subtract, sample, span.y0) for sample in samples]
    weights = np.linalg.inv(shares[:, None] ** np.arange(1, degree + 1)).tolist()
    higher = (
        jax.tree.map(lambda *values, row=row: sum(w * v for w, v in zip(row, values)), *rises)
        for row in weights
    )
    return Try(
        end=attempt.y1,
        slope=attempt.state,
        bend=attempt.bend.position,
        error=solver.squared_error(attempt, measure),
        order=solver.error_order(terms),
        coefficients=(span.y0, *higher),
        measure=lambda error: measure(error, attempt.y1),
    )
