"""The base of the controllers that hold a model and set several of its inputs."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from bondgraph import Model, ModelError, System, Variable
from bondgraph._language.component import as_signal
from bondgraph._language.signals import Family, Value
from bondgraph._numeric.calls import Array
from bondgraph._units import number
from bondgraph.controllers._internal_model import InternalModel
from bondgraph.controllers._keywords import Designed, Keywords


class ModelBasedController(Designed):
    """The keywords of the PID, each keyed by the names of `model`. A number is in the unit that its name has there.

    `measurement`, `setpoint`, `low` and `high` afterwards give their signals by name, for `connect`.
    """

    model: Model | System
    manipulated: Iterable[Any]
    measurement: Any = None
    setpoint: Any = None
    weight: Any = None
    low: Any = None
    high: Any = None
    parameters: Mapping[Any, Value] | None = None

    @property
    def output(self) -> Family:
        """The command for each manipulated input. With only one, the controller also stands for it."""
        return Family(self, "output")

    @property
    def _output(self) -> str | None:
        return f"output.{self._manipulated[0]}" if len(self._manipulated) == 1 else None

    def _begin_with_model(self, *, sampled: bool, initial: Mapping[Any, Value] | None = None) -> Keywords:
        self._model = InternalModel(self.model, type(self).__name__, self.parameters, initial)
        keywords = Keywords(self, self._model)
        self._manipulated = keywords.manipulated()
        for name in self._manipulated:
            self.declare(
                f"output.{name}", Variable(self._model.unit(name), "the command", discrete=sampled, logged=True)
            )
        return keywords

    def _ranges(self, names: list[str], low: Mapping[str, Value], high: Mapping[str, Value]) -> Array:
        """A row of the lows and a row of the highs that are numbers, within what an input's declaration allows."""
        ranges = np.empty((2, len(names)))
        for k, name in enumerate(names):
            least, most = self._model.bounds(name) if name in self._manipulated else (-np.inf, np.inf)
            ranges[:, k] = max(least, self._number(low, name, -np.inf)), min(most, self._number(high, name, np.inf))
            if ranges[0, k] > ranges[1, k]:
                raise ModelError(
                    f"{self._model.owner} has no room for '{name}': it must be at least {ranges[0, k]:g} and at most "
                    f"{ranges[1, k]:g}."
                )
        return ranges

    def _number(self, values: Mapping[str, Value], name: str, otherwise: float) -> float:
        value, what = values.get(name), f"'{name}' in {self._model.owner}"
        if value is None or as_signal(value, what) is not None:
            return otherwise
        return number(value, self._model.unit(name), what)
