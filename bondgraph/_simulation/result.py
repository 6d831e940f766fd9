"""The outcome of a simulation."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from bondgraph._errors import ModelError, nearest, spelt_right
from bondgraph._graph.structure import Structure
from bondgraph._io.plots import profile_plot, time_plot
from bondgraph._language.signals import Value
from bondgraph._numeric.calls import Array
from bondgraph._simulation.distributions import density_table, distribution_at, holder_of
from bondgraph._simulation.events import Event
from bondgraph._simulation.profiles import find_row
from bondgraph._simulation.record import Record
from bondgraph._simulation.scenario import Scenario
from bondgraph._units import number

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_MOST_PLOTTED = 16


class Request(NamedTuple):
    """All that is needed to repeat a run."""

    times: Array
    scenario: Scenario
    rtol: Value
    atol: Value
    max_step: Value


class Result:
    """A run. `result["tank.level"]` is any variable at the times `time`, computed when asked.

    At the time of an event, an output is the value just after it.
    """

    def __init__(self, record: Record, events: list[Event], request: Request) -> None:
        self._record = record
        self._structure: Structure = record.program.structure
        self._request = request
        self.events = events

    @property
    def time(self) -> Array:
        """The output times, in seconds."""
        return self._record.times.copy()

    def __getitem__(self, name: str) -> Array:
        return self._record.values([self._structure.find(name)])[:, 0]

    def __contains__(self, name: object) -> bool:
        return name in self._structure.names

    def __repr__(self) -> str:
        end = f" up to {self._record.times[-1]:g} s" if self._record.count else ""
        return f"<Result of '{self._structure.name}': {self._record.count} outputs{end}, {len(self.events)} events>"

    def to_pandas(self, names: Iterable[str] | None = None) -> pd.DataFrame:
        """A table indexed by seconds. By default it has every variable and input of the components that were added."""
        import pandas as pd

        structure = self._structure
        columns = list(dict.fromkeys(structure.visible if names is None else map(structure.spelt, as_names(names))))
        values = self._record.values([structure.find(name) for name in columns])
        return pd.DataFrame(values, index=pd.Index(self.time, name="time"), columns=columns)

    @spelt_right
    def log(self, noise: Mapping[str, Value] | None = None, seed: int | None = None) -> pd.DataFrame:
        """The sensors, inputs and controller outputs as a plant would record them.

        `noise` maps names to the standard deviations of Gaussian noise. It is added to the record alone.
        """
        structure = self._structure
        recorded = structure.recorded()
        table = self.to_pandas(recorded)
        if noise is not None and not isinstance(noise, Mapping):
            raise ModelError(
                f'noise takes a mapping from names to standard deviations, such as {{"L1": 0.002}}, not {noise!r}.'
            )
        deviations = {}
        for name, size in ((structure.spelt(key), size) for key, size in (noise or {}).items()):
            column = (
                name
                if name in recorded
                else next((k for k, v in recorded.items() if v == structure.names.get(name)), None)
            )
            if column is None:
                raise ModelError(f"The log has no signal '{name}' to add noise to. {nearest(name, recorded)}")
            deviations[column] = number(
                size, structure.quantities[recorded[column]].unit, f"The noise on '{name}'", difference=True
            )
            if deviations[column] < 0:
                raise ModelError(f"The noise on '{name}' must be at least 0, not {deviations[column]:g}.")
        try:
            random = np.random.default_rng(seed)
        except (TypeError, ValueError):
            raise ModelError(f"The seed must be a whole number of 0 or more, not {seed!r}.") from None
        for column in recorded:
            if column in deviations:
                table[column] += random.normal(0.0, deviations[column], len(table))
        return table

    def plot(self, names: Iterable[str] | None = None) -> Figure:
        """A matplotlib figure with a panel per unit. By default it shows the sensors, or else the first states."""
        structure = self._structure
        if names is None:
            states = map(structure.label, self._record.program.schedule.states)
            names = (list(structure.logged) or list(states) or structure.visible)[:_MOST_PLOTTED]
        table = self.to_pandas(names)
        units = {name: structure.quantities[structure.find(name)].unit for name in table.columns}
        faults = [(event.time, event.name) for event in self.events if event.description.startswith("fault of")]
        return time_plot(structure.name, table, units, faults)

    def profile(self, name: str) -> pd.DataFrame:
        """A variable in every cell, as "tube.temperature": a row per output time, and a column per position.

        Parts that have no position, such as the zones of a jacket, go by their numbers. The
        "number_density" of a crystalliser has a column per size.
        """
        import pandas as pd

        if holder := holder_of(self._structure, name):
            return density_table(self._record, holder)
        row = find_row(self._structure, name)
        values = self._record.values(row.variables)
        return pd.DataFrame(values, index=pd.Index(self.time, name="time"), columns=row.axis(self._record.values))

    def plot_profile(self, name: str) -> Figure:
        """A matplotlib figure of a `profile`: against position at a few times, and as a map over position and time."""
        structure = self._structure
        unit = (
            "1/m4" if holder_of(structure, name) else structure.quantities[find_row(structure, name).variables[0]].unit
        )
        return profile_plot(structure.spelt(name), self.profile(name), unit)

    @spelt_right
    def distribution(self, name: str | None = None, *, at: Value = None) -> Any:
        """The `SizeDistribution` in a crystalliser at an output time, by default the last.

        Its course in time is the `profile` of "<name>.number_density".
        """
        return distribution_at(self._record, name, at)


def as_names(names: Any) -> list[Any]:
    """A list of names, from one name or several."""
    return list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]
