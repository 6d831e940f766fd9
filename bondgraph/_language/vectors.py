"""Vector bonds. They are expanded into scalar ones, so every rule of causality applies to them unchanged."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, ClassVar

from bondgraph._errors import ModelError
from bondgraph._language.component import Component
from bondgraph._language.connections import Terminal
from bondgraph._language.elements import GY, TF, Element, One, Zero
from bondgraph._language.fields import as_matrix
from bondgraph._language.signals import Value


class Vector(Component, Terminal):
    """Elements side by side, named 1 to n. A bond to it is a vector bond: one bond to each of them.

    `Vector(Zero() for _ in range(3))` is a vector 0-junction. A field of n ports takes a vector bond of that size.
    """

    def __init__(self, elements: Iterable[Element]) -> None:
        self._begin()
        self.elements = list(elements) if isinstance(elements, Iterable) else []
        if not self.elements or not all(isinstance(element, Element) for element in self.elements):
            raise ModelError("Vector takes a list of one or more elements, as in Vector([Zero(), Zero()]).")
        for number, element in enumerate(self.elements, 1):
            self.add(str(number), element)

    def __getitem__(self, number: int | str) -> Any:
        """An element by its number, counted from 1."""
        return super().__getitem__(str(number))

    def _terminals(self, outward: bool) -> list[Any]:
        return [self]


class _MatrixCoupling(Component):
    _scalar: ClassVar[type[TF | GY]]
    _far_junction: ClassVar[type[Zero | One]]

    def _couple(self, rows: Any) -> None:
        self._begin()
        matrix: list[list[Value]] = as_matrix(rows, type(self).__name__)
        self._near = self.add("port1", Vector(One() for _ in matrix))
        self._far = self.add("port2", Vector(self._far_junction() for _ in matrix[0]))
        for i, row in enumerate(matrix, 1):
            for j, entry in enumerate(row, 1):
                if not (isinstance(entry, int | float) and entry == 0):
                    self.connect(self._near[i], self.add(f"m{i}_{j}", self._scalar(entry)), self._far[j])

    def _terminals(self, outward: bool) -> list[Any]:
        return [self._far if outward else self._near]


class MatrixTF(_MatrixCoupling):
    """Vector transformer: e1 = M e2 and f2 = M' f1. M has a row per bond in and a column per bond out.

    An entry is a number, a signal or a law "m = ...". Entries of zero are left out; the others are "m1_2.value".
    """

    _scalar = TF
    _far_junction = Zero

    def __init__(self, matrix: Any) -> None:
        self._couple(matrix)


class MatrixGY(_MatrixCoupling):
    """Vector gyrator: e1 = G f2 and e2 = G' f1, with G as for `MatrixTF`."""

    _scalar = GY
    _far_junction = One

    def __init__(self, matrix: Any) -> None:
        self._couple(matrix)
