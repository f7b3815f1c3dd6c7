"""The reasons for a verdict, each with its sentence."""

import enum
from typing import NamedTuple

import numpy as np

PERMANENT, NOT_PERMANENT, UNDETERMINED = "permanent", "not permanent", "undetermined"


class Reason(enum.Enum):
    """Each is a verdict and a text, whose gaps `about` fills."""

    ALL_REPLENISHED = (
        PERMANENT,
        "Every variable is replenished at zero, or held by a total, and all runs stayed bounded.",
    )
    ALL_INVADED = (
        PERMANENT,
        "Wherever some species are missing, one of them can invade, and all runs stayed bounded. "
        "The closest call is {where}, with {rates}.",
    )
    LOOPS_REPEL = (
        PERMANENT,
        "Wherever some species are missing, one of them can invade, and all runs stayed bounded. "
        "Where communities replace each other in a circle, the gains outweigh the losses. The "
        "closest call is {where}, with {rates}.",
    )
    DRAINED = (
        NOT_PERMANENT,
        "The equations go on removing {who} at zero density, as a fixed quota does, so a small "
        "enough population is wiped out in finite time.",
    )
    ENDS = (
        NOT_PERMANENT,
        "The loss per head of {who} has no bound when it is rare, as under a square-root response "
        "or a quota, so a small enough population is wiped out in finite time.",
    )
    DRAIN_NOT_SEEN = (
        UNDETERMINED,
        "The equations go on removing {who} at zero density, but no run shows it reach zero: "
        "what removes it may vanish with it. Rewrite the model in the ratio of the two, such as "
        "a load per host.",
    )
    CANNOT_INVADE = (
        NOT_PERMANENT,
        "{who} cannot invade {where} ({rates}), so some starts with every species present lose "
        "{them}.",
    )
    UNBOUNDED = (
        NOT_PERMANENT,
        "Densities grow without bound from some starts with every species present, and "
        "permanence needs them to stay bounded.",
    )
    LOOP_ATTRACTS = (
        NOT_PERMANENT,
        "The communities {who} replace each other in a heteroclinic cycle that attracts: each can "
        "be invaded, but the losses outweigh the gains, so every round takes the rare species "
        "lower.",
    )
    DIES_OUT = (
        NOT_PERMANENT,
        "From some starts with every species present, the density of {who} falls to zero at a "
        "steady exponential rate.",
    )
    CHANCE_ENDS = (
        NOT_PERMANENT,
        "The noise of {who} is demographic, so it can take a population to 0, where it stays. "
        "pp.extinction_risk says how soon.",
    )
    THROWN_ACROSS = (
        UNDETERMINED,
        "The noise of {who} goes on at zero density, and so takes it below zero. Make the noise "
        "vanish there, as sigma*x does, or list what is no population under signed.",
    )
    PARTLY_DEMOGRAPHIC = (
        UNDETERMINED,
        "The noise of {who} is demographic, so a rare group has no invasion rate, and no run has "
        "shown its loss. Use pp.extinction_risk.",
    )
    NOT_MIXED = (
        UNDETERMINED,
        "Nothing can invade {where}, but in the time allowed the runs do not show that this state "
        "lasts, or that the noise never leads from it to another.",
    )
    LOSS_NOT_SEEN = (
        UNDETERMINED,
        "Two findings contradict each other. {who} should be unable to invade {where} ({rates}), "
        "which attracts; but in every run that started beside it, there was a recovery.",
    )
    RECOVERY_NOT_SEEN = (
        UNDETERMINED,
        "Two findings contradict each other. Every boundary set that was found can be invaded; but "
        "the run from {start}, beside one of them, loses {who}.",
    )
    MAY_BE_DRAINED = (
        UNDETERMINED,
        "It cannot be read from the equations whether they go on removing {who} at zero density. "
        "If they do not, give the model by its growth rates.",
    )
    INEXACT = (
        UNDETERMINED,
        "The equation of {who} loses its digits at low densities, which are what a verdict rests "
        "on. Write the sum that cancels there by its series.",
    )
    UNREAD = (
        UNDETERMINED,
        "Every boundary set can be invaded, but the program is opaque for {who}, which may hold a "
        "population that is lost. Declare the populations with groups.",
    )
    TURNS_NEGATIVE = (
        UNDETERMINED,
        "The equations can take {who} below zero, so no invasion rate says whether that is lost. "
        "Correct them, or list what is no population under signed or traits.",
    )
    TOTALS_DRIFT = (
        UNDETERMINED,
        "The model conserves {what} only once its forcing has died away, and the verdict depends "
        "on that total. Make the parameters constant, and give totals_from.",
    )
    ALL_LEAVE = (UNDETERMINED, "No start with every species present stays in the model's domain.")
    ALL_SIGNED = (
        UNDETERMINED,
        "No variable is a species: they pass through zero and change sign, so permanence has no "
        "meaning here.",
    )
    NO_SPECIES = (
        UNDETERMINED,
        "No variable is a species or in a group, so there are no invasion rates to decide by.",
    )
    BOUNDARY_FAILED = (
        UNDETERMINED,
        "With only {who} present, trajectories {failed}. The test for permanence needs bounded "
        "motion on the whole boundary.",
    )
    DEPENDS_ON_RATIOS = (
        UNDETERMINED,
        "Near {where} the growth rates depend on the ratios of the rare species, and not all "
        "ratios let them recover.",
    )
    LOOP_UNDECIDED = (
        UNDETERMINED,
        "Some communities replace each other in a circle (a heteroclinic cycle), and the invasion "
        "rates do not show that it repels or that it attracts.",
    )
    RATE_NEAR_ZERO = (
        UNDETERMINED,
        "The deciding rate, that of {who} invading {where}, is {rate}, which cannot be told from "
        "zero.",
    )
    RATE_UNDECIDED = (
        UNDETERMINED,
        "The deciding rate, that of {who} invading {where}, is {rate}, which does not settle the "
        "question.",
    )
    INTERIOR_FAILED = (
        UNDETERMINED,
        "Every boundary set can be invaded, but some interior trajectories {failed}.",
    )
    KEPT_RISING = (
        UNDETERMINED,
        "Every boundary set can be invaded, but {who} kept rising to the end of the runs, so the "
        "densities may be unbounded.",
    )

    def about(self, witness: np.ndarray | None = None, **details: str) -> "Finding":
        verdict, text = self.value
        return Finding(self, verdict, text.format(**details), witness)


class Finding(NamedTuple):
    reason: Reason
    verdict: str
    text: str
    witness: np.ndarray | None = None
