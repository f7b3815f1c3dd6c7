"""A batch whose events set parameters, as the solver takes it."""

from dataclasses import replace

import numpy as np

from jaxpp.engine.ensemble import Ensemble
from jaxpp.modeling.settings import with_settings_as_variables


def widened(ensemble: Ensemble) -> Ensemble:
    """With those parameters as variables after the model's own. Any other batch is as it was."""
    if (wide := with_settings_as_variables(ensemble.model, ensemble.varied)) is None:
        return ensemble
    y0 = wide.starts(np.asarray(ensemble.y0), ensemble.model.constants | ensemble.varied)
    return replace(ensemble, model=wide.model, dynamics=wide.model.dynamics(ensemble.varied), y0=y0)
