"""Pictures for print: a journal's widths, the caller's labels, and text that stays text."""

import contextlib
import functools
import importlib
from collections.abc import Iterator, Mapping
from typing import Any

from jaxpp.engine.options import positive
from jaxpp.errors import InputError, unknown
from jaxpp.plots import style

WIDTHS = {"column": 3.35, "page": 7.0}  # in inches; 85 and 178 mm
_NARROWEST, _WIDEST = 2.0, 40.0
_IN_PRINT = {"font.size": 8, "axes.linewidth": 0.6, "legend.handlelength": 2.2}
# Matplotlib's defaults draw each letter as a shape: in a Type 3 font, which journals refuse.
_REAL_TEXT = {"pdf.fonttype": (3, 42), "ps.fonttype": (3, 42), "svg.fonttype": ("path", "none")}


def _checked_labels(labels: Any) -> dict[str, str]:
    from matplotlib import cbook, mathtext

    if not (
        isinstance(labels, Mapping) and all(isinstance(t, str) and k for k, t in labels.items())
    ):
        raise InputError("labels must be a dict of texts by name, such as {'alpha': r'$\\alpha$'}.")
    for name, text in labels.items():
        try:
            if cbook.is_math_text(text):
                mathtext.MathTextParser("path").parse(text)
        except ValueError:
            raise InputError(
                f"The label of {name}, {text!r}, is no formula that Matplotlib can set. In Python, "
                "write it as a raw string, with r before the quotes."
            ) from None
    return {str(name): text for name, text in labels.items()}


@contextlib.contextmanager
def on_a_page(width: Any, labels: Any) -> Iterator[None]:
    if isinstance(width, str):
        if width not in WIDTHS:
            raise unknown("width", width, WIDTHS)
        width = WIDTHS[width]
    if width is not None and not _NARROWEST <= positive(width, "width") <= _WIDEST:
        raise InputError(f"width is in inches, and must be from {_NARROWEST:g} to {_WIDEST:g}.")
    token = style.PAGE.set(style.Page(width, {} if labels is None else _checked_labels(labels)))
    try:
        if width is None:
            yield
        else:
            with _settings(_IN_PRINT):
                yield
    finally:
        style.PAGE.reset(token)


@contextlib.contextmanager
def _settings(own: Any) -> Iterator[None]:
    """Not `rc_context`, which would also undo what a notebook sets up at its first figure."""
    import matplotlib

    before: Any = {key: matplotlib.rcParams[key] for key in own}
    matplotlib.rcParams.update(own)
    try:
        yield
    finally:
        matplotlib.rcParams.update(before)


def _saved(figure: Any, *arguments: Any, **options: Any) -> Any:
    import matplotlib

    now: Any = matplotlib.rcParams
    own: Any = {key: real for key, (usual, real) in _REAL_TEXT.items() if now[key] == usual}
    with matplotlib.rc_context(own):
        return type(figure).savefig(figure, *arguments, **options)


def finished(figure: Any, width: Any) -> Any:
    """The figure, whose `savefig` now keeps text as text. No global setting is changed."""
    if hasattr(type(figure), "savefig"):
        figure.savefig = functools.partial(_saved, figure)
    for ax in figure.axes if width is not None else ():
        importlib.import_module("jaxpp.plots.ticks").space_out(ax)  # it imports Matplotlib
        ax.tick_params(which="both", labelsize=_IN_PRINT["font.size"] - 1)
    return figure
