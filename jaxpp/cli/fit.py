"""`jaxpp fit`."""

import contextlib
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxpp.cli import common
from jaxpp.errors import InputError


def _text(help: str, metavar: str | None = None) -> Any:
    return typer.Option(help=help, metavar=metavar)


def fit(
    name: common.ModelName,
    data: Annotated[
        list[Path],
        typer.Argument(metavar="DATA...", help="CSV, TSV, text or xlsx; several are replicates."),
    ],
    scenario: common.ScenarioName = None,
    settings: common.Settings = None,
    free: Annotated[list[str] | None, _text("Parameters to fit; all by default.", "A,B")] = None,
    observe: Annotated[
        list[str] | None, _text("Pair a species with a column.", "SPECIES=COLUMN")
    ] = None,
    noise: Annotated[str, _text("lognormal, normal, poisson or negative_binomial.")] = "lognormal",
    bounds: Annotated[
        list[str] | None, _text("Limits; leave a side empty for none.", "NAME=LOW:HIGH")
    ] = None,
    zeros: Annotated[str | None, _text("Under lognormal noise: drop, or a value for them.")] = None,
    profile: Annotated[
        bool, typer.Option("--profile", help="Add profile-likelihood intervals.")
    ] = False,
    bootstrap: Annotated[
        int, typer.Option(min=0, max=100_000, metavar="N", help="Add intervals from N refits.")
    ] = 0,
    starts: Annotated[
        int, typer.Option(min=1, max=100_000, help="Size of each round of the search.")
    ] = 24,
    seed: Annotated[int, _text("Seed of the search.")] = 0,
    time: Annotated[str | None, _text("The time column.", "COLUMN")] = None,
    columns: Annotated[list[str] | None, _text("A column to read; repeatable.", "COLUMN")] = None,
    where: Annotated[list[str] | None, _text("Keep matching rows.", "COLUMN=VALUE")] = None,
    by: Annotated[
        str | None, _text("Long format: the column that names the species.", "COLUMN")
    ] = None,
    repeats: Annotated[str | None, _text("Rows at one time: keep or mean.")] = None,
    dates: Annotated[str | None, _text("Order in dates: dmy, mdy or ymd.")] = None,
    decimal: Annotated[str | None, _text("The decimal mark.")] = None,
    separator: Annotated[str | None, _text("The character between cells.")] = None,
    header: Annotated[int | None, _text("The header's line; 0 for none.", "LINE")] = None,
    sheet: Annotated[str | None, _text("The sheet of a workbook.")] = None,
    encoding: Annotated[str | None, _text("The text's encoding.")] = None,
    missing: Annotated[list[str] | None, _text("Another spelling of a missing value.")] = None,
    out: common.Folder = common.DEFAULT_FOLDER,
    as_json: common.AsJson = False,
    backend: common.Backend = None,
) -> None:
    """Fit a model to time series; write a figure, JSON, a table and the fitted model file."""
    import numpy as np

    import jaxpp as pp
    from jaxpp.results.base import table

    model = common.find_model(name, scenario, settings, needs_start=False)
    reading: dict[str, Any] = dict(
        time=_position_or_name(time),
        where=common.pairs(where, "--where"),
        by=by,
        repeats=repeats,
        dates=dates,
        decimal=decimal,
        separator=separator,
        header=header,
        sheet=sheet,
        encoding=encoding,
        missing=missing or (),
    )
    pairing = common.pairs(observe, "--observe")
    needed = list(pairing.values() or model.species)
    series = [_read(path, columns, needed, reading) for path in data]
    stem = common.output_stem(out, model.name, data[0].stem, "fit")
    result = pp.fit(
        model,
        series,
        [part.strip() for text in free for part in text.split(",") if part.strip()]
        if free
        else None,
        pairing or None,
        noise,
        bounds={key: _limits(key, text) for key, text in common.pairs(bounds, "--bounds").items()},
        zeros=zeros if zeros in (None, "drop") else common.number(str(zeros), "--zeros"),
        starts=starts,
        seed=seed,
        backend=backend,
    )
    more: dict[str, Any] = {"profile": result.profile()} if profile else {}
    if bootstrap:
        more["bootstrap"] = {
            k: np.nanquantile(v, [0.025, 0.975])
            for k, v in result.bootstrap(bootstrap, seed).items()
        }
    lines = [str(result)]
    for method, intervals in more.items():
        lines += table(
            ("", f"95% {method} interval"),
            [
                (k, f"{a:.4g} to {b:.4g}".replace("nan", "undetermined"))
                for k, (a, b) in intervals.items()
            ],
            200,
        )
    files = [pp.save(result, stem.with_suffix(suffix)) for suffix in (".json", ".csv")]
    files += [
        pp.save(result.model, stem.with_suffix(".toml")),
        common.save_figure(pp.plot(result), stem.with_suffix(".png")),
    ]
    shown = (
        "params y0 t0 sum_of_squares standard_errors converged noise spread log_likelihood aic "
        "estimates unidentifiable at_bounds aliased starts starts_at_best"
    )
    common.report(
        "\n".join(lines),
        {key: getattr(result, key) for key in shown.split()} | more,
        files,
        as_json,
    )


def _read(path: Path, columns: list[str] | None, needed: list[str], reading: dict[str, Any]) -> Any:
    """The file's series. Bad cells in columns that the fit does not use are no obstacle."""
    import jaxpp as pp

    try:
        return pp.read_series(path, columns=columns or None, **reading)
    except InputError:
        # A position in --observe counts among all the measurements, so it needs them all.
        if not columns and not any(map(str.isdecimal, needed)):
            with contextlib.suppress(pp.JaxppError):
                return pp.read_series(path, columns=needed, **reading)
        raise


def _position_or_name(text: str | None) -> int | str | None:
    return int(text) if text is not None and text.isdecimal() else text


def _limits(name: str, text: str) -> list[float | None]:
    if text.count(":") != 1:
        raise InputError(f"--bounds {name}={text} must have the form {name}=LOW:HIGH.")
    return [common.number(end, name) if end.strip() else None for end in text.split(":")]
