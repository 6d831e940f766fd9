"""The graph that all reactions share: a transformer to each species, and a resistance whose flow is the rate."""

from __future__ import annotations

import copy
import math
from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple, TypeVar

from bondgraph import TF, Component, FaultMode, ModelError, One, Parameter, R, RField, Sf, Variable, Zero
from bondgraph._errors import listing
from bondgraph._language.declarations import Declaration
from bondgraph._language.signals import Value
from bondgraph._language.statements import Body
from bondgraph.library._formulas import fixed, named_in, total
from bondgraph.library._media import BySpecies, Medium
from bondgraph.library._stoichiometry import Stoichiometry

Part = TypeVar("Part", bound=Component)
Law = tuple[str, dict[str, Value]]
"""An expression as text, and the values that it names."""


class Potential(NamedTuple):
    """The junction of a species' chemical potential, which is standard + R T log(concentration/unit)."""

    junction: Zero
    standard: Value
    unit: Value


class Site(NamedTuple):
    """What a vessel offers to the reactions in it. `heat` is a junction of entropy flow if it is `entropic`."""

    medium: Medium
    volume: Value
    solids: Value
    temperature: Value
    concentration: BySpecies
    balances: Mapping[str, Zero]
    potentials: Mapping[str, Potential]
    heat: Zero | None
    entropic: bool
    amount: BySpecies


class Place(Component):
    """A reaction in one well-mixed volume. Its parameters are those of its definition, which cells of a tube share."""

    rate = Variable("mol/s", "rate of the reaction as written, in the whole volume")
    volume = Variable("m3", "reacting volume")
    temperature = Variable("K", "reacting temperature")
    affinity = Variable("J/mol", "potentials of the reactants less those of the products")
    entropy_production = Variable("W/K", "affinity * rate / temperature")

    def __init__(self, definition: Transformation) -> None:
        self._begin()
        self._definition = definition
        self._site: Site | None = None
        definition._places.append(self)
        definition.declare_results(self)

    def build(self) -> None:
        assert self._site is not None
        self._definition.draw(self, self._site)


class Transformation(Place):
    """A change of species, for the `reactions` of a vessel. A subclass gives the stoichiometry and the rate."""

    enthalpy = Parameter("J/mol", "per mole of reaction as written; negative if exothermic", default=0.0)
    deactivation = FaultMode("share of the rate lost", unit="", at_most=1)

    def __init__(self, text: str, sides: Stoichiometry, name: str | None, /, **values: Value) -> None:
        self.text, self.name, self._sides, self._site = text, name, sides, None
        self._places: list[Place] = []
        self._borrowed: Any = None  # the transfer of the bed that it takes place in
        Component.__init__(self, **values)

    @property
    def outside(self) -> Collection[str]:
        """The species of its equation that belong to another phase, so that the vessel does not store them."""
        return ()

    @property
    def species(self) -> list[str]:
        """Those that the vessel must carry."""
        return [name for name in self._sides.species if name not in self.outside]

    def changes(self, name: str) -> bool:
        """Whether a species stands in its equation, rather than only in its rate."""
        return name in self._sides.species

    def results(self) -> Mapping[str, Declaration]:
        """The variables that it has in each place, beyond those of all reactions."""
        return {}

    def declare_results(self, place: Place) -> None:
        for name, declaration in self.results().items():
            place.declare(name, declaration)

    def uses_affinities(self, medium: Medium) -> bool:
        return False

    def law(self, place: Place, site: Site, affinities: bool) -> Law:
        """The rate in mol/s. With `affinities`, e1 and e2 are those of the reactants and of the products."""
        raise NotImplementedError

    def heat(self, medium: Medium) -> Value:
        """The enthalpy of reaction at the medium's reference temperature, or None if nothing gives one."""
        sides = self._sides
        if not (sides.reactants and sides.products and medium.has("formation_enthalpy", sides.species)):
            return self.enthalpy if self.given("enthalpy") else None
        if self.given("enthalpy"):
            raise ModelError(
                f'"{self.text}" is given an enthalpy, but the formation enthalpies of its species set that already. '
                "Leave out one or the other."
            )
        enthalpies = [medium.molar_enthalpy(name, medium.reference_temperature) for name in sides.species]
        return total("nu*h", nu=list(map(sides.net, sides.species)), h=enthalpies)

    def check_mass(self, medium: Medium) -> None:
        """Refuse the reaction if all its molar masses are known and the two sides differ."""
        sides = self._sides
        if not medium.has("molar_mass", sides.species) or not sides.reactants:
            return
        left, right = (
            sum(medium._by_name[name].molar_mass * count for name, count in side.items())
            for side in (sides.reactants, sides.products)
        )
        if (sides.products or not medium.dilute) and not math.isclose(left, right, rel_tol=1e-3):
            raise ModelError(f'"{self.text}" does not conserve mass: {left:g} kg/mol react to give {right:g} kg/mol.')

    def require_thermochemistry(self, medium: Medium, purpose: str) -> None:
        for datum in ("formation_enthalpy", "entropy"):
            medium.data(datum, self._sides.species, f'{purpose} of "{self.text}"')

    def build(self) -> None:
        if self._places:
            self.equation("rate = sum", sum=total("rate", rate=[place.rate for place in self._places]))
        elif self._site is None:
            raise ModelError(f"'{self._label}' takes place in a vessel. Give it to one, as in CSTR(reactions=[...]).")
        else:
            self.draw(self, self._site)

    def draw(self, place: Place, site: Site) -> None:
        """Add the reaction's elements to `place`."""
        place.equation("volume = v", v=self.reacting_volume(site))
        place.equation("temperature = T", T=site.temperature)
        if site.entropic:
            if self.outside or not self._sides.reactants or self.given("enthalpy"):
                raise ModelError(
                    f"'{place._label}' cannot take place in the entropy form, which needs every species of a reaction "
                    "in the vessel, and takes its heat from their data."
                )
            self.require_thermochemistry(site.medium, "The entropy form")
        if site.entropic or self.uses_affinities(site.medium):
            self._draw_on_affinities(place, site)
        else:
            self._draw_on_concentrations(place, site)

    def reacting_volume(self, site: Site) -> Value:
        return site.volume

    def _draw_on_concentrations(self, place: Place, site: Site) -> None:
        extent = place.add("extent", One(domain="species"))
        for name in self.species:
            place.connect(extent, place.add(f"to_{name}", TF(fixed(self._sides.net(name)))), site.balances[name])
        if (heat := self.heat(site.medium)) is not None:
            place.connect(extent, place.add("release", TF(-heat)), site.heat)
        text, values = self.law(place, site, False)
        laws = [f"f = {text}"]
        place.connect(extent, place.add("kinetics", R(laws[0], invertible=False, **named_in(laws, values))))
        place.equation("rate = f", f=extent.f)

    def _draw_on_affinities(self, place: Place, site: Site) -> None:
        text, values = self.law(place, site, True)
        laws = [f"f1 = {text}", "f2 = -f1", *["f3 = -(e1 - e2)*f1/e3"] * site.entropic]
        kinetics = place.add("kinetics", RField(*laws, invertible=False, **named_in(laws, values)))
        forward = self.couple(place, site, "forward", self._sides.reactants, -1)
        reverse = self.couple(place, site, "reverse", self._sides.products, 1)
        place.connect(forward, kinetics.port(1))
        place.connect(kinetics.port(2), reverse)
        place.equation("rate = f", f=forward.f)
        if site.entropic:
            place.connect(kinetics.port(3), site.heat)
        elif (heat := self.heat(site.medium)) is not None:
            place.connect(place.add("release", Sf("f = -heat*rate", heat=heat, rate=forward.f)), site.heat)
        known = all(site.medium.has(datum, self._sides.species) for datum in ("formation_enthalpy", "entropy"))
        if known and not self.outside:
            place.equation("affinity = forward - reverse", forward=kinetics.e1, reverse=kinetics.e2)
            place.equation("entropy_production = affinity*rate/temperature")

    def couple(self, place: Place, site: Site, label: str, side: Mapping[str, float], sign: int) -> One:
        """A 1-junction of the rate, with a transformer to the potential of each species of one side."""
        junction = place.add(label, One(domain="chemical"))
        for name, count in side.items():
            if name not in self.outside and count:
                transformer = place.add(f"{label}_{name}", TF(fixed(sign * count)))
                place.connect(junction, transformer, site.potentials[name].junction)
        return junction


def add_reactions(vessel: Component, reactions: Any) -> list[Transformation]:
    """Add reactions to a vessel as r1, r2 and so on, or under their own names."""
    listed = list(reactions) if isinstance(reactions, Iterable) and not isinstance(reactions, str) else [reactions]
    if not all(isinstance(each, Transformation) for each in listed):
        raise ModelError(
            f'{type(vessel).__name__} takes a list of reactions, such as [Reaction("A -> B", rate_constant=0.01)].'
        )
    names = [each.name or f"r{number}" for number, each in enumerate(listed, 1)]
    if taken := [name for name in names if hasattr(type(vessel), name)]:
        raise ModelError(f"A reaction cannot be named {listing(taken)}: {type(vessel).__name__} uses that name.")
    return [vessel.add(name, unused(each)) for name, each in zip(names, listed)]


def unused(part: Part) -> Part:
    """The part itself, or a copy if another vessel has it already."""
    if not part._added:
        return part
    twin = copy.copy(part)
    twin._values, twin._extra, twin._body = dict(part._values), dict(part._extra), Body()
    for port in part._ports:
        twin.__dict__.pop(port, None)
    if isinstance(twin, Transformation):
        twin._places, twin._site, twin._borrowed = [], None, None
    for name, inner in part._body.parts.items():
        twin.add(name, unused(inner))
    return twin
