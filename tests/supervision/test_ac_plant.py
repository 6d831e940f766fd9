"""The plant of Khaled (2007), against the ARRs, signatures and responses that its own equations give."""

import numpy as np
import pytest
import sympy
from diagnosis_plants import TABLES, signal

import bondgraph as bg
from bondgraph import supervision
from bondgraph.models import ac_plant

CASE = TABLES["ac_plant"]
FAULTS, NOISE, TIMES = CASE["faults"], CASE["noise"], np.arange(6001) * 0.1
ORIGINS = {
    "r1": "pump.resistance",
    "r2": "tank1.mass_balance",
    "r3": "reactor.mass_balance",
    "r4": "reactor.species_A_balance",
    "r5": "V1.resistance",
    "r6": "tank2.mass_balance",
    "r7": "V2.resistance",
    "r8": "reactor.heat_balance",
    "r9": "reactor.species_C_balance",
    "r10": "tank1.heat_balance",
    "r11": "PI.integrator",
    "r12": "relay1",
    "r13": "relay2",
}
ADDED = {"F3": "V3.flow", "PE": "drain.sink.e", "T2": "tank2.temperature"}


@pytest.fixture(scope="module")
def system():
    return ac_plant.build().compile()


@pytest.fixture(scope="module")
def design(system):
    return supervision.analyze(system, faults=FAULTS, arrs="junction")


@pytest.fixture(scope="module")
def ours(design):
    """Our name for each ARR of the table."""
    names = {each.origin: name for name, each in design.arrs.items()}
    return {key: names[origin] for key, origin in ORIGINS.items()}


@pytest.fixture(scope="module")
def healthy(system):
    return system.simulate(TIMES)


@pytest.fixture(scope="module")
def monitor(system, healthy):
    return supervision.analyze(system).monitor(healthy=healthy.log(NOISE, seed=0))


@pytest.fixture(scope="module", params=FAULTS)
def faulty(request, system):
    fault = bg.Fault(request.param, size=FAULTS[request.param]["size"], start=300)
    return fault, exact_log(system, fault)


def exact_log(system, fault):
    """It also has a sample on each side of each switch, since the others do not tell when that came."""
    switches = np.array([each.time for each in system.simulate([600], faults=[fault]).events if each.time > 0])
    return system.simulate(np.union1d(TIMES, [*(switches - 1e-3), *(switches + 1e-3)]), faults=[fault]).log()


def mean(residuals):
    return residuals.loc[TIMES[4000:]].mean()


def textbook(y):
    """The 13 ARRs for forward flow, in terms of the signals in `y`."""

    def sq(x):
        return x / (x**2 + 1) ** sympy.Rational(1, 4)

    def der(x):
        return x.diff(bg.t)

    def switch(u, level, low, high):
        return u * sympy.Heaviside(level - high) - (1 - u) * sympy.Heaviside(low - level)

    F0, F1, F2, L1, LR, L2, T1, TR, CA, CC, u0, u1, u2 = y.values()
    V, e, cp = 0.25 * LR, 2 - L1, 4180
    J = 1.5e6 * sympy.exp(-5e4 / (8.314462618 * TR)) * CA * V
    return {
        "r1": F0 - (5 * u0 - 2e-5 * 9810 * L1),
        "r2": F0 - F1 - 500 * der(L1),
        "r3": F1 - F2 - 1000 * der(V),
        "r4": (F1 * 2000 - F2 * CA) / 1000 - J - der(V * CA),
        "r5": F1 - u1 * 0.035 * sq(9810 * (L1 - LR)),
        "r6": F2 - 0.015 * sq(9810 * L2) - 400 * der(L2),
        "r7": F2 - u2 * 0.025 * sq(9810 * (LR - L2)),
        "r8": cp * (F1 * T1 - F2 * TR) + 6e4 * J - 1000 * cp * der(V * TR),
        "r9": J - F2 * CC / 1000 - der(V * CC),
        "r10": cp * (F0 * 298.15 - F1 * T1) - 500 * cp * der(L1 * T1),
        "r11": 0.02 * e + 2 * der(e) - der(u0),
        "r12": switch(u1, LR, 1.15, 1.25),
        "r13": switch(u2, L2, 0.45, 0.55),
    }


@pytest.mark.parametrize("seed", range(3))
def test_the_13_arrs_are_those_of_the_textbook(system, design, ours, seed):
    draw = np.random.default_rng(seed)
    usual = {"F0": 1.5, "F1": 3, "F2": 2, "L1": 2, "LR": 1 + 0.2 * seed, "L2": 0.7 - 0.2 * seed, "T1": 295, "TR": 317}
    y = {
        name: size * (1 + 0.01 * draw.normal() * bg.t)
        for name, size in (usual | {"CA": 500, "CC": 1500, "PI": 0.3}).items()
    }
    y |= {"relay1": sympy.Integer(seed > 0), "relay2": sympy.Integer(seed < 2)}
    values = {signal(name): each for name, each in (y | system.inputs).items()}
    values |= {sympy.Symbol(name, real=True): each for name, each in system.parameters.items()}
    assert len(design.arrs) == design.redundancy == 13
    for key, expected in textbook(y).items():
        found = design.arrs[ours[key]].substituted({k: sympy.sympify(v) for k, v in values.items()}).expr.doit()
        assert float(found.subs(bg.t, 1)) == pytest.approx(float(expected.subs(bg.t, 1)), rel=1e-8), key


def test_the_26_signatures(design, ours):
    found = {fault: {key for key, name in ours.items() if row[name]} for fault, row in design.signatures.iterrows()}
    assert found == {fault: set(each["signature"]) for fault, each in FAULTS.items()}


def between_switches(log):
    switched = log[["relay1", "relay2"]].diff().abs().sum(axis=1)
    return switched.rolling(11, center=True, min_periods=1).sum() == 0


def test_healthy_residuals_vanish_between_switches(design, ours, healthy):
    log = healthy.log()
    largest = design.residuals(log)[between_switches(log)].abs().max(skipna=False)
    assert {key: largest[name] < 1e-4 * CASE["scales"][key] for key, name in ours.items()} == dict.fromkeys(ours, True)


def test_mean_responses_and_silence_outside_the_signature(design, ours, faulty):
    fault, log = faulty
    whole = design.residuals(log.loc[390:])
    residuals, means = whole.loc[400:599], mean(whole)
    quiet = between_switches(log)
    for key, name in ours.items():
        scale = CASE["scales"][key]
        if key in FAULTS[fault.mode]["signature"]:
            expected = FAULTS[fault.mode]["mean"].get(key, 0.0)
            assert means[name] == pytest.approx(expected, rel=0.01, abs=1e-3 * scale), key
        else:
            assert residuals.loc[quiet, name].abs().max() < 1e-3 * scale, key


def test_fault_is_detected_named_and_sized_on_noisy_data(monitor, faulty):
    fault, log = faulty
    log, draw = log.loc[TIMES].copy(), np.random.default_rng(1)
    for name, deviation in NOISE.items():
        log[name] += draw.normal(0, deviation, len(log))
    report = monitor.run(log)
    assert 300 <= report.detected_at < 360
    assert report.candidates[0] == fault.mode
    estimate = report.estimates[fault.mode]
    assert estimate.size == pytest.approx(fault.size, rel=0.1)
    assert estimate.onset_interval[0] - 1 <= 300 <= estimate.onset_interval[1] + 1


def test_no_false_alarm_on_noisy_data(monitor, healthy):
    assert [monitor.run(healthy.log(NOISE, seed)).detected_at for seed in range(1, 11)] == [None] * 10


def test_heat_balances_shed_the_noise_of_a_datum_at_zero_kelvin(monitor, healthy, ours):
    thresholds = monitor.run(healthy.log(NOISE, seed=1)).thresholds.median()
    assert thresholds[ours["r8"]] < 7e3
    assert thresholds[ours["r10"]] < 1.7e4


@pytest.mark.parametrize("name", CASE["Mb_Ib"])
def test_monitorability_of_each_specification(system, name):
    table = supervision.analyze(system, faults=CASE["specifications"][name], arrs="junction").monitorability
    assert table.to_dict("list") == CASE["Mb_Ib"][name]


@pytest.mark.parametrize("arrs", ["junction", "best"])
@pytest.mark.parametrize("case", CASE["structures"], ids=lambda each: "+".join([each["specification"], *each["add"]]))
def test_groups_with_sensors_added_or_taken_away(case, arrs):
    model = ac_plant.build()
    for name in case["add"]:
        model.add(name, bg.Sensor(ADDED[name]))
    design = supervision.analyze(
        model, faults=CASE["specifications"][case["specification"]], unknown=case["remove"], arrs=arrs
    )
    expected = set(map(frozenset, case["not_isolable"]))
    if arrs == "best":  # kinetics, TR and CA come apart, and without F0 the feed's heat tells a weak pump from a leak
        expected = {group for group in expected if group.isdisjoint(["TR.bias", "pump.wear"])}
    else:
        assert len(design.arrs) == case["n_arr"]
    assert {group for group in design.classes if len(group) > 1} == expected


@pytest.mark.parametrize("arrs", ["junction", "best"])
@pytest.mark.parametrize(("name", "expected"), CASE["added_sensors"].items())
def test_minimal_sensor_sets(system, name, expected, arrs):
    design = supervision.analyze(system, faults=CASE["specifications"][name], arrs=arrs)
    assert design.place_sensors(ADDED.values()) == [{ADDED[each] for each in chosen} for chosen in expected]


def test_sums_from_which_the_reaction_rate_cancels(system, design, ours):
    sums = {"r4+r9": "{r4} + {r9}", "r8+dH*r9": "{r8} + reactor.main.enthalpy*{r9}"}
    combined = design.combine({name: text.format(**ours) for name, text in sums.items()})
    assert "TR" not in combined.arrs["r4+r9"].signals
    assert len(design.arrs) == 13
    for mode, means in CASE["combined"].items():
        assert {mode} in combined.classes
        assert combined.signatures.loc[mode, list(sums)].tolist() == [int(means[name] != 0) for name in sums]
        found = mean(combined.residuals(exact_log(system, bg.Fault(mode, size=FAULTS[mode]["size"], start=300))))
        assert found["r4+r9"] == pytest.approx(means["r4+r9"], rel=0.01, abs=1e-3)
        assert found["r8+dH*r9"] == pytest.approx(means["r8+dH*r9"], rel=0.01, abs=100)


def test_signatures_with_a_valve_shut_a_flow_reversed_or_the_pump_at_its_limit(design, ours):
    usual, shut = design.signatures, design.signatures_in({"relay1": 0})
    assert not shut.loc["V1.blockage"].any()
    assert not shut.loc[["L1.bias", "LR.bias"], ours["r5"]].any()
    assert shut.loc["F1.bias", ours["r5"]]
    backwards = design.signatures_in({"F1": -1.0})
    assert (usual.loc["TR.bias", ours["r10"]], backwards.loc["TR.bias", ours["r10"]]) == (0, 1)
    assert not design.signatures_in({"F2": -1.0})[ours["r8"]].any()
    assert not design.signatures_in({"PI": 1}).loc["PI.drift"].any()


@pytest.mark.parametrize(
    "pair", [("tank1.leak", "V2.blockage"), ("L1.bias", "TR.bias"), ("F1.bias", "reactor.heat_loss")]
)
def test_two_faults_are_named_and_sized_together(system, monitor, pair):
    faults = [bg.Fault(mode, size=FAULTS[mode]["size"], start=start) for mode, start in zip(pair, (250, 380))]
    report = monitor.run(system.simulate(TIMES, faults=faults).log(NOISE, seed=2))
    assert (report.explanations[0], tuple(report.candidates[:2])) == (pair, pair)
    for fault in faults:
        assert report.estimates[fault.mode].size == pytest.approx(fault.size, rel=0.02)
        assert report.estimates[fault.mode].onset == pytest.approx(fault.start, abs=2)


def test_samples_too_coarse_for_the_relays_keep_useful_thresholds(system):
    """The valve is open for about five samples at a time."""
    times = np.arange(0, 3000, 5)
    monitor = supervision.analyze(system, arrs="junction").monitor(healthy=system.simulate(times).log(NOISE, seed=0))
    assert monitor.run(system.simulate(times, inputs={"PI.setpoint": 1.8}).log(NOISE, seed=1)).detected_at is None
    for mode in ("tank1.leak", "V1.blockage", "relay2.stuck_on"):
        fault = bg.Fault(mode, size=FAULTS[mode]["size"], start=1201)
        report = monitor.run(system.simulate(times[:400], faults=[fault]).log(NOISE, seed=2))
        assert 1200 < report.detected_at < 1400
        assert report.candidates[0] == mode
