"""`jaxpp bifurcations` and `jaxpp portrait`: the figures and tables of a paper."""

import enum
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxpp.cli import common
from jaxpp.errors import InputError


class Format(enum.StrEnum):
    png = "png"
    pdf = "pdf"
    svg = "svg"


FigureFormat = Annotated[Format, typer.Option("--format", help="Of the figures.")]
Width = Annotated[str | None, typer.Option(help="For print: column, page, or inches.")]
Labels = Annotated[
    list[str] | None,
    typer.Option(
        "--label", metavar="NAME=TEXT", help="Text for a name in the figures; repeatable."
    ),
]


def _spans(texts: list[str] | None, what: str) -> dict[str, tuple[float, ...]]:
    spans = {}
    for name, text in common.pairs(texts, what).items():
        spans[name] = tuple(common.number(part, name) for part in text.split(":"))
        if len(spans[name]) != 2:
            raise InputError(f"{name}={text} must have the form {name}=LOW:HIGH.")
    if len(spans) != len(texts or ()):
        raise InputError(f"{what} of one name is given twice.")
    return spans


def _listed(text: str | None) -> list[str] | None:
    return None if text is None else [part.strip() for part in text.split(",")]


def _look(width: str | None, labels: list[str] | None) -> dict[str, Any]:
    """Checked before the work, so that a slip in them loses none."""
    from jaxpp.plots import printing

    inches = width if width is None or width.isalpha() else common.number(width, "--width")
    look = {"width": inches, "labels": common.pairs(labels, "--label")}
    with printing.on_a_page(**look):
        return look


def _tables(result: Any, stem: Path) -> list[Path]:
    from jaxpp.modeling.text import write_text

    files = []
    for name in (name for name, columns in result.tables().items() if columns):
        files.append(result.to_csv(f"{stem}-{name}.csv", name))
        if name not in ("branches", "curves"):
            files.append(Path(f"{stem}-{name}.tex"))
            write_text(files[-1], result.to_latex(name) + "\n")
    return files


def bifurcations(
    name: common.ModelName,
    ranges: Annotated[
        list[str], typer.Argument(metavar="NAME=LOW:HIGH...", help="One or two parameters.")
    ],
    scenario: common.ScenarioName = None,
    settings: common.Settings = None,
    kinds: Annotated[
        str | None, typer.Option(metavar="KIND,...", help="Only these curves, or equilibria.")
    ] = None,
    figure_format: FigureFormat = Format.png,
    width: Width = None,
    labels: Labels = None,
    out: common.Folder = common.DEFAULT_FOLDER,
    as_json: common.AsJson = False,
    backend: common.Backend = None,
) -> None:
    """The bifurcation diagram in one parameter or two, with its tables and its regions."""
    import jaxpp as pp
    from jaxpp.plots.curves import MOST_PORTRAITS

    model, spans = common.find_model(name, scenario, settings), _spans(ranges, "The range")
    if len(spans) > 2 or (kinds and len(spans) == 1):
        raise InputError("Give one parameter or two; --kinds is for the curves of two.")
    look, stem = (
        _look(width, labels),
        common.output_stem(out, model.name, scenario, *spans, "diagram"),
    )
    result: Any
    if len(spans) == 1:
        result = pp.continuation(model, *next(iter(spans.items())), backend=backend)
        facts = {"bifurcations": result.bifurcations}
    else:
        result = pp.bifurcation_curves(model, spans, kinds=_listed(kinds), backend=backend)
        regions = [{"values": one.values, "attractors": one.outcome} for one in result.regions]
        facts = {"curves": result.curves, "points": result.points, "regions": regions}
    files = [pp.save(result, f"{stem}.json"), *_tables(result, stem)]
    files.append(common.save_figure(pp.plot(result, **look), Path(f"{stem}.{figure_format}")))
    if 0 < len(getattr(result, "regions", ())) <= MOST_PORTRAITS:
        figure = pp.plot(result, "regions", **look)
        files.append(common.save_figure(figure, Path(f"{stem}-regions.{figure_format}")))
    facts |= {"remarks": result.remarks, "backend": result.backend}
    common.report(str(result), facts, files, as_json)


def portrait(
    name: common.ModelName,
    scenario: common.ScenarioName = None,
    settings: common.Settings = None,
    window: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=LOW:HIGH", help="A variable's range; repeatable."),
    ] = None,
    species: Annotated[str | None, typer.Option(metavar="X,Y", help="The two to show.")] = None,
    hold: Annotated[
        list[str] | None, typer.Option(metavar="NAME=VALUE", help="Another variable; repeatable.")
    ] = None,
    layers: Annotated[str | None, typer.Option(metavar="LAYER,...", help="Only these.")] = None,
    log: Annotated[bool, typer.Option("--log", help="Logarithmic axes.")] = False,
    figure_format: FigureFormat = Format.png,
    width: Width = None,
    labels: Labels = None,
    out: common.Folder = common.DEFAULT_FOLDER,
    as_json: common.AsJson = False,
    backend: common.Backend = None,
) -> None:
    """The phase portrait, and the table of equilibria."""
    import jaxpp as pp

    model = common.find_model(name, scenario, settings, needs_start=False)
    look, stem = _look(width, labels), common.output_stem(out, model.name, scenario, "portrait")
    result = pp.portrait(
        model,
        window=_spans(window, "--window"),
        species=_listed(species),
        held={key: common.number(text, key) for key, text in common.pairs(hold, "--hold").items()},
        layers=_listed(layers),
        log=log,
        backend=backend,
    )
    files = [pp.save(result, f"{stem}.json"), *_tables(result.equilibria, stem)]
    files.append(common.save_figure(pp.plot(result, **look), Path(f"{stem}.{figure_format}")))
    cycles = [{"period": one.period, "stable": one.stable} for one in result.cycles]
    facts = {"equilibria": result.equilibria.items, "cycles": cycles, "remarks": result.remarks}
    common.report(str(result), facts | {"backend": result.backend}, files, as_json)
