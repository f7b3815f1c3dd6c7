"""A GPU's own figures, and what follows from them for a launch."""

from typing import NamedTuple

import numpy as np

from jaxpp.compiler.resumable import WARP

_MOST_WARPS_IN_A_BLOCK = 4  # so many fit the registers, however many each thread takes
_SCHEDULERS = 4  # of a multiprocessor
_LATENCY = 4  # cycles until a lone warp can use a result
_CPU_HERTZ = 3e9  # a core is taken to do one vector operation in each cycle


class Card(NamedTuple):
    name: str
    capability: tuple[int, int]
    multiprocessors: int
    resident_threads: int  # on each multiprocessor, at most
    resident_blocks: int
    hertz: float
    float64_slowdown: int  # against float32


def threads_in_a_block(card: Card, members: int) -> int:
    """The smallest block that can fill each multiprocessor with its share of the members.

    A block stays on one multiprocessor, and holds its place until its slowest member is done. So
    small blocks spread a small launch, and the only reason for a larger one is the limit on how
    many blocks a multiprocessor holds.
    """
    resident = min(members / card.multiprocessors, card.resident_threads)
    warps = 1
    while warps < _MOST_WARPS_IN_A_BLOCK and warps * WARP * card.resident_blocks < resident:
        warps *= 2
    return warps * WARP


def fewest_members(card: Card, dtype: np.dtype, cpu_lanes: int) -> int:
    """How many members the CPU's lanes finish while the GPU finishes one.

    A launch that does not fill the card takes as long as a lone warp, whatever its size. That warp
    waits for each result, or for the float64 units where those are scarce.
    """
    slowdown = card.float64_slowdown if dtype == np.float64 else 1
    cycles = max(_LATENCY, slowdown / _SCHEDULERS)
    return max(round(cpu_lanes * cycles * _CPU_HERTZ / card.hertz), WARP)
