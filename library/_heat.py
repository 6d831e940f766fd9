"""Components that store, pass and supply heat."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from bondgraph import C, Component, FaultMode, HeatPort, ModelError, One, Parameter, R, Se, Sf, State, Variable, Zero
from bondgraph._language.signals import Value
from bondgraph.library._formulas import ROOM_TEMPERATURE, fixed, total


def heat_loss(conductance: Value, share: float = 1) -> R:
    """The resistance through which a body, or a share of one, loses heat to the room."""
    return R(f"f = share*loss*(e - {ROOM_TEMPERATURE})", loss=conductance, share=fixed(share))


def add_films(owner: Any, sides: Sequence[tuple[Any, Any]]) -> list[Value]:
    """Share the owner's `ua` among films between these pairs of heat ports, and return the heat flow through each."""
    flows = []
    for number, (near, far) in enumerate(sides, 1):
        suffix = str(number) * (len(sides) > 1)
        drop = owner.add(f"drop{suffix}", One())
        film = R("f = (1 - fouling)*ua*e/count", ua=owner.ua, fouling=owner.fouling, count=fixed(len(sides)))
        owner.connect(near, drop, far)
        owner.connect(drop, owner.add(f"film{suffix}", film))
        flows.append(drop.f)
    return flows


class Wall(Component):
    """Heat transfer through a wall that stores none: heat_flow = ua * (T_a - T_b)."""

    ua: Parameter = Parameter("W/K", "conductance of the clean wall", above=0)
    fouling = FaultMode("share of the conductance lost", unit="", at_most=1)
    heat_flow = Variable("W", "heat flow from a to b")
    a, b = HeatPort(), HeatPort()

    def build(self) -> None:
        drop = self.add("drop", One())
        film = self.add("film", R("f = (1 - fouling)*ua*e", ua=self.ua, fouling=self.fouling))
        self.connect(self.a, drop, self.b)
        self.connect(drop, film)
        self.equation("heat_flow = f", f=film.f)


class ThermalMass(Component):
    """A body at one temperature: energy = heat_capacity * temperature. Its port takes any number of connections."""

    heat_capacity: Parameter = Parameter("J/K", "heat capacity of the whole body", above=0)
    temperature: State = State("K", "temperature", default=ROOM_TEMPERATURE, above=0)
    heat_loss = FaultMode("conductance to surroundings at 293.15 K", unit="W/K", at_least=0)
    energy = Variable("J", "heat stored, counted from 0 K")
    heat = HeatPort()

    def build(self) -> None:
        balance = self.add("balance", Zero())
        self.connect(balance, self.add("lagging", heat_loss(self.heat_loss)))
        store = self.add("store", C(self.heat_capacity, initial=self.heat_capacity * self.temperature))
        self.connect(self.heat, balance, store)
        self.equation("temperature = e", e=store.e)
        self.equation("energy = q", q=store.q)


class HeatSource(Component):
    """Delivers a heat flow whatever the temperature. A negative power cools."""

    power: Parameter = Parameter("W", "heat flow commanded", input=True)
    loss = FaultMode("share of the power not delivered", unit="", at_most=1)
    heat = HeatPort()

    def build(self) -> None:
        self.connect(self.add("source", Sf("f = (1 - loss)*power", loss=self.loss, power=self.power)), self.heat)


class Ambient(Component):
    """Surroundings at a set temperature, whatever heat they give or take."""

    temperature: Parameter = Parameter("K", "temperature", default=ROOM_TEMPERATURE, above=0, input=True)
    temperature_shift = FaultMode("error in the temperature", unit="K")
    heat = HeatPort()

    def build(self) -> None:
        self.connect(self.heat, self.add("source", Se(self.temperature + self.temperature_shift)))


class Jacket(Component):
    """A well-mixed jacket behind a wall: heat_flow = ua * (temperature - that of the vessel).

    With a `heat_capacity` it stores heat, `duty` heats it, and `temperature` is its start value. Without one,
    `temperature` is imposed, and is an input.
    """

    ua: Parameter = Parameter("W/K", "conductance of the clean wall", above=0)
    heat_capacity: Parameter = Parameter("J/K", "heat capacity of the jacket and its fluid", default=None, above=0)
    temperature: State = State("K", "temperature of the jacket", default=ROOM_TEMPERATURE, above=0)
    duty: Parameter = Parameter("W", "heat flow into the jacket; negative cools", default=0.0, input=True)
    fouling = FaultMode("share of the conductance lost", unit="", at_most=1)
    duty_loss = FaultMode("share of the duty not delivered", unit="", at_most=1)
    heat_flow = Variable("W", "heat flow into the vessel")
    energy = Variable("J", "heat stored, counted from 0 K")
    heat = HeatPort()

    def __post_init__(self) -> None:
        self._walls: list[HeatPort] = []
        if not self.given("heat_capacity"):
            self.declare(
                "temperature",
                Parameter("K", "temperature of the jacket", default=ROOM_TEMPERATURE, above=0, input=True),
            )

    def _surround(self, cells: list[HeatPort]) -> None:
        """Share the wall among the cells of a tube."""
        self._walls, self.heat.optional = cells, True

    def build(self) -> None:
        balance = self.add("balance", Zero())
        flows = add_films(self, [(balance, port) for port in self._walls or [self.heat]])
        self.equation("heat_flow = f", f=total("f", f=flows))
        if self.given("heat_capacity"):
            store = self.add("store", C(self.heat_capacity, initial=self.heat_capacity * self.temperature))
            self.connect(
                self.add("source", Sf("f = (1 - loss)*duty", loss=self.duty_loss, duty=self.duty)), balance, store
            )
            self.equation("temperature = e", e=store.e)
            self.equation("energy = q", q=store.q)
        elif self.given("duty"):
            raise ModelError(f"'{self._label}' is given a duty, so it needs a heat_capacity.")
        else:
            self.connect(self.add("source", Se(self.temperature)), balance)
