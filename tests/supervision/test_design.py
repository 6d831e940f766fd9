"""ARRs and signatures, from the graph alone."""

import random

import numpy as np
import pytest
import sympy
from diagnosis_plants import signal
from netlist import GRAPHS, PLANTS, graph, load

import bondgraph as bg
from bondgraph import supervision
from bondgraph.library import Drain, FlowSource, Pump, Tank, Valve
from bondgraph.models import heater, reactor_plant, two_tanks

CASE = PLANTS["tank_arr"]
FAULTS = {
    "pump": ("pump.loss", 0.2),
    "tank": ("tank.leak", 0.002),
    "valve": ("valve.blockage", 0.3),
    "PI": ("PI.bias", 500),
    "FI": ("FI.bias", 0.1),
}


def one_tank(sensors=("PI", "FI")):
    model = graph(
        "pump tank valve drain",
        pump=FlowSource(flow=1.0),
        tank=Tank(area=0.1, level=2500 / 9810),
        valve=Valve(cd=0.01),
        drain=Drain(),
    )
    for name in sensors:
        model.add(name, bg.Sensor(model["valve.flow" if name == "FI" else "tank.pressure"]))
    return model


def test_one_tank_gives_the_two_textbook_arrs():
    first, second = supervision.analyze(one_tank(), arrs="junction").arrs.values()
    area, cd = sympy.symbols("tank.area valve.cd", real=True)
    difference = first.expr - (signal("pump.flow") - signal("FI") - area / 9.81 * signal("PI").diff(bg.t))
    assert abs(difference.subs({signal("PI"): bg.t, area: 1}).doit()) < 1e-15
    values = {signal("PI"): 4900, signal("FI"): 2, signal("valve.opening"): 1, signal("drain.pressure"): 0, cd: 0.01}
    assert float(second.expr.subs(values)) == pytest.approx(2 - 0.01 * 70, rel=1e-7)
    assert (first.origin, second.origin) == ("tank.mass_balance", "valve.resistance")


@pytest.mark.parametrize("by_mode", [True, False])
def test_one_tank_signatures_by_mode_or_by_component(by_mode):
    names = {key: mode if by_mode else key for key, (mode, _) in FAULTS.items()}
    design = supervision.analyze(one_tank(), faults=names.values(), arrs="junction")
    assert {key: list(design.signatures.loc[name]) for key, name in names.items()} == CASE["signatures"]
    assert set(design.classes) == {
        frozenset(names[key] for key in group) for group in (["pump", "tank"], ["valve"], ["PI", "FI"])
    }
    assert (design.redundancy, design.detectable) == (2, set(names.values()))


@pytest.mark.parametrize("fault", CASE["expected"]["residuals"])
def test_one_tank_residual_table(fault):
    model = one_tank()
    faults = [bg.Fault(FAULTS[fault][0], size=FAULTS[fault][1], start=100)] if fault in FAULTS else []
    log = model.compile().simulate(np.arange(0, 200.1, 0.5), faults=faults).log()
    residuals = supervision.analyze(model, arrs="junction").residuals(log)
    np.testing.assert_allclose(residuals.loc[150.0], CASE["expected"]["residuals"][fault], atol=CASE["residual_atol"])
    assert residuals.loc[:90].abs().max().max() < CASE["residual_atol"]


def test_one_tank_pressures():
    np.testing.assert_allclose(
        one_tank().compile().simulate(CASE["expected"]["t"])["PI"], CASE["expected"]["P"], rtol=CASE["rtol"]
    )


def test_second_pressure_sensor_adds_their_difference_and_isolates_both_sensors():
    design = supervision.analyze(one_tank(("PI", "FI", "PI2")), arrs="junction")
    assert signal("PI2") - signal("PI") in [each.expr for each in design.arrs.values()]
    assert {frozenset(["PI.bias"]), frozenset(["FI.bias"])} <= set(design.classes)


def test_one_sensor_gives_one_arr_and_none_gives_no_monitor():
    assert len(supervision.analyze(one_tank(("PI",))).arrs) == 1
    design = supervision.analyze(one_tank(()))
    assert (design.redundancy, design.arrs, design.detectable, design.unmonitored) == (0, {}, set(), ["tank.mass"])
    assert design.place_sensors(["tank.level", "valve.flow"]) == [{"tank.level", "valve.flow"}]
    with pytest.raises(bg.ModelError, match="no redundancy.*'tank.mass'. Add a sensor on .*'tank.level'"):
        design.monitor(healthy=one_tank(()).compile().simulate(100).log())


def test_further_arrs_split_classes_that_the_junction_arrs_cannot():
    junction, best = (supervision.analyze(two_tanks.build(), arrs=arrs) for arrs in ("junction", "best"))
    assert frozenset(["pipe.blockage", "L1.bias", "L2.bias"]) in junction.classes
    assert {frozenset([name]) for name in ("pipe.blockage", "L1.bias", "L2.bias")} <= set(best.classes)
    assert list(best.arrs.items())[:2] == list(junction.arrs.items())


def test_unknown_input_costs_an_arr_and_the_faults_that_hide_behind_it():
    design = supervision.analyze(two_tanks.build(), unknown=["pump.flow"])
    assert (design.redundancy, len(design.arrs)) == (1, 1)
    assert design.detectable.isdisjoint(["pump.loss", "upper.leak"])


def test_sensor_that_separates_a_leak_from_a_weak_pump():
    plant = two_tanks.build()
    design = supervision.analyze(plant, faults=["pump.loss", "upper.leak", "pipe.blockage"])
    assert design.place_sensors([plant["pump"].delivered, "pipe.flow", "outlet.flow"]) == [{"pump.delivered"}]


@pytest.mark.parametrize(
    "name", ["dc_motor", "quarter_car", "resistor_bridge", "gear", "junction_loop", "source_on_capacitor"]
)
def test_bare_graphs_have_an_arr_per_detector_that_vanishes(name):
    model = load(GRAPHS[name])
    system, design = model.compile(), supervision.analyze(model, arrs="junction")
    assert len(design.arrs) == design.redundancy == len(system.outputs)
    assert {each["name"] for each in GRAPHS[name]["elements"] if each["kind"] not in "01"} == set(
        design.signatures.index
    )
    log = system.simulate(np.linspace(0, 0.2, 4001), rtol=1e-12).log()
    healthy = design.residuals(log, window=0.004).abs().max()
    spoilt = [
        design.residuals(log.assign(**{each: 1.1 * log[each]}), window=0.004).abs().max() for each in system.outputs
    ]
    assert (healthy < 1e-3 * np.max(spoilt, axis=0)).all()


def test_unmeasured_store_is_eliminated_with_a_second_derivative():
    (relation,) = supervision.analyze(heater.build()).arrs.values()
    assert relation.expr.has(sympy.Derivative(signal("T1"), (bg.t, 2)))
    assert relation.signals == ["Q1", "T1", "room.temperature"]


def test_arr_that_would_need_an_unmeasured_store_in_reverse_flow_is_masked_there():
    first, second = Tank(area=0.1, level=0.8, temperature=330), Tank(area=0.1, level=0.2)
    model = graph(
        "feed a valve b, other b",
        feed=FlowSource(flow=0.2, temperature=300),
        a=first,
        valve=Valve(cd=0.02),
        b=second,
        other=FlowSource(flow=0),
    )
    for name, variable in {"La": first.level, "Lb": second.level, "Ta": first.temperature}.items():
        model.add(name, bg.Sensor(variable))
    design = supervision.analyze(model, arrs="junction")
    (heat,) = [name for name, each in design.arrs.items() if each.origin == "a.heat_balance"]
    run = model.compile().simulate(400, inputs={"other.flow": "step(t - 200)"})
    residual = design.residuals(run.log())[heat]
    assert design.unmonitored == ["b.enthalpy"]
    assert residual[run["valve.flow"] < 0].isna().all()
    assert residual.loc[:190].abs().max(skipna=False) < 100  # of 2e5 W


def random_network(draw):
    """Each tank drains into a later one. Some have no level sensor, and some carry heat."""
    count, thermal = draw.randint(2, 4), draw.random() < 0.4
    warm = [{"temperature": draw.uniform(300, 340)} if thermal else {} for _ in range(count)]
    parts = {f"t{k}": Tank(area=draw.uniform(0.02, 0.05), level=2 - 0.4 * k, **warm[k]) for k in range(count)}
    parts |= {f"v{k}": Valve(cd=draw.uniform(0.004, 0.008) * (1 + k)) for k in range(count)}
    chains = [f"t{k} v{k} {f't{draw.randrange(k + 1, count)}' if k < count - 1 else 'drain'}" for k in range(count)]
    parts |= {f"f{k}": FlowSource(flow=0.3) for k in range(count)}
    model = graph(", ".join(chains + [f"f{k} t{k}" for k in range(count)]), drain=Drain(), **parts)
    for k in range(count):
        offered = {
            "L": (f"t{k}.level", 0.7 if k else 1),
            "F": (f"v{k}.flow", 0.4),
            "T": (f"t{k}.temperature", 0.6 * thermal),
        }
        for letter, (variable, chance) in offered.items():
            if draw.random() < chance:
                model.add(f"{letter}{k}", bg.Sensor(model[variable]))
    return model


@pytest.mark.parametrize("seed", range(10))
def test_healthy_residuals_vanish_and_a_fault_moves_only_its_signature(seed):
    draw = random.Random(seed)
    model = random_network(draw)
    system, design = model.compile(), supervision.analyze(model)
    assert len(supervision.analyze(model, arrs="junction").arrs) == design.redundancy
    times, inputs = np.arange(0, 80, 0.05), {"f0.flow": "0.6 + 0.2*sin(t/5)"}
    log = system.simulate(times, inputs=inputs, rtol=1e-11).log()

    def residuals(log):
        return design.residuals(log, window=0.6).abs().loc[30:79]

    # Each ARR is judged against what a wobble of 1 % in a signal does to it.
    wobble = 1 + 0.01 * np.sin(times)
    scale = np.nanmax([residuals(log.assign(**{name: wobble * log[name]})).max() for name in system.outputs], axis=0)
    healthy = residuals(log).max(skipna=False)
    assert (healthy < 1e-3 * scale).all()
    for fault in draw.sample(system.fault_modes, 4):
        size = {"leak": 1e-3, "back_pressure": 500, "heat_loss": 500, "temperature_shift": 5}.get(
            fault.rpartition(".")[2], 0.05
        )
        faults = [bg.Fault(fault, size=size, start=40)]
        run = system.simulate(times, inputs=inputs, faults=faults, rtol=1e-11)
        assert min(run[f"v{k}.flow"][600:].min() for k in range(len(system.states)) if f"v{k}.flow" in run) > 0
        moved, inside = residuals(run.log()), design.signatures.loc[fault].to_numpy() == 1
        # Samples do not tell when a flow jumped between two of them, so the windows over the onset are left out.
        assert not (moved[abs(moved.index - 40) > 1].max() > 5e-3 * scale)[~inside].any(), fault
        assert not inside.any() or (moved.max() > 10 * healthy)[inside].any(), fault


def test_flow_that_cancels_from_a_sum_of_balances_leaves_its_signature():
    a, b = Tank(area=0.1, level=1), Tank(area=0.1, level=0.5)
    parts = {
        "feed": FlowSource(flow=1),
        "pump": Pump(capacity=1),
        "back": Valve(cd=0.01),
        "out": Valve(cd=0.01),
        "drain": Drain(),
    }
    model = graph("feed a pump b back a, b out drain", a=a, b=b, **parts)
    model.add("La", bg.Sensor(a.level)), model.add("Lb", bg.Sensor(b.level))
    assert frozenset(["pump.wear", "back.blockage"]) in supervision.analyze(model).classes


def test_reactor_plant_has_one_arr_per_sensor_and_a_unique_leak():
    design = supervision.analyze(reactor_plant.build(), arrs="junction")
    assert len(design.arrs) == design.redundancy == 8
    assert frozenset(["reactor.leak"]) in design.classes


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"faults": ["pipe.blokage"]}, "Did you mean 'pipe.blockage'"),
        ({"unknown": ["pump.flw"]}, "Did you mean 'pump.flow'"),
        ({"arrs": "al"}, "'best' or 'junction'"),
    ],
)
def test_mistake_is_named(arguments, message):
    with pytest.raises(bg.ModelError, match=message):
        supervision.analyze(two_tanks.build(), **arguments)


@pytest.mark.parametrize(
    ("sums", "message"),
    [
        ({"sum": "r1 + r9"}, "'r9' is no ARR or parameter"),
        ({"sum": "r1*r2"}, "must be a sum of ARRs"),
        ({"sum": "r1 + 1"}, "must be a sum of ARRs"),
        ({"sum": "r1 + r2 - r3"}, "zero whatever the plant does"),
        ({"r1": "r1 + r2"}, "cannot name a further ARR"),
        (["r1 + r2"], "takes a mapping"),
    ],
)
def test_mistaken_sum_is_named(tanks, sums, message):
    with pytest.raises(bg.ModelError, match=message):
        supervision.analyze(tanks).combine(sums)


def test_users_sum_isolates_in_a_monitor(tanks):
    design = supervision.analyze(tanks, faults=["pipe", "L1"], arrs="junction").combine({"both_tanks": "r1 + r2"})
    assert design.signatures["both_tanks"].to_dict() == {"pipe": 0, "L1": 1}
    assert "\\text{both\\_tanks} &= " in design.latex()
    noise, bias = {"L1": 0.002, "L2": 0.002}, bg.Fault("L1.bias", size=0.1, start=300)
    monitor = design.monitor(healthy=tanks.simulate(600).log(noise, seed=0))
    assert monitor.run(tanks.simulate(600, faults=[bias]).log(noise, seed=1)).candidates == ["L1", "pipe"]


def test_mistaken_mode_is_named(tanks):
    with pytest.raises(bg.ModelError, match="'pipe.flow' is not logged"):
        supervision.analyze(tanks).signatures_in({"pipe.flow": 0})
