"""Draw every figure of the five papers, and one more for each: `python -m experiments`."""

import argparse
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from experiments.runner import PAPERS, redo

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("papers", nargs="*", metavar="PAPER", help=f"any of {', '.join(PAPERS)}")
    parser.add_argument("--out", type=Path, default=Path("results/papers"))
    parser.add_argument(
        "--docs", action="store_true", help="also update the tables and figures in docs/"
    )
    given = parser.parse_args()
    if unknown := set(given.papers) - set(PAPERS):
        parser.error(f"unknown paper {unknown.pop()}; choose from {', '.join(PAPERS)}")
    # Much of the time goes on compiling, which uses one core, so papers run side by side.
    with ProcessPoolExecutor(
        min(os.cpu_count() or 1, 5), multiprocessing.get_context("spawn")
    ) as pool:
        for task in [
            pool.submit(redo, paper, given.out, given.docs) for paper in given.papers or PAPERS
        ]:
            print(task.result(), flush=True)
