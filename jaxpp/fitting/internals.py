"""What a fit keeps beside its estimates, so that its methods can compute, also after loading."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from jaxpp.modeling.model import Model


@dataclass(frozen=True, eq=False, kw_only=True)
class Internals(Mapping[str, Any]):
    """It is saved as a mapping by name. A field with a default is one that older files lack."""

    settings: Mapping[str, Any]  # as `preparation.settings_of` gives them
    models: tuple[Model, ...] | None = None  # each series' own, if those differ
    baseline: float = np.inf  # the cost of a constant for each column
    theta: np.ndarray  # the optimum, as the optimiser holds it
    cost: float | None = None  # there, as the optimiser saw it
    covariance: np.ndarray  # of theta
    blind: np.ndarray  # the directions of theta that the data do not see
    variance: float  # of a weighted residual
    aliased: bool = False
    alias_cost: float | None = None  # of an optimum about as good, set aside as an alias
    freedom: int
    column_freedom: np.ndarray = field(default_factory=lambda: np.zeros(1))
    profiled: tuple[str, ...] = ()  # the labels whose intervals are by profile likelihood
    doubts: tuple[str, ...] = ()  # what the fit has warned of
    unchecked: tuple[str, ...] = ()  # the labels whose Wald intervals no profile has confirmed
    twinned: tuple[str, ...] = ()  # a value outside the interval fits exactly as well
    points: np.ndarray | None = None  # other values of theta that the data allow
    noisy: Model | None = None  # the model as it was given, if the fit left its noise out
    guess: Mapping[str, Any]  # the parameters before the fit
    initial: Any
    absent: np.ndarray
    rtol: float
    max_steps: int
    stiff: bool = False  # whether it was solved implicitly

    @property
    def lasting_doubts(self) -> tuple[str, ...]:
        """Those that a posterior does not answer."""
        return tuple(doubt for doubt in self.doubts if "pp.posterior" not in doubt)

    @classmethod
    def read(cls, saved: Mapping[str, Any]) -> "Internals":
        """From a file of any release."""
        return cls(**{one.name: saved[one.name] for one in fields(cls) if one.name in saved})

    def __getitem__(self, name: str) -> Any:
        return vars(self)[name]

    def __iter__(self) -> Iterator[str]:
        return (one.name for one in fields(self))

    def __len__(self) -> int:
        return len(fields(self))
