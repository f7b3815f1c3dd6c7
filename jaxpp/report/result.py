"""`Report`: what every analysis says of one model."""

import html
from typing import Any

from jaxpp.analysis.attractors.basins import Basins
from jaxpp.report.findings import AttractorSpectrum, Findings
from jaxpp.results.base import Result


class Report(Findings):
    """It prints a summary, shows its page in a notebook, and `pp.save` writes that as .html.

    An analysis that does not apply is None, and `skipped` has the reason under its name.
    `spectra` are those of the first of `basins.attractors`.

    With noise, `persistence` and `trajectory` have it, `without_noise` is the verdict without it,
    and the other analyses are without it too.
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
        """One self-contained page."""
        from jaxpp.report.sections import page

        return page(self)

    def _repr_html_(self) -> str:
        # In a frame, the page's style does not reach the notebook.
        style = "width: 100%; height: 40rem; border: 0; resize: vertical"
        return f'<iframe sandbox style="{style}" srcdoc="{html.escape(self.to_html())}"></iframe>'

    def facts(self) -> dict[str, Any]:
        """The main findings, as `jaxpp analyze --json` prints them."""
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
