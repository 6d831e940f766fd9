"""Reachability, progress-indexed control, backstepping and the high-gain observer."""

import json
from functools import cache

import numpy as np
import pytest
from crystal_plants import (
    CASES,
    MOLAR_VOLUME,
    SALT_SEED,
    SPHERE,
    mistaken,
    of_kind,
    salt,
    salt_batch,
    seed_of,
    target_of,
)
from matplotlib import pyplot
from scipy.linalg import expm

import bondgraph as bg
from bondgraph.controllers import (
    BacksteppingController,
    HighGainObserver,
    MomentObserver,
    PopulationBalance,
    ProgressController,
)
from bondgraph.library import Ambient, Lag, SizeDistribution, ThermalMass, Wall
from bondgraph.models import crystallizer

TARGET_A = CASES["REACH-A"]["inputs"]


def balance_of(inputs):
    plant = crystallizer.build(growth="size_dependent" if inputs.get("sd") else "plain", seed=seed_of(inputs))
    return PopulationBalance.of(plant["batch"], low=278, high="330 K")


@cache
def closed_loop(target, size_dependent=False, cooling="ideal", observed=False):
    return crystallizer.build(
        target=target_of({"target": json.loads(target)}),
        growth="size_dependent" if size_dependent else "plain",
        cooling=cooling,
        observer_gain=1e6 if observed else None,
        nodes=200,
    ).compile()


@pytest.mark.parametrize("name", of_kind("band"))
def test_register_has_full_rank_but_its_input_lies_in_a_band(name):
    expected = CASES[name]["expected"]
    found = balance_of({}).controllability({3: expected["Cs"] * MOLAR_VOLUME / SPHERE}, nodes=30)
    assert found.rank == 30
    assert np.hstack([np.linalg.matrix_power(found.A, k) @ found.B for k in range(30)]) == pytest.approx(np.eye(30))
    assert [found.floor, found.ceiling] == pytest.approx([expected["n_min"], expected["n_max"]], rel=1e-3)
    supersaturation = expected["C"] - 7.492e6 * np.exp(-32424.6 / (8.314 * found.floor_at))
    assert supersaturation == pytest.approx(expected["dC_at_min"], rel=0.1)


@pytest.mark.parametrize("name", of_kind("reach"))
def test_target_gets_its_recipe_or_the_reason_why_not(name):
    inputs, expected = CASES[name]["inputs"], CASES[name]["expected"]
    recipe = balance_of(inputs).reach(target_of(inputs))
    assert recipe.reachable is bool(recipe) is expected["reachable"]
    if not recipe:
        assert (recipe.reason, recipe.batch_time) == (expected["reason"], None)
        assert recipe.failing_size == pytest.approx(expected["x_first_failure"], abs=2e-6)
        with pytest.raises(bg.ModelError, match="no recipe to follow. The target cannot be reached: at the size"):
            recipe.controller()
        return
    rows = recipe.table.iloc[::50]
    assert recipe.batch_time == pytest.approx(expected["batch_time"], rel=0.01)
    assert list(rows.index) == pytest.approx(expected["tau"])
    tolerances = {"t": 0.01 * expected["batch_time"], "T": 0.02, "C": 0.01}
    tolerances |= {key: 5e-3 * expected[key][-1] for key in ("mu0", "mu3")}
    for (key, tolerance), column in zip(
        tolerances.items(), ["time", "temperature", "concentration", "moment_0", "moment_3"]
    ):
        assert list(rows[column]) == pytest.approx(expected[key], abs=tolerance)


def test_reachable_target_may_take_days():
    recipe = balance_of({"sd": True}).reach(target_of(TARGET_A))
    assert recipe.batch_time == pytest.approx(5.7e5, rel=0.02)
    assert f"reached in {recipe.batch_time:.4g} s" in str(recipe)
    assert recipe.plot().axes[0].get_ylabel() == "temperature [K]"
    pyplot.close("all")


@pytest.mark.parametrize(("moved_by", "reason"), [(3e-4, None), (3.5e-4, "not_the_seed")])
def test_target_beyond_the_nuclei_must_be_the_grown_seed(moved_by, reason):
    inputs = CASES["REACH-seeded"]["inputs"]
    nuclei, seed = target_of(inputs), seed_of(inputs)
    whole = SizeDistribution(lambda x: nuclei(x) + seed(x - moved_by), max_size=7e-4)
    assert balance_of(inputs).reach(whole, up_to=3e-4).reason == reason


def test_any_transport_equation_takes_the_fastest_of_its_roots():
    balance = PopulationBalance(
        boundary=lambda moments, u: (2 + np.sin(u)) * (1 + moments[0]), speed=lambda moments, u: u, low=-1, high=12
    )
    recipe = balance.reach(SizeDistribution("2.5*exp(2.5*(1 - x))", max_size=1))
    assert list(recipe.table["input"]) == pytest.approx([2 * np.pi + 5 * np.pi / 6] * 401)
    assert recipe.batch_time == pytest.approx(6 / (17 * np.pi))
    assert balance.controllability({})[3:5] == pytest.approx((1, 3))


def test_jump_in_the_boundary_value_is_no_root_and_a_constant_one_is_uncontrollable():
    def balance(boundary):
        return PopulationBalance(boundary=boundary, speed=lambda moments, u: 1.0, low=0, high=1)

    jumping = balance(lambda moments, u: np.where(u > 0.3, 3.0, 1.0))
    assert jumping.reach(SizeDistribution("2", max_size=1)).reason == "in_a_gap"
    assert balance(lambda moments, u: 2.0).controllability({}).rank == 0


@pytest.mark.parametrize("name", of_kind("control"))
def test_feedback_gives_the_reference_product(name):
    inputs, expected = CASES[name]["inputs"], CASES[name]["expected"]
    system = closed_loop(
        json.dumps(inputs["target"]), "sd" in inputs, "pi" if "pi" in inputs else "ideal", "lam" in inputs
    )
    parameters = mistaken(system, inputs.get("error", 0)) | {"recipe.gain": inputs.get("K", 0)}
    parameters |= dict(zip(("inner.proportional", "inner.integral"), inputs.get("pi", ())))
    parameters |= {"observer.gain": inputs["lam"]} if "lam" in inputs else {}
    run = system.simulate([0, 1e4], parameters=parameters, rtol=1e-7)
    product, densities = run.distribution(), expected["n_at_eighths"]
    assert run.events[-1][1:] == ("recipe", "stops the run")
    assert product.error_from(target_of(inputs)) == pytest.approx(expected["Err"], rel=0.1, abs=0.003)
    assert run.time[-1] == pytest.approx(expected["t_end"], rel=0.02)
    assert run["batch.growth_length"][-1] == pytest.approx(expected.get("tau_end") or expected["l_end"], rel=0.02)
    assert run["batch.moment.0"][-1] == pytest.approx(expected["mu0"], rel=5e-3)
    assert run["T"][-1] == pytest.approx(expected["T_end"], abs=0.05)
    assert product(np.arange(8) * 4e-4 / 8) == pytest.approx(densities, abs=0.02 * max(densities))
    if "mu0_hat" in expected:
        assert run["observer"][-1] == pytest.approx(expected["mu0_hat"], rel=5e-3)


def test_stalled_batch_is_reported_as_a_stall():
    system = closed_loop(json.dumps(TARGET_A["target"]), False, "ideal", True)
    with pytest.raises(
        bg.SolverError, match="in 'recipe': the batch has stalled: its progress has not reached 16.34"
    ) as caught:
        system.simulate(2e4, parameters=mistaken(system, -0.2), rtol=1e-7)
    assert caught.value.result["batch.solute.growth_rate"][-1] < 1e-12


def test_backstepping_follows_the_recipe_and_feedback_corrects_it():
    system = closed_loop(json.dumps(TARGET_A["target"]), False, "backstepping", False)
    run = system.simulate([0, 20, 60, 1e4], parameters=mistaken(system, 0.2), rtol=1e-7)
    assert run["inner.error"][:3] == pytest.approx(run["inner.error"][0] * np.exp(-0.05 * run.time[:3]), rel=1e-3)
    assert run.distribution().error_from(target_of(TARGET_A)) == pytest.approx(0.0071, abs=0.003)


def test_backstepping_tracks_the_ramp_with_the_jacket_that_it_needs():
    run = crystallizer.build(cooling="backstepping").compile().simulate([900, 3599.999])
    assert run["Tj"] == pytest.approx([312.222, 287.474], abs=1e-3)


def test_backstepping_error_decays_at_its_gain_on_a_plain_body():
    model = bg.Model("body")
    body, bath = model.add("body", ThermalMass(heat_capacity=500, temperature=300)), model.add("bath", Ambient())
    model.connect(bath, model.add("wall", Wall(ua=10)), body)
    loop = model.add("loop", BacksteppingController(setpoint=310, gain=0.1, capacity=500, conductance=10))
    model.connect(body.temperature, loop, bath.temperature)
    run = model.compile().simulate(50, inputs={"loop.setpoint": "310 + 3*sin(t/5)"})
    assert run["loop.error"] == pytest.approx(10 * np.exp(-0.1 * run.time), abs=1e-5)


def test_recipe_for_the_second_substance_makes_its_target():
    model = salt_batch(method="characteristics")
    batch, target = model["batch"], SizeDistribution("1e12*(1 + 1e4*x)", max_size=1e-4)
    recipe = PopulationBalance.of(batch, low=280, high=310).reach(target)
    control = recipe.controller(progress=batch.concentration["salt"], measurement=batch.moment[0], gain=-1e-7)
    model.connect(model.add("recipe", control), batch.imposed_temperature)
    run = model.compile().simulate(2 * recipe.batch_time, rtol=1e-7)
    assert run.time[-1] == pytest.approx(recipe.batch_time, rel=1e-3)
    assert run.distribution()(target.sizes[:-5]) == pytest.approx(target.density[:-5], rel=2e-3)
    assert run.distribution()(2.5e-4) == pytest.approx(SALT_SEED(1.5e-4), rel=1e-3)


@pytest.mark.parametrize("stop", [True, False])
def test_progress_may_rise_and_the_command_is_held_after_it(stop):
    model = bg.Model("filling")
    store = model.add("store", bg.C(1.0))
    control = ProgressController(progress=store.q, points=[0, 1, 2], commands=[1, 2, 3], time_limit=5, stop=stop)
    model.connect(model.add("pump", bg.Sf(model.add("recipe", control))), store)
    run = model.compile().simulate(10)
    assert run.time[-1] == pytest.approx(np.log(3) if stop else 10)
    assert run["store.q"][-1] == pytest.approx(2 + 3 * (run.time[-1] - np.log(3)))


@pytest.mark.parametrize("differentiate", [False, True])
@pytest.mark.parametrize("name", of_kind("observer"))
def test_observer_finds_the_moments_under_wrong_kinetics(name, differentiate):
    inputs, rows = CASES[name]["inputs"], CASES[name]["expected"]
    plant = crystallizer.build(seed=seed_of(inputs), method="moments")
    measured = {"concentration": plant["C"], "temperature": plant["T"]}
    plant.add("observer", MomentObserver(plant["batch"], gain=inputs["lam"], differentiate=differentiate, **measured))
    system = plant.compile()
    run = system.simulate([row["t"] for row in rows], parameters=mistaken(system, inputs["error"]))
    for owner, key in (("batch", "mu"), ("observer", "mu_hat")):
        found = run.to_pandas([f"{owner}.moment.{k}" for k in range(4)]).to_numpy()
        assert found == pytest.approx(np.array([row[key] for row in rows]), rel=1e-3, abs=0)
    errors = [row["rel_error_mu0"] for row in rows]
    assert run["observer"] / run["batch.moment.0"] - 1 == pytest.approx(errors, rel=0.05, abs=2e-5)


def chain_observer(measurement, **options):
    model = bg.Model("chain")
    model.add("observer", HighGainObserver(measurement=measurement, chain=[2, 5], gain=3, **options))
    return model.compile()


@pytest.mark.parametrize("differentiate", [False, True])
def test_observer_has_all_poles_at_its_gain_on_its_own_clock_and_freezes_when_that_stops(differentiate):
    pace = 2 * (1 - bg.step(bg.t - 0.5))
    run = chain_observer(4.0, pace=pace, initial=[3, 2, 1], differentiate=differentiate).simulate([0.25, 0.5, 9])
    matrix = np.array([[-9, 2, 0], [-27 / 2, 0, 5], [-27 / 10, 0, 0]])
    assert np.poly(matrix) == pytest.approx(np.poly([-3] * 3))
    expected = [[4, 0, 0] + expm(matrix * clock) @ [-1, 2, 1] for clock in (0.5, 1, 1)]
    assert run.to_pandas([f"observer.estimate.{k}" for k in (1, 2, 3)]).to_numpy() == pytest.approx(np.array(expected))


def test_differentiating_observer_sees_a_jump_in_its_measurement():
    plain, other = (chain_observer(bg.step(bg.t - 1), differentiate=each).simulate(2) for each in (False, True))
    assert other["observer.estimate.3"] == pytest.approx(plain["observer.estimate.3"], abs=1e-7)
    assert plain["observer.estimate.3"].max() > 0.1


def alone(controller):
    model = bg.Model("alone")
    model.connect(model.add("signal", Lag(input=bg.t, time_constant=1)), model.add("control", controller))
    return model.compile()


def table(**changes):
    return ProgressController(**({"points": [0, 1, 2], "commands": [1, 2, 3], "time_limit": 9} | changes))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: table(points=[3, 1, 2]), "all rise or all fall.* after point 2"),
        (lambda: table(points=[1, 1, 1]), "all rise or all fall"),
        (lambda: table(commands=[1, 2]), "3 points but 2 commands"),
        (lambda: alone(table(gain=2)), "has a gain, so it needs a measurement"),
        (lambda: alone(table(measurement=1.0)), "needs the references"),
        (lambda: alone(HighGainObserver(chain=[1, 0], gain=1)), "factor of 0"),
        (lambda: alone(HighGainObserver(chain=[1], drifts=[0], gain=1)), "drifts must be a list of 2"),
        (lambda: MomentObserver(salt_batch()["batch"], gain=1e5), "cannot give them 'mu2'"),
        (lambda: MomentObserver(salt_batch(salt(growth="kg*E*dC*x"))["batch"], gain=1), "does not depend on size"),
        (lambda: PopulationBalance.of(crystallizer.build(growth="two_sizes")["batch"], low=1, high=2), "one size"),
        (lambda: PopulationBalance.of(salt_batch()["batch"], low=300, high=280), "low < high"),
        (lambda: balance_of({}).reach("1e12"), "target must be a SizeDistribution"),
        (lambda: balance_of({}).reach(SALT_SEED, up_to=1), "up_to must lie within"),
        (lambda: balance_of({}).controllability({3: 0.5}), "Nothing grows there at any temperature"),
    ],
)
def test_bad_input_is_refused_with_its_cause(make, message):
    with pytest.raises(bg.ModelError, match=message):
        make()
