"""Periodic orbits, closed from a guess: period, Floquet multipliers and invasion rates."""

from typing import Any, ClassVar

import numpy as np

from jaxpp.analysis.cycles import floquet
from jaxpp.analysis.cycles.shooting import Legs, Orbit, Shooter
from jaxpp.analysis.equilibria import invaders
from jaxpp.analysis.equilibria.linearization import linearize, typical_rate
from jaxpp.analysis.equilibria.records import rate_list
from jaxpp.analysis.exponents.windows import WINDOWS, run_windows
from jaxpp.analysis.settling.ends import Ends, Kind
from jaxpp.analysis.settling.thresholds import RETURNS
from jaxpp.analysis.stability.interface import largest_first
from jaxpp.analysis.stability.multipliers import Multipliers
from jaxpp.engine.coordinates.member import GONE
from jaxpp.engine.coordinates.positions import from_logs, to_logs, to_state
from jaxpp.engine.crossings import Marks, find_crossings
from jaxpp.engine.ensemble import Members
from jaxpp.engine.totals import without_pull
from jaxpp.modeling.dynamics import Dynamics
from jaxpp.modeling.model import WITHOUT_NOISE, Model
from jaxpp.results.base import Result
from jaxpp.simulation.fates import Fate

CYCLE_RTOL = 1e-11
NEUTRAL = 1e-6  # a log multiplier this small cannot be told from zero
_POINTS = 512
_ON_THE_CYCLE = 3e-4
_ROUNDING = 1e-8  # relative gaps below this are integration error

_LISTED = 4  # of a delay equation's endless multipliers


class Cycle(Result):
    """A periodic orbit.

    Attributes:
        model: the model, with the parameter values that were used.
        period: the least period.
        t, y, log_y: once round, the last point repeating the first; `y` has shape
            `(points, species)`. A map has a point for each step.
        multipliers: shape `(species,)`, complex, largest first, with the trivial 1 if unforced.
            There is one fewer for each conserved total. With delays they are the leading ones.
        log_multipliers: their complex logarithms, which keep their digits at any size.
        stable: whether all but the trivial multiplier lie clearly inside the unit circle.
        neutral: whether the leading multiplier cannot be told from the unit circle, as in Lotka and
            Volterra's model.
        leading_in_its_face: the logarithm of the largest multiplier among the residents, but for
            the trivial one.
        invasion_rates: the mean growth rate of each absent species or group, by name.
        accuracy: how far the computed trivial multiplier is from 1 (forced: how well it closes). A
            slow-fast cycle that cannot be closed has NaN multipliers, and here the relative scatter
            of its period.
        present: the same as `residents`, but None in a file that lacks it.
        residents: the variables that are present, but for traits.
        stability: "stable", "neutral" or "unstable".

    Example:
        >>> import jaxpp as pp
        >>> abs(pp.limit_cycle(pp.models.rosenzweig_macarthur).multipliers).round(3).tolist()
        [1.0, 0.095]
    """

    model: Model
    period: float
    t: np.ndarray
    y: np.ndarray
    log_y: np.ndarray
    multipliers: np.ndarray
    log_multipliers: np.ndarray
    stable: bool
    neutral: bool
    leading_in_its_face: float  # the log of the largest non-trivial multiplier among the residents
    invasion_rates: dict[str, float]
    accuracy: float
    present: tuple[str, ...] | None = None  # older files lack it; read `residents`

    dims: ClassVar = {"y": ("t", "species"), "log_y": ("t", "species"), "multipliers": ("mode",)}

    @property
    def residents(self) -> tuple[str, ...]:
        """The variables that are present, but for traits."""
        if self.present is not None:
            return self.present
        return tuple(name for name in self.model.species if name not in self.invasion_rates)

    @property
    def stability(self) -> str:
        return "stable" if self.stable else "neutral" if self.neutral else "unstable"

    def coordinates(self) -> dict[str, Any]:
        return super().coordinates() | {"t": (("t",), self.t)}

    def summary(self) -> str:
        listed = self.multipliers[: max(len(self.model.species), _LISTED)]
        shown = ", ".join(f"{m if m.imag else m.real:.6g}" for m in listed)
        shown += ", ..." * (len(listed) < len(self.multipliers))
        if np.isnan(self.multipliers).all():
            shown = (
                f"unknown; it was only simulated, and its period scatters by {self.accuracy:.1g}"
            )
            shown += " of itself"
        lines = [
            (
                f"{self.stability} cycle of {', '.join(self.residents) or 'no species'}, period "
                f"{self.period:.8g}"
            ),
            f"  multipliers: {shown}",
        ]
        return "\n".join(
            lines
            + [f"  in {self.model.name}"] * self.model.name.endswith(WITHOUT_NOISE)
            + [f"  invasion rates: {rate_list(self.invasion_rates)}"] * bool(self.invasion_rates)
        )


def returns_of(
    shooter: Shooter, start: Members, drive: float | None, length: float | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Times and positions of a member's first returns to a section through its start."""
    dynamics, plan, here = shooter.dynamics, shooter.plan, start.position[0]
    if drive := shooter.beat(drive):
        position = run_windows(dynamics, plan, start, 0, 0, WINDOWS * drive).position[0, 1:]
        return drive * np.arange(1, WINDOWS + 1), np.where(np.isneginf(here), here, position)
    length = length or 3000 / typical_rate(dynamics, plan, start)[0]
    size = np.where(dynamics.is_log, 1, abs(here[~dynamics.is_log]).max(initial=0) or 1)
    motion = np.where(np.isfinite(here), linearize(dynamics, plan, start).rates[0] / size, 0)
    fastest = np.arange(dynamics.size) == abs(motion).argmax()
    marks = Marks(height=-np.sign(motion) * fastest, level=np.nan_to_num(here, neginf=0))
    run = find_crossings(dynamics, plan, start, marks, (0, 0, length), RETURNS, RETURNS)
    found = np.isfinite(run.t[0])
    return run.t[0, found], np.where(np.isneginf(here), here, run.position[0, found])


def _distance(shooter: Shooter, orbit: Orbit, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    here = orbit.present
    return (abs(a[..., here] - b[..., here]) / shooter.sizes(orbit)).max(-1, initial=0)


def cycle_through(
    shooter: Shooter,
    start: Members,
    drive: float | None,
    reach: float = _ON_THE_CYCLE,
    length: float | None = None,
) -> Cycle | None:
    """The cycle that passes within `reach` of the start, if there is one."""
    here, drive = start.position[0], shooter.beat(drive)
    times, points = returns_of(shooter, start, drive, length)
    misses = _distance(
        shooter,
        Orbit(np.vstack([here, points[np.isfinite(points.max(1, initial=0))]]), 1),
        points,
        here,
    )
    found = None
    for index in np.flatnonzero(misses < 0.1)[:8]:
        if misses[index] > misses[:index].min(initial=np.inf):
            continue
        # A doubled cycle lies close to its parent, so a much nearer return is still tried.
        if found and (misses[index] > reach or reach < _ROUNDING):
            continue
        closed = shooter.close(shooter.trace(here, times[index]), not drive)
        if closed and (gap := _passes(shooter, *closed, here, bool(drive))) < reach:
            found, reach = closed, gap / 10
    return describe(shooter, *found, drive) if found else None


def _passes(shooter: Shooter, orbit: Orbit, legs: Legs, point: np.ndarray, forced: bool) -> float:
    """How far `point` is from the orbit near its first node."""
    size = shooter.sizes(orbit)
    offset, along = (point[orbit.present] - orbit.points[0]) / size, legs.start_motion[0] / size
    if not forced and along.any():
        offset = offset - along * (offset @ along) / (along @ along)
    return float(abs(offset).max(initial=0))


def shot_from(shooter: Shooter, end: Ends, drive: float | None) -> Cycle | None:
    """The cycle of the survivors, polished from one member's entry in what `settle` returned."""
    position, drive = np.where(end.fate == Fate.DYING, -np.inf, end.position), shooter.beat(drive)
    if drive and (wait := -end.t % drive) % drive > 1e-9 * drive:  # to the forcing's phase zero
        run = run_windows(
            shooter.dynamics,
            shooter.plan,
            shooter.members(position[None], None),
            end.t,
            end.t,
            wait,
        )
        position = np.where(np.isneginf(position), position, run.position[0, -1])
    if end.kind != Kind.CYCLE:
        return cycle_through(shooter, shooter.members(position[None], None), drive, reach=0.05)
    period = round(float(end.period) / drive) * drive if drive else float(end.period)
    guess = shooter.trace(position, period)
    if shooter.dynamics.jumps and not drive:  # the run ended on a jump, where no node may be
        first = shooter.part_way(guess, 0.37)
        guess = (
            guess if first is None else shooter.trace(guess.moved(first, 1).nodes[0], guess.period)
        )
    return cycle_from(shooter, guess, drive)


def cycle_from(shooter: Shooter, guess: Orbit, drive: float | None) -> Cycle | None:
    """The cycle that Newton's method reaches from a guess, if any."""
    drive = shooter.beat(drive)
    closed = shooter.close(guess, not drive)
    return closed and describe(shooter, *closed, drive)


def _least(shooter: Shooter, orbit: Orbit, legs: Legs, drive: float | None) -> tuple[Orbit, Legs]:
    """Newton's method is as happy with a cycle that is run through several times."""
    count = len(orbit.nodes)
    for turns in (2, 3, 5, 7, 11, 13):
        if drive and round(orbit.period / drive) % turns:
            continue
        node, share = divmod(count / turns, 1)
        part = shooter.part_way(orbit, share) if share else None
        point = orbit.points[int(node)] if part is None else part[int(node)]
        if (abs(point - orbit.points[0]) / shooter.sizes(orbit)).max(initial=0) < 1e-7:
            shorter = shooter.close(shooter.trace(orbit.nodes[0], orbit.period / turns), not drive)
            if shorter:
                return _least(shooter, *shorter, drive)
    return orbit, legs


def describe(shooter: Shooter, orbit: Orbit, legs: Legs, drive: float | None) -> Cycle | None:
    """A closed orbit as a `Cycle`; None if it is only an equilibrium, or fails its own check."""
    size = shooter.sizes(orbit)
    if not drive and (np.ptp(orbit.points, axis=0) / size).max(initial=0) < 1e-5:
        return None
    orbit, legs = _least(shooter, orbit, legs, drive)
    if shooter.dynamics.next and orbit.period == 1 and shooter.model.autonomous:
        return None
    if drive:
        factors, trivial = legs.by_start, []
        accuracy = float((abs(legs.end - np.roll(orbit.points, -1, 0)) / size).max(initial=0))
    else:
        factors, one = floquet.across_the_flow(legs, size)
        trivial, accuracy = [np.log(complex(one))], abs(one - 1)
    if not accuracy < 1e-4:
        return None
    dynamics = shooter.dynamics
    inner = without_pull(dynamics.level, Multipliers.of(factors).logs, orbit.period)
    outer, gains = _invasions(dynamics, legs, ~orbit.present)
    logs = np.concatenate([inner, outer])
    leading = Multipliers(logs).abscissa
    logs = largest_first(np.concatenate([logs, trivial]))
    fine: Orbit | None = orbit
    while fine and len(fine.nodes) < _POINTS:
        fine = shooter.refined(fine)
    nodes = (fine or orbit).nodes
    if dynamics.next:
        nodes = nodes[
            np.ceil(np.arange(orbit.period) * len(nodes) / orbit.period).astype(int) % len(nodes)
        ]
    nodes = np.vstack([nodes, nodes[:1]])
    y, log_y = to_state(dynamics, nodes), to_logs(dynamics, nodes)
    return Cycle(
        model=shooter.model,
        period=float(orbit.period),
        t=np.linspace(0, orbit.period, len(y)),
        y=y,
        log_y=log_y,
        multipliers=Multipliers(logs).values,
        log_multipliers=logs,
        stable=bool(leading < -NEUTRAL),
        neutral=bool(abs(leading) <= NEUTRAL),
        leading_in_its_face=float(Multipliers(inner).abscissa),
        invasion_rates=invaders.by_population(
            dynamics,
            ~orbit.present,
            np.where((gains < GONE / 2) & bool(dynamics.next), -np.inf, gains) / orbit.period,
        ),
        accuracy=accuracy,
        present=invaders.residents(dynamics, shooter.model.species, orbit.present),
    )


def _invasions(dynamics: Dynamics, legs: Legs, absent: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The log multipliers of all that is absent, and at each variable that of its population."""
    gains = legs.gains.sum(0)
    logs, by_group = [gains[absent & dynamics.is_species]], np.full(len(dynamics.groups), np.inf)
    left = absent & ~dynamics.is_species
    for index, (members, own) in enumerate(dynamics.groups):
        if absent[list(members)].all():
            inner = [i for i in members if i not in own]
            by_group[index] = gains[inner].max(initial=floquet.of_the_rare(legs, own)[0].real)
            logs.append(
                floquet.of_the_rare(legs, new) if (new := [i for i in own if left[i]]) else []
            )
            left[list(own)] = False
            gains[list(own)] = invaders.at_variables(dynamics, by_group)[list(own)]
    return np.concatenate(logs), gains


def nodes_of(dynamics: Dynamics, cycle: Cycle) -> np.ndarray:
    """Its points as positions, which stay right in troughs where the densities round to 0."""
    nodes = from_logs(dynamics, np.where(dynamics.is_log, cycle.log_y, cycle.y)[:-1])
    return nodes[np.arange(_POINTS) * len(nodes) // _POINTS] if dynamics.next else nodes


def same_cycle(a: Cycle, b: Cycle) -> bool:
    """Whether two cycles agree in residents, stability, period, and time means and spreads."""
    if (a.residents, a.stable) != (b.residents, b.stable) or abs(a.period / b.period - 1) > 1e-5:
        return False
    ours, theirs = (np.array([one.y[:-1].mean(0), one.y[:-1].std(0) / 10]) for one in (a, b))
    return bool((abs(ours - theirs) <= 1e-3 * abs(a.y).max(0)).all())
