"""The `jaxpp` command. Nothing here imports JAX, so `--help` answers at once."""

import contextlib
import gc
import os
import sys
import warnings
from typing import Any

import typer

from jaxpp._version import __version__
from jaxpp.cli import (
    analyze,
    check_device,
    compare,
    decisions,
    explore,
    figures,
    fit,
    models,
    posterior,
    read,
    risk,
    simulate,
    sweep,
)
from jaxpp.cli.common import is_about_the_cache, printable
from jaxpp.errors import JaxppError

app = typer.Typer(
    help=(
        "Ensembles of predator-prey models: who survives, on what attractor, for which parameters."
    ),
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (
    models.models,
    simulate.simulate,
    analyze.analyze,
    explore.explore,
    sweep.sweep,
    figures.bifurcations,
    figures.portrait,
    risk.risk,
    read.read,
    fit.fit,
    compare.compare,
    posterior.posterior,
    decisions.sensitivity,
    decisions.optimize,
    check_device.check_device,
):
    app.command()(command)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"jaxpp {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: bool = typer.Option(
        False, "--version", callback=_show_version, help="Show the version."
    ),
) -> None:
    warnings.showwarning = _show_warning


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    if not is_about_the_cache(str(message)):
        print(f"warning: {printable(str(message))}", file=sys.stderr)


def run() -> int:
    """The exit code: 2, with one message, for bad input, and 130 after Ctrl-C."""
    try:
        app(prog_name="jaxpp")
    except JaxppError as error:
        print(f"error: {printable(str(error))}", file=sys.stderr)
        return 2
    except ModuleNotFoundError as error:  # in a checkout that was never installed
        print(f"error: This needs {error.name}, which is not installed.", file=sys.stderr)
        return 2
    except SystemExit as stop:
        return int(stop.code or 0)
    return 0


def main() -> None:
    """The whole process."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    gc.set_threshold(500_000)  # imports and tracing make many objects, and little garbage
    code = run()
    if "jax" in sys.modules and (code == 130 or "distributed" not in sys.modules):
        # Every file is closed by now. Taking JAX apart costs a second, and after Ctrl-C compiled
        # code may still be running.
        with contextlib.suppress(OSError):
            sys.stdout.flush()
            sys.stderr.flush()
        os._exit(code)
    sys.exit(code)
