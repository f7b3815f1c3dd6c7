"""`jaxpp posterior`."""

from pathlib import Path
from typing import Annotated

import typer

from jaxpp.cli import common


def posterior(
    fit: Annotated[Path, typer.Argument(metavar="FIT", help="A JSON file that `jaxpp fit` wrote.")],
    priors: Annotated[
        list[str] | None,
        typer.Option("--prior", metavar="NAME=PRIOR", help=f"{common.DISTRIBUTIONS}."),
    ] = None,
    draws: Annotated[int, typer.Option(help="Of all chains together.")] = 2000,
    seed: Annotated[int | None, typer.Option(min=0, help="By default one is drawn.")] = None,
    out: common.Folder = common.DEFAULT_FOLDER,
    as_json: common.AsJson = False,
) -> None:
    """Draw from the posterior of a saved fit; write the draws, and a figure."""
    common.use_disk_cache()
    import jaxpp as pp

    given = {
        name: common.distribution(f"--prior {name}", text)
        for name, text in common.pairs(priors, "--prior").items()
    }
    stem = common.output_stem(out, fit.stem, "posterior")
    found = pp.posterior(pp.load(fit), given, draws, seed)
    files = [pp.save(found, stem.with_suffix(suffix)) for suffix in (".json", ".csv")]
    files.append(common.save_figure(pp.plot(found), stem.with_suffix(".png")))
    facts = {key: getattr(found, key) for key in ("ess", "rhat", "priors", "doubts", "seed")}
    intervals = {name: found.interval(name) for name in found.names}
    common.report(str(found), facts | {"intervals": intervals}, files, as_json)
