"""The energy of a model's stores in closed form, from their laws."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import lru_cache

import numpy as np
import sympy

from bondgraph._analysis.dirac import Opening
from bondgraph._analysis.operating_point import OperatingPoint
from bondgraph._equations.schedule import explicit
from bondgraph._errors import ModelError
from bondgraph._symbolic.evaluation import NUMPY, evaluator
from bondgraph._symbolic.functions import Expr
from bondgraph._symbolic.law import exact
from bondgraph._symbolic.parser import symbol


def stored_energy(point: OperatingPoint, stores: Mapping[str, Sequence[Opening]]) -> Expr:
    """In symbols named as the states are, with the parameters as at the point."""
    schedule, structure = point._engine.program.schedule, point._structure
    needed = list(schedule.needs(port.given for ports in stores.values() for port in ports))
    numbers, terms = dict(zip(needed, point._read(needed).tolist())), []
    for name, ports in stores.items():
        contents = [symbol(f"q{k}") for k in range(len(ports))]
        values = {port.stored: each for port, each in zip(ports, contents)}
        for block in schedule.blocks_for(port.given for port in ports):
            variables = structure.equations[block.equations[0]].variables
            if (term := explicit(structure.equations, block)) is None:
                raise ModelError(f"The laws of '{name}' have no closed form, so its energy has none.")
            if not values.keys().isdisjoint(variables):
                values[block.unknowns[0]] = term.substitute([values.get(k, exact(numbers[k])) for k in variables])
        efforts = tuple(values.get(port.given, exact(numbers[port.given])) for port in ports)
        here = [numbers.get(port.stored or 0, 0.0) for port in ports]
        energy = _by_homogeneity(efforts, contents, here) or _by_integration(efforts, contents, here)
        terms.append(energy.xreplace({each: symbol(port.name) for port, each in zip(ports, contents)}))
    return sympy.Add(*terms)


def _by_homogeneity(efforts: Sequence[Expr], contents: Sequence[Expr], here: Sequence[float]) -> Expr | None:
    """Euler's relation, for a linear store and for an extensive one such as a mixture."""
    random = np.random.default_rng(0)
    points = np.where(np.array(here) == 0, 1.0, here)[:, None] * random.uniform(0.99, 1.01, (len(here), 3))
    functions = [evaluator(each, contents) for each in efforts]

    def at(factor: float) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.array([np.broadcast_to(each(list(factor * points), NUMPY), 3) for each in functions])

    for degree in (0, 1):
        if all(np.allclose(at(k), k**degree * at(1), 1e-9, 0) for k in (1e-3, 1.7, 1e3)) and np.isfinite(at(1)).all():
            return sympy.Add(*(effort * content for effort, content in zip(efforts, contents))) / (degree + 1)
    return None


def _by_integration(efforts: Sequence[Expr], contents: Sequence[Expr], here: Sequence[float]) -> Expr:
    """One content after the other, from empty; or from the point if the laws fail there."""
    with np.errstate(all="ignore"):
        regular = all(np.isfinite(evaluator(each, contents)(list(np.zeros(len(here))), NUMPY)) for each in efforts)
    start = [sympy.S.Zero if regular else exact(each) for each in here]
    later = [dict(zip(contents[k + 1 :], start[k + 1 :])) for k in range(len(contents))]
    return sympy.Add(*(_integral(e.xreplace(rest), q, q0) for e, rest, q, q0 in zip(efforts, later, contents, start)))


@lru_cache(maxsize=256)
def _integral(effort: Expr, content: Expr, start: Expr) -> Expr:
    along = sympy.Dummy(real=True)
    return sympy.integrate(effort.xreplace({content: along}), (along, start, content), conds="none")
