# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # A food chain's route to chaos
#
# In the chain of Do, Baek, Lim and Lim, x is eaten by y and y by z. We vary d1, the death rate of
# y. An orbit diagram shows every maximum on the attractor: one dot per value is a simple cycle.

# %%
import numpy as np

import jaxpp as pp

model = pp.models.hybrid_food_chain
d1 = np.linspace(0.2, 0.48, 512)
figure = pp.plot(pp.orbit_diagram(model, "d1", d1), species="z")

# %% [markdown]
# A smear could be chaos or only a long period. The leading Lyapunov exponent tells them apart: it
# is positive in chaos, and zero on a cycle. The band is its error.

# %%
figure = pp.plot(pp.lyapunov(model, t=10_000, params={"d1": d1}, k=1))

# %% [markdown]
# Continuation follows the cycles themselves, also after they turn unstable, and finds where a
# Floquet multiplier passes -1. There the period doubles.

# %%
branches = pp.continuation(model, "d1", span=(0.2, 0.265))
figure = pp.plot(branches, species="z", minima=False)
branches

# %% [markdown]
# The gaps between doublings shrink by a ratio that tends to Feigenbaum's 4.669, so infinitely many
# fit into a finite range, and chaos lies beyond. The first doubling is subcritical: between it and
# the fold just below, two cycles attract, which is why the orbit diagram jumps there.

# %%
gaps = np.diff([b.value for b in branches.bifurcations if b.kind == "period_doubling"])
gaps[:-1] / gaps[1:]
