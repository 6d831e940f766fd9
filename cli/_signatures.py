"""The command that prints what a model's sensors can detect and tell apart."""

from __future__ import annotations

from typing import Annotated, Any

import typer

from bondgraph.cli._loading import load_system
from bondgraph.cli._terminal import AsJson, ModelName, answer, pairs

Faults = Annotated[
    list[str] | None,
    typer.Option("--fault", metavar="NAME", help="A mode or component to consider; by default all modes."),
]
Unknown = Annotated[list[str] | None, typer.Option("--unknown", metavar="NAME", help="An input that is not known.")]
Junction = Annotated[bool, typer.Option("--junction", help="Use only the junction ARRs, one per sensor.")]


def signatures(
    model: ModelName,
    fault: Faults = None,
    unknown: Unknown = None,
    junction: Junction = False,
    mode: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=VALUE", help="Also give the signatures while a signal has that value."),
    ] = None,
    candidate: Annotated[
        list[str] | None, typer.Option(metavar="NAME[=COST]", help="A variable that could be given a sensor.")
    ] = None,
    latex: Annotated[bool, typer.Option("--latex", help="Print the ARRs in LaTeX.")] = False,
    as_json: AsJson = False,
) -> None:
    """Print the ARRs and the fault signature matrix."""
    from bondgraph.supervision import analyze

    design = analyze(
        load_system(model), faults=fault or None, unknown=unknown or (), arrs="junction" if junction else "best"
    )
    parts = [design.latex() if latex else str(design)]
    content: dict[str, Any] = {
        "arrs": {name: each.latex() if latex else str(each) for name, each in design.arrs.items()},
        "methods": {name: each.method for name, each in design.arrs.items()},
        "signatures": design.signatures.to_dict("index"),
        "redundancy": design.redundancy,
        "detectable": sorted(design.detectable),
        "classes": [sorted(group) for group in design.classes],
        "monitorability": design.monitorability.to_dict("index"),
        "unmonitored": design.unmonitored,
        "unrealised": design.unrealised,
    }
    if mode:
        matrix = design.signatures_in(dict(pairs(mode, "--mode")))
        parts.append(f"While {' and '.join(mode)}:\n{matrix.to_string(index_names=False)}")
        content["signatures_in_mode"] = matrix.to_dict("index")
    if candidate:
        costs: dict[str, Any] = dict(pairs([each if "=" in each else f"{each}=1" for each in candidate], "--candidate"))
        content["sensor_sets"] = [sorted(each) for each in design.place_sensors(costs, costs=costs)]
        lines = [", ".join(each) or "none is needed" for each in content["sensor_sets"]]
        parts.append("\n  ".join(["Minimal sets of added sensors, cheapest first:", *lines]))
    answer("\n\n".join(parts), content, as_json)
