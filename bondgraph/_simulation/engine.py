"""A program with its solvers: what makes a point consistent, whatever has just jumped."""

from __future__ import annotations

import math
from functools import cached_property

import casadi as ca
import numpy as np

from bondgraph._errors import SolverError, listing
from bondgraph._graph.structure import Kind
from bondgraph._language.statements import Role
from bondgraph._numeric.calls import Array, Call, Point, column
from bondgraph._numeric.integrator import Integrator
from bondgraph._numeric.newton import Sensitivity, solve_implicit
from bondgraph._numeric.program import Program
from bondgraph._numeric.watches import Stake, Watches
from bondgraph._simulation.failures import not_finite
from bondgraph._simulation.rules import check_rules
from bondgraph._symbolic.evaluation import NUMPY


class Engine:
    """Everything here is built once per program and serves all its runs."""

    def __init__(self, program: Program) -> None:
        check_rules(program)
        self.program = program
        self.discrete = program.structure.of_kind(Kind.DISCRETE)
        self.contents = program.reader(program.schedule.kicks)

    @cached_property
    def integrator(self) -> Integrator:
        return Integrator(self.program)

    @cached_property
    def watches(self) -> Watches:
        return Watches(self.program)

    @cached_property
    def paces(self) -> Call:
        return self.program.call(self.watches.paces)

    @cached_property
    def clocks(self) -> Call:
        """The watches that are linear in time, followed by their slopes."""
        values = self.watches.clocks
        return self.program.call(column([values, ca.jacobian(values, self.program.t)] if values.numel() else []))

    @cached_property
    def sampled(self) -> Call:
        """The other watches, followed by the clock and the signal of each delay."""
        program = self.program
        recorded = [each for delay in program.structure.delays for each in (delay.clock, delay.signal)]
        return program.call(column([self.watches.sampled, program.vector(recorded)]))

    @cached_property
    def watches_implicit(self) -> bool:
        """Whether any of those rests on an implicit unknown, and is more than a requirement."""
        rows = np.array(self.sampled.function.jac_sparsity(0, 2).row(), int)
        stakes = np.append(self.watches.stakes, np.full(2 * len(self.program.structure.delays), Stake.EVENT))
        return bool((stakes[rows] != Stake.VALIDITY).any())

    @cached_property
    def unit_sizes(self) -> Array:
        """A size for each state that starts at zero: 1, or what its store holds at unit effort if that is less."""
        structure = self.program.structure
        sizes, quantities = dict.fromkeys(self.program.schedule.states, 1.0), structure.quantities
        for law, variables, _, role, *_ in structure.equations:
            others = [
                k for k, each in enumerate(variables) if quantities[each].kind is Kind.UNKNOWN and each not in sizes
            ]
            if role is not Role.STORE or not others:
                continue
            values = [np.float64(quantities[each].value) for each in variables]
            with np.errstate(all="ignore"):
                output = np.max([abs(law.slope(k).evaluate(values, NUMPY)) for k in others])
                for k, state in enumerate(variables):
                    if state in sizes and (size := output / abs(law.slope(k).evaluate(values, NUMPY))) > 0:
                        sizes[state] = min(sizes[state], float(size))
        return np.array(list(sizes.values()))

    @cached_property
    def _impulses(self) -> Sensitivity:
        program, schedule = self.program, self.program.schedule
        rates = column([program.ode, program.vector(schedule.flows.values())])
        return Sensitivity(program, rates, program.vector(schedule.kicks.values()))

    def settle(self, point: Point, *, check: bool = True) -> None:
        """Bring the modes and the implicit unknowns into agreement with the rest of the point."""
        program = self.program
        modes = point.p[program.mode_slots]
        for attempt in range(len(modes) + 20):
            changed = np.zeros(0, bool)
            if len(modes):
                updated = program.mode_updates(point)
                updated = updated if math.isfinite(updated.sum()) else np.nan_to_num(updated)
                changed = updated != modes
                modes[:] = updated
            if attempt and not changed.any():
                break
            try:
                solve_implicit(program, point)
            except SolverError:
                if check:
                    raise
            if not changed.any() and not len(point.z):
                break
        else:
            owners = listing(mode.owner for mode, flips in zip(program.modes, changed) if flips)
            raise SolverError(
                f"At t = {point.t:.6g} s no position of the switches in {owners} is consistent.", time=point.t
            )
        if check and not np.isfinite(program.rates(point)).all():
            raise not_finite(program, point, [program.structure.rates[each] for each in program.schedule.states])

    def share_out(self, point: Point, contents: Array) -> None:
        """Move the states by the impulse that makes the dependent stores, which hold `contents`, agree with them.

        Each correction passes through the junctions, so charge and momentum are conserved exactly.
        """
        count, contents = len(point.x), contents.copy()
        computed = self.contents(point)
        scale = np.abs(computed) + np.abs(contents)
        scale += 1e-3 * scale.max()
        for _ in range(200):
            gap = computed - contents
            if (np.abs(gap) <= 1e-12 * (scale + np.abs(computed))).all():
                return
            change, start = self._impulses.times(point, gap), point.x
            for damping in 0.5 ** np.arange(30):
                point.x = start + damping * change[:count]
                self.settle(point, check=False)
                computed = self.contents(point)
                left = computed - contents - damping * change[count:]
                if np.linalg.norm(left / scale) < np.linalg.norm(gap / scale):
                    break
            contents += damping * change[count:]
        names = listing(map(self.program.structure.label, self.program.schedule.kicks))
        raise SolverError(f"At t = {point.t:.6g} s no consistent contents were found for {names}.", time=point.t)
