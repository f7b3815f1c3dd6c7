"""Why a branch stops. Each text follows "it", as in "at 0.3 it turns negative"."""

import enum


class Ending(enum.StrEnum):
    END_OF_SPAN = "reached the end of the span"
    MEETS_FACE = "meets a face, where a species vanishes"
    CLOSES = "closes on itself"
    BORN_AT_HOPF = "is born at a Hopf point"
    BORN_AT_DOUBLING = "is born at a period doubling"
    SHRINKS = "shrinks to an equilibrium at a Hopf point"
    HALVES = "joins the cycle of half its period"
    NEGATIVE = "turns negative"
    LEAVES_DOMAIN = "leaves the domain"
    OUT_OF_RANGE = "leaves the range of densities"
    ENDLESS = "has a period that grows without bound"
    EXPLODES = "was left where its period grows steeply (as a canard's does)"
    HOMOCLINIC = "ends on a homoclinic orbit, where its period grows without bound"
    HETEROCLINIC = "ends on a heteroclinic cycle, where its period grows without bound"
    SADDLE_NODE_ON_CYCLE = "ends on a saddle-node, where its period grows without bound"
    MEETS_SADDLE_NODE = "ends where its saddle meets a node"
    LEAVES_THE_CYCLE = "ends where the saddle-node leaves the cycle"
    RESONANCE = "ends at a strong resonance, where its multipliers turn real"
    NO_FREQUENCY = "ends where its frequency vanishes"
    AT_A_POINT = "ends at a point of codimension two"
    LOST = "could not be followed further"
    MANY_EVENTS = "was stopped after too many bifurcations"
    MANY_STEPS = "was stopped after too many steps"
    UNBOUNDED = "grows without bound"
    NEUTRAL = "is one of a family of neutral cycles"
    TOO_DEEP = "comes closer to the boundary than can be followed"


# These need no remark.
USUAL = frozenset(
    {
        Ending.END_OF_SPAN, Ending.MEETS_FACE, Ending.CLOSES, Ending.BORN_AT_HOPF,
        Ending.BORN_AT_DOUBLING, Ending.SHRINKS, Ending.HALVES, Ending.NEGATIVE,
        Ending.LEAVES_DOMAIN, Ending.HOMOCLINIC, Ending.HETEROCLINIC, Ending.SADDLE_NODE_ON_CYCLE,
        Ending.MEETS_SADDLE_NODE, Ending.LEAVES_THE_CYCLE, Ending.RESONANCE, Ending.NO_FREQUENCY,
        Ending.AT_A_POINT,
    }
)  # fmt: skip
