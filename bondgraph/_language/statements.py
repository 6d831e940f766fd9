"""What the body of a component records, for the compiler to read."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from typing import TYPE_CHECKING, Any, NamedTuple

from bondgraph._language.signals import Formula, Reference, Value
from bondgraph._symbolic.law import Law

if TYPE_CHECKING:
    from bondgraph._language.component import Component


class Role(IntEnum):
    """What an equation expresses. Diagnosis uses them in this order, so the later ones become its residuals."""

    SENSOR = 0
    DEFINITION = 1
    STORE = 2
    SOURCE = 3
    RESISTANCE = 4
    BALANCE = 5


@dataclass(frozen=True, slots=True)
class Relation:
    """A law. Its names are those in `bindings`, or else the component's own."""

    law: Law
    bindings: Mapping[str, Value]
    role: Role
    invertible: bool = True


class Sample(dict[str, float]):
    """What a sampled component's step sees: its parameters, signals and variables by name.

    `time` is the sampling instant. `memory` is empty at the start of each run and is kept from step to step.
    """

    def __init__(self, time: float, values: Mapping[str, float], memory: dict[str, Any]) -> None:
        super().__init__(values)
        self.time = time
        self.memory = memory


Step = Callable[[Sample], Mapping[str, float]]


@dataclass(frozen=True, slots=True)
class Trigger:
    """Something that happens when `condition` becomes true, or once per `period`."""

    description: str
    condition: Formula | None = None
    period: Value = None
    assignments: tuple[tuple[Reference, Formula], ...] = ()
    step: Step | None = None
    stop: bool = False
    fail: bool = False
    warn: bool = False


class Reading(NamedTuple):
    """The signals that `owner` traces, up to an output `time`: a column for each, and the last row at that time."""

    owner: str
    time: float
    rows: Any


Reader = Callable[[Reading], Any]


@dataclass(frozen=True, slots=True)
class Tracing:
    """Signals from which `reader` makes a distribution. To `keep` them is to have their past, whatever the outputs."""

    signals: tuple[Value, ...]
    reader: Reader
    keep: bool


@dataclass(frozen=True, slots=True)
class Transport:
    """`output` is what `signal` was when `clock` stood `length` lower."""

    output: Reference
    signal: Value
    length: Value
    clock: Value
    initial: Value
    slope: Value
    layers: tuple[tuple[Value, Value, Value], ...] = ()


@dataclass(frozen=True, slots=True)
class Start:
    """A start value that the component works out."""

    name: str
    value: Value


@dataclass(frozen=True, slots=True)
class Guess:
    """Where the search for a variable begins, if it takes a numerical solve."""

    variable: Reference
    value: Value


Statement = Relation | Trigger | Tracing | Transport | Start | Guess


@dataclass(slots=True)
class Body:
    """The inside of a component. A link is a bond or a bundle of bonds; a drive is a signal and what it sets."""

    parts: dict[str, Component] = field(default_factory=dict)
    links: list[tuple[Any, Any]] = field(default_factory=list)
    drives: list[tuple[Value, Reference]] = field(default_factory=list)
    statements: list[Statement] = field(default_factory=list)

    def copy(self) -> Body:
        return Body(dict(self.parts), list(self.links), list(self.drives), list(self.statements))
