"""The model that a user composes."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, TypeVar

from bondgraph._errors import ModelError, nearest
from bondgraph._graph.flatten import flatten
from bondgraph._io.markup import escaped
from bondgraph._language.component import Component, UnknownAttribute, as_signal
from bondgraph._language.connections import Terminal
from bondgraph._language.ports import Port
from bondgraph._language.signals import Reference
from bondgraph._system import System

Exposed = TypeVar("Exposed")


class Model(Component):
    """A plant, or a part of one: components, joined by `connect`. With exposed ports it is a component too."""

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any: ...

    def __init__(self, name: str = "model") -> None:
        self._begin()
        self._label = self.name = str(name)
        self._exposed: dict[str, Any] = {}

    def expose(self, name: str, inner: Exposed) -> Exposed:
        """Offer a port, a junction or a variable of one of the parts as the model's own attribute `name`.

        `connect` takes those named "inlet" and "outlet" when it is given the whole model.
        """
        if name in self._exposed or hasattr(Model, name) or not str(name).isidentifier():
            raise ModelError(f"'{self._label}' cannot expose anything as '{name}'. Choose another name.")
        exposed = inner if isinstance(inner, Port | Terminal) else as_signal(inner, f"'{self._label}.{name}'")
        if not isinstance(exposed, Port | Terminal | Reference):
            raise ModelError(f"'{self._label}.{name}' must be a port, a junction or a variable, not {inner!r:.60}.")
        self._exposed[name] = exposed
        return inner

    def compile(self) -> System:
        """Check the model, assign causality, and derive its equations."""
        return System(self)

    def _repr_html_(self) -> str:
        """Its flowsheet; or, while it is unfinished, what it still lacks."""
        from bondgraph._drawing.flowsheet import flowsheet
        from bondgraph._drawing.notebook import figure_html

        try:
            return figure_html(flowsheet(flatten(self).hierarchy), "")
        except ModelError as error:
            return f"<pre>{escaped(f'{self.name} cannot be drawn yet: {error}')}</pre>"

    def _lookup(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        found = self._exposed.get(name, self._body.parts.get(name))
        if found is None:
            choices = [*self._body.parts, *self._exposed]
            raise UnknownAttribute(f"'{self._label}' has no '{name}'. {nearest(name, choices)}")
        return found

    def _offered(self) -> dict[str, Any]:
        return {name: each for name, each in self._exposed.items() if not isinstance(each, Reference)}
