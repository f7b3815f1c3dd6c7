"""The cycle that a member has settled on, closed by the method for its model's kind."""

from jaxpp.analysis.cycles import delayed
from jaxpp.analysis.cycles.cycle import Cycle, shot_from
from jaxpp.analysis.cycles.shooting import Shooter
from jaxpp.analysis.settling.ends import Ends


def settled_cycle(shooter: Shooter, end: Ends, drive: float | None) -> Cycle | None:
    """The cycle of the survivors, from one member's entry in what `settle` returned."""
    return (delayed.settled if shooter.dynamics.delays else shot_from)(shooter, end, drive)
