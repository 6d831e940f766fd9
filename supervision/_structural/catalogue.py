"""The ARRs of a design, each with the faults that move it."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import sympy

from bondgraph._equations.closed_form import signal_named
from bondgraph._errors import ModelError, listing, nearest
from bondgraph._graph.structure import Kind
from bondgraph._language.signals import Value
from bondgraph._language.statements import Role
from bondgraph._simulation.scenario import checked
from bondgraph._symbolic.evaluation import NUMPY
from bondgraph._symbolic.functions import Expr
from bondgraph._symbolic.isolation import split_linear
from bondgraph._symbolic.law import exact
from bondgraph._symbolic.parser import parse_expression, symbol
from bondgraph._system import System
from bondgraph.supervision._calculus import divisors, varying_terms
from bondgraph.supervision._relation import ARR
from bondgraph.supervision._structural.constraints import Constraints
from bondgraph.supervision._structural.forms import Forms
from bondgraph.supervision._structural.generic import GenericPoints
from bondgraph.supervision._structural.isolation import bits, further_relations, signature
from bondgraph.supervision._structural.realisation import Derived, Realiser
from bondgraph.supervision._structural.sensitivity import Slopes, Weights

_NAME = re.compile(r"(?<![\w.])[A-Za-z_]\w*(?:\.\w+)*")


class Entry(NamedTuple):
    """An ARR that is the sum of `parts`, each with a weight. `moved` has a bit for each fault that moves it."""

    relation: ARR
    parts: tuple[tuple[Expr, Derived], ...]
    moved: int
    junction: bool


class Draft(NamedTuple):
    """An ARR in symbols, the same with fault modes in it, the faults that can move it, and whether it detects."""

    relation: ARR
    faulty: ARR
    faults: frozenset[str]
    detects: bool


class Catalogue:
    """Derives entries. Signatures are those of the usual mode: forward flow, valves open and no limit reached."""

    def __init__(self, system: System, constraints: Constraints) -> None:
        self.constraints, self.faults, self._forms = constraints, list(constraints.faults), Forms(constraints)
        self.points = GenericPoints(system, constraints.structure)
        self.realiser = Realiser(self._forms, self.points)
        self.slopes = Slopes(self._forms, self.points.usual)

    def named(self, mask: int) -> list[str]:
        return [self.faults[each] for each in bits(mask)]

    def junctions(self) -> list[Entry]:
        return [_entry(each, signature(self.slopes, each), True) for each in self.realiser.complete()]

    def further(self, entries: Sequence[Entry]) -> tuple[list[Entry], list[tuple[str, str]]]:
        """Those that tell more faults apart, and the pairs whose ARR exists but cannot be computed."""
        added, pairs = further_relations(self.realiser, self.slopes, [each.moved for each in entries])
        return [_entry(*each, False) for each in added], [(self.faults[a], self.faults[b]) for a, b in pairs]

    def combination(self, text: str, entries: Mapping[str, Entry]) -> Entry:
        """A weighted sum of entries, such as "r8 + reactor.main.enthalpy*r9"."""
        weights = self._weights(text, entries)
        if barred := [name for name in weights if entries[name].relation.unknowns or entries[name].relation._switch]:
            raise ModelError(f"{listing(barred)} cannot be part of a sum: it has unknowns, or checks a switch.")
        parts = tuple((weight * own, each) for name, weight in weights.items() for own, each in entries[name].parts)
        relation = _sum([(weight, each.relation) for weight, each in parts], text)
        if not relation.expr.has(*map(signal_named, relation.signals)):
            raise ModelError(f'"{text}" is zero whatever the plant does.')
        return Entry(relation, parts, self._moved(parts, self.slopes), False)

    def _weights(self, text: str, entries: Mapping[str, Entry]) -> dict[str, Expr]:
        if not isinstance(text, str):
            raise ModelError(f'A sum of ARRs is a text such as "r1 + r2", not {text!r:.60}.')
        names, parameters = list(dict.fromkeys(_NAME.findall(text))), [each.name for each in self.points.parameters]
        for name in names:
            if name not in entries and name not in parameters:
                raise ModelError(f"'{name}' is no ARR or parameter. {nearest(name, [*entries, *parameters])}")
        parsed = parse_expression(_NAME.sub(lambda match: f"x{names.index(match[0])}", text))
        parsed = parsed.xreplace({symbol(f"x{k}"): symbol(name) for k, name in enumerate(names)})
        weights = split_linear(parsed, {symbol(name) for name in names if name in entries})
        if weights is None or 1 in weights:
            raise ModelError(f'"{text}" must be a sum of ARRs, each times a number or parameters.')
        return {each.name: weight for each, weight in weights.items()}

    def _moved(self, parts: Sequence[tuple[Expr, Derived]], slopes: Slopes) -> int:
        total: Weights = {}
        for weight, derived in parts:
            factor = float(weight.xreplace(self.points.parameters))
            for number, each in slopes.weights(derived.writer.derivation, derived.forms).items():
                total[number] = total.get(number, 0.0) + each * np.array([[factor], [abs(factor)]])
        return slopes.moved(total)

    def in_mode(self, entries: Sequence[Entry], mode: Mapping[str, Value]) -> list[int]:
        """The signatures while some logged signals have those values. An ARR that is not valid then has none."""
        structure, signals = self.constraints.structure, self.constraints.signals
        if not hasattr(mode, "items"):
            raise ModelError(f"A mode is a mapping from logged signals to values, not {mode!r:.60}.")
        fixed: dict[int, float] = {}
        for name, value in mode.items():
            if (variable := structure.find(name, "signal")) not in signals:
                raise ModelError(f"'{structure.spelt(name)}' is not logged. {nearest(name, signals.values())}")
            fixed[variable] = checked(structure, variable, value, signals[variable])
        values = self.points.parameters | {signal_named(signals[k]): exact(value) for k, value in fixed.items()}
        for law, variables, _, role, *_ in self.constraints.equations:
            unset = [k for k, each in enumerate(variables) if each not in fixed]
            if role is not Role.SENSOR or len(unset) != 1 or not (term := law.solved(unset[0])):
                continue
            if structure.quantities[read := variables[unset[0]]].kind is not Kind.PARAMETER and len(variables) > 1:
                fixed[read] = float(term.evaluate([fixed.get(each) for each in variables], NUMPY))
        slopes = Slopes(self._forms, *self.points.within(fixed))
        return [self._moved(each.parts, slopes) if _holds(each.relation, values) else 0 for each in entries]

    def drafts(self, entries: Mapping[str, Entry]) -> dict[str, Draft]:
        """What a monitor needs of each. It cannot count on a mode, so is told of all faults that can ever move it."""
        anywhere, drafts = Slopes(self._forms, None), {}
        logged = {name for each in entries.values() for name in each.relation.signals}
        for name, entry in entries.items():
            masks = [signature(anywhere, derived) for _, derived in entry.parts]
            moved, faulty = entry.moved, []
            for mask, (weight, derived) in zip(masks, entry.parts):
                moved |= mask & ~signature(self.slopes, derived) if len(masks) > 1 else mask
                modes = [each for each in self.named(mask) if each in self.constraints.modes]
                faulty.append((weight, self.realiser.with_faults(derived, modes, logged)))
            whole = faulty[0][1] if faulty[0][0] == 1 == len(faulty) else _sum(faulty, entry.relation.origin)
            drafts[name] = Draft(entry.relation, whole, frozenset(self.named(moved)), entry.junction)
        return drafts


def _entry(derived: Derived, moved: int, junction: bool) -> Entry:
    return Entry(derived.relation, ((sympy.S.One, derived),), moved, junction)


def _sum(parts: Sequence[tuple[Expr, ARR]], origin: str) -> ARR:
    terms = (weight * factor * part for weight, each in parts for factor, part in varying_terms(each.expr))
    conditions = dict.fromkeys(condition for _, each in parts for condition in each.conditions)
    lags = dict(sorted(lag for _, each in parts for lag in each._lags))
    return ARR(sympy.Add(*terms), origin, tuple(conditions), _lags=tuple(lags.items()))


def _holds(relation: ARR, values: Mapping[Expr, Expr]) -> bool:
    """False if those values alone break a condition, or make it divide by zero."""
    if any(each.xreplace(values).is_zero for each in divisors(relation.expr)):
        return False
    sides = [(each.lhs.xreplace(values), each.rel_op) for each in relation.conditions]
    return not any(side.is_number and (side <= 0 if operator == ">" else side < 0) for side, operator in sides)
