"""Signals: the variables of components, and formulas of them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

from bondgraph._errors import ModelError
from bondgraph._symbolic.law import Law, read_formula

if TYPE_CHECKING:
    from bondgraph._language.component import Component

Value = Any
"""A number, a quantity with a unit, a signal, a component that stands for its output, or an expression in `t`."""


class Arithmetic:
    """The operators of a signal, and of a component that stands for one."""

    __slots__ = ()
    __array_ufunc__ = None  # so that a numpy number on the left defers to the methods below

    def _combine(self, text: str, other: Value) -> Signal:
        return Formula(read_formula(text), {"a": self, "b": other})

    def __add__(self, other: Value) -> Signal:
        return self._combine("a + b", other)

    def __sub__(self, other: Value) -> Signal:
        return self._combine("a - b", other)

    def __rsub__(self, other: Value) -> Signal:
        return self._combine("b - a", other)

    def __mul__(self, other: Value) -> Signal:
        return self._combine("a*b", other)

    def __truediv__(self, other: Value) -> Signal:
        return self._combine("a/b", other)

    def __rtruediv__(self, other: Value) -> Signal:
        return self._combine("b/a", other)

    def __pow__(self, other: Value) -> Signal:
        return self._combine("a**b", other)

    def __neg__(self) -> Signal:
        return Formula(read_formula("-a"), {"a": self})

    __radd__ = __add__
    __rmul__ = __mul__


class Signal(Arithmetic):
    """A value that varies in a run. It can be read by a sensor, drive a parameter, and be combined by + - * / **."""

    __slots__ = ()

    def __bool__(self) -> bool:
        raise ModelError(f"{self!r} has no value until the model runs. Put the condition in a law, with where().")


class Reference(Signal):
    """A variable, parameter or fault mode of one component."""

    __slots__ = ("component", "name")

    def __init__(self, component: Component, name: str) -> None:
        self.component = component
        self.name = name

    def __repr__(self) -> str:
        return f"{self.component._label}.{self.name}"


class Named(Signal):
    """A variable given by its dotted name, relative to the model that holds the component that reads it."""

    __slots__ = ("name",)

    def __init__(self, name: str) -> None:
        self.name = name

    def __repr__(self) -> str:
        return self.name


class Formula(Signal):
    """An expression of other signals. Names that `bindings` lacks are those of the component `scope`."""

    __slots__ = ("bindings", "law", "scope")

    def __init__(self, law: Law, bindings: Mapping[str, Value], scope: Component | None = None) -> None:
        self.law = law
        self.bindings = bindings
        self.scope = scope

    def __repr__(self) -> str:
        return "a formula"


class Family:
    """The members of a declaration that exists once per key, as in `tank.concentration["A"]`."""

    def __init__(self, component: Component, name: str) -> None:
        self._component = component
        self._name = name

    def __getitem__(self, key: object) -> Reference:
        return Reference(self._component, f"{self._name}.{key}")

    def __iter__(self) -> Iterator[str]:
        """The keys that were given a value."""
        prefix = f"{self._name}."
        return (name.removeprefix(prefix) for name in self._component._values if name.startswith(prefix))

    def __repr__(self) -> str:
        return f"{self._component._label}.{self._name}"
