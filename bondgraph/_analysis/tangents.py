"""The variational equations of a program: how states and outputs change along chosen directions."""

from __future__ import annotations

from collections.abc import Sequence
from typing import cast

import casadi as ca
import numpy as np

from bondgraph._analysis.nudging import Direction, difference
from bondgraph._graph.structure import Kind
from bondgraph._numeric.calls import Array, Call, Point, column
from bondgraph._numeric.integrator import Integrator, Tolerances
from bondgraph._numeric.newton import Sensitivity
from bondgraph._numeric.operations import SX
from bondgraph._numeric.program import Program
from bondgraph._simulation.engine import Engine
from bondgraph._simulation.scenario import Scenario
from bondgraph._simulation.start import Beginning

_START_STEP = 1e-5


class NotDifferentiable(Exception):
    """The variational equations do not cover this run. The message names the reason."""


class Variational:
    """A program with its tangents appended to x, z and p, a column per direction, in the form that `Integrator` takes.

    `slots` are the entries of p that have tangents: those of the directions, and the discrete states.
    """

    def __init__(self, program: Program, variables: Sequence[int], outputs: Sequence[int]) -> None:
        self.program, self.count, self.outputs = program, len(variables), list(outputs)
        held = dict.fromkeys([*variables, *program.structure.of_kind(Kind.DISCRETE)])
        self.slots = [program.slots[each] for each in held if each in program.slots]
        primal = program.x, program.z, column([program.p[self.slots, 0]])
        tangents = [ca.SX.sym("tangent", each.numel(), self.count) for each in primal]

        def extended(values: SX) -> SX:
            along = ca.jtimes(values, ca.vertcat(*primal), ca.vertcat(*tangents)) if values.numel() else values
            return column([values, ca.vec(along)])

        self.t, self.implicit = program.t, program.implicit
        self.x, self.z, self.p = (column([a, ca.vec(b)]) for a, b in zip((program.x, program.z, program.p), tangents))
        self.ode, self.alg = extended(program.ode), extended(program.alg)
        self.integrator = Integrator(cast(Program, self))
        self.read = Call(ca.Function("read", [self.t, self.x, self.z, self.p], [extended(program.vector(outputs))]))
        self.causes = ca.vertcat(program.t, program.x, primal[2])
        self._implicit = Sensitivity(program, program.z, self.causes) if program.implicit else None

    def start(self, engine: Engine, scenario: Scenario, directions: Sequence[Direction]) -> tuple[Array, Array]:
        """The tangents of the states and of the `slots` at the start. Start values are differenced."""

        def begin(each: Scenario) -> Array:
            point = Beginning(engine, each).point
            return np.concatenate((point.x, point.p[self.slots]))

        columns = [difference(self.program.structure, scenario, each, _START_STEP, begin) for each in directions]
        states, held = np.split(np.column_stack(columns), [self.program.x.numel()])
        return states, held

    def joined(self, point: Point, states: Array, held: Array) -> Point:
        """A point with its tangents."""
        implicit = (
            np.zeros(0) if self._implicit is None else self._implicit.matrix(point)[:, 1:] @ np.vstack((states, held))
        )
        x, z, p = (np.append(a, b.T) for a, b in ((point.x, states), (point.z, implicit), (point.p, held)))
        return Point(point.t, x, z, p)

    def tolerances(self, plain: Tolerances, joined: Point, sizes: Array) -> Tolerances:
        """A tangent is a change of its state, so it is held to the relative tolerance of that state's size."""
        states = np.append(plain.states, np.tile(plain.relative * sizes, self.count))
        implicit = np.maximum(np.tile(plain.implicit, self.count + 1), plain.relative * np.abs(joined.z))
        return plain._replace(states=states, implicit=implicit)

    def split(self, rows: Array, width: int) -> tuple[Array, Array]:
        """Rows of `width` values with their tangents, as those values and as slopes by row, value and direction."""
        return rows[:, :width], rows[:, width:].reshape(len(rows), self.count, width).transpose(0, 2, 1)
