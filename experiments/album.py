"""Writing figures with their data, and the layouts that several papers use."""

import json
import textwrap
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure

import jaxpp as pp

matplotlib.use("Agg")
matplotlib.rcParams.update({"font.size": 10, "pdf.fonttype": 42, "axes.titlesize": "medium"})


class Album:
    """A folder of figures as PNG and PDF, each with the results that it was drawn from."""

    def __init__(self, folder: Path, previews: Path | None) -> None:
        self.folder, self.previews, self.count = folder, previews, 0
        folder.mkdir(parents=True, exist_ok=True)

    def add(
        self,
        name: str,
        figure: Figure,
        title: str,
        ours: str,
        data: Mapping[str, Any],
        preview: bool = False,
    ) -> None:
        """`ours` names the values that the paper leaves out."""
        figure.suptitle(title)
        figure.supxlabel(
            textwrap.fill(f"Our choice: {ours}", int(15 * figure.get_figwidth())),
            fontsize=8,
            color="0.35",
        )
        figure.savefig(self.folder / f"{name}.png", dpi=200)
        figure.savefig(self.folder / f"{name}.pdf", dpi=300)
        if preview and self.previews:
            self.previews.mkdir(exist_ok=True)
            figure.savefig(self.previews / f"{self.folder.name}-{name}.png", dpi=70)
        for key, result in data.items():
            if isinstance(result, np.ndarray):
                (self.folder / f"{name}-{key}.json").write_text(
                    json.dumps(np.where(np.isfinite(result), result, None).tolist())
                )
            else:
                pp.save(result, self.folder / f"{name}-{key}.nc")
        self.count += 1


def sheet(width: float, height: float) -> Figure:
    return Figure((width, height), layout="constrained")


def orbit_and_series(run: pp.Simulation) -> Figure:
    """The layout of two of the papers: (a) the orbit, (b) to (d) each species over time."""
    figure = sheet(10, 5)
    cells = figure.add_gridspec(3, 2)
    pp.plot(run, "phase", ax=figure.add_subplot(cells[:, 0], projection="3d", title="(a)"))
    for row, name in enumerate(run.species):
        ax = figure.add_subplot(cells[row, 1])
        pp.plot(run, "time", ax=ax, species=name)
        ax.set_title(f"({'bcd'[row]})", loc="left")
        ax.set_xlabel("time" if row == 2 else "")
    return figure


def single(result: Any, kind: str | None = None, three: bool = False, **options: Any) -> Figure:
    return pp.plot(
        result,
        kind,
        ax=sheet(7, 5 if three else 4.2).add_subplot(projection="3d" if three else None),
        **options,
    )


def portraits(runs: Mapping[str, pp.Simulation]) -> Figure:
    """Orbits side by side, under their titles."""
    figure = sheet(9, 4.2 * -(-len(runs) // 2))
    for cell, (title, run) in enumerate(runs.items(), 1):
        ax = figure.add_subplot(-(-len(runs) // 2), 2, cell, projection="3d", title=title)
        pp.plot(run, "phase", ax=ax, log=False)
        ax.get_legend().remove()
    return figure


def stacked(diagram: pp.OrbitDiagram) -> Figure:
    return pp.plot(diagram, ax=sheet(7, 7).subplots(3, sharex=True))


def hatch(
    ax: Any, grid: Mapping[str, np.ndarray], holds: np.ndarray, label: str, pattern: str = "///"
) -> None:
    """Mark where a condition holds, and add it to the legend."""
    ax.contourf(*grid.values(), holds, [0.5, 1.5], colors="none", hatches=[pattern])
    ax.contour(*grid.values(), holds, [0.5], colors="black", linewidths=0.8)
    ax.fill([], [], fc="none", ec="black", hatch=pattern, label=label)
    ax.legend(loc="upper left", bbox_to_anchor=(1.01, 1), fontsize="small", frameon=False)


def condition_against_truth(
    album: Album,
    model: pp.Model,
    criterion: str,
    label: str,
    ours: str,
    **spans: tuple[float, float],
) -> None:
    """The figure that a paper could not have: its condition, over what the system does."""
    axes = {name: np.linspace(*span, 64) for name, span in spans.items()}
    regimes = pp.regimes(model, pp.grid(**axes), effort=150_000)
    fine = pp.grid(**{name: np.linspace(*span, 128) for name, span in spans.items()})
    margin = pp.criteria(model, fine)[criterion].margin
    figure = pp.plot(regimes, ax=sheet(9, 5).add_subplot())
    hatch(figure.axes[0], fine, margin > 0, label)
    data = {"regimes": regimes, "margin": margin}
    album.add(
        "condition",
        figure,
        "The paper's condition, and what the system does",
        ours,
        data,
        preview=True,
    )


def interior(model: pp.Model) -> pp.Equilibrium:
    """The first equilibrium with every species."""
    return next(point for point in pp.equilibria(model) if (point.y > 0).all())
