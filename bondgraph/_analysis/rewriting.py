"""Changes to a structure that leave a model which analysis can take: no delay, no sampler, or an open loop."""

from __future__ import annotations

from collections.abc import Collection, Sequence

import numpy as np

from bondgraph._errors import ModelError
from bondgraph._graph.structure import ONE, TIME, Delay, Equation, Kind, Quantity, Rule, Structure, distinct
from bondgraph._language.statements import Role
from bondgraph._symbolic.law import RESULT, Law, law_between, read_law, weighted_sum

Origins = dict[int, dict[int, float]]
"""For each variable that a change adds, its value as a weighted sum of the variables that were there before."""

# A law takes its variables in the alphabetical order of their names.
_STEADY_DELAY = read_law("a = b - c*d")
_PADE_RATE = read_law("a = b*(c/d - e/2)")
_PADE_LATER_RATE = read_law("a = b*c/d")
_QUOTIENT = read_law("a = b/c")


def pass_delays(structure: Structure, approximated: Collection[Delay] = (), order: int = 0) -> Origins:
    """Make each delay give what it takes, as in a steady state; those `approximated` through a Padé filter."""
    origins: Origins = {}
    for delay in structure.delays:
        _change_kind(structure, delay.output, Kind.UNKNOWN)
        if delay in approximated:
            origins |= _add_pade(structure, delay, order)
        else:
            _define(structure, _STEADY_DELAY, (delay.output, delay.signal, delay.slope, delay.length), delay.owner)
    for delay in structure.delays:
        if structure.rates.pop(delay.clock, None) is not None:
            _change_kind(structure, delay.clock, Kind.CONSTANT)
    structure.delays = []
    return origins


def cut_delays(structure: Structure, cut: Sequence[Delay]) -> tuple[list[str], list[str]]:
    """Make what leaves those delays inputs, and let the others pass. Return the names of what leaves and enters."""
    structure.delays = [each for each in structure.delays if each not in cut]
    pass_delays(structure)
    for k, delay in enumerate(cut):
        _change_kind(structure, delay.output, Kind.INPUT)
        structure.names |= {f"leaving({k})": delay.output, f"entering({k})": delay.signal}
        if structure.rates.pop(delay.clock, None) is not None:
            _change_kind(structure, delay.clock, Kind.CONSTANT)
    return [f"leaving({k})" for k in range(len(cut))], [f"entering({k})" for k in range(len(cut))]


def _add_pade(structure: Structure, delay: Delay, order: int) -> Origins:
    """The approximant with `order` poles and as many zeros, in the delay's own clock, where its length is constant.

    The states are the rungs of Lambert's continued fraction for tanh. Unlike the coefficients of the polynomials, those
    stay well scaled at any order.
    """
    pace = ONE if delay.clock == TIME else structure.rates.get(delay.clock)
    if pace is None:
        raise ModelError(f"The delay in '{delay.owner}' has no Padé approximant, since its clock is not a state.")
    ladder = np.eye(order, k=1) - np.eye(order, k=-1)
    ladder[0, 0] = 1.0
    weights = np.linalg.solve(ladder, np.column_stack((-np.diag(4.0 * np.arange(order) + 2), np.eye(order, 1)))).round()
    stem = f"{structure.label(delay.output).removesuffix('.output')}.pade"
    states = [structure.new(Quantity(f"{stem}{k + 1}")) for k in range(order)]
    for k, state in enumerate(states):
        name = structure.label(state)
        rung, rate = structure.new(Quantity(f"rung({name})")), structure.new(Quantity(f"der({name})"))
        terms = {rung: -1.0} | {each: float(w) for each, w in zip([*states, delay.signal], weights[k]) if w}
        _define(structure, weighted_sum(tuple(terms.values())), tuple(terms), delay.owner)
        structure.rates[state] = rate
        if k:
            _define(structure, _PADE_LATER_RATE, (rate, pace, rung, delay.length), delay.owner)
        else:
            _define(structure, _PADE_RATE, (rate, pace, rung, delay.length, delay.slope), delay.owner)
            _define(structure, weighted_sum((1.0, -1.0, 2.0)), (delay.output, delay.signal, rung), delay.owner)
    # With these values the filter gives just what the delay gives.
    shares = [(1 / 4, 1 / 4), (1 / 12, -1 / 12)] + [(0.0, 0.0)] * order
    return {state: {delay.signal: a, delay.output: b} for state, (a, b) in zip(states, shares)}


def relax_samplers(structure: Structure) -> None:
    """Let each sampled value move towards its next one continuously. The steady states are the same."""
    samplers = [rule for rule in structure.rules if rule.period is not None]
    structure.rules = [rule for rule in structure.rules if rule.period is None]
    for rule in samplers:
        assert rule.period is not None
        if rule.step is not None:
            raise ModelError(
                f"A steady state needs equations, but '{rule.owner}' steps by a Python function. Simulate the model, "
                "or leave that component out and pin what it controls."
            )
        for target, value in zip(rule.targets, rule.values):
            name = structure.label(target)
            if target in structure.rates:
                raise ModelError(
                    f"'{structure.name}' has no steady state: '{rule.owner}' resets '{name}' periodically."
                )
            _change_kind(structure, target, Kind.UNKNOWN)
            structure.rates[target] = structure.new(Quantity(f"der({name})"))
            change = _add_change(structure, target, value, rule.owner)
            _define(structure, _QUOTIENT, (structure.rates[target], change, rule.period), rule.owner)
        # A law may set the first sample apart, and a steady state is not at the first sample.
        structure.equations = [
            _reading(each, TIME, rule.period) if each.sampled and each.owner == rule.owner else each
            for each in structure.equations
        ]


def _add_change(structure: Structure, target: int, value: int, owner: str) -> int:
    """A variable for value - target. In "x = x + e" the x cancels exactly, or e would be lost beside a wound-up x."""
    change = structure.new(Quantity(f"change({structure.label(target)})"))
    for equation in structure.equations:
        law, variables = equation[:2]
        if target in variables and value in variables and law.names[variables.index(value)] == RESULT:
            result, old = (law.symbols[variables.index(each)] for each in (value, target))
            new = law_between(result, result - law.residual.expression - old)
            known = dict(zip(law.symbols, variables)) | {result: change}
            structure.equations.append(equation._replace(law=new, variables=tuple(known[each] for each in new.symbols)))
            return change
    _define(structure, weighted_sum((1.0, -1.0, 1.0)), (change, value, target), owner)
    return change


def cut_signal(structure: Structure, signal: int, *, opened: bool) -> Origins:
    """Give those that read a signal a new input in its place or, unless `opened`, on top of it.

    As an input of a linear model, the name of the signal then stands for the new one.
    """
    name = structure.label(signal)
    makers = _makers(structure, signal)
    owners = {structure.equations[each].owner for each in makers} | {_component(structure, signal)}
    given = structure.new(Quantity(f"cut({name})", Kind.INPUT if opened else Kind.UNKNOWN))
    before = (structure.equations, structure.rules, structure.delays)
    structure.equations = [
        each if number in makers else _reading(each, signal, given) for number, each in enumerate(structure.equations)
    ]
    structure.rules = [each if each.owner in owners else _seeing(each, signal, given) for each in structure.rules]
    structure.delays = [each._replace(signal=given) if each.signal == signal else each for each in structure.delays]
    rates = {state: given for state, rate in structure.rates.items() if rate == signal}
    rates = {state: given for state in rates if _component(structure, state) not in owners}
    structure.rates |= rates
    if not rates and before == (structure.equations, structure.rules, structure.delays):
        raise ModelError(f"No other component reads '{name}', so no loop passes through it.")
    added = given if opened else structure.new(Quantity(f"added({name})", Kind.PROBE))
    if not opened:
        _define(structure, weighted_sum((1.0, -1.0, -1.0)), (given, signal, added), name)
    structure.probes = structure.probes | {signal: added}
    return {given: {signal: 1.0}}


def _makers(structure: Structure, signal: int) -> set[int]:
    """The equations that keep the signal itself: that of a sensor or a formula, or all those of its component."""
    holding = {number: each for number, each in enumerate(structure.equations) if signal in each.variables}
    if structure.quantities[signal].declaration is None:
        return {k for k, each in holding.items() if each.law.names[each.variables.index(signal)] == RESULT}
    component = _component(structure, signal)
    own = {k for k, each in holding.items() if each.owner == component or each.owner.startswith(f"{component}.")}
    return {k for k in own if holding[k].role is Role.SENSOR} or own


def _component(structure: Structure, variable: int) -> str:
    paths, name = set(structure.paths.values()), structure.label(variable)
    while name and name not in paths:
        name = name.rpartition(".")[0]
    return name


def _reading(equation: Equation, old: int, new: int) -> Equation:
    if old not in equation.variables:
        return equation
    return distinct(equation._replace(variables=tuple(new if each == old else each for each in equation.variables)))


def _seeing(rule: Rule, old: int, new: int) -> Rule:
    return rule._replace(
        values=tuple(new if each == old else each for each in rule.values),
        scope={name: new if each == old else each for name, each in rule.scope.items()},
    )


def _change_kind(structure: Structure, variable: int, kind: Kind) -> None:
    structure.quantities[variable] = structure.quantities[variable]._replace(kind=kind)


def _define(structure: Structure, law: Law, variables: tuple[int, ...], owner: str) -> None:
    structure.equations.append(distinct(Equation(law, variables, owner, Role.DEFINITION)))
