"""Functional responses (prey eaten per predator and time) and per-capita growth laws.

Each is a pure function that broadcasts over its arguments. Divide a response by the prey's
density to get the prey's per-capita loss per predator.
"""

import jax.numpy as jnp
from jax import Array

Number = Array | float


def holling_1(prey: Number, attack: Number) -> Number:
    """Linear intake: a x.

    Args:
        prey, attack: the prey's density x, and the attack rate a.

    Returns:
        The prey that one predator eats in a unit of time.

    Example:
        >>> import jaxpp as pp
        >>> pp.responses.holling_1(4, 0.5)
        2.0
    """
    return attack * prey


def holling_2(prey: Number, attack: Number, handling: Number) -> Number:
    """Saturating intake: a x / (1 + a h x), after Holling (1959).

    Args:
        prey, attack, handling: the prey's density x, the attack rate a, and the handling time h.

    Returns:
        The prey that one predator eats in a unit of time.

    Example:
        >>> import jaxpp as pp
        >>> pp.responses.holling_2(4, 0.5, 1.5)
        0.5
    """
    return attack * prey / (1 + attack * handling * prey)


def holling_3(prey: Number, attack: Number, handling: Number, exponent: Number = 2) -> Number:
    """Sigmoid intake: a x^k / (1 + a h x^k).

    Args:
        prey, attack, handling: the prey's density x, the attack rate a, and the handling time h.
        exponent: Hill's k.

    Returns:
        The prey that one predator eats in a unit of time.

    Example:
        >>> import jaxpp as pp
        >>> pp.responses.holling_3(2, 0.5, 1.5)
        0.5
    """
    return holling_2(prey**exponent, attack, handling)


def beddington_deangelis(
    prey: Number, predator: Number, attack: Number, handling: Number, interference: Number
) -> Number:
    """Saturating intake of predators that hinder each other: a x / (1 + a h x + c y).

    Args:
        prey, predator: the densities x and y.
        attack, handling, interference: the attack rate a, the handling time h, and c.

    Returns:
        The prey that one predator eats in a unit of time.

    Example:
        >>> import jaxpp as pp
        >>> pp.responses.beddington_deangelis(4, 2, 0.5, 1.5, 2)
        0.25
    """
    return attack * prey / (1 + attack * handling * prey + interference * predator)


def ratio_dependent(prey: Number, predator: Number, attack: Number, handling: Number) -> Number:
    """Intake set by the prey per predator: a x / (y + a h x), and 0 where both are absent.

    Args:
        prey, predator: the densities x and y.
        attack, handling: the attack rate a, and the handling time h.

    Returns:
        The prey that one predator eats in a unit of time.

    Example:
        >>> import jaxpp as pp
        >>> float(pp.responses.ratio_dependent(4, 1, 0.5, 1.5))
        0.5
    """
    total = predator + attack * handling * prey
    return attack * prey / jnp.where(total == 0, 1, total)


def logistic(density: Number, rate: Number, capacity: Number) -> Number:
    """Logistic growth: r (1 - x/K).

    Args:
        density, rate, capacity: x, r and K.

    Returns:
        The growth rate per head.

    Example:
        >>> import jaxpp as pp
        >>> pp.responses.logistic(25, 2, 100)
        1.5
    """
    return rate * (1 - density / capacity)


def richards(density: Number, rate: Number, capacity: Number, exponent: Number) -> Number:
    """Richards's growth, also called theta-logistic: r (1 - (x/K)^b).

    Args:
        density, rate, capacity, exponent: x, r, K and b.

    Returns:
        The growth rate per head.

    Example:
        >>> import jaxpp as pp
        >>> pp.responses.richards(50, 2, 100, 2)
        1.5
    """
    return rate * (1 - (density / capacity) ** exponent)


def gompertz(density: Number, rate: Number, capacity: Number) -> Number:
    """Gompertz's growth: r ln(K/x).

    Args:
        density, rate, capacity: x, r and K.

    Returns:
        The growth rate per head.

    Example:
        >>> import jaxpp as pp
        >>> round(float(pp.responses.gompertz(50, 1, 100)), 4)
        0.6931
    """
    return rate * (jnp.log(capacity) - jnp.log(density))


def allee(density: Number, rate: Number, capacity: Number, threshold: Number) -> Number:
    """Growth with a strong Allee effect: r (1 - x/K) (x/A - 1), which is negative below A.

    Args:
        density, rate, capacity, threshold: x, r, K and A.

    Returns:
        The growth rate per head.

    Example:
        >>> import jaxpp as pp
        >>> pp.responses.allee(5, 1, 100, 10)
        -0.475
    """
    return logistic(density, rate, capacity) * (density / threshold - 1)
