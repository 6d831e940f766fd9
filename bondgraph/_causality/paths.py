"""Causal paths and loops: which variable is computed from which, bond by bond."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import islice, pairwise
from typing import Any, NamedTuple

import networkx as nx

from bondgraph._errors import ModelError, nearest
from bondgraph._graph.flatten import Graph
from bondgraph._language.elements import Claim, Coupling


class _Travel(NamedTuple):
    """The effort or the flow of one bond, on its way from the node that sets it to the other."""

    bond: int
    is_effort: bool
    origin: str
    destination: str


class CausalPath(NamedTuple):
    """The numbers of the bonds along a path, with the name of each element in which it changes variable.

    `kind` is "simple" if it follows one variable, "mixed direct" if it changes in gyrators only, and otherwise
    "mixed indirect".
    """

    steps: tuple[int | str, ...]
    kind: str

    def __str__(self) -> str:
        return "-".join(map(str, self.steps))


def causal_paths(graph: Graph, source: str, target: str, most: int) -> list[CausalPath]:
    for name in (source, target):
        if name not in graph:
            raise ModelError(f"The bond graph has no element '{name}'. {nearest(name, graph)}")
    flow = _computation(graph)
    travels = list(flow)
    flow.add_edges_from(("start", each) for each in travels if each.origin == source)
    flow.add_edges_from((each, "end") for each in travels if each.destination == target)
    useful = flow.subgraph(nx.ancestors(flow, "end") | {"end"})
    found: Iterable[Any] = nx.all_simple_paths(useful, "start", "end") if "start" in useful else iter(())
    return _listed((_described(graph, path[1:-1], False) for path in found), most)


def causal_loops(graph: Graph, most: int) -> list[CausalPath]:
    cycles = (_rotated(cycle) for cycle in nx.simple_cycles(_computation(graph)))
    return _listed((_described(graph, cycle, True) for cycle in cycles), most)


def _rotated(cycle: list[_Travel]) -> list[_Travel]:
    first = cycle.index(min(cycle))
    return cycle[first:] + cycle[:first]


def _listed(paths: Iterable[CausalPath], most: int) -> list[CausalPath]:
    found = list(islice(paths, most + 1))
    if len(found) > most:
        raise ModelError(f"There are more than {most} such paths. Ask for more with most=...")
    return sorted(found, key=lambda path: (len(path.steps), str(path)))


def _computation(graph: Graph) -> Any:
    """A directed graph from each variable to those that the next element computes from it."""
    arriving: dict[str, list[_Travel]] = {node: [] for node in graph}
    leaving: dict[str, list[_Travel]] = {node: [] for node in graph}
    flow: Any = nx.DiGraph()
    for tail, head, data in graph.edges(data=True):
        taker, giver = data["stroke"], tail if data["stroke"] == head else head
        for travel in (_Travel(data["number"], True, giver, taker), _Travel(data["number"], False, taker, giver)):
            flow.add_node(travel)
            leaving[travel.origin].append(travel)
            arriving[travel.destination].append(travel)
    for node, element in graph.nodes(data="element"):
        coupling = element._coupling
        if coupling is None and all(socket.claim is Claim.FIXED for socket in element._sockets):
            continue
        for before in arriving[node]:
            for after in leaving[node]:
                keeps = before.is_effort == after.is_effort
                if coupling is None or (before.bond != after.bond and keeps != (coupling is Coupling.CROSSING)):
                    flow.add_edge(before, after)
    return flow


def _described(graph: Graph, travels: Sequence[_Travel], closed: bool) -> CausalPath:
    steps: list[int | str] = [travels[0].bond]
    kind = "simple"
    for before, after in pairwise([*travels, travels[0]] if closed else travels):
        coupling = graph.nodes[before.destination]["element"]._coupling
        if coupling is None or coupling is Coupling.CROSSING:
            steps.append(before.destination)
            kind = "mixed indirect" if coupling is None or kind == "mixed indirect" else "mixed direct"
        steps.append(after.bond)
    return CausalPath(tuple(steps), kind)
