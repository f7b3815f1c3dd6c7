"""The options of noise, and the stream of it that each member gets."""

import math
import secrets
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypedDict

import numpy as np

from jaxpp.engine.options import Options, positive, whole
from jaxpp.errors import InputError

DEFAULT_ACCURACY = 1e-3
NOISY_RTOL = 1e-6
_MOST_HALVINGS = 10


class StepOptions(TypedDict, total=False):
    """Keyword options for the step of a model's noise."""

    accuracy: float | None  # about the relative bias that the step gives a variance; 1e-3
    dt: float | None  # a fixed step instead
    halvings: int | None  # of every step, on the same path


class PathOptions(Options, StepOptions, total=False):
    """Keyword options of `solve`."""


class NoisyOptions(PathOptions, total=False):
    """The keyword options of the calls that take a model with noise, beside those of `Options`.

    Attributes:
        seed: of the noise. Without one, one is drawn, and the result has it.
        replicates: the number of paths of each member, on a last batch axis.
        shared_noise: give all members of a replicate the same noise, to compare parameters.
        accuracy: about the relative bias that the step may give a variance; 1e-3.
        dt: a fixed step instead.
        halvings: halve every step so many times, on the same path.
        extinct_below: a population under this density is 0 from then on. It is one density, one
            for each variable, or a dict of some by name. The calls on the long run refuse it.

    Example:
        >>> import jaxpp as pp
        >>> vole = pp.Model(lambda t, x, p: 1 - x, species=["N"], initial=[1], noise={"N": 0.5})
        >>> pp.simulate(vole, t=[0, 5], seed=1, replicates=100).y.shape
        (100, 2, 1)
    """

    seed: int | None  # without one, one is drawn, and the result has it
    replicates: int | None  # paths of each member, on a last batch axis
    shared_noise: bool | None  # all members of a replicate get the same noise
    extinct_below: Any


NOISE_OPTIONS = [
    name
    for name in NoisyOptions.__annotations__
    if name not in (*Options.__annotations__, "extinct_below")
]


def _mixed(words: np.ndarray) -> np.ndarray:
    """The finaliser of SplitMix64, which is one-to-one."""
    words = (words ^ (words >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    words = (words ^ (words >> 27)) * np.uint64(0x94D049BB133111EB)
    return words ^ (words >> 31)


@dataclass(frozen=True)
class Streams:
    """Checked options. `cell` is the longest step, where all members must have the same."""

    seed: int
    replicates: int | None = None
    shared_noise: bool = False
    accuracy: float = DEFAULT_ACCURACY
    dt: float | None = None
    halvings: int = 0
    cell: float = 0.0
    repeats: int = 1  # of each path, along a further axis

    @property
    def steps(self) -> np.ndarray:
        """The part of a `spacing.Stream` that follows the key."""
        # A finer accuracy keeps the cells, and so the path.
        coarsest, limit = (
            math.sqrt(6 * a) for a in (max(self.accuracy, DEFAULT_ACCURACY), self.accuracy)
        )
        return np.array(
            [self.dt or self.cell, coarsest, math.inf if self.dt else limit, 0.5**self.halvings]
        )

    def take(self, start: int, stop: int) -> np.ndarray:
        """A `spacing.Stream` for each of a stretch of the flattened batch."""
        paths = np.arange(start, stop, dtype=np.uint64) // np.uint64(self.repeats)
        member, replicate = np.divmod(paths, self.replicates or 1)
        first, second = np.random.SeedSequence(self.seed).generate_state(2, np.uint64)
        keys = _mixed(_mixed(member * (not self.shared_noise) + first) ^ _mixed(replicate + second))
        halves = np.column_stack([keys & 0xFFFFFFFF, keys >> 32]).astype(float)
        return np.hstack([halves, np.tile(self.steps, (len(keys), 1))])

    def record(self) -> dict[str, Any]:
        """The options that give these streams again."""
        given = {name: getattr(self, name) for name in NOISE_OPTIONS}
        return given | {"accuracy": None if self.dt else self.accuracy}


def drawn_seed(given: Any) -> int:
    return secrets.randbits(48) if given is None else whole(given, "seed", 0)


def streams_from(options: Mapping[str, Any], noisy: bool) -> Streams | None:
    """None for a model without noise, which takes a seed and no other of these options."""
    given = {name: options[name] for name in NOISE_OPTIONS if options.get(name) is not None}
    seed = drawn_seed(given.pop("seed", None))
    if not noisy:
        for name in (name for name, value in given.items() if value is not False):
            raise InputError(
                f"{name} is for a model with noise, and this one has none. Leave it out"
                + (", or limit the solver's step with max_dt." if name == "dt" else ".")
            )
        return None
    if "dt" in given and "accuracy" in given:
        raise InputError("Give accuracy, from which the step is chosen, or dt; not both.")
    checks = {"replicates": whole, "accuracy": positive, "dt": positive}
    given |= {name: check(given[name], name) for name, check in checks.items() if name in given}
    if not 1e-9 <= given.get("accuracy", DEFAULT_ACCURACY) <= 0.1:
        raise InputError(f"accuracy must be between 1e-9 and 0.1, not {given['accuracy']:g}.")
    if (halvings := whole(given.pop("halvings", 0), "halvings", 0)) > _MOST_HALVINGS:
        raise InputError(f"halvings must be at most {_MOST_HALVINGS}, not {halvings}.")
    if not isinstance(shared := given.pop("shared_noise", False), bool | np.bool_):
        raise InputError("shared_noise must be True or False.")
    return Streams(seed, shared_noise=bool(shared), halvings=halvings, **given)
