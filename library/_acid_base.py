"""Acid-base equilibrium in a vessel, and the precipitation that goes with it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

from bondgraph import C, Component, Each, ModelError, One, Parameter, Sf, Variable
from bondgraph._errors import listing, nearest
from bondgraph._language.declarations import Declaration
from bondgraph._language.signals import Reference, Value
from bondgraph._language.stating import state
from bondgraph._symbolic.law import exact
from bondgraph._symbolic.parser import symbol
from bondgraph.library._charge_curve import LN10, ChargeCurve
from bondgraph.library._formulas import STANDARD_CONCENTRATION, formula, total
from bondgraph.library._speciation import Bound, Speciation
from bondgraph.library._species import Species
from bondgraph.library._stoichiometry import Stoichiometry
from bondgraph.library._transformation import Place, Site, Transformation, unused


class Precipitation(Component):
    """From the time `after`, the dissolved amounts of `species` stay as they are: whatever more arrives turns solid.

    The solid is neutral, has no volume and stays in the vessel. It takes with it as much of the strong `reagent` as
    balances the charges that those species have at `pH`; without a reagent it takes none. Where the species leave
    faster than they arrive, the solid dissolves again, and a run stops if it is used up.
    """

    species: Iterable[Species | str]
    reagent: Species | str | None = None
    after: Parameter = Parameter("s", "when the solid starts to form", at_least=0)
    pH: Parameter = Parameter("", "at which the solid takes its reagent", default=None)

    def __post_init__(self) -> None:
        listed = [self.species] if isinstance(self.species, str | Species) else self.species
        self._falling = list(dict.fromkeys(map(str, listed)))
        self._taken = [] if self.reagent is None else [str(self.reagent)]
        if not self._falling or set(self._taken) & set(self._falling):
            raise ModelError("Precipitation needs at least one species, and its reagent must be another.")
        if self._taken and not self.given("pH"):
            raise ModelError("Precipitation needs the pH at which the solid takes its reagent.")


class AcidBase(Transformation):
    """Instant acid-base equilibrium, for a vessel's `reactions`. It adds the algebraic variable `pH`, and no state.

    The vessel's species are totals over all their forms, which no transfer of protons changes. With c their
    concentrations and h their charges per mole, the pH is the root of

        1000 mol/m3 * (10**-pH - 10**(pH - pKw)) + sum(h(pH) * c) = 0

    `charges` gives each h: a `ChargeCurve`, or a number for a strong reagent, such as 1 for NaOH or -2 for H2SO4.
    `equilibria` maps reactions such as "13 Al <=> Al13 + 32 H+" to their log10 K, on the scale of mol/L. Each defines
    one new species, from solutes whose charge is a number: that of the free form with its counter-ions, 0 for a salt.

    The solution is ideal, and neutralisation gives no heat. In a tube, `pH` is that of the last cell.
    """

    pKw = Parameter("", "-log10 of the ionic product of water", default=14.0, above=0)
    pKa = Each(Parameter("", "stepwise constants, by species and number"))
    log_k = Each(Parameter("", "log10 K of the equilibria, by number"))
    pH = Variable("", "-log10 of the concentration of H+ in mol/L")
    charge = Each(Variable("", "charge per mole, by species"))
    concentration = Each(Variable("mol/m3", "of each form that the equilibria name"))
    solid = Each(Variable("mol", "amount precipitated, by species"))

    def __init__(
        self,
        charges: Mapping[Any, ChargeCurve | Value],
        *,
        equilibria: Mapping[str, Value] | None = None,
        precipitation: Precipitation | None = None,
        pKw: Value = None,
        name: str = "acid_base",
    ) -> None:
        if not isinstance(charges, Mapping) or not isinstance(equilibria or {}, Mapping):
            raise ModelError(
                'AcidBase takes mappings: charges such as {"NaOH": 1, "HAc": ChargeCurve.acid(4.76)}, and equilibria '
                'such as {"HA <=> A + H+": -4.76}.'
            )
        self._curves = {str(key): each for key, each in charges.items() if isinstance(each, ChargeCurve)}
        self._strong = {
            str(key): Parameter("", "").checked(each, f"The charge of '{key}' is a ChargeCurve or a number")
            for key, each in charges.items()
            if str(key) not in self._curves
        }
        self._equations = list(equilibria or ())
        self._speciation = Speciation(self._equations, self.species)
        if curved := [each for each in self._speciation.solutes if each in self._curves]:
            raise ModelError(f"{listing(curved)} cannot have both a ChargeCurve and equilibria. Give it the charge 0.")
        super().__init__(
            "the acid-base equilibrium",
            Stoichiometry({}, {}),
            name,
            pKw=pKw,
            pKa={f"{key}.{k}": each for key, curve in self._curves.items() for k, each in enumerate(curve.pKa, 1)},
            log_k=dict(enumerate((equilibria or {}).values(), 1)),
        )
        if precipitation is not None:
            self._check(precipitation)
            self.add("precipitation", unused(precipitation))
        self.declare_results(self)

    def _check(self, precipitation: Precipitation) -> None:
        if not isinstance(precipitation, Precipitation):
            raise ModelError(f"The precipitation of AcidBase is a Precipitation(...), not {precipitation!r:.60}.")
        for name in precipitation._falling + precipitation._taken:
            if name not in self.species:
                raise ModelError(f"Precipitation names '{name}', which has no charge. {nearest(name, self.species)}")
            if precipitation._taken and name in self._speciation.solutes:
                raise ModelError(f"The charge of '{name}' depends on its concentration, so no reagent can balance it.")
        for name in precipitation._taken:
            if not self._strong.get(name):
                raise ModelError(f"The reagent '{name}' of Precipitation must be strong, with a charge other than 0.")

    @property
    def species(self) -> list[str]:
        return [*self._curves, *self._strong]

    @property
    def _precipitation(self) -> Any:
        return self._body.parts.get("precipitation")

    def results(self) -> Mapping[str, Declaration]:
        solids = [*self._precipitation._falling, *self._precipitation._taken] if self._precipitation else []
        return {
            "pH": type(self).pH,
            **{f"charge.{name}": type(self).charge.member for name in self.species},
            **{f"solid.{name}": type(self).solid.member for name in solids},
            **self._speciation.results(),
        }

    def build(self) -> None:
        if self._places:
            self.equation("pH = last", last=Reference(self._places[-1], "pH"))
        else:
            super().build()

    def draw(self, place: Place, site: Site) -> None:
        if site.medium.gaseous:
            raise ModelError(f"'{place._label}' is in a gas, which has no pH.")
        pH, constants = Reference(place, "pH"), [self.log_k[k + 1] for k in range(len(self._equations))]
        released = self._speciation.draw(place, site.concentration, constants, self.pKw)
        balance = f"0 = {STANDARD_CONCENTRATION}*(exp(-{LN10}*pH) - exp({LN10}*(pH - pKw)))"
        terms: dict[str, Value] = {"pKw": self.pKw}
        for k, name in enumerate(self.species):
            charge = Reference(place, f"charge.{name}")
            (own, values), (lost, others) = self._charge(name, pH), released.get(name, (0, {}))
            state(place, symbol("h"), own - lost, {"h": charge} | values | others)
            balance += f" + h{k}*c{k}"
            terms |= {f"h{k}": charge, f"c{k}": site.concentration[name]}
        place.equation(balance, **terms)
        place.start(pH, self.pKw / 2, guess=True)
        if self._precipitation:
            self._precipitate(place, site, self._precipitation)

    def _charge(self, name: str, pH: Value) -> Bound:
        if name in self._strong:
            return exact(self._strong[name]), {}
        curve = self._curves[name]
        return curve._form, {"pH": pH} | {f"pKa{k + 1}": self.pKa[f"{name}.{k + 1}"] for k in range(len(curve.pKa))}

    def _precipitate(self, place: Place, site: Site, precipitation: Precipitation) -> None:
        rates = {
            name: place.declare(f"falling.{name}", Variable("mol/s", "to the solid")) for name in precipitation._falling
        }
        for name, rate in rates.items():
            # What arrives, net, is what turns solid and what stays dissolved.
            law = "rate = step(t - after)*(rate + der(dissolved))"
            place.equation(law, rate=rate, after=precipitation.after, dissolved=site.amount[name])
            place.require(
                "n >= -1e-9*V", f"its solid '{name}' is used up.", n=Reference(place, f"solid.{name}"), V=site.volume
            )
        flows: dict[str, Value] = dict(rates)
        for name in precipitation._taken:
            charges = [
                formula(form, **values) for form, values in (self._charge(each, precipitation.pH) for each in rates)
            ]
            flows[name] = total("h*rate", h=charges, rate=list(rates.values())) / -self._strong[name]
        for name, flow in flows.items():
            path, solid = place.add(f"{name}_path", One(domain="species")), place.add(f"{name}_solid", C("e = 0*q"))
            place.connect(site.balances[name], path, solid)
            place.connect(path, place.add(f"{name}_fall", Sf(flow)))
            place.equation("n = q", n=Reference(place, f"solid.{name}"), q=solid.q)
