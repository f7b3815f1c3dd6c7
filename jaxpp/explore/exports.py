"""What is taken away from a view: its figure, and the Python or the model file that repeats it."""

import io
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxpp.analysis.equilibria.records import Equilibria
from jaxpp.errors import InputError
from jaxpp.explore.messages import ORBIT_COLOURS, band_of
from jaxpp.explore.scene import SEED, Runs, Scene, State
from jaxpp.modeling.language.writing import to_tables
from jaxpp.plots import style

_DPI = 200
_BELOW: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.16), "ncols": 3}


def _title(state: State) -> str:
    settings = [f"{name} = {value:g}" for name, value in state.values.items()]
    return style.literal(
        "\n".join(", ".join(settings[i : i + 8]) for i in range(0, len(settings), 8))
    )


def figure(
    scene: Scene,
    runs: Runs,
    state: State,
    found: Equilibria | None,
    plane: Sequence[int],
    log: bool,
) -> bytes:
    """As a PNG. It is made without pyplot, which a notebook would show and threads must not use."""
    from matplotlib.figure import Figure

    model, (t, orbits, cloud_t, cloud) = scene.model, runs
    page = Figure((10 if scene.has_a_portrait else 7, 4.8), layout="constrained")
    series, *others = map(style.axes, page.subplots(1, 1 + scene.has_a_portrait, squeeze=False)[0])
    points, scale = style.as_points(model, len(t)), "log" if log else "linear"
    band = None if cloud is None else band_of(cloud.y)
    for i, name in enumerate(model.species):
        series.plot(
            t, orbits.y[0, :, i], color=style.colour(i), label=style.literal(name), **points
        )
        if band is not None:
            series.fill_between(cloud_t, *band[..., i], color=style.colour(i), alpha=0.15, lw=0)
    series.set(xlabel="time", ylabel="value", yscale=scale)
    style.legend(series, **_BELOW)
    for ax in others:
        if cloud is not None:
            ends, label = cloud.y[:, -1, plane].T, f"cloud at t = {t[-1]:g}"
            ax.plot(*ends, ".", color=style.colour(0), ms=4, alpha=0.55, label=label, zorder=3)
        for number, (y, colour) in enumerate(zip(orbits.y[..., plane], ORBIT_COLOURS), 1):
            ax.plot(*y.T, color=colour, lw=1, label=f"orbit {number}", **points)
            ax.plot(*y[0], "s", color=colour, ms=4)
        for one in found or ():
            look = {
                "mfc": "black" if one.stable else "white",
                "label": "stable" if one.stable else "not stable",
            }
            ax.plot(*one.y[list(plane)], "o", color="black", zorder=4, **look)
        ax.set(xscale=scale, yscale=scale)
        style.name_axes(ax, [model.species[i] for i in plane])
        style.legend(ax, **_BELOW)
    page.suptitle(f"{style.literal(model.name)}\n{_title(state)}", fontsize="medium")
    page.savefig(picture := io.BytesIO(), format="png", dpi=_DPI)
    return picture.getvalue()


def python(scene: Scene, state: State, source: str | None) -> str:
    """`source` is the expression that gives the model. Names are written by `repr`."""
    t0, end = scene.t0, scene.t0 + state.length
    times = (
        f"np.arange({t0:.0f}, {end + 1:.0f})"
        if scene.model.is_map
        else f"np.linspace({t0!r}, {end!r}, 601)"
    )
    options = f", t0={t0!r}" * bool(t0) + f", seed={SEED}" * bool(scene.model.noise)
    if scene.plan.extinction:
        options += f", extinct_below={scene.plan.extinction.record()!r}"
    lines = [
        "import numpy as np",
        "import jaxpp as pp",
        "",
        f"model = {source}" if source else "# `model` is the one that was explored.",
        f"model = model.with_params({state.values!r})",
        f"t = {times}",
        f"run = pp.simulate(model, {scene.starts(state).tolist()!r}, t{options})",
        "pp.plot(run)",
    ]
    if scene.cloud is not None:
        low, high = ([float(f"{v:.3g}") for v in f(scene.cloud, 0)] for f in (np.min, np.max))
        lines += [
            "# Other starts from the box of the view's cloud.",
            f"starts = pp.cloud({low}, {high}, n={len(scene.cloud)}, seed=1)",
            f"cloud = pp.simulate(model, starts, t{options})",
        ]
    return "\n".join(lines) + "\n"


def model_file(scene: Scene, state: State) -> str:
    import tomli_w

    if (tables := to_tables(scene.model.with_params(state.values))) is None:
        raise InputError("This model uses operations or names that a model file cannot hold.")
    return tomli_w.dumps(tables)
