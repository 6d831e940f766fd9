"""The structural benchmarks, against the results of the Fault Diagnosis Toolbox (Frisk, Krysander and Jung, 2017)."""

import numpy as np
import pytest
from diagnosis_plants import TABLES, benchmark

import bondgraph as bg
from bondgraph import supervision

CASES = TABLES["benchmarks"]


def ours(faults):
    return frozenset({"f_PI": "PI.drift", "f_relay": "relay.stuck_on"}.get(each, f"plant.{each}") for each in faults)


@pytest.mark.parametrize("name", CASES)
def test_redundancy_classes_and_sensor_sets(name):
    case, (model, options) = CASES[name], benchmark(name)
    design, candidates = supervision.analyze(model, **options), case["model"]["candidate_sensors"]
    assert (design.redundancy, design.detectable, design.unrealised) == (
        case["redundancy"],
        ours(case["detectable"]),
        [],
    )
    assert set(design.classes) == set(map(ours, case["isolability_classes"]))
    assert set(design.place_sensors(ours(candidates))) == set(map(ours, case["minimal_sensor_sets"]))
    for variable in candidates:
        model.add(f"added_{variable}", bg.Sensor(f"plant.{variable}"))
    richer = supervision.analyze(model, **options | {"faults": design.signatures.index})
    assert set(richer.classes) == set(map(ours, case["classes_with_all_candidates"]))


def test_cheapest_set_comes_first():
    design = supervision.analyze(benchmark("sensor_placement_example")[0])
    sets = design.place_sensors(
        ours(["x1", "x2", "x3", "x4", "x5"]), costs={"plant.x1": 5, "plant.x3": 3, "plant.x2": 2}
    )
    assert sets == [ours(each.split()) for each in ("x2 x4", "x3 x4", "x2 x3", "x1 x4", "x1 x3")]
    with pytest.raises(bg.ModelError, match="'plant.x6' has a cost but is no candidate"):
        design.place_sensors(["plant.x1"], costs={"plant.x6": 1})


def test_closed_loop_has_9_classes_by_junctions_and_11_at_best():
    model, options = benchmark("two_tank_closed_loop")
    junction = supervision.analyze(model, **options, arrs="junction")
    assert (len(junction.arrs), len(junction.classes), len(supervision.analyze(model, **options).classes)) == (5, 9, 11)
    moved = junction.signatures.rename(columns={name: each.origin for name, each in junction.arrs.items()})
    assert not moved.loc[list(ours(["f_my1", "f_my2"])), ["PI.integrator", "relay"]].any().any()
    both = "f_Vb f_my1 f_my2 f_mUb"
    columns = [f"f_leak1 f_mQp {both}", f"f_leak2 f_Vo {both}", "f_mUp f_PI", "f_mQp f_mUp f_pump", "f_mUb f_relay"]
    expected = {ours(each.split()) for each in columns}
    assert {frozenset(moved.index[column == 1]) for _, column in moved.items()} == expected


def test_closed_loop_with_its_valve_shut():
    model, options = benchmark("two_tank_closed_loop")
    design = supervision.analyze(model, **options | {"unknown": []}, arrs="junction")
    shut = design.signatures_in({"relay": 0}).rename(columns={name: each.origin for name, each in design.arrs.items()})
    assert shut.loc[["plant.f_my1", "plant.f_my2"], ["plant.h1", "plant.h2"]].to_numpy().tolist() == [[1, 0], [0, 1]]


@pytest.mark.parametrize(("name", "size"), [("three_tank", 0.1), ("two_tank_closed_loop", 1e-5)])
def test_every_arr_is_zero_on_data_until_a_fault_of_its_signature(name, size):
    model, options = benchmark(name)
    system, design = model.compile(), supervision.analyze(model, **options)
    times = np.linspace(0, 4, 4001)
    logs = {
        fault: system.simulate(times, faults=[bg.Fault(fault, size=size, start=2)], rtol=1e-12).log()
        for fault in design.detectable - {"relay.stuck_on"}
    }
    moved = {fault: design.residuals(log, window=0.06).abs() for fault, log in logs.items()}
    scale = np.max([each.loc[2.1:].max() for each in moved.values()], axis=0)
    for fault, each in moved.items():
        inside = design.signatures.loc[fault] == 1
        assert (each.loc[:1.9].max() <= 1e-3 * scale).all()
        # The rest holds the relay's switch, whose time the samples do not tell.
        assert (each.loc[2.1:].quantile(0.9) <= 1e-3 * scale)[~inside].all(), fault
        assert (each.max() > 1e-2 * scale)[inside].any(), fault
