"""Two pumped feed tanks, a reactor with A + B -> C and a product tank, under five controllers (Khaled, 2007)."""

from __future__ import annotations

from bondgraph import Fault, Model, Sensor
from bondgraph._language.signals import Value
from bondgraph.controllers import PID
from bondgraph.library import CSTR, Drain, MotorPump, Reaction, Relay, Reservoir, Tank, Valve
from bondgraph.models._demo import Demo

DEMO = Demo(
    duration=1200,
    fault=Fault("V4.blockage", size=0.3, start=600),
    noise={"LA": 5e-4, "LB": 5e-4, "LR": 5e-4, "L3": 5e-4, "TR": 0.02},
    healthy_inputs={},
    faulty_inputs={},
    settles=False,
)


def build(*, setpoint: Value = 2.0, feed_concentration: Value = 2000.0, rate_constant: Value = 150.0) -> Model:
    """feed -> pump -> tank -> valve, once for A and once for B; then R -> V3 -> T3 -> V4 -> drain, from start-up."""
    plant = Model("abc_plant")
    reaction = Reaction("A + B -> C", rate_constant=rate_constant, activation_energy=4e4)
    reactor = plant.add("R", CSTR(area=0.25, level=1.0, temperature=298.15, reactions=[reaction]))
    level = plant.add("LR", Sensor(reactor.level))
    plant.add("TR", Sensor(reactor.temperature))

    for line, valve, start, temperature in (("A", "V1", 1.5, 293.15), ("B", "V2", 1.8, 313.15)):
        liquid = {line: feed_concentration}
        plant.connect(
            plant.add(f"feed_{line}", Reservoir(temperature=temperature, concentration=liquid)),
            pump := plant.add(f"P{line}", _pump()),
            tank := plant.add(f"T{line}", Tank(area=0.25, level=start, temperature=temperature, concentration=liquid)),
            plant.add(valve, Valve(cd=0.02)),
            reactor,
        )
        pi = PID(setpoint=setpoint, proportional=2.0, integral=0.04, tracking_time=20.0, low=0, high=1)
        plant.connect(plant.add(f"L{line}", Sensor(tank.level)), plant.add(f"PI_{line}", pi), pump)
        plant.connect(level, plant.add(f"relay_{valve}", Relay(low=1.15, high=1.25, initial=1)), plant[valve])

    plant.connect(
        reactor,
        transfer := plant.add("V3", Valve(cd=0.025)),
        product := plant.add("T3", Tank(area=0.4, level=0.3, temperature=298.15)),
        plant.add("V4", Valve(cd=0.015)),
        plant.add("drain", Drain()),
    )
    relay = Relay(low=0.45, high=0.55, initial=1)
    plant.connect(plant.add("L3", Sensor(product.level)), plant.add("relay_V3", relay), transfer)
    return plant


def _pump() -> MotorPump:
    return MotorPump(
        voltage=48.0,
        resistance=0.5,
        motor_constant=0.3,
        inertia=0.05,
        friction=0.002,
        displacement=2.5e-5,
        leak_resistance=5e7,
    )
