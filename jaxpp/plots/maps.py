"""Regime maps and basins."""

import textwrap
from typing import Any

import numpy as np

from jaxpp.analysis.attractors.basins import LABEL_NAMES, Basins
from jaxpp.analysis.attractors.regimes import Regimes
from jaxpp.analysis.curves.records import BifurcationCurves
from jaxpp.errors import InputError
from jaxpp.plots import style
from jaxpp.plots.curves import draw_curves
from jaxpp.plots.placing import place_labels

_GREYS = {
    "undetermined": "0.93",
    "diverged": "0.25",
    "failed": "0.55",
    "none survive": "0.75",
    "unsettled": "0.7",
}
_DEPTH = {
    "equilibrium": 0.3,
    "cycle": 0.62,
    "torus": 0.8,
    "chaos": 1.0,
    "stationary": 0.6,
    "undetermined": 0.12,
}


def _colours(labels: list[str]) -> list[Any]:
    """One hue per set of survivors, deeper for more complex attractors."""
    from matplotlib.colors import to_rgb

    groups = sorted(
        {label.rpartition(": ")[0] for label in labels if label not in _GREYS},
        key=lambda g: (-len(g), g),
    )
    hues = {
        group: np.array(to_rgb(style.COLOURS[i % 6])) * 0.7 ** (i // 6)
        for i, group in enumerate(groups)
    }
    parts = [label.rpartition(": ") for label in labels]
    return [
        _GREYS.get(label) or 1 - _DEPTH[kind] * (1 - hues[group])
        for label, (group, _, kind) in zip(labels, parts)
    ]


def regime_map(result: Regimes, ax: Any = None, curves: BifurcationCurves | None = None) -> Any:
    """Survivors and attractors over one or two parameters, with `curves` drawn over them."""
    from matplotlib.colors import ListedColormap

    shape, along = result.status.shape, style.grid_axes(result, "A regime map")
    ax = style.axes(
        ax
        if ax is not None
        else style.new_figure(8.2, 4.8 if len(shape) == 2 else 2.6).add_subplot()
    )
    names, codes = np.unique(result.labels(), return_inverse=True)
    colours, (x, *y) = _colours(names.tolist()), along.values()
    cells = codes.reshape(shape).T if y else np.tile(codes, (2, 1))
    ax.pcolormesh(
        x,
        y[0] if y else [0, 1],
        cells,
        cmap=ListedColormap(colours),
        vmin=-0.5,
        vmax=len(names) - 0.5,
        rasterized=True,
    )
    for name, tint in zip(names, colours):
        ax.fill([], [], fc=tint, ec="0.6", lw=0.4, label=style.literal(name))
    style.name_axes(ax, list(along))
    ax.yaxis.set_visible(bool(y))
    labels = []
    if curves is not None:
        if set(curves.parameters) != set(along):
            raise InputError(
                f"The curves are over {curves.parameters}, but the map is over {tuple(along)}."
            )
        limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
        labels = draw_curves(curves, ax, curves.parameters[0] != next(iter(along)))
        ax.set(**limits)
    if result.elsewhere is not None and (differs := result.elsewhere == 1).any():
        x, *y = (values[index] for values, index in zip(along.values(), np.nonzero(differs)))
        look = {"color": "black", "ms": 4, "mew": 0.7, "label": "other starts end differently"}
        ax.plot(x, y[0] if y else np.full(len(x), 0.5), "x", **look)
    if result.start is not None:
        ax.set_title(
            style.literal(textwrap.fill(f"from {result.start_in_words}", 70)), fontsize="medium"
        )
    style.legend_beside(ax, most=40)
    if labels:
        style.lay_out(ax)
        place_labels(ax, labels)
    return ax.figure


def basins(result: Basins, ax: Any = None, species: Any = None, log: bool | None = None) -> Any:
    """The starts, coloured by where they end, over the two species whose starts vary most."""
    y0, labels = result.y0.reshape(-1, len(result.species)), result.labels.ravel()
    varied = [
        name for name, spread in zip(result.species, np.ptp(y0, axis=0)) if spread
    ] or result.species
    shown = style.indices(result.species, species or varied[:2])[:2]
    ax = style.axes(ax if ax is not None else style.new_figure(8.2, 4.2).add_subplot())
    with np.errstate(divide="ignore", invalid="ignore"):
        # An even cloud has a few starts near 0, which call for no logarithmic axis.
        is_even = np.median(y0, 0) > y0.max(0) / 4
        values = [
            style.scaled(ax, which, y0[:, i], np.log(y0[:, i]), bool(log) if is_even[i] else log)
            for which, i in zip("xy", shown)
        ]
    values += [labels] * (len(shown) == 1)
    for label in sorted(set(labels.tolist()), key=lambda k: (k < 0, abs(k))):
        attractor = result.attractors[label] if label >= 0 else None
        name = (
            f"{attractor.kind} of {', '.join(attractor.survivors) or 'no species'}"
            if attractor
            else LABEL_NAMES[label]
        )
        tint, chosen = style.colour(label) if attractor else _GREYS[name], labels == label
        text = style.literal(f"{f'{label}: ' if attractor else ''}{name} ({chosen.mean():.0%})")
        ax.plot(
            *(v[chosen] for v in values),
            ".",
            ms=6 if len(labels) < 2000 else 2.5,
            color=tint,
            label=text,
            rasterized=True,
        )
    style.name_axes(
        ax, [f"start of {result.species[i]}" for i in shown] + ["label"] * (len(shown) == 1)
    )
    style.legend_beside(ax)
    return ax.figure
