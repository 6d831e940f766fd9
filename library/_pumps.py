"""Pumps: a static one, one with its motor, and a centrifugal one from its datasheet."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from bondgraph import (
    GY,
    RS,
    TF,
    Converter,
    FaultMode,
    I,
    ModelError,
    One,
    Parameter,
    R,
    RField,
    Se,
    State,
    Variable,
    Zero,
)
from bondgraph._language.signals import Value
from bondgraph._units import number
from bondgraph.library._formulas import GRAVITY, formula
from bondgraph.library._passage import Passage
from bondgraph.library._stream import HEAT, Stream

_WORST_FIT = 0.05  # of the highest head


class Pump(Passage):
    """A pump without inertia or heat: flow = capacity * speed - slip * (pressure at the outlet - that at the inlet).

    At rest, a pump with slip lets the liquid flow back. One without forces its flow, as a `FlowSource` does, so only
    one of those can stand in a line.
    """

    capacity: Parameter = Parameter("kg/s", "flow at full speed against no pressure", above=0)
    slip: Parameter = Parameter("kg/(s Pa)", "flow lost per unit of pressure rise", default=0.0, at_least=0)
    speed: Parameter = Parameter("", "share of full speed", default=1.0, input=True)
    wear = FaultMode("share of the capacity lost", unit="", at_most=1)

    def build(self) -> None:
        law = "f = (1 - wear)*capacity*speed + slip*e"
        curve = R(law, wear=self.wear, capacity=self.capacity, speed=self.speed, slip=self.slip)
        self._pass_through(curve, self._ends())


class MotorPump(Passage):
    """A displacement pump on a DC motor. With w the angular speed, K the motor constant and rise = -pressure_drop:

        inertia * dw/dt = K * (speed * voltage - K * w)/resistance - friction * w - displacement * rise
        flow = density * (displacement * w - rise/leak_resistance)

    If the network carries heat, that of friction joins the stream on the side that it flows to. Below about 0.1 % of
    the full flow it leaves through the casing instead. A signal, of `angular_speed` say, may drive the displacement.
    """

    voltage: Parameter = Parameter("V", "full voltage of the supply", above=0)
    resistance: Parameter = Parameter("ohm", "resistance of the armature", above=0)
    motor_constant: Parameter = Parameter("N m/A", "torque per unit of current", above=0)
    inertia: Parameter = Parameter("kg m2", "moment of inertia of the shaft", above=0)
    friction: Parameter = Parameter("N m s", "friction torque per unit of angular speed", default=0.0, at_least=0)
    displacement: Parameter = Parameter("m3", "volume moved per radian", above=0)
    leak_resistance: Parameter = Parameter("Pa s/m3", "pressure rise per unit of flow that leaks back", above=0)
    speed: Parameter = Parameter("", "share of the full voltage", default=1.0, input=True)
    angular_speed: State = State("rad/s", "speed of the shaft", default=0.0)
    power_loss = FaultMode("share of the voltage lost; 1 is a trip", unit="", at_most=1)
    wear = FaultMode("share of the displacement lost", unit="", at_most=1)
    binding = FaultMode("added friction", unit="N m s", at_least=0)
    current = Variable("A", "current in the armature")
    heat_flow = Variable("W", "heat of friction that joins the stream")

    def build(self) -> None:
        ends = self._ends()
        supply = Se("e = (1 - lost)*speed*voltage", lost=self.power_loss, speed=self.speed, voltage=self.voltage)
        armature, shaft = self.add("armature", One(domain="electrical")), self.add("shaft", One(domain="rotation"))
        self.connect(self.add("supply", supply), armature, self.add("motor", GY(self.motor_constant)), shaft)
        self.connect(armature, self.add("winding", R(self.resistance)))
        full_speed = self.voltage / self.motor_constant
        rotor = I(self.inertia, initial=self.inertia * self.angular_speed, nominal=self.inertia * full_speed)
        self.connect(shaft, self.add("rotor", rotor))

        rise = self.add("rise", Zero(domain="hydraulic"))
        self.connect(shaft, self.add("impeller", TF((1 - self.wear) * self.displacement)), rise)
        self.connect(rise, self.add("clearance", R("f = e/resistance", resistance=self.leak_resistance)))
        density = ends[0].density
        self.connect(rise, self.add("delivery", Converter(flow="f2 = density*f1", density=density)), self._path(ends))
        self.equation("pressure_drop = -e", e=rise.e)
        self.equation("angular_speed = f", f=shaft.f)
        self.equation("current = f", f=armature.f)
        self._convey(self.flow, *ends)
        self._rub(shaft, ends, 1e-3 * density * self.displacement * full_speed)

    def _rub(self, shaft: One, ends: tuple[Stream, Stream], trickle: Value) -> None:
        law = "e = (friction + binding)*f"
        if not self.inlet.network.thermal:
            self.connect(shaft, self.add("bearings", R(law, friction=self.friction, binding=self.binding)))
            return
        shares = "f2 = -f1*min(m, 0)**2/(m**2 + m0**2)", "f3 = -f1*max(m, 0)**2/(m**2 + m0**2)"
        casing = self.add("casing", RField("e1 = e3", *shares, m=self.flow, m0=trickle))
        bearings = RS(law, pseudo=True, friction=self.friction, binding=self.binding)
        self.connect(shaft, self.add("bearings", bearings), casing.port(1))
        self.connect(casing.port(2), ends[0].bonds[HEAT])
        self.connect(casing.port(3), ends[1].bonds[HEAT])
        self.equation("heat_flow = -back - forth", back=casing.f2, forth=casing.f3)


class CentrifugalPump(Passage):
    """A centrifugal pump from the `curve` of its datasheet at full speed: a mapping from volume flow to head.

    With Q the volume flow and s the speed, the affinity laws give, in either direction of flow,

        head = shutoff_head * s * |s| - linear_drop * |s| * Q - quadratic_drop * Q * |Q|

    The three coefficients are parameters, fitted to the curve by least squares. A curve that rises with the flow, or
    that they miss by more than 5 % of its highest head, is refused. The pump has no inertia, heat or cavitation.
    """

    curve: Mapping[Value, Value]
    speed: Parameter = Parameter("", "share of the speed of the datasheet", default=1.0, input=True)
    wear = FaultMode("share of the shut-off head lost", unit="", at_most=1)
    head = Variable("m", "pressure rise as a height of the fluid")

    def __post_init__(self) -> None:
        coefficients = {
            "shutoff_head": Parameter("m", "head at no flow", above=0),
            "linear_drop": Parameter("s/m2", "head lost per unit of flow", at_least=0),
            "quadratic_drop": Parameter("s2/m**5", "head lost per square of flow", at_least=0),
        }
        for (name, declared), value in zip(coefficients.items(), _fitted(self.curve)):
            self.declare(name, declared)
            self._assign(name, value)

    def build(self) -> None:
        ends = self._ends()
        density = ends[0].density
        self.equation(f"head = -pressure_drop/({GRAVITY}*density)", density=density)
        shutoff, linear, quadratic = self["shutoff_head"], self["linear_drop"], self["quadratic_drop"]
        # The curve is solved for Q, and rounded off within 0.1 mm of head so that Q has a finite slope at rest.
        slope = formula("b*max(abs(s), 1e-4)", b=linear, s=self.speed)
        surplus = f"((1 - wear)*a*s*abs(s) + e/({GRAVITY}*rho))"
        law = f"f = 2*rho*{surplus}/(b + sqrt(b**2 + 4*c*sqrt({surplus}**2 + 1e-8)))"
        self._pass_through(R(law, wear=self.wear, a=shutoff, b=slope, c=quadratic, s=self.speed, rho=density), ends)


def _fitted(curve: Mapping[Value, Value]) -> list[float]:
    from scipy.optimize import nnls

    if not isinstance(curve, Mapping) or len(curve) < 2:
        raise ModelError('A pump curve maps two or more flows to heads, as in {"0 m3/h": "30 m", "20 m3/h": "18 m"}.')
    flows = np.array([number(each, "m3/s", "A flow of the pump curve") for each in curve])
    heads = np.array([number(each, "m", "A head of the pump curve") for each in curve.values()])
    if flows.min() < 0 or heads.min() < 0 or heads[flows.argmax()] >= heads[flows.argmin()]:
        raise ModelError("The flows and heads of a pump curve are 0 or more, and the head falls as the flow rises.")
    x = flows / flows.max()
    terms = np.column_stack([np.ones(len(x)), -x * (len(x) > 2), -(x**2)])
    fit = nnls(terms, heads)[0]
    misses = np.abs(terms @ fit - heads)
    if misses.max() > _WORST_FIT * heads.max():
        raise ModelError(
            f"No falling parabola fits the pump curve: it is {misses.max():.3g} m off at "
            f"{flows[misses.argmax()]:.3g} m3/s. Check that point, or keep only those of the working range."
        )
    return [float(each / flows.max() ** power) for power, each in enumerate(fit)]
