"""mintOC's fishing problem and Sobol's indices, against SciPy round `solve_ivp`."""

from collections.abc import Callable
from typing import Any

import numpy as np

from experiments.benchmarks.harness import entry, race, show

Call = Callable[[], Any]
PIECES, LENGTH = 120, 12
TIGHT: dict[str, Any] = {"method": "DOP853", "rtol": 1e-8, "atol": 1e-10}
RANGES = {"r": (0.8, 1.2), "K": (2, 4), "a": (0.8, 1.2), "e": (0.4, 0.6), "m": (0.15, 0.25)}
SAMPLES, TRANSIENT, WINDOW = 512, 50, 50


def fishing() -> Call:
    import jaxpp as pp

    rates = {"x": "1 - y - 0.4*w", "y": "x - 1 - 0.2*w"}
    model, cost = (
        pp.Model(rates, params={"w": 0}, initial=[0.5, 0.7]),
        "integral((x-1)^2 + (y-1)^2)",
    )
    asked: Any = {"over": {"w": (0, 1)}, "pieces": {"w": PIECES}, "t": LENGTH}
    return lambda: pp.optimize(model, minimize=cost, **asked).value


def _fished(t: float, u: np.ndarray, w: float) -> list[float]:
    x, y = u[:2]
    return [x * (1 - y - 0.4 * w), y * (x - 1 - 0.2 * w), (x - 1) ** 2 + (y - 1) ** 2]


def _with_tangents(t: float, u: np.ndarray, w: float) -> np.ndarray:
    """By the piece's own start and its control."""
    x, y = u[:2]
    jacobian = [
        [1 - y - 0.4 * w, -x, -0.4 * x],
        [y, x - 1 - 0.2 * w, -0.2 * y],
        [2 * x - 2, 2 * y - 2, 0],
    ]
    return np.append(_fished(t, u, w), jacobian @ np.vstack([u[3:9].reshape(2, 3), [0, 0, 1]]))


def fishing_in_scipy(with_gradient: bool) -> Call:
    """From one start. The exact gradient chains the pieces' transition matrices."""
    from scipy.integrate import solve_ivp
    from scipy.optimize import minimize

    span, seeds = (0, LENGTH / PIECES), np.diag([1, 1, 0]).ravel()
    tight = TIGHT | {"first_step": span[1]}

    def cost(control: np.ndarray) -> float:
        state = np.array([0.5, 0.7, 0])
        for w in control:
            state = solve_ivp(_fished, span, state, args=(w,), **tight).y[:, -1]
        return state[2]

    def with_slopes(control: np.ndarray) -> tuple[float, np.ndarray]:
        state, matrices, adjoint, slopes = np.array([0.5, 0.7, 0]), [], np.zeros(2), []
        for w in control:
            end = solve_ivp(_with_tangents, span, np.append(state, seeds), args=(w,), **tight).y[
                :, -1
            ]
            state = end[:3]
            matrices.append(end[3:].reshape(3, 3))
        for matrix in reversed(matrices):
            *adjoint, slope = np.append(adjoint, 1) @ matrix
            slopes.append(slope)
        return state[2], np.array(slopes[::-1])

    options = {"ftol": 1e-11, "gtol": 1e-7, "maxcor": 30, "maxfun": 10**6}
    given: Any = {"jac": with_gradient, "bounds": [(0, 1)] * PIECES, "options": options}
    goal = with_slopes if with_gradient else cost
    return lambda: minimize(goal, np.full(PIECES, 0.5), method="L-BFGS-B", **given).fun


def sobol(samples: int = SAMPLES, threads: int | None = None) -> Call:
    import jaxpp as pp

    model = pp.models.rosenzweig_macarthur.with_params(h=1).with_initial([1, 1])
    asked: Any = {
        "over": RANGES,
        "t": WINDOW,
        "transient": TRANSIENT,
        "seed": 1,
        "threads": threads,
    }
    return lambda: pp.sensitivity(model, "mean(prey)", samples=samples, **asked).estimates[:, :2].T


def sobol_in_scipy() -> Call:
    from scipy import stats
    from scipy.integrate import solve_ivp

    def field(
        t: float, u: np.ndarray, r: float, K: float, a: float, e: float, m: float
    ) -> list[float]:
        eaten = a * u[0] * u[1] / (1 + a * u[0])
        return [r * u[0] * (1 - u[0] / K) - eaten, e * eaten - m * u[1], u[0]]

    def mean_prey(values: np.ndarray) -> float:
        times = [TRANSIENT, TRANSIENT + WINDOW]
        run = solve_ivp(field, (0, times[1]), [1, 1, 0], t_eval=times, args=tuple(values), **TIGHT)
        return np.ptp(run.y[2]) / WINDOW

    def indices() -> list[np.ndarray]:
        spreads = [stats.uniform(low, high - low) for low, high in RANGES.values()]
        found = stats.sobol_indices(
            func=lambda x: np.array([[*map(mean_prey, x.T)]]), n=SAMPLES, dists=spreads, rng=1
        )
        return [found.first_order, found.total_order]

    return indices


def main() -> None:
    timings = race(
        {
            "SciPy, differences": entry("decisions", "fishing_in_scipy", 0, with_gradient=False),
            "SciPy, an exact gradient": entry(
                "decisions", "fishing_in_scipy", 3, with_gradient=True
            ),
            "jaxpp, three starts": entry("decisions", "fishing", 3),
        }
    )
    best = min(timing.values for timing in timings.values())
    rows = {name: (timing, timing.values - best) for name, timing in timings.items()}
    show(f"The fishing problem. Error: above the least cost, {best:.7f}.", rows, next(iter(rows)))
    exact = sobol(2**17)()
    timings = race(
        {
            "SciPy": entry("decisions", "sobol_in_scipy", 1),
            "jaxpp": entry("decisions", "sobol", 7),
            "jaxpp, one thread": entry("decisions", "sobol", 7, threads=1),
        }
    )
    rows = {name: (timing, abs(timing.values - exact).max()) for name, timing in timings.items()}
    show("Sobol's indices. Error: the largest, against 131,072 samples.", rows, "SciPy")
