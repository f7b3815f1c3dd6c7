"""What decides the numbers in a store, so that only the run that made it can resume it."""

import hashlib
import json
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxpp.engine.ensemble import Ensemble
from jaxpp.engine.options import Plan
from jaxpp.engine.stepping import methods
from jaxpp.errors import InputError
from jaxpp.modeling.model import Model
from jaxpp.modeling.parameters import compact
from jaxpp.results import documents


class Identity(NamedTuple):
    """Plain data, with nothing about how the work was divided. Early stores have no `details`."""

    run: dict[str, Any]
    details: dict[str, Any]
    varied: dict[str, np.ndarray]

    def require(self, path: Path, attributes: dict[str, Any], varied: dict[str, Any]) -> None:
        """Refuse a store, given by its attributes and its members' values, of another run."""
        run, details = json.loads(attributes["run"]), json.loads(attributes.get("details", "{}"))
        differing = {
            key for key in run.keys() | self.run.keys() if run.get(key) != self.run.get(key)
        }
        differing |= {key for key, value in details.items() if value != self.details.get(key)}
        if "parameters" not in differing and not all(
            np.array_equal(compact(values), compact(self.varied[name]))
            for name, values in varied.items()
        ):
            differing.add("the order of the parameters' axes")
        if differing:
            raise InputError(
                f"{path} holds another run: it differs in {', '.join(sorted(differing))}. It was "
                "left as it is. Choose another path, or delete it yourself."
            )


def _digest(array: np.ndarray) -> str:
    return hashlib.sha256(np.ascontiguousarray(compact(array)).data).hexdigest() + str(array.shape)


def _text_digest(data: Any) -> str:
    return hashlib.sha256(json.dumps(data).encode()).hexdigest()


def _samples(model: Model, times: np.ndarray) -> list[str]:
    """A callback cannot be read, so it is known by what it gives."""
    rng = np.random.default_rng(0)
    states = 10 ** rng.uniform(-3, 3, (32, len(model.species)))
    moments = rng.uniform(times.min(initial=0), times.max(), len(states))
    return [f"{v:.6g}" for t, x in zip(moments, states) for v in model.derivatives(t, x).tolist()]


def identity(
    ensemble: Ensemble, plan: Plan, times: np.ndarray, settings: dict[str, Any]
) -> Identity:
    model = ensemble.model
    written = documents.describe_model(model)
    equations = {key: written.get(key) for key in ("growth", "derivatives", "signed")}
    more = (
        "definitions",
        "tables",
        "domain",
        "traits",
        "groups",
        "events",
        "noise",
        "correlations",
        "next",
        "history",
        "memories",
    )
    equations |= {key: _text_digest(written[key]) for key in more if key in written}
    whole = [program.fingerprint for program in (model.readout, model.conditions) if program]
    whole += [program.fingerprint for jump in model.jumps for program in jump.programs]
    if noise := model.noise_programs:
        whole += [
            repr(noise[1:3]) + repr(noise.links) * bool(noise.links),
            *(program.fingerprint for program in noise.programs),
        ]
    whole += [program.fingerprint for program in (model.delays.programs if model.delays else ())]
    whole += (
        [repr(model.delays.chains + model.delays.given)]
        if model.delays
        else ["a map"] * model.is_map
    )
    whole += [repr(event) for event in model.events]
    run = {
        "model": [
            model.species,
            equations if "species" not in written else model.equations.fingerprint,
            *whole * ("species" in written),
        ],
        "parameters": [
            {k: v for k, v in written.get("parameters", {}).items() if k not in ensemble.varied},
            {k: _digest(v) for k, v in ensemble.varied.items()},
        ],
        "starts": ensemble.recipe.record() if ensemble.recipe else _digest(np.asarray(ensemble.y0)),
        "times": _digest(times.reshape(*times.shape, 1)),
    } | {k: v for k, v in settings.items() if k != "cloud"}
    if not plan.chosen_solver:  # as every release has written it, whatever the method
        run["solver"] = methods.LOW_ORDER.name
    details = {
        "starts": None if ensemble.recipe else compact(np.asarray(ensemble.y0)).shape,
        "model": _samples(model, times) if model.equations.is_opaque else None,
        "roles": [role.value for role in ensemble.dynamics.plain().roles],
        "solver": repr(plan.solver) if plan.chosen_solver else None,
    }
    return Identity(json.loads(json.dumps(run)), json.loads(json.dumps(details)), ensemble.varied)
