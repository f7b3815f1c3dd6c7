# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # From a messy file to a functional response
#
# Rotifers graze on algae in six jars, at three levels of nutrient. Each jar was stocked on 1 March
# with 20 units of algae and 2 of rotifers, and first counted two days later. Does the grazing
# saturate?
#
# The data are made up here, with saturation, and written as a spreadsheet might save them.

# %%
import datetime
import tempfile
from pathlib import Path

import numpy as np

import jaxpp as pp


def growth(t, x, p):
    algae, rotifers = x
    eaten = p["a"] / (1 + p["a"] * p["h"] * algae)
    own = p["r"] * (1 - algae / (p["c"] * p["nutrient"]))
    return own - eaten * rotifers, p["e"] * eaten * algae - p["m"]


truth = dict(r=0.9, c=10, nutrient=1, a=0.05, h=0.4, e=0.3, m=0.25)
model = pp.Model(growth, species=("algae", "rotifers"), params=truth)
rng, days = np.random.default_rng(0), np.arange(2, 31, 2)
lines = ["Grazing trial, spring;;;;;", "", "Date;Nutrient;Jar;Algae (mg/l);Rotifers;Notes"]
for nutrient in (4, 8, 16):
    mean = pp.simulate(model, [20, 2], days, {"nutrient": nutrient}).y
    for jar in "AB":
        for day, row in zip(days, mean * rng.lognormal(0, [0.08, 0.25], mean.shape)):
            cells = [f"{v:.2f}".replace(".", ",") if rng.random() > 0.05 else "n/a" for v in row]
            date = datetime.date(2021, 3, 1) + datetime.timedelta(int(day))
            lines.append(
                f"{date:%d.%m.%Y};{nutrient};{jar};{';'.join(cells)};{'cloudy' if day == 8 else ''}"
            )
path = Path(tempfile.mkdtemp(), "jars.csv")
path.write_text("\n".join(lines))
print(*lines[:7], sep="\n")

# %% [markdown]
# Read as one series, the file repeats its dates, and the reader says what tells the rows apart.

# %%
try:
    pp.read_series(path)
except pp.JaxppError as error:
    print(error)
jars = pp.read_replicates(path, ["Nutrient", "Jar"])
jars["8, A"]

# %% [markdown]
# The nutrient is known from its column, and so is the start. Rotifers are counted less exactly
# than algae, so each gets a noise size of its own. A linear response has `h = 0`.

# %%
guess = model.with_params(dict.fromkeys(truth, 1))
design = dict(known={"nutrient": "Nutrient"}, y0=[20, 2], t0="2021-03-01", spread="separate")
fits = {
    "linear": pp.fit(guess, jars, params={"h": 0}, **design),
    "saturating": pp.fit(guess, jars, **design),
}
ranking = pp.compare(fits)
assert ranking.best == "saturating"
print(ranking, fits[ranking.best], sep="\n")

# %% [markdown]
# The curves go on for ten days past the last count, as a forecast.

# %%
figure = pp.plot(fits[ranking.best], until="2021-04-10")
