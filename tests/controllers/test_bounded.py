"""The bounded integrator and its laws, against closed forms and the reference runs of two reactors."""

import numpy as np
import pytest
from control_plants import CASES, closed_loop

import bondgraph as bg
from bondgraph.controllers import BoundedIntegrator
from bondgraph.models import van_de_vusse

LOOPS, TOLERANCE = CASES["closed_loop"], CASES["tolerances"]


def inputs_of(run):
    """The dilution rate, the duty and the feed temperature."""
    dilution = run["reactor.flow"] / run["reactor.mass"]
    return np.column_stack([dilution, run["reactor.jacket.duty"], run["reactor.feed_temperature"]])


@pytest.mark.parametrize("name", [name for name in LOOPS if name != "saddle_law1"])
def test_scenario_follows_its_reference(name):
    case = LOOPS[name]
    run = closed_loop(case).compile().simulate(np.arange(case["t"][-1] + 1.0))
    names, metrics = ["cA", "cB", "T", "Tj"] if len(case["x0"]) == 4 else ["cA", "T", "Tj"], case["metrics"]
    for each, expected in zip(names, np.transpose(case["x"])):
        np.testing.assert_allclose(run[each][case["t"]], expected, rtol=0, atol=TOLERANCE[f"{each[0]}_abs"])
    inputs, allowed = inputs_of(run), [TOLERANCE[each] for each in ("d_abs", "Q_abs", "T_in_abs")]
    assert (np.abs(inputs[case["t"]] - case["inputs"]) <= allowed).all()
    assert (
        np.abs([inputs.min(0), inputs.max(0)] - np.array([metrics["input_min"], metrics["input_max"]])) <= allowed
    ).all()
    assert run["T"].max() == pytest.approx(metrics["T_max"], abs=TOLERANCE["T_abs"])
    logits = [np.abs(run[f"{each}.logit"]).max() for each in ("heat", "feed", "dilution") if f"{each}.logit" in run]
    assert logits == pytest.approx(metrics.get("max_abs_logit", []), rel=1e-3)
    if name != "pid":
        low, high = case["controller"]["Q_bounds"]
        assert low <= inputs[:, 1].min() <= inputs[:, 1].max() <= high
    if "cB" not in names:
        return
    product, target = run["cB"], case["target"]["x"][1]
    times = [np.argmax(product >= target), np.argmax(product), np.argmax(run["cA"])]
    assert times == pytest.approx([metrics[each] for each in ("t_cross", "t_peak", "t_cA_max")], abs=3)
    assert run["cA"].max() == pytest.approx(metrics["cA_max"], abs=TOLERANCE["c_abs"])
    assert 100 * (product.max() / target - 1) == pytest.approx(metrics["overshoot_pct"], abs=0.1)
    settled = np.flatnonzero(np.abs(product / target - 1) > 0.02)[-1] + 1
    assert settled == pytest.approx(metrics["t_settle"] or len(product), abs=TOLERANCE["t_settle_abs"])
    # Where the duty stays at its bound, the time of its maximum is a matter of rounding.
    peak = inputs[int(metrics["t_Q_max"]), 1]
    assert np.argmax(inputs[:, 1]) == pytest.approx(metrics["t_Q_max"], abs=3) or abs(peak) < 1e-6


def test_bundled_model_is_the_run_with_heat_alone():
    case, run = LOOPS["law1"], van_de_vusse.build().compile().simulate(LOOPS["law1"]["t"])
    np.testing.assert_allclose(run.to_pandas(["cA", "cB", "T", "Tj"]), case["x"], rtol=1e-6)


def test_heat_alone_finds_the_published_duty_that_it_is_never_given():
    point = closed_loop(LOOPS["law1_cka"]).compile().steady_state()
    assert [point[each] for each in ("cA", "cB", "T", "Tj")] == pytest.approx(CASES["published"]["cka"]["x"], rel=1e-6)
    assert point["Q"] == pytest.approx(-1113.5 / 3.6, abs=1e-3)


def test_heat_alone_cannot_hold_the_saddle():
    assert np.abs(closed_loop(LOOPS["saddle_law1"]).compile().simulate(1800)["T"] - 350).max() > 50


def integrator(**options):
    model = bg.Model()
    model.add("e", bg.Input(1.0))
    model.add("block", BoundedIntegrator(**{"measurement": "e", "gain": 0.5, "low": 1, "high": 3} | options))
    return model.compile()


def test_constant_error_gives_the_logistic_curve_and_never_leaves_the_bounds():
    run = integrator(initial=2.5).simulate(4000, inputs={"e": "1 - 2*step(t - 2000)"})
    np.testing.assert_allclose(run["block"][:5], 1 + 2 / (1 + np.exp(run.time[:5]) / 3), rtol=1e-7)
    assert run["block"].min() == 1
    assert run["block"][-1] == pytest.approx(2.5, abs=1e-4)


def test_sampled_form_sets_its_output_and_then_steps():
    run = integrator(period=0.5).simulate([0, 0.25, 0.5, 1.2])
    np.testing.assert_allclose(run["block"], 1 + 2 / (1 + np.exp([0, 0, 0.5, 1.0])))


def test_stuck_output_is_frozen():
    run = integrator().simulate([1, 5], faults=[bg.Fault("block.stuck", size=1, start=1)])
    np.testing.assert_allclose(run["block"], 1 + 2 / (1 + np.e), rtol=1e-7)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"gain": 0}, "'block.gain' must be above 0"),
        ({"low": 3}, "low < high"),
        ({"initial": 1}, "strictly between 1 and 3"),
        ({"initial": 4}, "strictly between 1 and 3"),
    ],
)
def test_mistake_is_named(options, message):
    with pytest.raises(bg.ModelError, match=message):
        integrator(**options)


def test_run_cannot_move_the_start_onto_a_bound():
    with pytest.raises(bg.SolverError, match="'block': it must start strictly between"):
        integrator(initial=2).simulate(1, parameters={"block.initial": 3})


def test_quantities_are_checked_against_the_signals():
    plant = van_de_vusse.build(control="dilution")
    plant["heat"].gain, plant["heat"].low = "2e-4 1/(kW K s)", "-150 kJ/min"
    plant["dilution"].gain, plant["dilution"].proportional = "2e-3 1/K2", "0.048 1/min"
    assert plant.compile().parameters == pytest.approx(van_de_vusse.build(control="dilution").compile().parameters)
    plant["heat"].low = "-150 kJ"
    with pytest.raises(bg.ModelError, match="'heat.low' is in kJ, but .* in W"):
        plant.compile()
