"""Reading a blending tree from the components of a model."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import networkx as nx
import numpy as np

from bondgraph import Component, ModelError
from bondgraph._errors import listing, nearest
from bondgraph._graph.hierarchy import Hierarchy
from bondgraph._numeric.calls import Array
from bondgraph.library._blending import BaseFeed, Blender
from bondgraph.library._flowsheet_checks import Matrix
from bondgraph.library._fluid import FluidPort
from bondgraph.library._parcels import Steps
from bondgraph.library._plug_flow import PlugFlowPipe


class Layout(NamedTuple):
    """A blender and the pipes upstream of it, by their dotted names and in the order of the rows of `matrix`."""

    blender: Blender
    pipes: dict[str, PlugFlowPipe]
    matrix: Matrix

    def volumes(self) -> list[float]:
        return [_volume(pipe) for pipe in self.pipes.values()]

    def properties(self) -> dict[str, Array]:
        """Each property, by base."""
        blender = self.blender
        return {
            name: np.array([_number(blender, f"properties.{name}.{base}") for base in blender._bases])
            for name in blender._properties
        }

    def stated_contents(self) -> list[Steps | None]:
        """What each pipe is said to start with, from its outlet back."""
        return [self._stated(name, pipe) for name, pipe in self.pipes.items()]

    def _stated(self, name: str, pipe: PlugFlowPipe) -> Steps | None:
        parts: list[Any] = [*pipe._layers, *[pipe] * any(pipe.concentration)]
        if not any(any(part.concentration) for part in parts):
            return None
        values = np.array(
            [
                [_number(part if any(part.concentration) else pipe, f"concentration.{b}") for b in self.blender._bases]
                for part in parts
            ]
        )
        if (np.abs(values.sum(axis=1) - 1) > 1e-3).any():
            raise ModelError(
                f"What '{name}' starts with must be fractions of {listing(self.blender._bases)} that sum to 1, in "
                "each of its layers too."
            )
        return Steps(np.cumsum([_volume(part) for part in parts]), values / values.sum(axis=1, keepdims=True))


def read_layout(model: object, blender: str | None) -> Layout:
    if not isinstance(model, Component):
        raise ModelError(f"A flowsheet is read from a Model, before it is compiled, not from {model!r:.60}.")
    hierarchy = Hierarchy(model)
    paths = {each.component: each.path for each in hierarchy.in_order()}
    blenders = {path: each for each, path in paths.items() if isinstance(each, Blender)}
    if not blenders:
        raise ModelError(f"'{model._label}' has no Blender.")
    if blender is None and len(blenders) > 1:
        raise ModelError(f"'{model._label}' has the blenders {listing(blenders)}. Name one with blender=.")
    if blender is not None and blender not in blenders:
        raise ModelError(f"'{model._label}' has no Blender {blender!r}. {nearest(blender, blenders)}")
    root = blenders[blender or next(iter(blenders))]
    flows = _Walk(hierarchy, paths, root).flows()
    if absent := [base for base in root._bases if base not in flows]:
        raise ModelError(f"No line brings {listing(absent)} to '{paths[root]}'.")

    added = {each: k for k, each in enumerate(paths)}
    nodes = list(nx.lexicographical_topological_sort(flows.subgraph(set(flows) - set(root._bases)), added.__getitem__))
    columns = {each: k for k, each in enumerate([*root._bases, *nodes])}
    matrix, counts = np.zeros((len(nodes), len(columns)), np.int64), dict.fromkeys(root._bases, 1)
    for row, node in zip(matrix, nodes):
        for stream in flows.predecessors(node):
            row[columns[stream]] = -counts[stream]
        row[columns[node]] = counts[node] = -row.sum()
    return Layout(root, {paths[pipe]: pipe for pipe in nodes[:-1]}, matrix)


class _Walk:
    """Goes upstream from a blender, through all that has no volume."""

    def __init__(self, hierarchy: Hierarchy, paths: dict[Component, str], blender: Blender) -> None:
        self._paths, self._blender, self._root = paths, blender, hierarchy.meetings.root
        self._meetings: dict[Any, list[FluidPort]] = {}
        for port in hierarchy.ports:
            if isinstance(port, FluidPort) and port.awaits_network:
                self._meetings.setdefault(self._root(port), []).append(port)

    def flows(self) -> Any:
        """A graph with an edge from each base, by name, and each pipe to the pipe or the blender that it enters."""
        graph: Any = nx.DiGraph()
        pending: list[tuple[FluidPort, Component]] = [(self._blender.inlet, self._blender)]
        while pending:
            inlet, consumer = pending.pop()
            for part in self._feeders(inlet):
                if isinstance(part, PlugFlowPipe):
                    graph.add_edge(part, consumer)
                    pending.append((part.inlet, part))
                elif (base := self._base_of(part)) is None:
                    pending.append((part.inlet, consumer))
                elif base in graph:
                    raise self._refusal(f"the base '{base}' reaches it by two lines")
                else:
                    graph.add_edge(base, consumer)
        return graph

    def _feeders(self, inlet: FluidPort) -> list[Any]:
        others = [port for port in self._meetings[self._root(inlet)] if port is not inlet]
        if holders := [port.component for port in others if port.holds and port.name != "inlet"]:
            return holders[:1]  # what else draws on a tank makes no difference
        name = self._paths[inlet.component]
        if rivals := [self._paths[port.component] for port in others if port.name != "outlet"]:
            raise self._refusal(f"a stream divides between {listing([name, *rivals])}")
        if not others:
            raise self._refusal(f"nothing enters '{name}'")
        return [port.component for port in others]

    def _base_of(self, part: Any) -> str | None:
        """The base that a part supplies, or None if it only passes on what enters it."""
        bases, name = self._blender._bases, self._paths[part]
        named = list(dict.fromkeys(map(str, part.species_named())))
        if not named and "inlet" in part._ports and not part.outlet.holds:
            return None
        stated = {
            each: 1.0 if isinstance(part, BaseFeed) else _number(part, f"concentration.{each}")
            for each in named
            if each in bases
        }
        if [value for value in stated.values() if value] != [1.0]:
            raise self._refusal(
                f"'{name}' is no plug-flow pipe, and does not supply one of {listing(bases, 'or')} at a "
                "concentration of 1"
            )
        return max(stated, key=stated.__getitem__)

    def _refusal(self, reason: str) -> ModelError:
        return ModelError(f"What lies upstream of '{self._paths[self._blender]}' is no blending tree: {reason}.")


def _volume(part: Component) -> float:
    if part.given("volume"):
        return _number(part, "volume")
    return math.pi / 4 * _number(part, "diameter") ** 2 * _number(part, "length")


def _number(part: Component, name: str) -> float:
    if part.driven(name):
        raise ModelError(f"To read a flowsheet, '{part._label}.{name}' must be a number and not a signal.")
    return float(part._values.get(name, 0.0))
