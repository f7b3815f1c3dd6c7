"""The page that `jaxpp analyze` writes."""

from collections.abc import Iterator
from typing import Any

import numpy as np

import jaxpp as pp
from jaxpp.analysis.basins import LABEL_NAMES
from jaxpp.analysis.equilibria import rate_list
from jaxpp.cli.page import Html, document, note, picture, table, tag
from jaxpp.cli.study import Study
from jaxpp.engine.results import numbers
from jaxpp.modeling.writing import equation_lines


def _complex(values: np.ndarray) -> str:
    kept = (v for v in values if v.imag >= 0)
    return ", ".join(f"{v.real:.4g} ± {v.imag:.4g}i" if v.imag else f"{v.real:.4g}" for v in kept)


def _model(study: Study) -> Iterator[Html]:
    model = study.model
    yield tag("pre", "\n".join(equation_lines(model)) or "The equations are Python code.")
    values = (
        f"{k} = {v:.10g}" if isinstance(v, float) else f"{k} = {np.asarray(v).tolist()}"
        for k, v in model.params.items()
    )
    yield note(f"{'; '.join(values) or 'No parameters'}. Start: {numbers(model.initial)}.")


def _verdict(study: Study) -> Iterator[Html]:
    result = study.results["persistence"]
    parts = (tag("strong", result.verdict.capitalize()), result.reason, result.coexistence)
    yield tag(
        "div",
        *(tag("p", part) for part in parts if part),
        class_=f"verdict {result.verdict.replace(' ', '-')}",
    )
    yield note(
        "Permanent means that every species recovers from any rarity, from every positive start. "
        "This is numerical evidence: a boundary set that the search missed could change it."
    )


def _equilibria(study: Study) -> Iterator[Html]:
    found = study.results["equilibria"]
    if not len(found):
        yield note("No equilibrium was found.")
        return
    rows = [(numbers(e.y), e.kind, _complex(e.eigenvalues), e.rates_in_words) for e in found]
    yield table(
        (f"({', '.join(study.model.species)})", "Type", "Eigenvalues", "Invasion rates"), rows
    )
    more = ", projected on the first three species" * (len(study.model.species) > 3)
    yield picture(
        pp.plot(found, cycles=study.results.get("cycles", ())[:8]), f"Equilibria and cycles{more}."
    )


def _cycles(study: Study) -> Iterator[Html]:
    cycles = study.results["cycles"]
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
            _complex(c.multipliers),
            rate_list(c.invasion_rates),
        )
        for c in cycles
    ]
    yield table(("Residents", "Period", "Stability", "Multipliers", "Invasion rates"), rows)
    for cycle in cycles[:2]:
        yield picture(
            pp.plot(cycle),
            (
                f"The cycle of {', '.join(cycle.residents)}. A multiplier outside the circle "
                "makes it unstable."
            ),
        )


def _graph(study: Study) -> Iterator[Html]:
    result = study.results["persistence"]
    if not result.boundary:
        yield note(
            "There is no graph: no boundary set with an absent species was examined. See the "
            "verdict."
        )
        return
    yield picture(
        pp.plot(result),
        (
            "Each community with some species missing, and the growth rates of those when rare. "
            "Arrows are possible replacements; a red box cannot be invaded."
        ),
    )


def _spectrum(spectrum: dict[str, Any]) -> str:
    if "skipped" in spectrum:
        return spectrum["skipped"]
    error = f" ± {spectrum['error'].max():.1g}" if "error" in spectrum else ""
    return f"{numbers(spectrum['exponents'], 3)}{error}, from {spectrum['method']}"


def _attractors(study: Study) -> Iterator[Html]:
    basins, spectra = study.results["basins"], study.results.get("spectra", [])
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
        pp.plot(basins),
        (
            f"{basins.labels.size} starts, coloured by where they end. The shares hold for these "
            "starts only."
        ),
    )
    for run in [s["run"] for s in spectra if "run" in s][:2]:
        yield picture(pp.plot(run), "The Lyapunov exponents as the averaging time grows.")


def _trajectory(study: Study) -> Iterator[Html]:
    yield picture(pp.plot(study.results["trajectory"]), "From the model's own start.")
    yield from map(note, study.results["trajectory"].notes())


def _criteria(study: Study) -> Iterator[Html]:
    rows = [
        (name, c.outcome, f"{float(c.margin):.3g}", c.conclusion)
        for name, c in study.results["criteria"].items()
        if c.valid
    ]
    yield table(("Criterion", "Hypothesis", "Margin", "What follows if it holds"), rows)
    yield note(
        "Most are sufficient conditions: one that fails proves nothing. Forms that are not "
        "valid as printed are left out."
    )


_SECTIONS = (
    ("Equations", None, _model),
    ("Verdict", "persistence", _verdict),
    ("Equilibria", "equilibria", _equilibria),
    ("Cycles", "cycles", _cycles),
    ("Invasion graph", "persistence", _graph),
    ("Attractors, basins and spectra", "basins", _attractors),
    ("A trajectory", "trajectory", _trajectory),
    ("The paper's theorems", "criteria", _criteria),
)


def page(study: Study, title: str) -> str:
    """The whole report."""
    body = [tag("h1", title), note(study.model.description)]
    for heading, needs, section in _SECTIONS:
        content = (
            [note(f"Does not apply. {study.skipped[needs]}")]
            if needs in study.skipped
            else section(study)
        )
        body.append(tag("section", tag("h2", heading), *content))
    return document(title, *body, note(f"Made by jaxpp {pp.__version__}."))
