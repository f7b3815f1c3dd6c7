"""How a branch of cycles ends, where its period grows: on a saddle-node, or on a connection."""

from dataclasses import dataclass, field, replace

import numpy as np

from jaxpp.analysis.continuation.arclength import Point
from jaxpp.analysis.continuation.connections import Connection, connections_near
from jaxpp.analysis.continuation.cycle_branches import CycleBranches, Tip
from jaxpp.analysis.continuation.endings import Ending
from jaxpp.analysis.continuation.extremes import extremes_of
from jaxpp.analysis.continuation.records import Bifurcation, same_place
from jaxpp.analysis.continuation.saddle_nodes import are_on_a_cycle
from jaxpp.analysis.continuation.steady_branches import SteadyBranches
from jaxpp.analysis.equilibria.records import Equilibrium
from jaxpp.analysis.equilibria.search import equilibria_of
from jaxpp.engine.coordinates.positions import to_state

_NEAR_IN_THE_SPAN = 5e-3  # the end that is located lies no further from the branch's last cycle
_BEYOND = (0, 1e-4, 7e-4, 3e-3)
_SADDLES = ("saddle", "saddle focus", "singular")
_PASSES = 0.02  # of its extent: a cycle that lingers so near an equilibrium is about to meet it
_SHORTER = 0.7  # of the last period, for an earlier cycle to compare with
_STAYS = 0.04  # of its period, where nothing else shows that it does


@dataclass
class BranchEnds:
    """Adds to the lists of the branches, and keeps what is needed to follow each end further."""

    cycles: CycleBranches
    connections: list[tuple[Connection, Point]] = field(default_factory=list)
    long_cycles: list[tuple[str, Tip]] = field(default_factory=list)

    def explain(self, steady: SteadyBranches) -> "BranchEnds":
        if self.cycles.drive or self.cycles.setting.dynamics.delays:
            return self
        on_cycles = [
            replace(fold, kind="saddle_node_on_cycle")
            for fold, curve, point in steady.folds
            if are_on_a_cycle(curve, [point])[0]
        ]
        for tip in self.cycles.tips:
            branch = self.cycles.branches[tip.branch]
            if found := self._end_of(tip, on_cycles, branch.ends[tip.side] == Ending.ENDLESS):
                self._rename(tip, Ending[found.kind.upper()])
                self._add(replace(found, branch=tip.branch))
            elif (
                branch.ends[tip.side] == Ending.ENDLESS
                and self._is_planar(tip)
                and not self.cycles.setting.dynamics.switches
            ):
                self._rename(tip, Ending.EXPLODES)
        for found in on_cycles:
            self._add(found)
        return self

    def _rename(self, tip: Tip, end: Ending) -> None:
        first, last = (branch := self.cycles.branches[tip.branch]).ends
        ends = (first, end.value) if tip.side else (end.value, last)
        self.cycles.branches[tip.branch] = replace(branch, ends=ends)

    def _is_planar(self, tip: Tip) -> bool:
        return self.cycles.setting.is_planar(tip.curve.present)

    def _equilibria(self, units: np.ndarray, present: np.ndarray) -> list[Equilibrium]:
        """In a face, and on its edges."""
        setting = self.cycles.setting
        found = equilibria_of(setting.at(units), setting.plan, starts=64)
        return [one for one in found if not one.y[~present].any()]

    def _add(self, new: Bifurcation) -> None:
        axis, known = self.cycles.setting.axes[0], self.cycles.bifurcations
        twins = (b for b in known if b.kind == new.kind and same_place(b, new, axis))
        if not any(np.allclose(b.y, new.y, 1e-3, 0) for b in twins):
            known.append(new)

    def _sinks_toward(self, tip: Tip, y: np.ndarray) -> bool:
        """A cycle that meets a saddle on the boundary has ever deeper troughs. Others only pass."""
        branch, is_missing = self.cycles.branches[tip.branch], tip.curve.present & (y == 0)
        is_missing &= self.cycles.setting.dynamics.is_log
        if not (is_missing.any() and self.cycles.is_drawn):
            return True
        periods, lows = (own[:: -1 if tip.side else 1] for own in (branch.period, branch.low))
        shorter = np.flatnonzero(periods < _SHORTER * periods[0])
        return not shorter.size or bool((lows[0] <= lows[shorter[0]] / 2)[is_missing].any())

    def _is_entered_by_an_edge(self, saddle: Equilibrium, present: np.ndarray) -> bool:
        """One of its two manifolds then lies in that edge, so it has no loop of its own."""
        is_missing = present & (saddle.y == 0) & self.cycles.setting.dynamics.is_log
        return saddle.kind == "saddle" and bool(is_missing.any())

    def _end_of(
        self, tip: Tip, on_cycles: list[Bifurcation], is_endless: bool
    ) -> Bifurcation | None:
        setting, (_, _, curve, point) = self.cycles.setting, tip
        axis, orbit, present = setting.axes[0], curve.orbit(point.z), curve.present
        extremes = np.vstack(extremes_of(curve.shooter, [orbit], setting.values(point.z)[None]))
        nodes = to_state(setting.dynamics, orbit.nodes)[:, present]
        extent = np.ptp(extremes, axis=0)[present] + 1e-300

        def lingers_at(y: np.ndarray, share: float = 0) -> bool:
            return bool(((abs(nodes - y[present]) / extent).max(1) < _PASSES).mean() > share)

        def ending(kind: str, unit: float, y: np.ndarray) -> Bifurcation:
            value, residents = float(axis.value(unit)), setting.residents(present)
            return Bifurcation(kind, axis.name, value, y, residents, tip.branch)

        for fold in on_cycles:
            if abs(axis.unit(fold.value) - point.z[-1]) < _NEAR_IN_THE_SPAN and lingers_at(fold.y):
                return fold
        points = self._equilibria(point.z[-1:], present)
        # The saddle itself may be born only just beyond the last cycle.
        onward = np.sign(point.tangent[-1])  # at either end, the tangent points outward
        for beyond in _BEYOND if self._is_planar(tip) else ():
            unit = point.z[-1:] + onward * beyond
            there = self._equilibria(unit, present) if beyond else points
            pairs = [(one.y, one.jacobian) for one in there if one.jacobian is not None]
            for link, seed in connections_near(setting, present, pairs, unit, extremes):
                end = link.located(seed)
                is_near = end and abs(end.z[-1] - point.z[-1]) < _NEAR_IN_THE_SPAN
                if end and is_near and any(lingers_at(link.state(end.z, k)) for k in (0, -1)):
                    self.connections.append((link, end))
                    return ending(link.kind, end.z[-1], link.state(end.z))
        met = [one for one in points if one.kind in _SADDLES and lingers_at(one.y, _STAYS)]
        met = [one for one in met if self._sinks_toward(tip, one.y)]
        if self._is_planar(tip) and len(met) == 1 and self._is_entered_by_an_edge(met[0], present):
            inner = (one for one in points if one.kind in _SADDLES and one.y[present].all())
            met = [one for one in inner if lingers_at(one.y)][:1] or met * (not met[0].y.any())
        if not (is_endless and met):
            return None
        if self._is_planar(tip) and not all(one.y.any() for one in met):
            # A loop through the origin runs along both axes, and so through any saddle on them.
            reached = (one for one in points if (one.y <= (1 + _PASSES) * extremes.max(0)).all())
            met += [one for one in reached if one.kind in _SADDLES and np.count_nonzero(one.y) == 1]
        kind = "homoclinic" if len(met) == 1 else "heteroclinic"
        self.long_cycles.append((kind, tip))
        return replace(ending(kind, point.z[-1], met[0].y), period=orbit.period, approximate=True)
