"""Telling faults apart: classes of equal signatures, further ARRs that split them, and sensors that would."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Sequence
from itertools import combinations

from bondgraph._errors import ModelError
from bondgraph.supervision._constraints import Constraints
from bondgraph.supervision._derivation import Derivation
from bondgraph.supervision._forms import Forms
from bondgraph.supervision._relation import ARR

_MOST_SETS_TRIED = 20_000
_HIGHEST_FURTHER_ORDER = 4


def classes(signatures: Sequence[int], count: int) -> list[list[int]]:
    """The detectable faults, by number, grouped by the ARRs that they move. Each signature has a bit per fault."""
    groups: dict[tuple[int, ...], list[int]] = {}
    for fault in range(count):
        if moved := tuple(number for number, mask in enumerate(signatures) if mask >> fault & 1):
            groups.setdefault(moved, []).append(fault)
    return list(groups.values())


def junction_relations(derivation: Derivation) -> list[tuple[ARR, int]]:
    relations = ((derivation.relation(found), derivation.signature(found)) for found in derivation.found)
    return [(relation, faults) for relation, faults in relations if relation]


def further_relations(forms: Forms, signatures: list[int]) -> list[tuple[ARR, int]]:
    """ARRs that split the classes. Each is derived with the equations of one fault left out, so is blind to it."""
    broken = list(forms.constraints.faults.values())
    groups = [sum(1 << fault for fault in group) for group in classes(signatures, len(broken)) if len(group) > 1]
    added = []
    for fault, equations in enumerate(broken):
        if not any(group >> fault & 1 for group in groups):
            continue
        derivation = Derivation(forms, equations)
        for found in sorted(derivation.found, key=lambda each: each.order):
            if found.order > _HIGHEST_FURTHER_ORDER or not any(
                group & found.faults for group in groups if group >> fault & 1
            ):
                continue
            moved = derivation.signature(found)
            if any(0 != group & moved != group for group in groups) and (relation := derivation.relation(found)):
                added.append((relation, moved))
                halves = (half for group in groups for half in (group & moved, group & ~moved))
                groups = [half for half in halves if half & (half - 1)]
    return added


def structural_isolation(constraints: Constraints, measured: Iterable[int]) -> Hashable:
    """Which faults some ARR could see, in all and with each fault's equations left out (Krysander and Frisk, 2008)."""
    measured, broken = list(measured), list(constraints.faults.values())
    redundant = (constraints.redundant(without, measured)[1] for without in [frozenset(), *broken])
    return tuple(tuple(not part.isdisjoint(equations) for equations in broken) for part in redundant)


def junction_isolation(forms: Forms, measured: Iterable[int]) -> Hashable:
    derivation = Derivation(forms, measured=set(measured))
    signatures = [derivation.signature(found) for found in derivation.found]
    return tuple(map(tuple, classes(signatures, len(forms.constraints.faults))))


def minimal_sets(count: int, outcome: Callable[[Sequence[int]], Hashable]) -> list[tuple[int, ...]]:
    """The minimal subsets of range(count) whose outcome is that of all of it."""
    everything = range(count)
    goal = outcome(everything)
    needed = tuple(k for k in everything if outcome([other for other in everything if other != k]) != goal)
    optional = [k for k in everything if k not in needed]
    found: list[tuple[int, ...]] = []
    tried = 0
    for size in range(len(optional) + 1):
        fresh = [each for each in combinations(optional, size) if not any(set(known) <= set(each) for known in found)]
        if not fresh:
            break
        if (tried := tried + len(fresh)) > _MOST_SETS_TRIED:
            raise ModelError(f"{count} candidate sensors give more than {_MOST_SETS_TRIED} sets to try. Offer fewer.")
        found += [each for each in fresh if outcome(needed + each) == goal]
    return [tuple(sorted(needed + each)) for each in found]
