"""A reaction: a resistance on the 1-junction of its extent, with a transformer to each species and to heat."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

from bondgraph import TF, Component, FaultMode, HeatPort, ModelError, One, Parameter, Port, R, Variable
from bondgraph._language.signals import Value
from bondgraph._units import number
from bondgraph.library._fluid import fixed
from bondgraph.library._media import GAS_CONSTANT, SPECIES_NAME, Species

_ARROW = re.compile(r"<=>|<->|⇌|->|=>|→")
_TERM = re.compile(rf"(\d+\.?\d*|\.\d+)?\s*\*?\s*({SPECIES_NAME.pattern})")


class _SpeciesPort(Port):
    def __init__(self) -> None:
        super().__init__("species")

    def keys(self) -> Sequence[str]:
        assert isinstance(self.component, Reaction)
        return self.component.species


class Reaction(Component):
    """A reaction such as "A + B -> C" or "2 A <=> D", for a reactor's `reactions`.

    Per unit volume its rate is k * prod(c_i ** order_i), with k = rate_constant * exp(-activation_energy / (R T)),
    less the same for the reverse direction. The orders are the coefficients, unless `orders` gives others for the
    forward direction. Products that are of no interest can be left out, as in "B ->".
    """

    rate_constant = Parameter(None, "pre-exponential factor, in (m3/mol)^(order - 1)/s", at_least=0)
    activation_energy = Parameter("J/mol", "of the forward direction", default=0.0)
    reverse_rate_constant = Parameter(None, "the same for the reverse direction", default=None, at_least=0)
    reverse_activation_energy = Parameter("J/mol", "of the reverse direction", default=0.0)
    enthalpy = Parameter("J/mol", "per mole of reaction as written; negative if exothermic", default=0.0)
    deactivation = FaultMode("share of the rate lost", unit="", at_most=1)
    rate = Variable("mol/s", "rate of the reaction as written, in the whole volume")
    volume = Variable("m3", "reacting volume")
    temperature = Variable("K", "reacting temperature")
    material, heat = _SpeciesPort(), HeatPort(optional=True)

    def __init__(
        self,
        equation: str,
        *,
        rate_constant: Value,
        activation_energy: Value = None,
        enthalpy: Value = None,
        orders: Mapping[Any, float] | None = None,
        reverse_rate_constant: Value = None,
        reverse_activation_energy: Value = None,
        name: str | None = None,
    ) -> None:
        self.text, self.name = equation, name
        self._reactants, self._products, reversible = _parse(equation)
        self._orders = self._reactants | {
            str(species): number(order, "", f'The order of {species} in "{equation}"')
            for species, order in (orders or {}).items()
        }
        self.species = list(self._reactants | self._products | self._orders)
        if reversible and reverse_rate_constant is None:
            raise ModelError(f'"{equation}" is reversible, so it needs a reverse_rate_constant.')
        if not reversible and (reverse_rate_constant is not None or reverse_activation_energy is not None):
            raise ModelError(f'"{equation}" is irreversible. Write it with <=> to give it a reverse rate.')
        super().__init__(
            rate_constant=rate_constant,
            activation_energy=activation_energy,
            enthalpy=enthalpy,
            reverse_rate_constant=reverse_rate_constant,
            reverse_activation_energy=reverse_activation_energy,
        )
        for key, powers in (("rate_constant", self._orders), ("reverse_rate_constant", self._products)):
            unit = f"(m3/mol)**{sum(powers.values()) - 1:g}/s"
            self.declare(key, Parameter(unit, self._declared[key].description, default=None, at_least=0))

    def check_mass(self, known: Mapping[str, Species]) -> None:
        """Refuse the reaction if all its molar masses are known and the two sides differ."""
        masses = {name: each.molar_mass for name, each in known.items() if each.molar_mass is not None}
        if self._products and masses.keys() >= {*self._reactants, *self._products}:
            left, right = (
                sum(masses[name] * count for name, count in side.items()) for side in (self._reactants, self._products)
            )
            if not math.isclose(left, right, rel_tol=1e-3):
                raise ModelError(
                    f'"{self.text}" does not conserve mass: {left:g} kg/mol react to give {right:g} kg/mol.'
                )

    def build(self) -> None:
        extent = self.add("extent", One(domain="species"))
        keywords: dict[str, Value] = {}
        symbols = {name: f"c{k}" for k, name in enumerate(self.species, 1)}
        concentrations = {}
        for name in self.species:
            coefficient = self._products.get(name, 0.0) - self._reactants.get(name, 0.0)
            transformer = self.add(f"to_{name}", TF(fixed(self, coefficient)))
            self.connect(extent, transformer, self.material[name])
            concentrations[name] = transformer.e2
        if self.heat.connected:
            self.connect(extent, self.add("release", TF(-self.enthalpy)), self.heat)

        def direction(constant: str, energy: str, orders: Mapping[str, float]) -> str:
            factors = [constant, *(f"{symbols[name]}**({order!r})" for name, order in orders.items() if order)]
            keywords.update(
                {constant: self[constant]} | {symbols[name]: concentrations[name] for name in orders if orders[name]}
            )
            if self.given(energy):
                keywords.update({energy: self[energy], "T": self.temperature})
                factors.append(f"exp(-{energy}/({GAS_CONSTANT}*T))")
            return "*".join(factors)

        rate = direction("rate_constant", "activation_energy", self._orders)
        if self.given("reverse_rate_constant"):
            rate += " - " + direction("reverse_rate_constant", "reverse_activation_energy", self._products)
        kinetics = R(f"f = (1 - lost)*V*({rate})", invertible=False, lost=self.deactivation, V=self.volume, **keywords)
        self.connect(extent, self.add("kinetics", kinetics))
        self.equation("rate = f", f=extent.f)


def _parse(equation: str) -> tuple[dict[str, float], dict[str, float], bool]:
    arrows = _ARROW.findall(equation) if isinstance(equation, str) else []
    if len(arrows) != 1:
        raise ModelError(f'The reaction {equation!r:.80} must have one arrow, as in "A + B -> C" or "2 A <=> D".')
    sides: list[dict[str, float]] = []
    for side in equation.split(arrows[0]):
        sides.append({})
        # A plus sign with a space before it separates; so does one between two names. "H+" is a name.
        for term in re.split(r"\s+\+\s*|\+(?=\w)", side.strip()) if side.strip() else ():
            if not (match := _TERM.fullmatch(term.strip())):
                raise ModelError(
                    f'Cannot read "{term.strip()}" in the reaction "{equation}". Write terms such as "A" or "2 B".'
                )
            sides[-1][match[2]] = sides[-1].get(match[2], 0.0) + float(match[1] or 1)
    if not sides[0]:
        raise ModelError(f'The reaction "{equation}" has no reactant.')
    return sides[0], sides[1], arrows[0] in ("<=>", "<->", "⇌")
