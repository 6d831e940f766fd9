"""The first-order model with dead time, and the gains that are tuned on it."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq

from bondgraph import ModelError, Parameter
from bondgraph._errors import spelt_right
from bondgraph._language.signals import Value
from bondgraph._numeric.calls import Array
from bondgraph._units import number
from bondgraph.controllers._transfer_function import Linear, Ratio, TransferFunction

_TIME_CONSTANT = Parameter("s", "lag", above=0)
_DELAY = Parameter("s", "dead time", at_least=0)


class UltimatePoint(NamedTuple):
    """The proportional `gain` at which a loop is on the edge of stability, and the `period` of its oscillation in s."""

    gain: float
    period: float


@dataclass(frozen=True, init=False)
class FOPDT(Linear):
    """First order plus dead time: time_constant*dy/dt = -y + gain*u(t - delay), in deviations from a steady state."""

    gain: float
    time_constant: float
    delay: float

    @spelt_right
    def __init__(self, gain: Value, time_constant: Value, delay: Value) -> None:
        vars(self).update(
            gain=number(gain, None, "The gain of a FOPDT", difference=True),
            time_constant=_TIME_CONSTANT.checked(time_constant, "The time_constant of a FOPDT"),
            delay=_DELAY.checked(delay, "The delay of a FOPDT"),
        )
        if not self.gain:
            raise ModelError("The gain of a FOPDT cannot be 0.")

    def _ratio(self) -> Ratio:
        return TransferFunction(self.gain, [self.time_constant, 1.0], delay=self.delay)._ratio()

    def step_response(self, times: Any) -> Array:
        """The change of the output at those times after a unit step of the input."""
        since: Array = np.maximum(np.asarray(times, float) - self.delay, 0.0)
        return -self.gain * np.expm1(-since / self.time_constant)

    def ultimate_point(self) -> UltimatePoint:
        """Where the phase lag is half a turn. The gain has the sign of the model's."""
        ratio = with_delay(self).delay / self.time_constant
        angle = lag_angle(ratio)
        return UltimatePoint(math.hypot(angle, ratio) / (ratio * self.gain), 2 * math.pi * self.delay / angle)


def with_delay(process: object) -> FOPDT:
    """A model that tuning rules and regions apply to."""
    if not isinstance(process, FOPDT):
        raise ModelError(f"This takes a FOPDT, such as step_test and fit_step give, not {process!r:.60}.")
    if not process.delay:
        raise ModelError("This model has no delay, so nothing in it limits the gain. Give it one: half a period, say.")
    return process


def lag_angle(weight: float) -> float:
    """The root between pi/2 and pi of weight*sin(x) + x*cos(x)."""
    return float(brentq(lambda x: x - math.pi / 2 - math.atan2(weight, x), math.pi / 2, math.pi, xtol=1e-15))


@dataclass(frozen=True, init=False)
class Gains(Linear, Mapping[str, float]):
    """The controller proportional + integral/s + derivative*s. It unpacks into keywords: `PID(**gains, ...)`."""

    proportional: float
    integral: float
    derivative: float

    @spelt_right
    def __init__(self, proportional: float, integral: float = 0.0, derivative: float = 0.0) -> None:
        given = {"proportional": proportional, "integral": integral, "derivative": derivative}
        vars(self).update({name: number(value, None, f"The {name} gain") for name, value in given.items()})

    @property
    def integral_time(self) -> float:
        """proportional/integral, in s."""
        return self.proportional / self.integral if self.integral else math.inf

    def _ratio(self) -> Ratio:
        if not self.integral:
            return TransferFunction([self.derivative, self.proportional])._ratio()
        return TransferFunction([self.derivative, self.proportional, self.integral], [1.0, 0.0])._ratio()

    def __getitem__(self, name: str) -> float:
        value: float = vars(self)[name]
        return value

    def __iter__(self) -> Iterator[str]:
        return (name for name, value in vars(self).items() if value or name == "proportional")

    def __len__(self) -> int:
        return sum(1 for _ in self)
