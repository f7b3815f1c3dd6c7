"""A model's equations as a picture, for a page that has no TeX."""

from typing import Any

from jaxpp.modeling.language.writing import typeset_lines
from jaxpp.modeling.model import Model
from jaxpp.plots import style

_MOST_LINES, _LONGEST = 12, 600  # lines, and characters of LaTeX in each
_WIDEST = 10.0  # inches
_GAP = 0.12


def typeset(model: Model) -> Any:
    """A figure; or None where they are too long for one, or Matplotlib cannot set them."""
    import matplotlib.pyplot as plt

    lines = [
        f"${left} {right}$".replace(r"\frac", r"\dfrac") for left, right in typeset_lines(model)
    ]
    if (
        not 0 < len(lines) <= _MOST_LINES
        or max(map(len, lines)) > _LONGEST
        or not "".join(lines).isascii()
    ):
        return None
    figure = style.new_figure()
    figure.set_layout_engine("none")
    look = {
        "transform": figure.dpi_scale_trans,
        "va": "bottom",
        "math_fontfamily": "stix",
        "size": 14,
    }
    texts, height, width = [figure.text(0, 0, line, **look) for line in lines], _GAP, 0.0
    try:
        for text in reversed(texts):
            size = text.get_window_extent().size / figure.dpi
            text.set_position((_GAP, height))
            height, width = height + size[1] + _GAP, max(width, size[0] + 2 * _GAP)
    except ValueError:
        width = float("inf")
    if width > _WIDEST:
        plt.close(figure)
        return None
    figure.set_size_inches(width, height)
    return figure
