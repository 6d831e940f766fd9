"""The PID, continuous and sampled, against its own equations integrated independently."""

import numpy as np
import pytest
from netlist import graph
from scipy.integrate import solve_ivp

import bondgraph as bg
from bondgraph import supervision
from bondgraph.controllers import PID
from bondgraph.library import Drain, FlowSource, Tank, Valve
from bondgraph.models import heater, two_tanks

GAINS = {"setpoint": 1.0, "proportional": 4.0, "integral": 3.0, "low": 0.0, "high": 1.5, "tracking_time": 0.5}


def loop(**options):
    """The plant is der(x) = u - x."""
    model = graph("S n C, n R, n x", S=bg.Sf(0.0), n=bg.Zero(), C=bg.C(1.0), R=bg.R(1.0), x=bg.De())
    model.connect(model["x"], model.add("pid", PID(**GAINS | options)), model["S"])
    return model.compile()


def test_continuous_pid_with_limits():
    def rates(t, state):
        x, integral, filtered = state
        demand = 4 * (1 - x) + integral + 0.3 * (1 - x - filtered) / 0.1
        command = np.clip(demand, 0, 1.5)
        return command - x, 3 * (1 - x) + (command - demand) / 0.5, (1 - x - filtered) / 0.1

    run = loop(derivative=0.3, filter_time=0.1).simulate(6)
    expected = solve_ivp(rates, (0, 6), [0, 0, 1], t_eval=run.time, rtol=1e-11, atol=1e-12)
    np.testing.assert_allclose(run["x"], expected.y[0], atol=1e-7)


def test_sampled_pid_updates_exactly_once_per_sample():
    x, integral, filtered, expected = 0.0, 0.0, 1.0, []
    for _ in range(41):
        slope = (1 - x - filtered) / (0.1 + 0.2)
        demand = 4 * (1 - x) + integral + 0.3 * slope
        command = np.clip(demand, 0, 1.5)
        expected.append(command)
        integral, filtered = integral + 0.1 * (3 * (1 - x) + (command - demand) / 0.5), filtered + 0.1 * slope
        x = command + (x - command) * np.exp(-0.1)
    run = loop(period=0.1, derivative=0.3, filter_time=0.2).simulate(np.linspace(0, 4, 161))
    np.testing.assert_allclose(run["pid"], np.repeat(expected, 4)[:161], atol=1e-6)


def test_anti_windup_cuts_the_overshoot():
    tracking, wound_up = (loop(tracking_time=time).simulate(10)["x"].max() - 1 for time in (0.5, 1e6))
    assert tracking < wound_up / 5


def test_closed_loop_has_a_steady_state_and_the_poles_of_its_polynomial():
    system = loop()
    point = system.steady_state(inputs={"pid.setpoint": 0.8})
    assert (point["x"], point["pid"]) == pytest.approx((0.8, 0.8))
    np.testing.assert_allclose(system.linearize(at=point).poles(), np.sort(np.roots([1, 5, 3])))
    assert loop(integral=None, tracking_time=None).steady_state()["x"] == pytest.approx(0.8)


@pytest.mark.parametrize("period", [None, 0.25])
def test_limited_output_feeds_a_square_root_without_nan(period):
    model = graph("S n C, n R", S=bg.Sf("f = 3*sqrt(u)", u=0.0), n=bg.Zero(), C=bg.C(1.0), R=bg.R(1.0))
    pid = model.add(
        "pid", PID(measurement=model["C.e"], setpoint=0, proportional=0.5, integral=1, low=0, high=1, period=period)
    )
    model.connect(pid, model["S.u"])
    run = model.compile().simulate(90, inputs={"pid.setpoint": "5 - 6*step(t - 20) + 3*step(t - 40)"})
    assert (run["pid"].min(), run["pid"].max()) == (0, 1)
    assert run["C.e"][-1] == pytest.approx(2, abs=1e-4)


def test_controller_sees_the_faulty_reading_and_has_an_arr_that_does_not():
    plant = graph(
        "feed tank valve drain",
        feed=FlowSource(flow=0),
        tank=Tank(area=0.1, level=0.5),
        valve=Valve(cd=0.01),
        drain=Drain(),
    )
    level = plant.add("L", bg.Sensor(plant["tank.level"], unit="cm"))
    plant.connect(
        level, plant.add("pid", PID(setpoint="80 cm", proportional=5, integral=0.1, low=0, high=3)), plant["feed.flow"]
    )
    point = plant.compile().steady_state(faults=[bg.Fault("L.bias", size=10)])
    assert (point["L"], point["tank.level"]) == pytest.approx((80, 0.7))
    signatures = supervision.analyze(plant, arrs="junction").signatures
    (own,) = signatures.columns[signatures.loc["pid.drift"] == 1]
    assert set(signatures.index[signatures[own] == 1]) == {"pid.drift", "pid.stuck"}
    run = plant.compile().simulate(600, inputs={"pid.setpoint": "0.8 + 20*step(t - 300.2)"})
    residual = supervision.analyze(plant, arrs="junction").residuals(run.log())[own]
    assert residual[run["pid"] == 3].isna().all()
    assert residual.loc[:290].abs().max(skipna=False) < 1e-4


@pytest.mark.parametrize("period", [None, 0.25])
def test_stuck_output_stays_where_it_was_and_comes_free(period):
    system, steps = loop(period=period), {"pid.setpoint": "1 - 0.5*step(t - 2)"}
    faults = [bg.Fault("pid.stuck", size=1, start=1.1, end=6), bg.Fault("pid.stuck", size=1, start=30)]
    healthy, run = (
        system.simulate(np.linspace(0, 40, 401), inputs=steps, faults=each)["pid"] for each in (None, faults)
    )
    np.testing.assert_allclose(run[:12], healthy[:12], atol=1e-7)
    assert set(run[11:60]) == {run[11]}
    np.testing.assert_allclose(run[299:], 0.5, atol=1e-5)


def test_stuck_output_holds_inside_an_algebraic_loop():
    model = graph("S n C, n R", S=bg.Sf(0.0), n=bg.Zero(), C=bg.C(1.0), R=bg.R(1.0))
    model.connect(model["S.f"], model.add("pid", PID(setpoint=1, proportional=3)), model["S"])
    run = model.compile().simulate(2, inputs={"pid.setpoint": "1 + t"}, faults=[bg.Fault("pid.stuck", size=1, start=1)])
    assert run["pid"][-1] == pytest.approx(0.75 * 2)


def test_stuck_mode_adds_no_state_or_input_and_moves_the_arr_of_the_controller():
    system = loop()
    assert list(system.steady_state()) == system.states == ["C.q", "pid.integrator"]
    assert system.to_casadi().inputs == ["pid.setpoint"]
    signatures = supervision.analyze(system, arrs="junction").signatures
    assert signatures.loc["pid.stuck"].tolist() == signatures.loc["pid.drift"].tolist()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"derivative": 1}, "needs a filter_time"),
        ({"low": 2}, "low <= high"),
        ({"period": 0}, "'pid.period' must be above 0"),
    ],
)
def test_mistake_is_named(options, message):
    with pytest.raises(bg.ModelError, match=message):
        loop(**options)


def level_control(controller, target="pump.flow"):
    plant = two_tanks.build()
    plant.connect(plant["L2"], plant.add("control", controller), plant[target])
    return plant


def test_gains_and_limits_take_quantities_of_the_right_dimension():
    pid = PID(setpoint="80 cm", proportional="1.2 kg/(min cm)", integral="36 kg/(m s h)", high="90 kg/min")
    system = level_control(pid).compile()
    assert [system.parameters[f"control.{name}"] for name in ("proportional", "integral", "high")] == pytest.approx(
        [2, 0.01, 1.5]
    )
    with pytest.raises(bg.ModelError, match="'control.high'.*bar cannot be converted to kg/s"):
        system.simulate(1, parameters={"control.high": "2 bar"})
    with pytest.raises(bg.ModelError, match="'control.setpoint'.*cannot be converted to m"):
        system.simulate(1, inputs={"control.setpoint": "2 bar"})


@pytest.mark.parametrize("period", [None, 5])
@pytest.mark.parametrize("keyword", ["low", "high", "integrator"])
def test_limit_of_the_wrong_dimension_is_refused(keyword, period):
    pid = PID(setpoint=0.8, proportional=2, integral=0.01, period=period, **{keyword: "2 L/s"})
    with pytest.raises(bg.ModelError, match=f"'control.{keyword}' is in L/s, but .* in kg/s"):
        level_control(pid).compile()


def test_gain_of_the_wrong_dimension_is_converted_with_a_warning():
    with pytest.warns(bg.ModelWarning, match=r"'control.proportional' is in kg/min, but .* in \(kg/s\)/m"):
        system = level_control(PID(setpoint=0.8, proportional="120 kg/min")).compile()
    assert system.parameters["control.proportional"] == pytest.approx(2)


def test_outer_limit_of_a_cascade_has_the_unit_of_the_inner_measurement():
    plant = level_control(PID(setpoint=0.5, proportional=2))
    outer = plant.add("outer", PID(setpoint=1.0, proportional=1, high="2 kg/s"))
    plant.connect(plant["L1"], outer, plant["control"].setpoint)
    with pytest.raises(bg.ModelError, match=r"'outer.high' is in kg/s, but .* in m\."):
        plant.compile()


@pytest.mark.parametrize(("options", "meant"), [({"high": "100 %"}, 100), ({"proportional": "8 %/K"}, 8)])
def test_quantity_for_an_input_in_its_own_unit_is_refused_rather_than_misread(options, meant):
    plant = heater.build()
    pid = plant.add("pid", PID(**{"setpoint": "40 degC", "proportional": 8, "low": "0 %"} | options))
    plant.connect(plant["T1"], pid, plant["Q1"])
    with pytest.raises(bg.ModelError, match=f"Give the bare number {meant}, in %"):
        plant.compile()
