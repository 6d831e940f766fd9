"""Bicausality: the same constraints, with chosen variables known and as many parameters or inputs unknown."""

from __future__ import annotations

from collections.abc import Sequence

from bondgraph._equations.reduction import Reduction
from bondgraph._equations.schedule import Schedule
from bondgraph._errors import ModelError, listing
from bondgraph._graph.structure import Equation, Kind, Quantity, Structure
from bondgraph._language.declarations import Parameter
from bondgraph._language.statements import Role
from bondgraph._symbolic.law import weighted_sum


def invert(original: Structure, known: Sequence[str], unknown: Sequence[str]) -> Schedule:
    """Sort the equations with each of `known` as a new input, and each of `unknown` as a variable."""
    reduction = Reduction(original)
    structure = reduction.structure
    given = {name: structure.find(name, "computed variable", (Kind.UNKNOWN,)) for name in known}
    sought = {structure.find(name, "parameter or input", (Kind.PARAMETER, Kind.INPUT, Kind.FAULT)) for name in unknown}
    if not sought or len(set(given.values())) != len(sought):
        raise ModelError(
            f"An inverse model needs as many known variables as unknowns, but {listing(known)} are known and "
            f"{listing(unknown)} unknown."
        )
    constants = {each for each in sought if structure.quantities[each].kind is not Kind.INPUT}
    for variable in sought:
        rate: int | None = variable
        while rate is not None:
            structure.quantities[rate] = structure.quantities[rate]._replace(kind=Kind.UNKNOWN)
            rate = structure.rates.get(rate)
    for name, variable in given.items():
        declared = Parameter(structure.quantities[variable].unit, "known in the inverse model", input=True)
        structure.names[name] = structure.new(Quantity(name, Kind.INPUT, 0.0, declared))
        reduction.add(Equation(weighted_sum((1.0, -1.0)), (structure.names[name], variable), name, Role.SENSOR))

    # A store yields its parameter from its effort and flow alone, whatever it held at the start.
    for number, equation in enumerate(original.equations):
        stored = [each for each in equation.variables if each in structure.stores]
        if equation.role is Role.STORE and len(stored) == 1 and constants.intersection(equation.variables):
            reduction.demote(stored[0])
            reduction.differentiate(number, constants)
    try:
        schedule = reduction.finish()
    except ModelError as error:
        raise ModelError(f"{listing(unknown)} cannot be found from {listing(known)}. {error}") from None
    for variable in schedule.kicks:
        structure.starts.pop(variable, None)
    return schedule
