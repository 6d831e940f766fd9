"""How a predictive controller learns where its plant is, and by how much its model is wrong."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.sparse import csc_array

from bondgraph import ModelError, SolverError
from bondgraph._errors import listing
from bondgraph._numeric.calls import Array, Point
from bondgraph._numeric.newton import newton
from bondgraph.controllers._internal_model import InternalModel, held_slopes, independent_rows, output_sizes
from bondgraph.controllers._planner import Planner, Situation


def fixing(model: InternalModel, measured: Sequence[str], remedy: str) -> list[int]:
    """Which of the measurements fix the states. It is an error if they do not."""
    names = [*measured, *model.natural]
    chosen = independent_rows(model.dynamics(names, []).slopes(model.start([])).outputs)
    if missing := [names[k] for k in chosen if k >= len(measured)]:
        raise ModelError(
            f"The measurements of {model.owner}, {listing(measured)}, do not fix the state of its model. "
            f"Measure {listing(missing)} too, or {remedy}."
        )
    return chosen


class Feedback:
    """Offset-free control by the model's own errors (Tatjewski, 2014), which holds for any estimator.

    The error of the last prediction of the states is expected again in every period, and what the measurements
    differ by from the model's outputs is expected to stay. Both are passed through a lag.
    """

    def __init__(self, model: InternalModel, planner: Planner, measured: list[str], *, estimated: bool) -> None:
        self._owner, self._planner = model.owner, planner
        self._outputs = model.dynamics(measured, planner.held, sizes=planner.sizes)
        self._fixing = [] if estimated else fixing(model, measured, "give it an estimator")
        self._sharing = self._shares(model, measured)

    def _shares(self, model: InternalModel, measured: list[str]) -> Array:
        """How the error of each measurement passes to the tracked and limited variables that measurements fix."""
        planner, count = self._planner, len(measured)
        watched = [*planner.problem.tracked, *planner.problem.limited]
        both, start = model.dynamics([*measured, *watched], planner.held, sizes=planner.sizes), planner.start
        held_sizes = np.where(start.p != 0, np.abs(start.p), 1.0)
        sizes = output_sizes(both, start, held_sizes)
        slopes = np.hstack((both.slopes(start).outputs * planner.sizes, held_slopes(both, start)[1] * held_sizes))
        slopes /= sizes[:, None]
        shares = np.linalg.lstsq(slopes[:count].T, slopes[count:].T, rcond=1e-10)[0].T.astype(float)
        shares[np.abs(shares @ slopes[:count] - slopes[count:]).max(axis=1) > 1e-8] = 0
        shares *= sizes[count:, None] / sizes[:count]
        variables = list(map(model.variable, measured))
        for row, variable in enumerate(map(model.variable, watched)):
            if variable in variables:
                shares[row] = np.eye(count)[variables.index(variable)]
        return shares

    def located(self, guess: Point, measured: Array) -> Point:
        """The point that has these measurements."""
        outputs, rows = self._outputs, self._fixing

        def at(states: Array) -> Point:
            return outputs.settled(Point(guess.t, states, guess.z, guess.p))

        states = newton(
            lambda states: (outputs.outputs(at(states)) - measured)[rows],
            lambda states: csc_array(outputs.slopes(at(states)).outputs[rows]),
            guess.x,
            outputs.sizes,
        )
        if states is None:
            raise SolverError(
                f"At t = {guess.t:.6g} s no state of the model of {self._owner} gives its measurements.", time=guess.t
            )
        return at(states)

    def situation(self, memory: dict[str, Any], point: Point, measured: Array, share: float) -> Situation:
        """`share` is how far the lags move towards the latest errors. `memory["expected"]` is the last prediction."""
        point = self._outputs.settled(point)
        kick, errors = memory.get("errors", (np.zeros(len(point.x)), np.zeros(len(measured))))
        if share:
            if (expected := memory.get("expected")) is not None:
                kick = kick + share * (point.x - expected)
            errors = errors + share * (measured - self._outputs.outputs(point) - errors)
        memory["errors"] = kick, errors
        return Situation(point, kick, self._sharing @ errors)

    def expected(self, situation: Situation, inputs: Array, period: float) -> Array | None:
        """The prediction for inputs that no plan gave. Without it, a wrong kick could keep the problem infeasible."""
        point = situation.point
        held = np.concatenate((inputs, point.p[len(inputs) :]))
        try:
            return self._outputs.advance(Point(point.t, point.x, point.z, held), period)[-1].x + situation.kick
        except SolverError:
            return None
