"""Linear models of open and closed loops, with delays, samplers and conserved quantities."""

import control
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
    complex_numbers,
    delayed_lag,
    level_loop,
    side_by_side,
    van_de_vusse,
)
from control_plants import closed_loop
from netlist import graph
from scipy.special import lambertw

import bondgraph as bg
from bondgraph.controllers import PID
from bondgraph.library import BatchReactor, IdealGas, Lag, Reaction, Sampler, Species, TransportDelay
from bondgraph.models import heater, two_tanks

FREQUENCIES = np.geomspace(1e-4, 1, 9)


def response(linear, frequencies=FREQUENCIES):
    return linear.frequency_response(frequencies)[:, 0, 0]


def plant_response():
    """From the pump to the second level of 0.8 m, in closed form."""
    flow, s = 0.01 * np.sqrt(9810 * 0.8), 1j * FREQUENCIES
    a, b = (98.1 * cd**2 / (2 * flow) for cd in (0.02, 0.01))
    return a / 100 / (s * s + (2 * a + b) * s + a * b)


@pytest.mark.parametrize("name", REACTORS["operating_points"])
def test_published_points_with_their_matrices_zeros_and_gains(name):
    system, case = van_de_vusse(name), REACTORS["operating_points"][name]
    point, states = system.steady_state(inputs={DUTY: case["Q"]}), [A, B, T, TJ]
    assert [point[each] for each in states] == pytest.approx(case["x"], rel=1e-6)
    assert (
        np.abs(np.subtract([point[each] for each in states], REACTORS["published"][name])) < [1, 1, 0.02, 0.02]
    ).all()
    linear = system.linearize(at=point, states=states, inputs=["d", DUTY, FEED])
    for found, key in ((linear.A, "A"), (linear.B, "B"), (linear.steady_gain(), "dc_gain")):
        np.testing.assert_allclose(found, case[key], rtol=1e-5, atol=1e-15)
    np.testing.assert_allclose(linear.poles(), complex_numbers(case["poles"]), rtol=1e-4)

    # In the stores' own units, and with two species that nothing reads, the zeros are the same.
    for model in (linear, system.linearize(at=point, inputs=["d", DUTY, FEED], outputs=states)):
        single, double = model.select(inputs="d", outputs=B), model.select(inputs=["d", DUTY], outputs=[B, T])
        np.testing.assert_allclose(single.zeros(), complex_numbers(case["zeros_d_to_cB"]), rtol=1e-4)
        np.testing.assert_allclose(double.zeros(), [case["zero_isothermal_d_to_cB"]], rtol=1e-4)


@pytest.mark.parametrize("case", [*REACTORS["closed_loop"].values(), REACTORS["law3_wrong_sign"]])
def test_closed_loop_poles_of_the_bounded_laws(case):
    system, target = closed_loop(case).compile(), case["target"]
    inputs = dict(zip(("dilution.integrator", "heat.integrator", "feed.integrator"), target["inputs"]))
    known = system.initial_state()
    guess = dict(zip((A, B, T, TJ), target["x"])) | {name: value for name, value in inputs.items() if name in known}
    point = system.steady_state(guess=guess)
    np.testing.assert_allclose(system.linearize(at=point).poles(), complex_numbers(target["poles"]), rtol=0.01)
    assert point.stable == target["locally_stable"]


def test_closed_loop_and_the_same_loop_opened():
    system = level_loop(low=0.0, high=3.0)
    point, plant, controller = system.steady_state(), plant_response(), 2 + 0.01 / (1j * FREQUENCIES)
    loop = plant * controller

    def between(source, target, **keywords):
        return response(system.linearize(at=point, inputs=[source], outputs=[target], **keywords))

    np.testing.assert_allclose(between("pid.setpoint", "L2"), loop / (1 + loop), rtol=1e-6)
    np.testing.assert_allclose(between("pid.output", "L2"), plant / (1 + loop), rtol=1e-6)
    np.testing.assert_allclose(between("pid.output", "L2", open_at="pid.output"), plant, rtol=1e-6)
    np.testing.assert_allclose(between("pump.flow", "L2", open_at="pump.flow"), plant, rtol=1e-6)
    np.testing.assert_allclose(between("pid.output", "pid.output", open_at="pid.output"), -loop, rtol=1e-6)
    np.testing.assert_allclose(between("L2", "L2", open_at="L2"), -loop, rtol=1e-6)
    np.testing.assert_allclose(between("L2", "pid.output", open_at=["L2", "pid.output"]), -controller, rtol=1e-6)


def test_loop_opened_at_a_sensor_or_a_formula_keeps_their_units():
    plant = heater.build()
    pid = plant.add("pid", PID(measurement=plant["T1"], setpoint="50 degC", proportional=5.0, integral=0.05))
    plant.connect(10 + pid, plant["Q1"])
    system = plant.compile()
    point = system.steady_state()
    opened = system.linearize(at=point, open_at="Q1", inputs=["Q1"], outputs=["T1"])
    assert opened.steady_gain()[0, 0] == pytest.approx(0.032 / 0.0417)
    loops = [system.linearize(at=point, open_at=name, inputs=[name], outputs=[name]) for name in ("T1", "Q1")]
    np.testing.assert_allclose(*map(response, loops), rtol=1e-9)


def test_algebraic_loop_through_a_controller_can_be_opened():
    model = graph("U R", U=bg.Se(0.0), R=bg.R(2.0), i=bg.Sensor("R.f"))
    model.connect(model["i"], model.add("p", PID(setpoint=1.0, proportional=6.0)), model["U"])
    linear = model.compile().linearize(open_at="p.output", inputs=["p.output"], outputs=["p.output"])
    assert linear.D[0, 0] == pytest.approx(-3.0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"open_at": "L1"}, "No other component reads 'L1'"),
        ({"open_at": "pipe.flow"}, "is on a bond"),
        ({"open_at": "pid.setpoint"}, "it is an input"),
        ({"open_at": "pid.outptu"}, "Did you mean 'pid.output'"),
        ({"pade": 0}, "from 1 to 30"),
        ({"pade": 2.5}, "whole number"),
        ({"period": -1}, "above 0 s"),
        ({"period": "2 kg"}, "cannot be converted"),
    ],
)
def test_bad_argument_is_named(arguments, message):
    with pytest.raises(bg.ModelError, match=message):
        level_loop().linearize(**arguments)


@pytest.mark.parametrize("order", [1, 2, 3, 6])
def test_delay_becomes_the_named_pade_approximant(order):
    system = delayed_lag(time=0.7)
    linear = system.linearize(at=system.steady_state(), inputs=["r"], outputs=["C.e"], pade=order)
    expected = control.feedback(control.tf(*control.pade(0.7, order)) * control.tf(2, [1, 1]))
    np.testing.assert_allclose(response(linear, 30 * FREQUENCIES), expected(30j * FREQUENCIES), rtol=1e-9)
    assert linear.notes == [f"The delay in 'late' is replaced by its Padé approximant of order {order}/{order}."]
    assert linear.states == ["C.q", *(f"late.pade{k + 1}" for k in range(order))]


def test_high_order_gives_the_root_of_the_delay_equation():
    linear = delayed_lag().linearize(pade=30, states=["C.e"], outputs=["C.e"])
    assert linear.poles()[-1] == pytest.approx(lambertw(-2 * np.e) - 1, rel=1e-10)


def test_transport_delay_follows_its_flow():
    model = bg.Model()
    line = model.add("line", TransportDelay(input=model.add("c", bg.Input(3.0)), volume=6.0, flow=2.0))
    model.add("lag", Lag(input=line, time_constant=1.0))
    system, s = model.compile(), 1j * FREQUENCIES
    passed = system.linearize(at=system.steady_state(), inputs=["c"], outputs=["lag.output"], pade=8)
    np.testing.assert_allclose(response(passed), np.exp(-3 * s) / (1 + s), rtol=1e-9)
    assert len(passed.states) == 9
    age = system.linearize(at=system.steady_state(), inputs=["line.flow"], outputs=["line.delay"], pade=8)
    np.testing.assert_allclose(response(age), np.expm1(-3 * s) / (2 * s), rtol=1e-8)


def test_sampled_loop_is_exact_at_its_samples():
    system = level_loop(period=20.0)
    point = system.steady_state()
    with pytest.raises(bg.ModelError, match="'pid', which is sampled. Give period=20"):
        system.linearize(at=point)
    linear = system.linearize(at=point, inputs=["pid.setpoint"], outputs=["L2"], period="20 s")
    plant = system.linearize(at=point, inputs=["pid.output"], outputs=["L2"], open_at="pid.output")
    np.testing.assert_allclose(response(plant), plant_response(), rtol=1e-6)
    expected = control.feedback(control.c2d(plant.to_control(), 20.0) * (2 + control.tf(0.2, [1, -1], 20)))
    np.testing.assert_allclose(response(linear), expected(np.exp(20j * FREQUENCIES)), rtol=1e-8)
    assert (linear.states, linear.period) == (["upper.mass", "lower.mass", "pid.integrator"], 20.0)
    np.testing.assert_allclose(np.sort(np.exp(20 * point.poles())), linear.poles(), rtol=1e-9)


def test_samplers_of_two_rates_agree_with_a_small_step():
    plant = two_tanks.build()
    pid = plant.add("pid", PID(setpoint=0.8, proportional=2.0, integral=0.01, derivative=9.0, period=20.0))
    plant.connect(plant["L2"], plant.add("slow", Sampler(period=30.0)), pid, plant["pump.flow"])
    system = plant.compile()
    point, times = system.steady_state(), np.arange(0, 1200, 60)
    with pytest.raises(bg.ModelError, match="whole multiple.*30 s of 'slow'"):
        system.linearize(at=point, period=20)
    linear = system.linearize(at=point, inputs=["pid.setpoint"], outputs=["L2", "pid.output"], period=60)
    run = system.simulate(times, initial=point, inputs={"pid.setpoint": pd.Series([0.8 + 1e-4], [0])}, rtol=1e-12)
    step = control.step_response(linear.to_control(), times).outputs[:, 0]
    for name, expected in zip(linear.outputs, step):
        np.testing.assert_allclose((run[name] - point[name]) / 1e-4, expected, atol=1e-3)


def test_conserved_quantity_is_noted_and_can_be_dropped():
    system = closed_vessel()
    whole = system.linearize(inputs=["reactor.r1.rate_constant"], outputs=[B])
    assert len(whole.states) == 3
    assert "drop_conserved" in whole.notes[0]
    # The two other poles are the roots of s**2 + 0.34 s + 0.009.
    expected = np.sort(np.roots([1, 0.34, 0.009]))
    for states in (None, [A, B, "reactor.concentration.C"]):
        linear = system.linearize(inputs=whole.inputs, outputs=[B], states=states, drop_conserved=True)
        np.testing.assert_allclose(linear.poles(), expected)
        np.testing.assert_allclose(response(linear), response(whole), rtol=1e-9)
    np.testing.assert_allclose(np.sort(np.roots(whole.transfer_function()[1])), expected)


def test_closed_gas_reactor_keeps_its_atoms_and_its_energy():
    species = [
        Species("N2O4", molar_mass=0.092, heat_capacity=79, formation_enthalpy=9160, entropy=304.3),
        Species("NO2", molar_mass=0.046, heat_capacity=37, formation_enthalpy=33180, entropy=240.1),
    ]
    reaction = Reaction("N2O4 <=> 2 NO2", rate_constant=0.1, thermodynamic=True)
    system = side_by_side(
        r=BatchReactor(
            volume=0.01, amount={"N2O4": 0.5}, temperature=330, medium=IdealGas(species=species), reactions=[reaction]
        )
    )
    point = system.steady_state()
    (pole,) = system.linearize(at=point, drop_conserved=True).poles()
    gaps = system.simulate([1.5, 1.6], rtol=1e-13)["r.amount.NO2"] - point["r.amount.NO2"]
    assert pole == pytest.approx(np.log(gaps[1] / gaps[0]) / 0.1, rel=1e-3)
    assert (len(system.states), point.kind) == (3, "stable node")


def test_integrator_that_an_input_feeds_is_kept(tanks):
    shut = tanks.steady_state(inputs={"pump.flow": 0, "outlet.opening": 0})
    counts = [
        len(tanks.linearize(at=shut, inputs=[name], drop_conserved=True).states) for name in ("pump.flow", "pipe.cd")
    ]
    assert counts == [2, 1]
