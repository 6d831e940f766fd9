"""A fault campaign: each fault at each size, simulated and then monitored under several draws of noise."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any, NamedTuple

from bondgraph._batch.attempts import Attempt, caught, report_failures
from bondgraph._batch.dispatch import run_all
from bondgraph._errors import ModelError, spelt_right
from bondgraph._language.signals import Value
from bondgraph._model import Model
from bondgraph._simulation.result import as_names
from bondgraph._simulation.run import output_times
from bondgraph._simulation.scenario import Fault, Scenario, checked
from bondgraph._system import System
from bondgraph._units import number
from bondgraph.supervision import _options
from bondgraph.supervision._monitor import Monitor, as_system
from bondgraph.supervision._report import Report

if TYPE_CHECKING:
    import pandas as pd

HEALTHY, NONE = "healthy", "none"
_SEEDS_A_TASK = 10  # they share a simulation, and more of them would leave workers idle
_KEYS = ["fault", "size", "seed"]
_OUTCOMES = ["false_alarm", "detected", "delay", "first", "rank", "estimate"]


class Campaign:
    """`runs` has a row per fault, size and seed, and one per seed for the plant "healthy".

    Its columns are `false_alarm` (before the fault, or with none), `detected`, `delay` in seconds, the `first`
    candidate, the true fault's `rank` among the candidates from 1, and its `estimate` of the size.
    Runs that failed are in `errors` instead, each with its `error`, and count in no rate.
    """

    def __init__(self, runs: pd.DataFrame, errors: pd.DataFrame | None = None) -> None:
        import pandas as pd

        self.runs = runs
        self.errors = pd.DataFrame(columns=[*_KEYS, "error"]) if errors is None else errors

    @property
    def summary(self) -> pd.DataFrame:
        """A row per fault and size: shares of the runs, the median and longest delay, and the median size error."""
        runs = self.runs.assign(
            among=self.runs["rank"].notna(),
            top=self.runs["rank"] == 1,
            error=(self.runs["estimate"] / self.runs["size"] - 1).abs(),
        )
        return runs.groupby(["fault", "size"], sort=False).agg(
            false_alarm_rate=("false_alarm", "mean"),
            detection_rate=("detected", "mean"),
            delay=("delay", "median"),
            longest_delay=("delay", "max"),
            candidate_rate=("among", "mean"),
            first_rate=("top", "mean"),
            size_error=("error", "median"),
        )

    @property
    def confusion(self) -> pd.DataFrame:
        """How many runs with the fault of each row had that of each column first, or "none" for no alarm."""
        import pandas as pd

        table = pd.crosstab(self.runs["fault"], self.runs["first"])
        faults = list(dict.fromkeys(self.runs["fault"]))
        columns = dict.fromkeys([*(NONE if each == HEALTHY else each for each in faults), *table.columns])
        return table.reindex(index=faults, columns=list(columns), fill_value=0)

    def __repr__(self) -> str:
        failed = f"\n{len(self.errors)} more run(s) failed; see 'errors'." * bool(len(self.errors))
        return self.summary.to_string(float_format="{:.3g}".format, na_rep="") + failed


class _Task(NamedTuple):
    """One simulation, and the seeds of the noises under which it is monitored."""

    fault: str
    size: float
    seeds: list[int]


class _Trial:
    """What all the tasks share. It answers one with an attempt for each seed."""

    def __init__(self, system: System, monitor: Monitor, onset: float, noise: Any, setting: dict[str, Any]) -> None:
        self._system, self._onset, self._noise, self._setting = system, onset, noise, setting
        self._monitor = Monitor(monitor._setup)  # without the samples that `step` has seen

    def __call__(self, task: _Task) -> list[Attempt]:
        faults = [] if task.fault == HEALTHY else [Fault(task.fault, size=task.size, start=self._onset)]
        run, onset = self._system.simulate(**self._setting, faults=faults), self._onset if faults else math.inf

        def watch(seed: int) -> dict[str, object]:
            return _outcome(self._monitor.run(run.log(self._noise, seed)), task.fault, onset)

        return [caught(watch, seed) for seed in task.seeds]


@spelt_right
def campaign(
    model: Model | System,
    monitor: Monitor,
    faults: Mapping[str, Value | Iterable[Value]],
    *,
    times: Value,
    start: Value,
    noise: Mapping[str, Value] | None = None,
    seeds: Iterable[int] = range(10),
    inputs: Mapping[str, Value] | None = None,
    parameters: Mapping[str, Value] | None = None,
    executor: Executor | None = None,
    workers: int | None = None,
) -> Campaign:
    """Try a monitor on each mode in `faults`, at each of its sizes from `start` on, and on the healthy plant.

    `times`, `inputs` and `parameters` are those of the simulations, and `noise` is added once for each of the `seeds`.
    The runs go to the `executor` or the `workers` as for `System.sweep`.
    """
    system, onset, draws = as_system(model, "campaign"), number(start, "s", "The start"), as_names(seeds)
    if not isinstance(monitor, Monitor):
        raise ModelError(f"campaign takes a Monitor, not {monitor!r:.60}.")
    if not draws:
        raise ModelError("A campaign needs at least one seed.")
    if onset >= (end := output_times(times)[-1]):
        raise ModelError(f"The faults would start at {onset:g} s, and the runs end at {end:g} s.")
    cases = [(HEALTHY, 0.0)]
    for mode, sizes in _options.items(faults, "faults"):
        for size in [sizes] if hasattr(sizes, "units") and not getattr(sizes, "shape", ()) else as_names(sizes):
            variable = Scenario(system._schedule, faults=[Fault(mode, size=size, start=onset)]).changes[0].variable
            cases.append((system._structure.label(variable), checked(system._structure, variable, size, mode)))
    # A mistake in what the runs share is refused before any of them.
    outset = system.simulate([0.0], inputs=inputs, parameters=parameters)
    for seed in draws:
        outset.log(noise, seed)

    shares = [draws[first : first + _SEEDS_A_TASK] for first in range(0, len(draws), _SEEDS_A_TASK)]
    tasks = [_Task(*case, share) for case in cases for share in shares]
    keys = [(task.fault, task.size, seed) for task in tasks for seed in task.seeds]

    def by_run(attempts: list[Attempt]) -> list[Attempt]:
        return [run for task, each in zip(tasks, attempts) for run in each.value or [each] * len(task.seeds)]

    attempts = run_all(
        f"campaign on {system._structure.name}",
        _Trial(system, monitor, onset, noise, {"times": times, "inputs": inputs, "parameters": parameters}),
        tasks,
        executor=executor,
        workers=workers,
        so_far=lambda attempts: _gathered(keys, by_run(attempts)),
    )
    runs = by_run(attempts)
    report_failures(runs, lambda k: "'{}' of size {:g}, seed {}".format(*keys[k]), "the campaign's errors")
    return _gathered(keys, runs)


def _gathered(keys: list[tuple[str, float, int]], runs: list[Attempt]) -> Campaign:
    import pandas as pd

    rows = [dict(zip(_KEYS, key)) | each.value for key, each in zip(keys, runs) if each.error is None]
    errors = [(*key, each.error) for key, each in zip(keys, runs) if each.error is not None]
    return Campaign(pd.DataFrame(rows, columns=_KEYS + _OUTCOMES), pd.DataFrame(errors, columns=[*_KEYS, "error"]))


def _outcome(report: Report, fault: str, onset: float) -> dict[str, object]:
    alarming = report.alarms.any(axis=1).to_numpy()
    times = report.alarms.index[alarming & (report.alarms.index >= onset)]
    estimate = report.estimates.get(fault)
    return {
        "false_alarm": report.detected_at is not None and report.detected_at < onset,
        "detected": bool(len(times)),
        "delay": times[0] - onset if len(times) else math.nan,
        "first": report.candidates[0] if report.candidates else NONE,
        "rank": report.candidates.index(fault) + 1 if fault in report.candidates else math.nan,
        "estimate": math.nan if estimate is None or estimate.size is None else estimate.size,
    }
