"""A heat exchanger: two chains of cells with a wall between them."""

from __future__ import annotations

from bondgraph import Component, FaultMode, Parameter, Variable
from bondgraph._language.signals import Value
from bondgraph.library._chain import Chain
from bondgraph.library._formulas import ROOM_TEMPERATURE, total
from bondgraph.library._heat import add_films


class _Side(Chain):
    volume: Parameter = Parameter("m3", "volume of the fluid", above=0)

    def _fluid_volume(self) -> Value:
        return self.volume / self.cells


class HeatExchanger(Component):
    """Two streams, each through `cells` well-mixed cells, with a wall that stores no heat between each pair.

    Connect the sides, `exchanger.tube` and `exchanger.shell`, as you would a `TubularReactor`: each is in a network of
    its own, with its own medium. They run against each other unless `counter_current` is False. The duty tends to that
    of the effectiveness formulas as 1/cells. A side with a gas needs its resistance, and one with a mixture its start:
    `exchanger.tube.composition = {...}`.
    """

    ua: Parameter = Parameter("W/K", "conductance of the whole clean wall", above=0)
    tube_volume: Parameter = Parameter("m3", "volume of the fluid on the tube side", above=0)
    shell_volume: Parameter = Parameter("m3", "volume of the fluid on the shell side", above=0)
    tube_resistance: Parameter = Parameter("Pa s/kg", "its pressure drop per unit of flow", default=None, above=0)
    shell_resistance: Parameter = Parameter("Pa s/kg", "its pressure drop per unit of flow", default=None, above=0)
    start_temperature: Parameter = Parameter("K", "of both sides at the start", default=ROOM_TEMPERATURE, above=0)
    cells: int = 10
    counter_current: bool = True
    fouling = FaultMode("share of the conductance lost", unit="", at_most=1)
    heat_flow = Variable("W", "heat flow from the tube side to the shell side")

    def __post_init__(self) -> None:
        self.tube, self.shell = self._side("tube"), self._side("shell")

    def _side(self, name: str) -> _Side:
        resistance = self[f"{name}_resistance"] if self.given(f"{name}_resistance") else None
        volume, temperature = self[f"{name}_volume"], self.start_temperature
        return self.add(name, _Side(volume=volume, cells=self.cells, resistance=resistance, temperature=temperature))

    def _terminals(self, outward: bool) -> list[object]:
        return [side.outlet if outward else side.inlet for side in (self.tube, self.shell)]

    def build(self) -> None:
        facing = self.shell._cells[:: -1 if self.counter_current else 1]
        flows = add_films(self, [(near.heat, far.heat) for near, far in zip(self.tube._cells, facing)])
        self.equation("heat_flow = f", f=total("f", f=flows))
