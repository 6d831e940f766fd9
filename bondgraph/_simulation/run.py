"""One simulation, from the user's arguments to a result."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from bondgraph._errors import Interrupted, ModelError, SolverError
from bondgraph._graph.structure import Kind
from bondgraph._language.signals import Value
from bondgraph._numeric.calls import Array
from bondgraph._numeric.integrator import Tolerances
from bondgraph._numeric.interrupts import interruptible
from bondgraph._simulation.driver import Driver
from bondgraph._simulation.engine import Engine
from bondgraph._simulation.progress import Progress
from bondgraph._simulation.result import Request, Result
from bondgraph._simulation.start import Beginning
from bondgraph._units import number

RELATIVE_TOLERANCE = 1e-9
_FEWEST_STEPS = 128
_ABSOLUTE_SHARE = 1e-3  # a state's default absolute tolerance, in units of the relative one times its usual size


def simulate(engine: Engine, request: Request) -> Result:
    request.scenario.check_driven(request.times)
    beginning = Beginning(engine, request.scenario)
    tolerances = tolerances_for(engine, beginning, request.rtol, request.atol)
    tolerances = tolerances._replace(step=longest_step(request))
    driver = Driver(engine, request.scenario, beginning, request.times, tolerances)
    result = Result(driver.record, driver.events.log, request)
    try:
        with interruptible(), Progress(engine.program.structure.name, float(request.times[-1])) as progress:
            driver.run(progress)
    except SolverError as error:
        error.result = result
        raise
    except KeyboardInterrupt:
        interrupted = Interrupted(f"Stopped at t = {driver.point.t:.6g} s.")
        interrupted.result = result
        raise interrupted from None
    return result


def longest_step(request: Request) -> float:
    if request.max_step is None:
        return float(request.times[-1]) / _FEWEST_STEPS or math.inf
    if (step := number(request.max_step, "s", "max_step")) <= 0:
        raise ModelError(f"max_step must be above 0 s, not {step:g}.")
    return step


def output_times(times: Value) -> Array:
    """The output times given as an array, or as an end time for 1001 even ones."""
    if isinstance(times, str) or np.ndim(times) == 0:
        end = number(times, "s", "The end time")
        if end <= 0:
            raise ModelError(f"The end time must be above 0 s, not {end:g}.")
        return np.linspace(0.0, end, 1001)
    factor = number(times.units * 1.0, "s", "The output times") if hasattr(times, "units") else 1.0
    try:
        values: Array = factor * np.array(getattr(times, "magnitude", times), float)
    except (TypeError, ValueError):
        values = np.array([number(each, "s", "An output time") for each in times])
    if (
        values.ndim != 1
        or not len(values)
        or not np.isfinite(values).all()
        or values[0] < 0
        or (np.diff(values) < 0).any()
    ):
        raise ModelError("The output times must be a list of finite times that start at 0 or later and never go back.")
    return values


def tolerances_for(engine: Engine, beginning: Beginning, rtol: Value, atol: Value) -> Tolerances:
    program = engine.program
    relative = number(rtol, "", "rtol")
    if not 1e-14 <= relative < 1:
        raise ModelError(f"rtol must lie between 1e-14 and 1, not {relative:g}.")
    states = _ABSOLUTE_SHARE * relative * beginning.sizes
    if isinstance(atol, Mapping):
        slots = {state: slot for slot, state in enumerate(program.schedule.states)}
        for name, value in atol.items():
            variable = program.structure.find(name, "state", (Kind.UNKNOWN,))
            if variable not in slots:
                raise ModelError(f"'{name}' is not a state, so it has no absolute tolerance.")
            states[slots[variable]] = number(
                value, program.structure.quantities[variable].unit, f"atol of '{name}'", difference=True
            )
    elif atol is not None:
        states[:] = number(atol, None, "atol")
    if not (states >= 1e-150).all():
        raise ModelError("atol must be above 0, and no smaller than 1e-150.")
    return Tolerances(relative, states, np.full(len(program.implicit), max(relative * 1e-1, 1e-12)))
