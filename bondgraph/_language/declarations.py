"""What a component class declares: parameters, variables, states and fault modes."""

from __future__ import annotations

import inspect
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Self, overload

from bondgraph._errors import ModelError
from bondgraph._language.signals import Family, Reference, Value
from bondgraph._units import number

if TYPE_CHECKING:
    from bondgraph._language.component import Component

REQUIRED: Any = inspect.Parameter.empty


class Declaration:
    """A named quantity of a component, with its unit, meaning and bounds. A unit of None means any."""

    is_keyword: ClassVar[bool] = False
    default: Any = None
    difference = False
    discrete = False
    logged = False
    like: str | None = None

    def __init__(
        self,
        unit: str | None,
        description: str,
        above: float | None = None,
        at_least: float | None = None,
        at_most: float | None = None,
    ) -> None:
        self.unit = unit
        self.description = description
        self.above, self.at_least, self.at_most = above, at_least, at_most
        self.name = ""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    @overload
    def __get__(self, component: None, owner: type) -> Self: ...
    @overload
    def __get__(self, component: Component, owner: type) -> Reference: ...
    def __get__(self, component: Component | None, owner: type) -> Self | Reference:
        return self if component is None else Reference(component, self.name)

    def __set__(self, component: Component, value: Value) -> None:
        component._assign(self.name, value)

    def checked(self, value: object, what: str) -> float:
        """`value` as a number in the declared unit, within the declared bounds."""
        result = number(value, self.unit, what, difference=self.difference)
        if self.above is not None and result <= self.above:
            bound = f"above {self.above:g}"
        elif self.at_least is not None and result < self.at_least:
            bound = f"at least {self.at_least:g}"
        elif self.at_most is not None and result > self.at_most:
            bound = f"at most {self.at_most:g}"
        else:
            return result
        raise ModelError(f"{what} must be {bound}{f' {self.unit}' if self.unit else ''}, not {result:g}.")


class Parameter(Declaration):
    """A number that the component's user gives by keyword, or drives with a signal.

    With `input`, it is one of the model's inputs unless a signal drives it. With a default of None it is optional.
    With `difference`, a quantity's zero point is ignored: "2 degC" is 2 K. With `like`, the name of another
    of the component's variables, it has the unit of that one, or of what that one drives. A gain is like a product or
    quotient of such names and `t`: "output/measurement/t".
    """

    is_keyword = True

    def __init__(
        self,
        unit: str | None,
        description: str,
        *,
        default: Any = REQUIRED,
        above: float | None = None,
        at_least: float | None = None,
        at_most: float | None = None,
        input: bool = False,
        difference: bool = False,
        like: str | None = None,
    ) -> None:
        super().__init__(unit, description, above, at_least, at_most)
        self.default = default
        self.input = input
        self.like = like
        self.difference = difference


class SignalInput(Parameter):
    """A parameter that a signal must drive: by keyword, or later through `connect`."""

    def __init__(self, unit: str | None, description: str, *, default: Any = None) -> None:
        super().__init__(unit, description, default=default)


class Variable(Declaration):
    """A quantity that the component's equations determine. With `logged`, a plant would record it.

    With `discrete`, it holds its value between the events that `Component.when` and `Component.every` declare.
    """

    def __init__(self, unit: str | None, description: str, *, discrete: bool = False, logged: bool = False) -> None:
        super().__init__(unit, description)
        self.discrete = discrete
        self.logged = logged


class State(Declaration):
    """A variable whose start value is given by the keyword of the same name. See `Variable` and `Parameter`."""

    is_keyword = True

    def __init__(
        self,
        unit: str | None,
        description: str,
        *,
        default: Any = REQUIRED,
        above: float | None = None,
        at_least: float | None = None,
        at_most: float | None = None,
        discrete: bool = False,
        logged: bool = False,
        like: str | None = None,
    ) -> None:
        super().__init__(unit, description, above, at_least, at_most)
        self.default = default
        self.like = like
        self.discrete = discrete
        self.logged = logged


class FaultMode(Declaration):
    """A way in which the component fails. Its laws use it as a number that is zero while the component is healthy."""

    difference = True

    def __init__(
        self, description: str, *, unit: str | None = None, at_least: float | None = None, at_most: float | None = None
    ) -> None:
        super().__init__(unit, description, None, at_least, at_most)


class Latch(Declaration):
    """What a fault mode remembers, such as where a command stuck. Events set it, and no healthy law depends on it."""

    discrete = True


class Each:
    """A parameter or state that exists once per key, such as a species. Its keyword takes a mapping."""

    def __init__(self, member: Declaration, *, default: Any = None) -> None:
        self.member = member
        self.name = ""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    @overload
    def __get__(self, component: None, owner: type) -> Self: ...
    @overload
    def __get__(self, component: Component, owner: type) -> Family: ...
    def __get__(self, component: Component | None, owner: type) -> Self | Family:
        return self if component is None else Family(component, self.name)

    def __set__(self, component: Component, values: Mapping[Any, Value] | None) -> None:
        if values is not None and not isinstance(values, Mapping):
            raise ModelError(f'{component._label}.{self.name} takes a mapping, such as {{"A": 1.0}}, not {values!r}.')
        for key, value in (values or {}).items():
            component._assign(f"{self.name}.{key}", value)
