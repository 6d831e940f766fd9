"""The model as diagnosis sees it: the laws of the healthy plant, what is known, and which laws each fault breaks."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence

from bondgraph._equations.matching import Matching, reachable
from bondgraph._errors import ModelError, nearest
from bondgraph._graph.flatten import Flat
from bondgraph._graph.structure import (
    ONE,
    TIME,
    Delay,
    Equation,
    Kind,
    Quantity,
    Rule,
    Structure,
    distinct,
    with_numbers,
)
from bondgraph._language.statements import Role
from bondgraph._symbolic.law import read_law, weighted_sum
from bondgraph._units import conversion

COMPUTED = (Kind.UNKNOWN, Kind.DELAYED)
_GIVEN = (Kind.TIME, Kind.CONSTANT, Kind.PARAMETER)


class Constraints:
    """Constraints are numbered: first the equations, then the pairs in `rates` of a variable and its derivative.

    `equations` are those of the healthy plant, and `faulty` the same with their fault modes. Besides the model's own
    they hold what its events imply. Those in `checks` can be checked but not solved. `sampled` gives the held variable
    and the period of each that stands for a sampled law. `delays` are those that stand for a delay, each with the
    pace of its clock in place of that clock.
    """

    def __init__(
        self, flat: Flat, faults: Iterable[str] | None, unknown: Iterable[str], soft_sensors: Mapping[str, str]
    ) -> None:
        self.structure = structure = flat.structure.copy()
        self._healthy = dict.fromkeys(structure.of_kind(Kind.FAULT, Kind.PROBE), 0.0)
        self.checks: set[int] = set()
        self.sampled: dict[int, tuple[int, int]] = {}
        self.delays: dict[int, Delay] = {}
        self._add_rules()
        self._add_delays()
        for name, signal in soft_sensors.items():
            self._add_soft_sensor(name, signal)
        self.equations = [with_numbers(each, self._healthy) for each in structure.equations]
        self.rates = list(structure.rates.items())
        self.variables = [each.variables for each in self.equations] + list[tuple[int, ...]](self.rates)
        hidden = {structure.find(name, "input, sensor or parameter") for name in unknown}
        self.signals = {variable: name for name, variable in structure.recorded().items() if variable not in hidden}
        self.known = ({*structure.of_kind(*_GIVEN), *self.signals}) - hidden
        modes = {structure.label(each): each for each in structure.of_kind(Kind.FAULT)}
        self.faults = _fault_equations(flat, structure, modes, faults)
        self.modes = {name: modes[name] for name in self.faults if name in modes}

    def faulty(self, number: int, modes: Collection[int]) -> Equation:
        """An equation with those fault modes left in it."""
        equation = self.structure.equations[number]
        return with_numbers(equation, {k: 0.0 for k in equation.variables if k in self._healthy and k not in modes})

    def redundant(self, without: Collection[int] = (), measured: Iterable[int] = ()) -> tuple[int, set[int]]:
        """How many constraints there are to spare, and all those that take part in the redundancy."""
        known = self.known.union(measured)
        kept = [number for number in range(len(self.variables)) if number not in without]
        rows = [[each for each in self.variables[number] if each not in known] for number in kept]
        matching = Matching(rows, len(self.structure.quantities))
        return len(rows) - len(matching.solved_by), {kept[k] for k in matching.overdetermined()}

    def _add(self, law: str, owner: str, **variables: int) -> int:
        parsed = read_law(law)
        equation = Equation(parsed, tuple(variables[name] for name in parsed.names), owner, Role.DEFINITION)
        self.structure.equations.append(distinct(equation))
        return len(self.structure.equations) - 1

    def _add_delays(self) -> None:
        """Their laws only say what depends on what, with slopes that are nothing special."""
        structure, gains = self.structure, dict[tuple[int, int], float]()
        for k, delay in enumerate(structure.delays):
            if delay.clock != TIME and delay.clock not in structure.rates:
                structure.rates[delay.clock] = structure.new(Quantity(f"der({structure.label(delay.clock)})"))
            pace = ONE if delay.clock == TIME else structure.rates[delay.clock]
            own = 0.5 + 0.4 * ((k + 1) * 5**0.5 % 1)
            law = f"output = {gains.setdefault((delay.length, pace), own)}*signal + {own**2}*length + {own**3}*pace"
            number = self._add(
                law, delay.owner, output=delay.output, signal=delay.signal, length=delay.length, pace=pace
            )
            self.delays[number] = delay._replace(clock=pace)

    def _add_rules(self) -> None:
        structure = self.structure
        rules = [rule for rule in structure.rules if rule.targets and not rule.fail]
        owners, latches = {rule.owner for rule in rules}, set(structure.latches())
        defined = {
            equation.variables[equation.law.output]: equation.variables
            for equation in (with_numbers(each, self._healthy) for each in structure.equations if each.owner in owners)
            if equation.law.output is not None
        }

        def behind(variables: Sequence[int]) -> Collection[int]:
            return reachable(variables, lambda each: defined.get(each, ()))

        switches: dict[int, list[tuple[Rule, int]]] = {}
        for rule in rules:
            for target, value in zip(rule.targets, rule.values):
                if structure.quantities[target].kind is not Kind.DISCRETE or target in latches:
                    continue
                if rule.condition is None:
                    self._add_sampled(rule, target, value, remembered=target in behind(rule.values))
                    continue
                settled = all(each in defined or structure.quantities[each].kind in _GIVEN for each in behind([value]))
                if target in behind([rule.condition]) or (settled and len(rule.targets) == 1):
                    switches.setdefault(target, []).append((rule, value))
        for target, ways in switches.items():
            self._add_switch(target, ways)

    def _add_sampled(self, rule: Rule, target: int, value: int, *, remembered: bool) -> None:
        """The continuous law that a sampled one approaches. What the next sample reads again is a state."""
        structure = self.structure
        assert rule.period is not None
        if remembered:
            rate = structure.rates[target] = structure.new(Quantity(f"der({structure.label(target)})"))
            number = self._add(
                "rate = (new - old)/period", rule.owner, rate=rate, new=value, old=target, period=rule.period
            )
        else:
            number = self._add("held = new", rule.owner, held=target, new=value)
        self.sampled[number] = target, rule.period

    def _add_switch(self, target: int, ways: list[tuple[Rule, int]]) -> None:
        """While a rule's condition holds, its target has the value that it assigns; or it would have fired."""
        variables = {"held": target}
        for k, (rule, value) in enumerate(ways):
            assert rule.condition is not None
            variables |= {f"due{k}": rule.condition, f"new{k}": value}
        law = " + ".join(f"due{k}*(held - new{k})" for k in range(len(ways))) + " = 0"
        self.checks.add(self._add(law, ways[0][0].owner, **variables))

    def _add_soft_sensor(self, name: str, signal: str) -> None:
        structure = self.structure
        variable, reading = structure.find(name, "computed variable", COMPUTED), structure.find(signal)
        if reading not in structure.recorded().values():
            raise ModelError(
                f"'{signal}' is not logged, so it cannot be a soft sensor. {nearest(signal, structure.recorded())}"
            )
        unit, law = structure.quantities[reading].unit, weighted_sum((1.0, -1.0))
        if unit and unit != structure.quantities[variable].unit:
            try:
                scale = conversion(unit, structure.quantities[variable].unit)
            except ModelError as error:
                raise ModelError(f"'{signal}' cannot stand for '{name}': {error}.") from None
            law = read_law(f"a = (b - {scale.offset!r})/{scale.factor!r}")
        structure.equations.append(Equation(law, (reading, variable), signal, Role.SENSOR))


def _fault_equations(
    flat: Flat, structure: Structure, modes: Mapping[str, int], names: Iterable[str] | None
) -> dict[str, frozenset[int]]:
    """A mode breaks the equations that hold it. A component breaks all of its own."""
    holding: dict[int, set[int]] = {each: set() for each in modes.values()}
    owned: dict[str, set[int]] = {name: set() for name in flat.parts}
    for number, equation in enumerate(structure.equations):
        for variable in holding.keys() & equation.variables:
            holding[variable].add(number)
        owner = equation.owner
        while owner:
            owned.get(owner, set()).add(number)
            owner = owner.rpartition(".")[0]
    if names is None:
        names = _in_order_of_parts(
            [
                *modes,
                *(name for name, bare in flat.parts.items() if bare and flat.graph.nodes[name]["element"]._sockets),
            ],
            flat,
        )
    found = {}
    for name in names:
        if not isinstance(name, str) or (name not in modes and name not in owned):
            raise ModelError(
                f"'{structure.name}' has no fault mode or component '{name}'. {nearest(name, [*modes, *owned])}"
            )
        found[name] = frozenset(holding[modes[name]] if name in modes else owned[name])
    return found


def _in_order_of_parts(names: Sequence[str], flat: Flat) -> list[str]:
    order = {name: position for position, name in enumerate(flat.parts)}

    def position(name: str) -> int:
        while name and name not in order:
            name = name.rpartition(".")[0]
        return order.get(name, len(order))

    return sorted(names, key=position)
