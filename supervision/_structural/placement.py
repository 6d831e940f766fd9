"""Choosing sensors: the minimal sets of candidates that isolate as much as all of them."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from functools import cache
from itertools import combinations, starmap

from bondgraph._errors import ModelError
from bondgraph.supervision._structural.catalogue import Catalogue
from bondgraph.supervision._structural.constraints import COMPUTED
from bondgraph.supervision._structural.isolation import bits, classes, signature

_MOST_SETS = 20_000
_MOST_WORK = 100_000  # variables tried, times constraints
_MOST_ADVISED = 3

Need = Callable[[frozenset[int]], bool]
"""Whether one demand is met once the candidates of those numbers are measured. More sensors never undo it."""


def needs(catalogue: Catalogue, variables: Sequence[int], groups: Sequence[int], *, best: bool) -> list[Need]:
    """What sensors on all the `variables` would add to a design whose classes are `groups`."""
    found = _best_needs(catalogue, variables, groups) if best else [_junction_need(catalogue, variables)]
    return [need for need in found if not need(frozenset()) and need(frozenset(range(len(variables))))]


def _best_needs(catalogue: Catalogue, variables: Sequence[int], groups: Sequence[int]) -> list[Need]:
    """To detect each fault, and to see one of each pair without the other's equations (Krysander and Frisk, 2008)."""
    broken = list(catalogue.constraints.faults.values())

    @cache
    def reach(fault: int | None, chosen: frozenset[int]) -> int:
        return catalogue.slopes.reach(() if fault is None else broken[fault], [variables[k] for k in chosen])

    def seen(fault: int) -> Need:
        return lambda chosen: bool(reach(None, chosen) >> fault & 1)

    def parted(first: int, second: int) -> Need:
        return lambda chosen: bool(reach(first, chosen) >> second & 1 or reach(second, chosen) >> first & 1)

    detectable = list(bits(reach(None, frozenset(range(len(variables))))))
    group = {fault: each for each in groups for fault in bits(each)}
    pairs = [(a, b) for a, b in combinations(detectable, 2) if a not in group or group.get(b) in (None, group[a])]
    return [*map(seen, detectable), *starmap(parted, pairs)]


def _junction_need(catalogue: Catalogue, variables: Sequence[int]) -> Need:
    @cache
    def groups(chosen: frozenset[int]) -> list[int]:
        derived = catalogue.realiser.complete(measured={variables[k] for k in chosen})
        return classes([signature(catalogue.slopes, each) for each in derived])

    goal = groups(frozenset(range(len(variables))))
    wanted = sum(goal)

    def as_good(chosen: frozenset[int]) -> bool:
        found = [group & wanted for group in groups(chosen) if group & wanted]
        return sum(found) == wanted and all(any(not group & ~each for each in goal) for group in found)

    return as_good


def minimal_sets(count: int, demands: Collection[Need]) -> list[frozenset[int]]:
    """The minimal subsets of range(count) that meet all demands.

    A set that fails is grown as far as it still fails. Every solution must then hold one of the candidates left out
    (dualise and advance; Gunopulos and others, 2003).
    """
    trials, good = [frozenset[int]()], set[frozenset[int]]()
    while untried := [each for each in trials if each not in good]:
        failing = untried[0]
        if (need := next((need for need in demands if not need(failing)), None)) is None:
            good.add(failing)
            continue
        for candidate in range(count):
            if candidate not in failing and not need(failing | {candidate}):
                failing |= {candidate}
        kept = [each for each in trials if not each <= failing]
        grown = {each | {k} for each in trials if each <= failing for k in range(count) if k not in failing}
        trials = kept + sorted((each for each in grown if not any(other <= each for other in kept)), key=sorted)
        if len(trials) > _MOST_SETS:
            raise ModelError(f"{count} candidate sensors give more than {_MOST_SETS} sets. Offer fewer.")
    return trials


def most_helpful(catalogue: Catalogue) -> tuple[list[str], int]:
    """For a plant with no redundancy, some variables whose one sensor would detect most faults, and how many that is.

    Stores are left out, as hard to measure. In a large plant only a sample of the variables is tried.
    """
    constraints, structure = catalogue.constraints, catalogue.constraints.structure
    names: dict[int, str] = {}
    for name in structure.visible:
        variable = structure.names[name]
        if structure.quantities[variable].kind in COMPUTED and variable not in {
            *constraints.known,
            *structure.stores,
        }:
            names.setdefault(variable, name)
    scores, stride = {}, len(names) * len(constraints.variables) // _MOST_WORK + 1
    for variable in list(names)[::-stride][::-1]:
        spare, part = constraints.redundant(measured=[variable])
        if spare and len(part) > 1:
            scores[names[variable]] = catalogue.slopes.reach(measured=[variable]).bit_count()
    most = max(scores.values(), default=0)
    return [name for name, score in scores.items() if score == most][:_MOST_ADVISED], most
