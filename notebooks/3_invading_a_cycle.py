# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Invading a cycle
#
# Can the top predator z invade x and y? The usual test is its growth rate at their equilibrium.

# %%
import numpy as np

import jaxpp as pp

model = pp.models.hybrid_food_chain.scenario("d2_bistable")
pp.equilibria(model)

# %% [markdown]
# That rate is positive. But the equilibrium of x and y is unstable, and they really cycle. What
# counts is z's mean growth rate over one period, the persistence integral. A start without z gives
# the cycle of that face.

# %%
cycle = pp.limit_cycle(model, [1, 1, 0])
figure = pp.plot(cycle, species=["x", "y"])
cycle

# %% [markdown]
# The mean is negative: z's intake saturates, so good times do not make up for bad ones. One
# multiplier is always 1, along the cycle, and one shows that it attracts within its face. The
# third is the factor by which a rare z changes per period, exp(period × rate).

# %%
np.exp(cycle.period * cycle.invasion_rates["z"])

# %% [markdown]
# So the model is not permanent. Yet z can persist if it starts common enough, because a stable
# equilibrium of all three exists too.

# %%
print(pp.persistence(model).reason)
basins = pp.basins(model, pp.cloud([0.05, 0.05, 0.3], [1.5, 2, 0.3], n=1500))
figure = pp.plot(basins)
basins
