"""Curves on which a map's fixed point, or a delay equation's equilibrium, turns unstable."""

from typing import Any

import numpy as np

from jaxpp.analysis.continuation.arclength import Point
from jaxpp.analysis.continuation.endings import Ending
from jaxpp.analysis.continuation.steady import Family, Spectral
from jaxpp.analysis.curves.critical_equilibria import CriticalCurve, HopfCurve, Tests
from jaxpp.analysis.equilibria import spectra
from jaxpp.analysis.equilibria.linearization import Local
from jaxpp.analysis.stability.fixed_points import StepMultipliers

_SLOWEST = 1e-4  # of its first frequency; a slower Hopf pair is taken to have met on the real axis
_OTHER_PAIRS = 4  # that are watched for a double Hopf point


class UnitCircleCurve(CriticalCurve):
    """A fixed point has a multiplier of -1, or a pair on the unit circle."""

    def __init__(self, setting: Family, present: np.ndarray, kind: str) -> None:
        super().__init__(setting, present)
        self.kind = kind

    def critical(self, local: Local, jacobians: np.ndarray, last: Any) -> tuple[np.ndarray, Any]:
        roots = map(StepMultipliers.of, jacobians)
        return np.array([one.factors()[self.kind].prod().real for one in roots]), None

    def others(self, detail: Spectral) -> np.ndarray:
        values = detail.roots.values
        return np.delete(values, np.argsort(abs(values.real))[: 1 + (self.kind == "torus")])

    def tests(self, point: Point) -> Tests:
        return {}

    def refusal(self, point: Point) -> Ending | None:
        is_real = point.detail.roots.critical(self.kind) is None
        return super().refusal(point) or (Ending.RESONANCE if is_real else None)


class DelayedHopfCurve(HopfCurve):
    """One characteristic root is followed from point to point, by Newton's method."""

    longest_step = 0.03

    def critical(self, local: Local, jacobians: np.ndarray, last: Any) -> tuple[np.ndarray, Any]:
        root = np.array([1j * np.sqrt(self.first_product if last is None else last)])
        roots: list[np.ndarray] = []
        for row in range(len(jacobians)):
            linear = spectra.linear_delays(self.setting.dynamics, local.pick(row), self.present)
            found, step = linear.polished(roots[0] if roots else root)
            roots.append(np.where(abs(step) < 1e-8 * abs(found), found, np.nan))
        return np.ravel(roots).real, float(roots[0][0].imag ** 2)

    def others(self, detail: Spectral) -> np.ndarray:
        values = detail.roots.values
        miss = abs(values.real) + abs(abs(values.imag) - np.sqrt(detail.followed))
        return np.delete(values, np.argsort(miss)[:2])

    def tests(self, point: Point) -> Tests:
        detail, frequency = point.detail, np.sqrt(point.detail.followed)
        first, is_clear, _ = self.first_lyapunov_coefficient(point, 1j * frequency)
        others = self.others(detail)
        pairs = np.append(np.sort(others.real[others.imag > 0])[::-1], [-frequency] * _OTHER_PAIRS)
        real = others.real[others.imag == 0]
        return (
            self.invasions("hopf_transcritical", detail)
            | {(f"double_hopf {k}", None): pairs[k] / frequency for k in range(_OTHER_PAIRS)}
            | {
                ("bautin", None): is_clear * first / (1 + abs(first)),
                ("zero_hopf", None): (-1.0) ** (real > 0).sum()
                * abs(real).min(initial=frequency)
                / frequency,
            }
        )

    def ending(self, points: list[Point]) -> Ending | None:
        fastest = max(point.detail.followed for point in points)
        is_slow = points[-1].detail.followed < _SLOWEST**2 * fastest
        return Ending.NO_FREQUENCY if is_slow else super().ending(points)
