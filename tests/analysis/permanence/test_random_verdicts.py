"""Verdicts on 200 random parameter sets per model, against closed forms and long simulations."""

from collections import Counter

import numpy as np
import pytest

import jaxpp as pp
from tests.criteria.samples import random_sets

RULES = {
    "hybrid_food_chain": "theorem_4_2",
    "mixed_two_prey": "theorem_11",
    "harvested_two_prey": "theorem_13",
}


def richards_margin(model, p):
    """The least invasion rate, with each plane's equilibrium found on its nullclines."""
    from scipy.optimize import brentq

    def rates(*y):
        return np.asarray(model.equations(0.0, np.array(y), p))

    A, margins = 1 + p["alpha"] * p["xi"], [rates(1.0, 1.0, 0.0)[2]]

    def on_xz(x):
        return x, 0.0, p["a"] * (1 - x) * (A + p["b1"] * x) / p["p"]

    def on_yz(y):
        growth = p["b"] * (1 - y ** p["beta"])
        return 0.0, y, growth * (A + p["b2"] * y) / max(p["q"] - p["b3"] * growth, 1e-12)

    for plane, invader in ((on_xz, 1), (on_yz, 0)):
        if rates(*plane(1.0))[2] > 0 > rates(*plane(1e-12))[2]:
            point = plane(brentq(lambda s, plane=plane: rates(*plane(s))[2], 1e-12, 1))
            margins.append(rates(*point)[invader])
            mean = pp.invasion_rates(model, np.multiply(point, 1.1), 1e5, p, 2e4)
            margins.append(mean.rates[invader])
    return min(margins)


@pytest.mark.slow
@pytest.mark.parametrize("paper", [*RULES, "richards_two_prey"])
def test_verdicts_agree(paper):
    model, params = pp.models.get(paper), random_sets(paper, 200, seed=1)
    if paper == "richards_two_prey":
        params["xi"] *= 0
    sets = [{k: v[i] for k, v in params.items()} for i in range(200)]
    margins = (
        pp.criteria(model, params)[RULES[paper]].margin
        if paper in RULES
        else [richards_margin(model, p) for p in sets]
    )
    results = [pp.persistence(model, params=p) for p in sets]
    verdicts = np.array([r.verdict for r in results])
    print(paper, dict(Counter(verdicts.tolist())))
    for p, result, margin in zip(sets, results, margins):
        assert result.verdict == ("permanent" if margin > 0 else "not permanent"), (
            p,
            margin,
            result,
        )

    # Where it is permanent, rare species are back or on their way. Elsewhere, some set loses them.
    rare = np.where(np.eye(3), 1e-30, 0.7)[:, None]
    run = pp.simulate(model, rare, np.linspace(1e4, 3e4, 1000), params)
    earlier, later = (half.max(2) for half in np.split(run.log_y, 2, axis=2))
    assert ((later > np.log(1e-30)) | (later > earlier + 1))[:, verdicts == "permanent"].all()
    for p, result in zip(sets, results):
        if result.verdict == "not permanent":
            closed = min(result.boundary, key=lambda s: max(s.invasion_rates.values()))
            invader = np.isin(model.species, list(closed.invasion_rates))
            start = np.where(invader, 1e-30, np.maximum(closed.y, 1e-300))
            # On an irregular set the rate is a long-run mean.
            length = closed.period or (5.0 if closed.kind == "equilibrium" else 2e4)
            end = pp.simulate(model, start, length, p).log_y
            assert (end[invader] < np.log(1e-30)).all(), vars(closed)
