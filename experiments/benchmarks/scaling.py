"""How the first answer, the warm time and the memory grow with the parts of a model.

It draws docs/pictures/scaling.png. A cliff would show as a bend upward.
"""

import gc
import itertools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from experiments.benchmarks.harness import Timing, measure

Call = Callable[[], Any]
FIGURE = Path(__file__).parents[2] / "docs" / "pictures" / "scaling.png"
_MEMBERS, _END = 64, 100.0


def _pair(harvest: Callable[[Any], Any] = lambda prey: 0, capacity: float = 4, **more: Any) -> Any:
    import jaxpp as pp

    def growth(t: Any, x: Any, p: Any) -> Any:
        prey, predator = x
        own = 1 - prey / capacity - harvest(prey)
        return own - predator / (1 + prey), prey / (1 + prey) - 0.4

    return pp.Model(growth, species=["prey", "predator"], **more)


def _ends(model: Any, **options: Any) -> Call:
    import jaxpp as pp

    starts = np.random.default_rng(0).uniform(0.2, 1, (_MEMBERS, len(model.species)))
    return lambda: pp.simulate(model, starts, _END, threads=1, **options).y


def events(count: int) -> Call:
    import jaxpp as pp

    levels = np.linspace(1, 3, count)
    culls = [pp.Event(when=f"prey > {x}", set={"predator": "0.99 * predator"}) for x in levels]
    return _ends(_pair(events=culls))


def switches(count: int) -> Call:
    import jax.numpy as jnp

    levels = np.linspace(1, 3, count)
    return _ends(_pair(lambda prey: sum(jnp.where(prey > x, 0.05 / count, 0) for x in levels)))


def listed_times(count: int) -> Call:
    import jaxpp as pp

    times = np.linspace(0, _END, count + 2)[1:-1]
    return _ends(_pair(events=[pp.Event(at=times, set={"prey": f"{0.5 ** (1 / count)} * prey"})]))


def _web(size: int, **more: Any) -> Any:
    import jaxpp as pp

    links = np.random.default_rng(0).normal(-1 / size, 0.4 / np.sqrt(size), (size, size))
    np.fill_diagonal(links, -1)
    names = [f"n{i}" for i in range(size)]
    return pp.Model(lambda t, x, p: 1 + p["A"] @ x, species=names, params={"A": links}, **more)


def species(count: int) -> Call:
    return _ends(_web(count))


def noisy_species(count: int) -> Call:
    return _ends(_web(count, noise={f"n{i}": 0.1 for i in range(count)}), seed=1, dt=0.25)


def models(count: int) -> Call:
    """The first call runs that many models, and each later call the last of them."""
    capacities = 4 + np.arange(count) / 1000
    for capacity in capacities[:-1]:
        _ends(_pair(capacity=capacity))()
    gc.collect()
    return _ends(_pair(capacity=capacities[-1]))


COUNTS = {
    events: (1, 2, 5, 10, 20, 32),
    switches: (1, 2, 4, 8, 16, 32),
    listed_times: (10, 30, 100, 300, 1000, 3000),
    species: (3, 6, 8, 9, 12, 13, 20, 32, 33, 50, 100, 200, 500),
    noisy_species: (3, 8, 9, 12, 16, 32, 33, 100, 200),
    models: (1, 3, 10, 30, 100, 300),
}


def _draw(found: dict[str, dict[int, Timing]]) -> None:
    import matplotlib.pyplot as plt
    from matplotlib.ticker import LogLocator, NullFormatter

    measures = {"first answer, s": "first", "warm, s": "warm", "peak memory, MB": "megabytes"}
    figure, axes = plt.subplots(
        3, len(found), figsize=(13, 6.5), sharex="col", sharey="row", layout="constrained"
    )
    for (row, (label, field)), (column, (name, timings)) in itertools.product(
        enumerate(measures.items()), enumerate(found.items())
    ):
        panel = axes[row, column]
        panel.plot(list(timings), [getattr(one, field) for one in timings.values()], "o-", ms=4)
        panel.set(xscale="log", yscale="linear" if field == "megabytes" else "log")
        panel.xaxis.set(major_locator=LogLocator(), major_formatter="{x:g}")
        panel.xaxis.set_minor_formatter(NullFormatter())
        panel.yaxis.set_major_formatter("{x:g}")
        panel.grid(alpha=0.3)
        axes[row, 0].set_ylabel(label)
        axes[-1, column].set_xlabel(name.replace("_", " "))
    axes[-1, 0].set_ylim(bottom=0)
    figure.savefig(FIGURE, dpi=90)


def main() -> None:
    found: dict[str, dict[int, Timing]] = {}
    for work, counts in COUNTS.items():
        print(f"\n| {work.__name__} | first, s | warm, ms | peak MB |\n{'|---' * 4}|")
        for count in counts:
            one = measure("scaling", work.__name__, 3, count=count)
            found.setdefault(work.__name__, {})[count] = one
            cells = f"{one.first:.3g} | {1e3 * one.warm:.3g} | {one.megabytes:.0f}"
            print(f"| {count} | {cells} |", flush=True)
    _draw(found)
