"""The model as a nonlinear system of python-control."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from bondgraph._errors import listing, warn
from bondgraph._export.names import distinct
from bondgraph._export.subject import Subject
from bondgraph._graph.structure import Kind
from bondgraph._io.extras import needs
from bondgraph._numeric.calls import Array, Point
from bondgraph._numeric.newton import solve_implicit


def nonlinear_system(subject: Subject) -> Any:
    """Jumps stay in the laws. python-control has no events, so discrete states become inputs."""
    with needs("control", "to_control()"):
        import control
    states = set(subject.states)
    if resets := [rule.owner for rule in subject.healthy_rules if not states.isdisjoint(rule.targets)]:
        raise subject.refusal(f"the events of {listing(resets)} reset a state, and it has no events. Export an FMU.")
    discrete = subject.structure.without_latches(Kind.DISCRETE)
    if discrete:
        subject.notes.append(
            f"python-control has no events, so it takes {listing(map(subject.label, discrete))} as inputs."
        )
    for note in subject.notes:
        warn(note)

    program, inputs = subject.form.plain, [*subject.inputs, *discrete]
    # A fault that acts through events, as a stuck relay does, would have no effect here.
    latching = [rule.condition for rule in subject.triggered if rule not in subject.healthy_rules and rule.condition]
    read = [*subject.outputs.values(), *(subject.structure.rates[each] for each in states)]
    felt = subject.schedule.needs(read).keys() - subject.schedule.needs(latching).keys()
    faults = [each for each in subject.faults if each in felt]
    slots = {subject.label(each): program.slots[each] for each in (*subject.parameters, *faults)}
    input_slots = [program.slots[each] for each in inputs]
    held, guess = subject.settled.p[: len(program.defaults)], subject.settled.z.copy()
    outputs = program.reader(subject.outputs.values())

    def point(t: float, x: Array, u: Array, parameters: Mapping[str, float]) -> Point:
        at = Point(float(t), np.array(x, float).ravel(), guess.copy(), held.copy())
        for name in slots.keys() & parameters.keys():
            at.p[slots[name]] = parameters[name]
        at.p[input_slots] = np.ravel(u)
        solve_implicit(program, at)
        guess[:] = at.z
        return at

    def signals(names: Iterable[str]) -> list[str] | int:
        return distinct(name.replace(".", "_") for name in names) or 0

    return control.nlsys(
        (lambda *arguments: program.rates(point(*arguments))) if states else None,
        lambda *arguments: outputs(point(*arguments)),
        states=signals(map(subject.label, subject.states)) or None,
        inputs=signals(map(subject.label, inputs)),
        outputs=signals(subject.outputs),
        params={name: float(held[slot]) for name, slot in slots.items()},
        name=subject.name.replace(".", "_"),
        dt=0,
    )
