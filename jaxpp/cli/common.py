"""What the commands share: their options, finding the model, and writing output."""

import contextlib
import hashlib
import json
import os
import re
import tempfile
import unicodedata
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxpp.errors import FileError, InputError, UnknownNameError
from jaxpp.modeling.text import is_device

if TYPE_CHECKING:
    from jaxpp.modeling.model import Model

ModelName = Annotated[
    str, typer.Argument(metavar="MODEL", help="A built-in name, a model file, or a web's links.")
]
ScenarioName = Annotated[
    str | None, typer.Option("--scenario", metavar="NAME", help="A worked example of the model.")
]
Settings = Annotated[
    list[str] | None,
    typer.Option(
        "--set", metavar="NAME=VALUE", help="A parameter or a species' start; repeatable."
    ),
]
Folder = Annotated[Path, typer.Option("--out", metavar="DIR", help="Where files are written.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON instead of a summary.")]
Tolerance = Annotated[float | None, typer.Option("--rtol", help="Relative error per step.")]
Device = Annotated[
    str | None, typer.Option("--device", help="cpu or gpu; by default a GPU if any.")
]
Backend = Annotated[
    str | None,
    typer.Option("--backend", help="auto, llvm (jaxpp's own compiler) or xla."),
]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler's workers.")
]
Replicates = Annotated[int | None, typer.Option(help="With noise: paths of each member.")]
Accuracy = Annotated[
    float | None, typer.Option(help="With noise: the relative bias that its step may give; 1e-3.")
]
Step = Annotated[float | None, typer.Option("--dt", help="With noise: a fixed step.")]
SharedNoise = Annotated[
    bool, typer.Option("--shared-noise", help="Give all members the same noise.")
]
ExtinctBelow = Annotated[
    float | None, typer.Option(help="A population under this density is 0 from then on.")
]
_WEB_FILES = (".csv", ".tsv", ".xlsx")
DEFAULT_FOLDER = Path("results")
DISTRIBUTIONS = "normal:MEAN:DEVIATION, lognormal:MEDIAN:FACTOR or uniform:LOW:HIGH"


def use_disk_cache() -> None:
    """Keep what XLA compiles between runs too, where the user has not chosen otherwise."""
    import jax

    from jaxpp.compiler import cache

    os.environ.setdefault("MPLBACKEND", "Agg")
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        try:
            cache.folder().mkdir(0o700, parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=cache.folder()).close()
        except OSError:
            return  # a read-only home only costs time
        cache.trim()
        jax.config.update("jax_compilation_cache_dir", str(cache.folder()))
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def is_about_the_cache(warning: str) -> bool:
    """JAX warns of an entry that it cannot read, and leaves it. It is deleted, to be made anew."""
    found = re.match(
        r"Error (reading|writing) persistent compilation cache entry for '(\w+)", warning
    )
    if found is None or "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return False
    from jaxpp.compiler import cache

    for path in cache.folder().glob(f"{found[2]}-*-cache"):
        with contextlib.suppress(OSError):
            path.unlink()
    return True


@contextlib.contextmanager
def workers(address: str | None) -> Iterator[Any]:
    """A Dask client for --scheduler, or None."""
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask. Install jaxpp with the extra dask.") from None
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address} ({error}). Check the address."
        ) from None
    with client:
        yield client


def pairs(texts: Iterable[str] | None, flag: str) -> dict[str, str]:
    """NAME=VALUE options as a dict."""
    found = {}
    for text in texts or ():
        name, equals, value = (part.strip() for part in text.partition("="))
        if not (name and equals and value):
            raise InputError(f"{flag} {text!r} must have the form NAME=VALUE.")
        found[name] = value
    return found


def number(text: str, what: str) -> float:
    """A number, or a constant expression such as 1/3."""
    from jaxpp.modeling.language.expressions import parse

    return float(parse(text, {}, what)({}))


def distribution(what: str, text: str) -> Any:
    import math

    from scipy import stats

    kind, *numbers = text.split(":")
    if len(numbers) == 2:
        a, b = (number(part, what) for part in numbers)
        if kind == "normal" and b > 0:
            return stats.norm(a, b)
        if kind == "lognormal" and a > 0 and b > 1:
            return stats.lognorm(math.log(b), scale=a)
        if kind == "uniform" and a < b:
            return stats.uniform(a, b - a)
    raise InputError(
        f"{what}={text[:60]} must be {DISTRIBUTIONS}, with a positive deviation, a factor "
        "above 1, or LOW below HIGH."
    )


def is_a_web(path: str) -> bool:
    return Path(path).suffix.lower() in _WEB_FILES


def _model_of_links(path: str) -> "Model":
    from jaxpp import webs

    try:
        return webs.bioenergetic(webs.read(path))._replace(name=Path(path).stem)
    except InputError as error:
        raise InputError(
            f"{error} (This file was taken for a food web. To say more of it, name it in a model "
            'file under [web], as file = "...", with rows = "...".)'
        ) from None


def find_model(
    name: str, scenario: str | None, settings: list[str] | None, needs_start: bool = True
) -> "Model":
    """The model that MODEL, --scenario and --set describe."""
    use_disk_cache()
    from jaxpp import models
    from jaxpp.io.model_files import load_model

    try:
        model = models.get(name)
    except UnknownNameError as error:
        if not (os.path.exists(name) or Path(name).suffix or os.sep in name):
            raise UnknownNameError(f"{error} Or give the path of a model file.") from None
        model = _model_of_links(name) if is_a_web(name) else load_model(name)
    if scenario is not None:
        model = model.scenario(scenario)
    values = pairs(settings, "--set")
    starts = {
        k: number(values.pop(k), k) for k in model.species if k in values and k not in model.params
    }
    model = model.with_params({k: _array(v) if v.startswith("[") else v for k, v in values.items()})
    if starts or (needs_start and model.initial is None):
        known = dict(zip(model.species, model.initial or [1.0] * len(model.species)))
        if model.initial is None and len(starts) < len(known):
            typer.echo("note: the model gives no start, so unset species start at 1.", err=True)
        model = model.with_initial(known | model.ties | starts).starting_at(model.initial_time)
    return model


def clock(model: "Model", t_end: float | None) -> tuple[float, float]:
    """The first and the last time of a run from the model's own start."""
    t0 = model.initial_time or 0.0
    if t_end is None:
        return t0, t0 + model.example.t_end
    if 0 < t_end <= t0:
        raise InputError(
            f"{model.name} starts at t0 = {t0:g}, and --t-end is a time on that clock. For "
            f"{t_end:g} units of time, give --t-end {t0 + t_end:.10g}."
        )
    return t0, t_end


def _array(text: str) -> Any:
    try:
        return json.loads(text)
    except (ValueError, RecursionError):
        raise InputError(f"{text[:60]!r} is not an array; write it as [[1, 2], [3, 4]].") from None


def output_stem(folder: Path, *parts: str | None) -> Path:
    """A safe path without a suffix inside `folder`, which is checked before any work is done."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise FileError(
            f"Cannot write to {folder}: {error.strerror}. Choose another --out."
        ) from None
    name = "-".join(_file_safe(part) for part in parts if part) or "model"
    entries = os.listdir(folder)
    is_new = not any(entry.startswith(f"{name}.") for entry in entries)
    if is_device(name) or (is_new and any(_differs_in_case(name, entry) for entry in entries)):
        name += f"-{_mark(name)}"
    return folder / name


def _mark(text: str) -> str:
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()[:6]


def _file_safe(part: str) -> str:
    """Where more than a space, a hyphen or a dot is lost, a mark keeps such names apart."""
    safe = re.sub(r"\W+", "_", part)[:50].encode()[:64].decode(errors="ignore")
    return safe if safe == re.sub(r"[ .-]", "_", part) else f"{safe}_{_mark(part)}"


def _differs_in_case(stem: str, entry: str) -> bool:
    """Whether a file of this stem could be taken for `entry` on a disk that ignores case."""

    def has_stem(name: str, stem: str) -> bool:
        return name.startswith((f"{stem}.", f"{stem}-"))

    folded = (unicodedata.normalize("NFKC", text).casefold() for text in (entry, stem))
    return has_stem(*folded) and not has_stem(entry, stem)


def save_figure(figure: Any, path: Path) -> Path:
    from jaxpp.modeling.text import replacing

    with replacing(path) as scratch:
        figure.savefig(scratch, dpi=130)
    return path


def save_facts(facts: Mapping[str, Any], path: Path) -> Path:
    from jaxpp.modeling.text import write_text
    from jaxpp.results.documents import FORMAT_VERSION, plain

    write_text(path, json.dumps({"format_version": FORMAT_VERSION, **plain(facts)}, indent=1))
    return path


def printable(text: str) -> str:
    """Text from a file must not steer the terminal."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", lambda match: ascii(match[0])[1:-1], text)


def report(summary: str, facts: Mapping[str, Any], files: Iterable[Path], as_json: bool) -> None:
    """Print the summary or the facts, with the files that were written."""
    from jaxpp.results.documents import FORMAT_VERSION, plain

    paths = [str(path) for path in files]
    if as_json:
        data = {"format_version": FORMAT_VERSION, **plain(facts), "files": paths}
        print(json.dumps(data, indent=1, allow_nan=False))
    else:
        print(printable("\n".join([summary, *(f"wrote {path}" for path in paths)])))
