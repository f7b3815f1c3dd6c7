# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # What lets a host and its parasitoid coexist?
#
# In Nicholson and Bailey's (1935) model each wasp searches at random, so a host escapes with the
# chance exp(-a P). Those that escape breed, and the others become next year's wasps. The swings
# grow until one of the two is as good as gone.

# %%
import numpy as np

import jaxpp as pp

classic = pp.models.nicholson_bailey
figure = pp.plot(pp.simulate(classic, t=range(21)))
pp.persistence(classic)

# %% [markdown]
# Beddington, Free and Lawton (1975) gave the host a capacity `K`. Then the two can settle. If the
# capacity is too small the wasp cannot invade, and if it is large the fixed point gives way to a
# torus.

# %%
crowded = pp.Model(
    next={"host": "host*exp(r*(1 - host/K) - a*wasp)", "wasp": "host*(1 - exp(-a*wasp))"},
    params={"r": 1, "K": 20, "a": 0.2},
    initial=[6, 2],
    name="crowded",
)
pp.continuation(crowded, "K", (2, 20))

# %% [markdown]
# On the torus the yearly points go round a closed curve, and never repeat.

# %%
figure = pp.plot(pp.simulate(crowded, t=range(600)), "phase")

# %% [markdown]
# A map of the outcomes shows how narrow the calm band is. A host that grows fast enough is chaotic
# by itself.

# %%
grid = pp.grid(r=np.linspace(0.3, 3, 40), K=np.linspace(3, 30, 40))
figure = pp.plot(pp.regimes(crowded, grid))

# %% [markdown]
# May (1978) found another way, with no capacity at all. If the attacks are clumped, some hosts are
# nearly safe. The smaller `k` is, the more they clump, and below 1 the fixed point is stable.

# %%
clumped = pp.Model(
    next={"host": "2*host*escape", "wasp": "host*(1 - escape)"},
    definitions={"escape": "(1 + 0.2*wasp/k)^-k"},
    params={"k": 0.5},
    initial=[6, 2],
    name="clumped",
)
pp.equilibria(clumped)

# %% [markdown]
# Beddington, J. R., Free, C. A. and Lawton, J. H. (1975). Dynamic complexity in predator-prey
# models framed in difference equations. *Nature* 255, 58-60.
#
# May, R. M. (1978). Host-parasitoid systems in patchy environments: a phenomenological model.
# *Journal of Animal Ecology* 47, 833-844.
#
# Nicholson, A. J. and Bailey, V. A. (1935). The balance of animal populations, part I.
# *Proceedings of the Zoological Society of London* 105, 551-598.
