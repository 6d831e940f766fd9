"""The command that draws a model."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

import bondgraph as bg
from bondgraph._errors import Error
from bondgraph.cli._loading import load_system
from bondgraph.cli._terminal import AsJson, ModelName, answer


def draw(
    model: ModelName,
    out: Annotated[Path, typer.Option("-o", "--out", metavar="FILE", help="The picture: .svg, .png or .pdf.")],
    bonds: Annotated[
        bool | None,
        typer.Option(
            "--bonds/--flowsheet", help="What to draw. By default the flowsheet, unless it has only elements."
        ),
    ] = None,
    part: Annotated[list[str] | None, typer.Option(metavar="NAME", help="Draw only this component.")] = None,
    mark: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Mark this component on the flowsheet.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Draw the flowsheet or the bond graph."""
    from bondgraph._drawing.picture import picture_suffix
    from bondgraph._pictures import is_bare

    picture_suffix(out)
    if bonds and mark:
        raise Error("--mark is for the flowsheet, so cannot go with --bonds.")
    system = load_system(model)
    if bonds is None:
        bonds = is_bare(system._flat) and not mark
    if bonds:
        bg.draw_bond_graph(system, parts=part or None).save(out)
    else:
        bg.draw_flowsheet(system, parts=part or None, marked=mark or ()).save(out)
    view = "bond graph" if bonds else "flowsheet"
    answer(f"Wrote the {view} to {out}.", {"view": view, "file": str(out)}, as_json)
