"""One design's draws, put to jaxpp in two styles and compared with the reference."""

import itertools
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxpp as pp
from experiments.pairs import designs, reference, writing
from experiments.pairs.designs import END, TIMES, Design, Draw
from experiments.pairs.writing import Style
from jaxpp.engine.ensemble import members_of
from jaxpp.engine.options import exact_plan
from jaxpp.engine.sensitivities import Sensitive
from jaxpp.fitting.trajectories import Observed, path

RIGHT, UNDETERMINED, WRONG, UNCHECKED = "right", "undetermined", "wrong", "without a reference"
_CLOSE = 2e-5  # in a logarithm, at a tolerance of 1e-9
_SHORT = np.array([3.7])  # the run that derivatives are taken over
_NUDGE = 1e-5
_BY_XLA = 23  # one design in so many also runs there, and through `solve`


class Outcome(NamedTuple):
    design: int
    draw: int
    word: str
    why: str = ""


class _Case(NamedTuple):
    """A draw in one style."""

    design: Design
    draw: Draw
    style: Style
    units: tuple[float, float]
    model: pp.Model

    @property
    def order(self) -> list[int]:
        return [self.model.index(name) for name in self.design.variables]

    @property
    def scales(self) -> np.ndarray:
        return np.array([self.style.unit(name, self.units) for name in self.design.variables])

    @property
    def start(self) -> np.ndarray:
        return self.model.ordered(
            {k: v * self.style.unit(k, self.units) for k, v in self.draw.start.items()}
        )

    @property
    def is_plain(self) -> bool:
        """Whether everything is present and common, and nothing is left to chance."""
        return min(self.draw.start.values()) > 0.1 and "noise" not in self.design.features


def _other_style(design: Design, number: int, rng: np.random.Generator) -> Style:
    unit = float(rng.choice([1e-3, 1 / 12, 365.25, 86400]))
    unit = designs.STEPS_IN_A_UNIT if "maps" in design.features else unit
    return Style(
        time_unit=unit,
        origin=float(rng.choice([0, 1990, 1990 * unit])),
        is_reversed=True,
        per_capita=writing.can_be_per_capita(design),
        in_python=bool(rng.integers(2)) and "lags" not in design.features,
        idle=str(rng.choice([name for name in designs.IDLE if name not in design.features])),
        backend="xla" if number % _BY_XLA == 0 else "auto",
    )


def _trajectory(case: _Case, right: reference.Path) -> tuple[Any, Iterator[tuple[str, str]]]:
    style = case.style
    run = pp.simulate(
        case.model, case.start, style.clock(TIMES), t0=style.origin, rtol=1e-9, seed=1,
        backend=style.backend,
    )  # fmt: skip

    def faults() -> Iterator[tuple[str, str]]:
        if not run.ok:
            yield UNDETERMINED, pp.Status(int(run.status)).name
            return
        with np.errstate(all="ignore"):
            logs, exact = run.log_y[:, case.order] - np.log(case.scales), np.log(right.y)
            error = np.where(logs == exact, 0, abs(logs - exact))
            # A supplied variable is exact down to a share of its start, and a stage of its group.
            roles = np.array([case.model.structure()["roles"][k] for k in case.design.variables])
            error[(roles == "supplied") & (abs(np.exp(logs) - right.y) < 1e-12)] = 0
            for members in case.model.groups.values():
                own = np.isin(case.design.variables, members)
                total = right.y[:, own].sum(1, keepdims=True)
                error[own & (abs(np.exp(logs) - right.y) < 1e-18 * total)] = 0
        if not error.max() < _CLOSE:
            time, place = np.argwhere(~(error < _CLOSE))[0]
            name = case.design.variables[place]
            yield (
                WRONG,
                f"log {name}({TIMES[time]}) is {logs[time, place]}, not {exact[time, place]}",
            )
        if "thresholds" in case.design.features:
            times = (run.events.times[0] - style.origin) / style.time_unit
            count, first = run.events.counts[0], right.culls[: len(times)]
            if count != len(right.culls) or not np.allclose(times[: len(first)], first, 0, 1e-3):
                yield (
                    WRONG,
                    f"{count} culls from {times[:4]}, not {len(right.culls)} from {first[:4]}",
                )

    return run, faults()


def _logs_with(case: _Case, name: str, factor: float) -> np.ndarray:
    values, start = dict(case.draw.values), dict(case.draw.start)
    (values if name in values else start)[name] *= factor
    return np.log(reference.path_of(case.design, Draw(values, start), _SHORT).y[0])


def _differences(case: _Case, name: str) -> np.ndarray | None:
    """By the logarithm of a parameter or a start. None where there is a kink or a jump."""
    low, here, high = (_logs_with(case, name, np.exp(k * _NUDGE)) for k in (-1, 0, 1))
    is_smooth = abs(high - 2 * here + low).max() < 3e-4 * _NUDGE
    return (high - low) / (2 * _NUDGE) if is_smooth else None


def _by_the_fit_kernel(case: _Case, name: str) -> np.ndarray:
    model, style = case.model, case.style
    dynamics = model.dynamics(
        {k: np.array([v, 1.3 * v]) for k, v in model.constants.items()}
    ).plain()
    logs, start = dynamics.is_species, case.start
    members = members_of(model, np.where(logs, np.log(start), start)[None])
    direction = {k: np.array([v * (k == name)]) for k, v in model.constants.items()}
    own = (style.clock(np.array([[0, *_SHORT]])), np.zeros((1, len(start))), direction)
    system = Sensitive(dynamics, Observed(dynamics))
    end, slope = path(system, exact_plan({}, 1e-10), members, own, np.int32(2)).values[0, 1]
    return np.where(logs, slope, slope / end)[case.order]


def _by_solve(case: _Case, name: str) -> np.ndarray:
    def logs(value: Any) -> Any:
        end, t0 = case.style.clock(_SHORT[0]), case.style.origin
        return pp.solve(case.model, case.start, end, {name: value}, t0=t0, rtol=1e-10).log_y

    value = case.model.params[name]
    return np.asarray(jax.jvp(logs, (value,), (value,))[1])[case.order]


def _gradient(case: _Case, rng: np.random.Generator) -> Iterator[tuple[str, str]]:
    own = {"seasons": "period", "pulses": "tau", "thresholds": "limit", "sliding": "level"}
    own = {} if "maps" in case.design.features else own | {"lags": "lag"}
    name = str(rng.choice(["r", "H", *(own[k] for k in sorted(case.design.features & own.keys()))]))
    if case.is_plain and (right := _differences(case, name)) is not None:
        found = (_by_solve if case.style.backend == "xla" else _by_the_fit_kernel)(case, name)
        if not np.allclose(found, right, 1e-3, 1e-4):
            yield (
                _word_for(found),
                f"by {name}: {found}, not {right}",
            )


def _volume(case: _Case) -> Iterator[tuple[str, str]]:
    """The exponents add up to the growth of a volume, in logarithms but for species that drift."""
    design, start = case.design, case.draw.start
    is_smooth = design.features <= {"seasons", "tables", "pulses", "thresholds", "traits"}
    starts_later = "pulses" in design.features and (design.acts_at_start or design.releases)
    if not (case.is_plain and is_smooth) or starts_later:
        return
    columns = [_differences(case, name) for name in design.variables]
    if any(column is None for column in columns):
        return
    growth = _logs_with(case, "N", 1) - np.log([start[name] for name in design.variables])
    drifts = np.array(list(itertools.product((0, 1), repeat=len(growth)))) @ growth
    right = (np.linalg.slogdet(np.array(columns))[1] + drifts) / _SHORT[0]
    found = pp.lyapunov(case.model, case.start, _SHORT[0], transient=0).exponents.sum()
    if not abs(found - right).min() < 2e-4:
        yield _word_for(found), f"the exponents sum to {found}, not to one of {right}"


def _invasion(case: _Case) -> Iterator[tuple[str, str]]:
    """An absent predator's rate is that of a very rare one."""
    design, (values, start) = case.design, case.draw
    is_released = "pulses" in design.features and values["dose"]
    if start["P"] or is_released or not design.features.isdisjoint({"noise", "stages"}):
        return
    rare, times = Draw(values, start | {"P": 1e-100}), np.array([10.1, END + 0.1])
    y = reference.path_of(design._replace(acts_at_start=False), rare, times).y
    right = np.diff(np.log(y[:, design.variables.index("P")]))[0] / (END - 10)
    unit = case.style.time_unit
    rates = (
        pp.invasion_rates(case.model, case.start, (END - 10) * unit, transient=10.1 * unit).rates
        * unit
    )
    if not abs((found := rates[case.model.index("P")]) - right) < 1e-5:
        yield _word_for(found), f"the invasion rate is {found}, not {right}"


def _word_for(found: Any) -> str:
    return WRONG if np.isfinite(found).all() else UNDETERMINED


def _faults(plain: _Case, other: _Case, rng: np.random.Generator) -> Iterator[tuple[str, str]]:
    right, fates = reference.path_of(plain.design, plain.draw, TIMES), []
    for case in (plain, other):
        run, faults = _trajectory(case, right)
        fates.append(run.fate[case.order])
        yield from ((word, f"{why}, in {case.units} and {case.style}") for word, why in faults)
    if any({a, b} == {pp.Fate.DYING, pp.Fate.PERSISTING} for a, b in zip(*fates)):
        yield WRONG, f"the fates {fates[0]} become {fates[1]}"
    yield from _gradient(other if other.style.backend == "xla" else plain, rng)
    yield from _volume(plain)
    yield from _invasion(plain)


def trial(number: int, draws: int, only: int | None = None) -> list[Outcome]:
    """For each of so many draws of the design with that number, the worst that was found."""
    design, outcomes = designs.design_of(number), []
    plain = Style(time_unit=designs.STEPS_IN_A_UNIT if "maps" in design.features else 1.0)
    styles = (plain, _other_style(design, number, np.random.default_rng(number)))
    models: dict[Style, pp.Model] = {}
    for index in range(draws) if only is None else [only]:
        rng = np.random.default_rng([number, index])
        draw, cases = designs.drawn(design, rng), []
        with warnings.catch_warnings(action="ignore"):
            for style in styles:
                prey = 10.0 ** rng.integers(-9, 13)
                units = (prey, float(np.clip(prey * 10.0 ** rng.integers(-6, 3), 1e-9, 1e12)))
                values = style.values(draw, units)
                models[style] = models.get(style) or writing.model_of(design, style, values)
                cases.append(_Case(design, draw, style, units, models[style].with_params(values)))
            try:
                faults = list(_faults(cases[0], cases[1], rng))
            except reference.NoReferenceError as error:
                faults = [(UNCHECKED, str(error))]
        word, why = max(faults, key=lambda fault: fault[0] == WRONG, default=(RIGHT, ""))
        outcomes.append(Outcome(number, index, word, why and f"{design}: {why}"))
    return outcomes
