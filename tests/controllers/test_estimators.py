"""The two state estimators against the textbook filter and the truth of simulations, on logs and in loops."""

import pickle

import numpy as np
import pandas as pd
import pytest
from control_plants import exothermic, lag, quadruple_tank, valves_in_series

import bondgraph as bg
from bondgraph import supervision
from bondgraph.controllers import PID, ExtendedKalmanFilter, MovingHorizonEstimator
from bondgraph.library import CSTR, Noise, Reaction, Relay
from bondgraph.models import heater, two_tanks, van_de_vusse

both = pytest.mark.parametrize("kind", [ExtendedKalmanFilter, MovingHorizonEstimator])
LAG = {"noise": {"x": 0.2}, "process_noise": {"x": 0.3}, "uncertainty": {"x": 1.5}}


@both
def test_linear_model_gives_the_textbook_filter_on_an_uneven_log_with_gaps(kind):
    random = np.random.default_rng(1)
    times = 100 + np.cumsum(random.uniform(0.1, 1, 30))
    log = pd.DataFrame({"x": random.normal(size=30), "u": random.normal(size=30)}, times)
    log.iloc[[3, 4, 20], 0] = np.nan
    mean, variance, expected = 0.5, 1.5**2, []
    for k, measured in enumerate(log["x"]):
        if k:
            decay = np.exp(times[k - 1] - times[k])
            mean = decay * mean + (1 - decay) * log["u"].iloc[k - 1]
            variance = decay**2 * variance + 0.3**2 * (1 - decay**2) / 2
        surprise, gain = (measured - mean) / np.sqrt(variance + 0.04), variance / (variance + 0.04)
        if not np.isnan(measured):
            mean, variance = mean + gain * (measured - mean), (1 - gain) * variance
        expected.append((mean, np.sqrt(variance), surprise))
    estimator = kind(
        model=lag(), initial={"x": 0.5}, **LAG, **({"substeps": 4} if kind is MovingHorizonEstimator else {})
    )
    found = estimator.run(log)
    np.testing.assert_allclose(
        np.transpose([found.values["x"], found.deviations["x"], found.innovations["x"]]), expected, atol=2e-6
    )
    assert found.notes == []
    for _ in range(2):
        stepped = [estimator.step(time, row)["x"] for time, row in log.iterrows()]
        np.testing.assert_allclose(stepped, found.values["x"], atol=1e-12)
        estimator.reset()


@both
def test_concentrations_are_found_from_temperatures_and_the_deviations_are_honest(kind):
    run = (
        van_de_vusse.build(control=None, temperature=380)
        .compile()
        .simulate(np.arange(0, 2400, 10.0), inputs={"Q": "-2000*step(t - 1200)"})
    )
    noise = {"T": 0.05, "Tj": 0.05}
    model = van_de_vusse.build(control=None, temperature=380.5, concentration={"A": 1600, "B": 300})
    doubt = {"cA": 600, "cB": 300, "T": 1, "Tj": 1}
    found = kind(model=model, noise=noise, uncertainty=doubt, process_noise={"cA": 0.05, "cB": 0.05}).run(
        run.log(noise, seed=3)
    )
    errors = (found.values - run.to_pandas(["cA", "cB"]))[["cA", "cB"]].loc[600:]
    assert errors.abs().max(axis=None) < 5
    assert (errors.abs() < 4 * found.deviations[["cA", "cB"]].loc[600:]).all(axis=None)
    assert found.innovations.std().to_numpy() == pytest.approx(1, abs=0.15)


@both
def test_leak_is_sized_on_a_plant_with_an_algebraic_loop_and_units(kind):
    plant, noise = valves_in_series(), {"L": "2 mm", "F": 0.2}
    opening = pd.Series([0.5, 0.7, 0.4], [0, 200, 600])
    run = plant.compile().simulate(
        np.arange(0, 900, 5.0), inputs={"valve.opening": opening}, faults=[bg.Fault("tank.leak", size=0.002, start=300)]
    )
    estimator = kind(
        model=plant, noise=noise, process_noise={"tank.leak": 1e-5}, uncertainty={"L": 0.1}, initial={"L": 0.45}
    )
    found = estimator.run(run.log(noise, seed=1).drop(columns="feed.flow"))
    assert found.values["tank.leak"].loc[100:290].mean() == pytest.approx(0, abs=1e-4)
    assert found.values["tank.leak"].loc[550:].mean() == pytest.approx(0.002, abs=1e-4)
    assert np.abs(found.values["F"] - run["F"]).loc[550:].max() < noise["F"]
    assert found.notes == ["The log has no 'feed.flow', so it was held at 0.8."]


@both
@pytest.mark.parametrize("name", ["a_filter", "z_filter"])
def test_loop_through_a_sampled_controller_does_not_depend_on_the_order_of_names(kind, name):
    plant = heater.build()
    estimator = kind(model=plant, noise={"T1": 0.1}, process_noise={"sink.temperature": 0.01}, period=5)
    plant.add(name, estimator)
    pid = PID(setpoint="50 degC", proportional=8, integral=0.1, low=0, high=100, period=5)
    plant.connect(estimator.estimate["sink.temperature"], plant.add("pid", pid), plant["Q1"])
    system = plant.compile()
    run, again = (each.simulate(np.arange(0, 600, 5.0)) for each in (system, pickle.loads(pickle.dumps(system))))
    np.testing.assert_allclose(run[f"{name}.estimate.sink.temperature"], run["sink.temperature"], atol=1e-4)
    np.testing.assert_allclose(run[f"{name}.estimate.T1"], run["T1"] + 273.15, atol=1e-4)
    np.testing.assert_allclose(run["pid"], np.clip(run["pid"], 0, 100))
    assert run["sink.temperature"][-1] == pytest.approx(323.15, abs=0.05)
    np.testing.assert_array_equal(again["pid"], run["pid"])


@both
def test_upper_tanks_and_an_unknown_pump_are_found_in_a_noisy_loop(kind):
    plant = quadruple_tank()
    noisy = {
        name: plant.add(f"noisy_{name}", Noise(input=plant[name], deviation="0.2 mm", period=5))
        for name in ("h1", "h2")
    }
    doubt = {"h3": 2, "h4": 2, "pump2": 3}
    options = {"noise": {"h1": 0.02, "h2": 0.02}, "uncertainty": doubt, "initial": {"h3": 3, "h4": 0.5}, "period": 5}
    plant.add("soft", kind(model=quadruple_tank(), measurement=noisy, process_noise={"pump2": 0.002}, **options))
    run = plant.compile().simulate(np.arange(0, 600, 5.0), inputs={"pump1": "10 + 2*sin(t/30)", "pump2": 12})
    for name in ("h3", "h4"):
        np.testing.assert_allclose(100 * run[f"soft.estimate.{name}"][60:], run[name][60:], atol=0.02)
    assert run["soft.estimate.pump2"][-1] == pytest.approx(0.012, rel=5e-3)


def test_limits_keep_the_horizon_estimator_from_a_false_solution():
    """2 A -> B seen by A + B alone, from a poor guess, as in Haseltine and Rawlings (2005)."""
    plant = bg.Model("batch")
    reactor = plant.add(
        "R", CSTR(volume=1, concentration={"A": 3, "B": 1}, reactions=[Reaction("2 A -> B", rate_constant=0.16)])
    )
    plant.add("P", bg.Sensor(reactor.concentration["A"] + reactor.concentration["B"]))
    a, b = "R.concentration.A", "R.concentration.B"
    run = plant.compile().simulate(np.arange(100) / 10)
    options = {
        "model": plant,
        "noise": {"P": 0.1},
        "initial": {a: 0.1, b: 4.5},
        "uncertainty": {a: 6, b: 6},
        "process_noise": {a: 0.003, b: 0.003},
    }
    log = run.log({"P": 0.1}, seed=0)
    free = ExtendedKalmanFilter(**options).run(log).values
    held = MovingHorizonEstimator(**options, low={a: 0, b: 0}).run(log).values
    assert free[a].min() < -0.5
    assert held[[a, b]].min(axis=None) >= -1e-7
    assert held[[a, b]].iloc[-1].tolist() == pytest.approx([run[a][-1], run[b][-1]], abs=0.1)
    assert abs(free[b].iloc[-1] - run[b][-1]) > 0.5


def test_limit_that_cannot_be_met_is_reported_and_falls_back_to_the_filter():
    options, log = (
        {"model": lag(), "noise": {"x": 1}, "process_noise": {"x": 1}},
        pd.DataFrame({"x": 2.0, "u": 2.0}, np.arange(6.0)),
    )
    with pytest.warns(bg.ModelWarning, match="At 3 samples, the first at 0 s, its problem was not solved"):
        found = MovingHorizonEstimator(**options, low={"x": 1}, horizon=2).run(log)
    np.testing.assert_allclose(found.values["x"], ExtendedKalmanFilter(**options).run(log).values["x"], atol=1e-3)


def test_soft_sensor_feeds_the_arrs():
    """The lower level is not measured. Its estimate, from the upper level, lets an ARR watch the outflow."""
    plant, noise = two_tanks.build(), {"L1": 5e-4, "F": 2e-3}
    plant.add("F", bg.Sensor(plant["outlet.flow"]))
    system, soft = (
        plant.compile(),
        ExtendedKalmanFilter(model=plant, noise={"L1": 5e-4}, process_noise={"L1": 1e-5, "L2": 1e-5}),
    )

    def log(seed, faults=()):
        recorded = system.simulate(np.arange(600.0), faults=faults).log(noise, seed=seed).drop(columns="L2")
        return recorded.assign(L2=soft.run(recorded).values["L2"])

    monitor = supervision.analyze(plant).monitor(healthy=log(1))
    assert monitor.run(log(2)).detected_at is None
    report = monitor.run(log(3, [bg.Fault("F.bias", size=0.05, start=300)]))
    assert 300 <= report.detected_at < 360
    assert "F.bias" in report.candidates


def emptied_in_turns():
    class Bucket(bg.Component):
        held = bg.State("kg", "what it holds", default=0.0)

        def build(self):
            self.equation("der(held) = 1")
            self.when("held > 1", "held = 0")

    plant = bg.Model()
    plant.add("bucket", Bucket())
    return plant


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise": {"T": 0}}, "'noise' of 'T' must be above 0"),
        ({"measurement": ["T", "cA"]}, "needs the noise of 'cA'"),
        ({"noise": {"TT": 1}}, "Did you mean 'T'"),
        ({"noise": 0.1}, "takes a mapping"),
        ({"process_noise": None}, "needs process_noise or uncertainty"),
        ({"process_noise": {"T": 1, "reactor.temperature": 1}}, "cannot vary by itself"),
        ({"process_noise": {"reactor.flow": 1}, "inputs": ["reactor.flow"]}, "cannot be among its inputs"),
        ({"low": {"reactor.flow": 0}}, "has a limit but is not estimated"),
        ({"low": {"T": 2}, "high": {"T": 1}}, "above its high limit"),
        ({"horizon": 0}, "whole number of at least 1"),
        ({"model": emptied_in_turns()}, "must be continuous, but 'bucket' is sampled or has events"),
    ],
)
def test_mistake_is_named(options, message):
    with pytest.raises(bg.ModelError, match=message):
        MovingHorizonEstimator(**{"model": exothermic(), "noise": {"T": 1}, "process_noise": {"T": 1}} | options)


def test_bad_logs_and_samples_are_refused():
    estimator = ExtendedKalmanFilter(model=lag(), **LAG)
    with pytest.raises(bg.DataError, match="no column for sensor 'x'"):
        estimator.run(pd.DataFrame({"y": [1.0]}))
    with pytest.raises(bg.DataError, match="no value for 'x'"):
        estimator.run(pd.DataFrame({"x": [np.nan]}))
    estimator.step(1, {"x": 1})
    with pytest.raises(bg.DataError, match="does not come after"):
        estimator.step(1, {"x": 1})
    with pytest.raises(bg.DataError, match="values for 'x'"):
        estimator.step(2, {"y": 1})
    plant = lag()
    plant.add("soft", estimator)
    with pytest.raises(bg.ModelError, match="needs a period"):
        plant.compile()


def switched_tanks(controller):
    plant = two_tanks.build()
    plant.connect(plant["L2"], plant.add("control", controller))
    plant.connect(1.5 * plant["control"], plant["pump.flow"])
    return plant


SWITCHING = {
    "relay": lambda: Relay(low=0.5, high=0.55),
    "sampled": lambda: PID(setpoint=0.6, proportional=2, integral=0.02, low=0, high=1, period=10),
}


@pytest.mark.parametrize("kind", [ExtendedKalmanFilter, MovingHorizonEstimator])
@pytest.mark.parametrize("control", SWITCHING)
def test_relay_or_sampled_controller_in_the_model_is_read_from_the_log(kind, control):
    plant, noise = switched_tanks(SWITCHING[control]()), {"L2": 0.002}
    run = plant.compile().simulate(np.arange(200.0), initial={"upper.level": 0.9})
    log = run.log(noise, seed=1).drop(columns="L1")
    estimator = kind(model=plant, noise=noise, process_noise={"L1": 1e-3}, uncertainty={"L1": 0.3})
    assert np.ptp(run["control"]) > 0.3
    assert np.abs(estimator.run(log).values["L1"] - run["L1"])[30:].max() < 0.015
    with pytest.raises(bg.DataError, match="no column for .*'control'"):
        estimator.run(log.drop(columns="control"))


def test_estimator_follows_a_relay_in_its_own_loop():
    plant, options = switched_tanks(SWITCHING["relay"]()), {"noise": {"L2": 0.002}, "uncertainty": {"L1": 0.3}}
    with pytest.raises(bg.ModelError, match="does not run 'control'.*among its inputs"):
        ExtendedKalmanFilter(model=plant, inputs=[], **options)
    plant.add("kalman", ExtendedKalmanFilter(model=plant, period=2, process_noise={"L1": 1e-3}, **options))
    run = plant.compile().simulate(np.arange(0, 200.0, 2), initial={"upper.level": 0.9})
    assert np.abs(run["kalman.estimate.L1"] - run["L1"])[30:].max() < 0.005
