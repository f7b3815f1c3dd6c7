"""The invasion graph: the boundary's communities by size, and who can replace whom."""

from typing import Any

import numpy as np

from jaxpp.analysis.permanence.persistence import Persistence
from jaxpp.plots import style

_MOST_DETAILED = 16
_MOST_LINES = 4


def invasion_graph(result: Persistence, ax: Any = None) -> Any:
    """Each box lists its sets with their invasion rates; one that cannot be invaded is red."""
    from matplotlib.patches import FancyArrowPatch

    communities = list(dict.fromkeys(s.residents for s in result.boundary))
    levels = [
        [c for c in communities if len(c) == size] for size in sorted({len(c) for c in communities})
    ]
    widest, detailed = max(map(len, levels), default=1), len(communities) <= _MOST_DETAILED
    if ax is None:
        ax = style.new_figure(
            min(max(6.4, (3 if detailed else 1.1) * widest), 24), 1.2 + 1.35 * max(len(levels), 1)
        ).add_subplot()
    boxes, gap = {}, " " if widest < 4 else "\n"
    for height, level in enumerate(levels):
        for x, community in zip((np.arange(len(level)) + 0.5) / len(level), level):
            sets = [s for s in result.boundary if s.residents == community]
            closed = [s.is_closed for s in sets]
            ranked = [s for _, s in sorted(zip(closed, sets), key=lambda pair: not pair[0])]
            lines = [
                f"{s.kind}:{gap}" + ", ".join(f"{n} {r:+.3g}" for n, r in s.invasion_rates.items())
                for s in ranked[:_MOST_LINES]
            ]
            lines += [f"and {len(sets) - _MOST_LINES} more"] * (len(sets) > _MOST_LINES)
            text = "\n".join([" + ".join(community) or "empty", *lines * detailed])
            frame = {
                "boxstyle": "round,pad=0.45",
                "fc": "#fbe3d6" if any(closed) else "#e8f1f8",
                "ec": style.colour(int(any(closed))),
            }
            boxes[community] = ax.text(
                x,
                height,
                style.literal(text),
                ha="center",
                va="center",
                fontsize=8.5,
                bbox=frame,
                zorder=3,
            )
    ax.set(xlim=(0, 1), ylim=(-0.5, max(len(levels), 1) - 0.5))
    order = {community: i for level in levels for i, community in enumerate(level)}
    for source, target in result.edges:
        # Arrows that add several species at once follow from the others, and would only clutter.
        if len(set(target) - set(source)) > 1 and any(
            (source, c) in result.edges and (c, target) in result.edges for c in communities
        ):
            continue
        a, b = boxes[source], boxes[target]
        passes_a_box = abs(order[source] - order[target]) > 1
        bend = 0.06 if len(source) != len(target) else 0.3 * passes_a_box
        ax.add_patch(
            FancyArrowPatch(
                a.get_position(),
                b.get_position(),
                patchA=a.get_bbox_patch(),
                patchB=b.get_bbox_patch(),
                connectionstyle=f"arc3,rad={bend}",
                arrowstyle="-|>",
                mutation_scale=13,
                color="0.35",
                zorder=2,
                clip_on=False,
            )
        )
    if not communities:
        ax.text(0.5, 0, "There are no boundary sets.", ha="center")
    ax.set_title(f"Invasion graph: {result.verdict}", fontsize="medium")
    ax.set_axis_off()
    ax.figure.draw_without_rendering()  # arrows lie under the boxes, and need their sizes
    return ax.figure
