"""The well-mixed vessel: a 0-junction for each balance, on one C field."""

from __future__ import annotations

from collections.abc import Iterable

from bondgraph import CField, Each, FaultMode, HeatPort, Parameter, R, State, Variable, Zero
from bondgraph._language.signals import Value
from bondgraph._symbolic.law import read_law
from bondgraph.library._fluid import HEAT, MASS, FluidComponent, FluidPort, Network
from bondgraph.library._media import GRAVITY, ROOM_TEMPERATURE

_FILM = 1e-8  # m: the least depth by which contents are divided, so that an empty vessel keeps a finite temperature
_USUAL_TEMPERATURE_CHANGE, _USUAL_CONCENTRATION = 10.0, 1.0  # with a depth of 1 m they scale the solver's tolerances


class Vessel(FluidComponent):
    """What tanks and reactors share."""

    temperature: State = State("K", "temperature of the contents", default=ROOM_TEMPERATURE, above=0)
    concentration: Each = Each(State("mol/m3", "concentration, by species", default=0.0, at_least=0), default=None)
    mass = Variable("kg", "mass of the contents")
    pressure = Variable("Pa", "gauge pressure at the bottom")
    enthalpy = Variable("J", "enthalpy of the contents")
    amount = Each(Variable("mol", "amount, by species"))
    leak = FaultMode("discharge coefficient of a hole in the bottom", unit="kg/(s Pa**0.5)", at_least=0)
    heat_loss = FaultMode("conductance to surroundings at 293.15 K", unit="W/K", at_least=0)
    inlet, outlet = FluidPort(holds=True, optional=True), FluidPort(holds=True, optional=True)
    heat = HeatPort(optional=True)

    def is_thermal(self) -> bool:
        return self.given("temperature") or self.heat.connected

    def species_named(self) -> Iterable[object]:
        return self.concentration

    @property
    def _network(self) -> Network:
        return self.inlet.network

    def _open_contents(self, area: Value, level: Value) -> dict[str, Zero]:
        """Contents whose level moves, open to the air, with both ports at the bottom."""
        density = self._network.medium.density
        start, usual = density * area * level, density * area
        first = (f"e1 = {GRAVITY}*q1/area", start, usual)
        junctions = self._contents(first, f"max(q1, {_FILM}*density*area)", self.mass, usual, area=area)
        for key, junction in junctions.items():
            self.connect(self.inlet[key], junction, self.outlet[key])
        self.equation("level = mass/(density*area)", density=density, area=area)
        self.equation("pressure = e", e=junctions[MASS].e)
        self.require("level >= -1e-6", "it has run empty, and more is being drawn from it.")
        if self.heat.connected:
            self.require("level > 1e-3 or 0 < temperature < 2000", "it is heated or cooled while nearly empty.")

        self.connect(junctions[MASS], self.add("hole", R("f = leak*ssqrt(e, 1)", leak=self.leak)))
        for key, label, factor, datum in self._network.carried():
            law = "f = leak*ssqrt(p, 1)*factor*" + ("(e - datum)" if key == HEAT else "e")
            keywords = {"datum": datum} if key == HEAT else {}
            self.connect(
                junctions[key],
                self.add(f"{label}_hole", R(law, leak=self.leak, p=self.pressure, factor=factor, **keywords)),
            )
        return junctions

    def _contents(
        self, hydraulic: tuple[str, Value, Value] | None, held: str, mass: Value, usual: Value, **keywords: Value
    ) -> dict[str, Zero]:
        """The store and its junctions. `hydraulic` is the law, start and usual size of the mass port, if there is one.

        `held` is the mass as the laws write it, and `mass` and `usual` are its start value and usual size.
        """
        medium, thermal, species = self._network
        ports = [(MASS, "mass", self.mass, *hydraulic)] if hydraulic else []
        if thermal:
            k, capacity, datum = len(ports) + 1, medium.heat_capacity, medium.reference_temperature
            start = mass * capacity * (self.temperature - datum)
            law = f"e{k} = datum + q{k}/(capacity*{held})"
            ports.append((HEAT, "heat", self.enthalpy, law, start, usual * capacity * _USUAL_TEMPERATURE_CHANGE))
            keywords |= {"capacity": capacity, "datum": datum}
        else:
            self.equation(f"temperature = {ROOM_TEMPERATURE}")
        for name in species:
            k, start = len(ports) + 1, mass / medium.density * self.concentration[name]
            size = usual / medium.density * _USUAL_CONCENTRATION
            ports.append((name, f"species_{name}", self.amount[name], f"e{k} = density*q{k}/({held})", start, size))
        if not ports:
            return {}
        keys, labels, contents, laws, starts, sizes = zip(*ports)
        used = {name for law in laws for name in read_law(law).names}
        keywords = {name: value for name, value in (keywords | {"density": medium.density}).items() if name in used}
        store = self.add("store", CField(*laws, initial=starts, nominal=sizes, **keywords))

        junctions = {}
        for k, (key, label, content) in enumerate(zip(keys, labels, contents), 1):
            junction = junctions[key] = self.add(f"{label}_balance", Zero(domain=self.inlet.domain(key)))
            self.connect(junction, store.port(k))
            self.equation("content = q", content=content, q=store[f"q{k}"])
            if key != MASS:
                self.equation(
                    "effort = e", effort=self.temperature if key == HEAT else self.concentration[key], e=junction.e
                )
        if thermal:
            self.connect(self.heat, junctions[HEAT])
            self.connect(
                junctions[HEAT], self.add("lagging", R(f"f = loss*(e - {ROOM_TEMPERATURE})", loss=self.heat_loss))
            )
        return junctions


class Tank(Vessel):
    """An open, well-mixed tank with its ports at the bottom: pressure = 9.81 * mass / area.

    It may run empty and refill. A run stops with an error if a pump or a source draws from it once it is empty, or
    if a heater takes its last drops past 2000 K.
    """

    area: Parameter = Parameter("m2", "cross-section", above=0)
    level: State = State("m", "depth of the liquid", default=0.0, at_least=0)

    def build(self) -> None:
        self._open_contents(self.area, self.level)
