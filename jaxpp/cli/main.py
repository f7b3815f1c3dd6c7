"""The `jaxpp` command. Nothing here imports JAX, so `--help` answers at once."""

import os
import sys
import warnings
from typing import Any

import typer

from jaxpp._version import __version__
from jaxpp.cli import analyze, check_device, fit, models, simulate, sweep
from jaxpp.cli.common import printable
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
    sweep.sweep,
    fit.fit,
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
    print(f"warning: {printable(str(message))}", file=sys.stderr)


def main() -> None:
    """Bad input exits with 2 and one message, and Ctrl-C with 130."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="jaxpp")
    except JaxppError as error:
        print(f"error: {printable(str(error))}", file=sys.stderr)
        sys.exit(2)
    except SystemExit as stop:
        if stop.code == 130:  # compiled code may still be running, and cannot be told to stop
            sys.stdout.flush()
            os._exit(130)
        raise
