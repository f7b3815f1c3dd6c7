# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Pulsed pest control
#
# Every `T` a spray kills the share `p` of a pest, and some of its enemies are released.

# %%
import numpy as np

import jaxpp as pp


def growth(t, x, p):
    pest, enemy = x
    attack = p["a"] / (1 + 0.5 * pest)
    return p["r"] * (1 - pest / 10) - attack * enemy, 0.4 * attack * pest - p["d"]


model = pp.Model(
    growth,
    species=("pest", "enemy"),
    params=dict(r=1, a=1, d=0.3, p=0.5, release=2, T=9),
    initial=(2, 1),
    events=[pp.Event(every="T", set={"pest": "(1 - p)*pest", "enemy": "enemy + release"})],
)
print(model)
figure = pp.plot(pp.simulate(model, t=np.linspace(0, 80, 401)))

# %% [markdown]
# Without the pest, the enemy's density integrates to `release / d` over one period. So a rare pest
# gains `r T + log(1 - p) - a release / d` per period, and is eradicated if `T` is below the value
# at which that is zero. Continuation finds the same threshold from the equations alone.

# %%
closed_form = 2 / 0.3 - np.log(0.5)
branches = pp.continuation(model, "T", span=(5, 16.3))
assert np.isclose(branches.bifurcations[0].value, closed_form, rtol=1e-6)
print(f"closed form: {closed_form:.6f}", branches, sep="\n")

# %%
for T in (7, 8):
    print(f"T = {T}: {pp.persistence(model, params={'T': T}).reason}")

# %% [markdown]
# Beyond the threshold the pest returns. As the sprays grow rarer, its cycle doubles again and
# again, until the outbreaks are chaotic. The diagram has one point for each spray.

# %%
periods = np.linspace(5, 19, 500)
figure = pp.plot(pp.orbit_diagram(model, "T", periods))
figure = pp.plot(pp.lyapunov(model, params={"T": periods}, k=1))
