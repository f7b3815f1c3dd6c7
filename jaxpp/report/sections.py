"""A report as a page: one function for each section."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxpp._version import __version__
from jaxpp.analysis.attractors.basins import LABEL_NAMES
from jaxpp.analysis.equilibria.records import rate_list, roots_text
from jaxpp.analysis.permanence.persistence import Persistence
from jaxpp.modeling import description
from jaxpp.modeling.language.writing import equation_lines
from jaxpp.plots.dispatch import plot
from jaxpp.plots.equations import typeset
from jaxpp.report.findings import AttractorSpectrum, Findings
from jaxpp.report.page import Html, document, note, picture, table, tag
from jaxpp.results.base import numbers

_LARGEST_JACOBIAN = 4  # variables


def _matrix(values: np.ndarray | None) -> Html:
    rows = ("  ".join(f"{v:10.4g}" for v in row) for row in (() if values is None else values))
    return tag("pre", "\n".join(rows) or "none")


def _value(value: Any) -> str:
    if callable(value):
        return description.parameter_text(value)
    return f"{value:.10g}" if isinstance(value, float) else str(np.asarray(value).tolist())


def _model(report: Findings) -> Iterator[Html]:
    model = report.model
    if (figure := typeset(model)) is not None:
        yield picture(figure, "The equations, which follow as text.")
    yield tag("pre", "\n".join(equation_lines(model)) or "The equations are Python code.")
    values = (f"{name} = {_value(value)}" for name, value in model.params.items())
    yield note(f"{'; '.join(values) or 'No parameters'}. Start: {numbers(model.initial)}.")


def _structure(report: Findings) -> Iterator[Html]:
    yield tag("pre", "\n".join(description.lines(report.model.structure())) or "It was not saved.")
    yield note(
        "This is read from the equations. The verdict is about species, which stay at 0 once they "
        "are there, and groups, which do so together; not about supplied variables or traits."
    )


def _box(result: Persistence, condition: str = "") -> Html:
    verdict = result.verdict.capitalize() + f" with {result.totals}" * bool(result.totals)
    parts = (tag("strong", verdict + condition), result.reason, result.evidence, result.coexistence)
    return tag(
        "div",
        *(tag("p", part) for part in parts if part),
        class_=f"verdict {result.verdict.replace(' ', '-')}",
    )


def _verdict(report: Findings) -> Iterator[Html]:
    assert report.persistence is not None
    yield _box(report.persistence, ", with the noise" * bool(report.model.noise))
    if report.without_noise:
        yield _box(report.without_noise, ", without the noise")
    yield note(
        "Permanent means that every population recovers from any rarity, from every positive "
        "start. This is numerical evidence: a boundary set that the search missed could change it."
    )
    if report.model.noise:
        yield note(
            "With noise, a permanent population can still dip very low; pp.extinction_risk says "
            "how likely that is. The equilibria, cycles and attractors below are without the noise."
        )


def _equilibria(report: Findings) -> Iterator[Html]:
    found = report.equilibria
    if not found:
        yield note("No equilibrium was found.")
        return
    header = [
        f"({', '.join(report.model.species)})",
        "Type",
        report.equilibria.roots_are.capitalize() if report.equilibria else "",
        "Invasion rates",
    ]
    header += ["Jacobian"] * (len(report.model.species) <= _LARGEST_JACOBIAN)
    rows = [
        (numbers(e.y), e.kind, roots_text(e.eigenvalues), e.rates_in_words, _matrix(e.jacobian))
        for e in found
    ]
    yield table(header, [row[: len(header)] for row in rows])
    if report.portrait:
        yield picture(
            plot(report.portrait), " ".join(["The phase portrait.", *report.portrait.remarks])
        )
        return
    more = ", projected on the first three species" * (len(report.model.species) > 3)
    yield picture(plot(found, cycles=report.cycles[:8]), f"Equilibria and cycles{more}.")


def _cycles(report: Findings) -> Iterator[Html]:
    cycles = report.cycles
    if not cycles:
        yield note(
            "No cycle was found on the boundary or among the attractors. Unstable interior "
            "cycles are found by jaxpp sweep."
        )
        return
    rows = [
        (
            ", ".join(c.residents),
            f"{c.period:.8g}",
            c.stability,
            roots_text(c.multipliers),
            rate_list(c.invasion_rates),
        )
        for c in cycles
    ]
    yield table(("Residents", "Period", "Stability", "Multipliers", "Invasion rates"), rows)
    for cycle in cycles[:2]:
        yield picture(
            plot(cycle),
            (
                f"The cycle of {', '.join(cycle.residents)}. A multiplier outside the circle "
                "makes it unstable."
            ),
        )


def _graph(report: Findings) -> Iterator[Html]:
    result = report.persistence
    assert result is not None
    if not result.boundary:
        yield note(
            "There is no graph: no boundary set with an absent species was examined. See the "
            "verdict."
        )
        return
    yield picture(
        plot(result),
        (
            "Each community with some species missing, and the growth rates of those when rare. "
            "Arrows are possible replacements; a red box cannot be invaded."
        ),
    )


def _spectrum(spectrum: AttractorSpectrum) -> str:
    if spectrum.exponents is None:
        return spectrum.method
    error = f" ± {spectrum.run.error.max():.1g}" if spectrum.run else ""
    return f"{numbers(spectrum.exponents, 3)}{error}, from {spectrum.method}"


def _attractors(report: Findings) -> Iterator[Html]:
    basins, spectra = report.basins, report.spectra
    assert basins is not None
    rows: list[Any] = []
    for i, attractor in enumerate(basins.attractors):
        text = _spectrum(spectra[i]) if i < len(spectra) else ""
        rows.append(
            (
                i,
                attractor,
                "{:.0%} ({:.0%} to {:.0%})".format(basins.fractions[i], *basins.intervals[i]),
                text,
            )
        )
    rows += [
        ("", name, f"{np.mean(basins.labels == k):.0%}", "")
        for k, name in LABEL_NAMES.items()
        if k in basins.labels
    ]
    yield table(("", "Attractor", "Share of starts (95% interval)", "Lyapunov spectrum"), rows)
    remarks = [*basins.remarks, *basins.notes()]
    if (basins.labels == -1).any():
        remarks.append(
            "Unsettled starts met no test for an attractor in the time allowed, as happens near a "
            "bifurcation or a heteroclinic cycle, and under forcing that has no period."
        )
    yield from map(note, remarks)
    yield picture(
        plot(basins),
        (
            f"{basins.labels.size} starts, coloured by where they end. The shares hold for these "
            "starts only."
        ),
    )
    for run in [s.run for s in spectra if s.run][:2]:
        yield picture(plot(run), "The Lyapunov exponents as the averaging time grows.")


def _trajectory(report: Findings) -> Iterator[Html]:
    assert report.trajectory is not None
    if report.model.noise:
        yield picture(plot(report.trajectory, "time"), "Noisy paths from the model's own start.")
        yield picture(plot(report.trajectory, "density"), "Where those paths are, late in the run.")
    else:
        yield picture(plot(report.trajectory), "From the model's own start.")
    yield from map(note, report.trajectory.notes())


def _criteria(report: Findings) -> Iterator[Html]:
    rows = [
        (name, "holds" if c.holds else "fails", f"{c.margin:.3g}", c.conclusion)
        for name, c in report.criteria.items()
        if c.valid
    ]
    yield table(("Criterion", "Hypothesis", "Margin", "What follows if it holds"), rows)
    yield note(
        "Most are sufficient conditions: one that fails proves nothing. Forms that are not "
        "valid as printed are left out."
    )


_SECTIONS = (
    ("Equations", None, _model),
    ("Structure", None, _structure),
    ("Verdict", "persistence", _verdict),
    ("Equilibria", "equilibria", _equilibria),
    ("Cycles", "cycles", _cycles),
    ("Invasion graph", "persistence", _graph),
    ("Attractors, basins and spectra", "basins", _attractors),
    ("A trajectory", "trajectory", _trajectory),
    ("The paper's theorems", "criteria", _criteria),
)


def page(report: Findings) -> str:
    """The whole report."""
    body = [tag("h1", report.title), note(report.model.description)]
    for heading, needs, section in _SECTIONS:
        if needs == "criteria" and needs in report.skipped:
            continue  # most models are from no paper of ours
        content = (
            [note(f"Does not apply. {report.skipped[needs]}")]
            if needs in report.skipped
            else section(report)
        )
        body.append(tag("section", tag("h2", heading), *content))
    return document(report.title, *body, note(f"Made by jaxpp {__version__}."))
