"""Ordinary work of several kinds against a tuned heyoka, on one thread and at equal error."""

import itertools
import statistics
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from experiments.benchmarks import peers

Run = Callable[[np.ndarray], np.ndarray]  # from starts to densities, (members, times, species)
TOLERANCES = 10 ** -np.arange(3, 15.1, 0.5)
_CHECKED = 32  # members
_TURNS = 7


class Work(NamedTuple):
    """`rates(t, x)` takes any kind of number."""

    rates: Callable[[Any, Any], Sequence[Any]]
    species: int
    members: int
    times: np.ndarray
    error: float
    per_capita: bool = True

    @property
    def starts(self) -> np.ndarray:
        return np.random.default_rng(7).uniform(0.3, 2.5, (self.members, self.species))


def _cloud(t: Any, x: Any) -> list[Any]:
    return peers.two_prey(t, *x)


def _cycle(t: Any, x: Any) -> list[Any]:
    """A limit cycle, with predators that get in each other's way."""
    prey, predator = x
    searching = 1 / (0.8 + prey + 0.02 * predator)
    return [1.2 - 0.3 * prey - predator * searching, 0.9 * prey * searching - 0.35]


def _stages(t: Any, x: Any) -> list[Any]:
    """Two ponds, between which the prey and the adult predators move."""
    ponds, slopes = (x[:3], x[3:]), []
    for (prey, young, adults), other, capacity in zip(ponds, ponds[::-1], (3.5, 2.5)):
        eaten = prey * adults / (1 + prey)
        slopes += [
            prey * (1 - prey / capacity) - eaten + 0.04 * (other[0] - prey),
            eaten - 0.7 * young,
            0.55 * young - 0.28 * adults + 0.12 * (other[2] - adults),
        ]
    return slopes


def _web(size: int) -> Callable[[Any, Any], list[Any]]:
    """A cascade: a quarter are producers, and each consumer eats a third of those before it."""
    rng, producers = np.random.default_rng(size + 1), size // 4
    diets = {
        i: {int(j): rng.uniform(0.3, 1) for j in rng.choice(i, max(i // 3, 1), replace=False)}
        for i in range(producers, size)
    }
    deaths = rng.uniform(0.05, 0.2, size)

    def rates(t: Any, x: Any) -> list[Any]:
        result = [
            1 - 0.5 * x[i] if i < producers else -deaths[i] - 0.05 * x[i] for i in range(size)
        ]
        for consumer, diet in diets.items():
            food = sum(attack * x[prey] for prey, attack in diet.items())
            hunting = x[consumer] / (1 + food)
            result[consumer] += 0.6 * food / (1 + food)
            for prey, attack in diet.items():
                result[prey] -= attack * hunting
        return result

    return rates


def _until(end: float, count: int = 1) -> np.ndarray:
    return np.linspace(end / count, end, count)


WORKS = {
    "The cloud's model": Work(_cloud, 3, 4096, _until(100), 2e-8),
    "The same at 1000 times": Work(_cloud, 3, 1024, _until(100, 1000), 2e-8),
    "A cycle, roughly": Work(_cycle, 2, 4096, _until(200), 1e-4),
    "A cycle": Work(_cycle, 2, 4096, _until(200), 1e-7),
    "A cycle, finely": Work(_cycle, 2, 1024, _until(200), 1e-11),
    "A cycle at 1000 times": Work(_cycle, 2, 1024, _until(200, 1000), 1e-7),
    "Life stages in two ponds": Work(_stages, 6, 1024, _until(200), 1e-7, per_capita=False),
    "A web of 12": Work(_web(12), 12, 1024, _until(100), 1e-7),
    "A web of 30": Work(_web(30), 30, 256, _until(100), 1e-7),
}


def processor_seconds(runs: Iterable[Callable[[], Any]], turns: int = _TURNS) -> list[float]:
    """The least of each, taken in turns."""
    calls = list(runs)
    least = [np.inf] * len(calls)
    for _, (i, call) in itertools.product(range(turns), enumerate(calls)):
        start = time.process_time()
        call()
        least[i] = min(least[i], time.process_time() - start)
    return least


def loosest(error_at: Callable[[float], float], wanted: float) -> float | None:
    """The first of `TOLERANCES`, from 100 times that error on, that gives no more."""
    worth_trying = TOLERANCES[100 * wanted >= TOLERANCES]
    return next((float(tol) for tol in worth_trying if error_at(float(tol)) <= wanted), None)


def _by_jaxpp(work: Work) -> Callable[[float], Run]:
    import jaxpp as pp

    form: dict[str, Any] = {
        "growth" if work.per_capita else "derivatives": lambda t, x, p: work.rates(t, x)
    }
    model = pp.Model(species=[f"n{i}" for i in range(work.species)], **form)
    return lambda tol: lambda y0: pp.simulate(model, y0, work.times, rtol=tol, threads=1).y


def _by_heyoka(work: Work, tol: float, in_logs: bool, width: int) -> Run:
    import heyoka

    variables = [heyoka.expression(f"u{i}") for i in range(work.species)]
    x = list(map(heyoka.exp, variables)) if in_logs else variables
    slopes = work.rates(heyoka.time, x)
    if in_logs != work.per_capita:
        slopes = [k / n if in_logs else k * n for k, n in zip(slopes, x)]
    integrator = heyoka.taylor_adaptive_batch(
        list(zip(variables, slopes)),
        np.ones((work.species, width)),
        tol=tol,
        fast_math=True,
        compact_mode=work.species > 12,
    )
    grid = np.tile(np.append(0, work.times)[:, None], width)

    def run(y0: np.ndarray) -> np.ndarray:
        saved = np.empty((len(y0), len(work.times), work.species))
        for first in range(0, len(y0), width):
            rows = slice(first, first + width)
            integrator.set_time(0.0)
            integrator.state[:] = (np.log(y0[rows]) if in_logs else y0[rows]).T
            if len(work.times) == 1:
                integrator.propagate_until(work.times[0])
                saved[rows, 0] = integrator.state.T
            else:
                saved[rows] = np.moveaxis(integrator.propagate_grid(grid)[-1][1:], 2, 0)
        return np.exp(saved, saved) if in_logs else saved

    return run


def _tuned_heyoka(work: Work, error_of: Callable[[Run], float]) -> Run:
    runs = []
    for in_logs in (True, False):
        tol = loosest(lambda tol: error_of(_by_heyoka(work, tol, in_logs, 8)), work.error)  # noqa: B023
        runs += [_by_heyoka(work, tol, in_logs, width) for width in (4, 8, 16, 32) if tol]
    starts = work.starts
    seconds = processor_seconds((lambda run=run: run(starts) for run in runs), 2)  # type: ignore[misc]
    return runs[np.argmin(seconds)]


def _seconds(work: Work) -> list[float]:
    """jaxpp's and heyoka's."""
    starts = work.starts
    exact = _by_heyoka(work, 1e-16, work.per_capita, 8)(starts[:_CHECKED])

    def error_of(run: Run) -> float:
        return abs(run(starts[:_CHECKED]) / exact - 1).max()

    at = _by_jaxpp(work)
    tol = loosest(lambda tol: error_of(at(tol)), work.error)
    if tol is None:
        raise SystemExit("jaxpp does not reach the error that is asked for.")
    ours, theirs = at(tol), _tuned_heyoka(work, error_of)
    return processor_seconds([lambda: ours(starts), lambda: theirs(starts)])


def main() -> None:
    print(f"\n| | members | error | jaxpp, ms | heyoka, ms | speed |\n{'|---' * 6}|")
    speeds = []
    for name, work in WORKS.items():
        ours, theirs = _seconds(work)
        speeds.append(theirs / ours)
        cells = f"{work.error:.0e} | {1e3 * ours:.3g} | {1e3 * theirs:.3g} | {speeds[-1]:.2f}"
        print(f"| {name} | {work.members} | {cells} |", flush=True)
    print(f"\nThe geometric mean is {statistics.geometric_mean(speeds):.2f}.")
