"""`Criterion`, and the small algebra that the theorems are written in."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

ALWAYS = np.inf
_GRID = 1 / (1 + np.exp(-np.sinh(np.linspace(-4.2, 4.2, 1200))))  # in (0, 1), dense at both ends
MOST_ROOTS = 3


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Criterion:
    """A theorem's hypothesis, evaluated. A pytree whose arrays have the shape of the batch.

    Attributes:
        margin: the least slack in the hypothesis's inequalities; positive where it `holds`.
        conclusion: what follows where it holds. Where it fails, nothing follows.
        values: the quantities behind it, such as bounds and closed-form equilibria.
        valid: false for a form that is wrong or unproved as printed, and so guarantees nothing.
        holds: where the margin is positive.

    Example:
        >>> import jaxpp as pp
        >>> theorem = pp.criteria(pp.models.mixed_two_prey)["theorem_11"]
        >>> print(theorem.conclusion)
        Permanent: E3 is invaded, and so is each of E4, E5 and their cycles that exists.
    """

    margin: Any
    conclusion: str = field(metadata={"static": True})
    values: dict[str, Any] = field(default_factory=dict)
    valid: bool = field(default=True, metadata={"static": True})

    @property
    def holds(self) -> Any:
        return self.margin > 0

    @property
    def outcome(self) -> str:
        if np.ndim(self.margin):
            return f"holds for {int(np.sum(self.holds)):,} of {np.size(self.margin):,}"
        return "holds" if self.holds else "fails"

    def __repr__(self) -> str:
        if isinstance(self.margin, jax.core.Tracer):
            return f"Criterion({self.conclusion})"
        margin = "" if np.ndim(self.margin) else f", margin {float(self.margin):.4g}"
        return f"<{self.outcome}{margin}: {self.conclusion}>"


def theorem(conclusion: str, *margins: Any, **values: Any) -> Criterion:
    """A valid statement whose hypothesis is that every margin is positive."""
    return Criterion(all_of(*margins), conclusion, values)


def printed(claim: str, flaw: str, *margins: Any, **values: Any) -> Criterion:
    """A statement as its paper has it, which cannot be relied on."""
    return Criterion(all_of(*margins), f"No guarantee: {flaw}. As printed: {claim}", values, False)


def above(a: Any, b: Any) -> Array:
    """The margin of a > b, exactly 0 where the two differ only by rounding."""
    return jnp.where(abs(a - b) <= 2e-15 * jnp.minimum(abs(a), abs(b)), 0.0, a - b)


def all_of(*margins: Any) -> Array:
    """The least margin. An undefined one fails, and leaves the size to another that fails."""
    stacked = jnp.stack(jnp.broadcast_arrays(*(jnp.asarray(m, float) for m in margins)))
    least = jnp.min(jnp.where(jnp.isnan(stacked), jnp.inf, stacked), 0)
    return jnp.where(jnp.isnan(stacked).any(0) & (least > 0), -jnp.inf, least)


def any_of(*margins: Any) -> Array:
    return functools.reduce(jnp.maximum, map(all_of, margins))


def if_exists(existence: Any, margin: Any) -> Array:
    """A condition on something that need not exist."""
    return jnp.where(existence > 0, margin, ALWAYS)


def point(existence: Any, *coordinates: Any) -> Array:
    """A closed-form equilibrium, or NaN where it does not exist."""
    state = jnp.stack(jnp.broadcast_arrays(*(jnp.asarray(c, float) for c in coordinates)), -1)
    return jnp.where(jnp.asarray(existence)[..., None] > 0, state, jnp.nan)


def best_of(points: Array, *margins: Any) -> dict[str, Array]:
    """Of several equilibria (rows, NaN where absent), the one that best meets the margins."""
    margin = jnp.where(jnp.isnan(points[:, 0]), -jnp.inf, all_of(*margins))
    return {"margin": margin.max(), "y": points[margin.argmax()]}


def at_best(make: Callable[..., Criterion], points: Array, *margins: Any) -> Criterion:
    """`make` for the best of several equilibria, which it gets as the value `y`."""
    best = best_of(points, *margins)
    return make(best["margin"], y=best["y"])


def roots(function: Callable[[Array], Array], high: Any) -> Array:
    """Up to three sign changes of `function` in (0, high), by a scan and bisection; else NaN."""
    x = high * jnp.asarray(_GRID)
    positive = function(x) > 0
    [index] = jnp.nonzero(positive[:-1] != positive[1:], size=MOST_ROOTS, fill_value=-1)

    def halve(_: Any, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        beyond = (function(middle) > 0) == positive[index]
        return jnp.where(beyond, middle, ends[0]), jnp.where(beyond, ends[1], middle)

    root = lax.stop_gradient(
        lax.fori_loop(0, 52, halve, lax.stop_gradient((x[index], x[index + 1])))[0]
    )
    # A Newton step of length zero gives the root its derivative by the parameters.
    value, slope = jax.jvp(function, (root,), (jnp.ones_like(root),))
    change = (value - lax.stop_gradient(value)) / lax.stop_gradient(slope)
    return jnp.where(index >= 0, root - jnp.where(jnp.isfinite(change), change, 0), jnp.nan)


def routh_hurwitz(J: Array) -> Array:
    """The margin of A1 > 0, A3 > 0 and A1 A2 > A3 for matrices of shape (..., 3, 3)."""
    A1 = -jnp.trace(J, axis1=-2, axis2=-1)
    A2 = (A1**2 - jnp.trace(J @ J, axis1=-2, axis2=-1)) / 2
    A3 = -jnp.linalg.det(J)
    return all_of(A1, A3, A1 * A2 - A3)


def jacobians(growth: Callable[..., Any], points: Array, p: Any) -> Array:
    """The Jacobian at each row of `points`, by autodiff."""
    return jax.vmap(jax.jacfwd(lambda x: x * jnp.stack(growth(0.0, x, p))))(points)


def interior_theorems(
    name: str, growth: Callable[..., Any], points: Array, p: Any
) -> dict[str, Criterion]:
    """That an interior equilibrium exists, and the Routh-Hurwitz test of its stability."""
    exists = theorem(
        f"An interior equilibrium {name} exists.",
        best_of(points, points.min(1))["margin"],
        y=points,
    )
    stable = functools.partial(theorem, f"An interior equilibrium {name} is locally stable.")
    return {
        "interior_exists": exists,
        "routh_hurwitz": at_best(stable, points, routh_hurwitz(jacobians(growth, points, p))),
    }
