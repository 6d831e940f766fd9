"""Availability control of the tubular reactor, against runs of its equations by an independent integrator."""

import contextlib
from functools import cache

import numpy as np
import pytest
from tubes import CASES, PROBED, TOLERANCE, data, form, fraction, jackets, rig, settings, steady

import bondgraph as bg
from bondgraph.controllers import Availability, AvailabilityController
from bondgraph.models import tubular_reactor

USUAL = {"set": "H", "changes": {}}
BELOW_ZERO = ("P_law4", "H_dist_law3_unmeasured")


def enthalpy_errors(cell):
    formation = -9.15e6 * tubular_reactor.MOLAR_MASS * cell.amount["B"]
    return [(cell.enthalpy + formation) / cell.volume / 1e8, *tubular_reactor.errors(cell)[1:]]


@cache
def loop(law, zones, films=False, by_enthalpy=False):
    """One compiled loop serves every set of parameters, target, gain and limit."""
    case = {"set": "H", "changes": {"film": {}} if films else {}}
    plant, model = tubular_reactor.open_loop(**form(case, zones)), rig(*form(case, zones).values())[1]
    target = steady(case, 370.0, zones)
    if not law:
        plant.add("control", Availability(model=model, target=target))
        return plant.compile()
    control = AvailabilityController(
        model=model,
        target=target,
        manipulated="tube.jacket",
        gain=1.0,
        reduced=law > 2,
        errors=enthalpy_errors if by_enthalpy else tubular_reactor.errors if law % 2 else None,
        schedule="flat + (1 - flat)*(exp(-x/2) + (1 - exp(-x/2))*min(v*t, 1))",
        constants={"flat": 0, "v": 0.005},
        average=law < 5,
        inputs={"feed.temperature": plant.add("feed_reading", bg.Input(330.0, unit="K"))},
        **({"low": -1e9, "high": 1e9} if law == 1 else {}),
    )
    plant.add("control", control)
    for name in control.manipulated:
        plant.connect(control.output[name], plant[name])
    return plant.compile()


def simulate(case, times=None, **more):
    p = CASES["run_defaults"] | case["inputs"]
    law, cells = p["law"], p["n"]
    zones = p.get("zones", None if law in (0, 5) else cells)
    system = loop(law, zones, "film" in case["changes"], "h_s" in p)
    start, target = (
        steady(case, p["Tj_start"]),
        steady(case, p["Tj_target"], None if np.ndim(p["Tj_target"]) == 0 else cells),
    )
    values = settings(case) | more
    values |= {f"control.model.{k}": v for k, v in settings(case).items() if f"control.model.{k}" in system.parameters}
    values |= {
        k: target[k.removeprefix("control.target.")] for k in system.parameters if k.startswith("control.target.")
    }
    if p["dT_in"]:
        values["feed.temperature"] = 330 + p["dT_in"]
    if law:
        values |= {"control.gain": p["delta"], "control.flat": float(not p["schedule"]), "control.v": data(case)["v"]}
        values |= {"feed_reading": 330 + p["dT_in"] * p["measured"]}
        values |= dict(zip(("control.low", "control.high"), p.get("limits", ())))
    times = np.arange(p["t_end"] + 1.0) if times is None else times
    return system.simulate(times, parameters=values, initial=start), target


def temperature_error(run, target):
    return np.abs(run.profile("tube.temperature").to_numpy() - target.profile("tube.temperature").to_numpy()).max(
        axis=1
    )


def approx_jacket(values):
    outside = np.any((np.array(values) < 200) | (np.array(values) > 2000))
    return pytest.approx(values, abs=TOLERANCE["run_Tj_K"], rel=TOLERANCE["run_Tj_rel_outside_200_to_2000_K"] * outside)


@pytest.mark.parametrize("name", CASES["runs"])
def test_run_matches_its_reference(name):
    case = CASES["runs"][name]
    with pytest.warns(bg.ModelWarning, match="0 K or below") if name in BELOW_ZERO else contextlib.nullcontext():
        run, target = simulate(case)
    expected, kelvin, share = case["expected"], TOLERANCE["run_T_K"], TOLERANCE["run_theta_abs"]
    rows, whole, reduced = expected["t"], run["control.availability"], run["control.reduced_availability"]
    floor = 1e-6 * max(expected["A"][0], 1)
    assert whole[rows] == pytest.approx(expected["A"], rel=0.01, abs=floor)
    assert reduced[rows] == pytest.approx(expected["A_r"], rel=0.01, abs=floor)
    assert run.profile("tube.temperature").iloc[rows, PROBED].to_numpy() == pytest.approx(
        np.array(expected["T"]), abs=kelvin
    )
    assert fraction(run, "B", case)[rows][:, PROBED] == pytest.approx(np.array(expected["theta_B"]), abs=share)
    error = temperature_error(run, target)
    assert error[rows] == pytest.approx(expected["max_err_T"], abs=kelvin)
    off = np.abs(fraction(run, "A", case) - fraction(target, "A", case)).max(axis=1)
    assert off[rows] == pytest.approx(expected["max_err_theta"], abs=share)

    jacket = run.profile("tube.jacket_temperature").to_numpy()
    found = [jacket.min(), jacket.max(), *jacket[rows][:, PROBED].ravel()]
    assert found == list(map(approx_jacket, [expected["Tj_min"], expected["Tj_max"], *np.ravel(expected["Tj"])]))
    if "dT_in" in case["inputs"]:
        assert name != "H_dist_law3_measured" or error.max() < 1e-6
        return
    settled = np.flatnonzero(error >= 0.05 * error[0])[-1] + 1
    assert settled == pytest.approx(expected["t5"] or len(error), abs=TOLERANCE["t5_s"])
    rise = (whole - np.minimum.accumulate(whole)).max() / whole[0]
    assert rise == pytest.approx(expected["largest_rise_of_A_over_A0"], rel=0.01, abs=1e-6)


@pytest.mark.parametrize(
    ("name", "measure", "share"), [("H_law2", "availability", 0.01), ("H_law4", "reduced_availability", 1e-4)]
)
def test_exponential_laws_decay_in_closed_form_cell_by_cell(name, measure, share):
    case = CASES["runs"][name]
    table = simulate(case)[0].profile(f"control.tube.{measure}")
    t, weight = table.index.to_numpy()[:, None], np.exp(-table.columns.to_numpy() / 2)
    exact = table.iloc[0].to_numpy() * np.exp(-0.08 * (weight * t + (1 - weight) * 0.005 * t**2 / 2))
    assert exact.sum(axis=1)[case["expected"]["t"]] == pytest.approx(case["expected"]["closed_form"], rel=1e-6)
    assert table.sum(axis=1).to_numpy() == pytest.approx(exact.sum(axis=1), rel=share)
    assert table.to_numpy()[:101] == pytest.approx(exact[:101], rel=share)


def test_uniform_jacket_breaks_down_without_regularisation():
    case = CASES["law5_singularity"]
    case = case | {"inputs": case["inputs"] | {"law": 5}}
    with pytest.raises(bg.SolverError, match="Give it a regularization") as caught:
        simulate(case, [case["expected"]["t"], 13], **{"control.regularization": 0})
    assert caught.value.time == pytest.approx(case["expected"]["t"], abs=1e-3)
    error = temperature_error(caught.value.result, steady(USUAL, 370.0))
    assert error == pytest.approx([case["expected"]["max_err_T"]], abs=TOLERANCE["run_T_K"])


def test_bundled_model_is_the_standard_run_under_the_reduced_law():
    expected = CASES["runs"]["H_law4"]["expected"]
    run = tubular_reactor.build().compile().simulate(expected["t"])
    assert run["Ar"] == pytest.approx(expected["A_r"], rel=1e-4)
    assert run["A"] == pytest.approx(expected["A"], rel=1e-4)


def test_bundled_model_takes_other_controls():
    opened = tubular_reactor.build(control=None, cells=10, target=360).compile()
    assert jackets(opened) == ["tube.jacket.temperature"]
    assert opened.simulate([2000])["A"] == pytest.approx([0], abs=1e-6)
    with pytest.raises(bg.ModelError, match="Did you mean 'whole'"):
        tubular_reactor.build(control="hole")


def test_target_that_the_zones_cannot_hold_is_warned_of():
    with pytest.warns(bg.ModelWarning, match="no steady state of its model.*An offset will remain"):
        AvailabilityController(
            model=rig(5, False, False)[1], target=steady(USUAL, [360, 380], 100), manipulated="tube.jacket", gain=0.08
        )
