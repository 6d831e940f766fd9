"""The two bundled process plants against their tabulated runs."""

import numpy as np
import pytest
from netlist import TRANSPORT

import bondgraph as bg
from bondgraph.models import abc_plant, ac_plant

VESSELS = ("TA", "TB", "R", "T3")


class Meter(bg.Component):
    flow = bg.SignalInput(None, "what is summed")
    output = bg.State(None, "its integral", default=0.0)

    def build(self):
        self.equation("der(output) = flow")


@pytest.fixture(scope="module")
def abc():
    """The plant, with meters on all that crosses its boundary."""
    plant = abc_plant.build()
    plant.add("backwards", Meter(flow=plant.formula("-min(f, 0)", f=plant["V1"].flow)))
    for name in ("PA", "PB", "V4"):
        flow, side = plant[name].flow, {"PA": "TA", "PB": "TB", "V4": "T3"}[name]
        tank, sign = plant[side], -1 if name == "V4" else 1
        outside = {"PA": (293.15, 2000, 0), "PB": (313.15, 0, 2000), "V4": (293.15, 0, 0)}[name]
        inside = (tank.temperature, *(tank.concentration[each] + tank.concentration["C"] for each in "AB"))
        for label, far, near in zip(("heat", "A", "B"), outside, inside):
            law = "max(f, 0)*(far - datum) + min(f, 0)*(near - datum)"
            carried = plant.formula(law, f=sign * flow, far=far, near=near, datum=298.15 * (label == "heat"))
            rubbed = plant[name].heat_flow if label == "heat" and sign > 0 else 0
            plant.add(f"{name}_{label}", Meter(flow=carried * (4180 if label == "heat" else 1e-3) + rubbed))
        plant.add(f"{name}_mass", Meter(flow=sign * flow))
    return plant.compile()


def switch_times(run, name):
    return [event.time for event in run.events if event.name == name and event.time > 0]


@pytest.mark.parametrize("scenario", ["startup", "trip_A", "blackout"])
def test_abc_plant_follows_its_scenarios_and_conserves(abc, scenario):
    case, within = TRANSPORT[scenario], TRANSPORT["abc_tolerance"]
    expected, times = case["expected"], np.arange(case["times"][-1] + 1.0)
    trips = [
        bg.Fault(f"P{'AB'[k]}.power_loss", size=1, start=case["window"][0], end=case["window"][1]) for k in case["off"]
    ]
    run = abc.simulate(times, faults=trips)

    def at(name):
        return run[name][case["times"]]

    for vessel in VESSELS:
        np.testing.assert_allclose(at(f"{vessel}.level"), expected[f"L_{vessel}"], atol=within["level"], rtol=0)
    filled = [each is not None for each in expected["T_R"]]
    for vessel in ("R", "TA"):
        wanted = [each for each in expected[f"T_{vessel}"] if each is not None]
        np.testing.assert_allclose(at(f"{vessel}.temperature")[filled], wanted, atol=within["T"], rtol=0)
    amounts = {"rtol": within["amounts_rel"], "atol": within["amounts_abs"]}
    np.testing.assert_allclose(np.transpose([at(f"R.amount.{each}") for each in "ABC"]), expected["n_R"], **amounts)
    held = np.transpose([at(f"TA.concentration.{each}") for each in "ABC"])[filled]
    np.testing.assert_allclose(held, [each for each in expected["C_TA"] if each], **amounts)
    np.testing.assert_allclose(at("backwards"), expected["reverse_mass_V1"], **amounts)
    for valve in ("V1", "V2", "V3"):
        found, wanted = switch_times(run, f"relay_{valve}"), expected[f"switches_{valve}"]
        assert len(found) == wanted["count"]
        assert [*found[:4], found[-1]] == pytest.approx([*wanted["first"], wanted["last"]], abs=within["switch_time"])

    def inventory(*names):
        return sum(run[f"{vessel}.{name}"] for vessel in VESSELS for name in names)

    assert min(run[f"{vessel}.mass"].min() for vessel in VESSELS) > -1e-6
    assert np.isfinite(run.to_pandas().to_numpy()).all()
    if "t_inventory_below_1kg" in expected:
        emptied = times[np.argmax(inventory("mass") < 1)]
        assert emptied == pytest.approx(expected["t_inventory_below_1kg"], abs=within["t_inventory"])
    stored = {"mass": ["mass"], "heat": ["enthalpy"], "A": ["amount.A", "amount.C"], "B": ["amount.B", "amount.C"]}
    for label, names in stored.items():
        crossed, content = sum(run[f"{name}_{label}"] for name in ("PA", "PB", "V4")), inventory(*names)
        np.testing.assert_allclose(content - content[0], crossed, atol=1e-6 * np.abs(content).max(), rtol=0)


def test_ac_plant_follows_its_healthy_run():
    within, expected = TRANSPORT["ac_plant"].values()
    system = ac_plant.build().compile()
    run = system.simulate(expected["t"])
    for names, bounds in (
        (("L1", "LR", "L2"), {"abs": within["level"]}),
        (("T1", "TR"), {"abs": within["T"]}),
        (("CA", "CC"), {"rel": within["C_rel"]}),
    ):
        for name in names:
            assert run[name] == pytest.approx(expected[name], **bounds)
    assert run["PI"] == pytest.approx(expected["u0"], abs=within["u0"])
    for number in "12":
        found, wanted = switch_times(run, f"relay{number}"), expected[f"switches_u{number}"]
        assert len(found) == wanted["count"]
        assert [*found[:4], found[-1]] == pytest.approx([*wanted["first"], wanted["last"]], abs=within["switch_time"])
    assert [name for name in system.states if "amount" in name] == ["reactor.amount.A", "reactor.amount.C"]
