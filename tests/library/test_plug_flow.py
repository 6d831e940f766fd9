"""Plug-flow pipes, alone and in trees, and analysers."""

import math

import numpy as np
import pandas as pd
import pytest
import sympy

import bondgraph as bg
from bondgraph._simulation.history import History
from bondgraph.library import (
    Analyser,
    CheckValve,
    Drain,
    FlowSource,
    IdealGas,
    LiquidMixture,
    PlugFlowPipe,
    Reservoir,
    Species,
    Tank,
    Tee,
    TransportDelay,
    Valve,
)


def line(**parts):
    plant = bg.Model("line")
    plant.connect(*(plant.add(name, part) for name, part in parts.items()))
    return plant


@pytest.fixture(scope="module")
def stamped():
    """What enters carries the time at which it did, as its concentration and in its temperature."""
    feed = FlowSource(flow=100.0, concentration={"A": bg.t}, temperature=300 + bg.t / 10)
    return line(feed=feed, pipe=PlugFlowPipe(volume=6.0), end=Tee(), valve=Valve(cd=10), drain=Drain()).compile()


def test_delay_follows_the_throughput_through_steps_and_a_stop(stamped):
    times = np.array([50, 110, 125, 150, 230, 280, 370, 400])
    delay = np.array([60, 50, 35, 30, 60, 105, 172.5, 120])
    run = stamped.simulate(times, inputs={"feed.flow": pd.Series({0: 100, 100: 200, 200: 0, 260: 50})})
    entered = np.maximum(times - delay, 0)
    np.testing.assert_allclose(run["pipe.delay"], delay, rtol=1e-9)
    np.testing.assert_allclose(run["pipe.outlet_concentration.A"], entered, rtol=1e-8, atol=1e-8)
    flowing = times != 230
    np.testing.assert_allclose(run["end.temperature"][flowing], 300 + entered[flowing] / 10, rtol=1e-9)
    assert run.events == []


def test_delay_under_a_smoothly_varying_flow(stamped):
    run = stamped.simulate([30, 60, 100, 150], inputs={"feed.flow": 100 * (1 + sympy.sin(0.05 * bg.t) / 2)})
    np.testing.assert_allclose(run["pipe.delay"], [50.70737, 43.36445, 64.74459, 70.00449], rtol=1e-6)


def test_pipe_that_starts_at_rest_holds_its_contents(stamped):
    run = stamped.simulate([5, 69, 71], inputs={"feed.flow": pd.Series({0: 0.0, 10: 100.0})})
    np.testing.assert_allclose(run["pipe.outlet_concentration.A"], [0, 0, 11], atol=1e-8)


def test_fouling_shortens_the_delay(stamped):
    run = stamped.simulate([100], faults=[bg.Fault("pipe.fouling", size=0.25)])
    assert run["pipe.delay"][0] == pytest.approx(45)


def test_reverse_flow_is_an_error_that_keeps_the_run(stamped):
    with pytest.raises(bg.SolverError, match="At t = 20 s in 'pipe': the flow runs backwards") as caught:
        stamped.simulate([10, 30], inputs={"feed.flow": pd.Series({0: 100.0, 20: -1.0})})
    assert list(caught.value.result.time) == [10]


def test_check_valve_keeps_a_back_pressure_from_reversing_the_flow():
    supply, pipe = Reservoir(pressure=1e5, concentration={"A": 1}), PlugFlowPipe(volume="1 L", concentration={"A": 0})
    system = line(supply=supply, check=CheckValve(cd=0.05), pipe=pipe, drain=Drain()).compile()
    run = system.simulate([20, 21], inputs={"drain.pressure": pd.Series({0: 0, 0.01: 5e5, 20.5: 0})})
    np.testing.assert_allclose(run["pipe.outlet_concentration.A"], [0, 1], atol=1e-9)


def test_delays_in_series_are_taken_at_the_time_of_entry():
    feed = FlowSource(flow=100.0, concentration={"A": bg.t + 100})
    system = line(feed=feed, first=PlugFlowPipe(volume=4), second=PlugFlowPipe(volume=2), drain=Drain()).compile()
    run = system.simulate([90, 105, 115, 140, 180, 260], inputs={"feed.flow": pd.Series({0: 100, 100: 250, 130: 50})})
    np.testing.assert_allclose(run["second.delay"], [20, 12.5, 8, 16, 40, 40], rtol=1e-9)
    whole = run.time + 100 - run["second.outlet_concentration.A"]
    np.testing.assert_allclose(whole, [60, 52.5, 37.5, 32, 64, 120], rtol=1e-8)


def test_valve_upstream_changes_the_delay_and_a_jump_arrives_as_a_jump():
    supply = Reservoir(pressure=1e4, concentration={"A": bg.step(bg.t - 10)})
    pipe = PlugFlowPipe(length=40 / math.pi, diameter=0.1)
    system = line(supply=supply, valve=Valve(cd=0.1), pipe=pipe, drain=Drain()).compile()
    opening = pd.Series({0: 1.0, 15: 0.0, 50: 0.5})
    run = system.simulate([12, 40, 60 - 1e-5, 60 + 1e-5, 90], inputs={"valve.opening": opening})
    np.testing.assert_allclose(run["pipe.outlet_concentration.A"], [0, 0, 0, 1, 1], atol=1e-9)
    np.testing.assert_allclose(run["pipe.delay"][[0, 1, 4]], [10, 35, 20], rtol=1e-6)


def test_tank_drains_through_a_pipe_until_the_flow_dies_away():
    upper = Tank(area=1, level=1, concentration={"A": 2.0})
    pipe = PlugFlowPipe(volume=0.2, resistance=100, concentration={"A": 0.0})
    run = line(upper=upper, pipe=pipe, lower=Tank(area=1, level=0.2)).compile().simulate([1000])
    assert run["lower.level"][0] == pytest.approx(0.6)
    assert run["lower.amount.A"][0] == pytest.approx(2 * (0.4 - 0.2), rel=1e-7)


def test_tree_of_pipes_and_junctions_blends_exactly():
    plant = bg.Model("blender")
    before = np.array([33, 49.5, 37.5, 15, 15])
    names = [f"b{k}" for k in range(5)]
    feeds = [plant.add(name, FlowSource(flow=1.0, concentration={name: 1})) for name in names]

    def pipe(name, volume, bases):
        contents = {names[k]: before[k] / before[bases].sum() for k in bases}
        return plant.add(name, PlugFlowPipe(volume=volume, concentration=contents, initial_flow=before[bases].sum()))

    one, two, three = pipe("one", 31.7, [3, 4]), pipe("two", 51.1, [0, 1]), pipe("three", 58.3, [0, 1, 2])
    product = plant.add("product", Tee())
    for source, target in zip([*feeds, two, one, three], [two, two, three, one, one, three, product, product]):
        plant.connect(source, target)
    plant.connect(product, plant.add("valve", Valve(cd=10)), plant.add("drain", Drain()))
    flows = zip(names, [60, 15, 15, 45, 15], [20, 80, 50, 10, 40])
    inputs = {f"{name}.flow": pd.Series({0: first, 420: second}) for name, first, second in flows}
    run = plant.compile().simulate([0, 450, 550, 800, 950, 1100, 1400], inputs=inputs)
    expected = [
        [0.165, 0.2475, 0.1875, 0.2, 0.2],
        [0.20625, 0.309375, 0.234375, 0.125, 0.125],
        [0.20625, 0.309375, 0.234375, 0.1875, 0.0625],
        [0.25, 0.375, 0.125, 0.1875, 0.0625],
        [0.2, 0.3, 0.25, 0.1875, 0.0625],
        [0.4, 0.1, 0.25, 0.05, 0.2],
        [0.1, 0.4, 0.25, 0.05, 0.2],
    ]
    np.testing.assert_allclose(run.to_pandas(f"product.concentration.{name}" for name in names), expected, atol=1e-10)
    np.testing.assert_allclose(run["one.delay"][:4], [3170 / 3, 1850 / 3, 550, 1775 / 3], rtol=1e-9)


def test_layers_leave_in_turn_and_are_parameters():
    layers = [{"volume": 1, "concentration": {"A": 5}}, {"volume": "500 L", "temperature": 350}]
    pipe = PlugFlowPipe(volume=2, concentration={"B": 3}, layers=layers)
    feed = FlowSource(flow=100.0, concentration={"A": 1}, temperature=300)
    system = line(feed=feed, pipe=pipe, drain=Drain()).compile()
    run = system.simulate([0, 9.9, 10, 15, 20], parameters={"pipe.layer1.concentration.A": 7})
    np.testing.assert_allclose(run["pipe.outlet_concentration.A"], [7, 7, 0, 0, 1], atol=1e-12)
    np.testing.assert_allclose(run["pipe.outlet_concentration.B"], [0, 0, 3, 3, 0], atol=1e-12)
    np.testing.assert_allclose(run["pipe.outlet_temperature"], [300, 300, 350, 300, 300])
    with pytest.raises(bg.SolverError, match="'pipe': its layers take up more than its volume"):
        system.simulate(1, parameters={"pipe.volume": 1.2})


def test_heavy_liquid_pushes_out_its_own_volume_of_a_light_one():
    data = {"oil": (0.2, 800, 400), "water": (0.018, 1000, 75)}
    medium = LiquidMixture(
        species=[Species(k, molar_mass=m, density=d, heat_capacity=c) for k, (m, d, c) in data.items()]
    )
    feed = FlowSource(flow=10.0, composition={"water": 1}, temperature=350, medium=medium)
    pipe = PlugFlowPipe(volume=0.5, composition={"oil": 1}, temperature=300)
    tank = Tank(area=1, level=0.1, composition={"oil": 1}, temperature=300)
    run = line(feed=feed, pipe=pipe, tank=tank).compile().simulate([49, 80])
    np.testing.assert_allclose(run["tank.mass"], [800 * 0.59, 800 * 0.6 + 300], rtol=1e-8)
    oil, water = 480 / 0.2 * 400, 300 / 0.018 * 75
    np.testing.assert_allclose(run["tank.temperature"], [300, (oil * 300 + water * 350) / (oil + water)], rtol=1e-8)


def test_gas_takes_its_volume_over_its_volume_flow():
    feed = FlowSource(flow=0.01, temperature=300 + 20 * bg.step(bg.t - 1), medium=IdealGas())
    run = line(feed=feed, pipe=PlugFlowPipe(volume=0.1), drain=Drain()).compile().simulate([0.5, 11.9, 12.2])
    assert run["pipe.delay"][0] == pytest.approx(0.1 * 101325 / (287 * 300) / 0.01, rel=1e-3)
    np.testing.assert_allclose(run["pipe.outlet_temperature"], [300, 300, 320])


def test_steady_state_and_linear_model_see_through_the_pipe():
    feed = FlowSource(flow=2.0, concentration={"A": 3.0})
    tank = Tank(area=0.1, level=0.5)
    pipe = PlugFlowPipe(volume=0.05, initial_flow=1.0)
    system = line(feed=feed, pipe=pipe, tank=tank, valve=Valve(cd=0.02), drain=Drain()).compile()
    steady = system.steady_state()
    assert (steady["tank.concentration.A"], steady["pipe.delay"]) == pytest.approx((3, 25))
    asked = {"at": steady, "inputs": ["feed.concentration.A"], "outputs": ["pipe.outlet_concentration.A"]}
    with pytest.raises(bg.ModelError, match="cannot hold the delay in 'pipe'"):
        system.linearize(**asked)
    response = system.linearize(**asked, pade=6).frequency_response(0.05)[0, 0, 0]
    assert response == pytest.approx(np.exp(-0.05j * 25))


def test_run_from_a_steady_state_starts_with_its_contents():
    feed, pipe = FlowSource(flow=2.0, concentration={"A": 3.0}), PlugFlowPipe(volume=0.05, concentration={"A": 0.0})
    system = line(feed=feed, pipe=pipe, drain=Drain()).compile()
    run = system.simulate([0, 24, 26], initial=system.steady_state(), inputs={"feed.concentration.A": 4.0})
    np.testing.assert_allclose(run["pipe.outlet_concentration.A"], [3, 3, 4])


def test_memory_follows_the_contents_and_not_the_run(stamped, monkeypatch):
    held, load = [], History.load
    monkeypatch.setattr(History, "load", lambda self, point: (held.append(len(self.pieces)), load(self, point)))
    flow = pd.Series(np.random.default_rng(0).uniform(100, 300, 150), 5.0 * np.arange(150))
    for volume in (3.0, 12.0):
        held.clear()
        stamped.simulate([750], inputs={"feed.flow": flow}, parameters={"pipe.volume": volume})
        assert volume / 1.5 <= max(held) <= volume / 0.5 + 2


def test_memory_does_not_grow_behind_a_shut_valve(monkeypatch):
    held, load = [], History.load
    monkeypatch.setattr(History, "load", lambda self, point: (held.append(len(self.pieces)), load(self, point)))
    supply = Reservoir(pressure=1e4, concentration={"A": 1.0})
    system = line(supply=supply, valve=Valve(cd=0.1), pipe=PlugFlowPipe(volume=1), drain=Drain()).compile()
    inputs = {"valve.opening": pd.Series({0: 1.0, 1: 0.0}), "supply.concentration.A": pd.Series(np.arange(200) % 7)}
    assert system.simulate([200], inputs=inputs)["pipe.delay"][0] == pytest.approx(299)
    assert max(held) <= 3


def test_signal_line_takes_the_flow_before_the_start():
    plant = bg.Model("signal")
    plant.add("line", TransportDelay(input=1.0, volume=6.0, flow=0.2, initial_flow=0.1))
    np.testing.assert_allclose(plant.compile().simulate([0, 10, 40])["line.delay"], [60, 50, 30])


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({}, "either a volume, or a length and a diameter"),
        ({"volume": 1, "length": 2, "diameter": 0.1}, "either a volume"),
        ({"volume": 0}, "'pipe.volume' must be above 0"),
        ({"volume": 1, "layers": [(1, 2)]}, "layers of a PlugFlowPipe are a list"),
        ({"volume": 1, "layers": [{"volume": 1, "temprature": 300}]}, "Did you mean 'temperature'"),
        ({"volume": 1}, "pressure is set at both ends of 'pipe'"),
    ],
)
def test_bad_pipe_is_refused(keywords, message):
    with pytest.raises(bg.ModelError, match=message):
        line(tank=Tank(area=1, level=1), pipe=PlugFlowPipe(**keywords), drain=Drain()).compile()


def analysed(**keywords):
    plant = bg.Model("lab")
    plant.add("result", Analyser(300 + bg.t, **keywords))
    return plant.compile()


def test_analyser_shows_each_sample_late_and_holds_it():
    system = analysed(period="1 min", delay=150, unit="degC")
    run = system.simulate([0, 149, 150, 209, 210, 400], faults=[bg.Fault("result.bias", size=2, start=300)])
    np.testing.assert_allclose(run.log()["result"] + 273.15, [300, 300, 300, 300, 360, 542])
    np.testing.assert_allclose(run["result.age"], [150, 150, 150, 209, 150, 160])


def test_analyser_without_a_delay_samples_its_lag():
    run = analysed(period=10, delay=0, time_constant=5).simulate([10, 19])
    np.testing.assert_allclose(run["result"], 305 + 5 * math.exp(-2), rtol=1e-8)
    np.testing.assert_allclose(run["result.age"], [0, 9])


def test_analyser_with_a_varying_delay_tells_the_age_of_each_result():
    run = analysed(period=10, delay=25 + 20 * bg.step(bg.t - 100)).simulate([96, 108.9, 109.1, 200])
    np.testing.assert_allclose(run["result"], [370, 370, 380, 450])
    np.testing.assert_allclose(run["result.age"], run.time - run["result"] + 300)


def test_result_that_arrives_at_a_sample_is_seen_by_it():
    plant = bg.Model("lab")
    first = plant.add("first", Analyser(bg.t, period=0.1, delay=0.7))
    plant.add("second", Analyser(first, period=0.1))
    run = plant.compile().simulate(0.05 + 0.1 * np.arange(100))
    np.testing.assert_allclose(run["second"], np.maximum(run.time - 0.75, 0), atol=1e-9)


def test_analyser_has_a_steady_state():
    plant = line(feed=FlowSource(flow=1.0), tank=Tank(area=0.1, level=0.5), valve=Valve(cd=0.02), drain=Drain())
    plant.add("level", Analyser(plant["tank"].level, period=5, delay=12))
    assert plant.compile().steady_state()["level"] == pytest.approx(2500 / 9810, rel=1e-6)
