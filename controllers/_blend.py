"""The controller of an in-line blender."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import partial
from typing import Any, Literal

import numpy as np

from bondgraph import Model, ModelError, Parameter, Sample, SolverError, Variable
from bondgraph._errors import listing, nearest, warn
from bondgraph._language.component import as_signal
from bondgraph._language.signals import Family
from bondgraph._numeric.calls import Array
from bondgraph._units import number
from bondgraph.controllers._blend_choice import LEVELS, Choice, Demand, Points, choose
from bondgraph.controllers._gradient import Adapting, GradientEstimator
from bondgraph.controllers._keywords import count_of, report
from bondgraph.controllers._optimisation import Status
from bondgraph.library._blend_layout import read_layout
from bondgraph.library._flowsheet import Flowsheet
from bondgraph.library._formulas import formula, total
from bondgraph.library._parcels import Contents

_OPTIONS = {"timing": ("frozen", "exact"), "fallback": ("hold", "raise")}
_TROUBLES = {Status.INFEASIBLE: "no blend keeps the limits on the fractions", Status.FAILED: "the solver failed"}
_LEVELS = {1: "the limits cannot all be kept until the pipes have flushed", 2: "no blend of the bases keeps the limits"}

_FRACTION = Parameter("", "a limit on the fraction of a base", default=None, at_least=0, at_most=1)
_PROPORTION = Parameter("", "proportion of a base by volume", default=0.0, at_least=0, input=True)
_BY_BASE = {"recipe": _PROPORTION, "initial": Parameter("", "the same before the start", default=0.0, at_least=0)}
_BY_PROPERTY = {
    "low": Parameter(None, "the least that a property may be", default=None),
    "high": Parameter(None, "the most that a property may be", default=None),
    "setpoint": Parameter(None, "the value wanted of a property", default=None, input=True),
    "scale": Parameter(None, "an excess that counts as 1", default=None, above=0, difference=True),
}


class BlendController(Adapting):
    """Once per `period` it sets the flows of the bases of the `Blender` in `model` (Barraud, 2006). The fractions u

        minimise |u - recipe|^2,    with sum(u) = 1, and low <= u <= high, and low <= product <= high

    `low` and `high` are keyed by bases and by properties; a `setpoint` makes both limits of a property equal. The
    product is predicted, with u held, at `points` times from now until the pipes have flushed. One point ignores the
    pre-blends, and "all" takes every blend that will reach the blender. With the `timing` "frozen" the pipes' contents
    move as under the last u, and with "exact" as under the u that is chosen.

    Where that cannot be met, `level` 1 softens the limits until the pipes have flushed, and `level` 2 keeps only those
    that hold afterwards, softened. An excess of s times a property's `scale` then costs 1000 s^2.

    It follows the contents of the pipes from the flows that it has set. An `estimator` corrects the properties of
    the bases. No flow is taken from a failed solve: `fallback` is "hold" to keep the last fractions, or "raise".
    """

    model: Model
    blender: str | None = None
    flow: Parameter = Parameter("m3/s", "total flow", at_least=0, input=True)
    period: Parameter = Parameter("s", "time between samples", above=0)
    recipe: Any
    initial: Any = None
    low: Any = None
    high: Any = None
    setpoint: Any = None
    scale: Any = None
    points: Points = "all"
    timing: Literal["frozen", "exact"] = "frozen"
    estimator: GradientEstimator | None = None
    fallback: Literal["hold", "raise"] = "hold"
    level = Variable("", "0 if all limits are kept, 1 or 2 if they are softened, 3 without a solution", discrete=True)
    status = Variable("", "0 if a problem was solved, 1 if none is feasible, 2 if the solver failed", discrete=True)

    @property
    def output(self) -> Family:
        """The volume flow commanded of each base."""
        return Family(self, "output")

    @property
    def fraction(self) -> Family:
        """The same as shares of the total."""
        return Family(self, "fraction")

    # The keywords

    def _design(self) -> None:
        for keyword, choices in _OPTIONS.items():
            if self[keyword] not in choices:
                raise ModelError(
                    f"BlendController has no {keyword} {self[keyword]!r}. {nearest(self[keyword], choices)}"
                )
        if self.points != "all":
            count_of(self.points, 'Unless it is "all", the number of points')
        layout = read_layout(self.model, self.blender)
        flowsheet, self._stated = Flowsheet._from_layout(layout), layout.stated_contents()
        self._tree, self._bases, self._properties = flowsheet._tree, list(flowsheet.bases), layout.properties()
        self._starts_from = "recipe" if self.initial is None else "initial"
        for base in self._bases:
            self.declare(f"output.{base}", Variable("m3/s", "the flow commanded", discrete=True, logged=True))
            self.declare(f"fraction.{base}", Variable("", "its share of the total", discrete=True))
        for keyword in dict.fromkeys(["recipe", self._starts_from]):
            self._offer(keyword, dict.fromkeys(self._bases, _BY_BASE[keyword]))
        for keyword, declaration in _BY_PROPERTY.items():
            of_bases = dict.fromkeys(self._bases if keyword in ("low", "high") else (), _FRACTION)
            self._offer(keyword, dict.fromkeys(self._properties, declaration) | of_bases)
        self._check_limits()
        if self.estimator is not None:
            self._adopt(self.estimator)

    def _offer(self, keyword: str, declarations: Mapping[str, Parameter]) -> None:
        """Declare the parameters `keyword.name`, which a run can change and a signal can drive."""
        given = {} if self[keyword] is None else self[keyword]
        if not isinstance(given, Mapping):
            raise ModelError(f"'{keyword}' of BlendController takes a mapping from names to values, not {given!r:.60}.")
        for name in given:
            if name not in declarations:
                raise ModelError(f"'{keyword}' of BlendController cannot have {name!r}. {nearest(name, declarations)}")
        for name, declaration in declarations.items():
            self.declare(f"{keyword}.{name}", declaration)
            self._assign(f"{keyword}.{name}", given.get(name))
        setattr(self, keyword, Family(self, keyword))

    def _check_limits(self) -> None:
        numbers = {
            key: self._extra[key].checked(value, f"'{key}' of BlendController")
            for key, value in self._values.items()
            if key in self._extra and as_signal(value, f"'{key}' of BlendController") is None
        }
        for name in (*self._bases, *self._properties):
            low, high = numbers.get(f"low.{name}", -math.inf), numbers.get(f"high.{name}", math.inf)
            if low > high:
                raise ModelError(
                    f"BlendController has no room for '{name}': it must be at least {low:g} and at most {high:g}."
                )
            if not low <= numbers.get(f"setpoint.{name}", low) <= high:
                raise ModelError(f"The setpoint of '{name}' in BlendController is beyond its limits.")
        least, most = self._picked(numbers, "low", 0.0).sum(), self._picked(numbers, "high", 1.0).sum()
        if least > 1 + 1e-9 or most < 1 - 1e-9:
            raise ModelError(
                f"The fractions cannot sum to 1: the limits of BlendController keep that from {least:g} to {most:g}."
            )

    def _adopt(self, estimator: GradientEstimator) -> None:
        if not isinstance(estimator, GradientEstimator):
            raise ModelError(f"The estimator of BlendController is a GradientEstimator, not {estimator!r:.60}.")
        if set(estimator._terms) != set(self._bases):
            raise ModelError(f"The estimator of BlendController needs initial values for just {listing(self._bases)}.")
        for name in estimator._outputs:
            if name not in self._properties:
                raise ModelError(f"The blender has no property '{name}' to estimate. {nearest(name, self._properties)}")
        if any(estimator.regressor):
            raise ModelError("BlendController works out the regressor of its estimator. Leave that out.")
        if estimator.given("period") and not math.isclose(
            *(number(each._values.get("period"), "s", "The period") for each in (self, estimator))
        ):
            raise ModelError("An estimator runs at the period of its BlendController. Leave its own period out.")
        self._as_terms = [self._bases.index(term) for term in estimator._terms]
        estimator._declare_in(self)

    def build(self) -> None:
        before = [self[self._starts_from][base] for base in self._bases]
        whole = total("x", x=before)
        for base, each in zip(self._bases, before):
            self.start(f"fraction.{base}", formula("x/max(whole, 1e-300)", x=each, whole=whole))
            self.start(f"output.{base}", self.fraction[base] * self.flow)
        for keyword in dict.fromkeys(["recipe", self._starts_from]):
            whole = total("x", x=[self[keyword][base] for base in self._bases])
            self.require("whole > 0", f"its {keyword} has no base in it.", whole=whole)
        self.require("flow >= 0", "its total flow is negative.")
        self.every(self.period, step=partial(self._sample, self._label))
        if self.estimator is not None:
            # As a step of its own, this sees the product that the new flows make.
            self.estimator._start_in(self)
            self.every(self.period, step=self.estimator._adapt)
        for level, description in _LEVELS.items():
            report(self, f"abs(level - {level}) < 0.5", description)
        for status, trouble in _TROUBLES.items():
            report(self, f"abs(status - {status.value}) < 0.5", f"{trouble}, so it holds its fractions")
        report(self, "flow <= 0", "nothing flows, so there is no product")

    # One sample

    def _sample(self, label: str, now: Sample) -> dict[str, float]:
        previous = self._picked(now, "fraction", 0.0)
        contents = self._follow_pipes(now)
        choice = choose(contents, self._demand(now), previous, self.points, exact=self.timing == "exact")
        if (fractions := choice.fractions) is None:
            self._complain(label, now, choice)
            fractions, choice = previous, choice._replace(level=LEVELS)
        flows = now["flow"] * fractions
        if self.estimator is not None:
            self.estimator._before_move(now)
            now.memory["adaptation"].note(now.time, contents.leaving(flows)[self._as_terms])
        result = {"level": float(choice.level), "status": float(choice.outcome.status)}
        for base, fraction, flow in zip(self._bases, fractions.tolist(), flows.tolist()):
            result |= {f"fraction.{base}": fraction, f"output.{base}": flow}
        return result

    def _follow_pipes(self, now: Sample) -> Contents:
        """Bring the contents up to now, and tell the estimator what has left meanwhile."""
        memory, flows = now.memory, self._picked(now, "output", 0.0)
        contents: Contents = memory.get("contents") or Contents(self._tree, flows, self._stated)
        if "contents" in memory:
            product = contents.advance(flows, now.time - memory["time"])
            for start, fractions in zip(product.ends.tolist(), product.values[1:] if self.estimator else ()):
                memory["adaptation"].note(memory["time"] + start, fractions[self._as_terms])
        elif self.estimator is not None:
            memory["adaptation"] = self.estimator._begin_run(now["period"], contents.leaving(flows)[self._as_terms])
        memory["contents"], memory["time"] = contents, now.time
        return contents

    def _demand(self, now: Sample) -> Demand:
        properties = dict(self._properties)
        if self.estimator is not None:
            estimates = now.memory["adaptation"].estimates[:, np.argsort(self._as_terms)]
            properties |= dict(zip(self.estimator._outputs, estimates))
        excess, owners = [], []
        for k, (name, values) in enumerate(properties.items()):
            scale = now.get(f"scale.{name}", float(np.ptp(self._properties[name])) / 10 or 1.0)
            for keyword, sign in (("low", -1), ("high", 1), ("setpoint", -1), ("setpoint", 1)):
                if (limit := now.get(f"{keyword}.{name}")) is not None:
                    excess.append(sign * (values - limit) / scale)
                    owners.append(k)
        recipe = self._picked(now, "recipe", 0.0)
        least, most = np.maximum(self._picked(now, "low", 0.0), 0), np.minimum(self._picked(now, "high", 1.0), 1)
        rows = np.reshape(excess, (-1, len(recipe)))
        return Demand(recipe / recipe.sum(), least, most, rows, np.eye(len(properties))[owners])

    def _complain(self, label: str, now: Sample, choice: Choice) -> None:
        message = f"At t = {now.time:.6g} s in '{label}' {_TROUBLES[choice.outcome.status]} ({choice.outcome.reason})"
        if self.fallback == "raise":
            raise SolverError(f"{message}.", time=now.time, variable=label)
        if not now.memory.get("warned"):
            now.memory["warned"] = True
            warn(f"{message}, so it holds its fractions. '{label}.status' shows this and any later failure.")

    def _picked(self, values: Mapping[str, float], keyword: str, otherwise: float) -> Array:
        return np.array([values.get(f"{keyword}.{base}", otherwise) for base in self._bases])
