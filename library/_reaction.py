"""A reaction and its rate law."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from typing import Any, Literal

from bondgraph import FaultMode, ModelError, Parameter
from bondgraph._errors import nearest
from bondgraph._language.declarations import Declaration
from bondgraph._language.signals import Value
from bondgraph._symbolic.law import read_formula
from bondgraph._units import number
from bondgraph.library._constants import declare_constants, renamed
from bondgraph.library._formulas import GAS_CONSTANT, fixed, formula
from bondgraph.library._media import Medium
from bondgraph.library._stoichiometry import read_stoichiometry
from bondgraph.library._transfer import Intrinsic, Transfer
from bondgraph.library._transformation import Law, Place, Site, Transformation, unused

_BRACKETS = re.compile(r"\[([^\[\]\s]+)\]")
_FORMS = ("concentration", "affinity")
_RT = f"({GAS_CONSTANT}*T)"
_TRACE = 1e-6  # mol/m3


class Reaction(Transformation):
    """A reaction such as "A + B -> C" or "2 A <=> D", for a vessel's `reactions`.

    Per unit volume its rate is k * prod(c_i ** order_i), with k = rate_constant * exp(-activation_energy / (R T)),
    less the same for the reverse direction. The orders are the coefficients, unless `orders` gives others for the
    forward direction. A reactant of order 0 still stops the reaction as it falls below 1e-6 mol/m3. In a `Liquid`,
    products that are of no interest can be left out, as in "B ->".

    - `thermodynamic` takes the reverse rate from the species' data: rate = forward rate * (1 - exp(-affinity/(R T))).
    - `law` is your own rate per volume, as text: "k*[A]/(K + [A])". It may use concentrations in brackets, T, R, k,
      the affinities Af and Ar of the two sides, and the `constants`. A run stops if it consumes what is not there.
    - `transfer` puts a catalyst's pores, films or a shrinking core in the way. `fraction` of the volume reacts.
    - `form` draws it on the affinities of the two sides, as by default in a mixture, or on concentrations.
    - `dormant` makes it a fault: it runs only while its mode `onset` does, at that size times its rate.

    The heat is `enthalpy`, at the medium's reference temperature, or else comes from the formation enthalpies.
    """

    rate_constant = Parameter(None, "pre-exponential factor, in (m3/mol)^(order - 1)/s", default=None, at_least=0)
    activation_energy = Parameter("J/mol", "of the forward direction", default=0.0)
    reverse_rate_constant = Parameter(None, "the same for the reverse direction", default=None, at_least=0)
    reverse_activation_energy = Parameter("J/mol", "of the reverse direction", default=0.0)
    fraction = Parameter("", "share of the volume that reacts", default=1.0, above=0, at_most=1)
    onset = FaultMode("multiple of its rate at which a dormant reaction runs", unit="", at_least=0)

    def __init__(
        self,
        equation: str,
        *,
        rate_constant: Value = None,
        activation_energy: Value = None,
        enthalpy: Value = None,
        orders: Mapping[Any, float] | None = None,
        reverse_rate_constant: Value = None,
        reverse_activation_energy: Value = None,
        thermodynamic: bool = False,
        law: str | None = None,
        constants: Mapping[str, Value] | None = None,
        transfer: Transfer | None = None,
        fraction: Value = None,
        form: Literal["concentration", "affinity"] | None = None,
        dormant: bool = False,
        name: str | None = None,
    ) -> None:
        super().__init__(
            equation,
            read_stoichiometry(equation),
            name,
            rate_constant=rate_constant,
            activation_energy=activation_energy,
            enthalpy=enthalpy,
            reverse_rate_constant=reverse_rate_constant,
            reverse_activation_energy=reverse_activation_energy,
            fraction=fraction,
        )
        self._thermodynamic, self._form, self._dormant = thermodynamic, form, dormant
        self._orders = self._sides.reactants | {
            str(species): number(order, "", f'The order of {species} in "{equation}"')
            for species, order in (orders or {}).items()
        }
        self._own_law: str | None = None
        self._constants: list[str] = []
        self._named = list(self._orders)
        if law is None:
            self._check_power_law(constants)
        else:
            self._read_law(law, constants)
        if form not in (None, *_FORMS):
            raise ModelError(f"A reaction has no form '{form}'. {nearest(str(form), _FORMS)}")
        if form == "concentration" and self._needs_affinities():
            raise ModelError(f'The rate of "{equation}" rests on affinities, so it has no concentration form.')
        if transfer is not None:
            if not isinstance(transfer, Transfer):
                raise ModelError(
                    f'The transfer of "{equation}" must be a PorousCatalyst, a GasLiquidFilm, a ThreePhaseFilm or a '
                    f"ShrinkingCore, not {transfer!r:.60}."
                )
            self._pass_through(self.add("transfer", unused(transfer)))

    def _check_power_law(self, constants: object) -> None:
        text, reversible = self.text, self._sides.reversible
        reverse = self.given("reverse_rate_constant") or self.given("reverse_activation_energy")
        if not self.given("rate_constant"):
            raise ModelError(f'"{text}" needs a rate_constant, or a law of its own.')
        if constants:
            raise ModelError(f'"{text}" is given constants, but no law that could use them.')
        if not reversible and (reverse or self._thermodynamic):
            raise ModelError(f'"{text}" is irreversible. Write it with <=> to give it a reverse rate.')
        if reversible and not (self.given("reverse_rate_constant") or self._thermodynamic):
            raise ModelError(f'"{text}" is reversible, so it needs a reverse_rate_constant, or thermodynamic=True.')
        if self._thermodynamic and (reverse or self._orders != self._sides.reactants):
            raise ModelError(
                f'"{text}" is thermodynamic, so its coefficients and species settle its orders and reverse rate.'
            )
        for key, powers in (("rate_constant", self._orders), ("reverse_rate_constant", self._sides.products)):
            self._declare_constant(key, f"(m3/mol)**{sum(powers.values()) - 1:g}/s")

    def _declare_constant(self, key: str, unit: str) -> None:
        self.declare(key, Parameter(unit, self._declared[key].description, default=None, at_least=0))

    def _read_law(self, law: str, constants: Mapping[str, Value] | None) -> None:
        others = self.given("reverse_rate_constant") or self.given("reverse_activation_energy") or self._thermodynamic
        if others or self._orders != self._sides.reactants:
            raise ModelError(
                f'"{self.text}" has a law of its own, which must hold its orders and its reverse rate too.'
            )
        if not isinstance(law, str):
            raise ModelError(f'The law of "{self.text}" is a text, such as "k*[A]/(K + [A])", not {law!r:.60}.')
        self._named = list(dict.fromkeys(_BRACKETS.findall(law)))
        self._own_law = _BRACKETS.sub(lambda match: f"c_{self._named.index(match[1]) + 1}", law)
        names = read_formula(self._own_law).names
        for name in set(names).intersection(self._sides.species) - {"T", "R", *(constants or ())}:
            raise ModelError(f'In the law of "{self.text}", write the concentration of {name} as [{name}].')
        arrhenius = self.given("rate_constant")
        if (arrhenius or self.given("activation_energy")) and not (arrhenius and "k" in names):
            raise ModelError(f'The law of "{self.text}" takes its rate_constant and activation_energy through k.')
        offered = ["T", "R", "Af", "Ar", "t", *["k"] * arrhenius, *(f"c_{k + 1}" for k in range(len(self._named)))]
        self._constants = list(declare_constants(self, self._own_law, constants, offered))

    def _pass_through(self, transfer: Transfer) -> None:
        """Put a transfer in the way: its own, or that of its bed."""
        if self._sides.reversible or self._own_law:
            raise ModelError(f'{type(transfer).__name__} needs an irreversible power law, which "{self.text}" is not.')
        transfer.check(self.text, self._sides.reactants, self._orders)
        self._borrowed = None if "transfer" in self._body.parts else transfer
        if transfer.constant_unit:
            self._declare_constant("rate_constant", transfer.constant_unit)
        self.declare_results(self)

    @property
    def _transfer(self) -> Any:
        return self._body.parts.get("transfer", self._borrowed)

    @property
    def outside(self) -> Collection[str]:
        return self._transfer.outside if self._transfer else ()

    @property
    def species(self) -> list[str]:
        return [name for name in dict.fromkeys([*self._sides.species, *self._named]) if name not in self.outside]

    def results(self) -> Mapping[str, Declaration]:
        return self._transfer.results if self._transfer else {}

    def reacting_volume(self, site: Site) -> Value:
        packed = self._transfer is not None and self._transfer.in_solids and site.solids is not None
        whole = site.solids if packed else site.volume
        return self.fraction * whole if self.given("fraction") and not self.outside else whole

    def _needs_affinities(self) -> bool:
        return self._thermodynamic or bool(self._own_law and {"Af", "Ar"} & set(read_formula(self._own_law).names))

    def uses_affinities(self, medium: Medium) -> bool:
        return self._needs_affinities() or (self._form == "affinity" if self._form else not medium.dilute)

    def law(self, place: Place, site: Site, affinities: bool) -> Law:
        values: dict[str, Value] = {"V": place.volume, "T": site.temperature}
        values |= {"onset": self.onset} if self._dormant else {"lost": self.deactivation}
        activity = "onset" if self._dormant else "(1 - lost)"
        if self._thermodynamic:
            self.require_thermochemistry(site.medium, "The reverse rate")
        constant = self._arrhenius("rate_constant", "activation_energy", values)
        if self._transfer:
            return self._through_transfer(place, site, f"{activity}*{constant}", values)
        if self._own_law:
            self._require_reactants(place, site)
            return f"{activity}*V*({self._users_rate(site, constant, values)})", values
        reactants, products, _ = self._sides
        if affinities and self._orders == reactants:
            rate = f"{constant}*{self._mass_action(site, 'e1', reactants, values)}"
        else:
            rate = f"{constant}*{self._powers(site, self._orders, values)}"
        if self._thermodynamic:
            rate += f" - {constant}*{self._mass_action(site, 'e2', reactants, values)}"
        elif self.given("reverse_rate_constant"):
            back = (
                self._mass_action(site, "e2", products, values) if affinities else self._powers(site, products, values)
            )
            rate += f" - {self._arrhenius('reverse_rate_constant', 'reverse_activation_energy', values)}*{back}"
        return f"{activity}*V*({rate})", values

    def _require_reactants(self, place: Place, site: Site) -> None:
        for name in filter(self._sides.net, self.species):
            message = f"its law goes on consuming '{name}', which has run out. Make the rate vanish with it."
            values = {"c": site.concentration[name], "nu": fixed(self._sides.net(name))}
            place.require("c > -1e-3 or c*volume > -1e-6 or nu*rate >= 0", message, **values)

    def _arrhenius(self, constant: str, energy: str, values: dict[str, Value]) -> str:
        values |= {constant: self[constant], energy: self[energy]}
        return f"{constant}*exp(-{energy}/{_RT})" if self.given(energy) else constant

    def _powers(self, site: Site, orders: Mapping[str, float], values: dict[str, Value]) -> str:
        factors = ["1"]
        for k, name in enumerate(self.species, 1):
            if orders.get(name):
                values[f"c{k}"] = site.concentration[name]
                factors.append(f"c{k}**({orders[name]!r})")
            elif name in orders and self._sides.net(name) < 0:
                values[f"c{k}"] = site.concentration[name]
                factors.append(f"c{k}/sqrt(c{k}**2 + {_TRACE**2!r})")
        return "*".join(factors)

    def _mass_action(self, site: Site, affinity: str, side: Mapping[str, float], values: dict[str, Value]) -> str:
        """prod(unit_i ** nu_i) * exp((affinity - its standard value)/(R T)): prod(c_i ** nu_i) for its own side."""
        factors, standard = ["1"], ["0"]
        for k, name in enumerate(self.species, 1):
            if name in side:
                values |= {f"unit{k}": site.potentials[name].unit, f"g{k}": site.potentials[name].standard}
                factors.append(f"unit{k}**({side[name]!r})")
                standard.append(f"{side[name]!r}*g{k}")
        return f"{'*'.join(factors)}*exp(({affinity} - ({' + '.join(standard)}))/{_RT})"

    def _users_rate(self, site: Site, constant: str, values: dict[str, Value]) -> str:
        assert self._own_law is not None
        values |= {f"c_{k}": site.concentration[name] for k, name in enumerate(self._named, 1)}
        values |= {f"own_{name}": self[name] for name in self._constants}
        spelt = {"k": f"({constant})", "R": repr(GAS_CONSTANT), "Af": "e1", "Ar": "e2"}
        spelt |= {name: f"own_{name}" for name in self._constants}
        return renamed(self._own_law, spelt)

    def _through_transfer(self, place: Place, site: Site, constant: str, values: dict[str, Value]) -> Law:
        transfer, reactants = self._transfer, self._sides.reactants
        key = transfer.key(reactants)
        others = self._powers(site, {name: order for name, order in self._orders.items() if name != key}, values)
        share = self.fraction if self.given("fraction") and self.outside else 1.0
        apparent = formula(f"share*{constant}*{others}", share=share, **values)
        rate = transfer.rate(place, site, Intrinsic(key, self._orders[key], apparent, reactants))
        return "V*rate", {"V": place.volume, "rate": rate}
