"""Two tanks and an adiabatic reactor that turns A into C, under a PI and two relays (Khaled, 2007)."""

from __future__ import annotations

from bondgraph import Fault, Model, Sensor
from bondgraph._language.signals import Value
from bondgraph.controllers import PID
from bondgraph.library import (
    CSTR,
    CompositionBoundary,
    Drain,
    Liquid,
    Pump,
    Reaction,
    Relay,
    Reservoir,
    Tank,
    Valve,
)
from bondgraph.models._demo import Demo

DEMO = Demo(
    duration=600,
    fault=Fault("reactor.leak", size=0.003, start=300),
    noise={
        "F0": 0.01,
        "F1": 0.01,
        "F2": 0.01,
        "L1": 5e-4,
        "LR": 5e-4,
        "L2": 5e-4,
        "T1": 0.02,
        "TR": 0.02,
        "CA": 1,
        "CC": 1,
    },
    healthy_inputs={},
    faulty_inputs={},
    settles=False,
)


def build(*, setpoint: Value = 2.0, feed_temperature: Value = 298.15, feed_concentration: Value = 2000.0) -> Model:
    """feed -> pump -> tank1 -> V1 -> reactor -> V2 -> tank2 -> V3 -> drain. Only the reactor carries species."""
    plant = Model("ac_plant")
    main = Reaction("A -> C", rate_constant=1.5e6, activation_energy=5e4, enthalpy=-6e4, name="main")
    side = Reaction("C ->", rate_constant=1.0, enthalpy=-8e4, dormant=True, name="side")
    charge = {"A": 500.0, "C": 1500.0}

    plant.connect(
        plant.add("feed", Reservoir(temperature=feed_temperature, medium=Liquid(reference_temperature=0))),
        pump := plant.add("pump", Pump(capacity=5.0, slip=2e-5)),
        tank1 := plant.add("tank1", Tank(area=0.5, level=2.0, temperature=293.15)),
        plant.add("dosing", CompositionBoundary(concentration={"A": feed_concentration})),
        v1 := plant.add("V1", Valve(cd=0.035)),
        reactor := plant.add(
            "reactor", CSTR(area=0.25, level=1.2, temperature=320.0, concentration=charge, reactions=[main, side])
        ),
        v2 := plant.add("V2", Valve(cd=0.025)),
        plant.add("product", CompositionBoundary()),
        tank2 := plant.add("tank2", Tank(area=0.4, level=0.5)),
        plant.add("V3", Valve(cd=0.015)),
        plant.add("drain", Drain()),
    )
    measured = {
        "F0": pump.flow,
        "F1": v1.flow,
        "F2": v2.flow,
        "L1": tank1.level,
        "LR": reactor.level,
        "L2": tank2.level,
        "T1": tank1.temperature,
        "TR": reactor.temperature,
        "CA": reactor.concentration["A"],
        "CC": reactor.concentration["C"],
    }
    for name, variable in measured.items():
        plant.add(name, Sensor(variable))

    pi = PID(setpoint=setpoint, proportional=2.0, integral=0.02, tracking_time=20.0, low=0, high=1, integrator=0.3)
    plant.connect(plant["L1"], plant.add("PI", pi), pump)
    plant.connect(plant["LR"], plant.add("relay1", Relay(low=1.15, high=1.25, initial=1)), v1)
    plant.connect(plant["L2"], plant.add("relay2", Relay(low=0.45, high=0.55, initial=1)), v2)
    return plant
