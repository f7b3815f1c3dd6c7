# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Fitting lynx and hare
#
# The Hudson's Bay Company's pelt counts for 1900 to 1920, in thousands, ship with the package
# PINTS. For a file of your own, use `pp.read_series(path)`.

# %%
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pints.toy

import jaxpp as pp

source = pints.toy.LotkaVolterraModel()
series = pp.Series(1900 + source.suggested_times(), source.suggested_values(), ["prey", "predator"])

# %% [markdown]
# All four parameters start at 1, up to 40 times off. A local optimiser would usually stop at a
# wrong period from there; `fit` searches from many starts and says how many agreed.

# %%
model = pp.models.lotka_volterra
fit = pp.fit(model, series)
figure = pp.plot(fit)
fit

# %% [markdown]
# The residuals run in streaks, so the errors are not independent, and every interval here is
# somewhat too narrow, as the fit warns. The last notebook shows the cure, process noise.
#
# `pp.posterior(fit)` would sample a posterior. But the likelihood is also a pure JAX function, for
# a statistical model of your own in NumPyro. We use wide priors on the logarithms, and start the
# chain at the best fit.

# %%
log_likelihood = pp.log_likelihood(model, series, rtol=1e-6)
names = list(fit.params)


def posterior():
    logs = numpyro.sample("logs", dist.Normal(jnp.zeros(7), 4))
    values = jnp.exp(logs)
    numpyro.factor("data", log_likelihood(dict(zip(names, values)), values[4:6], values[6]))


start = numpyro.infer.init_to_value(
    values={"logs": np.log([*fit.params.values(), *fit.y0, fit.spread])}
)
sampler = numpyro.infer.NUTS(posterior, init_strategy=start, dense_mass=True, step_size=0.01)
chain = numpyro.infer.MCMC(sampler, num_warmup=400, num_samples=800, progress_bar=False)
chain.run(jax.random.key(0))
draws = np.exp(chain.get_samples()["logs"])

# %%
for (name, profile), column in zip(fit.profile().items(), draws.T):
    credible = np.quantile(column, [0.025, 0.975])
    print(f"{name:6} profile {np.round(profile, 3)}  posterior {credible.round(3)}")
