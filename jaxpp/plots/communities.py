"""Pictures of the studies of communities: removals, robustness, surveys and outcomes."""

from typing import Any

import numpy as np

from jaxpp.communities.outcomes import Outcomes
from jaxpp.communities.removals import Removals
from jaxpp.communities.robustness import Robustness
from jaxpp.communities.studies import levels_of
from jaxpp.communities.survey import Survey
from jaxpp.errors import InputError
from jaxpp.modeling.webs import trophic_levels
from jaxpp.plots import style, webs
from jaxpp.plots.trajectories import quantiles

_KINDS = {
    "secondary loss": style.colour(1),
    "lost anyway": "0.8",
    "saved": style.colour(5),
    "removed": "black",
    "run failed": style.colour(3),
}
_MOST_BARS = 30


def removals(found: Removals, ax: Any = None, member: Any = 0) -> Any:
    """A row for each removal, with those that follow it. A web's species go by trophic level."""
    from matplotlib import colors

    shape = found.status.shape[:-1]
    ax, place = style.axes(ax), webs.place_in(shape, member)
    eats, size = webs.eats_of(found, (*place, 0)), len(found.species)
    order = np.arange(size) if eats is None else np.argsort(trophic_levels(eats), kind="stable")
    failed = np.broadcast_to(~found.ok[place][:-1, None], (size, size))
    kinds = [found.secondary[place], found.lost[place], found.saved[place], found.removed, failed]
    kind = np.select(kinds, range(1, len(kinds) + 1))[np.ix_(order, order)]
    palette = colors.ListedColormap(["white", *_KINDS.values()])
    ax.imshow(kind, cmap=palette, vmin=-0.5, vmax=len(kinds) + 0.5, interpolation="nearest")
    for number, (label, colour) in enumerate(_KINDS.items(), 1):
        if (kind == number).any():
            ax.plot([], [], "s", color=colour, label=label)
    webs.name_ticks(ax, [found.species[i] for i in order])
    by = ", by trophic level" * (eats is not None)
    ax.set(xlabel=f"species{by}", ylabel=f"removed{by}")
    ax.spines[["top", "right"]].set_visible(True)
    ax.set_title(f"by t = {found.settings['t']:g}{webs.which(shape, place)}", fontsize="medium")
    style.legend_beside(ax)
    return ax.figure


def robustness(found: Robustness, ax: Any = None) -> Any:
    """The share that is left against the share removed; of a batch, the median within bands.

    Drawn into the same axes, several orders get a colour each.
    """
    ax, richness = style.axes(ax), np.asarray(found.richness)
    richness = richness.reshape(-1, richness.shape[-1])
    if not len(richness := richness[richness[:, 0] > 0]):
        raise InputError("No community outlived its first run, so there is no curve to draw.")
    x = np.linspace(0, 1, 401)
    counts = (x * richness[:, :1] + 1e-9).astype(int)
    left = np.take_along_axis(richness, counts, 1) / richness[:, :1]
    if not ax.lines:
        ax.plot([0, 1], [1, 0], "--", color="0.5", lw=0.8, label="no secondary losses")
        ax.axhline(0.5, color="0.85", lw=0.8, zorder=0)
    drawn, order = len(ax.lines) - 2, found.settings["order"]
    look = {"color": style.colour(drawn), "label": order if isinstance(order, str) else "as listed"}
    lines = quantiles(left, [0.05, 0.25, 0.5, 0.75, 0.95])
    ax.plot(x, lines[2], ls=("-", "-.", ":")[drawn % 3], **look)
    if len(left) > 1:
        for low, high in ((0, 4), (1, 3)):
            ax.fill_between(x, lines[low], lines[high], color=look["color"], alpha=0.15, lw=0)
        ax.set_title(f"median, 25-75% and 5-95% of {len(left):,} communities", fontsize="medium")
    ax.set(xlabel="share of the species removed", ylabel="share left", xlim=(0, 1), ylim=(0, 1.02))
    style.legend(ax, loc="upper right")
    return ax.figure


def _spread(ax: Any, found: Survey, values: np.ndarray, label: str) -> None:
    """Along a swept parameter, the mean within the 5-95% band; else a histogram."""
    swept = [(k, v) for k, v in found.swept().items() if v.size > 1 and v.size in v.shape]
    if len(swept) != 1:
        known = values[np.isfinite(values)]
        ax.hist(known, int(np.clip(np.sqrt(len(known)), 3, 20)), color=style.colour(0), alpha=0.7)
        ax.set(xlabel=label, ylabel="communities")
        return
    [(name, x)] = swept
    order = np.argsort(x.ravel())
    rows = np.moveaxis(values, int(np.argmax(x.shape)), -1).reshape(-1, x.size)[:, order]
    means = np.ma.masked_invalid(rows).mean(0)
    ax.plot(x.ravel()[order], means, ".-", color=style.colour(0))
    ax.fill_between(
        x.ravel()[order], *quantiles(rows, [0.05, 0.95]), color=style.colour(0), alpha=0.2, lw=0
    )
    ax.set(xlabel=style.literal(name), ylabel=label)


def biomass(found: Survey, ax: Any = None) -> Any:
    """The median at each trophic level, with the 5-95% range."""
    ax, by_level = style.axes(ax), found.biomass_by_level
    low, middle, high = quantiles(by_level.reshape(-1, by_level.shape[-1]), [0.05, 0.5, 0.95])
    levels = np.arange(1, max(np.flatnonzero(high > 0), default=0) + 2)
    ax.barh(levels, middle[: len(levels)], color=style.colour(0), alpha=0.7)
    ax.hlines(levels, low[: len(levels)], high[: len(levels)], color="black", lw=0.8)
    ax.set(xlabel="biomass", ylabel="trophic level", yticks=levels[:: len(levels) // 10 + 1])
    return ax.figure


def survey(found: Survey, ax: Any = None) -> Any:
    """Persistence, variability, and for webs the biomass by level."""
    has_levels = levels_of(found) is not None
    if found.ok.size == 1 and has_levels:
        return webs.survivors(found, ax)
    panels = style.row(2 + has_levels, ax)
    for panel, name in zip(panels, ("persistence", "variability")):
        _spread(panel, found, getattr(found, name), name)
    if has_levels and len(panels) > 2:
        biomass(found, panels[2])
    return panels[0].figure


def outcomes(found: Outcomes, ax: Any = None, member: Any = 0) -> Any:
    """One member's eigenvalues, and the invasion rates of those that it has lost."""
    place = webs.place_in(found.status.shape, member)
    rates, errors = found.invasion_rates[place], found.error[place]
    lost = [i for i in np.argsort(-rates) if np.isfinite(rates[i])][:_MOST_BARS][::-1]
    panels = style.row(max(int(found.reached[place]) + bool(lost), 1), ax)
    if found.reached[place]:
        values = found.eigenvalues[place]
        panels[0].plot(values.real, values.imag, "o", ms=4, color=style.colour(0))
        panels[0].axvline(0, color="0.5", lw=0.8)
        panels[0].set(xlabel="real part", ylabel="imaginary part")
        panels[0].set_title(
            f"eigenvalues{webs.which(found.status.shape, place)}", fontsize="medium"
        )
    if lost:
        colours = [style.colour(int(yes)) for yes in found.can_invade[place][lost]]
        panels[-1].barh(
            range(len(lost)),
            rates[lost],
            xerr=errors[lost] if errors[lost].any() else None,
            color=colours,
        )
        panels[-1].axvline(0, color="0.5", lw=0.8)
        panels[-1].set_ylim((len(lost) - 1) / 2 + np.array([-0.5, 0.5]) * max(len(lost), 6))
        webs.name_ticks(panels[-1], [found.species[i] for i in lost], "y")
        panels[-1].set(xlabel="invasion rate of the lost")
        panels[-1].locator_params("x", nbins=4)
    elif not found.reached[place]:
        panels[0].text(
            0.5, 0.5, "No equilibrium was reached,\nand no species lost.", ha="center", va="center"
        )
        panels[0].set_axis_off()
    return panels[0].figure
