# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # From counts to a harvest rule
#
# A fish stock has been surveyed for thirty years. How should it be fished from now on, what will
# that yield, and how likely is a collapse? We fit a model, find the best rule over all that the fit
# leaves uncertain, and see what safety costs. The second half finds the best harvest in a model
# from the literature.
#
# The surveys here are made up. The stock recovers from a low, good and bad years move its growth
# rate, and each survey is off by about 10%.

# %%
import jax
import numpy as np

import jaxpp as pp

model = pp.Model(
    derivatives={"cod": "r*cod*(1 - cod/K) - catch"},
    definitions={"catch": "H*max(cod - reserve, 0)"},  # only the stock above a reserve is fished
    params={"r": 0.5, "K": 1000, "s": 0.2, "H": 0, "reserve": 0},
    noise={"cod": "s*cod"},
    name="cod",
)
years = np.arange(1995, 2025)
stock = pp.simulate(model, [60], years, t0=1995, seed=3).y
surveys = pp.Series(years, np.random.default_rng(1).lognormal(np.log(stock), 0.1), ["cod"])

# %% [markdown]
# ## The fit

# %%
guess = model.with_params(r=0.2, K=2000, s=0.4)
fit = pp.fit(guess, surveys, free=["r", "K", "s"], process_noise=True, errors=0.1)
figure = pp.plot(fit)
fit

# %% [markdown]
# ## A constant rate, or a reserve?
#
# With `draws=fit`, each path has its own parameters and noise, and starts from a possible stock in
# 2024. We want the highest mean catch over 30 years, with at most a 5% chance of ever falling under
# 200 tonnes. First the rate of fishing is all that we choose.

# %%
collapse = "probability(lowest(cod) < 200)"
future = dict(t=30, draws=fit, replicates=1000, seed=1)
ask = dict(maximize="mean(catch)", **future)
constant = pp.optimize(fit.model, over={"H": (0, 1)}, subject_to=f"{collapse} < 0.05", **ask)
constant

# %% [markdown]
# A rule that eases off when the stock is low can fish harder when it is high. It wants as high a
# rate as the fleet can give, which we take to be 1.

# %%
choices = {"H": (0, 1), "reserve": (0, 800)}
rule = pp.optimize(fit.model, over=choices, subject_to=f"{collapse} < 0.05", **ask)
figure = pp.plot(rule)
rule

# %% [markdown]
# On the same draws and the same years, how much more does the rule catch?

# %%
both = {"H": [rule.params["H"], constant.params["H"]], "reserve": [rule.params["reserve"], 0]}
gain = pp.measure(fit.model, "mean(catch)", params=both, **future).difference(0, 1)
figure = pp.plot(gain)
gain

# %% [markdown]
# ## What safety costs
#
# Under a constant rate, each limit on the risk has its own best yield.

# %%
limits = [0.02, 0.05, 0.1, 0.2, 0.4]
curve = pp.tradeoff(fit.model, over={"H": (0, 1)}, risk=collapse, limits=limits, **ask)
figure = pp.plot(curve)
curve

# %% [markdown]
# ## What to measure better
#
# Of all that the fit leaves uncertain, which part makes the rule's catch uncertain?

# %%
doubt = pp.sensitivity(
    rule.model, "mean(catch)", over=fit, y0=fit.filtered[0, -1], t=30, samples=256, seed=1
)
figure = pp.plot(doubt)
doubt

# %% [markdown]
# ## The model of Madhusudanan and Vijaya
#
# Here one of two prey, x, is harvested with effort H, for a yield of H x. Which effort gives the
# best long-run yield, while every species stays above 0.5?

# %%
paper = pp.models.harvested_two_prey.scenario("fig2_mid_harvest")
long_run = dict(maximize="mean(H*x)", over={"H": (0, 3)}, transient=300, t=100)
best = pp.optimize(paper, subject_to=[f"lowest({name}) > 0.5" for name in "xyz"], **long_run)
figure = pp.plot(best)
best

# %% [markdown]
# The predator holds the prey at a fixed level, so more effort takes the predator's share. The yield
# rises until the predator meets its floor. Without the floors, the best effort is about the one
# at which the predator is lost. It yields a quarter more, and beyond it the yield collapses.

# %%
pp.optimize(paper, **long_run)

# %% [markdown]
# For a goal that no quantity can express, JAX can differentiate `pp.solve`. Here is the slope of
# the yield at the end of the run.

# %%
slope = jax.grad(lambda H: H * pp.solve(paper, t=400, params={"H": H}).y[0])(best.params["H"])
print(f"one more unit of effort would yield {slope:.2f} more")
