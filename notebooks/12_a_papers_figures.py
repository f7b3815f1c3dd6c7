# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # The numerical section of a paper
#
# Bazykin's predator saturates, and competes with its own kind. We go from its equations to the
# figures and tables that a paper on it would print. `alpha` is the handling time, and `delta` the
# strength of that competition.

# %%
from pathlib import Path

import jaxpp as pp

Path("bazykin.toml").write_text("""
name = "Bazykin"

[parameters]
alpha = 0.5
delta = 0.1

[growth]
prey = "1 - 0.01*prey - predator/(1 + alpha*prey)"
predator = "prey/(1 + alpha*prey) - 1 - delta*predator"

[initial]
prey = 5
predator = 3
""")
model = pp.load_model("bazykin.toml")
model

# %% [markdown]
# `model.latex()` has those equations for the manuscript.
#
# ## The whole diagram
#
# We give two ranges and no hint. The result lists the curves, the points at which they meet, and
# the regions between them.

# %%
found = pp.bifurcation_curves(model, {"alpha": (0.3, 1.1), "delta": (2e-4, 0.5)})
found

# %% [markdown]
# The one remark is about the lowest edge, where the predator is so slow that its cycle grows from
# tiny to huge within a rounding of `alpha`. Such a canard explosion is no bifurcation.
#
# Several regions are slivers beside the cusp, so the figure gets an inset.

# %%
labels = {"alpha": r"$\alpha$", "delta": r"$\delta$"}
inset = {"alpha": (0.885, 0.905), "delta": (0.0034, 0.0045)}
figure = pp.plot(found, width="page", labels=labels, inset=inset)
figure.savefig("figure_1.pdf")

# %% [markdown]
# ## The points of codimension two
#
# At the Bogdanov-Takens point with `b` < 0 the cycles that are born are stable, and at the other
# they are not. `l2` < 0 at the Bautin point says that the outer of its two cycles is stable.

# %%
Path("table_1.tex").write_text(found.to_latex("points"))
print(*sorted({point.convention for point in found.points}), sep="\n")
found.to_pandas("points")

# %% [markdown]
# ## The regions
#
# The first four lie round the upper Bogdanov-Takens point. Going from 2 to 3, the lower equilibrium
# loses its stability to a cycle. From 3 to 4, that cycle meets the saddle and breaks.

# %%
figure = pp.plot(found, "regions", only=[1, 2, 3, 4], width="page", labels=labels)
figure.savefig("figure_2.pdf")

# %% [markdown]
# In region 3 the outcome depends on the start. The saddle's stable separatrices part the basins.

# %%
there = model.with_params(dict(zip(found.parameters, found.regions[2].values)))
portrait = pp.portrait(there)
figure = pp.plot(portrait, width="page")
figure.savefig("figure_3.pdf")
Path("table_2.tex").write_text(portrait.equilibria.to_latex("eigenvalues"))
portrait.equilibria.to_pandas()

# %% [markdown]
# ## A cut through it
#
# Along `alpha` = 0.42, the cycle lives between a Hopf point and a homoclinic loop.

# %%
cut = pp.continuation(model, "delta", (0.19, 0.21), params={"alpha": 0.42})
figure = pp.plot(cut, species="prey", log=True, width="column", labels=labels)
figure.savefig("figure_4.pdf")
cut.to_csv("figure_4.csv")
cut

# %%
cut.at(0.2)
