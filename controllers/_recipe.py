"""The inputs that give a target distribution, or the reason why none do."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal

import numpy as np

from bondgraph import ModelError
from bondgraph._errors import nearest, spelt_right
from bondgraph._io.plots import time_plot
from bondgraph._language.signals import Value
from bondgraph.controllers._progress import ProgressController

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

Reason = Literal["below_floor", "above_ceiling", "in_a_gap", "not_the_seed"]

_PATIENCE = 5  # batch times
_RESOLVED = 1e-10  # of its size: over a smaller move of the progress, its rounding would make the command noisy
_UNITS = {"temperature": "K", "concentration": "mol/m3", "moment_0": "1/m3"}


@dataclass(frozen=True, eq=False)
class Recipe:
    """What `PopulationBalance.reach` found. It is true if the target is reachable, and prints as a sentence.

    `table` has a row per growth length: the `time`, the input, and the moments then. For a crystalliser the input is
    the `temperature`, and there is a `concentration`. If the target cannot be reached, `reason` and `failing_size`
    tell where the batch would first fail, and the table ends there.
    """

    table: pd.DataFrame = field(repr=False)
    reason: Reason | None
    failing_size: float | None
    _explanation: str = field(repr=False)
    _limits: tuple[float, float] = field(repr=False)

    @property
    def reachable(self) -> bool:
        return self.reason is None

    @property
    def batch_time(self) -> float | None:
        """In s. A target that is reachable may still take too long to be of use."""
        return float(self.table["time"].iloc[-1]) if self.reachable else None

    def __bool__(self) -> bool:
        return self.reachable

    def __str__(self) -> str:
        if not self.reachable:
            return f"The target cannot be reached: at the size {self.failing_size:.3g} m {self._explanation}"
        name = self.table.columns[1]
        inputs = self.table[name]
        return (
            f"The target is reached in {self.batch_time:.4g} s, with the {name} between {inputs.min():.5g} and "
            f"{inputs.max():.5g}{' K' * (name == 'temperature')}."
        )

    @spelt_right
    def controller(
        self,
        *,
        progress: Value = None,
        measurement: Value = None,
        gain: Value = 0.0,
        indexed_by: str | None = None,
        time_limit: Value = None,
    ) -> ProgressController:
        """The `ProgressController` that follows the recipe, and corrects it by a `measurement` of the number.

        `progress` measures the column `indexed_by`: by default the concentration, or else moment_3.
        The `time_limit` is by default 5 batch times.
        """
        if self.batch_time is None:
            raise ModelError(f"There is no recipe to follow. {self}")
        table = self.table.reset_index()
        name = indexed_by or ("concentration" if "concentration" in table else "moment_3")
        if name not in table:
            raise ModelError(f"The recipe has no column '{name}'. {nearest(name, table.columns)}")
        points = table[name].to_numpy()
        table = table[np.append(True, np.abs(np.diff(points)) > _RESOLVED * np.abs(points[1:]))]
        return ProgressController(
            progress=progress,
            points=table[name].tolist(),
            commands=table[self.table.columns[1]].tolist(),
            references=table["moment_0"].tolist(),
            measurement=measurement,
            gain=gain,
            low=self._limits[0],
            high=self._limits[1],
            time_limit=_PATIENCE * self.batch_time if time_limit is None else time_limit,
        )

    def plot(self) -> Figure:
        """A matplotlib figure of the input, the concentration and the number of crystals against time."""
        names = [name for name in self.table.columns[1:] if name == "moment_0" or not name.startswith("moment_")]
        units = dict.fromkeys(names)
        figure = time_plot("Recipe", self.table.set_index("time")[names], units, [])
        for panel, name in zip(figure.axes, names):
            panel.set_ylabel(f"{name} [{_UNITS[name]}]" if name in _UNITS else name)
        return figure
