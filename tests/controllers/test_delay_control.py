"""Smith predictors and the adaptive PI in closed loop."""

import numpy as np
import pandas as pd
import pytest
from delay_plants import CASES, first_order, held, settling
from scipy import signal

import bondgraph as bg
from bondgraph.controllers import (
    FOPDT,
    LQR,
    PID,
    AdaptivePI,
    SmithPredictor,
    TransferFunction,
    apparent_delay,
    tune,
)
from bondgraph.controllers._current_delay import Trail
from bondgraph.library import Analyser, Delay, FlowSource, Lag, TransportDelay, TubularReactor

KINDS = ["pi", "adaptive_pi", "smith", "filtered_smith", "adaptive_smith"]
UNIT = FOPDT(1, 1, 1)


def add_loop(plant, name, case, kind):
    gain, lag, delay = case["plant"]
    model, common = FOPDT(*case["model"]), {"setpoint": plant["r"], "period": case["Ts"]}
    source = {"flow": plant["q"], "volume": delay} if "flow" in case else {"delay": delay}
    controller = {
        "pi": lambda: PID(**tune(model), **common),
        "adaptive_pi": lambda: AdaptivePI(model=model, **source, **common),
        "smith": lambda: SmithPredictor(model=model, **common),
        "filtered_smith": lambda: SmithPredictor(model=model, filter_time=case["Tf_of_filtered_smith"], **common),
        "adaptive_smith": lambda: SmithPredictor(model=model, **source, **common),
    }[kind]()
    lagged = plant.add(f"{name}_lag", Lag(time_constant=lag, input=gain * controller, initial=0))
    late = TransportDelay(input=lagged, **source) if "flow" in case else Delay(input=lagged, time=delay)
    plant.connect(plant.add(name, late), plant.add(f"{name}_control", controller))


@pytest.fixture(scope="module")
def outputs():
    """The loops that share their inputs run side by side in one model."""
    found = {}
    for names in (["mu_1", "mu_5", "mu_5_plant_longer"], ["variable_flow"]):
        plant, first = bg.Model("loops"), CASES["smith"][names[0]]
        plant.add("r", bg.Input(1.0))
        plant.add("q", bg.Input(1.0))
        loops = {f"{name}_{kind}": (CASES["smith"][name], kind) for name in names for kind in KINDS}
        for name, loop in loops.items():
            add_loop(plant, name, *loop)
        inputs = {"r": pd.Series(dict(first["setpoint"])), "q": pd.Series(dict(first.get("flow", [(0, 1.0)])))}
        times = first["Ts"] * np.arange(round(first["t_end"] / first["Ts"]) + 1)
        found |= dict(plant.compile().simulate(times, inputs=inputs, rtol=1e-7).to_pandas(loops).items())
    return found


def check_loop(output, setpoint, period, times, expected):
    time, y = output.index.to_numpy(), output.to_numpy()
    errors, unstable = held(setpoint, time) - y, expected["settling"] is None
    near = {"rel": 0.02} if unstable else {"abs": 0.002}
    assert np.interp(times, time, y) == pytest.approx(expected["y"], **near)
    assert y.max() == pytest.approx(expected["y_max"], **near)
    assert period * np.abs(errors[:-1]).sum() == pytest.approx(expected["iae"], rel=0.02 if unstable else 0.005)
    assert settling(time, errors, 0.05) == (None if unstable else pytest.approx(expected["settling"], abs=3 * period))


@pytest.mark.parametrize("name", CASES["smith"])
@pytest.mark.parametrize("kind", KINDS)
def test_loop_follows_its_reference_run(outputs, name, kind):
    case = CASES["smith"][name]
    check_loop(outputs[f"{name}_{kind}"], case["setpoint"], case["Ts"], case["times"], case["expected"][kind])


TUBE = CASES["dispersion_loop"]


def tube():
    plant = bg.Model("tube")
    feed = plant.add("feed", FlowSource(flow=1000 * TUBE["v"], concentration={"A": plant.add("u", bg.Input(0.0))}))
    part = TubularReactor(length=TUBE["L"], area=1, cells=TUBE["n"], dispersion=TUBE["lambda"], inlet_condition="fixed")
    plant.connect(feed, plant.add("tube", part))
    plant.add("y", bg.Sensor(part.outlet_concentration["A"]))
    return plant


def closed(plant, controller):
    plant.connect(plant["y"], plant.add("control", controller), plant["u"])
    return plant.compile()


def test_tube_with_a_fixed_inlet_has_its_step_response():
    run = tube().compile().simulate(TUBE["step_times"], inputs={"u": 1.0})
    assert run["y"] == pytest.approx(TUBE["open_loop_step"], rel=1e-6)


@pytest.mark.parametrize("name", TUBE["expected"])
def test_predictor_on_a_tube_follows_its_reference_run(name):
    expected = TUBE["expected"][name]
    front = apparent_delay(length=TUBE["L"], velocity=TUBE["v"], dispersion=expected["lambda_model"])
    model = FOPDT(1, front.tangent_lag if name.endswith("tangent") else front.mean_lag, front.delay)
    assert (model.delay, model.time_constant) == pytest.approx((expected["delay"], expected["tau"]), rel=1e-6)
    system = closed(tube(), SmithPredictor(model=model, filter_time=expected["Tf"], setpoint=1, period=TUBE["Ts"]))
    y = system.simulate(np.arange(TUBE["t_end"] + 1), rtol=1e-8).to_pandas("y")["y"]
    check_loop(y, [[0, 1.0]], TUBE["Ts"], TUBE["times"], expected)
    assert np.abs(1 - y.loc[1500:]).max() == pytest.approx(expected["max_error_last_quarter"], rel=0.02, abs=1e-6)


TWO_LAGS = [-3.0], [2.0, 3.0, 1.0]


def two_lags(delay):
    """At rest with u = 4."""
    plant = bg.Model("two_lags")
    late = plant.add("u", bg.Input(4.0))
    late = plant.add("late", Delay(time=delay, input=late)) if delay else late
    first = plant.add("first", Lag(time_constant=2, input=20 - 3 * late, initial=8))
    plant.add("y", bg.Sensor(plant.add("second", Lag(time_constant=1, input=first))))
    return plant


def inner():
    return PID(setpoint=9, proportional=-1, integral=-0.4, derivative=-0.3, integrator=4, low=3, period=0.25)


@pytest.mark.parametrize(
    "keywords",
    [
        lambda: {"model": TransferFunction(*TWO_LAGS, delay=5)},
        lambda: {"model": two_lags(0).compile().linearize(), "delay": 5},
        lambda: {"model": two_lags(0).compile().linearize(period=0.25), "measurement_delay": 5},
        lambda: {"model": signal.TransferFunction(*TWO_LAGS), "flow": 2, "volume": 10},
        lambda: {"model": TransferFunction(*TWO_LAGS, delay=5), "filter": TransferFunction([1, 1], [4, 4, 1])},
    ],
)
def test_exact_model_of_any_kind_gives_the_loop_without_delay_late(keywords):
    times = np.arange(0, 20, 0.5)
    direct = closed(two_lags(0), inner()).simulate(times)
    system = closed(two_lags(5), SmithPredictor(**keywords(), controller=inner(), period=0.25))
    run = system.simulate(times)
    assert direct["u"].min() == 3
    np.testing.assert_allclose(run["y"], [*[8] * 10, *direct["y"][:-10]], atol=1e-6)
    assert sorted(run.log()) == ["control", "control.controller.setpoint", "y"]


def test_inner_controller_may_hold_a_model_of_its_own():
    def regulator():
        return LQR(model=lag(0), manipulated=["u"], setpoint={"y": 1.0}, weight={"y": 1, "u": 1}, period=0.25)

    def lag(delay):
        plant = bg.Model("lag")
        late = plant.add("u", bg.Input(0.0))
        late = plant.add("late", Delay(time=delay, input=late, initial=0)) if delay else late
        plant.add("y", bg.Sensor(plant.add("lag", Lag(time_constant=1, input=late, initial=0))))
        return plant

    smith = SmithPredictor(model=FOPDT(1, 1, 2), controller=regulator(), period=0.25)
    direct = closed(lag(0), regulator()).simulate([0.5, 1, 4])
    np.testing.assert_allclose(closed(lag(2), smith).simulate([2.5, 3, 6])["y"], direct["y"], atol=1e-6)


def test_predictor_pairs_each_result_of_an_analyser_with_the_flow_of_its_time():
    plant = bg.Model("line")
    flow = plant.add("flow", bg.Input(1.0))
    lag = plant.add("lag", Lag(time_constant=4, input=2 * plant.add("u", bg.Input(0.0))))
    line = plant.add("line", TransportDelay(input=lag, volume=6, flow=flow))
    result = plant.add("y", Analyser(line, period=3, delay=4 + 3 * bg.step(bg.t - 20)))
    smith = SmithPredictor(model=FOPDT(2, 4, 0), delay=line.delay, measurement_delay=result.age, setpoint=1, period=1)
    inputs = {"flow": pd.Series({0: 1.0, 9: 0.5, 26: 2.0}), "control.setpoint": pd.Series({0: 1.0, 18: -1.0})}
    run = closed(plant, smith).simulate(np.arange(50.0), inputs=inputs)
    assert np.ptp(run["control.current_delay"]) > 10
    # What is left is the interpolation between samples: period**2/8 times the curvature of the response.
    assert np.abs(run["control.mismatch"]).max() < 1 / 8 * 2 / 4**2


def test_delay_may_be_the_apparent_one_of_a_measured_flow():
    line = {"flow": bg.Input(0.1), "volume": 10, "length": 10, "dispersion": 0.05}
    system = closed(
        first_order(1, 40, 60), AdaptivePI(model=FOPDT(1, 40, 0), **line, setpoint=1, period=5, rule="zn_step")
    )
    run = system.simulate([0, 100], inputs={"control.flow": pd.Series({0: 0.1, 1: 0.2})})
    delays = np.array([62.17827, apparent_delay(length=10, velocity=0.2, dispersion=0.05).delay])
    np.testing.assert_allclose(run["control.current_delay"], delays, rtol=1e-6)
    np.testing.assert_allclose(run["control.proportional"], 0.9 * 40 / delays, rtol=1e-6)


def test_limits_hold_and_leave_the_prediction_right():
    smith = SmithPredictor(model=UNIT, setpoint=9, initial=5, high=7, period=0.1)
    run = closed(first_order(1, 1, 1, rest=5), smith).simulate(
        [0.5, 9.9, 20], inputs={"control.setpoint": "9 - 3*step(t - 10)"}
    )
    np.testing.assert_allclose(run["y"], [5, 7, 6], atol=1e-3)
    assert np.abs(run["control.mismatch"]).max() < 1e-6


def test_memory_of_a_predictor_is_bounded_and_survives_a_much_longer_delay():
    trail = Trail()
    for time in range(100_000):
        assert trail.delayed(time, 2.0 * time, 10.5) == max(2.0 * time - 21, 0)
    assert len(trail.times) < 4200
    assert trail.delayed(1e5, 2e5, 9e4) == pytest.approx(2e4)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"model": TransferFunction(1, [1, -0.5], delay=1)}, "must be stable, but this one is unstable: .* 0.5 1/s"),
        ({"model": TransferFunction(1, [1, 1, 0], delay=1)}, "this one integrates"),
        ({"model": TransferFunction(1, [1, 0, 4], delay=1)}, "never settles"),
        ({"model": signal.StateSpace(1.1, 1, 1, 0, dt=1)}, "is unstable"),
        ({"model": TransferFunction([1, 1], delay=1)}, "more zeros than poles"),
        ({"model": UNIT + FOPDT(1, 1, 2)}, "at most one delay"),
        ({"model": "plant"}, "no linear model"),
        ({"model": TransferFunction(1, [1, 1], delay=1)}, "needs a controller"),
        ({"model": FOPDT(1, 1, 0)}, "has no delay, so it needs 'delay', 'flow' or 'measurement_delay'"),
        ({"flow": 1}, "given 'flow', so it needs 'volume' too"),
        ({"flow": 1, "volume": 1, "delay": 1}, "either a delay, or a flow and a volume"),
        ({"filter": TransferFunction(2, [1, 1])}, "steady gain of 1"),
        ({"controller": PID(setpoint=1, proportional=1)}, "give that its 'setpoint'"),
        ({"controller": Lag(time_constant=1), "setpoint": None}, "one measurement and one output"),
        ({"setpoint": None}, "needs 'setpoint'"),
        ({"delay": -1}, "must be at least 0"),
    ],
)
def test_bad_predictor_is_refused(keywords, message):
    with pytest.raises(bg.ModelError, match=message):
        closed(first_order(1, 1, 1), SmithPredictor(**{"model": UNIT, "setpoint": 1, "period": 1} | keywords))


def test_delay_signal_that_turns_negative_stops_the_run():
    system = closed(first_order(1, 1, 1), AdaptivePI(model=UNIT, delay=2.5 - bg.t, setpoint=1, period=1))
    with pytest.raises(bg.SolverError, match="At t = 3 s 'control' is told of a delay of -0.5 s"):
        system.simulate(5)
