"""`portrait` and `separatrices`: the public calls."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxpp.analysis.attractors.basins import DIVERGED, UNSETTLED, Attractor, basins
from jaxpp.analysis.cycles.cycle import Cycle
from jaxpp.analysis.equilibria import levels
from jaxpp.analysis.equilibria.faces import require_few_variables
from jaxpp.analysis.equilibria.linearization import typical_rate
from jaxpp.analysis.equilibria.records import Equilibria
from jaxpp.analysis.equilibria.search import MAX_SPECIES, equilibria_of
from jaxpp.analysis.permanence.starts import scattered
from jaxpp.analysis.planar import contours
from jaxpp.analysis.planar.attractors import attractors_among, basins_in
from jaxpp.analysis.planar.cycles import cycles_in
from jaxpp.analysis.planar.paths import cycle_line, orbit_from
from jaxpp.analysis.planar.plane import Plane, Window, shown_variables, window_on
from jaxpp.analysis.planar.records import LAYERS, Portrait, checked_layers
from jaxpp.analysis.planar.separatrices import (
    Separatrices,
    Separatrix,
    reach_of_separatrices,
    separatrices_in,
)
from jaxpp.engine.binding import BoundModel, bind
from jaxpp.engine.coordinates.positions import to_position, to_state
from jaxpp.engine.ensemble import require_inside, single_model
from jaxpp.engine.options import Plan, exact_plan
from jaxpp.engine.support import admitted
from jaxpp.errors import InputError, TooLargeError, unknown
from jaxpp.modeling.model import Model, checked_model
from jaxpp.modeling.parameters import Params, finite_numbers
from jaxpp.results.provenance import recorded

MOST_ORBITS = 200
_OWN_ORBITS = 3
_ARROWS = 19  # along a side
_STARTS = 16  # from which attractors are sought outside a plane


def _bound(call: str, model: Model, params: Any, totals_from: Any, plan: Plan) -> BoundModel:
    require_few_variables(checked_model(model), MAX_SPECIES, call)
    bound = levels.on_level(bind(admitted(call, single_model(model, params))), plan, totals_from)
    if bound.dynamics.size == 2 and bound.dynamics.level:
        raise InputError(
            f"{model.name} conserves {levels.level_text(bound)}, so it moves on a line and has no "
            "portrait. Use the total to remove one variable."
        )
    return bound


def _plane(bound: BoundModel, plan: Plan, species: Any, held: Any, found: Equilibria) -> Plane:
    """By default the other variables are as at the fullest equilibrium, or else at the start."""
    model = bound.model
    whole = Plane.whole(bound, plan) if species is None else None
    shown = whole.shown if whole else shown_variables(model.species, species)
    fullest = max(found, key=lambda e: (len(e.residents), e.stable), default=None)
    others = np.array(model.initial or np.ones(len(model.species)), float)
    others = fullest.y.copy() if fullest else others
    if not isinstance(held, Mapping | None):
        raise InputError("held must be a dict of values by variable, such as {'top': 0}.")
    rest = [name for i, name in enumerate(model.species) if i not in shown]
    for name, value in (held or {}).items():
        if name not in rest:
            raise unknown("variable to hold,", name, rest)
        if np.ndim(value := finite_numbers(value, f"The held value of {name}")):
            raise InputError(f"The held value of {name} must be one number.")
        others[model.index(name)] = value
    model.check_states(others, bound.dynamics, "held")
    plane = Plane.of(bound, plan, shown, others)
    if held and plane.spanned.all():
        raise InputError("The conserved totals fix the other variables; leave out held=.")
    return plane


def _starts(plane: Plane, orbits: Any) -> np.ndarray:
    model = plane.bound.model
    y = np.atleast_2d(finite_numbers(model.ordered(orbits), "orbits"))
    if not y.size:
        return np.zeros((0, len(model.species)))
    if y.ndim != 2 or y.shape[1] not in (2, len(model.species)):
        raise InputError(f"orbits must be starts, of shape (orbits, 2), not {y.shape}.")
    if len(y) > MOST_ORBITS:
        raise TooLargeError(f"orbits has {len(y):,} starts; the limit is {MOST_ORBITS}.")
    y = plane.origin + y @ plane.basis if y.shape[1] == 2 else y
    model.check_states(y, plane.bound.dynamics, "orbits")
    require_inside(model, 0.0, y, {})
    return y


def _known(plane: Plane, found: Equilibria, cycles: Sequence[Cycle], more: Any = ()) -> np.ndarray:
    """What the default window holds."""
    start = plane.bound.model.initial
    states = [*(point.y for point in found), *(cycle.y for cycle in cycles), *more]
    states += [np.array(start)] if start else []
    known = np.vstack(states or [np.ones(len(plane.origin))])
    return np.vstack([known, *reach_of_separatrices(plane, found, known)])[:, plane.shown]


def _gaps(plane: Plane, window: Window, drawn: list[np.ndarray]) -> np.ndarray:
    """States, the farthest from all that is drawn first."""
    from scipy.spatial import KDTree

    points = window.grid(9, 0.1).reshape(-1, 2)
    points = points[np.isfinite(plane.rates(points)).all(1)]
    room = KDTree(window.places(np.vstack(drawn))).query(window.places(points))[0]
    return plane.states(points[np.argsort(-room, kind="stable")])


def _orbits(
    plane: Plane, window: Window, starts: np.ndarray | None, drawn: list[np.ndarray], rate: float
) -> list[np.ndarray]:
    """From the user's starts; or a few, each from where the picture is emptiest."""

    def path(start: np.ndarray) -> np.ndarray:
        return orbit_from(plane.flows.forward, plane.shown, window, start, rate)[:, plane.shown]

    if starts is not None:
        return list(map(path, starts))
    found: list[np.ndarray] = []
    for _ in range(_OWN_ORBITS if plane.is_invariant else 1):
        found += map(path, _gaps(plane, window, [window.ends.T, *drawn, *found])[:1])
    return found


def _outside_a_plane(plane: Plane, found: Equilibria) -> list[Attractor]:
    bound = plane.bound
    starts = scattered(bound, found, np.ones((_STARTS, bound.dynamics.size), bool), 0)
    if not len(starts):
        return []
    y0 = to_state(bound.dynamics, starts)
    return list(basins(bound.model, y0, backend=plane.plan.backend).attractors)


def portrait_of(
    plane: Plane,
    found: Equilibria,
    window: Any = None,
    log: Any = False,
    layers: tuple[str, ...] = LAYERS,
    starts: np.ndarray | None = None,
) -> Portrait:
    bound, shown, model = plane.bound, plane.shown, plane.bound.model
    cycles, remarks = list[Cycle](), list[str]()
    held = {n: float(plane.origin[i]) for i, n in enumerate(model.species) if not plane.spanned[i]}
    if plane.is_invariant:
        found = replace(found, items=tuple(point for point in found if plane.holds(point.y)))
        if {"cycles", "basins"} & set(layers):
            cycles, remarks = cycles_in(plane, found)
        attractors = attractors_among(plane, found, cycles)
        if "basins" in layers and not (attractors or remarks):
            where = ", or rest on a line of equilibria along a threshold" * bool(
                bound.dynamics.switches
            )
            remarks.append(f"No attractor was found. Orbits may leave the model's states{where}.")
    else:
        attractors = _outside_a_plane(plane, found)
        cycles = [one.cycle for one in attractors if one.cycle]
        layers = tuple(name for name in layers if name not in ("separatrices", "basins"))
        values = ", ".join(f"{name} = {value:.4g}" for name, value in held.items())
        remarks.append(
            f"The field and the nullclines are for {values}. Orbits leave that plane, so they, the "
            "equilibria and the attracting cycles are projected on it, and it has no separatrices "
            "or basins."
        )
    if totals := levels.level_text(bound):
        remarks.append(f"All of this holds for {totals}.")
    more = [*([] if starts is None else starts), *(y for a in attractors for y in (a.low, a.high))]
    frame = window_on(plane, window, log, _known(plane, found, cycles, more))
    middle = plane.states(frame.grid(5, 0.1).reshape(-1, 2))
    if not (middle := middle[np.isfinite(middle).all(1)]).size:
        raise InputError("The window holds hardly any state of the model. Give another.")
    members = bound.members(to_position(bound.dynamics, middle))
    rate = float(np.median(typical_rate(bound.dynamics, plane.plan, members)))
    branches: list[Separatrix] = []
    if "separatrices" in layers:
        branches, said = separatrices_in(plane, frame, found)
        remarks += said
    loops = [cycle_line(plane.flows.forward, shown, frame, cycle) for cycle in cycles]
    drawn = [*(b.y for b in branches), *loops]
    arrows = frame.grid(_ARROWS, 0.5 / _ARROWS)
    labels = (
        basins_in(plane, frame, attractors, rate) if "basins" in layers and attractors else None
    )
    if labels is not None and (share := np.isin(labels, (UNSETTLED, DIVERGED)).mean()) > 0.01:
        remarks.append(
            f"From {share:.0%} of the window, runs diverged or reached none of these attractors."
        )
    return Portrait(
        model=model,
        species=tuple(model.species[i] for i in shown),
        window=frame.ends,
        log=frame.log,
        layers=layers,
        held=held,
        equilibria=found,
        kinds=tuple(plane.kind(e) if plane.is_invariant else e.kind for e in found),
        cycles=tuple(cycles),
        cycle_lines=tuple(loops),
        attractors=tuple(attractors),
        nullclines=tuple(contours.nullclines_in(plane, frame) if "nullclines" in layers else ()),
        separatrices=tuple(branches),
        thresholds=tuple(contours.thresholds_in(plane, frame) if "thresholds" in layers else ()),
        orbits=tuple(_orbits(plane, frame, starts, drawn, rate) if "orbits" in layers else ()),
        field=np.array([arrows, plane.motion(arrows)]) if "field" in layers else None,
        basins=labels,
        remarks=tuple(remarks),
    )


@recorded
def portrait(
    model: Model,
    *,
    params: Params | None = None,
    window: Any = None,
    species: Sequence[str] | None = None,
    held: Mapping[str, float] | None = None,
    layers: Collection[str] | None = None,
    orbits: Any = None,
    log: Any = False,
    totals_from: Any = None,
    backend: str | None = "auto",
) -> Portrait:
    """The phase portrait of a model that does not depend on time.

    Args:
        model: with two variables or more.
        params: values in place of the model's own.
        window: `((low, high), (low, high))`, or such pairs in a dict by variable. By default it
            holds every equilibrium, cycle and bounded unstable separatrix.
        species: the two variables to show; by default the first two.
        held: values of the other variables. Where they are absent, the plane is a model of its own.
            Otherwise orbits leave it, and are projected.
        layers: any of "field", "nullclines", "equilibria", "separatrices", "cycles", "basins",
            "thresholds" and "orbits"; by default all.
        orbits: their starts, of shape `(orbits, 2)`; by default a few where there is room.
        log: for logarithmic axes; one value, or one for each variable.
        totals_from: a state that fixes any conserved totals; by default the model's start.
        backend: "llvm" for jaxpp's compiler, "xla" for JAX's, or "auto" for the first that can.

    Returns:
        A `Portrait`, which `pp.plot` draws.

    Method:
        Cycles are the fixed points of the return map on a ray out of each focus or node, forward
        and backward in time. Separatrices start along a saddle's eigenvectors, and basins come from
        a grid of runs that is refined along their edges. Sliding is Filippov's (1988).

    Example:
        >>> import jaxpp as pp
        >>> found = pp.portrait(pp.models.rosenzweig_macarthur, params={"K": 4})
        >>> len(found.equilibria), [cycle.stability for cycle in found.cycles]
        (3, ['stable'])
    """
    plan, layers = exact_plan({"backend": backend}), checked_layers(layers)
    bound = _bound("portrait", model, params, totals_from, plan)
    found = equilibria_of(bound, plan)
    plane = _plane(bound, plan, species, held, found)
    starts = None if orbits is None else _starts(plane, orbits)
    return portrait_of(plane, found, window, log, layers, starts)


@recorded
def separatrices(
    model: Model,
    *,
    params: Params | None = None,
    window: Any = None,
    species: Sequence[str] | None = None,
    totals_from: Any = None,
    backend: str | None = "auto",
) -> Separatrices:
    """The stable and unstable manifolds of every saddle of a model with two variables.

    Args:
        model: with two variables, or with as many more as it has conserved totals.
        params, window, species, totals_from, backend: as for `portrait`.

    Returns:
        A `Separatrices`, which is a sequence of `Separatrix`. Each runs from its saddle until it
        rests, retraces itself, or leaves the window. Those along an axis are left out.

    Method:
        Each is integrated from beside the saddle along an eigenvector, the stable ones backward in
        time.

    Example:
        >>> import jaxpp as pp
        >>> rivals = pp.Model(lambda t, x, p: 1 - x - 3 * x[::-1], species=["a", "b"])
        >>> [branch.stable for branch in pp.separatrices(rivals)]
        [True, True, False, False]
    """
    plan = exact_plan({"backend": backend})
    bound = _bound("separatrices", model, params, totals_from, plan)
    if (plane := Plane.whole(bound, plan)) is None:
        raise InputError(
            f"separatrices needs a model with two variables, and {model.name} has "
            f"{len(model.species)}. For a plane from which the others are absent, use "
            "pp.portrait(model, species=, held=)."
        )
    if species is not None:
        plane = Plane.of(bound, plan, shown_variables(model.species, species), plane.origin)
        if not plane.spanned.all():
            raise InputError("These two variables do not fix the others. Name another pair.")
    found = equilibria_of(bound, plan)
    cycles = cycles_in(plane, found)[0] if window is None else []
    frame = window_on(plane, window, False, _known(plane, found, cycles))
    branches, remarks = separatrices_in(plane, frame, found)
    names = tuple(model.species[i] for i in plane.shown)
    return Separatrices(bound.model, names, frame.ends, tuple(branches), tuple(remarks))
