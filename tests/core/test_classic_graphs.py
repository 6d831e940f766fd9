"""Seventeen small bond graphs with known answers, all built by one loader, in the order given and shuffled."""

import random
import warnings

import numpy as np
import pytest
from netlist import GRAPHS, load, variable_name

import bondgraph as bg


def having(key):
    return pytest.mark.parametrize("name", [name for name, case in GRAPHS.items() if key in case["expected"]])


@pytest.fixture(params=[None, 1, 2], ids=["as-given", "shuffled-1", "shuffled-2"])
def case(name, request):
    case = dict(GRAPHS[name])
    if request.param:
        shuffle = random.Random(request.param)
        case |= {key: shuffle.sample(case[key], len(case[key])) for key in ("elements", "bonds")}
    with warnings.catch_warnings():
        if "inconsistent_initial" in case["expected"]:
            warnings.simplefilter("ignore", bg.ModelWarning)
        yield case


def assert_same_poles(poles, expected):
    expected = [complex(*pole) for pole in expected]
    assert len(poles) == len(expected)
    for pole in expected:
        assert np.abs(poles - pole).min() <= 1e-8 * abs(pole)


@having("order")
def test_causality_findings(case):
    expected, causality = case["expected"], load(case).compile().causality
    assert len(causality.states) == expected["order"]
    assert len(causality.dependent) == expected["dependent_count"]
    assert not causality.dependent or set(causality.dependent) in map(set, expected["dependent_choices"])
    kinds = dict(causality.graph.nodes(data="kind"))
    assert {name for loop in causality.loops for name in loop if kinds[name] == "R"} == set(expected["loop_resistors"])
    assert any(all(kinds[name] != "R" for name in loop) for loop in causality.loops) == expected["junction_loop"]
    assert all(name in str(causality) for name in [*causality.dependent, *expected["loop_resistors"]])


@having("samples")
def test_samples(case):
    samples = case["expected"]["samples"]
    run = load(case).compile().simulate(samples["t"], rtol=1e-10, atol=1e-22 if case["id"] == "robertson" else None)
    for name, values in samples["values"].items():
        np.testing.assert_allclose(run[variable_name(name)], values, rtol=samples["rtol"], atol=samples["atol"][name])


@having("poles")
def test_poles(case):
    assert_same_poles(load(case).compile().linearize().poles(), case["expected"]["poles"])


@having("transfer_at_2j")
def test_transfer_functions(case):
    system = load(case).compile()
    assert len(system.linearize().states) == case["expected"]["order"]
    for pair, value in case["expected"]["transfer_at_2j"].items():
        output, source = pair.split("/")
        inputs = [source] + [f"der({source})"] * (source in case["expected"].get("input_derivatives", {}))
        model = system.linearize(inputs=inputs, outputs=[output])
        response = model.C @ np.linalg.solve(2j * np.eye(len(model.A)) - model.A, model.B) + model.D
        assert response[0] @ (2j) ** np.arange(len(inputs)) == pytest.approx(complex(*value), rel=1e-8)


@having("error")
def test_invalid_graph_is_refused_by_name(case):
    with pytest.raises(bg.ModelError, match="Causal conflict" if "conflict" in case["id"] else "singular") as caught:
        load(case).compile()
    assert all(f"'{name}'" in str(caught.value) for name in case["expected"]["must_name"])


@having("poles_at_rest")
def test_pendulum_keeps_its_energy_and_linearises_at_rest(case):
    system = load(case).compile()
    run = system.simulate(20)
    inertia = 0.5 + sum(each["value"] for each in case["elements"] if each["name"] == "J")
    energy = inertia * run["w"] ** 2 / 2 - 9.81 * np.cos(run["angle.q"])
    np.testing.assert_allclose(energy, case["expected"]["energy"], rtol=1e-5)
    assert_same_poles(system.linearize(at={"angle.q": 0.0}).poles(), case["expected"]["poles_at_rest"])


@having("conserved")
def test_conserved_sums(case):
    run = load(case).compile().simulate(case["expected"]["samples"]["t"], rtol=1e-10, atol=1e-20)
    for names, total in case["expected"]["conserved"].items():
        np.testing.assert_allclose(sum(run[name] for name in names.split(" + ")), total, rtol=1e-9)


@pytest.mark.parametrize("times", [[0, 1000], 1000, [1000]], ids=["ends", "even", "last"])
def test_thermostat_switches_are_located_on_any_grid(times):
    expected = GRAPHS["thermostat"]["expected"]
    events = load(GRAPHS["thermostat"]).compile().simulate(times).events
    assert {event.name for event in events} == {"relay"}
    np.testing.assert_allclose(
        [event.time for event in events], expected["switch_times"], atol=expected["switch_time_atol"]
    )


def test_contradictory_start_is_reported_and_conserves_charge():
    system = load(GRAPHS["parallel_capacitors"]).compile()
    with pytest.warns(bg.ModelWarning, match="C1.*C2"):
        run = system.simulate([0, 1])
    assert (run["C1.q"][0], run["C2.q"][0]) == pytest.approx((0.004, 0.012), rel=1e-12)


def test_equal_sources_still_conflict():
    case = GRAPHS["source_conflict"]
    case = case | {"elements": [each | {"value": 5.0} if each["kind"] == "Se" else each for each in case["elements"]]}
    with pytest.raises(bg.ModelError, match="'U1' and 'U2' both set the effort at 'n'"):
        load(case).compile()


def test_improper_response_is_refused_unless_the_derivative_is_an_input():
    with pytest.raises(bg.ModelError, match=r"improper.*der\(U\)"):
        load(GRAPHS["source_on_capacitor"]).compile().linearize(inputs=["U"], outputs=["i"])


def test_flow_reverses_at_the_right_time_in_a_nonlinear_loop():
    case = GRAPHS["nonlinear_loop"]
    crossing = case["expected"]["f1_zero_crossing"]
    before, after = load(case).compile().simulate([crossing - 1e-5, crossing + 1e-5])["f1"]
    assert before < 0 < after


def test_short_pulse_reaches_its_peak():
    case = GRAPHS["short_pulse"]
    assert load(case).compile().simulate([3.3001])["v"][0] == pytest.approx(case["expected"]["peak"], rel=1e-6)
