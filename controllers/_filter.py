"""An extended Kalman filter on an internal model, tuned by the names of its variables."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from bondgraph import ModelError, SolverError
from bondgraph._errors import listing
from bondgraph._estimation import kalman
from bondgraph._estimation.kalman import Belief, Transition
from bondgraph._numeric.calls import Array, Point
from bondgraph.controllers._internal_model import InternalModel, independent_rows
from bondgraph.controllers._keywords import Conversion
from bondgraph.controllers._optimisation import Status


class Tuning(NamedTuple):
    """`noise` is keyed by what is measured. The constants in `free` are estimated along with the states."""

    noise: dict[str, float]
    known: list[str]
    free: list[str]
    process_noise: dict[str, float]
    uncertainty: dict[str, float]
    estimated: list[str]


class Reading(NamedTuple):
    """One sample, with the inputs as they were `during` the interval before it, and as they are at its instant."""

    time: float
    measured: Array
    during: Array
    inputs: Array


class Estimate(NamedTuple):
    point: Point
    values: Array
    deviations: Array
    innovations: Array
    status: Status


class Filter:
    """All that a run changes is in the `memory` given to `step`, so one filter serves any number of runs."""

    def __init__(self, model: InternalModel, tuning: Tuning) -> None:
        self.model, self.tuning = model, tuning
        known, free = tuning.known, tuning.free
        self.measured_units, self.known_units, self.estimated_units = (
            Conversion(model, names) for names in (list(tuning.noise), known, tuning.estimated)
        )
        self.start = model.start(known, free)
        doubts = [max(tuning.uncertainty.get(name, 0.0), tuning.process_noise.get(name, 0.0)) for name in free]
        constants = np.maximum(np.abs(model.usual(free)), doubts)
        self.sizes = np.concatenate((model.sizes(), np.where(constants > 0, constants, 1.0)))
        self.dynamics = model.dynamics(list(tuning.noise), known, free, self.sizes)
        self.noise = np.array(list(tuning.noise.values()))
        self._reader = model.dynamics(tuning.estimated, known, free)
        self._diffusion = _Spread(self, "process_noise", tuning.process_noise)
        self._doubt = _Spread(self, "uncertainty", tuning.uncertainty)
        self.first_values = self._reader.outputs(self.start)

    def step(self, memory: dict[str, Any], reading: Reading) -> Estimate:
        try:
            if (last := memory.get("belief")) is None:
                point = self.dynamics.settled(Point(reading.time, self.start.x, self.start.z, reading.inputs.copy()))
                move, prior = None, Belief(point, self._doubt.root(point))
            else:
                point = Point(last.point.t, last.point.x, last.point.z, reading.during.copy())
                move = kalman.transition(self.dynamics, point, reading.time, self._diffusion.root(last.point))
                prior = kalman.carried(last.root, move)
            belief, innovation, status = self._correct(memory, reading, prior, move)
            values = self._reader.outputs(belief.point)
            deviations = np.linalg.norm(self._reader.slopes(belief.point).outputs @ belief.root, axis=1)
            if lost := [name for name, value in zip(self.tuning.estimated, values) if not np.isfinite(value)]:
                raise SolverError(f"At t = {reading.time:.6g} s the estimate of {listing(lost)} is not finite.")
        except SolverError as error:
            raise SolverError(
                f"{self.model.owner} has lost the plant. {error} Check its noises and its first guess, or keep its "
                "estimate in range by the limits of a MovingHorizonEstimator.",
                time=reading.time,
            ) from None
        memory["belief"] = belief
        return Estimate(belief.point, values, deviations, innovation.values / innovation.deviations, status)

    def _correct(
        self, memory: dict[str, Any], reading: Reading, prior: Belief, move: Transition | None
    ) -> tuple[Belief, kalman.Innovation, Status]:
        return *kalman.update(self.dynamics, prior, reading.measured, self.noise, reading.inputs), Status.SOLVED


class _Spread:
    """Standard deviations of named variables, as a covariance factor of the states.

    Each variable moves with the others fixed, and with as many more as that leaves room for: first those of its own
    kind, then levels, temperatures and concentrations.
    """

    def __init__(self, method: Filter, keyword: str, deviations: Mapping[str, float]) -> None:
        model, known, free = method.model, method.tuning.known, method.tuning.free
        units = set(map(model.unit, deviations))
        names = [*deviations, *free, *sorted(model.natural, key=lambda name: model.unit(name) not in units)]
        chosen = independent_rows(model.dynamics(names, known, free).slopes(method.start).outputs)
        if tied := [name for k, name in enumerate(deviations) if k not in chosen]:
            raise ModelError(
                f"'{keyword}' of {model.owner} has {listing(tied)}, which cannot vary by itself: it is fixed by the "
                "inputs, or by the other variables there."
            )
        self._coordinates = model.dynamics([names[k] for k in chosen], known, free)
        self._deviations = np.eye(len(chosen), len(deviations)) * np.array(list(deviations.values()))

    def root(self, point: Point) -> Array:
        try:
            return np.linalg.solve(self._coordinates.slopes(point).outputs, self._deviations).astype(float)
        except np.linalg.LinAlgError:
            raise SolverError(f"At t = {point.t:.6g} s its noisy variables no longer fix the states.") from None
