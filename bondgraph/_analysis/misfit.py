"""The gaps between a model and its logs, as a function of the values being fitted."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from bondgraph._analysis.experiment import Experiment
from bondgraph._analysis.forms import Form
from bondgraph._analysis.nudging import Direction, direction_of, nudged
from bondgraph._analysis.ranges import COMPUTED, Range
from bondgraph._analysis.sensitivity import AUTOMATIC, run_slopes, whole_run
from bondgraph._errors import ModelWarning
from bondgraph._numeric.calls import Array
from bondgraph._simulation.result import Request, Result

_TOLERANCE = 1e-9
_DECADES = 12  # by which a positive value may move from its first guess


class Unknown(NamedTuple):
    """A value being fitted: for all logs, or for the one numbered `log`.

    The optimiser sees it as a place: its logarithm, or else the value over its `size`.
    """

    name: str
    variable: int
    log: int | None
    guess: float
    ends: Range
    size: float
    logarithmic: bool

    def place(self, value: float) -> float:
        if not self.logarithmic:
            return value / self.size
        return math.log(min(max(value / self.guess, 10.0**-_DECADES), 10.0**_DECADES))

    def value(self, place: float) -> float:
        return self.ends.clip(self.guess * math.exp(min(place, 700.0)) if self.logarithmic else place * self.size)

    def pace(self, place: float) -> float:
        """The change of the value per unit of place."""
        return self.value(place) if self.logarithmic else self.size


class Misfit:
    """A gap is the model less a reading, for each of each log. `channels`, `logs` and `times` place each gap."""

    def __init__(
        self, form: Form, experiments: Sequence[Experiment], outputs: Sequence[str], freed: Mapping[int, Range]
    ) -> None:
        self._form, self.experiments, self.outputs = form, experiments, list(outputs)
        self._outputs = [form.structure.find(name) for name in outputs]
        self._given = [
            {each: direction_of(experiment.engine, experiment.scenario, each) for each in freed}
            for experiment in experiments
        ]
        self.unknowns = [
            self._unknown(variable, ends, log)
            for variable, ends in freed.items()
            for log in (range(len(experiments)) if form.structure.quantities[variable].kind in COMPUTED else [None])
        ]
        self.bounds: Array = np.array([[each.place(end) for end in each.ends] for each in self.unknowns]).T
        self._taken = [~np.isnan(each.readings.T) for each in experiments]
        self.readings: Array = np.concatenate([each.readings.T[taken] for each, taken in zip(experiments, self._taken)])
        self.channels = np.concatenate([np.nonzero(taken)[0] for taken in self._taken])
        self.logs = np.repeat(np.arange(len(experiments)), [taken.sum() for taken in self._taken])
        self.times = np.concatenate([each.times[np.nonzero(taken)[1]] for each, taken in zip(experiments, self._taken)])
        self.method = AUTOMATIC

    def _unknown(self, variable: int, ends: Range, log: int | None) -> Unknown:
        name, guess = self._form.structure.label(variable), self._given[log or 0][variable].value
        if ends.excess(guess):
            guess = ends.low + ends.width / 2 if np.isfinite(ends.width) else ends.clip(guess)
        if log is not None and len(self.experiments) > 1:
            name = f"{name} in log {log + 1}"
        # A value that is positive by nature may be wrong by a factor, unless its range runs from zero to a limit.
        logarithmic = log is None and guess > 0 and (ends.low > 0 or (ends.low == 0 and ends.high == math.inf))
        size = min(abs(guess) or math.inf, ends.width / 4) if log is not None else ends.width / 4
        size = size if math.isfinite(size) else abs(guess) or 1.0
        return Unknown(name, variable, log, guess, ends, size, logarithmic)

    def _request(self, log: int, places: Array) -> tuple[Request, list[int], list[Direction]]:
        """The run of one log, the numbers of the unknowns that bear on it, and their directions."""
        experiment, given = self.experiments[log], self._given[log]
        own = [k for k, each in enumerate(self.unknowns) if each.log in (None, log)]
        directions = [
            Direction(each.variable, each.value(place), each.pace(place))
            for each, place in ((self.unknowns[k], float(places[k])) for k in own)
        ]
        steps = {given[each.variable]: each.value - given[each.variable].value for each in directions}
        scenario = nudged(self._form.structure, experiment.scenario, steps)
        return Request(experiment.times, scenario, _TOLERANCE, None, None), own, directions

    def runs(self, places: Array) -> list[Result]:
        return [whole_run(each.engine, self._request(log, places)[0]) for log, each in enumerate(self.experiments)]

    def gaps(self, places: Array) -> Array:
        with warnings.catch_warnings(action="ignore", category=ModelWarning):
            runs = self.runs(places)
        values = [run._record.values(self._outputs).T[taken] for run, taken in zip(runs, self._taken)]
        return np.concatenate(values) - self.readings

    def slopes(self, places: Array) -> Array:
        """A row per gap and a column per unknown."""
        slopes, self.method = np.zeros((len(self.readings), len(places))), AUTOMATIC
        for log, taken in enumerate(self._taken):
            request, own, directions = self._request(log, places)
            values, method = run_slopes(self._form, request, self._outputs, directions)
            self.method = self.method if method == AUTOMATIC else method
            slopes[np.flatnonzero(self.logs == log)[:, None], own] = values.transpose(1, 0, 2)[taken]
        return slopes
