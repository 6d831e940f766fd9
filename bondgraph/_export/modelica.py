"""The healthy plant as a flat Modelica model. pymoca reads no events, so a plant with some is written twice."""

from __future__ import annotations

import math
import re

from bondgraph._equations.matching import Block
from bondgraph._equations.schedule import explicit
from bondgraph._errors import listing
from bondgraph._export import modelica_printing as mo
from bondgraph._export.modelica_printing import Operand, Text, quoted, written
from bondgraph._export.subject import Subject
from bondgraph._graph.structure import TIME, Equation, Kind, Rule
from bondgraph._symbolic.law import Term

_LONGEST_START = 5000  # characters; iterations that are written out, as for a real gas, grow without bound
_RESERVED = """
    algorithm and annotation block break class connect connector constant constrainedby der discrete each else elseif
    elsewhen encapsulated end enumeration equation expandable extends external false final flow for function if import
    impure in initial inner input loop model not operator or outer output package parameter partial protected public
    pure record redeclare replaceable return stream then time true type when while within Boolean Integer Modelica
    Real String abs assert cos cosh exp floor log max min pre reinit sample sign sin sinh sqrt tan tanh terminate
"""
_SYMBOL = r"(?:(?:[mk]?(?:m|g|s|A|K|mol|Pa|J|W|N|V)|Ohm|F|H|C|rad|degC|bar|min|h)(?:-?\d)?)"
_FACTORS = rf"{_SYMBOL}(?:\.{_SYMBOL})*"
_UNIT = re.compile(rf"(?:1|{_FACTORS})(?:/(?:{_SYMBOL}|\({_FACTORS}\)))?")
_TOKENS = re.compile(r"'(?:[^'\\]|\\.)*'|[\w.]+(?=\()")


class ModelicaModel:
    """An equation for each law that the states, the outputs and the events rest on, in the order of computing."""

    def __init__(self, subject: Subject) -> None:
        self._subject, self._structure = subject, subject.structure
        self.name = subject.identifier + "_" * (subject.identifier in _RESERVED.split())
        self._operations = mo.operations(self._further_variable)
        self._rules = subject.healthy_rules
        # The laws read pre() of what events set, so that a round of events sees the values before it.
        discrete = self._structure.without_latches(Kind.DISCRETE)
        self._held = {each: quoted(f"{subject.label(each)}.(held)") for each in discrete}
        self._declarations: list[str] = []
        self._equations: list[str] = []
        self._further = 0

        idle = [*subject.faults, *self._structure.latches()]
        self._values: dict[int, Operand] = {
            TIME: Text("time"),
            **subject.constants,
            **dict(zip(idle, subject.values(idle))),
        }
        self._visible = {self._structure.names[name] for name in self._structure.visible}
        self._shown = {each for name, each in subject.outputs.items() if name == subject.label(each)}
        self._derivatives = {
            self._structure.rates[state]: Text(f"der({quoted(subject.label(state))})") for state in subject.states
        }

    def text(self) -> str:
        subject = self._subject
        try:
            self._declare_knowns()
            starts = subject.starts(self._value, self._operations, lambda each: len(written(each)) < _LONGEST_START)
            self._write_equations()
            events = self._events()
        except mo.Unwritable as error:
            raise subject.refusal(f"its laws hold {error}, which Modelica lacks.") from None
        called = set(_TOKENS.findall(" ".join(self._equations)))
        if unread := [each for each in mo.UNREAD_BY_PYMOCA if each in called]:
            subject.notes.append(f"The laws use {listing(unread)}. That is standard Modelica, but pymoca lacks it.")
        initial = [f"{written(self._value(each))} = {written(starts[each])};" for each in subject.states]
        checks = [self._assertion(rule) for rule in self._rules if rule.fail or rule.warn]
        if not events:
            remarks = ["The model holds while these do. They are comments because pymoca reads no assert.", *checks]
            return self._model(self.name, [], initial, [f"// {each}" for each in remarks] if checks else [])

        whole, slots = f"{self.name}_with_events", subject.program.slots
        taken = f", which takes {listing(map(subject.label, self._held))} as inputs" * bool(self._held)
        subject.notes.append(f"Simulate {whole}. Its events are not in {self.name}{taken}.")
        inputs = [self._declaration(each, "input ", start=subject.settled.p[slots[each]]) for each in self._held]
        own = [self._declaration(each, value=f" = pre({name})") for each, name in self._held.items()]
        own += [f"discrete Real {name};" for name in self._held.values()]
        before = [f"pre({name}) = {written(starts[each])};" for each, name in self._held.items()]
        return "\n".join(
            [self._model(self.name, inputs, initial, []), self._model(whole, own, initial + before, events + checks)]
        )

    def _model(self, name: str, declarations: list[str], initial: list[str], equations: list[str]) -> str:
        about = " ".join([f"The healthy plant '{self._subject.name}', written by bondgraph.", *self._subject.notes])
        lines = [
            f"model {name} {mo.string(about)}",
            *_indented(self._declarations + declarations),
            *(["initial equation", *_indented(initial)] if initial else []),
            "equation",
            *_indented(self._equations + equations),
            f"end {name};",
        ]
        return "\n".join(lines) + "\n"

    def _declare_knowns(self) -> None:
        subject = self._subject
        for variable, value in zip(subject.parameters, subject.values(subject.parameters)):
            limits = {key: end for key, end in zip(("min", "max"), subject.bounds(variable)) if math.isfinite(end)}
            limits = {key: 0.0 if abs(end) < 1e-300 else end for key, end in limits.items()}
            self._declare(variable, "parameter ", f" = {written(value)}", **limits)
        for variable, value in zip(subject.inputs, subject.values(subject.inputs)):
            self._declare(variable, "input ", start=value)
        self._values |= {each: Text(quoted(subject.label(each))) for each in self._held}
        for variable, value, size in zip(subject.states, subject.point.x, subject.sizes):
            self._declare(variable, start=value, nominal=size)

    def _declare(self, variable: int, prefix: str = "", value: str = "", **numbers: float) -> None:
        self._declarations.append(self._declaration(variable, prefix, value, "", **numbers))
        self._values[variable] = Text(quoted(self._subject.label(variable)))

    def _declaration(self, variable: int, prefix: str = "", value: str = "", name: str = "", **numbers: float) -> str:
        subject = self._subject
        attributes, description = (
            [f"{key}={written(each)}" for key, each in numbers.items()],
            subject.description(variable),
        )
        unit = re.sub(r"\*\*|\^", "", subject.unit(variable) or "").replace("*", ".").replace(" ", ".")
        if _UNIT.fullmatch(unit):
            attributes.insert(0, f'unit="{unit}"')
        elif unit:
            description += f" [{subject.unit(variable)}]"
        prefix = prefix or "output " * (variable in self._shown)
        listed, remark = (
            f"({', '.join(attributes)})" * bool(attributes),
            f" {mo.string(description)}" * bool(description),
        )
        return f"{prefix}Real {quoted(name or subject.label(variable))}{listed}{value}{remark};"

    def _further_variable(self, value: Operand) -> Text:
        self._further += 1
        symbol = Text(f"iterate{self._further}")
        self._declarations.append(f"Real {symbol.text};")
        self._equations.append(f"{symbol.text} = {written(value)};")
        return symbol

    def _value(self, variable: int) -> Operand:
        """What stands for a variable, once the equations that it rests on are written."""
        if variable not in self._values:
            self._work_out([variable])
        return self._values[variable]

    def _work_out(self, variables: list[int]) -> None:
        for block in self._subject.schedule.blocks_for(variables):
            if block.unknowns[0] not in self._values:
                self._write(block)

    def _write_equations(self) -> None:
        subject = self._subject
        rates = [self._structure.rates[state] for state in subject.states]
        ruled = [each for rule in self._rules for each in (rule.condition, *rule.values) if each is not None]
        self._work_out([*rates, *subject.outputs.values(), *ruled])
        for state, rate in zip(subject.states, rates):
            if (left := f"der({written(self._values[state])})") != (right := written(self._value(rate))):
                self._equations.append(f"{left} = {right};")
        for name, variable in subject.outputs.items():
            value = self._value(variable)
            if written(value) != quoted(name):
                self._declarations.append(self._declaration(variable, "output ", name=name))
                self._equations.append(f"{quoted(name)} = {written(value)};")

    def _write(self, block: Block) -> None:
        equations = [self._structure.equations[number] for number in block.equations]
        if term := explicit(self._structure.equations, block):
            unknown, value = block.unknowns[0], self._evaluate(term, equations[0])
            if unknown not in self._shown and mo.is_simple(value) and (unknown not in self._visible or value == 0):
                self._values[unknown] = value
                return
            if unknown in self._derivatives and unknown not in self._visible | self._shown:
                self._values[unknown] = self._derivatives[unknown]
            else:
                self._declare(unknown)
            self._equations.append(f"{written(self._values[unknown])} = {written(value)};")
            return
        for unknown, guess in zip(block.unknowns, self._subject.values(block.unknowns)):
            self._declare(unknown, start=guess if math.isfinite(guess) else 0.0)
        self._equations += [f"0 = {written(self._evaluate(each.law.residual, each))};" for each in equations]

    def _evaluate(self, term: Term, equation: Equation) -> Operand:
        return term.evaluate([self._values.get(each) for each in equation.variables], self._operations)

    def _events(self) -> list[str]:
        """A when clause for each variable that events set. One whose condition holds from the start fires then."""
        self._check_samplers()
        lines = []
        for target, name in self._held.items():
            setting, first = self._setting(target), Text(f"pre({name})")
            for rule, value in reversed(setting):
                if rule.condition is not None:
                    first = self._operations["where"](self._value(rule.condition), value, first)
            clauses = [(self._trigger(rule), value) for rule, value in setting]
            if not setting or any(rule.condition is not None for rule, _ in setting):
                clauses.insert(0, ("initial()", first))
            lines += _when([(trigger, f"{name} = {written(value)}") for trigger, value in clauses])
        for state in self._subject.states:
            name = written(self._values[state])
            lines += _when(
                [
                    (self._trigger(rule, "not initial() and "), f"reinit({name}, {written(value)})")
                    for rule, value in self._setting(state)
                ]
            )
        for rule in (each for each in self._rules if each.stop):
            reason = mo.string(f"{rule.owner}: {rule.description}")
            lines += _when([(self._trigger(rule, "not initial() and "), f"terminate({reason})")])
        return lines

    def _setting(self, target: int) -> list[tuple[Rule, Operand]]:
        """The rules that set it, with their values. Of those that fire together, the first listed has its way."""
        rules = [rule for rule in reversed(self._rules) if target in rule.targets]
        return [(rule, self._value(rule.values[rule.targets.index(target)])) for rule in rules]

    def _trigger(self, rule: Rule, guard: str = "") -> str:
        if rule.condition is not None:
            return guard + mo.holds(self._value(rule.condition))
        assert rule.period is not None
        return f"sample(0, {written(self._value(rule.period))})"

    def _assertion(self, rule: Rule) -> str:
        assert rule.condition is not None
        message = mo.string(f"In '{rule.owner}': {rule.description}") + ", AssertionLevel.warning" * rule.warn
        return f"assert(not {mo.holds(self._value(rule.condition))}, {message});"

    def _check_samplers(self) -> None:
        """Samplers that are due together step in turn here, and all at once in Modelica."""
        subject = self._subject
        for k, rule in enumerate(subject.samplers):
            needs = subject.schedule.needs(rule.values)
            if feeding := [each.owner for each in subject.samplers[:k] if not needs.keys().isdisjoint(each.targets)]:
                raise subject.refusal(
                    f"'{rule.owner}' samples what {listing(feeding)} has just sampled, and a when clause would read "
                    "the value before. Export it as an FMU."
                )


def _when(clauses: list[tuple[str, str]]) -> list[str]:
    lines = []
    for k, (trigger, action) in enumerate(clauses):
        lines += [f"{'elsewhen' if k else 'when'} {trigger} then", f"  {action};"]
    return [*lines, "end when;"] if lines else []


def _indented(lines: list[str]) -> list[str]:
    return [f"  {line}" for line in lines]
