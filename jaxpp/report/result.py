"""`Report`: what every analysis says of one model."""

from typing import Any

from jaxpp.analysis.attractors.basins import Basins
from jaxpp.report.findings import AttractorSpectrum, Findings
from jaxpp.report.page import frame
from jaxpp.results.base import Result


class Report(Findings):
    """All that `analyze` found. A notebook shows its page, and `save` writes that as .html.

    An analysis that does not apply is None. With noise, `persistence` and `trajectory` have it, and
    the others are without it.

    Attributes:
        model, title: as given.
        skipped: the reason for each analysis that was left out, under its name.
        persistence, equilibria, basins, portrait: the results of those calls.
        cycles: each a `Cycle`.
        spectra: an `AttractorSpectrum` for each of the first of `basins.attractors`.
        trajectory: a `Simulation`.
        criteria: for the model of one of the five papers, each `Theorem` by name.
        without_noise: for a model with noise, the `Persistence` without it.
        verdict, reason: those of `persistence`.

    Example:
        >>> import jaxpp as pp
        >>> pp.analyze(pp.models.rosenzweig_macarthur).basins.attractors[0].kind
        'cycle'
    """

    def summary(self) -> str:
        parts: list[str] = []
        quiet = ["without_noise"] * bool(self.without_noise or "without_noise" in self.skipped)
        for name in ("persistence", *quiet, "equilibria", "cycles", "basins"):
            if name in self.skipped:
                parts.append(f"No {name}: {self.skipped[name]}")
            else:
                parts += map(str, self.cycles if name == "cycles" else [getattr(self, name)])
        if held := [name for name, c in self.criteria.items() if c.valid and c.holds]:
            parts.append(f"Criteria that hold: {', '.join(held)}")
        return "\n\n".join(parts) + "\n"

    def to_html(self) -> str:
        """One self-contained page.

        Returns:
            Its HTML text, with the pictures in it.

        Example:
            >>> import jaxpp as pp
            >>> "permanent" in pp.analyze(pp.models.rosenzweig_macarthur).to_html()
            True
        """
        from jaxpp.report.sections import page

        return page(self)

    def _repr_html_(self) -> str:
        return frame(self.to_html())

    def facts(self) -> dict[str, Any]:
        """The main findings, as `jaxpp analyze --json` prints them.

        Returns:
            A dict by topic.

        Example:
            >>> import jaxpp as pp
            >>> pp.analyze(pp.models.rosenzweig_macarthur).facts()["verdict"]
            'permanent'
        """
        facts = {"model": self.model, "verdict": self.verdict, "reason": self.reason}
        if self.persistence:
            facts |= _picked(
                self.persistence, "typical boundary edges weights forcing witness totals"
            )
        if self.without_noise:
            facts["without_noise"] = _picked(self.without_noise, "verdict reason boundary")
        return facts | {
            "structure": self.model.structure(),
            "equilibria": [
                _picked(e, "y kind stable eigenvalues invasion_rates")
                for e in self.equilibria or ()
            ],
            "cycles": [
                _picked(c, "residents period stable multipliers invasion_rates")
                for c in self.cycles
            ],
            "attractors": _attractors(self.basins, self.spectra) if self.basins else [],
            "criteria": {
                name: _picked(c, "holds margin conclusion valid")
                for name, c in self.criteria.items()
            },
            "not_applicable": self.skipped,
            "backend": self.backend,
        }


def _picked(result: Result, names: str) -> dict[str, Any]:
    return {name: getattr(result, name) for name in names.split()}


def _attractors(basins: Basins, spectra: tuple[AttractorSpectrum, ...]) -> list[dict[str, Any]]:
    rows = [
        _picked(a, "kind survivors y period exponent") | {"fraction": share, "interval": interval}
        for a, share, interval in zip(basins.attractors, basins.fractions, basins.intervals)
    ]
    for row, spectrum in zip(rows, spectra):
        row["spectrum"] = _picked(spectrum, "exponents method")
        if spectrum.exponents is None:
            row["spectrum"] = {"skipped": spectrum.method}
        elif spectrum.run:
            row["spectrum"]["error"] = spectrum.run.error
    return rows
