"""A model as a hybrid system in CasADi expressions: smooth equations, and what tells when they change."""

from __future__ import annotations

from functools import cached_property

import casadi as ca
import numpy as np

from bondgraph._export.subject import Subject
from bondgraph._numeric.calls import column
from bondgraph._numeric.operations import PLAIN, SX
from bondgraph._numeric.watches import depends


class Hybrid:
    """Each jump in a law is a mode, held between events. The jumps of requirements stay in their conditions."""

    def __init__(self, subject: Subject) -> None:
        self._subject = subject
        self._program = program = subject.program
        self._modes = [mode for k, mode in enumerate(program.modes) if k not in program.guards]
        self._inputs = program.vector(subject.inputs)
        self.loss = ca.SX.sym("loss")
        self.vectors: dict[str, SX] = {
            "x": program.x,
            "z": program.z,
            "u": self._inputs,
            "p": program.vector([*subject.parameters, *subject.faults]),
            "discrete": program.vector(subject.discrete),
            "modes": column(mode.symbol for mode in self._modes),
        }
        self.mode_updates = column(mode.update for mode in self._modes)

    def closed(self, expressions: list[SX]) -> list[SX]:
        """The same in terms of the time, the `loss` and the `vectors` alone."""
        program, constants = self._program, self._subject.constants
        guards = [program.modes[k] for k in sorted(program.guards)]
        held = column(mode.symbol for mode in guards)
        while guards and ca.depends_on(column(expressions), held):
            expressions = ca.substitute(expressions, [held], [column(mode.update for mode in guards)])
        fixed = [each for each in constants if each in program.slots]
        if not fixed:
            return expressions
        numbers = column(ca.SX(constants[each]) for each in fixed)
        return list(ca.substitute(expressions, [program.vector(fixed)], [numbers]))

    @cached_property
    def starts(self) -> SX:
        """Those of the states, and then of the discrete states."""
        return column(map(ca.SX, self._subject.starts(self._program.values.__getitem__, PLAIN).values()))

    @cached_property
    def loops(self) -> SX:
        """The residuals of the implicit unknowns, with a linear `loss` in each resistance for when they are hard."""
        program = self._program
        if not program.implicit:
            return program.alg
        return program.alg - self.loss * program.shunts[0].function(program.t, program.x, program.z, program.p)

    @cached_property
    def clocks(self) -> SX:
        """The watches that are linear in time, whose zeros are known ahead, followed by their slopes."""
        values = self._subject.engine.watches.clocks
        values = _rows(values, ~depends(values, self._inputs))
        return column([values, ca.jacobian(values, self._program.t)] if values.numel() else [])

    @cached_property
    def curves(self) -> SX:
        """The watches that are other functions of time alone, followed by their first and second derivatives."""
        program, values = self._program, self._subject.engine.watches.sampled
        values = _rows(values, ~depends(values, column([program.x, program.z, self._inputs])))
        if not values.numel():
            return values
        slopes = ca.jacobian(values, program.t)
        return column([values, slopes, ca.jacobian(slopes, program.t)])

    @cached_property
    def indicators(self) -> SX:
        """What changes sign at the events whose times are not known ahead."""
        program = self._program
        watches = column(watch for mode in self._modes for watch in mode.watches)
        curved = depends(column([ca.jacobian(watches, program.t)]), program.t) if watches.numel() else False
        moving = depends(watches, column([program.x, program.z, self._inputs]))
        required = [rule.condition for rule in self._subject.triggered if rule.fail or rule.warn]
        broken = program.vector(each for each in required if each is not None)
        return column([_rows(watches, moving | curved), 0.5 - broken])


def _rows(vector: SX, chosen: np.ndarray) -> SX:
    return column(vector[int(k)] for k in np.flatnonzero(chosen))
