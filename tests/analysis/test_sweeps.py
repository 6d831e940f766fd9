"""Sweeps and Monte Carlo studies, against closed forms."""

import numpy as np
import pandas as pd
import pint
import pytest
from matplotlib import pyplot
from scipy import stats

import bondgraph as bg
from bondgraph.library import Delay, Lag

TIMES = np.linspace(0, 2, 5)


class Decay(bg.Component):
    rate = bg.Parameter("1/s", "how fast it decays", default=1.0, at_most=100)
    floor = bg.Parameter("m", "where the run stops", default=-1.0)
    x = bg.State("m", "what is left", default=1.0)

    def build(self):
        self.equation("der(x) = -rate*x")
        self.require("x < 10", "it has run away")
        self.when("x <= floor", stop=True)


@pytest.fixture(scope="module")
def decay():
    model = bg.Model("decay")
    model.add("d", Decay())
    return model.compile()


def test_mapping_gives_every_combination_with_the_last_name_varying_fastest(decay):
    sweep = decay.sweep({"d.rate": [1, "120 1/min"], "d.x": np.array([1.0, 2.0, 3.0])}, times=TIMES, workers=1)
    assert sweep.cases.to_numpy().tolist() == [[rate, x] for rate in (1, 2) for x in (1, 2, 3)]
    exact = sweep.cases["d.x"].to_numpy() * np.exp(-np.outer(TIMES, sweep.cases["d.rate"]))
    assert sweep["d.x"].to_numpy() == pytest.approx(exact, rel=1e-6)
    assert list(sweep["d.x"].index) == list(TIMES)
    assert sweep.values["d.x"].tolist() == pytest.approx(exact[-1], rel=1e-6)
    assert list(sweep.to_pandas()) == ["d.rate", "d.x (given)", "d.x", "error"]
    assert (len(sweep), sweep.errors) == (6, {})


def test_cases_may_come_as_rows_or_with_units(decay):
    rows = [{"d.rate": 1, "d.x": "50 cm"}, {"d.x": 2, "d.rate": 3}]
    for over in (rows, iter(rows), pd.DataFrame(rows)):
        assert decay.sweep(over, times=TIMES, workers=1).cases.to_numpy().tolist() == [[1, 0.5], [3, 2]]
    units = pint.UnitRegistry()
    over = {"d.x": [10, 20] * units.cm, "d.rate": 2 / units.s}
    assert decay.sweep(over, times=TIMES, workers=1).cases.to_numpy().tolist() == [[0.1, 2], [0.2, 2]]


def test_without_times_each_case_is_a_steady_state(tanks):
    over = {"pump.flow": [0.5, 1.0], "upper.leak": [0, 0.002]}
    sweep = tanks.sweep(over, inputs={"pump.flow": 9}, measure=lambda point: point["outlet.flow"], workers=1)
    flow, leak = sweep.cases.to_numpy().T
    outflow = flow / (1 + leak * np.hypot(1 / 0.01, 1 / 0.02))
    assert sweep.values["measure"].tolist() == pytest.approx(outflow, rel=1e-5)
    assert sweep.values["L2"].tolist() == pytest.approx((outflow / 0.01) ** 2 / 9810, rel=1e-5)
    with pytest.raises(bg.ModelError, match="no course in time"):
        sweep["L2"]


def test_varied_fault_keeps_the_times_of_the_one_given(tanks):
    faults = [bg.Fault("L1.bias", size=9, start=1, end=2), bg.Fault("L2.bias", size=0.5)]
    outputs = ["L1", "upper.level", "L2", "lower.level"]
    sweep = tanks.sweep({"L1.bias": [0.1, 0.2]}, times=[0, 1.5, 3], faults=faults, outputs=outputs, workers=1)
    assert (sweep["L1"] - sweep["upper.level"]).to_numpy() == pytest.approx(np.outer([0, 1, 0], [0.1, 0.2]))
    assert (sweep["L2"] - sweep["lower.level"]).to_numpy() == pytest.approx(0.5)


def test_steady_start_fills_the_delays():
    model = bg.Model()
    source = model.add("u", bg.Input(0.0))
    model.connect(source, model.add("late", Delay(time=5.0)), model.add("lag", Lag(time_constant=1.0)))
    system = model.compile()
    point = system.steady_state(inputs={"u": 2.0})
    sweep = system.sweep({"u": [0, 7]}, times=[0, 4], initial=point, outputs="lag.output", workers=1)
    assert sweep["lag.output"].to_numpy() == pytest.approx(2.0)


def test_run_that_stops_itself_has_its_last_value_and_no_later_ones(decay):
    sweep = decay.sweep({"d.floor": [0.5, 0.01]}, times=TIMES, measure=lambda run: {"end": run.time[-1]}, workers=1)
    assert sweep.values.loc[0].tolist() == pytest.approx([0.5, np.log(2)], rel=1e-6)
    assert sweep["d.x"].count().tolist() == [2, 5]


def test_failed_runs_are_recorded_and_the_others_kept(decay):
    def measure(run):
        return 1 / (1 - int(run["d.rate"][0]))

    with pytest.warns(bg.ModelWarning, match="2 of 4 runs failed.* With d.rate = -5: .*run away"):
        sweep = decay.sweep({"d.rate": [0, -5, 1, 2]}, times=TIMES, measure=measure, workers=1)
    assert list(sweep.errors) == [1, 2]
    assert sweep.errors[2].startswith("ZeroDivisionError")
    assert sweep.values["measure"].tolist() == pytest.approx([1, np.nan, np.nan, -1], nan_ok=True)
    assert sweep["d.x"].count().tolist() == [5, 0, 0, 5]
    assert sweep.to_pandas()["error"].notna().tolist() == [False, True, True, False]
    assert "of which 2 failed" in repr(sweep)


def test_monte_carlo_has_the_moments_of_the_closed_form(decay):
    draws = {"d.rate": stats.norm(1, 0.2), "d.x": ("1 m", "300 cm")}
    study = decay.monte_carlo(draws, runs=300, times=[1], seed=3, workers=1)
    assert stats.kstest(study.cases["d.rate"], stats.norm(1, 0.2).cdf).pvalue > 0.01
    assert stats.kstest(study.cases["d.x"], stats.uniform(1, 2).cdf).pvalue > 0.01
    assert abs(study.cases.corr().iloc[0, 1]) < 3 / np.sqrt(300)
    summary = study.summary.loc["d.x"]
    assert summary["mean"] == pytest.approx(2 * np.exp(-1 + 0.2**2 / 2), abs=3 * summary["std"] / np.sqrt(300))


def test_more_runs_or_names_leave_the_draws_alone_and_another_seed_does_not(decay):
    def rates(draws, **options):
        return decay.monte_carlo(draws, times=[0], workers=1, **options).cases["d.rate"].tolist()

    few = rates({"d.rate": (1, 2)}, runs=3)
    assert rates({"d.x": (1, 2), "d.rate": (1, 2)}, runs=5)[:3] == few
    assert not set(rates({"d.rate": (1, 2)}, runs=3, seed=1)) & set(few)


def test_draw_beyond_a_bound_is_a_failed_run(decay):
    with pytest.warns(bg.ModelWarning, match="at most 100"):
        study = decay.monte_carlo({"d.rate": stats.norm(100, 1)}, runs=10, times=[0], workers=1)
    assert list(study.errors) == list(np.flatnonzero(study.cases["d.rate"] > 100))


def test_plots_show_lines_bands_or_points(decay):
    few = decay.sweep({"d.rate": [1, 2]}, times=TIMES, measure=lambda run: run["d.x"].mean(), workers=1)
    assert [line.get_label() for line in few.plot().axes[0].lines] == ["1", "2"]
    assert few.plot("measure").axes[0].get_xlabel() == "d.rate [1/s]"
    (median,) = decay.sweep({"d.rate": range(11)}, times=TIMES, workers=1).plot().axes[0].lines
    assert median.get_ydata() == pytest.approx(np.exp(-5 * TIMES), rel=1e-5)
    for read in (few.plot, few.__getitem__):
        with pytest.raises(bg.ModelError, match="Did you mean 'd.x'"):
            read("d.xx")
    pyplot.close("all")


@pytest.mark.parametrize(
    ("over", "options", "message"),
    [
        ({"d.rat": [1]}, {}, "Did you mean 'd.rate'"),
        ({"d.rate": [1, 200]}, {}, "at most 100"),
        ({"d.rate": ["1 kg"]}, {}, "cannot be converted"),
        ({"d.rate": []}, {}, "no values for 'd.rate'"),
        ({}, {}, "at least one parameter"),
        ([], {}, "from 1 to"),
        ("d.rate", {}, "takes a mapping"),
        ([{"d.rate": 1}, {"d.x": 1}], {}, "the same names"),
        ({"d.x": range(1001), "d.floor": range(1001)}, {}, "not 1,002,001"),
        ({"d.rate": 1}, {"outputs": ["d.y"]}, "Did you mean"),
        ({"d.rate": 1}, {"outputs": []}, "nothing to keep"),
        ({"d.rate": 1}, {"parameters": {"d.flor": 1}}, "^(?!Every run).*Did you mean 'd.floor'"),
        ({"d.rate": 1}, {"measure": "d.x"}, "takes a function"),
        ({"d.rate": 1}, {"measure": lambda run: run["d.x"]}, "Every run failed.*must return a number"),
        ({"d.rate": 1}, {"workers": 0}, "1 or more"),
        ({"d.rate": 1}, {"executor": 4}, "goes in 'workers'"),
        ({"d.rate": 1}, {"executor": 4, "workers": 4}, "either"),
        ({"d.rate": 1}, {"worker": 4}, "Did you mean 'workers'"),
    ],
)
def test_mistaken_sweep_is_named(decay, over, options, message):
    with pytest.raises(bg.ModelError, match=message):
        decay.sweep(over, times=TIMES, **options)


@pytest.mark.parametrize(
    ("draws", "options", "message"),
    [
        (["d.rate"], {}, "takes a mapping"),
        ({"d.rate": [1, 2]}, {}, r"a tuple \(low, high\)"),
        ({"d.rate": (2, 1)}, {}, "must rise"),
        ({"d.rate": (1, None)}, {}, "both its ends"),
        ({"d.rate": stats.norm(1, -1)}, {}, "finite numbers"),
        ({"d.rate": stats.lognorm}, {}, "Check its parameters"),
        ({"d.rate": (1, 2)}, {"runs": 0}, "runs must be"),
        ({"d.rate": (1, 2)}, {"seed": None}, "seed must be"),
    ],
)
def test_mistaken_monte_carlo_is_named(decay, draws, options, message):
    with pytest.raises(bg.ModelError, match=message):
        decay.monte_carlo(draws, **{"runs": 3} | options)
