"""Derivatives of runs and of steady states."""

import numpy as np
import pandas as pd
import pytest
from analysis_plants import (
    DUTY,
    FEED,
    REACTORS,
    TJ,
    A,
    B,
    T,
    closed_vessel,
    delayed_lag,
    equations,
    level_loop,
    side_by_side,
    van_de_vusse,
)
from netlist import GRAPHS, graph, load

import bondgraph as bg
from bondgraph.library import Drain, FlowSource, Relay, Tank, Valve

AUTOMATIC = "automatic differentiation"


def differenced(run, name, value, share=1e-5):
    """`run(value)` gives a result."""
    return (run(value * (1 + share))[name] - run(value * (1 - share))[name]) / (2 * share * value)


def test_lag_in_closed_form():
    system, t = equations("der(y) = (u - y)/tau", y=2.0, u=5.0, tau=3.0), np.linspace(0, 10, 21)
    table = system.sensitivity(system.simulate(t), to=["x.tau", "x.u", "x.y"])
    decay = np.exp(-t / 3)
    np.testing.assert_allclose(table["x.y"].T, [-t / 3 * decay, 1 - decay, decay], atol=1e-7)
    assert (table.attrs["method"], table.index.tolist()) == (AUTOMATIC, t.tolist())


def test_parameter_that_also_sets_a_start_value():
    system = graph("feed tank", feed=FlowSource(flow=2.0), tank=Tank(area=0.5, level=1.0)).compile()
    table = system.sensitivity(
        system.simulate([0, 100]), to=["tank.area", "tank.level"], outputs=["tank.level", "tank.mass"]
    )
    np.testing.assert_allclose(table, [[0, 1, 1000, 500], [-0.8, 1, 1000, 500]], atol=1e-6)


def test_series_shifts_as_a_whole_and_a_fault_counts_while_it_lasts():
    system = graph("feed tank", feed=FlowSource(flow=2.0), tank=Tank(area=0.5)).compile()
    fault = bg.Fault("feed.loss", size=0.5, start=10, end=30)
    run = system.simulate([5, 25, 50], inputs={"feed.flow": pd.Series([1.0, 3.0], [0, 20])}, faults=[fault])
    table = system.sensitivity(run, to=["feed.flow", "feed.loss"], outputs="tank.mass")
    np.testing.assert_allclose(table.T, [[5, 17.5, 40], [0, -25, -40]], atol=1e-6)


def test_bounce_moves_with_the_height_and_scales_with_the_restitution():
    class Ball(bg.Component):
        height, speed = bg.State("m", "height"), bg.State("m/s", "speed", default=0.0)
        keep = bg.Parameter("", "restitution")

        def build(self):
            self.equation("der(height) = speed")
            self.equation("der(speed) = -10")
            self.when("height <= 0 and speed < 0", "speed = -keep*speed")

    system = side_by_side(ball=Ball(height=5.0, keep=0.8))
    table = system.sensitivity(system.simulate([0.5, 1.5]), to=["ball.height", "ball.keep"], outputs="ball.height")
    # After the bounce at b = sqrt(h/5), the height is 10 keep b (t - b) - 5 (t - b)**2.
    np.testing.assert_allclose(table, [[1, 0], [0.1, 5]], atol=1e-6)
    assert table.attrs["method"] == AUTOMATIC


def test_time_of_a_step_as_a_parameter():
    system = equations("der(y) = 3*step(t - on)", y=0.0, on=2.0)
    np.testing.assert_allclose(system.sensitivity(system.simulate([1, 4]), to="x.on"), [[0], [-3]], atol=1e-8)


def test_relay_passes_each_shift_on_to_its_later_switches():
    model = graph("S C", S=bg.Sf(0.0), C=bg.C(1.0))
    relay = model.add("relay", Relay(input=model["C.e"], low=0.0, high=1.0, initial=1))
    model.connect(2 * relay - 1, model["S"])
    system = model.compile()
    table = system.sensitivity(system.simulate([0.5, 1.5, 2.5, 9.5]), to="relay.high", outputs="C.e")
    np.testing.assert_allclose(table.T, [[0, 2, -2, 10]], atol=1e-6)
    assert table.attrs["method"] == AUTOMATIC


@pytest.mark.parametrize("period", [None, 7.0])
@pytest.mark.parametrize("name", ["pid.proportional", "pid.high", "lower.area"])
def test_loop_that_saturates_agrees_with_differences(period, name):
    system = level_loop(period=period, low=0.0, high=1.5, derivative=3.0, filter_time=5.0)

    def run(value):
        return system.simulate(np.linspace(0, 400, 9), parameters={name: value}, rtol=1e-12)

    table = system.sensitivity(run(system.parameters[name]), to=name, outputs=["L2", "pid.output"])
    assert table.attrs["method"] == AUTOMATIC
    for output in ("L2", "pid.output"):
        np.testing.assert_allclose(table[output][name], differenced(run, output, system.parameters[name]), atol=2e-5)


def test_nonlinear_loop_agrees_with_differences():
    system = load(GRAPHS["nonlinear_loop"]).compile()
    ((source, value),) = system.inputs.items()

    def run(value):
        return system.simulate([0, 0.1, 1, 3], inputs={source: value}, rtol=1e-12)

    table = system.sensitivity(system.simulate([0, 0.1, 1, 3]), to=source, outputs=["C.f", "C.q"])
    assert table.attrs["method"] == AUTOMATIC
    for output in ("C.f", "C.q"):
        np.testing.assert_allclose(table[output][source], differenced(run, output, value), atol=1e-5)


def test_overflowing_tank_forgets_its_start_and_follows_its_rim():
    parts = {"feed": FlowSource(flow=5.0), "tank": Tank(area=0.1, level=0.2, height=1.0), "valve": Valve(cd=0.01)}
    system = graph("feed tank valve drain", **parts, drain=Drain()).compile()
    table = system.sensitivity(system.simulate([100]), to=["tank.level", "tank.height"], outputs=["tank.level"])
    np.testing.assert_allclose(table, [[0, 1]], atol=1e-4)


def test_delay_and_impulse_are_differenced_and_say_so():
    system = delayed_lag()
    table = system.sensitivity(system.simulate([0.5, 1.5], initial={"C.q": 0}), to=["gain"], outputs="C.e")
    assert table.attrs["method"] == "central differences, since the model has a delay in 'late'"
    assert table.iloc[0, 0] == pytest.approx(1 - np.exp(-0.5), rel=1e-5)

    system = graph("U j C1, j C2", U=bg.Se(0.0), j=bg.One(), C1=bg.C(1.0), C2=bg.C(3.0)).compile()
    table = system.sensitivity(system.simulate([2], inputs={"U": "4*step(t - 1)"}), to="C1.value", outputs="C2.e")
    assert "an impulse" in table.attrs["method"]
    assert table.iloc[0, 0] == pytest.approx(4 * 3 / 16, rel=1e-6)


@pytest.mark.parametrize("name", REACTORS["operating_points"])
def test_steady_gains_of_the_published_points(name):
    system, case = van_de_vusse(name), REACTORS["operating_points"][name]
    table = system.sensitivity(
        system.steady_state(inputs={DUTY: case["Q"]}), to=["d", DUTY, FEED], outputs=[A, B, T, TJ]
    )
    np.testing.assert_allclose(table.T, case["dc_gain"], rtol=1e-5)


def test_steady_state_with_a_pin_or_a_controller_moves_the_input_instead(tanks):
    pinned, loop = tanks.steady_state(pinned={"L2": 0.8}, free="pump.flow"), level_loop(period=5.0)
    for system, point in ((tanks, pinned), (loop, loop.steady_state())):
        table = system.sensitivity(point, to="outlet.cd", outputs=["L2", "pump.flow"])
        np.testing.assert_allclose(table, [[0, np.sqrt(9810 * 0.8)]], rtol=1e-7, atol=1e-9)
    with pytest.raises(bg.ModelError, match="'pump.flow' is free"):
        tanks.sensitivity(pinned, to="pump.flow")


def test_steady_state_of_a_closed_plant_follows_its_start(tanks):
    system = closed_vessel()
    table = system.sensitivity(system.steady_state(), to=[A, "reactor.r1.rate_constant", "reactor.volume"], outputs=A)
    np.testing.assert_allclose(table[A], [1 / 9, -900 * 40 / 81, 0], atol=1e-6)
    shut = tanks.steady_state(inputs={"pump.flow": 0, "outlet.opening": 0})
    assert tanks.sensitivity(shut, to="upper.area")["L2"]["upper.area"] == pytest.approx(0.75)
    with pytest.raises(bg.SolverError, match="no finite slope by 'pump.flow'"):
        tanks.sensitivity(shut, to="pump.flow")


def test_bad_request_is_named(tanks):
    run = tanks.simulate(10, inputs={"pump.flow": "1 + sin(t)"})
    for of, to, message in (
        (run, "pump.flow", "is an expression in time"),
        (run, "pipe.cdd", "Did you mean 'pipe.cd'"),
        (run, [], "needs a name"),
        (tanks.initial_state(), "pipe.cd", "a run or a steady state"),
        (level_loop().steady_state(), "pipe.cd", "this same system"),
    ):
        with pytest.raises(bg.ModelError, match=message):
            tanks.sensitivity(of, to=to)
