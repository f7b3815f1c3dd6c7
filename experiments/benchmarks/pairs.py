"""2000 generated models with pairs of features: how many are right, and which are not."""

import collections
import functools
import multiprocessing
import sys
import time
from concurrent.futures import ProcessPoolExecutor

from experiments.benchmarks.peers import CORES
from experiments.pairs.trial import RIGHT, Outcome, trial

DESIGNS, DRAWS = 200, 10


def _timed(number: int, draws: int) -> tuple[list[Outcome], float]:
    start = time.perf_counter()
    return trial(number, draws), time.perf_counter() - start


def main(numbers: range = range(DESIGNS), draws: int = DRAWS) -> None:
    counts, longest = collections.Counter[str](), 0.0
    with ProcessPoolExecutor(CORES, multiprocessing.get_context("spawn")) as pool:
        for outcomes, seconds in pool.map(functools.partial(_timed, draws=draws), numbers):
            counts.update(outcome.word for outcome in outcomes)
            longest = max(longest, seconds)
            for design, draw, word, why in (one for one in outcomes if one.word != RIGHT):
                print(f"{design}.{draw} {word}: {why}", flush=True)
    print(f"\n{dict(counts)}; the slowest design's {draws} draws took {longest:.0f} s.")


if __name__ == "__main__":
    main(range(*map(int, sys.argv[1:])))
