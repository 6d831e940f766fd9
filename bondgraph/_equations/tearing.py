"""Tearing a loop at the variables for which its components offer a guess.

Only those are left to the numerical solver. The rest follow from them, so they need no guess and no tolerance, and a
variable that is ill-determined where it does not matter, as a temperature is where nothing flows, cannot stall it.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import NamedTuple

from scipy.sparse.csgraph import min_weight_full_bipartite_matching

from bondgraph._equations.matching import Block, Matching, sparse_pattern
from bondgraph._graph.structure import Equation


class Torn(NamedTuple):
    """Given the unknowns of `outer`, the `inner` blocks give all others, and the equations of `outer` are left."""

    outer: Block
    inner: list[Block]


def tear(equations: Sequence[Equation], block: Block, guessed: Collection[int]) -> Torn | None:
    """None if nothing in the block has a guess, or the rest would not follow."""
    cut = [each for each in block.unknowns if each in guessed]
    place = {each: k for k, each in enumerate(each for each in block.unknowns if each not in guessed)}
    if not cut or not place:
        return None
    rows, prices = [], []
    for number in block.equations:
        law, variables = equations[number][:2]
        written_for = None if law.output is None else variables[law.output]
        # A law that is written for a cut variable is left over, rather than turned round.
        usable = [] if written_for in cut else [each for each in variables if each in place]
        rows.append([place[each] for each in usable])
        prices += [1.0 if each == written_for else 2.0 if written_for is None else 3.0 for each in usable]
    try:
        used, columns = min_weight_full_bipartite_matching(sparse_pattern(rows, len(place), prices))
    except ValueError:
        return None
    unknowns = list(place)
    inner = [
        Block(tuple(block.equations[used[k]] for k in each.equations), tuple(unknowns[k] for k in each.unknowns))
        for each in Matching([rows[k] for k in used], len(place), columns.tolist()).blocks()
    ]
    left = sorted(set(range(len(rows))).difference(used.tolist()))
    return Torn(Block(tuple(block.equations[k] for k in left), tuple(cut)), inner)
