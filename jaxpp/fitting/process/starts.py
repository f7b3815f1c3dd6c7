"""Where the search for a filter's optimum starts.

With much process noise a filter follows the counts whatever the phase, so its likelihood has few
optima. Starts with such noise come first. Those of the fit without noise follow only if needed.
"""

from collections.abc import Collection, Iterator

import numpy as np

from jaxpp.errors import NotFoundError
from jaxpp.fitting.process.filtering import Filter
from jaxpp.fitting.search.multistart import Search

_POWERS = np.log(10) * np.array([-9, -6, -4, -3, -2, -1.5, -1, -0.5, 0, 0.5, 1, 1.5, 2, 3, 4, 6, 9])
_SPLITS = np.array([[0, 0], [0.7, -1], [-1, 0.3]])  # shifts of the process noise, and of the errors
_LATER_ROUNDS = 3


def rounds(process: Filter, search: Search, of_noise: Collection[str]) -> Iterator[np.ndarray]:
    """`of_noise` names the parameters that only the model's noise has."""
    unknowns, width, rng = process.unknowns, process.width, search.rng
    is_noise = np.isin([label.partition("[")[0] for label in unknowns.labels], list(of_noise))
    is_noise &= unknowns.is_log & (unknowns.high > 1)  # a share or a correlation keeps its guess
    is_size = np.arange(len(is_noise)) >= width
    rough = process.at(1e-4, search.steps * 4)

    def completed(theta: np.ndarray) -> np.ndarray:
        """With the sizes, and the likeliest of a wide range of process noises."""
        theta = np.hstack([theta, np.tile(unknowns.guess[width:], (len(theta), 1))])
        theta = np.where(is_noise, unknowns.guess, theta)
        trials = (theta[:, None] + _POWERS[:, None] * is_noise).clip(unknowns.low, unknowns.high)
        costs = rough.costs(trials.reshape(-1, len(is_noise))).reshape(len(theta), -1)
        # Of those that are about as good, the largest: a descent cannot leave a noise of 0.
        is_good = costs <= costs.min(1, keepdims=True) + 2
        return trials[np.arange(len(theta)), np.where(is_good, _POWERS, -np.inf).argmax(1)]

    def split(theta: np.ndarray) -> np.ndarray:
        shifts = _SPLITS[:, :1] * is_noise + _SPLITS[:, 1:] * is_size
        return (completed(theta)[:, None] + shifts).reshape(-1, len(is_noise))

    def near(theta: np.ndarray, count: int) -> np.ndarray:
        return completed(search.around(theta, count, (0.3, 0.7, 1.5)))

    centres = np.vstack([search.matched(0)[:2], search.unknowns.guess])
    dated = [completed(search.redated(centres[0], label)[::2]) for label in search.dates]
    yield np.vstack([split(centres), near(centres, search.starts // 4), *dated])
    try:
        plain = search.optima().best(1).theta
        yield np.vstack([split(plain), near(plain, search.starts // 4)])
    except NotFoundError:
        plain = centres[:0]
    for number in range(1, _LATER_ROUNDS):
        centres = rng.permutation(np.vstack([search.matched(number), plain]))
        yield near(centres, search.starts)
