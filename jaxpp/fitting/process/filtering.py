"""The likelihood of counts of a noisy population, and its states, from the filter's kernel."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxpp.engine.sensitivities import Sensitive
from jaxpp.engine.status import Status
from jaxpp.errors import InputError, TooLargeError
from jaxpp.fitting.observation.columns import Counting
from jaxpp.fitting.problem import Problem, padded_length
from jaxpp.fitting.process import kernel
from jaxpp.fitting.process.beginnings import Beginnings, beginnings
from jaxpp.fitting.process.generations import MapMoments
from jaxpp.fitting.process.moments import Belief, Column, Moments
from jaxpp.fitting.sized.interface import Sized, Terms
from jaxpp.fitting.trajectories import Variant

MOST_VARIABLES = 12
_LOOSE_RTOL, _LESS_PATIENT = 1e-6, 25  # for intervals and draws; the second divides the steps


class Beliefs(NamedTuple):
    """Of one series, with axes for the candidates and the rows."""

    before: Belief  # the counts of that row
    after: Belief
    links: np.ndarray  # the derivative of `before.mean` by the last row's `after.mean`


@dataclass(frozen=True)
class Filter(Sized):
    begun: Beginnings

    @classmethod
    def of(cls, problem: Problem, counting: Counting) -> "Filter":
        data, unknowns, species = counting.data, problem.unknowns, problem.model.species
        if len(species) > MOST_VARIABLES:
            raise TooLargeError(
                f"The model has {len(species)} variables; the limit with process noise is "
                f"{MOST_VARIABLES}. Fit a smaller model, or leave process_noise out."
            )
        for i in np.unique(np.nonzero(data.censored)[2]):
            if counting.kinds[i].counts:
                raise InputError(
                    f"With process noise, detection_limit is for lognormal or normal noise, and "
                    f"{counting.names[i]} has {counting.kinds[i].name}. Leave the limit out."
                )
        begun, held = beginnings(problem, data), np.zeros(len(unknowns.guess), bool)
        held[unknowns.entries[:, unknowns.own_count :]] = begun.held
        return cls(replace(problem, unknowns=unknowns.holding(held)), counting, begun)

    @cached_property
    def scored(self) -> np.ndarray:
        return self.begun.roles[self.counting.data.seen] == kernel.SCORED

    @cached_property
    def spent(self) -> np.ndarray:
        return self.begun.late[self.counting.data.seen]

    @cached_property
    def _loosened(self) -> "Filter":
        plan = self.problem.plan
        if plan.rtol >= _LOOSE_RTOL:
            return self
        return self.at(_LOOSE_RTOL, plan.max_steps // _LESS_PATIENT)

    @cached_property
    def _places(self) -> np.ndarray:
        return np.unique(self.counting.data.column)

    def system(self, variant: Variant) -> Moments:
        limits = self.counting.data.limits
        columns = tuple(
            Column(i, self.counting.kinds[i].name, limits is not None and bool(limits[i] > 0))
            for i in self._places.tolist()
        )
        plain = {
            field.name: getattr(variant.system, field.name) for field in fields(variant.system)
        }
        kind = MapMoments if variant.system.dynamics.next else Moments
        return kind(**plain, columns=columns, is_stationary=self.problem.at_equilibrium)

    def variant_of(self, series: int) -> Variant:
        system = next(one.system for one in self.problem.variants if series in one.series)
        return Variant(system, np.array([series]))

    def _counts(self, values: np.ndarray | None) -> np.ndarray:
        """As `kernel.Inputs` has them, with first axes for the candidates, or 1, and the series."""
        data = self.counting.data
        values = data.values[None] if values is None else values
        counts = np.ones((len(values), *data.y.shape, 3))
        counts[:, data.seen, 0], counts[:, data.seen, 1] = values, data.weights
        counts[..., 2] = self.begun.roles
        return counts[:, :, :, self._places].swapaxes(-1, -2)

    def _pass(
        self,
        theta: np.ndarray,
        variant: Variant,
        t: np.ndarray,
        counts: np.ndarray,
        lanes: str,
    ) -> kernel.Pass:
        """With axes for the candidates, the variant's series and the `lanes`. Those are "one", a
        derivative by each of the "unknowns", or the "links" for each variable.
        """
        system, series, counting = self.system(variant), variant.series, self.counting
        ways, sizes, size = self.problem.unknowns.ways, len(counting.labels), system.dynamics.size
        count = {"one": 1, "unknowns": len(ways) + sizes, "links": size}[lanes]
        moves = (np.arange(count) < len(ways)) & (lanes == "unknowns")
        shape, rows = (len(theta), len(series), count), t.shape[-1]

        def each(values: np.ndarray, rank: int) -> np.ndarray:
            tail = values.shape[values.ndim - rank :]
            return np.broadcast_to(values, shape + tail).reshape(-1, *tail)

        padded = np.minimum(np.arange(padded_length(rows)), rows - 1)
        members, seed, direction = self.problem.launch(
            theta[:, : self.width], variant, np.append(ways, np.zeros(count, int))[:count]
        )
        moves = each(moves, 0)
        spreads = counting.spreads(theta[:, self.width :])[:, None, None, self._places]
        changes = np.zeros((count, len(self._places)))
        if lanes == "unknowns":
            changes[len(ways) :] = counting.owners[self._places].T
        limits = (
            np.ones(len(counting.names)) if counting.data.limits is None else counting.data.limits
        )
        inputs = kernel.Inputs(
            times=each(t[:, None, padded], 1),
            counts=each(counts[:, :, None, padded], 3),
            limits=each(np.nan_to_num(limits[self._places]), 1),
            anchors=each(self.begun.anchors[series][:, None, self._places], 2),
            spreads=each(np.stack(np.broadcast_arrays(spreads, spreads * changes), -2), 2),
            seed=each(np.eye(size), 1) if lanes == "links" else seed * moves[:, None],
            direction={name: (change.T * moves).T for name, change in direction.items()},
        )
        found = kernel.filtered(
            Sensitive(system.dynamics, system),
            self.problem.plan,
            members,
            inputs,
            (np.int32(rows), np.bool_(lanes == "links")),
            64,
            {"terms": rows, "beliefs": rows if lanes == "links" else 1},
        ).map(lambda values: values.reshape(shape + values.shape[1:]))
        failed = (found.status != Status.OK).any(2)[..., None, None, None, None]
        terms, beliefs = (np.where(failed, np.nan, table) for table in (found.terms, found.beliefs))
        return kernel.Pass(terms, beliefs, found.status)

    def _tables(self, theta: np.ndarray, values: np.ndarray | None, lanes: str) -> np.ndarray:
        """The kernel's terms, with the shape (6, lanes, candidates, observations)."""
        data, counts, whole = self.counting.data, self._counts(values), None
        for variant in self.problem.variants:
            own = variant.series
            terms = self._pass(theta, variant, data.t[own], counts[:, own], lanes).terms
            if whole is None:
                whole = np.empty((len(theta), len(data.t), *terms.shape[2:]))
            whole[:, own] = terms
        assert whole is not None
        return whole.transpose(4, 2, 0, 1, 3, 5)[..., data.seen[..., self._places]]

    def log_densities(self, theta: np.ndarray) -> np.ndarray:
        return self._tables(theta, None, "one")[0, 0]

    def terms(self, theta: np.ndarray, data: np.ndarray | None = None) -> Terms:
        tables, unknowns = self._tables(theta, data, "unknowns"), self.unknowns
        series = np.nonzero(self.counting.data.seen)[0]
        sizes = np.tile(np.arange(self.width, theta.shape[1]), (len(series), 1))
        entries = np.hstack([unknowns.entries[series][:, self.problem.unknowns.ways], sizes])
        slopes = np.zeros((3, len(theta), len(series), theta.shape[1]))
        slopes[:, :, np.arange(len(series))[:, None], entries] = tables[3:].transpose(0, 2, 3, 1)
        slopes[..., unknowns.fixed] = 0
        residual = tables[1, 0]
        with np.errstate(all="ignore"):
            residuals = np.hstack([residual, self.scored * (residual**2 - 1) / 2**0.5])
            score = slopes[0].sum(1)
        return Terms(tables[0, 0], residual, score, residuals, np.hstack(list(slopes[1:])))

    def beliefs(
        self, theta: np.ndarray, series: int, more: np.ndarray | None = None
    ) -> tuple[Beliefs, np.ndarray]:
        """At the series' rows and any `more` times, in order; and the places of those times."""
        t, counts = self.counting.data.t[series], self._counts(None)[0, series]
        extra = np.zeros(0) if more is None else more
        order = np.argsort(times := np.append(t, extra), kind="stable")
        blank = np.ones((len(extra), *counts.shape[1:])) * np.array([[1], [1], [0]])
        counts = np.concatenate([counts, blank])[None, None, order]
        found = self._pass(theta, self.variant_of(series), times[None, order], counts, "links")
        tables, size = found.beliefs[:, 0], found.beliefs.shape[-1]
        before, after = (
            Belief(tables[:, 0, :, i], tables[:, 0, :, i + 1 : i + 1 + size]) for i in (0, size + 1)
        )
        links = tables[:, :, :, -1].transpose(0, 2, 3, 1)
        return Beliefs(before, after, links), order.argsort()[len(t) :]
