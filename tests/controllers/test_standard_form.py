"""The PID in standard form, and the set point that ramps from the measurement."""

import numpy as np
import pytest
import sympy

import bondgraph as bg
from bondgraph.controllers import PID, SetpointRamp
from bondgraph.library import Lag


def loop(**keywords):
    model = bg.Model()
    lag = model.add("lag", Lag(time_constant=5, initial=0))
    model.connect(lag, model.add("pid", PID(**{"setpoint": 1.0, **keywords})), lag)
    return model.compile()


def test_continuous_standard_form_is_the_parallel_one_with_other_gains():
    shared = {"proportional": 2.0, "filter_time": 0.5, "low": 0, "high": 1.5, "bias": 0.2}
    standard = loop(integral_time=4, derivative_time=0.3, **shared).simulate(30)
    parallel = loop(integral=0.5, derivative=0.6, **shared).simulate(30)
    assert standard["pid"].max() == 1.5
    assert standard["pid"] == pytest.approx(parallel["pid"], abs=1e-6)


def test_sampled_standard_form_follows_its_recurrence_with_a_gain_that_varies():
    keywords = {"integral_time": 3, "derivative_time": 0.4, "filter_time": 1, "bias": 0.1, "low": 0, "high": 1.2}
    run = loop(proportional=2 + sympy.sin(bg.t), period=0.5, **keywords).simulate(np.arange(60) / 2)
    y, summed, slope, last, outputs = 0.0, 0.0, 0.0, 1.0, []
    for time in run.time:
        error = 1 - y
        slope, last = (slope + error - last) / 1.5, error
        demand = 0.1 + (2 + np.sin(time)) * (error + (summed + error / 2) / 3 + 0.4 * slope)
        outputs.append(np.clip(demand, 0, 1.2))
        summed += 0 if (demand > 1.2 and error > 0) or (demand < 0 and error < 0) else error / 2
        y += (outputs[-1] - y) * (1 - np.exp(-0.1))
    assert outputs.count(1.2) > 3
    assert run["pid"] == pytest.approx(outputs, abs=1e-7)


def test_sampled_integral_brings_in_a_demand_that_starts_beyond_a_limit():
    run = loop(setpoint=10, proportional=0.3, integral_time=3, low=4, high=20, period=0.5).simulate(300)
    assert run["lag"][-1] == pytest.approx(10, abs=1e-3)


def test_drift_and_stuck_act_on_the_standard_form():
    system = loop(proportional=2.0, integral_time=4)
    assert system.simulate(100, faults=[bg.Fault("pid.drift", size=0.1)])["lag"][-1] == pytest.approx(1.2)
    assert np.ptp(system.simulate([1, 9], faults=[bg.Fault("pid.stuck", size=1, start=1)])["pid"]) == 0


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"proportional": 1, "integral_time": 3, "derivative": 1}, "standard form, so it takes no 'derivative'"),
        ({"integral_time": 3}, "needs a proportional gain"),
        ({"proportional": 1, "derivative_time": 3}, "needs a filter_time"),
    ],
)
def test_a_standard_form_that_is_incomplete_or_mixed_is_refused(keywords, message):
    with pytest.raises(bg.ModelError, match=message):
        loop(**keywords)


def test_ramp_follows_the_measurement_and_then_runs_straight_to_the_set_point():
    model = bg.Model()
    model.add("ramp", SetpointRamp(measurement=1 + bg.t, setpoint=-5, after=2, duration=4))
    system = model.compile()
    assert system.simulate([0, 1, 2, 3, 6, 9])["ramp"] == pytest.approx([1, 2, 3, 1, -5, -5])
    assert system.simulate([0, 2], parameters={"ramp.after": 0})["ramp"] == pytest.approx([1, -2])
