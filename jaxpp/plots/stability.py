"""Multipliers in the unit circle, and the convergence of time means."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxpp.analysis.cycles.cycle import Cycle
from jaxpp.analysis.equilibria.records import Equilibria
from jaxpp.plots import portraits, style
from jaxpp.results.base import BatchResult, numbers


def multipliers(cycle: Cycle, ax: Any = None) -> Any:
    """A multiplier far outside the circle is drawn at the edge, with its value."""
    ax, edge = style.axes(ax), 1.6
    angle = np.linspace(0, 2 * np.pi, 200)
    ax.plot(np.cos(angle), np.sin(angle), color="0.5", lw=1)
    if np.isnan(cycle.multipliers).all():
        ax.text(0, 0, "unknown", ha="center")
    for rank, (value, log) in enumerate(zip(cycle.multipliers, cycle.log_multipliers)):
        far, place = log.real > np.log(edge), np.exp(min(log.real, np.log(edge)) + 1j * log.imag)
        ax.plot(
            place.real, place.imag, "D" if far else "o", color=style.colour(int(log.real > 1e-6))
        )
        if not value.imag and not np.isnan(value):
            offset = (0, (8, -15, 20)[rank % 3])
            ax.annotate(
                f"{value.real:.3g}",
                (place.real, 0),
                offset,
                textcoords="offset points",
                ha="center",
                fontsize="small",
            )
    ax.set(
        xlim=(-2, 2), ylim=(-1.7, 1.7), aspect="equal", xlabel="real part", ylabel="imaginary part"
    )
    ax.set_title("Floquet multipliers", fontsize="medium")
    return ax.figure


def roots(found: Equilibria, ax: Any = None) -> Any:
    """The roots of the first equilibria in the complex plane, with the edge of stability."""
    ax, angle = style.axes(ax), np.linspace(0, 2 * np.pi, 200)
    if found.model.is_map:
        ax.plot(np.cos(angle), np.sin(angle), color="0.5", lw=1)
        ax.set_aspect("equal", adjustable="datalim")
    else:
        ax.axvline(0, color="0.5", lw=1)
    for number, (point, marker) in enumerate(zip(found, "os^vDP")):
        label = f"{point.kind} at {numbers(point.y)}"
        look = {"color": style.colour(number), "mfc": "none", "ms": 5, "label": label}
        ax.plot(point.eigenvalues.real, point.eigenvalues.imag, marker, **look)
        ax.set_title(point.roots_are, fontsize="medium")
    ax.set(xlabel="real part", ylabel="imaginary part")
    style.legend_beside(ax)
    return ax.figure


def cycle_overview(cycle: Cycle, ax: Any = None, species: Any = None) -> Any:
    """The orbit beside its multipliers; into given axes, the orbit alone."""
    if ax is not None:
        return portraits.cycle_orbit(cycle, ax, species)
    figure, three = (
        style.new_figure(11, 4.2),
        len(species or cycle.residents) >= 3,
    )
    portraits.cycle_orbit(
        cycle, figure.add_subplot(121, projection="3d" if three else None), species
    )
    figure.suptitle(f"{cycle.stability} cycle, period {cycle.period:.6g}")
    return multipliers(cycle, figure.add_subplot(122))


def _means(
    result: Any, ax: Any, values: np.ndarray, names: Sequence[str], label: str, along: bool
) -> Any:
    ax, swept = style.axes(ax), result.swept()
    along = along and len(swept) == 1 and result.status.ndim == 1
    history = result.history.reshape(-1, *result.history.shape[-2:])[:20]
    for i, name in enumerate(names):
        look = {"color": style.colour(i), "label": style.literal(name), "lw": 1.1}
        if along:
            [x] = swept.values()
            ax.plot(x, values[:, i], **look)
            ax.fill_between(
                x,
                *(values[:, i] + sign * result.error[:, i] for sign in (-1, 1)),
                color=look["color"],
                alpha=0.2,
                lw=0,
            )
        else:
            t = np.linspace(0, result.settings["t"], history.shape[1] + 1)[1:]
            ax.plot(
                t,
                history[..., i].T,
                **look
                | (
                    {"label": f"{look['label']} = {values.flat[i]:.3g}"}
                    if len(history) == 1
                    else {}
                ),
            )
    sizes = np.nanmax(abs(np.nan_to_num(values)).reshape(-1, len(names)), 0)
    if (
        label.startswith("Lyapunov") and 0 < 20 * sizes[0] < sizes.max()
    ):  # the leading one would be lost beside the last
        ax.set_yscale(
            "symlog", linthresh=10 ** np.ceil(np.log10(max(sizes[0], 1e-3 * sizes.max())))
        )
    ax.axhline(0, color="0.7", lw=0.8, zorder=0)
    ax.set(xlabel=style.literal(next(iter(swept))) if along else "averaging time", ylabel=label)
    if len(names) > 1 or not along:
        style.legend_beside(ax)
    return ax.figure


def exponents(spectrum: Any, ax: Any = None, along_parameter: bool = True) -> Any:
    """Against the swept parameter if there is one, and otherwise as they converge."""
    names = [f"λ{rank + 1}" for rank in range(spectrum.exponents.shape[-1])]
    label = "Lyapunov exponent" if len(names) > 1 else "leading exponent"
    return _means(spectrum, ax, spectrum.exponents, names, label, along_parameter)


def rates(result: BatchResult, ax: Any = None, along_parameter: bool = True) -> Any:
    """Like `exponents`, for invasion rates."""
    return _means(result, ax, result.rates, result.species, "mean growth rate", along_parameter)  # type: ignore[attr-defined]
