"""`simulate`: trajectories of a whole batch."""

from collections.abc import Iterator
from typing import Any, Unpack

import numpy as np

from jaxpp.engine.choosing import method_for
from jaxpp.engine.jobs import Span
from jaxpp.engine.quotas import require_memory
from jaxpp.engine.stepping.events.stepper import LOGGED
from jaxpp.engine.stepping.methods import name_of
from jaxpp.engine.streams import NoisyOptions
from jaxpp.engine.system import System
from jaxpp.engine.widening import widened
from jaxpp.errors import InputError
from jaxpp.modeling.model import Model
from jaxpp.modeling.parameters import Params, finite_numbers
from jaxpp.modeling.tables import warn_if_past
from jaxpp.modeling.text import PathLike, as_path
from jaxpp.results.provenance import described, recorded
from jaxpp.simulation.batches import Checked, Members, checked
from jaxpp.simulation.clocks import clocked_job
from jaxpp.simulation.identity import identity
from jaxpp.simulation.result import MOST_BEFORE, Simulation, definition_label
from jaxpp.simulation.store import RESUME, Store, seed_in
from jaxpp.simulation.trajectories import Paths

_SMALLEST_STORED = 128  # members in a chunk, since each chunk is several files


class Run:
    """A simulation that has been checked but not started."""

    def __init__(self, call: str, checked: Checked, threshold: Any) -> None:
        ensemble, plan, self.t0, self.times = checked
        self.ensemble, self.dtype, model = ensemble, plan.dtype, ensemble.model
        self.levels = None if threshold is None else _levels(model, threshold)
        warn_if_past(model.drivers, self.t0, self.times.flat[-1])
        self.is_start = self.times.ravel() == self.t0
        self.is_start &= not any(jump.at_start for jump in model.jumps)
        inner, size = widened(ensemble), len(model.species)
        self.is_non_negative = inner.dynamics.is_non_negative[:size]
        logged = LOGGED * len(model.events)
        self.with_states = call == "simulate" and 0 < logged * size * ensemble.size <= MOST_BEFORE
        columns = (2 * self.times.size + 4 + logged * self.with_states) * size
        columns += self.times.size * len(model.definitions) + logged
        self.job = clocked_job(
            inner,
            plan,
            self.times.ravel(),
            self.t0,
            None if self.levels is None else np.resize(self.levels, inner.dynamics.size),
            columns * plan.dtype.itemsize,
            self.with_states,
        )
        densities = [name for name, yes in zip(model.species, inner.dynamics.is_density) if yes]
        levels = {} if self.levels is None else {"threshold": self.levels.tolist()}
        system = System(self.job.ensemble.dynamics.shared_out())
        method = name_of(method_for(system, plan, on_gpu=True if plan.workers_device else None))
        self.fields = described(
            ensemble, plan, solver=method, t0=self.t0, densities=densities, **levels
        )

    def _with_starts(self, paths: Paths, starts: np.ndarray) -> Paths:
        paths = paths.of_first(starts.shape[-1])
        shown = starts if paths.extinct_at is None else starts * ~(paths.extinct_at <= self.t0)
        paths.y[..., self.is_start, :] = shown[..., None, :]
        paths.y0 = starts
        return paths

    def chunks(self, spans: list[Span]) -> Iterator[tuple[Span, Paths]]:
        for span, paths in self.job.results(spans):
            yield span, self._with_starts(paths, self.ensemble.starts(*span))

    def _arrays(self, spans: list[Span]) -> Iterator[tuple[Span, dict[str, np.ndarray]]]:
        """The chunks, by the names of a `Simulation`'s variables."""
        for span, paths in self.chunks(spans):
            named = {definition_label(k): v for k, v in self._definitions(paths).items()}
            yield span, paths.arrays() | named

    def _definitions(self, paths: Paths) -> dict[str, np.ndarray]:
        """Taken out of `paths`."""
        values, paths.defined = paths.defined, None
        if values is None:
            return {}
        shape = (*values.shape[:-2], *self.times.shape)
        names = enumerate(self.ensemble.model.definitions)
        return {name: values[..., i].reshape(shape) for i, name in names}

    def _result(self, paths: Paths) -> Simulation:
        shape, defined = (*self.ensemble.shape, *self.times.shape, -1), self._definitions(paths)
        paths.y, paths.log_y = paths.y.reshape(shape), paths.log_y.reshape(shape)
        return Simulation(**self.fields, t=self.times, **paths.arrays(), definitions=defined)

    def in_memory(self) -> Simulation:
        ensemble = self.ensemble
        require_memory(
            self.job.member_bytes * ensemble.size,
            f"The result ({ensemble.size:,} members at {self.times.size:,} times)",
            "Save fewer times, write to disk with store= (--store), or use pp.summarize.",
        )
        starts = np.array(ensemble.starts(0, ensemble.size)).reshape(*ensemble.shape, -1)
        return self._result(self._with_starts(self.job.run(), starts))

    def _blank(self) -> Simulation:
        """A result of the right shapes that takes no memory."""
        size = (len(self.ensemble.model.species),)
        layout: dict[str, Any] = {
            **dict.fromkeys(("y", "log_y"), (self.dtype, self.times.shape + size)),
            **dict.fromkeys(("y0", "growth_rate"), (float, size)),
            **({} if self.levels is None else {"first_below": (float, size)}),
            **({"extinct_at": (float, size)} if self.job.plan.extinction else {}),
            "fate": (np.int8, size),
            "status": (np.int8, ()),
            "stiff": (bool, ()),
            "steps": (int, ()),
        }
        if events := len(self.ensemble.model.events):
            layout |= {
                "event_counts": (np.int32, (events,)),
                "event_times": (float, (events, LOGGED)),
            }
        if self.with_states:
            layout["event_before"] = (self.dtype, (events, LOGGED, *size))
        batch = self.ensemble.shape
        arrays: dict[str, Any] = {
            k: np.broadcast_to(np.zeros((), t), batch + tail) for k, (t, tail) in layout.items()
        }
        blank = np.broadcast_to(np.zeros((), self.dtype), batch + self.times.shape)
        defined = dict.fromkeys(self.ensemble.model.definitions, blank)
        return Simulation(**self.fields, t=self.times, **arrays, definitions=defined)

    def on_disk(self, path: PathLike) -> Simulation:
        run = identity(self.ensemble, self.job.plan, self.times, self.fields["settings"])
        try:
            chunk = self.job.chunk_of(_SMALLEST_STORED)
            store = Store.for_run(as_path(path), self._blank(), run, chunk).finished(self._arrays)
        except KeyboardInterrupt as interrupt:
            interrupt.add_note(f"Finished chunks are kept in {path}. {RESUME}")
            raise
        return store.result()


def _levels(model: Model, threshold: Any) -> np.ndarray:
    levels = finite_numbers(model.ordered(threshold), "threshold")
    if levels.shape not in ((), (len(model.species),)) or (levels <= 0).any():
        raise InputError("threshold must be one positive density, or one for each species.")
    return np.full(len(model.species), levels)


@recorded
def simulate(
    model: Model,
    y0: Any = None,
    t: Any = None,
    params: Params | None = None,
    *,
    t0: float | None = None,
    threshold: Any = None,
    draws: Any = None,
    store: PathLike | None = None,
    **options: Unpack[NoisyOptions],
) -> Simulation:
    """Integrate a batch of members from `t0` and return them at the times `t`.

    Args:
        model: a `Model`.
        y0: starts of shape `(*batch, species)`; by default the model's own.
        t: one time, or times that lead away from `t0`, forward or backward. They do not affect the
            steps taken.
        params: values per member, by name; they broadcast against the batch of `y0`.
        t0: 0, unless `draws` come from a fit.
        threshold: a density, or one per species; `first_below` then says when each fell below it.
        draws: uncertain parameters: a posterior, a fit, or a dict of equally long arrays. They add
            a last batch axis, of `replicates` members or else one for each draw. A fit brings its
            noise, and its last state and time as the start.
        store: a Zarr store to stream the result to. The same call resumes an unfinished one.
        **options: those of the solver and of the noise; see `NoisyOptions`. The most used are
            `rtol` (1e-8), and with noise `seed` and `replicates`, which adds a batch axis. With
            `extinct_below`, a population under that density is 0 from then on.

    Returns:
        A `Simulation` whose `y` and `log_y` have shape `(*batch, *shape(t), species)`. A member
        that fails has its own `status` and NaN from then on; the others finish.

    Method:
        Species are integrated as logarithms, by diffrax. Small smooth models take Taylor's method,
        larger ones DOP853 (Hairer, Nørsett and Wanner 1993), those with kinks or noise Tsit5
        (Tsitouras 2011), and stiff members Rodas5P (Steinebach 2023).

    Example:
        >>> import jaxpp as pp
        >>> run = pp.simulate(pp.models.rosenzweig_macarthur, t=[0, 500], params={"K": [1, 2]})
        >>> run.y.shape
        (2, 2, 2)
        >>> run.y[:, -1].round(3).tolist()
        [[0.667, 0.556], [0.667, 1.111]]
    """
    if store is not None and options.get("seed") is None:
        options["seed"] = seed_in(as_path(store))
    members = Members(model, y0, params, draws)
    run = Run("simulate", checked("simulate", members, t, t0, options), threshold)
    return run.in_memory() if store is None else run.on_disk(store)
