"""The delay and the lag that a front seems to have after dispersion."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import erfc

from bondgraph import Parameter
from bondgraph._errors import ModelError, spelt_right
from bondgraph._language.signals import Value
from bondgraph._numeric.calls import Array

_LENGTH, _VELOCITY = Parameter("m", "length", above=0), Parameter("m/s", "velocity", above=0)
_DISPERSION = Parameter("m2/s", "axial dispersion coefficient", at_least=0)


@dataclass(frozen=True)
class Front:
    """A step as it arrives. The tangent at the time `steepest` leaves zero at `delay`, and takes `tangent_lag` to rise.

    With `mean_lag`, the delay and the lag add up to the `residence_time`. All are in s.
    """

    delay: float
    tangent_lag: float
    mean_lag: float
    steepest: float
    residence_time: float
    _spread: float = field(repr=False)

    def response(self, times: Any) -> Array:
        """The share of the step that has arrived at those times."""
        times = np.maximum(np.asarray(times, float), 0.0)
        width = np.maximum(np.sqrt(2 * self._spread * times), 1e-200)
        return np.asarray(erfc((self.residence_time - times) / width) / 2)


@spelt_right
def apparent_delay(*, length: Value, velocity: Value, dispersion: Value, approximate: bool = False) -> Front:
    """A step after a `length` of an endless line on which dy/dt + velocity*dy/dz = dispersion*d2y/dz2:

        y(t) = erfc((length - velocity*t)/(2*sqrt(dispersion*t)))/2

    With `approximate`, the steepest point is taken at length/velocity - 2*dispersion/velocity**2, which holds only
    while the second term is small. For a chain of cells, add velocity*cell length/2 to the dispersion.
    """
    length, velocity = _LENGTH.checked(length, "The length"), _VELOCITY.checked(velocity, "The velocity")
    spread = 2 * _DISPERSION.checked(dispersion, "The dispersion") / velocity**2
    if approximate and spread >= length / velocity:
        raise ModelError("The dispersion is too great for the approximate steepest point. Leave out approximate=True.")
    return front(length / velocity, spread, approximate=approximate)


def front(transit: float, spread: float, *, approximate: bool = False) -> Front:
    """`transit` is length/velocity, and `spread` 2*dispersion/velocity**2."""
    if not (ratio := spread / transit):
        return Front(transit, 0.0, 0.0, transit, transit, 0.0)

    def bend(share: float) -> float:
        """Zero where the response is steepest, at that share of the transit."""
        return (share - 1) * (share + 1) ** 2 + ratio * share * (share + 3)

    share = 1 - ratio if approximate else float(brentq(bend, 0, 1, xtol=1e-300))
    distance = (1 - share) / math.sqrt(2 * ratio * share)
    lag = transit * math.sqrt(8 * math.pi * ratio * share**3) * math.exp(distance**2) / (1 + share)
    delay = share * transit - lag * math.erfc(distance) / 2
    return Front(delay, lag, transit - delay, share * transit, transit, spread)
