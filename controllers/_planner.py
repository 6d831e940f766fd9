"""The optimal control problem of a predictive controller, and the test of whether its set points can be held."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from bondgraph._language.signals import Value
from bondgraph._numeric.calls import Array, Point, column
from bondgraph._numeric.operations import SX
from bondgraph.controllers._collocation import Collocation
from bondgraph.controllers._internal_model import InternalModel, held_slopes, output_sizes, states_behind
from bondgraph.controllers._optimisation import Bounds, Iterate, Optimiser, Outcome, Status, function_of, shifted

_SMALL = 0.01  # the share of its usual size by which a variable moves when the cost is scaled to 1
_MET = 1e-4  # the share of its usual size within which a variable meets its set point


class Problem(NamedTuple):
    """What is fixed when a controller is made. `soft` is a part of `limited`, and `slewed` of `manipulated`.

    `ranges` has a row of low limits and one of high limits for the manipulated inputs. It serves for scaling alone.
    """

    manipulated: list[str]
    known: list[str]
    tracked: list[str]
    limited: list[str]
    soft: list[str]
    slewed: list[str]
    cost: Value
    horizon: int
    substeps: int
    ranges: Array
    period: float


class Settings(NamedTuple):
    """What may change from sample to sample. Each of the limits is a row of lows and a row of highs."""

    period: float
    setpoints: Array
    weights: Array
    terminal_weights: Array
    move_weights: Array
    penalties: Array
    input_limits: Array
    limits: Array
    move_limits: Array

    @property
    def active(self) -> NDArray[np.bool_]:
        """Which set points have any weight."""
        return self.weights + self.terminal_weights > 0


class Situation(NamedTuple):
    """Where a plan starts. `point.p` holds the manipulated inputs as last applied, and then the known ones.

    `kick` is added to the states at the end of every period, and `shift` to the tracked and the limited variables.
    """

    point: Point
    kick: Array
    shift: Array


class Plan(NamedTuple):
    """A row of `moves` per period, and the states expected at the next sample."""

    moves: Array
    next_states: Array
    passes_soft_limit: bool
    solution: Iterate


class _Stage(NamedTuple):
    unknowns: SX
    constraints: SX
    inputs: SX
    end: SX
    errors: SX
    slacks: SX
    cost: SX


class Planner:
    """Each period has the same unknowns: the inputs, the collocation nodes, the implicit unknowns and the slacks."""

    def __init__(self, model: InternalModel, problem: Problem) -> None:
        self.problem, self._count = problem, len(problem.manipulated)
        self.held = held = [*problem.manipulated, *problem.known]
        self.start = start = model.start(held)
        low, high = problem.ranges
        usual = np.clip(start.p[: self._count], low, high)
        bounded = np.isfinite(low) & np.isfinite(high) & (high > low)
        trial = np.where(bounded, np.nan_to_num(low) / 2 + np.nan_to_num(high) / 2, usual)
        span = problem.horizon * problem.period
        self.sizes = model.sizes(span, dict(zip(problem.manipulated, trial)))
        outputs = [*problem.tracked, *problem.limited, 0.0 if problem.cost is None else problem.cost]
        self.dynamics = dynamics = model.dynamics(outputs, held, sizes=self.sizes)

        self.relevant = states_behind(dynamics)
        reach = span * np.abs(held_slopes(dynamics, start)[0][:, : self._count] / self.sizes[:, None]).max(axis=0)
        unbounded = np.where(usual != 0, np.abs(usual), 1 / np.where(reach > 0, reach, 1.0))
        self._input_sizes = np.where(bounded, high - low, unbounded)
        sizes = output_sizes(dynamics, start, np.concatenate((self._input_sizes, np.abs(start.p[self._count :]))))
        self._tracked_sizes, self._limited_sizes, self._cost_size = np.split(sizes, [len(problem.tracked), -1])
        self._softened = [problem.limited.index(name) for name in problem.soft]
        self._slewed = [problem.manipulated.index(name) for name in problem.slewed]
        self._grid = Collocation(dynamics, start, problem.substeps)
        self._optimiser = self._formulate()
        if problem.tracked:
            self._steady = self._formulate_steady()

    # The problems

    def _common_data(self) -> list[SX]:
        problem = self.problem
        lengths = [1, 1, len(problem.known), len(self.sizes), len(problem.tracked), len(problem.limited)]
        return [ca.SX.sym("data", length) for length in lengths]

    def _stage(self, number: int, start: SX, data: list[SX]) -> _Stage:
        first, period, known, kick, aims, limit_shifts = data
        grid, tracked = self._grid, len(self.problem.tracked)
        inputs, slacks = ca.SX.sym("inputs", self._count), ca.SX.sym("slacks", len(self._softened), 2)
        implicit = ca.SX.sym("implicit", len(grid.sizes) - grid.states)
        held = ca.vertcat(inputs * self._input_sizes, known)
        nodes, residuals, last = grid.interval(first + number * period, period, start, held)
        end = last[: grid.states] + kick
        _, alg, outputs = grid.equations(first + (number + 1) * period, ca.vertcat(end, implicit), held)
        errors = _over(outputs[:tracked, 0] - aims, self._tracked_sizes)
        limited = _over(outputs[tracked:-1, 0] + limit_shifts, self._limited_sizes)
        for k, row in enumerate(self._softened):
            limited[row] += _SMALL * (slacks[k, 0] - slacks[k, 1])
        unknowns = column([inputs, nodes, implicit, ca.vec(slacks)])
        passed = column([slacks[:, 0] + slacks[:, 1]])
        return _Stage(unknowns, column([residuals, alg, limited]), inputs, end, errors, passed, outputs[-1])

    def _formulate(self) -> Optimiser:
        problem, common = self.problem, self._common_data()
        lengths = [len(self.sizes), self._count, *[len(problem.tracked)] * 2, self._count, len(problem.soft), 1]
        own = [ca.SX.sym("data", length) for length in lengths]
        states, inputs, weights, terminal_weights, move_weights, penalties, price = own
        unknowns, constraints, errors, cost = [], [], [], 0
        for number in range(problem.horizon):
            stage = self._stage(number, states, common)
            move = stage.inputs - inputs
            cost += ca.dot(weights, stage.errors**2) + ca.dot(move_weights, move**2)
            cost += ca.dot(penalties, stage.slacks) + price * stage.cost
            unknowns.append(stage.unknowns)
            constraints += [stage.constraints, *(move[k] for k in self._slewed)]
            errors.append(stage.errors)
            states, inputs = stage.end, stage.inputs
        cost += ca.dot(terminal_weights, errors[-1] ** 2)
        self._late_errors = function_of(column(unknowns), column(common), column(errors[problem.horizon // 2 :]))
        return Optimiser(column(unknowns), column([*common, *own]), cost, column(constraints))

    def _formulate_steady(self) -> tuple[Optimiser, Callable[[Array, Array], Array]]:
        common, active = self._common_data(), ca.SX.sym("active", len(self.problem.tracked))
        states = ca.SX.sym("states", len(self.sizes))
        stage = self._stage(0, states, common)
        unknowns, data = column([stage.unknowns, states]), column([*common, active])
        errors = active * stage.errors
        optimiser = Optimiser(
            unknowns, data, ca.sumsqr(errors / _SMALL), column([stage.constraints, stage.end - states])
        )
        return optimiser, function_of(unknowns, data, errors)

    # Their solution

    def plan(self, situation: Situation, settings: Settings, last: Plan | None) -> tuple[Outcome, Plan | None]:
        horizon, point = self.problem.horizon, situation.point
        applied = point.p[: self._count] / self._input_sizes
        weights = [
            settings.weights * self._tracked_sizes**2,
            settings.terminal_weights * self._tracked_sizes**2,
            settings.move_weights * self._input_sizes**2,
        ]
        economic = 0.0 if self.problem.cost is None else _SMALL * self._cost_size[0]
        penalties = settings.penalties * _SMALL * self._limited_sizes[self._softened]
        unit = max(_SMALL**2 * np.concatenate(weights).max(), economic) or penalties.max(initial=0.0) or 1.0
        scaled = np.concatenate((*weights, penalties, [1.0])) / unit
        data = np.concatenate((self._common(situation, settings), point.x / self.sizes, applied, scaled))

        moves = settings.move_limits / self._input_sizes[self._slewed]
        bounds = Bounds(*(np.tile(each, horizon) for each in self._bounds(settings, np.inf, moves)))
        warm = None if last is None else shifted(last.solution, horizon)
        guesses = [np.tile(self._resting(point), horizon)]
        outcome = self._optimiser.solve(data, bounds, guesses if warm is None else [warm.unknowns, *guesses], warm)
        if outcome.solution is None:
            return outcome, None
        rows, grid = outcome.solution.unknowns.reshape(horizon, -1), self._grid
        last_node = self._count + (grid.count - 1) * len(grid.sizes)
        next_states = rows[0, last_node : last_node + grid.states] * self.sizes + situation.kick
        inputs = np.clip(rows[:, : self._count] * self._input_sizes, *settings.input_limits)
        slacks = rows[:, rows.shape[1] - 2 * len(self._softened) :]
        return outcome, Plan(inputs, next_states, bool((_SMALL * slacks > _MET / 100).any()), outcome.solution)

    def stays_at_setpoints(self, situation: Situation, settings: Settings, plan: Plan) -> bool:
        """Whether the plan does so over its second half."""
        errors = self._late_errors(plan.solution.unknowns, self._common(situation, settings))
        met = np.abs(errors.reshape(-1, len(settings.weights))[:, settings.active]) <= _MET
        return bool(met.all()) and not plan.passes_soft_limit

    def can_rest(self, situation: Situation, settings: Settings, plan: Plan) -> bool | None:
        """Whether a steady state within all limits meets the set points. None if the solver does not find out."""
        optimiser, steady_errors = self._steady
        # A state on which nothing depends, such as a running total, need not be steady, and stays where it is now.
        now, free = situation.point.x / self.sizes, np.where(self.relevant, np.inf, 0.0)
        drift, data = (
            np.where(self.relevant, 0.0, np.inf),
            np.append(self._common(situation, settings), settings.active.astype(float)),
        )
        ends = (now - free, now + free, -drift, drift)
        bounds = Bounds(*map(np.append, self._bounds(settings, 0.0, np.zeros(0)), ends))
        final = plan.solution.unknowns.reshape(self.problem.horizon, -1)[-1]
        verdict = None
        for guess in (final, self._resting(situation.point)):
            outcome = optimiser.solve(data, bounds, [np.append(guess, guess[self._count :][: len(now)])])
            if outcome.solution is not None and (np.abs(steady_errors(outcome.solution.unknowns, data)) <= _MET).all():
                return True
            verdict = verdict if outcome.status is Status.FAILED else False
        return verdict

    def question(self, situation: Situation, settings: Settings) -> Array:
        """All that `can_rest` depends on, scaled so that a change of less than 1 cannot matter much."""
        known, usual = situation.point.p[self._count :], self.start.p[self._count :]
        shifts = np.split(situation.shift, [len(self.problem.tracked)])
        parts = [
            np.arcsinh(known / np.where(usual != 0, np.abs(usual), _SMALL)),
            situation.kick / self.sizes * self.problem.horizon,
            (settings.setpoints - shifts[0]) / self._tracked_sizes,
            settings.active,
            (settings.limits - shifts[1]) / self._limited_sizes,
            settings.input_limits / self._input_sizes,
        ]
        scaled: Array = np.concatenate([np.ravel(each) for each in parts]) / _MET
        return np.where(np.isfinite(scaled), scaled, 0.0)

    def is_corrected(self, situation: Situation) -> bool:
        """Whether the correction of the model is more than the error of its solvers."""
        shifts = situation.shift / np.append(self._tracked_sizes, self._limited_sizes)
        return bool(np.abs(np.append(situation.kick / self.sizes * self.problem.horizon, shifts)).max() > _MET)

    def _common(self, situation: Situation, settings: Settings) -> Array:
        point, (tracked, limited) = situation.point, np.split(situation.shift, [len(self.problem.tracked)])
        known, kick = point.p[self._count :], situation.kick / self.sizes
        return np.concatenate(([point.t, settings.period], known, kick, settings.setpoints - tracked, limited))

    def _resting(self, point: Point) -> Array:
        """The unknowns of one period in which nothing moves."""
        node, inputs = self._grid.node(point), point.p[: self._count] / self._input_sizes
        return np.concatenate(
            (inputs, np.tile(node, self._grid.count), node[len(point.x) :], np.zeros(2 * len(self._softened)))
        )

    def _bounds(self, settings: Settings, most_slack: float, moves: Array) -> Bounds:
        """Those of one period."""
        grid, slacks = self._grid, 2 * len(self._softened)
        equations = np.zeros((grid.count + 1) * len(grid.sizes) - grid.states)
        inputs, limits = settings.input_limits / self._input_sizes, settings.limits / self._limited_sizes
        return Bounds(
            np.concatenate((inputs[0], equations - np.inf, np.zeros(slacks))),
            np.concatenate((inputs[1], equations + np.inf, np.full(slacks, most_slack))),
            np.concatenate((equations, limits[0], -moves)),
            np.concatenate((equations, limits[1], moves)),
        )


def _over(values: SX, sizes: Array) -> SX:
    return column([values / sizes] if len(sizes) else [])
