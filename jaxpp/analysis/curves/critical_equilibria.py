"""Curves of equilibria that are about to bifurcate, and the tests for codimension two on them."""

import itertools
import operator
from typing import Any, ClassVar

import numpy as np

from jaxpp.analysis.continuation.arclength import Point
from jaxpp.analysis.continuation.endings import Ending
from jaxpp.analysis.continuation.steady import Family, Spectral, SteadyCurve
from jaxpp.analysis.equilibria import invaders
from jaxpp.analysis.equilibria.linearization import Local
from jaxpp.analysis.stability import normal_forms
from jaxpp.analysis.stability.eigenvalues import Eigenvalues
from jaxpp.analysis.stability.interface import of_pairs, signed_product

Tests = dict[tuple[str, str | None], float]
_STEP = 1e-7  # of the differences of the exact Jacobian, which only steer Newton's method
_ACROSS = 1e-4  # of the spans, for the slope by a parameter
_AT_REST = 1e-7  # a rate, as a share of its terms
_ROUNDING = 2e-14  # of the scaled Lyapunov coefficient, at a frequency as high as the rates


class CriticalCurve(SteadyCurve):
    """Equilibria on which one smooth function is 0."""

    tolerance = 1e-9
    most_steps = 600
    keeps_events = True
    invader: str | None = None

    def critical(self, local: Local, jacobians: np.ndarray, last: Any) -> tuple[np.ndarray, Any]:
        """That function for each row; and `Spectral.followed` for the first, given the last one."""
        raise NotImplementedError

    def others(self, detail: Spectral) -> np.ndarray:
        """The eigenvalues within the face, without the critical ones."""
        values = detail.roots.values
        return np.delete(values, abs(values).argmin())

    def evaluate(self, z: np.ndarray, near: Point) -> Any:
        steps = np.diag(_STEP / self.weights(z))
        local, jacobians = self.local(np.vstack([z, z + steps, z - steps]))
        rates = local.rates[:, self.present]
        if not (np.isfinite(jacobians).all() and np.isfinite(rates).all()):
            return None
        critical, followed = self.critical(local, jacobians, near.detail and near.detail.followed)
        if not np.isfinite(critical).all():
            return None
        values = np.column_stack([rates, critical])
        slopes = (values[1 : len(z) + 1] - values[len(z) + 1 :]).T / (2 * np.diag(steps))
        detail = self.spectral(local.pick(0), jacobians[0])
        return values[0], slopes, detail._replace(followed=followed)

    def rate(self, detail: Spectral) -> float:
        """A scale for the eigenvalues that does not vanish with them."""
        size = self.setting.size[self.present]
        return float(abs(detail.jacobian * size / size[:, None]).max(initial=0)) or 1.0

    def invasions(self, kind: str, detail: Spectral) -> Tests:
        return {(kind, name): rate for name, rate in zip(self.entrants, detail.invasion)}

    def is_visible(self, detail: Spectral) -> bool:
        rates = [rate for name, rate in zip(self.entrants, detail.invasion) if name != self.invader]
        rest = Eigenvalues(np.append(self.others(detail), rates))
        return bool(rest.abscissa < 1e-6 * detail.all_roots.fastest + 1e-9 * self.rate(detail))


class CrossingCurve(CriticalCurve):
    """A zero eigenvalue within a face."""

    def critical(self, local: Local, jacobians: np.ndarray, last: Any) -> tuple[np.ndarray, Any]:
        """The determinant, which unlike the least eigenvalue is smooth everywhere."""
        size = self.setting.size[self.present]
        left = normal_forms.null_vectors(jacobians[0] * size / size[:, None])[0]
        return np.linalg.det(jacobians), -left if last is not None and left @ last < 0 else left

    def tests(self, point: Point) -> Tests:
        detail, values = point.detail, point.detail.roots.values
        tests = self.invasions("fold_transcritical", detail)
        if not self.setting.dynamics.is_a_flow:
            return tests
        if len(values) > 1:
            # The product of the other eigenvalues, from the characteristic polynomial, is smooth
            # where two of them meet at 0.
            rest = np.sort(abs(values))[2:].prod() * self.rate(detail)
            tests["bogdanov_takens", None] = np.poly(values)[-2].real / (rest or np.nan)
        if len(values) > 2:
            sums = of_pairs(operator.add, self.others(detail))
            tests["zero_hopf", None] = signed_product(sums) / self.rate(detail)
        return tests


class BranchPointCurve(CrossingCurve):
    """Two branches cross inside a face, as at the pitchfork of two like patches.

    There no variable or parameter changes the rates along the left null vector, so that equation
    would make Newton's method singular. As in Moore (1980), it gives way to the condition that a
    parameter has no effect on it; `refusal` checks that it still holds.
    """

    def evaluate(self, z: np.ndarray, near: Point) -> Any:
        steps, size = np.diag(_STEP / self.weights(z)), self.setting.size[self.present]
        rows, along = np.vstack([z, z + steps, z - steps]), near.tangent[-2:]
        normal = np.array([along[1], -along[0]]) if along.any() else np.ones(2)
        across = np.append(np.zeros(self.count), _ACROSS * normal / np.linalg.norm(normal))
        local, jacobians = self.local(np.vstack([rows, rows + across, rows - across]))
        rates, ahead, behind = np.split(local.rates[:, self.present] / size, 3)
        jacobians = jacobians[: len(rows)]
        if not all(np.isfinite(a).all() for a in (jacobians, rates, ahead, behind)):
            return None
        bases = np.linalg.svd(jacobians * size / size[:, None])[0]
        left = bases[..., -1] * np.sign(bases[..., -1] @ bases[0, :, -1])[:, None]
        effect = (left * (ahead - behind)).sum(1) / (2 * _ACROSS)
        values = np.column_stack([rates @ bases[0, :, :-1], effect, np.linalg.det(jacobians)])
        slopes = (values[1 : len(z) + 1] - values[len(z) + 1 :]).T / (2 * np.diag(steps))
        return values[0], slopes, self.spectral(local.pick(0), jacobians[0])

    def refusal(self, point: Point) -> Ending | None:
        local, size = point.detail.local, self.setting.size[self.present]
        terms = (local.scale[self.present] / size).max() + self.rate(point.detail)
        is_at_rest = abs(local.rates[self.present] / size).max() < _AT_REST * terms
        return super().refusal(point) if is_at_rest else Ending.LOST


class FoldCurve(CrossingCurve):
    """`Spectral.followed` is the left null vector, whose sign is kept from point to point."""

    def tests(self, point: Point) -> Tests:
        field, size = self.field(point), self.setting.size[self.present]
        p, q = normal_forms.null_vectors(field.matrix)
        # The curve's own coordinates change as the logarithms do, or in units of `size`.
        y = np.exp(np.where(self.species, point.z[: self.count], 0)) * size
        p *= np.sign(point.detail.followed @ (field.basis[self.present] @ p / y))
        quadratic = normal_forms.quadratic_term(field, p, q) if self.count else np.nan
        scale = abs(field.matrix).max(initial=0) * (len(q) > 1) or self._terms(point)
        return super().tests(point) | {("cusp", None): quadratic / scale}

    def _terms(self, point: Point) -> float:
        """With one variable the Jacobian is 0 all along, and gives no scale."""
        sizes = np.where(self.species, 1, self.setting.size[self.present])
        return float((point.detail.local.scale[self.present] / sizes).max()) or 1.0


class InvasionCurve(CriticalCurve):
    """An absent population has a rate of 0."""

    def __init__(self, setting: Family, present: np.ndarray, invader: str) -> None:
        super().__init__(setting, present)
        self.invader = invader

    def critical(self, local: Local, jacobians: np.ndarray, last: Any) -> tuple[np.ndarray, Any]:
        members, own = self.entrants[self.invader or ""]
        if local.block is None or own == members:
            return local.rates[:, own[0]], None
        return invaders.leading(self.setting.dynamics, local.block, own), None

    def others(self, detail: Spectral) -> np.ndarray:
        return detail.roots.values

    def tests(self, point: Point) -> Tests:
        """The invader's branch turns from forward to backward where its quadratic term vanishes."""
        detail, field, tests = point.detail, self.field(point, self.invader), Tests()
        if np.isfinite(field.matrix).all() and field.matrix.size:
            p, q = normal_forms.null_vectors(field.matrix)
            p *= np.sign((field.basis @ p)[list(self.entrants[self.invader or ""].own)].sum())
            quadratic = normal_forms.quadratic_term(field, p, q)
            scale = abs(field.matrix).max() * (len(q) > 1) or 1.0
            tests["fold_transcritical", self.invader] = quadratic / scale
        if self.count > 1 - bool(self.setting.dynamics.delays) and not self.setting.dynamics.next:
            hopf = detail.roots.tests()["hopf"] / self.rate(detail)
            tests["hopf_transcritical", self.invader] = hopf
        return tests


class HopfCurve(CriticalCurve):
    """Two eigenvalues add up to 0. `Spectral.followed` is their product, the frequency's square."""

    final_events: ClassVar = {"bogdanov_takens": Ending.NO_FREQUENCY}

    def __init__(self, setting: Family, present: np.ndarray, frequency: float) -> None:
        super().__init__(setting, present)
        self.first_product = frequency * frequency
        self.pairs = np.array(list(itertools.combinations(range(self.count), 2)))

    def _pair(self, values: np.ndarray, product: float) -> np.ndarray:
        """Its places. By its frequency it is told from a second pair, at a double Hopf point."""
        both = values[..., self.pairs].astype(complex)
        miss = abs(both.sum(-1)) + abs(np.sqrt(both.prod(-1)) - np.sqrt(complex(product)))
        return self.pairs[miss.argmin(-1)]

    def critical(self, local: Local, jacobians: np.ndarray, last: Any) -> tuple[np.ndarray, Any]:
        values = np.linalg.eigvals(jacobians)
        pair = self._pair(values, self.first_product if last is None else last)
        both = np.take_along_axis(values, pair, 1)
        return both.sum(1).real, float(both[0].prod().real)

    def others(self, detail: Spectral) -> np.ndarray:
        return np.delete(detail.roots.values, self._pair(detail.roots.values, detail.followed))

    def tests(self, point: Point) -> Tests:
        detail, rate = point.detail, self.rate(point.detail)
        others, lyapunov = self.others(detail), np.nan
        if detail.followed > 0:
            frequency = np.sqrt(detail.followed)
            with np.errstate(all="ignore"):
                [c], _ = normal_forms.hopf_terms(self.field(point), frequency, 1)
            lyapunov = c.real / (frequency + abs(c))
            # Beside a double zero, rounding grows as 1/frequency², and would pass for a sign.
            lyapunov *= abs(lyapunov) * detail.followed > _ROUNDING * rate**2
        return self.invasions("hopf_transcritical", detail) | {
            ("bogdanov_takens", None): detail.followed / rate**2,
            ("bautin", None): lyapunov,
            ("zero_hopf", None): signed_product(others) / rate,
            ("double_hopf", None): signed_product(of_pairs(operator.add, others)) / rate,
        }

    def ending(self, points: list[Point]) -> Ending | None:
        return Ending.NO_FREQUENCY if points[-1].detail.followed <= 0 else super().ending(points)
