"""The desulphurisation unit, open and under its four controllers."""

import numpy as np
import pandas as pd
import pytest
from delay_plants import CASES, held, settling

import bondgraph as bg
from bondgraph.controllers import fit_step, step_test, transfer_function
from bondgraph.models import hds_unit

HDS = CASES["hds"]
CONTROLS = ["pi", "adaptive_pi", "smith", "adaptive_smith"]
USUAL_FEED, MOLAR_VOLUME = HDS["parameters"]["F_ref"], HDS["parameters"]["v_mol"]


@pytest.fixture(scope="module")
def unit():
    return hds_unit.build(control=None).compile()


@pytest.mark.parametrize("case", HDS["open_loop"], ids=lambda case: str(case["flow_ratio"]))
def test_open_loop_has_its_steady_states_and_step_responses(unit, case):
    inputs = {"F": case["flow_ratio"] * USUAL_FEED, "T_in": 623}
    steady = unit.steady_state(inputs=inputs)
    needed = unit.steady_state(inputs=inputs, pinned={"sulphur": 50}, free=["T_in"])["T_in"]
    expected = case["y_at_623"], case["T_out_at_623"], case["T_in_for_50ppm"]
    assert (steady["sulphur"], steady["T_out"], needed) == pytest.approx(expected, abs=0.01)
    log = unit.simulate(np.arange(0, 7201, 30), inputs=inputs | {"T_in": 628}, initial=steady).log()
    assert list(log.loc[case["times"], "sulphur"]) == pytest.approx(case["y_step_623_to_628"], abs=0.01)
    ends = {"input": "T_in", "output": "sulphur"}
    for fit in (fit_step(log, **ends, input_before=623), step_test(unit, **ends, size=5, duration=7200, at=steady)):
        assert (fit.gain, fit.time_constant, fit.delay) == pytest.approx(case["fit_K_tau_delta"], rel=0.03)


def test_transfer_function_agrees_with_a_long_approximant(unit):
    linear = unit.linearize(at=unit.steady_state(), inputs=["T_in"], outputs=["sulphur"], pade=12)
    found, rates = transfer_function(unit, input="T_in", output="sulphur"), [1e-4, 1e-3, 5e-3]
    np.testing.assert_allclose(found.frequency_response(rates), linear.frequency_response(rates)[:, 0, 0], rtol=1e-6)


def test_oil_and_gas_keep_their_shares_in_every_cell(unit):
    run = unit.simulate(np.arange(0, 2000, 100), inputs={"T_in": 640, "F": pd.Series({0: 700, 900: 400})})
    for cell in range(1, 21):
        for pair in (("RSH", "RH"), ("H2", "H2S")):
            share = sum(run[f"reactor.cell{cell}.concentration.{name}"] for name in pair) * MOLAR_VOLUME
            np.testing.assert_allclose(share, 0.5, rtol=1e-9)


def test_danckwerts_inlet_closes_the_heat_balance():
    steady = hds_unit.build(control=None, inlet_condition="danckwerts").compile().steady_state(inputs={"T_in": 623})
    assert [steady["sulphur"], steady["T_out"]] == pytest.approx(
        list(HDS["danckwerts_inlet_at_623"].values()), abs=0.01
    )
    converted = (steady["feed.concentration.RSH"] - steady["reactor.outlet_concentration.RSH"]) * MOLAR_VOLUME
    assert steady["T_out"] - 623 == pytest.approx(HDS["parameters"]["dH"] * converted / 300, rel=1e-9)


def test_calibration_finds_the_kinetics_from_far_off():
    found = hds_unit.calibrate(kinetics={"rate_constant": 0.02, "activation_energy": 5e4, "enthalpy": -3e6})
    in_fractions = found["rate_constant"] / MOLAR_VOLUME**2, found["activation_energy"], -found["enthalpy"]
    assert in_fractions == pytest.approx(tuple(HDS["calibration_result"].values()), rel=1e-3)


@pytest.mark.parametrize(("cells", "sulphur"), [(10, 54.09), (40, 47.90)])
def test_another_grid_needs_its_own_calibration(cells, sulphur):
    system = hds_unit.build(control=None, cells=cells).compile()
    assert system.steady_state(inputs={"T_in": 623})["sulphur"] == pytest.approx(sulphur, abs=0.01)
    if cells == 10:
        calibrated = hds_unit.build(control=None, cells=cells, kinetics=hds_unit.calibrate(cells=cells)).compile()
        assert calibrated.inputs["T_in"] == pytest.approx(623)


@pytest.fixture(scope="module", params=["rejection", "tracking"])
def scenario(request):
    """Its case, and a run of the four controllers side by side."""
    site, case = bg.Model("site"), HDS[request.param]
    for control in CONTROLS:
        usual = (request.param, control) == ("rejection", "adaptive_smith")
        site.add(control, hds_unit.build() if usual else hds_unit.build(control=control, scenario=request.param))
    run = site.compile().simulate(np.arange(0, case["stages"][-1] + 1, case["Ts"]), rtol=1e-6)
    return case, run.to_pandas(f"{control}.{name}" for control in CONTROLS for name in ("sulphur", "T_in"))


@pytest.mark.parametrize("control", CONTROLS)
def test_closed_loop_follows_its_reference_run(scenario, control):
    case, table = scenario[0], scenario[1][[f"{control}.sulphur", f"{control}.T_in"]]
    expected, stages = case["expected"][control], case["stages"]
    times, y = table.index.to_numpy(), table.to_numpy()[:, 0]
    errors = held(case["setpoint"], times) - y
    np.testing.assert_allclose(table.loc[case["times"]].T, [expected["y"], expected["u"]], rtol=0, atol=0.05)
    assert (y.min(), y.max()) == pytest.approx((expected["y_min"], expected["y_max"]), abs=0.05)
    assert np.abs(errors[:-1]).sum() * case["Ts"] / 3600 == pytest.approx(expected["iae_ppm_h"], rel=0.005)
    for start, end, error, minutes in zip(
        stages, stages[1:], expected["stage_iae_ppm_h"], expected["stage_settling_min"]
    ):
        within = (start <= times) & (times < end)
        assert np.abs(errors[within]).sum() * case["Ts"] / 3600 == pytest.approx(error, rel=0.005)
        found = settling((times[within] - start) / 60, errors[within], 0.5)
        assert found == (None if minutes is None else pytest.approx(minutes, abs=3))


def test_unknown_choices_are_refused():
    with pytest.raises(bg.ModelError, match="Did you mean 'smith'"):
        hds_unit.build(control="smiht")
    with pytest.raises(bg.ModelError, match="scenario=None"):
        hds_unit.build(feed=400)
