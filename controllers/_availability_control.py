"""Heating and cooling that make an availability decay at a chosen rate."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csc_array

from bondgraph import Component, ModelError, Parameter, SteadyState, Variable
from bondgraph._errors import listing, warn
from bondgraph._language.signals import Family, Reference, Value
from bondgraph._numeric.calls import Array
from bondgraph._numeric.newton import Sensitivity, factorise
from bondgraph._simulation.result import as_names
from bondgraph._symbolic.law import read_formula
from bondgraph._units import scale_of
from bondgraph.controllers._availability import Availability, Terms
from bondgraph.controllers._keywords import Keywords, Signals
from bondgraph.controllers._stores import Store
from bondgraph.library._constants import declare_constants
from bondgraph.library._formulas import formula

_STEADY = 1e-4  # the share of a state by which a target may miss the steady state
_SINGULAR = 1e-3  # K: with no regularisation, an error below this counts as zero


class _Demand(NamedTuple):
    """A store asks for the heat flow `regular` + `singular`/`error` beyond that at the target's input.

    `error` is 1/T - 1/T_target, `unit` is what one kelvin adds to that, and `gain` is the heat flow per unit of input.
    """

    regular: int
    singular: int | None
    error: int
    unit: int
    gain: int


class AvailabilityController(Availability):
    """Sets the `manipulated` inputs of `model` so that the availability V of the stores that they heat decays.

        dV/dt = -gain * V                                by default
        dV/dt = -gain * volume * sum of errors**2        with `errors`

    V is the reduced availability, or with `reduced=False` the whole; see `Availability` for the other keywords.
    An input must heat its stores directly and linearly, as the temperature of a jacket or the power of a heater does.
    One that heats several meets the law for their sum; with `average`, it is the mean of what each would ask for.
    A component in `manipulated`, such as a jacket in zones, stands for all its inputs.

    `errors` takes a store, such as a cell, and returns signals: `lambda cell: [cell.temperature/10]`. Each counts from
    its value at the target. `schedule` multiplies the gain by an expression in the time t, the position x and its
    `constants`.

    All but the default law for one store divide by 1/T - 1/T_target. That is rounded off within `regularization`.
    `low` and `high` clip last. Neither they nor `average` keep the rate of decay. The model's other inputs are taken
    to be as at the target, except the `inputs` that it reads. The method is that of Zhou (2015).
    """

    manipulated: Any
    gain: Parameter = Parameter(None, "in 1/s; with errors, in W/(K m3)", at_least=0)
    reduced: bool = True
    errors: Callable[[Any], Iterable[Value]] | None = None
    schedule: str | None = None
    constants: Mapping[str, Value] | None = None
    average: bool = False
    regularization: Parameter = Parameter("K", "of the temperature error", default=0.1, at_least=0, difference=True)
    low: Parameter = Parameter(None, "least value of every input", default=None)
    high: Parameter = Parameter(None, "greatest value of every input", default=None)
    inputs: Signals = None

    @property
    def output(self) -> Family:
        """The command for each manipulated input. With only one, the controller also stands for it."""
        return Family(self, "output")

    @property
    def _output(self) -> str | None:
        return f"output.{self.manipulated[0]}" if len(self.manipulated) == 1 else None

    def _design(self) -> None:
        self._begin_design()
        model, keywords = self._model, Keywords(self, self._model)
        self.manipulated = [name for each in as_names(self.manipulated) for name in self._inputs_of(each)]
        self.manipulated, read = keywords.manipulated(), keywords.inputs(())
        if both := [name for name in read if model.variable(name) in map(model.variable, self.manipulated)]:
            raise ModelError(f"{model.owner} manipulates {listing(both)}, so that cannot be among the inputs it reads.")
        self._check_keywords()
        heated = self._heated()
        self._hold_target()
        terms = self._measure([store for stores in heated.values() for store in stores])
        self._command(heated, iter(self._demands(terms)))
        keywords.read("inputs", read)
        self._finish_design(read)
        self.errors = None  # a lambda would keep the model from being pickled

    def _inputs_of(self, given: Any) -> list[Any]:
        structure = self._model.structure
        if (name := structure.spelt(given)) in structure.names:
            return [name]
        inner = [each for each in map(structure.label, structure.inputs()) if each.startswith(f"{name}.")]
        return inner or [name]

    def _check_keywords(self) -> None:
        owner, units = self._model.owner, {self._model.unit(name) for name in self.manipulated}
        if self.errors is not None and not callable(self.errors):
            raise ModelError(f"The errors of {owner} are a function, such as lambda cell: [cell.temperature/10].")
        if self.schedule is not None and not isinstance(self.schedule, str):
            raise ModelError(f'The schedule of {owner} is a text in x and t, such as "exp(-x/2)".')
        constants = declare_constants(self, self.schedule or "1", self.constants, ("x", "t"))
        self._constants = {name: self._law.new(each) for name, each in constants.items()}
        self.declare("gain", Parameter("W/(K m3)" if self.errors else "1/s", "of the decay", at_least=0))
        limits = [name for name in ("low", "high") if self.given(name)]
        if limits and len(units) > 1:
            raise ModelError(f"The inputs of {owner} differ in their units, so they cannot share {listing(limits)}.")
        for name in limits:
            self.declare(name, Parameter(next(iter(units)), "a limit of every input", default=None))

    def _heated(self) -> dict[str, list[Store]]:
        """The stores that each input heats."""
        model, rates = self._model, self._model.structure.rates
        names = {model.variable(name): name for name in self.manipulated}
        states, stores = model.system._schedule.states, {each.content: each for each in self._all}
        heated: dict[str, list[Store]] = {name: [] for name in self.manipulated}
        for state, causes in zip(states, self._law.causes([rates[each] for each in states], names)):
            inputs, label = [names[each] for each in causes], model.structure.label(state)
            if inputs and state not in stores:
                raise ModelError(f"{model.owner} can only heat and cool, but '{inputs[0]}' acts on '{label}' directly.")
            if len(inputs) > 1:
                raise ModelError(f"{listing(inputs)} heat the same store, '{label}'. {model.owner} can set only one.")
            for name in inputs:
                heated[name].append(stores[state])
        chosen = {each.name for each in self._chosen([store for each in heated.values() for store in each])}
        heated = {name: [store for store in each if store.name in chosen] for name, each in heated.items()}
        if idle := [name for name, each in heated.items() if not each]:
            raise ModelError(f"{listing(idle)} heats none of the stores of {model.owner} directly.")
        return heated

    def _hold_target(self) -> None:
        """Find the inputs that come nearest to keeping the target steady, and object if they do not."""
        model, program, point = self._model, self._target.program, self._target.point
        variables = [model.variable(name) for name in self.manipulated]
        slots, pushes = [program.slots[each] for each in variables], program.vector(variables)
        sensitivity = Sensitivity(program, program.ode, pushes)
        gains, other = sensitivity.matrix(point), point.copy()
        other.p[slots] = 1.1 * other.p[slots] + 1
        if bent := np.flatnonzero(~np.isclose(gains, sensitivity.matrix(other), 1e-6, 0).all(axis=0)).tolist():
            raise ModelError(f"{model.owner} needs a heat flow that is linear in '{self.manipulated[bent[0]]}'.")
        if idle := np.flatnonzero(~gains.any(axis=0)).tolist():
            raise ModelError(f"'{self.manipulated[idle[0]]}' gives no heat at the target of {model.owner}.")
        point.p[slots] -= program.rates(point) @ gains / (gains**2).sum(axis=0)
        model.system._form.engine().settle(point)
        misses = self._misses(program.rates(point))
        if misses.max() > _STEADY:
            name = model.structure.label(program.schedule.states[int(misses.argmax())])
            message = (
                f"The target of {model.owner} is no steady state of its model: with the best values of "
                f"{listing(self.manipulated)}, '{name}' would still change."
            )
            if not isinstance(self.target, SteadyState):
                raise ModelError(f"{message} Take the target from steady_state().")
            warn(f"{message} An offset will remain.")

    def _misses(self, rates: Array) -> Array:
        """How far Newton's method would move each state from the target, as a share of its size."""
        program, point = self._target.program, self._target.point
        slopes = Sensitivity(program, program.ode, program.x).matrix(point)
        shift = 1e-12 * np.abs(slopes.diagonal()).max() or 1e-12  # so that what is conserved stays put
        solve = factorise(csc_array(slopes - shift * np.eye(len(rates))))
        units = np.array([str(self._model.structure.quantities[each].unit) for each in program.schedule.states])
        largest = {unit: np.abs(point.x[units == unit]).max() for unit in set(units)}
        sizes = self._model._unit_sizes + [largest[unit] for unit in units]
        return np.asarray(np.abs(solve(rates) if solve else rates) / sizes)

    # The law

    def _demands(self, terms: list[Terms]) -> list[_Demand]:
        law, model, rates = self._law, self._model, self._model.structure.rates
        if not self.reduced and (unknown := [each.store.name for each in terms if each.mixing is None]):
            raise ModelError(f"The entropy of {listing(unknown)} is unknown, so only the reduced availability is.")
        motion = {state: rates[state] for state in model.system._schedule.states}
        warming = law.derivatives([each.store.temperature for each in terms], motion)
        growth = law.derivatives([each.capacity for each in terms], motion)
        drift = [None] * len(terms) if self.reduced else law.derivatives([each.mixing or 0 for each in terms], motion)
        inputs = {model.variable(name): law.constant(1.0) for name in self.manipulated}
        gains = law.derivatives([rates[each.store.content] for each in terms], inputs)
        gain, squares = law.new(self.gain), self._squares(terms)
        demands = []
        for k, (store, target, capacity, shortfall, _, mixing) in enumerate(terms):
            T, K = store.temperature, self._scheduled(gain, store)
            regular = law.formula(
                "-c*warming - (growth + K*c)*T*psi",
                c=capacity,
                warming=warming[k],
                growth=growth[k],
                K=None if squares else K,
                T=T,
                psi=shortfall,
            )
            rest = squares[k] if squares else None if self.reduced else mixing
            demands.append(
                _Demand(
                    regular,
                    None if rest is None else law.formula("K*rest + drift", K=K, rest=rest, drift=drift[k]),
                    law.formula("(target - T)/(T*target)", T=T, target=target),
                    law.formula("1/target**2", target=target),
                    law.formula("g*T" if store.entropic else "g", g=gains[k], T=T),
                )
            )
        return demands

    def _scheduled(self, gain: int, store: Store) -> int:
        if self.schedule is None:
            return gain
        position = self._own(store, "position")
        if position is None and "x" in read_formula(self.schedule).names:
            raise ModelError(f"The schedule of {self._model.owner} uses x, but '{store.name}' has no position.")
        return self._law.formula("a*b", a=gain, b=self._law.formula(self.schedule, x=position, **self._constants))

    def _squares(self, terms: list[Terms]) -> list[int]:
        """For each store, its volume times the sum of its squared errors."""
        if self.errors is None:
            return []
        law, errors = self._law, [as_names(self.errors(each.store.component)) for each in terms]
        if not all(errors):
            raise ModelError(f"The errors of {self._model.owner} must give at least one signal for each store.")
        signals = [law.of(each) for listed in errors for each in listed]
        squares = (law.formula("(a - b)**2", a=a, b=b) for a, b in zip(signals, self._at_target(signals)))
        volumes = [self._own(each.store, "volume") or law.constant(1.0) for each in terms]
        sums = [law.sum([next(squares) for _ in listed]) for listed in errors]
        return [law.formula("V*Q", V=V, Q=Q) for V, Q in zip(volumes, sums)]

    def _solved(self, usual: int, demands: list[_Demand], width: int) -> tuple[int, list[int]]:
        """The input that meets the demands of its stores, and the temperature errors that it is divided by.

        In the model that the controller holds, the input stays `usual`.
        """
        law = self._law

        def each_of(text: str) -> list[int]:
            return [law.formula(text, width=width, **each._asdict()) for each in demands]

        if len(demands) > 1 and not self.average:
            N, W, U = (law.sum(each_of(text)) for text in ("regular*error + singular", "gain*error", "gain*unit"))
            command = law.formula("u + N*W/(W**2 + (width*U)**2)", u=usual, N=N, W=W, U=U, width=width)
            return command, [law.formula("abs(W/U)", W=W, U=U)]
        divides = demands[0].singular is not None
        asked = each_of("(regular + singular*error/(error**2 + (width*unit)**2))/gain" if divides else "regular/gain")
        command = law.formula(f"u + asked/{len(asked)}", u=usual, asked=law.sum(asked))
        return command, each_of("abs(error/unit)") if divides else []

    def _command(self, heated: dict[str, list[Store]], demands: Iterator[_Demand]) -> None:
        """Declare the outputs, and the least of all divisors and of all temperatures: one watch each then serves."""
        model, law = self._model, self._law
        # The floor lets the solver step up to a singularity, at which the run is then stopped.
        width = law.formula(f"max(width, {_SINGULAR / 10})", width=law.new(self.regularization))
        self._scale = model.scale(self.manipulated[0])
        divisors, temperatures = [], []
        for name, stores in heated.items():
            demand, errors = self._solved(model.variable(name), [next(demands) for _ in stores], width)
            self._offer(demand, self.declare(f"demand.{name}", Variable(model.unit(name), "the command, unlimited")))
            self.declare(f"output.{name}", Variable(model.unit(name), "the command", logged=True))
            divisors += errors
            if (scale := model.scale(name)).si == scale_of("K").si:
                temperatures.append(law.formula(f"{scale.factor!r}*u + {scale.offset!r}", u=demand))
        for name, terms in (("least_error", divisors), ("least_demand", temperatures)):
            if terms:
                self._offer(law.least(terms), self.declare(name, Variable("K", "the least of its kind")))

    def build(self) -> None:
        super().build()
        limits = self.add("limits", Component())
        for name in self.manipulated:
            command: Value = Reference(self, f"demand.{name}")
            for limit, function in (("low", "max"), ("high", "min")):
                command = formula(f"{function}(a, b)", a=command, b=self[limit]) if self.given(limit) else command
            limits.equation("a = b", a=self.output[name], b=command)
        if self.given("low") and self.given("high"):
            self.require("low <= high", "its low limit is above its high one.")
        if "least_error" in self._extra:
            message = "its law divides by an error in temperature that has vanished. Give it a regularization."
            self.require(f"regularization > 0 or least_error > {_SINGULAR}", message)
        if "least_demand" in self._extra:
            scale = self._scale
            limited = f" or {scale.factor!r}*low + {scale.offset!r} > 0" * self.given("low")
            message = "it asks for a temperature of 0 K or below. Give it a low limit, or less gain."
            self.expect(f"least_demand > 0{limited}", message)
