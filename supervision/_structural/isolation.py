"""Telling faults apart: classes of equal signatures, and the further ARRs that split them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from bondgraph.supervision._calculus import depth
from bondgraph.supervision._structural.realisation import Derived, Realiser
from bondgraph.supervision._structural.sensitivity import Slopes


def bits(mask: int) -> Iterator[int]:
    while mask:
        lowest = mask & -mask
        yield lowest.bit_length() - 1
        mask ^= lowest


def classes(signatures: Sequence[int]) -> list[int]:
    """The detectable faults, grouped by the ARRs that they move. Each signature and group has a bit per fault."""
    moved: dict[int, list[int]] = {}
    for number, mask in enumerate(signatures):
        for fault in bits(mask):
            moved.setdefault(fault, []).append(number)
    groups: dict[tuple[int, ...], int] = {}
    for fault, numbers in sorted(moved.items()):
        groups[tuple(numbers)] = groups.get(tuple(numbers), 0) | 1 << fault
    return list(groups.values())


def signature(slopes: Slopes, derived: Derived) -> int:
    return slopes.moved(slopes.weights(derived.writer.derivation, derived.forms))


def further_relations(
    realiser: Realiser, slopes: Slopes, signatures: Sequence[int]
) -> tuple[list[tuple[Derived, int]], list[tuple[int, int]]]:
    """ARRs that split the classes, with their signatures; and the pairs of faults for which none could be computed.

    Each is derived with the equations of one fault left out, so is blind to it. That takes one derivation per fault
    at most, and none where the rank of the equations shows that it would tell nothing.
    """
    broken = list(realiser.forms.constraints.faults.values())
    groups = [group for group in classes(signatures) if group & (group - 1)]
    added, separable = [], []

    def group_of(fault: int) -> int:
        return next((group for group in groups if group >> fault & 1), 0)

    reaches: dict[int, int] = {}
    options: dict[int, list[tuple[Derived, int]]] = {}
    for closed_only in (True, False):
        for fault, equations in enumerate(broken):
            if not group_of(fault):
                continue
            if fault not in reaches:
                reaches[fault] = slopes.reach(equations)
                separable += [(fault, other) for other in bits(group_of(fault) & reaches[fault])]
            if not group_of(fault) & reaches[fault]:
                continue
            if fault not in options:
                relevant = sorted(realiser.complete(equations), key=_effort)
                options[fault] = [(each, signature(slopes, each) & reaches[fault]) for each in relevant]
            for derived, moved in options[fault]:
                if group_of(fault) & moved and not (closed_only and derived.relation.unknowns):
                    added.append((derived, moved))
                    halves = (half for group in groups for half in (group & moved, group & ~moved))
                    groups = [half for half in halves if half & (half - 1)]
    return added, sorted({(min(pair), max(pair)) for pair in separable if group_of(pair[0]) >> pair[1] & 1})


def _effort(derived: Derived) -> tuple[int, int]:
    return len(derived.relation.unknowns), depth(derived.relation.expr)
