"""Each variable's role and the groups, for a model that is given by its whole derivatives."""

from dataclasses import replace

import numpy as np

from jaxpp.modeling.dynamics import Dynamics, Group, Role
from jaxpp.modeling.equations import Equations
from jaxpp.modeling.structure.graph import graph_of
from jaxpp.modeling.structure.limits import Limits, Span, has_factor
from jaxpp.modeling.structure.probes import Probes
from jaxpp.modeling.structure.siphons import Siphons, bits, variables_in

_MOST_WORK = 1_500_000  # limits of nodes; then the search for groups ends, in about ten seconds
_ALL_BUT_GONE = 1e-200  # a density at which a true outflow is still far larger than it


class _TooLongError(Exception):
    pass


class Reading:
    """Roles that bear each other out: a density's sign rests on those of the others.

    The variables in `signed` may be negative. If `hopeful`, one whose inflow cannot be proven
    positive is taken for a density all the same, and listed in `unproven`.
    """

    def __init__(self, probes: Probes, bounds: list[Span], signed: set[int], hopeful: bool) -> None:
        self.probes, self.outputs = probes, graph_of(probes.equations)
        self.roles = [Role.SPECIES] * len(bounds)
        self.guarded, self.unproven, self.gave_up = set[int](), set[int](), False
        free = set(signed)
        while True:
            self.bounds = [
                (low if i in free else max(low, 0), high) for i, (low, high) in enumerate(bounds)
            ]
            self.limits = Limits(probes.ranges, self.bounds)
            for i in range(len(bounds)):
                if i in signed:
                    self.roles[i] = Role.SIGNED
                elif i not in free:
                    self.roles[i] = self._role(i, hopeful)
            crossing = (Role.SIGNED, Role.DRAINED)
            more = {i for i, role in enumerate(self.roles) if role in crossing} - self.guarded
            if more <= free:
                break
            free |= more

    def _role(self, i: int, hopeful: bool) -> Role:
        self.unproven.discard(i)
        self.guarded.discard(i)
        if has_factor(self.outputs[i], i):
            return Role.SPECIES
        limit = self.limits.of(self.outputs[i], 1 << i)
        if limit.vanishes:
            return Role.SPECIES
        if limit.low >= 0:
            return Role.SUPPLIED
        if self.limits.of(self.outputs[i], 1 << i, zero=True).low >= 0:
            self.guarded.add(i)
            return Role.DRAINED
        if limit.high < 0 or (limit.high == 0 and not self.outputs[i].opaque):
            return Role.DRAINED
        flows = self.probes.flows([i], self.bounds)
        if flows.max() <= 0 and flows.min() < 0:
            return Role.DRAINED
        self.unproven.add(i)
        return Role.SUPPLIED if hopeful else Role.SIGNED

    def having(self, role: Role) -> list[int]:
        return [i for i, own in enumerate(self.roles) if own is role]

    def vanishes(self, i: int, rare: int) -> bool:
        if len(self.limits.known) > _MOST_WORK:
            raise _TooLongError
        return self.limits.of(self.outputs[i], rare).vanishes

    def groups(self, traits: tuple[int, ...]) -> tuple[Group, ...]:
        species, fed = (bits(self.having(r)) & ~bits(traits) for r in (Role.SPECIES, Role.SUPPLIED))
        try:
            supports = [node.support for node in self.outputs]
            return Siphons(self.vanishes, supports, species, fed).groups(self._gain) if fed else ()
        except _TooLongError:
            self.gave_up = True
            return ()

    def _gain(self, these: int, those: int) -> float:
        """How often some variables grow faster where others are more plentiful."""
        if not those:
            return 0
        x, columns = self.probes.x, np.isin(np.arange(len(self.roles)), list(variables_in(those)))
        more = self.probes.derivatives(np.where(columns, 2 * x, x)) - self.probes.derivatives(x)
        return float(np.sign(np.nan_to_num(more[:, list(variables_in(these))])).mean())

    def dynamics(self, groups: tuple[Group, ...]) -> Dynamics:
        own = {i for group in groups for i in group.own}
        sets = [(i,) for i in self.having(Role.SPECIES) if not has_factor(self.outputs[i], i)]
        cancelling = [
            members
            for members in [*(group.members for group in reversed(groups)), *sets]
            if any(self.limits.of(self.outputs[i], bits(members)).cancelled for i in members)
        ]
        supplied = [i for i in self.having(Role.SUPPLIED) if i not in own]
        plain = Dynamics(
            self.probes.equations,
            tuple(Role.GROUPED if i in own else role for i, role in enumerate(self.roles)),
            tuple(cancelling),
            groups=groups,
            guarded=tuple(sorted(self.guarded)),
            unsure=bool(self.unproven & set(self.having(Role.SUPPLIED))),
        )
        unread = [
            i
            for i, role in enumerate(plain.roles)
            if role not in (Role.SPECIES, Role.GROUPED)
            and (
                (self.gave_up and i in supplied) or (i in self.unproven and self.outputs[i].opaque)
            )
        ]
        unread += [i for i in self.having(Role.DRAINED) if not self._is_seen_draining(i)]
        replenished = [i for i in supplied if self.limits.of(self.outputs[i], 1 << i).low > 0]
        return replace(plain, unread=tuple(unread), replenished=tuple(replenished))

    def _is_seen_draining(self, i: int) -> bool:
        """A bound that is infinite may allow an outflow at 0 that the equations do not have."""
        limit = self.limits.of(self.outputs[i], 1 << i)
        if limit.high < 0 or -np.inf < limit.low < 0:
            return True
        return bool(
            self.probes.flows([i], self.bounds, _ALL_BUT_GONE).min() < -(_ALL_BUT_GONE**0.25)
        )

    def is_refuted(
        self, groups: tuple[Group, ...], start: np.ndarray, domain: Equations | None
    ) -> set[int]:
        """The unproven densities that are none after all.

        Logistic births turn negative in a crowd that the model never reaches, so a variable in a
        group is given a trial run. For another, any outflow at zero is enough.
        """
        own = {i for group in groups for i in group.own}
        leaking = {
            i for i in self.unproven if self.probes.flows([i], self.bounds, 0, domain).min() < 0
        }
        if leaking - own:
            return leaking - own
        doubted = np.isin(np.arange(len(start)), list(leaking))
        return leaking if leaking and self.probes.turn_negative(start, doubted) else set()
