"""Matching equations to unknowns, and sorting them into blocks. Simulation, inversion and diagnosis share it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, maximum_bipartite_matching

from bondgraph._graph.structure import Equation

UNMATCHED = -1


class Block(NamedTuple):
    """Equations, by number, that must be solved together for as many unknowns."""

    equations: tuple[int, ...]
    unknowns: tuple[int, ...]


def sparse_pattern(rows: Sequence[Sequence[int]], width: int, weights: Sequence[float] | None = None) -> csr_array:
    starts = np.cumsum([0, *map(len, rows)], dtype=np.int32)
    columns = np.fromiter(chain.from_iterable(rows), np.int32, int(starts[-1]))
    data = np.ones(len(columns)) if weights is None else np.asarray(weights, float)
    return csr_array((data, columns, starts), shape=(len(rows), width))


class Matching:
    """A largest set of pairs of an equation and an unknown in it. `rows` lists the unknowns of each equation."""

    def __init__(self, rows: Sequence[Sequence[int]], width: int, solves: Sequence[int] | None = None) -> None:
        self.rows = rows
        if solves is None:
            solves = maximum_bipartite_matching(sparse_pattern(rows, width), "column").tolist() if rows else []
        self.solves: Sequence[int] = solves
        self.solved_by = {unknown: equation for equation, unknown in enumerate(solves) if unknown != UNMATCHED}

    @classmethod
    def of(cls, equations: Sequence[Equation], is_unknown: Sequence[bool]) -> Matching:
        return cls(
            [[each for each in equation.variables if is_unknown[each]] for equation in equations], len(is_unknown)
        )

    def overdetermined(self) -> list[int]:
        """The equations of the part that has more equations than unknowns (Dulmage and Mendelsohn, 1958)."""
        spare = [equation for equation, unknown in enumerate(self.solves) if unknown == UNMATCHED]
        return sorted(reachable(spare, lambda equation: [self.solved_by[each] for each in self.rows[equation]]))

    def underdetermined(self, unknowns: Sequence[int]) -> list[int]:
        """The unknowns that the equations leave free, and those that depend on them through the matching."""
        users: dict[int, list[int]] = {}
        for row, solved in zip(self.rows, self.solves):
            for unknown in row:
                users.setdefault(unknown, []).append(solved)
        return list(
            reachable([each for each in unknowns if each not in self.solved_by], lambda each: users.get(each, []))
        )

    def blocks(self) -> list[Block]:
        """The smallest blocks, each after those that it needs. Every equation must be matched."""
        if not self.rows:
            return []
        solved_by = self.solved_by
        needs = [[solved_by[each] for each in row if each in solved_by] for row in self.rows]
        count, found = connected_components(sparse_pattern(needs, len(needs)), connection="strong")
        labels = found.tolist()
        members: list[list[int]] = [[] for _ in range(count)]
        followers: list[list[int]] = [[] for _ in range(count)]
        waiting = [0] * count
        for equation, label in enumerate(labels):
            members[label].append(equation)
            for other in needs[equation]:
                if labels[other] != label:
                    followers[labels[other]].append(label)
                    waiting[label] += 1
        order = [label for label in range(count) if not waiting[label]]
        for label in order:
            for follower in followers[label]:
                waiting[follower] -= 1
                if not waiting[follower]:
                    order.append(follower)
        return [Block(tuple(members[label]), tuple([self.solves[each] for each in members[label]])) for label in order]


def reachable(starts: Sequence[int], neighbours: Callable[[int], Sequence[int]]) -> dict[int, None]:
    """All that can be reached from `starts`, nearest first."""
    found = dict.fromkeys(starts)
    queue = list(found)
    for item in queue:
        for neighbour in neighbours(item):
            if neighbour not in found:
                found[neighbour] = None
                queue.append(neighbour)
    return found
