"""The pictures that a user asks for."""

from __future__ import annotations

from collections.abc import Iterable

from bondgraph._drawing.bond_graph import bond_graph
from bondgraph._drawing.flowsheet import flowsheet
from bondgraph._drawing.picture import Picture
from bondgraph._drawing.survey import units_of
from bondgraph._errors import ModelError, nearest, spelt_right
from bondgraph._graph.flatten import Flat, flatten
from bondgraph._model import Model
from bondgraph._simulation.result import as_names
from bondgraph._system import System


@spelt_right
def draw_flowsheet(model: Model | System, *, parts: Iterable[str] | None = None, marked: Iterable[str] = ()) -> Picture:
    """The components of a model, with their streams, sensors and signals.

    `parts` limits it to those components and their sensors. `marked` names components, or their faults, to stand out.
    """
    flat = flatten(model) if isinstance(model, Model) else _system(model, "draw_flowsheet")._flat
    return flowsheet(flat.hierarchy, _parts(flat, parts), _names(flat, marked))


@spelt_right
def draw_bond_graph(model: Model | System, *, parts: Iterable[str] | None = None) -> Picture:
    """The bonds with their half arrows and causal strokes, and the elements in derivative causality or in a loop.

    Of a long row of cells it shows the first and the last. `parts` limits it to components, such as "tube.cell7".
    """
    system = _system(model, "draw_bond_graph")
    flat, causality = system._flat, system.causality
    units = units_of(flat.hierarchy)
    return bond_graph(causality.graph, units, causality.dependent, causality.loops, _parts(flat, parts))


def is_bare(flat: Flat) -> bool:
    """Whether it has bonds, and only between elements that the user added."""
    return len(flat.graph) > 0 and all(map(flat.parts.get, flat.graph))


def _system(model: Model | System, caller: str) -> System:
    if not isinstance(model, Model | System):
        raise ModelError(f"{caller} takes a Model or a compiled System, not {model!r:.60}.")
    return model.compile() if isinstance(model, Model) else model


def _parts(flat: Flat, parts: Iterable[str] | None) -> list[str] | None:
    names = None if parts is None else _names(flat, parts)
    if names == []:
        raise ModelError("'parts' is empty, so there is nothing to draw. Leave it out to draw the whole model.")
    return names


def _names(flat: Flat, given: Iterable[str]) -> list[str]:
    structure = flat.structure
    names, known = list(map(structure.spelt, as_names(given))), [*flat.parts, *structure.names]
    for name in sorted(set(names).difference(known)):
        raise ModelError(f"'{structure.name}' has no part or fault '{name}'. {nearest(name, known)}")
    return names
