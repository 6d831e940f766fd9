"""Plants with delays, and the values expected of them."""

import json
from pathlib import Path

import numpy as np

import bondgraph as bg
from bondgraph.library import Delay, Lag

CASES = json.loads((Path(__file__).parent / "cases" / "variable_delay.json").read_text("utf-8"))


def first_order(gain, lag, delay, rest=0.0):
    """From the input u to the sensor y."""
    plant = bg.Model("first_order")
    late = plant.add("late", Delay(time=delay, input=plant.add("u", bg.Input(rest))))
    plant.add("y", bg.Sensor(plant.add("lag", Lag(time_constant=lag, input=gain * late))))
    return plant


def held(steps, times):
    """A list of [start, value] at those times."""
    starts, values = np.transpose(steps)
    return values[np.maximum(np.searchsorted(starts, times + 1e-9, "right") - 1, 0)]


def settling(times, errors, band):
    """The first time from which the errors stay within the band, or None."""
    outside = np.flatnonzero(np.abs(errors) > band)
    first = outside[-1] + 1 if len(outside) else 0
    return times[first] if first < len(times) else None
