"""The list of commands, and how errors and warnings reach the terminal."""

from __future__ import annotations

import sys
import warnings

import typer

from bondgraph._errors import Error, ModelWarning, SolverError
from bondgraph.cli import _demo, _describe, _draw, _export, _fit, _monitor, _signatures, _simulate
from bondgraph.cli._terminal import BAD_INPUT, SOLVER_FAILURE, say

app = typer.Typer(
    help="Model, simulate and monitor process plants as bond graphs. MODEL is a bundled name or file.py[:name].",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    _demo.demo,
    _describe.models,
    _describe.check,
    _describe.equations,
    _draw.draw,
    _simulate.simulate,
    _signatures.signatures,
    _export.export,
    _fit.fit,
    _monitor.monitor,
):
    app.command()(command)


def main(arguments: list[str] | None = None) -> None:
    """Run the command and exit: with 0 on success, 1 if a fault is found, 2 on bad input, 3 if a solver fails."""
    for stream in (sys.stdout, sys.stderr):
        getattr(stream, "reconfigure", dict)(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.simplefilter("default", ModelWarning)
        warnings.showwarning = lambda message, category, *_, **__: say(f"{category.__name__}: {message}")
        try:
            app(arguments, prog_name="bondgraph")
        except Error as error:
            say(f"{next(each for each in type(error).__mro__ if Error in (each, *each.__bases__)).__name__}: {error}")
            sys.exit(SOLVER_FAILURE if isinstance(error, SolverError) else BAD_INPUT)
        except MemoryError:
            say("Error: there is not enough memory for this. Ask for fewer outputs, or use a smaller model or log.")
            sys.exit(BAD_INPUT)
