"""Gases: the ideal one, and those with another equation of state. Their pressures are absolute."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import sympy

from bondgraph import Each, ModelError, Parameter
from bondgraph._language.signals import Value
from bondgraph._symbolic import functions as fn
from bondgraph._symbolic.parser import parse_expression, symbol
from bondgraph.library._constants import CONSTANT, check_constants
from bondgraph.library._formulas import GAS_CONSTANT, STANDARD_PRESSURE, formula, larger, total
from bondgraph.library._media import BySpecies
from bondgraph.library._mixtures import Mixture
from bondgraph.library._species import Species

_AIR = Species.perfect_gas("air", gas_constant=287.0, heat_capacity_ratio=1.4)
_VACUUM = 1e-9  # mol/m3: the least that is ever divided by
_NEWTON_STEPS, _QUADRATURE_POINTS = 20, 8


class IdealGas(Mixture):
    """A mixture of ideal gases with constant heat capacities: P = R T * the sum of the concentrations.

    By default it is air, with 287 J/(kg K) and cp/cv = 1.4. Each species needs its molar_mass and heat_capacity.
    An activity is activity_coefficient * partial pressure / (1 bar). Pressures in its network are absolute.
    """

    shared_as = "gas"
    gaseous = True
    usual_density, least_density = 1.0, 1e-12
    _needs = ("molar_mass", "heat_capacity")

    species: Sequence[Species | str] = (_AIR,)

    def __post_init__(self) -> None:
        super().__post_init__()
        for each in self._by_name.values():
            if each.heat_capacity <= GAS_CONSTANT:
                raise ModelError(f"The heat_capacity of the gas '{each}' must be above R = 8.314 J/(mol K).")

    def pressure_of(self, concentration: BySpecies, temperature: Value) -> Value:
        return total(f"{GAS_CONSTANT}*T*c", T=temperature, c=list(concentration.values()))

    def energy_departure(self, concentration: BySpecies, temperature: Value) -> Value:
        """How far the energy of a unit volume is from that of the ideal gas; None if it never is."""
        return None

    def stiffness(self, concentration: BySpecies, temperature: Value) -> Value:
        """The slope of the pressure in the molar density, which is positive in a gas; None if it always is."""
        return None

    def molar_density(self, fractions: BySpecies, temperature: Value, pressure: Value) -> Value:
        return formula(f"max(P/({GAS_CONSTANT}*T), {_VACUUM})", P=pressure, T=temperature)

    def mean(self, datum: str, concentration: BySpecies) -> Value:
        """The mean of a datum by mole fraction. In a vacuum it is that of the first species."""
        (first,) = self.data(datum, list(concentration)[:1])
        if len(concentration) == 1:
            return first
        return formula(
            f"(weighted + {_VACUUM}*first)/(c + {_VACUUM})",
            weighted=self.sum_of(datum, concentration),
            c=total("c", c=list(concentration.values())),
            first=first,
        )

    def density_of(self, concentration: BySpecies, temperature: Value, pressure: Value) -> Value:
        mass = self.mean("molar_mass", concentration)
        return formula(larger(f"P*M/({GAS_CONSTANT}*T)", self.least_density), P=pressure, M=mass, T=temperature)

    def _standard_concentration(self, concentration: BySpecies, temperature: Value) -> Value:
        return formula(f"{STANDARD_PRESSURE / GAS_CONSTANT}/T", T=temperature)


class _Laws(NamedTuple):
    """Expressions in the molar density d, the temperature T, a wanted pressure P and the constants."""

    pressure: fn.Expr
    stiffness: fn.Expr
    energy: fn.Expr
    step: fn.Expr
    checked: fn.Expr


@lru_cache(maxsize=64)
def _laws_of(equation: str) -> _Laws:
    density, temperature, wanted = symbol("(d)"), symbol("T"), symbol("(P)")
    pressure = parse_expression(equation).xreplace({symbol("v"): 1 / density, symbol("R"): sympy.Float(GAS_CONSTANT)})
    stiffness = pressure.diff(density)
    # The energy departs from the ideal gas's by the integral of (P - T dP/dT)/d**2 over d, from zero.
    integrand = (pressure - temperature * pressure.diff(temperature)) / density**2
    nodes, weights = np.polynomial.legendre.leggauss(_QUADRATURE_POINTS)
    samples = (w / 2 * integrand.xreplace({density: density * (x + 1) / 2}) for x, w in zip(nodes, weights))
    step = fn.minimum(fn.maximum(density - (pressure - wanted) / stiffness, density / 2), 1.4 * density)
    # Where the steps found no stable gas, the result is made undefined, which stops the run and names the part.
    checked = density + 1e-300 * (fn.nonnegative(-abs(pressure / wanted - 1)) + fn.nonnegative(stiffness))
    return _Laws(pressure, stiffness, density**2 * sympy.Add(*samples), step, checked)


class _NonIdealGas(IdealGas):
    ideal = False

    def _equation(self) -> str:
        raise NotImplementedError

    def _constants(self, fractions: BySpecies) -> dict[str, Value]:
        raise NotImplementedError

    def _state(self, concentration: BySpecies, temperature: Value) -> dict[str, Value]:
        density = formula(f"max(c, {_VACUUM})", c=total("c", c=list(concentration.values())))
        fractions = {name: each / density for name, each in concentration.items()}
        return self._constants(fractions) | {"(d)": density, "T": temperature}

    def pressure_of(self, concentration: BySpecies, temperature: Value) -> Value:
        return formula(_laws_of(self._equation()).pressure, **self._state(concentration, temperature))

    def stiffness(self, concentration: BySpecies, temperature: Value) -> Value:
        return formula(_laws_of(self._equation()).stiffness, **self._state(concentration, temperature))

    def energy_departure(self, concentration: BySpecies, temperature: Value) -> Value:
        return formula(_laws_of(self._equation()).energy, **self._state(concentration, temperature))

    def enthalpy_departure(self, concentration: BySpecies, temperature: Value) -> Value:
        laws = _laws_of(self._equation())
        ideal = GAS_CONSTANT * symbol("T") * symbol("(d)")
        return formula(laws.energy + laws.pressure - ideal, **self._state(concentration, temperature))

    def molar_density(self, fractions: BySpecies, temperature: Value, pressure: Value) -> Value:
        """Newton's steps, written out, from well on the thin side so that they end on the gas and not the liquid."""
        laws = _laws_of(self._equation())
        pressure = formula("max(P, 1e-3)", P=pressure)
        values = self._constants(fractions) | {"T": temperature, "(P)": pressure}
        density = super().molar_density(fractions, temperature, pressure) / 8
        for law in (*[laws.step] * _NEWTON_STEPS, laws.checked):
            density = formula(law, **values, **{"(d)": density})
        return density


class VanDerWaalsGas(_NonIdealGas):
    """P = R T/(v - b) - a/v**2, for the molar volume v. Energy and enthalpy follow from it, so it cools on throttling.

    sqrt(a) and b are the means, by mole fraction, of the square root of `attraction` and of `covolume`.
    It is valid for the gas only: a vessel stops the run where it would condense.
    """

    attraction: Each = Each(Parameter("Pa m**6/mol**2", "a, by species", default=0.0, at_least=0), default=None)
    covolume: Each = Each(Parameter("m3/mol", "b, by species", default=0.0, at_least=0), default=None)

    def _equation(self) -> str:
        return "R*T/(v - b) - root**2/v**2"

    def _constants(self, fractions: BySpecies) -> dict[str, Value]:
        shares = list(fractions.values())
        return {
            "root": total("x*sqrt(a)", x=shares, a=[self.attraction[name] for name in fractions]),
            "b": total("x*b", x=shares, b=[self.covolume[name] for name in fractions]),
        }


class RealGas(_NonIdealGas):
    """A gas with your own `equation_of_state`: its pressure, as text in the molar volume v, T, R and the `constants`.

    A constant is a number, or a mapping by species whose mean by mole fraction is taken. The equation must tend to
    R T/v in a thin gas. Energy and enthalpy follow from it, by 8-point Gauss quadrature over the density.
    """

    equation_of_state: str
    constants: Mapping[str, Value] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_constants(self, self.equation_of_state, self.constants, ("v", "T", "R"))
        if symbol("v") not in parse_expression(self.equation_of_state).free_symbols:
            raise ModelError('The equation of state gives the pressure from the molar volume v, as in "R*T/(v - b)".')
        for name, value in (self.constants or {}).items():
            if isinstance(value, Mapping):
                self._check_species(value, f"constant '{name}'")
                if lacking := self._by_name.keys() - set(map(str, value)):
                    raise ModelError(f"The constant '{name}' has no value for '{min(lacking)}'.")
            entries = (
                {f"{name}.{key}": each for key, each in value.items()} if isinstance(value, Mapping) else {name: value}
            )
            for key, each in entries.items():
                self.declare(key, CONSTANT)
                self._assign(key, each)

    def _equation(self) -> str:
        return self.equation_of_state

    def _constants(self, fractions: BySpecies) -> dict[str, Value]:
        return {
            name: total("x*k", x=list(fractions.values()), k=[getattr(self, f"{name}.{each}") for each in fractions])
            if isinstance(value, Mapping)
            else getattr(self, name)
            for name, value in (self.constants or {}).items()
        }
