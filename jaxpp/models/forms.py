"""The other forms in which two of the papers write their systems, and the maps between them."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxpp.modeling.model import Model
from jaxpp.modeling.parameters import Params
from jaxpp.models import get


def harvested_to_nondimensional(p: Params) -> tuple[dict[str, Any], Array]:
    """Scale the parameters of `harvested_two_prey` to those of the paper's system (2).

    Args:
        p: the model's parameters, by name.

    Returns:
        The scaled parameters, and `unit` with (u, v, w) = unit * (x, y, z).

    Example:
        >>> import jaxpp as pp
        >>> scaled, unit = pp.forms.harvested_to_nondimensional(pp.models.harvested_two_prey.params)
        >>> unit.shape
        (3,)
    """
    scaled = dict(
        r=p["r"],
        s=p["s"],
        e=p["e"],
        h=p["H"] / p["r"],
        alpha1=1 / (p["K"] * p["b"]),
        alpha2=1 / (p["L"] * p["d1"]),
        beta1=p["a"] / (p["r"] * p["d2"]),
        beta2=p["c"] / (p["s"] * p["d2"]),
        gamma1=p["lambda1"] * p["a"] / (p["e"] * p["b"]),
        gamma2=p["lambda2"] * p["c"] / (p["e"] * p["d1"]),
    )
    return scaled, jnp.stack(jnp.broadcast_arrays(p["b"], p["d1"], p["d2"]), -1)


def harvested_from_nondimensional(p: Params) -> dict[str, Any]:
    """Parameters with which `harvested_two_prey` is the system (2) itself.

    Args:
        p: the parameters of the system (2), by name.

    Returns:
        Those of `harvested_two_prey`.

    Example:
        >>> import jaxpp as pp
        >>> scaled, _ = pp.forms.harvested_to_nondimensional(pp.models.harvested_two_prey.params)
        >>> pp.forms.harvested_from_nondimensional(scaled)["b"]
        1.0
    """
    a, c = p["r"] * p["beta1"], p["s"] * p["beta2"]
    return dict(
        r=p["r"],
        s=p["s"],
        e=p["e"],
        H=p["r"] * p["h"],
        K=1 / p["alpha1"],
        L=1 / p["alpha2"],
        a=a,
        c=c,
        b=1.0,
        d1=1.0,
        d2=1.0,
        lambda1=p["e"] * p["gamma1"] / a,
        lambda2=p["e"] * p["gamma2"] / c,
    )


def _nondimensional_growth(t: Array, state: Array, p: Params) -> tuple[Array, ...]:
    u, v, w = state
    return (
        p["r"] * (1 - p["alpha1"] * u - p["beta1"] * w / (1 + u) - p["h"]),
        p["s"] * (1 - p["alpha2"] * v - p["beta2"] * w / (1 + v + w)),
        p["e"] * (p["gamma1"] * u / (1 + u) + p["gamma2"] * v / (1 + v + w) - 1),
    )


def harvested_nondimensional(model: Model | None = None) -> Model:
    """The system (2) that corresponds to a `harvested_two_prey` model, with its start.

    Args:
        model: by default the built-in one.

    Returns:
        A `Model`.

    Example:
        >>> import jaxpp as pp
        >>> pp.forms.harvested_nondimensional().species
        ('u', 'v', 'w')
    """
    model = model or get("harvested_two_prey")
    params, unit = harvested_to_nondimensional(model.constants)
    start = unit * jnp.array(model.initial)
    return Model(
        _nondimensional_growth,
        species=("u", "v", "w"),
        params=params,
        initial=start,
        name="harvested_nondimensional",
    )


def _system_2_growth(t: Array, state: Array, p: Params) -> tuple[Array, ...]:
    X, Y, Z = state
    on_x, on_y = p["A1"] / (p["B1"] + X), p["A2"] / (p["B2"] + Y + Z)
    return (
        p["R1"] * (1 - X / p["K1"]) - on_x * Z,
        p["R2"] * (1 - (Y / p["K2"]) ** p["beta"]) - on_y * Z,
        p["E1"] * on_x * X + p["E2"] * on_y * Y - p["D"],
    )


def richards_system_2(**params: Any) -> Model:
    """The Richards paper's dimensional system (2). The paper gives no values; these are ours.

    Args:
        **params: values in place of ours.

    Returns:
        A `Model`.

    Example:
        >>> import jaxpp as pp
        >>> pp.forms.richards_system_2(beta=1).species
        ('X', 'Y', 'Z')
    """
    values = dict(
        R1=1, R2=0.8, K1=3, K2=2, A1=1, A2=0.9, B1=1, B2=0.6, E1=0.2, E2=0.3, D=0.1, beta=2
    )
    model = Model(
        _system_2_growth,
        species=("X", "Y", "Z"),
        params=values,
        initial=(1, 1, 1),
        name="richards_system_2",
    )
    return model.with_params(params)


def richards_system_3(system_2: Model) -> tuple[Model, Array, float]:
    """Scale the Richards paper's system (2) to its system (3).

    Args:
        system_2: a result of `richards_system_2`.

    Returns:
        The `Model`, `unit` and `clock`, where (x, y, z) = unit * (X, Y, Z) and t = clock * T.

    Example:
        >>> import jaxpp as pp
        >>> model, unit, clock = pp.forms.richards_system_3(pp.forms.richards_system_2())
        >>> float(clock)
        0.8
    """
    p = system_2.constants
    clock, area = p["R1"] * p["R2"], p["K1"] * p["K2"]
    scaled = dict(
        a=1 / p["R2"],
        b=1 / p["R1"],
        p=p["A1"] * area / (clock * p["B1"]),
        q=p["A2"] * area / (clock * p["B2"]),
        b1=p["K1"] / p["B1"],
        b2=p["K2"] / p["B2"],
        b3=area / p["B2"],
        eps1=p["E1"] / p["K2"],
        eps2=p["E2"] / p["K1"],
        d=p["D"] / clock,
        beta=p["beta"],
        alpha=0,
        xi=0,
        c1=0,
        c2=0,
    )
    unit = 1 / jnp.array([p["K1"], p["K2"], area])
    return (
        get("richards_two_prey")
        .with_params(scaled)
        .with_initial(unit * jnp.array(system_2.initial)),
        unit,
        clock,
    )


def richards_curve(t: Any, start: Any, rate: Any, capacity: Any, exponent: Any) -> Array:
    """The Richards paper's equation (1): the solution of N' = r N (1 - (N/K)^b).

    Args:
        t, start: the times, and N at time 0.
        rate, capacity, exponent: r, K and b.

    Returns:
        N at those times. The arguments broadcast.

    Example:
        >>> import jaxpp as pp
        >>> round(float(pp.forms.richards_curve(50, 1.0, 1, 10, 2)), 6)
        10.0
    """
    return capacity * (
        1 - jnp.exp(-exponent * rate * t) * (1 - (start / capacity) ** -exponent)
    ) ** (-1 / exponent)
