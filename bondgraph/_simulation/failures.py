"""Saying why a run failed: when, and in which component and variable most likely."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from bondgraph._errors import SolverError, listing
from bondgraph._graph.structure import Kind
from bondgraph._numeric.calls import Array, Point
from bondgraph._numeric.newton import solve_implicit
from bondgraph._numeric.program import Program


def not_finite(program: Program, point: Point, variables: Iterable[int]) -> SolverError:
    """Name the first equation on the way to `variables` that has no finite result, and what went into it."""
    structure = program.structure
    variables = list(variables)
    values = program.reader(range(len(structure.quantities)))(point)
    for block in program.schedule.blocks_for(variables):
        if bad := [each for each in block.unknowns if not np.isfinite(values[each])]:
            equations = [structure.equations[number] for number in block.equations]
            hidden = {*block.unknowns, *structure.of_kind(Kind.PROBE)}
            given = {each: None for equation in equations for each in equation.variables if each not in hidden}
            shown = ", ".join(f"{structure.label(each)} = {values[each]:.6g}" for each in list(given)[:8])
            name, owners = structure.label(bad[0]), listing(equation.owner for equation in equations)
            return SolverError(
                f"At t = {point.t:.6g} s the {'law of' if len(equations) == 1 else 'loop through'} {owners} gives no "
                f"finite value for '{name}'{f', with {shown}' * bool(shown)}.",
                time=point.t,
                variable=name,
            )
    name = next(structure.label(each) for each in [*variables, 0] if not np.isfinite(values[each]) or not each)
    return SolverError(f"At t = {point.t:.6g} s '{name}' is not finite.", time=point.t, variable=name)


def breakdown(program: Program, point: Point, sizes: Array, span: float, what: str) -> SolverError:
    """Look just past the last good point for a law that is undefined; failing that, name the fastest state."""
    structure, states = program.structure, program.schedule.states
    rates = program.rates(point)
    pace = np.abs(rates) / (np.abs(point.x) + 1e-6 * sizes)
    horizon = min(span, 1 / pace.max()) if pace.any() else span
    for ahead in horizon * np.array([1e-9, 1e-6, 1e-3]):
        trial = replace(point, t=point.t + ahead, x=point.x + ahead * rates)
        try:
            solve_implicit(program, trial)
        except SolverError as error:
            return error
        if not np.isfinite(program.rates(trial)).all():
            return not_finite(program, trial, [structure.rates[each] for each in states])
    if not pace.any():
        suspects: list[Any] = [program.constraints, structure.rules, structure.delays, program.modes]
        owners = listing(each.owner for group in suspects for each in group)
        return SolverError(f"At t = {point.t:.6g} s {what}. Look at {owners}.", time=point.t)
    fastest = int(np.argmax(pace))
    name = structure.label(states[fastest])
    return SolverError(
        f"At t = {point.t:.6g} s {what}. The state most likely at fault is '{name}', which is "
        f"{point.x[fastest]:.6g} and changes by {rates[fastest]:.3g} per second.",
        time=point.t,
        variable=name,
    )
