"""The diagram in two parameters, and the portraits of its regions."""

import itertools
import math
import textwrap
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxpp.analysis.continuation.records import Axis
from jaxpp.analysis.curves.records import BifurcationCurve, BifurcationCurves, Region
from jaxpp.analysis.planar.portrait import portrait
from jaxpp.errors import InputError
from jaxpp.plots import marks, placing, plane, portraits, style
from jaxpp.plots.placing import Label

_TINTS = ("#e8f1f8", "#fbe3c0", "#bfe0d0", "#e6cbdd", "#d9d9d9", "#a9c6e0", "#e8b99c", "#c4c49c")
_HATCHES = (None, "///", "...", "\\\\\\", "xx")  # for more outcomes than tints
_LONGEST_BESIDE = 24  # lines of a legend that fit beside the axes
_MOST_NAMED = 14  # curves that are labelled in the picture
MOST_PORTRAITS = 24
_NUMBER = {"bbox": {"boxstyle": "circle,pad=0.18", "fc": "white", "ec": "0.3", "lw": 0.5}}


def _stretches(curve: BifurcationCurve) -> Iterator[tuple[np.ndarray, bool, bool]]:
    """Runs of points, each with whether it is visible and whether it is subcritical."""
    signs = np.zeros(len(curve.values))
    if curve.criticality is not None:
        signs = (curve.criticality == "subcritical") * 1.0 - (curve.criticality == "supercritical")
    codes = np.column_stack([curve.visible[:-1] & curve.visible[1:], signs[:-1] + signs[1:] > 0])
    edges = [0, *np.flatnonzero(np.diff(codes, axis=0).any(1)) + 1, len(codes)]
    for first, last in zip(edges, edges[1:] if len(codes) else ()):
        yield curve.values[first : last + 1], *codes[first]  # type: ignore[misc]


def draw_curves(result: BifurcationCurves, ax: Any, swapped: bool = False) -> list[Label]:
    """The curves and the points. Returns their labels, for when the axes are final."""
    order, labels = slice(None, None, -1 if swapped else 1), []
    for point in result.points:
        mark, place = marks.POINTS[point.kind], point.values[order]
        name = f"{mark.short}: {mark.name}"
        ax.plot(
            *place, mark.marker, color="black", mec="white", mew=0.5, ms=5.5, zorder=6, label=name
        )
        labels.append(Label(mark.short, place[None], look={"weight": "bold"}))
    for curve in sorted(result.curves, key=lambda one: list(marks.BIFURCATIONS).index(one.kind)):
        mark = marks.BIFURCATIONS[curve.kind]
        is_wide = curve.kind == "saddle_node_on_cycle"  # it lies under its fold
        name = f"{mark.short}: {mark.name}" + ", approximate" * curve.approximate
        for values, is_visible, is_subcritical in _stretches(curve):
            kind = ""
            if curve.criticality is not None and (curve.criticality != "degenerate").any():
                kind = ", subcritical" if is_subcritical else ", supercritical"
            look = {
                "color": mark.colour,
                "ls": marks.SUBCRITICAL if is_subcritical else mark.dashes,
            }
            width = 3.6 if is_wide else 1.5
            ax.plot([], [], lw=width, label=name + kind, **look)
            ax.plot(
                *values.T[order], lw=width if is_visible else width / 2, zorder=3 - is_wide, **look
            )
        if len(result.curves) <= _MOST_NAMED:
            spans = np.ptp(result.spans, axis=1)
            arc = np.append(
                0, np.linalg.norm(np.diff(curve.values, axis=0) / spans, axis=1).cumsum()
            )
            rows = np.searchsorted(arc, arc[-1] * np.array([0.5, 0.35, 0.65, 0.2, 0.8]))
            look = {"color": "0.25", "style": "italic"}
            labels.append(
                Label(mark.short, curve.values[rows][:, order], look=look, is_optional=True)
            )
    if not all(curve.visible.all() for curve in result.curves):
        ax.plot([], [], color="0.4", lw=0.75, label="thin: of an unstable state")
    return labels


def _spots(result: BifurcationCurves, ordered: Sequence[Region]) -> Iterator[np.ndarray]:
    """For each region's number: its own point, and others in case that is hidden.

    The regions come by falling area, since an outline includes any holes.
    """
    from shapely import Polygon, contains_xy

    line = np.linspace(0.08, 0.92, 8)
    grid = np.stack(
        np.meshgrid(*(Axis("", *span).value(line) for span in result.spans)), -1
    ).reshape(-1, 2)
    owners = np.full(len(grid), -1)
    for rank, region in enumerate(ordered):
        owners[contains_xy(Polygon(region.outline), *grid.T)] = rank
    for rank, region in enumerate(ordered):
        yield np.vstack([region.values, grid[owners == rank]])


def _draw_regions(result: BifurcationCurves, ax: Any) -> list[Label]:
    from shapely import Polygon

    outcomes = list(dict.fromkeys(region.outcome for region in result.regions))
    empty = {region.outcome for region in result.regions if not region.attractors}
    looks = {outcome: {"fc": "white", "hatch": None} for outcome in outcomes}
    for outcome, (hatch, tint) in zip(
        (o for o in outcomes if o not in empty),
        itertools.cycle(itertools.product(_HATCHES, _TINTS)),
    ):
        looks[outcome] = {"fc": tint, "hatch": hatch}
    ordered = sorted(result.regions, key=lambda one: -Polygon(one.outline).area)
    for region in ordered:
        ax.fill(*region.outline.T, ec="0.7", lw=0, zorder=0, **looks[region.outcome])
    for outcome, look in looks.items():
        numbers = ", ".join(str(r.number) for r in result.regions if r.outcome == outcome)
        text = style.literal(textwrap.fill(f"{numbers}: {outcome}", 36))
        ax.fill([], [], ec="0.6", lw=0.4, label=text, **look)
    return [
        Label(str(r.number), spots, True, _NUMBER)
        for r, spots in zip(ordered, _spots(result, ordered))
    ]


def _is_within(place: np.ndarray, window: np.ndarray) -> bool:
    return bool(((place > window[:, 0]) & (place < window[:, 1])).all())


def diagram(
    result: BifurcationCurves,
    ax: Any = None,
    log: Any = None,
    window: Any = None,
    inset: Any = None,
) -> Any:
    """Curves, points and numbered regions. A span of over two decades is drawn in logarithms."""
    ax = style.axes(ax if ax is not None else style.new_figure(9, 5).add_subplot())
    ends = placing.window_of(window, result.parameters, result.spans)
    usual = [Axis("", *span).logarithmic for span in ends]
    scales = [
        "log" if one else "linear" for one in np.broadcast_to(usual if log is None else log, 2)
    ]
    if "log" in np.array(scales)[ends[:, 0] <= 0]:
        raise InputError("A logarithmic axis needs a window above 0. Give window=, or log=False.")

    def draw(axes: Any) -> list[Label]:
        curves, regions = draw_curves(result, axes), _draw_regions(result, axes)
        return [*curves[: len(result.points)], *regions, *curves[len(result.points) :]]

    labels = {ax: draw(ax)}
    ax.set(xscale=scales[0], yscale=scales[1], xlim=ends[0], ylim=ends[1])
    style.name_axes(ax, result.parameters)
    style.short_ticks(ax)
    rows = sum(1 + text.count("\n") for text in set(ax.get_legend_handles_labels()[1]))
    room = _LONGEST_BESIDE * min(ax.bbox.height / ax.figure.dpi / 3, 1)
    if rows > room and len(ax.figure.axes) == 1 and ax.figure.get_layout_engine():
        style.legend_below(ax, most=100, columns=3)
    else:
        style.legend_beside(ax, most=100)
    if inset is not None:
        close = placing.window_of(inset, result.parameters, ends, "inset")
        small = placing.inset(ax, close, lambda small: labels.update({small: draw(small)}))
        # What the inset shows is labelled there.
        labels[ax] = [one for one in labels[ax] if not _is_within(one.places[0], close)]
        labels[small] = [one for one in labels[small] if _is_within(one.places[0], close)]
    style.lay_out(ax)
    crowded = [one for axes, own in labels.items() for one in placing.place_labels(axes, own)]
    if any(one.is_an_area for one in crowded):
        ax.set_title("Some regions have no room for their numbers.", fontsize="small", loc="right")
    return ax.figure


def _region(result: BifurcationCurves, region: Region, ax: Any, options: dict[str, Any]) -> None:
    model = result.model.with_params(dict(zip(result.parameters, region.values)))
    if (
        len(model.species) > 1
        and model.autonomous
        and not (model.events or model.is_map or model.delays)
    ):
        layers = ["nullclines", "equilibria", "separatrices", "cycles", "thresholds", "orbits"]
        found = portrait(model, layers=layers, totals_from=result.totals_from, **options)
        plane.draw(found, ax, layers, thin=True)
    else:
        portraits.draw_sets(model, ax, None, region.equilibria, region.cycles)


def regions(
    result: BifurcationCurves,
    ax: Any = None,
    only: Any = None,
    window: Any = None,
    log: Any = False,
    inset: Any = None,
) -> Any:
    """The diagram over a portrait of each region, or of those whose numbers are in `only`.

    `window` and `log` are the portraits'.
    """
    if not result.regions:
        raise InputError(
            "There are no regions to draw. They are found for models of one or two variables, "
            "when kinds= is left out."
        )
    known = {region.number: region for region in result.regions}
    numbers = list(known) if only is None else np.atleast_1d(only).tolist()
    if ax is not None or not set(numbers) <= known.keys() or not 0 < len(numbers) <= MOST_PORTRAITS:
        raise InputError(
            f"This picture makes its own axes, for up to {MOST_PORTRAITS} regions. Give only= with "
            f"some of the numbers from 1 to {len(known)}, and leave out ax=."
        )
    columns = 2 if style.PAGE.get().is_narrow else min(max(len(numbers), 3), 4)
    rows = math.ceil(len(numbers) / columns)
    rows_of_legend = 8 + len({region.outcome for region in result.regions})
    is_long = style.PAGE.get().is_narrow or rows_of_legend > _LONGEST_BESIDE / 1.6
    heights = [
        (11 if style.PAGE.get().is_narrow else 5) + 0.15 * rows_of_legend * is_long,
        8.2 / columns * rows + 0.5,
    ]
    figure = style.new_figure(9.5, sum(heights))
    above, below = figure.subfigures(2, height_ratios=heights)
    panels = below.subplots(rows, columns, squeeze=False).ravel()
    for panel, number in zip(panels, numbers):
        _region(result, known[number], style.axes(panel), {"window": window, "log": log})
        panel.set_title(str(number), loc="left", weight="bold", fontsize="medium")
        panel.tick_params(labelsize="small")
        style.short_ticks(panel, 4)
    for panel in panels[len(numbers) :]:
        panel.remove()
    entries = {n: h for p in panels[: len(numbers)] for h, n in zip(*p.get_legend_handles_labels())}
    look = {"fontsize": "small", "edgecolor": "none", "loc": "outside lower center"}
    below.legend(entries.values(), entries, ncols=columns + (columns > 2), **look)
    diagram(result, above.add_subplot(), inset=inset)
    return figure
