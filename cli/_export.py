"""The command that writes a model for other tools."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any

import typer

import bondgraph as bg
from bondgraph._errors import DataError, Error, listing
from bondgraph.cli._loading import load_system
from bondgraph.cli._signatures import Junction
from bondgraph.cli._simulate import Initial, Output, Settings
from bondgraph.cli._terminal import AsJson, ModelName, answer, pairs

_LINEAR = (".json", ".mat", ".npz")
_WHOLE = {
    ".c": "the state equations in C",
    ".fmu": "an FMI 3.0 unit for model exchange and co-simulation",
    ".mo": "the healthy plant in Modelica",
}


def export(
    model: ModelName,
    output: Output,
    steady: Annotated[bool, typer.Option("--steady", help="Take the steady state, not the start.")] = False,
    settings: Settings = None,
    initial: Initial = None,
    inputs: Annotated[list[str] | None, typer.Option("--inputs", metavar="NAME", help="By default all inputs.")] = None,
    outputs: Annotated[
        list[str] | None, typer.Option("--outputs", metavar="NAME", help="By default the sensors.")
    ] = None,
    states: Annotated[list[str] | None, typer.Option("--states", metavar="NAME", help="By default the stores.")] = None,
    pade: Annotated[int | None, typer.Option(metavar="N", help="The order of the approximant of each delay.")] = None,
    period: Annotated[str | None, typer.Option(metavar="T", help="The period of a sampled model.")] = None,
    drop_conserved: Annotated[bool, typer.Option("--drop-conserved", help="Leave out conserved modes.")] = False,
    residuals: Annotated[bool, typer.Option("--residuals", help="Write the residuals of the ARRs, as C.")] = False,
    junction: Junction = False,
    as_json: AsJson = False,
) -> None:
    """Write the model for other tools.

    FILE ends in .json, .mat or .npz for the state-space model, .fmu for an FMI 3.0 unit, .mo for Modelica, or .c.
    """
    suffix = output.suffix.lower()
    if suffix not in (*_LINEAR, *_WHOLE):
        raise DataError(f"{output} must end in .json, .mat or .npz for a state-space model, or in .c, .fmu or .mo.")
    if residuals and suffix != ".c":
        raise DataError(f"{output} must end in .c: residuals are exported as C only.")
    if not residuals:
        _refuse("--residuals", junction=junction)
    if suffix in _WHOLE:
        linear = {"inputs": inputs, "states": states, "pade": pade, "period": period, "drop_conserved": drop_conserved}
        _refuse("a state-space model (.json, .mat or .npz)", **linear)
    if residuals:
        _refuse("the model, not for its residuals", steady=steady, set=settings, initial=initial, outputs=outputs)
        answer(*_residuals(load_system(model), output, junction), as_json)
        return

    system, where = load_system(model), "steady" if steady else "initial"
    parameters, starts = dict(pairs(settings, "--set")), dict(pairs(initial, "--initial"))
    if suffix in _WHOLE:
        start = system.steady_state(parameters=parameters, initial=starts) if steady else starts
        system.export(output, outputs=outputs, parameters=parameters, initial=start)
        names = {
            "states": system.states,
            "inputs": [*system.inputs],
            "outputs": outputs or system.outputs or system.states,
        }
        what, notes = f"{_WHOLE[suffix]}, from the {where} state", []
    else:
        find = system.steady_state if steady else system.initial_state
        matrices = system.linearize(
            at=find(parameters=parameters, initial=starts),
            inputs=inputs or None,
            outputs=outputs or None,
            states=states or None,
            pade=pade,
            period=period,
            drop_conserved=drop_conserved,
        )
        matrices.save(output)
        names = {key: getattr(matrices, key) for key in ("states", "inputs", "outputs")}
        what, notes = f"linearised at the {where} state", matrices.notes
    counts = ", ".join(f"{len(each)} {key}" for key, each in names.items())
    content = {"file": str(output), "at": where} | names | ({"notes": notes} if suffix in _LINEAR else {})
    answer("\n".join([f"Wrote {output}: {what}, with {counts}.", *notes]), content, as_json)


def _residuals(system: bg.System, output: Path, junction: bool) -> tuple[str, dict[str, Any]]:
    from bondgraph import supervision

    names = supervision.analyze(system, arrs="junction" if junction else "best").export(output)
    return f"Wrote {output}: the residuals {listing(names)} in C.", {"file": str(output), "residuals": names}


def _refuse(purpose: str, **options: object) -> None:
    for name, value in options.items():
        if value is not None and value is not False and value != []:
            raise Error(f"--{name.replace('_', '-')} is only for {purpose}.")
