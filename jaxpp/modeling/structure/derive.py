"""A model's `Dynamics`, from its equations, its parameters' ranges and what its author declared."""

import functools
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpp.errors import InputError
from jaxpp.modeling.delays import Delays
from jaxpp.modeling.dynamics import Dynamics, Group, Role
from jaxpp.modeling.equations import Equations
from jaxpp.modeling.events import Jump
from jaxpp.modeling.noise import Noise
from jaxpp.modeling.structure import cautions, delayed, diffusion, digits, growth, hybrid, totals
from jaxpp.modeling.structure.bounds import bounds_from
from jaxpp.modeling.structure.graph import graph_of
from jaxpp.modeling.structure.limits import INF, Limits, Span, thawed
from jaxpp.modeling.structure.probes import Probes
from jaxpp.modeling.structure.roles import Reading
from jaxpp.modeling.tracing.smoothness import may_have_poles


class Declared(NamedTuple):
    """Variables are given by their positions."""

    names: tuple[str, ...]
    signed: tuple[int, ...]
    traits: tuple[int, ...]
    groups: tuple[tuple[str, tuple[int, ...]], ...]
    domain: Equations | None
    start: tuple[float, ...] | None
    jumps: tuple[Jump, ...]
    noise: Noise | None = None
    delays: Delays | None = None
    next: Equations | None = None  # of a map; the equations are then its change in one step


@functools.lru_cache(maxsize=256)
def conserved_totals(
    equations: Equations, frozen: Any, jumps: tuple[Jump, ...], noise: Noise | None = None
) -> np.ndarray:
    """Their weights, of shape (totals, variables). `frozen` is as for `derive`."""
    if noise:
        without = conserved_totals(equations, frozen, jumps)
        return diffusion.kept_totals(noise, equations.per_capita, thawed(frozen), without)
    if equations.closes_over_tracers or equations.size > totals.MOST_VARIABLES:
        return np.zeros((0, equations.size))
    limits = Limits(thawed(frozen), [(-INF, INF)] * equations.size)
    changes = hybrid.with_changes(equations, jumps) if jumps else equations
    found = totals.conserved(graph_of(changes), limits)
    if changes.jaxpr is changes.as_written:
        return found
    # An exact form of 1 - f no longer cancels against an f elsewhere.
    return max(found, totals.conserved(graph_of(changes, True), limits), key=len)


@functools.lru_cache(maxsize=256)
def derive(equations: Equations, frozen: Any, declared: Declared) -> Dynamics:
    """`frozen` has each constant's name, and the bytes of its lowest and its highest entries."""
    if declared.delays:
        present = derive(equations, frozen, declared._replace(delays=None))
        return delayed.with_delays(present, declared.delays, thawed(frozen))
    if declared.noise and declared.next:
        quiet = derive(equations, frozen, declared._replace(noise=None))
        return diffusion.of_a_map(quiet, declared.noise, thawed(frozen))
    if declared.noise:
        return _with_noise(equations, frozen, declared, declared.noise)
    size, probes = equations.size, Probes(equations, thawed(frozen))
    if equations.closes_over_tracers:
        return Dynamics(equations, (Role.SPECIES if equations.per_capita else Role.SIGNED,) * size)
    bounds = bounds_from(declared.domain, probes.ranges, size)
    extremes = _extremes(probes, declared, bounds)
    completed = functools.partial(_completed, probes=probes, extremes=extremes)
    if equations.per_capita and not declared.jumps:
        return completed(Dynamics(equations, (Role.SPECIES,) * size), declared=declared)
    if declared.jumps:
        probes = Probes(hybrid.with_inflows(equations, declared.jumps), probes.ranges)
    if declared.next:  # no density is negative before a step, whatever it might be after
        bounds = [
            (low if i in declared.signed + declared.traits else max(low, 0), high)
            for i, (low, high) in enumerate(bounds)
        ]
    start = np.array(declared.start or [1e-3] * size)
    signed = set(declared.signed)
    if negative := set(np.flatnonzero(start < 0).tolist()):
        proven = Reading(probes, bounds, signed, False)
        densities = {*proven.having(Role.SPECIES), *proven.having(Role.SUPPLIED)} - proven.unproven
        signed |= negative - (densities - set(declared.traits))
    start = np.where(start == 0, 1e-3 * (abs(start).max() or 1), start)
    while True:
        reading = Reading(probes, bounds, signed, True)
        groups = reading.groups(declared.traits)
        if declared.next or not (refuted := reading.is_refuted(groups, start, declared.domain)):
            break
        signed |= refuted
    groups = _with_declared(groups, reading, declared)
    if groups:
        groups = _without_conserved(groups, conserved_totals(equations, frozen, declared.jumps))
    dynamics = completed(reading.dynamics(groups), declared=declared)
    if declared.next:
        return _as_a_map(dynamics, declared.next)
    if not dynamics.unsure:
        return dynamics
    proven = Reading(probes, bounds, signed, False)
    safe = completed(proven.dynamics(()), declared=declared._replace(groups=()))
    return replace(dynamics, safe=safe)


def _as_a_map(dynamics: Dynamics, following: Equations) -> Dynamics:
    """A map has no moment of switching, and gives a status where it makes a density negative."""
    return replace(dynamics, next=following, switches=None, ending=(), unsure=False, guarded=())


def _with_noise(equations: Equations, frozen: Any, declared: Declared, noise: Noise) -> Dynamics:
    ranges, quiet = thawed(frozen), declared._replace(noise=None)
    dynamics = derive(equations, frozen, quiet)
    while crossing := diffusion.thrown_across_zero(dynamics, noise, ranges):
        quiet = quiet._replace(signed=tuple(sorted({*quiet.signed, *crossing})))
        dynamics = derive(equations, frozen, quiet)
    balanced = np.zeros((0, equations.size))
    if noise.is_linked:  # only correlated noises can cancel
        balanced = conserved_totals(equations, frozen, declared.jumps)

    def shaken(form: Dynamics) -> Dynamics:
        acting = diffusion.diffusion_of(form, noise, ranges, balanced)
        return replace(form, diffusion=acting, noisy=diffusion.not_silent(noise, ranges))

    return replace(shaken(dynamics), safe=dynamics.safe and shaken(dynamics.safe))


def _extremes(probes: Probes, declared: Declared, bounds: list[Span]) -> dict[int, Span]:
    """The traits' bounds. Without a domain, one that rests at 0 and at 1 stays between them."""
    for i in declared.traits:
        start = declared.start[i] if declared.start else 0.5
        resting = [not probes.flows([i], bounds, level).any() for level in (0, 1)]
        if 0 <= start <= 1 and resting[0]:
            bounds[i] = max(bounds[i][0], 0), min(bounds[i][1], 1 if resting[1] else INF)
    return {i: bounds[i] for i in declared.traits}


def _with_declared(
    groups: tuple[Group, ...], reading: Reading, declared: Declared
) -> tuple[Group, ...]:
    """Where the program cannot be read, a declared group is believed unless a sample refutes it."""
    for name, members in sorted(declared.groups, key=lambda pair: len(pair[1])):
        for i in members:
            if reading.roles[i] in (Role.SIGNED, Role.DRAINED):
                raise InputError(
                    f"The group {name!r} holds {declared.names[i]}, which the equations can take "
                    "below 0. Leave it out, or correct its equation."
                )
        inside = {i for g in groups if set(g.members) <= set(members) for i in g.members}
        own = tuple(i for i in members if i not in inside and reading.roles[i] is Role.SUPPLIED)
        if not own:
            continue
        read = not reading.gave_up and not any(reading.outputs[i].opaque for i in own)
        lasting = [i for i in own if read and not reading.vanishes(i, sum(1 << j for j in members))]
        flows = np.ravel(reading.probes.flows(members, reading.bounds).any(0))
        if fed := lasting or [i for i, flow in zip(members, flows) if flow]:
            raise InputError(
                f"The group {name!r} is fed from outside: {declared.names[fed[0]]} changes even "
                "where the whole group is 0. Add what feeds it to the group, or remove the group."
            )
        if len(members) == 1:
            reading.roles[members[0]] = Role.SPECIES
        else:
            kept = (g for g in groups if set(g.own).isdisjoint(own))
            groups = (*kept, Group(members, own))
    return tuple(sorted(groups, key=lambda group: len(group.members)))


def _without_conserved(groups: tuple[Group, ...], weights: np.ndarray) -> tuple[Group, ...]:
    """A set that holds a whole conserved total cannot die out, so it is no population."""
    lasting = [set(np.flatnonzero(row)) for row in weights if row.min() >= 0]
    return tuple(g for g in groups if not any(total <= set(g.members) for total in lasting))


def _completed(
    dynamics: Dynamics, probes: Probes, declared: Declared, extremes: dict[int, Span]
) -> Dynamics:
    logs, everywhere = dynamics.is_log, [(0.0, INF)] * dynamics.size
    ratios = logs.sum() > 1 and jax.enable_x64.value and may_have_poles(probes.equations.jaxpr, 1)
    tops = [
        (i, high)
        for i, (_, high) in extremes.items()
        if logs[i] and 0 < high < INF and abs(probes.flows([i], everywhere, high)).max() < 1e-12
    ]
    sets = [s for s in dynamics.sets if s[0] not in declared.traits or len(s) > 1]
    named = {members: name for name, members in declared.groups}
    merged = [set(members) for members in named if members not in sets]
    kept = {s for s in sets if not any(set(s) <= whole for whole in merged)} | named.keys()
    populations = {
        named.get(members) or "+".join(declared.names[i] for i in members): members
        for members in sorted(kept, key=lambda members: (members[0], -len(members)))
    }
    dynamics = replace(dynamics, equations=probes.equations)
    switches = hybrid.switches_of(dynamics, probes)
    if probes.equations.per_capita:
        of_jumps = dynamics.cancelling if declared.jumps else ()
        cancelling = dict.fromkeys((*of_jumps, *growth.cancelling(dynamics, probes.ranges)))
        dynamics = replace(dynamics, cancelling=tuple(cancelling))
    inexact = digits.inexact(dynamics, probes)
    return replace(
        dynamics,
        inexact=inexact,
        cautions=cautions.about(
            probes,
            declared.jumps,
            len(switches or ()),
            [declared.names[i] for i in inexact],
            bool(declared.next),
        ),
        jumps=declared.jumps,
        replenished=dynamics.replenished * all(jump.endless for jump in declared.jumps),
        switches=switches if len(switches or ()) <= hybrid.MAX_SWITCHES else None,
        ending=hybrid.ending(dynamics, probes),
        ratio_dependent=bool(ratios and probes.depend_on_ratios(logs)),
        domain=declared.domain,
        tops=tuple(tops),
        populations=populations,
        traits=extremes,
    )
