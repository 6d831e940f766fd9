"""The blend controller in closed loop with the simulated plant."""

import pickle

import numpy as np
import pandas as pd
import pytest
from blending_cases import CASES, PROPERTIES, TOLERANCES, plant_of, random_flowsheet, table_of

import bondgraph as bg
from bondgraph.controllers import BlendController, GradientEstimator, _quadratic
from bondgraph.library import Analyser, BaseFeed, Blender, Drain, PlugFlowPipe
from bondgraph.models import blender

CONTROL = CASES["control"]
RUNS = [(name, variant) for name, case in CONTROL.items() for variant in case["expected"]]
BASES = ["base1", "base2", "base3"]
THRESHOLD = TOLERANCES["off_spec_threshold_in_scales"]


def close_loop(plant, bases, **keywords):
    controller = plant.add("control", BlendController(model=plant, **keywords))
    for base in bases:
        plant.connect(controller.output[base], plant[base].flow)
    return plant


def estimator_of(case, sensors):
    initial = {name: dict(zip(BASES, row)) for name, row in zip(PROPERTIES, case["Bhat0"])}
    return GradientEstimator(initial=initial, time_constant=case["tau"], measurement=sensors)


def controlled(case, analyser=None, **keywords):
    total, history, spec = case["Q"], case.get("history", []), case["spec"]
    before = total * np.array(case.get("u_before", case["recipe"]))
    flowsheet, plant = plant_of(case, before, [(duration, total * np.array(blend)) for duration, blend in history])
    bases, sensors = flowsheet.bases, {name: plant[name] for name in PROPERTIES}
    if analyser is not None:
        sensors = {name: plant.add(f"{name}_lab", Analyser(each, **analyser)) for name, each in sensors.items()}
    usual = {
        "flow": total,
        "period": case["Ts"],
        "recipe": dict(zip(bases, case["recipe"])),
        "initial": dict(zip(bases, history[-1][1])) if history else None,
        "low": dict(zip(PROPERTIES, spec["min"])),
        "high": dict(zip(PROPERTIES, spec["max"])) | dict(zip(bases, case.get("u_max", []))),
        "scale": dict(zip(PROPERTIES, spec["scale"])),
        "estimator": estimator_of(case, sensors) if "Bhat0" in case else None,
    }
    return close_loop(plant, bases, **usual | keywords)


class Violation(bg.Component):
    """The largest excess over a limit, in scales; its integral; and the time off specification."""

    excesses: list
    size = bg.Variable("", "the violation")
    integral = bg.State("s", "its integral", default=0.0)
    duration = bg.State("s", "time off specification", default=0.0)

    def build(self):
        size = 0
        for each in self.excesses:
            size = self.formula("(a + b + abs(a - b))/2", a=size, b=each)
        self.equation("size = x", x=size)
        self.equation("der(integral) = size")
        self.equation(f"der(duration) = where(size > {THRESHOLD}, 1, 0)")


def scored(plant, spec, times, **keywords):
    limits = zip(PROPERTIES, spec["min"], spec["max"], spec["scale"])
    excesses = [
        sign * (plant[name] - limit) / scale
        for name, low, high, scale in limits
        for sign, limit in ((-1, low), (1, high))
        if limit is not None
    ]
    plant.add("violation", Violation(excesses=excesses))
    return plant.compile().simulate(times, **keywords)


def check_scenario(plant, name, variant):
    case = CONTROL[name]
    expected, bases = case["expected"][variant], [f"base{k + 1}" for k in range(len(case["recipe"]))]
    run = scored(plant, case["spec"], case["Ts"] * np.arange(case["steps"] + 1))
    u, levels = table_of(run, "control.fraction", bases)[:-1], run["control.level"][:-1].astype(int)
    off_spec, cost = np.flatnonzero(run["violation.size"][:-1] > THRESHOLD), ((u - case["recipe"]) ** 2).sum()
    assert not run["control.status"].any()
    assert len(off_spec) == expected["off_spec_samples"]
    assert off_spec.max(initial=-1) + 1 == expected["on_spec_from_step"]
    if (name, variant) == ("limited_base", "frozen_3"):
        # The pipe flushes in 493.5 s. From then on the first blend meets the limit exactly, with no margin at all.
        assert 9 <= levels.sum() <= expected["steps_at_level"][1]
        assert list(levels) == sorted(levels, reverse=True)
        assert levels[0] == 1
    else:
        assert list(np.bincount(levels, minlength=3)) == expected["steps_at_level"]
    if expected["timing"] == "exact" and len(bases) == 5:
        # The answer may depend on the solver.
        assert expected["points"] != "all" or run["violation.duration"][-1] == 0
        assert cost <= TOLERANCES["exact_timing_recipe_cost_factor"] * expected["recipe_cost"]
        return
    expected = case["expected"][variant.replace("exact", "frozen")]
    np.testing.assert_allclose(u[case["at_steps"]], expected["u"], atol=TOLERANCES["u_abs"], rtol=0)
    errors = (run.to_pandas(PROPERTIES).to_numpy()[case["at_steps"]] - expected["y"]) / case["spec"]["scale"]
    assert np.abs(errors).max() <= TOLERANCES["y_abs_in_scales"]
    assert cost == pytest.approx(expected["recipe_cost"], rel=1e-4)
    assert run["violation.duration"][-1] == pytest.approx(
        expected["off_spec_time"], abs=TOLERANCES["off_spec_time_abs"]
    )
    assert run["violation.integral"][-1] == pytest.approx(
        expected["integrated_violation"],
        rel=TOLERANCES["integrated_violation_rel"],
        abs=TOLERANCES["integrated_violation_abs"],
    )
    if "Bhat_end" in expected:
        found = table_of(run, "control.estimate", [f"{each}.{base}" for each in PROPERTIES for base in bases])[-2]
        np.testing.assert_allclose(found, np.ravel(expected["Bhat_end"]), atol=TOLERANCES["estimator_abs"], rtol=0)


@pytest.mark.parametrize(("name", "variant"), RUNS)
def test_scenario(name, variant):
    expected = CONTROL[name]["expected"][variant]
    check_scenario(controlled(CONTROL[name], points=expected["points"], timing=expected["timing"]), name, variant)


@pytest.mark.parametrize(
    ("keywords", "variant"),
    [
        ({}, "frozen_5"),
        ({"scenario": "three_bases", "points": 1}, "no_preblend"),
        ({"scenario": "three_bases_layered", "points": "all", "timing": "exact"}, "exact_all"),
        ({"scenario": "five_bases_layered"}, "frozen_5"),
        ({"scenario": "with_estimator"}, "frozen_3"),
    ],
)
def test_bundled_blender(keywords, variant):
    check_scenario(blender.build(**keywords), keywords.get("scenario", "five_bases"), variant)


@pytest.mark.parametrize("seed", range(10))
def test_exact_timing_keeps_the_limits_between_samples_on_any_tree(seed):
    """The pipes start with a blend that keeps the limits. Holding a blend is always feasible after that."""
    random = np.random.default_rng(seed)
    flowsheet = random_flowsheet(random)
    bases = flowsheet.bases
    table, sound = random.uniform(0, 10, (2, len(bases))), random.dirichlet(np.ones(len(bases)))
    low, high = table[0] @ sound - 0.1, table[1] @ sound + 0.1
    plant = flowsheet.to_model(properties=dict(zip("pq", table)), flows=0.5 * sound)
    recipe = dict(zip(bases, random.dirichlet(np.ones(len(bases)))))
    keywords = {"low": {"p": low}, "high": {"q": high}, "initial": dict(zip(bases, sound)), "timing": "exact"}
    close_loop(plant, bases, flow=0.5, period=20, recipe=recipe, **keywords)
    run = plant.compile().simulate(300)
    kept = run["control.level"] == 0
    assert kept.mean() > 0.5
    assert run["p"][kept].min() >= low - 1e-7
    assert run["q"][kept].max() <= high + 1e-7


def test_recipe_limits_and_total_flow_change_in_a_run():
    case = CONTROL["three_bases"]
    plant = controlled(case, high={"sulphur": 50 - 10 * bg.step(bg.t - 1800)}, low=None)
    inputs = {"control.flow": pd.Series({0: 0.15, 290: 0.3}), "control.recipe.base2": pd.Series({0: 0.4, 3000: 0})}
    run = plant.compile().simulate(3600, inputs=inputs)
    late = run.time >= 1800
    assert not run["control.level"].any()
    assert (run["sulphur"][~late].max(), run["sulphur"][late].max()) == pytest.approx((50, 40))
    np.testing.assert_allclose(run["blender.flow"], np.where(run.time < 300, 0.15, 0.3))
    np.testing.assert_allclose(table_of(run, "control.fraction", BASES)[-1], [0.7, 0, 0.3], atol=1e-9)


def test_setpoint_is_a_pair_of_equal_limits():
    plant = controlled(
        CONTROL["sulphur_target"], low={"cetane": 51}, high={"density": 845}, setpoint={"sulphur": 45}, points=3
    )
    check_scenario(plant, "sulphur_target", "frozen_3")


def test_pipe_that_is_not_stated_starts_full_of_the_recipe():
    case, plant = CONTROL["three_bases"], bg.Model("by hand")
    one, two, three = (plant.add(base, BaseFeed(flow=1.0)) for base in BASES)
    mixer = plant.add("mixer", Blender(properties={p: dict(zip(BASES, row)) for p, row in zip(PROPERTIES, case["B"])}))
    plant.connect(one, pipe := plant.add("pipe", PlugFlowPipe(volume=53.3)), mixer, plant.add("drain", Drain()))
    plant.connect(two, pipe)
    plant.connect(three, mixer)
    for name in PROPERTIES:
        plant.add(name, bg.Sensor(mixer.product[name]))
    keywords = {"low": {"cetane": 51}, "high": {"density": 845, "sulphur": 50}, "points": 3}
    close_loop(plant, BASES, flow="540 m3/h", period="1 min", recipe=dict(zip(BASES, [42, 40, 18])), **keywords)
    check_scenario(pickle.loads(pickle.dumps(plant)), "three_bases", "frozen_3")


@pytest.mark.parametrize("analyser", [{"period": 60}, {"period": 180}, {"period": 90, "delay": 700}])
def test_results_of_analysers_are_paired_with_the_product_that_they_describe(analyser):
    """True first guesses then stay true, however the blend moves. 'cetane_lab' steps before 'control'."""
    case = CONTROL["three_bases_layered"]
    plant = controlled(case | {"Bhat0": case["B"], "tau": 180}, analyser, points=3)
    run = plant.compile().simulate(60.0 * np.arange(30))
    assert np.ptp(run["sulphur"]) > 10
    assert np.abs(table_of(run, "control.residual", PROPERTIES)).max() < 1e-7


def test_stop_holds_the_estimator_and_the_contents():
    system = controlled(CONTROL["with_estimator"], points=3).compile()
    paused = system.simulate(60.0 * np.arange(20), inputs={"control.flow": pd.Series({0: 0.15, 180: 0, 480: 0.15})})
    plain = system.simulate(60.0 * np.arange(15))
    for name in ("control.estimate.sulphur.base2", "sulphur"):
        np.testing.assert_allclose(np.delete(paused[name], range(3, 8)), plain[name], rtol=1e-9)
    assert np.ptp(paused["control.estimate.sulphur.base2"][2:8]) == 0
    assert (180, "control", "nothing flows, so there is no product") in paused.events


def test_residual_shows_a_base_that_goes_off_its_quality():
    case = CONTROL["three_bases"]
    system = controlled(case | {"Bhat0": case["B"], "tau": 180}).compile()
    run = system.simulate([540, 600, 6000], faults=[bg.Fault("blender.shift.sulphur.base2", size=20, start=600)])
    residual = -20 * run["blender.fraction.base2"][1]
    np.testing.assert_allclose(run["control.residual.sulphur"], [0, residual, 0], atol=1e-3)
    assert run["sulphur"][-1] == pytest.approx(50, abs=1e-3)


def test_bounds_that_leave_no_blend_hold_the_fractions_until_they_do():
    squeeze = 1 - 0.8 * (bg.step(bg.t - 60) - bg.step(bg.t - 180))
    system = controlled(CONTROL["three_bases"], high=dict.fromkeys(BASES, squeeze) | {"sulphur": 50}).compile()
    with pytest.warns(bg.ModelWarning, match="At t = 60 s in 'control' no blend keeps the limits on the fractions"):
        run = system.simulate([0, 60, 120, 180])
    assert (list(run["control.status"]), list(run["control.level"])) == ([0, 1, 1, 0], [0, 3, 3, 0])
    assert np.ptp(table_of(run, "control.output", BASES)[:3], axis=0).max() == 0


@pytest.fixture
def starved_solver(monkeypatch):
    monkeypatch.setattr(_quadratic, "_MOST_ITERATIONS", 1)
    _quadratic._solver.cache_clear()
    yield
    _quadratic._solver.cache_clear()


@pytest.mark.usefixtures("starved_solver")
def test_nothing_is_applied_from_a_failed_solve():
    case = CONTROL["three_bases"]
    with pytest.warns(bg.ModelWarning, match="the solver failed .*, so it holds its fractions"):
        run = controlled(case).compile().simulate([0, 60])
    assert list(run["control.status"]) == [2, 2]
    np.testing.assert_allclose(table_of(run, "control.fraction", BASES), [case["recipe"]] * 2)
    with pytest.raises(bg.SolverError, match="At t = 0 s in 'control' the solver failed"):
        controlled(case, fallback="raise").compile().simulate(60)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"high": {"sulfur": 50}}, "Did you mean 'sulphur'"),
        ({"recipe": {"base4": 1}}, "cannot have 'base4'"),
        ({"recipe": [0.5, 0.3, 0.2]}, "takes a mapping"),
        ({"recipe": {"base1": -1}}, "must be at least 0"),
        ({"recipe": {}}, "its recipe has no base in it"),
        ({"low": {"sulphur": 60}}, "no room for 'sulphur'"),
        ({"setpoint": {"sulphur": 60}}, "setpoint of 'sulphur' in BlendController is beyond its limits"),
        ({"high": dict.fromkeys(BASES, 0.3)}, "cannot sum to 1"),
        ({"high": {"base1": 30}}, "must be at most 1"),
        ({"scale": {"sulphur": 0}}, "must be above 0"),
        ({"points": 0}, "whole number of at least 1"),
        ({"timing": "froze"}, "Did you mean 'frozen'"),
        ({"flow": 0.1 - bg.t}, "its total flow is negative"),
        ({"estimator": GradientEstimator(initial={"sulphur": {"base1": 1}}, time_constant=1)}, "values for just"),
        (
            {"estimator": GradientEstimator(initial={"sulphur": dict.fromkeys(BASES, 1)}, time_constant=1)},
            "'control' has no measurement of 'sulphur'",
        ),
    ],
)
def test_bad_controller_is_refused(keywords, message):
    with pytest.raises(bg.Error, match=message):
        controlled(CONTROL["three_bases"], **keywords).compile().simulate(60)
