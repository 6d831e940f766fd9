"""Assigning the strokes and sorting the equations, so that the two agree on which stores are dependent."""

from __future__ import annotations

from bondgraph._causality.assignment import Assignment, assign
from bondgraph._causality.report import Causality
from bondgraph._equations.reduction import sort_equations
from bondgraph._equations.schedule import Schedule
from bondgraph._graph.flatten import Flat


def make_causal(flat: Flat) -> tuple[Schedule, Causality]:
    names = flat.structure.names
    assignment = assign(flat.graph)
    schedule = sort_equations(flat.structure, [names[name] for name in assignment.derivative])
    dependent = _dependent(flat, schedule, assignment)
    if set(dependent) != set(assignment.derivative):
        assignment = assign(flat.graph, set(dependent))
    states = [schedule.structure.label(each) for each in schedule.states]
    stores = list(dict.fromkeys(name.rpartition(".")[0] for name in dependent))
    return schedule, Causality(flat.graph, states, stores, _loops(flat, schedule, assignment))


def _dependent(flat: Flat, schedule: Schedule, assignment: Assignment) -> list[str]:
    """The stored quantities in derivative causality. The equations can show ties that the strokes do not.

    Where another variable was made a state in place of a store's own, that store still counts as independent.
    """
    structure = flat.structure
    if not schedule.kicks:
        return []
    stored = [
        f"{node}.{socket.stored}"
        for node, element in flat.graph.nodes(data="element")
        for socket in element._sockets
        if socket.stored
    ]
    lost = sorted(
        (name for name in stored if structure.names[name] in schedule.kicks),
        key=set(assignment.derivative).__contains__,
    )
    return lost[sum(state not in structure.rates for state in schedule.states) :]


def _loops(flat: Flat, schedule: Schedule, assignment: Assignment) -> list[tuple[str, ...]]:
    """The loops that took a free choice of causality, and those that only signals close."""
    seen = {name for region in assignment.loops for name in region}
    regions = list(assignment.loops)
    for block in schedule.blocks:
        if len(block.equations) > 1 and schedule.rewritten.isdisjoint(block.equations):
            owners = list(dict.fromkeys(schedule.structure.equations[each].owner for each in block.equations))
            if seen.isdisjoint(owners):
                regions.append(owners)
    nodes = flat.graph.nodes
    loops = [
        [name for name in region if name not in nodes or not nodes[name]["element"]._coupling] or region
        for region in regions
    ]
    return list(dict.fromkeys(map(tuple, loops)))
