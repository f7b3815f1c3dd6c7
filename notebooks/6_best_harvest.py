# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Gradients through an ensemble: the best harvest
#
# The prey x is harvested with effort H, for a yield of H x. Which effort gives the best long-run
# yield, while every species stays above a floor? We are unsure of the prey's growth rate, so the
# floor must hold for an ensemble of them. JAX can batch and differentiate `pp.solve`.

# %%
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import minimize

import jaxpp as pp

model = pp.models.harvested_two_prey.scenario("fig2_mid_harvest")
growth_rates, late, floor = jnp.linspace(2.8, 3.2, 16), jnp.linspace(300, 400, 101), 0.5


def outcome(effort):
    """The mean yield, and each species' lowest log density over the ensemble."""
    run = jax.vmap(lambda r: pp.solve(model, t=late, params={"H": effort, "r": r}))(growth_rates)
    return jnp.append(effort * run.y[..., 0].mean(), run.log_y.min((0, 1)))


value, slope = jax.jit(outcome), jax.jit(jax.jacfwd(outcome))

# %% [markdown]
# SciPy's constrained optimiser gets exact derivatives, taken through all 16 solves.

# %%
above_floor = {
    "type": "ineq",
    "fun": lambda h: value(h[0])[1:] - np.log(floor),
    "jac": lambda h: slope(h[0])[1:, None],
}
best = minimize(
    lambda h: -value(h[0])[0],
    [1.5],
    jac=lambda h: -slope(h[0])[:1],
    bounds=[(1, 2.4)],
    constraints=above_floor,
    method="SLSQP",
)
print(f"effort {best.x[0]:.4f}, yield {-best.fun:.4f}, converged: {best.success}")

# %% [markdown]
# A scan confirms it. The predator holds the prey at a fixed level, so more effort takes the
# predator's share: the yield rises until the predator of the slowest-growing prey meets the floor.

# %%
efforts = np.linspace(1, 2.45, 30)
scan = np.array([value(effort) for effort in efforts])
figure, (top, bottom) = plt.subplots(2, sharex=True)
top.plot(efforts, scan[:, 0])
top.plot(best.x, -best.fun, "o")
top.set(ylabel="mean yield")
bottom.semilogy(efforts, np.exp(scan[:, 1:]), label=model.species)
bottom.axhline(floor, color="black", ls="--", label="floor")
bottom.set(xlabel="effort H", ylabel="lowest density")
legend = bottom.legend(ncols=4)
