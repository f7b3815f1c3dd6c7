"""The search for equilibria: Newton's method from many starts in every face."""

from typing import Any

import numpy as np

from jaxpp.analysis.equilibria.faces import faces
from jaxpp.analysis.equilibria.linearization import OF_THE_FLOOR, Local, linearize
from jaxpp.engine.binding import BoundModel
from jaxpp.engine.coordinates.positions import from_logs, is_negative, to_position, to_state
from jaxpp.engine.options import Plan
from jaxpp.engine.totals import is_on
from jaxpp.modeling.dynamics import Dynamics

_GHOST = 1e-12  # of the start, and of the rates
_RARE = 1e-6  # of its own start; a root at which so few have no effect on themselves is rounding
_FAR_ABOVE = 10  # times its start
_STALLED = 1e-9  # the step that Newton's method still has to take


def is_feasible(dynamics: Dynamics, position: np.ndarray, slack: Any) -> np.ndarray:
    """Whether no density is below `-slack`, and each trait is between its extremes."""
    free = dynamics.is_log | dynamics.takes_either_sign
    feasible = (free | (position >= -slack)).all(-1) & ~is_negative(dynamics, position)
    for i, (low, high) in dynamics.traits.items():
        value = to_state(dynamics, position)[..., i]
        feasible &= (value >= low - 1e-6 * abs(low)) & (value <= high + 1e-6 * abs(high))
    return feasible


class RootSearch:
    """`roots` holds the distinct roots found so far, by face."""

    def __init__(self, bound: BoundModel, plan: Plan, rng: np.random.Generator) -> None:
        self.bound, self.plan, self.rng, self.dynamics = bound, plan, rng, bound.dynamics
        model = self.model = bound.model
        self.faces, self.species = faces(self.dynamics), self.dynamics.is_log
        self.signed = self.dynamics.takes_either_sign
        self.sets = np.array([self.dynamics.mask(own) for own in self.dynamics.sets], bool)
        self.sets = self.sets.reshape(-1, self.dynamics.size)
        self.guess = abs(np.array(model.initial or np.ones(len(self.species))))
        self.unit = float(min(self.guess.max(), 1) or 1)
        self.roots: dict[bytes, list[Local]] = {}
        empty = bound.members(np.where(self.species, -np.inf, self.guess)[None])
        rare = abs(linearize(self.dynamics, plan, empty).rates[0, self.species])
        self.intrinsic = float(rare[rare < 1e12].max(initial=0))
        start = bound.members(to_position(self.dynamics, self.guess[None]))
        rates = abs(linearize(self.dynamics, plan, start).rates[0, self.dynamics.is_species])
        pace = float(rates[rates < 1e12].max(initial=0))
        if self.intrinsic < _GHOST * pace:  # on a threshold of invasion, that rate is a rounding
            self.intrinsic = pace

    def starts(self, count: int) -> np.ndarray:
        """Log sizes: at one common scale, at scales of their own, and near what is known."""
        rng, shape = self.rng, (count, len(self.species))
        states = [
            to_state(self.dynamics, root.position)
            for face in self.roots.values()
            for root in face[:8]
        ]
        known = abs(np.array([self.guess, *states]))
        columns = [rng.choice(c[c > 0] if c.any() else [1.0], count) for c in known.T]
        picked = known[rng.integers(len(known), size=count)]
        near = np.log(np.where(picked > 0, picked, np.transpose(columns)))
        near += rng.normal(size=shape) * rng.choice([0.1, 0.5, 1.5, 4], (count, 1))
        common = rng.uniform(-14, 21, (count, 1)) + rng.normal(0, 1.5, shape)
        style = rng.choice(3, (count, 1), p=[0.7, 0.15, 0.15] if states else [0.3, 0.4, 0.3])
        apart = rng.uniform(-21, 28, shape)
        for _, own in self.dynamics.groups:  # the parts of a population are of like size
            apart[:, own] = apart[:, own[:1]] + rng.normal(0, 1.5, (count, len(own)))
        logs = np.choose(style, [near, common, apart])
        return np.where(
            self.species, logs, np.exp(logs) * np.where(self.signed, rng.choice([-1, 1], shape), 1)
        )

    def widen(self, each: int) -> bool:
        """One round of starts; whether it found something new."""
        present = np.repeat(self.faces, each, 0)
        starts = from_logs(self.dynamics, np.where(present, self.starts(len(present)), -np.inf))
        return self.from_starts(starts)

    def from_starts(self, starts: np.ndarray) -> bool:
        members, present = self.bound.members(starts), starts != -np.inf
        slide = np.arange(members.size) // 2 % (len(self.dynamics.switches or ()) + 1) - 1
        local = linearize(self.dynamics, self.plan, members, 0.0, 70, self.unit, slide)
        position = local.position = self.rounded(local.position)
        rows, new = np.flatnonzero(local.converged), False
        rows = rows[self.are_feasible(local.pick(rows)) & ~self.are_ghosts(local.pick(rows))]
        for row in rows[
            np.sort(np.unique(position[rows].astype(np.float32), axis=0, return_index=True)[1])
        ]:
            root, face = (
                local.pick(row),
                self.roots.setdefault(present[row].tobytes(), []),
            )
            if len(face) < 200 and not self.is_known(root, face):
                face.append(root)
                new = True
        return new

    def rounded(self, position: np.ndarray) -> np.ndarray:
        """With what is 0, or at a trait's extreme, exactly there."""
        position = np.where(~self.species & (abs(position) < 1e-14 * self.unit), 0, position)
        for i, top in self.dynamics.tops:
            position[abs(position[:, i] - np.log(top)) < 1e-12, i] = np.log(top)
        return position

    def are_feasible(self, roots: Local) -> np.ndarray:
        on_level = is_on(self.dynamics.level, to_state(self.dynamics, roots.position))
        return is_feasible(self.dynamics, roots.position, 0.0) & ~roots.outside & on_level

    def are_ghosts(self, roots: Local) -> np.ndarray:
        """Rounding can leave a population at 1e-17 beside an equilibrium of the face below."""
        species, columns = self.species, abs(roots.jacobian @ self.sets.T)
        rate = np.maximum(roots.scale[:, species].max(1, initial=0), self.intrinsic)[:, None]
        faint = columns[:, species].max(1, initial=0) < 1e-12 * rate
        feeds = (columns[:, ~species] > 1e-12 * roots.scale[:, ~species, None]).any(1)
        tops = np.where(self.sets, roots.position[:, None], -np.inf).max(2, initial=-np.inf)
        start = (self.sets * self.guess).max(1)
        start = np.maximum(start, _GHOST / _RARE * (self.guess.max() or 1))
        is_rare = np.isfinite(tops) & (tops < np.log(_RARE * start))
        # A rate without any terms is a line of equilibria beside the start. Far below it they have
        # rounded away, and far above it they have underflowed, as exp(-N/K) does.
        is_blank = roots.scale.max(1, keepdims=True) < 1e-12 * self.intrinsic
        is_flat = np.where(self.sets, roots.scale[:, None], 0).max(2) < OF_THE_FLOOR**0.5
        is_lost = is_blank & np.isfinite(tops) & (tops < np.log(start))
        is_lost |= (is_blank | is_flat) & (tops > np.log(_FAR_ABOVE * start))
        acts = (columns.max(1, initial=0) > OF_THE_FLOOR) | is_lost | is_rare
        # A group's stages trade at full speed however rare it is, so its size may have no effect.
        turnover = abs(roots.jacobian[:, species]).max((1, 2), initial=0)[:, None]
        left_over = 10 * abs(roots.rates * np.isfinite(roots.position)).max(1, keepdims=True)
        is_idle = columns[:, species].max(1, initial=0) < np.fmax(_GHOST * turnover, left_over)
        return (((acts & faint) | (is_rare & is_idle & (self.sets.sum(1) > 1))) & ~feeds).any(1)

    def sizes(self, root: Local) -> np.ndarray:
        return np.where(self.species, 1, abs(root.position) + 1e-3 * self.unit)

    def is_singular(self, root: Local) -> bool:
        here = np.isfinite(root.position)
        matrix = (root.jacobian * self.sizes(root))[np.ix_(here, here)]
        matrix = (
            matrix / np.maximum(np.maximum(root.scale[here], abs(matrix).sum(1)), 1e-300)[:, None]
        )
        # A rare species has a small column, though the root is well determined.
        columns = abs(matrix).max(0, initial=0)
        matrix = matrix / np.where(columns > 0, columns, 1) if here.sum() > 1 else matrix
        least = np.linalg.svd(matrix, compute_uv=False)[-1] if here.any() else np.inf
        # Newton's method stalls short of a multiple root, and gives any other all its digits.
        miss = abs(root.rates[here] / np.maximum(root.scale[here], 1e-300)).max(initial=0)
        return bool(least < 1e-5 or miss > _STALLED * least)

    def is_known(self, root: Local, face: list[Local]) -> bool:
        here = np.isfinite(root.position)
        others = np.array([other.position[here] for other in face]).reshape(len(face), here.sum())
        gap = (
            (abs(others - root.position[here]) / self.sizes(root)[here])
            .max(1, initial=0)
            .min(initial=np.inf)
        )
        return bool(gap < 1e-7 or (gap < 1e-3 and self.is_singular(root)))
