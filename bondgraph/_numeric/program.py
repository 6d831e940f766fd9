"""Sorted equations as CasADi expressions: dx/dt = ode(t, x, z, p) and 0 = alg(t, x, z, p)."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property

import casadi as ca
import numpy as np

from bondgraph._equations.matching import Block
from bondgraph._equations.schedule import Schedule, explicit, linear_rows
from bondgraph._equations.tearing import tear
from bondgraph._errors import ModelError, listing
from bondgraph._graph.collection import without_collection
from bondgraph._graph.structure import TIME, Delay, Equation, Kind
from bondgraph._language.statements import Role
from bondgraph._numeric import elimination
from bondgraph._numeric.calls import Array, Call, MatrixCall, column
from bondgraph._numeric.operations import PLAIN, SX, Switching
from bondgraph._symbolic.evaluation import evaluator
from bondgraph._symbolic.functions import Expr, normalise, t
from bondgraph._symbolic.law import Term

_LONG_ROW = 20

PIECE_DEGREE = 9
"""A delayed signal is, at any one time, a Chebyshev series of this degree in its clock."""


class Program:
    """The CasADi form of a schedule.

    `p` holds all that is constant between events: first the parameters, then from `first_held` on the inputs, faults,
    discrete states, pieces of history and modes. `slots` gives the place in `p` of each variable there. The inputs
    in `driven` are expressions in time instead. Without `events`, jumps stay in the expressions.
    """

    @without_collection()
    def __init__(self, schedule: Schedule, driven: Mapping[int, Expr] | None = None, *, events: bool = True) -> None:
        self.schedule = schedule
        self.structure = structure = schedule.structure
        self.switching = Switching()
        self._operations = self.switching.operations if events else PLAIN
        self._calls: dict[tuple[int, ...], Call] = {}
        self.values: list[SX] = [None] * len(structure.quantities)
        self.t = self.values[TIME] = ca.SX.sym("t")
        self.x = self._symbols("x", schedule.states)
        for variable in structure.of_kind(Kind.CONSTANT):
            self.values[variable] = ca.SX(structure.quantities[variable].value)
        for variable, expression in (driven or {}).items():
            self._drive(variable, expression)

        parameters = structure.of_kind(Kind.PARAMETER)
        held = [
            each
            for each in structure.of_kind(Kind.INPUT, Kind.FAULT, Kind.DISCRETE, Kind.PROBE)
            if self.values[each] is None
        ]
        self.slots = {variable: slot for slot, variable in enumerate(parameters + held)}
        self.first_held = len(parameters)
        plain = self._symbols("p", parameters + held)
        self.pieces = [ca.SX.sym(f"piece_{k}", PIECE_DEGREE + 4) for k in range(len(structure.delays))]
        self._delayed = {delay.output: (delay, piece) for delay, piece in zip(structure.delays, self.pieces)}

        self.implicit: list[int] = []
        self.constraints: list[Equation] = []
        self.guards: set[int] = set()  # the modes that only tell whether a requirement holds
        self.compound_guards: dict[int, range] = {}  # by the variable that tells so, where there are several
        residuals: list[SX] = []
        self._lower_all(residuals)
        self.z = column(self.values[each] for each in self.implicit)
        self.alg = column(residuals)
        self.ode = self.vector(structure.rates[state] for state in schedule.states)
        self.modes = self.switching.modes
        self.p = column([plain, *self.pieces, *(mode.symbol for mode in self.modes)])
        self.mode_slots = slice(self.p.numel() - len(self.modes), self.p.numel())
        self.defaults: Array = np.zeros(self.p.numel())
        self.defaults[: len(self.slots)] = [structure.quantities[each].value for each in self.slots]

    def piece_slots(self, number: int) -> slice:
        """Where delay `number` has its series, then the middle, half width and end of the clock's range."""
        start = len(self.slots) + number * (PIECE_DEGREE + 4)
        return slice(start, start + PIECE_DEGREE + 4)

    def vector(self, variables: Iterable[int]) -> SX:
        return column(self.values[each] for each in variables)

    def call(self, expression: SX) -> Call:
        return Call(ca.Function("values", [self.t, self.x, self.z, self.p], [expression]))

    def jacobian(self, expression: SX, symbols: SX) -> MatrixCall:
        return MatrixCall(ca.Function("slopes", [self.t, self.x, self.z, self.p], [ca.jacobian(expression, symbols)]))

    def reader(self, variables: Iterable[int]) -> Call:
        """A function that gives those variables."""
        key = tuple(variables)
        if key not in self._calls:
            self._calls[key] = self.call(self.vector(key))
        return self._calls[key]

    @cached_property
    def rates(self) -> Call:
        return self.call(self.ode)

    @cached_property
    def residuals(self) -> Call:
        return self.call(self.alg)

    @cached_property
    def residual_slopes(self) -> MatrixCall:
        return self.jacobian(self.alg, self.z)

    @cached_property
    def shunts(self) -> tuple[Call, MatrixCall]:
        """What a unit of linear loss in each resistance of a loop would take from the residuals, and its slopes."""
        terms = []
        for law, variables, _, role, *_ in self.constraints:
            other = {"e": "f", "f": "e"}.get("" if law.output is None else law.names[law.output])
            lossy = role is Role.RESISTANCE and other in law.names
            terms.append(self.values[variables[law.names.index(str(other))]] if lossy else ca.SX(0))
        return self.call(column(terms)), self.jacobian(column(terms), self.z)

    @cached_property
    def mode_updates(self) -> Call:
        return self.call(column(mode.update for mode in self.modes))

    def _symbols(self, name: str, variables: Sequence[int]) -> SX:
        symbols = ca.SX.sym(name, len(variables))
        for variable, entry in zip(variables, ca.vertsplit(symbols)):
            self.values[variable] = entry
        return symbols

    def _drive(self, variable: int | None, expression: Expr) -> None:
        while variable is not None:
            self.switching.owner = self.structure.label(variable)
            self.values[variable] = ca.SX(evaluator(expression, [t])([self.t], self._operations))
            variable, expression = self.structure.rates.get(variable), normalise(expression.diff(t))

    def _lower_all(self, residuals: list[SX]) -> None:
        blocks = self.schedule.blocks
        if self._delayed:
            needed = [each for delay in self.structure.delays for each in (delay.clock, delay.length)]
            if any(each in self._delayed for each in self.schedule.needs(needed)):
                raise ModelError("The length and the clock of a delay cannot be delayed signals themselves.")
            early = dict.fromkeys(self.schedule.blocks_for(needed))
            for block in early:
                self._lower(block, residuals)
            for output, (delay, piece) in self._delayed.items():
                self.values[output] = _series(piece, self.position(delay))
            blocks = [block for block in blocks if block not in early]
        guards = {rule.condition for rule in self.structure.rules if rule.fail or rule.warn}
        for block in blocks:
            before = len(self.switching.modes)
            self._lower(block, residuals)
            if block.unknowns[0] in guards:
                self.guards.update(added := range(before, len(self.switching.modes)))
                if len(added) > 1:
                    self.compound_guards[block.unknowns[0]] = added

    def position(self, delay: Delay) -> SX:
        """What the clock of a delay read when that which is now leaving entered."""
        return self.values[delay.clock] - self.values[delay.length]

    def _evaluate(self, term: Term, equation: Equation) -> SX:
        self.switching.owner = equation.owner
        values = self.values
        return term.evaluate(
            [values[each] for each in equation.variables], PLAIN if equation.sampled else self._operations
        )

    def _lower(self, block: Block, residuals: list[SX]) -> None:
        equations = self.structure.equations
        if term := explicit(equations, block):
            value = self._evaluate(term, equations[block.equations[0]])
            self.values[block.unknowns[0]] = ca.SX(value) if isinstance(value, float) else value
        elif _is_small(equations, block) and (rows := linear_rows(equations, block)):
            lowered = [
                {key: self._evaluate(term, equation) for key, term in (coefficients | {elimination.REST: rest}).items()}
                for equation, coefficients, rest in rows
            ]
            try:
                solution = elimination.eliminate(lowered)
            except ZeroDivisionError:
                raise ModelError(f"The loop through {listing(row[0].owner for row in rows)} is singular.") from None
            for unknown, value in solution.items():
                self.values[unknown] = ca.SX(value)
        elif torn := tear(equations, block, self.structure.guesses):
            self._leave_implicit(torn.outer, residuals, torn.inner)
        else:
            self._leave_implicit(_sparse_order(equations, block), residuals)

    def _leave_implicit(self, block: Block, residuals: list[SX], inner: Sequence[Block] = ()) -> None:
        for unknown in block.unknowns:
            self.values[unknown] = ca.SX.sym(f"z_{len(self.implicit)}")
            self.implicit.append(unknown)
        for each in inner:
            self._lower(each, residuals)
        for equation in (self.structure.equations[number] for number in block.equations):
            self.constraints.append(equation)
            # A long balance is scaled down so that it is not taken as a pivot, which would fill the factors.
            weight = 1.0 if len(equation.variables) < _LONG_ROW else 1e-6
            residuals.append(weight * self._evaluate(equation.law.smoothed, equation))


def _is_small(equations: list[Equation], block: Block) -> bool:
    """Whether a loop is worth eliminating. A junction that only passes a flow on adds next to nothing to that."""
    if len(block.equations) > 10 * elimination.LARGEST:
        return False
    unknowns = set(block.unknowns)
    members = (equations[number] for number in block.equations)
    passing = sum(
        each.role in (Role.BALANCE, Role.DEFINITION) and len(unknowns.intersection(each.variables)) <= 2
        for each in members
    )
    return len(block.equations) - passing <= elimination.LARGEST


def _sparse_order(equations: list[Equation], block: Block) -> Block:
    """The block in an order of minimum degree, since the integrator's factorisation takes the order as it comes."""
    place = {unknown: k for k, unknown in enumerate(block.unknowns)}
    pairs = [
        (k, place[each])
        for k, number in enumerate(block.equations)
        for each in equations[number].variables
        if each in place
    ]
    pattern = ca.Sparsity.triplet(len(place), len(place), *map(list, zip(*pairs)))
    order = (pattern + pattern.T).amd()
    return Block(tuple(block.equations[k] for k in order), tuple(block.unknowns[k] for k in order))


def _series(piece: SX, position: SX) -> SX:
    """Clenshaw's sum. Past the end of its piece the series is held, until the event there loads the next."""
    *coefficients, middle, half, _ = ca.vertsplit(piece)
    s = ca.fmin(ca.fmax((position - middle) / half, -1), 1)
    later, latest = 0, 0
    for coefficient in reversed(coefficients[1:]):
        later, latest = coefficient + 2 * s * later - latest, later
    return coefficients[0] + s * later - latest
