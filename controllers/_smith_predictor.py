"""The Smith predictor."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from bondgraph import Component, ModelError, Parameter, Sample, StateSpace, Variable
from bondgraph._analysis.steady_state import sides
from bondgraph._errors import listing
from bondgraph._language.signals import Value
from bondgraph.controllers._current_delay import DelayCompensator, Trail
from bondgraph.controllers._dead_time import FOPDT
from bondgraph.controllers._pid import PID
from bondgraph.controllers._transfer_function import without_delay


class SmithPredictor(DelayCompensator):
    """Lets an inner controller act on a prediction that has no delay (Smith, 1957). At each sample:

        prediction = response + filter(measurement - response of the current delay ago)

    `response` is that of the `model`, without its delay, to the command less `initial`. The model is a `FOPDT`, a
    `TransferFunction` or a state-space model, and must be stable. The filter is none, a lag of `filter_time`, or the
    linear model `filter`.

    For a `FOPDT`, the inner controller is by default a PI with the gain 1/gain and the model's time constant as its
    integral time. Any other `controller` brings its own set point and limits, and is given the prediction as its
    measurement. `initial` is then by default the start of its integrator.

    The delay is the model's, unless it is given as `delay`, a number or a signal, or follows from `flow` and `volume`.
    `length` and `dispersion` make that an apparent delay, and `measurement_delay` is added.
    """

    model: Any
    controller: Component | None = None
    filter: Any = None
    filter_time: Parameter = Parameter("s", "lag of the filter", default=None, at_least=0)
    prediction = Variable(None, "what the measurement will be, one delay from now", discrete=True)
    mismatch = Variable(None, "the measurement less the model's, after the filter", discrete=True)
    rest = Variable(None, "the command at the start", discrete=True)

    def _design(self) -> None:
        self._plant, self._usual_delay = _stable(self.model, "model")
        self._filter = None
        if self.filter is not None:
            self._filter, late = _stable(self.filter, "filter")
            gain = float(self._filter.steady_gain()[0, 0])
            if self.given("filter_time") or late or not math.isclose(gain, 1, rel_tol=1e-6):
                raise ModelError(
                    "The filter of a SmithPredictor takes the place of filter_time. It needs no delay, and a steady "
                    f"gain of 1, or the loop would keep an offset; this one has {gain:.6g}."
                )
        if self.controller is None:
            if not isinstance(self.model, FOPDT):
                raise ModelError("A SmithPredictor needs a controller, such as a PID, unless its model is a FOPDT.")
            gain = 1 / self.model.gain
            inner: Component = PID(proportional=gain, integral=gain / self.model.time_constant, **self._passed_on())
        elif not isinstance(inner := self.controller, Component):
            raise ModelError(f"The controller of a SmithPredictor is a component, such as PID(...), not {inner!r:.60}.")
        elif doubled := [name for name in ("setpoint", "low", "high") if self.given(name)]:
            raise ModelError(f"This SmithPredictor has a controller of your own, so give that its {listing(doubled)}.")
        self.controller = self._inner = self.add("controller", inner)

    def build(self) -> None:
        inner = self._inner
        rest: Value = self.initial if self.given("initial") else 0.0
        if not self.given("initial") and inner._declaration("integrator"):
            rest = inner["integrator"]
        self._find_transit(self._usual_delay)
        self._enclose(inner, self.prediction, rest)
        self.start("rest", rest)
        self.start("prediction", self.measurement)
        self.every(self.period, step=self._step)

    def _step(self, now: Sample) -> dict[str, float]:
        memory, measured = now.memory, now["measurement"]
        if "model" in memory:
            response = memory["model"].step(now["output"] - now["rest"])
        else:
            memory.update(model=_Sampled(self._plant, now["period"]), responses=Trail(), start=measured)
            memory["filter"] = self._filter and _Sampled(self._filter, now["period"])
            response = 0.0
        delay = self._delay_at(now)
        mismatch = measured - memory["start"] - memory["responses"].delayed(now.time, response, delay)
        if memory["filter"]:
            mismatch = memory["filter"].step(mismatch)
        elif (lag := now.get("filter_time", 0.0)) > 0:
            mismatch += math.exp(-now["period"] / lag) * (now["mismatch"] - mismatch)
        return {"prediction": memory["start"] + response + mismatch, "mismatch": mismatch, "current_delay": delay}


class _Sampled:
    """A linear model that starts at rest."""

    def __init__(self, model: StateSpace, period: float) -> None:
        if model.period is not None and not math.isclose(model.period, period):
            raise ModelError(
                f"A SmithPredictor with a period of {period:g} s has a model sampled at {model.period:g} s."
            )
        held = model if model.period else model.discretize(period)
        moved = np.hstack((held.A, held.B))
        self._matrix = np.vstack((moved, held.C @ moved + held.D * np.eye(1, len(moved) + 1, len(moved))))
        self._vector = np.zeros(len(self._matrix))

    def step(self, held: float) -> float:
        """The output after a period with that input."""
        self._vector[-1] = held
        self._vector = self._matrix @ self._vector
        return float(self._vector[-1])


def _stable(given: Any, what: str) -> tuple[StateSpace, float]:
    model, delay = without_delay(given, f"The {what} of a SmithPredictor")
    poles = model.poles()
    if model.period:
        poles = np.log(poles[poles != 0].astype(complex)) / model.period
    if (sides(poles) >= 0).any():
        worst = complex(poles[np.argmax(poles.real)])
        kind = "is unstable" if (sides(poles) > 0).any() else "never settles" if worst.imag else "integrates"
        raise ModelError(
            f"The {what} of a SmithPredictor must be stable, but this one {kind}: it has a pole at "
            f"{worst if worst.imag else worst.real + 0.0:.4g} 1/s. A disturbance would never be corrected. "
            "Stabilise the plant with an inner loop first."
        )
    return model, delay
