"""Pictures of quantities, of what they depend on, and of the best policies."""

import textwrap
from typing import Any

import numpy as np

from jaxpp.decisions.measure import Difference, Measurement
from jaxpp.decisions.policies.records import Optimum, Tradeoff
from jaxpp.decisions.sensitivity import Sensitivity
from jaxpp.plots import style

_MOST_PANELS, _MOST_BARS = 9, 30
_LINE = 44  # characters of a label
_FAILED = style.colour(1)


def _label(quantity: str) -> str:
    return style.literal("\n".join(textwrap.wrap(quantity, _LINE, max_lines=3, placeholder=" ...")))


def _histogram(samples: np.ndarray, value: float, label: str, ax: Any) -> Any:
    ax, known = style.axes(ax), samples[np.isfinite(samples)]
    if known.size > 1:
        ax.hist(known, min(int(known.size**0.5) + 1, 60), color=style.colour(0), alpha=0.6)
    ax.axvline(value, color="black", label="mean")
    ax.set(xlabel=_label(label), ylabel="paths")
    style.legend(ax)
    return ax


def measurement(found: Measurement, ax: Any = None) -> Any:
    """Over one or two swept parameters; or for one member, over its paths."""
    value, label = found.value, _label(found.quantity)
    if value.size == 1:
        return _histogram(found.samples.ravel(), value.item(), found.quantity, ax).figure
    ax, swept = style.axes(ax), found.swept()
    along = {k: v.ravel() for k, v in swept.items() if v.size in value.shape}
    if value.ndim == 2 and len(along) == 2:
        along = style.grid_axes(found, "A map of a quantity")
        mesh = ax.pcolormesh(*along.values(), value.T, cmap="viridis", rasterized=True)
        ax.figure.colorbar(mesh, ax=ax, label=label)
        style.name_axes(ax, list(along))
        return ax.figure
    is_a_sweep = value.ndim == 1 and len(along) == 1
    [(name, x)] = along.items() if is_a_sweep else [("member", np.arange(value.size))]
    order = np.argsort(x)
    x, y, (low, high) = x[order], value.ravel()[order], found.interval.reshape(-1, 2)[order].T
    look: dict[str, Any] = {"color": style.colour(0), "marker": "." if len(x) < 30 else ""}
    ax.plot(x, y, **look | ({} if is_a_sweep else {"ls": "", "marker": "."}), label="mean")
    if found.settings["paths"] > 1:
        band = ax.fill_between if is_a_sweep else ax.vlines
        band(x, low, high, color=style.colour(0), alpha=0.2, label="95% interval")
        style.legend(ax)
    ax.set(xlabel=style.literal(name), ylabel=label)
    return ax.figure


def difference(found: Difference, ax: Any = None) -> Any:
    """Its distribution over the paths."""
    ax = _histogram(found.samples, found.value, f"difference in {found.quantity}", ax)
    ax.axvline(0, color="0.5", ls=":")
    return ax.figure


def _bars(found: Sensitivity, ax: Any, labels: dict[str, str], title: str) -> Any:
    """The largest at the top, each within two standard errors."""
    sizes = np.nan_to_num(abs(np.array([*getattr(found, [*labels][-1]).values()])))
    names = [found.names[i] for i in np.argsort(-sizes, kind="stable")[:_MOST_BARS]]
    if ax is None:
        ax = style.new_figure(6.4, 1.6 + 0.22 * (1 + len(labels)) * len(names)).add_subplot()
    ax, height = style.axes(ax), 0.7 / len(labels)
    for k, (measure, label) in enumerate(labels.items()):
        values, errors = (
            np.array([table[name] for name in names])
            for table in (getattr(found, measure), found.errors[measure])
        )
        places = np.arange(len(names)) + (k - (len(labels) - 1) / 2) * height
        look = {"color": style.colour(5 if k < len(labels) - 1 else 0), "label": label}
        ax.barh(places, np.nan_to_num(values), height, xerr=2 * np.nan_to_num(errors), **look)
    ax.axvline(0, color="black", lw=0.8)
    ax.set_yticks(range(len(names)), list(map(style.literal, names)))
    ax.set(ylim=(len(names) - 0.5, -0.5), xlabel=title + "\n" + _label(found.quantity))
    if np.isnan(values).all():
        ax.text(
            0.5, 0.5, "undetermined", transform=ax.transAxes, ha="center", backgroundcolor="white"
        )
    return ax


def sobol(found: Sensitivity, ax: Any = None) -> Any:
    labels = {"first": "alone (first order)", "total": "with interactions (total)"}
    ax = _bars(found, ax, labels, "share of the variance of")
    style.legend(ax, loc="lower right")
    return ax.figure


def prcc(found: Sensitivity, ax: Any = None) -> Any:
    ax = _bars(found, ax, {"prcc": ""}, "partial rank correlation with")
    ax.set_xlim(-1, 1)
    return ax.figure


def elasticity(found: Sensitivity, ax: Any = None) -> Any:
    return _bars(found, ax, {"elasticity": ""}, "elasticity of").figure


def scatter(found: Sensitivity, ax: Any = None) -> Any:
    """The quantity against each of the parameters that matter most. Failed runs lie below."""
    order = np.argsort(-np.nan_to_num(found.estimates[:, 1]), kind="stable")[:_MOST_PANELS]
    panels, failed = style.row(len(order), ax), np.isnan(found.outputs)
    for k, (panel, i) in enumerate(zip(panels, order)):
        x = found.inputs[:, i]
        panel.plot(x, found.outputs, ".", ms=2, alpha=0.5, color=style.colour(0), rasterized=True)
        if failed.any():
            edge = panel.get_xaxis_transform()
            panel.plot(
                x[failed], 0.02 + 0 * x[failed], "|", color=_FAILED, transform=edge, label="failed"
            )
        panel.set(
            xlabel=style.literal(found.names[i]), ylabel=_label(found.quantity) * (k % 3 == 0)
        )
        style.short_ticks(panel, 5)
    style.legend(panels[0])
    return panels[0].figure


def _control(panel: Any, best: Optimum, name: str, **look: Any) -> None:
    start, values = best.settings["t0"] + best.settings["transient"], best.params[name]
    edges = start + np.linspace(0, best.settings["t"], len(values) + 1)
    panel.stairs(values, edges, baseline=None, lw=1.5, **{"color": style.colour(0)} | look)
    for bound in best.over[name]:
        panel.axhline(bound, color="0.7", lw=0.8, ls=":", zorder=0)
    panel.set(xlabel="time", ylabel=style.literal(name))


def _profile(panel: Any, best: Optimum, name: str) -> None:
    x, value, is_allowed = best.profiles[name]
    chosen, place = best.params[name], np.searchsorted(x, best.params[name])
    x, value = np.insert(x, place, chosen), np.insert(value, place, best.searched)
    is_allowed = np.insert(is_allowed, place, best.feasible) > 0
    if (~is_allowed & np.isfinite(value)).any():
        panel.plot(x, value, color="0.6", ls="--", label="breaks a constraint")
    panel.plot(
        x,
        np.where(is_allowed, value, np.nan),
        color=style.colour(0),
        label="allowed" * bool(best.constraints),
    )
    panel.plot(
        chosen, best.searched, "o", color="black", label="best" if best.feasible else "nearest"
    )
    panel.set(xlabel=style.literal(name), ylabel=_label(best.quantity))
    panel.set_xscale("log" if x[0] > 0 and x[-1] > 100 * x[0] else "linear")


def policy(best: Optimum, ax: Any = None) -> Any:
    """Each control over time; and the quantity along each constant, with the others held."""
    names = list(best.over)[:_MOST_PANELS]
    panels = style.row(len(names), ax)
    for panel, name in zip(panels, names):
        (_control if name in best.pieces else _profile)(panel, best, name)
    if constants := [panel for panel, name in zip(panels, names) if name not in best.pieces]:
        style.legend(constants[0])
    return panels[0].figure


def curve(found: Tradeoff, ax: Any = None) -> Any:
    """The best value against the risk that it runs, both within two standard errors."""
    ax = style.axes(ax)
    ax.errorbar(
        found.risk, found.value, 2 * found.error, 2 * found.risk_error, "o-", color=style.colour(0)
    )
    for limit in found.limits[~found.feasible]:
        ax.axvline(limit, color=_FAILED, ls=":", label="a limit that was not met")
    ax.set(xlabel=_label(found.risk_quantity), ylabel=_label(found.quantity))
    style.legend(ax)
    return ax.figure


def policies(found: Tradeoff, ax: Any = None) -> Any:
    """The best policy at each limit."""
    from matplotlib import colormaps

    names, met = list(found.params)[:_MOST_PANELS], np.flatnonzero(found.feasible)
    panels = style.row(len(names), ax)
    for panel, name in zip(panels, names):
        if name in found.optima[0].pieces:
            for i, tint in zip(met, colormaps["viridis"](np.linspace(0, 0.85, len(met)))):
                _control(
                    panel, found.optima[i], name, color=tint, label=f"limit {found.limits[i]:g}"
                )
            style.legend(panel)
        else:
            panel.plot(found.limits[met], found.params[name][met], "o-", color=style.colour(0))
            panel.set(xlabel=_label(f"limit on {found.risk_quantity}"), ylabel=style.literal(name))
    return panels[0].figure
