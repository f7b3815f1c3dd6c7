"""Groups: the smallest sets of variables whose common zero is invariant (minimal siphons).

Sets are bits of an integer here.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence

from jaxpp.modeling.dynamics import Group

_EVERY_WAY_UP_TO = 32  # variables; in a larger model, one group for each of them is enough
_MOST_TRIALS = 64


def bits(variables: Iterable[int]) -> int:
    return sum(1 << int(i) for i in set(variables))


def variables_in(chosen: int) -> Iterator[int]:
    while chosen:
        yield (chosen & -chosen).bit_length() - 1
        chosen &= chosen - 1


class Siphons:
    """`vanishes(i, rare)` says whether the inflow of variable i does, as the set `rare` does."""

    def __init__(
        self, vanishes: Callable[[int, int], bool], supports: Sequence[int], species: int, fed: int
    ) -> None:
        self.vanishes, self.species, self.fed = vanishes, species, fed
        self.feeds = [
            bits(j for j in variables_in(fed) if supports[j] >> i & 1) for i in range(len(supports))
        ]

    def largest(self, within: int, doubtful: int | None = None, needed: int = 0) -> int:
        """The largest siphon inside a set, or 0 if that lacks a `needed` variable."""
        doubtful = within if doubtful is None else doubtful
        while doubtful := doubtful & within & self.fed:
            i = next(variables_in(doubtful))
            doubtful &= ~(1 << i)
            if not self.vanishes(i, within):
                if needed >> i & 1:
                    return 0
                within, doubtful = within & ~(1 << i), doubtful | self.feeds[i]
        return within if within & needed == needed else 0

    def smallest(self, i: int, siphon: int) -> int:
        """A siphon inside this one that holds i, and from which nothing can be left out."""
        needed = 1 << i
        for j in (*variables_in(siphon & self.species), *variables_in(siphon & self.fed)):
            if (siphon & ~needed) >> j & 1:
                smaller = self.largest(siphon & ~(1 << j), self.feeds[j], needed)
                siphon, needed = (smaller, needed) if smaller else (siphon, needed | 1 << j)
        return siphon

    def around(self, i: int, everything: int, trials: int) -> set[int]:
        """Another way to starve a variable must leave out part of each that is known."""
        found, waiting, tried = set[int](), [everything], set[int]()
        while waiting and len(tried) < trials:
            if (within := waiting.pop(0)) not in tried:
                tried.add(within)
                found.add(siphon := self.smallest(i, within))
                for j in variables_in(siphon & ~(1 << i)) if trials > 1 else ():
                    smaller = self.largest(within & ~(1 << j), self.feeds[j], 1 << i)
                    waiting += [smaller] * bool(smaller)
        return found

    def groups(self, gain: Callable[[int, int], float]) -> tuple[Group, ...]:
        """Those of several variables, the smallest first.

        A variable belongs to the siphons that hold no smaller one. If there is none, as for the
        healthy hosts of a disease, it belongs to one that is made of it and of groups. Offspring
        need both their parents and their parents' food, and are counted with the parents: those
        that `gain(these, from_those)` most from the other choices.
        """
        everything, ways = self.largest(self.species | self.fed), dict[int, set[int]]()
        trials = _MOST_TRIALS if len(self.feeds) <= _EVERY_WAY_UP_TO else 1
        for i in variables_in(everything & self.fed):
            like = [s for found in ways.values() for s in found if s >> i & 1] * (trials == 1)
            same = like and not like[0] & self.species and self._is_minimal(like[0], i)
            ways[i] = {like[0]} if same else self.around(i, everything, trials)
        every = sorted(set().union(*ways.values()), key=lambda s: (s.bit_count(), s))
        homes: dict[int, list[int]] = {i: [1 << i] for i in variables_in(self.species)}
        minimal = [
            s for s in every if not s & self.species and not any(o != s == s | o for o in every)
        ]
        for siphon in minimal:
            for i in variables_in(siphon):
                homes.setdefault(i, []).append(siphon)
        while left := {i: found for i, found in ways.items() if i not in homes}:
            # A group is made of whole groups, so the smallest are settled first.
            fitting = {
                i: [s for s in found if _is_made_of(s, homes, ways)] for i, found in left.items()
            }
            if not any(fitting.values()):
                break
            i = min(
                (i for i in left if fitting[i]), key=lambda i: min(map(int.bit_count, fitting[i]))
            )
            union = bits(j for s in fitting[i] for j in variables_in(s))
            best = max(
                fitting[i], key=lambda s: (gain(s & ~(1 << i), union & ~s), -s.bit_count(), -s)
            )
            homes |= {j: [best] for j in variables_in(best) if j not in homes}
        groups = (
            Group(
                tuple(variables_in(siphon)),
                tuple(i for i in variables_in(siphon) if siphon in homes.get(i, ())),
            )
            for siphon in every
        )
        return tuple(group for group in groups if group.own)

    def _is_minimal(self, siphon: int, i: int) -> bool:
        """Whether a siphon that was found for an earlier variable is a smallest one for i too."""
        first = next(variables_in(siphon))
        return first == i or not self.largest(siphon & ~(1 << first), self.feeds[first], 1 << i)


def _is_made_of(siphon: int, homes: dict[int, list[int]], ways: dict[int, set[int]]) -> bool:
    """Whether each variable has a group inside the siphon, or could have the siphon as its own."""
    return all(
        any(home | siphon == siphon for home in homes[i]) if i in homes else siphon in ways[i]
        for i in variables_in(siphon)
    )
