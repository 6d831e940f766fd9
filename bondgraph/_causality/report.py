"""The causality of a compiled model, as a user reads it."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass

from bondgraph._causality.paths import CausalPath, causal_loops, causal_paths
from bondgraph._graph.flatten import Graph

_MOST_STATES_SHOWN = 30


@dataclass(frozen=True, repr=False)
class Causality:
    """The bond graph with its strokes, and what assigning them found. `print` gives a report.

    `graph` is a networkx MultiDiGraph whose edges point the way of positive power. Each node has a `kind`; each edge
    has a `number` and a `stroke`, the name of the node that receives the effort. `dependent` names the stores in
    derivative causality. Each of `loops` names the resistances or signal blocks of an algebraic loop, or its
    junctions, transformers and gyrators if it has nothing else.
    """

    graph: Graph
    states: list[str]
    dependent: list[str]
    loops: list[tuple[str, ...]]

    def paths(self, source: str, target: str, *, most: int = 1000) -> list[CausalPath]:
        """The causal paths from one element to another. From a source to a detector they are its action chains."""
        return causal_paths(self.graph, source, target, most)

    def causal_loops(self, *, most: int = 1000) -> list[CausalPath]:
        """The closed causal paths through resistances and stores."""
        return causal_loops(self.graph, most)

    def table(self) -> str:
        """Every bond, with the element that sets its effort and the one that sets its flow."""
        rows = [("Bond", "From", "To", "Effort set by", "Flow set by")]
        for tail, head, data in sorted(self.graph.edges(data=True), key=lambda edge: edge[2]["number"]):
            rows.append((str(data["number"]), tail, head, tail if data["stroke"] == head else head, data["stroke"]))
        widths = [max(map(len, column)) for column in zip(*rows)]
        return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)

    def _repr_html_(self) -> str:
        from bondgraph._drawing.bond_graph import bond_graph
        from bondgraph._drawing.notebook import figure_html

        units = {name.partition(".")[0] for name in self.graph}
        return figure_html(bond_graph(self.graph, units, self.dependent, self.loops), repr(self))

    def __repr__(self) -> str:
        kinds = Counter(kind for _, kind in self.graph.nodes(data="kind"))
        counts = ", ".join(f"{count} {kind}{'-junction' * kind.isdigit()}" for kind, count in sorted(kinds.items()))
        shown = self.states[:_MOST_STATES_SHOWN] + ["..."] * (len(self.states) > _MOST_STATES_SHOWN)
        lines = [
            f"{self.graph.name}: {self.graph.number_of_edges()} bonds, {len(self.graph)} elements"
            + f" ({counts})" * bool(kinds),
            f"States ({len(self.states)}): {', '.join(shown) or 'none'}",
            f"Stores in derivative causality: {', '.join(self.dependent) or 'none'}",
            *([f"Algebraic loop through {', '.join(loop)}" for loop in self.loops] or ["Algebraic loops: none"]),
        ]
        return "\n".join(lines)
