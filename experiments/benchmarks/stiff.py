"""Stiff batches and lone members against SciPy's LSODA, on one thread and at equal error."""

from typing import Any

import numpy as np

from experiments.benchmarks.works import loosest, processor_seconds

STARTS = np.random.default_rng(3).uniform(0.3, 2.5, (128, 3))
_END, _ERROR = 150.0, 1e-5
_CHECKED = 4  # members, which are also all that LSODA is timed on
_CAPACITIES = {"settles": 0.8, "cycles": 3.0}
_CASES = ((1.0, 1), (1e3, 1), (1e2, 128), (1e4, 128), (1e6, 128))  # speed, members


def _slopes(t: Any, x: Any, speed: Any, capacity: Any) -> list[Any]:
    """Prey go in and out of a refuge, `speed` times as fast as they breed."""
    hidden, exposed, predator = x
    leaving = speed * (2 * hidden - exposed * predator / (1 + predator))
    eaten = 2 * exposed * predator / (1 + exposed)
    growth = 1 - (hidden + exposed) / capacity
    return [
        hidden * growth - leaving,
        exposed * growth + leaving - eaten,
        0.5 * eaten - 0.3 * predator,
    ]


def _row(model: Any, capacity: float, speed: float, members: int) -> str:
    from scipy.integrate import odeint

    import jaxpp as pp

    def ours(y0: np.ndarray, tol: float) -> np.ndarray:
        return pp.simulate(model, y0, _END, {"speed": speed, "K": capacity}, rtol=tol, threads=1).y

    def theirs(y0: np.ndarray, tol: float) -> np.ndarray:
        options: dict[str, Any] = dict(rtol=tol, atol=1e-14, mxstep=10**6, tfirst=True)
        return np.array(
            [odeint(_slopes, y, [0, _END], (speed, capacity), **options)[1] for y in y0]
        )

    few = STARTS[:_CHECKED]
    exact = theirs(few, 1e-13)
    own, peers = (
        loosest(lambda tol: abs(run(few, tol) / exact - 1).max(), _ERROR) or 1e-13  # noqa: B023
        for run in (ours, theirs)
    )
    few = few[:members]
    mine, peer = processor_seconds(
        [lambda: ours(STARTS[:members], own), lambda: theirs(few, peers)]
    )
    mine, peer = 1e3 * mine / members, 1e3 * peer / len(few)
    return f"| {speed:g} | {members} | {mine:.2g} | {peer:.3g} | {peer / mine:.3g} |"


def main() -> None:
    import jaxpp as pp

    model = pp.Model(
        derivatives=lambda t, x, p: _slopes(t, x, p["speed"], p["K"]),
        species=("hidden", "exposed", "predator"),
        params={"speed": 1.0, "K": 1.0},
    )
    print(f"\n| | ratio of the rates | members | jaxpp, ms | LSODA, ms | speed |\n{'|---' * 6}|")
    for name, capacity in _CAPACITIES.items():
        for speed, members in _CASES:
            print(f"| It {name}", _row(model, capacity, speed, members), flush=True)
