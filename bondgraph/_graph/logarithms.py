"""Cancelling the logarithm of one element against the exponential of another.

A chemical store gives a potential that is minus infinity at zero amount, and a reaction takes the exponential of a sum
of such potentials. Computed in turn they have no finite slope at zero. Written as one law they are a product of powers.
"""

from __future__ import annotations

from functools import lru_cache

import sympy

from bondgraph._graph.structure import Equation, Kind, Structure
from bondgraph._language.statements import Role
from bondgraph._symbolic.functions import Expr, slog
from bondgraph._symbolic.isolation import split_linear
from bondgraph._symbolic.law import Law, Variant
from bondgraph._symbolic.parser import symbol

_Step = tuple[Law, tuple[int, ...], int]
"""A law, its variables, and the position of the one that it gives."""


def cancel_logarithms(structure: Structure) -> None:
    """Rewrite each law that takes the exponential of logarithms which reach it through junctions and transformers."""
    steps = _logarithmic(structure)
    for number, equation in enumerate(structure.equations if steps else ()):
        pending = [each for k in _in_exponents(equation.law) if (each := equation.variables[k]) in steps]
        used: dict[int, _Step] = {}
        for variable in pending:
            if variable not in used:
                used[variable] = steps[variable]
                pending += [each for each in steps[variable][1] if each in steps]
        if not used:
            continue
        # Variables are numbered by first use, so that every instance of a pattern shares the work.
        order = list(dict.fromkeys([*equation.variables, *(each for step in used.values() for each in step[1])]))
        local = {variable: k for k, variable in enumerate(order)}
        pattern = tuple((law, tuple(local[each] for each in bound), k) for law, bound, k in used.values())
        constant = frozenset(k for k, each in enumerate(order) if structure.quantities[each].kind is Kind.PARAMETER)
        if variant := _cancelled(equation.law, pattern, constant):
            structure.equations[number] = equation._replace(law=variant.law, variables=variant.pick(order))


def _logarithmic(structure: Structure) -> dict[int, _Step]:
    """How each variable that is a logarithm, or a linear function of some, is given."""
    steps = {
        variables[law.output]: (law, variables, law.output)
        for law, variables, *_ in structure.equations
        if law.output is not None and _has_logarithm(law)
    }
    if not steps:
        return steps
    known = {number for number, each in enumerate(structure.quantities) if each.kind is not Kind.UNKNOWN} | set(steps)
    users: dict[int, list[Equation]] = {}
    queue = [each for each in structure.equations if each.role in (Role.BALANCE, Role.SOURCE, Role.DEFINITION)]
    for equation in queue:
        for variable in equation.variables:
            users.setdefault(variable, []).append(equation)
    while queue:
        law, variables, *_ = queue.pop()
        missing = [k for k, each in enumerate(variables) if each not in known]
        carrying = [k for k, each in enumerate(variables) if each in steps]
        if len(missing) == 1 and law.linear((*missing, *carrying)):
            known.add(variables[missing[0]])
            queue += users[variables[missing[0]]]
            if carrying:
                steps[variables[missing[0]]] = law, variables, missing[0]
    return steps


@lru_cache(maxsize=4096)
def _has_logarithm(law: Law) -> bool:
    return bool(law.residual.expression.has(slog, sympy.log)) and not _in_exponents(law)


@lru_cache(maxsize=4096)
def _in_exponents(law: Law) -> tuple[int, ...]:
    inside = {each for power in law.residual.expression.atoms(sympy.exp) for each in power.free_symbols}
    return tuple(k for k, each in enumerate(law.symbols) if each in inside and k != law.output)


@lru_cache(maxsize=1024)
def _cancelled(law: Law, steps: tuple[_Step, ...], constant: frozenset[int]) -> Variant | None:
    count = max(len(law.symbols), *(max(bound) + 1 for _, bound, _ in steps))
    symbols = [symbol(f"x{k}") for k in range(count)]
    values = {}
    for source, bound, position in steps:
        term = source.solved(position)
        assert term is not None
        values[symbols[bound[position]]] = term.substitute([symbols[each] for each in bound])
    allowed = {symbols[k] for k in constant}

    def as_powers(power: Expr) -> Expr:
        exponent = power.args[0]
        for _ in values:
            exponent = exponent.xreplace(values)
        stand_ins = {each: sympy.Dummy() for each in exponent.atoms(slog, sympy.log)}
        parts = split_linear(exponent.xreplace(stand_ins), set(stand_ins.values()))
        if not stand_ins or parts is None:
            return power
        result = sympy.exp(sympy.factor_terms(sympy.expand(parts.get(1, 0))))
        for logarithm, stand_in in stand_ins.items():
            weight = _rounded(sympy.expand(parts.get(stand_in, 0)))
            if not weight.free_symbols <= allowed:
                return power
            result *= logarithm.args[0] ** weight
        return result

    before = law.residual.substitute(symbols)
    after = before.xreplace({each: as_powers(each) for each in before.atoms(sympy.exp)})
    if after == before:
        return None
    origin = tuple(k for k, each in enumerate(symbols) if each in after.free_symbols)
    output = None if law.output is None else symbols[law.output]
    return Variant(Law(after, [symbols[k] for k in origin], output), origin)


def _rounded(weight: Expr) -> Expr:
    """A whole number where only rounding keeps it from being one, as in R*T/(R*T)."""
    return sympy.Integer(round(weight)) if weight.is_Number and abs(weight - round(weight)) < 1e-12 else weight
