"""What the state estimators share: their keywords, their place in a loop, and their run over a log."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from bondgraph import Component, DataError, Model, ModelError, ModelWarning, Parameter, Sample, System, Variable
from bondgraph._errors import listing
from bondgraph._io.samples import Channel, Log, read_samples
from bondgraph._language.component import as_signal
from bondgraph._language.signals import Family, Named, Reference, Value
from bondgraph._numeric.interrupts import interruptible
from bondgraph._units import number, scale_of
from bondgraph.controllers._filter import Estimate, Filter, Reading, Tuning
from bondgraph.controllers._internal_model import InternalModel
from bondgraph.controllers._keywords import Designed, Keywords, Signals, report

if TYPE_CHECKING:
    import pandas as pd

FALLBACK = "its problem was not solved, so it took a Kalman step, which knows no limits"


@dataclass(frozen=True, eq=False)
class Estimates:
    """What an estimator made of a log: tables with a row per sample, and a column per name in that name's unit.

    `deviations` are the standard deviations of `values`. `innovations` are the measurements less their predictions,
    each over its standard deviation. `notes` name the inputs that the log lacks and the solves that failed.
    """

    values: pd.DataFrame
    deviations: pd.DataFrame
    innovations: pd.DataFrame
    notes: list[str]


class Estimator(Designed):
    """The keywords and the uses of a state estimator. A subclass supplies the method."""

    model: Model | System
    measurement: Any = None
    inputs: Signals = None
    noise: Mapping[Any, Value]
    process_noise: Mapping[Any, Value] | None = None
    uncertainty: Mapping[Any, Value] | None = None
    initial: Mapping[Any, Value] | None = None
    parameters: Mapping[Any, Value] | None = None
    outputs: Iterable[Any] = ()
    period: Parameter = Parameter("s", "time between samples in a loop", default=None, above=0)
    status = Variable("", "0 if its problem was solved, 1 if it is infeasible, 2 if the solver failed", discrete=True)

    def _design(self) -> None:
        self._model = model = InternalModel(
            self.model, type(self).__name__, self.parameters, self.initial, commanded=True
        )
        keywords = Keywords(self, model)
        noise = keywords.numbers("noise", difference=True, above=0)
        self.measurement = list(noise) if self.measurement is None else self.measurement
        self._measured = keywords.measurements()
        keywords.among("noise", noise, self._measured, "measured")
        if quiet := [name for name in self._measured if name not in noise]:
            raise ModelError(f"{model.owner} needs the noise of {listing(quiet)}.")
        drift, doubt = (
            keywords.numbers(each, difference=True, at_least=0) for each in ("process_noise", "uncertainty")
        )
        if not any([*drift.values(), *doubt.values()]):
            raise ModelError(f"{model.owner} needs process_noise or uncertainty, or it would ignore its measurements.")
        free = {model.variable(name): name for name in (*doubt, *drift) if model.is_given(name)}
        asked = [*model.system.outputs, *self._measured, *model.natural, *free.values()]
        self._names = list(dict.fromkeys([*asked, *keywords.names("outputs", self.outputs)]))
        commands = model.commands(self._names)
        usual = [*model.system.inputs, *(name for name in commands if name in model.system.outputs)]
        self._known = keywords.inputs([name for name in usual if model.variable(name) not in free])
        given = set(map(model.variable, self._known))
        if unknown := [name for name in commands if model.variable(name) not in given]:
            raise ModelError(
                f"{model.owner} does not run {listing(commands[name] for name in unknown)}, which is sampled or has "
                f"events. Name {listing(unknown)} among its inputs, or give it a model without that part."
            )
        if both := [name for name in self._known if model.variable(name) in free]:
            raise ModelError(f"{model.owner} is to estimate {listing(both)}, so that cannot be among its inputs.")
        noise = {name: noise[name] for name in self._measured}
        self._tuning = Tuning(noise, list(self._known), list(free.values()), drift, doubt, self._names)
        self._finish(keywords)
        self._filter = self._method()  # now, so that a mistake is named where it is made
        keywords.read("measurement", self._measured)
        self._instant = model.direct(list(self._measured), list(self._known))
        keywords.read("inputs", {name: self._known[name] for name in self._instant})
        declare_estimates(self, model, self._names, self._measured)
        self.reset()

    def _finish(self, keywords: Keywords) -> None:
        """Read the keywords of the method."""

    def _method(self) -> Filter:
        return Filter(self._model, self._tuning)

    @cached_property
    def _filter(self) -> Filter:
        return self._method()

    @property
    def estimate(self) -> Family:
        """The estimates by name, as signals in SI."""
        return Family(self, "estimate")

    @property
    def deviation(self) -> Family:
        """Their standard deviations."""
        return Family(self, "deviation")

    @property
    def innovation(self) -> Family:
        """Each measurement less its prediction, over the standard deviation of that difference."""
        return Family(self, "innovation")

    # On a log

    @interruptible()
    def run(self, log: Log) -> Estimates:
        """Estimate along a log, from its first sample. Inputs are held between samples, and values may be missing."""
        import pandas as pd

        model, measured, known = self._model, list(self._measured), list(self._known)
        channels = {name: Channel(model.unit(name), None, False) for name in measured}
        channels |= {
            name: Channel(model.unit(name), float(usual) if model.is_given(name) else None, True)
            for name, usual in zip(known, model.usual(known))
        }
        samples = read_samples(log, channels)
        table = pd.DataFrame(samples.values, pd.Index(samples.time, name="time"))
        if empty := [name for name in known if table[name].isna().all()]:
            raise DataError(f"{samples.source} has no value for {listing(empty)}.")
        if table[measured].isna().all(axis=None):
            raise DataError(f"{samples.source} has no value for {listing(measured, 'or')}.")
        inputs, memory = table[known].ffill().bfill().to_numpy(float), dict[str, Any]()
        found = [
            self._filter.step(memory, Reading(time, values, inputs[max(k - 1, 0)], inputs[k]))
            for k, (time, values) in enumerate(zip(samples.time.tolist(), table[measured].to_numpy()))
        ]
        notes = [
            f"{samples.source} has no '{name}', so it was held at {value:g}." for name, value in samples.assumed.items()
        ]
        if failed := [time for time, each in zip(samples.time, found) if each.status]:
            notes.append(f"At {len(failed)} samples, the first at {failed[0]:g} s, {FALLBACK}.")
            warnings.warn(ModelWarning(f"{model.owner}: {notes[-1]}"), stacklevel=2)
        return Estimates(
            pd.DataFrame([each.values for each in found], table.index, self._names),
            pd.DataFrame([each.deviations for each in found], table.index, self._names),
            pd.DataFrame([each.innovations for each in found], table.index, measured),
            notes,
        )

    def step(self, time: Value, sample: Mapping[str, float]) -> dict[str, float]:
        """Take one row of a log and return the estimates. An input that is left out keeps its last value."""
        now, last = number(time, "s", "The time of a sample"), self._live.get("time")
        if last is not None and now <= last:
            raise DataError(
                f"The sample at {now:g} s does not come after that at {last:g} s. Call reset() to start again."
            )
        if not hasattr(sample, "get") or not any(name in sample for name in (*self._measured, *self._known)):
            raise DataError(f"A sample is a mapping with values for {listing([*self._measured, *self._known])}.")
        try:
            measured, given = (
                np.array([sample.get(name) for name in each], float) for each in (self._measured, self._known)
            )
        except (TypeError, ValueError):
            raise DataError(f"The sample at {now:g} s holds something other than numbers.") from None
        before = self._live.get("inputs", self._model.usual(list(self._known)))
        inputs = np.where(np.isfinite(given), given, before)
        found = self._filter.step(self._live, Reading(now, measured, before, inputs))
        self._live |= {"time": now, "inputs": inputs}
        if found.status:
            warnings.warn(ModelWarning(f"{self._model.owner}: at {now:g} s {FALLBACK}."), stacklevel=2)
        return dict(zip(self._names, found.values.tolist()))

    def reset(self) -> None:
        """Make `step` start again from the first guess."""
        self._live: dict[str, Any] = {}

    # In a loop

    def build(self) -> None:
        if not self.given("period"):
            raise ModelError(f"'{self._label}' needs a period to run in a loop.")
        # Each input is averaged over the period. That sees a move between samples, and does not depend on whether a
        # controller that is due at the same instant steps first.
        means = {}
        for k, (name, given) in enumerate(self._known.items()):
            signal = self._input_signal(name, given)
            means[f"mean{k}"] = mean = self.declare(f"mean.{name}", Variable(None, "the input so far, over the period"))
            self.equation("der(mean) = signal/period", mean=mean, signal=signal)
            self.start(mean.name, signal)
        start_estimates(self, self._filter)
        self.every(self.period, *(f"{each} = 0" for each in means), step=self._sample, **means)
        report(self, "status > 0.5", FALLBACK)

    def _input_signal(self, name: str, given: Value) -> Value:
        signal = Named(given) if isinstance(given, str) else as_signal(given, f"'{self._label}.inputs.{name}'")
        if signal is None:
            return given
        declared = signal.component._declaration(signal.name) if isinstance(signal, Reference) else None
        if declared and declared.unit and not np.isclose(sum(scale_of(declared.unit)[:2]), 1.0):
            raise ModelError(
                f"'{self._label}' is given '{signal!r}' for '{name}', in {declared.unit}, but signals are in SI."
            )
        return signal

    def _sample(self, now: Sample) -> dict[str, float]:
        method = self._filter
        during = [now[f"mean.{name}"] for name in self._known]
        inputs = [now.get(f"inputs.{name}", mean) for name, mean in zip(self._known, during)]
        measured = method.measured_units.from_si([now[f"measurement.{name}"] for name in self._measured])
        found = method.step(now.memory, Reading(now.time, measured, *map(method.known_units.from_si, (during, inputs))))
        return estimate_signals(method, found) | {"status": float(found.status)}


def declare_estimates(
    component: Component, model: InternalModel, names: Iterable[str], measured: Iterable[str]
) -> None:
    for name in names:
        component.declare(f"estimate.{name}", Variable(model.si_unit(name), "the latest estimate", discrete=True))
        component.declare(f"deviation.{name}", Variable(model.si_unit(name), "its standard deviation", discrete=True))
    for name in measured:
        component.declare(f"innovation.{name}", Variable("", "the surprise, in standard deviations", discrete=True))


def start_estimates(component: Component, method: Filter) -> None:
    """What reads an estimate must have a sound value before the first sample."""
    for name, value in zip(method.tuning.estimated, method.estimated_units.to_si(method.first_values).tolist()):
        component.start(f"estimate.{name}", value)


def estimate_signals(method: Filter, found: Estimate) -> dict[str, float]:
    units, tuning = method.estimated_units, method.tuning
    groups = {
        "estimate": (tuning.estimated, units.to_si(found.values)),
        "deviation": (tuning.estimated, units.factors * found.deviations),
        "innovation": (list(tuning.noise), found.innovations),
    }
    return {
        f"{key}.{name}": value for key, (names, values) in groups.items() for name, value in zip(names, values.tolist())
    }


class ExtendedKalmanFilter(Estimator):
    """A continuous-discrete extended Kalman filter on the equations of `model`.

    `noise` gives the standard deviation of each measurement. `process_noise` gives that which a variable gains in one
    second, as a random walk, and `uncertainty` that of the first guess. An input, parameter or fault size that is
    named in either is estimated too. The first guess is the start of the model, changed by `initial`.

    With a `period` it can be added to a plant. `run` and `step` take logs. It knows no limits, so an estimate can
    leave its physical range; a `MovingHorizonEstimator` keeps it there.
    """
