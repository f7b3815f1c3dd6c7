"""Points of codimension two: which zeros of the tests are real ones, and their coefficients."""

from typing import NamedTuple

import numpy as np

from jaxpp.analysis.continuation.arclength import Point
from jaxpp.analysis.curves.critical_equilibria import CriticalCurve, HopfCurve
from jaxpp.analysis.curves.records import BifurcationPoint
from jaxpp.analysis.stability import normal_forms
from jaxpp.engine.coordinates.positions import to_state

_ON_THE_AXIS = 1e-4  # the real part of a critical pair, as a share of its frequency
_SLOWEST = 1e-5  # of the Jacobian's size: a smaller frequency is the rounding of a double zero
_SAME = 1e-4  # of the spans; a cusp of two curves that touch is found far less exactly than 1e-9


class Special(NamedTuple):
    """A point with the curve on which it was found, from which others can be started."""

    record: BifurcationPoint
    curve: CriticalCurve
    point: Point

    @property
    def units(self) -> np.ndarray:
        return self.point.z[-2:]

    @property
    def frequencies(self) -> list[float]:
        return [v for name, v in self.record.coefficients.items() if name.startswith("frequency")]

    def is_same(self, other: "Special") -> bool:
        a, b, size = self.record, other.record, self.curve.setting.size
        return (
            (a.kind, a.residents, a.invader) == (b.kind, b.residents, b.invader)
            and abs(self.units - other.units).max() < _SAME
            and np.allclose(
                a.y / size, b.y / size, 1e-2, 1e-3 * ~self.curve.setting.dynamics.is_log
            )
        )


def _frequencies(curve: CriticalCurve, point: Point) -> list[float]:
    """Of the pairs on the imaginary axis, the highest first."""
    values = point.detail.roots.values.astype(complex)
    is_critical = abs(values.real) < _ON_THE_AXIS * values.imag
    return sorted(values.imag[is_critical & (values.imag > _SLOWEST * curve.rate(point.detail))])[
        ::-1
    ]


def special_at(
    curve: CriticalCurve, point: Point, kind: str, invader: str | None
) -> Special | None:
    """None where two real eigenvalues merely add up to 0."""
    kind = kind.partition(" ")[0]  # a test may have a rank
    frequencies, coefficients = list(map(float, _frequencies(curve, point))), {}
    needed = {"zero_hopf": 1, "hopf_transcritical": 1, "bautin": 1, "double_hopf": 2}.get(kind, 0)
    if len(frequencies) < needed:
        return None
    if curve.setting.dynamics.delays and not needed:
        pass  # the normal forms here are those of differential equations and maps
    elif kind == "cusp":
        coefficients = normal_forms.cusp(curve.field(point))
    elif kind == "bogdanov_takens":
        coefficients = normal_forms.bogdanov_takens(curve.field(point))[0]
    elif kind == "bautin" and not curve.setting.dynamics.delays:
        assert isinstance(curve, HopfCurve)
        coefficients = normal_forms.bautin(
            curve.field(point), float(np.sqrt(point.detail.followed))
        )
    elif needed:
        names = ("frequency",) if needed == 1 else ("frequency_1", "frequency_2")
        coefficients = dict(zip(names, frequencies))
    setting = curve.setting
    record = BifurcationPoint(
        kind=kind,
        values=setting.values(point.z),
        y=to_state(setting.dynamics, curve.position(point.z)),
        residents=setting.residents(curve.present),
        invader=invader,
        coefficients=coefficients,
    )
    return Special(record, curve, point)
