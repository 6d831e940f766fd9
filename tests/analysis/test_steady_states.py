"""Steady states, plain and with variables pinned."""

import pickle

import numpy as np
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
    exothermic,
    level_loop,
    side_by_side,
    van_de_vusse,
)
from netlist import GRAPHS, graph, load

import bondgraph as bg
from bondgraph import models
from bondgraph.library import CSTR, Drain, FlowSource, Reaction, Tank, Valve

RHO_G = 9810.0


@pytest.mark.parametrize("case", REACTORS["open_loop"].values(), ids=REACTORS["open_loop"])
def test_open_loop_start_up_and_its_steady_state(case):
    system, inputs = van_de_vusse(case["plant"]), {DUTY: case["Q"]}
    run, point = system.simulate(case["t"], inputs=inputs), system.steady_state(inputs=inputs)
    for name, expected, tolerance in zip((A, B, T, TJ), np.transpose(case["x"]), (0.5, 0.5, 0.02, 0.02)):
        np.testing.assert_allclose(run[name], expected, atol=tolerance, rtol=0)
    assert [point[name] for name in (A, B, T, TJ)] == pytest.approx(case["steady_state"], rel=1e-6)
    assert point.stable


@pytest.mark.parametrize("case", REACTORS["profile"]["points"], ids=lambda case: str(case["T"]))
def test_duty_that_holds_a_temperature(case):
    point = van_de_vusse("thesis").steady_state(pinned={T: case["T"]}, free=[DUTY])
    assert [point[A], point[B], point.inputs[DUTY]] == pytest.approx([*case["c"], case["Q"]], rel=1e-6)


def test_two_pins_take_two_inputs_and_a_run_stays_there():
    system, target = van_de_vusse("thesis"), REACTORS["closed_loop"]["law2"]["target"]
    point = system.steady_state(pinned={T: "111.85 degC", TJ: target["x"][3]}, free=[DUTY, FEED])
    assert [point["d"], point[DUTY], point[FEED]] == pytest.approx(target["inputs"], rel=1e-6)
    run = system.simulate(3600, inputs=point.inputs, parameters=point.parameters, initial=point)
    np.testing.assert_allclose(run[T], 385.0, rtol=1e-9)


def test_target_beyond_a_bound_raises_and_says_what_it_would_take():
    best = REACTORS["profile"]["optimum"]["thesis"]
    with pytest.raises(bg.SolverError, match=r"out of reach.*duty' = -3078.13 W, below its bound of -2500") as caught:
        van_de_vusse("thesis").steady_state(pinned={T: best["T"]}, free={DUTY: ("-150 kJ/min", 0)})
    assert caught.value.result[DUTY] == pytest.approx(best["Q"], rel=1e-6)


def test_bounds_choose_between_two_inputs_that_give_the_target():
    case = REACTORS["law3_wrong_sign"]
    pinned = {T: case["controller"]["T_ss"], TJ: case["controller"]["Tj_ss"]}
    found = [
        van_de_vusse("cka").steady_state(pinned=pinned, free={DUTY: None, "d": ends})["d"]
        for ends in ((1e-3, 4.1e-3), (4.2e-3, 9e-3))
    ]
    assert found == pytest.approx(case["target"]["d_roots"], rel=1e-5)


def test_pin_reaches_an_unstable_state():
    saddle = REACTORS["exothermic"]["states"][1]
    point = exothermic().steady_state(pinned={T: saddle["x"][1]}, free=TJ)
    assert (point[A], point[TJ]) == pytest.approx((saddle["x"][0], 300.0), rel=1e-6)
    assert (point.kind, point.stable) == ("saddle", False)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("pump.flow", 0.01 * np.sqrt(RHO_G * 2)),
        ("outlet.cd", 1 / np.sqrt(RHO_G * 2)),
        ("outlet.opening", 100 / np.sqrt(RHO_G * 2)),
        ("outlet.blockage", 1 - 100 / np.sqrt(RHO_G * 2)),
    ],
)
def test_an_input_a_parameter_or_a_fault_can_be_freed(tanks, name, expected):
    assert tanks.steady_state(pinned={"L2": "200 cm"}, free=[name])[name] == pytest.approx(expected, rel=1e-7)


def test_bounds_of_a_component_hold_without_being_given(tanks):
    with pytest.raises(bg.SolverError, match="'outlet.opening' = 1.42.*above its bound of 1"):
        tanks.steady_state(pinned={"L2": 0.5}, free=["outlet.opening"])


def test_target_that_needs_a_negative_level_is_refused(tanks):
    with pytest.raises(bg.SolverError, match="No steady state.*level' would be -.*below its bound of 0"):
        tanks.steady_state(pinned={"pipe.flow": -1.0}, free=["pump.flow"])


def test_yield_above_the_best_is_refused():
    with pytest.raises(bg.SolverError, match="No steady state.*1200"):
        van_de_vusse("thesis").steady_state(pinned={B: 1200}, free=[DUTY])


def test_input_without_effect_on_the_pin_is_named(tanks):
    with pytest.raises(bg.SolverError, match="no value of 'upper.area'"):
        tanks.steady_state(pinned={"pipe.flow": 2.0}, free=["upper.area"])
    with pytest.raises(bg.SolverError, match="'reactor.jacket.temperature' cannot set 'LR'"):
        models.reactor_plant.build().compile().steady_state(pinned={"LR": 2}, free="reactor.jacket.temperature")


def test_plant_that_never_settles_can_be_pinned():
    model = graph("feed tank", feed=FlowSource(flow=1.0), tank=Tank(area=1, level=1), draw=FlowSource(flow=-0.4))
    model.connect(model["draw"], model["tank"])
    point = model.compile().steady_state(pinned={"tank.level": 3}, free=["feed.flow"])
    assert (point["feed.flow"], point["tank.level"]) == pytest.approx((0.4, 3))


def test_pin_from_empty_tanks_and_a_shut_valve_in_a_loop_of_valves():
    valves = {name: Valve(cd=0.02) for name in "abc"}
    model = graph("feed tank a b c drain", feed=FlowSource(flow=1.0), tank=Tank(area=1), **valves, drain=Drain())
    point = model.compile().steady_state(inputs={"b.opening": 0}, pinned={"tank.level": 2}, free=["b.opening"])
    assert point["b.opening"] == pytest.approx((2 * RHO_G * 0.02**2 - 2) ** -0.5, rel=1e-6)


def test_pin_through_a_nonlinear_loop_and_a_dependent_store():
    model = graph(
        "U j n C1, n C2, j R, j D, n L",
        U=bg.Se(1.0),
        j=bg.One(),
        n=bg.Zero(),
        C1=bg.C(1.0),
        C2=bg.C(2.0),
        R=bg.R("e = f + f**3"),
        D=bg.R("f = sinh(e)"),
        L=bg.R(2.0),
    )
    point = model.compile().steady_state(pinned={"C2.q": 8.0}, free=["U"])
    assert point["U"] == pytest.approx(4 + 10 + np.arcsinh(2))


def test_pin_keeps_what_is_conserved():
    point = closed_vessel().steady_state(pinned={A: 300}, free=["reactor.r1.rate_constant"])
    assert [point[B], point["reactor.r1.rate_constant"]] == pytest.approx([150, 0.05])
    assert (point.kind, len(point.poles())) == ("stable node", 2)


def test_freed_area_changes_the_total_as_it_would_in_a_run(tanks):
    shut = {"pump.flow": 0, "outlet.opening": 0}
    point = tanks.steady_state(inputs=shut, pinned={"L2": 0.4}, free=["upper.area"])
    assert point["upper.area"] == pytest.approx(0.2, rel=1e-7)


@pytest.mark.parametrize("period", [None, 5.0])
def test_controlled_plant_rests_at_its_set_point(period):
    system = level_loop(period=period, low=0.0, high=3.0, derivative=1.0, filter_time=2.0)
    point, flow = system.steady_state(), 0.01 * np.sqrt(RHO_G * 0.8)
    assert (point["L2"], point["pid.output"], point["pid.integrator"]) == pytest.approx((0.8, flow, flow), rel=1e-7)
    assert point.stable
    np.testing.assert_allclose(system.simulate(100, initial=point)["L2"], 0.8, rtol=1e-8)
    wanted = system.steady_state(pinned={"pid.output": 1.0}, free=["pid.setpoint"])
    assert wanted["pid.setpoint"] == pytest.approx(1e4 / RHO_G, rel=1e-7)


@pytest.mark.parametrize("period", [None, 5.0])
def test_stuck_controller_rests_at_its_first_output(period):
    system = level_loop(period=period, proportional=0.5, low=0.0, high=3.0)
    assert system.steady_state(faults=[bg.Fault("pid.stuck", size=1)])["pid.output"] == pytest.approx(1.3)


@pytest.mark.parametrize("period", [None, 30.0])
def test_integrator_that_winds_up_has_no_steady_state(period):
    system = models.van_de_vusse.build(jacket_setpoint=370, period=period).compile()
    with pytest.raises(bg.SolverError, match="'heat.logit' keeps changing"):
        system.steady_state()


@pytest.mark.parametrize("rate", ["1/(1 + y*y)", "exp(-y)", "1e-12"])
def test_state_that_creeps_for_ever_is_not_at_rest(rate):
    with pytest.raises(bg.SolverError, match="'x.y' keeps changing"):
        equations(f"der(y) = {rate}", "der(w) = 1000*(1 - w)", y=1.0, w=0.0).steady_state()


def test_very_slow_state_beside_a_quick_one_is_followed_to_its_end():
    system = equations("der(y) = 1e-9*(2 - y)", "der(w) = 1e7*(1 - w)", y=1.0, w=1.0)
    assert system.steady_state()["x.y"] == pytest.approx(2)


def test_flows_that_cancel_but_for_rounding_are_at_rest():
    assert equations("der(y) = a + b - c", y=1.0, a=0.1, b=0.2, c=0.3).steady_state()["x.y"] == pytest.approx(1)


def fed_reactor(reaction):
    return side_by_side(r=CSTR(volume=1, flow=1, feed_concentration={"A": 10}, reactions=[reaction]))


@pytest.mark.parametrize("guess", [None, {"r.amount.A": 1}])
def test_runaway_whose_only_root_is_negative_has_no_steady_state(guess):
    with pytest.raises(bg.SolverError, match="'r.concentration.A' would be -0.01"):
        fed_reactor(Reaction("A -> 2 A", rate_constant=1)).steady_state(guess=guess)


def test_model_that_itself_settles_out_of_bounds_says_so():
    system = graph("feed r", feed=FlowSource(flow=1, concentration={"A": 10}), r=CSTR(volume=1)).compile()
    (note,) = system.steady_state(faults=[bg.Fault("feed.concentration_shift.A", size=-1000)]).notes
    assert "'r.concentration.A' would be -990" in note


def test_sampling_or_a_delay_can_make_a_steady_state_unstable():
    assert not level_loop(period=300.0, proportional=6.0).steady_state().stable
    # x' = -x - k x(t - 1) is stable up to k = 2.2618.
    assert [delayed_lag(gain).steady_state().stable for gain in (2.26, 2.263)] == [True, False]


def test_component_that_steps_by_a_function_is_named():
    class Stepper(bg.Component):
        output = bg.Variable(None, "a count", discrete=True)

        def build(self):
            self.every(1.0, step=lambda now: {"output": 1.0})

    model = bg.Model()
    model.add("mine", Stepper())
    with pytest.raises(bg.ModelError, match="'mine' steps by a Python function"):
        model.compile().steady_state()


def test_relay_that_would_switch_is_no_steady_state():
    system = load(GRAPHS["thermostat"]).compile()
    store = system.states[0]
    with pytest.raises(bg.SolverError, match="'relay' would switch"):
        system.steady_state(pinned={store: 10 * system.initial_state()[store] + 1e4}, free=list(system.inputs)[:1])


def test_zero_eigenvalue_that_conserves_nothing_is_marginal():
    assert equations("der(a) = -a**3", a=0.0).steady_state().kind == "marginal"


def test_system_can_be_pickled_after_its_analyses():
    system = level_loop(period=5.0)
    expected = system.steady_state().poles()
    np.testing.assert_allclose(pickle.loads(pickle.dumps(system)).steady_state().poles(), expected)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"pinned": {"L2": 1}}, "1 are pinned and 0 free"),
        ({"free": ["pump.flow"]}, "0 are pinned and 1 free"),
        ({"pinned": {"lower.levl": 1}, "free": ["pump.flow"]}, "Did you mean 'lower.level'"),
        ({"pinned": {"pump.flow": 1}, "free": ["pipe.cd"]}, "it is an input"),
        ({"pinned": {"L2": 1}, "free": ["L1"]}, "the model works it out"),
        ({"pinned": {"L2": "1 kg"}, "free": ["pump.flow"]}, "cannot be converted to m"),
        ({"pinned": ["L2"], "free": ["pump.flow"]}, "takes a mapping"),
        ({"pinned": {"L2": 1, "L1": 2}, "free": ["pump.flow", "pump.flow"]}, "named twice"),
        ({"pinned": {"L2": 1}, "free": {"pump.flow": 3}}, "is a pair"),
        ({"pinned": {"L2": 1}, "free": {"pump.flow": (3, 1)}}, "must rise"),
        ({"pinned": {"L2": 1}, "free": {"pipe.opening": (2, 3)}}, "outside what it can take"),
        ({"pin": {"L2": 1}}, "Did you mean 'pinned'"),
    ],
)
def test_bad_argument_is_named(tanks, arguments, message):
    with pytest.raises(bg.ModelError, match=message):
        tanks.steady_state(**arguments)
