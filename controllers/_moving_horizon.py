"""The moving-horizon estimator."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from bondgraph import ModelError
from bondgraph._estimation import kalman
from bondgraph._estimation.kalman import Belief, Transition
from bondgraph._language.signals import Value
from bondgraph._numeric.calls import Array, Point, column
from bondgraph.controllers._collocation import Collocation
from bondgraph.controllers._estimator import Estimator
from bondgraph.controllers._filter import Filter, Reading, Tuning
from bondgraph.controllers._internal_model import InternalModel, output_sizes
from bondgraph.controllers._keywords import Keywords, count_of
from bondgraph.controllers._optimisation import Bounds, Optimiser, Status, shifted


class MovingHorizonEstimator(Estimator):
    """Fits the model to the latest `horizon` intervals, within the limits `low` and `high` on any variables.

    It minimises the squares of the measurement errors, of the process noise and of the distance from the prediction
    at the start of its window, each over its variance. That prediction has the covariance of a Kalman filter (Rao,
    Rawlings and Mayne, 2003), so on a linear model with no limit reached the two estimators agree. Each interval is
    cut into `substeps` of Radau collocation.

    Its other keywords and its uses are those of `ExtendedKalmanFilter`. Where a solve fails it takes that filter's
    step, and `status` says so. Its `deviation` knows nothing of the limits.
    """

    horizon: int = 10
    low: Mapping[Any, Value] | None = None
    high: Mapping[Any, Value] | None = None
    substeps: int = 1

    def _finish(self, keywords: Keywords) -> None:
        low, high = keywords.numbers("low"), keywords.numbers("high")
        self._limits = {name: (low.get(name, -np.inf), high.get(name, np.inf)) for name in (*low, *high)}
        free = set(map(self._model.variable, self._tuning.free))
        for name, (least, most) in self._limits.items():
            if least > most:
                raise ModelError(f"The low limit of '{name}', {least:g}, is above its high limit, {most:g}.")
            if self._model.is_given(name) and self._model.variable(name) not in free:
                raise ModelError(f"'{name}' has a limit but is not estimated. Give it an uncertainty or process_noise.")

    def _method(self) -> Filter:
        horizon, substeps = count_of(self.horizon, "The horizon"), count_of(self.substeps, "substeps")
        return _Window(self._model, self._tuning, self._limits, horizon, substeps)


class _Stage(NamedTuple):
    """A sample, the prediction for it, the process noise that led to it, and what was then estimated."""

    reading: Reading
    span: float
    prior: Belief
    noise_root: Array
    node: Array


class _Window(Filter):
    """Each stage has the same unknowns: an interval, a kick of unit variance, and the node at its sample.

    The first stage has an interval of no length from the prediction, and its kick spans the prediction's covariance.
    No inverse is needed, so a covariance may be singular. Until the window is full, idle stages come first.
    """

    def __init__(
        self,
        model: InternalModel,
        tuning: Tuning,
        limits: Mapping[str, tuple[float, float]],
        horizon: int,
        substeps: int,
    ) -> None:
        super().__init__(model, tuning)
        self._stages, measured, states = horizon + 1, len(self.noise), len(self.sizes)
        dynamics = model.dynamics([*tuning.noise, *limits], tuning.known, tuning.free, self.sizes)
        self._grid = grid = Collocation(dynamics, self.start, substeps)
        limit_sizes = output_sizes(dynamics, self.start, np.abs(self.start.p))[measured:]
        self._limits = np.array(list(limits.values())).reshape(-1, 2).T / limit_sizes

        previous = ca.SX.sym("prediction", states)
        unknowns, data, constraints, cost = [], [previous], [], 0
        for _ in range(self._stages):
            time, span = ca.SX.sym("time"), ca.SX.sym("span")
            during, inputs = (ca.SX.sym(name, len(tuning.known)) for name in ("during", "inputs"))
            values, weights = (ca.SX.sym(name, measured) for name in ("values", "weights"))
            root, kick = ca.SX.sym("root", states, states), ca.SX.sym("kick", states)
            node = ca.SX.sym("node", len(grid.sizes))
            inner, residuals, end = grid.interval(time - span, span, previous, during)
            _, alg, outputs = grid.equations(time, node, inputs)
            previous = node[:states]
            unknowns += [kick, inner, node]
            data += [time, span, during, inputs, values, weights, ca.vec(root)]
            constraints += [residuals, previous - end[:states] - root @ kick, alg]
            constraints += [outputs[measured:] / limit_sizes] if limits else []
            cost += (ca.sumsqr(kick) + ca.sumsqr(weights * (values - outputs[:measured]))) / 2
        self._optimiser = Optimiser(column(unknowns), column(data), cost, column(constraints))

    def _correct(
        self, memory: dict[str, Any], reading: Reading, prior: Belief, move: Transition | None
    ) -> tuple[Belief, kalman.Innovation, Status]:
        grid, earlier = self._grid, memory.get("window", [])
        span, root = (reading.time - earlier[-1].reading.time, move.root) if move else (0.0, prior.root)
        window = [*earlier, _Stage(reading, span, prior, root, grid.node(prior.point))][-self._stages :]
        idle = self._stages - len(window)
        unread = window[0].reading._replace(measured=np.full(len(self.noise), np.nan))
        stages = [window[0]._replace(reading=unread, span=0.0, noise_root=prior.root[:, :0])] * idle
        stages += [window[0]._replace(span=0.0, noise_root=window[0].prior.root), *window[1:]]

        data = np.concatenate([window[0].prior.point.x / self.sizes, *map(self._data, stages)])
        guess = np.concatenate([np.append(0 * self.sizes, np.tile(each.node, grid.count + 1)) for each in stages])
        warm = memory.get("solution")
        outcome = self._optimiser.solve(
            data, self._bounds(idle, len(guess)), [guess], warm and shifted(warm, self._stages)
        )
        if outcome.solution is None:
            belief, innovation = kalman.update(self.dynamics, prior, reading.measured, self.noise, reading.inputs)
        else:
            point = grid.point(reading.time, outcome.solution.unknowns[-len(grid.sizes) :], reading.inputs.copy())
            belief, innovation = self._around(point, prior, reading)
        window[-1] = window[-1]._replace(node=grid.node(belief.point))
        memory["window"], memory["solution"] = window, outcome.solution
        return belief, innovation, outcome.status

    def _around(self, point: Point, prior: Belief, reading: Reading) -> tuple[Belief, kalman.Innovation]:
        """The covariance with the outputs linearised at the estimate, and the surprise as the prediction saw it."""
        unmoved = np.where(np.isfinite(reading.measured), self.dynamics.outputs(point), np.nan)
        belief, innovation = kalman.update(self.dynamics, Belief(point, prior.root), unmoved, self.noise)
        predicted = self.dynamics.settled(Point(point.t, prior.point.x, prior.point.z, point.p))
        return belief, innovation._replace(values=reading.measured - self.dynamics.outputs(predicted))

    def _data(self, stage: _Stage) -> Array:
        reading, root = stage.reading, np.zeros((len(self.sizes), len(self.sizes)))
        root[:, : stage.noise_root.shape[1]] = stage.noise_root / self.sizes[:, None]
        seen = np.isfinite(reading.measured)
        during = reading.during if stage.span else reading.inputs
        values = np.where(seen, reading.measured, 0.0)
        return np.concatenate(
            ([reading.time, stage.span], during, reading.inputs, values, seen / self.noise, root.T.ravel())
        )

    def _bounds(self, idle: int, unknowns: int) -> Bounds:
        equations = len(self._grid.sizes) * (self._grid.count + 1)
        rows = np.zeros((2, self._stages, equations + self._limits.shape[1]))
        rows[:, :, equations:] = self._limits[:, None]
        rows[0, :idle, equations:], rows[1, :idle, equations:] = -np.inf, np.inf
        return Bounds(np.full(unknowns, -np.inf), np.full(unknowns, np.inf), rows[0].ravel(), rows[1].ravel())
