"""The report on a food web, which has too many species for every community to be visited."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxpp._version import __version__
from jaxpp.analysis.permanence.persistence import Persistence, persistence
from jaxpp.communities.outcomes import Outcomes, outcomes
from jaxpp.communities.removals import Removals, removals
from jaxpp.communities.robustness import Robustness, robustness
from jaxpp.communities.survey import Survey, survey
from jaxpp.communities.web import Web
from jaxpp.errors import JaxppError, NotCompilableError, WorkerError
from jaxpp.modeling import description
from jaxpp.modeling.language.writing import equation_lines
from jaxpp.modeling.model import Model
from jaxpp.modeling.webs import LINKS
from jaxpp.plots.dispatch import plot
from jaxpp.report.page import Html, document, frame, note, picture, table, tag
from jaxpp.results.base import Result
from jaxpp.simulation.fates import Fate
from jaxpp.simulation.result import Simulation
from jaxpp.simulation.simulate import simulate

USUAL_THRESHOLD = 1e-6
_MOST_FOR_A_VERDICT = 6  # species
_LIFETIMES = 50  # of the slowest species, in one run
_SHORTEST, _LONGEST = 2000, 1e6  # runs
_SAVES = 1001
_STARTS_APART = 10  # a random start is within this factor of the model's own
_WORDS = {Fate.PERSISTING: "holding", Fate.DYING: "dying out", Fate.UNDETERMINED: "undetermined"}


class WebReport(Result):
    """What `analyze` found of a food web. A notebook shows its page, and `save` writes that.

    An analysis that does not apply is None.

    Attributes:
        model, title: as given.
        skipped: the reason for each analysis that was left out, under its name.
        web: the model's `Web`.
        trajectory: a `Simulation` from the model's start.
        outcomes: the `Outcomes` of that run.
        survey: a `Survey` of runs from random starts.
        removals: the `Removals` from the state at the end of the trajectory.
        robustness: a `Robustness` for each of two orders.
        persistence: for up to six species, the `Persistence`.
        verdict: that of `persistence`, or else "undetermined".

    Example:
        >>> import jaxpp as pp
        >>> model = pp.webs.bioenergetic(pp.webs.niche(10, 0.15, seed=1))
        >>> pp.analyze(model, starts=8).removals.lost.shape
        (10, 10)
    """

    model: Model
    title: str
    skipped: dict[str, str]
    web: Web
    trajectory: Simulation
    outcomes: Outcomes | None
    survey: Survey | None
    removals: Removals | None
    robustness: tuple[Robustness, ...]
    persistence: Persistence | None

    @property
    def verdict(self) -> str:
        return self.persistence.verdict if self.persistence else "undetermined"

    def _headline(self) -> str:
        run, size = self.trajectory, len(self.web.names)
        if not run.ok.all():
            return f"The run from the model's start failed. {' '.join(run.notes())}"
        dying = int((run.fate == Fate.DYING).sum())
        return (
            f"{(run.fate != Fate.ABSENT).sum()} of {size} species are left at t = {run.t[-1]:g}"
            + f", of which {dying} are dying out" * bool(dying)
            + f". A species is lost under {run.settings['extinct_below']:g}."
        )

    def summary(self) -> str:
        parts = [
            self._headline(),
            self.persistence,
            self.outcomes,
            self.survey,
            self.removals,
            *self.robustness,
        ]
        parts += [f"No {name}: {why}" for name, why in self.skipped.items()]
        return "\n\n".join(str(part) for part in parts if part is not None) + "\n"

    def facts(self) -> dict[str, Any]:
        """The main findings, as `jaxpp analyze --json` prints them.

        Returns:
            A dict by topic.

        Example:
            >>> import jaxpp as pp
            >>> model = pp.webs.bioenergetic(pp.webs.Web([[0, 0], [1, 0]]))
            >>> pp.analyze(model, starts=8).facts()["equilibrium"]["stable"]
            True
        """
        run, ended = self.trajectory, self.outcomes
        facts = {
            "model": self.model,
            "verdict": self.verdict,
            "structure": self.web.structure(),
            "t": run.t[-1],
            "extinct_below": run.settings["extinct_below"],
            "species": {
                name: dict(zip(_COLUMNS, row)) for name, row in zip(self.web.names, self._rows())
            },
            "robustness": {one.settings["order"]: one.r50.item() for one in self.robustness},
            "not_applicable": self.skipped,
            "backend": self.backend,
        }
        if ended:
            facts["equilibrium"] = {
                k: getattr(ended, k).item() for k in ("reached", "stable", "abscissa")
            }
        return facts

    def _rows(self) -> list[tuple[Any, ...]]:
        run, blank = self.trajectory, np.full(len(self.web.names), np.nan)
        assert run.extinct_at is not None
        is_left, survivals = run.fate != Fate.ABSENT, blank
        if self.survey and self.survey.ok.any():
            survivals = np.isposinf(self.survey.extinct_at).sum(0) / self.survey.ok.sum()
        return list(zip(
            self.web.levels,
            [_WORDS.get(Fate(fate), "lost") for fate in run.fate],
            run.y[-1],
            run.extinct_at,
            self.outcomes.invasion_rates if self.outcomes else blank,
            survivals,
            np.where(is_left, self.removals.counts, np.nan) if self.removals else blank,
        ))  # fmt: skip

    def _sections(self) -> Iterator[Html]:
        run, model = self.trajectory, self.model
        yield tag("div", tag("p", tag("strong", self._headline())), class_="verdict")
        if self.persistence:
            yield tag("p", f"{self.verdict.capitalize()}. {self.persistence.reason}")
        yield picture(
            plot(run),
            "A run from the model's start, and the web at its end. Larger dots have more biomass.",
        )
        yield tag("h2", "The species")
        rows = sorted(zip(self.web.names, self._rows()), key=lambda row: np.nan_to_num(row[1][0]))
        yield table(
            ("species", *_COLUMNS.values()), ([name, *map(_shown, row)] for name, row in rows), 500
        )
        if self.outcomes:
            yield tag("h2", "Where the run has got to")
            yield tag("pre", str(self.outcomes))
            yield picture(
                plot(self.outcomes),
                "The community is stable if all eigenvalues lie left of the line. A "
                "lost species could return if its rate is positive.",
            )
        if self.survey:
            yield tag("h2", "From other starts")
            yield note(
                f"Each species starts within a factor {_STARTS_APART} of the model's own start."
            )
            yield tag("pre", str(self.survey))
        if self.removals:
            yield tag("h2", "Removing one species")
            yield note("Each is taken from the community as it was at the end of the run.")
            yield tag("pre", str(self.removals))
            yield picture(plot(self.removals), "Each row shows who follows one species.")
        if drawn := [one for one in self.robustness if one.richness[0] > 0]:
            yield tag("h2", "Removing one after another")
            figure = plot(drawn[0])
            for other in drawn[1:]:
                plot(other, ax=figure.axes[0])
            yield tag("pre", "\n\n".join(map(str, drawn)))
            yield picture(
                figure,
                "The further a curve falls under the dashed line, "
                "the more are lost beside those removed.",
            )
        yield tag("h2", "The web and its model")
        yield tag("pre", str(self.web))
        yield tag("pre", "\n".join(equation_lines(model)))
        yield note(
            "; ".join(f"{k} = {description.parameter_text(v)}" for k, v in model.params.items())
        )
        yield from (note(f"No {name}: {why}") for name, why in self.skipped.items())

    def to_html(self) -> str:
        """One self-contained page.

        Returns:
            Its HTML text, with the pictures in it.

        Example:
            >>> import jaxpp as pp
            >>> model = pp.webs.bioenergetic(pp.webs.Web([[0, 0], [1, 0]]))
            >>> "2 of 2 species are left" in pp.analyze(model, starts=8).to_html()
            True
        """
        return document(
            self.title,
            tag("h1", self.title),
            *self._sections(),
            note(f"Made by jaxpp {__version__}."),
        )

    def _repr_html_(self) -> str:
        return frame(self.to_html())


_COLUMNS = {
    "level": "trophic level",
    "fate": "fate",
    "biomass": "last biomass",
    "extinct_at": "lost at",
    "invasion_rate": "invasion rate",
    "survival": "share of starts that it outlives",
    "secondary_losses": "lost if it is removed",
}


def _shown(value: Any) -> str:
    return value if isinstance(value, str) else f"{value:.4g}" if np.isfinite(value) else ""


def _length(model: Model) -> float:
    """Long enough for the slowest species to starve many times over."""
    rates = abs(np.hstack([model.constants.get(name, 0.0) for name in ("r", "x")]))
    slowest = rates.min(where=rates > 0, initial=np.inf)
    return float(f"{np.clip(_LIFETIMES / slowest, _SHORTEST, _LONGEST):.1g}")


def web_report(
    model: Model, title: str, starts: int, extinct_below: float, **options: Any
) -> WebReport:
    """`options` has the seed, the back end and the executor."""
    skipped, t0 = dict[str, str](), model.initial_time or 0.0
    losing: dict[str, Any] = options | {"extinct_below": extinct_below, "t0": t0}
    end = t0 + _length(model)

    def attempt(name: str, analysis: Callable[[], Any]) -> Any:
        try:
            return analysis()
        except (NotCompilableError, WorkerError):
            raise  # these are not facts about the model
        except JaxppError as error:
            skipped[name] = str(error)
            return None

    run = simulate(model, t=np.linspace(t0, end, _SAVES), **losing)
    factors = np.random.default_rng(options["seed"]).uniform(-1, 1, (starts, len(model.species)))
    others = np.asarray(model.initial) * _STARTS_APART**factors
    last, verdict = run.y[-1] if run.ok.all() else model.initial, None
    if len(model.species) <= _MOST_FOR_A_VERDICT:
        verdict = attempt(
            "persistence",
            lambda: persistence(model, seed=options["seed"], backend=options["backend"]),
        )
    else:
        skipped["persistence"] = (
            f"A verdict on all starts visits every combination of species, and is given "
            f"here for up to {_MOST_FOR_A_VERDICT}."
        )
    orders = ("most connected", "least connected")
    return WebReport(
        model=model,
        title=title,
        web=Web(model.params[LINKS], model.species),
        trajectory=run,
        outcomes=attempt("outcomes", lambda: outcomes(run, backend=options["backend"])),
        survey=attempt("survey", lambda: survey(model, others, end, **losing)),
        removals=attempt("removals", lambda: removals(model, last, end, **losing)),
        robustness=attempt(
            "robustness",
            lambda: tuple(robustness(model, last, end, order=one, **losing) for one in orders),
        )
        or (),
        persistence=verdict,
        skipped=skipped,
    )
