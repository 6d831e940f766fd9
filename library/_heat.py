"""Components that store, pass and supply heat."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import accumulate
from numbers import Integral
from typing import Any

from bondgraph import C, Component, FaultMode, HeatPort, ModelError, One, Parameter, R, Se, Sf, State, Variable, Zero
from bondgraph._language.signals import Value
from bondgraph.library._formulas import ROOM_TEMPERATURE, fixed, total

CHILLED = "it has been cooled to 0 K."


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
        self.require("temperature > 0", CHILLED)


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

    Around a tube it can have `zones`: a number of equal ones, or a list of the cells in each. They are jackets named
    zone1, zone2 and so on, each with its share of the wall, the heat capacity and the duty, and its own input.
    """

    ua: Parameter = Parameter("W/K", "conductance of the clean wall", above=0)
    heat_capacity: Parameter = Parameter("J/K", "heat capacity of the jacket and its fluid", default=None, above=0)
    temperature: State = State("K", "temperature of the jacket", default=ROOM_TEMPERATURE, above=0)
    duty: Parameter = Parameter("W", "heat flow into the jacket; negative cools", default=0.0, input=True)
    zones: int | Sequence[int] | None = None
    fouling = FaultMode("share of the conductance lost", unit="", at_most=1)
    duty_loss = FaultMode("share of the duty not delivered", unit="", at_most=1)
    heat_flow = Variable("W", "heat flow into the vessel")
    energy = Variable("J", "heat stored, counted from 0 K")
    heat = HeatPort()

    def __post_init__(self) -> None:
        self._cells: Sequence[Any] = ()
        self._zones: list[tuple[Jacket, float]] = []
        if not self.given("heat_capacity"):
            self.declare(
                "temperature",
                Parameter("K", "temperature of the jacket", default=ROOM_TEMPERATURE, above=0, input=True),
            )

    def _surround(self, cells: Sequence[Any]) -> None:
        """Share the wall among the cells of a tube."""
        self._cells, self.heat.optional = cells, True
        sizes = [] if self.zones is None else _zone_sizes(self.zones, len(cells))
        for number, (size, end) in enumerate(zip(sizes, accumulate(sizes)), 1):
            share = size / len(cells)
            zone = Jacket(
                ua=share * self.ua * (1 - self.fouling),
                heat_capacity=share * self.heat_capacity if self.given("heat_capacity") else None,
                temperature=self._values.get("temperature"),
                duty=share * self._values["duty"] if self.given("duty") else None,
            )
            self.add(f"zone{number}", zone)._surround(cells[end - size : end])
            self._zones.append((zone, share))

    def _build_zones(self) -> None:
        self.equation("heat_flow = f", f=total("f", f=[zone.heat_flow for zone, _ in self._zones]))
        for zone, share in self._zones:
            if "temperature" in self._driven:
                self.connect(self.temperature, zone.temperature)
            if "duty" in self._driven:
                self.connect(share * self.duty, zone.duty)

    def build(self) -> None:
        if self.zones is not None and not self._cells:
            raise ModelError(f"'{self._label}' has zones, so it must be the jacket of a tube.")
        if self._zones:
            self._build_zones()
            return
        balance = self.add("balance", Zero())
        flows = add_films(self, [(balance, each.heat) for each in self._cells or [self]])
        self.equation("heat_flow = f", f=total("f", f=flows))
        for cell, flow in zip(self._cells, flows):
            self.equation("a = b", a=cell.jacket_temperature, b=balance.e)
            self.equation("a = b", a=cell.jacket_heat_flow, b=flow)
        if self.given("heat_capacity"):
            store = self.add("store", C(self.heat_capacity, initial=self.heat_capacity * self.temperature))
            self.connect(
                self.add("source", Sf("f = (1 - loss)*duty", loss=self.duty_loss, duty=self.duty)), balance, store
            )
            self.equation("temperature = e", e=store.e)
            self.equation("energy = q", q=store.q)
            self.require("temperature > 0", CHILLED)
        elif self.given("duty"):
            raise ModelError(f"'{self._label}' is given a duty, so it needs a heat_capacity.")
        else:
            self.connect(self.add("source", Se(self.temperature)), balance)


def _zone_sizes(zones: Any, cells: int) -> list[int]:
    def is_count(value: Any) -> bool:
        return isinstance(value, Integral) and not isinstance(value, bool) and int(value) > 0

    if is_count(zones):
        if cells % zones:
            raise ModelError(
                f"{cells} cells do not make {zones} equal zones. Give the jacket a list of the cells in each zone."
            )
        return [cells // zones] * zones
    if not isinstance(zones, Sequence) or not all(map(is_count, zones)):
        raise ModelError(f"The zones of a Jacket are a whole number, or a list of cells per zone, not {zones!r:.60}.")
    if sum(zones) != cells:
        raise ModelError(f"The zones of the jacket cover {sum(zones)} cells, but the tube has {cells}.")
    return list(zones)
