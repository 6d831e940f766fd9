"""A substance that crystallises: its data, and the laws of its solubility, nucleation, growth and dissolution."""

from __future__ import annotations

import re
from collections.abc import Mapping
from itertools import product
from typing import Any

import numpy as np
import sympy

from bondgraph import Component, Each, ModelError, Parameter, SignalInput, Variable
from bondgraph._errors import listing
from bondgraph._language.component import as_signal
from bondgraph._language.signals import Value
from bondgraph._symbolic.evaluation import NUMPY, evaluator
from bondgraph._symbolic.functions import Expr, maximum
from bondgraph._symbolic.parser import parse_expression, symbol
from bondgraph.library._constants import declare_constants
from bondgraph.library._formulas import GAS_CONSTANT, formula
from bondgraph.library._size_distribution import volume_order
from bondgraph.library._species import SPECIES_NAME

Order = tuple[int, ...]
SIZE = symbol("x")
_TRACE = 1e-12  # of the solubility: the least driving force at which a law is evaluated
_LEAST_MOMENT = 1e-60  # so that a power of a moment has slopes before there are any crystals


def key(order: Order) -> str:
    """What a moment is called: "3", or "21" for two coordinates."""
    return "".join(map(str, order))


class Solute(Component):
    """A substance that crystallises. Its laws are texts in SI units, and may use the names of `constants` and these:

    - `T`, the temperature, `R`, the gas constant, and `v`, the molar volume of the solid;
    - but for the solubility, the concentration `C`, the solubility `Csat`, `dC` = |C - Csat| and `S` = C/Csat;
    - likewise `Cs`, the moles of solid per m3 of suspension, and the moments `mu0` to `mu5`;
    - in growth and dissolution, the size `x`, within a factor that holds nothing else but constants.

    `nucleation`, in 1/(m3 s), and `growth`, in m/s, act above the solubility, and `dissolution` acts below it.
    A crystal has the volume shape_factor * x**3. With a pair of growth laws it has shape_factor * x**2 * y, and the
    moments are `mu00`, `mu21` and so on.

    A `Crystallizer` takes one. On its own it is a block that gives the rates from `concentration`, `temperature` and
    `moment`, as an observer needs them.
    """

    species: str
    solubility: str
    growth: str | tuple[str, str]
    nucleation: str = "0"
    dissolution: str | None = None
    constants: Mapping[str, Value] | None = None
    molar_mass: Parameter = Parameter("kg/mol", "mass of one mole", above=0)
    density: Parameter = Parameter("kg/m3", "density of the solid", above=0)
    shape_factor: Parameter = Parameter("", "volume of a crystal over the cube of its size", default=1.0, above=0)
    enthalpy: Parameter = Parameter("J/mol", "of crystallisation; negative if it gives off heat", default=0.0)
    solid_heat_capacity: Parameter = Parameter("J/(mol K)", "of the crystals", default=0.0, at_least=0)
    dissolved_heat_capacity: Parameter = Parameter("J/(mol K)", "of what is dissolved", default=0.0, at_least=0)
    concentration: Parameter = Parameter("mol/m3", "in the liquid", default=None, at_least=0, input=True)
    temperature: Parameter = Parameter("K", "of the liquid", default=None, above=0, input=True)
    moment: Each = Each(Parameter(None, "of the sizes, by order", default=0.0, input=True), default=None)
    saturation = Variable("mol/m3", "the solubility")
    supersaturation = Variable("mol/m3", "concentration less solubility")
    nucleation_rate = Variable("1/(m3 s)", "crystals born")
    growth_rate = Variable("m/s", "growth of x, without its factor in x")
    growth_rate_y = Variable("m/s", "growth of y")
    dissolution_rate = Variable("m/s", "shrinking of x, without its factor in x")

    def __post_init__(self) -> None:
        if not isinstance(self.species, str) or not SPECIES_NAME.fullmatch(self.species):
            raise ModelError(f"{self.species!r} cannot name a species: start with a letter, and use no dots or spaces.")
        growths = list(self.growth) if isinstance(self.growth, list | tuple) else [self.growth]
        if len(growths) not in (1, 2):
            raise ModelError("A Solute has one growth law, or a pair for two size coordinates.")
        self._volume_order = volume_order(len(growths))
        highest = 5 if len(growths) == 1 else 3
        self._orders = [each for each in product(range(highest + 1), repeat=len(growths)) if sum(each) <= highest]
        self.declare("force", SignalInput("mol/m3", "the effort across the transfer of a crystalliser"))

        texts = {"saturation": self.solubility, "nucleation_rate": self.nucleation}
        texts |= dict(zip(("growth_rate", "growth_rate_y"), growths))
        texts |= {} if self.dissolution is None else {"dissolution_rate": self.dissolution}
        laws = {name: parse_expression(text) for name, text in texts.items()}
        state = ["C", "Csat", "dC", "S", "Cs", *(f"mu{key(each)}" for each in self._orders)]
        together: Any = sympy.Add(*{each for law in laws.values() for each in law.free_symbols})
        declare_constants(self, together, self.constants, ["T", "R", "v", "x", *state])
        if found := _names(laws["saturation"]) & {"x", *state}:
            raise ModelError(f"The solubility may depend on T and constants alone, not on {listing(sorted(found))}.")
        if SIZE in laws["nucleation_rate"].free_symbols:
            raise ModelError("Nuclei are born at size 0, so the nucleation law cannot use 'x'.")
        self._factors: dict[str, Expr] = {}
        for name in list(texts)[2:]:
            laws[name], self._factors[name] = _separated(laws[name], texts[name], {"T", "R", "v", *state})
        if len(growths) == 2 and (self.dissolution is not None or any(each != 1 for each in self._factors.values())):
            raise ModelError("With two size coordinates, growth cannot depend on size and nothing dissolves.")
        self._laws = {name: law if name == "saturation" else _guarded(law, name) for name, law in laws.items()}

    def build(self) -> None:
        self.equation(f"supersaturation = {'force' if self.driven('force') else 'concentration - saturation'}")
        moments = {each: self.moment[key(each)] for each in self._orders}
        values = self._bindings(moments, self.temperature, self.__getitem__)
        values |= {"Csat": self.saturation, "dC": self.supersaturation}
        for name, law in self._laws.items():
            self.equation("rate = law", rate=self[name], law=formula(law, **values))
        rates = [name for name in self._laws if name != "saturation"]
        self.require(
            " and ".join(f"{name} >= 0" for name in rates),
            "a law gives a negative rate. Each is written as a size: dC is positive on both sides of the solubility.",
        )
        self.require("saturation > 0", "the solubility is not above 0 at this temperature.")

    # What a crystalliser and its analyses read

    def _numeric(self, name: str) -> float:
        return as_number(self, name)

    def _bindings(self, moments: Mapping[Order, Any], temperature: Any, read: Any) -> dict[str, Any]:
        """All names of the laws but those of the driving force. `read` gives a parameter, as a signal or a number."""
        molar_volume = read("molar_mass") / read("density")
        values = {name: read(name) for name in self.constants or ()}
        values |= {f"mu{key(order)}": value for order, value in moments.items()}
        solids = read("shape_factor") * moments[self._volume_order] / molar_volume
        return values | {"T": temperature, "R": GAS_CONSTANT, "v": molar_volume, "Cs": solids}

    def _rates(self, concentration: Any, temperature: Any, moments: Mapping[Order, Any]) -> dict[str, Any]:
        """The laws at arrays of numbers."""
        values = self._bindings(moments, temperature, self._numeric)
        values["Csat"] = evaluated(self._laws["saturation"], values)
        values["dC"] = concentration - values["Csat"]
        return {name: evaluated(law, values) for name, law in self._laws.items()}

    def _factor_at(self, size: Value, law: str = "growth_rate") -> Value:
        """The factor of a law at that size, as a signal."""
        return formula(self._factors[law], x=size, **{name: self[name] for name in self._factor_constants(law)})

    def _factor_constants(self, law: str = "growth_rate") -> list[str]:
        return sorted(_names(self._factors[law]) - {"x"})

    def _uses(self, order: Order) -> bool:
        """Whether any law reads that moment."""
        names = {f"mu{key(order)}", *["Cs"] * (order == self._volume_order)}
        return any(names & _names(law) for law in self._laws.values())


def as_number(part: Component, name: str) -> float:
    declaration, what = part._declaration(name), f"'{part._label}.{name}'"
    assert declaration is not None
    value = part._values.get(name, declaration.default)
    if name in part._driven or as_signal(value, what) is not None:
        raise ModelError(f"{what} is driven by a signal, but is needed as a number here.")
    return declaration.checked(value, what)


def evaluated(expression: Expr, values: Mapping[str, Any]) -> Any:
    used = sorted(_names(expression))
    with np.errstate(all="ignore"):
        return evaluator(expression, list(map(symbol, used)))([np.asarray(values[name], float) for name in used], NUMPY)


def _names(expression: Expr) -> set[str]:
    return {each.name for each in expression.free_symbols}


def _separated(law: Expr, text: str, state: set[str]) -> tuple[Expr, Expr]:
    """The law as a part without x, times a factor in x."""
    for form in (law, sympy.factor_terms(law), sympy.expand_power_base(sympy.factor_terms(law), force=True)):
        rest, factor = form.as_independent(SIZE, as_Add=False) if form.has(SIZE) else (form, sympy.S.One)
        if not _names(factor) & state:
            return rest, factor
    raise ModelError(
        f'The size in "{text}" must stand in a factor of its own, with constants alone, as in "k*dC*(1 + a*x)**b".'
    )


def _guarded(law: Expr, name: str) -> Expr:
    """The law on its own side of the solubility, and 0 on the other, where it would be undefined or would mislead.

    In the result, dC is signed.
    """
    side, saturation = -1 if name == "dissolution_rate" else 1, symbol("Csat")
    active = maximum(side * symbol("dC"), 0)
    force = active + _TRACE * saturation
    safe = {"dC": force, "C": saturation + side * force, "S": 1 + side * force / saturation}
    safe |= {each: sympy.Abs(symbol(each)) + _LEAST_MOMENT for each in _names(law) if re.fullmatch(r"Cs|mu\d+", each)}
    return law.xreplace({symbol(old): new for old, new in safe.items()}) * active / force
