"""What a session tells its view, and the check of what the view tells it."""

import base64
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxpp.analysis.equilibria.records import Equilibria
from jaxpp.engine.status import Status, count_statuses, failure_lines
from jaxpp.errors import InputError
from jaxpp.explore.scene import MOST_ORBITS, Runs, Scene, State
from jaxpp.explore.sliders import MOST_SLIDERS, Slider, checked_range
from jaxpp.modeling.parameters import finite_numbers
from jaxpp.modeling.webs import LINKS, trophic_levels, web_equations
from jaxpp.plots.style import COLOURS

Message = dict[str, Any]
BAND = (0.05, 0.95)
ORBIT_COLOURS = ("#55626f", *(COLOURS[k] for k in (1, 2, 3, 4, 5, 7, 6)))  # the cloud has the first


def _packed(values: np.ndarray) -> str:
    """For drawing: little-endian float32, which keeps NaN as JSON cannot."""
    with np.errstate(over="ignore"):
        return base64.b64encode(np.ascontiguousarray(values, "<f4").tobytes()).decode()


def _numbers(values: np.ndarray) -> list[float | None]:
    return [value if np.isfinite(value) else None for value in values.tolist()]


def of_the_model(scene: Scene, length: float) -> Message:
    model = scene.model
    fixed = [name for name in model.params if name not in scene.ends]
    levels = trophic_levels(model.params[LINKS]) if web_equations(model) else None
    note = f"Without a slider: {', '.join(fixed[:12])}{' and others' * (len(fixed) > 12)}."
    return {
        "type": "model",
        "name": model.name,
        "species": model.species,
        "sliders": [one._asdict() for one in scene.sliders],
        "note": note * bool(fixed)
        + f" There are {MOST_SLIDERS} at most." * (len(scene.ends) == MOST_SLIDERS),
        "length": length,
        "is_map": model.is_map,
        "has_portrait": scene.has_a_portrait,
        "levels": None if levels is None else np.nan_to_num(levels).tolist(),
        "colours": COLOURS,
        "orbit_colours": ORBIT_COLOURS,
        "has_equilibria": not scene.why_no_equilibria,
        "most_orbits": MOST_ORBITS,
    }


def band_of(y: np.ndarray) -> np.ndarray:
    """Of the members that have not failed; shape (2, times, species)."""
    ordered = np.sort(np.ascontiguousarray(np.moveaxis(y, 0, -1), np.float32))
    last = np.maximum((~np.isnan(ordered)).sum(-1, keepdims=True) - 1, 0)
    return np.moveaxis(np.take_along_axis(ordered, np.rint(last * BAND).astype(int), -1), -1, 0)


def of_the_runs(runs: Runs) -> Message:
    (t, orbits, cloud_t, cloud), notes = runs, []
    assert orbits.y0 is not None
    for number, (status, y) in enumerate(zip(orbits.status, orbits.y), 1):
        if status != Status.OK:
            reached = t[np.isfinite(y).all(1)].max(initial=t[0])
            meaning, name = Status(status).meaning, Status(status).name
            notes.append(f"Orbit {number} {meaning}, soon after t = {reached:.6g} ({name}).")
    message = {
        "type": "frame",
        "t": (t - t[0]).tolist(),
        "t0": t[0],
        "orbits": list(map(_packed, orbits.y)),
        "starts": list(map(_numbers, orbits.y0)),
        "ends": list(map(_numbers, orbits.y[:, -1])),
        "notes": notes,
    }
    if cloud is None:
        return message
    notes += [f"Of the cloud, {line}." for line in failure_lines(count_statuses(cloud.status))]
    with np.errstate(over="ignore"):
        band = list(map(_packed, band_of(cloud.y)))
    return message | {
        "cloud": _packed(cloud.y[:, -1]),
        "band": band,
        "band_t": (cloud_t - t[0]).tolist(),
    }


def of_the_equilibria(found: Equilibria) -> Message:
    points = [{"y": _numbers(one.y), "kind": one.kind, "stable": bool(one.stable)} for one in found]
    note = f"The equilibria and the cloud have {found.totals}; an added orbit has its own." * bool(
        found.totals
    )
    note = note if points else "No equilibrium was found."
    return {"type": "equilibria", "points": points, "note": note}


def _number(value: Any, what: str) -> float:
    if (number := finite_numbers(value, what)).ndim:
        raise InputError(f"{what} must be one number.")
    return float(number)


def state_in(message: Mapping[str, Any], scene: Scene) -> tuple[State, list[Slider]]:
    """With the sliders' ranges as the view has them, each widened to hold its value."""
    try:
        values = {one.name: _number(message["values"][one.name], one.name) for one in scene.sliders}
        ranges = {name: checked_range(name, message["ranges"][name]) for name in values}
        starts = [
            {name: _number(value, f"The start of {name}") for name, value in start.items()}
            for start in message["starts"][: MOST_ORBITS - 1]
        ]
        state = State(values, _number(message["length"], "The length of the run"), starts)
    except (LookupError, TypeError, AttributeError):
        raise InputError("The page is out of step with the model. Reload it.") from None
    ends = {name: (*own, values[name]) for name, own in ranges.items()}
    return state, [s._replace(low=min(ends[s.name]), high=max(ends[s.name])) for s in scene.sliders]
