"""Sorted equations: the states, and the blocks that compute everything else from them."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

from bondgraph._equations.matching import Block, reachable
from bondgraph._graph.structure import Equation, Structure
from bondgraph._symbolic.law import Term


@dataclass
class Schedule:
    """The outcome of sorting.

    `kicks` maps each quantity that lost its state to a probe on its rate, through which its jumps are followed.
    `flows` maps it to what fills it. `pinned` holds the parameters whose values decided the order of the model.
    `rewritten` holds the equations that index reduction added or changed.
    """

    structure: Structure
    states: list[int]
    blocks: list[Block]
    kicks: dict[int, int]
    flows: dict[int, int]
    pinned: dict[int, float]
    rewritten: set[int]

    @cached_property
    def block_of(self) -> dict[int, int]:
        return {unknown: number for number, block in enumerate(self.blocks) for unknown in block.unknowns}

    def needs(self, variables: Iterable[int]) -> dict[int, None]:
        """The variables given, and all that they are computed from."""

        def sources(variable: int) -> list[int]:
            if variable not in self.block_of:
                return []
            block = self.blocks[self.block_of[variable]]
            if variable != block.unknowns[0]:
                return [block.unknowns[0]]
            return [each for number in block.equations for each in self.structure.equations[number].variables]

        return reachable(list(variables), sources)

    def blocks_for(self, variables: Iterable[int]) -> list[Block]:
        """The blocks that compute these variables, in order."""
        numbers = {self.block_of[each] for each in self.needs(variables) if each in self.block_of}
        return [self.blocks[number] for number in sorted(numbers)]


def explicit(equations: list[Equation], block: Block) -> Term | None:
    """The value of a block's only unknown, where that has a closed form."""
    if len(block.unknowns) != 1:
        return None
    equation = equations[block.equations[0]]
    return equation.law.solved(equation.variables.index(block.unknowns[0]))


def linear_rows(equations: list[Equation], block: Block) -> list[tuple[Equation, dict[int, Term], Term]] | None:
    """Each equation of a block with its coefficients by unknown and its remainder, if all of them are linear."""
    unknowns, rows = set(block.unknowns), []
    for number in block.equations:
        equation = equations[number]
        positions = tuple(k for k, each in enumerate(equation.variables) if each in unknowns)
        if (linear := equation.law.linear(positions)) is None:
            return None
        rows.append((equation, {equation.variables[k]: term for k, term in zip(positions, linear[0])}, linear[1]))
    return rows
