"""An orthonormal frame carried along a trajectory: the continuous QR method.

With A = Q'JQ, the frame turns by the skew matrix that keeps the rest of A upper triangular, and
the diagonal of A gives the local exponents (Dieci, Russell and Van Vleck 1997). The frame is
under the solver's error control, so there is no interval between re-orthonormalisations to choose.
"""

import functools
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpp.engine.arithmetic import total
from jaxpp.engine.coordinates.member import Member, Vector
from jaxpp.engine.system import Invading, State
from jaxpp.modeling.dynamics import Dynamics, Role
from jaxpp.modeling.tracing.hints import sparse_identity
from jaxpp.modeling.tracing.marks import once

_LARGEST_UNROLLED = 4
# An error in the frame dies out and shifts an exponent once, so it matters less than the state's.
_FRAME_WEIGHT = 0.01


def _entries(shape: tuple[int, ...], values: Any) -> np.ndarray:
    """Traced scalars in a NumPy array, whose matrix algebra then comes out as scalar code."""
    array = np.empty(shape, object)
    for index, value in zip(np.ndindex(shape), values):
        array[index] = value
    return array


@dataclass(frozen=True)
class Framed(Invading):
    """`state.extra` is (frame, integrals of the exponents); `member.extra` shifts J's diagonal."""

    count: int

    @property
    def unrolled(self) -> bool:
        return self.dynamics.size <= _LARGEST_UNROLLED

    @property
    def holds_matrices(self) -> bool:
        return self.count > 1

    def flat(self, matrix: Any) -> tuple[Array, ...]:
        return tuple(matrix.ravel()) if self.unrolled else (matrix,)

    def matrix(self, frame: tuple[Array, ...]) -> Any:
        return _entries((self.dynamics.size, self.count), frame) if self.unrolled else frame[0]

    def first_frame(self, dtype: Any) -> Any:
        """Directions in general position, so that none starts inside an invariant subspace."""
        random = np.random.default_rng(0).normal(size=(self.dynamics.size, self.count))
        frame, zeros = np.linalg.qr(random)[0].astype(dtype), np.zeros(self.count, dtype)
        return jax.tree.map(jnp.asarray, (self.flat(frame), self.flat(zeros)))

    def _linearized(self, t: Array, position: Vector, member: Member) -> tuple[Vector, Callable]:
        """The motion, and what its shifted Jacobian makes of a column."""
        motion, linear = jax.linearize(lambda u: self.motion(t, u, member), position)
        # The shares of an absent group still move, and give its lower exponents.
        grouped = self.pack(self.dynamics.having(Role.GROUPED))
        moving = [
            on | shares if np.any(shares) else on for on, shares in zip(member.present, grouped)
        ]

        def image(column: Any) -> Any:
            pushed = zip(linear(self.pack(column)), self.pack(column), moving, member.extra)
            return tuple(
                jnp.where(here, change, 0) + shift * q for change, q, here, shift in pushed
            )

        return motion, image

    def _jacobian(self, image: Callable, dtype: Any) -> np.ndarray:
        """Entry by entry, so that the compiler can leave out those that are 0."""
        size = self.dynamics.size
        columns = [
            once(entry) for column in sparse_identity(size, dtype) for entry in image(column)
        ]
        return _entries((size, size), columns).T

    def field(self, t: Array, state: State, member: Member) -> State:
        motion, image = self._linearized(t, state.position, member)
        Q, count = self.matrix(state.extra[0]), self.count
        xp: Any = np if self.unrolled else jnp
        JQ: Any
        if self.unrolled:
            JQ = _entries(Q.shape, map(once, (self._jacobian(image, t.dtype) @ Q).ravel()))
            A = _entries((count, count), map(once, (Q.T @ JQ).ravel()))
        else:
            JQ = jax.vmap(lambda column: self.unpack(image(column)), 1, 1)(Q)
            A = Q.T @ JQ
        turn = xp.tril(A, -1) - xp.tril(A, -1).T
        # 2 - Q'Q stands for the inverse of Q'Q; without it, rounding errors would grow.
        full = count == self.dynamics.size
        change = Q @ turn if full else JQ + Q @ (turn - 2 * A + (Q.T @ Q) @ A)
        return State(motion, (tuple(map(once, self.flat(change))), self.flat(xp.diagonal(A))))

    def advanced(self, t: Array, state: State, member: Member, jump: Any) -> tuple[State, Any]:
        return self.jumped(state, member, jump, jnp.exp(self.unpack(member.extra)))

    def jumped(
        self, state: State, member: Member, jump: Any, drift: Any = 1.0
    ) -> tuple[State, Any]:
        """The frame is carried through the saltation matrix, and made orthonormal again."""
        position, linear, facts = jax.linearize(
            lambda u: jump(self, u, member), state.position, has_aux=True
        )
        frame = jnp.stack(state.extra[0]).reshape(self.dynamics.size, self.count)
        moving = self.unpack(member.present) | self.dynamics.having(Role.GROUPED)
        columns, gains = list[Array](), list[Array]()
        for old in frame.T:
            # A reset or a slide wipes out a direction. What is left of it is then the old one.
            new = drift * jnp.where(moving, self.unpack(linear(self.pack(old))), old) + 1e-30 * old
            for done in columns * 2:
                new = new - done * (done @ new)
            gains.append(jnp.log(length := jnp.sqrt(new @ new)))
            columns.append(new / length)
        integrals = jnp.hstack(state.extra[1]) + jnp.stack(gains)
        return State(position, (self.flat(jnp.stack(columns, 1)), self.flat(integrals))), facts

    def extra_errors(self, error: Any, before: Any, after: Any) -> list[Array]:
        return [_FRAME_WEIGHT * e for e in jax.tree.leaves(error)]

    def tidy(self, state: State) -> State:
        """One Newton step toward the nearest orthonormal frame."""
        Q = self.matrix(state.extra[0])
        return State(state.position, (self.flat(1.5 * Q - 0.5 * Q @ (Q.T @ Q)), state.extra[1]))


@dataclass(frozen=True)
class Outermost(Framed):
    """The whole frame of a smooth model of two or three variables, by its first and last column.

    The last is normal to all the others, so it follows the adjoint equation by itself. The
    exponents sum to the Jacobian's trace, which gives the one that is left.
    """

    def first_frame(self, dtype: Any) -> Any:
        frame, integrals = super().first_frame(dtype)
        Q = self.matrix(frame)
        return tuple(map(tuple, Q.T[::2])), integrals

    def field(self, t: Array, state: State, member: Member) -> State:
        motion, image = self._linearized(t, state.position, member)
        J, turns, rates = self._jacobian(image, t.dtype), [], []
        for column, is_first in zip(state.extra[0], (True, False)):
            q = _entries((self.count,), column)
            Jq = _entries(q.shape, map(once, J @ q if is_first else q @ J))
            rates.append(once(q @ Jq))
            along = _entries(q.shape, [rates[-1] * (2 - q @ q)] * len(q)) * q
            turns.append(tuple(map(once, Jq - along if is_first else along - Jq)))
        left = np.trace(J) - functools.reduce(operator.add, rates)
        return State(motion, (tuple(turns), (rates[0], left, *rates[1:])))

    def tidy(self, state: State) -> State:
        def of_length_one(column: Vector) -> Vector:
            factor = 1.5 - 0.5 * total([q * q for q in column])
            return tuple(q * factor for q in column)

        return State(state.position, (tuple(map(of_length_one, state.extra[0])), state.extra[1]))


def framed(dynamics: Dynamics, count: int) -> Framed:
    """For the `count` largest exponents."""
    is_smooth = (
        not (dynamics.is_hybrid or dynamics.diffusion or dynamics.ending) and dynamics.is_a_flow
    )
    return (Outermost if is_smooth and count == dynamics.size in (2, 3) else Framed)(
        dynamics, count
    )
