"""The normalised gradient estimator of constants on which outputs depend linearly."""

from __future__ import annotations

import bisect
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from bondgraph import Component, DataError, ModelError, Parameter, Sample, SignalInput, Variable
from bondgraph._errors import listing, nearest
from bondgraph._io.samples import Channel, Log, read_samples
from bondgraph._language.component import as_signal
from bondgraph._language.signals import Family, Reference, Value
from bondgraph._numeric.calls import Array
from bondgraph._units import number
from bondgraph.controllers._keywords import Designed
from bondgraph.library import Analyser
from bondgraph.library._blending import read_table

if TYPE_CHECKING:
    import pandas as pd

_TIME_CONSTANT = Parameter("s", "of the error's decay", above=0)
_DELAY = Parameter("s", "age of what the measurement describes", at_least=0)
_TOGETHER = 1e-7  # of a period: times this close are one


class Adaptation:
    """The estimates in one run, and as much of the regressor's past as late measurements can still refer to."""

    def __init__(self, estimates: Array, time_constants: Array, period: float, before: Array) -> None:
        self.estimates, self._period = estimates.copy(), period
        self._gains = -np.expm1(-period / time_constants)
        self._times, self._regressors = [-math.inf], [before]

    def note(self, time: float, regressor: Array) -> None:
        """The regressor has that value from that time on."""
        self._times.append(time)
        self._regressors.append(regressor)

    def update(self, time: float, measured: Array, ages: Array) -> Array:
        """Return the new estimates, then the predictions and the residuals of the old. A residual may be NaN."""
        places = [bisect.bisect(self._times, time - age + _TOGETHER * self._period) - 1 for age in ages.tolist()]
        paired = np.array([self._regressors[max(place, 0)] for place in places])
        predictions, sizes = self.estimates @ self._regressors[-1], (paired**2).sum(axis=1)
        residuals = np.where(sizes > 0, (self.estimates * paired).sum(axis=1) - measured, np.nan)
        used = np.isfinite(residuals)
        self.estimates[used] -= (self._gains * residuals)[used, None] * paired[used] / sizes[used, None]
        gone = max(min(places) - 1, 0)
        del self._times[:gone], self._regressors[:gone]
        return np.concatenate((self.estimates.ravel(), predictions, residuals))


class Adapting(Designed):
    """The signals of a gradient estimator, which a controller that runs one offers too."""

    @property
    def estimate(self) -> Family:
        """The constants, as `estimate["output.term"]`."""
        return Family(self, "estimate")

    @property
    def prediction(self) -> Family:
        """Each output at the latest sample, from the regressor of that time."""
        return Family(self, "prediction")

    @property
    def residual(self) -> Family:
        """What was predicted for each latest measurement, less that measurement."""
        return Family(self, "residual")


class GradientEstimator(Adapting):
    """Estimates the constants B of outputs y = B U, from the regressor U. At each sample, for each output,

        B <- B - (1 - exp(-period/time_constant)) * (B U - y) * U/|U|^2

    `initial` is the first guess: for each output, a mapping from the terms of the regressor to values. The error in
    B never grows, and B U tends to y. B tends to the truth only if U varies enough to span all its directions.

    A measurement that is `delay` old is paired with the regressor of that time; an `Analyser` tells its own age.
    `delay` and `time_constant` are one value, or a mapping by output. An output is left as it is while its
    measurement is missing or its regressor is zero.
    """

    initial: Mapping[str, Mapping[str, Value]]
    time_constant: Value
    measurement: Any = None
    regressor: Any = None
    delay: Value = None
    period: Parameter = Parameter("s", "time between samples", default=None, above=0)

    def _design(self) -> None:
        table = read_table(self.initial, "The initial values of GradientEstimator")
        self._outputs, self._terms = list(table), list(next(iter(table.values())))
        self._first = np.array(
            [[number(table[y][u], None, f"The initial '{y}' of '{u}'") for u in self._terms] for y in self._outputs]
        )
        lags = _keyed(self.time_constant, self._outputs, "time_constant", shared=True)
        self._time_constants = np.array([_TIME_CONSTANT.checked(lags[y], f"The time_constant of '{y}'") for y in lags])
        self._measured = {} if self.measurement is None else _keyed(self.measurement, self._outputs, "measurement")
        if named := [name for name, each in self._measured.items() if isinstance(each, str)]:
            raise ModelError(
                f"The measurement of {listing(named)} is given by name. Give GradientEstimator the sensor itself, "
                "so that it can tell an analyser's delay."
            )
        analysers = {name: each for name in self._measured if (each := _analyser(self._measured[name])) is not None}
        delays = {} if self.delay is None else _keyed(self.delay, self._outputs, "delay", shared=True, whole=False)
        self._analysed = [name for name in analysers if name not in delays]
        self._delays = dict.fromkeys(self._outputs, 0.0) | {name: each.age for name, each in analysers.items()} | delays
        self._signals = [
            *(f"estimate.{y}.{u}" for y in self._outputs for u in self._terms),
            *(f"{family}.{y}" for family in ("prediction", "residual") for y in self._outputs),
        ]
        self._declare_in(self)
        regressor = self.regressor
        if isinstance(regressor, Family):
            regressor = {term: regressor[term] for term in self._terms}
        given = {} if regressor is None else _keyed(regressor, self._terms, "regressor")
        for term in self._terms:
            self.declare(f"regressor.{term}", SignalInput(None, "a term of the regressor"))
            self.declare(f"before.{term}", Variable(None, "the same before the start", discrete=True))
            self._assign(f"regressor.{term}", given.get(term))
        self.measurement, self.regressor = Family(self, "measurement"), Family(self, "regressor")
        self.reset()

    # On a log

    def run(self, log: Log) -> pd.DataFrame:
        """The estimates, predictions and residuals along a log that has a column for each output and each term.

        The period is by default the log's usual interval. Before the log, the regressor is as at its start.
        """
        import pandas as pd

        samples = read_samples(log, dict.fromkeys([*self._outputs, *self._terms], Channel(None, None, False)))
        if empty := [name for name, values in samples.values.items() if np.isnan(values).all()]:
            raise DataError(f"{samples.source} has no value for {listing(empty)}.")
        measured, regressors = (
            np.column_stack([samples.values[name] for name in names]) for names in (self._outputs, self._terms)
        )
        usual = float(np.median(np.diff(samples.time))) if len(samples.time) > 1 else None
        adaptation, ages, rows = self._begin_run(self._fixed_period(usual), regressors[0]), self._fixed_ages(), []
        for time, values, regressor in zip(samples.time.tolist(), measured, regressors):
            adaptation.note(time, regressor)
            rows.append(adaptation.update(time, values, ages))
        return pd.DataFrame(rows, pd.Index(samples.time, name="time"), self._signals)

    def step(self, time: Value, sample: Mapping[str, float]) -> dict[str, float]:
        """Take one row of a log, and return one row of what `run` gives."""
        now, last = number(time, "s", "The time of a sample"), self._live.get("time")
        if last is not None and now <= last:
            raise DataError(
                f"The sample at {now:g} s does not come after that at {last:g} s. Call reset() to start again."
            )
        if not hasattr(sample, "get") or not all(term in sample for term in self._terms):
            raise DataError(f"A sample is a mapping with values for {listing(self._terms)}, and for what was measured.")
        try:
            measured, regressor = (
                np.array([sample.get(name) for name in names], float) for names in (self._outputs, self._terms)
            )
        except (TypeError, ValueError):
            raise DataError(f"The sample at {now:g} s holds something other than numbers.") from None
        regressor, ages = np.where(np.isfinite(regressor), regressor, np.nan), self._fixed_ages()
        adaptation = self._live.get("adaptation") or self._begin_run(self._fixed_period(None), regressor)
        self._live |= {"time": now, "adaptation": adaptation}
        adaptation.note(now, regressor)
        return dict(zip(self._signals, adaptation.update(now, measured, ages).tolist()))

    def reset(self) -> None:
        """Make `step` start again from the first guess."""
        self._live: dict[str, Any] = {}

    def _begin_run(self, period: float, before: Array) -> Adaptation:
        return Adaptation(self._first, self._time_constants, period, before)

    def _fixed_period(self, otherwise: float | None) -> float:
        if (period := self._values.get("period", otherwise)) is None:
            raise ModelError("GradientEstimator needs a period to take samples one at a time.")
        return type(self).period.checked(period, "The period of GradientEstimator")

    def _fixed_ages(self) -> Array:
        if varying := [name for name, each in self._delays.items() if as_signal(each, "A delay") is not None]:
            raise ModelError(f"On a log, GradientEstimator needs the delay of {listing(varying)} as a number.")
        return np.array([_DELAY.checked(each, f"The delay of '{name}'") for name, each in self._delays.items()])

    # In a loop: as a component, or inside a controller that has the regressor

    def build(self) -> None:
        if not self.given("period"):
            raise ModelError(f"'{self._label}' needs a period to run in a loop.")
        self._start_in(self)
        for term in self._terms:
            self.start(f"before.{term}", self.regressor[term])
        self.every(self.period, step=self._sample)

    def _declare_in(self, host: Component) -> None:
        for name in self._signals:
            host.declare(name, Variable(None, f"the latest {name.partition('.')[0]}", discrete=True))
        for name in self._outputs:
            host.declare(f"measurement.{name}", SignalInput(None, "a measured output"))
            host.declare(f"delay.{name}", _DELAY)
            host._assign(f"measurement.{name}", self._measured.get(name))
            host._assign(f"delay.{name}", self._delays[name])

    def _start_in(self, host: Component) -> None:
        if lacking := [name for name in self._outputs if not host.given(f"measurement.{name}")]:
            raise ModelError(f"'{host._label}' has no measurement of {listing(lacking)} to estimate from.")
        for name, value in zip(self._signals, self._first.ravel().tolist()):
            host.start(name, value)

    def _sample(self, now: Sample) -> dict[str, float]:
        before, regressor = (np.array([now[f"{key}.{u}"] for u in self._terms]) for key in ("before", "regressor"))
        if not now.memory:
            now.memory["adaptation"] = self._begin_run(now["period"], before)
        now.memory["adaptation"].note(now.time, regressor)
        return self._adapt(now)

    def _before_move(self, now: Sample) -> None:
        """Note the analysers that have sampled at this very instant, ahead of a controller that is about to move."""
        for name in self._analysed:
            if now[f"delay.{name}"] <= _TOGETHER * now["period"]:
                now.memory.setdefault("early", {})[name] = now.time, now[f"measurement.{name}"]

    def _adapt(self, now: Sample) -> dict[str, float]:
        measured, ages = (np.array([now[f"{key}.{y}"] for y in self._outputs]) for key in ("measurement", "delay"))
        instant = _TOGETHER * now["period"]
        for name, (time, value) in now.memory.get("early", {}).items():
            k = self._outputs.index(name)
            if abs(now.time - ages[k] - time) <= instant and value == measured[k]:
                ages[k] += 3 * instant
        found = now.memory["adaptation"].update(now.time, measured, ages)
        return dict(zip(self._signals, np.nan_to_num(found).tolist()))


def _keyed(given: Any, names: list[str], keyword: str, *, shared: bool = False, whole: bool = True) -> dict[str, Value]:
    """A value for each name, or for some if not `whole`. One value can be `shared` by all."""
    if not isinstance(given, Mapping):
        if shared:
            return dict.fromkeys(names, given)
        raise ModelError(f"'{keyword}' of GradientEstimator maps {listing(names)} to signals, not {given!r:.60}.")
    for name in given:
        if name not in names:
            raise ModelError(
                f"'{keyword}' of GradientEstimator has {name!r}, but 'initial' has not. {nearest(name, names)}"
            )
    if whole and (lacking := [name for name in names if given.get(name) is None]):
        raise ModelError(f"GradientEstimator needs the {keyword} of {listing(lacking)}.")
    return {name: given[name] for name in names if given.get(name) is not None}


def _analyser(signal: Value) -> Analyser | None:
    """The analyser whose result a signal is."""
    if isinstance(signal, Reference) and signal.name in ("reading", "output"):
        signal = signal.component
    return signal if isinstance(signal, Analyser) else None
