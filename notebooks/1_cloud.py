# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # 5000 trajectories, and why they are not permanent
#
# Nguyen, Ta and Ta illustrate permanence with two competing prey, x1 and x2, and a predator x3.
# We run their 5000 starts in one call. The first call compiles for a second or two.

# %%
import numpy as np

import jaxpp as pp

model = pp.models.nonautonomous_two_prey.scenario("permanence")
starts = pp.cloud([0.2] * 3, [10.2] * 3, n=5000, seed=0)
run = pp.simulate(model, starts, t=np.linspace(0, 100, 101), progress=True)
run

# %%
figure = pp.plot(run)

# %% [markdown]
# On a linear axis x1 would merely look small. Here it falls along a straight line, at a constant
# exponential rate. A low density alone proves nothing, since a cycle can pass through 1e-50 and
# recover. What decides is whether x1 can grow when it is rare, and `persistence` asks that of
# every community with a species missing.

# %%
verdict = pp.persistence(model)
figure = pp.plot(verdict)
verdict

# %% [markdown]
# The paper's theorem is right, but this example does not meet it: the lower bounds m must be
# positive. With faster and more self-limited prey they are, and all 5000 members end in the box.

# %%
certified = model.scenario("certified")
for example in (model, certified):
    box = pp.criteria(example)["corollary_3_3"]
    print(box.outcome, "with m =", box.values["m"].round(4))
ends = pp.simulate(certified, starts, t=100).y
print("inside the box:", ((box.values["m"] <= ends) & (ends <= box.values["M"])).all(1).sum())
