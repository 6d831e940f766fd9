"""The well-mixed vessel that tanks, reactors, gas vessels and the cells of a tube all are."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from typing import Any, Literal

from bondgraph import Each, FaultMode, HeatPort, ModelError, One, Parameter, R, Se, Sf, State, Variable, Zero
from bondgraph._errors import listing, nearest
from bondgraph._language.declarations import Declaration
from bondgraph._language.signals import Value
from bondgraph.library._charge import Charged
from bondgraph.library._contents import Contents, Room, Slot
from bondgraph.library._fluid import FluidPort
from bondgraph.library._formulas import ATMOSPHERE, ROOM_TEMPERATURE, fixed, formula
from bondgraph.library._gases import IdealGas
from bondgraph.library._heat import CHILLED, Jacket, heat_loss
from bondgraph.library._media import BySpecies, Liquid
from bondgraph.library._mixtures import LiquidMixture
from bondgraph.library._shapes import Shape
from bondgraph.library._stream import HEAT, MASS, Network, Stream
from bondgraph.library._transformation import Place, Site, Transformation, add_reactions

_FILM = 1e-8  # m: the least depth by which contents are divided, so that an empty vessel keeps a finite temperature
_FORMS = ("energy", "entropy")


class Reacting(Charged):
    """The keywords that a vessel and a chain of vessels share."""

    reactions: Sequence[Transformation] = ()
    jacket: Jacket | None = None
    temperature: State = State("K", "temperature of the contents", default=ROOM_TEMPERATURE, above=0)
    concentration: Each = Each(State("mol/m3", "concentration, by species", default=0.0, at_least=0), default=None)
    pressure: State = State("Pa", "gauge pressure at the bottom; or absolute, for a gas", default=None)
    heat_loss = FaultMode("conductance to surroundings at 293.15 K", unit="W/K", at_least=0)
    mass = Variable("kg", "mass of the contents")
    enthalpy = Variable("J", "enthalpy of the contents, without that of formation")
    inlet, outlet = FluidPort(holds=True, optional=True), FluidPort(holds=True, optional=True)

    def __post_init__(self) -> None:
        if self.jacket is not None and not isinstance(self.jacket, Jacket):
            raise ModelError(f"The jacket of a {type(self).__name__} is a Jacket(ua=...), not {self.jacket!r:.60}.")
        self.reactions = add_reactions(self, self.reactions)
        if self.jacket is not None:
            self.add("jacket", self.jacket)

    @property
    def _network(self) -> Network:
        return self.inlet.network

    def is_thermal(self) -> bool:
        heated = any(each.heat(self._network.medium) is not None for each in self.reactions)
        return super().is_thermal() or heated or self.jacket is not None

    def species_named(self) -> Iterable[object]:
        return [*super().species_named(), *(name for each in self.reactions for name in each.species)]

    def _species_only_read(self) -> Collection[str]:
        changed = {name for each in self.reactions for name in each.species if each.changes(name)}
        return {name for each in self.reactions for name in each.species} - changed - set(super().species_named())

    def _check_charge(self) -> None:
        medium = self._network.medium
        for reaction in self.reactions:
            reaction.check_mass(medium)
        if self.given("pressure") and not medium.gaseous:
            raise ModelError(f"'{self._label}' holds a liquid, whose pressure cannot be given. Only that of a gas can.")
        self._extra.pop("pressure", None)
        if medium.gaseous:
            self.declare("pressure", State("Pa", "absolute pressure", default=ATMOSPHERE, at_least=0))
            self._assign("pressure", self._values.get("pressure"))


class Vessel(Reacting):
    """A subclass chooses how the contents are bounded, by `_open`, `_full` or `_closed`."""

    amount: Each = Each(State("mol", "amount, by species", default=None, at_least=0), default=None)
    stirring: Parameter = Parameter("W", "power of the stirrer, which ends as heat", default=None, input=True)
    solid_heat_capacity: Parameter = Parameter(
        "J/K", "heat capacity of the walls and solids, which share the temperature", default=None, at_least=0
    )
    form: Literal["energy", "entropy"] = "energy"
    volume: Declaration = Variable("m3", "volume of the contents")
    density = Variable("kg/m3", "density of the contents")
    energy = Variable("J", "internal energy of a gas, without that of formation")
    entropy = Variable("J/K", "entropy of a gas in the entropy form")
    leak = FaultMode("discharge coefficient of a hole in the bottom", unit="kg/(s Pa**0.5)", at_least=0)
    heat = HeatPort(optional=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.form not in _FORMS:
            raise ModelError(f"A vessel has no form '{self.form}'. {nearest(str(self.form), _FORMS)}")

    def is_thermal(self) -> bool:
        return super().is_thermal() or self.heat.connected or self.given("stirring")

    # What the cells of a tube take from the tube instead

    def _charge(self) -> Reacting:
        return self

    def _places(self) -> Sequence[tuple[Transformation, Place]]:
        return [(each, each) for each in self.reactions]

    def _solid_heat_capacity(self) -> Value:
        return self.solid_heat_capacity if self.given("solid_heat_capacity") else 0.0

    def _solid_volume(self) -> Value:
        return None

    def _lagging(self) -> R:
        return heat_loss(self.heat_loss)

    # The three ways to bound the contents

    def _open(self, shape: Shape, level: Value) -> Stream:
        """A liquid whose level moves, open to the air, with both ports at the bottom. `level` is that at the start."""
        medium, start, film = self._network.medium, shape.volume_at(level), _FILM * shape.usual_area
        if isinstance(medium, Liquid):
            law, values = shape.hydrostatic_law()
            held = f"max(q1, {_FILM}*density*area)"
            slot = Slot(self.mass, law, medium.density * start, medium.density * shape.usual_area)
            contents = Contents(self, Room(None, start, shape.usual_area, held, values), {MASS: slot})
            self.equation("density = rho", rho=medium.density)
            self.equation("volume = mass/rho", rho=medium.density)
            shape.relate_to_mass(self, medium.density)
            self.require("level >= -1e-6", "it has run empty, and more is being drawn from it.")
        elif isinstance(medium, LiquidMixture):
            room = formula("max(volume, film)", volume=self.volume, film=film)
            contents = Contents(self, Room(room, start, shape.usual_area))
            self.equation("mass = sum", sum=medium.sum_of("molar_mass", contents.amounts))
            self.equation("volume = sum", sum=medium.volume_of(contents.amounts))
            self.equation("density = rho", rho=medium.density_of(contents.concentration, None, None))
            source = self._impose_pressure(contents, shape.relate_to_volume(self))
            # A stream takes the species in proportion, so they never go below zero: they just stop coming.
            self.require(
                f"level > {_FILM / 10} or drawn < 1e5*film",
                "it has run empty, and more is being drawn from it.",
                film=film,
                drawn=source.f,
            )
        else:
            raise ModelError(f"'{self._label}' is open to the air, so it cannot hold a gas. Use a GasVessel.")
        if (self.heat.connected or self.given("stirring")) and not self.given("solid_heat_capacity"):
            self.require("level > 1e-3 or 0 < temperature < 2000", "it is heated or cooled while nearly empty.")
        if self._can_be_chilled:
            self.require("temperature > 0 or level < 1e-3", CHILLED)
        return self._hold(contents, "leak*ssqrt({}, 1)")

    def _closed(self, room: Room, slots: dict[str, Slot] | None = None) -> Contents:
        """A gas. The caller attaches the ports."""
        medium = self._network.medium
        if not isinstance(medium, IdealGas):
            raise ModelError(
                f"'{self._label}' holds a gas. Give it, or a part of its network, a medium such as IdealGas()."
            )
        contents = Contents(self, room, slots)
        self.equation("mass = sum", sum=medium.sum_of("molar_mass", contents.amounts))
        self.equation("density = mass/volume")
        source = self._impose_pressure(contents, medium.pressure_of(contents.concentration, self.temperature))
        self.require(
            "density > 1e-9 or drawn < 1e-6*volume",
            "it has run empty, and more is being drawn from it.",
            drawn=source.f,
        )
        self.require("temperature > 0 or density < 1e-6", "its gas has been cooled to 0 K.")
        if (stiffness := medium.stiffness(contents.concentration, self.temperature)) is not None:
            self.require("slope > 0", "its gas condenses, which its medium does not describe.", slope=stiffness)
        return contents

    def _seal(self, contents: Contents) -> None:
        """Attach both ports of a gas vessel, which hold."""
        self._hold(contents, f"leak*ssqrt(max({{}} - {ATMOSPHERE}, 0), 1)")

    def _full(self, volume: Value) -> Contents:
        """A liquid that fills a constant volume. The caller attaches the ports."""
        medium = self._network.medium
        contents = Contents(self, Room(volume, volume, volume, "(density*V)"), remainder=self._remainder)
        if isinstance(medium, LiquidMixture) and not self._remainder:
            self.equation("mass = sum", sum=medium.sum_of("molar_mass", contents.amounts))
            self.equation("density = mass/volume")
            self.equation("volume = sum", sum=medium.volume_of(contents.amounts))
        else:
            self.equation("density = rho", rho=medium.density_of({}, None, None))
            self.equation("mass = density*volume")
        if self._can_be_chilled:
            self.require("temperature > 0", CHILLED)
        return contents

    @property
    def _can_be_chilled(self) -> bool:
        """Whether anything could draw heat at any temperature. A jacket that could looks after itself."""
        medium = self._network.medium
        steady = (each for each, _ in self._places() if not each.given("activation_energy"))
        own_wall = self is not self._charge() and self._charge().jacket is not None
        return (self.heat.connected and not own_wall) or any(each.heat(medium) is not None for each in steady)

    @property
    def _remainder(self) -> str | None:
        medium = self._network.medium
        return medium.remainder if isinstance(medium, LiquidMixture) else None

    def _pass(self, contents: Contents, source: Any, resistance: R | None = None, exchange: Value = None) -> Value:
        """Let what a full vessel takes from `source`, a terminal for mass, leave by the outlet, or else spill.

        Return that outflow.
        """
        medium, balances = self._network.medium, contents.balances
        path = self.add("path", One())
        if medium.gaseous:
            self.connect(source, balances[MASS], path)
        elif medium.dilute or self._remainder:
            self.connect(source, path)
        else:
            # The mass that stays is whatever keeps the volume constant.
            inside = self.add("mass_balance", Zero())
            self.connect(source, inside, path)
            self.connect(inside, self.add("uptake", Sf(self.declare("retained", Variable("kg/s", "gain in mass")))))
        if resistance is not None:
            self.connect(path, self.add("resistance", resistance))
        beyond = self._stream(self.outlet) if self.outlet.connected else None
        self.connect(path, self.outlet.mass if beyond else self.add("air", Se(fixed(ATMOSPHERE * medium.gaseous))))
        for key in self._network.keys if self.inlet.connected else ():
            self._admit(key, balances[key])
        inner = Stream(self._network, balances)
        if beyond:
            self._convey(path.f, inner, beyond, exchange=exchange)
        else:
            self._shed("overflow", inner, "m", m=path.f)
        self._furnish(contents)
        return path.f

    def _admit(self, key: str, balance: Zero) -> None:
        self.connect(self.inlet[key], balance)

    # What they share

    def _start_amounts(self, volume: Value) -> BySpecies:
        medium, _, species = self._network
        charge = self._charge()
        self._check_charge()
        if not any(self.amount) or medium.dilute:
            stated = medium.stated(self if medium.dilute else charge, species, self.temperature, charge.pressure)
            if both := [name for name in self.amount if self.given(f"concentration.{name}")]:
                raise ModelError(f"'{self._label}' is given both an amount and a concentration of '{both[0]}'.")
            return {
                name: self.amount[name] if self.given(f"amount.{name}") else volume * stated[name] for name in species
            }
        others = [name for name in ("level", "pressure") if self.given(name)]
        if others := others + [name for name in ("composition", "concentration") if any(self[name])]:
            raise ModelError(
                f"The amounts given to '{self._label}' settle its {listing(others)} too. Give one or the other."
            )
        return {name: self.amount[name] if self.given(f"amount.{name}") else 0.0 for name in species}

    def _impose_pressure(self, contents: Contents, pressure: Value) -> Se:
        """A mixture's mass is that of its species, so it is no state: the junction of mass only shows the pressure."""
        junction = contents.balances[MASS] = self.add("mass_balance", Zero(domain="fluid"))
        source = self.add("head", Se(pressure))
        self.connect(source, junction)
        self.equation("pressure = e", e=junction.e)
        return source

    def _hold(self, contents: Contents, leak: str) -> Stream:
        balances = contents.balances
        for key, junction in balances.items():
            self.connect(self.inlet[key], junction, self.outlet[key])
        self.equation("pressure = e", e=balances[MASS].e)
        inner = Stream(self._network, balances)
        self._furnish(contents)
        self.connect(balances[MASS], self.add("hole", R(f"f = {leak.format('e')}", leak=self.leak)))
        self._shed("hole", inner, leak.format("p"), leak=self.leak, p=self.pressure)
        return inner

    def _furnish(self, contents: Contents) -> None:
        """Attach the heat port, the jacket, the stirrer and the reactions."""
        medium, heat = self._network.medium, contents.balances.get(HEAT)
        if heat is not None:
            self.connect(self.heat, heat)
            self.connect(heat, self.add("lagging", self._lagging()))
        if self.jacket is not None:
            self.connect(self.jacket.heat, heat)
        if self.given("stirring"):
            self.connect(self.add("stirrer", Sf(self.stirring)), heat)
        for reaction, place in self._places():
            for name in reaction.species if reaction.uses_affinities(medium) else ():
                if reaction.changes(name):
                    contents.add_potential(name)
            place._site = Site(
                medium,
                self.volume,
                self._solid_volume(),
                self.temperature,
                contents.concentration,
                contents.balances,
                contents.potentials,
                heat if contents.entropy is None else contents.entropy,
                contents.entropy is not None,
                contents.amounts,
            )
