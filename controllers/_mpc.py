"""Nonlinear model predictive control."""

from __future__ import annotations

import math
import warnings
from functools import cached_property, partial
from typing import Any, Literal

import numpy as np

from bondgraph import ModelError, ModelWarning, Parameter, Sample, SolverError, Variable
from bondgraph._errors import listing, nearest
from bondgraph._language.signals import Family, Value
from bondgraph._numeric.calls import Array, Point
from bondgraph._units import number
from bondgraph.controllers._estimator import FALLBACK, Estimator, declare_estimates, estimate_signals, start_estimates
from bondgraph.controllers._feedback import Feedback
from bondgraph.controllers._filter import Reading
from bondgraph.controllers._keywords import Conversion, Keywords, Signals, count_of, report
from bondgraph.controllers._multivariable import ModelBasedController
from bondgraph.controllers._optimisation import Outcome, Status
from bondgraph.controllers._planner import Plan, Planner, Problem, Settings, Situation

_FALLBACKS = {"plan": "it follows its last plan", "hold": "it holds its outputs", "raise": "the run stops"}
_TROUBLES = {Status.INFEASIBLE: "no plan keeps the hard limits", Status.FAILED: "the solver failed"}
_LAG_PERIODS = 4


class MPC(ModelBasedController):
    """Once per `period` it plans the `manipulated` inputs of `model` for `horizon` periods, and applies the first move.

    The plan minimises the sum, over the ends of those periods, of

        weight*(variable - setpoint)^2 + move_weight*(change of an input)^2 + soft*(excess over a limit) + cost

    and `terminal_weight` adds to `weight` at the last. `cost` is a name or a signal of the model. `low` and `high`
    limit inputs and any other variables; a limit is hard unless `soft` gives it a penalty. `move_limit` bounds the
    change of an input per period. Each period is cut into `substeps` of Radau collocation.

    The measurements must fix the state, unless an `estimator` is given, which the controller then runs itself.
    `inputs` are those of the model's other inputs that it reads. While `offset_free`, it corrects its predictions by
    its past errors, so that measured variables settle on set points that can be reached.

    No input is taken from a failed solve. `fallback` is "plan" to follow the last plan and then hold its end, "hold",
    or "raise".
    """

    period: Parameter = Parameter("s", "time between samples", above=0)
    horizon: int
    terminal_weight: Any = None
    move_weight: Any = None
    move_limit: Any = None
    soft: Any = None
    cost: Value = None
    inputs: Signals = None
    estimator: Estimator | None = None
    offset_free: bool = True
    filter_time: Parameter = Parameter("s", "lag of that correction; by default 4 periods", default=None, at_least=0)
    fallback: Literal["plan", "hold", "raise"] = "plan"
    substeps: int = 1
    status = Variable("", "0 if the plan was solved, 1 if it is infeasible, 2 if the solver failed", discrete=True)
    unreachable = Variable("", "1 while the set points cannot be held within the limits", discrete=True)
    softened = Variable("", "1 while the plan passes a soft limit", discrete=True)

    @property
    def estimate(self) -> Family:
        """The estimates of its estimator by name, as signals in SI."""
        return Family(self, "estimate")

    # The keywords

    def _design(self) -> None:
        if self.fallback not in _FALLBACKS:
            raise ModelError(f"MPC has no fallback {self.fallback!r}. {nearest(self.fallback, _FALLBACKS)}")
        keywords = self._begin_with_model(sampled=True)
        manipulated = self._manipulated
        known = self._read_plant(keywords)
        given = {
            keyword: keywords.mapping(keyword)
            for keyword in ("setpoint", "weight", "terminal_weight", "move_weight", "move_limit", "low", "high", "soft")
        }
        tracked = list(given["setpoint"])
        limited = [name for name in given["low"] | given["high"] if name not in manipulated]
        if not tracked and self.cost is None:
            raise ModelError("MPC needs a setpoint, a cost, or both.")
        if fixed := [name for name in (*tracked, *limited) if self._model.is_given(name) and name not in manipulated]:
            raise ModelError(f"MPC has a set point or a limit for {listing(fixed)}, which is not manipulated.")
        for keyword in ("weight", "terminal_weight"):
            keywords.among(keyword, given[keyword], tracked, "among those with a set point")
        for keyword in ("move_weight", "move_limit"):
            keywords.among(keyword, given[keyword], manipulated, "manipulated")
        keywords.among("soft", given["soft"], limited, "a limited variable other than an input")
        self._ranges(limited, given["low"], given["high"])
        self._problem = Problem(
            manipulated,
            known,
            tracked,
            limited,
            list(given["soft"]),
            list(given["move_limit"]),
            self.cost,
            count_of(self.horizon, "The horizon"),
            count_of(self.substeps, "substeps"),
            self._ranges(manipulated, given["low"], given["high"]),
            type(self).period.checked(self._values["period"], "The period of MPC"),
        )
        given["weight"] = dict.fromkeys(tracked, 1.0) | given["weight"]
        self._keyed = {keyword: list(values) for keyword, values in given.items()}
        for keyword, values in given.items():
            keywords.offer(keyword, values)
        self._engine = self._assemble()  # now, so that a mistake is named where it is made

    def _read_plant(self, keywords: Keywords) -> list[str]:
        """Declare the signals that it reads, and return the names of what its model is given besides its outputs."""
        model, estimator, free = self._model, self.estimator, []
        if estimator is None:
            self._measured, self._read = keywords.measurements(), keywords.inputs(())
            if both := [name for name in self._read if model.variable(name) in map(model.variable, self._manipulated)]:
                raise ModelError(f"MPC manipulates {listing(both)}, so that cannot be among the inputs that it reads.")
        else:
            free = self._adopt(estimator, keywords)
        keywords.read("measurement", self._measured)
        keywords.read("inputs", self._read)
        return [*self._read, *free]

    def _adopt(self, estimator: Estimator, keywords: Keywords) -> list[str]:
        if not isinstance(estimator, Estimator):
            raise ModelError(
                f"The estimator of MPC is an ExtendedKalmanFilter or a MovingHorizonEstimator, not {estimator!r:.60}."
            )
        if self.measurement is not None or self.inputs is not None:
            raise ModelError("An MPC with an estimator reads what that reads. Give measurement and inputs to it alone.")
        if estimator._model.system.states != self._model.system.states:
            raise ModelError("The models of MPC and of its estimator must have the same states.")
        if estimator.given("period") and not math.isclose(
            *(number(each._values.get("period"), "s", "The period") for each in (self, estimator))
        ):
            raise ModelError("An estimator runs at the period of its MPC. Leave its own period out.")
        if unseen := [name for name in self._manipulated if name not in estimator._known]:
            raise ModelError(f"MPC manipulates {listing(unseen)}, so its estimator must have that among its inputs.")
        self._measured = estimator._measured
        self._read = {name: each for name, each in estimator._known.items() if name not in self._manipulated}
        free = estimator._tuning.free
        for name in keywords.names("estimator", [*self._measured, *estimator._known, *free]):
            if self._model.scale(name) != estimator._model.scale(name):
                raise ModelError(f"'{name}' must have one unit in the models of MPC and of its estimator.")
        declare_estimates(self, estimator._model, estimator._names, self._measured)
        self.declare("estimator_status", Variable("", "the status of the estimator", discrete=True))
        return free

    def _assemble(self) -> tuple[Planner, Feedback]:
        planner = Planner(self._model, self._problem)
        return planner, Feedback(self._model, planner, list(self._measured), estimated=self.estimator is not None)

    @cached_property
    def _engine(self) -> tuple[Planner, Feedback]:
        return self._assemble()

    def build(self) -> None:
        model, keywords = self._model, Keywords(self, self._model)
        for name, value in zip(self._manipulated, np.clip(model.usual(self._manipulated), *self._problem.ranges)):
            self.start(f"output.{name}", float(value))
        in_si = {f"measurement.{name}": name for name in self._measured} | {
            f"inputs.{name}": name for name in self._read
        }
        for keyword in ("setpoint", "low", "high"):
            in_si |= keywords.in_si(keyword, self._keyed[keyword])
        units = Conversion(model, list(in_si.values()))
        self.every(self.period, step=partial(self._sample, self._label, list(in_si), units))
        for status, trouble in _TROUBLES.items():
            report(self, f"abs(status - {status.value}) < 0.5", f"{trouble}, so {_FALLBACKS[self.fallback]}")
        report(self, "unreachable > 0.5", "the set points cannot be held within the limits")
        report(self, "softened > 0.5", "the plan passes a soft limit")
        if self.estimator is not None:
            start_estimates(self, self.estimator._filter)
            report(self, "estimator_status > 0.5", f"its estimator: {FALLBACK}")

    # One sample

    def _sample(self, label: str, in_si: list[str], units: Conversion, now: Sample) -> dict[str, float]:
        now.update(zip(in_si, units.from_si([now[key] for key in in_si]).tolist()))
        (planner, feedback), memory, settings = self._engine, now.memory, self._settings(now)
        measured = _picked(now, "measurement", list(self._measured))
        point, result = self._locate(now, measured)
        lag = now.get("filter_time", _LAG_PERIODS * settings.period)
        share = settings.period / (settings.period + lag) if self.offset_free else 0.0
        situation = feedback.situation(memory, point, measured, share)

        outcome, plan = planner.plan(situation, settings, memory.get("plan"))
        if plan is None:
            inputs = self._fall_back(label, now, outcome, settings)
            memory["expected"] = feedback.expected(situation, inputs, settings.period)
        else:
            inputs, memory["remaining"], memory["expected"] = plan.moves[0], plan.moves[1:], plan.next_states
            result["softened"] = float(plan.passes_soft_limit)
            if self._problem.tracked:
                result["unreachable"] = float(self._unreachable(now, situation, settings, plan))
        memory["plan"], memory["point"] = plan, situation.point
        result["status"] = float(outcome.status)
        return result | {f"output.{name}": value for name, value in zip(self._manipulated, inputs.tolist())}

    def _settings(self, now: Sample) -> Settings:
        problem = self._problem
        least, most = np.array([self._model.bounds(name) for name in problem.manipulated]).T
        inputs, others = (
            np.array([_picked(now, "low", names, -np.inf), _picked(now, "high", names, np.inf)])
            for names in (problem.manipulated, problem.limited)
        )
        return Settings(
            now["period"],
            _picked(now, "setpoint", problem.tracked),
            _picked(now, "weight", problem.tracked),
            _picked(now, "terminal_weight", problem.tracked),
            _picked(now, "move_weight", problem.manipulated),
            _picked(now, "soft", problem.soft),
            np.clip(inputs, least, most),
            others,
            _picked(now, "move_limit", problem.slewed),
        )

    def _locate(self, now: Sample, measured: Array) -> tuple[Point, dict[str, float]]:
        """The present point of its model, and the signals of its estimator."""
        (planner, feedback), memory = self._engine, now.memory
        last = memory.get("point", planner.start)
        applied = {name: now[f"output.{name}"] for name in self._manipulated}
        read = {name: now[f"inputs.{name}"] for name in self._read}
        held = np.array([*applied.values(), *read.values()])
        if self.estimator is None:
            expected = memory.get("expected")
            guess = Point(now.time, last.x if expected is None else expected, last.z, held)
            return feedback.located(guess, measured), {}
        method = self.estimator._filter
        before, memory["read"] = memory.get("read", read), read
        during, inputs = (np.array([(applied | each)[name] for name in method.tuning.known]) for each in (before, read))
        found = method.step(memory.setdefault("estimator", {}), Reading(now.time, measured, during, inputs))
        states, free = np.split(found.point.x, [len(last.x)])
        signals = estimate_signals(method, found) | {"estimator_status": float(found.status)}
        return Point(now.time, states, last.z, np.append(held, free)), signals

    def _fall_back(self, label: str, now: Sample, outcome: Outcome, settings: Settings) -> Array:
        memory = now.memory
        message = f"At t = {now.time:.6g} s in '{label}' {_TROUBLES[outcome.status]} ({outcome.reason})"
        if self.fallback == "raise":
            raise SolverError(f"{message}.", time=now.time, variable=label)
        if not memory.setdefault("warned", False):
            memory["warned"] = True
            advice = f"so {_FALLBACKS[self.fallback]}. '{label}.status' shows this and any later failure."
            warnings.warn(ModelWarning(f"{message}, {advice}"), stacklevel=2)
        inputs, remaining = _picked(now, "output", self._manipulated), memory.get("remaining", ())
        if self.fallback == "plan" and len(remaining):
            inputs, memory["remaining"] = remaining[0], remaining[1:]
        limited: Array = np.clip(inputs, *settings.input_limits)
        return limited

    def _unreachable(self, now: Sample, situation: Situation, settings: Settings, plan: Plan) -> bool:
        """A correction swings while an estimator converges, so a verdict that rests on one must last a horizon."""
        planner, memory = self._engine[0], now.memory
        if not (holds := planner.stays_at_setpoints(situation, settings, plan)):
            question = planner.question(situation, settings)
            if (np.abs(question - memory.get("question", np.inf)) > 1).any():
                rests = planner.can_rest(situation, settings, plan)
                memory["question"], memory["rests"] = question, memory.get("rests", True) if rests is None else rests
            holds = memory["rests"]
        memory["doubts"] = 0 if holds else memory.get("doubts", 0) + 1
        patience = self.horizon if planner.is_corrected(situation) and not now["unreachable"] else 0
        return bool(memory["doubts"] > patience)


def _picked(now: Sample, keyword: str, names: list[str], otherwise: float = 0.0) -> Array:
    return np.array([now.get(f"{keyword}.{name}", otherwise) for name in names], float)
