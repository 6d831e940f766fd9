"""The normalised gradient estimator, on logs and in a loop."""

import numpy as np
import pandas as pd
import pytest
import sympy
from blending_cases import CASES, PROPERTIES, TOLERANCES, as_inputs, plant_of, table_of

import bondgraph as bg
from bondgraph.controllers import GradientEstimator
from bondgraph.library import Analyser, Flowsheet

BASES = ["base1", "base2", "base3"]
ESTIMATES = [f"{name}.{base}" for name in PROPERTIES for base in BASES]
RUNS = [(name, variant) for name, case in CASES["estimator"].items() for variant in case["expected"]]
LINE = {"y": {"x": 0.0, "one": 0.0}}


def estimator_of(case, **keywords):
    initial = {name: dict(zip(BASES, row)) for name, row in zip(PROPERTIES, case["Bhat0"])}
    return GradientEstimator(initial=initial, time_constant=case["tau"], **keywords)


def check(case, expected, estimates, errors):
    """A row of `estimates` holds the values after that step's update."""
    before = np.vstack((np.ravel(case["Bhat0"]), estimates[:-1]))
    phi, close = ((before - np.ravel(case["B"])) ** 2).sum(axis=1) / 2, TOLERANCES["estimator_abs"]
    np.testing.assert_allclose(errors[case["at_steps"]], expected["yhat_minus_y"], atol=close, rtol=0)
    np.testing.assert_allclose(phi[case["at_steps"]], expected["phi"], atol=close, rtol=0)
    np.testing.assert_allclose(before[-1], np.ravel(expected["Bhat_end"]), atol=close, rtol=0)
    assert (np.diff(phi).max() < 1e-9) == expected["phi_never_rises"]


@pytest.mark.parametrize(("name", "variant"), RUNS)
def test_estimates_along_a_log(name, variant):
    case = CASES["estimator"][name]
    expected, times = case["expected"][variant], case["Ts"] * np.arange(case["steps"] + 1)
    flows = pd.DataFrame.from_dict(dict(case["schedule"]), "index", columns=BASES).reindex(times)
    log = Flowsheet(case["Mf"], case["Vf"]).fractions(flows)
    true = pd.DataFrame(log.to_numpy() @ np.transpose(case["B"]), times, PROPERTIES)
    delay = 0 if variant == "lag_not_aligned" else expected["lag_steps"] * case["Ts"]
    found = estimator_of(case, delay=delay).run(log.join(true.shift(expected["lag_steps"]).bfill()))
    errors = found.filter(like="prediction.").to_numpy() - true.to_numpy()
    check(case, expected, found.filter(like="estimate.").to_numpy(), errors)


def test_in_a_loop_it_takes_the_delay_from_the_analysers():
    case = CASES["estimator"]["three_recipes"]
    _, plant = plant_of(case, case["schedule"][0][1])
    blender = plant["blender"]
    late = {
        name: plant.add(f"{name}_lab", Analyser(blender.product[name], period=60, delay=3000)) for name in PROPERTIES
    }
    plant.add("learner", estimator_of(case, measurement=late, regressor=blender.fraction, period=60))
    run = plant.compile().simulate(60.0 * np.arange(721), inputs=as_inputs(BASES, case["schedule"]))
    errors = table_of(run, "learner.prediction", PROPERTIES) - run.to_pandas(PROPERTIES).to_numpy()
    check(case, case["expected"]["lag_aligned"], table_of(run, "learner.estimate", ESTIMATES), errors)


def test_any_regressor_will_do_and_a_varied_one_finds_the_truth():
    plant, x = bg.Model("line"), sympy.sin(bg.t)
    keywords = {"measurement": {"y": 3 * x - 2}, "regressor": {"x": x, "one": 1}, "time_constant": 1, "period": 0.5}
    plant.add("fit", GradientEstimator(initial=LINE, **keywords))
    run = plant.compile().simulate([100])
    np.testing.assert_allclose(table_of(run, "fit.estimate", ["y.x", "y.one"]), [[3, -2]], atol=1e-6)


def test_each_output_has_its_own_pace_and_waits_while_data_are_missing():
    estimator = GradientEstimator(initial={"a": {"u": 0}, "b": {"u": 0}}, time_constant={"a": 1, "b": "2 s"}, period=1)
    log = pd.DataFrame({"u": [2, 2, 0, np.nan, 2], "a": [2, np.nan, 9, 9, 2], "b": [2, 2, 9, 9, 2]})
    found = estimator.run(log)
    np.testing.assert_allclose(found["estimate.a.u"], 1 - np.exp(-np.array([1, 1, 1, 1, 2])))
    np.testing.assert_allclose(found["estimate.b.u"], 1 - np.exp(-np.array([1, 2, 2, 2, 3]) / 2))
    assert list(found["residual.a"].notna()) == [True, False, False, False, True]
    stepped = pd.DataFrame([estimator.step(time, row) for time, row in log.iterrows()])
    np.testing.assert_array_equal(stepped, found)
    with pytest.raises(bg.DataError, match="does not come after"):
        estimator.step(0, log.iloc[0])


def test_memory_follows_the_delay_and_not_the_run():
    estimator = GradientEstimator(initial=LINE, time_constant=1, period=1, delay=5)
    for time in range(200):
        estimator.step(time, {"x": time, "one": 1, "y": 1})
    assert len(estimator._live["adaptation"]._times) < 10


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"initial": [[1, 2]]}, "a mapping of mappings"),
        ({"time_constant": 0}, "time_constant of 'y' must be above 0 s"),
        ({"time_constant": {"yy": 1}}, "Did you mean 'y'"),
        ({"measurement": {"y": "sensor"}}, "Give GradientEstimator the sensor itself"),
        ({"regressor": {"x": 1}}, "needs the regressor of 'one'"),
        ({"regressor": None}, "'fit.regressor.(x|one)' has no value"),
        ({"measurement": None}, "'fit' has no measurement of 'y'"),
        ({"period": None}, "'fit' needs a period"),
        ({"delay": -1}, "must be at least 0 s"),
    ],
)
def test_bad_estimator_is_refused(keywords, message):
    usual = {"initial": LINE, "time_constant": 1, "period": 1, "measurement": {"y": 1}, "regressor": {"x": 1, "one": 1}}

    def compiled():
        plant = bg.Model("line")
        plant.add("fit", GradientEstimator(**usual | keywords))
        return plant.compile()

    with pytest.raises(bg.ModelError, match=message):
        compiled()
