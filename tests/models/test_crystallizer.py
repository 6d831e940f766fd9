"""The bundled crystalliser in open loop, by each method, against a direct integration of its equations."""

import tracemalloc

import numpy as np
import pytest
from crystal_plants import CASES, MOLAR_VOLUME, SPHERE, of_kind, seed_of
from scipy.integrate import simpson
from scipy.linalg import expm

import bondgraph as bg
from bondgraph import supervision
from bondgraph.library import Crystallizer, Jacket, SizeDistribution, Solute
from bondgraph.models import crystallizer


def compiled(**options):
    return crystallizer.build(**options).compile()


def assert_follows(run, rows, length, relative, concentration):
    for row in rows:
        k = np.searchsorted(run.time, row["t"])
        assert run["C"][k] == pytest.approx(row["C"], abs=concentration)
        assert run["batch.growth_length"][k] == pytest.approx(row[length], rel=relative, abs=0)
        assert [run[f"batch.moment.{i}"][k] for i in range(4)] == pytest.approx(row["mu"], rel=relative, abs=0)


def assert_conserves_solute(run, volume_moment=None, shape_factor=SPHERE):
    share = shape_factor * (run["batch.moment.3"] if volume_moment is None else volume_moment)
    total = (1 - share) * run["C"] + share / MOLAR_VOLUME
    assert total == pytest.approx(total[0], rel=1e-8)


def assert_has_densities(distribution, expected, relative):
    assert distribution(expected["x"]) == pytest.approx(expected["n"], rel=relative, abs=1e-3 * max(expected["n"]))


@pytest.fixture(scope="module")
def ramp():
    return compiled(max_size=4e-4).simulate(3600)


@pytest.fixture(scope="module")
def size_dependent():
    return compiled(growth="size_dependent")


@pytest.mark.parametrize("name", of_kind("kinetics"))
def test_solute_on_its_own_gives_its_rates(name):
    inputs, expected = CASES[name]["inputs"], CASES[name]["expected"]

    def rates(growth, **parameters):
        model, solute = bg.Model("laws"), crystallizer.build(growth=growth)["batch.solute"]
        solute.concentration, solute.temperature = inputs["C"], inputs["T"]
        solute.moment = {3: inputs["Cs"] * MOLAR_VOLUME / SPHERE}
        model.add("s", solute)
        return model.compile().initial_state(parameters={f"s.{key}": value for key, value in parameters.items()})

    plain, two = rates("plain"), rates("two_sizes")
    found = {
        "Csat": plain["s.saturation"],
        "G": plain["s.growth_rate"],
        "eta": plain["s.growth_rate"] / (MOLAR_VOLUME / 2 * 1.57e-2 * plain["s.supersaturation"] ** 2),
        "Rn1": rates("plain", K_n2=0)["s.nucleation_rate"],
        "Rn2": rates("plain", a_n1=0)["s.nucleation_rate"],
        "Gt": rates("size_dependent")["s.growth_rate"],
        "Gx": two["s.growth_rate"],
        "Gy": two["s.growth_rate_y"],
    }
    assert found == pytest.approx({key: expected[key] for key in found}, rel=1e-6, abs=0)


@pytest.mark.parametrize("name", of_kind("moments"))
def test_moments_follow_the_reference(name):
    inputs, expected = CASES[name]["inputs"], CASES[name]["expected"]
    cooling = "jacket" if inputs.get("jacket") else "ideal"
    system = compiled(schedule=inputs["knots"], cooling=cooling, seed=seed_of(inputs), method="moments")
    run = system.simulate(np.arange(0, inputs["tf"] + 0.1, 0.5))
    assert_follows(run, expected["trajectory"], "tau", 1e-3, 0.005)
    assert_conserves_solute(run)
    table = run.to_pandas(
        ["T", "batch.solute.growth_rate", "batch.solute.nucleation_rate", "batch.solute.supersaturation"]
    )
    for row in expected["trajectory"]:
        temperature, growth, nucleation, _ = table.loc[row["t"]]
        assert temperature == pytest.approx(row["T"], abs=0.01)
        assert growth == pytest.approx(row["G"], rel=1e-3, abs=1e-12)
        assert nucleation == pytest.approx(row["Rn"], rel=0.01, abs=1)
        if "Tj_required" in row:  # read just before, since the ramp ends on the last row
            assert system.simulate([row["t"] - 1e-6])["Tj"][0] == pytest.approx(row["Tj_required"], abs=0.01)
    for key, column in (("dC", "batch.solute.supersaturation"), ("Rn", "batch.solute.nucleation_rate")):
        assert table[column].max() == pytest.approx(expected[f"{key}_max"], rel=1e-3)
        assert table[column].idxmax() == pytest.approx(expected[f"t_{key}_max"], abs=2)
    names = [*(f"moment.{k}" for k in range(6)), "mean_size", "variation", "mass_mean_size", "mass_variation"]
    wanted = [*expected["mu_final"], *(expected[key] for key in ("Ln", "CVn", "Lm", "CVm"))]
    assert [run[f"batch.{each}"][-1] for each in names] == pytest.approx(wanted, rel=1e-3, abs=0)
    if "heat_to_jacket" in expected:
        assert -simpson(run["batch.jacket.heat_flow"], x=run.time) == pytest.approx(
            expected["heat_to_jacket"], rel=1e-3
        )


def test_audit_counts_heat_and_not_crystals():
    system = compiled(cooling="jacket", observer_gain=1e6)
    audit = str(system.energy_audit(system.simulate(3600)))
    assert "-41252" in audit
    assert "population" not in audit
    assert "observer" not in audit


def test_default_is_the_imposed_ramp_with_the_heat_store_dependent():
    system = compiled()
    assert system.causality.dependent == ["batch.store"]
    assert_follows(system.simulate(3600), CASES["MOM-ramp"]["expected"]["trajectory"][::2], "tau", 1e-3, 0.005)


def test_characteristics_give_the_distribution_and_its_indices(ramp):
    expected, product = CASES["MOM-ramp"]["expected"], ramp.distribution()
    assert_has_densities(product, expected["csd_final"], 0.02)
    assert [product.moment(k) for k in range(6)] == pytest.approx(expected["mu_final"], rel=5e-3, abs=0)
    indices = [product.mean_size, product.variation, product.mass_mean_size, product.mass_variation]
    assert indices == pytest.approx([expected[key] for key in ("Ln", "CVn", "Lm", "CVm")], rel=1e-3)
    assert_conserves_solute(ramp)


def test_distribution_does_not_depend_on_the_output_times(ramp):
    sparse, fine = compiled(max_size=4e-4).simulate([900, 3600]).distribution(at=900), ramp.distribution(at="15 min")
    assert sparse.error_from(fine) < 1e-4
    assert fine.number == pytest.approx(CASES["MOM-ramp"]["expected"]["trajectory"][0]["mu"][0], rel=5e-3)


@pytest.mark.parametrize("name", of_kind("upwind"))
def test_upwind_differences_smear_as_the_reference_does(name, ramp):
    expected = CASES[name]["expected"]
    run = compiled(method="upwind", nodes=expected["N"], max_size=expected["xmax"]).simulate([0, 900, 1200, 3600])
    product = run.distribution()
    assert [product.moment(3), product.number] == pytest.approx([expected["mu3"], expected["number"]], rel=2e-3)
    assert run["C"][-1] == pytest.approx(expected["C"], abs=0.005)
    exact = SizeDistribution(ramp.distribution(), sizes=product.sizes)
    assert product.error_from(exact) == pytest.approx(expected["Err"], rel=0.05)
    assert_conserves_solute(run, np.array([run.distribution(at=time).moment(3) for time in run.time]))


def at_constant_supersaturation(**options):
    solute = Solute(
        species="A",
        solubility="1",
        growth="v/2*1.57e-2*held**2*film_effectiveness(1.57e-2/0.85e-3*held, 2)",
        nucleation="1440*held**1.968*Cs",
        constants={"held": CASES["EXACT"]["inputs"]["dC"]},
        molar_mass=0.14614,
        density=1360,
        shape_factor=SPHERE,
    )
    model, seed = bg.Model("exact"), seed_of(CASES["EXACT"]["inputs"])
    model.add(
        "b", Crystallizer(solute=solute, volume=3e-4, concentration={"A": 40}, seed=seed, max_size=1e-3, **options)
    )
    return model.compile().simulate([0, 1800, 3600])


def closed_form(sizes, time=3600):
    expected = CASES["EXACT"]["expected"]
    speed, (m0, m1, m2, m3) = expected["G"], expected["seed_moments"]
    beta = 1440 * 4**1.968 * SPHERE / MOLAR_VOLUME
    k = (6 * speed**3 * beta) ** 0.25
    assert k == pytest.approx(expected["k"], rel=1e-6)
    c1, c2, c3, age = 3 * speed * m2 / k, 6 * speed**2 * m1 / k**2, 6 * speed**3 * m0 / k**3, k * (time - sizes / speed)
    volume = (m3 + c2) * np.cosh(age) + (m3 - c2) * np.cos(age) + (c1 + c3) * np.sinh(age) + (c1 - c3) * np.sin(age)
    seed = m0 / (1e-5 * np.sqrt(2 * np.pi)) * np.exp(-(((sizes - speed * time - 2e-4) / 1e-5) ** 2) / 2)
    return np.where(age > 0, beta * volume / (2 * speed), seed)


def test_characteristics_match_the_closed_form_and_keep_the_peak_of_the_seed():
    expected, run = CASES["EXACT"]["expected"], at_constant_supersaturation(method="characteristics")
    assert run["b.solute.growth_rate"][0] == pytest.approx(expected["G"], rel=1e-6, abs=0)
    assert [run[f"b.moment.{k}"][0] for k in range(4)] == pytest.approx(expected["seed_moments"], rel=1e-6, abs=0)
    for k, row in enumerate(expected["at"], 1):
        distribution = run.distribution(at=row["t"])
        assert run["b.moment.3"][k] == pytest.approx(row["mu3"], rel=1e-3)
        assert distribution(row["x"]) == pytest.approx(row["n"], rel=1e-3)
        assert distribution.density[distribution.sizes > row["t"] * expected["G"]].max() == pytest.approx(7.817274e9)


@pytest.mark.parametrize("expected", CASES["EXACT"]["expected"]["upwind_final"], ids=lambda each: str(each["N"]))
def test_upwind_differences_flatten_the_seed(expected):
    product = at_constant_supersaturation(method="upwind", nodes=expected["N"]).distribution()
    assert product.moment(3) == pytest.approx(expected["mu3"], rel=1e-3)
    assert product.density[product.sizes > 7e-4].max() / 7.817274e9 == pytest.approx(
        expected["seed_peak_ratio"], rel=0.03
    )
    assert product.error_from(SizeDistribution(closed_form, sizes=product.sizes)) == pytest.approx(
        expected["Err"], rel=0.03
    )


@pytest.mark.parametrize("name", of_kind("size_dependent"))
def test_size_dependent_growth_follows_the_reference(name, size_dependent):
    case = CASES[name]
    parameters = {f"batch.solute.{key}": value for key, value in case["overrides"].items()}
    run = size_dependent.simulate([0, *case["inputs"]["times"]], parameters=parameters)
    assert_follows(run, case["expected"]["trajectory"], "l", 5e-3, 0.02)
    assert_conserves_solute(run)
    assert run.distribution().moment(3) == pytest.approx(run["batch.moment.3"][-1], rel=1e-4)
    if "csd_final" in case["expected"]:
        assert_has_densities(run.distribution(), case["expected"]["csd_final"], 0.03)


def test_moments_close_for_linear_growth_alone():
    plant = crystallizer.build(growth="size_dependent", method="moments")
    with pytest.raises(bg.ModelError, match="moments of 'batch' do not close: its growth is not linear in the size"):
        plant.compile()
    plant["batch.solute"].b = 1
    system = plant.compile()
    assert_follows(system.simulate(3600), CASES["SDG-b1"]["expected"]["trajectory"], "l", 1e-5, 1e-4)
    with pytest.raises(bg.SolverError, match="the moments do not close"):
        system.simulate(3600, parameters={"batch.solute.b": 2})


def test_size_that_blows_up_stops_the_run():
    system = compiled(growth="size_dependent", schedule=[(0, 321), (100, 316.5)], nodes=100)
    with pytest.raises(bg.SolverError, match="size of the largest crystals in 'batch' blows up.* 0.0004 m") as caught:
        system.simulate(5000)
    assert caught.value.time == pytest.approx(3100, abs=20)


def test_crystals_dissolve_and_grow_again():
    inputs, expected = CASES["DISS"]["inputs"], CASES["DISS"]["expected"]
    run = compiled(schedule=inputs["knots"], dissolution=True, max_size=4e-4).simulate(np.arange(9001.0))
    assert_follows(run, expected["trajectory"], "tau", 5e-3, 0.02)
    assert_conserves_solute(run)
    dissolving = run.time[run["batch.solute.dissolution_rate"] > 0]
    assert dissolving[[0, -1]] == pytest.approx([expected["t_dissolution_starts"], expected["t_growth_resumes"]], abs=5)
    length, shrinking = run["batch.growth_length"], slice(3700, 6000, 100)
    for k in range(4):
        moment = run[f"batch.moment.{k}"]
        assert moment[shrinking] == pytest.approx(np.interp(length[shrinking], length[:3601], moment[:3601]), rel=1e-5)
        assert run.distribution().moment(k) == pytest.approx(moment[-1], rel=1e-4)


@pytest.mark.parametrize("method", ["characteristics", "upwind"])
def test_batch_that_has_dissolved_entirely_repeats_itself(method):
    schedule = [(0, 321), (3600, 288), (4000, 340), (6000, 340), (6400, 321), (10000, 288)]
    system = compiled(schedule=schedule, dissolution=True, method=method, nodes=60, max_size=5e-4)
    run = system.simulate([0, 3600, 6400, 10000], rtol=1e-8)
    assert run["C"][2] == pytest.approx(39.64, rel=1e-8)
    assert run.distribution(at=6400).number == pytest.approx(0, abs=1e-2)
    assert run.distribution().error_from(run.distribution(at=3600)) < 1e-3
    assert_conserves_solute(run)


@pytest.mark.parametrize("method", ["moments", "characteristics"])
def test_two_size_coordinates_follow_the_reference(method):
    inputs, rows = CASES["2D"]["inputs"], CASES["2D"]["expected"]
    means, deviations = ([inputs["seed"][f"{key}_{axis}"] for axis in "xy"] for key in ("mean", "sd"))
    seed = SizeDistribution.normal(number=inputs["seed"]["N"], mean=means, deviation=deviations)
    system = compiled(growth="two_sizes", schedule=inputs["knots"], seed=seed, method=method)
    tracemalloc.start()
    run = system.simulate([0, *(row["t"] for row in rows)])
    meshes = [run.distribution(at=row["t"]) for row in rows if method == "characteristics"]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**27
    assert_conserves_solute(run, run["batch.moment.21"], 1.0)
    names = {"growth_length": "shift_x", "growth_length_y": "shift_y"}
    names |= {f"moment.{each}": f"mu{each}" for each in ("00", "01", "10", "21")}
    for k, row in enumerate(rows, 1):
        assert run["C"][k] == pytest.approx(row["C"], abs=0.02)
        assert [run[f"batch.{each}"][k] for each in names] == pytest.approx(
            [row[key] for key in names.values()], rel=5e-3
        )
    for mesh, row in zip(meshes, rows):
        assert min(mesh.density.shape) >= 400
        for i, j in ((0, 0), (0, 1), (1, 0), (2, 1)):
            assert mesh.moment(i, j) == pytest.approx(row[f"mu{i}{j}"], rel=5e-3)
        assert mesh(99e-6 + row["shift_x"], 200e-6 + row["shift_y"]) == pytest.approx(seed(99e-6, 200e-6), rel=1e-5)


def test_local_sensitivities_come_from_automatic_differentiation():
    expected, system = CASES["SENS-local"]["expected"], compiled(method="moments")
    run, outputs = system.simulate([3600]), {"mu0": "batch.moment.0", "Lm": "batch.mass_mean_size"}
    table = system.sensitivity(run, to=[f"batch.solute.{name}" for name in expected], outputs=outputs.values())
    assert table.attrs["method"] == "automatic differentiation"
    for name, wanted in expected.items():
        parameter = f"batch.solute.{name}"
        value = system.parameters[parameter]
        found = {key: table[each][parameter].iloc[-1] * value / run[each][-1] for key, each in outputs.items()}
        assert found == pytest.approx(wanted, rel=0.01, abs=1e-3)


def test_linear_model_predicts_a_small_step_of_the_jacket():
    model = bg.Model("batch")
    plant = crystallizer.build(cooling="jacket", method="moments")
    middle = plant.compile().simulate([1500])
    batch = plant["batch"]
    jacket = Jacket(ua=22, temperature=middle["Tj"][0])
    model.add("batch", Crystallizer(solute=batch.solute, volume=3e-4, concentration={"A": 40}, jacket=jacket))
    system = model.compile()
    state = {name: middle[name][0] for name in system.states}
    outputs = ["batch.temperature", "batch.concentration.A"]
    linear = system.linearize(at=state, inputs=["batch.jacket.temperature"], outputs=outputs)
    up, down = (
        system.simulate([5], initial=state, inputs={"batch.jacket.temperature": middle["Tj"][0] + step}).to_pandas(
            outputs
        )
        for step in (0.05, -0.05)
    )
    scale = np.abs([state[name] for name in linear.states])[:, None]
    joined = np.vstack((np.hstack((linear.A * scale.T, linear.B)) / scale, np.zeros(len(scale) + 1)))
    assert linear.C @ (scale[:, 0] * expm(5 * joined)[:-1, -1]) == pytest.approx((up - down).iloc[0] / 0.1, rel=0.01)


@pytest.mark.parametrize("unknown", [(), ("Cs",)], ids=["solids measured", "solids unmeasured"])
def test_heat_balance_gives_an_arr_that_sees_fouling(unknown):
    system = compiled(cooling="jacket", method="moments")
    design = supervision.analyze(system, faults=["batch.jacket.fouling"], unknown=unknown, arrs="junction")
    assert "batch.jacket.fouling" in design.detectable
    noise = {"C": 0.01, "Cs": 0.01, "T": 0.005, "Tj": 0.005}
    monitor = design.monitor(healthy=system.simulate(3500).log(noise, seed=1))
    assert monitor.run(system.simulate(3500).log(noise, seed=2)).detected_at is None
    fouled = system.simulate(3500, faults=[bg.Fault("batch.jacket.fouling", size=0.5, start=2000)])
    assert 2000 < monitor.run(fouled.log(noise, seed=3)).detected_at < 2400
