"""Fitting parameters and start values to logs: several starts, and what can be said of the best."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np
from scipy.special import stdtrit

from bondgraph._analysis.descent import CONVERGED, Descent, Outcome
from bondgraph._analysis.experiment import Experiment, usual_outputs
from bondgraph._analysis.fit import Fit
from bondgraph._analysis.forms import Form
from bondgraph._analysis.leftovers import residual_notes
from bondgraph._analysis.misfit import Misfit
from bondgraph._analysis.ranges import COMPUTED, Range, amount, named, scattered
from bondgraph._analysis.sensitivity import AUTOMATIC
from bondgraph._analysis.setting import Values
from bondgraph._batch.dispatch import run_all
from bondgraph._errors import DataError, ModelError, SolverError, listing, nearest
from bondgraph._graph.structure import Kind, Structure
from bondgraph._numeric.calls import Array
from bondgraph._simulation.scenario import Fault
from bondgraph._units import number

_CONFIDENCE = 0.95
_AS_GOOD = 4.0  # in chi-square: about two standard errors
_ON_BOUND = 1e-4
_FAILURES_SHOWN = 3


def fit(
    form: Form,
    logs: Any,
    freed: Mapping[int, Range],
    outputs: Sequence[str] | None,
    *,
    inputs: Values,
    parameters: Values,
    initial: Values | Sequence[Values],
    faults: Iterable[Fault] | None,
    noise: Values,
    starts: int,
    seed: int,
    iterations: int,
    executor: Executor | None,
    workers: int | None,
) -> Fit:
    for keyword, value, least in (("starts", starts, 1), ("seed", seed, 0), ("iterations", iterations, 1)):
        if not isinstance(value, numbers.Integral) or value < least:
            raise ModelError(f"{keyword} must be a whole number of {least} or more, not {value!r:.60}.")
    logs = list(logs) if isinstance(logs, list | tuple) else [logs]
    begins = list(initial) if isinstance(initial, Sequence) and not isinstance(initial, str) else [initial] * len(logs)
    if not logs or not freed:
        raise ModelError("A fit needs a log, and the name of at least one value that is free.")
    if len(begins) != len(logs):
        raise ModelError(f"'initial' has {len(begins)} sets of start values for {len(logs)} log(s).")
    names = list(dict.fromkeys(outputs or usual_outputs(form.structure)))
    for name in names:
        named(form.structure, name, "computed variable", (*COMPUTED, Kind.DELAYED))
    faults = [faults] if isinstance(faults, Fault) else list(faults or ())
    experiments = [
        Experiment(
            form, log, f"Log {k}" if len(logs) > 1 else "The log", names, freed, inputs, parameters, begin, faults
        )
        for k, (log, begin) in enumerate(zip(logs, begins), 1)
    ]
    misfit = Misfit(form, experiments, names, freed)
    if len(misfit.readings) <= len(misfit.unknowns):
        raise DataError(f"{len(misfit.readings)} readings are too few to fit {len(misfit.unknowns)} values.")
    descent = Descent(misfit, _noise(form.structure, names, noise), iterations)
    outcomes, failures = _search(form.structure, misfit, descent, starts, seed, executor, workers)
    result = _Verdict(form.structure, misfit, descent, outcomes, failures).fit()
    if not result.converged:
        error = SolverError(f"The fit of '{form.structure.name}' has {result.status}.")
        error.result = result
        raise error
    return result


def _noise(structure: Structure, names: list[str], noise: Values) -> dict[int, float]:
    if noise is not None and not hasattr(noise, "items"):
        raise ModelError(f"'noise' takes a mapping from sensors to standard deviations, not {noise!r:.60}.")
    found, variables = {}, [structure.find(name) for name in names]
    for key, value in () if noise is None else noise.items():
        name = structure.spelt(key)
        if (variable := structure.names.get(name)) not in variables:
            raise ModelError(f"'noise' names '{name}', which is not among the signals fitted. {nearest(name, names)}")
        size = number(value, structure.quantities[variable].unit, f"The noise on '{name}'", difference=True)
        if size <= 0:
            raise ModelError(f"The noise on '{name}' must be above 0, not {size:g}.")
        found[variables.index(variable)] = size
    return found


def _search(
    structure: Structure,
    misfit: Misfit,
    descent: Descent,
    starts: int,
    seed: int,
    executor: Executor | None,
    workers: int | None,
) -> tuple[list[Outcome], list[str]]:
    """The outcomes of the starts that ran, best first, and what became of the others."""
    unknowns = misfit.unknowns
    guesses = np.array([each.guess for each in unknowns])
    others = scattered({k: each.ends for k, each in enumerate(unknowns)}, guesses, starts - 1, seed)
    places = [np.array([each.place(value) for each, value in zip(unknowns, row)]) for row in (guesses, *others)]
    attempts = run_all(f"fitting {structure.name}", descent.from_start, places, executor=executor, workers=workers)
    if outcomes := [each.value for each in attempts if each.error is None]:
        failures = [f"Start {k} failed: {each.error}" for k, each in enumerate(attempts, 1) if each.error is not None]
        return sorted(outcomes, key=lambda each: each.score), failures
    if not issubclass(attempts[0].kind, SolverError):
        descent.from_start(places[0])  # raises that error here, with its own type and traceback
    raise SolverError(
        f"The fit of '{structure.name}' has no values at which the model runs. {attempts[0].error} Give better first "
        "guesses, or bounds and more starts."
    )


class _Verdict:
    """The intervals of the best outcome, and the sentences that qualify it."""

    def __init__(
        self, structure: Structure, misfit: Misfit, descent: Descent, outcomes: list[Outcome], failures: list[str]
    ) -> None:
        self._structure, self._misfit, self._descent = structure, misfit, descent
        self._outcomes, self._failures, self._best = outcomes, failures, outcomes[0]
        self._lengths = descent.lengths(self._best.gaps)
        self._notes: list[str] = []
        self._unidentified: set[int] = set()

    def fit(self) -> Fit:
        misfit, best, unknowns = self._misfit, self._best, self._misfit.unknowns
        intervals = {}
        if best.status == CONVERGED:
            widths = self._half_widths()
            self._judge(widths)
            self._compare(widths)
            for k, (each, place) in enumerate(zip(unknowns, best.places)):
                sides = (each.value(place - widths[k]), each.value(place + widths[k]))
                intervals[each.name] = (each.ends.low, each.ends.high) if k in self._unidentified else sides
        self._qualify()
        rmse = self._descent.rmse(best.gaps)
        return Fit(
            {each: each.value(float(place)) for each, place in zip(unknowns, best.places)},
            intervals,
            [unknowns[k].name for k in sorted(self._unidentified)],
            {misfit.outputs[k]: float(rmse[k]) for k in np.unique(misfit.channels)},
            best.status,
            self._notes,
            misfit.runs(best.places),
            misfit,
        )

    def _half_widths(self) -> Array:
        """From the slopes, with each sensor's variance taken from its residuals and widened by their correlation."""
        best, count = self._best, len(self._best.gaps)
        rank = best.information.rank
        variances = (best.weights * self._descent.rmse(best.gaps)[self._misfit.channels]) ** 2 * self._lengths
        freedom = max(1.0, float((1 / self._lengths).sum()) - rank)
        errors = best.information.errors(variances * count / (count - rank))
        return np.asarray(stdtrit(freedom, (1 + _CONFIDENCE) / 2) * errors)

    def _names(self, numbers: Iterable[int]) -> str:
        return listing(self._misfit.unknowns[k].name for k in numbers)

    def _cannot(self, numbers: Sequence[int], reason: str) -> None:
        if numbers:
            self._unidentified.update(numbers)
            self._notes.append(f"The data cannot identify {self._names(numbers)}: {reason}.")

    def _judge(self, widths: Array) -> None:
        best, unknowns, (low, high) = self._best, self._misfit.unknowns, self._misfit.bounds
        self._cannot(
            np.flatnonzero(best.information.idle).tolist(), "near the values found, the readings do not change"
        )
        for group, ways in best.information.tangled():
            self._cannot(
                group,
                f"they fix only {len(group) - ways} combination(s) of these {len(group)}, and other values fit as "
                f"well. Set {ways} of them from other knowledge, or measure something else",
            )
        vague = [
            k
            for k, (each, place) in enumerate(zip(unknowns, best.places))
            if k not in self._unidentified and widths[k] > (np.log(3) if each.logarithmic else max(abs(place), 2.0))
        ]
        self._cannot(vague, "the effect on the readings is lost in the residuals, or others can make up for it")
        for k, (each, place) in enumerate(zip(unknowns, best.places)):
            for side, gap, bound in (
                ("lower", place - low[k], each.ends.low),
                ("upper", high[k] - place, each.ends.high),
            ):
                if gap < _ON_BOUND and np.isfinite(bound):
                    self._notes.append(
                        f"'{each.name}' ends on its {side} bound, {amount(self._structure, each.variable, bound)}. "
                        "The best fit may lie beyond it, and the intervals are rough."
                    )

    def _compare(self, widths: Array) -> None:
        """What the other starts show: whether the optimum is the only one."""
        best, unknowns = self._best, self._misfit.unknowns
        alike = [each for each in self._outcomes if each.score - best.score < _AS_GOOD * self._lengths.mean()]
        for other in (each for each in alike if each.status == CONVERGED):
            apart = np.abs(other.places - best.places) > 2 * widths + 1e-3
            numbers = [k for k in np.flatnonzero(apart).tolist() if k not in self._unidentified]
            values = ", ".join(f"{unknowns[k].name} = {unknowns[k].value(other.places[k]):.5g}" for k in numbers)
            self._cannot(numbers, f"another start fits as well with {values}")
        failed = len(self._failures)
        if (starts := len(self._outcomes) + failed) > 1:
            self._notes.append(
                f"{len(alike)} of {starts} starts fit this well"
                + f", and at {failed} the model did not run" * bool(failed)
                + (". More starts may find a better fit." if len(alike) == 1 else ".")
            )

    def _qualify(self) -> None:
        misfit, notes = self._misfit, self._notes
        notes.extend(self._failures[:_FAILURES_SHOWN])
        notes.extend(residual_notes(misfit, self._descent, self._best.gaps))
        if self._best.method != AUTOMATIC:
            notes.append(f"The slopes are by {self._best.method}.")
        for experiment in misfit.experiments:
            if experiment.unread:
                notes.append(f"{experiment.source} has no readings of {listing(experiment.unread)}.")
            if assumed := [f"{name} = {value:g}" for name, value in experiment.assumed.items()]:
                shown = ", ".join(assumed[:8]) + " and more" * (len(assumed) > 8)
                notes.append(f"{experiment.source} lacks inputs, which keep the model's values: {shown}.")
