"""The predictive controller against do-mpc, closed forms and scipy's optimiser, and in loops that go wrong."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from control_plants import attached, exothermic, lag, quadruple_tank, valves_in_series
from scipy.optimize import minimize

import bondgraph as bg
from bondgraph.controllers import MPC, ExtendedKalmanFilter, MovingHorizonEstimator
from bondgraph.library import BatchReactor, Gain, Jacket, LiquidMixture, Noise, Reaction, Species
from bondgraph.models import heater, reactor_plant, two_tanks, van_de_vusse

COOLANT = "reactor.jacket.temperature"
LAG = {"manipulated": "u", "period": 0.5, "horizon": 5, "setpoint": {"x": 1}, "move_weight": {"u": 0.3}}


def on_lag(**options):
    plant = lag()
    return attached(plant, MPC(model=plant, **LAG | options), "mpc")


def test_van_de_vusse_follows_the_closed_loop_of_do_mpc():
    """benchmarks/nmpc.py states the same problem for do-mpc, and wrote the reference."""
    reference = json.loads((Path(__file__).parents[1] / "cases/do_mpc.json").read_text())
    plant = van_de_vusse.build(
        control=None,
        dilution_rate="18.83 1/h",
        duty="-4495.7 kJ/h",
        feed_temperature=403.15,
        volume=0.01001,
        concentration={"A": 800, "B": 500},
        temperature=407.29,
        jacket_temperature=403.15,
    )
    mpc = MPC(
        model=plant,
        period=18,
        horizon=20,
        manipulated=["d", "Q"],
        setpoint={"cB": 1000},
        move_weight={"d": 1.3e8, "Q": 3e-3},
        low={"d": 5 / 3600, "Q": "-8500 kJ/h"},
        high={"d": 100 / 3600, "Q": 0, "T": 408},
        offset_free=False,
    )
    run = attached(plant, mpc).simulate(
        18.0 * np.arange(60), inputs={"control.setpoint.cB": "1000 - 300*step(t - 531)"}
    )
    gaps = np.abs(run.to_pandas(reference["names"]).to_numpy() - reference["rows"]).max(axis=0)
    assert (gaps < [0.005, 0.005, 0.002, 0.002, 2e-7, 0.2]).all()
    assert (run["T"].max(), run["d"].min()) == pytest.approx((408, 5 / 3600), rel=1e-6)


def test_every_term_and_limit_gives_the_moves_that_scipy_finds():
    decay = np.exp(-0.5)

    def first_move(x, last):
        def path(moves):
            return np.array(
                [decay ** (k + 1) * x + (1 - decay) * decay ** np.arange(k, -1, -1) @ moves[: k + 1] for k in range(5)]
            )

        def cost(v):
            moves, excess, states = v[:5], v[5:], path(v[:5])
            tracking = 2 * ((states - 1) ** 2).sum() + 3 * (states[-1] - 1) ** 2 + 0.1 * ((moves - 0.2) ** 2).sum()
            return (
                tracking + 0.3 * (np.diff(moves, prepend=last) ** 2).sum() + 0.5 * excess.sum() + 0.2 * moves @ states
            )

        def room(v):
            changes = np.diff(v[:5], prepend=last)
            return np.concatenate((0.7 - changes, 0.7 + changes, 0.7 + v[5:] - path(v[:5])))

        bounds, options = [(None, 1.1)] * 5 + [(0, None)] * 5, {"ftol": 1e-14}
        return minimize(
            cost, np.zeros(10), bounds=bounds, constraints={"type": "ineq", "fun": room}, options=options
        ).x[0]

    x, expected = 0.0, [0.0]
    for _ in range(10):
        expected.append(first_move(x, expected[-1]))
        x = decay * x + (1 - decay) * expected[-1]
    plant = lag()
    weights = {"weight": {"x": 2, "u": 0.1}, "terminal_weight": {"x": 3}, "cost": 0.2 * plant["u"] * plant["x"]}
    limits = {"high": {"u": 1.1, "x": 0.7}, "soft": {"x": 0.5}, "move_limit": {"u": 0.7}}
    mpc = MPC(model=plant, **LAG | {"setpoint": {"x": 1, "u": 0.2}}, **weights, **limits, substeps=2)
    run = attached(plant, mpc).simulate(np.arange(10) / 2)
    np.testing.assert_allclose(run["control"], expected[1:], atol=1e-5)
    assert expected[1:3] == pytest.approx([0.7, 1.1])
    assert run["control.softened"].all()


def test_economic_cost_finds_the_best_yield():
    """With the published feed, cB is greatest at 387.307 K, where it is 1090.306 and the duty is -312.7 W."""
    plant = van_de_vusse.build(
        control=None, feed_temperature=378.05, temperature=380, concentration={"A": 2500, "B": 1000}
    )
    mpc = MPC(
        model=plant,
        period=200,
        horizon=40,
        manipulated="Q",
        cost=-plant["cB"],
        move_weight={"Q": 1e-3},
        low={"Q": -2500},
        high={"Q": 0},
    )
    run = attached(plant, mpc).simulate(16000)
    assert run["cB"][-1] == pytest.approx(1090.306, abs=0.02)
    assert run["T"][-1] == pytest.approx(387.307, abs=0.15)


@pytest.mark.parametrize("kind", [ExtendedKalmanFilter, MovingHorizonEstimator])
def test_saddle_is_held_from_a_noisy_temperature_alone_and_a_run_repeats(kind):
    plant, model = exothermic(concentration=520, temperature=348), exothermic(concentration=700)
    assert abs(plant.compile().simulate(600)["T"][-1] - 350) > 20
    noisy = plant.add("noisy", Noise(input=plant["T"], deviation=0.3, period=3))
    tuning = {"noise": {"T": 0.3}, "process_noise": {"cA": 0.5, "T": 0.02}, "uncertainty": {"cA": 200, "T": 2}}
    mpc = MPC(
        model=model,
        estimator=kind(model=model, measurement={"T": noisy}, **tuning),
        period=3,
        horizon=15,
        manipulated=COOLANT,
        setpoint={"T": 350.0055},
        move_weight={COOLANT: 0.02},
        low={COOLANT: 270},
        high={COOLANT: 330},
    )
    system, times = attached(plant, mpc), np.arange(0, 601, 3.0)
    run, other = system.simulate(times), system.simulate(times[:40], parameters={"noisy.seed": 1})
    assert np.abs(run["T"][40:] - 350.0055).max() < 0.9
    assert (run["T"][40:].mean(), run["control"][40:].mean()) == pytest.approx((350.0055, 300), abs=0.25)
    assert np.abs(run["control.estimate.cA"] - run["cA"])[40:].max() < 8
    assert run.events == []
    first, second = system.simulate(times[:40]), pickle.loads(pickle.dumps(system)).simulate(times[:40])
    np.testing.assert_array_equal(first["control"], second["control"])
    assert np.abs(first["control"] - other["control"]).max() > 1


@pytest.mark.parametrize("estimated", [False, True])
@pytest.mark.parametrize("splits", [(0.7, 0.6), (0.43, 0.34)])
def test_wrong_model_of_a_quadruple_tank_leaves_no_offset(splits, estimated):
    ends = {}
    for offset_free in (True, False):
        model = quadruple_tank(splits=splits)
        drift = dict.fromkeys(("h1", "h2", "h3", "h4"), 0.01)
        estimator = ExtendedKalmanFilter(model=model, noise={"h1": 0.05, "h2": 0.05}, process_noise=drift)
        mpc = MPC(
            model=model,
            estimator=estimator if estimated else None,
            period=20,
            horizon=25,
            manipulated=["pump1", "pump2"],
            setpoint={"tank1.level": 0.13, "h2": 12.5},
            weight={"tank1.level": 1e4},
            move_weight={"pump1": 0.1, "pump2": 0.1},
            low={"pump1": 1, "pump2": 1},
            high={"pump1": 25, "pump2": 25},
            offset_free=offset_free,
        )
        run = attached(quadruple_tank(splits=splits, outlet=1.15), mpc).simulate(3000)
        ends[offset_free] = np.abs([run["h1"][-1] - 13, run["h2"][-1] - 12.5]).max()
    assert ends[True] < 1e-3 < 0.1 < ends[False]


def test_plant_with_an_algebraic_loop_keeps_a_limit_on_a_flow_despite_a_wrong_model():
    options = {"manipulated": "valve.opening", "period": 10, "horizon": 10, "move_weight": {"valve.opening": 0.01}}
    mpc = MPC(model=valves_in_series(), setpoint={"L": 0.4}, high={"F": 51}, **options)
    system = attached(valves_in_series(cd=0.022), mpc)
    run = system.simulate(np.arange(9.999, 1500, 10), initial={"tank.level": 0.8})
    # The model's flow is 5 % too low, and its correction lags while the valve opens.
    assert run["F"][40:55] == pytest.approx(51, rel=2e-3)
    assert run["L"][-1] == pytest.approx(0.4, abs=1e-4)
    assert not run["control.status"].any()


def test_percent_and_celsius_with_a_set_point_from_a_signal_and_an_estimated_parameter():
    plant, model = heater.build(full_power=2.6), heater.build()
    estimator = ExtendedKalmanFilter(
        model=model, noise={"T1": 0.1}, uncertainty={"drive.gain": 1}, process_noise={"T1": 0.001}
    )
    mpc = MPC(
        model=model,
        estimator=estimator,
        period=10,
        horizon=15,
        manipulated="Q1",
        setpoint={"T1": 30},
        low={"Q1": 0},
        high={"Q1": 100},
        move_weight={"Q1": 0.01},
    )
    plant.connect(plant.add("mpc", mpc), plant["Q1"])
    assert plant.compile().simulate(900)["T1"][-1] == pytest.approx(30, abs=1e-2)
    plant.connect(plant.add("wanted", bg.Input(50, unit="degC")), mpc.setpoint["T1"])
    run = plant.compile().simulate(900)
    assert (run["T1"][-1], run["mpc.estimate.drive.gain"][-1]) == pytest.approx((50, 2.6), abs=1e-2)
    assert (run["Q1"].max(), run["Q1"][-1]) == pytest.approx((100, 100 * 0.0417 * 28 / 2.6), rel=1e-3)


def test_connects_in_a_chain_as_a_pid_does():
    plant = lag()
    doubled = plant.add("doubled", Gain(input=plant["x"], gain=2))
    mpc = MPC(model=lag(), **LAG)
    plant.connect(doubled, plant.add("mpc", mpc), plant["u"])
    assert plant.compile().simulate(40)["x"][-1] == pytest.approx(0.5, abs=1e-4)
    with pytest.raises(bg.ModelError, match="Make a new one"):
        mpc.horizon = 9


def test_state_that_does_not_matter_need_be_neither_measured_nor_steady():
    class Meter(bg.Component):
        input = bg.SignalInput(None, "a flow")
        output = bg.State(None, "its running total", default=0.0)

        def build(self):
            self.equation("der(output) = input")

    plant = reactor_plant.build()
    plant.add("meter", Meter(input=plant["F2"]))
    options = {"manipulated": "pump.speed", "period": 20, "horizon": 4, "move_weight": {"pump.speed": 0.01}}
    run = attached(plant, MPC(model=plant, measurement=["L1", "LR"], setpoint={"LR": 1.2}, **options)).simulate(1500)
    assert run["LR"][-1] == pytest.approx(1.2, abs=1e-4)
    assert run.events == []


def test_batch_of_a_mixture_that_starts_without_its_products():
    data = {
        "acid": (0.06, 1050, 123),
        "alcohol": (0.046, 790, 112),
        "ester": (0.088, 900, 170),
        "water": (0.018, 1e3, 75),
    }
    species = [Species(name, molar_mass=m, density=rho, heat_capacity=cp) for name, (m, rho, cp) in data.items()]
    ester = Reaction("acid + alcohol -> ester + water", rate_constant=50, activation_energy=5e4, enthalpy=-1.5e4)
    charge = {"amount": {"acid": 1000, "alcohol": 1200}, "temperature": 310, "medium": LiquidMixture(species=species)}
    plant, jacket = bg.Model("batch"), "R.jacket.temperature"
    reactor = plant.add(
        "R", BatchReactor(area=0.2, jacket=Jacket(ua=2e3, temperature=310), reactions=[ester], **charge)
    )
    plant.add("T", bg.Sensor(reactor.temperature, unit="degC"))
    estimator = ExtendedKalmanFilter(model=plant, noise={"T": 0.1}, process_noise={"T": 0.01})
    options = {"low": {jacket: "5 degC"}, "high": {jacket: "90 degC"}, "move_weight": {jacket: 0.01}}
    mpc = MPC(
        model=plant, estimator=estimator, period=30, horizon=10, manipulated=jacket, setpoint={"T": 60}, **options
    )
    run = attached(plant, mpc).simulate(1500, parameters={"R.jacket.ua": 1500})
    assert run["T"][-1] == pytest.approx(60, abs=0.05)
    assert not run["control.status"].any()


def test_measured_input_is_fed_forward():
    worst = []
    for inputs in ((), ["feed.flow"]):
        plant = valves_in_series()
        mpc = MPC(model=plant, inputs=inputs, manipulated="valve.opening", period=10, horizon=5, setpoint={"L": 0.5})
        run = attached(plant, mpc).simulate(300, inputs={"feed.flow": pd.Series([0.8, 1.0], [0, 100])})
        worst.append(np.abs(run["L"] - 0.5)[run.time > 50].max())
    assert worst[1] < 1e-4 < 0.01 < worst[0]


def infeasible_twice(fallback):
    """At 1 s and 1.5 s the state would have to be above 5, which an input of at most 2 cannot do."""
    floor = -1 + 6 * bg.step(bg.t - 0.9) - 6 * bg.step(bg.t - 1.9)
    return on_lag(high={"u": 2}, low={"x": floor}, fallback=fallback, offset_free=False).simulate(np.arange(8) / 2)


def test_problem_that_is_infeasible_twice_has_the_right_status_each_time_and_gives_no_input():
    with pytest.warns(bg.ModelWarning, match="At t = 1 s in 'mpc' no plan keeps the hard limits") as caught:
        run = infeasible_twice("plan")
    assert len(caught) == 1
    assert run["mpc.status"].tolist() == [0, 0, 1, 1, 0, 0, 0, 0]
    assert (1, "mpc", "no plan keeps the hard limits, so it follows its last plan") in run.events

    decay, lags = np.exp(-0.5), np.subtract.outer(np.arange(5), np.arange(5))
    response, moves = np.tril((1 - decay) * decay**lags), np.sqrt(0.3) * (np.eye(5) - np.eye(5, k=-1))
    wanted = np.concatenate((1 - run["x"][1] * decay ** np.arange(1, 6), moves[0] * run["mpc"][0]))
    np.testing.assert_allclose(run["mpc"][1:4], np.linalg.lstsq(np.vstack((response, moves)), wanted)[0][:3], atol=1e-4)

    with pytest.warns(bg.ModelWarning, match="holds its outputs"):
        assert len(set(infeasible_twice("hold")["mpc"][1:4])) == 1
    with pytest.raises(bg.SolverError, match="no plan keeps the hard limits") as failure:
        infeasible_twice("raise")
    assert failure.value.time == 1


def test_solver_that_fails_from_the_start_leaves_the_models_input_within_its_limits():
    plant = lag()
    mpc = MPC(
        model=plant,
        **LAG,
        low={"u": 0.25},
        cost=plant.formula("log(x + 1 - 9*step(t - 0.1)*step(1.2 - t))", x=plant["x"]),
    )
    with pytest.warns(bg.ModelWarning, match="the solver failed"):
        run = attached(plant, mpc).simulate(np.arange(4) / 2)
    assert run["control.status"].tolist() == [2, 2, 0, 0]
    assert run["control"][:2].tolist() == [0.25, 0.25]


def test_soft_limit_is_kept_where_it_can_be_and_passed_where_it_must():
    run = on_lag(high={"x": 0.8}, low={"u": 0}, soft={"x": 100}).simulate(np.arange(20) / 2, initial={"x": 3})
    assert not run["mpc.status"].any()
    assert run["mpc.softened"][[0, -1]].tolist() == [1, 0]
    assert (run["mpc"][0], run["x"][-1]) == pytest.approx((0, 0.8), abs=1e-5)


def test_set_point_out_of_reach_is_a_stated_status():
    """With the feed at 403 K, the coldest steady state that the duty allows is at 392.982 K."""
    plant = van_de_vusse.build(control=None, temperature=395)
    mpc = MPC(
        model=plant,
        period=100,
        horizon=10,
        manipulated="Q",
        setpoint={"T": 387.3},
        low={"Q": -2500},
        high={"Q": 0},
        move_weight={"Q": 1e-6},
    )
    run = attached(plant, mpc).simulate(
        np.arange(0, 8000, 100.0), inputs={"control.setpoint.T": "387.3 + 10*step(t - 6050)"}
    )
    assert run["T"][60] == pytest.approx(392.982, abs=0.01)
    assert run["control.unreachable"].tolist() == [1] * 61 + [0] * 19
    assert (0, "control", "the set points cannot be held within the limits") in run.events


def test_set_point_that_only_a_reserve_can_hold_is_reported_as_that_runs_out():
    plant = two_tanks.build(flow=0.1)
    options = {"period": 2, "horizon": 4, "move_weight": {"pipe.opening": 1e-9}, "offset_free": False}
    mpc = MPC(model=plant, manipulated="pipe.opening", setpoint={"L2": 0.2}, **options)
    run = attached(plant, mpc).simulate(200)
    assert run["control.unreachable"][[0, -1]].tolist() == [0, 1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"measurement": ["T"]}, "do not fix the state of its model. Measure 'reactor.concentration.A' too"),
        ({"setpoint": None}, "needs a setpoint, a cost, or both"),
        ({"setpoint": 350}, "takes a mapping"),
        ({"setpoint": {"T": "3 kg"}}, "cannot be converted to K"),
        ({"weight": {"cA": 1}}, "'cA', which is not among those with a set point"),
        ({"weight": {"T": -1}}, "'control.weight.T' must be at least 0"),
        ({"soft": {"T": 1}}, "not a limited variable"),
        ({"low": {COOLANT: 310}, "high": {COOLANT: 300}}, "has no room"),
        ({"high": {"reactor.flow": 1}}, "'reactor.flow', which is not manipulated"),
        ({"manipulated": "T"}, "'T' is no input"),
        ({"cost": "cC"}, "has no variable 'cC'"),
        ({"horizon": 2.5}, "whole number"),
        ({"fallback": "hodl"}, "Did you mean 'hold'"),
        ({"horizont": 3}, "Did you mean 'horizon'"),
        ({"estimator": "kalman"}, "is an ExtendedKalmanFilter or"),
        ({"model": "reactor"}, "is a Model or a compiled System"),
    ],
)
def test_mistake_is_named(options, message):
    plant = exothermic()
    usual = {"model": plant, "period": 3, "horizon": 2, "manipulated": COOLANT, "setpoint": {"T": 350}}
    with pytest.raises(bg.ModelError, match=message):
        attached(plant, MPC(**usual | options))
