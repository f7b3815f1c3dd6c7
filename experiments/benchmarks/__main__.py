"""`python -m experiments.benchmarks [CASE ...]`. Run it on an idle machine."""

import argparse
import importlib

CASES = (
    "works",
    "stiff",
    "cloud",
    "startup",
    "spectra",
    "orbits",
    "analyses",
    "bifurcations",
    "verdicts",
    "pairs",
    "events",
    "noise",
    "delays",
    "fitting",
    "inference",
    "decisions",
    "gpu",
    "web",
    "food_webs",
    "sliders",
    "scaling",
    "workers",
    "large",
)

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"any of {', '.join(CASES)}")
    cases = parser.parse_args().cases or CASES
    if unknown := set(cases) - set(CASES):
        parser.error(f"unknown case {unknown.pop()}; choose from {', '.join(CASES)}")
    for case in cases:
        importlib.import_module(f"experiments.benchmarks.{case}").main()
