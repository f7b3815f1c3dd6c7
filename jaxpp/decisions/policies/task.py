"""The arguments that `optimize` and `tradeoff` share, checked and made into a problem."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from jaxpp.decisions.policies.judging import Judge, Verdict
from jaxpp.decisions.policies.levers import Levers
from jaxpp.decisions.policies.problem import Problem
from jaxpp.decisions.policies.search import optima, screen
from jaxpp.decisions.runs.terms import vocabulary_of
from jaxpp.decisions.runs.trials import Trials, window_for
from jaxpp.decisions.runs.window import Window
from jaxpp.engine.draws import Source
from jaxpp.engine.ensemble import split_overrides
from jaxpp.engine.options import whole
from jaxpp.engine.status import failure_lines
from jaxpp.engine.streams import drawn_seed
from jaxpp.errors import InputError, NotFoundError
from jaxpp.modeling.language.quantities import Constraint, parse_constraints, parse_quantity
from jaxpp.modeling.model import Model, checked_model
from jaxpp.simulation.batches import Members

_DEFAULT_REPLICATES = 4000
_RTOL = 1e-10  # an optimum is found to about the root of its value's error
_STARTS, _STARTS_IF_COSTLY = 6, 3


class Wishes(NamedTuple):
    """As the user gave them."""

    maximize: Any
    minimize: Any
    over: Any
    pieces: Any
    subject_to: Any
    starts: Any


@dataclass(frozen=True)
class Task:
    judge: Judge
    points: np.ndarray  # to screen
    starts: int
    seed: int

    @classmethod
    def checked(
        cls,
        call: str,
        members: Members,
        wishes: Wishes,
        clock: Sequence[Any],
        options: Mapping[str, Any],
        risk: Any = None,
    ) -> "Task":
        """A `risk` becomes the last constraint, with a limit of 0."""
        if (wishes.maximize is None) == (wishes.minimize is None):
            raise InputError('Give one of maximize= and minimize=, as in maximize="mean(H*prey)".')
        model = checked_model(members.model)
        levers = Levers.checked(model, wishes.over, wishes.pieces, members.params)
        is_sampled = model.noise is not None or isinstance(members.draws, Source)
        seed = drawn_seed(options.get("seed") if is_sampled else options.get("seed") or 0)
        ends = {lever.name: np.array([lever.low, lever.high]) for lever in levers.levers}

        def window(members: Members, ends: Any, seed: int) -> Window:
            found = window_for(
                call, members, ends, clock, {**options, "seed": seed}, _DEFAULT_REPLICATES
            )
            if options.get("rtol") is None and not found.ensemble.streams:
                return replace(found, plan=replace(found.plan, rtol=_RTOL))
            return found

        own = window(members, ends, seed)
        model = _as_it_is_run(members, own)
        if levers.most_pieces:
            levers = levers.within(own, model)
            members = members._replace(model=levers.controlled(members.model))
            ends = levers.values(np.outer([0, 1], np.ones(levers.size)))
            own = window(members, ends, seed)
        words, name = (
            vocabulary_of(own.ensemble.model),
            "minimize" if wishes.maximize is None else "maximize",
        )
        goal = parse_quantity(getattr(wishes, name), words, name)
        texts = (
            [wishes.subject_to] if isinstance(wishes.subject_to, str) else wishes.subject_to or ()
        )
        if not isinstance(texts, list | tuple):
            raise InputError('subject_to must be a list of texts, as in ["lowest(lynx) > 2"].')
        constraints = [
            one for text in texts for one in parse_constraints(text, words, "subject_to")
        ]
        if risk is not None:
            sides = (parse_quantity(text, words, "risk") for text in (risk, "0"))
            constraints.append(Constraint("", *sides, "<="))  # type: ignore[call-arg, arg-type]
        quantities = [goal, *(side for one in constraints for side in (one.lower, one.upper))]
        parts = max(levers.most_pieces, 1) if own.paths == 1 else 1
        trials, fresh = Trials.of(own, members, list(ends), quantities, parts), None
        if is_sampled:
            other = int(np.random.SeedSequence(seed).generate_state(1)[0])
            fresh = Trials.of(window(members, ends, other), members, list(ends), quantities, parts)
        problem = Problem(
            trials, levers, goal, 1 - 2 * (name == "maximize"), constraints, own.paths
        )
        is_costly = own.paths > 1 or levers.most_pieces
        starts = _STARTS_IF_COSTLY if is_costly else _STARTS
        now = (
            model.params_at(own.start)
            if model.equations.rules.keys() & wishes.over
            else model.constants
        )
        usual = levers.units(
            np.array([float(now[lever.name]) for lever in levers.levers])[levers.owners]
        )
        return cls(
            Judge(problem, fresh, model, own.record() | own.options() | {"seed": seed}),
            screen(levers, own.paths, usual, np.random.default_rng(seed)),
            starts if wishes.starts is None else whole(wishes.starts, "starts"),
            seed,
        )

    def solved(
        self, constraints: Sequence[Constraint], known: Sequence[np.ndarray] = ()
    ) -> Verdict:
        """`known` has the values of policies that are worth a start."""
        problem = replace(self.judge.problem, constraints=constraints)
        starts = problem.levers.units(np.reshape(known, (-1, problem.levers.size)))
        rng = np.random.default_rng(self.seed)
        problem, policies = optima(problem, self.points, self.starts, starts, rng)
        if not policies:
            causes = "; ".join(failure_lines(problem.log.statuses)) or "they gave NaN or infinity"
            raise NotFoundError(
                f"No policy within the ranges gave the quantities a value. Of the runs, {causes}. "
                "Try the model with pp.simulate, or narrow the ranges."
            )
        return replace(self.judge, problem=problem)(policies)


def _as_it_is_run(members: Members, window: Window) -> Model:
    """The user's model with their `params` and start, and with any noise that a fit has brought."""
    model, inner = split_overrides(members.model, members.params)[0], window.ensemble.model
    if model.noise is None and inner.noise is not None:
        model = model.with_noise_of(inner)
    return model if members.y0 is None else model.with_initial(members.y0)
