"""One log as a run to be fitted: its inputs, and the readings that the model should give."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence

import numpy as np

from bondgraph._analysis.forms import Form
from bondgraph._analysis.setting import Values
from bondgraph._errors import DataError, ModelError, listing
from bondgraph._graph.structure import Structure
from bondgraph._io.samples import Channel, Log, read_samples
from bondgraph._language.statements import Role
from bondgraph._numeric.calls import Array
from bondgraph._simulation.engine import Engine
from bondgraph._simulation.scenario import Fault, Scenario


def usual_outputs(structure: Structure) -> list[str]:
    """The sensors; or, if there are none, whatever else a plant would record."""
    sensed = {variable for each in structure.equations if each.role is Role.SENSOR for variable in each.variables}
    names = [name for name, variable in structure.logged.items() if variable in sensed] or list(structure.logged)
    if not names:
        raise ModelError(f"'{structure.name}' has no sensor to fit. Add one, or name logged variables in 'outputs'.")
    return names


class Experiment:
    """`times` count from the first sample. `readings` has a column per output, and is NaN where the log has none."""

    def __init__(
        self,
        form: Form,
        log: Log,
        label: str,
        outputs: Sequence[str],
        freed: Collection[int],
        inputs: Values,
        parameters: Values,
        initial: Values,
        faults: Iterable[Fault] | None,
    ) -> None:
        import pandas as pd

        structure = form.structure
        given = Scenario(form.schedule, inputs, parameters, initial, faults)
        settled = {*given.values, *given.driven, *freed}
        channels = {name: Channel(structure.quantities[structure.find(name)].unit, np.nan, False) for name in outputs}
        logged = {
            structure.label(each): structure.quantities[each] for each in structure.inputs() if each not in settled
        }
        channels |= {name: Channel(each.unit, each.value, True) for name, each in logged.items()}
        samples = read_samples(log, channels, label)
        if all(name in samples.assumed for name in outputs):
            read_samples(log, channels | {outputs[0]: channels[outputs[0]]._replace(default=None)}, label)
        self.source, self.times = samples.source, samples.time - samples.time[0]
        self.readings: Array = np.column_stack([samples.values[name] for name in outputs])
        if len(self.times) < 2 or np.isnan(self.readings).all():
            raise DataError(f"{self.source} has too few readings of {listing(outputs, 'or')} to fit.")

        self.logged_inputs = [name for name in logged if name not in samples.assumed]
        self.assumed = {name: value for name, value in samples.assumed.items() if name in logged}
        self.unread = [name for name, values in zip(outputs, self.readings.T) if np.isnan(values).all()]
        series = {name: pd.Series(samples.values[name], self.times).dropna() for name in self.logged_inputs}
        for name in [name for name, each in series.items() if each.empty]:
            raise DataError(f"{self.source} has no value in its column for the input '{name}'.")
        try:
            self.scenario = Scenario(form.schedule, series | dict(inputs or {}), parameters, initial, faults)
        except ModelError as error:
            raise DataError(f"In {self.source}: {error}") from None
        self._form = form

    @property
    def engine(self) -> Engine:
        return self._form.engine(self.scenario.driven)
