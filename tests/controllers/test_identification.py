"""Step and relay tests on models, and steps in logs."""

import math

import numpy as np
import pandas as pd
import pytest
from delay_plants import CASES, first_order
from matplotlib import pyplot

import bondgraph as bg
from bondgraph.controllers import FOPDT, fit_step, relay_test, step_test
from bondgraph.library import Delay, Lag

ENDS = {"input": "u", "output": "y"}


def numbers(process):
    return process.gain, process.time_constant, process.delay


def lags(*times):
    plant = bg.Model("lags")
    signal = plant.add("u", bg.Input(1.0))
    for k, time in enumerate(times):
        signal = plant.add(f"lag{k}", Lag(time_constant=time, input=signal))
    plant.add("y", bg.Sensor(signal))
    return plant


@pytest.mark.parametrize("case", CASES["tuning"], ids=lambda case: str(case["plant"]))
def test_both_tests_recover_a_first_order_plant(case):
    system, duration = first_order(*case["plant"], rest=5.0).compile(), 9 * sum(case["plant"][1:])
    assert numbers(step_test(system, **ENDS, size=-2, duration=duration)) == pytest.approx(case["plant"], rel=1e-6)
    tangent = step_test(system, **ENDS, size=2, duration=duration, method="tangent")
    assert numbers(tangent) == pytest.approx(case["plant"], rel=0.01)
    assert relay_test(system, **ENDS, amplitude=0.5, duration=duration) == pytest.approx(case["relay_Ku_Tu"], rel=1e-3)


def test_tangent_of_two_equal_lags_is_the_closed_form():
    fit = step_test(lags(10, 10), **ENDS, size=1, duration=200, method="tangent")
    assert numbers(fit) == pytest.approx((1, 10 * math.e, 10 * (3 - math.e)), rel=1e-4)


def test_relay_comes_near_the_ultimate_point_of_three_lags():
    found = relay_test(lags(1, 1, 1), **ENDS, amplitude=1, duration=1000)
    assert found == pytest.approx((8, 2 * math.pi / math.sqrt(3)), rel=0.04)


def test_relay_with_hysteresis_runs_on_a_plant_that_integrates():
    plant = bg.Model("level")
    late = plant.add("late", Delay(time=2, input=plant.add("u", bg.Input(0.0))))
    plant.connect(plant.add("feed", bg.Sf(late)), plant.add("store", bg.C(1.0)))
    found = relay_test(plant, input="u", output="store.e", amplitude=1, hysteresis=0.5, duration=100)
    assert found == pytest.approx((4 / (math.pi * 2.5), 10), rel=1e-3)


def test_step_on_a_nonlinear_plant_has_the_gain_of_its_point(tanks):
    point = tanks.steady_state(inputs={"pump.flow": 1.5}, parameters={"outlet.cd": 0.02})
    fit = step_test(tanks, input="pump.flow", output="L2", size="1 g/s", duration="1 h", at=point)
    assert fit.gain == pytest.approx(2 * 1.5 / 0.02**2 / 9810, rel=2e-3)
    assert [line.get_label() for line in fit.plot().axes[0].lines] == ["plant", "model"]
    pyplot.close("all")


@pytest.fixture(scope="module")
def logged():
    """Uneven samples, with noise and gaps, around a step at 100 s."""
    random = np.random.default_rng(4)
    time = np.union1d(random.uniform(0, 900, 900), [100.0])
    output = 20 + 10 * FOPDT(-1.5, 80, 45).step_response(time - 100) + random.normal(0, 0.1, len(time))
    output[::17] = np.nan
    return pd.DataFrame({"u": np.where(time >= 100, 40.0, 30.0), "y": output}, time)


def test_noisy_log_gives_the_model_by_both_methods(logged):
    fit = fit_step(logged, **ENDS)
    assert numbers(fit) == pytest.approx((-1.5, 80, 45), rel=0.01)
    assert fit.error == pytest.approx(0.1, rel=0.1)
    assert numbers(fit_step(logged, **ENDS, method="tangent")) == pytest.approx((-1.5, 80, 45), rel=0.15)


def test_file_keeps_its_units_and_may_start_at_the_step(logged, tmp_path):
    logged.loc[100:].rename(columns={"u": "u [%]", "y": "y [cm]"}).to_csv(tmp_path / "step.csv", index_label="time")
    with pytest.raises(bg.DataError, match="'u' never changes in .*step.csv"):
        fit_step(tmp_path / "step.csv", **ENDS)
    assert numbers(fit_step(tmp_path / "step.csv", **ENDS, input_before=30)) == pytest.approx((-1.5, 80, 45), rel=0.01)


def test_log_of_many_steps_is_fitted_whole():
    steps = pd.Series([0, 1, -1, 2, 0.5], [0, 10, 17, 40, 44])
    log = first_order(2, 6, 3.3).compile().simulate(np.arange(100.0), inputs={"u": steps}).log()
    assert numbers(fit_step(log, **ENDS)) == pytest.approx((2, 6, 3.3), rel=1e-6)
    with pytest.raises(bg.DataError, match="needs a single step, but 'u' changes 4 times"):
        fit_step(log, **ENDS, method="tangent")


def test_doubtful_fit_warns(logged):
    with pytest.warns(bg.ModelWarning, match="'y' has not settled"):
        fit_step(logged.loc[:220], **ENDS)
    time = np.arange(300.0)
    ringing = pd.DataFrame({"u": 1.0 * (time > 0), "y": 1 - np.exp(-time / 80) * np.cos(time / 3)}, time)
    with pytest.warns(bg.ModelWarning, match="fits 'y' poorly"):
        fit_step(ringing, **ENDS)


def test_useless_log_is_refused(logged):
    noise = np.random.default_rng(0).normal(size=len(logged))
    for log, message in [
        (logged.assign(y=3.0), "'y' does not respond to 'u'"),
        (logged.assign(y=noise), "no lasting response"),
        (logged.assign(u=np.nan), "no value of 'u'"),
        (logged.loc[:101], "fewer than 5 samples"),
        (logged.rename(columns={"y": "z"}), "no column"),
    ]:
        with pytest.raises(bg.DataError, match=message):
            fit_step(log, **ENDS)


def test_useless_test_is_refused(tanks):
    slow = first_order(1, 1, 50).compile()
    for call, message in [
        (lambda: step_test(slow, **ENDS, size=1, duration=10), "'y' does not respond to 'u'"),
        (lambda: step_test(slow, **ENDS, size=0, duration=10), "cannot be 0"),
        (lambda: step_test(slow, **ENDS, size=1, duration=10, method="tangnet"), "Did you mean 'tangent'"),
        (lambda: step_test(slow, input="y", output="y", size=1, duration=10), "'y' is no input"),
        (lambda: step_test(tanks, input="pipe.opening", output="L2", size=0.1, duration=10), "must be at most 1"),
        (lambda: relay_test(slow, **ENDS, amplitude=1, duration=120), "switched 2 times in 120 s"),
        (lambda: relay_test(slow, **ENDS, amplitude=-1, duration=120), "amplitude above 0"),
        (lambda: relay_test(lags(1), **ENDS, amplitude=1, duration=10), "no ultimate point"),
        (lambda: relay_test(lags(1, 2), **ENDS, amplitude=1, duration=10), "no ultimate point"),
    ]:
        with pytest.raises(bg.ModelError, match=message):
            call()
