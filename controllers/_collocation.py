"""A model over one interval, as equations for an optimiser."""

from __future__ import annotations

import casadi as ca
import numpy as np

from bondgraph._estimation.dynamics import Dynamics, arguments_of
from bondgraph._numeric.calls import Array, Point, column
from bondgraph._numeric.operations import SX

_DEGREE = 3


class Collocation:
    """Radau collocation of order 5, which suits stiff and implicit models. Its unknowns are scaled to about 1.

    A node is the states and the implicit unknowns at one instant. An interval has `count` nodes of its own.
    """

    def __init__(self, dynamics: Dynamics, start: Point, substeps: int) -> None:
        self._substeps, self.states, self.count = substeps, len(start.x), _DEGREE * substeps
        self.sizes = np.concatenate((dynamics.sizes, np.where(np.abs(start.z) > 1e-12, np.abs(start.z), 1.0)))
        t, *_, p = arguments_of(dynamics.equations)
        node = ca.SX.sym("node", len(self.sizes))
        values = node * self.sizes
        ode, alg, output = dynamics.equations(t, values[: self.states, 0], values[self.states :, 0], p)
        slopes = ca.Function("slopes", [t, node, p], [ca.jacobian(alg, node)])(start.t, self.node(start), start.p)
        rows = np.abs(slopes.full()).max(axis=1, initial=0.0)
        alg = alg / np.where(rows > 0, rows, 1.0) if len(rows) else alg
        self.equations = ca.Function("scaled", [t, node, p], [ode / dynamics.sizes, alg, output])

    def node(self, point: Point) -> Array:
        node: Array = np.concatenate((point.x, point.z)) / self.sizes
        return node

    def point(self, time: float, node: Array, held: Array) -> Point:
        values = node * self.sizes
        return Point(time, values[: self.states], values[self.states :], held)

    def interval(self, time: SX, span: SX, start: SX, held: SX) -> tuple[SX, SX, SX]:
        """The unknowns of an interval from the scaled states `start`, their equations, and its last node."""
        marks = ca.collocation_points(_DEGREE, "radau")
        slopes, step = ca.collocation_coeff(marks)[0], span / self._substeps
        unknowns, residuals = [], []
        for number in range(self._substeps):
            nodes = [ca.SX.sym("node", len(self.sizes)) for _ in marks]
            changes = ca.horzcat(start, *(node[: self.states] for node in nodes)) @ slopes
            for k, (mark, node) in enumerate(zip(marks, nodes)):
                ode, alg, _ = self.equations(time + (number + mark) * step, node, held)
                residuals += [changes[:, k] - step * ode, alg]
            unknowns += nodes
            start = nodes[-1][: self.states]
        return column(unknowns), column(residuals), unknowns[-1]
