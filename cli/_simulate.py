"""The command that writes a run to a file."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

import bondgraph as bg
from bondgraph._errors import DataError, Error, Interrupted, SolverError
from bondgraph.cli._loading import load_system
from bondgraph.cli._terminal import AsJson, ModelName, answer, pairs, say

Output = Annotated[Path, typer.Option("--output", "-o", metavar="FILE", help="The file to write.")]
Settings = Annotated[
    list[str] | None, typer.Option("--set", metavar="NAME=VALUE", help="A parameter or a constant input.")
]
Initial = Annotated[list[str] | None, typer.Option("--initial", metavar="NAME=VALUE", help="A start value.")]

_FAULT_FORM = "MODE=SIZE[@START[:END]]"
PICTURES = (".png", ".svg", ".pdf")


def simulate(
    model: ModelName,
    until: Annotated[str, typer.Option(metavar="T", help='The end time, in seconds or as in "2 h".')],
    output: Output,
    points: Annotated[int, typer.Option(min=2, max=100_000_000, metavar="N", help="How many output times.")] = 1001,
    settings: Settings = None,
    inputs: Annotated[
        list[str] | None, typer.Option("--input", metavar="NAME=FORMULA", help="An input in terms of t.")
    ] = None,
    initial: Initial = None,
    fault: Annotated[list[str] | None, typer.Option(metavar=_FAULT_FORM, help="A fault to inject.")] = None,
    noise: Annotated[list[str] | None, typer.Option(metavar="NAME=SIZE", help="Noise on a sensor's record.")] = None,
    seed: Annotated[int | None, typer.Option(min=0, metavar="N", help="The seed of the noise.")] = None,
    as_json: AsJson = False,
) -> None:
    """Simulate, and write a table or a plot.

    FILE ends in .csv, .png, .svg or .pdf.
    """
    import numpy as np

    from bondgraph._simulation.run import output_times

    if output.suffix.lower() not in (".csv", *PICTURES):
        raise DataError(f"{output} must end in .csv for a table, or in .png, .svg or .pdf for a plot.")
    if not output.expanduser().parent.is_dir():
        raise DataError(f"Cannot write {output}: its folder does not exist.")
    system, deviations = load_system(model), dict(pairs(noise, "--noise"))
    try:
        run = system.simulate(
            np.linspace(0.0, output_times(until)[-1], points),
            inputs=dict(pairs(inputs, "--input")),
            parameters=dict(pairs(settings, "--set")),
            initial=dict(pairs(initial, "--initial")),
            faults=[_fault(*pair) for pair in pairs(fault, "--fault", _FAULT_FORM)],
        )
    except (SolverError, Interrupted) as error:
        _rescue(error, output.with_suffix(f".partial{output.suffix}"), deviations, seed)
        raise
    _write(run, output, deviations, seed)
    end = float(run.time[-1])
    last = {name: float(run[name][-1]) for name in system.outputs or system.states[:20]}
    content = {"file": str(output), "end": end, "final": last, "events": [event._asdict() for event in run.events]}
    lines = [f"Wrote {output}: {len(run.time)} times up to {end:g} s, {len(run.events)} event(s). At the end:"]
    answer("\n".join(lines + [f"  {name} = {value:.6g}" for name, value in last.items()]), content, as_json)


def _fault(mode: str, text: str) -> bg.Fault:
    size, _, span = text.partition("@")
    start, _, end = span.partition(":")
    return bg.Fault(mode, size=size, start=start or 0.0, end=end or None)


def _write(run: bg.Result, path: Path, noise: dict[str, str], seed: int | None) -> None:
    from bondgraph._io.atomic import save_table
    from bondgraph._io.plots import save_figure

    noisy = run.log(noise, seed)
    if path.suffix.lower() in PICTURES:
        save_figure(run.plot(), path)
    else:
        table = run.to_pandas()
        save_table(noisy.join(table.drop(columns=noisy.columns, errors="ignore")), path)


def _rescue(error: SolverError | Interrupted, path: Path, noise: dict[str, str], seed: int | None) -> None:
    """Keep the run so far under another name, so that it is not taken for a whole one."""
    if isinstance(error, Interrupted):
        say(str(error))
    if error.result is not None and len(error.result.time) > 1:
        try:
            _write(error.result, path, noise, seed)
        except Error:
            return
        kept = f"The run up to {error.result.time[-1]:g} s is in {path}."
        if isinstance(error, Interrupted):
            say(kept)
        else:
            error.args = (f"{error} {kept}",)
