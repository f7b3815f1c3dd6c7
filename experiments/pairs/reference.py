"""A draw, integrated by SciPy. It shares no code and no formula's text with jaxpp."""

import bisect
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.integrate import solve_ivp

from experiments.pairs.designs import STEPS_IN_A_UNIT, TABLE_REPEAT, TABLE_TIMES, Design, Draw

_BELOW, _SLIDING, _ABOVE = -1, 0, 1
_SLIGHT = 1e-9  # a rate or an excess that is smaller is none
_MOST_PIECES = 5000

# Of the prey and the predator in units of the half-saturation; each is exact near 0.
_RESPONSES: dict[str, Callable[[float, float], float]] = {
    "linear": lambda u, w: u,
    "holling_2": lambda u, w: u / (1 + u),
    "saturating": lambda u, w: u / (1 + u),
    "holling_3": lambda u, w: u * u / (1 + u * u),
    "ivlev": lambda u, w: -math.expm1(-u),
    "logarithmic": lambda u, w: math.log1p(u),
    "quadratic": lambda u, w: 2 * u / (1 + u + w + math.sqrt((1 + u + w) ** 2 - 4 * u * w)),
    "interference": lambda u, w: u / (1 + u + w),
    "ratio": lambda u, w: u / (u + w),
    "clumped": lambda u, w: -math.expm1(-0.5 * math.log1p(2 * u)),
    "sigmoid": lambda u, w: -math.expm1(-u) / (1 + math.exp(2 - u)) / (1 + math.exp(-2)),
    "capped": lambda u, w: min(u, 1),
    "tanh": lambda u, w: math.tanh(u),
}


class NoReferenceError(Exception):
    """SciPy has failed."""


class Path(NamedTuple):
    y: np.ndarray  # (times, variables)
    culls: list[float]  # the times of the event at a threshold


class _Run:
    def __init__(self, design: Design, draw: Draw) -> None:
        self.design, self.p, self.has = design, draw.values, design.features.__contains__
        self.names = design.variables
        self.inside = 0.0  # a time within the piece in hand, for what is constant on it
        self.start, self.pieces = [draw.start[k] for k in self.names], list[tuple[float, Any]]()

    def _earlier(self, t: float, y: np.ndarray) -> dict[str, float]:
        """The state one lag ago. A jump then is seen from the side of the piece in hand."""
        if lag := self.p.get("lag"):
            side = t - lag + 1e-11 * np.sign(self.inside - t)
            row = bisect.bisect_right(self.pieces, side, key=lambda piece: piece[0])
            y = self.pieces[row - 1][1](t - lag) if row else self.start
        return dict(zip(self.names, np.maximum(y, 0).tolist()))

    def _meal(self, x: dict[str, float], prey: str) -> float:
        response, p = _RESPONSES[self.design.response], self.p
        return (x[prey] and response(x[prey] / p["H"], p["c"] * x["P"] / p["H"])) * x["P"]

    def _mortality(self, t: float) -> float:
        if not self.has("tables"):
            return self.p["m"]
        (between, repeats), values = self.design.table, list(self.design.table_values)
        laps = TABLE_REPEAT * (self.inside // TABLE_REPEAT) * repeats
        if between == "steps":
            row = np.searchsorted(TABLE_TIMES, self.inside - laps) - 1
            return self.p["m"] * values[row]
        knots = [*TABLE_TIMES, TABLE_REPEAT][: len(values) + repeats]
        return self.p["m"] * float(np.interp(t - laps, knots, values + values[:repeats]))

    def _season(self, t: float) -> float:
        p = self.p
        if not self.has("seasons"):
            return 1
        if self.design.is_square_wave:
            return 1 + p["eps"] * (1 if self.inside % p["period"] < p["period"] / 2 else -1)
        return 1 + p["eps"] * math.sin(2 * math.pi * t / p["period"])

    def slopes(self, t: float, y: np.ndarray, side: int) -> list[float]:
        p, x = self.p, dict(zip(self.names, np.maximum(y, 0).tolist()))
        defence, m, new = x.get("z", 0), self._mortality(t), dict.fromkeys(self.names, 0.0)
        for name, other, capacity in (("N", "N2", p["K"]), ("N2", "N", p["K"] / 2)):
            if name not in x:
                continue
            room = x["R"] / (capacity + x["R"]) - 0.1 if "R" in x else 1 - x[name] / capacity
            attack = p["a"] * (1 - defence / 2)
            eaten = attack * self._meal(x, name)
            new[name] = p["r"] * self._season(t) * (1 - defence / 5) * room * x[name] - eaten
            new[name] += p["D"] * (x[other] - x[name]) if other in x else 0
            new["J" if "J" in x else "P"] += p["e"] * attack * self._meal(self._earlier(t, y), name)
        if side != _BELOW:
            new["N"] = 0 if side == _SLIDING else new["N"] - p["F"] * x["N"]
        new["P"] -= m * x["P"]
        if "J" in x:
            new["J"] -= (p["g"] + m) * x["J"]
            new["P"] += p["g"] * x["J"]
        if "R" in x:
            new["R"] = -sum(new.values())
        if "z" in x:
            new["z"] = p["v"] * defence * (1 - defence) * (x["P"] / (x["P"] + 1) - 0.25)
        return list(new.values())

    def side_at(self, t: float, y: np.ndarray) -> int:
        p = self.p
        if not (self.has("sliding") and p["F"]):
            return _BELOW
        if abs(y[0] - p["level"]) > 1e-12:
            return _ABOVE if y[0] > p["level"] else _BELOW
        ahead = y + 1e-7 * np.array(self.slopes(t, y, _SLIDING))
        push = self.slopes(t + 1e-7, ahead, _BELOW)[0]
        return _BELOW if push < -1e-12 else _ABOVE if push > p["F"] * y[0] + 1e-12 else _SLIDING

    def guards(self, side: int) -> list[Any]:
        """The cull's comes first. Each ends the piece as it rises through 0."""
        p = self.p

        def push(t: float, y: np.ndarray) -> float:
            return self.slopes(t, y, _BELOW)[0]

        found: list[Any] = [
            lambda t, y: y[0] / p["limit"] - 1 - _SLIGHT if self.has("thresholds") else -1
        ]
        if side == _SLIDING:
            found += [
                lambda t, y: -push(t, y) - _SLIGHT,
                lambda t, y: push(t, y) - p["F"] * y[0] - _SLIGHT,
            ]
        elif self.has("sliding") and p["F"]:
            found.append(lambda t, y: side * (p["level"] - y[0]) - 1e-13)
        for guard in found:
            guard.terminal, guard.direction = True, 1
        return found

    def pulsed(self, y: np.ndarray) -> np.ndarray:
        change = {"N": -self.p["h"] * y[0], "P": self.p["dose"]}
        return y + [change.get(name, 0) for name in self.names]

    def meets_the_cull(self, t: float, y: np.ndarray) -> bool:
        """Whether the prey, on their switch, have just come up to a limit that is there too."""
        is_there = self.has("thresholds") and self.p["limit"] == self.p["level"]
        return is_there and self.slopes(t, y, _BELOW)[0] > 100 * _SLIGHT


def _iterated(design: Design, draw: Draw, times: np.ndarray) -> Path:
    """An event follows the step that reaches its time, or that makes its condition true."""
    run, p, culls = _Run(design, draw), draw.values, list[float]()
    y = np.array(run.start)
    path = [run.pulsed(y) if run.has("pulses") and design.acts_at_start else y]
    for step in range(round(times[-1] * STEPS_IN_A_UNIT)):
        y, t = path[-1], step / STEPS_IN_A_UNIT
        run.inside, is_fished = t + 1e-9, run.has("sliding") and y[0] > p["level"]
        new = y + np.array(run.slopes(t, y, _ABOVE if is_fished else _BELOW)) / STEPS_IN_A_UNIT
        if (new < 0).any():
            raise NoReferenceError("The map makes a density negative.")
        if run.has("thresholds") and y[0] <= p["limit"] < new[0]:
            new[0] *= 1 - p["cull"]
            culls.append((step + 1) / STEPS_IN_A_UNIT)
        is_pulsed = run.has("pulses") and (step + 1) % (p["tau"] * STEPS_IN_A_UNIT) == 0
        path.append(run.pulsed(new) if is_pulsed else new)
    return Path(np.array(path)[np.rint(times * STEPS_IN_A_UNIT).astype(int)], culls)


def path_of(design: Design, draw: Draw, times: np.ndarray) -> Path:
    if "maps" in design.features:
        return _iterated(design, draw, times)
    run, p, end = _Run(design, draw), draw.values, float(times[-1])
    pulses = np.arange(p["tau"], end + 1e-9, p["tau"]) if run.has("pulses") else []
    edges = [*pulses, *times]
    if lag := p.get("lag"):
        edges += [*np.arange(0, end, lag).round(9), *np.add(pulses, lag).round(9)]
    edges += [*np.arange(0, end, p["period"] / 2)] * run.has("seasons")
    edges += [*np.add.outer(np.arange(0, end, TABLE_REPEAT), TABLE_TIMES).flat] * run.has("tables")
    t, y, saved, culls = 0.0, np.array([draw.start[k] for k in run.names]), [], list[float]()
    if run.has("pulses") and design.acts_at_start:
        y = run.pulsed(y)
    for edge in (edge for edge in np.unique(edges) if 0 < edge <= end):
        run.inside = (t + edge) / 2
        is_culled = False
        for _ in range(_MOST_PIECES):
            if is_culled or (
                abs(y[0] - p["level"]) < 1e-12 and run.has("sliding") and run.meets_the_cull(t, y)
            ):
                y[0] *= 1 - p["cull"]
                culls.append(t)
            if t >= edge:
                break
            side = run.side_at(t, y)
            piece = solve_ivp(
                lambda t, y, side=side: run.slopes(t, y, side), (t, edge), y, "DOP853",
                rtol=1e-11, atol=1e-250, events=run.guards(side), max_step=0.25,
                first_step=min(1e-3, edge - t), dense_output=bool(lag),
            )  # fmt: skip
            run.pieces.append((t, piece.sol))
            t, y, is_culled = piece.t[-1], piece.y[:, -1].copy(), len(piece.t_events[0]) > 0
            if piece.status < 0:
                raise NoReferenceError(piece.message)
        else:
            raise NoReferenceError("The reference chatters.")
        y = run.pulsed(y) if edge in pulses else y
        saved += [y.copy()] * (edge in times)
    return Path(np.array(saved), culls)
