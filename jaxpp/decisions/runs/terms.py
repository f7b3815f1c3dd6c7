"""From the terms of some quantities to what the kernel is asked, and from its readings back."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxpp.decisions.runs.kernel import Asked, Readings
from jaxpp.engine.ensemble import Ensemble
from jaxpp.errors import TooLargeError
from jaxpp.modeling.delays import with_past
from jaxpp.modeling.dynamics import Dynamics
from jaxpp.modeling.equations import Equations
from jaxpp.modeling.integrals import with_integrals
from jaxpp.modeling.language.crossings import Crossings
from jaxpp.modeling.language.expressions import parse
from jaxpp.modeling.language.quantities import Term, Vocabulary
from jaxpp.modeling.model import Model
from jaxpp.modeling.settings import Widened, with_settings_as_variables
from jaxpp.modeling.thresholds import is_fixed, thresholds_of

MAX_TERMS = 32
_WHERE = "definitions"  # of which some may look back


def vocabulary_of(model: Model) -> Vocabulary:
    rules, shapes = model.equations.rules, model.equations.shapes
    scalars = (*model.species, *model.memories, *model.definitions, *rules, "t")
    settings = {name for jump in model.jumps for name in jump.parameters}
    derived = (
        name for name in rules if name.isidentifier() and isinstance(model.params[name], str)
    )
    fixed = {
        name
        for name in derived
        if is_fixed(program := model.program_of([name], _WHERE))
        and settings.isdisjoint(program.reads)
    }
    constants = (shapes.keys() | fixed) - settings - set(model.species)
    known = dict.fromkeys(scalars, ()) | shapes
    conditions = (
        parse(e.when, known, "when").node for e in model.events if isinstance(e.when, str)
    )
    values = {k: float(v) for k, v in model.constants.items() if k in constants and not np.ndim(v)}
    return Vocabulary(
        shapes=known,
        constants=frozenset(constants),
        variables=model.species,
        groups=model.declared_groups,
        crossings=Crossings.of(conditions, values),
    )


class Terms(NamedTuple):
    """By name. Each has the shape (*batch, rows): its value, and then any tangents."""

    whole: dict[str, np.ndarray]
    by_part: dict[str, np.ndarray]  # the extremes, with a last axis for the parts of the window


def _lowered(term: Term) -> str:
    return term.expression if term.kind == "lowest" else f"-({term.expression})"


@dataclass(frozen=True)
class Gauge:
    """The model as the solver takes it, for some terms."""

    terms: tuple[Term, ...]
    finals: list[str]
    integrands: list[str]
    lows: list[str]
    asked: Asked
    model: Model
    dynamics: Dynamics
    settings: Widened | None

    @classmethod
    def of(cls, ensemble: Ensemble, terms: Sequence[Term]) -> "Gauge":
        """Its structure holds for all the parameters' values within those of `ensemble`."""
        if len(terms := tuple(dict.fromkeys(terms))) > MAX_TERMS:
            raise TooLargeError(
                f"The quantities have {len(terms)} terms; the limit is {MAX_TERMS}."
            )
        own, settings = ensemble.model, with_settings_as_variables(ensemble.model, ensemble.varied)

        def program(expressions: list[str]) -> Equations:
            plain = own.program_of(expressions, _WHERE)
            return settings.reading(plain) if settings else plain

        def pointwise(expressions: list[str]) -> Equations | None:
            if expressions and own.delays:
                return with_past(program(expressions), own.delays.rows)
            return program(expressions) if expressions else None

        def needs_steps(expression: str) -> bool:
            """Whether it can change where the state does not. Its integral then sets the steps."""
            one = program([expression])
            return not own.is_map and (one.depends_on_time or bool(thresholds_of(one)))

        def of_kind(*kinds: str) -> list[str]:
            return [term.expression for term in terms if term.kind in kinds]

        finals = of_kind("final")
        lows = [_lowered(term) for term in terms if term.kind in ("lowest", "highest")]
        integrands = of_kind("mean", "integral") + list(
            filter(needs_steps, of_kind("lowest", "highest"))
        )
        finals, integrands = (list(dict.fromkeys(texts)) for texts in (finals, integrands))
        model = settings.model if settings else own
        dynamics = model.dynamics(ensemble.varied)
        if integrands:
            model = with_integrals(model, program(integrands), dynamics.is_log)
            dynamics = model.dynamics(ensemble.varied)
        asked = Asked(pointwise(finals), pointwise(lows), len(integrands))
        return cls(terms, finals, integrands, lows, asked, model, dynamics, settings)

    def for_the_solver(self, ensemble: Ensemble) -> Ensemble:
        y0 = np.asarray(ensemble.y0)
        if self.settings:
            y0 = self.settings.starts(y0, ensemble.model.constants | ensemble.varied)
        y0 = np.concatenate([y0, np.zeros((*y0.shape[:-1], len(self.integrands)))], -1)
        return replace(ensemble, model=self.model, dynamics=self.dynamics, y0=y0)

    def read(self, run: Readings, start: float) -> Terms:
        """`start` is that of the window. A run that has stopped before it keeps its last state,
        but has no mean.
        """
        found, duration = Terms({}, {}), (run.reached - start)[..., None]

        def column(values: np.ndarray | None, texts: list[str], text: str) -> np.ndarray:
            assert values is not None
            return values.take(texts.index(text), duration.ndim).astype(float)

        for term in self.terms:
            if term.kind == "final":
                values = column(run.finals, self.finals, term.expression)
            elif term.kind in ("lowest", "highest"):
                parts, sign = (
                    column(run.lows, self.lows, _lowered(term)),
                    1 - 2 * (term.kind == "highest"),
                )
                found.by_part[term.name] = sign * parts
                lowest = parts[..., :1, :].argmin(-1, keepdims=True)
                values = sign * np.take_along_axis(parts, lowest, -1)[..., 0]
            else:
                values = column(run.integrals, self.integrands, term.expression)
            if term.kind == "mean":
                values = values / np.where(duration > 0, duration, np.nan)
            found.whole[term.name] = values
        return found
