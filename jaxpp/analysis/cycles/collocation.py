"""Periodic solutions of a delay equation, and their multipliers, by collocation.

A solution is a piecewise polynomial that satisfies the equation at each interval's nodes, with its
lags read round the period (Engelborghs, Luzyanina, in 't Hout and Roose 2001). The same matrices,
read back into earlier periods instead, give the map whose eigenvalues are the multipliers.
"""

import functools
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpp.analysis.cycles import meshes
from jaxpp.analysis.cycles.meshes import DEGREE, NODES, Mesh
from jaxpp.analysis.equilibria.delayed import at_states
from jaxpp.engine.ensemble import Members, members_of
from jaxpp.engine.options import Plan
from jaxpp.modeling.delays import Delays
from jaxpp.modeling.dynamics import Dynamics
from jaxpp.modeling.model import Model

LEADING = 12  # multipliers
MOST_INTERVALS = 1500
_ABSENT = 1e-150
_CHECKED = np.array([0, 0.25, 0.6, 0.9])  # shares of an interval, at which its error is estimated
_LARGEST_DENSE = 250
_NEWTON_STEPS = 14


class Periodic(NamedTuple):
    mesh: Mesh
    values: np.ndarray  # (intervals, nodes, unknown variables)
    period: float

    def on(self, mesh: Mesh) -> "Periodic":
        return Periodic(mesh, self.mesh.at(self.values, mesh.phases()), self.period)


class Terms(NamedTuple):
    """The equations at some phases. The variables are followed by the links of the memories."""

    motion: np.ndarray  # (..., variables)
    matrices: np.ndarray  # (..., 1 + lags, variables, variables)
    phases: np.ndarray  # (..., 1 + lags): the present one, and those that the lags read

    def of(self, chosen: np.ndarray) -> "Terms":
        return Terms(
            self.motion[..., chosen], self.matrices[..., chosen, :][..., chosen], self.phases
        )


@dataclass(frozen=True)
class Collocation:
    """The unknowns are the variables that are `present`: logarithms, or else shares of `sizes`."""

    model: Model
    dynamics: Dynamics
    plan: Plan
    present: np.ndarray
    in_logs: np.ndarray
    sizes: np.ndarray
    is_forced: bool
    varied: Any = None  # values in place of the model's own

    @property
    def delays(self) -> Delays:
        assert self.dynamics.delays is not None
        return self.dynamics.delays

    @functools.cached_property
    def owners(self) -> np.ndarray:
        """The variable of each entry: its own, or for a link the one that it remembers."""
        links = [chain.variable for chain in self.delays.chains for _ in range(chain.shape)]
        return np.array([*range(self.dynamics.size), *links])

    @property
    def unknown(self) -> np.ndarray:
        return self.present[self.owners]

    @functools.cached_property
    def member(self) -> Members:
        return members_of(self.model, np.zeros((1, self.dynamics.size)), self.varied)

    def states(self, values: np.ndarray) -> np.ndarray:
        """The densities and the links."""
        whole = np.full((*values.shape[:-1], len(self.owners)), _ABSENT)
        own = self.owners[self.unknown]
        with np.errstate(over="ignore"):
            whole[..., self.unknown] = np.where(
                self.in_logs[own], np.exp(values.clip(-700)), values * self.sizes[own]
            )
        return whole

    def at_rest(self, y: np.ndarray, log_y: np.ndarray) -> np.ndarray:
        """The values at an equilibrium, where a memory is like its variable."""
        return np.where(self.in_logs, log_y, y / self.sizes)[..., self.owners[self.unknown]]

    def values(self, y: np.ndarray, log_y: np.ndarray, period: float) -> np.ndarray:
        """From densities at even phases, the last of which is 1.

        Each link of a memory is a linear filter, so it follows from their Fourier series.
        """
        frequencies = 2j * np.pi * np.arange((len(y) - 1) // 2 + 1) / period
        columns, means = [y], self.lags(np.zeros(1))[0, self.delays.lags :]
        for (variable, shape), mean in zip(self.delays.chains, means):
            gains = (1 + frequencies[:, None] * mean / shape) ** -np.arange(1, shape + 1)
            links = np.fft.irfft(np.fft.rfft(y[:-1, [variable]], axis=0) * gains, len(y) - 1, 0)
            columns.append(np.vstack([links, links[:1]]).clip(y[:, variable].min()))
        states = np.hstack(columns)
        with np.errstate(all="ignore"):
            logs = np.hstack([log_y, np.log(states[:, y.shape[1] :].clip(_ABSENT))])
        plain = states / self.sizes[self.owners]
        return np.where(self.in_logs[self.owners], logs, plain)[:, self.unknown]

    def lags(self, t: np.ndarray) -> np.ndarray:
        """With the memories' means, along a new last axis."""
        some = t.ravel()[:1] if self.delays.are_fixed else t.ravel()
        states = np.ones((len(some), 1 + self.delays.rows, self.dynamics.size))
        lags = at_states(self.dynamics, self.plan, self.member, some, states).lags
        return np.broadcast_to(lags, (t.size, self.delays.rows)).reshape(*t.shape, -1)

    def _factors(self, states: np.ndarray) -> np.ndarray:
        """The derivative of each density by its coordinate. An absent one's is itself."""
        return np.where(
            self.unknown, np.where(self.in_logs[self.owners], states, self.sizes[self.owners]), 1
        )

    def terms(self, orbit: Periodic, phases: np.ndarray) -> Terms:
        delays, size, total = self.delays, self.dynamics.size, len(self.owners)
        lags = self.lags(t := phases * orbit.period)
        read = (
            phases[..., None]
            - np.append(0 * t[..., None], lags[..., : delays.lags], -1) / orbit.period
        )
        states = self.states(orbit.mesh.at(orbit.values, read))
        now, lasts = (
            states[..., 0, :],
            size - 1 + np.cumsum([c.shape for c in delays.chains], dtype=int),
        )
        means = lags.reshape(-1, delays.rows)[0, delays.lags :]
        lasts = np.where(means > 0, lasts, [chain.variable for chain in delays.chains]).astype(int)
        remembered = np.broadcast_to(now[..., lasts, None], (*t.shape, len(lasts), size))
        rows = np.concatenate([states[..., :size], remembered], -2).reshape(t.size, -1, size)
        found = at_states(self.dynamics, self.plan, self.member, t.ravel(), rows)
        by_row = found.matrices.reshape(*t.shape, -1, size, size)
        matrices, link = np.zeros((*read.shape, total, total)), size
        matrices[..., :size, :size] = by_row[..., : 1 + delays.lags, :, :]
        for k, (variable, shape) in enumerate(delays.chains):
            matrices[..., 0, :size, lasts[k]] += by_row[..., 1 + delays.lags + k, :, variable]
            rate = shape / (means[k] or orbit.period / 1e3)
            for before in (variable, *range(link, link + shape - 1)):
                matrices[..., 0, link, [before, link]] = rate, -rate
                link += 1
        motion = np.einsum("...ij,...j->...i", matrices[..., 0, :, :], now)
        motion[..., :size] = found.derivatives.reshape(*t.shape, size)
        factors = self._factors(states)
        with np.errstate(all="ignore"):
            motion /= factors[..., 0, :]
            matrices *= factors[..., None, :] / factors[..., :1, :, None]
        logs = np.flatnonzero(self.in_logs[self.owners] & self.unknown)
        matrices[..., 0, logs, logs] -= motion[..., logs]
        return Terms(motion, matrices, read)

    def pulses(self, period: float) -> list[tuple[float, Any]]:
        """Each with its phase, after 0 and up to 1, in the order in which they act."""
        found, constants = [], self.model.constants
        for jump in self.dynamics.jumps:
            every, first, _ = np.asarray(jump.schedule(constants, float))
            turns = np.arange(round(period / every))
            found += [(1 - (1e-12 - (first + k * every) / period) % 1 + 1e-12, jump) for k in turns]
        return sorted(
            ((min(round(phase, 11), 1), jump) for phase, jump in found), key=lambda one: one[0]
        )

    def joints(self, orbit: Periodic) -> tuple[np.ndarray, np.ndarray]:
        """The value with which each interval hands over to the next, and its Jacobian."""
        ends, size = orbit.values[:, -1].copy(), self.dynamics.size
        matrices = np.tile(np.eye(len(self.owners)), (len(ends), 1, 1))
        for phase, jump in self.pulses(orbit.period):
            i = int(abs(orbit.mesh.edges[1:] - phase).argmin())
            before = self.states(ends[i])
            new, jacobian = _applied(
                jump, phase * orbit.period, before[:size], self.model.constants
            )
            after, step = np.append(new, before[size:]), np.eye(len(before))
            step[:size, :size] = jacobian
            with np.errstate(all="ignore"):
                matrices[i] = (
                    step * self._factors(before) / self._factors(after)[:, None] @ matrices[i]
                )
                own = np.where(
                    self.in_logs[self.owners], np.log(after), after / self.sizes[self.owners]
                )
            ends[i] = own[self.unknown]
        return ends, matrices

    def defects(self, orbit: Periodic, shares: np.ndarray) -> tuple[np.ndarray, Terms]:
        """By how much the polynomials miss the equation, as a change over their intervals."""
        terms = self.terms(orbit, orbit.mesh.phases(shares))
        lengths = orbit.period * orbit.mesh.widths[:, None, None]
        return meshes.slopes(shares) @ orbit.values - lengths * terms.motion[
            ..., self.unknown
        ], terms

    def residuals(self, orbit: Periodic) -> tuple[np.ndarray, Terms, np.ndarray]:
        (inner, terms), (ends, joints) = self.defects(orbit, NODES[1:]), self.joints(orbit)
        first = orbit.values[:, :1] - np.roll(ends, 1, 0)[:, None]
        return np.concatenate([first, inner], 1).ravel(), terms, joints

    def linearized(self, orbit: Periodic) -> tuple[np.ndarray, Any, np.ndarray]:
        """The residuals, and their derivatives by the values and by the log of the period."""
        residuals, terms, joints = self.residuals(orbit)
        rows, columns, entries, _ = _entries(orbit, terms, joints, self.unknown)
        longer = (
            self.residuals(orbit._replace(period=orbit.period * (1 + 1e-7)))[0]
            if not self.is_forced
            else residuals
        )
        return (
            residuals,
            _sparse(entries, rows, columns, (len(residuals),) * 2),
            (longer - residuals) / 1e-7,
        )

    def phase_condition(self, orbit: Periodic) -> np.ndarray:
        """The row that keeps a solution from sliding along itself, or holds a forced period."""
        if self.is_forced:
            return np.eye(1, orbit.values.size + 1, orbit.values.size)[0]
        along = (meshes.slopes(NODES) @ orbit.values).ravel()
        return np.append(along / (np.linalg.norm(along) or 1), 0)

    def closed(self, orbit: Periodic) -> Periodic | None:
        """By Newton's method on its mesh."""
        from scipy import sparse
        from scipy.sparse.linalg import splu

        for _ in range(_NEWTON_STEPS if orbit.values.size else 0):
            residuals, matrix, longer = self.linearized(orbit)
            if not (np.isfinite(residuals).all() and np.isfinite(matrix.data).all()):
                return None
            whole = sparse.vstack(
                [sparse.hstack([matrix, longer[:, None]]), 1e-5 * self.phase_condition(orbit)[None]]
            )
            try:
                step = splu(whole.tocsc()).solve(np.append(-residuals, 0))
            except RuntimeError:
                return None
            size = abs(step / (1 + np.append(abs(orbit.values), 0) / 10)).max()
            step /= max(size, 4 * abs(step[-1]), 1)
            period = orbit.period * (1 if self.is_forced else np.exp(step[-1]))
            orbit = Periodic(
                orbit.mesh, orbit.values + step[:-1].reshape(orbit.values.shape), period
            )
            if size < 1e-9:
                return orbit
        return None if orbit.values.size else orbit

    def errors(self, orbit: Periodic) -> np.ndarray:
        """For each interval. A stiff variable's defect says little of its error."""
        defects, terms = self.defects(orbit, _CHECKED)
        rates = -np.einsum("...ii->...i", terms.matrices[..., 0, :, :])[..., self.unknown]
        damping = np.maximum(rates * orbit.period * orbit.mesh.widths[:, None, None], 1)
        return np.nan_to_num(abs(defects) / damping, nan=1).max((1, 2), initial=0) / 20

    def refined(self, orbit: Periodic, tolerance: float) -> Periodic | None:
        """Closed on a mesh that is cut until it holds the tolerance, or has the most intervals."""
        for _ in range(16):
            if (closed := self.closed(orbit)) is None:
                return None
            parts = np.ceil((self.errors(closed) / tolerance) ** (1 / (DEGREE + 1))).clip(1, 4)
            if parts.max() == 1 or parts.sum() > MOST_INTERVALS:
                break
            orbit = closed.on(closed.mesh.split(parts))
        return closed

    def for_invaders(self, orbit: Periodic) -> Periodic:
        """On a mesh that also suits the linear equations of what is absent."""
        inside = np.vander(_CHECKED, DEGREE) @ np.linalg.inv(np.vander(NODES[1:], DEGREE))
        for _ in range(10):
            terms = self.terms(orbit, orbit.mesh.phases(np.append(NODES[1:], _CHECKED))).of(
                ~self.unknown
            )
            lengths = orbit.period * orbit.mesh.widths[:, None, None]
            changes = np.nan_to_num(terms.matrices).reshape(
                len(lengths), DEGREE + len(_CHECKED), -1
            )
            rough = abs(inside @ changes[:, :DEGREE] - changes[:, DEGREE:]) / (
                abs(changes).max((0, 1)) + 1e-100
            )
            pace = (
                abs(np.linalg.eigvals(abs(np.nan_to_num(terms.matrices[:, 0])).sum(1))).max(1)
                * lengths.ravel()
            )
            parts = np.ceil(np.maximum(pace, (rough.max((1, 2)) * pace / 1e-6) ** 0.25)).clip(1, 4)
            if parts.max() == 1 or parts.sum() > MOST_INTERVALS:
                break
            orbit = orbit.on(orbit.mesh.split(parts))
        return orbit

    def multipliers(self, orbit: Periodic, sets: list[np.ndarray]) -> list[np.ndarray]:
        """The leading ones among each set of variables, with their memories."""
        terms, joints = self.terms(orbit, orbit.mesh.phases(NODES[1:])), self.joints(orbit)[1]
        return [_leading(orbit, terms, joints, chosen[self.owners]) for chosen in sets]

    def with_values(self, varied: dict[str, Any]) -> "Collocation":
        return replace(self, varied=varied)


@functools.partial(jax.jit, static_argnums=0)
def _with_jacobian(jump: Any, t: Any, x: Any, p: Any) -> Any:
    return jump.applied(t, x, p), jax.jacfwd(lambda x: jump.applied(t, x, p))(x)


def _applied(jump: Any, t: float, x: np.ndarray, constants: Any) -> tuple[np.ndarray, np.ndarray]:
    new, jacobian = _with_jacobian(jump, t, jnp.asarray(x), constants)
    return np.asarray(new), np.asarray(jacobian)


def _sparse(
    entries: np.ndarray, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]
) -> Any:
    from scipy import sparse

    return sparse.coo_matrix((entries, (rows, columns)), shape)


def _entries(
    orbit: Periodic, terms: Terms, joints: np.ndarray, chosen: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Of the linearised equations: rows, columns, values, and the periods a column lies back."""
    mesh, terms, size = orbit.mesh, terms.of(chosen), int(chosen.sum())
    index = np.arange(len(mesh) * (DEGREE + 1) * size).reshape(len(mesh), DEGREE + 1, size)
    turns, interval, weights = mesh.located(terms.phases)
    lengths = orbit.period * mesh.widths.reshape(-1, 1, 1, 1, 1, 1)
    # The axes: the interval, the node of the equation, the lag, the node read, and two variables.
    read = (
        index[:, 1:, None, None, :, None],
        index[interval][..., None, :],
        -lengths * weights[..., None, None] * terms.matrices[:, :, :, None],
        turns[..., None, None, None],
    )
    slopes = (index[:, 1:, None], index[:, None], meshes.slopes(NODES[1:])[..., None], 0)
    starts = (index[:, 0], index[:, 0], 1.0, 0)
    handed = (
        index[:, 0, :, None],
        np.roll(index[:, -1], 1, 0)[:, None],
        -np.roll(joints[:, chosen][..., chosen], 1, 0),
        (np.arange(len(mesh)) == 0)[:, None, None],
    )
    parts = [
        [a.ravel() for a in np.broadcast_arrays(*one)] for one in (read, slopes, starts, handed)
    ]
    rows, columns, entries, back = map(np.concatenate, zip(*parts))
    used = ~(abs(entries) < 1e-100)
    return rows[used], columns[used], entries[used], back[used]


def _leading(orbit: Periodic, terms: Terms, joints: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """The state is those values of the earlier periods that this one or a later one reads."""
    from scipy.sparse import linalg

    if not chosen.any():
        return np.zeros(0, complex)
    rows, columns, entries, back = _entries(orbit, terms, joints, chosen)
    size, now = len(orbit.mesh) * (DEGREE + 1) * int(chosen.sum()), back == 0
    if not np.isfinite(entries).all():
        return np.full(1, np.nan, complex)
    depth = np.zeros(size, int)
    np.maximum.at(depth, columns, back)
    kept = np.flatnonzero(np.arange(1, max(back.max(), 1) + 1)[:, None] <= depth)
    if not kept.size:
        return np.zeros(1, complex)
    places = np.searchsorted(kept, (back[~now] - 1) * size + columns[~now])
    earlier = _sparse(-entries[~now], rows[~now], places, (size, len(kept))).tocsr()
    factors = linalg.splu(_sparse(entries[now], rows[now], columns[now], (size, size)).tocsc())
    newest, older = kept[kept < size], np.searchsorted(kept, kept[kept >= size] - size)

    def period_later(state: np.ndarray) -> np.ndarray:
        return np.concatenate([factors.solve(earlier @ state)[newest], state[older]])

    if len(kept) <= _LARGEST_DENSE:
        values = np.linalg.eigvals(np.nan_to_num(period_later(np.eye(len(kept)))))
    else:
        operator = linalg.LinearOperator((len(kept),) * 2, period_later, dtype=float)
        start = np.random.default_rng(0).normal(size=len(kept))
        try:
            values = linalg.eigs(
                operator, LEADING + 1, v0=start, tol=1e-10, maxiter=60, return_eigenvectors=False
            )
        except linalg.ArpackNoConvergence as found:
            values = found.eigenvalues if len(found.eigenvalues) else np.full(1, np.nan)
        except linalg.ArpackError:
            values = np.full(1, np.nan)
    values = values.astype(complex)[np.lexsort((-values.imag, -abs(values)))]
    return values[: LEADING + (len(values) > LEADING and values[LEADING].imag < 0)]
