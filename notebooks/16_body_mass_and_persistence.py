# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Body mass and persistence
#
# Brose, Williams and Martinez (2006) found that model food webs keep more of their species when
# predators are larger than their prey. We test that on 100 niche webs of 30 species, each at eight
# ratios of predator to prey mass, and with three functional responses. This follows their design
# in outline, and does not repeat each of their settings.

# %%
import matplotlib.pyplot as plt
import numpy as np

import jaxpp as pp

webs = pp.webs.niche(30, 0.15, n=100, seed=1)
figure = pp.plot(webs)

# %% [markdown]
# ## The study
#
# A column of ratios `Z` against a row of webs makes a batch of 8 by 100. The Hill exponent and the
# interference are parameters, so the three responses share one compiled kernel.

# %%
ratios = 10.0 ** np.arange(-2, 6)
model = pp.webs.bioenergetic(webs, Z=ratios[:, None])
starts = np.random.default_rng(1).uniform(0.05, 1, (100, 30))
responses = {
    "type II": {"h": 1, "c": 0},
    "type III": {"h": 2, "c": 0},
    "type II with interference": {"h": 1, "c": 1},
}
found = {
    name: pp.survey(model, starts, 2000, params, extinct_below=1e-6)
    for name, params in responses.items()
}


def draw(ax, studies):
    for (name, study), marker in zip(studies.items(), "os^"):
        shares = study.persistence
        errors = 2 * np.nanstd(shares, 1) / np.sqrt(shares.shape[1])
        ax.errorbar(ratios, np.nanmean(shares, 1), errors, marker=marker, label=name)
        print(f"{name:26} {np.nanmean(shares, 1).round(2)}")
    ax.set(xscale="log", xlabel="predator's mass over its prey's", ylim=(0, 1.02))
    ax.set(ylabel="share of species left")
    ax.legend()


draw(plt.subplots()[1], found)

# %% [markdown]
# With each response, far more species are left when predators are the larger. The bars are two
# standard errors over the webs.
#
# ## Are they persisting, or only slow?
#
# A large animal has a slow metabolism. At `Z` = 100,000 one at the fourth level would need over
# 200,000 units of time to starve down to the threshold, so it is still there at t = 2000 whether
# or not it can feed itself. To tell the two apart, run the type III webs 500 times as long. They
# are then stiff, and go to the implicit solver by themselves.

# %%
longer = pp.survey(model, starts, 1e6, responses["type III"], extinct_below=1e-6)
draw(plt.subplots()[1], {"to t = 2000": found["type III"], "to t = 1,000,000": longer})

# %% [markdown]
# The finding stands: the share that is left rises from about a third to about four fifths. But
# that rise is over by a ratio of 10 to 100. What the short run adds beyond is species that have
# not yet had the time to die.
#
# ## One web
#
# At the ratio 100, this is where the first web has got to, and what each removal would do to it.

# %%
run = pp.simulate(model.member((4, 0)), starts[0], np.linspace(0, 20_000, 1001), extinct_below=1e-6)
figure = pp.plot(run)
pp.outcomes(run)

# %%
removals = pp.removals(run.model, run.y[-1], 20_000, extinct_below=1e-6)
figure = pp.plot(removals)
removals
