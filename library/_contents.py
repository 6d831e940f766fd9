"""The contents of a well-mixed vessel: one C field, and a 0-junction for each balance."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

from bondgraph import CField, Converter, ModelError, Se, Zero
from bondgraph._language.signals import Value
from bondgraph.library._formulas import (
    GAS_CONSTANT,
    ROOM_TEMPERATURE,
    STANDARD_TEMPERATURE,
    fixed,
    formula,
    named_in,
    total,
)
from bondgraph.library._gases import IdealGas
from bondgraph.library._media import BySpecies, Liquid
from bondgraph.library._mixtures import Mixture
from bondgraph.library._stream import HEAT, MASS, label_of
from bondgraph.library._transformation import Potential

if TYPE_CHECKING:
    from bondgraph.library._vessel import Vessel

VOLUME = "(volume)"
_USUAL_TEMPERATURE_CHANGE, _USUAL_CONCENTRATION = 10.0, 1.0  # with the usual volume they scale the solver's tolerances


class Slot(NamedTuple):
    """One port of the store: the variable that it holds, its law in {e} and {q}, its start and its usual size."""

    content: Value
    law: str
    start: Value
    usual: Value


class Room(NamedTuple):
    """The volume that the contents are divided by, which is never quite zero; its start; and its usual size.

    For a `Liquid`, `held` writes the same as a mass, in the names of `values`.
    """

    volume: Value
    start: Value
    usual: Value
    held: str = ""
    values: dict[str, Value] | None = None


class Contents:
    """`balances` are the junctions that streams meet, by key. `store` has the slots given, then heat and species.

    The species `remainder` has no slot: it makes up the mass of a full vessel of constant density.
    """

    def __init__(
        self, vessel: Vessel, room: Room, slots: dict[str, Slot] | None = None, remainder: str | None = None
    ) -> None:
        self._vessel, self._room = vessel, room
        self._medium, self._thermal, self._species = vessel.inlet.network
        self._slots, self._values = dict(slots or {}), dict(room.values or {})
        self._entropic = vessel.form == "entropy"
        self._amounts = {name: vessel.amount[name] for name in self._species}
        self._concentration = {name: vessel.concentration[name] for name in self._species}
        self._values["solids"] = vessel._solid_heat_capacity()
        self._values |= {"datum": self._medium.reference_temperature, "V": room.volume}
        if isinstance(self._medium, Liquid):
            self._values |= {"capacity": self._medium.heat_capacity, "density": self._medium.density}
        self.balances: dict[str, Zero] = {}
        self.potentials: dict[str, Potential] = {}
        self.entropy: Zero | None = None

        if self._entropic and not (isinstance(self._medium, IdealGas) and self._medium.ideal):
            raise ModelError(f"'{vessel._label}' can take the entropy form only if its medium is an IdealGas.")
        if self._thermal:
            self._slots[HEAT] = self._entropy_slot() if self._entropic else self._energy_slot()
        else:
            vessel.equation(f"temperature = {ROOM_TEMPERATURE}")
        if self._medium.gaseous:
            vessel.start("temperature", vessel.temperature, guess=True)
        for k, (name, start) in enumerate(vessel._start_amounts(room.start).items()):
            if name == remainder:
                self._make_up(name)
                continue
            law = f"{{e}} = density*{{q}}/({room.held})" if self._medium.dilute else "{e} = {q}/V"
            if self._entropic:
                standard, unit = self._standard_state(name)
                self.potentials[name] = Potential(Zero(domain="chemical"), standard, unit)
                self._values |= {f"g{k}": standard, f"unit{k}": unit, "T": vessel.temperature}
                law = f"{{e}} = g{k} + {GAS_CONSTANT}*T*slog({{q}}/(V*unit{k}))"
            self._slots[name] = Slot(self._amounts[name], law, start, room.usual * _USUAL_CONCENTRATION)
        if self._slots:
            self._install()

    def port(self, key: str) -> Any:
        return self._store.port(list(self._slots).index(key) + 1)

    def _install(self) -> None:
        vessel, slots = self._vessel, self._slots
        laws = [slot.law.format(e=f"e{k}", q=f"q{k}") for k, slot in enumerate(slots.values(), 1)]
        starts, sizes = [slot.start for slot in slots.values()], [slot.usual for slot in slots.values()]
        store = CField(*laws, initial=starts, nominal=sizes, **named_in(laws, self._values))
        self._store = vessel.add("store", store)
        for k, (key, slot) in enumerate(slots.items(), 1):
            vessel.equation("content = q", content=slot.content, q=store[f"q{k}"])
            if key == VOLUME:
                continue
            junction = self.balances[key] = vessel.add(
                f"{label_of(key)}_balance", Zero(domain=vessel.inlet.domain(key))
            )
            if key != MASS:
                effort = vessel.temperature if key == HEAT else self._concentration[key]
                vessel.equation("effort = e", effort=effort, e=junction.e)
            if not self._entropic:
                vessel.connect(junction, store.port(k))
        if self._entropic:
            self._join_true_bonds()

    def _make_up(self, name: str) -> None:
        vessel, medium = self._vessel, self._medium
        others = {other: each for other, each in self._concentration.items() if other != name}
        density, molar_mass = medium.density_of({}, None, None), medium.data("molar_mass", [name])[0]
        rest = Se("e = (rho - others)/M", rho=density, others=medium.sum_of("molar_mass", others), M=molar_mass)
        junction = self.balances[name] = vessel.add(f"{label_of(name)}_balance", Zero(domain="species"))
        vessel.connect(junction, vessel.add("remainder", rest))
        vessel.equation("effort = e", effort=self._concentration[name], e=junction.e)
        vessel.equation("n = c*V", n=self._amounts[name], c=junction.e, V=self._room.volume)
        held = medium.sum_of("molar_mass", {other: self._amounts[other] for other in others})
        vessel.start(f"amount.{name}", (density * self._room.start - held) / molar_mass)

    def _energy_slot(self) -> Slot:
        vessel, medium, room = self._vessel, self._medium, self._room
        rise, solids = vessel.temperature - medium.reference_temperature, self._values["solids"]
        if isinstance(medium, Liquid):
            per_volume = medium.density * medium.heat_capacity
            law = f"{{e}} = datum + {{q}}/(capacity*{room.held} + solids)"
            usual = (room.usual * per_volume + solids) * _USUAL_TEMPERATURE_CHANGE
            return Slot(vessel.enthalpy, law, (room.start * per_volume + solids) * rise, usual)
        assert isinstance(medium, Mixture)
        medium.data("heat_capacity", self._species, f"The heat balance of '{vessel._label}'")
        capacity = self._values["capacity"] = medium.sum_of("heat_capacity", self._amounts)
        usual = (room.usual * medium.usual_density * 1000 + solids) * _USUAL_TEMPERATURE_CHANGE
        start = (capacity + solids) * rise
        if not isinstance(medium, IdealGas):
            return Slot(vessel.enthalpy, "{e} = datum + {q}/(max(capacity, 1e5*V) + solids)", start, usual)

        # A trace of heat capacity gives a vacuum a temperature.
        law = f"{{q}} = (capacity + solids + 1e-9*V)*({{e}} - datum) - {GAS_CONSTANT}*N*{{e}} + V*departure"
        amount = total("n", n=list(self._amounts.values()))
        departure = medium.energy_departure(self._concentration, vessel.temperature)
        self._values |= {"N": amount, "departure": 0.0 if departure is None else departure}
        start = start + 1e-9 * room.start * rise - GAS_CONSTANT * amount * vessel.temperature
        if departure is not None:
            at_start = {name: each / room.start for name, each in self._amounts.items()}
            start = start + room.start * medium.energy_departure(at_start, vessel.temperature)
        vessel.equation("enthalpy = energy + pressure*volume")
        return Slot(vessel.energy, law, start, usual)

    def _entropy_slot(self) -> Slot:
        """At fixed amounts and volume, the entropy is that at 298.15 K plus cv * log(T/298.15)."""
        vessel, medium, amounts = self._vessel, self._medium, list(self._amounts.values())
        standard = [medium._datum("entropy", name) for name in self._species]
        units = [medium.unit_concentration(name, {}, STANDARD_TEMPERATURE) for name in self._species]

        def at_standard_temperature(volume: Value) -> Value:
            return total(f"n*(s - {GAS_CONSTANT}*slog(n/(V*unit)))", n=amounts, s=standard, unit=units, V=volume)

        amount, capacity = total("n", n=amounts), medium.sum_of("heat_capacity", self._amounts) + self._values["solids"]
        cv = capacity - GAS_CONSTANT * amount
        self._values |= {"base": at_standard_temperature(self._room.volume), "cv": cv}
        start = formula(
            f"base + cv*log(T/{STANDARD_TEMPERATURE})",
            base=at_standard_temperature(self._room.start),
            cv=cv,
            T=vessel.temperature,
        )
        vessel.equation("enthalpy = capacity*(temperature - datum)", capacity=capacity, datum=self._values["datum"])
        vessel.equation("energy = enthalpy - pressure*volume")
        vessel.require("mass > 1e-9*volume", "it has run empty, where the entropy form has no temperature.")
        law = f"{{e}} = {STANDARD_TEMPERATURE}*exp(({{q}} - base)/max(cv, 1e-30))"
        return Slot(vessel.entropy, law, start, self._room.usual * 30)

    def _join_true_bonds(self) -> None:
        """Streams keep their pseudo bonds. What they bring enters the store as matter at its potential, and entropy."""
        vessel, medium = self._vessel, self._medium
        converters = []
        for name, (junction, standard, unit) in self.potentials.items():
            law = f"e1 = unit*exp((e2 - g)/({GAS_CONSTANT}*T))"
            converters.append(Converter(effort=law, unit=unit, g=standard, T=vessel.temperature))
            vessel.add(f"{label_of(name)}_potential", junction)
            vessel.connect(self.balances[name], vessel.add(f"{label_of(name)}_activity", converters[-1]), junction)
            vessel.connect(junction, self.port(name))
        unbound = total(
            "(h - mu)*f",
            h=[medium.molar_enthalpy(name, medium.reference_temperature) for name in self.potentials],
            mu=[each.e2 for each in converters],
            f=[each.f2 for each in converters],
        )
        self.entropy = vessel.add("entropy_balance", Zero(domain="thermodynamic"))
        gibbs = vessel.add("gibbs", Converter(flow="f2 = (f1 + unbound)/e1", unbound=unbound))
        vessel.connect(self.balances[HEAT], gibbs, self.entropy, self.port(HEAT))

    def _standard_state(self, name: str) -> tuple[Value, Value]:
        medium, temperature = self._medium, self._vessel.temperature
        unit = medium.unit_concentration(name, self._concentration, temperature)
        return medium.standard_potential(name, temperature), fixed(unit)

    def add_potential(self, name: str) -> None:
        """Give a species a junction of chemical potential, on which reactions can draw."""
        if name in self.potentials:
            return
        vessel, (standard, unit) = self._vessel, self._standard_state(name)
        activity = Converter(
            effort=f"e2 = g + {GAS_CONSTANT}*T*slog(e1/unit)", g=standard, T=vessel.temperature, unit=unit
        )
        junction = vessel.add(f"{label_of(name)}_potential", Zero(domain="chemical"))
        vessel.connect(self.balances[name], vessel.add(f"{label_of(name)}_activity", activity), junction)
        self.potentials[name] = Potential(junction, standard, unit)

    @property
    def concentration(self) -> BySpecies:
        return self._concentration

    @property
    def amounts(self) -> BySpecies:
        return self._amounts
