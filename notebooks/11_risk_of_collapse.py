# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # From counts to a risk of collapse
#
# A herd has been counted from the air for forty years, with a few years missed. How likely is it to
# fall under 300 animals in the next twenty years, and how much does a hunt add to that?
#
# The counts here are made up, so that we know the truth. The herd grows logistically, good and bad
# years move its growth rate, and each count is off by about 10%.

# %%
from pathlib import Path

import numpy as np
from scipy import stats

import jaxpp as pp

Path("herd.toml").write_text("""
[parameters]
r = 0.3       # growth when rare, per year
K = 1000      # capacity
s = 0.18      # the size of good and bad years
hunt = 0      # the share that is taken each year

[growth]
caribou = "r*(1 - caribou/K) - hunt"

[noise]
caribou = "s"
""")
truth, rng = pp.load_model("herd.toml"), np.random.default_rng(1)
years = np.setdiff1d(np.arange(1985, 2025), [1991, 2003, 2004, 2020])
herd = pp.simulate(truth, [250], years, t0=1985, seed=12).y[:, 0]
rows = [f"{year},{count:.0f}" for year, count in zip(years, rng.lognormal(np.log(herd), 0.1))]
Path("counts.csv").write_text("\n".join(["Year,Caribou", *rows]))

# %% [markdown]
# ## A fit that ignores good and bad years
#
# The usual fit takes the herd to follow one smooth curve, and blames all the rest on the counting.
# It warns that its residuals come in streaks, and its interval for the capacity is too narrow.

# %%
counts = pp.read_series("counts.csv")
model = truth.with_params(r=0.1, K=3000, s=0.5)  # poor first guesses
smooth = pp.fit(model.without_noise(), counts, free=["r", "K"])
smooth

# %% [markdown]
# ## A fit with process noise
#
# Now the herd itself may wander. The fit follows it from count to count, and its forecast starts
# from where the herd was last, and widens.

# %%
fit = pp.fit(model, counts, free=["r", "K", "s"], process_noise=True)
figure = pp.plot(fit, until=2044)
fit

# %%
pp.compare({"smooth": smooth, "with process noise": fit})

# %% [markdown]
# ## The posterior
#
# Forty counts can hardly tell a wandering herd from a poor count. The survey team knows that its
# error is near 10%, and caribou cannot grow much faster than 35% a year. Priors say so.

# %%
priors = {"sigma": stats.lognorm(0.3, scale=0.1), "r": stats.lognorm(0.5, scale=0.22)}
posterior = pp.posterior(fit, priors, seed=1)
figure = pp.plot(posterior)
posterior

# %% [markdown]
# ## The risk
#
# With `draws=`, each path takes its parameters from the posterior, and starts from a possible size
# of the herd in 2024. The times are years, as in the data.

# %%
ahead, hunts = np.arange(2025, 2045), {"hunt": [0, 0.03, 0.06]}
risk = pp.extinction_risk(fit.model, t=ahead, params=hunts, threshold=300, draws=posterior, seed=1)
figure = pp.plot(risk)
risk

# %% [markdown]
# The best estimates alone would have said less, since they leave out the slow growth and the large
# noise that the counts also allow.

# %%
last = fit.filtered[0, -1]
certain = pp.extinction_risk(fit.model, last, 2044, hunts, threshold=300, t0=2024, seed=1)
for hunt, ours, theirs in zip(hunts["hunt"], risk.probability[:, -1], certain.probability):
    print(f"hunt {hunt:.0%}: {ours[0]:.1%} over the posterior, {theirs[0]:.1%} at the estimates")
