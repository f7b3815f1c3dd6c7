"""Curves that begin at a point of codimension two, or where another curve ends."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from jaxpp.analysis.continuation.arclength import Point, correct
from jaxpp.analysis.continuation.connections import connections_near
from jaxpp.analysis.continuation.endings import Ending
from jaxpp.analysis.continuation.saddle_nodes import loops_through
from jaxpp.analysis.continuation.steady import SteadyCurve
from jaxpp.analysis.curves.critical_cycles import CriticalCycles
from jaxpp.analysis.curves.critical_equilibria import (
    FoldCurve,
    HopfCurve,
    InvasionCurve,
)
from jaxpp.analysis.curves.points import Special
from jaxpp.analysis.curves.seeds import Seed, Start, hopf_curve
from jaxpp.analysis.cycles.shooting import LEGS
from jaxpp.analysis.equilibria.expansions import in_users_variables
from jaxpp.analysis.stability import normal_forms
from jaxpp.engine.coordinates.positions import from_logs, to_logs, to_position, to_state

_AMPLITUDES = (8e-3, 2e-2, 3e-3, 4e-2)  # of a cycle that has just been born, in its curve's norm
_WIDER_LOOPS = (0.1, 0.2, 0.05, 0.3)
_LOOPS = (0.02, 0.005, 0.06, 1e-3)  # the saddle's distances from a Bogdanov-Takens point
_OPENINGS = ((1e-3, 1e-3), (2e-4, 4e-3), (2e-3, 2e-4), (1e-4, 1e-4), (5e-5, 0.015))
_ASIDE, _BESIDE_A_RESONANCE = 1e-4, 2e-3
_RARE = (7, 12, 3)  # e-folds below the residents, at which an invader's curve is begun


def _nearest(curve: Any, z: np.ndarray, detail: Any = None, aside: float = 0) -> Point | None:
    """The curve's point that is nearest to z, in whichever direction it runs; or one to a side."""
    if (found := curve.evaluate(z, Point(z, z, detail))) is None:
        return None
    scaled = (found[1] if isinstance(found[1], np.ndarray) else found[1].toarray()) / curve.weights(
        z
    )
    if not np.isfinite(scaled).all():
        return None
    rows = scaled / (abs(scaled).max(1, keepdims=True) + 1e-300)
    tangent = np.linalg.svd(rows)[2][-1] / curve.weights(z)
    return correct(curve, Point(z, tangent, found[2]), aside)


def _through(curve: SteadyCurve, z: np.ndarray) -> Start | None:
    """A little to one side of a point, since that one's own test has no sign on it."""
    for aside in (_ASIDE, -_ASIDE):
        point = _nearest(curve, z, aside=aside)
        if point and not (isinstance(curve, HopfCurve) and point.detail.followed <= 0):
            return curve, point
    return None


def _entering(special: Special, make: Callable[[np.ndarray], SteadyCurve]) -> Start | None:
    """The curve of the larger face, from where the invader is rare."""
    curve, local, dynamics = (
        special.curve,
        special.point.detail.local,
        special.curve.setting.dynamics,
    )
    new = dynamics.mask(curve.entrants[special.record.invader or ""].own)
    field = curve.field(special.point, special.record.invader)
    logs = np.where(dynamics.is_log, to_logs(dynamics, local.position), local.position)
    larger, felt = make(curve.present | new), abs(field.basis[new]).max(1)
    for depth in _RARE:
        logs[new] = np.log(felt + 1e-300) - depth
        z = np.append(from_logs(dynamics, logs)[larger.present], special.units)
        fixed = int(larger.present[: new.argmax()].sum())
        if point := correct(larger, Point(z, np.eye(len(z))[fixed]), 0, fixed):
            return larger, point
    return None


def _newborn(special: Special, kind: str, frequency: float) -> Start | None:
    """Small cycles round the equilibrium, on which that bifurcation happens."""
    at, point = special.curve, special.point
    invader = special.record.invader if kind == "cycle_transcritical" else None
    curve = CriticalCycles(at.setting, at.present, None, kind, invader)
    values, vectors = np.linalg.eig(point.detail.jacobian)
    turn = np.exp(2j * np.pi * np.arange(LEGS) / LEGS)
    wave = np.outer(turn, vectors[:, abs(values - 1j * frequency).argmin()]).real
    seed = curve.seed(np.tile(point.z[:-2], (LEGS, 1)), 2 * np.pi / frequency, special.units, wave)
    for amplitude in _AMPLITUDES:
        first = correct(curve, seed, amplitude)
        if first and not curve.refusal(first) and _is_inside(first):
            return curve, first
    return None


def _is_inside(point: Point) -> bool:
    return bool((abs(point.z[-2:] - 0.5) <= 0.5).all())


def _small_loop(special: Special, reach: float) -> Start | None:
    """The homoclinic orbit beside a Bogdanov-Takens point.

    In the normal form, with the saddle at v, the focus is at -v and the loop reaches -2v. By
    Melnikov's integral the trace at the saddle is then 12bv/7, and the determinant is -2av.
    """
    from scipy.optimize import root

    at, point, setting = special.curve, special.point, special.curve.setting
    field = at.field(point)
    coefficients, direction = normal_forms.bogdanov_takens(field)
    a, b, v = coefficients["a"], coefficients["b"], reach / np.linalg.norm(direction)
    way, y, rate = v * field.basis @ direction, special.record.y, np.sqrt(2 * a * v)
    scale = np.where(at.species, 1, setting.size[at.present]) * at.rate(point.detail)

    def misses(z: np.ndarray) -> np.ndarray:
        local, jacobians = at.local(z[None])
        values = np.linalg.eigvals(np.nan_to_num(jacobians[0]))
        pair = values[abs(values).argsort()[:2]] / rate
        own = [pair.sum().real - 12 / 7 * b * v / rate, pair.prod().real + 1]
        return np.append(local.rates[0, at.present] / scale, own)

    z = root(misses, np.append(to_position(setting.dynamics, y + way)[at.present], special.units)).x
    if not abs(misses(z)).max() < 1e-3:
        return None
    local = at.local(z[None])[0].pick(0)
    saddle, jacobian = to_state(setting.dynamics, local.position), in_users_variables(local)
    width = 3 * (abs(way) + 0.2 * reach * abs(field.basis).max(1))
    far = saddle - 3 * way
    extremes = np.where(way > 0, [far, far + width], [far - width, far])
    assert jacobian is not None
    for curve, seed in connections_near(
        setting, at.present, [(saddle, jacobian)], z[-2:], extremes
    ):
        outward = np.append(z[:-2] - point.z[:-2], [0, 0])
        guess = Point(seed.z, outward / np.linalg.norm(curve.weights(z) * outward), seed.detail)
        if (first := correct(curve, guess, 0)) and _is_inside(first):
            return curve, first
    return None


def _opened_loop(at: SteadyCurve, point: Point, apart: float, onward: float) -> Start | None:
    """The homoclinic orbit that a saddle-node's cycle turns into, where the two part.

    The guess is the saddle `apart` from the fold, and `onward` along that from `point`.
    """
    setting, weights = at.setting, at.weights(point.z)
    [extremes] = loops_through(at, [point])
    null = np.append(normal_forms.null_vectors(point.detail.jacobian)[1], [0, 0])
    if (fold := correct(at, point, onward)) is None:
        return None
    for way in np.outer([1, -1], null / np.linalg.norm(weights * null)):
        z, held = fold.z + apart * way, weights**2 * np.array([way, fold.tangent])
        for _ in range(4):  # the parameters that make this an equilibrium
            if (found := at.evaluate(z, fold)) is not None:
                matrix, misses = np.vstack([found[1][:-1], held]), np.append(found[0][:-1], [0, 0])
                z = z - np.linalg.lstsq(matrix, misses)[0]
        local = at.local(z[None])[0].pick(0)
        pair: Any = to_state(setting.dynamics, local.position), in_users_variables(local)
        for curve, seed in connections_near(setting, at.present, [pair], z[-2:], extremes):
            if (first := _nearest(curve, seed.z, seed.detail)) and _is_inside(first):
                return curve, first
    return None


def beyond_a_saddle_node(at: SteadyCurve, end: Point, inside: Point) -> Iterator[Seed]:
    """`inside` is another point of the fold's part on a cycle, of which `end` is the last."""
    if at.setting.is_planar(at.present):
        outward = np.sign(end.tangent @ (at.weights(end.z) ** 2 * (end.z - inside.z)))
        tries = [partial(_opened_loop, at, end, apart, outward * on) for apart, on in _OPENINGS]
        yield Seed("homoclinic", end.z[-2:], partial(_first_of, tries))


def beyond_cycles(at: CriticalCycles, end: Ending, point: Point) -> Iterator[Seed]:
    """The curve that tori end on at a resonance, or doubled cycles as they halve."""
    kind, z = "period_doubling", point.z
    if end == Ending.HALVES:
        z = at.halved(point).z
    elif end == Ending.RESONANCE:
        mu = point.detail.multipliers()[0].values
        kind = kind if abs(mu + 1).min() < abs(mu - 1).min() else "cycle_fold"
    else:
        return
    yield meeting(at, z, kind, None)._replace(is_sure=True)


def meeting(at: CriticalCycles, z: np.ndarray, kind: str, invader: str | None) -> Seed:
    """Another curve of the same cycles, through z. One of tori may run only to one side."""
    curve = CriticalCycles(at.setting, at.present, at.drive, kind, invader)

    def start() -> Start | None:
        for aside in (_BESIDE_A_RESONANCE, -_BESIDE_A_RESONANCE) if kind == "torus" else (0,):
            if (first := _nearest(curve, z, aside=aside)) and not curve.refusal(first):
                return curve, first
        return None

    return Seed(kind, z[-2:], start, is_sure=False)


def _first_of(tries: Sequence[Callable[[], Start | None]]) -> Start | None:
    return next(filter(None, (one() for one in tries)), None)


def born_at(special: Special) -> Iterator[Seed]:
    """Every curve that meets at a point of that kind, but for the connections of a zero-Hopf."""
    at, z, kind, units = special.curve, special.point.z, special.record.kind, special.units
    setting, present, invader = at.setting, at.present, special.record.invader
    frequencies = [0.0] if kind == "bogdanov_takens" else special.frequencies
    is_singular = abs(special.point.detail.roots.values).min(initial=np.inf) < 1e-5 * at.rate(
        special.point.detail
    )
    for frequency in frequencies if kind != "bautin" else ():
        yield Seed("hopf", units, partial(_through, hopf_curve(setting, present, frequency), z))
    if isinstance(at, HopfCurve) and kind in ("bogdanov_takens", "zero_hopf"):
        yield Seed("fold", units, partial(_through, FoldCurve(setting, present), z), is_sure=False)
    if invader:
        yield Seed(
            "transcritical", units, partial(_through, InvasionCurve(setting, present, invader), z)
        )
    if kind == "fold_transcritical" and is_singular and isinstance(at, InvasionCurve):
        yield Seed("fold", units, partial(_through, FoldCurve(setting, present), z), is_sure=False)
    if kind == "fold_transcritical" and not is_singular:
        yield Seed(
            "fold", units, partial(_entering, special, partial(FoldCurve, setting)), is_sure=False
        )
    if kind == "hopf_transcritical":
        make = partial(hopf_curve, setting, frequency=frequencies[0])
        yield Seed("hopf", units, partial(_entering, special, make), is_sure=False)
    of_cycles = {
        "bautin": "cycle_fold", "double_hopf": "torus", "zero_hopf": "torus",
        "hopf_transcritical": "cycle_transcritical",
    }  # fmt: skip
    for frequency in frequencies if kind in of_cycles and setting.dynamics.is_a_flow else ():
        start = partial(_newborn, special, of_cycles[kind], frequency)
        yield Seed(of_cycles[kind], units, start, is_sure=kind != "zero_hopf", is_born_here=True)
    if kind == "bogdanov_takens":
        tries = [partial(_small_loop, special, reach) for reach in _LOOPS] * setting.is_planar(
            present
        )
        wider = tuple(partial(_small_loop, special, reach) for reach in _WIDER_LOOPS if tries)
        yield Seed(
            "homoclinic", units, partial(_first_of, tries), is_born_here=True, restarts=wider
        )
