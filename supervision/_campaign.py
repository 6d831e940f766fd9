"""A fault campaign: each fault at each size, simulated and then monitored under several draws of noise."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

from bondgraph._errors import ModelError, SolverError, spelt_right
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


class Campaign:
    """`runs` has a row per fault, size and seed, and one per seed for the plant "healthy".

    Its columns are `false_alarm` (before the fault, or with none), `detected`, `delay` in seconds, the `first`
    candidate, the true fault's `rank` among the candidates from 1, and its `estimate` of the size.
    """

    def __init__(self, runs: pd.DataFrame) -> None:
        self.runs = runs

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
        return self.summary.to_string(float_format="{:.3g}".format, na_rep="")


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
) -> Campaign:
    """Try a monitor on each mode in `faults`, at each of its sizes from `start` on, and on the healthy plant.

    `times`, `inputs` and `parameters` are those of the simulations, and `noise` is added once for each of the `seeds`.
    """
    import pandas as pd

    system, onset, draws = as_system(model, "campaign"), number(start, "s", "The start"), as_names(seeds)
    if not isinstance(monitor, Monitor):
        raise ModelError(f"campaign takes a Monitor, not {monitor!r:.60}.")
    if not draws:
        raise ModelError("A campaign needs at least one seed.")
    if onset >= (end := output_times(times)[-1]):
        raise ModelError(f"The faults would start at {onset:g} s, and the runs end at {end:g} s.")
    cases: list[tuple[str, float, list[Fault]]] = [(HEALTHY, 0.0, [])]
    for mode, sizes in _options.items(faults, "faults"):
        for size in [sizes] if hasattr(sizes, "units") and not getattr(sizes, "shape", ()) else as_names(sizes):
            injected = [Fault(mode, size=size, start=onset)]
            variable = Scenario(system._schedule, faults=injected).changes[0].variable
            cases.append(
                (system._structure.label(variable), checked(system._structure, variable, size, mode), injected)
            )

    rows = []
    for name, size, injected in cases:
        try:
            run = system.simulate(times, inputs=inputs, parameters=parameters, faults=injected)
        except SolverError as error:
            error.args = (f"With '{name}' of size {size:g}: {error}",) if injected else error.args
            raise
        for seed in draws:
            outcome = _outcome(monitor.run(run.log(noise, seed)), name, onset if injected else math.inf)
            rows.append({"fault": name, "size": size, "seed": seed} | outcome)
    return Campaign(pd.DataFrame(rows))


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
