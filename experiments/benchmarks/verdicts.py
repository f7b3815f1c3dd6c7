"""Verdicts on 1,000 random models, each checked by independent runs: 100 webs, 10 draws of each."""

from collections import Counter

import numpy as np

from experiments.webs.trial import RIGHT, trials

WEBS, DRAWS = 100, 10


def main() -> None:
    done = []
    for seed in range(WEBS):
        for trial in trials(seed, DRAWS):
            done.append(trial)
            if trial.judgement != RIGHT:
                print(trial, flush=True)
    seconds = [trial.seconds for trial in done]
    print(f"\nVerdicts on {len(done):,} random models: {dict(Counter(t.verdict for t in done))}")
    print(f"Against the reference runs: {dict(Counter(t.judgement for t in done))}")
    print(f"Seconds for one: median {np.median(seconds):.2f}, longest {max(seconds):.0f}")
