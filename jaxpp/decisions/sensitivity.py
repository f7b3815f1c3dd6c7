"""`sensitivity`: which parameters a quantity depends on most."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, Unpack

import numpy as np

from jaxpp.decisions import indices, remarks
from jaxpp.decisions.averages import averaged
from jaxpp.decisions.elasticities import WIDEST_STEP, elasticities
from jaxpp.decisions.factors import Factor, checked_factors
from jaxpp.decisions.indices import SCRAMBLINGS, Indices
from jaxpp.decisions.runs.terms import vocabulary_of
from jaxpp.decisions.runs.trials import Trials, window_for
from jaxpp.engine.ensemble import split_overrides
from jaxpp.engine.options import whole
from jaxpp.engine.quotas import require_memory
from jaxpp.engine.status import Status, count_statuses, failure_lines
from jaxpp.engine.streams import NoisyOptions, drawn_seed
from jaxpp.modeling.language.quantities import Quantity, parse_quantity
from jaxpp.modeling.model import Model, checked_model
from jaxpp.modeling.parameters import Params
from jaxpp.results.base import Result, noise_notes, table
from jaxpp.results.provenance import recorded
from jaxpp.simulation.batches import Members

_DEFAULT_REPLICATES = 200
_FEWEST, _FEWEST_WITH_PATHS, _MOST = 1024, 256, 2**15  # samples, where none are asked for
_MOST_RUNS = 2**21  # after which they are not doubled again
_AIM, _TOO_ROUGH = 0.005, 0.05  # the largest error of an index
_RUNS_AT_ONCE = 2**19
_FLAT = 100  # tolerances; a quantity that varies less shows only the solver's error
_MOST_KEPT = 2048  # points, for pictures
_MEASURES = ("first", "total", "prcc", "elasticity")


class Sensitivity(Result):
    """How a quantity depends on some uncertain parameters.

    Attributes:
        model, quantity: as they were given.
        first, total: Sobol's indices, by parameter: the share of the quantity's variance that it
            causes alone, and with all its interactions.
        prcc: its partial rank correlation with the quantity, from -1 to 1.
        elasticity: the quantity's relative change for a relative change of it, at the model's own
            values.
        errors: the standard errors of those four, by their names and then by parameter.
        names, ranges: the parameters, and their ranges or distributions in words.
        estimates, estimate_errors: all of that as arrays, of shape `(parameters, 4)`.
        value: the quantity at the model's own values.
        mean, spread: its mean and its standard deviation over the parameters.
        inputs, outputs: some of the sampled parameter values, and the quantity at each.
        runs, failed: how many runs were made, and how many of them failed.
        remarks: on failures, and on whatever else limits these numbers.
        settings: the window, the samples, the seed and the solver's options.

    Example:
        >>> import jaxpp as pp
        >>> cod = pp.Model({"N": "r*(1 - N/K)"}, params={"r": 1, "K": 50}, initial=[10])
        >>> found = pp.sensitivity(cod, "final(N)", over={"r": (1, 2), "K": (40, 60)}, t=30, seed=1)
        >>> round(found.total["K"], 2), round(found.elasticity["K"], 6)
        (1.0, 1.0)
    """

    model: Model
    quantity: str
    names: tuple[str, ...]
    ranges: tuple[str, ...]
    estimates: np.ndarray
    estimate_errors: np.ndarray
    value: float
    mean: float
    spread: float
    inputs: np.ndarray
    outputs: np.ndarray
    runs: int
    failed: int
    remarks: tuple[str, ...]
    settings: dict[str, Any]

    dims: ClassVar = {
        **dict.fromkeys(("estimates", "estimate_errors"), ("parameter", "measure")),
        "inputs": ("sample", "parameter"),
        "outputs": ("sample",),
    }
    side_dims: ClassVar = frozenset({"sample"})

    def _named(self, values: np.ndarray, measure: str) -> dict[str, float]:
        return dict(zip(self.names, values[:, _MEASURES.index(measure)].tolist()))

    @property
    def first(self) -> dict[str, float]:
        return self._named(self.estimates, "first")

    @property
    def total(self) -> dict[str, float]:
        return self._named(self.estimates, "total")

    @property
    def prcc(self) -> dict[str, float]:
        return self._named(self.estimates, "prcc")

    @property
    def elasticity(self) -> dict[str, float]:
        return self._named(self.estimates, "elasticity")

    @property
    def errors(self) -> dict[str, dict[str, float]]:
        return {measure: self._named(self.estimate_errors, measure) for measure in _MEASURES}

    def coordinates(self) -> dict[str, tuple[tuple[str, ...], Any]]:
        labels = {"parameter": self.names, "measure": _MEASURES}
        return {name: ((name,), np.array(own)) for name, own in labels.items()}

    def summary(self) -> str:
        def cell(value: float, error: float) -> str:
            shown = f"{round(value, 3) + 0:.3f}" + f" ± {error:.3f}" * bool(error >= 5e-4)
            return shown if np.isfinite(value) else "undetermined"

        rows = [
            (self.names[i], *map(cell, self.estimates[i], self.estimate_errors[i]), self.ranges[i])
            for i in np.argsort(-self.estimates[:, 1], kind="stable")
        ]
        title = (
            f"{self.model.name}: sensitivity of {self.quantity}, over "
            f"{remarks.window_text(self.settings)}, from {self.runs:,} runs"
        )
        paths = ", roughly" * (self.settings["paths"] > 1)
        sizes = (
            f"The quantity is {self.value:.5g} at the model's own values{paths}. Over the ranges "
            f"its mean is {self.mean:.5g}, and its standard deviation {self.spread:.3g}."
        )
        lines = table(("parameter", *_MEASURES, "range"), rows, 100)
        return "\n".join([title, *lines, sizes, *self.remarks, *noise_notes(self.settings)])


def _design(factors: Mapping[str, Factor], samples: int, rng: np.random.Generator) -> np.ndarray:
    """A and B, of shape (scramblings, 2, rows, parameters)."""
    from scipy.stats import qmc

    power, count = int(np.log2(samples // SCRAMBLINGS)), len(factors)
    shares = np.array(
        [qmc.Sobol(2 * count, seed=rng).random_base2(power) for _ in range(SCRAMBLINGS)]
    )
    shares = (shares + 2.0**-31).reshape(SCRAMBLINGS, -1, 2, count).swapaxes(1, 2)  # never 0
    return np.stack([one.quantile(shares[..., i]) for i, one in enumerate(factors.values())], -1)


@dataclass
class _Sampler:
    trials: Trials
    quantity: Quantity
    seeds: np.ndarray  # each scrambling has noise of its own, so that the errors hold its luck
    statuses: np.ndarray = field(default_factory=lambda: np.zeros(len(Status), int))
    stopped: int = 0

    def _at(self, points: np.ndarray, seed: int) -> np.ndarray:
        """The quantity over all the paths, and over every other one."""
        paths = self.trials(dict(zip(self.trials.names, points.T)), seed=seed)
        whole, half = (
            averaged(self.quantity, own.values, own.status == Status.OK, self.trials.window.tie)
            for own in (paths, paths.pick(np.s_[:, ::2]))
        )
        is_undefined = np.isnan(whole.samples) & (paths.status == Status.OK)
        self.statuses += count_statuses(np.where(is_undefined, Status.NON_FINITE, paths.status))
        self.stopped += int(paths.stopped.sum())
        return np.column_stack([whole.value, half.value])

    def __call__(self, design: np.ndarray) -> np.ndarray:
        """Shape (scramblings, parameters + 2, rows, 2)."""
        points, window = np.array([indices.mixed(*pair) for pair in design]), self.trials.window
        groups = points.reshape(SCRAMBLINGS if window.ensemble.streams else 1, -1, points.shape[-1])
        found = [
            self._at(some, int(seed))
            for group, seed in zip(groups, self.seeds)
            for some in np.array_split(
                group, min(1 + len(group) * window.paths // _RUNS_AT_ONCE, len(group))
            )
        ]
        return np.concatenate(found).reshape(*points.shape[:-1], 2)


def _indices(design: np.ndarray, values: np.ndarray, is_noisy: bool) -> Indices:
    """The paths' own scatter adds variance. Half of them add twice as much, which shows that."""
    inputs = design[:, :, : values.shape[2]].reshape(SCRAMBLINGS, -1, design.shape[-1])

    def of(values: np.ndarray) -> np.ndarray:
        ranks = indices.partial_rank_correlations(inputs, values[:, :2].reshape(SCRAMBLINGS, -1))
        return np.array([*indices.sobol(values), ranks])

    found = of(values[..., 0])
    if is_noisy:
        found[:, 1] = np.hypot(found[:, 1], of(values[..., 1])[:, 0] - found[:, 0])
    return Indices(*found)


def _obstacle(values: np.ndarray, rtol: float) -> str:
    """Why there are no indices, if there are none."""
    if np.isfinite(values).all(1).mean() < 0.5:
        return "Over half of the samples have a run that failed, so the indices are undetermined."
    if np.nanstd(values) <= _FLAT * min(rtol, 1e-8) * abs(np.nanmean(values)):
        return "The quantity does not vary over these ranges, so it has no indices."
    return ""


def _of_failures(statuses: np.ndarray, values: np.ndarray) -> list[str]:
    said = [f"Of the runs, {line}." for line in failure_lines(statuses)]
    if lost := 1 - np.isfinite(values).all(1).mean():
        said.append(
            f"So {lost:.1%} of the samples are left out, and the indices are biased toward values "
            "that work. pp.plot(result, 'scatter') shows where the runs fail."
        )
    return said


@recorded
def sensitivity(
    model: Model,
    quantity: str,
    *,
    over: Any = None,
    t: float | None = None,
    transient: float = 0.0,
    y0: Any = None,
    t0: float | None = None,
    params: Params | None = None,
    draws: Any = None,
    samples: int | None = None,
    **options: Unpack[NoisyOptions],
) -> Sensitivity:
    """Which parameters matter most to a quantity: Sobol's indices, rank correlations, elasticities.

    Args:
        model: a `Model`.
        quantity: as for `measure`.
        over: for each uncertain parameter a range `(low, high)`, or a `scipy.stats` distribution.
            Or a fit or a posterior, for its parameters as each is spread over its draws. They are
            taken to be independent.
        t, transient, y0, t0, params, draws: as for `measure`, but for one member.
        samples: the N of Saltelli's design, which takes N × (parameters + 2) members. It is rounded
            up to a power of 2. By default it is doubled until each index's error is under 0.005,
            within 32,768 samples and about 2 million runs.
        **options: see `NoisyOptions`. `seed` also fixes the samples. With noise or a fit, the
            quantity is a mean over `replicates` paths, 200 by default.

    Returns:
        A `Sensitivity`, with dicts by parameter: `first`, `total`, `prcc` and `elasticity`. Runs
        that fail are counted in it, and warned of.

    Method:
        Saltelli and others (2010), on eight scrambled Sobol sequences. Partial rank correlations
        are as in Marino and others (2008). Elasticities come from the variational equations, or
        where those do not hold, from differences on the same paths.

    Example:
        >>> import jaxpp as pp
        >>> model, over = pp.models.rosenzweig_macarthur, {"K": (1, 2), "m": (0.18, 0.22)}
        >>> found = pp.sensitivity(model, "mean(predator)", over=over, t=50, transient=200, seed=1)
        >>> max(found.total, key=found.total.get)
        'K'
    """
    seed = drawn_seed(options.get("seed"))
    factors, doubts = checked_factors(checked_model(model), over, params, seed)
    most = _MOST if samples is None else 2 ** (whole(samples, "samples", 64) - 1).bit_length()
    require_memory(
        100 * most * (len(factors) + 2) * len(factors), "The design", "Use fewer samples."
    )
    rng, members = np.random.default_rng(seed), Members(model, y0, params, draws)
    design, own = _design(factors, most, rng), {name: model.constants[name] for name in factors}
    near = np.outer([1 - WIDEST_STEP, 1 + WIDEST_STEP], list(own.values()))
    every = np.vstack([design.reshape(-1, len(own)), near])
    ends = dict(zip(own, np.column_stack([every.min(0), every.max(0)])))
    clock, seeded = (t0, transient, t), {**options, "seed": seed}
    window = window_for("sensitivity", members, ends, clock, seeded, _DEFAULT_REPLICATES)
    asked = parse_quantity(quantity, vocabulary_of(window.ensemble.model), "The quantity")
    trials = Trials.of(window, members, list(own), [asked])
    sampler = _Sampler(trials, asked, rng.integers(2**48, size=SCRAMBLINGS))
    first = most if samples else _FEWEST if window.paths == 1 else _FEWEST_WITH_PATHS
    values = sampler(design[:, :, : first // SCRAMBLINGS])
    while not (obstacle := _obstacle(values[..., 0], window.plan.rtol)):
        found, rows = _indices(design, values, bool(window.ensemble.streams)), values.shape[2]
        error = max(found.first[1].max(), found.total[1].max())
        if error <= _AIM or rows == design.shape[2] or 2 * sampler.statuses.sum() > _MOST_RUNS:
            break
        values = np.concatenate([values, sampler(design[:, :, rows : 2 * rows])], 2)
    doubts += _of_failures(sampler.statuses, values[..., 0])
    if obstacle:
        found, doubts = Indices(*np.full((3, 2, len(own)), np.nan)), [*doubts, obstacle]
    elif not error <= _TOO_ROUGH:
        doubts.append(
            f"An index has an error of {error:.2g}. Use more samples or replicates; or, if a few "
            "huge values make the variance, the logarithm of the quantity."
        )
    remarks.warn(doubts)
    local, sampled = elasticities(trials, asked, own), values[:, :2, :, 0]
    estimates, errors = np.array([*found, local.rows]).transpose(1, 2, 0)
    kept, known = min(_MOST_KEPT // SCRAMBLINGS, values.shape[2]), sampled[np.isfinite(sampled)]
    runs = int(sampler.statuses.sum())
    return Sensitivity(
        model=split_overrides(model, params)[0],
        quantity=quantity,
        names=tuple(own),
        ranges=tuple(factor.text for factor in factors.values()),
        estimates=estimates,
        estimate_errors=errors,
        value=local.value,
        mean=float(known.mean()) if known.size else np.nan,
        spread=float(known.std()) if known.size else np.nan,
        inputs=design[:, 0, :kept].reshape(-1, len(own)),
        outputs=sampled[:, 0, :kept].ravel(),
        runs=runs,
        failed=runs - int(sampler.statuses[Status.OK]),
        remarks=(*doubts, *local.remarks, *remarks.of_stops(sampler.stopped / runs)),
        settings=window.record()
        | window.options()
        | {"seed": seed, "samples": SCRAMBLINGS * values.shape[2]},
    )
