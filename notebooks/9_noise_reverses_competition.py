# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Noise reverses competition
#
# A fast weed and a slow shrub share one resource. The weed grows faster, but it feels the weather.

# %%
import numpy as np

import jaxpp as pp

model = pp.Model(
    lambda t, x, p: (p["r"] - x[0] - x[1], 0.8 - x[0] - x[1]),
    species=("weed", "shrub"),
    params=dict(r=1, sigma=0.9),
    initial=(0.4, 0.4),
    noise={"weed": "sigma", "shrub": 0.1},
)
print(pp.persistence(model.without_noise()), pp.persistence(model), sep="\n")

# %% [markdown]
# Both verdicts are "not permanent", but the loser has changed. What counts is the growth rate less
# half the variance. So a rare weed among shrubs grows at `r - sigma**2/2 - (0.8 - 0.1**2/2)`.

# %%
sigma = np.linspace(0, 1.2, 13)
rates = pp.invasion_rates(model, [0, 1], params={"sigma": sigma}, seed=1)
assert np.allclose(rates.rates[:, 0], 1 - sigma**2 / 2 - 0.795, atol=5e-3)
figure = pp.plot(rates)

# %%
run = pp.simulate(model, t=np.linspace(0, 60, 121), seed=1, replicates=2000)
figure = pp.plot(run, "time")

# %% [markdown]
# The map shows who is left. Its edge is the parabola `r = 0.795 + sigma**2/2`, beside which one
# path cannot tell.

# %%
grid = pp.grid(sigma=np.linspace(0, 1.2, 40), r=np.linspace(0.6, 1.6, 40))
figure = pp.plot(pp.regimes(model, grid, seed=1))

# %% [markdown]
# How soon is the weed as good as gone?

# %%
risk = pp.extinction_risk(model, t=100, params={"sigma": [0.5, 0.7, 0.9]}, threshold=1e-3, seed=1)
print(risk)
figure = pp.plot(risk)
