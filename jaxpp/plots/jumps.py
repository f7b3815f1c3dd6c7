"""The states on both sides of each event, so that a picture shows a jump as a jump."""

import warnings

import numpy as np

from jaxpp.engine.streams import NOISE_OPTIONS
from jaxpp.errors import JaxppError
from jaxpp.simulation.result import Simulation
from jaxpp.simulation.simulate import simulate

_MOST_MEMBERS = 12
_BESIDE = 1e-5  # of the run's length


def with_jumps(run: Simulation) -> Simulation:
    """A small run made again, with save times beside its events. Any other is returned as it is."""
    t, record = run.t.ravel(), run.event_times
    is_small = len(t) >= 12 and np.prod(run.status.shape) <= _MOST_MEMBERS
    if record is None or run.model.is_map or not is_small:
        return run
    moments = np.unique(np.asarray(record))
    beside = np.add.outer(moments, np.array([-1, 1]) * _BESIDE * (t[-1] - t[0])).ravel()
    times = np.union1d(t, beside[(beside > t[0]) & (beside < t[-1])])
    options = {key: run.settings[key] for key in ("t0", "rtol", "atol", "max_dt", "max_steps")}
    options |= {key: run.settings[key] for key in NOISE_OPTIONS if run.model.noise}
    options["extinct_below"] = run.settings.get("extinct_below")
    y0, params = np.asarray(run.y0), dict(run.params)
    if options.get("replicates"):
        shapes = run.model.equations.shapes
        y0, params = y0[..., 0, :], {k: v.take(0, -1 - len(shapes[k])) for k, v in params.items()}
    try:
        with warnings.catch_warnings(action="ignore"):  # the run itself has given them
            return simulate(run.model, y0, times, params, **options)
    except JaxppError:  # its equations were not saved
        return run
