"""`jaxpp fit`."""

import re
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxpp.cli import common, reading
from jaxpp.cli.reading import text
from jaxpp.errors import InputError


def fit(
    name: common.ModelName,
    data: Annotated[
        list[Path],
        typer.Argument(metavar="DATA...", help="CSV, TSV, text or xlsx; several are replicates."),
    ],
    scenario: common.ScenarioName = None,
    settings: common.Settings = None,
    free: Annotated[list[str] | None, text("Parameters to fit; all by default.", "A,B")] = None,
    observe: Annotated[
        list[str] | None, text("Pair a species or an expression with a column.", "SPECIES=COLUMN")
    ] = None,
    noise: Annotated[
        list[str] | None,
        text("lognormal (the default), normal, poisson or negative_binomial.", "[SPECIES=]KIND"),
    ] = None,
    process_noise: Annotated[
        bool, typer.Option("--process-noise", help="Fit the model's own [noise] too.")
    ] = False,
    detection_limit: Annotated[
        list[str] | None, text("A value under it is known only to be under it.", "[SPECIES=]LIMIT")
    ] = None,
    before_events: Annotated[
        bool, typer.Option("--before-events", help="Counts were made just before any event.")
    ] = False,
    held_back: Annotated[
        int, typer.Option(min=0, metavar="N", help="Check forecasts of the last N counts.")
    ] = 0,
    bounds: Annotated[
        list[str] | None, text("Limits; leave a side empty for none.", "NAME=LOW:HIGH")
    ] = None,
    y0: Annotated[
        list[str] | None,
        text(
            "A known start: one, one for each series, or a column. Or: equilibrium.", "SPECIES=A,B"
        ),
    ] = None,
    t0: Annotated[
        str | None, text("The time or date of the start; or one for each series.")
    ] = None,
    known: Annotated[
        list[str] | None, text("A parameter's column, or its value in each series.", "NAME=COLUMN")
    ] = None,
    separate: Annotated[
        list[str] | None,
        text("Fitted for each series, or each value of a column.", "NAME[=COLUMN]"),
    ] = None,
    events: Annotated[
        list[str] | None, text("For each series in turn, a file of [[events]], or none.", "FILE")
    ] = None,
    spread: Annotated[str, text("The columns' noise size: shared or separate.")] = "shared",
    errors: Annotated[
        list[str] | None, text("Known standard errors: a number or a column.", "[SPECIES=]ERROR")
    ] = None,
    forecast: Annotated[str | None, text("Carry the fit on to this time or date.", "TIME")] = None,
    zeros: Annotated[str | None, text("Under lognormal noise: drop, or a value for them.")] = None,
    profile: Annotated[
        bool, typer.Option("--profile", help="Add profile-likelihood intervals.")
    ] = False,
    bootstrap: Annotated[
        int, typer.Option(min=0, max=100_000, metavar="N", help="Add intervals from N refits.")
    ] = 0,
    starts: Annotated[
        int, typer.Option(min=1, max=100_000, help="Size of each round of the search.")
    ] = 24,
    seed: Annotated[int, text("Seed of the search.")] = 0,
    time: reading.Time = None,
    columns: reading.Columns = None,
    where: reading.Where = None,
    by: reading.By = None,
    split: reading.Split = None,
    repeats: reading.Repeats = None,
    dates: reading.Dates = None,
    century: reading.Century = None,
    decimal: reading.Decimal = None,
    separator: reading.Separator = None,
    header: reading.Header = None,
    sheet: reading.Sheet = None,
    encoding: reading.Encoding = None,
    missing: reading.Missing = None,
    across: reading.Across = None,
    step: reading.Step = None,
    out: common.Folder = common.DEFAULT_FOLDER,
    as_json: common.AsJson = False,
    backend: common.Backend = None,
) -> None:
    """Fit a model to time series; write a figure, JSON, a table and the fitted model file."""
    import numpy as np

    import jaxpp as pp
    from jaxpp.fitting.remarks import interval
    from jaxpp.results.base import table

    model = common.find_model(name, scenario, settings, needs_start=False)
    given = dict(
        time=time, columns=columns, where=where, by=by, split=split, repeats=repeats, dates=dates,
        century=century, decimal=decimal, separator=separator, header=header, sheet=sheet,
        encoding=encoding, missing=missing, across=across, step=step,
        censored=bool(detection_limit),
    )  # fmt: skip
    pairing, sizes = common.pairs(observe, "--observe"), _by_column(errors, "--errors")
    at_equilibrium = y0 == ["equilibrium"]
    starting, given_values = (
        {key: _values(value) for key, value in common.pairs(texts, flag).items()}
        for texts, flag in ((None if at_equilibrium else y0, "--y0"), (known, "--known"))
    )
    in_columns = {key: value for key, value in given_values.items() if isinstance(value, str)}
    named = [*(sizes.values() if isinstance(sizes, dict) else [sizes]), *in_columns.values()]
    needed = [*(pairing.values() or model.species), *(k for k in named if isinstance(k, str))]
    found = [reading.series_in(path, given, needed) for path in data]
    stem = common.output_stem(out, model.name, data[0].stem, "fit")
    result = pp.fit(
        model,
        _named(data, found, bool(split)),
        _listed(free) if free else None,
        pairing or None,
        _by_column(noise, "--noise") or "lognormal",
        y0="equilibrium" if at_equilibrium else starting or None,
        t0=t0 and _times(t0),
        params={key: value for key, value in given_values.items() if key not in in_columns},
        known=in_columns,
        separate={
            k.strip(): by.strip() or None
            for k, _, by in (x.partition("=") for x in _listed(separate))
        },
        events=[_events(name) for name in events] if events else None,
        spread=spread,
        errors=sizes,
        bounds={key: _limits(key, span) for key, span in common.pairs(bounds, "--bounds").items()},
        zeros=zeros if zeros in (None, "drop") else common.number(str(zeros), "--zeros"),
        detection_limit=_by_column(detection_limit, "--detection-limit"),
        before_events=before_events,
        process_noise=process_noise,
        starts=starts,
        seed=seed,
        backend=backend,
    )
    more: dict[str, Any] = {"profile": result.profile()} if profile else {}
    if bootstrap:
        more["bootstrap"] = {
            k: np.quantile(v[~np.isnan(v)] if np.isfinite(v).any() else v, [0.025, 0.975])
            for k, v in result.bootstrap(bootstrap, seed).items()
        }
    notes = (note for own in found for series in own.values() for note in series.notes)
    lines = [*dict.fromkeys(notes), str(result)]
    for method, intervals in more.items():
        lines += table(
            ("", f"95% {method} interval"),
            [(k, interval(a, b)) for k, (a, b) in intervals.items()],
            200,
        )
    files = [pp.save(result, stem.with_suffix(suffix)) for suffix in (".json", ".csv")]
    until = None if forecast is None else _times(forecast)
    if until is not None:
        more["forecast"] = [result.forecast(until, series=i) for i in range(len(result.t))]
        for number, band in enumerate(more["forecast"]):
            lines.append(f"Forecast of series {number}. {band}")
            files.append(pp.save(band, Path(f"{stem}-forecast-{number}.csv")))
    if held_back:
        more["held_back"] = check = pp.check_forecasts(result, held_back, seed=seed)
        lines.append(str(check))
        files.append(pp.save(check, Path(f"{stem}-held-back.csv")))
        files.append(common.save_figure(pp.plot(check), Path(f"{stem}-held-back.png")))
    files += [
        pp.save(result.model, stem.with_suffix(".toml")),
        common.save_figure(pp.plot(result, until=until), stem.with_suffix(".png")),
    ]
    shown = (
        "params y0 t0 sum_of_squares standard_errors converged noise spread log_likelihood aic "
        "aicc estimates unidentifiable at_bounds aliased starts starts_at_best "
        "series_names origin process_noise particle_check"
    )
    common.report(
        "\n".join(lines),
        {key: getattr(result, key) for key in shown.split()}
        | more
        | {"doubts": result.internals.doubts},
        files,
        as_json,
    )


def _named(paths: list[Path], found: list[dict[str, Any]], split: bool) -> Any:
    """The series by name; as a list, if their names do not tell them apart."""
    pairs = [
        (f"{path.stem}, {name}" if split and len(paths) > 1 else name, series)
        for path, own in zip(paths, found)
        for name, series in own.items()
    ]
    return dict(pairs) if len(dict(pairs)) == len(pairs) else [series for _, series in pairs]


def _listed(texts: list[str] | None) -> list[str]:
    return [part.strip() for given in texts or () for part in given.split(",") if part.strip()]


def _values(given: str) -> Any:
    """A number or a list of them; any other text names a column."""
    try:
        numbers = [common.number(part, "A value") for part in given.strip("[]").split(",")]
    except InputError:
        return given
    return numbers if len(numbers) > 1 else numbers[0]


def _times(given: str) -> Any:
    parts = [
        part if re.match(r"\d{4}-\d\d-", part) else common.number(part, "A time")
        for part in _listed([given]) or [given]
    ]
    return parts if len(parts) > 1 else parts[0]


def _by_column(texts: list[str] | None, flag: str) -> Any:
    """One value for all columns, or a dict."""
    if texts and not any("=" in text for text in texts):
        return _values(texts[-1])
    return {key: _values(value) for key, value in common.pairs(texts, flag).items()} or None


def _events(name: str) -> list[Any]:
    from jaxpp.modeling.language.files import read_events

    return [] if name == "none" else read_events(name)


def _limits(name: str, text: str) -> list[float | None]:
    if text.count(":") != 1:
        raise InputError(f"--bounds {name}={text} must have the form {name}=LOW:HIGH.")
    return [common.number(end, name) if end.strip() else None for end in text.split(":")]
