"""The results of `optimize` and `tradeoff`."""

from typing import Any, ClassVar

import numpy as np

from jaxpp.decisions import remarks
from jaxpp.modeling.model import Model
from jaxpp.results.base import Result, noise_notes, table


def _by_lever(over: dict[str, Any], pieces: dict[str, int], chosen: np.ndarray) -> dict[str, Any]:
    """From the choices along the last axis."""
    ends = np.cumsum([pieces.get(name, 1) for name in over])
    parts = dict(zip(over, np.split(chosen, ends[:-1], -1)))
    return {name: own if name in pieces else own[..., 0][()] for name, own in parts.items()}


class Optimum(Result):
    """The best policy that was found.

    Attributes:
        model: the model under that policy. A control in pieces is a table in it.
        goal, quantity: "maximize" or "minimize", and what.
        value, error: the quantity under that policy, and its standard error. With noise or a fit's
            draws they are from fresh paths. NaN if no policy was found to meet the constraints.
        searched: the value on the paths of the search, which flatter the policy chosen on them.
        params: the policy, by parameter: a number, or an array with a value for each piece.
        names, chosen: the same, as one label and one number for each choice.
        over, pieces: as they were given.
        feasible: whether it meets the constraints. If not, it is the policy that came nearest.
        constraints: for each, by its text, the "value" of its quantity and its "error", and
            whether it is "met" and "binding".
        at_bounds: "low" or "high", for each constant that lies on an end of its range.
        others: the other local optima, each with its "value" and its "params".
        profiles: for each constant, with the others held, rows of its values, of the quantity, and
            of 1 where the constraints are met.
        converged: false if the search ran out of steps.
        remarks: all that should be known before the policy is used.
        settings: the window, the seed and the solver's options.

    Example:
        >>> import jaxpp as pp
        >>> cod = pp.Model({"N": "1 - N/100 - H"}, params={"H": 0}, initial=[100])
        >>> best = pp.optimize(cod, maximize="mean(H*N)", over={"H": (0, 0.3)}, t=1, transient=50)
        >>> best.at_bounds
        {'H': 'high'}
    """

    model: Model
    goal: str
    quantity: str
    value: float
    error: float
    searched: float
    names: tuple[str, ...]
    chosen: np.ndarray
    over: dict[str, tuple[float, float]]
    pieces: dict[str, int]
    feasible: bool
    constraints: dict[str, dict[str, Any]]
    at_bounds: dict[str, str]
    others: tuple[dict[str, Any], ...]
    profiles: dict[str, np.ndarray]
    converged: bool
    remarks: tuple[str, ...]
    settings: dict[str, Any]

    dims: ClassVar = {"chosen": ("parameter",)}

    @property
    def params(self) -> dict[str, Any]:
        found = _by_lever(self.over, self.pieces, self.chosen)
        return {name: own if name in self.pieces else float(own) for name, own in found.items()}

    def coordinates(self) -> dict[str, tuple[tuple[str, ...], Any]]:
        return {"parameter": (("parameter",), np.array(self.names))}

    def summary(self) -> str:
        which = "highest" if self.goal == "maximize" else "lowest"
        title = f"{self.model.name}: the {which} {self.quantity}"
        title += f" is {remarks.with_error(self.value, self.error)}"
        rows = [
            (
                name,
                _policy_text(own, self.settings["paths"]),
                "{:g} to {:g}".format(*self.over[name]),
            )
            for name, own in self.params.items()
        ]
        lines = table(("parameter", "best" if self.feasible else "nearest", "range"), rows)
        limits = [
            (
                text,
                remarks.with_error(own["value"], own["error"]),
                "binding" * own["binding"] if own["met"] else "not met",
            )
            for text, own in self.constraints.items()
        ]
        lines += table(("constraint", "value", ""), limits) if limits else []
        title += f", over {remarks.window_text(self.settings)}"
        return "\n".join([title, *lines, *self.remarks, *noise_notes(self.settings)])


def _policy_text(own: Any, paths: int) -> str:
    if np.ndim(own):
        return f"{len(own)} pieces, from {own.min():.4g} to {own.max():.4g}"
    return f"{own:.{6 if paths == 1 else 3}g}"


class Tradeoff(Result):
    """The best policy at each limit on a risk.

    Attributes:
        model: the model as it was given.
        goal, quantity, risk_quantity: "maximize" or "minimize", what, and the risk's text.
        limits: on the risk, in increasing order.
        value, error: the quantity under each limit's best policy, and its standard error; NaN
            where no policy was found to meet the limit.
        risk, risk_error: the same for the risk itself. All four are from fresh paths.
        feasible: whether each limit could be met.
        params: each parameter's value at each limit, with a further axis for any pieces.
        names, chosen: the same, as labels and as an array of shape `(limits, choices)`.
        optima: each limit's `Optimum`, which has its model.
        remarks: those of the optima, each with its limits.
        settings: the window, the seed and the solver's options.

    Example:
        >>> import jaxpp as pp
        >>> cod = pp.Model({"N": "1 - N/100 - H"}, params={"H": 0}, initial=[100])
        >>> asked = dict(maximize="mean(H*N)", over={"H": (0, 1)}, t=1, transient=50)
        >>> pp.tradeoff(cod, risk="100 - lowest(N)", limits=[10, 20], **asked).params["H"].round(3)
        array([0.1, 0.2])
    """

    model: Model
    goal: str
    quantity: str
    risk_quantity: str
    limits: np.ndarray
    value: np.ndarray
    error: np.ndarray
    risk: np.ndarray
    risk_error: np.ndarray
    feasible: np.ndarray
    names: tuple[str, ...]
    chosen: np.ndarray
    optima: tuple[Optimum, ...]
    remarks: tuple[str, ...]
    settings: dict[str, Any]

    dims: ClassVar = {
        **dict.fromkeys(("value", "error", "risk", "risk_error", "feasible"), ("limit",)),
        "chosen": ("limit", "parameter"),
    }

    @property
    def params(self) -> dict[str, np.ndarray]:
        return _by_lever(self.optima[0].over, self.optima[0].pieces, self.chosen)

    def coordinates(self) -> dict[str, tuple[tuple[str, ...], Any]]:
        return {
            "limit": (("limit",), self.limits),
            "parameter": (("parameter",), np.array(self.names)),
        }

    def summary(self) -> str:
        rows = [
            (
                f"{limit:g}",
                remarks.with_error(self.risk[i], self.risk_error[i]),
                remarks.with_error(self.value[i], self.error[i]) if self.feasible[i] else "not met",
                *(_policy_text(own[i], self.settings["paths"]) for own in self.params.values()),
            )
            for i, limit in enumerate(self.limits)
        ]
        title = (
            f"{self.model.name}: {self.quantity} against {self.risk_quantity}, over "
            f"{remarks.window_text(self.settings)}"
        )
        lines = table(("limit", "risk", "value", *self.params), rows, 100)
        return "\n".join([title, *lines, *self.remarks, *noise_notes(self.settings)])
