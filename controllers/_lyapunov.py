"""The error that a bounded integrator needs, derived from a Lyapunov function."""

from __future__ import annotations

from typing import Any

import sympy
from sympy.core.function import AppliedUndef

from bondgraph import Model, ModelError, Signal, System
from bondgraph._errors import spelt_right
from bondgraph._graph.structure import Kind, Structure
from bondgraph._language.signals import Formula, Named, Value
from bondgraph._symbolic.functions import Expr, t
from bondgraph._symbolic.law import exact, read_formula
from bondgraph._symbolic.parser import symbol
from bondgraph.controllers._internal_model import compiled, worked_out


@spelt_right
def lyapunov_error(model: Model | System, function: Value, *, manipulated: Any) -> Signal:
    """The signal (dV/dx) g(x), for a plant dx/dt = f(x) + g(x) u and a `function` V that is a signal of its variables.

    Let V fall everywhere but at one steady state while u is at some constant. Then a `BoundedIntegrator` that takes
    this signal and sets u brings the plant there, provided only that the constant lies within its bounds. The signal
    reads the states and parameters of the plant under the names that they have in `model`.
    """
    system = compiled(model, "lyapunov_error")
    structure, equations = system._structure, system.equations
    name = structure.label(structure.find(manipulated, "input", (Kind.INPUT,)))

    def closed_form(variable: Any) -> Expr:
        if equations.defining(variable):
            raise ModelError(f"lyapunov_error needs a closed form, and '{structure.spelt(variable)}' has none.")
        return equations.expression(variable)

    if equations.constraints:
        raise ModelError(f"lyapunov_error needs state equations in closed form, and '{structure.name}' has none.")
    V = worked_out(function, closed_form, exact, t, lambda term, arguments: term.substitute(arguments))
    u = equations.expression(name)
    error = sympy.Add(*(V.diff(equations.expression(state)) * rate.diff(u) for state, rate in equations.rates.items()))
    if V.has(u) or error.has(u):
        raise ModelError(f"The rates must be linear in '{name}', and the Lyapunov function must not depend on it.")
    if error == 0:
        raise ModelError(f"'{name}' does not act on the rate of that Lyapunov function.")
    parts = sorted(error.atoms(AppliedUndef) | (error.free_symbols - {t}), key=str)
    plain = {part: symbol(f"v{k}") for k, part in enumerate(parts)}
    bindings = {each.name: Named(_raw(structure, part.name)) for part, each in plain.items()}
    return Formula(read_formula(error.xreplace(plain)), bindings)


def _raw(structure: Structure, name: str) -> str:
    """As a signal, the bare name of an input stands for its value in SI, and the equations have it in its own unit."""
    return f"{name}.value" if structure.names.get(f"{name}.value") == structure.names[name] else name
