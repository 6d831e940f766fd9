"""All steady states in a range, continuation, and the best steady state."""

import itertools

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
    complex_numbers,
    delayed_lag,
    equations,
    exothermic,
    exothermic_reactor,
    level_loop,
    side_by_side,
    van_de_vusse,
)
from netlist import graph
from scipy.optimize import brentq
from scipy.signal import find_peaks

import bondgraph as bg
from bondgraph.library import (
    CSTR,
    Drain,
    FlowSource,
    GasValve,
    GasVessel,
    IdealGas,
    Jacket,
    Liquid,
    Reaction,
    Reservoir,
    Valve,
)

EXOTHERMIC = REACTORS["exothermic"]


def exothermic_roots(feed_temperature=350.0, feed=1000.0, coolant=300.0):
    """The pairs (concentration, temperature), from the heat balance as one equation in the temperature."""

    def left(temperature):
        return feed / (1 + 60 * 1.2e9 * np.exp(-8750 / temperature))

    def heat(temperature):
        carried = (feed_temperature - temperature + 5e4 / 239e3 * (feed - left(temperature))) / 60
        return carried + 2500 / 3 / 23900 * (coolant - temperature)

    grid = np.linspace(250, 600, 7001)
    roots = [brentq(heat, grid[k], grid[k + 1]) for k in np.flatnonzero(np.diff(np.sign(heat(grid))))]
    return [(left(each), each) for each in roots]


@pytest.mark.parametrize("text", ["A ->", "A -> B"])
@pytest.mark.parametrize("within", [{T: (280, 520)}, {A: (0, 1000)}, {T: ("20 degC", "150 degC"), A: (0, 2000)}])
def test_three_steady_states_are_found_and_classified(text, within):
    found = sorted(exothermic(text).steady_states(within=within), key=lambda point: point[T])
    assert [point.kind for point in found] == [case["kind"] for case in EXOTHERMIC["states"]]
    for point, case in zip(found, EXOTHERMIC["states"]):
        assert [point[A], point[T]] == pytest.approx(case["x"], rel=1e-6)
        linear = exothermic(text).linearize(at=point, states=[A, T])
        np.testing.assert_allclose(linear.A, case["A"], rtol=1e-5)
        np.testing.assert_allclose(linear.poles(), complex_numbers(case["eigenvalues"]), rtol=1e-4)


@pytest.mark.parametrize("coolant", [290.0, 298.0805, 303.2292, 303.2293])
def test_states_are_told_apart_right_beside_a_fold(coolant):
    found = exothermic().steady_states(within={T: (280, 520)}, inputs={TJ: coolant})
    assert [point[T] for point in found] == pytest.approx([each[1] for each in exothermic_roots(coolant=coolant)])


def test_only_states_in_the_range_are_listed():
    assert [round(point[T]) for point in exothermic().steady_states(within={T: (340, 360)})] == [350]
    assert exothermic().steady_states(within={T: (400, 500)}) == []
    assert len(van_de_vusse("thesis").steady_states(within={T: (280, 520)})) == 1


def test_states_that_differ_in_an_unnamed_reactor_are_found():
    system = side_by_side(one=exothermic_reactor(), two=exothermic_reactor())
    found = system.steady_states(within={"two.temperature": (280, 520)})
    temperatures = [round(each[1], 4) for each in exothermic_roots()]
    pairs = sorted((round(point["one.temperature"], 4), round(point["two.temperature"], 4)) for point in found)
    assert pairs == list(itertools.product(temperatures, repeat=2))


def test_reactor_whose_level_moves_has_the_same_three_states():
    reaction = Reaction("A ->", rate_constant=1.2e9, activation_energy=8750 * 8.314462618, enthalpy=-5e4)
    model = graph(
        "feed reactor valve drain",
        feed=FlowSource(flow=100 / 60, temperature=350, concentration={"A": 1000}),
        reactor=CSTR(
            area=0.1,
            reactions=[reaction],
            medium=Liquid(heat_capacity=239),
            jacket=Jacket(ua=2500 / 3, temperature=300),
        ),
        valve=Valve(cd=100 / 60 / np.sqrt(9810)),
        drain=Drain(),
    )
    found = model.compile().steady_states(within={T: (280, 520)}, initial={"reactor.level": 0.5})
    assert [point[T] for point in found] == pytest.approx([each[1] for each in exothermic_roots()])


def test_all_inputs_that_give_a_target_are_found():
    case = REACTORS["law3_wrong_sign"]
    pinned = {T: case["controller"]["T_ss"], TJ: case["controller"]["Tj_ss"]}
    found = van_de_vusse("cka").steady_states(pinned=pinned, free={"d": case["controller"]["d_bounds"], DUTY: None})
    assert [point["d"] for point in found] == pytest.approx(case["target"]["d_roots"], rel=1e-5)


def test_pendulum_has_a_rest_at_each_half_turn():
    system = equations("der(a) = w", "der(w) = -sin(a) - 0.1*w", a=0.1, w=0.0)
    found = system.steady_states(within={"x.a": (-7, 7)})
    assert [point["x.a"] for point in found] == pytest.approx(np.pi * np.arange(-2, 3), abs=1e-9)
    assert [point.kind for point in found] == ["stable focus", "saddle"] * 2 + ["stable focus"]


def test_closed_vessel_has_one_state_for_its_total_and_a_dead_band_has_no_list():
    (point,) = closed_vessel().steady_states(within={A: (0, 900)})
    assert (point[A], point.kind) == (pytest.approx(100), "stable node")
    with pytest.raises(bg.SolverError, match="continuum"):
        equations("der(a) = -max(a - 1, 0) - min(a + 1, 0)", a=0.99).steady_states(within={"x.a": (-2, 2)})


@pytest.mark.parametrize("case", EXOTHERMIC["runs"], ids=lambda case: str(case["Tc"]))
def test_runs_of_the_exothermic_reactor(case):
    times = np.union1d(np.arange(0, case["t"][-1], 0.02), case["t"])
    run = exothermic().simulate(times, inputs={TJ: case["Tc"]}, initial=dict(zip((A, T), case["x0"])))
    for name, expected, tolerance in zip((A, T), np.transpose(case["x"]), (0.5, 0.02)):
        np.testing.assert_allclose(run[name][np.searchsorted(times, case["t"])], expected, atol=tolerance, rtol=0)
    assert run[T].max() == pytest.approx(case["T_max"], rel=0.005)
    if "cycle" in case:
        late = run[T][times > 1500]
        found = [0.02 * np.diff(find_peaks(late)[0]).mean(), late.min(), late.max()]
        assert found == pytest.approx(list(case["cycle"].values()), rel=0.005)


@pytest.mark.parametrize(
    "arguments", [{"name": TJ, "between": (280, 320)}, {"name": T, "between": (300, 420), "free": TJ}]
)
def test_branch_has_the_published_folds_and_hopf_point(arguments):
    branch = exothermic().continuation(**arguments)
    for points, cases in ((branch.folds, EXOTHERMIC["folds"]), (branch.hopf_points, EXOTHERMIC["hopf"])):
        expected = [[case["Tc"], case["T"]] for case in cases]
        np.testing.assert_allclose([[point[TJ], point[T]] for point in points], expected, atol=1e-4, rtol=0)
    assert branch.hopf_points[0].frequency == pytest.approx(EXOTHERMIC["hopf"][0]["omega"], rel=1e-5)
    assert (branch.complete, branch.notes, len(branch.pieces)) == (True, [], 1)
    assert branch[arguments["name"]][[0, -1]] == pytest.approx(arguments["between"])
    assert (np.diff(branch[T]) > 0).all()
    np.testing.assert_array_equal(branch.stable, (branch[T] < 335.654) | (branch[T] > 379.611))
    np.testing.assert_allclose(branch[A], 1000 / (1 + 7.2e10 * np.exp(-8750 / branch[T])), rtol=1e-8)


def test_branch_that_leaves_the_range_is_followed_back_into_it():
    branch = exothermic().continuation(TJ, (300, 310))
    assert [len(each) for each in (branch.pieces, branch.folds, branch.hopf_points)] == [2, 1, 1]
    edges = [branch.pieces[0][0], branch.pieces[0][-1], branch.pieces[1][0]]
    assert [point[T] for point in edges] == pytest.approx([each[1] for each in exothermic_roots()])
    assert "Hopf point at reactor.jacket.temperature = 306.22 K, 0.0616989 rad/s" in str(branch)
    (panel,) = branch.plot(T).axes
    assert {line.get_label() for line in panel.lines} == {"stable", "unstable", "fold", "Hopf point"}


def test_profile_against_temperature_reports_where_the_duty_is_out_of_bounds():
    branch = van_de_vusse("thesis").continuation(T, (298, 413), free={DUTY: (-2500, 0)})
    p, table = REACTORS["plants"]["thesis"], branch.to_pandas([A, B, DUTY])
    d, (k1, k2, k3) = p["d"], (k0 * np.exp(-E / table[T]) for k0, E in zip(p["k0"], p["E_R"]))
    left = 2 * d * 5100 / (d + k1 + np.sqrt((d + k1) ** 2 + 4 * d * 5100 * k3))
    np.testing.assert_allclose(table[[A, B]].T, [left, k1 * left / (d + k2)], rtol=1e-8)
    np.testing.assert_array_equal(table["feasible"], table[T] > 392.982)
    assert (branch.folds, table["stable"].all()) == ([], True)


def test_brusselator_has_its_hopf_point_at_one_plus_a_squared():
    system = equations("der(u) = a - (b + 1)*u + u*u*v", "der(v) = b*u - u*u*v", u=1.0, v=1.0, a=1.5, b=1.0)
    (point,) = system.continuation("x.b", (0.5, 6)).hopf_points
    assert (point["x.b"], point.frequency) == pytest.approx((3.25, 1.5), rel=1e-6)


def test_delay_has_its_hopf_point():
    frequency = brentq(lambda w: np.tan(w) + w, 1.6, 3)
    (point,) = delayed_lag().continuation("gain", (0.5, 4)).hopf_points
    assert (point["gain"], point.frequency) == pytest.approx((np.hypot(1, frequency), frequency), rel=1e-6)


def test_closed_curve_is_followed_once_round():
    branch = equations("der(a) = 1 - a*a - p*p", a=1.0, p=0.0).continuation("x.p", (-2, 2))
    assert sorted(point["x.p"] for point in branch.folds) == pytest.approx([-1, 1])
    assert (branch.complete, len(branch.pieces)) == (True, 1)


def test_chemostat_has_a_branch_that_ends_at_washout_and_one_that_goes_on():
    growth = Reaction("S + X -> 2 X", rate_constant=0.001)
    reactor = CSTR(volume=1e-3, flow=0.02, feed_concentration={"S": 100}, concentration={"X": 5}, reactions=[growth])
    branch = side_by_side(r=reactor).continuation("r.flow", (0.01, 0.2))
    flow, cells = branch["r.flow"][branch.stable], branch["r.concentration.X"][branch.stable]
    np.testing.assert_allclose(cells, np.maximum(100 - 1000 * flow, 0), atol=1e-4)
    assert (flow.min(), flow.max()) == pytest.approx((0.01, 0.2))
    assert any("'r.flow' = 0.1 kg/s" in note for note in branch.notes)


@pytest.mark.parametrize("period", [None, 5.0])
def test_branch_passes_the_limit_of_a_controller(period):
    branch = level_loop(low=0.0, high=1.0, period=period).continuation("pid.setpoint", (0.2, 2))
    np.testing.assert_allclose(branch["L2"], np.minimum(branch["pid.setpoint"], 1e4 / 9810), rtol=1e-6)
    assert (branch.complete, branch.folds, branch["pid.setpoint"][-1]) == (True, [], pytest.approx(2))


def test_branch_turns_back_at_a_corner():
    branch = equations("der(a) = p - a + 2*clip(a, -1, 1)", a=-3.0, p=0.0).continuation("x.p", (-3, 3))
    assert [point["x.p"] for point in branch.folds] == pytest.approx([1, -1], abs=1e-5)


def test_branch_of_a_closed_vessel_keeps_its_total():
    branch = closed_vessel().continuation("reactor.r1.rate_constant", (0.01, 1))
    np.testing.assert_allclose(branch[A], 900 / (1 + 40 * branch["reactor.r1.rate_constant"]), rtol=1e-9)
    assert branch.stable.all()


def test_branch_that_runs_away_says_so(tanks):
    branch = tanks.continuation("outlet.opening", (0, 1))
    assert not branch.complete
    assert "grows without bound" in branch.notes[0]
    with pytest.raises(bg.SolverError, match="No branch"):
        tanks.continuation("pump.flow", (1, 2), inputs={"outlet.opening": 0})


@pytest.mark.parametrize("name", REACTORS["profile"]["optimum"])
def test_best_yield(name):
    case = REACTORS["profile"]["optimum"][name]
    point = van_de_vusse(name).best_steady_state(maximize=B, free=[DUTY], within={T: (298, 413)})
    assert [point[T], point[A], point[B], point[DUTY]] == pytest.approx([case["T"], *case["c"], case["Q"]], rel=1e-5)
    assert point.notes == []


def test_best_yield_within_the_bounds_of_the_duty():
    point = van_de_vusse("thesis").best_steady_state(maximize=B, free={DUTY: (-2500, 0)})
    assert (point[T], point[B], point[DUTY]) == pytest.approx((392.982, 1059.16, -2500), rel=5e-6)
    assert point.notes == ["'reactor.jacket.duty' is at its lower bound, -2500 W."]


def test_best_with_a_pin_and_two_inputs():
    best = REACTORS["profile"]["optimum"]["cka"]
    free = {DUTY: (-2500, 0), FEED: (378.05, 405)}
    point = van_de_vusse("thesis").best_steady_state(maximize=DUTY, free=free, pinned={T: best["T"]})
    assert (point[DUTY], point[FEED]) == pytest.approx((best["Q"], 378.05), rel=1e-6)


def test_best_point_may_be_unstable_and_says_so():
    point = exothermic().best_steady_state(minimize=A, free={TJ: (280, 320)}, within={T: (None, 350.005529)})
    assert point[TJ] == pytest.approx(300, abs=1e-5)
    assert "saddle" in point.notes[-1]


def test_best_of_several_local_optima():
    system = equations("der(a) = p - a", "y = sin(a) + a/20", a=0.0, p=1.0)
    point = system.best_steady_state(maximize="x.y", free={"x.p": (0, 16)})
    assert point["x.p"] == pytest.approx(4 * np.pi + np.arccos(-0.05))


def test_best_that_does_not_exist_raises(tanks):
    with pytest.raises(bg.SolverError, match="meets the bounds"):
        van_de_vusse("thesis").best_steady_state(maximize=B, free={DUTY: (-2500, 0)}, within={T: (300, 390)})
    with pytest.raises(bg.SolverError, match="No best steady state"):
        tanks.best_steady_state(maximize="L2", free=["outlet.opening"])


@pytest.mark.parametrize(
    ("method", "arguments", "message"),
    [
        ("steady_states", {}, "needs a range"),
        ("steady_states", {"within": {"L2": (0, None)}}, "both ends"),
        ("steady_states", {"within": {"pump.flow": (0, 1)}}, "it is an input"),
        ("continuation", {"name": "pump.flw", "between": (0, 1)}, "Did you mean 'pump.flow'"),
        ("continuation", {"name": "pump.flow", "between": (0, None)}, "both ends"),
        ("continuation", {"name": "pump.flow", "between": 2}, "is a pair"),
        ("continuation", {"name": "L2", "between": (0, 1)}, "so does 'L2'"),
        ("continuation", {"name": "pump.flow", "between": (0, 1), "free": "pump.flow"}, "is what varies"),
        ("best_steady_state", {"free": {"pump.flow": (0, 1)}}, "either maximize or minimize"),
        ("best_steady_state", {"maximize": "L2", "free": ["pump.flow"]}, "may lie at infinity"),
        ("best_steady_state", {"maximize": "L2", "free": []}, "nothing to choose"),
    ],
)
def test_bad_argument_is_named(tanks, method, arguments, message):
    with pytest.raises(bg.ModelError, match=message):
        getattr(tanks, method)(**arguments)


def test_ends_of_a_branch_are_values_that_a_run_takes():
    plant = bg.Model("receiver")
    parts = {
        "supply": Reservoir(pressure="10 bar", temperature=300, medium=IdealGas()),
        "inlet": GasValve(area="5 mm2", opening=0.5),
        "vessel": GasVessel(volume=0.05, pressure="2 bar", temperature=300),
        "outlet": GasValve(area="8 mm2", opening=0.5),
        "air": Drain(),
    }
    plant.connect(*(plant.add(name, part) for name, part in parts.items()))
    system = plant.compile()
    branch = system.continuation("outlet.opening", (0, 1))
    for point in (branch.points[0], branch.points[-1]):
        run = system.simulate(10, inputs=point.inputs, initial=point)
        assert run["vessel.pressure"][-1] == pytest.approx(point["vessel.pressure"])
    assert branch.points[0]["vessel.pressure"] == pytest.approx(1e6)


def test_autocatalyst_that_starts_absent_is_found_alive():
    """A + 2 B -> 3 B and B -> 0. With the dilution rate d, a living B solves (d + k) B^2 - d B + d (d + k) = 0."""
    reactions = [Reaction("A + 2 B -> 3 B", rate_constant=1), Reaction("B ->", rate_constant=0.05)]
    system = side_by_side(
        reactor=CSTR(volume=1, flow=50, feed_concentration={"A": 1}, concentration={"A": 1}, reactions=reactions)
    )
    free, d = {"reactor.flow": (5, 200)}, np.linspace(0.02, 0.13, 100_001)
    most = ((d + np.sqrt(d**2 - 4 * d * (d + 0.05) ** 2)) / (2 * (d + 0.05))).max()
    flows = np.sort(1000 * np.roots([1, 0.05 + 0.09 - 0.3, 0.05 * 0.09]))
    assert system.steady_state()[B] == 0
    assert system.best_steady_state(maximize=B, free=free)[B] == pytest.approx(most)
    found = system.steady_states(pinned={B: 0.3}, free=free)
    assert [each["reactor.flow"] for each in found] == pytest.approx(flows)
    assert np.abs(system.steady_state(pinned={B: 0.3}, free=free)["reactor.flow"] - flows).min() < 1e-6
    folds = [each["reactor.flow"] for each in system.continuation("reactor.flow", (5, 200)).folds]
    assert sorted(folds) == pytest.approx(np.sort(1000 * np.roots([4, 0.4 - 1, 0.01])))
