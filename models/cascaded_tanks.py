"""The cascaded tanks benchmark: a pump, two tanks that can overflow, and one level sensor."""

from __future__ import annotations

from bondgraph import Component, Fault, Input, Model, Parameter, Sensor, SignalInput, Variable
from bondgraph._errors import spelt_right
from bondgraph._language.signals import Value
from bondgraph.library import Drain, FlowSource, Gain, Tank, Valve
from bondgraph.models._demo import Demo

DEMO = Demo(
    duration=2400,
    fault=Fault("outlet.blockage", size=0.3, start=1200),
    noise={"y": 0.01},
    healthy_inputs={"u": "2.5 + 0.4*sin(t/70)"},
    faulty_inputs={"u": "2.3 + 0.3*sin(t/110)"},
)

# The records do not tell the rig's sizes. The upper area and the height are assumed, and set the scale of the rest.
_AREA, _HEIGHT = 0.01, 0.2


class _Drive(Component):
    """The flow that a pump gives for a voltage: output = gain*max(voltage - threshold, 0)."""

    voltage = SignalInput("V", "the command")
    gain = Parameter("kg/(s V)", "flow per volt", above=0)
    threshold = Parameter("V", "the voltage below which it lifts nothing")
    output = Variable("kg/s", "the flow")

    def build(self) -> None:
        self.equation("output = gain*max(voltage - threshold, 0)")


class _Probe(Component):
    """An uncalibrated level probe, which reads from `zero` when the tank is empty to 10 V when it is full."""

    filling = SignalInput("", "the level as a share of the height")
    zero = Parameter("V", "the reading of an empty tank")
    curvature = Parameter("", "0 if the reading is linear in the level, and 1 if it follows its square")
    output = Variable("V", "the reading")

    def build(self) -> None:
        self.equation("output = zero + (10 - zero)*filling*(1 - curvature + curvature*filling)")


@spelt_right
def build(*, voltage: Value = 3.0, upper_level: Value = 0.1174, lower_level: Value = 0.1186) -> Model:
    """The input u and the sensor y are in V. The levels are start values, in tanks that are 0.2 m high.

    The rig and its records are by Schoukens, Mattsson, Wigren and Noël (doi:10.4121/12960104). The parameters and
    the default levels are fitted to their estimation record.
    """
    rig = Model("cascaded_tanks")
    drive = rig.add("drive", _Drive(voltage=rig.add("u", Input(voltage, unit="V")), gain=0.009931, threshold=0.7774))
    pump = rig.add("pump", FlowSource(flow=drive))
    upper = rig.add("upper", Tank(area=_AREA, height=_HEIGHT, level=upper_level))
    orifice = rig.add("orifice", Valve(cd=5.809e-4))
    air = rig.add("air", Drain())
    rig.connect(pump, upper, orifice, air)
    rig.connect(upper.overflow, air)

    # The jet falls freely, so the lower tank does not press back on the upper. It catches a share of the spill too.
    caught = rig.add("caught", Gain(input=upper.spill, gain=0.6373))
    jet = rig.add("jet", FlowSource(flow=orifice.flow + caught))
    lower = rig.add("lower", Tank(area=0.009952, height=_HEIGHT, level=lower_level))
    rig.connect(jet, lower, rig.add("outlet", Valve(cd=5.820e-4)), air)
    probe = rig.add("probe", _Probe(filling=lower.level / lower.height, zero=2.034, curvature=0.8367))
    rig.add("y", Sensor(probe.output))
    return rig
