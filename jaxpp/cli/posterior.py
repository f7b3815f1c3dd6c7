"""`jaxpp posterior`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from jaxpp.cli import common
from jaxpp.errors import InputError

_FORMS = "normal:MEAN:DEVIATION, lognormal:MEDIAN:FACTOR or uniform:LOW:HIGH"


def posterior(
    fit: Annotated[Path, typer.Argument(metavar="FIT", help="A JSON file that `jaxpp fit` wrote.")],
    priors: Annotated[
        list[str] | None, typer.Option("--prior", metavar="NAME=PRIOR", help=f"{_FORMS}.")
    ] = None,
    draws: Annotated[int, typer.Option(help="Of all chains together.")] = 2000,
    seed: Annotated[int | None, typer.Option(min=0, help="By default one is drawn.")] = None,
    out: common.Folder = common.DEFAULT_FOLDER,
    as_json: common.AsJson = False,
) -> None:
    """Draw from the posterior of a saved fit; write the draws, and a figure."""
    common.use_disk_cache()
    import jaxpp as pp

    given = {name: _prior(name, text) for name, text in common.pairs(priors, "--prior").items()}
    stem = common.output_stem(out, fit.stem, "posterior")
    found = pp.posterior(pp.load(fit), given, draws, seed)
    files = [pp.save(found, stem.with_suffix(suffix)) for suffix in (".json", ".csv")]
    files.append(common.save_figure(pp.plot(found), stem.with_suffix(".png")))
    facts = {key: getattr(found, key) for key in ("ess", "rhat", "priors", "doubts", "seed")}
    intervals = {name: found.interval(name) for name in found.names}
    common.report(str(found), facts | {"intervals": intervals}, files, as_json)


def _prior(name: str, text: str) -> Any:
    import math

    from scipy import stats

    kind, *numbers = text.split(":")
    if len(numbers) == 2:
        a, b = (common.number(number, f"The prior of {name}") for number in numbers)
        if kind == "normal" and b > 0:
            return stats.norm(a, b)
        if kind == "lognormal" and a > 0 and b > 1:
            return stats.lognorm(math.log(b), scale=a)
        if kind == "uniform" and a < b:
            return stats.uniform(a, b - a)
    raise InputError(
        f"--prior {name}={text[:60]} must be {_FORMS}, with a positive deviation, a factor "
        "above 1, or LOW below HIGH."
    )
