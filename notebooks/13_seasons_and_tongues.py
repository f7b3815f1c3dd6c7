# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # What seasons do to a predator and its prey
#
# Rinaldi, Muratori and Kuznetsov (1993) let each rate of the Rosenzweig-MacArthur model follow the
# seasons in turn. Here it is the density at which the predator is half saturated, as if the prey
# could hide better in summer. Time is in years, `eps` is the strength of the seasons, and `K` the
# prey's capacity. Without seasons, cycles begin at `K` = 0.9.

# %%
import jax.numpy as jnp
import numpy as np

import jaxpp as pp


def growth(t, x, p):
    prey, predator = x
    attack = 2 / (0.3 * (1 + p["eps"] * jnp.sin(2 * jnp.pi * t)) + prey)
    return 2 * jnp.pi * jnp.stack([1 - prey / p["K"] - attack * predator, attack * prey - 1])


model = pp.Model(
    growth, species=["prey", "predator"], params={"eps": 0.3, "K": 1}, initial=[0.3, 0.3]
)

# %% [markdown]
# With seasons there are no equilibria: the quietest state is a cycle of one year. All the curves
# are bifurcations of cycles.

# %%
found = pp.bifurcation_curves(model, {"eps": (0.02, 0.4), "K": (0.6, 1.0)})
labels = {"eps": r"$\varepsilon$", "K": "$K$"}
figure = pp.plot(found, labels=labels)
found

# %% [markdown]
# The Hopf point of the model without seasons has become a curve of tori, above which the two
# rhythms beat against each other. Stronger seasons lock them into a cycle of two years, which
# appears at the fold of cycles. Between that fold and the period doubling, it coexists with the
# yearly cycle. A cut through that part shows how.

# %%
cut = pp.continuation(model, "eps", (0.1, 0.4), params={"K": 0.85})
figure = pp.plot(cut, species="prey", labels=labels)
cut.at(0.28)

# %% [markdown]
# A regime map follows one start, so it shows only one of the two. Its crosses mark where other
# starts end differently, and they lie between the two curves.

# %%
grid = pp.grid(eps=np.linspace(0.2, 0.4, 13), K=np.linspace(0.7, 0.88, 10))
figure = pp.plot(pp.regimes(model, grid, other_starts=4), curves=found, labels=labels)

# %% [markdown]
# Rinaldi, S., Muratori, S. and Kuznetsov, Y. (1993). Multiple attractors, catastrophes and chaos in
# seasonally perturbed predator-prey communities. *Bulletin of Mathematical Biology* 55, 15-35.
