"""The stirred reactor: a vessel with reactions and a jacket."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Sequence

from bondgraph import Each, ModelError, One, Parameter, R, Se, Sf, State, Variable, Zero
from bondgraph._language.signals import Value
from bondgraph.library._fluid import HEAT, fixed
from bondgraph.library._heat import Jacket
from bondgraph.library._media import ROOM_TEMPERATURE
from bondgraph.library._reaction import Reaction
from bondgraph.library._vessels import Vessel

_FEED = ("flow", "feed_temperature")


class CSTR(Vessel):
    """A well-mixed reactor of dilute liquid. Its reactions are named r1, r2 and so on, unless they have a `name`.

    With `area` it is a tank whose level moves. With `volume` it is always full, and what enters also leaves. It is
    then fed through its inlet or, if that is left open, by `flow`, `feed_temperature` and `feed_concentration`.
    An outlet left open overflows.
    """

    reactions: Sequence[Reaction] = ()
    jacket: Jacket | None = None
    area: Parameter = Parameter("m2", "cross-section", default=None, above=0)
    level: State = State("m", "depth of the liquid", default=0.0, at_least=0)
    volume: Parameter = Parameter("m3", "volume of the contents", default=None, above=0)
    flow: Parameter = Parameter("kg/s", "mass flow through a constant volume", default=0.0, at_least=0, input=True)
    feed_temperature: Parameter = Parameter(
        "K", "temperature of that flow", default=ROOM_TEMPERATURE, above=0, input=True
    )
    feed_concentration: Each = Each(
        Parameter("mol/m3", "concentration of that flow, by species", default=0.0, at_least=0, input=True), default=None
    )

    def __post_init__(self) -> None:
        if self.given("area") == self.given("volume"):
            raise ModelError("CSTR needs either an area, for a level that moves, or a constant volume.")
        if self.given("area"):
            self.declare("volume", Variable("m3", "volume of the contents"))
        elif self.given("level"):
            raise ModelError("A CSTR of constant volume has no level. Give it an area instead, or no level.")
        else:
            self.outlet.holds = False
        listed = [self.reactions] if isinstance(self.reactions, Reaction | str) else list(self.reactions)
        if not all(isinstance(each, Reaction) for each in listed):
            raise ModelError('CSTR takes a list of reactions, such as [Reaction("A -> B", rate_constant=0.01)].')
        if self.jacket is not None and not isinstance(self.jacket, Jacket):
            raise ModelError(f"The jacket of a CSTR is a Jacket(ua=...), not {self.jacket!r:.60}.")
        self._reactions = [_unused(each) for each in listed if isinstance(each, Reaction)]
        self.reactions = self._reactions
        for number, reaction in enumerate(self._reactions, 1):
            self.add(reaction.name or f"r{number}", reaction)
        if self.jacket is not None:
            self.add("jacket", self.jacket)

    def is_thermal(self) -> bool:
        heated = self.jacket is not None or any(each.given("enthalpy") for each in self._reactions)
        return super().is_thermal() or heated or self.given("feed_temperature")

    def species_named(self) -> Iterable[object]:
        return [
            *self.concentration,
            *self.feed_concentration,
            *(name for each in self._reactions for name in each.species),
        ]

    def build(self) -> None:
        medium = self._network.medium
        fed = any(map(self.given, _FEED)) or any(self.feed_concentration)
        if fed and (self.given("area") or self.inlet.connected):
            raise ModelError(
                f"'{self._label}' takes its own flow and feed only with a constant volume and an open inlet."
            )
        if self.given("area"):
            junctions = self._open_contents(self.area, self.level)
            self.equation("volume = mass/density", density=medium.density)
        else:
            mass = medium.density * self.volume
            junctions = self._contents(None, "(density*volume)", mass, mass, volume=self.volume)
            self.equation("mass = density*volume", density=medium.density)
            self._overflow(self._take_in(junctions), junctions)
        for reaction in self._reactions:
            reaction.check_mass(medium._by_name)
            for name in reaction.species:
                self.connect(reaction.material[name], junctions[name])
            if reaction.given("enthalpy"):
                self.connect(reaction.heat, junctions[HEAT])
            self.equation("a = volume", a=reaction.volume)
            self.equation("a = temperature", a=reaction.temperature)
        if self.jacket is not None:
            self.connect(self.jacket.heat, junctions[HEAT])

    def _take_in(self, junctions: dict[str, Zero]) -> Value:
        """Feed a constant volume, and return the mass flow through it."""
        if self.inlet.connected:
            path = self.add("path", One())
            self.connect(
                self.inlet.mass,
                path,
                self.outlet.mass if self.outlet.connected else self.add("air", Se(fixed(self, 0))),
            )
            for key, junction in junctions.items():
                self.connect(self.inlet[key], junction)
            return path.f
        if self.outlet.connected:
            self.connect(self.add("source", Sf(self.flow)), self.outlet.mass)
        for key, label, factor, datum in self._network.carried():
            effort = self.feed_temperature - datum if key == HEAT else self.feed_concentration[key]
            self.connect(self.add(f"{label}_feed", Sf(self.flow * factor * effort)), junctions[key])
        return self.flow

    def _overflow(self, flow: Value, junctions: dict[str, Zero]) -> None:
        for carried in self._network.carried():
            if self.outlet.connected:
                self._convey(flow, carried, junctions[carried.key], self.outlet[carried.key], self.outlet.held)
            else:
                weir = R("f = m*factor*(e - datum)", m=flow, factor=carried.factor, datum=fixed(self, carried.datum))
                self.connect(junctions[carried.key], self.add(f"{carried.label}_overflow", weir))


def _unused(reaction: Reaction) -> Reaction:
    """The reaction itself, or a copy if another reactor has it already."""
    if not reaction._added:
        return reaction
    twin = copy.copy(reaction)
    twin._values = dict(reaction._values)
    for port in reaction._ports:
        twin.__dict__.pop(port, None)
    return twin
