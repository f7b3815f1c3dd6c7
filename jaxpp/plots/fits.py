"""Data, fit, bands and residuals."""

from typing import Any

import numpy as np

from jaxpp.fitting.result import Fit
from jaxpp.fitting.series import Series
from jaxpp.plots import style


def _curves(result: Fit, ax: Any, number: int, shown: list[int], log: bool | None) -> None:
    band, observed = result.predict(series=number), result.observed[number]
    for i in shown:
        look, seen = {"color": style.colour(i)}, np.isfinite(observed[:, i])
        name = style.literal(result.model.species[i]) + ("" if seen.any() else " (not observed)")
        ax.plot(band.t, band.y[:, i], label=name, **look)
        ax.plot(result.t[number], observed[:, i], "o", ms=4, mec="white", mew=0.4, **look)
    if (result.noise == "lognormal") if log is None else log:
        ax.set_yscale("log")
    low, high = ax.get_ylim()
    limits = (
        (low / 1.6, high * 1.6)
        if ax.get_yscale() == "log"
        else (low - 0.1 * (high - low), high + 0.1 * (high - low))
    )
    for i in shown:  # after the limits, which a vast band must not set
        ax.fill_between(
            band.t,
            band.low[:, i].clip(*limits),
            band.high[:, i].clip(*limits),
            color=style.colour(i),
            alpha=0.28,
            lw=0,
        )
        if np.isfinite(observed[:, i]).any():
            ax.fill_between(
                band.t,
                band.new_low[:, i].clip(*limits),
                band.new_high[:, i].clip(*limits),
                color=style.colour(i),
                alpha=0.1,
                lw=0,
            )
    ax.set(ylim=limits, ylabel="density")


def fit(
    result: Fit, ax: Any = None, species: Any = None, log: bool | None = None, series: int = 0
) -> Any:
    """A column per series (up to four); into given axes, one series without its residuals."""
    shown = style.indices(result.model.species, species)
    if ax is not None:
        _curves(result, style.axes(ax), series, shown, log)
        ax.set_xlabel("time")
        style.legend(ax)
        return ax.figure
    numbers = range(series, min(len(result.t), series + 4))
    figure = style.new_figure(4.5 + 3.2 * len(numbers), 5.6)
    for number, (top, bottom) in zip(
        numbers,
        figure.subplots(2, len(numbers), sharex="col", height_ratios=(3, 1), squeeze=False).T,
    ):
        _curves(
            result,
            style.axes(top),
            number,
            [i for i in shown if result.fitted[number, :, i].any()],
            log,
        )
        style.axes(bottom).axhline(0, color="0.6", lw=0.8)
        for i in shown:
            bottom.plot(
                result.t[number],
                result.residuals[number, :, i],
                ".-",
                lw=0.5,
                color=style.colour(i),
            )
        bottom.locator_params("x", steps=[1, 2, 5, 10])  # no half years
        bottom.set(
            xlabel="time",
            ylabel={"lognormal": "log residual", "normal": "residual"}.get(
                result.noise, "Pearson residual"
            ),
        )
        style.legend(top, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4)
    figure.suptitle(
        (
            f"{style.literal(result.model.name)}: the fit, its 95% band (dark) and that of new "
            "data (light)"
        ),
        fontsize="medium",
    )
    return figure


def observations(series: Series, ax: Any = None) -> Any:
    """Every column over time."""
    ax = style.axes(ax)
    for i, name in enumerate(series.names):
        ax.plot(
            series.t, series.y[:, i], ".-", lw=0.7, color=style.colour(i), label=style.literal(name)
        )
    ax.set_xlabel(f"days from {series.origin}" if series.origin else "time")
    style.legend(ax)
    return ax.figure
