"""Refusing events that could never do what they say."""

from __future__ import annotations

import casadi as ca
import sympy

from bondgraph._errors import ModelError
from bondgraph._graph.structure import Kind
from bondgraph._numeric.program import Program
from bondgraph._numeric.watches import depends
from bondgraph._symbolic.functions import step


def check_rules(program: Program) -> None:
    structure, states = program.structure, set(program.schedule.states)
    for rule in structure.rules:
        for target in rule.targets:
            if target not in states and structure.quantities[target].kind is not Kind.DISCRETE:
                raise ModelError(f"An event of '{rule.owner}' sets '{structure.label(target)}', which is no state.")
    conditional = [(rule, rule.condition) for rule in structure.rules if rule.condition is not None]
    moving = ca.vertcat(program.t, program.x, program.z)
    for (rule, condition), varies in zip(conditional, depends(program.vector(each for _, each in conditional), moving)):
        if varies or depends(program.vector(_equated(program, condition)), moving).any():
            raise ModelError(f"A condition of '{rule.owner}' must compare what varies continuously by <, <=, > or >=.")


def _equated(program: Program, condition: int) -> list[int]:
    """The variables that a condition compares with == or !=."""
    if condition not in program.schedule.block_of:
        return []
    block = program.schedule.blocks[program.schedule.block_of[condition]]
    law, variables = program.structure.equations[block.equations[0]][:2]
    symbols = {
        symbol
        for product in law.residual.expression.atoms(sympy.Mul)
        for factor in product.args
        if isinstance(factor, step) and step(-factor.args[0]) in product.args
        for symbol in factor.free_symbols
    }
    return [each for each, symbol in zip(variables, law.symbols) if symbol in symbols]
