"""The commands that describe a model without running it."""

from __future__ import annotations

from typing import Annotated

import typer

from bondgraph.cli._loading import bundled, load_system
from bondgraph.cli._terminal import AsJson, ModelName, answer


def models(as_json: AsJson = False) -> None:
    """List the bundled models."""
    from bondgraph.models import __all__ as names

    summaries = {name: bundled(name).__doc__.splitlines()[0] for name in names}
    width = max(map(len, names))
    answer("\n".join(f"{name:<{width}}  {summary}" for name, summary in summaries.items()), summaries, as_json)


def check(
    model: ModelName,
    bonds: Annotated[bool, typer.Option("--bonds", help="List every bond with its causality.")] = False,
    as_json: AsJson = False,
) -> None:
    """Compile a model and report its causality."""
    system = load_system(model)
    system.initial_state()
    causality = system.causality
    lists = {"Inputs": list(system.inputs), "Sensors": system.outputs, "Fault modes": system.fault_modes}
    lines = [str(causality), *(f"{heading}: {', '.join(names) or 'none'}" for heading, names in lists.items())]
    content = {
        "model": causality.graph.name,
        "states": causality.states,
        "dependent": causality.dependent,
        "loops": causality.loops,
        "inputs": system.inputs,
        "outputs": system.outputs,
        "parameters": system.parameters,
        "fault_modes": system.fault_modes,
    }
    if bonds:
        lines += ["", causality.table()]
        content["bonds"] = [
            {"from": a, "to": b, "stroke": stroke} for a, b, stroke in causality.graph.edges(data="stroke")
        ]
    answer("\n".join(lines), content, as_json)


def equations(
    model: ModelName,
    latex: Annotated[bool, typer.Option("--latex", help="Print LaTeX.")] = False,
    as_json: AsJson = False,
) -> None:
    """Print the state equations."""
    found = load_system(model).equations
    text = found.latex() if latex else str(found)
    answer(text, {"states": found.states, "equations": text.splitlines()}, as_json)
