"""The units of keywords that are declared `like` other variables, such as the limits and gains of a controller."""

from __future__ import annotations

import copy
import math
import re
from collections import Counter

from bondgraph._errors import ModelError, warn
from bondgraph._graph.hierarchy import dotted
from bondgraph._graph.variables import Variables
from bondgraph._language.component import Component
from bondgraph._language.declarations import Parameter, SignalInput
from bondgraph._language.elements import Element
from bondgraph._units import converted, scale_of

_FACTOR = re.compile(r"([*/]?)\s*([^\W\d]\w*)")


def check_likes(variables: Variables) -> None:
    """Check the quantities given for such keywords. One that is like a single variable takes its unit from then on."""
    if not variables.likes:
        return
    units, quantities = _Units(variables), variables.structure.quantities
    for component, name in variables.likes:
        variable = variables.by_component[component][name]
        declaration = component._declaration(name)
        assert declaration is not None
        assert declaration.like is not None
        factors = [
            (units.of(component, each), -1 if way == "/" else 1) for way, each in _FACTOR.findall(declaration.like)
        ]
        known = [(unit, power) for unit, power in factors if unit is not None]
        if len(known) < len(factors) or component.driven(name):
            continue
        if name in component._quantities:
            _check(dotted(variables.hierarchy.name_of(component), name), component, name, known)
        if declaration.like.isidentifier() and declaration.unit is None:
            declared = copy.copy(declaration)
            declared.unit = known[0][0]
            quantities[variable] = quantities[variable]._replace(declaration=declared)


def _check(label: str, component: Component, name: str, factors: list[tuple[str, int]]) -> None:
    given, value, wanted = component._quantities[name], component._values[name], _written(factors)
    dimension: Counter[str] = Counter()
    for unit, power in factors:
        dimension.update({base: power * each for base, each in scale_of(unit).dimension})
    if {base: each for base, each in dimension.items() if each} != dict(scale_of(given).dimension):
        message = f"'{label}' is in {given}, but the signals of its component put it in {wanted}."
        if len(factors) == 1:
            raise ModelError(message)
        # A gain is often written loosely, as "2 kg/s" for 2 kg/s per metre, and its number is then still right.
        warn(f"{message} It is taken as {value:g}.")
        return
    if len(factors) == 1:
        declaration = component._declaration(name)
        meant = converted(value, scale_of(wanted).si, wanted, difference=bool(declaration and declaration.difference))
    else:
        meant = value / math.prod(scale_of(unit).factor ** power for unit, power in factors)
    if not math.isclose(meant, value):
        raise ModelError(
            f"'{label}' is a quantity, which counts in SI, but what its component drives counts in its own unit. "
            f"Give the bare number {meant:.6g}, in {wanted}."
        )


def _written(factors: list[tuple[str, int]]) -> str:
    if len(factors) == 1:
        return factors[0][0] or "1"
    above, below = (
        " ".join(f"({unit})" if "/" in unit else unit for unit, power in factors if unit and power == sign)
        for sign in (1, -1)
    )
    return (above or "1") + (f"/({below})" if " " in below else f"/{below}" if below else "")


class _Units:
    """A variable that has no unit of its own has that of a parameter that it drives."""

    def __init__(self, variables: Variables) -> None:
        self._variables = variables
        self._driven: dict[int, list[tuple[Component, Parameter]]] = {}
        for component, known in variables.by_component.items():
            for name, variable in () if isinstance(component, Element) else known.items():
                if component.driven(name) and isinstance(declaration := component._declaration(name), Parameter):
                    self._driven.setdefault(variable, []).append((component, declaration))

    def of(self, component: Component, name: str, seen: frozenset[int] = frozenset()) -> str | None:
        variable = self._variables.by_component[component].get(name)
        if variable is None or variable in seen:
            return "s" if name == "t" else None
        if (unit := self._variables.structure.quantities[variable].unit) is not None:
            return unit
        for reader, declaration in self._driven.get(variable, ()):
            if declaration.unit is not None:
                # A sensor shows another unit, but takes its signal in SI.
                return scale_of(declaration.unit).si if isinstance(declaration, SignalInput) else declaration.unit
            if declaration.like and (unit := self.of(reader, declaration.like, seen | {variable})) is not None:
                return unit
        return None
