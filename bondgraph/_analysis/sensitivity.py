"""The derivatives of a run or of a steady state by parameters, inputs, fault sizes and start values."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from bondgraph._analysis.balance import Balance
from bondgraph._analysis.conservation import is_regular
from bondgraph._analysis.forms import Form, samplers
from bondgraph._analysis.nudging import Direction, difference, direction_of
from bondgraph._analysis.ranges import COMPUTED, Range
from bondgraph._analysis.steady_state import SteadyState
from bondgraph._analysis.tangent_run import TangentDriver
from bondgraph._analysis.tangents import NotDifferentiable, Variational
from bondgraph._errors import ModelError, ModelWarning, SolverError, listing
from bondgraph._numeric.calls import Array
from bondgraph._numeric.newton import factorise
from bondgraph._simulation.engine import Engine
from bondgraph._simulation.progress import Progress
from bondgraph._simulation.result import Request, Result
from bondgraph._simulation.run import longest_step, simulate, tolerances_for
from bondgraph._simulation.scenario import Scenario
from bondgraph._simulation.start import Beginning
from bondgraph._units import number

if TYPE_CHECKING:
    import pandas as pd

AUTOMATIC = "automatic differentiation"
_STEP, _DIFFERENCED_TOLERANCE = 2e-4, 1e-10


class Slopes(NamedTuple):
    """The changes of outputs per `size` of each direction, by time, output and direction; and how they were found."""

    values: Array
    method: str


def run_slopes(form: Form, request: Request, outputs: Sequence[int], directions: Sequence[Direction]) -> Slopes:
    """By the variational equations; or, where those do not cover the run, by differences of whole runs."""
    engine = form.engine(request.scenario.driven)
    try:
        with warnings.catch_warnings(action="ignore", category=ModelWarning):
            return Slopes(_by_tangents(form, engine, request, outputs, directions), AUTOMATIC)
    except NotDifferentiable as reason:
        method = f"central differences, since {reason}"
    finer = request._replace(rtol=min(number(request.rtol, "", "rtol"), _DIFFERENCED_TOLERANCE))

    def outcome(scenario: Scenario) -> Array:
        return whole_run(engine, finer._replace(scenario=scenario))._record.values(outputs)

    columns = [difference(form.structure, request.scenario, each, _STEP, outcome) for each in directions]
    return Slopes(np.stack(columns, axis=2), method)


def whole_run(engine: Engine, request: Request) -> Result:
    run = simulate(engine, request)
    if run.time[-1] < request.times[-1]:
        raise SolverError(f"At t = {run.time[-1]:.6g} s '{run.events[-1].name}' stops the run before its end.")
    return run


def variational_for(form: Form, engine: Engine, outputs: Sequence[int], directions: Sequence[Direction]) -> Variational:
    structure, variables = form.structure, tuple(each.variable for each in directions)
    if structure.delays:
        raise NotDifferentiable(f"the model has a delay in {listing(each.owner for each in structure.delays)}")
    for rule in samplers(structure):
        if rule.step is not None:
            raise NotDifferentiable(f"'{rule.owner}' steps by a Python function")
        if rule.period in variables:
            raise NotDifferentiable(f"the period of '{rule.owner}' varies")
    return form.kept.get((engine, variables, tuple(outputs)), lambda: Variational(engine.program, variables, outputs))


def _by_tangents(
    form: Form, engine: Engine, request: Request, outputs: Sequence[int], directions: Sequence[Direction]
) -> Array:
    variational = variational_for(form, engine, outputs, directions)
    beginning = Beginning(engine, request.scenario)
    tolerances = tolerances_for(engine, beginning, request.rtol, request.atol)._replace(step=longest_step(request))
    driver = TangentDriver(engine, request.scenario, beginning, request.times, tolerances, variational, directions)
    with Progress(form.structure.name, float(request.times[-1])) as progress:
        driver.run(progress)
    slopes = driver.slopes()
    if not np.isfinite(slopes).all():
        raise NotDifferentiable("a law has no finite slope")
    return slopes


def of_run(form: Form, run: Result, outputs: dict[str, int], causes: dict[str, int]) -> pd.DataFrame:
    import pandas as pd

    if not len(run.time):
        raise ModelError("That run has no outputs to differentiate.")
    request = run._request._replace(times=run.time)
    directions = [
        direction_of(form.engine(request.scenario.driven), request.scenario, each) for each in causes.values()
    ]
    values, method = run_slopes(form, request, list(outputs.values()), directions)
    values = values / [each.size for each in directions]
    columns = pd.MultiIndex.from_product([list(outputs), list(causes)], names=["output", "by"])
    table = pd.DataFrame(values.reshape(len(values), -1), pd.Index(run.time[: len(values)], name="time"), columns)
    table.attrs["method"] = method
    return table


def of_steady_state(state: SteadyState, outputs: dict[str, int], causes: dict[str, int]) -> pd.DataFrame:
    """By the implicit function theorem. Pinned variables stay where they are, and the freed values move."""
    import pandas as pd

    rows = [_steady_slopes(state, list(outputs.values()), each) for each in causes.values()]
    table = pd.DataFrame(rows, pd.Index(list(causes), name="by"), pd.Index(list(outputs), name="output")) + 0.0
    table.attrs["method"] = AUTOMATIC
    return table


def _steady_slopes(state: SteadyState, outputs: list[int], cause: int) -> Array:
    structure, slots = state._structure, state._engine.program.slots
    name, is_start = structure.label(cause), structure.quantities[cause].kind in COMPUTED
    if cause in state._freed:
        raise ModelError(f"'{name}' is free in that steady state, so it follows from the rest. Name it as an output.")
    setting = state._setting.moved({each: float(state._point.p[slots[each]]) for each in state._solved})
    pinned = dict(zip(state._pinned, state._read(state._pinned)))
    balance = Balance(setting, pinned, dict.fromkeys([*state._freed, *([] if is_start else [cause])], Range()))
    y = balance.pack(state._point)
    push = np.eye(1, len(y), len(y) - 1)[0]
    matrix = balance.slopes(y, None if is_start else push, shift=0.0)
    if is_start:
        direction = direction_of(setting.engine, setting.scenario, cause)
        moved = difference(structure, setting.scenario, direction, 1e-5, lambda each: setting.begin(each).point.x)
        push = balance.offsets(moved / direction.size, np.zeros(len(pinned)))
    if len(y) and not is_regular(matrix, 1e13):
        raise SolverError(
            f"That steady state has no finite slope by '{name}': it lies on a fold, or is one of a continuum."
        )
    solve = factorise(matrix) if len(y) else None
    return np.asarray(balance.reader(outputs)[1].matrix(balance.at(y)) @ (solve(push) if solve else push))
