"""Two tanks in series, each with a level sensor."""

from __future__ import annotations

from bondgraph import Fault, Model, Sensor
from bondgraph._language.signals import Value
from bondgraph.library import Drain, FlowSource, Tank, Valve
from bondgraph.models._demo import Demo

DEMO = Demo(600, Fault("upper.leak", size=0.003, start=300), {"L1": 0.002, "L2": 0.002}, {}, {})


def build(*, flow: Value = 1.0, area: Value = 0.1, pipe_cd: Value = 0.02, outlet_cd: Value = 0.01) -> Model:
    """pump -> upper -> pipe -> lower -> outlet -> drain, with the sensors L1 and L2."""
    plant = Model("two_tanks")
    pump = plant.add("pump", FlowSource(flow=flow))
    upper = plant.add("upper", Tank(area=area, level=0.5))
    pipe = plant.add("pipe", Valve(cd=pipe_cd))
    lower = plant.add("lower", Tank(area=area, level=0.2))
    outlet = plant.add("outlet", Valve(cd=outlet_cd))
    drain = plant.add("drain", Drain())
    plant.connect(pump, upper, pipe, lower, outlet, drain)
    plant.add("L1", Sensor(upper.level))
    plant.add("L2", Sensor(lower.level))
    return plant
