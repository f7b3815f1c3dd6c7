# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Your own model, from equations to a regime map
#
# Take prey with logistic growth, and a predator that saturates and also competes with its own kind.
# Write the per-capita growth rates as a function of time, state and parameters.

# %%
import numpy as np

import jaxpp as pp


def growth(t, x, p):
    prey, predator = x
    attack = 1 / (1 + prey)
    return (
        1 - prey / p["K"] - attack * predator,
        attack * prey - p["m"] - p["crowding"] * predator,
    )


model = pp.Model(
    growth, species=("prey", "predator"), params=dict(K=6, m=0.3, crowding=0.1), initial=(1, 0.5)
)
points = pp.equilibria(model)
points

# %% [markdown]
# No equilibrium is stable, so we look for a cycle, and draw it with the nullclines.

# %%
figure = pp.plot(points, cycles=[pp.limit_cycle(model)])
print(pp.persistence(model).reason)

# %% [markdown]
# How does that depend on the prey's capacity and the predator's death rate? `regimes` simulates
# each point of a grid until it is clear what happens. `bifurcation_curves` finds the borders by
# continuation. The two methods are independent, so their agreement is a check.

# %%
regimes = pp.regimes(model, pp.grid(K=np.linspace(0.3, 10, 48), m=np.linspace(0.05, 0.9, 48)))
curves = pp.bifurcation_curves(model, {"K": (0.3, 10), "m": (0.05, 0.9)})
figure = pp.plot(regimes, curves=curves)
regimes

# %% [markdown]
# Any parameter can follow the seasons. `pp.save(seasonal, "pond.toml")` would write this model as
# a file for `jaxpp analyze`.

# %%
seasonal = model.with_params(m="0.3 + 0.2*sin(2*pi*t/10)")
figure = pp.plot(pp.simulate(seasonal, t=np.linspace(0, 200, 2001)))
