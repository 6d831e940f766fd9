"""Making one variable of all those that were found to be the same."""

from __future__ import annotations

from bondgraph._graph.structure import Delay, Equation, Kind, Preset, Recipe, Structure, distinct, with_numbers
from bondgraph._graph.variables import Variables
from bondgraph._language.statements import Role
from bondgraph._symbolic.law import weighted_sum

_UNNAMED = (1 << 30, True)


def renumber(structure: Structure, variables: Variables) -> list[int]:
    """Rewrite `structure` in place, and return the new number of each old variable.

    Of several names for one variable, the one nearest the top of the hierarchy is shown.
    """
    _join_rates(structure, variables)
    old, root, rank = structure.quantities, variables.same.root, variables.ranks.get
    numbers: dict[int, int] = {}
    chosen: list[int] = []
    new = []
    for variable, quantity in enumerate(old):
        number = numbers.setdefault(root(variable), len(chosen))
        new.append(number)
        if number == len(chosen):
            chosen.append(variable)
        elif old[chosen[number]].kind is Kind.UNKNOWN and (
            quantity.kind is not Kind.UNKNOWN or rank(variable, _UNNAMED) < rank(chosen[number], _UNNAMED)
        ):
            chosen[number] = variable

    def moved(group: tuple[int, ...]) -> tuple[int, ...]:
        return tuple([new[each] for each in group])

    def preset(value: Preset) -> Preset:
        if isinstance(value, Recipe):
            return value._replace(arguments=tuple(map(preset, value.arguments)))
        return value if isinstance(value, float) else new[value]

    structure.quantities = [old[variable] for variable in chosen]
    constants = {variable: structure.quantities[variable].value for variable in structure.of_kind(Kind.CONSTANT)}
    equations = [distinct(Equation(each.law, moved(each.variables), *each[2:])) for each in structure.equations]
    structure.equations = [with_numbers(each, constants) for each in equations]
    structure.names = {name: new[variable] for name, variable in structure.names.items()}
    structure.logged = {name: new[variable] for name, variable in structure.logged.items()}
    structure.rates = {new[variable]: new[rate] for variable, rate in structure.rates.items()}
    structure.probes = {new[variable]: new[probe] for variable, probe in structure.probes.items()}
    structure.stores = {new[variable]: name for variable, name in structure.stores.items()}
    structure.nominals = {new[variable]: preset(value) for variable, value in structure.nominals.items()}
    structure.guesses = {new[variable]: preset(value) for variable, value in structure.guesses.items()}
    by_rank = sorted(structure.starts.items(), key=lambda item: rank(item[0], _UNNAMED), reverse=True)
    starts = [(new[variable], preset(value)) for variable, value in by_rank]
    structure.starts = {variable: value for variable, value in starts if type(value) is not int or value != variable}
    structure.rules = [
        rule._replace(
            condition=None if rule.condition is None else new[rule.condition],
            period=None if rule.period is None else new[rule.period],
            targets=moved(rule.targets),
            values=moved(rule.values),
            scope={name: new[variable] for name, variable in rule.scope.items()},
        )
        for rule in structure.rules
    ]
    structure.delays = [Delay._make((each.owner, *moved(each[1:-1]), moved(each.layers))) for each in structure.delays]
    structure.traced = [each._replace(variables=moved(each.variables)) for each in structure.traced]
    return new


def _join_rates(structure: Structure, variables: Variables) -> None:
    """Each variable has one derivative, however many equations mention it."""
    first: dict[int, tuple[int, int]] = {}
    for variable, rate in variables.rates:
        quantity = structure.quantities[variable]
        if quantity.kind in (Kind.UNKNOWN, Kind.INPUT):
            kept, kept_rate = first.setdefault(variables.same.root(variable), (variable, rate))
            variables.same.join(kept_rate, rate)
            structure.rates[kept] = kept_rate
            if quantity.kind is Kind.INPUT:
                structure.quantities[rate] = structure.quantities[rate]._replace(kind=Kind.INPUT)
        else:
            structure.equations.append(Equation(weighted_sum((1.0,)), (rate,), quantity.name, Role.DEFINITION))
