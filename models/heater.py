"""The Temperature Control Lab: an electric heater on a heat sink, with a sensor attached, cooled by the room."""

from __future__ import annotations

from bondgraph import Fault, Input, Model, Sensor
from bondgraph._language.signals import Value
from bondgraph.library import Ambient, Gain, HeatSource, ThermalMass, Wall
from bondgraph.models._demo import Demo

DEMO = Demo(
    duration=900,
    fault=Fault("heater.loss", size=0.3, start=450),
    noise={"T1": 0.1},
    healthy_inputs={"Q1": "50 + 50*sin(2*pi*t/300)"},
    faulty_inputs={"Q1": "50 + 50*sin(2*pi*t/120)"},
)


def build(*, ambient: Value = "22 degC", full_power: Value = 3.2) -> Model:
    """The input Q1 is in % of `full_power`, and the sensor T1 reads in °C. The rig starts at room temperature.

    The board is by John Hedengren. The conductances and heat capacities are those fitted by Alexander Dowling's group
    at the University of Notre Dame.
    """
    rig = Model("heater")
    command = rig.add("Q1", Input(50.0, unit="%"))
    drive = rig.add("drive", Gain(input=command, gain=full_power))
    heater = rig.add("heater", HeatSource(power=drive))
    sink = rig.add("sink", ThermalMass(heat_capacity=6.0274, temperature=ambient))
    fins = rig.add("fins", Wall(ua=0.0417))
    room = rig.add("room", Ambient(temperature=ambient))
    contact = rig.add("contact", Wall(ua=0.0094))
    probe = rig.add("probe", ThermalMass(heat_capacity=0.1714, temperature=ambient))
    rig.connect(heater, sink, fins, room)
    rig.connect(sink, contact, probe)
    rig.add("T1", Sensor(probe.temperature, unit="degC"))
    return rig
