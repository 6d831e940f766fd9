"""The compiled system of two tanks: runs, steady states, linear models and their files."""

import json
import math
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import casadi as ca
import numpy as np
import pandas as pd
import pytest
import sympy
from netlist import GRAPHS, graph, load
from scipy.integrate import solve_ivp
from scipy.io import loadmat

import bondgraph as bg
from bondgraph.library import Delay, Drain, FlowSource, Sampler, Tank, Valve

RHO_G = 9810.0
STORED = Path(__file__).parents[1] / "stored"


def closed_form(flow=1.0, area=0.1):
    lower = (flow / 0.01) ** 2 / RHO_G
    a, b = (9.81 / area * cd**2 / (2 * flow) for cd in (0.02, 0.01))
    return lower + (flow / 0.02) ** 2 / RHO_G, lower, np.sort(np.roots([1, 2 * a + b, a * b]))


@pytest.mark.parametrize("flow", [1.0, 2.5])
def test_steady_levels_and_poles_match_the_closed_form(tanks, flow):
    upper, lower, poles = closed_form(flow)
    point = tanks.steady_state(inputs={"pump.flow": flow})
    assert (point["upper.level"], point["L2"], point["pipe.flow"]) == pytest.approx((upper, lower, flow), rel=1e-7)
    linear = tanks.linearize(at=point, inputs=["pump.flow"], outputs=["L2"])
    np.testing.assert_allclose(linear.poles(), poles, rtol=1e-6)
    assert (linear.states, linear.inputs, linear.outputs) == (["upper.mass", "lower.mass"], ["pump.flow"], ["L2"])
    assert linear.to_control().dcgain() == pytest.approx(2 * lower / flow, rel=1e-6)
    np.testing.assert_array_equal(linear.to_scipy().A, linear.A)


def test_leak_matches_an_independent_integration(tanks):
    def rates(t, level, leak):
        through = 0.02 * np.sqrt(RHO_G * (level[0] - level[1]))
        return (
            np.array([1 - through - leak * np.sqrt(RHO_G * level[0]), through - 0.01 * np.sqrt(RHO_G * level[1])]) / 100
        )

    level = [0.5, 0.2]
    for leak in (0.0, 0.003):
        level = solve_ivp(rates, (0, 300), level, args=(leak,), rtol=1e-11, atol=1e-12).y[:, -1]
    run = tanks.simulate(600, faults=[bg.Fault("upper.leak", size=0.003, start=300)])
    assert len(run.time) == 1001
    assert (run["upper.level"][-1], run["L2"][-1]) == pytest.approx(level, rel=1e-6)
    assert run["upper.temperature"][0] == 293.15


def test_changing_values_does_not_compile_again(tanks, monkeypatch):
    tanks.simulate(1)
    monkeypatch.setattr(ca, "Function", None)
    faults = [bg.Fault("pipe.blockage", size=0.2, start=1)]
    run = tanks.simulate(
        1e5, inputs={"pump.flow": 0.5}, parameters={"outlet.cd": 0.005}, initial={"upper.level": 2}, faults=faults
    )
    monkeypatch.undo()
    assert (run["L1"][0], run["L2"][-1]) == pytest.approx((2, 100**2 / RHO_G), rel=1e-6)


def test_input_is_the_command_before_a_fault(tanks):
    run = tanks.simulate(10, faults=[bg.Fault("pump.loss", size=0.25)])
    assert (run.log()["pump.flow"].iloc[-1], run["pump.delivered"][-1]) == (1.0, 0.75)
    assert list(run.log().columns) == ["L1", "L2", "pump.flow", "pipe.opening", "outlet.opening", "drain.pressure"]
    assert {"upper.level", "pipe.flow", "L1"} <= set(run.to_pandas())


def test_noise_is_seeded_and_touches_only_the_record(tanks):
    run = tanks.simulate(600)
    log = run.log(noise={"L1": "2 mm"}, seed=4)
    pd.testing.assert_frame_equal(log, run.log(noise={"L1": 0.002}, seed=4))
    assert (log["L1"] - run["L1"]).std() == pytest.approx(0.002, rel=0.1)
    np.testing.assert_array_equal(log["L2"], run["L2"])


def test_plot_has_a_line_per_sensor(tanks):
    (panel,) = tanks.simulate(10).plot().axes
    assert [line.get_label() for line in panel.lines] == ["L1", "L2"]


def test_equations_casadi_functions_and_linear_model_agree(tanks):
    model, linear = tanks.to_casadi(), tanks.linearize()
    arguments = {"t": 0, "x": model.x0, "z": model.z0, "u": model.u0, "p": model.p0}
    values = dict(zip(model.states + model.inputs + model.parameters, [*model.x0, *model.u0, *model.p0]))
    rates = []
    for equation in tanks.equations:
        atoms = equation.rhs.atoms(sympy.core.function.AppliedUndef) | (equation.rhs.free_symbols - {bg.t})
        rates.append(float(equation.rhs.subs({atom: values[atom.name] for atom in atoms})))
    np.testing.assert_allclose(model.ode(**arguments)["ode"].full().ravel(), rates, rtol=1e-12)
    np.testing.assert_allclose(model.jacobian(*arguments.values()).full(), linear.A, rtol=1e-12)
    np.testing.assert_allclose(model.output(*arguments.values()).full().ravel(), [0.5, 0.2])


def test_jacobian_of_a_chain_is_tridiagonal():
    parts = {
        name: part for k in range(50) for name, part in ((f"t{k}", Tank(area=1, level=1)), (f"v{k}", Valve(cd=0.1)))
    }
    jacobian = graph(" ".join([*parts, "drain"]), **parts, drain=Drain()).compile().to_casadi().jacobian
    assert jacobian.nnz_out(0) == 3 * 50 - 2


def test_square_root_tank_has_poles_in_ratio_two_at_levels_one_and_four():
    system = graph(
        "feed tank valve drain", feed=FlowSource(flow=1), tank=Tank(area=1), valve=Valve(cd=0.01), drain=Drain()
    ).compile()
    low, high = (system.linearize(at={"tank.level": level}).poles()[0] for level in (1, 4))
    assert low / high == pytest.approx(2, rel=1e-7)
    with pytest.raises(bg.SolverError, match="No steady state.*'tank.mass'"):
        system.steady_state(inputs={"valve.opening": 0})


def test_steady_state_keeps_what_is_conserved(tanks):
    point = tanks.steady_state(inputs={"pump.flow": 0, "outlet.opening": 0})
    assert (point["L1"], point["L2"]) == pytest.approx((0.35, 0.35), rel=1e-7)


def test_steady_state_of_an_undamped_or_unstable_system_is_found():
    ringing = graph("F v m, v k", F=bg.Se(3.0), v=bg.One(), m=bg.I(1.0), k=bg.C(0.5)).compile()
    unstable = graph("S n C, n R", S=bg.Sf(1.0), n=bg.Zero(), C=bg.C(1.0), R=bg.R(-2.0)).compile()
    assert (ringing.steady_state()["k.q"], unstable.steady_state()["C.e"]) == pytest.approx((1.5, -2.0))


def test_relay_that_never_rests_has_no_steady_state():
    with pytest.raises(bg.SolverError, match="no steady state: 'relay'"):
        load(GRAPHS["thermostat"]).compile().steady_state()


def test_linearising_a_nonlinear_loop_solves_it_first():
    system = load(GRAPHS["nonlinear_loop"]).compile()
    rate = [system.initial_state(initial={"C.q": 3 + change})["C.f"] for change in (-1e-4, 1e-4)]
    assert system.linearize(at={"C.q": 3.0}).A[0, 0] == pytest.approx((rate[1] - rate[0]) / 2e-4, rel=1e-6)


@pytest.mark.parametrize("resistance", ["e = f", "e = f + f**3"])
def test_other_coordinates_are_exact_away_from_a_steady_state(resistance):
    system = graph("S n C, n R", S=bg.Sf(1.0), n=bg.Zero(), C=bg.C("e = q + q**3"), R=bg.R(resistance)).compile()

    def rate(effort):
        point = system.initial_state(initial={"C.e": effort})
        return (1 + 3 * point["C.q"] ** 2) * point["C.f"]

    linear = system.linearize(at={"C.e": 3.0}, states=["C.e"])
    assert linear.A[0, 0] == pytest.approx((rate(3.0001) - rate(2.9999)) / 2e-4, rel=1e-6)


def test_states_that_are_not_closed_are_refused(tanks):
    assert tanks.linearize(states=["upper.level", "lower.level"]).poles() == pytest.approx(tanks.linearize().poles())
    with pytest.raises(bg.ModelError, match="not a closed set: 'lower.level' also depends on 'upper.mass'"):
        tanks.linearize(states=["lower.level"])
    with pytest.raises(bg.ModelError, match="not independent"):
        tanks.linearize(states=["lower.level", "lower.pressure"])


@pytest.mark.parametrize("block", [lambda: Delay(time=1.0), lambda: Sampler(period=1.0)])
def test_delay_or_sampler_is_not_dropped_from_a_linear_model(block):
    model = graph("S C", S=bg.Sf(0.0), C=bg.C(1.0))
    model.connect(1 - model["C.e"], model.add("block", block()), model["S"])
    with pytest.raises(bg.ModelError, match="'block'"):
        model.compile().linearize()


def test_steady_state_passes_through_a_delay():
    model = graph("S n C, n R", S=bg.Sf(0.0), n=bg.Zero(), C=bg.C(1.0), R=bg.R(1.0))
    model.connect(3 * (1 - model["C.e"]), model.add("late", Delay(time=0.1)), model["S"])
    assert model.compile().steady_state()["C.e"] == pytest.approx(0.75)


@pytest.mark.parametrize("suffix", [".json", ".mat", ".npz"])
def test_linear_model_reads_back_and_the_stored_sample_still_opens(tanks, tmp_path, suffix):
    linear = tanks.linearize(at=tanks.steady_state(), inputs=["pump.flow"], outputs=["L2"])
    linear.save(tmp_path / f"m{suffix}")
    outside = {".json": lambda path: json.loads(path.read_text()), ".mat": loadmat, ".npz": np.load}[suffix](
        tmp_path / f"m{suffix}"
    )
    np.testing.assert_array_equal(outside["A"], linear.A)
    for path in (tmp_path / f"m{suffix}", STORED / f"state_space_v1{suffix}"):
        again = bg.StateSpace.load(path)
        assert (again.states, again.inputs, again.outputs) == (linear.states, linear.inputs, linear.outputs)
        for key in "ABCD":
            np.testing.assert_allclose(getattr(again, key), getattr(linear, key), rtol=1e-7)


def test_failed_save_leaves_the_old_file_and_no_other(tanks, tmp_path):
    path, linear = tmp_path / "m.json", tanks.linearize()
    path.write_text("old")
    linear.A[0, 0] = math.nan
    with pytest.raises(ValueError, match="nan"):
        linear.save(path)
    assert [each.read_text() for each in tmp_path.iterdir()] == ["old"]
    for bad, message in ((tmp_path / "no" / "m.npz", "folder does not exist"), (tmp_path / "m.xls", "must end in")):
        with pytest.raises(bg.DataError, match=message):
            linear.save(bad)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("{", "damaged"),
        ('{"format": "bondgraph.state_space", "version": 9}', "version 9"),
        ('{"format": "x", "version": 1}', "holds 'x'"),
    ],
)
def test_damaged_or_later_file_is_refused(tmp_path, content, message):
    (tmp_path / "m.json").write_text(content)
    with pytest.raises(bg.DataError, match=message):
        bg.StateSpace.load(tmp_path / "m.json")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"parameters": {"uper.area": 1}}, "Did you mean 'upper.area'"),
        ({"parameters": {"upper.area": -1}}, "'upper.area' must be above 0"),
        ({"parameters": {"pipe.cd": math.nan}}, "'pipe.cd' must be a finite number"),
        ({"parameters": {"upper.level": 1}}, "'upper.level' is no parameter"),
        ({"inputs": {"pump.flw": 1}}, "Did you mean 'pump.flow'"),
        ({"inputs": {"upper.area": 1}}, "it is a parameter"),
        ({"inputs": {"pump.flow": "sin(x)"}}, "not on 'x'"),
        ({"inputs": {"pump.flow": math.sin}}, "must be a number, an expression"),
        ({"inputs": {"pump.flow": pd.Series([1, None], [0, 5])}}, "at t = 5 s must be a finite number"),
        ({"inputs": {"pump.flow": pd.Series([1, 2], [5, 0])}}, "must not go back"),
        ({"inputs": {"pipe.opening": 1 + bg.t}}, "'pipe.opening' at t = 10 s must be at most 1"),
        ({"initial": {"upper.levl": 1}}, "Did you mean 'upper.level'"),
        ({"initial": {"upper.level": -1}}, "'upper.level' must be at least 0"),
        ({"initial": {"upper.temperature": 300}}, "'upper.temperature' cannot be given a start value"),
        ({"faults": [bg.Fault("upper.leek", size=1)]}, "Did you mean 'upper.leak'"),
        ({"faults": [bg.Fault("pipe", size=1)]}, "is a component.*'pipe.blockage'"),
        ({"faults": [bg.Fault("pipe.blockage", size=1.5)]}, "must be at most 1"),
        ({"faults": [bg.Fault("upper.leak", size=1, start=5, end=2)]}, "must end after it starts"),
        ({"times": [3, 1]}, "never go back"),
        ({"times": -1}, "above 0 s"),
        ({"rtol": 0}, "rtol"),
        ({"atol": {"upper.level": 1e-6}}, "not a state"),
        ({"fault": []}, "Did you mean 'faults'"),
    ],
)
def test_bad_argument_of_a_run_is_named(tanks, arguments, message):
    with pytest.raises(bg.ModelError, match=message):
        tanks.simulate(**{"times": 10} | arguments)


def test_unknown_name_in_a_result_offers_the_nearest(tanks):
    with pytest.raises(bg.ModelError, match="Did you mean 'upper.level'"):
        tanks.simulate(1)["upper.lvel"]


@pytest.mark.parametrize(
    "capacitor", [lambda: bg.C(1e-12), lambda: bg.C("e = q/c", c=1e-12), lambda: bg.CField([[1e-12]])]
)
def test_tiny_store_is_resolved_by_default(capacitor):
    system = graph("U j C, j R", U=bg.Se(1e-3), j=bg.One(), C=capacitor(), R=bg.R(1e6)).compile()
    assert system.simulate([1e-6, 1.0])["R.e"][0] == pytest.approx(1e-3 / math.e, rel=1e-6)


def test_tiny_implicit_flow_is_exact_at_the_outputs():
    model = graph(
        "U j R, j D", U=bg.Se("e = 0.1*sin(t)"), j=bg.One(), R=bg.R(1e9), D=bg.R("f = 1e-12*(exp(e/0.025) - 1)")
    )
    run = model.compile().simulate(6)
    np.testing.assert_allclose(
        run["j.f"], 1e-12 * np.expm1((run["U"] - 1e9 * run["j.f"]) / 0.025), rtol=1e-8, atol=1e-24
    )


def test_runs_in_threads_do_not_disturb_each_other(tanks):
    def level(flow):
        return tanks.simulate(600, inputs={"pump.flow": flow})["L2"][-1]

    flows = np.linspace(0.5, 2, 24)
    expected = list(map(level, flows))
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(level, flows)) == expected


def test_run_starts_from_a_steady_state_that_rounding_left_beside_zero():
    system = graph("S n C, n R", S=bg.Sf(1.0), n=bg.Zero(), C=bg.C(1.0), R=bg.R(1.0)).compile()
    assert system.simulate([1], initial={"C.q": 1e-300})["C.q"][0] == pytest.approx(1 - 1 / math.e)


def test_variable_in_a_nonlinear_loop_comes_with_its_constraints():
    system = load(GRAPHS["nonlinear_loop"]).compile()
    point, constraints = system.initial_state(), system.equations.defining("f1")
    assert constraints == system.equations.constraints
    assert len(constraints) == len(system.to_casadi().algebraic)
    for equation in constraints:
        atoms = equation.rhs.atoms(sympy.core.function.AppliedUndef) | (equation.rhs.free_symbols - {bg.t})
        assert float(equation.rhs.subs({atom: point[atom.name] for atom in atoms})) == pytest.approx(0, abs=1e-9)
