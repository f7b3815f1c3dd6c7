# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Why do Nicholson's blowflies cycle?
#
# Nicholson kept sheep blowflies in cages with a fixed supply of food, and their numbers swung for
# years. Gurney, Blythe and Nisbet (1980) explained that with one equation. Adults die at the rate
# `delta`, and are recruited from the eggs of `tau` days before. In a crowd, few eggs are laid.

# %%
import numpy as np

import jaxpp as pp

flies = pp.models.nicholson_blowflies
figure = pp.plot(pp.simulate(flies, t=np.linspace(0, 300, 1201)))
flies

# %% [markdown]
# There is one equilibrium with flies. Its leading pair of characteristic roots has a positive real
# part, so any disturbance grows into swings.

# %%
found = pp.equilibria(flies)
figure = pp.plot(found, "roots")
found

# %% [markdown]
# The delay is to blame. With a short one the flies settle, and the cycle is born at a Hopf point.

# %%
branches = pp.continuation(flies, "tau", (1, 16))
figure = pp.plot(branches)
branches

# %% [markdown]
# For this equation that point can be worked out by hand, which checks the answer.

# %%
delta = flies.params["delta"]
slope = delta * (1 - np.log(flies.params["P"] / delta))
np.arccos(delta / slope) / np.sqrt(slope**2 - delta**2)

# %% [markdown]
# Over the fecundity `P` as well, the Hopf point becomes a curve. Flies that lay few eggs are stable
# with any delay.

# %%
chart = pp.bifurcation_curves(flies, {"P": (0.1, 10), "tau": (1, 16)})
figure = pp.plot(chart, labels={"P": "fecundity $P$", "tau": r"delay $\tau$"})

# %% [markdown]
# Could the delay be told from counts of adults alone? Here we simulate counts on every second day,
# with an error of 20%, and fit them from a poor guess.

# %%
days = np.arange(0, 300, 2)
counts = pp.simulate(flies, t=days).y * np.random.default_rng(2).lognormal(0, 0.2, (len(days), 1))
fit = pp.fit(flies.with_params(P=3, delta=0.4, tau=8), pp.Series(days, counts, ["N"]))
figure = pp.plot(fit, until=400)
fit

# %% [markdown]
# Gurney, W. S. C., Blythe, S. P. and Nisbet, R. M. (1980). Nicholson's blowflies revisited.
# *Nature* 287, 17-21.
