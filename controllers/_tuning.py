"""Rules that tune a PI controller on a model with dead time, and what they achieve."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from numpy.polynomial import Polynomial
from scipy.signal import lfilter

from bondgraph import ModelError
from bondgraph._errors import nearest, spelt_right, warn
from bondgraph._simulation.result import as_names
from bondgraph.controllers._dead_time import FOPDT, Gains, UltimatePoint, with_delay

if TYPE_CHECKING:
    import pandas as pd

Rule: TypeAlias = str | Callable[[FOPDT], Gains]

USUAL_RULE = "tavakoli_fleming"
_SAMPLES_PER_DELAY, _DELAYS = 100, 60


def _pi(gain: float, integral_time: float) -> Gains:
    return Gains(gain, gain / integral_time)


def _tavakoli_fleming(process: FOPDT) -> Gains:
    lag, delay = process.time_constant, process.delay
    return _pi((0.4849 * lag / delay + 0.3047) / process.gain, 0.4262 * delay + 0.9581 * lag)


def _zn_step(process: FOPDT) -> Gains:
    return _pi(0.9 * process.time_constant / (process.gain * process.delay), process.delay / 0.3)


def _zn_frequency(process: FOPDT | UltimatePoint) -> Gains:
    ultimate = process.ultimate_point() if isinstance(process, FOPDT) else process
    return _pi(0.45 * ultimate.gain, ultimate.period / 1.2)


def _cohen_coon(process: FOPDT) -> Gains:
    ratio = process.delay / process.time_constant
    return _pi((0.9 + ratio / 12) / (process.gain * ratio), process.delay * (30 + 3 * ratio) / (9 + 20 * ratio))


def _refined_zn(process: FOPDT) -> Gains:
    return _refined(process.ultimate_point(), process.gain)


def _refined(ultimate: UltimatePoint, steady_gain: float) -> Gains:
    kappa = steady_gain * ultimate.gain
    return _pi(ultimate.gain * 5 / 6 * (12 + kappa) / (15 + 14 * kappa), ultimate.period / 5 * (4 * kappa / 15 + 1))


RULES: dict[str, Callable[[FOPDT], Gains]] = {
    "tavakoli_fleming": _tavakoli_fleming,
    "zn_step": _zn_step,
    "zn_frequency": _zn_frequency,
    "cohen_coon": _cohen_coon,
    "refined_zn": _refined_zn,
}


def read_rule(rule: object) -> Callable[[FOPDT], Gains]:
    """The function of a rule, without its warning."""
    if not callable(rule):
        if not isinstance(rule, str) or rule not in RULES:
            raise ModelError(f"There is no tuning rule {rule!r:.60}. {nearest(rule, RULES)}")
        return RULES[rule]

    def checked(process: FOPDT) -> Gains:
        if not isinstance(gains := rule(process), Gains):
            raise ModelError(f"The tuning rule '{rule_name(rule)}' must return Gains, not {gains!r:.60}.")
        return gains

    return checked


def rule_name(rule: object) -> str:
    return str(getattr(rule, "__name__", rule))


@spelt_right
def tune(process: FOPDT | UltimatePoint, rule: Rule | None = None, *, steady_gain: float | None = None) -> Gains:
    """The gains of a PI controller, by a named rule or by a function from a `FOPDT` to `Gains`.

    A model takes "tavakoli_fleming" by default, or "zn_step", "zn_frequency", "cohen_coon" or "refined_zn". The result
    of a relay test takes "zn_frequency" by default, or "refined_zn" with the `steady_gain` of the plant.
    """
    if isinstance(process, UltimatePoint):
        if read_rule(rule or "zn_frequency") is _zn_frequency:
            return _zn_frequency(process)
        if rule != "refined_zn" or steady_gain is None:
            raise ModelError(
                "An ultimate point takes the rule 'zn_frequency', or 'refined_zn' with steady_gain=. "
                "The others need a FOPDT, such as step_test gives."
            )
        ultimate, steady_gain = process, FOPDT(steady_gain, 1.0, 0.0).gain
        if steady_gain * ultimate.gain <= 0:
            raise ModelError(f"The steady gain must have the sign of the ultimate gain, {ultimate.gain:.4g}.")
    elif steady_gain is not None:
        raise ModelError("steady_gain goes with the result of a relay test. A FOPDT has its own.")
    elif rule != "refined_zn":
        return read_rule(rule or USUAL_RULE)(with_delay(process))
    else:
        ultimate, steady_gain = with_delay(process).ultimate_point(), process.gain
    if not 1.2 < (kappa := steady_gain * ultimate.gain) < 15:
        warn(f"'refined_zn' is meant for a steady gain times ultimate gain from 1.2 to 15, and this is {kappa:.3g}.")
    return _refined(ultimate, steady_gain)


def read_rules(rules: Iterable[Rule] | Rule | None) -> list[Rule]:
    return list(RULES) if rules is None else as_names(rules)


@spelt_right
def compare_rules(process: FOPDT, *, rules: Iterable[Rule] | None = None) -> pd.DataFrame:
    """A row for each rule: its gains, the margins of its loop, and its error.

    `iae` is the integral of the absolute error over 60 delays after a unit step of the set point, with the controller
    sampled 100 times per delay.
    """
    import pandas as pd

    rows = {}
    for rule in read_rules(rules):
        gains = tune(with_delay(process), rule)
        margins = (gains * process).margins()
        rows[rule_name(rule)] = {
            "proportional": gains.proportional,
            "integral_time": gains.integral_time,
            "gain_margin_db": margins.gain_db,
            "phase_margin": margins.phase,
            "delay_margin": margins.delay,
            "iae": _absolute_error(process, gains) if margins.stable else math.inf,
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("rule")


def _absolute_error(process: FOPDT, gains: Gains) -> float:
    """That of the sampled `PID`, exactly. The polynomials are in the delay of one sample, lowest power first."""
    period = process.delay / _SAMPLES_PER_DELAY
    share, difference = -math.expm1(-period / process.time_constant), Polynomial([1, -1])
    lag, late = Polynomial([1, share - 1]), process.gain * share * Polynomial([0] * (_SAMPLES_PER_DELAY + 1) + [1])
    derivative = gains.derivative / period * difference
    controller = (gains.proportional + derivative) * difference + Polynomial([0, gains.integral * period])
    # The derivative starts from the first error, so the step gives it no kick.
    above, below = lag + late * derivative, lag * difference + late * controller
    errors = lfilter(above.coef.astype(float), below.coef.astype(float), np.eye(1, _SAMPLES_PER_DELAY * _DELAYS)[0])
    return float(period * np.abs(errors).sum())
