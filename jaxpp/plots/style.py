"""What the pictures share: colours, axes, and users' names as literal text."""

import contextvars
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxpp._environment import without_collecting
from jaxpp.errors import InputError, unknown

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
_LN10 = np.log(10)
_NARROW = 5.0  # inches
_MOST_SHAPES = 5000  # in a vector figure


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def as_points(model: Any, count: int) -> dict[str, Any]:
    """What turns a line into `count` points, if the model is a map: it has nothing between them."""
    if not model.is_map:
        return {}
    size = float(np.clip(30 / np.sqrt(max(count, 1)), 1.2, 4))
    return {"ls": "", "marker": "o", "ms": size, "mew": 0, "rasterized": count > _MOST_SHAPES}


class Page(NamedTuple):
    """What the caller has asked of every part of a picture."""

    width: float | None = None  # in inches
    labels: Mapping[str, str] = {}  # by name, in Matplotlib's own markup

    @property
    def is_narrow(self) -> bool:
        return self.width is not None and self.width < _NARROW


PAGE = contextvars.ContextVar("page", default=Page())  # noqa: B039


def literal(text: Any) -> str:
    """Matplotlib reads $...$ as mathematics, and hides legend labels that start with _.

    A name for which the caller has given a label is replaced by that.
    """
    labels = PAGE.get().labels
    names = "|".join(map(re.escape, sorted(labels, key=len, reverse=True)))
    parts = re.split(rf"(?<!\w)({names})(?!\w)", str(text)) if labels else [str(text)]
    shown = "".join(labels[p] if k % 2 else p.replace("$", r"\$") for k, p in enumerate(parts))
    return "\u200b"[: shown.startswith("_")] + shown


def new_figure(width: float = 6.4, height: float = 4.2) -> Any:
    with without_collecting():
        import matplotlib.pyplot as plt

    if (page := PAGE.get()).width:
        # Beside wide axes the legend takes its share, and under narrow ones it adds to the height.
        width, height = page.width, height * page.width / width * (1.3 if page.is_narrow else 1)
    return plt.figure(figsize=(width, height), layout="constrained")


def lay_out(ax: Any) -> None:
    """Give the axes their final place, so that what is put on them by pixels stays clear."""
    ax.figure.canvas.figure.draw_without_rendering()


def axes(ax: Any = None, three: bool = False) -> Any:
    """`ax`, or the only axes of a new figure."""
    if ax is None:
        ax = new_figure().add_subplot(projection="3d" if three else None)
    elif three and ax.name != "3d":
        raise InputError("Three species need axes made with projection='3d'; or name two species.")
    if ax.name != "3d":
        ax.spines[["top", "right"]].set_visible(False)
    return ax


def panels(count: int, ax: Any = None, height: float = 1.9) -> list[Any]:
    """Axes stacked on one horizontal scale, or the ones that the caller gave."""
    if ax is None:
        figure = new_figure(7, 1 + height * count + 1.2 * (count == 1))
        ax = figure.subplots(count, sharex=True, squeeze=False)
    return [axes(one) for one in np.ravel(ax)]


def row(count: int, ax: Any) -> list[Any]:
    """Axes side by side, three to a row, or the ones that the caller gave."""
    if ax is None:
        columns = min(count, 3)
        figure = new_figure(max(3.6 * columns, 5.6), 3.2 * -(-count // columns) + 0.3)
        ax = [figure.add_subplot(-(-count // columns), columns, i + 1) for i in range(count)]
    return [axes(one) for one in np.ravel(ax)]


def indices(names: Sequence[str], chosen: Any, most: int | None = None) -> list[int]:
    """The positions of the chosen species; by default the first `most`."""
    if chosen is None:
        return list(range(len(names)))[:most]
    chosen = [chosen] if isinstance(chosen, str) else list(chosen)
    for name in chosen:
        if name not in names:
            raise unknown("species", name, names)
    return [names.index(name) for name in chosen]


def grid_axes(result: Any, picture: str) -> dict[str, np.ndarray]:
    """The parameter along each of one or two batch axes, with its values."""
    shape, swept = result.status.shape, result.swept()
    along = [
        next((k for k, v in swept.items() if v.size == v.shape[axis] > 1), "")
        for axis in range(len(shape))
    ]
    if len(shape) not in (1, 2) or "" in along:
        raise InputError(f"{picture} is drawn over a pp.grid of one or two parameters.")
    return {name: swept[name].ravel() for name in along}


def spans_decades(y: np.ndarray, log_y: np.ndarray, decades: float = 3) -> bool:
    """Whether densities call for a logarithmic axis."""
    logs = log_y[np.isfinite(log_y)]
    return bool(
        logs.size and not (y < 0).any() and (np.ptp(logs) > decades * _LN10 or logs.max() < -14)
    )


def scaled(ax: Any, which: str, y: np.ndarray, log_y: np.ndarray, log: bool | None) -> np.ndarray:
    """Set up one axis for densities, and return the values to draw on it.

    Matplotlib's logarithmic scale fails in three dimensions and beyond the range of a float, so
    there the exponents are drawn on a linear axis and labelled as powers of ten.
    """
    from matplotlib import ticker

    if not (spans_decades(y, log_y) if log is None else log):
        return np.where(np.isfinite(y), y, np.nan)
    exponents = np.where(np.isfinite(log_y), log_y / _LN10, np.nan).astype(float)
    if ax.name != "3d" and not (abs(exponents) > 200).any():
        getattr(ax, f"set_{which}scale")("log")
        return 10.0**exponents
    axis = getattr(ax, f"{which}axis")
    axis.set_major_locator(ticker.MaxNLocator(5, integer=True))
    axis.set_major_formatter(lambda value, _: f"$10^{{{value:g}}}$")
    return exponents


def short_ticks(ax: Any, most: int | None = None) -> None:
    """So that numbers do not run together: with a power of ten aside, and few in logarithms."""
    from matplotlib import ticker

    for which, axis in (("x", ax.xaxis), ("y", ax.yaxis)):
        if axis.get_scale() == "linear":
            ax.ticklabel_format(axis=which, scilimits=(-3, 4), useMathText=True)
            if most:
                ax.locator_params(which, nbins=most)
        else:
            decades = np.ptp(np.log10(axis.get_view_interval()))
            axis.set_minor_formatter(ticker.NullFormatter())
            if decades < 1.5:
                few = ticker.LogLocator(subs=(1, 3)) if decades > 0.9 else ticker.MaxNLocator(3)
                axis.set_major_locator(few)
                axis.set_major_formatter(plain := ticker.ScalarFormatter(useMathText=True))
                plain.set_powerlimits((-3, 4))


def name_axes(ax: Any, names: Sequence[str]) -> None:
    ax.set(**{f"{which}label": literal(name) for which, name in zip("xyz", names)})
    if ax.name == "3d":
        ax.set_box_aspect(None, zoom=0.85)
        ax.tick_params(labelsize="small")
        ax.locator_params(nbins=4)


def legend(ax: Any, most: int = 14, on: Any = None, **options: Any) -> None:
    """A legend with each label once, unless there would be too many to read."""
    handles, labels = ax.get_legend_handles_labels()
    unique = dict(zip(labels, handles))
    if 0 < len(unique) <= most:
        look = {"fontsize": "small", "framealpha": 0.85, "edgecolor": "none"}
        (on or ax).legend(unique.values(), unique, **look | options)


def legend_beside(ax: Any, most: int = 14) -> None:
    """A legend where it covers nothing: to the right of the axes, or in a corner of a 3-D box."""
    if ax.name == "3d":
        legend(ax, most, loc="upper left")
    elif PAGE.get().is_narrow and len(ax.figure.axes) == 1:
        legend_below(ax, most)
    else:
        legend(ax, most, loc="upper left", bbox_to_anchor=(1.01, 1), borderaxespad=0)


def legend_below(ax: Any, most: int = 14, columns: int = 2) -> None:
    """In as many of the columns as fit. The figure grows by its height."""
    figure = ax.figure
    for count in range(columns, 0, -1):
        known = len(figure.legends)
        legend(ax, most, figure, loc="outside lower center", ncols=count, columnspacing=1)
        if len(figure.legends) == known:
            return
        box = figure.legends[-1].get_window_extent()
        if box.width < 0.98 * figure.bbox.width or count == 1:
            if figure is figure.canvas.figure:
                figure.set_figheight(figure.get_figheight() + box.height / figure.dpi)
            return
        figure.legends[-1].remove()


def figure_legend(ax: Any) -> None:
    """One legend for a stack of panels."""
    if ax.figure.get_layout_engine() is None:
        legend(ax, 20)
    elif PAGE.get().is_narrow:
        legend_below(ax, 20)
    else:
        legend(ax, 20, on=ax.figure, loc="outside upper center", ncols=4)
