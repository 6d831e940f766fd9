"""The model as plain CasADi functions, for the user's own optimisation or integration."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import casadi as ca

from bondgraph._equations.schedule import Schedule
from bondgraph._errors import ModelError, listing
from bondgraph._graph.structure import Kind
from bondgraph._numeric.calls import Array, Point
from bondgraph._numeric.program import Program


@dataclass(frozen=True, eq=False)
class CasadiModel:
    """dx/dt = ode(t, x, z, u, p), 0 = alg(t, x, z, u, p) and y = output(t, x, z, u, p).

    `jacobian` is the sparse derivative of (ode, alg) with respect to (x, z). The lists name the entries of x, z, u, p
    and y, and `x0`, `z0`, `u0` and `p0` are their values at the start. z is empty unless a law or a loop needs a
    numerical solve. Fault sizes are parameters. Discrete states are inputs, since their events are not exported.
    """

    ode: Any
    alg: Any
    output: Any
    jacobian: Any
    states: list[str]
    algebraic: list[str]
    inputs: list[str]
    parameters: list[str]
    outputs: list[str]
    x0: Array
    z0: Array
    u0: Array
    p0: Array


def to_casadi(schedule: Schedule, outputs: list[str], start: Point) -> CasadiModel:
    structure = schedule.structure
    if structure.delays:
        raise ModelError(
            f"A CasADi function cannot hold the delay in {listing(each.owner for each in structure.delays)}."
        )
    program = Program(schedule, events=False)
    inputs = structure.without_latches(Kind.INPUT, Kind.DISCRETE)
    parameters = structure.of_kind(Kind.PARAMETER, Kind.FAULT) + structure.latches()
    probes = program.vector(structure.of_kind(Kind.PROBE))
    read = program.vector(map(structure.find, outputs))
    ode, alg, y = ca.substitute([program.ode, program.alg, read], [probes], [ca.SX.zeros(probes.shape)])
    arguments = [program.t, program.x, program.z, program.vector(inputs), program.vector(parameters)]
    jacobian = ca.jacobian(ca.vertcat(ode, alg), ca.vertcat(program.x, program.z))
    functions = [
        ca.Function(name, arguments, [value], ["t", "x", "z", "u", "p"], [name])
        for name, value in (("ode", ode), ("alg", alg), ("output", y), ("slopes", jacobian))
    ]
    x, z, u, p = (
        [structure.label(each) for each in group] for group in (schedule.states, program.implicit, inputs, parameters)
    )
    u0, p0 = (start.p[[program.slots[each] for each in group]] for group in (inputs, parameters))
    return CasadiModel(
        functions[0], functions[1], functions[2], functions[3], x, z, u, p, outputs, start.x, start.z, u0, p0
    )
