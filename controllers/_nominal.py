"""A model that runs inside a controller, and what it says of any value of the controlled variable."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence

import sympy

from bondgraph import Component, Variable
from bondgraph._language.signals import Reference, Value
from bondgraph._language.stating import state
from bondgraph._symbolic.functions import Expr, minimum, normalise, step, t
from bondgraph._symbolic.parser import symbol
from bondgraph.controllers._affine_model import AffineModel, U

_UNTIL = symbol("until")


class Nominal:
    """Adds the model's states to a controller in its `build`. They follow its own output, `until` a time."""

    def __init__(self, controller: Component, model: AffineModel, inputs: Sequence[Value], until: Value = None) -> None:
        self.model, self._controller = model, controller
        self._values: dict[str, Value] = {U.name: controller["output"], _UNTIL.name: until}
        self._values |= {each.name: signal for each, signal in zip(model.inputs, inputs)}
        self._clock = {} if until is None else {t: minimum(t, _UNTIL)}
        running = 1 if until is None else 1 - step(t - _UNTIL)
        for x in model.drift:
            controller.start(self._declare(x, f"nominal.{model.names[x]}"), model.starts[x])
        for unknowns, residuals in model.behind([*model.drift.values(), *model.direction.values()]).items():
            for z in unknowns:
                controller.start(self._declare(z, f"nominal.{z}"), model.starts[z], guess=True)
            self.impose(residuals)
        for x, drift in model.drift.items():
            rate = (drift + model.direction[x] * U).xreplace(self._clock)
            state(controller, symbol(f"der({x})"), running * rate, self._values)

    def _declare(self, unknown: Expr, name: str) -> Reference:
        declared = self._values[unknown.name] = self._controller.declare(name, Variable(None, "of its model"))
        return declared

    def unknown(self, name: str, guess: float | None = None) -> Expr:
        """A new variable of the controller."""
        new = symbol(f"v{len(self._values)}")
        declared = self._declare(new, name)
        if guess is not None:
            self._controller.start(declared, guess, guess=True)
        return new

    def known(self, signal: Value) -> Expr:
        new = symbol(f"v{len(self._values)}")
        self._values[new.name] = signal
        return new

    def signal(self, unknown: Expr) -> Value:
        return self._values[unknown.name]

    def impose(self, residuals: Iterable[Expr]) -> None:
        for each in residuals:
            state(self._controller, 0, each.xreplace(self._clock), self._values)


class Level:
    """The state at which the controlled variable has some value, reached from the nominal one by a dose of the input.

    A dose moves the states along the input's direction. Each method adds its equations, so call it once.
    """

    def __init__(self, nominal: Nominal, name: str, value: Value) -> None:
        model = nominal.model
        self._nominal, self._name, self._value = nominal, name, nominal.known(value)
        constraints = model.behind([model.output, *model.drift.values(), *model.direction.values()])
        self._residuals = [each for group in constraints.values() for each in group]
        implicit = [each for unknowns in constraints for each in unknowns]
        self._implicit = [each for each in implicit if each != model.output]
        if model.output not in implicit:
            self._residuals.append(model.output - self._value)
        self._dose = nominal.unknown(f"{name}.dose", 0.0)
        self._moved = {x: x + direction * self._dose for x, direction in model.direction.items()}
        self._moved |= {z: nominal.unknown(f"{name}.{z}", model.starts[z]) for z in self._implicit}
        self._moved |= {z: self._value for z in implicit if z == model.output}
        self._unknowns = [self._dose, *(self._moved[z] for z in self._implicit)]
        self._equations = [each.xreplace(self._moved) for each in self._residuals]
        nominal.impose(self._equations)
        self.dose = nominal.signal(self._dose)

    def holding(self) -> Value:
        """The input that keeps the controlled variable at this value."""
        nominal, model = self._nominal, self._nominal.model
        self._holding = nominal.unknown(f"{self._name}.holding")
        rates = {z: nominal.unknown(f"{self._name}.rate_{z}") for z in self._implicit}
        moving = {x: drift + model.direction[x] * self._holding for x, drift in model.drift.items()}
        equations = [_along(each, {t: 1, **moving, **rates}).xreplace(self._moved) for each in self._residuals]
        nominal.impose(equations)
        self._equations += equations
        self._unknowns += [self._holding, *rates.values()]
        return nominal.signal(self._holding)

    def capacity(self) -> Value:
        """The dose per unit of the controlled variable."""
        self._slopes = {each: self._nominal.unknown(f"{self._name}.slope_{k}") for k, each in enumerate(self._unknowns)}
        self._nominal.impose(_along(each, {self._value: 1, **self._slopes}) for each in self._equations)
        return self._nominal.signal(self._slopes[self._dose])

    def linearised(self) -> tuple[Value, Value]:
        """The capacity, and the change of the holding input per unit of the controlled variable."""
        self.holding()
        return self.capacity(), self._nominal.signal(self._slopes[self._holding])


def _along(expression: Expr, rates: Mapping[Expr, Expr]) -> Expr:
    """The rate of an expression, given those of its symbols."""
    present = expression.free_symbols
    return sympy.Add(*(normalise(expression.diff(each)) * rate for each, rate in rates.items() if each in present))
