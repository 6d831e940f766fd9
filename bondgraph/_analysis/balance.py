"""The equations of a steady state, with some variables pinned and some values freed."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import casadi as ca
import numpy as np
from scipy.sparse import csc_array

from bondgraph._analysis.conservation import Sums, is_regular
from bondgraph._analysis.ranges import Range, declared
from bondgraph._analysis.setting import Setting
from bondgraph._errors import Error
from bondgraph._numeric.calls import Array, Call, MatrixCall, Point, column
from bondgraph._numeric.interrupts import stop_if_interrupted
from bondgraph._numeric.newton import Sensitivity, newton

_SHIFT = 1e-11  # of the slowest rate: added to the slopes, so that a state which no law holds just stays put
_EXTINCT = 1e-9  # of the largest state in the same unit
_STEP = 1e-6  # of the differences that follow a conserved total


class Balance:
    """The unknowns are y = (states, implicit unknowns, freed values). The equations are, in this order:

    - each state's rate is zero, but for the states `relaxed`. For a state that a conserved sum makes dependent, that
      sum is as at the start instead;
    - the algebraic equations;
    - each pinned variable has its entry of `targets`.

    With one unknown too many, they describe a curve, and a `border` picks a point of it.
    """

    def __init__(
        self, setting: Setting, pinned: Mapping[int, float], freed: Mapping[int, Range], relaxed: Collection[int] = ()
    ) -> None:
        self.setting, self.pinned, self.freed = setting, list(pinned), dict(freed)
        self.targets = np.array(list(pinned.values()), float)
        self.program = program = setting.form.plain
        self.slots = [program.slots[each] for each in freed]
        self._held = setting.start.p[: len(program.defaults)]
        self.count, self.first_freed = len(setting.sizes), len(setting.sizes) + len(program.implicit)
        self.totals = _Totals(setting, list(freed), self.slots)
        sums = self.totals.sums

        balances = ca.vertsplit(program.ode) if self.count else []
        for weights, state in zip(sums.weights, sums.dependent):
            balances[state] = ca.mtimes(ca.sparsify(ca.DM(weights[None])), program.x)
        self._states = [state for state in range(self.count) if state not in relaxed]
        self._total_rows = [self._states.index(state) for state in sums.dependent]
        self.unknowns = ca.vertcat(program.x, program.z, program.vector(freed))
        self.equations = column([*(balances[state] for state in self._states), program.alg, program.vector(pinned)])
        self._values, self._height = program.call(self.equations), self.equations.numel()
        self._slopes = self._compile_slopes(sums)

        given = np.abs(self._held[self.slots])
        widths = np.array([ends.width for ends in freed.values()])
        usual = np.where(given > 0, np.minimum(given, widths), np.where(np.isfinite(widths), widths, 1.0))
        self.sizes: Array = np.concatenate((setting.sizes, np.maximum(np.abs(setting.start.z), 1e-3), usual))
        rates = np.abs(self._slopes(self.at(self.pack(setting.start)))[self._diagonal])
        rates = rates[np.isfinite(rates) & (rates > 0)]
        self._slowest, self._quickest = (float(rates.min()), float(rates.max())) if len(rates) else (1.0, 1.0)

    def _compile_slopes(self, sums: Sums) -> MatrixCall:
        """The slopes, in a pattern that has room for the shift, for the border and for totals that move."""
        slopes = ca.jacobian(self.equations, self.unknowns)
        height, width = slopes.shape
        self._moving = [(row, state) for row, state in enumerate(self._states) if state not in sums.dependent]
        room = [*self._moving, *((height, k) for k in range(width) if width > height)]
        room += [(row, k) for row in self._total_rows for k in range(width) if self.totals.move]
        slopes = ca.vertcat(slopes, ca.SX(int(width > height), width))
        extra = ca.Sparsity.triplet(*slopes.shape, [row for row, _ in room], [k for _, k in room])
        program = self.program
        arguments = [program.t, program.x, program.z, program.p]
        call = MatrixCall(ca.Function("slopes", arguments, [ca.project(slopes, slopes.sparsity() + extra)]))
        rows, starts = call.pattern
        columns = np.repeat(np.arange(width), np.diff(starts))
        own = np.full(height + 1, -1)
        own[[row for row, _ in self._moving]] = [state for _, state in self._moving]
        self._diagonal, self._rows = np.flatnonzero(own[rows] == columns), rows
        return call

    def pack(self, point: Point) -> Array:
        return np.concatenate((point.x, point.z, point.p[self.slots]))

    def at(self, y: Array) -> Point:
        """A point of the plain program."""
        held = self._held.copy()
        held[self.slots] = y[self.first_freed :]
        return Point(0.0, y[: self.count].copy(), y[self.count : self.first_freed].copy(), held)

    def point(self, y: Array) -> Point:
        """A point of the setting's engine. A freed value that rounding took past what it can be is put back."""
        point = self.at(y)
        for variable, slot, size in zip(self.freed, self.slots, self.sizes[self.first_freed :]):
            if (ends := declared(self.setting.structure, variable)).excess(point.p[slot]) <= 1e-9 * size:
                point.p[slot] = ends.clip(point.p[slot])
        point = replace(point, p=np.concatenate((point.p, self.setting.start.p[len(point.p) :])))
        if len(point.p) > len(self._held):
            self.setting.engine.settle(point, check=False)
        return point

    def reader(self, variables: Sequence[int]) -> tuple[Call, MatrixCall]:
        """Functions of `at(y)` for those variables and for their slopes by y."""
        return self.program.reader(variables), self.program.jacobian(self.program.vector(variables), self.unknowns)

    def offsets(self, start: Array, targets: Array) -> Array:
        """What `equations` must equal for those states at the start and those targets, so long as no total moves."""
        offsets = np.concatenate((np.zeros(self._height - len(targets)), targets))
        offsets[self._total_rows] = self.totals.sums.weights @ start
        return offsets

    def residuals(self, y: Array) -> Array:
        residuals = self._values(self.at(y)) - self.offsets(self.setting.start.x, self.targets)
        if self.totals.move:
            residuals[self._total_rows] = self.totals.gaps(y[: self.count], y[self.first_freed :])
        return residuals

    def slopes(self, y: Array, border: Array | None = None, shift: float | None = None) -> csc_array:
        entries = self._slopes(self.at(y))
        entries[self._diagonal] -= _SHIFT * self._slowest if shift is None else shift
        if border is not None:
            entries[self._rows == len(y) - 1] = border
        if self.totals.move:
            by_states, by_freed = self.totals.slopes(y[: self.count], y[self.first_freed :])
            for k, row in enumerate(self._total_rows):
                implicit = np.zeros(self.first_freed - self.count)
                entries[self._rows == row] = np.concatenate((by_states[k], implicit, by_freed[k]))
        return csc_array((entries, *self._slopes.pattern), shape=(len(y), len(y)))

    def solve(self, guess: Array, border: Array | None = None, iterations: int = 60) -> Array | None:
        """Newton's root; of a curve, the one at which `border @ y` is as at the guess."""
        stop_if_interrupted()
        if border is None:
            return newton(self.residuals, self.slopes, guess, 1e-3 * self.sizes, iterations)
        return newton(
            lambda y: np.append(self.residuals(y), border @ (y - guess)),
            lambda y: self.slopes(y, border),
            guess,
            1e-3 * self.sizes,
            iterations,
        )

    def relax(self, y: Array) -> Array | None:
        """A root by ever longer implicit Euler steps, which stay where the plant can be as Newton's steps do not."""
        rows, states = np.array(self._moving, int).reshape(-1, 2).T
        rate, failures = self._quickest, 0

        def residuals(new: Array) -> Array:
            values = self.residuals(new)
            values[rows] -= rate * (new[states] - y[states])
            return values

        def slopes(new: Array) -> csc_array:
            return self.slopes(new, shift=rate)

        while rate > 1e-6 * self._slowest and failures < 8:
            step = newton(residuals, slopes, y, 1e-3 * self.sizes, 30)
            if step is None:
                rate, failures = 3 * rate, failures + 1
            else:
                y, rate = step, rate / 4
        return self.solve(y)

    def revived(self, y: Array) -> list[Array]:
        """The same with a good amount of each state that is zero; nothing if none is.

        A species that makes itself stays absent once it is, so no solver leaves such a point for those where it lives.
        """
        states, structure = np.abs(y[: self.count]), self.setting.structure
        units = np.array([structure.quantities[each].unit or "" for each in self.setting.form.schedule.states])
        peers = {unit: states[units == unit].max() for unit in set(units)}
        usual = np.maximum([peers[unit] for unit in units], 1e-6 * self.setting.sizes)
        extinct = np.flatnonzero(states < _EXTINCT * usual)
        lifted = y.copy()
        lifted[extinct] = usual[extinct] / 2
        return [lifted] if len(extinct) else []

    def objection(self, y: Array) -> str | None:
        """Why a root is no state in which the plant can rest, if it is none. The freed values are not judged."""
        point, program, dependent = self.point(y), self.setting.engine.program, self.totals.sums.dependent
        rates = np.abs(program.rates(point))
        if not np.isfinite(rates).all():
            return "its equations have no finite value there"
        if dependent:
            # A sum may be conserved near the start and not everywhere, as in a tank below its overflow.
            implied = np.abs(self.totals.sums.weights) @ rates - rates[dependent]
            slopes = self.setting.form.kept.get(Balance, lambda: Sensitivity(program, program.ode, program.x))
            terms = np.abs(slopes.matrix(point)[dependent]) @ (np.abs(point.x) + self.setting.sizes)
            for k in np.flatnonzero(rates[dependent] > 2 * implied + 1e-8 * terms):
                return f"'{program.structure.label(program.schedule.states[dependent[k]])}' would keep changing"
        return self.setting.objection(point)

    def is_isolated(self, y: Array) -> bool:
        """Whether the slopes show that no other root lies beside this one."""
        return is_regular(self.slopes(y, shift=0.0))

    def outside(self, y: Array) -> dict[int, float]:
        """The freed values that pass their bounds."""
        values = zip(self.freed.items(), y[self.first_freed :], self.sizes[self.first_freed :])
        return {variable: float(value) for (variable, ends), value, size in values if ends.excess(value) > 1e-9 * size}


class _Totals:
    """The conserved sums. They `move` if a freed value changes their weights or their totals, as an area would."""

    def __init__(self, setting: Setting, freed: list[int], slots: list[int]) -> None:
        self._setting, self._freed = setting, freed
        self.sums = setting.form.conservation.sums(setting.start, setting.sizes)
        self.move = False
        if not self.sums.dependent or not freed:
            return
        given = setting.start.p[slots]
        other = setting.moved(dict(zip(freed, np.where(given == 0, 1e-3, 0.97 * given))))
        there = setting.form.conservation.sums(other.start, setting.sizes)
        self.sums = setting.form.conservation.sums(setting.start, setting.sizes, slots)
        gap = self.sums.weights @ (other.start.x - setting.start.x)
        shifted = np.abs(gap) > 1e-12 * (np.abs(self.sums.weights) @ np.abs(setting.start.x))
        if shifted.any() or len(there.dependent) > len(self.sums.dependent):
            self.sums, self.move = there, True

    def _at(self, values: Array) -> tuple[Array, Array]:
        """The weights and the start. Where they cannot be had, they are NaN, from which a solver backs away."""
        try:
            there = self._setting.moved(dict(zip(self._freed, values)))
            weights = there.form.conservation.sums(there.start, self._setting.sizes).weights
            return np.asarray(np.linalg.solve(weights[:, self.sums.dependent], weights), float), there.start.x
        except (Error, np.linalg.LinAlgError):
            return self.sums.weights * np.nan, self._setting.start.x

    def gaps(self, x: Array, values: Array) -> Array:
        weights, start = self._at(values)
        return weights @ (x - start)

    def slopes(self, x: Array, values: Array) -> tuple[Array, Array]:
        steps = np.diag(_STEP * np.where(values == 0, 1.0, np.abs(values)))
        by_freed = [(self.gaps(x, values + step) - self.gaps(x, values - step)) / (2 * step.sum()) for step in steps]
        return self._at(values)[0], np.column_stack(by_freed)
