"""The compiled system: all that a user can ask of a model."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from functools import cached_property
from typing import TYPE_CHECKING, Any

from bondgraph._analysis.branch import Branch
from bondgraph._analysis.calibration import calibrate
from bondgraph._analysis.cases import Over, drawn, listed
from bondgraph._analysis.continuation import follow_branch
from bondgraph._analysis.energy import EnergyAudit, audit
from bondgraph._analysis.fit import Fit
from bondgraph._analysis.fitting import fit
from bondgraph._analysis.forms import Form, Forms
from bondgraph._analysis.linear_model import linearize
from bondgraph._analysis.multiplicity import find_all
from bondgraph._analysis.operating_point import OperatingPoint
from bondgraph._analysis.optimum import find_best
from bondgraph._analysis.pinned import find_pinned
from bondgraph._analysis.port_hamiltonian import PortHamiltonian
from bondgraph._analysis.ranges import COMPUTED, SETTINGS, Free, Ranges, read_free, read_pinned, read_within
from bondgraph._analysis.sensitivity import of_run, of_steady_state
from bondgraph._analysis.setting import Setting, Values
from bondgraph._analysis.state_space import StateSpace, read_period
from bondgraph._analysis.steady_state import SteadyState
from bondgraph._analysis.sweep import Sweep
from bondgraph._analysis.sweeping import Measure, Trial, sweep
from bondgraph._analysis.symbolic import SymbolicStateSpace, linearize_symbolically
from bondgraph._equations.causal_form import make_causal
from bondgraph._equations.closed_form import Equations
from bondgraph._equations.inversion import invert
from bondgraph._errors import ModelError, spelt_right
from bondgraph._export.files import export
from bondgraph._export.python_control import nonlinear_system
from bondgraph._export.subject import Subject
from bondgraph._graph.collection import without_collection
from bondgraph._graph.flatten import flatten
from bondgraph._graph.structure import Kind
from bondgraph._io.atomic import PathLike
from bondgraph._io.samples import Log
from bondgraph._language.component import Component
from bondgraph._language.signals import Value
from bondgraph._numeric.export import CasadiModel, to_casadi
from bondgraph._numeric.interrupts import interruptible
from bondgraph._simulation.engine import Engine
from bondgraph._simulation.events import Events
from bondgraph._simulation.result import Request, Result, as_names
from bondgraph._simulation.run import RELATIVE_TOLERANCE, output_times, simulate
from bondgraph._simulation.scenario import Fault, Scenario
from bondgraph._simulation.start import Beginning

if TYPE_CHECKING:
    import pandas as pd


class _Dynamics:
    """Sorted equations that can be read and run."""

    def __init__(self, form: Form) -> None:
        self._form, self._schedule, self._structure = form, form.schedule, form.structure

    def __repr__(self) -> str:
        return f"<{type(self).__name__} '{self._structure.name}': {len(self.states)} states, {len(self.inputs)} inputs>"

    @property
    def states(self) -> list[str]:
        """The names of the independent states."""
        return [self._structure.label(each) for each in self._schedule.states]

    @property
    def inputs(self) -> dict[str, float]:
        """The inputs, with the values that they keep unless a run gives others."""
        return self._values(self._structure.inputs())

    @property
    def parameters(self) -> dict[str, float]:
        """The parameters and their values."""
        return self._values(self._structure.of_kind(Kind.PARAMETER))

    @property
    def outputs(self) -> list[str]:
        """The names of the sensors and controller outputs."""
        return list(self._structure.logged)

    @property
    def fault_modes(self) -> list[str]:
        """The names that `Fault` takes."""
        return list(self._values(self._structure.of_kind(Kind.FAULT)))

    @cached_property
    def equations(self) -> Equations:
        """The state equations in sympy."""
        return Equations(self._schedule)

    @spelt_right
    def simulate(
        self,
        times: Value,
        *,
        inputs: Values = None,
        parameters: Values = None,
        initial: Values = None,
        faults: Iterable[Fault] | None = None,
        rtol: float = RELATIVE_TOLERANCE,
        atol: float | Values = None,
        max_step: Value = None,
    ) -> Result:
        """Run from time 0. `times` is an array of output times, or an end time for 1001 even ones.

        An input is a number, an expression in `bondgraph.t`, or a pandas Series that is held between its samples.
        `atol` is one number, or one per state by name; by default it is rtol/1000 of each state's usual size.
        `max_step` bounds the solver's steps; by default it is 1/128 of the run.
        """
        request = Request(
            output_times(times), Scenario(self._schedule, inputs, parameters, initial, faults), rtol, atol, max_step
        )
        with interruptible():
            return simulate(self._engine(request.scenario), request)

    def _values(self, variables: list[int]) -> dict[str, float]:
        return {self._structure.label(each): self._structure.quantities[each].value for each in variables}

    def _engine(self, scenario: Scenario) -> Engine:
        return self._form.engine(scenario.driven)


class InverseSystem(_Dynamics):
    """A model in which chosen variables are inputs, and chosen parameters or inputs are computed.

    `equations.expression(name)` gives an unknown in terms of the known variables and their derivatives. `simulate`
    evaluates it, with the known variables as inputs; those whose derivatives matter must be expressions in time.
    """

    def _engine(self, scenario: Scenario) -> Engine:
        for change in scenario.changes:
            if change.variable in self._structure.rates:
                name = self._structure.label(change.variable)
                raise ModelError(f"The inverse model needs the derivative of '{name}'. Give it as an expression in t.")
        return super()._engine(scenario)


class System(_Dynamics):
    """A compiled model. Changing a parameter, an input, a start value or a fault does not compile it again."""

    @without_collection()
    def __init__(self, model: Component) -> None:
        self._flat = flatten(model)
        schedule, self.causality = make_causal(self._flat)
        self._forms = Forms(self._flat, schedule)
        super().__init__(self._forms.own)

    def _repr_html_(self) -> str:
        from bondgraph._drawing.flowsheet import flowsheet
        from bondgraph._drawing.notebook import figure_html

        return figure_html(flowsheet(self._flat.hierarchy), repr(self))

    @spelt_right
    def initial_state(
        self, *, inputs: Values = None, parameters: Values = None, initial: Values = None
    ) -> OperatingPoint:
        """The consistent point from which a run would start."""
        scenario = Scenario(self._schedule, inputs, parameters, initial)
        engine = self._engine(scenario)
        beginning = Beginning(engine, scenario)
        Events(engine, scenario, beginning.point, beginning.histories).happen(beginning.point)
        return OperatingPoint(engine, beginning.point, self._forms)

    @spelt_right
    @interruptible()
    def steady_state(
        self,
        *,
        inputs: Values = None,
        parameters: Values = None,
        initial: Values = None,
        faults: Iterable[Fault] | None = None,
        guess: Values = None,
        pinned: Values = None,
        free: Free = None,
    ) -> SteadyState:
        """The steady state on which the model settles from its start, with time held at 0 in its laws.

        With a `guess`, or if the model does not settle, it is the one that Newton's method finds, stable or not.
        `pinned` gives variables their values, and as many inputs or parameters are `free`: a list of names, or a
        mapping to their bounds. A target that needs one beyond its bounds raises a `SolverError`, whose `result` is
        the steady state that it would take.
        """
        setting = Setting(self._forms, inputs, parameters, initial, faults, guess)
        return find_pinned(setting, read_pinned(setting.structure, pinned), read_free(self._schedule, free))

    @spelt_right
    @interruptible()
    def steady_states(
        self,
        *,
        within: Ranges = None,
        inputs: Values = None,
        parameters: Values = None,
        initial: Values = None,
        faults: Iterable[Fault] | None = None,
        pinned: Values = None,
        free: Free = None,
    ) -> list[SteadyState]:
        """All the steady states found `within` ranges of some variables, stable or not, in order of those variables.

        It is a search from many starts, and no proof that there are no others.
        """
        setting = Setting(self._forms, inputs, parameters, initial, faults)
        ranges, pins = read_within(setting.structure, within), read_pinned(setting.structure, pinned)
        return find_all(setting, ranges, pins, read_free(self._schedule, free))

    @spelt_right
    @interruptible()
    def continuation(
        self,
        name: str,
        between: tuple[Value, Value],
        *,
        inputs: Values = None,
        parameters: Values = None,
        initial: Values = None,
        faults: Iterable[Fault] | None = None,
        guess: Values = None,
        pinned: Values = None,
        free: Free = None,
    ) -> Branch:
        """The steady states as an input, a parameter or a fault varies `between` two values, followed through folds.

        `name` can also be a variable, such as a temperature. It is then pinned in turn, and takes one more `free`.
        """
        setting = Setting(self._forms, inputs, parameters, initial, faults, guess)
        ((varied, ends),) = read_free(self._schedule, {name: between}, (*SETTINGS, *COMPUTED)).items()
        pins = read_pinned(setting.structure, pinned)
        return follow_branch(setting, varied, ends, pins, read_free(self._schedule, free))

    @spelt_right
    @interruptible()
    def best_steady_state(
        self,
        *,
        maximize: str | None = None,
        minimize: str | None = None,
        free: Free,
        within: Ranges = None,
        inputs: Values = None,
        parameters: Values = None,
        initial: Values = None,
        faults: Iterable[Fault] | None = None,
        guess: Values = None,
        pinned: Values = None,
    ) -> SteadyState:
        """The steady state with the most or the least of a variable, over the values `free` and their bounds.

        `within` bounds other variables. It is the best of the local optima found from several starts.
        """
        objectives = [(name, sign) for name, sign in ((minimize, 1.0), (maximize, -1.0)) if name is not None]
        if len(objectives) != 1:
            raise ModelError("best_steady_state takes the name of one variable, as either maximize or minimize.")
        ((name, sign),), setting = objectives, Setting(self._forms, inputs, parameters, initial, faults, guess)
        ranges, pins = read_within(setting.structure, within), read_pinned(setting.structure, pinned)
        return find_best(setting, self._structure.find(name), sign, read_free(self._schedule, free), ranges, pins)

    @spelt_right
    @interruptible()
    def calibrate(
        self, points: Sequence[Mapping[str, Value]], *, free: Free, parameters: Values = None
    ) -> dict[str, float]:
        """The values of the `free` parameters for which the model has all those steady states.

        Each point maps inputs and parameters to their values there, and computed variables to what they must be. Those
        must number as many in all as are free. `parameters` gives first guesses, and values that all points share.
        """
        return calibrate(self._forms, points, read_free(self._schedule, free), parameters)

    @spelt_right
    @interruptible()
    def linearize(
        self,
        *,
        at: Values = None,
        inputs: Iterable[str] | None = None,
        outputs: Iterable[str] | None = None,
        states: Iterable[str] | None = None,
        open_at: Iterable[str] | None = None,
        pade: int | None = None,
        period: Value = None,
        drop_conserved: bool = False,
    ) -> StateSpace:
        """The exact linear model at an operating point, or at values by name; by default at the initial state.

        By default it has all inputs, the sensors as outputs, and the independent stores as states. A parameter or a
        fault mode can be an input too. `states` names other coordinates, which must form a closed set.
        `open_at` cuts signals, whose names then stand for what is put in and for what comes back. A delay needs
        `pade`, the order of its approximant, and a sampled component needs the `period` of a sampled model.
        `drop_conserved` leaves out the states that conserved quantities tie to the others.
        """
        return linearize(
            self._forms,
            self._operating_point(at),
            self._names(inputs),
            self._names(outputs),
            self._names(states),
            open_at=self._names(open_at) or (),
            pade=pade,
            period=None if period is None else read_period(period),
            drop_conserved=drop_conserved,
        )

    @spelt_right
    def linearize_symbolically(
        self,
        *,
        inputs: Iterable[str] | None = None,
        outputs: Iterable[str] | None = None,
        states: Iterable[str] | None = None,
    ) -> SymbolicStateSpace:
        """A, B, C and D of the healthy plant in sympy, in terms of its parameters and of the point. See `linearize`."""
        names = [self._names(each) for each in (inputs, outputs, states)]
        return linearize_symbolically(self._forms.own, self.equations, self.initial_state, *names)

    @spelt_right
    @interruptible()
    def sensitivity(
        self, of: Result | SteadyState, *, to: Iterable[str], outputs: Iterable[str] | None = None
    ) -> pd.DataFrame:
        """The derivatives of a run or a steady state with respect `to` parameters, inputs, faults or start values.

        `table[output][name]` is a series in time for a run, and a number for a steady state. The outputs are by
        default the sensors, or else the states. `table.attrs["method"]` tells how the derivatives were found.
        """
        structure, causes = self._structure, self._names(to) or []
        read = {name: structure.find(name) for name in self._names(outputs) or self.outputs or self.states}
        varied = dict(zip(causes, read_free(self._schedule, causes, (*SETTINGS, *COMPUTED))))
        if not varied or not read:
            raise ModelError("sensitivity needs a name in 'to', and an output.")
        if isinstance(of, Result) and of._structure is structure:
            return of_run(self._form, of, read, varied)
        if isinstance(of, SteadyState) and of._forms is self._forms:
            return of_steady_state(of, read, varied)
        raise ModelError("sensitivity takes a run or a steady state of this same system.")

    @spelt_right
    @interruptible()
    def fit(
        self,
        logs: Log | Sequence[Log],
        *,
        free: Free,
        outputs: Iterable[str] | None = None,
        inputs: Values = None,
        parameters: Values = None,
        initial: Values | Sequence[Values] = None,
        faults: Iterable[Fault] | None = None,
        noise: Values = None,
        starts: int = 1,
        seed: int = 0,
        iterations: int = 200,
        executor: Executor | None = None,
        workers: int | None = None,
    ) -> Fit:
        """Fit the parameters, constant inputs, fault sizes and start values named `free` to one log or several.

        `free` is a list of names, or a mapping to their bounds. Each log has its own start values. `parameters` and
        `initial` give first guesses for what is free, and fix what is not. `noise` weighs the sensors, by their
        standard deviations; by default those are estimated. `starts` beyond the first are spread over the bounds,
        and run on the `executor` or the `workers` as for `sweep`.
        A fit that does not converge raises a `SolverError`, whose `result` is the `Fit` at which it stopped.
        """
        return fit(
            self._form,
            logs,
            read_free(self._schedule, free, (*SETTINGS, *COMPUTED)),
            self._names(outputs),
            inputs=inputs,
            parameters=parameters,
            initial=initial,
            faults=faults,
            noise=noise,
            starts=starts,
            seed=seed,
            iterations=iterations,
            executor=executor,
            workers=workers,
        )

    @spelt_right
    def sweep(
        self,
        over: Over,
        *,
        times: Value = None,
        outputs: Iterable[str] | None = None,
        measure: Measure | None = None,
        inputs: Values = None,
        parameters: Values = None,
        initial: Values = None,
        faults: Iterable[Fault] | None = None,
        rtol: float = RELATIVE_TOLERANCE,
        atol: float | Values = None,
        max_step: Value = None,
        executor: Executor | None = None,
        workers: int | None = None,
    ) -> Sweep:
        """Simulate each case at those `times`, or without them find its steady state. A failed run is recorded.

        `over` maps parameters, inputs, fault modes and start values to lists, for every combination of them. A list of
        mappings or a DataFrame gives the cases one by one. Kept of each run are the `outputs`, by default the sensors
        or else the states, and what the function `measure` makes of it: a number, or numbers by name.
        The runs go to an `executor` of `concurrent.futures` or a Dask client, or to a number of local `workers`. By
        default they begin in this process, and spread over the cores if they take long.
        """
        cases = listed(self._schedule, over)
        trial = Trial(
            self._forms,
            cases,
            times,
            self._kept(outputs),
            measure,
            inputs,
            parameters,
            initial,
            faults,
            (rtol, atol, max_step),
        )
        return sweep(trial, cases, executor, workers)

    @spelt_right
    def monte_carlo(
        self,
        distributions: Mapping[str, Any],
        *,
        runs: int,
        seed: int = 0,
        times: Value = None,
        outputs: Iterable[str] | None = None,
        measure: Measure | None = None,
        inputs: Values = None,
        parameters: Values = None,
        initial: Values = None,
        faults: Iterable[Fault] | None = None,
        rtol: float = RELATIVE_TOLERANCE,
        atol: float | Values = None,
        max_step: Value = None,
        executor: Executor | None = None,
        workers: int | None = None,
    ) -> Sweep:
        """A `sweep` over independent draws: each from a distribution of `scipy.stats`, or evenly from (low, high)."""
        cases = drawn(self._schedule, distributions, runs, seed)
        trial = Trial(
            self._forms,
            cases,
            times,
            self._kept(outputs),
            measure,
            inputs,
            parameters,
            initial,
            faults,
            (rtol, atol, max_step),
        )
        return sweep(trial, cases, executor, workers)

    @spelt_right
    def to_casadi(self, *, outputs: Iterable[str] | None = None) -> CasadiModel:
        """The equations as CasADi functions, with names. The outputs are by default the sensors."""
        return to_casadi(
            self._schedule, self.outputs if outputs is None else as_names(outputs), self.initial_state()._point
        )

    @spelt_right
    def to_control(self, *, outputs: Iterable[str] | None = None, parameters: Values = None) -> Any:
        """A python-control `NonlinearIOSystem`. The outputs are by default the sensors, or else the states.

        Dots in the names of signals become underscores. Its `params` are the parameters and the sizes of faults.
        """
        names = self._names(outputs) or self.outputs or self.states
        return nonlinear_system(Subject(self._form, "a python-control system", names, parameters, None))

    @spelt_right
    def export(
        self,
        path: PathLike,
        *,
        outputs: Iterable[str] | None = None,
        parameters: Values = None,
        initial: Values = None,
    ) -> None:
        """Write the model as an FMI 3.0 unit (.fmu), as Modelica (.mo) or as self-contained C (.c).

        The outputs are by default the sensors, or else the states. `parameters` also sets the usual values of inputs.
        """
        export(self._form, path, self._names(outputs) or self.outputs or self.states, parameters, initial)

    @spelt_right
    def inverse(self, *, known: Iterable[str], unknown: Iterable[str]) -> InverseSystem:
        """The bicausal model in which the variables `known` are inputs and as many `unknown` values are computed."""
        schedule = invert(self._flat.structure, as_names(known), as_names(unknown))
        return InverseSystem(Form(schedule.structure, schedule, 0))

    @spelt_right
    def port_hamiltonian(self, *, at: Values = None, share_flows: bool = False) -> PortHamiltonian:
        """J, R, G and H of a graph of true power bonds, at a point as for `linearize`. The form is exact there.

        A nonlinear resistance counts with the ratio of its flow to its effort, so R is semidefinite where it is
        passive. With `share_flows`, each effort that drives it accounts for an equal share of its flow instead.
        """
        return PortHamiltonian(self._flat, self._operating_point(at), share_flows)

    def energy_audit(self, run: Result) -> EnergyAudit:
        """The energy that each element supplied, stored or dissipated between the first and last outputs of a run."""
        if not isinstance(run, Result) or run._structure is not self._structure:
            raise ModelError("energy_audit takes a result of this system's own simulate().")
        return audit(self._flat.graph, run)

    def _names(self, names: Iterable[str] | None) -> list[str] | None:
        return None if names is None else list(map(self._structure.spelt, as_names(names)))

    def _kept(self, outputs: Iterable[str] | None) -> list[str]:
        return (self.outputs or self.states) if outputs is None else self._names(outputs) or []

    def _operating_point(self, at: Values) -> OperatingPoint:
        point = at if isinstance(at, OperatingPoint) else self._point_at({} if at is None else at)
        if point._forms is not self._forms:
            raise ModelError("That operating point belongs to another system. Give its values instead: at=dict(point).")
        if any(each not in point._engine.program.slots for each in self._structure.inputs()):
            raise ModelError("To linearise, give each input of the operating point as a number.")
        return point

    def _point_at(self, values: Mapping[str, Value]) -> OperatingPoint:
        if not hasattr(values, "items"):
            raise ModelError(f"'at' takes an operating point or a mapping from names to values, not {values!r:.60}.")
        structure = self._structure
        given = {
            name
            for name, _ in values.items()
            if structure.quantities[structure.find(name)].kind in (Kind.INPUT, Kind.PARAMETER)
        }
        return self.initial_state(
            parameters={name: value for name, value in values.items() if name in given},
            initial={name: value for name, value in values.items() if name not in given},
        )
