"""Ticks whose labels do not run into each other, however long they are."""

from typing import Any

from matplotlib.ticker import AutoLocator

_DIGIT_WIDTH, _GAP = 0.64, 1.0  # in ems
_POINTS_PER_INCH = 72


class Spaced(AutoLocator):
    """Matplotlib's own allows each label three ems, which 0.1925 outgrows."""

    def __call__(self) -> Any:
        axis: Any = self.axis
        width = axis.axes.bbox.width / axis.axes.figure.dpi * _POINTS_PER_INCH
        ems = width / axis.majorTicks[0].label1.get_fontsize()
        low, high = axis.get_view_interval()
        self.set_params(nbins="auto")
        for bins in range(len(ticks := self.tick_values(low, high)) - 2, 1, -1):
            longest = max(len(f"{tick:.6g}") for tick in ticks)
            if ems * abs((ticks[1] - ticks[0]) / (high - low)) >= longest * _DIGIT_WIDTH + _GAP:
                break
            self.set_params(nbins=bins)
            ticks = self.tick_values(low, high)
        return ticks


def space_out(ax: Any) -> None:
    """Unless the horizontal axis has ticks of its own choice."""
    if ax.name == "rectilinear" and type(ax.xaxis.get_major_locator()) is AutoLocator:
        ax.xaxis.set_major_locator(Spaced())
