"""How a predictive controller learns where its plant is, and by how much its model is wrong."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csc_array

from bondgraph import ModelError, SolverError
from bondgraph._errors import listing
from bondgraph._numeric.calls import Array, Point
from bondgraph._numeric.newton import newton
from bondgraph.controllers._internal_model import InternalModel, held_slopes, independent_rows, output_sizes
from bondgraph.controllers._planner import Planner, Situation

Mask = NDArray[np.bool_]


def _fixing(model: InternalModel, measured: Sequence[str], relevant: Mask) -> tuple[list[int], Mask]:
    """Measurements, and as many states that they fix: all states, or else the `relevant` ones."""
    names = [*measured, *model.natural]
    slopes = model.dynamics(names, []).slopes(model.start([])).outputs
    for states in (np.ones_like(relevant), relevant):
        usable = np.flatnonzero(~slopes[:, ~states].any(axis=1))
        chosen = usable[independent_rows(slopes[usable])].tolist()
        if not (missing := [names[k] for k in chosen if k >= len(measured)]):
            return chosen, states
    raise ModelError(
        f"The measurements of {model.owner}, {listing(measured)}, do not fix the state of its model. "
        f"Measure {listing(missing)} too, or give it an estimator."
    )


class Feedback:
    """Offset-free control by the model's own errors (Tatjewski, 2014), which holds for any estimator.

    The error of the last prediction of the states is expected again in every period, and what the measurements
    differ by from the model's outputs is expected to stay. Both are passed through a lag.
    """

    def __init__(self, model: InternalModel, planner: Planner, measured: list[str], *, estimated: bool) -> None:
        self._owner, self._planner = model.owner, planner
        self._outputs = model.dynamics(measured, planner.held, sizes=planner.sizes)
        self._rows, self._fixed = ([], planner.relevant) if estimated else _fixing(model, measured, planner.relevant)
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
        """The point that has these measurements. The states that they do not fix are those of the guess."""
        outputs, rows, fixed = self._outputs, self._rows, self._fixed

        def at(states: Array) -> Point:
            point = guess.copy()
            point.x[fixed] = states
            return outputs.settled(point)

        states = newton(
            lambda states: (outputs.outputs(at(states)) - measured)[rows],
            lambda states: csc_array(outputs.slopes(at(states)).outputs[rows][:, fixed]),
            guess.x[fixed],
            outputs.sizes[fixed],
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
