"""The state equations and the events of a model as one C file."""

from __future__ import annotations

from collections.abc import Mapping

import casadi as ca

from bondgraph._export import c_printing as c
from bondgraph._export.hybrid import Hybrid
from bondgraph._export.subject import Subject
from bondgraph._graph.structure import Rule
from bondgraph._numeric.calls import column
from bondgraph._numeric.operations import SX

MOST_DENSE = 2000
"""The most unknowns that the C solves for at once, since its matrices are dense."""


class CModel:
    """The generated tables and functions, between the fixed parts `runtime/model.h` and `runtime/model.c`."""

    def __init__(self, subject: Subject) -> None:
        if (count := len(subject.program.implicit)) > MOST_DENSE:
            raise subject.refusal(f"its loops have {count} unknowns, and the C solves for at most {MOST_DENSE}.")
        self.subject, self.hybrid, self.prefix = subject, Hybrid(subject), subject.identifier
        self._symbols = c.places({f"m->{name}": each for name, each in self.hybrid.vectors.items()})
        self._symbols |= {subject.program.t.element_hash(): "m->t", self.hybrid.loss.element_hash(): "m->loss"}
        self._rules = [*subject.triggered, *subject.samplers]

    def source(self) -> str:
        subject, prefix = self.subject, self.prefix
        parts = [
            c.heading([f"The state equations of '{subject.name}', written by bondgraph in C99.", *subject.notes]),
            f"#ifndef {prefix}_DECLARED\n#define {prefix}_DECLARED\n",
            c.counts(prefix, self._counts()),
            c.runtime("model.h", prefix),
            f"#endif\n#ifndef {prefix}_HEADER_ONLY\n\n#include <math.h>\n#include <string.h>\n",
            *self._tables(),
            *self._equations(),
            c.runtime("model.c", prefix),
            "#endif\n",
        ]
        return "\n".join(parts)

    def functions(self, results: Mapping[str, SX]) -> list[str]:
        """For each name, a function that stores those expressions."""
        subject, prefix = self.subject, self.prefix
        names = [name for name in subject.structure.visible if name in subject.structure.names]
        named = subject.program.vector(subject.structure.names[name] for name in names)
        *closed, named = self.hybrid.closed([*results.values(), named])
        labels = {each.element_hash(): name for name, each in reversed(list(zip(names, c.entries(named))))}
        return [
            c.function(
                f"static void {prefix}_{name}(const {prefix}_state *m, double *out)", each, self._symbols, labels
            )
            for name, each in zip(results, closed)
        ]

    def numbers(self, name: str, values: list[float]) -> str:
        return c.table(f"static const double {self.prefix}_{name}", map(c.number, values))

    def _counts(self) -> dict[str, int]:
        subject, vectors = self.subject, self.hybrid.vectors
        return {
            "STATES": len(subject.states),
            "INPUTS": len(subject.inputs),
            "PARAMETERS": vectors["p"].numel(),
            "DISCRETE": len(subject.discrete),
            "OUTPUTS": len(subject.outputs),
            "IMPLICIT": len(subject.program.implicit),
            "MODES": vectors["modes"].numel(),
            "CLOCKS": self.hybrid.clocks.numel() // 2,
            "CURVES": self.hybrid.curves.numel() // 3,
            "PACES": subject.engine.watches.paces.numel(),
            "CONDITIONS": len(subject.triggered),
            "SAMPLERS": len(subject.samplers),
            "ASSIGNMENTS": sum(len(rule.targets) for rule in self._rules),
        }

    def _tables(self) -> list[str]:
        subject, prefix = self.subject, self.prefix
        groups = {
            "state": subject.states,
            "input": subject.inputs,
            "parameter": [*subject.parameters, *subject.faults],
            "discrete": subject.discrete,
        }
        names = {role: list(map(subject.label, each)) for role, each in groups.items()} | {"output": [*subject.outputs]}
        tables = [c.table(f"const char *const {prefix}_{role}_names", map(c.string, names[role])) for role in names]
        groups["implicit"] = subject.program.implicit
        tables += [self.numbers(f"{role}_values", subject.values(each)) for role, each in groups.items()]

        slots = {variable: slot for slot, variable in enumerate([*subject.states, *subject.discrete])}
        targets = [str(slots[each]) for rule in self._rules for each in rule.targets]
        rows, first = [], 0
        for rule in self._rules:
            rows.append(f"{{{first}, {len(rule.targets)}, {prefix}_{_effect(rule)}, {_message(rule)}}}")
            first += len(rule.targets)
        return [
            *tables,
            c.table(f"static const int {prefix}_targets", targets),
            c.table(f"static const {prefix}_rule {prefix}_rules", rows, f"{{0, 0, {prefix}_GOES_ON, 0}}"),
        ]

    def _equations(self) -> list[str]:
        subject, hybrid, program = self.subject, self.hybrid, self.subject.program
        slopes = ca.jacobian(hybrid.loops, program.z)
        width = len(program.implicit)
        places = [str(row * width + place) for row, place in zip(*slopes.sparsity().get_triplet())]
        functions = {
            "rates": program.ode,
            "readings": program.vector(subject.outputs.values()),
            "starts": hybrid.starts,
            "loops": hybrid.loops,
            "loop_slopes": column(slopes.nonzeros()),
            "mode_updates": hybrid.mode_updates,
            "clocks": hybrid.clocks,
            "curves": hybrid.curves,
            "paces": subject.engine.watches.paces,
            "conditions": program.vector(rule.condition for rule in self._rules if rule.condition is not None),
            "periods": program.vector(rule.period for rule in self._rules if rule.period is not None),
            "assigned": program.vector(each for rule in self._rules for each in rule.values),
        }
        return [
            c.counts(self.prefix, {"SLOPES": len(places)}),
            c.table(f"static const int {self.prefix}_slope_places", places),
            *self.functions(functions),
        ]


def _effect(rule: Rule) -> str:
    return "FAILS" if rule.fail else "WARNS" if rule.warn else "STOPS" if rule.stop else "GOES_ON"


def _message(rule: Rule) -> str:
    return c.string(f"in '{rule.owner}': {rule.description}") if rule.fail or rule.warn else "0"
