"""Putting labels and insets where they cover nothing."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxpp.errors import InputError, unknown
from jaxpp.modeling.parameters import finite_numbers

_RADII = (0, 9, 14, 21, 30, 42, 56, 72)  # in points, from what is labelled
_ANGLES = np.exp(2j * np.pi * (np.arange(16) + 0.5) / 16)
_WITH_A_LINE = 14  # a label that is further off is tied to its place
_MOST_TIED = 12  # numbers of regions; more would hide the curves
_SPACING = 2.0  # pixels between the points that stand for a line
_NO_ROOM = 1e4  # the cost of a spot on another label, or outside the axes
_INSET = 0.38  # of the axes


class Label(NamedTuple):
    text: str
    places: np.ndarray  # (candidates, 2), in the data; it goes beside any one of them
    is_an_area: bool = False  # then it stands right on its place, or is tied to it
    look: Mapping[str, Any] = {}
    is_optional: bool = False  # then it is left out, where it would have to be tied


def window_of(given: Any, names: Sequence[str], usual: Any, what: str = "window") -> np.ndarray:
    """Of shape (2, 2), from two pairs or a dict of them."""
    ends = np.array(usual, float)
    if given is not None and not isinstance(given, Mapping):
        ends = finite_numbers(given, what)
    for name, span in given.items() if isinstance(given, Mapping) else ():
        if name not in names:
            raise unknown(f"axis of the {what},", name, names)
        span = finite_numbers(span, what)
        ends[list(names).index(name)] = span if span.shape == (2,) else np.nan
    if ends.shape != (2, 2) or not (ends[:, 0] < ends[:, 1]).all():
        raise InputError(f"{what} must be ((low, high), (low, high)), or such pairs by name.")
    return ends


def _ink(ax: Any) -> np.ndarray:
    """Points all along the lines of the axes, in pixels."""
    parts, box = [np.zeros((0, 2))], ax.bbox
    for line in ax.lines:
        with np.errstate(all="ignore"):
            points = ax.transData.transform(line.get_xydata()).clip(box.min - 1e3, box.max + 1e3)
        parts.append(points)
        lengths = np.nan_to_num(np.linalg.norm(np.diff(points, axis=0), axis=1))
        for k in np.flatnonzero((lengths > _SPACING) & (line.get_linestyle() != "None")):
            parts.append(np.linspace(points[k], points[k + 1], int(lengths[k] / _SPACING) + 2))
    points = np.vstack(parts)
    points = points[((points >= box.min) & (points <= box.max)).all(1)]
    return np.unique(np.round(points / _SPACING), axis=0) * _SPACING


def inset(ax: Any, window: np.ndarray, draw: Callable[[Any], None]) -> Any:
    """A closer look, in the emptiest part of the axes. `draw` fills it."""
    ink = ax.transAxes.inverted().transform(_ink(ax))
    with np.errstate(all="ignore"):
        low, high = ax.transAxes.inverted().transform(ax.transData.transform(window.T))
    corners = np.array([(x, y) for y in (0.6, 0.35, 0.1) for x in (0.6, 0.37, 0.14)])

    def crowding(corner: np.ndarray) -> float:
        hides_it = ((corner - 0.1 < high) & (corner + _INSET > low)).all()
        return ((ink > corner - 0.1) & (ink < corner + _INSET)).all(1).sum() + 1e6 * hides_it

    small = ax.inset_axes([*min(corners, key=crowding), _INSET, _INSET], zorder=8)
    draw(small)
    small.set(xlim=window[0], ylim=window[1], xlabel="", ylabel="")
    small.tick_params(labelsize="x-small", pad=1, length=2)
    small.locator_params(nbins=3)
    ax.indicate_inset_zoom(small, edgecolor="0.3", lw=0.6)
    return small


def place_labels(ax: Any, labels: Sequence[Label]) -> list[Label]:
    """Each takes the nearest spot that is clear of lines and labels. Returns those with no room."""
    figure, ink, crowded, tied = ax.figure, _ink(ax), [], itertools.count()
    pixels = figure.dpi / 72
    taken = [child.get_tightbbox().get_points() for child in ax.child_axes]
    offsets = np.array([0j, *np.outer(_RADII[1:], _ANGLES).ravel()])
    offsets = np.column_stack([offsets.real, offsets.imag])
    for label in labels:
        with np.errstate(all="ignore"):
            anchors = ax.transData.transform(label.places)
        is_seen = ((anchors >= ax.bbox.min - 1) & (anchors <= ax.bbox.max + 1)).all(1)
        is_seen &= ~np.any(
            [((anchors > a) & (anchors < b)).all(1) for a, b in taken[: len(ax.child_axes)]], 0
        )
        if not is_seen.any():
            continue
        look = {"ha": "center", "va": "center", "fontsize": "small", "zorder": 7, **label.look}
        probe = ax.text(0, 0, label.text, transform=None, **look)
        half = probe.get_window_extent().size / 2 + (2.2 if label.is_an_area else 1.5) * pixels
        probe.remove()
        own = offsets[int(not label.is_an_area) :]
        centres = (anchors[is_seen][:, None] + own * pixels).reshape(-1, 2)
        radii = np.tile(np.linalg.norm(own, axis=1), is_seen.sum())
        covered = np.array([(abs(ink - centre) < half).all(1).sum() for centre in centres])
        cost = radii + 60 * np.minimum(covered, 1) + covered
        cost += 5 * (np.arange(len(cost)) >= len(own)) * label.is_an_area  # its first is the best
        cost += _NO_ROOM * ((centres - half < ax.bbox.min) | (centres + half > ax.bbox.max)).any(1)
        for low, high in taken:
            cost += _NO_ROOM * ((centres + half > low) & (centres - half < high)).all(1)
        ties = np.linspace(anchors[is_seen].repeat(len(own), 0), centres, 12)[2:]
        for low, high in taken:
            cost += 150 * ((ties > low) & (ties < high)).all(-1).any(0)
        best = int(cost.argmin())
        is_tied = radii[best] > (0 if label.is_an_area else _WITH_A_LINE)
        if is_tied and label.is_optional:
            continue
        if cost[best] >= _NO_ROOM or (is_tied and label.is_an_area and next(tied) >= _MOST_TIED):
            crowded.append(label)
            continue
        taken.append(np.array([centres[best] - half, centres[best] + half]))
        ink = np.vstack([ink, ties[:, best][: len(ties) * is_tied]])
        line = {"arrowstyle": "-", "lw": 0.5, "color": "0.35", "shrinkA": 0, "shrinkB": 0}
        note = ax.annotate(
            label.text,
            label.places[is_seen][best // len(own)],
            own[best % len(own)],
            textcoords="offset points",
            arrowprops=line if is_tied else None,
            annotation_clip=False,
            **look,
        )
        note.set_in_layout(False)
    return crowded
