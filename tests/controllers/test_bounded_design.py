"""The design function, the checker and the Lyapunov error, against reference values and hand calculations."""

import numpy as np
import pytest
from control_plants import CASES, closed_loop, lag
from netlist import graph
from scipy.optimize import fsolve

import bondgraph as bg
from bondgraph.controllers import (
    BoundedIntegrator,
    DilutionController,
    FeedTemperatureController,
    check_bounded,
    design_bounded,
    lyapunov_error,
)
from bondgraph.library import CSTR, Jacket, Reaction
from bondgraph.models import van_de_vusse

LOOPS = CASES["closed_loop"] | {"law3_wrong_sign": CASES["law3_wrong_sign"]}
REGION = {"temperature": "T", "ranges": {"cA": (0, 1000), "cB": (0, 1000), "T": (370, 395)}}


def assert_poles(poles, expected):
    expected = np.sort_complex([complex(*each) for each in expected])
    np.testing.assert_allclose(np.sort_complex(poles), expected, rtol=CASES["tolerances"]["closed_loop_poles_rel"])


@pytest.mark.parametrize("name", [name for name, case in LOOPS.items() if case["controller"]["law"] != "pid"])
def test_design_gives_the_steady_state_inputs_and_poles_of_each_scenario(name):
    case = LOOPS[name]
    guess = {"T": 350, "cA": 500} if name == "saddle_law1" else None
    design, expected = design_bounded(closed_loop(case), guess=guess), case["target"]
    point = design.point
    assert [point[each] for each in ("cA", "cB", "T", "Tj") if each in point] == pytest.approx(expected["x"], rel=1e-6)
    inputs = [point["reactor.flow"] / point["reactor.mass"], design.outputs["heat"], point["reactor.feed_temperature"]]
    assert inputs == pytest.approx(expected["inputs"], rel=1e-6)
    assert (design.feasible, design.stable) == (expected["feasible"], expected.get("locally_stable", False))
    assert_poles(design.poles, expected.get("poles", []))
    assert bool(design.notes) == (name in ("law1_infeasible", "law3_wrong_sign"))


@pytest.mark.parametrize("name", ["law1", "law2", "law3_clipped", "pid", "pid_clipped"])
def test_closed_loop_itself_has_that_steady_state_and_those_poles(name):
    system, expected = closed_loop(LOOPS[name]).compile(), LOOPS[name]["target"]
    point = system.steady_state()
    assert [point[each] for each in ("cA", "cB", "T", "Tj")] == pytest.approx(expected["x"], rel=1e-6)
    assert_poles(system.linearize(at=point).poles(), expected["poles"])


@pytest.mark.parametrize(
    ("control", "target", "jacket", "second"),
    [
        ("heat", {"T": 399.7}, 392.28746, {}),
        ("feed_temperature", {"T": 385, "Q": "-107 kJ/min"}, 377.59413, {"feed": 389.270}),
        ("dilution", {"T": "106.85 degC", "heat": -107e3 / 60}, 372.59413, {"dilution": 1.747766e-3}),
    ],
)
def test_target_is_turned_into_set_points_that_bring_the_plant_there(control, target, jacket, second):
    plant = van_de_vusse.build(control=control, setpoint=390, jacket_setpoint=384)
    design = design_bounded(plant, target=target)
    assert design.setpoints["heat.setpoint"] == pytest.approx(jacket, abs=1e-5)
    assert {name: design.outputs[name] for name in second} == pytest.approx(second, rel=2e-6)
    assert plant.compile().simulate(4e4, inputs=design.setpoints)["T"][-1] == pytest.approx(design.point["T"], abs=1e-4)


def test_what_is_wrong_with_a_design_is_said():
    beyond = design_bounded(van_de_vusse.build(), target={"T": 387.3})
    assert "'heat' would have to give -3078.78, and its bounds are -2500 and 0" in str(beyond)
    assert design_bounded(van_de_vusse.build(), target={"T": 387.3}, parameters={"heat.low": -4000}).feasible

    wrong = closed_loop(LOOPS["law3_wrong_sign"])
    assert "wrong sign here: the feed is 9.29 K below the set point" in str(design_bounded(wrong))
    assert "is +63.7" in str(design_bounded(wrong))
    other = design_bounded(wrong, parameters={"dilution.initial": 6e-3})
    assert other.outputs["dilution"] == pytest.approx(LOOPS["law3_wrong_sign"]["target"]["d_roots"][1], rel=1e-6)

    frozen = design_bounded(van_de_vusse.build(control="dilution"), target={"T": 403, "Q": -1500})
    assert ("is frozen" in str(frozen), frozen.stable) == (True, False)


@pytest.mark.parametrize("name", ["law3", "law3_common", "law3_wrong_sign"])
def test_steady_gain_of_the_dilution_rate_is_the_reference(name):
    point = design_bounded(closed_loop(LOOPS[name])).point
    system = van_de_vusse.build(control=None).compile()
    at = system.steady_state(inputs={each: point[each] for each in ("d", "Q", "T_in")})
    gain = system.linearize(at=at, inputs=["d"], outputs=["T"]).steady_gain()
    assert gain[0, 0] == pytest.approx(LOOPS[name]["target"]["dT_dd"], rel=1e-3)


def test_sampling_that_is_too_slow_is_found_out():
    """Near its set point the loop is x' = u - x, u+ = u - period*x, which is stable for periods below 1."""
    for period, stable in ((0.95, True), (1.05, False)):
        plant = lag()
        block = BoundedIntegrator(setpoint=0, gain=1, low=-1, high=1, period=period)
        plant.connect(plant["x"], plant.add("block", block), plant["u"])
        decay = np.exp(-period)
        assert (
            design_bounded(plant).stable
            == stable
            == (np.abs(np.roots([1, -1 - decay, decay + period * (1 - decay)])).max() < 1)
        )


@pytest.mark.parametrize("name", CASES["conditions"])
def test_checker_gives_the_reference_constants_and_verdicts(name):
    case = CASES["conditions"][name]
    control = {"law2": "feed_temperature", "law2_local": "feed_temperature", "law3": "dilution"}.get(name, "heat")
    values = CASES["plants"][case["plant"]]
    plant = van_de_vusse.build(control=control, feed_temperature=values["T_in"], feed_concentration=values["c_in"][0])
    ranges = dict(zip(("cA", "cB", "T"), [*case["c_box"], case["T_box"]]))
    target = {"T": case["T_ss"]} | ({} if control == "heat" else {"Q": -1783.3335})
    certificate = check_bounded(plant, temperature="T", ranges=ranges, target=target)
    keys = {"d": "d", "alpha2": "alpha2", "M": "M", "B2": "B2_max", "Omega": "Omega", "S": "lhs", "S_feed": "lhs_3_36"}
    keys |= {"least_proportional": "k_in_min", "most_proportional": "k_in_max", "lambda": "lambda_star"}
    expected = {ours: np.inf if case[theirs] is None else case[theirs] for ours, theirs in keys.items()}
    assert {key: certificate.figures.get(key, np.inf) for key in keys} == pytest.approx(expected, rel=1e-4)
    condition, holds = {
        "heat": ("S < d", "holds_3_22"),
        "feed_temperature": ("S < d (1 + proportional)", "holds_3_30"),
        "dilution": ("S_feed <= d", "holds_3_36"),
    }[control]
    assert certificate.conditions[condition] == case[holds]
    assert certificate.certified == (name in ("dilute", "law2_local"))
    assert "unstable" not in str(certificate)
    assert ("closed-loop poles" in str(certificate)) == (name != "point")


def test_lyapunov_function_has_its_reference_values_and_never_rises():
    case, plant = CASES["lyapunov"], closed_loop(CASES["lyapunov"])
    values = check_bounded(plant, **REGION).lyapunov(plant.compile().simulate(np.arange(3601.0)))
    np.testing.assert_allclose(values[case["t"]], case["L"], rtol=0, atol=1e-4 * case["L"][0])
    assert (np.diff(values) < 0).all()


def test_function_of_ones_own_is_used():
    """Scaling W scales alpha2 and alpha3 alike. The distance itself can only improve on the eigenvalue bound."""
    plant = closed_loop(CASES["lyapunov"])
    point, usual = design_bounded(plant).point, check_bounded(plant, **REGION).figures
    W = 2 * ((plant["cA"] - point["cA"]) ** 2 + (plant["cB"] - point["cB"]) ** 2)
    own = check_bounded(plant, **REGION, lyapunov=W)
    assert own.figures["alpha3"] == pytest.approx(4)
    assert usual["alpha2"] <= own.figures["alpha2"] / 4 <= 1.2 * usual["alpha2"]
    assert (np.diff(own.lyapunov(plant.compile().simulate(3600))) < 0).all()
    with pytest.raises(bg.ModelError, match="least value at the steady"):
        check_bounded(plant, **REGION, lyapunov=plant["cA"] ** 2)


def other_network(second=None, law=None):
    """A + B <=> C and C -> D in 2 m3 of water, with sensors in degC and mol/L."""
    plant = bg.Model("ester")
    reactions = [
        Reaction("A + B <=> C", rate_constant=20, activation_energy=4e4, reverse_rate_constant=5e-4, enthalpy=-2e4),
        Reaction("C -> D", rate_constant=1e-3, enthalpy=-1e4, law=law),
    ]
    jacket = Jacket(ua=2e4, heat_capacity=1e6, temperature=320)
    feed = {"flow": 8.0, "feed_temperature": 340, "feed_concentration": {"A": 300, "B": 400}}
    reactor = plant.add("R", CSTR(volume=2, temperature=320, reactions=reactions, jacket=jacket, **feed))
    plant.add("T", bg.Sensor(reactor.temperature, unit="degC"))
    plant.add("Tj", bg.Sensor(jacket.temperature, unit="degC"))
    plant.add("A", bg.Sensor(reactor.concentration["A"], unit="mol/L"))
    heat = BoundedIntegrator(setpoint="45 degC", gain=3e-10, low="-500 kW", high=0)
    plant.connect(plant["Tj"], plant.add("heat", heat), jacket.duty)
    if second == "feed":
        feed = FeedTemperatureController(setpoint="55 degC", gain=5e-5, proportional=1, low=300, high=360)
        plant.connect(plant["T"], plant.add("feed", feed), reactor.feed_temperature)
    elif second == "flow":
        limits = {"low": 1, "high": 12, "proportional": 1, "feed_temperature": reactor.feed_temperature}
        flow = DilutionController(setpoint="55 degC", gain=3e-6, **limits)
        plant.connect(plant["T"], plant.add("flow", flow), reactor.flow)
    return plant


OTHER_REGION = {"A": (0, 0.3), "R.concentration.B": (0, 400), "R.concentration.C": (0, 300), "T": (45, 67)}


@pytest.mark.parametrize("second", [None, "feed", "flow"])
def test_laws_run_on_another_network(second):
    def balances(unknowns):
        a, b, c, last = unknowns
        T, flow, feed = {None: (last, 8, 340), "feed": (328.15, 8, last), "flow": (328.15, last, 340)}[second]
        d, r1, r2 = flow / 2000, 20 * np.exp(-4e4 / 8.314462618 / T) * a * b - 5e-4 * c, 1e-3 * c
        heat = flow * 4180 * (feed - T) + 2 * (2e4 * r1 + 1e4 * r2) + 2e4 * (318.15 - T)
        return d * (300 - a) - r1, d * (400 - b) - r1, r1 - r2 - d * c, heat / 1e5

    a, *_, last = fsolve(balances, [200, 300, 100, 5 if second == "flow" else 330], xtol=1e-12)
    plant = other_network(second)
    run, design = plant.compile().simulate(2e5), design_bounded(plant)
    name = second or "R.temperature"
    assert (run["A"][-1], run["Tj"][-1], run[name][-1]) == pytest.approx((a / 1000, 45, last), rel=1e-5)
    assert (design.point[name], design.stable, design.notes) == (pytest.approx(last), True, [])
    certificate = check_bounded(plant, temperature="T", ranges=OTHER_REGION)
    assert certificate.figures["d"] == pytest.approx(design.point["R.flow"] / 2000)
    assert all(certificate.conditions[each] for each in ("positivity", "measurements", "steady state in the region"))


def test_zero_order_consumption_fails_the_positivity_hypothesis():
    certificate = check_bounded(other_network(law="k"), temperature="T", ranges=OTHER_REGION)
    assert (certificate.conditions["positivity"], certificate.certified) == (False, False)


def test_law_that_reads_no_sensor_fails_the_measurement_hypothesis():
    plant = van_de_vusse.build(control=None)
    block = BoundedIntegrator(setpoint=392, gain=5e-8, low=-2500, high=0)
    plant.connect(plant["reactor.jacket.energy"] / 1e4, plant.add("heat", block), plant["Q"])
    assert not check_bounded(plant, **REGION).conditions["measurements"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: design_bounded(van_de_vusse.build(control="pid")), "has no bounded controller"),
        (lambda: design_bounded(van_de_vusse.build(control="dilution"), target={"T": 380}), "for each of 'heat' and"),
        (lambda: design_bounded(van_de_vusse.build(), targets={}), "Did you mean 'target'"),
        (
            lambda: check_bounded(other_network(), temperature="T", ranges={"A": (0, 1), "T": (45, 67)}),
            "also depends on 'R.concentration.B'",
        ),
        (lambda: check_bounded(other_network(), temperature="T", ranges={"A": (0, 1)}), "needs the temperature 'T'"),
        (lambda: check_bounded(van_de_vusse.build(), **REGION).lyapunov(None), "only for a certified loop"),
    ],
)
def test_mistake_is_named(call, message):
    with pytest.raises(bg.ModelError, match=message):
        call()


def test_error_from_a_lyapunov_function_finds_the_input_that_it_is_never_given():
    """x' = u (3 - x) - x^3 rests at x = 1 for u = 1/2. With V = (x - 1)^2/2 the error is (x - 1)(3 - x)."""
    plant = graph("S n C, n R", S=bg.Sf("f = u*(3 - x)", u=0.0, x=0.0), n=bg.Zero(), C=bg.C(2.0), R=bg.R("f = e**3"))
    drive = plant.add("drive", bg.Input(10, unit="%"))
    plant.connect(drive, plant["S.u"])
    plant.connect(plant["C.e"], plant["S.x"])
    error = lyapunov_error(plant, 100 * (plant["C.e"] - 1) ** 2, manipulated="drive")
    plant.connect(error, plant.add("block", BoundedIntegrator(gain=0.01, low=0, high=80, initial=5)), drive)
    run = plant.compile().simulate(100)
    x, theta = run["C.e"], run["block"]
    np.testing.assert_allclose(run["block.error"], (x - 1) * (3 - x), atol=1e-12)
    assert (x[-1], theta[-1]) == pytest.approx((1, 50))
    tau = (50 - 80) / 80
    w = (tau * np.log((80 - theta) / 30) - (tau + 1) * np.log(theta / 50)) / 0.01
    assert np.diff(100 * (x - 1) ** 2 + w).max() < 1e-9
