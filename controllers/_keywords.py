"""The keywords that controllers and estimators key by the names of their model, and their signals."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from bondgraph import Component, ModelError, Parameter, SignalInput
from bondgraph._errors import listing, nearest
from bondgraph._graph.structure import Kind
from bondgraph._language.signals import Family, Formula, Named, Value
from bondgraph._language.statements import Trigger
from bondgraph._numeric.calls import Array
from bondgraph._numeric.interrupts import interruptible
from bondgraph._simulation.result import as_names
from bondgraph._symbolic.law import read_formula
from bondgraph.controllers._internal_model import GIVEN, InternalModel, Rebuilt

Signals: TypeAlias = Mapping[Any, Value] | Iterable[Any] | None
"""Names in the model, each read from the plant under the same name; or a mapping from those names to signals."""


class Designed(Rebuilt, Component):
    """A component that works out its method when it is made. Only its parameters can be changed afterwards."""

    @interruptible()
    def __post_init__(self) -> None:
        self._design()
        self._designed = True

    def _design(self) -> None:
        raise NotImplementedError

    if not TYPE_CHECKING:

        def __setattr__(self, name, value):
            if name in self._options and self.__dict__.get("_designed"):
                raise ModelError(
                    f"'{self._label}' was designed for the '{name}' that it was made with. Make a new one."
                )
            super().__setattr__(name, value)


class Keywords:
    """Reads the keywords of one component against its model."""

    def __init__(self, component: Component, model: InternalModel) -> None:
        self._component, self._model = component, model

    def names(self, keyword: str, given: Any, kinds: tuple[Kind, ...] = (), what: str = "variable") -> list[str]:
        """Dotted names, none of which stands for the same variable as another."""
        try:
            names = [self._model.name(each, kinds, what) for each in as_names(given)]
        except ModelError as error:
            raise ModelError(f"In '{keyword}' of {self._model.owner}: {error}") from None
        variables = [self._model.variable(name) for name in names]
        if twice := [name for name, variable in zip(names, variables) if variables.count(variable) > 1]:
            raise ModelError(f"'{keyword}' of {self._model.owner} names one variable twice: {listing(twice)}.")
        return names

    def mapping(self, keyword: str, kinds: tuple[Kind, ...] = (), what: str = "variable") -> dict[str, Value]:
        given = getattr(self._component, keyword)
        if given is not None and not isinstance(given, Mapping):
            raise ModelError(
                f"'{keyword}' of {self._model.owner} takes a mapping from names in the model to values, "
                f"not {given!r:.60}."
            )
        return dict(zip(self.names(keyword, given or (), kinds, what), (given or {}).values()))

    def numbers(self, keyword: str, *, difference: bool = False, **bounds: float) -> dict[str, float]:
        """A mapping to plain numbers, each in the unit of its name."""
        return {
            name: Parameter(self._model.unit(name), keyword, difference=difference, **bounds).checked(  # type: ignore[arg-type]
                value, f"'{keyword}' of '{name}'"
            )
            for name, value in self.mapping(keyword).items()
        }

    def measurements(self) -> dict[str, Value]:
        """By default, the sensors of the model."""
        found = self._signals("measurement", self._model.system.outputs, (Kind.UNKNOWN,), "measurable variable")
        if not found:
            raise ModelError(f"{self._model.owner} has no measurement. Name some, or give its model sensors.")
        return found

    def inputs(self, default: Sequence[str]) -> dict[str, Value]:
        return self._signals("inputs", default, (*GIVEN, Kind.DISCRETE), "input or parameter")

    def manipulated(self) -> list[str]:
        names = self.names("manipulated", self._component["manipulated"], (Kind.INPUT, Kind.PARAMETER), "input")
        if not names:
            raise ModelError(f"{self._model.owner} needs at least one manipulated input.")
        return names

    def among(self, keyword: str, names: Iterable[str], allowed: Iterable[str], what: str) -> None:
        """Refuse a name that is not one of those allowed."""
        allowed = list(allowed)
        for name in names:
            if name not in allowed:
                raise ModelError(
                    f"'{keyword}' of {self._model.owner} has '{name}', which is not {what}. {nearest(name, allowed)}"
                )

    def read(self, keyword: str, signals: Mapping[str, Value]) -> None:
        """Declare the signals as `keyword.name`. A measurement that is only named stays free for `connect`."""
        for name, signal in signals.items():
            key, free = f"{keyword}.{name}", keyword == "measurement" and isinstance(signal, str) and signal == name
            usual = Named(name) if free else None
            self._component.declare(key, SignalInput(self._model.si_unit(name), keyword, default=usual))
            if not free:
                self._component._assign(key, signal)
        setattr(self._component, keyword, Family(self._component, keyword))

    def offer(self, keyword: str, values: Mapping[str, Value]) -> None:
        """Declare the values as the parameters `keyword.name`, which a run can change and a signal can drive."""
        for name, value in values.items():
            if value is None:
                raise ModelError(f"'{keyword}' of {self._model.owner} has no value for '{name}'.")
            self._declare(keyword, name, self._model.unit(name))
            self._component._assign(f"{keyword}.{name}", value)
        setattr(self._component, keyword, Family(self._component, keyword))

    def in_si(self, keyword: str, names: Sequence[str]) -> dict[str, str]:
        """In `build`: the parameters that a signal drives, and that are so in SI, with the name that each is for."""
        driven = {f"{keyword}.{name}": name for name in names if self._component.driven(f"{keyword}.{name}")}
        for name in names:
            self._declare(
                keyword, name, self._model.si_unit(name) if name in driven.values() else self._model.unit(name)
            )
        return driven

    def _declare(self, keyword: str, name: str, unit: str | None) -> None:
        if keyword in ("setpoint", "low", "high"):
            declaration = Parameter(unit, keyword, default=None, input=keyword == "setpoint")
        elif keyword == "move_limit":
            declaration = Parameter(unit, keyword, default=None, at_least=0, difference=True)
        else:
            declaration = Parameter(None, keyword, default=None, at_least=0)
        self._component.declare(f"{keyword}.{name}", declaration)

    def _signals(self, keyword: str, default: Sequence[str], kinds: tuple[Kind, ...], what: str) -> dict[str, Value]:
        given = getattr(self._component, keyword)
        names = self.names(keyword, default if given is None else given, kinds, what)
        return dict(zip(names, given.values() if isinstance(given, Mapping) else names))


class Conversion:
    """Between SI, which signals are in, and the units of some names."""

    def __init__(self, model: InternalModel, names: Sequence[str]) -> None:
        self.factors = np.array([model.scale(name).factor for name in names])
        self._offsets = np.array([model.scale(name).offset for name in names])

    def from_si(self, values: Sequence[float] | Array) -> Array:
        result: Array = (np.array(values, float) - self._offsets) / self.factors
        return result

    def to_si(self, values: Array) -> Array:
        result: Array = values * self.factors + self._offsets
        return result


def count_of(value: object, what: str) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < 1:
        raise ModelError(f"{what} must be a whole number of at least 1, not {value!r:.60}.")
    return int(value)


def report(component: Component, condition: str, description: str) -> None:
    """Put `description` among the events of a run each time `condition` becomes true."""
    component._editable().statements.append(Trigger(description, Formula(read_formula(condition), {}, component)))
