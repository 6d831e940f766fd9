"""A run that carries the tangents of its states along, through stretches and events."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from bondgraph._analysis.nudging import Direction, follows
from bondgraph._analysis.tangents import NotDifferentiable, Variational
from bondgraph._errors import listing
from bondgraph._graph.structure import Rule
from bondgraph._numeric.calls import Array, Point, column
from bondgraph._numeric.integrator import Tolerances
from bondgraph._numeric.newton import Sensitivity
from bondgraph._simulation.driver import Driver
from bondgraph._simulation.engine import Engine
from bondgraph._simulation.events import Events, instant
from bondgraph._simulation.scenario import Scenario
from bondgraph._simulation.start import Beginning

_SAME_SHIFT = 1e-4
_PARTS = 16


class TangentDriver(Driver):
    """The simulator's own driver decides the stretches, and the variational equations then go over each of them."""

    def __init__(
        self,
        engine: Engine,
        scenario: Scenario,
        beginning: Beginning,
        times: Array,
        tolerances: Tolerances,
        variational: Variational,
        directions: Sequence[Direction],
    ) -> None:
        super().__init__(engine, scenario, beginning, times, tolerances)
        self._variational = variational
        self.events = self._tangents = _TangentEvents(engine, scenario, self.point, variational, directions)
        self._rows: list[Array] = []
        self._largest = np.maximum(self._sizes, np.abs(self.point.x))

    def slopes(self) -> Array:
        """The tangents of the outputs, by time, output and direction."""
        self._catch_up()
        return self._variational.split(np.array(self._rows), len(self._variational.outputs))[1]

    def _catch_up(self) -> Point:
        """The present point with its tangents, which also serves the outputs that fell on it."""
        joined = self._variational.joined(self.point, self._tangents.states, self._tangents.held)
        if missing := self.record.count - len(self._rows):
            self._rows += [self._variational.read(joined)] * missing
        return joined

    def _advance(self, stop: float) -> bool:
        variational, start = self._variational, self._catch_up()
        crossed = super()._advance(stop)
        if (span := self.point.t - start.t) > 0:
            times = self.record.times[len(self._rows) :]
            wanted = np.maximum((times - start.t) / span, 0.0)
            self._largest = np.maximum(self._largest, np.abs(self.point.x))
            tolerances = variational.tolerances(self.tolerances, start, self._largest)._replace(
                step=self._longest_step()
            )
            # The solver may take only so many steps between two points, so a second try has more of them.
            for marks in (np.ones(1), np.linspace(0, 1, _PARTS + 1)[1:]):
                fractions = np.union1d(wanted[wanted > 0], marks)
                stretch = variational.integrator.run(start, span, fractions, tolerances)
                if not stretch.failure:
                    break
            else:
                raise NotDifferentiable(f"the variational equations fail after t = {start.t:.6g} s")
            x, z = np.vstack((start.x, stretch.x)), np.vstack((start.z, stretch.z))
            rows = np.searchsorted(np.append(0.0, fractions), wanted)
            self._rows += list(variational.read.along(times, x[rows], z[rows], start.p))
            self._tangents.states = variational.split(x[-1:], len(self.point.x))[1][0]
        return crossed


class _Updates(dict[int, float]):
    """The new values that a rule gives, with a row of `tangents` for each."""

    tangents: Array


class _TangentEvents(Events):
    """An event whose time moves with a direction adds the jump in the rates times that move (Rozenvasser, 1967)."""

    def __init__(
        self,
        engine: Engine,
        scenario: Scenario,
        point: Point,
        variational: Variational,
        directions: Sequence[Direction],
    ) -> None:
        super().__init__(engine, scenario, point, [])
        program, self._variational, self._directions = engine.program, variational, directions
        self.states, self.held = variational.start(engine, scenario, directions)
        self._rows = {slot: row for row, slot in enumerate(variational.slots)}
        self._shift = np.zeros(len(directions))
        self._slopes: dict[object, Sensitivity] = {}
        self._switches = [k for k in range(len(program.modes)) if k not in program.guards]

    def happen(self, point: Point) -> None:
        program, now = self._program, point.t + instant(point.t)
        due = []
        for change in self._changes:
            if change.time > now:
                break
            due.append(change)
        self._shift = self._time_shift(point)
        sampling = any(count * period <= now for count, period in zip(self._counts, self._periods))
        if self._shift.any() and (due or sampling):
            raise NotDifferentiable(f"a switch falls on a sample or on a step of an input at t = {point.t:.6g} s")
        for change in due:
            for column_number, direction in enumerate(self._directions):
                if direction.variable == change.variable:
                    row = self._rows[program.slots[change.variable]]
                    self.held[row, column_number] = direction.size * follows(program.structure, change)

        contents, moves = self._engine.contents(point), self._shift.any()
        if moves:
            self.states = self.states + np.outer(program.rates(point), self._shift)
        super().happen(point)
        if moves:
            self.states = self.states - np.outer(program.rates(point), self._shift)
        if len(contents) and not np.allclose(contents, self._engine.contents(point), rtol=1e-9, atol=0):
            names = listing(map(program.structure.label, program.schedule.kicks))
            raise NotDifferentiable(f"an impulse passes through {names} at t = {point.t:.6g} s")

    def _time_shift(self, point: Point) -> Array:
        """How the time of the crossing on which a stretch ended moves along each direction."""
        program, none = self._program, np.zeros(len(self._directions))
        if not self._switches:
            return none
        flips = np.nan_to_num(program.mode_updates(point)) != point.p[program.mode_slots]
        crossed, shifts = [k for k in self._switches if flips[k]], []
        for number in crossed:
            if number not in self._slopes:
                # The two watches of a floor differ by a constant, so the first has the slopes of both.
                watch = column(program.modes[number].watches[:1])
                self._slopes[number] = Sensitivity(program, watch, self._variational.causes)
            slopes = self._slopes[number].matrix(point)[0]
            moved = slopes[1:] @ np.vstack((self.states, self.held))
            pace = slopes[: 1 + len(point.x)] @ np.append(1.0, program.rates(point))
            with np.errstate(all="ignore"):
                shifts.append(np.where(moved == 0, 0.0, -moved / pace))
        if not shifts:
            return none
        if not np.isfinite(shifts).all() or np.ptp(shifts, axis=0).max() > _SAME_SHIFT * np.abs(shifts).max():
            owners = listing(program.modes[k].owner for k in crossed)
            raise NotDifferentiable(f"the switches of {owners} graze or coincide at t = {point.t:.6g} s")
        return shifts[0]

    def _updates(self, rule: Rule, point: Point) -> dict[int, float]:
        if rule.step is not None:
            raise NotDifferentiable(f"'{rule.owner}' steps by a Python function")
        updates = _Updates(super()._updates(rule, point))
        if rule.values not in self._slopes:
            values = self._program.vector(rule.values)
            self._slopes[rule.values] = Sensitivity(self._program, values, self._variational.causes)
        updates.tangents = self._slopes[rule.values].matrix(point) @ np.vstack((self._shift, self.states, self.held))
        return updates

    def _assign(self, point: Point, updates: dict[int, float]) -> list[int]:
        assert isinstance(updates, _Updates)
        for variable, tangent in zip(updates, updates.tangents):
            if variable in self._state_slots:
                self.states[self._state_slots[variable]] = tangent
            else:
                self.held[self._rows[self._program.slots[variable]]] = tangent
        return super()._assign(point, updates)
