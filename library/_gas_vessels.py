"""Closed vessels of gas."""

from __future__ import annotations

from bondgraph import TF, FaultMode, I, One, Parameter, Port, R, Se, Sf, State, Variable
from bondgraph.library._contents import VOLUME, Room, Slot
from bondgraph.library._formulas import ATMOSPHERE
from bondgraph.library._stream import HEAT
from bondgraph.library._vessel import Vessel


class GasVessel(Vessel):
    """A rigid, well-mixed vessel of gas: d(energy)/dt = enthalpy in - enthalpy out + heat.

    It starts from its `amount`, or from its `pressure` (by default 101325 Pa) and `composition`. With
    form="entropy" its states are the amounts and the entropy, on true power bonds. A leak goes to the atmosphere.
    """

    volume: Parameter = Parameter("m3", "inner volume", above=0)

    def build(self) -> None:
        self._seal(self._closed(Room(self.volume, self.volume, self.volume)))


class Piston(Vessel):
    """A cylinder of gas, as in `GasVessel`, closed by a piston: d(volume)/dt = area * velocity, and

        piston_mass * d(velocity)/dt = area * (pressure - outside_pressure) - friction * velocity - force on the `rod`

    The heat of friction goes to the surroundings. There are no end stops: a run stops if the volume reaches zero.
    """

    volume: State = State("m3", "volume of the gas", above=0)
    area: Parameter = Parameter("m2", "area of the piston", above=0)
    piston_mass: Parameter = Parameter("kg", "mass of the piston; none, if left out", default=None, above=0)
    friction: Parameter = Parameter("N s/m", "friction force per unit of velocity", default=0.0, at_least=0)
    outside_pressure: Parameter = Parameter("Pa", "absolute pressure behind it", default=ATMOSPHERE, input=True)
    binding = FaultMode("added friction", unit="N s/m", at_least=0)
    velocity = Variable("m/s", "velocity of the piston, outwards")
    rod = Port("translation", optional=True)

    def build(self) -> None:
        room = Room(self.volume, self.volume, self.volume, values={"P": self.pressure})
        contents = self._closed(room, {VOLUME: Slot(self.volume, "{e} = -P", self.volume, self.volume)})
        motion = self.add("motion", One(domain="translation"))
        self.connect(motion, self.add("face", TF(self.area)), contents.port(VOLUME))
        self.connect(motion, self.add("outside", Se(self.area * self.outside_pressure)))
        if self.given("friction") or self.given("piston_mass"):
            seal = R("e = (friction + binding)*f", friction=self.friction, binding=self.binding)
            self.connect(motion, self.add("seal", seal))
        if self.given("piston_mass"):
            self.connect(motion, self.add("inertia", I(self.piston_mass)))
        if self.rod.connected:
            self.connect(motion, self.rod)
        self.equation("velocity = f", f=motion.f)
        if contents.entropy is None:
            work = Sf("f = P*area*velocity", P=self.pressure, area=self.area, velocity=self.velocity)
            self.connect(contents.balances[HEAT], self.add("work", work))
        self.require("volume > 1e-6*area", "it has reached the end of its cylinder.")
        self._seal(contents)
