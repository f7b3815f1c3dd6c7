"""What the analyses of one model have found, before it is put into words or onto a page."""

import numpy as np

from jaxpp.analysis.attractors.basins import Basins
from jaxpp.analysis.cycles.cycle import Cycle
from jaxpp.analysis.equilibria.records import Equilibria
from jaxpp.analysis.exponents.lyapunov import Spectrum
from jaxpp.analysis.permanence.persistence import Persistence
from jaxpp.analysis.permanence.reasons import UNDETERMINED
from jaxpp.analysis.planar.records import Portrait
from jaxpp.modeling.model import Model
from jaxpp.results.base import Result
from jaxpp.simulation.result import Simulation


class AttractorSpectrum(Result):
    """The Lyapunov exponents of one attractor: one of `Report.spectra`.

    Attributes:
        exponents: largest first; None if they were left out.
        method: where they came from, or why there are none.
        run: the `Spectrum`, if they came from a run.

    Example:
        >>> import jaxpp as pp
        >>> pp.analyze(pp.models.rosenzweig_macarthur).spectra[0].method
        'multipliers'
    """

    exponents: np.ndarray | None
    method: str
    run: Spectrum | None = None


class Theorem(Result):
    """A `Criterion` at one value of each parameter: one of `Report.criteria`.

    Attributes:
        holds, margin, conclusion, valid: as for a `Criterion`, as plain values.

    Example:
        >>> import jaxpp as pp
        >>> pp.analyze(pp.models.mixed_two_prey).criteria["theorem_11"].holds
        True
    """

    holds: bool
    margin: float
    conclusion: str
    valid: bool


class Findings(Result):
    """The fields of a `Report`."""

    model: Model
    title: str
    skipped: dict[str, str]
    persistence: Persistence | None
    equilibria: Equilibria | None
    basins: Basins | None
    cycles: tuple[Cycle, ...]
    spectra: tuple[AttractorSpectrum, ...]
    trajectory: Simulation | None
    criteria: dict[str, Theorem]
    without_noise: Persistence | None = None
    portrait: Portrait | None = None

    @property
    def verdict(self) -> str:
        return self.persistence.verdict if self.persistence else UNDETERMINED

    @property
    def reason(self) -> str:
        return self.persistence.reason if self.persistence else self.skipped["persistence"]
