"""Seeded random parameter sets, log-uniform about values that give every kind of outcome."""

import numpy as np

import jaxpp as pp

CENTRES = {
    "nonautonomous_two_prey": dict(
        pp.models.nonautonomous_two_prey.scenario("stability").params, a3=1, rho1=1, rho2=1
    ),
    "hybrid_food_chain": dict(pp.models.hybrid_food_chain.params, beta=0.5),
    "mixed_two_prey": dict(
        a1=0.8, b1=0.6, a2=0.9, b2=0.6, c=0.5, d=0.3, e1=0.7, e2=0.7, alpha=0.6, beta=0.5
    ),
    "harvested_two_prey": dict(
        r=1, s=1, K=3, L=3, a=1, b=1, c=2, d1=1, d2=1, lambda1=0.7, lambda2=0.4, e=0.35, H=0.5
    ),
    "richards_two_prey": dict(
        pp.models.richards_two_prey.scenario("fig4_food").params, d=0.03, beta=1, b3=1.5
    ),
}


def random_sets(paper, count, seed=0):
    rng = np.random.default_rng(seed)
    params = {
        name: value * 3 ** rng.uniform(-1, 1, count) for name, value in CENTRES[paper].items()
    }
    if "xi" in params:
        params["xi"] *= rng.random(count) < 0.4
    return params
