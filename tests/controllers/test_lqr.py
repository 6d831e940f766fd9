"""The LQR against closed forms and python-control, and in loops with plants that differ from its model."""

import control
import numpy as np
import pytest
from control_plants import attached, exothermic, lag, quadruple_tank, valves_in_series
from netlist import graph

import bondgraph as bg
from bondgraph.controllers import LQR, ExtendedKalmanFilter
from bondgraph.models import van_de_vusse

COOLANT = "reactor.jacket.temperature"
PUMPS = {"manipulated": ["pump1", "pump2"], "weight": {"pump1": 0.1, "pump2": 0.1}, "setpoint": {"h1": 13, "h2": 12}}
# The saddle of the exothermic reactor in (cA, T), from the reactor's equations typed by hand.
A = np.array([[-0.0333387818, -0.595316566], [0.0034878902, 0.0730090445]])
B = np.array([[0.0], [2500 / 3 / 23900]])
SADDLE = {"manipulated": COOLANT, "setpoint": {"T": 350.005529}, "weight": {"cA": 0.01, "T": 4, COOLANT: 0.5}}


def test_first_order_loop_follows_its_closed_form():
    plant = lag()
    lqr = LQR(model=plant, manipulated="u", setpoint={"x": 2}, weight={"x": 8, "u": 1})
    run = attached(plant, lqr).simulate(3, inputs={"control.setpoint.x": 5})
    assert (lqr.gain.loc["u", "x"], *lqr.poles()) == pytest.approx((2, -3))
    np.testing.assert_allclose(run["x"], 5 - 5 * np.exp(-3 * run.time), atol=1e-7)


@pytest.mark.parametrize("period", [None, 3.0])
def test_gain_is_that_of_python_control_and_holds_the_saddle(period):
    plant = exothermic(concentration=520, temperature=348)
    lqr = LQR(model=plant, period=period, **SADDLE)
    linear = control.ss(A, B, np.eye(2), 0)
    gain, _, poles = control.lqr(linear.sample(period) if period else linear, np.diag([0.01, 4]), 0.5)
    np.testing.assert_allclose(lqr.gain[["cA", "T"]], gain, rtol=1e-5)
    np.testing.assert_allclose(lqr.poles(), np.sort_complex(poles), rtol=1e-5)
    system = attached(plant, lqr)
    run = system.simulate(900)
    assert (run["cA"][-1], run["T"][-1], run["control"][-1]) == pytest.approx((499.918286, 350.005529, 300), rel=1e-6)
    closed = system.linearize(at=dict(lqr.point), period=period).poles()
    np.testing.assert_allclose(np.sort_complex(closed[np.abs(closed) > 1e-9]), lqr.poles(), rtol=1e-5)


@pytest.mark.parametrize("period", [None, 5.0])
def test_integrals_remove_the_offset_of_a_wrong_model_within_limits_and_in_units(period):
    ends = {}
    for integral in (None, {"h1": 1e-3, "h2": 1e-3}):
        plant = quadruple_tank(outlet=1.1)
        limits = {"low": {"pump1": 0, "pump2": 0}, "high": {"pump1": "0.015 kg/s", "pump2": 15}}
        lqr = LQR(model=quadruple_tank(), integral=integral, period=period, **PUMPS, **limits)
        run = attached(plant, lqr).simulate(
            2500, inputs={"control.setpoint.h1": "13 + 20*step(t - 300) - 19*step(t - 1200)"}
        )
        ends[bool(integral)] = run["h1"][-1], run["h2"][-1]
        assert run["pump1"].max() == 15
    assert ends[True] == pytest.approx((14, 12), abs=1e-3)
    assert abs(ends[False][0] - 14) > 0.1
    assert run["h1"][run.time > 1500].max() < 15  # no wind-up from the 900 s at the limit


def test_estimates_stand_in_for_the_states():
    plant, model = exothermic(concentration=520, temperature=348), exothermic()
    kalman = ExtendedKalmanFilter(model=model, noise={"T": 0.1}, process_noise={"cA": 1, "T": 0.05}, period=1)
    plant.add("kalman", kalman)
    lqr = LQR(model=model, measurement={name: kalman.estimate[name] for name in ("cA", "T")}, **SADDLE)
    assert attached(plant, lqr).simulate(600)["cA"][-1] == pytest.approx(499.918286, abs=1e-2)


def test_plant_with_an_algebraic_loop():
    plant = valves_in_series(cd=0.018)
    weights = {"L": 100, "F": 1e-3, "valve.opening": 1}
    lqr = LQR(
        model=valves_in_series(), manipulated="valve.opening", setpoint={"L": 0.6}, weight=weights, integral={"L": 0.1}
    )
    run = attached(plant, lqr).simulate(1500)
    opening = (9810 * 0.6 / 0.8**2 - 1 / 0.018**2) ** -0.5 / 0.03
    assert (run["L"][-1], run["control"][-1]) == pytest.approx((0.6, opening), rel=1e-5)
    assert 0 <= run["control"].min() <= run["control"].max() <= 1


def test_by_products_and_conserved_quantities_need_no_measurement():
    options = {"manipulated": ["d", "Q"], "setpoint": {"cB": 900, "T": 407}, "weight": {"d": 1e8, "Q": 1e-4}}
    gains = [LQR(model=van_de_vusse.build(control=None, by_products=each), **options).gain for each in (False, True)]
    np.testing.assert_allclose(*gains, rtol=1e-6)

    parts = {"C1": bg.C(1.0, initial=3), "C2": bg.C(1.0, initial=1), "a": bg.Zero(), "b": bg.Zero(), "j": bg.One()}
    plant = graph("C1 a j b C2, u j, j R, a x", u=bg.Se(0.0), R=bg.R(1.0), x=bg.De(), **parts)
    run = attached(plant, LQR(model=plant, manipulated="u", setpoint={"x": 1}, weight={"u": 1})).simulate(20)
    assert run["x"][-1] == pytest.approx(1)


def test_set_point_out_of_reach_is_an_error():
    with pytest.raises(bg.SolverError, match="out of reach: it needs 'pump1'"):
        LQR(model=quadruple_tank(), high={"pump1": 5}, **PUMPS)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"measurement": ["h1", "h2"]}, "do not fix the state of its model. Measure 'tank3"),
        ({"weight": {"pump1": 1}}, "needs a weight above 0 for 'pump2'"),
        ({"setpoint": {"h1": 12}}, "as many set points as manipulated inputs"),
        ({"integral": {"h3": 1}}, "'h3', which is not measured and set"),
        ({"low": {"h1": 1}}, "'h1', which is not manipulated"),
        ({"manipulated": ["pump1", "pmp2"]}, "Did you mean 'pump2'"),
    ],
)
def test_mistake_is_named(options, message):
    with pytest.raises(bg.ModelError, match=message):
        LQR(model=quadruple_tank(), **PUMPS | options)


def test_unstable_pole_out_of_reach_is_named():
    parts = {"C2": bg.C(1.0), "m": bg.Zero(), "N": bg.R("f = -2*e"), "y": bg.De()}
    plant = graph(
        "u n C, n R, n x, m C2, m N, m y", u=bg.Sf(0.0), n=bg.Zero(), C=bg.C(1.0), R=bg.R(1.0), x=bg.De(), **parts
    )
    with pytest.raises(bg.ModelError, match="'u' cannot move the pole '2'"):
        LQR(model=plant, manipulated="u", weight={"x": 1, "y": 1, "u": 1})
