"""A pump, a buffer tank, a valve and a cooled reactor that turns A into B."""

from __future__ import annotations

from bondgraph import Fault, Model, Sensor
from bondgraph._language.signals import Value
from bondgraph.library import CSTR, Drain, Jacket, Pump, Reaction, Reservoir, Tank, Valve
from bondgraph.models._demo import Demo

DEMO = Demo(
    duration=1200,
    fault=Fault("reactor.leak", size=0.002, start=600),
    noise={"F0": 0.01, "F2": 0.01, "L1": 0.001, "LR": 0.001, "T1": 0.02, "TR": 0.02, "C1": 2.0, "CA": 2.0},
    healthy_inputs={"pump.speed": "0.7 + 0.1*sin(t/90)"},
    faulty_inputs={"pump.speed": "0.7 + 0.15*step(t - 250)"},
)


def build(*, speed: Value = 0.7, feed_concentration: Value = 2000.0, coolant_temperature: Value = 300.0) -> Model:
    """feed -> pump -> tank -> valve -> reactor -> outlet -> drain. The parameters are round numbers at pilot scale."""
    plant = Model("reactor_plant")
    reaction = Reaction("A -> B", rate_constant=1.5e6, activation_energy=5e4, enthalpy=-6e4)
    cooling = Jacket(ua=2000.0, temperature=coolant_temperature)

    feed = plant.add("feed", Reservoir(temperature=298.15, concentration={"A": feed_concentration}))
    pump = plant.add("pump", Pump(capacity=2.0, slip=2e-5, speed=speed))
    tank = plant.add("tank", Tank(area=0.2, level=1.2, temperature=295.0, concentration={"A": 1800.0}))
    valve = plant.add("valve", Valve(cd=0.02))
    reactor = plant.add(
        "reactor",
        CSTR(area=0.2, level=0.9, temperature=305.0, concentration={"A": 1000.0}, reactions=[reaction], jacket=cooling),
    )
    outlet = plant.add("outlet", Valve(cd=0.012))
    drain = plant.add("drain", Drain())
    plant.connect(feed, pump, tank, valve, reactor, outlet, drain)

    plant.add("F0", Sensor(pump.flow))
    plant.add("L1", Sensor(tank.level))
    plant.add("T1", Sensor(tank.temperature))
    plant.add("C1", Sensor(tank.concentration["A"]))
    plant.add("LR", Sensor(reactor.level))
    plant.add("TR", Sensor(reactor.temperature))
    plant.add("CA", Sensor(reactor.concentration["A"]))
    plant.add("F2", Sensor(outlet.flow))
    return plant
