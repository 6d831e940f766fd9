"""The command that fits a model to logs."""

from __future__ import annotations

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any

import typer

import bondgraph as bg
from bondgraph._errors import DataError, Error, SolverError
from bondgraph._io.extras import needs
from bondgraph.cli._groups import grouped
from bondgraph.cli._loading import load_system
from bondgraph.cli._logs import LogFlags
from bondgraph.cli._simulate import PICTURES, Initial, Settings
from bondgraph.cli._terminal import AsJson, ModelName, answer, pairs, say

_FREE_FORM = "NAME[=LOW:HIGH]"
_LOG_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".log", ".xlsx", ".xlsm", ".parquet")


@grouped
def fit(
    model: ModelName,
    logs: Annotated[list[str], typer.Argument(metavar="LOG...", help="One log or several.")],
    free: Annotated[
        list[str],
        typer.Option(metavar=f"{_FREE_FORM} ...", help="Parameters, constant inputs, faults or start values to fit."),
    ],
    settings: Settings = None,
    initial: Initial = None,
    outputs: Annotated[
        list[str] | None, typer.Option("--outputs", metavar="NAME", help="What to fit; by default the sensors.")
    ] = None,
    noise: Annotated[
        list[str] | None, typer.Option(metavar="NAME=SIZE", help="A sensor's noise; by default estimated.")
    ] = None,
    starts: Annotated[int, typer.Option(min=1, metavar="N", help="How many starts, spread over the bounds.")] = 1,
    seed: Annotated[int, typer.Option(min=0, metavar="N", help="The seed of those starts.")] = 0,
    iterations: Annotated[int, typer.Option(min=1, metavar="N", help="The most steps from each start.")] = 200,
    workers: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Processes for the starts; by default as the work merits.")
    ] = None,
    cluster: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run the starts on the Dask scheduler at this address.")
    ] = None,
    plot: Annotated[Path | None, typer.Option(metavar="FILE", help="Draw the fit, as .png, .svg or .pdf.")] = None,
    as_json: AsJson = False,
    *,
    reading: LogFlags,
) -> None:
    """Fit parameters and start values to logs.

    --set and --initial give first guesses for what is free, and fix what is not. Exits with 3 if it does not converge.
    """
    from bondgraph._io.logs import read_with
    from bondgraph._io.plots import save_figure

    if plot and plot.suffix.lower() not in PICTURES:
        raise DataError(f"{plot} must end in .png, .svg or .pdf.")
    if plot and not plot.expanduser().parent.is_dir():
        raise DataError(f"Cannot write {plot}: its folder does not exist.")
    if workers and cluster is not None:
        raise Error("Give either --workers or --cluster: a cluster has its own workers.")
    system = load_system(model)
    options = reading.options([*system.outputs, *system.inputs, *(outputs or ())])
    # One --free may be followed by several names, which the parser hands over with the logs.
    more = [each for each in logs[1:] if _is_name(each)]
    tables = [read_with(each, options) for each in logs if each not in more]

    failure = None
    try:
        with _client(cluster) as client:
            result = system.fit(
                tables,
                free=dict(map(_bounded, [*free, *more])),
                outputs=outputs or None,
                parameters=dict(pairs(settings, "--set")),
                initial=dict(pairs(initial, "--initial")),
                noise=dict(pairs(noise, "--noise")),
                starts=starts,
                seed=seed,
                iterations=iterations,
                executor=client,
                workers=workers,
            )
    except SolverError as error:
        if not isinstance(error.result, bg.Fit):
            raise
        result, failure = error.result, error
    answer(result, _content(result), as_json)
    if plot:
        save_figure(result.plot(), plot)
        say(f"Wrote {plot}.")
    if failure:
        raise failure


@contextlib.contextmanager
def _client(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    if not address.strip():
        raise Error("--cluster takes the address of a Dask scheduler, as tcp://HOST:PORT.")
    with needs("dask", "--cluster"):
        from distributed import Client
    try:
        client = Client(address, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as error:
        raise Error(f"Cannot reach a Dask scheduler at {address}: {error}") from None
    with client:
        yield client


def _is_name(argument: str) -> bool:
    """Whether an argument neither is a file nor looks like one."""
    name = argument.partition("=")[0].lower()
    return not (os.path.exists(argument) or "/" in name or os.sep in name or name.endswith(_LOG_SUFFIXES))


def _bounded(text: str) -> tuple[str, tuple[str | None, str | None] | None]:
    name, given, ends = (part.strip() for part in text.partition("="))
    if not name or (given and ends.count(":") != 1):
        raise Error(f"--free takes {_FREE_FORM}, not '{text}'. A first guess goes in --set or --initial.")
    low, _, high = (part.strip() or None for part in ends.partition(":"))
    return name, (low, high) if given else None


def _content(result: bg.Fit) -> dict[str, object]:
    """An open end of an interval is null. A fit that did not converge has no `values` for a script to pick up."""
    intervals = {name: [end if math.isfinite(end) else None for end in ends] for name, ends in result.intervals.items()}
    found = {"values": result.values, "intervals": intervals, "unidentifiable": result.unidentifiable}
    return (
        {"converged": result.converged, "status": result.status}
        | (found if result.converged else {"last_tried": result.values})
        | {"rmse": result.rmse, "notes": result.notes}
    )
