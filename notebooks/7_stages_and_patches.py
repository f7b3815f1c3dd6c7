# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # A predator with two life stages, in two patches
#
# Prey live in a rich patch and a poor one. Only adult predators hunt, breed and move. We write that
# as a model file, and say nothing about which variables belong together.

# %%
from pathlib import Path

import numpy as np

import jaxpp as pp

Path("reef.toml").write_text("""
[parameters]
rich = 3
poor = 0.6
drift = 0.05
movement = 0.2
maturation = 0.5
death = 0.3

[definitions]
catch1 = "prey1*adult1/(1 + 0.5*prey1)"
catch2 = "prey2*adult2/(1 + 0.5*prey2)"

[derivatives]
prey1 = "prey1*(1 - prey1/rich) - catch1 + drift*(prey2 - prey1)"
prey2 = "prey2*(1 - prey2/poor) - catch2 + drift*(prey1 - prey2)"
young1 = "0.6*catch1 - (maturation + 0.25)*young1"
young2 = "0.6*catch2 - (maturation + 0.25)*young2"
adult1 = "maturation*young1 - death*adult1 + movement*(adult2 - adult1)"
adult2 = "maturation*young2 - death*adult2 + movement*(adult1 - adult2)"

[initial]
prey1 = 2
prey2 = 0.5
young1 = 0
young2 = 0
adult1 = 0.1
adult2 = 0
""")
model = pp.load_model("reef.toml")
print(model)

# %% [markdown]
# jaxpp finds two populations: the prey of both patches, and the predator's four variables. A few
# adults arrive in the rich patch, and spread.

# %%
run = pp.simulate(model, t=np.linspace(0, 300, 601))
figure = pp.plot(run, "time")

# %% [markdown]
# The predator's invasion rate is the top eigenvalue of its 4 x 4 block where the prey are alone.
# If adults move more, they waste more time in the poor patch, and the predator is lost.

# %%
print(pp.persistence(model))
restless = pp.persistence(model, params={"movement": 2, "death": 0.36})
print(restless)

# %% [markdown]
# The witness is a start from which that happens.

# %%
print(pp.simulate(restless.model, restless.witness, 2000))

# %% [markdown]
# The map comes from simulation, and the border on it from the invasion rate.

# %%
spans = {"movement": (0.01, 1.5), "death": (0.2, 0.55)}
regimes = pp.regimes(model, pp.grid(**{k: np.linspace(*span, 32) for k, span in spans.items()}))
figure = pp.plot(regimes, curves=pp.bifurcation_curves(model, spans))

# %% [markdown]
# The report gathers every analysis. `jaxpp analyze reef.toml` writes the same page.

# %%
report = pp.analyze(model)
pp.save(report, "reef.html")
report
