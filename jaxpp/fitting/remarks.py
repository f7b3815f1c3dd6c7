"""A fit as text: its estimates, and whatever a reader must know beside them."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxpp.fitting.observation.kinds import KINDS
from jaxpp.results.base import table


def with_enough_digits(value: float, width: float, least: int) -> str:
    """So that the digits resolve a hundredth of `width`, as a date's must."""
    if not (0 < width < math.inf and 0 < abs(value) < math.inf):
        return f"{value:.{least}g}".replace("nan", "undetermined")
    digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(width)) + 3
    return f"{value:.{min(max(digits, least), 12)}g}"


def interval(low: float, high: float) -> str:
    return " to ".join(with_enough_digits(end, high - low, 4) for end in (low, high))


def _heading(fit: Any) -> str:
    kinds = fit.noise
    if isinstance(kinds, Mapping):
        kinds = " and ".join(f"{kind} ({column})" for column, kind in kinds.items())
    under = 0 if fit.detection_limits is None else (fit.observed < fit.detection_limits).sum()
    start = "equilibrium at " * bool(fit.internals.settings.get("at_equilibrium"))
    # A count just before an event at t = 0 is a rounding earlier.
    start_time = fit.t[0, 0] if abs(fit.t[0, 0]) > 1e-12 * abs(fit.t).max() else 0
    return (
        f"{fit.model.name}: fitted to {np.isfinite(fit.observed).sum()} observations"
        + f" ({under} under the limit of detection)" * bool(under)
        + f" with {kinds} noise"
        + " and process noise" * fit.process_noise
        + f", from {start}t0 = {start_time:g}"
        + f", in days since {fit.origin}" * bool(fit.origin)
    )


def _cost_name(fit: Any) -> str:
    plain = "sum of squares" if fit.errors is None else "chi-squared"
    return "deviance" if fit.kinds[0].counts else plain


def _goodness(fit: Any) -> str:
    if not fit.is_least_squares:
        later = " of the counts after the first" * bool(fit.count < np.isfinite(fit.observed).sum())
        return f"log-likelihood {fit.log_likelihood:.2f}{later}, AIC {fit.aic:.2f}"
    size = KINDS[fit.noise].spread_name
    each = fit.spread if isinstance(fit.spread, Mapping) else {"": fit.spread}
    spread = "".join(
        f", {size}{name and f'({name})'} {value:.4g}"
        for name, value in each.items()
        if value is not None
    )
    return f"{_cost_name(fit)} {fit.sum_of_squares:.8g}{spread}, AIC {fit.aic:.2f}"


def _remarks(fit: Any) -> list[str]:
    kept = fit.internals
    cost = fit.sum_of_squares if kept.cost is None else kept.cost
    is_held = any("held at its bound" in doubt for doubt in kept.doubts)
    profiled = [k for k in kept.profiled if k not in fit.unidentifiable and fit.is_least_squares]
    unchecked = ", ".join(kept.unchecked[:12]) + " and more" * (len(kept.unchecked) > 12)
    remarks = {
        **dict.fromkeys(kept.doubts, True),
        f"By profile likelihood, since they are uneven: {', '.join(profiled)}.": profiled,
        f"From the curvature alone, with no profile to confirm them: {unchecked}.": unchecked,
        f"Values of {', '.join(kept.twinned)} outside these intervals fit exactly as well, as a "
        "phase does a period later. Give bounds= to choose.": kept.twinned,
        "The fit cycles faster than the data were sampled, and they cannot tell that from a "
        "slower cycle. Unless forcing sets this pace, give the rates upper bounds.": fit.aliased,
        f"A cycle faster than the sampling fits about as well ({_cost_name(fit)} "
        f"{kept.alias_cost or 0:.6g}), and was set aside as an alias.": kept.alias_cost,
        "The fit explains under half of the data's variation. A model that suits its data so "
        "poorly can hide a better optimum; try more starts, and other seeds.": (
            cost > 0.5 * kept.baseline and not is_held
        ),
        f"The data do not determine {', '.join(fit.unidentifiable)}.": fit.unidentifiable,
        f"At a bound, where errors are unreliable: {', '.join(fit.at_bounds)}.": fit.at_bounds,
    }
    return [text for text, applies in remarks.items() if applies]


def summary(fit: Any) -> str:
    """Of a `Fit`."""
    rows = [
        (
            label,
            with_enough_digits(own["value"], own["high"] - own["low"], 6),
            f"{own['error']:.3g}",
            interval(own["low"], own["high"]),
        )
        for label, own in fit.estimates.items()
    ]
    lines = [
        _heading(fit),
        *["The optimiser did not converge, so these are no estimates."] * (not fit.converged),
        *table(("", "estimate", "std. error", "95% interval"), rows, 200),
        _goodness(fit),
        f"{fit.starts_at_best} of {fit.starts} starts reached this optimum"
        + ("." if fit.starts_at_best > 2 else ", so a better one may exist; try more starts."),
    ]
    if check := fit.particle_check:
        lines.append(
            f"On {check['counts']} counts a particle filter's log-likelihood differs by "
            f"{check['gap']:+.2f}, with an error of {check['error']:.2f}."
            if check["counts"]
            else "The counts are too exact for a particle filter to check the likelihood."
        )
    return "\n".join(lines + _remarks(fit))
