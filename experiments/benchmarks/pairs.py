"""Generated models with pairs of features: how many are right, and which are not."""

import collections
import functools
import itertools
import multiprocessing
from collections.abc import Iterable
from concurrent.futures import ProcessPoolExecutor

from experiments.benchmarks.peers import CORES
from experiments.pairs.analyses import compared
from experiments.pairs.designs import FIRST_OF_OTHER_KINDS, OF_OTHER_KINDS, PAIRS
from experiments.pairs.trial import RIGHT, Outcome, trial

DESIGNS, DRAWS = 200, 10


def _tally(outcomes: Iterable[Outcome]) -> str:
    counts = collections.Counter[str]()
    for design, draw, word, why in outcomes:
        counts[word] += 1
        if word != RIGHT:
            print(f"{design}.{draw} {word}: {why}", flush=True)
    return ", ".join(f"{count} {word}" for word, count in counts.most_common())


def _pool() -> ProcessPoolExecutor:
    return ProcessPoolExecutor(CORES, multiprocessing.get_context("spawn"))


def runs(numbers: Iterable[int] = range(DESIGNS)) -> None:
    with _pool() as pool:
        each = pool.map(functools.partial(trial, draws=DRAWS), numbers)
        print(f"\nRuns and derivatives: {_tally(itertools.chain.from_iterable(each))}.")


def analyses(numbers: Iterable[int] = range(len(PAIRS))) -> None:
    with _pool() as pool:
        print(f"\nAnalyses in other units: {_tally(pool.map(compared, numbers))}.")


def main() -> None:
    runs()
    runs(range(FIRST_OF_OTHER_KINDS, FIRST_OF_OTHER_KINDS + 2 * len(OF_OTHER_KINDS)))
    analyses()
