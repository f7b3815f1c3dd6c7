"""The models of a web."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxpp.communities.web import Web
from jaxpp.engine.options import positive, whole
from jaxpp.errors import InputError
from jaxpp.modeling import webs
from jaxpp.modeling.model import Model
from jaxpp.modeling.parameters import finite_numbers, is_rule
from jaxpp.modeling.webs import LINKS, WebEquations


def _checked(web: Any) -> Web:
    if not isinstance(web, Web):
        raise InputError(
            f"Expected a Web, not {type(web).__name__}. Use pp.webs.Web(eats), pp.webs.niche or "
            "pp.webs.read."
        )
    return web


def _model(name: str, web: Web, arrays: Mapping[str, Any], others: Mapping[str, Any]) -> Model:
    """`arrays` may have the batch's axes in front. The `others` are the same for all members."""
    tails = {key: (len(web.names),) * (2 if key == LINKS else 1) for key in arrays}
    try:
        shape = np.broadcast_shapes(*(v.shape[: -len(tails[k])] for k, v in arrays.items()))
    except ValueError:
        raise InputError(
            f"The values do not broadcast against the batch of {web.shape} webs. For every "
            "combination, add an axis, as in Z=values[:, None]."
        ) from None
    spread = {key: np.broadcast_to(value, shape + tails[key]) for key, value in arrays.items()}
    first = {key: value[(0,) * len(shape)] for key, value in spread.items()}
    model = Model(
        WebEquations(name),
        species=web.names,
        params={**others, **first},
        initial=np.full(len(web.names), webs.USUAL_START),
        name=f"{name} web".replace("lotka_volterra", "Lotka-Volterra"),
    )
    return model.as_batch(
        {k: v for k, v in spread.items() if shape and arrays[k].ndim > len(tails[k])}
    )


def _for_each(value: Any, name: str, web: Web) -> Any:
    """One value for all species, or one for each."""
    if is_rule(value):
        return value
    if isinstance(value, Mapping):
        if value.keys() != set(web.names):
            raise InputError(f"{name} must have a value for each species, and for no other.")
        value = [value[species] for species in web.names]
    if (array := finite_numbers(value, name)).shape not in ((), (len(web.names),)):
        raise InputError(
            f"{name} must be one number, or one for each species. To sweep it, give the run "
            f"params={{{name!r}: values}}."
        )
    return array


def bioenergetic(
    web: Web,
    Z: Any = 10,
    h: Any = 2,
    c: Any = 0,
    B0: Any = 0.5,
    K: Any = 1,
    ax: Any = 0.314,
    y: Any = 8,
) -> Model:
    """The bioenergetic model of a web, in which all rates follow from body masses.

    Args:
        web: a `Web`, or a batch of them.
        Z: how much heavier each trophic level is than the last, unless the web has its own masses.
            An array of values broadcasts against the batch.
        h: the Hill exponent: 1 for Holling's type II, and 2 for his type III.
        c: the interference between consumers.
        B0: the biomass of food at which they are half satiated.
        K: each producer's capacity.
        ax: the metabolic rate of a consumer as light as the lightest producer: 0.314 for
            invertebrates, and 0.88 for ectothermic vertebrates. It broadcasts like `Z`.
        y: the highest rate of eating, over the metabolic rate: 8 and 4 for those two.

    Returns:
        A `Model` of biomasses that start at 0.5, batched like the web. Its unit of time is the one
        in which the lightest producer grows by a factor e. `h`, `c`, `B0`, `K` and `y` stay
        parameters, beside the arrays `links`, `r`, `x`, `e` and `w`.

    Method:
        Yodzis and Innes (1992), as Brose, Williams and Martinez (2006) have it for webs.

    Example:
        >>> import jaxpp as pp
        >>> pair = pp.webs.Web([[0, 0], [1, 0]], names=["plant", "grazer"])
        >>> pp.simulate(pp.webs.bioenergetic(pair), t=2000).y.round(3).tolist()
        [0.189, 0.391]
    """
    web = _checked(web)
    given = {k: _for_each(v, k, web) for k, v in dict(h=h, c=c, B0=B0, K=K, y=y).items()}
    webs.require_sensible("bioenergetic", given)
    if web.mass is not None and np.any(finite_numbers(Z, "Z") != 10):
        raise InputError(
            "This web has its own body masses, so Z would do nothing. Leave it out, or take the "
            "web without them: pp.webs.Web(web.eats, web.names)."
        )
    try:
        rates = webs.bioenergetic_parameters(web.eats, web.names, web.mass, Z, ax)
    except ValueError as error:
        if isinstance(error, InputError):
            raise
        raise InputError(
            f"Z and ax do not broadcast against the batch of {web.shape} webs. For every "
            "combination, add an axis, as in Z=values[:, None]."
        ) from None
    arrays = {key: rates[key] for key in ("r", "x", "e", "w")} | {LINKS: web.eats.view(np.uint8)}
    return _model("bioenergetic", web, arrays, given)


def lotka_volterra(
    web: Web,
    attack: Any = 1,
    e: Any = 0.1,
    r: Any = None,
    s: Any = None,
    spread: float = 0,
    seed: int | None = None,
) -> Model:
    """The generalised Lotka-Volterra model of a web.

    A species grows per head at r - s B, plus e times what it eats, less what eats it. Along a
    link, each consumer eats `attack` times the density of its prey.

    Args:
        web: a `Web`, or a batch of them.
        attack: one rate for all links, or a matrix like the web's `eats`.
        e: the share of what is eaten that becomes the consumer's growth.
        r: each species' growth when alone and rare; by default 1 for producers, and else -0.01.
        s: how each limits itself; by default 1 for producers, and else 0.1.
        spread: the standard deviation of a random term in the logarithm of each link's rate.
        seed: of those terms.

    Returns:
        A `Model` of densities that start at 0.5, batched like the web. Its parameters are `r`, `s`,
        `e`, and the attack rates as `links`.

    Example:
        >>> import jaxpp as pp
        >>> pair = pp.webs.Web([[0, 0], [1, 0]])
        >>> pp.simulate(pp.webs.lotka_volterra(pair, s=[1, 0]), t=5000).y.round(3).tolist()
        [0.1, 0.9]
    """
    web = _checked(web)
    arrays, attack = webs.lotka_volterra_parameters(web.eats), finite_numbers(attack, "attack")
    if attack.shape[-2:] not in ((), web.eats.shape[-2:]) or (attack < 0).any():
        raise InputError("attack must be one rate of 0 or more, or a matrix like the web's eats.")
    try:
        links = web.eats * attack
        for name, value in {"r": r, "s": s}.items():
            if value is not None:
                own = _for_each(value, name, web) if isinstance(value, Mapping) else value
                arrays[name] = finite_numbers(own, name) * np.ones(len(web.names))
    except ValueError as error:
        if isinstance(error, InputError):
            raise
        raise InputError("attack, r and s must each fit the web's batch and its species.") from None
    if spread := positive(spread, "spread", or_zero=True):
        rng = np.random.default_rng(None if seed is None else whole(seed, "seed", 0))
        links[links > 0] *= rng.lognormal(0, spread, np.count_nonzero(links))
    arrays = {"r": arrays["r"], "s": arrays["s"], LINKS: links}
    return _model("lotka_volterra", web, arrays, {"e": _for_each(e, "e", web)})
