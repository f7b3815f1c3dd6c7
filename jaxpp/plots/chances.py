"""Pictures of chance: stationary densities, risk curves and the bias of the noise's step."""

from typing import Any

import numpy as np

from jaxpp.errors import InputError
from jaxpp.plots import style
from jaxpp.plots.trajectories import drawable, sample
from jaxpp.results.base import BatchResult
from jaxpp.simulation.bias import StepBias
from jaxpp.simulation.result import Simulation
from jaxpp.simulation.risk import Risk

_MOST_PANELS = 6
_MOST_CURVES = 8


def densities(run: Simulation, ax: Any = None, species: Any = None, log: bool | None = None) -> Any:
    """Each variable's distribution over the members and the second half of the times."""
    names, t = drawable(run, species), run.t.ravel()
    shown, late = (
        style.indices(names, species, _MOST_PANELS),
        abs(t - t[-1]) <= abs(t[0] - t[-1]) / 2,
    )
    y, log_y = (a[:, late].reshape(-1, len(names)) for a in sample(run, species=species))
    panels = style.row(len(shown), ax)
    for panel, i in zip(panels, shown):
        known = ~np.isnan(y[:, i])
        values, logs, zeros = y[known, i], log_y[known, i], np.isneginf(log_y[known, i])
        middle = (np.argsort(logs[~zeros])[int(q * (~zeros).sum())] for q in (0.05, 0.95))
        in_logs = (
            log
            if log is not None
            else (~zeros).any()
            and not (values < 0).any()
            and style.spans_decades(values, logs[~zeros][list(middle)], 2)
        )
        kept = (
            logs[np.isfinite(logs)] / np.log(10) if in_logs else values[~zeros | (values < 0).any()]
        )
        if kept.size:
            low, high = np.quantile(kept, [0.001, 0.999])
            counts, edges = np.histogram(kept, min(int(kept.size**0.5) + 1, 60), (low, high))
            panel.stairs(
                counts / np.diff(edges) / values.size,
                edges,
                fill=True,
                color=style.colour(i),
                alpha=0.7,
            )
        name = style.literal(names[i])
        panel.set(xlabel=f"log10 of {name}" if in_logs else name, ylabel="probability density")
        panel.locator_params("x", nbins=5)
        if zeros.any():
            panel.set_title(f"and {zeros.mean():.1%} at 0", fontsize="medium")
    if ax is None:
        panels[0].figure.suptitle(
            f"t = {t[late][0]:g}" + f" to {t[-1]:g}" * int(late.sum() > 1), fontsize="medium"
        )
    return panels[0].figure


def _watched(risk: Risk, species: Any) -> list[int]:
    shown = [i for i in style.indices(risk.species, species) if not np.isnan(risk.threshold[i])]
    if not shown:
        raise InputError("None of these species has a threshold. Name one that has.")
    return shown[:_MOST_PANELS]


def _event(risk: Risk, i: int) -> str:
    level = risk.threshold[i]
    return style.literal(risk.species[i]) + (f" below {level:g}" if level else " at 0")


def _members(result: BatchResult) -> list[tuple[int, str, Any]]:
    """A few, evenly spread, each with its label and colour."""
    from matplotlib import colormaps

    size, swept = result.status.size, result.swept()
    rows = np.unique(np.linspace(0, size - 1, min(size, _MOST_CURVES)).round().astype(int))
    values = {k: np.broadcast_to(v, result.status.shape).ravel() for k, v in swept.items()}
    labels = [
        ", ".join(f"{k} = {v[row]:.3g}" for k, v in values.items()) or f"member {row}"
        for row in rows
    ]
    return list(
        zip(rows, map(style.literal, labels), colormaps["viridis"](np.linspace(0, 0.85, len(rows))))
    )


def _by_time(risk: Risk, ax: Any, species: Any, draw: Any, label: str) -> Any:
    """One panel for a lone member; else one for each species, with a line for some members."""
    shown = _watched(risk, species)
    lone = risk.status.size == 1
    panels = [style.axes(ax)] * len(shown) if lone else style.row(len(shown), ax)
    for panel, i in zip(panels, shown):
        for row, name, tint in [(0, _event(risk, i), style.colour(i))] if lone else _members(risk):
            draw(panel, row, i, {"label": name, "color": tint})
        panel.set(xlabel="time", ylabel=label, title="" if lone else _event(risk, i))
    for panel in panels:
        panel.set_ylim(bottom=0)
    style.legend(panels[0]) if lone else style.legend_beside(panels[min(len(panels), 3) - 1])
    return panels[0].figure


def risk_curves(risk: Risk, ax: Any = None, species: Any = None) -> Any:
    """The probability of having fallen below, by each time, within two standard errors."""
    parts = risk.distribution.reshape(risk.status.size, -1, len(risk.species))

    def draw(panel: Any, row: int, i: int, look: dict[str, Any]) -> None:
        chance = np.append(0, parts[row, :, i].cumsum()).clip(0, 1)
        reach = 2 * np.sqrt(chance * (1 - chance) / risk.settings["paths"])
        panel.plot(risk.edges, chance, **look)
        panel.fill_between(
            risk.edges, chance - reach, chance + reach, color=look["color"], alpha=0.2, lw=0
        )

    return _by_time(risk, ax, species, draw, "probability by then")


def risk_times(risk: Risk, ax: Any = None, species: Any = None) -> Any:
    """The distribution of the time of first falling below."""
    parts = risk.distribution.reshape(risk.status.size, -1, len(risk.species))

    def draw(panel: Any, row: int, i: int, look: dict[str, Any]) -> None:
        panel.stairs(parts[row, :, i] / max(np.diff(risk.edges)[0], 1e-300), risk.edges, **look)

    return _by_time(risk, ax, species, draw, "first falls per unit of time")


def risk_map(risk: Risk, ax: Any = None, species: Any = None) -> Any:
    """The risk by the last time, over one or two parameters."""
    along, shown = style.grid_axes(risk, "A map of risk"), _watched(risk, species)
    shape, label = (
        (*risk.status.shape, -1, len(risk.species)),
        f"probability by t = {risk.t.flat[-1]:g}",
    )
    chance, error = (a.reshape(shape)[..., -1, :] for a in (risk.probability, risk.error))
    x, *y = along.values()
    panels = style.row(len(shown), ax) if y else [style.axes(ax)] * len(shown)
    for panel, i in zip(panels, shown):
        style.name_axes(panel, list(along))
        if y:
            mesh = panel.pcolormesh(
                x, y[0], chance[..., i].T, vmin=0, vmax=1, cmap="magma_r", rasterized=True
            )
            panel.set_title(_event(risk, i), fontsize="medium")
        else:
            panel.errorbar(
                x, chance[:, i], 2 * error[:, i], color=style.colour(i), label=_event(risk, i)
            )
            panel.set(ylabel=label)
    panels[0].figure.colorbar(mesh, ax=panels, label=label) if y else style.legend(panels[0])
    return panels[0].figure


def bias(result: StepBias, ax: Any = None, species: Any = None) -> Any:
    """The first member's biases over time, as shares of its moments, within two standard errors."""
    t, panels = result.t.ravel(), style.row(2, ax)
    for panel, name in zip(panels, ("mean", "variance")):
        value, change, error = (
            getattr(result, name + part).reshape(-1, len(t), len(result.species))[0]
            for part in ("", "_bias", "_error")
        )
        size = np.where(value != 0, abs(value), np.nan)
        for i in style.indices(result.species, species):
            look = {
                "color": style.colour(i),
                "label": style.literal(result.species[i]),
                "marker": ".",
            }
            panel.errorbar(t, change[:, i] / size[:, i], 2 * error[:, i] / size[:, i], **look)
        panel.axhline(0, color="0.7", lw=0.8, zorder=0)
        panel.set(xlabel="time", ylabel=f"relative bias of the {name}")
    style.legend(panels[0])
    return panels[0].figure
