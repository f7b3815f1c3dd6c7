"""Functional responses (prey eaten per predator and time) and per-capita growth laws.

Each is a pure function that broadcasts over its arguments. Divide a response by the prey's
density to get the prey's per-capita loss per predator.
"""

import jax.numpy as jnp
from jax import Array

Number = Array | float


def holling_1(prey: Number, attack: Number) -> Number:
    """Linear intake: a x."""
    return attack * prey


def holling_2(prey: Number, attack: Number, handling: Number) -> Number:
    """Saturating intake: a x / (1 + a h x)."""
    return attack * prey / (1 + attack * handling * prey)


def holling_3(prey: Number, attack: Number, handling: Number, exponent: Number = 2) -> Number:
    """Sigmoid intake: a x^k / (1 + a h x^k)."""
    return holling_2(prey**exponent, attack, handling)


def beddington_deangelis(
    prey: Number, predator: Number, attack: Number, handling: Number, interference: Number
) -> Number:
    """Saturating intake of predators that hinder each other: a x / (1 + a h x + c y)."""
    return attack * prey / (1 + attack * handling * prey + interference * predator)


def ratio_dependent(prey: Number, predator: Number, attack: Number, handling: Number) -> Number:
    """Intake set by the prey per predator: a x / (y + a h x), and 0 where both are absent."""
    total = predator + attack * handling * prey
    return attack * prey / jnp.where(total == 0, 1, total)


def logistic(density: Number, rate: Number, capacity: Number) -> Number:
    """r (1 - x/K)."""
    return rate * (1 - density / capacity)


def richards(density: Number, rate: Number, capacity: Number, exponent: Number) -> Number:
    """r (1 - (x/K)^b), also called theta-logistic."""
    return rate * (1 - (density / capacity) ** exponent)


def gompertz(density: Number, rate: Number, capacity: Number) -> Number:
    """r ln(K/x)."""
    return rate * (jnp.log(capacity) - jnp.log(density))


def allee(density: Number, rate: Number, capacity: Number, threshold: Number) -> Number:
    """r (1 - x/K) (x/A - 1): decline below the threshold A."""
    return logistic(density, rate, capacity) * (density / threshold - 1)
