"""The curve of equilibria in one face, and its test functions."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from jaxpp.analysis.continuation import delayed_hopf
from jaxpp.analysis.continuation.arclength import Curve, Point
from jaxpp.analysis.continuation.endings import Ending
from jaxpp.analysis.continuation.records import Axis, comes_by, passes_through
from jaxpp.analysis.equilibria import invaders, spectra
from jaxpp.analysis.equilibria.expansions import Neighbourhood
from jaxpp.analysis.equilibria.linearization import Local, linearize
from jaxpp.analysis.equilibria.roots import is_feasible
from jaxpp.analysis.planar.flows import Flows
from jaxpp.analysis.stability import normal_forms
from jaxpp.analysis.stability.eigenvalues import Eigenvalues
from jaxpp.engine.binding import BoundModel
from jaxpp.engine.ensemble import members_of
from jaxpp.engine.options import Plan

_SLOW = 1e-3  # slower rates, as those per second, are scaled up so as not to pass for noise
_RESONANT = 1e-5  # of a turn
_SLOPE_STEPS = (1e-10, 1e-6)  # of the span: the shortest and the usual


@dataclass(frozen=True)
class Family(BoundModel):
    """A model with the parameters that vary."""

    plan: Plan
    axes: tuple[Axis, ...]
    size: np.ndarray  # of each variable: 1 for a logarithm
    huge: np.ndarray  # a logarithm for each, far above any that is known

    def residents(self, present: np.ndarray) -> tuple[str, ...]:
        return invaders.residents(self.dynamics, self.model.species, present)

    @property
    def parameters(self) -> tuple[str, ...]:
        return tuple(axis.name for axis in self.axes)

    def values(self, z: np.ndarray) -> np.ndarray:
        """Those of the parameters, from the last entries of z."""
        units = z[..., -len(self.axes) :].T
        return np.array([axis.value(unit) for axis, unit in zip(self.axes, units)]).T

    def varied(self, z: np.ndarray) -> dict[str, np.ndarray]:
        return dict(zip(self.parameters, self.values(z).T))

    def at(self, z: np.ndarray) -> BoundModel:
        values = {name: float(value) for name, value in self.varied(z).items()}
        return BoundModel(self.model.with_params(values), self.dynamics)

    def freedom(self, present: np.ndarray) -> int:
        """The dimension of a face, on the level of any totals."""
        level = self.dynamics.level
        held = np.linalg.matrix_rank(level.weights[:, present]) if level and present.any() else 0
        return int(present.sum() - held)

    def is_planar(self, present: np.ndarray) -> bool:
        """Whether the face is a plane whose flow can be run backward."""
        return self.freedom(present) == 2 and self.dynamics.is_a_flow and not self.dynamics.jumps

    @cached_property
    def flows(self) -> Flows:
        varied = {axis.name: np.array([axis.low, axis.high]) for axis in self.axes}
        return Flows(BoundModel(self.model, self.dynamics), self.plan, varied)


class Spectral(NamedTuple):
    find_roots: Callable[[], Eigenvalues]  # those of a delay equation take long
    invasion: np.ndarray  # of the curve's `entrants`
    jacobian: np.ndarray
    local: Local
    followed: Any = None  # what tells a critical curve's own eigenvalues from the others

    @property
    def roots(self) -> Eigenvalues:
        """Within the face."""
        return self.find_roots()

    @property
    def all_roots(self) -> Eigenvalues:
        return self.roots.beside(self.invasion)


def strong_resonance(multiplier: complex) -> int | None:
    """3 or 4, if it is such a root of 1. The first Lyapunov coefficient then decides nothing."""
    turn = abs(np.angle(multiplier)) / (2 * np.pi)
    return next((steps for steps in (3, 4) if abs(turn - 1 / steps) < _RESONANT), None)


def at_a_face(points: list[Point], logs: Any, huge: np.ndarray, count: int) -> Ending | None:
    """Whether a log density runs away while the `count` parameters stand still."""
    if len(points) < 4 or max(abs(p.tangent[-count:]).max() for p in points[-3:]) > 3e-7:
        return None
    change = logs(points[-1]) - logs(points[-3])
    if abs(change).max(initial=0) < 0.1:
        return None
    if change[fastest := abs(change).argmax()] < 0:
        return Ending.MEETS_FACE
    # So does that of an invader along a line of equilibria, until it has displaced another.
    return Ending.UNBOUNDED if logs(points[-1])[fastest] > huge[fastest] else None


def returns_to_start(curve: Any, points: list[Point]) -> bool:
    count, first, last = curve.parameters, points[0], points[-1]
    if len(points) <= 12 or not first.tangent[-count:] @ last.tangent[-count:] > 0:
        return False
    start, *step = map(curve.features, (first, points[-2], last))
    if count == 1:
        if not passes_through(np.array(step), start):
            return False
        # Its steps may be so short that it has not yet left the start.
        away = [abs(curve.features(point) - start).max() for point in points]
        return bool(max(away) > 3 * min(away[-2:]))
    is_beside = 0 <= (start - step[0]) @ (step[1] - step[0]) <= ((step[1] - step[0]) ** 2).sum()
    return bool(is_beside) and comes_by(np.array(step), start, 2e-4)


class SteadyCurve(Curve):
    """z is the position of the variables that are present, then the parameters."""

    _pace = 0.0  # the fastest rate at the first point

    def __init__(self, setting: Family, present: np.ndarray) -> None:
        self.setting, self.present, self.parameters = setting, present, len(setting.axes)
        self.species, self.count = setting.dynamics.is_log[present], int(present.sum())
        self.entrants = invaders.entrants(setting.dynamics, setting.model.species, ~present)

    def position(self, z: np.ndarray) -> np.ndarray:
        position = np.full((*z.shape[:-1], len(self.present)), -np.inf)
        position[..., self.present] = z[..., : self.count]
        return position

    def local(self, z: np.ndarray) -> tuple[Local, np.ndarray]:
        """The model, and its Jacobians within the face, at each row of z."""
        setting = self.setting
        members = members_of(setting.model, self.position(z), setting.varied(z))
        local = linearize(setting.dynamics, setting.plan, members)
        return local, local.jacobian[:, self.present][..., self.present]

    def spectral(self, local: Local, jacobian: np.ndarray) -> Spectral:
        """A group's rate is that of its own variables: those inside it have their own tests."""
        invasion = [
            local.rates[own[0]]
            if local.block is None or own == members
            else invaders.leading(self.setting.dynamics, local.block, own)
            for members, own in self.entrants.values()
        ]
        dynamics = self.setting.dynamics
        roots = (
            partial(spectra.within, dynamics, local, 4)
            if dynamics.delays
            else partial(invaders.rule_of(dynamics).of, jacobian)
        )
        return Spectral(cache(roots), np.array(invasion), jacobian, local)

    def evaluate(self, z: np.ndarray, near: Point) -> Any:
        # The other lanes of a block are free, so the parameter's slope is a central difference.
        # It is shorter beside an end of the span, where a branch may shrink with its parameter.
        room = min(z[-1], 1 - z[-1])
        step = np.clip(room / 100, *_SLOPE_STEPS) if room > 0 else _SLOPE_STEPS[1]
        shift = np.eye(1, len(z), len(z) - 1)[0] * step
        rows = np.array([z, z + shift * (z[-1] < 1), z - shift * (z[-1] > 0)])
        local, jacobians = self.local(rows)
        slope = (local.rates[1] - local.rates[2])[self.present] / (rows[1, -1] - rows[2, -1])
        matrix = np.column_stack([jacobians[0], slope])
        if not np.isfinite(matrix).all():
            return None
        return local.rates[0, self.present], matrix, self.spectral(local.pick(0), jacobians[0])

    def weights(self, z: np.ndarray) -> np.ndarray:
        size = np.where(
            self.species, 10, 3 * np.maximum(self.setting.size[self.present], abs(z[: self.count]))
        )
        return np.append(1 / size, np.ones(self.parameters))

    def spectral_tests(self, detail: Spectral) -> dict[tuple[str, str | None], float]:
        tests: dict[tuple[str, str | None], float] = {
            (kind, None): value for kind, value in detail.roots.tests().items()
        }
        tests |= {("transcritical", n): r for n, r in zip(self.entrants, detail.invasion)}
        if not self._pace:
            self._pace = float(np.nan_to_num(detail.all_roots.fastest)) or 1.0
        return {name: value / min(self._pace / _SLOW, 1) for name, value in tests.items()}

    def tests(self, point: Point) -> dict[tuple[str, str | None], float]:
        return self.spectral_tests(point.detail) | {("turn", None): point.tangent[-1]}

    def features(self, point: Point) -> np.ndarray:
        return np.append(
            point.z[: self.count] / self.setting.size[self.present], point.z[self.count :]
        )

    def refusal(self, point: Point) -> Ending | None:
        if point.detail.local.outside:
            return Ending.LEAVES_DOMAIN
        dynamics, position = self.setting.dynamics, self.position(point.z)
        if is_feasible(dynamics, position, 1e-9 * self.setting.size):
            return None
        return Ending.LEAVES_DOMAIN if dynamics.traits else Ending.NEGATIVE

    def ending(self, points: list[Point]) -> Ending | None:
        z, size = points[-1].z[: self.count], self.setting.size[self.present]
        if (abs(z) > np.where(self.species, 250, 1e8 * size)).any():
            return Ending.OUT_OF_RANGE
        if returns_to_start(self, points):
            return Ending.CLOSES
        huge = self.setting.huge[self.present][self.species]
        return at_a_face(points, lambda p: p.z[: self.count][self.species], huge, self.parameters)

    def field(self, point: Point, invader: str | None = None) -> normal_forms.Field:
        """The model round a point, within the face or with an invader too."""
        setting, local = self.setting, point.detail.local
        spanned = self.present | setting.dynamics.mask(
            self.entrants[invader].own if invader else ()
        )
        around = Neighbourhood.at(setting.dynamics, local, spanned, setting.size, setting.huge)
        member = members_of(setting.model, local.position[None], setting.varied(point.z))
        return normal_forms.Field(
            around.matrix, partial(around.series, setting.plan, member), around.basis
        )

    def branching(self, point: Point) -> tuple[np.ndarray, bool]:
        """Where an eigenvalue is 0: its eigenvector, and whether the quadratic term vanishes.

        If it does, the branch that crosses here turns back at once, which makes a pitchfork.
        """
        size, h = self.setting.size[self.present], 1e-3
        left, _, right = np.linalg.svd(point.detail.jacobian * size / size[:, None])
        p, q = left[:, -1], np.append(right[-1] * size, np.zeros(self.parameters))
        jacobians = self.local(point.z + np.outer([-h, 0, h], q))[1] * size / size[:, None]
        before, here, after = jacobians @ right[-1]
        quadratic, cubic = (after - before) / (2 * h), (after - 2 * here + before) / h**2
        return q, bool(abs(p @ quadratic) < 1e-3 * max(abs(quadratic).max(), abs(cubic).max()))

    def first_lyapunov_coefficient(
        self, point: Point, critical: complex
    ) -> tuple[float, bool, np.ndarray]:
        """The first Lyapunov coefficient, whether its sign is clear, and the eigenvector.

        `critical` is the root on the axis, or a map's multiplier on the circle. Higher derivatives
        are differences of the exact Jacobian.
        """
        setting, is_map = self.setting, bool(self.setting.dynamics.next)
        if setting.dynamics.delays:
            member = members_of(
                setting.model, point.detail.local.position[None], setting.varied(point.z)
            )
            return delayed_hopf.coefficient(
                setting.dynamics, setting.plan, member, point.detail.local, critical.imag
            )
        root, twice = (critical - 1, critical**2 - 1) if is_map else (critical, 2 * critical)
        size, h = self.setting.size[self.present], 2e-3
        A = point.detail.jacobian * size / size[:, None]
        values, vectors = np.linalg.eig(A)
        index = abs(values - root).argmin()
        q, p = vectors[:, index], np.linalg.pinv(vectors)[index]

        def derivatives(direction: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            rows = point.z + np.outer(
                h * np.arange(-2, 3), np.append(direction * size, np.zeros(self.parameters))
            )
            J = self.local(rows)[1] * size / size[:, None]
            return np.tensordot([1, -8, 0, 8, -1], J, 1) / (12 * h), np.tensordot(
                [-1, 16, -30, 16, -1], J, 1
            ) / (12 * h * h)

        (Ba, Caa), (Bb, Cbb) = derivatives(q.real), derivatives(q.imag)
        Bq = Ba + 1j * Bb
        terms = [
            p @ (Caa + Cbb) @ q,
            -2 * p @ Bq @ np.linalg.lstsq(A, Bq @ q.conj())[0],
            p @ Bq.conj() @ np.linalg.lstsq(twice * np.eye(len(A)) - A, Bq @ q)[0],
        ]
        total = (sum(terms) * (np.conj(critical) if is_map else 1 / critical.imag)).real
        # Where the equations are linear, the terms are only the rounding of the differences.
        least = max(1e-7 * sum(map(abs, terms)), 1e-9 * abs(p) @ abs(A) @ abs(q))
        return (
            float(total / 2),
            bool(abs(total) * (1 if is_map else critical.imag) > least)
            and not (is_map and strong_resonance(critical)),
            q * size,
        )
