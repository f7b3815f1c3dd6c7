"""The jobs that are timed, each in jaxpp and in plain diffrax, with how its error is measured."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from experiments.benchmarks import peers, spectra

Call = Callable[[], np.ndarray]
SAMPLE = 256  # the members whose error is measured


@dataclass(frozen=True)
class Cloud:
    """The model of Nguyen, Ta and Ta to T = 100. A call gives the sample's log densities."""

    members: int
    saves: int

    @property
    def times(self) -> np.ndarray:
        return np.linspace(0, 100, self.saves) if self.saves > 1 else np.array([100.0])

    @property
    def starts(self) -> np.ndarray:
        return np.random.default_rng(0).uniform(0.2, 10.2, (self.members, 3))

    def jaxpp(self, **options: Any) -> Call:
        import jaxpp as pp

        model, y0, t = pp.models.nonautonomous_two_prey, self.starts, self.times
        return lambda: pp.simulate(model, y0, t, **options).log_y[:SAMPLE]

    def plain(self) -> Callable[[float], np.ndarray]:
        """In logarithms, since on densities it loses the dying prey. It takes the tolerance."""
        jax, logs, ts = peers.jax_in_float64(), np.log(self.starts), self.times

        def field(t: Any, u: Any, _: Any) -> Any:
            return jax.numpy.stack(peers.two_prey(t, *jax.numpy.exp(u)))

        def one(u0: Any, atol: Any) -> Any:
            saved = ts if len(ts) > 1 else None
            return peers.plain_solve(field, 0.0, 100.0, u0, ts=saved, rtol=0.0, atol=atol)

        solve = jax.jit(jax.vmap(one, (0, None)))
        return lambda atol: np.asarray(solve(logs, atol))[:SAMPLE]

    def exact(self) -> np.ndarray:
        from scipy.integrate import solve_ivp

        def field(t: float, u: np.ndarray) -> np.ndarray:
            return np.ravel(peers.two_prey(t, *np.exp(u.reshape(3, -1))))

        logs = np.log(self.starts[:SAMPLE]).T.ravel()
        run = solve_ivp(field, (0, 100), logs, "DOP853", self.times, rtol=3e-14, atol=1e-13)
        return run.y.reshape(3, -1, len(self.times)).transpose(1, 2, 0)

    def error(self, found: np.ndarray, exact: np.ndarray) -> float:
        """The worst relative one."""
        return float(abs(np.expm1(found - exact)).max())

    def equal_tolerance(self, error: float, exact: np.ndarray) -> float:
        """The loosest of a ladder at which plain diffrax has at most this error."""
        solve = Cloud(min(self.members, SAMPLE), self.saves).plain()
        ladder = 1e-6 * 2.0 ** -np.arange(0, 24, 0.5)
        return float(next(atol for atol in ladder if self.error(solve(atol), exact) <= error))


@dataclass(frozen=True)
class Spectra:
    """The food chain's Lyapunov spectra for 512 values of d1, to T = 1000."""

    def jaxpp(self, **options: Any) -> Call:
        return spectra.jaxpp(**options)

    def plain(self) -> Callable[[float], np.ndarray]:
        call = spectra.plain()
        return lambda _: np.asarray(call())

    def exact(self) -> np.ndarray:
        return spectra.jaxpp(end=20_000, device="cpu")()

    def error(self, found: np.ndarray, exact: np.ndarray) -> float:
        """The root mean square, from a run 20 times as long. It is that of the finite time."""
        return float(np.sqrt(np.mean((np.sort(found) - np.sort(exact)) ** 2)))

    def equal_tolerance(self, error: float, exact: np.ndarray) -> float:
        """Both run at a relative tolerance of 1e-8, far below the error of the finite time."""
        return 1e-8


def timed(most: int) -> dict[str, Cloud | Spectra]:
    """By name. `most` is the size of the largest cloud."""
    main = min(5000, most)
    return {
        f"main job: {main:,} members, 1001 times": Cloud(main, 1001),
        f"{most:,} members, end only": Cloud(most, 1),
        "512 spectra": Spectra(),
    }


def small_batches() -> dict[int, Cloud]:
    """They show where a launch begins to pay."""
    return {size: Cloud(size, 1) for size in (32, 128, 512, 2048, 8192)}
