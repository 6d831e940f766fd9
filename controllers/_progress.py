"""A recipe that is read by how far a batch has come, rather than by the time."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from bondgraph import Component, ModelError, Parameter, SignalInput, Variable
from bondgraph._language.signals import Value
from bondgraph._numeric.calls import Array
from bondgraph._units import number
from bondgraph.library import Table
from bondgraph.library._continuous_blocks import limited


class ProgressController(Component):
    """output = command(progress) + gain * (reference(progress) - measurement), kept between `low` and `high`.

    `commands` and `references` are tables against `points`, which must all rise or all fall. They are joined smoothly,
    and held beyond their ends. Without a `measurement` the command is applied as it is. The run stops when `progress`
    reaches the last point, unless `stop` is False. A batch that has not by the `time_limit` has stalled: an error.
    """

    progress: SignalInput = SignalInput(None, "what tells how far the batch has come", default=None)
    points: Sequence[Value]
    commands: Sequence[Value]
    references: Sequence[Value] | None = None
    measurement: Parameter = Parameter(None, "what the references are for; measured or estimated", default=None)
    gain: Parameter = Parameter(None, "output per unit by which the measurement falls short", default=0.0)
    low: Parameter = Parameter(None, "least output", default=None, like="output")
    high: Parameter = Parameter(None, "greatest output", default=None, like="output")
    time_limit: Parameter = Parameter("s", "by when the batch must have ended", above=0)
    stop: bool = True
    output = Variable(None, "the command", logged=True)
    reference = Variable(None, "what the measurement should be at this progress")
    demand = Variable(None, "the command before its limits")

    def __post_init__(self) -> None:
        points = self._column("points")
        steps = np.diff(points) * np.sign(points[-1] - points[0]) if len(points) > 1 else np.zeros(1)
        if (steps <= 0).any():
            row = int(np.argmax(steps <= 0))
            raise ModelError(
                "The points of a ProgressController must be two or more that all rise or all fall, so that each marks "
                f"one moment of the batch. They do not after point {row + 1}."
            )
        for name in ("commands", "references"):
            if getattr(self, name) is not None and len(self._column(name)) != len(points):
                raise ModelError(f"A ProgressController has {len(points)} points but {len(self._column(name))} {name}.")

    def _column(self, name: str) -> Array:
        try:
            return np.array([number(each, None, f"An entry of '{name}'") for each in getattr(self, name)])
        except TypeError:
            raise ModelError(f"The {name} of a ProgressController must be a list of numbers.") from None

    def _table(self, name: str) -> Table:
        order = np.argsort(points := self._column("points"))
        x, y = points[order].tolist(), self._column(name)[order].tolist()
        return self.add(f"{name}_table", Table(input=self.progress, x=x, y=y, smooth=True))

    def build(self) -> None:
        corrects = self.given("measurement")
        if corrects and self.references is None:
            raise ModelError(f"'{self._label}' has a measurement, so it needs the references to compare it with.")
        if not corrects and (self.driven("gain") or self._values.get("gain")):
            raise ModelError(f"'{self._label}' has a gain, so it needs a measurement.")
        if corrects:
            self.equation("reference = table", table=self._table("references"))
        self.equation("demand = table" + " + gain*(reference - measurement)" * corrects, table=self._table("commands"))
        self.equation(f"output = {limited(self, 'demand')}")

        first, *_, last = self._column("points").tolist()
        ended: Any = self.formula(f"progress {'>=' if last > first else '<='} last", last=last)
        if self.stop:
            self.when("ended", stop=True, ended=ended)
        self.require(
            "t < time_limit or ended",
            f"the batch has stalled: its progress has not reached {last:.6g} by the time_limit. Either the command no "
            "longer drives it, or it is only slow and needs a longer time_limit.",
            ended=ended,
        )
