"""The start of a run: start values worked out, and made to agree with the equations."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np
from scipy.sparse import csc_array

from bondgraph._errors import ModelError, ModelWarning, listing
from bondgraph._graph.structure import Kind, Preset, Recipe
from bondgraph._numeric.calls import Array, Point, column
from bondgraph._numeric.newton import Sensitivity, newton
from bondgraph._simulation.engine import Engine
from bondgraph._simulation.history import History
from bondgraph._simulation.scenario import Scenario
from bondgraph._symbolic.evaluation import NUMPY

_MOST_PASSES = 100
_ZERO = 1e-25  # a start value below this is what a steady state leaves of zero, and tells nothing of a size


class StartValues:
    """Works out start values. One that rests on a computed variable reads it from `point`, and is `provisional`."""

    def __init__(self, engine: Engine, scenario: Scenario, point: Point) -> None:
        self._program, self._given, self._point = engine.program, scenario.initial, point
        self._known: dict[int, float] = {}
        self._open: set[int] = set()
        self.provisional = False

    def used(self, variable: int) -> bool:
        return variable in self._known

    def has_start(self, variable: int) -> bool:
        return variable in self._given or variable in self._program.structure.starts

    def of(self, variable: int) -> float:
        if variable not in self._known:
            self._known[variable] = self._find(variable)
        return self._known[variable]

    def value(self, preset: Preset) -> float:
        if isinstance(preset, Recipe):
            term = preset.law.solved(preset.position)
            assert term is not None
            with np.errstate(all="ignore"):
                return float(term.evaluate([np.float64(self.value(each)) for each in preset.arguments], NUMPY))
        return preset if isinstance(preset, float) else self.of(preset)

    def _find(self, variable: int) -> float:
        program, structure = self._program, self._program.structure
        if variable in self._given:
            return self._given[variable]
        if variable in structure.starts and variable not in self._open:
            self._open.add(variable)
            return self.value(structure.starts[variable])
        if variable in program.slots:
            return float(self._point.p[program.slots[variable]])
        if structure.quantities[variable].kind is Kind.CONSTANT:
            return structure.quantities[variable].value
        if (
            variable in structure.rates
            and variable not in program.schedule.block_of
            and structure.quantities[variable].kind is Kind.UNKNOWN
        ):
            return 0.0
        self.provisional = True
        return float(program.reader([variable])(self._point)[0])


class Beginning:
    """The consistent point at which a run starts, the histories of its delays, and the usual size of each state."""

    def __init__(self, engine: Engine, scenario: Scenario) -> None:
        self._engine, self._scenario = engine, scenario
        program = engine.program
        structure, schedule = program.structure, program.schedule
        self.point = point = Point(
            0.0, np.zeros(len(schedule.states)), np.zeros(len(program.implicit)), program.defaults.copy()
        )
        for variable, value in [*scenario.values.items(), *(each[1:3] for each in scenario.changes if each.time <= 0)]:
            if variable in program.slots:
                point.p[program.slots[variable]] = value
        self.histories = [History(program, number) for number in range(len(structure.delays))]
        for history in self.histories:
            history.begin(point, 0.0, 0.0, 1.0)

        starts = self._fill_until_settled()
        dependent = list(schedule.kicks)
        wanted = np.array([starts.of(each) if starts.has_start(each) else np.nan for each in dependent])
        for variable, value in zip([*schedule.states, *dependent], [*point.x, *np.nan_to_num(wanted)]):
            if not math.isfinite(value):
                raise ModelError(f"The start value of '{structure.label(variable)}' is {value}. Check its parameters.")
        engine.settle(point)
        self._match([each for each in scenario.initial if not starts.used(each)])
        if dependent:
            self._reconcile(starts, wanted)
        nominal = np.array([abs(starts.value(structure.nominals.get(each, 0.0))) for each in schedule.states])
        size = np.where(nominal > 0, nominal, np.abs(point.x))
        self.sizes: Array = np.where(size > _ZERO * engine.unit_sizes, size, engine.unit_sizes)

    def _fill_until_settled(self) -> StartValues:
        """Start values that rest on computed variables are found by passes, until nothing changes."""
        point = self.point
        for passes in range(_MOST_PASSES):
            before = np.concatenate((point.x, point.p))
            starts = self._fill()
            if not starts.provisional and not self.histories:
                return starts
            point.x = point.x if passes else np.nan_to_num(point.x)
            self._engine.settle(point, check=False)
            if passes and np.allclose(before, np.concatenate((point.x, point.p)), rtol=1e-13, atol=0, equal_nan=True):
                return starts
        delays = [each.owner for each in self._engine.program.structure.delays]
        culprits = listing(delays) if delays else "the states"
        raise ModelError(f"The start values feed back on themselves and do not settle. Give {culprits} a start value.")

    def _fill(self) -> StartValues:
        program, point = self._engine.program, self.point
        starts = StartValues(self._engine, self._scenario, point.copy())
        point.x = np.array([starts.of(each) for each in program.schedule.states], float)
        for slot, variable in enumerate(program.implicit):
            if not point.z[slot] and starts.has_start(variable) and variable in program.schedule.kicks:
                point.z[slot] = starts.of(variable)
            elif not point.z[slot] and variable in program.structure.guesses:
                point.z[slot] = np.nan_to_num(starts.value(program.structure.guesses[variable]))
        for variable in self._engine.discrete:
            point.p[program.slots[variable]] = starts.of(variable)
        for variable in program.schedule.kicks:
            if starts.has_start(variable):
                starts.of(variable)
        for history, delay in zip(self.histories, program.structure.delays):
            initial, slope, length = np.nan_to_num(program.reader([delay.initial, delay.slope, delay.length])(point))
            if program.structure.quantities[delay.length].kind not in (Kind.PARAMETER, Kind.CONSTANT) or length <= 0:
                raise ModelError(f"The length of the delay '{delay.owner}' must be a constant above zero.")
            layers = np.nan_to_num(program.reader(delay.layers)(point)).reshape(-1, 3)
            if delay.output in self._scenario.contents:
                initial, layers = self._scenario.contents[delay.output], layers[:0]
            history.begin(point, initial, slope, length, layers)
        return starts

    def _match(self, variables: list[int]) -> None:
        """Honour start values for variables that have none of their own, by solving for the states behind them."""
        engine, point, program = self._engine, self.point, self._engine.program
        given = self._scenario.initial
        wanted = np.array([given[each] for each in variables])
        if np.allclose(program.reader(variables)(point), wanted, rtol=1e-9, atol=0):
            return
        behind = program.schedule.needs(variables)
        free = [k for k, state in enumerate(program.schedule.states) if state in behind and state not in given]
        names = listing(map(program.structure.label, variables))
        if len(free) != len(variables):
            states = listing(program.structure.label(program.schedule.states[k]) for k in free)
            raise ModelError(
                f"{names} cannot be given a start value. Of the states behind it, those left free are: {states}."
            )
        slopes = Sensitivity(program, program.vector(variables), column([program.x[free]]))

        def moved(values: Array) -> Point:
            trial = replace(point, x=point.x.copy(), p=point.p.copy())
            trial.x[free] = values
            engine.settle(trial, check=False)
            return trial

        for guess in (point.x[free], point.x[free] + 1.0):
            root = newton(
                lambda values: program.reader(variables)(moved(values)) - wanted,
                lambda values: csc_array(slopes.matrix(moved(values))),
                guess,
                1e-30,
            )
            if root is not None:
                point.x[free] = root
                engine.settle(point)
                return
        raise ModelError(f"No state gives {names} that start value.")

    def _reconcile(self, starts: StartValues, wanted: Array) -> None:
        """Let stores that are tied together share out their contents, and say so if any of them had to move."""
        engine, point, program = self._engine, self.point, self._engine.program
        wanted = np.where(np.isnan(wanted), engine.contents(point), wanted)
        before = np.concatenate((point.x, wanted))
        engine.share_out(point, wanted)
        after = np.concatenate((point.x, engine.contents(point)))
        variables = [*program.schedule.states, *program.schedule.kicks]
        moved = [
            (variable, old, new)
            for variable, old, new in zip(variables, before, after)
            if starts.has_start(variable)
            and abs(new - old) > 1e-9 * max(abs(old), abs(new)) + 1e-13 * np.abs(before).max()
        ]
        if moved:
            warnings.warn(ModelWarning(_moved(program.structure.label, moved)), stacklevel=6)


def _moved(label: Callable[[int], str], moved: Iterable[tuple[int, float, float]]) -> str:
    changes = sorted(f"{label(variable)} from {old:.6g} to {new:.6g}" for variable, old, new in moved)
    return (
        f"The start values contradict what ties the stores together. The run moves {', '.join(changes[:10])}"
        f"{' and more' * (len(changes) > 10)}, as an impulse that conserves charge and momentum would."
    )
