"""The one structural form: numbered variables, and laws over them. Every later stage works on this."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from enum import Enum
from typing import Any, NamedTuple

from bondgraph._errors import ModelError, nearest
from bondgraph._language.component import Component
from bondgraph._language.declarations import Latch
from bondgraph._language.signals import Reference
from bondgraph._language.statements import Reader, Role, Step
from bondgraph._symbolic.law import Law

TIME, ONE = 0, 1
"""The numbers of the two variables that every structure starts with."""


class Kind(Enum):
    """Where the value of a variable comes from."""

    UNKNOWN = "the equations, or integration if it is a state"
    TIME = "the clock"
    CONSTANT = "a number written in a component"
    PARAMETER = "the user, for a whole run"
    INPUT = "the user, at each instant"
    FAULT = "the user; zero while the plant is healthy"
    DISCRETE = "events"
    DELAYED = "the history of another variable"
    PROBE = "always zero, and there to be differentiated by"


class Quantity(NamedTuple):
    """A variable of the flat model."""

    name: str
    kind: Kind = Kind.UNKNOWN
    value: float = 0.0
    declaration: Any = None  # a Declaration, which a type checker would take for a descriptor here

    @property
    def unit(self) -> str | None:
        unit: str | None = self.declaration.unit if self.declaration else None
        return unit


class Equation(NamedTuple):
    """A law over variables, with the name of the component that states it.

    A `sampled` equation is read at events only, so its jumps need no watching.
    """

    law: Law
    variables: tuple[int, ...]
    owner: str
    role: Role
    invertible: bool = True
    sampled: bool = False


class Recipe(NamedTuple):
    """A value worked out before a run: that of the symbol at `position` in `law`, whose others are given."""

    law: Law
    position: int
    arguments: tuple[Recipe | int | float, ...]


Preset = Recipe | int | float
"""A recipe, the start value of a variable (an int), or a number (a float)."""


class Rule(NamedTuple):
    """An event: when `condition` turns to 1, or once per `period`, `targets` take `values` or what `step` returns."""

    owner: str
    description: str
    condition: int | None
    period: int | None
    targets: tuple[int, ...]
    values: tuple[int, ...]
    step: Step | None
    scope: dict[str, int]
    stop: bool
    fail: bool
    warn: bool = False


class Traced(NamedTuple):
    """Variables from which `reader` makes the distribution of `owner`, and whether a run must `keep` their past."""

    owner: str
    variables: tuple[int, ...]
    reader: Reader
    keep: bool


class Delay(NamedTuple):
    """`output` is what `signal` was when `clock` stood lower by `length`.

    The rest describe its past at the start. `layers` holds an extent and two values for each layer in turn.
    """

    owner: str
    output: int
    signal: int
    length: int
    clock: int
    initial: int
    slope: int
    layers: tuple[int, ...] = ()


@dataclass
class Structure:
    """A model with its hierarchy removed.

    `rates` maps a variable to its time derivative. An unknown that has one is a state, until index reduction finds
    it dependent. `stores` names the element that holds each stored quantity. `visible` names the variables of the
    components that the user added, and `logged` those that a plant would record.
    """

    name: str
    quantities: list[Quantity] = field(default_factory=list)
    names: dict[str, int] = field(default_factory=dict)
    equations: list[Equation] = field(default_factory=list)
    rates: dict[int, int] = field(default_factory=dict)
    stores: dict[int, str] = field(default_factory=dict)
    starts: dict[int, Preset] = field(default_factory=dict)
    guesses: dict[int, Preset] = field(default_factory=dict)
    nominals: dict[int, Preset] = field(default_factory=dict)
    probes: dict[int, int] = field(default_factory=dict)
    logged: dict[str, int] = field(default_factory=dict)
    paths: dict[Component, str] = field(default_factory=dict)
    visible: list[str] = field(default_factory=list)
    rules: list[Rule] = field(default_factory=list)
    delays: list[Delay] = field(default_factory=list)
    traced: list[Traced] = field(default_factory=list)

    def copy(self) -> Structure:
        """A copy to which variables and equations can be added."""
        return replace(
            self,
            quantities=list(self.quantities),
            names=dict(self.names),
            equations=list(self.equations),
            rates=dict(self.rates),
            starts=dict(self.starts),
        )

    def new(self, quantity: Quantity) -> int:
        self.quantities.append(quantity)
        self.names.setdefault(quantity.name, len(self.quantities) - 1)
        return len(self.quantities) - 1

    def of_kind(self, *kinds: Kind) -> list[int]:
        return [number for number, quantity in enumerate(self.quantities) if quantity.kind in kinds]

    def inputs(self) -> list[int]:
        """The inputs that the user can set, without the derivatives of them that index reduction asks for."""
        return [each for each in self.of_kind(Kind.INPUT) if self.quantities[each].declaration]

    def latches(self) -> list[int]:
        """The discrete variables that serve fault modes alone."""
        return [each for each in self.of_kind(Kind.DISCRETE) if isinstance(self.quantities[each].declaration, Latch)]

    def without_latches(self, *kinds: Kind) -> list[int]:
        latches = set(self.latches())
        return [each for each in self.of_kind(*kinds) if each not in latches]

    def recorded(self) -> dict[str, int]:
        """What a plant's log holds, by name: sensors and controller outputs, then inputs."""
        return self.logged | {self.label(each): each for each in self.inputs()}

    def label(self, variable: int) -> str:
        return self.quantities[variable].name

    def spelt(self, name: str | Reference | Component) -> str:
        """The dotted name of a variable that is given as an attribute, such as `tank.level`; a name as it is."""
        if isinstance(name, str):
            return name
        component = name.component if isinstance(name, Reference) else name
        if not isinstance(component, Component) or component not in self.paths:
            raise ModelError(f"{name!r:.60} is neither a name nor a variable of '{self.name}'.")
        return f"{self.paths[component]}.{name.name}" if isinstance(name, Reference) else self.paths[component]

    def find(self, name: str | Reference | Component, what: str = "variable", kinds: tuple[Kind, ...] = ()) -> int:
        """The variable of that name, which must be of one of `kinds` if any are given."""
        name = self.spelt(name)
        variable = self.names.get(name)
        if variable is not None and (not kinds or self.quantities[variable].kind in kinds):
            return variable
        if variable is not None:
            raise ModelError(f"'{name}' is no {what} of '{self.name}': {_NATURES[self.quantities[variable].kind]}.")
        choices = [self.label(each) for each in self.of_kind(*kinds)] if kinds else self.names
        raise ModelError(f"'{self.name}' has no {what} '{name}'. {nearest(name, choices)}")


_NATURES = dict.fromkeys(Kind, "the model works it out") | {
    Kind.PARAMETER: "it is a parameter",
    Kind.INPUT: "it is an input",
    Kind.FAULT: "it is a fault mode",
}


def distinct(equation: Equation) -> Equation:
    """The same equation with no variable named twice, so that terms which cancel are gone."""
    variables = equation.variables
    if len(set(variables)) == len(variables):
        return equation
    first: dict[int, int] = {}
    variant = equation.law.merged(tuple(first.setdefault(each, position) for position, each in enumerate(variables)))
    return equation._replace(law=variant.law, variables=variant.pick(variables))


def with_numbers(equation: Equation, values: dict[int, float]) -> Equation:
    """The same equation with numbers in place of the variables in `values`."""
    fixed = tuple((position, values[each]) for position, each in enumerate(equation.variables) if each in values)
    if not fixed:
        return equation
    variant = equation.law.fixed(fixed)
    return equation._replace(law=variant.law, variables=variant.pick(equation.variables))
