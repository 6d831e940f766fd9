"""A slab in which species diffuse and react, on true power bonds."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import Literal

from bondgraph import RS, TF, CField, Component, Each, ModelError, One, Parameter, R, RField, Sf, State, Variable, Zero
from bondgraph._errors import nearest
from bondgraph._language.signals import Value
from bondgraph.library._cells import count_cells, locate
from bondgraph.library._entropy import is_ideal_liquid
from bondgraph.library._formulas import GAS_CONSTANT, ROOM_TEMPERATURE, STANDARD_TEMPERATURE, formula, named_in, total
from bondgraph.library._media import BySpecies
from bondgraph.library._mixtures import LiquidMixture
from bondgraph.library._transformation import Place, Potential, Site, Transformation, add_reactions

_VIEWS = ("energy", "entropy")
_PROPORTION = Parameter("", "molar proportions at the start, by species", default=0.0, at_least=0)


class Slab(Component):
    """A `LiquidMixture` at rest between closed ends, as `cells` equal cells. With mu a potential per kilogram:

        mass flux of species i = -mobility * sum over j of d(mu_i - mu_j)/dx
        heat flux = -conductivity * dT/dx + the enthalpy that the species carry

    In the "energy" `view` each cell stores masses and entropy, with the efforts mu and T. Every loss is an RS that
    returns its entropy, and the Hamiltonian is the enthalpy. In the "entropy" view it stores masses and enthalpy, with
    the efforts mu/T and -1/T, and the Hamiltonian is minus the entropy. Both describe the same motion.

    Each species needs its heat_capacity, formation_enthalpy and entropy. `temperature` and `composition` start every
    cell that is not given its own, as in `slab.cell3.temperature = 350`.
    """

    medium: LiquidMixture
    length: Parameter = Parameter("m", "thickness", above=0)
    area: Parameter = Parameter("m2", "cross-section", above=0)
    mobility: Parameter = Parameter("kg**2/(J m s)", "mass flux per gradient of potential", at_least=0)
    conductivity: Parameter = Parameter("W/(m K)", "thermal conductivity", at_least=0)
    heating: Parameter = Parameter("W", "heat flow, shared equally among the cells", default=0.0, input=True)
    temperature: Parameter = Parameter("K", "temperature at the start", default=ROOM_TEMPERATURE, above=0)
    composition: Each = Each(_PROPORTION, default=None)
    cells: int = 20
    reactions: Sequence[Transformation] = ()
    view: Literal["energy", "entropy"] = "energy"
    enthalpy = Variable("J", "enthalpy of all the cells, with that of formation")
    entropy = Variable("J/K", "entropy of all the cells")

    def __post_init__(self) -> None:
        if self.view not in _VIEWS:
            raise ModelError(f"A Slab has no view '{self.view}'. {nearest(self.view, _VIEWS)}")
        if not is_ideal_liquid(self.medium):
            raise ModelError(f"The medium of a Slab is a LiquidMixture, not {self.medium!r:.60}.")
        self._species = list(self.medium._by_name)
        for datum in ("heat_capacity", "formation_enthalpy", "entropy"):
            self.medium.data(datum, self._species, "A Slab")
        self.reactions = add_reactions(self, self.reactions)
        for reaction in self.reactions:
            self.medium._check_species(reaction.species, "reaction")
            reaction.check_mass(self.medium)
            if reaction.outside or reaction.given("enthalpy"):
                raise ModelError(f'A Slab must hold every species of "{reaction.text}", whose data give its heat.')
        self._cells = [self.add(f"cell{number}", _Layer(self)) for number in range(1, count_cells(self) + 1)]
        self._faces = [self.add(f"face{k}", _Face(self, *pair)) for k, pair in enumerate(pairwise(self._cells), 1)]

    def build(self) -> None:
        self._pitch = self.length / self.cells
        self._volume, self._reach = self.area * self._pitch, self.area / self._pitch
        locate(self, self._cells, self._pitch / 2, self._pitch)
        for name in ("enthalpy", "entropy"):
            self.equation("2*a = 2*b", a=self[name], b=total("x", x=[cell[name] for cell in self._cells]))


class _Layer(Component):
    """One cell: a C field, and a 0-junction for each of its ports."""

    temperature: State = State("K", "temperature", default=None, above=0)
    composition: Each = Each(_PROPORTION, default=None)
    position = Variable("m", "distance of its middle from the first end")
    mass = Each(Variable("kg", "mass, by species"))
    concentration = Each(Variable("mol/m3", "concentration, by species"))
    potential = Each(Variable("J/kg", "chemical potential, by species"))
    enthalpy = Variable("J", "enthalpy, with that of formation")
    entropy = Variable("J/K", "entropy")

    def __init__(self, slab: Slab) -> None:
        Component.__init__(self)
        self._slab = slab
        self._reactions = [self.add(each._label, _Kinetics(each, self)) for each in slab.reactions]

    def build(self) -> None:
        slab, medium, species, T = self._slab, self._slab.medium, self._slab._species, self.temperature
        if not self.given("temperature"):
            self.start("temperature", slab.temperature)
        self._masses = dict(zip(species, medium.data("molar_mass", species)))
        amounts = self._amounts = {name: self.mass[name] / self._masses[name] for name in species}
        self._held = {name: each / slab._volume for name, each in amounts.items()}
        self._balances = {name: self.add(f"species_{name}_balance", Zero()) for name in species}
        self._thermal = self.add("heat_balance", Zero(domain="thermodynamic" if slab.view == "energy" else None))
        self._potentials = {
            name: Potential(each, medium.standard_potential(name, T), medium.unit_concentration(name, self._held, T))
            for name, each in self._balances.items()
        }
        for name, start in self._start_masses().items():
            self.start(f"mass.{name}", start)
            self.equation("a = b", a=self.concentration[name], b=self._held[name])
        self._store(amounts)
        heating = Sf("f = P/T", P=slab.heating / slab.cells, T=T) if slab.view == "energy" else None
        self.connect(self.add("heater", heating or Sf(slab.heating / slab.cells)), self._thermal)

    def _start_masses(self) -> BySpecies:
        slab = self._slab
        given = self.composition if any(self.composition) else slab.composition
        slab.medium._check_species(given, "composition")
        if not any(given):
            raise ModelError(f"'{self._label}' needs its molar proportions, as in composition={{\"A\": 1}}.")
        moles = {name: given[name] for name in given}
        scale = slab._volume / slab.medium.volume_of(moles)
        return {name: scale * moles[name] * M if name in moles else 0.0 for name, M in self._masses.items()}

    def _store(self, amounts: BySpecies) -> None:
        """At 298.15 K the cell would hold the enthalpy H0 and the entropy S0, and C is its heat capacity."""
        slab, medium, T, T0 = self._slab, self._slab.medium, self.temperature, STANDARD_TEMPERATURE
        energetic, last = slab.view == "energy", len(amounts) + 1
        units = [each.unit for each in self._potentials.values()]
        mixing = total("n*slog(n/(V*unit))", n=list(amounts.values()), unit=units, V=slab._volume)
        values = {"C": medium.sum_of("heat_capacity", amounts), "H0": medium.sum_of("formation_enthalpy", amounts)}
        values |= {"S0": medium.sum_of("entropy", amounts) - GAS_CONSTANT * mixing, "T": T, "V": slab._volume}
        enthalpy, entropy = formula(f"H0 + C*(T - {T0})", **values), formula(f"S0 + C*log(T/{T0})", **values)
        laws = []
        for k, (name, (_, standard, unit)) in enumerate(self._potentials.items(), 1):
            potential = f"(g{k} + {GAS_CONSTANT}*T*slog(q{k}/(M{k}*V*unit{k})))/M{k}"
            laws.append(f"e{k} = {potential}" if energetic else f"e{k} = {potential}/T")
            values |= {f"g{k}": standard, f"unit{k}": unit, f"M{k}": self._masses[name]}
        laws.append(f"e{last} = " + (f"{T0}*exp((q{last} - S0)/C)" if energetic else f"-1/({T0} + (q{last} - H0)/C)"))
        starts = [*(self.mass[name] for name in amounts), entropy if energetic else enthalpy]
        sizes = [*(slab._volume for _ in amounts), values["C"] * (0.03 if energetic else 10.0)]
        store = self.add("store", CField(*laws, initial=starts, nominal=sizes, **named_in(laws, values)))
        for k, (name, junction) in enumerate(self._balances.items(), 1):
            self.connect(junction, store.port(k))
            self.equation("a = b", a=self.mass[name], b=store[f"q{k}"])
            self.equation("a = e" if energetic else "a = e*temperature", a=self.potential[name], e=junction.e)
        self.connect(self._thermal, store.port(last))
        self.equation("temperature = e" if energetic else "temperature = -1/e", e=self._thermal.e)
        self.equation("enthalpy = H", H=enthalpy if energetic else store[f"q{last}"])
        self.equation("entropy = S", S=store[f"q{last}"] if energetic else entropy)


class _Kinetics(Place):
    """A reaction in one cell: a 1-junction of its affinity and rate, with a transformer to each species."""

    def __init__(self, definition: Transformation, cell: _Layer) -> None:
        super().__init__(definition)
        self._cell = cell

    def build(self) -> None:
        cell, slab, reaction = self._cell, self._cell._slab, self._definition
        site = Site(
            slab.medium,
            slab._volume,
            None,
            cell.temperature,
            cell._held,
            {},
            cell._potentials,
            None,
            False,
            cell._amounts,
        )
        self.equation("volume = v", v=reaction.reacting_volume(site))
        self.equation("temperature = T", T=cell.temperature)
        forward, reverse = (
            total(
                "nu*M*mu",
                nu=list(side.values()),
                M=[cell._masses[k] for k in side],
                mu=[cell.potential[k] for k in side],
            )
            for side in (reaction._sides.reactants, reaction._sides.products)
        )
        text, values = reaction.law(self, site, reaction.uses_affinities(slab.medium))
        rate = formula(text, e1=forward, e2=reverse, **values)
        extent = self.add("extent", One())
        for name in filter(reaction._sides.net, reaction.species):
            ratio = reaction._sides.net(name) * cell._masses[name]
            self.connect(extent, self.add(f"to_{name}", TF(ratio)), cell._balances[name])
        if slab.view == "energy":
            self.connect(extent, self.add("kinetics", RS("f = rate", rate=rate)), cell._thermal)
        else:
            self.connect(extent, self.add("kinetics", R("f = rate", rate=rate)))
        self.equation("rate = f", f=extent.f)
        self.equation("affinity = forward - reverse", forward=forward, reverse=reverse)
        self.equation("entropy_production = affinity*rate/temperature")


class _Face(Component):
    """What passes between two cells: a 1-junction for each species and for the heat."""

    position = Variable("m", "distance from the first end")
    flow = Each(Variable("kg/s", "mass flow to the next cell, by species"))
    entropy_production = Variable("W/K", "by diffusion and conduction")

    def __init__(self, slab: Slab, near: _Layer, far: _Layer) -> None:
        Component.__init__(self)
        self._slab, self._sides = slab, (near, far)

    def build(self) -> None:
        slab, (near, far), species = self._slab, self._sides, self._slab._species
        self.equation("position = (a + b)/2", a=near.position, b=far.position)
        drops = [near.potential[name] - far.potential[name] for name in species]
        conductance, whole = slab.mobility * slab._reach, total("drop", drop=drops)
        flows = [formula(f"G*({len(drops)}*drop - whole)", G=conductance, drop=each, whole=whole) for each in drops]
        # What a kilogram of each species carries, on each side: its enthalpy, or its entropy.
        carried = [[self._carried(cell, name) for name in species] for cell in self._sides]
        conducted = "ua*(T1 - T2)" + " / ((T1 + T2)/2)" * (slab.view == "energy")
        thermal = formula(
            f"{conducted} + carried",
            ua=slab.conductivity * slab._reach,
            T1=near.temperature,
            T2=far.temperature,
            carried=total("m*(a + b)/2", m=flows, a=carried[0], b=carried[1]),
        )
        paths = {f"species_{name}": (near._balances[name], far._balances[name]) for name in species}
        gradients = {}
        for label, (source, target) in (paths | {"heat": (near._thermal, far._thermal)}).items():
            gradients[label] = self.add(f"{label}_gradient", One())
            self.connect(source, gradients[label], target)
        for name, gradient in zip(species, gradients.values()):
            self.equation("a = b", a=self.flow[name], b=gradient.f)
        (self._return_losses if slab.view == "energy" else self._dissipate)(gradients, [*flows, thermal])

    def _carried(self, cell: _Layer, name: str) -> Value:
        enthalpy = self._slab.medium.molar_enthalpy(name, cell.temperature) / cell._masses[name]
        return (enthalpy - cell.potential[name]) / cell.temperature if self._slab.view == "energy" else enthalpy

    def _return_losses(self, gradients: dict[str, One], flows: list[Value]) -> None:
        """The entropy is produced at the mean temperature, and half of it goes to each side."""
        produced, mean = self.add("produced", Zero()), self.add("mean", One())
        self.connect(produced, mean)
        for number, cell in enumerate(self._sides, 1):
            self.connect(mean, self.add(f"half{number}", TF(formula("1/2"))), cell._thermal)
        for (label, gradient), flow in zip(gradients.items(), flows):
            self.connect(gradient, self.add(label, RS("f = flow", flow=flow)), produced)
        self.equation("entropy_production = f", f=mean.f)

    def _dissipate(self, gradients: dict[str, One], flows: list[Value]) -> None:
        laws = {f"flow{k}": flow for k, flow in enumerate(flows, 1)}
        field = self.add("transport", RField(*(f"f{k} = {name}" for k, name in enumerate(laws, 1)), **laws))
        for k, gradient in enumerate(gradients.values(), 1):
            self.connect(gradient, field.port(k))
        efforts = [field[f"e{k}"] for k in range(1, len(flows) + 1)]
        self.equation("entropy_production = sum", sum=total("e*f", e=efforts, f=flows))
