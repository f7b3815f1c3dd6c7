"""A model's structure in words: for `print(model)`, the command line and the report."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxpp.modeling.delays import Delays
from jaxpp.modeling.dynamics import Dynamics


def parameter_text(value: Any, digits: int = 6) -> str:
    if isinstance(value, str) or hasattr(value, "next_knot"):
        return str(value)
    if callable(value):
        return "a function of t"
    return f"{value:.{digits}g}" if isinstance(value, float | int) else f"array{np.shape(value)}"


def total_text(names: Sequence[str], weights: np.ndarray) -> str:
    """As in "N + P + 0.5*Z"."""
    terms = [
        f"{'-' if weight < 0 else '+'} {f'{abs(weight):.6g}*'.removeprefix('1*')}{name}"
        for name, weight in zip(names, weights)
        if weight
    ]
    return " ".join(terms).removeprefix("+ ")


def facts(names: Sequence[str], dynamics: Dynamics, totals: np.ndarray) -> dict[str, Any]:
    """Each variable's role, the groups and the conserved totals, as plain data."""
    roles = ["trait" if i in dynamics.traits else r.value for i, r in enumerate(dynamics.roles)]
    groups = {
        name: [names[i] for i in members]
        for name, members in dynamics.populations.items()
        if len(members) > 1 or name != names[members[0]]
    }
    notes = []
    if unread := [names[i] for i in dynamics.unread]:
        notes.append(
            f"The program is opaque for {', '.join(unread)}: a role cannot be read from it, so "
            "the safe form is taken, with no logarithms. Declare populations with groups."
        )
    elif dynamics.unsure and dynamics.safe:
        doubted = np.array(names)[dynamics.is_non_negative & ~dynamics.safe.is_non_negative]
        notes.append(
            f"The inflow of {', '.join(doubted)} is not positive at every state. A member that "
            "turns negative is run again in the safe form, with no logarithms for groups."
        )
    if reaching := [names[i] for i in dynamics.demographic]:
        notes.append(f"The noise of {', '.join(reaching)} is demographic: it can lead to 0.")
    return {
        "roles": dict(zip(names, roles)),
        "groups": groups,
        "conserved": [total_text(names, row) for row in totals],
        "notes": notes,
    }


def noise_lines(sizes: Any, correlations: Mapping[str, Any]) -> list[str]:
    def listed(entries: Any) -> str:
        if callable(entries):
            return "a function"
        return "; ".join(f"{k} = {text(v)}" for k, v in entries.items())

    def text(size: Any) -> str:
        if isinstance(size, Mapping):
            return " and ".join(f"{text(part)} from {source}" for source, part in size.items())
        return "a function" if callable(size) else str(size)

    parts = {"noise": sizes, "correlations": correlations}
    return [f"{name}: {listed(entries)}" for name, entries in parts.items() if entries]


def past_lines(
    is_map: bool, delays: Delays | None, history: Mapping[str, Any], memories: Mapping[str, Any]
) -> list[str]:
    """On how a model's future depends on its past, unless by the present state's rates alone."""
    if delays is None:
        return ["a map, in whole steps"] * is_map
    given = "; ".join(f"{name} = {parameter_text(entry)}" for name, entry in history.items())
    return [
        *[f"lags: {delays.lags}"] * bool(delays.lags),
        *(
            f"memory {name}: of {m['of']}, mean {parameter_text(m['mean'])}, shape {m['shape']}"
            for name, m in memories.items()
        ),
        f"history: {given or 'constant at the start'}",
    ]


def lines(structure: Mapping[str, Any]) -> list[str]:
    """`facts`, a line for each kind."""
    by_role: dict[str, list[str]] = {}
    for name, role in structure["roles"].items():
        by_role.setdefault(role, []).append(name)
    groups = [
        name if name == "+".join(members) else f"{name} = {' + '.join(members)}"
        for name, members in structure["groups"].items()
    ]
    parts = {**by_role, "groups": groups, "conserved totals": structure["conserved"]}
    return [f"{k}: {', '.join(v)}" for k, v in parts.items() if v] + structure["notes"]
