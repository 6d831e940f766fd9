"""Sequential causality assignment (Karnopp and Rosenberg, 1968) on the networkx graph."""

from __future__ import annotations

from collections.abc import Collection
from typing import NamedTuple

import networkx as nx

from bondgraph._errors import ModelError, listing
from bondgraph._graph.bonds import Bond
from bondgraph._graph.flatten import Graph
from bondgraph._language.elements import Claim, Coupling, Socket

_MOST_RETREATS = 10_000


class End(NamedTuple):
    """One end of a bond: side 0 is its tail and side 1 its head."""

    bond: int
    side: int


class Wish(NamedTuple):
    """The causality that a port asks for."""

    node: str
    end: End
    socket: Socket

    @property
    def stored(self) -> str:
        return f"{self.node}.{self.socket.stored}"


class Assignment(NamedTuple):
    """What assignment found.

    `derivative` names the stored quantities that did not get integral causality. Each of `loops` holds the nodes
    around a set of bonds that took a free choice.
    """

    derivative: list[str]
    loops: list[list[str]]


class _Conflict(Exception):
    def __init__(self, node: str) -> None:
        self.node = node


def assign(graph: Graph, derivative: Collection[str] = ()) -> Assignment:
    """Give each edge its `stroke`: the name of the node that receives the effort.

    Sources choose first, then stores, then resistances, then the bonds that are left. The stored quantities named
    in `derivative` give way to all others.
    """
    strokes = _Strokes(graph)
    wishes = strokes.wishes()
    try:
        for node in graph:
            strokes.spread([node])
        for wish in wishes[Claim.FIXED]:
            strokes.impose(wish.end, wish.socket.takes_effort, wish.node)
    except _Conflict as conflict:
        raise ModelError(strokes.explain(conflict.node)) from None

    stores = sorted(wishes[Claim.STORE], key=lambda wish: wish.stored in derivative)
    strokes.choose([(wish.end, wish.socket.takes_effort != (wish.stored in derivative), wish.node) for wish in stores])
    loops, mark = strokes.open_regions(), len(strokes.trail)
    free = [(wish.end, wish.socket.takes_effort, wish.node) for wish in wishes[Claim.FREE]]
    strokes.choose(free)
    loops += [region for region in strokes.open_regions() if region not in loops]
    if None in strokes.taker:
        strokes.undo(mark)
        strokes.choose(free + [(End(bond, 1), True, ends[1]) for bond, ends in enumerate(strokes.nodes)])

    for data, ends, side in zip(strokes.data, strokes.nodes, strokes.taker):
        data["stroke"] = ends[side or 0]
    lost = [wish.stored for wish in wishes[Claim.STORE] if strokes.takes(wish.end) != wish.socket.takes_effort]
    return Assignment(lost, loops)


class _Strokes:
    """The strokes placed so far, what forced each, and the rules that place more."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        edges = sorted(graph.edges(data=True), key=lambda edge: edge[2]["number"])
        self.nodes: list[tuple[str, str]] = [(tail, head) for tail, head, _ in edges]
        self.data = [data for _, _, data in edges]
        self.coupling: dict[str, Coupling | None] = {name: each._coupling for name, each in graph.nodes(data="element")}
        self.ends: dict[str, list[End]] = {name: [] for name in graph}
        for bond, (tail, head) in enumerate(self.nodes):
            self.ends[tail].append(End(bond, 0))
            self.ends[head].append(End(bond, 1))
        self.taker: list[int | None] = [None] * len(edges)  # the side that receives the effort
        self.reason = [""] * len(edges)
        self.trail: list[int] = []
        self.efforts = dict.fromkeys(graph, 0)
        self.flows = dict.fromkeys(graph, 0)

    def wishes(self) -> dict[Claim, list[Wish]]:
        found: dict[Claim, list[Wish]] = {claim: [] for claim in Claim}
        for node, element in self.graph.nodes(data="element"):
            for end in self.ends[node] if element._coupling is None else ():
                bond: Bond = self.data[end.bond]["bond"]
                socket = element._sockets[bond.head_port if end.side else bond.tail_port]
                found[socket.claim].append(Wish(node, end, socket))
        return found

    def takes(self, end: End) -> bool | None:
        """Whether that end receives the effort."""
        side = self.taker[end.bond]
        return None if side is None else side == end.side

    def impose(self, end: End, takes_effort: bool, node: str) -> None:
        if self.takes(end) is None:
            self.spread([self._place(end, takes_effort, node)])
        elif self.takes(end) != takes_effort:
            raise _Conflict(node)

    def spread(self, pending: list[str]) -> None:
        """Place every stroke that the junctions, transformers and gyrators now force."""
        while pending:
            node = pending.pop()
            coupling = self.coupling[node]
            if coupling is None:
                continue
            efforts, flows = self.efforts[node], self.flows[node]
            unplaced = len(self.ends[node]) - efforts - flows
            if coupling is Coupling.CROSSING:
                if efforts and flows:
                    raise _Conflict(node)
                forced = bool(efforts) if unplaced == 1 else None
            else:
                # A transformer, like a 0-junction, receives the effort on exactly one bond.
                strong = coupling is not Coupling.COMMON_FLOW
                count = efforts if strong else flows
                if count > 1 or not (count or unplaced):
                    raise _Conflict(node)
                forced = not strong if count else strong if unplaced == 1 else None
            if unplaced and forced is not None:
                pending += [self._place(end, forced, node) for end in self.ends[node] if self.taker[end.bond] is None]

    def choose(self, choices: list[tuple[End, bool, str]]) -> None:
        """Grant each choice that is still open, or its opposite; take earlier ones back if neither can hold.

        A graph for which no way is found is left for the equations to refuse, since they can say why.
        """
        made: list[tuple[int, int, bool]] = []
        position, flipped, retreats, first = 0, False, 0, len(self.trail)
        while position < len(choices):
            end, takes_effort, node = choices[position]
            mark = len(self.trail)
            try:
                if self.takes(end) is None:
                    made.append((position, mark, flipped))
                    self.impose(end, takes_effort != flipped, node)
                position, flipped = position + 1, False
            except _Conflict:
                while made and made[-1][2]:
                    made.pop()
                    retreats += 1
                if not made or retreats > _MOST_RETREATS:
                    self.undo(first)
                    return
                position, mark, _ = made.pop()
                self.undo(mark)
                flipped = True

    def undo(self, mark: int) -> None:
        while len(self.trail) > mark:
            bond = self.trail.pop()
            self._count(bond, -1)
            self.taker[bond] = None

    def open_regions(self) -> list[list[str]]:
        """The nodes around each connected set of bonds that have no stroke yet."""
        unplaced = nx.Graph(ends for ends, side in zip(self.nodes, self.taker) if side is None)
        order = {node: position for position, node in enumerate(self.graph)} if unplaced else {}
        return [sorted(region, key=order.__getitem__) for region in nx.connected_components(unplaced)]

    def explain(self, conflict: str) -> str:
        """Name the elements whose demands meet at a node, by following the strokes back to their causes."""
        reached, stack = {conflict: None}, [conflict]
        while stack:
            node = stack.pop()
            inherited = [
                end for end in self.ends[node] if self.takes(end) is not None and self.reason[end.bond] != node
            ]
            if self.coupling[node] in (Coupling.COMMON_EFFORT, Coupling.COMMON_FLOW):
                strong = self.coupling[node] is Coupling.COMMON_EFFORT
                inherited = [end for end in inherited if self.takes(end) == strong] or inherited
            for end in inherited:
                if (cause := self.reason[end.bond]) not in reached:
                    reached[cause] = None
                    stack.append(cause)
        causes = [node for node in self.graph if node in reached and self.coupling[node] is None]
        between = [node for node in self.graph if node in reached and self.coupling[node] is not None]
        where = listing(between) if between else "their bond"
        if not causes:
            return f"Causal conflict at {where}: these junctions cannot all be satisfied. Check how they are connected."
        kinds = {self.graph.nodes[node]["kind"] for node in causes}
        what = "effort" if kinds <= {"Se", "Df"} else "flow" if kinds <= {"Sf", "De"} else "same variable"
        if len(causes) == 1:
            return (
                f"Causal conflict: '{causes[0]}' sets the {what} at {where}, and nothing there can take it. Add a load."
            )
        return (
            f"Causal conflict: {listing(causes)} {'both' if len(causes) == 2 else 'all'} set the {what} at {where}. "
            "Remove one of them, or put a resistance between them."
        )

    def _place(self, end: End, takes_effort: bool, reason: str) -> str:
        """Place one stroke, and return the node at the far end."""
        self.taker[end.bond] = end.side if takes_effort else 1 - end.side
        self.reason[end.bond] = reason
        self.trail.append(end.bond)
        self._count(end.bond, 1)
        return self.nodes[end.bond][1 - end.side]

    def _count(self, bond: int, change: int) -> None:
        side = self.taker[bond] or 0
        self.efforts[self.nodes[bond][side]] += change
        self.flows[self.nodes[bond][1 - side]] += change
