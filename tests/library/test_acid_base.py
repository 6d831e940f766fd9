"""Acid-base equilibrium in every kind of vessel, precipitation, and the probe."""

import numpy as np
import pytest
from ph_plants import ACID, BASE, CARBONATE, CASES, PH, PLANT, bracketed, protons_lost, water
from scipy.optimize import brentq

import bondgraph as bg
from bondgraph._numeric.newton import solve_implicit
from bondgraph.library import (
    CSTR,
    AcidBase,
    BatchReactor,
    ChargeCurve,
    Drain,
    FlowSource,
    GasVessel,
    IdealGas,
    PHProbe,
    Precipitation,
    Reaction,
    Solution,
    Species,
    Tank,
    TubularReactor,
    Valve,
)

POLYMER = {"13 Al + 28 H2O <=> Al13 + 32 H+": -98.73}
ACETIC = {"HAc": ChargeCurve.acid(4.76), "NaOH": 1}


def beaker(charges, **keywords):
    model = bg.Model()
    empty = dict.fromkeys(charges, 0.0)
    model.add("reactor", BatchReactor(volume=1e-3, concentration=empty, reactions=[AcidBase(charges, **keywords)]))
    return model.compile()


def holding(system, **concentrations):
    return system.initial_state(initial={f"reactor.concentration.{k}": v for k, v in concentrations.items()})


def acetate(acid, base):
    return bracketed(lambda pH: base - acid * protons_lost(pH, [4.76]))


@pytest.fixture(scope="module")
def mixture():
    return beaker({"A": ACID, "B": BASE, "u": -2, "NaOH": 1})


@pytest.fixture(scope="module")
def aluminium():
    return beaker({"Al": 0, "u": -2, "NaOH": 1}, equilibria=POLYMER)


def test_titration_of_the_mixture_has_the_reference_values(mixture):
    case = CASES["mixture_titration"]
    found = [holding(mixture, A=20, B=100, u=1000 * each)[PH] for each in case["N_u"]]
    assert found == pytest.approx(case["pH"], rel=1e-6)
    assert len(mixture.states) == 5


def test_pure_water_is_neutral_and_the_constants_are_parameters(mixture):
    assert mixture.initial_state()[PH] == pytest.approx(7, abs=1e-12)
    assert mixture.initial_state(parameters={"reactor.acid_base.pKw": 13.02})[PH] == pytest.approx(6.51)
    point = mixture.initial_state(parameters={"reactor.acid_base.pKa.A.1": 3}, initial={"reactor.concentration.A": 10})
    assert point[PH] == pytest.approx(bracketed(lambda pH: -10 * protons_lost(pH, [3, 4.5, 5.5])))


def from_any_start(system, concentrations, start):
    state = holding(system, **concentrations)
    program, point = state._engine.program, state._point.copy()
    place = program.implicit.index(program.structure.find(PH))
    point.z[:], point.z[place] = 0.0, start
    solve_implicit(program, point)
    return state[PH], point.z[place]


def random_contents(names, count):
    random = np.random.default_rng(1)
    for k in range(count):
        present = random.random(len(names)) < (0.7 if k > 14 else 0)
        yield (
            dict(zip(names, present * 10 ** random.uniform(-6, 3.3, len(names)))),
            k if k <= 14 else random.uniform(0, 14),
        )


def test_the_pH_is_found_from_any_start_pure_water_included(mixture):
    for c, start in random_contents(["A", "B", "u", "NaOH"], 300):

        def charge(pH, c=c):
            weak = c["B"] * (2 - protons_lost(pH, PLANT["pKa_B"])) - c["A"] * protons_lost(pH, PLANT["pKa_A"])
            return weak - 2 * c["u"] + c["NaOH"]

        assert from_any_start(mixture, c, start) == pytest.approx([bracketed(charge)] * 2, abs=1e-8)


def polymer_charge(pH, total):
    def bound(log_free):
        return 1000 * 10 ** min(-98.73 + 13 * log_free + 32 * pH, 99)

    if not total:
        return 0.0
    return -32 * bound(brentq(lambda x: 1000 * 10**x + 13 * bound(x) - total, -60, 2, xtol=1e-14))


def test_the_pH_of_a_polymer_is_found_from_any_start(aluminium):
    for c, start in random_contents(["Al", "u", "NaOH"], 120):
        expected = bracketed(lambda pH, c=c: polymer_charge(pH, c["Al"]) - 2 * c["u"] + c["NaOH"])
        assert from_any_start(aluminium, c, start) == pytest.approx([expected] * 2, abs=1e-6)


@pytest.mark.parametrize("case", CASES["polynuclear"])
def test_charge_of_a_polymer_depends_on_its_concentration(aluminium, case):
    total = case["C_A"]
    point = holding(aluminium, Al=total, NaOH=-water(4) - total * case["f_A_over_C_A"])
    assert [point[PH], point["reactor.acid_base.charge.Al"]] == pytest.approx([4, case["f_A_over_C_A"]], rel=1e-6)
    forms = point["reactor.acid_base.concentration.Al"] + 13 * point["reactor.acid_base.concentration.Al13"]
    assert forms == pytest.approx(total)


def test_chained_equilibria_a_table_and_constants_describe_the_same_acid():
    grid = np.arange(2, 12.01, 0.05)
    curve = ChargeCurve.acid(CARBONATE)
    systems = [
        beaker({"C": curve, "NaOH": 1}),
        beaker({"C": 0, "NaOH": 1}, equilibria={"HCO3 + OH- <=> CO3 + H2O": 14 - 10.33, "HCO3 + H+ <=> C": 6.35}),
        beaker({"C": ChargeCurve.table(dict(zip(grid, curve(grid)))), "NaOH": 1}),
    ]
    for base in (0, 4, 10, 17, 22):
        expected = bracketed(lambda pH, base=base: base - 10 * protons_lost(pH, CARBONATE))
        by_constants, by_reactions, by_table = (holding(each, C=10, NaOH=base)[PH] for each in systems)
        assert [by_constants, by_reactions] == pytest.approx([expected] * 2, abs=1e-9)
        assert by_table == pytest.approx(expected, abs=1e-3)


def test_a_complex_of_two_solutes_obeys_mass_action_and_every_balance():
    system = beaker({"M": 0, "HL": 0, "NaOH": 1}, equilibria={"HL <=> L + H+": -5, "M + 2 L <=> ML2": 7})
    point = holding(system, M=3, HL=10, NaOH=4)
    M, HL, L, ML2 = (point[f"reactor.acid_base.concentration.{each}"] for each in ("M", "HL", "L", "ML2"))
    assert [M + ML2, HL + L + 2 * ML2, water(point[PH]) + 4] == pytest.approx([3, 10, L + 2 * ML2])
    assert [L / HL * 10 ** -point[PH], ML2 / M / (L / 1000) ** 2] == pytest.approx([1e-5, 1e7])


def test_a_run_passes_the_cliff_of_a_strong_acid_and_a_strong_base():
    model = bg.Model()
    reactor = BatchReactor(volume=1e-3, concentration={"HCl": 1000}, reactions=[AcidBase({"HCl": -1, "NaOH": 1})])
    model.connect(
        model.add("burette", FlowSource(flow=0.01, concentration={"NaOH": 1000})), model.add("reactor", reactor)
    )
    model.add("pH", PHProbe(PH, time_constant=2))
    run = model.compile().simulate([0, 50, 99.99, 100.01, 200])
    expected = [bracketed(lambda pH, t=t: 1000 * (t - 100) / (t + 100)) for t in run.time]
    assert run[PH] == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("kind", ["tank", "full", "tube", "solution"])
def test_any_vessel_carries_the_equilibrium_to_its_steady_state(kind):
    model, reactions = bg.Model(), [AcidBase(ACETIC)]
    data = {"water": (0.018, 1000), "HAc": (0.06, 1050), "NaOH": (0.04, 2130)}
    species = [Species(name, molar_mass=mass, density=density) for name, (mass, density) in data.items()]
    vessel = {
        "tank": lambda: Tank(area=0.01, reactions=reactions),
        "full": lambda: CSTR(volume=1e-3, temperature=300, reactions=reactions),
        "tube": lambda: TubularReactor(length=1, area=1e-3, cells=5, reactions=reactions),
        "solution": lambda: Tank(
            area=0.01, level=0.1, medium=Solution(species=species, solvent="water"), reactions=reactions
        ),
    }[kind]()
    feed = model.add("feed", FlowSource(flow=0.1, concentration={"HAc": 100, "NaOH": 60}))
    model.connect(feed, model.add("reactor", vessel), model.add("valve", Valve(cd=0.003)), model.add("drain", Drain()))
    system = model.compile()
    assert system.simulate(900)[PH][[0, -1]] == pytest.approx([7, acetate(100, 60)], abs=1e-6)
    assert system.steady_state()[PH] == pytest.approx(acetate(100, 60))


def test_a_rate_may_depend_on_the_pH_that_it_changes():
    model, chemistry = bg.Model(), AcidBase(ACETIC)
    decay = Reaction("E -> HAc", law="k0*[E]*10**(pH - 14)", constants={"k0": 50.0, "pH": chemistry.pH})
    model.add("reactor", BatchReactor(volume=1, concentration={"E": 10, "NaOH": 10}, reactions=[decay, chemistry]))
    # The hydroxide left is the ester left, so the decay is of second order.
    assert model.compile().simulate(10)["reactor.concentration.E"][-1] == pytest.approx(10 / (1 + 0.5 * 10), rel=1e-3)


def precipitating(vessel, **keywords):
    model = bg.Model()
    solid = Precipitation(species=["A", "B"], reagent="u", after=60, pH=7)
    reactor = model.add(
        "reactor", vessel(reactions=[AcidBase({"A": ACID, "B": BASE, "u": -2}, precipitation=solid)], **keywords)
    )
    model.connect(model.add("feed", FlowSource(flow=1e-3, concentration={"A": 60, "B": 300, "u": 200})), reactor)
    return model.compile()


def test_precipitation_conserves_each_amount_and_leaves_a_neutral_solid():
    run = precipitating(BatchReactor, volume=5e-4).simulate([30, 60, 200])
    dissolved, solid = ({k: run[f"reactor.{where}.{k}"] for k in "ABu"} for where in ("amount", "acid_base.solid"))
    for name, flow in {"A": 6e-5, "B": 3e-4, "u": 2e-4}.items():
        assert dissolved[name] + solid[name] == pytest.approx(flow * run.time)
    assert dissolved["B"] == pytest.approx(3e-4 * np.minimum(run.time, 60))
    assert 2 * solid["u"] == pytest.approx(ACID(7) * solid["A"] + BASE(7) * solid["B"], abs=1e-12)


def test_a_solid_dissolves_in_a_flushed_tank_until_it_is_used_up():
    system = precipitating(CSTR, volume=1e-4)
    with pytest.raises(bg.SolverError, match="its solid 'B' is used up") as caught:
        system.simulate(400, inputs={"feed.concentration.B": "300*step(100 - t)"})
    held = 1 - np.exp(-0.6)
    assert caught.value.time == pytest.approx(100 + 40 * (1 - held) / held, rel=1e-6)


def test_probe_lags_and_loses_slope_about_neutrality():
    model = bg.Model()
    model.add("pH", PHProbe(model.add("true", bg.Input(10.0)), time_constant="3 s", initial=7))
    system, faults = model.compile(), [bg.Fault("pH.slope_loss", size=0.1), bg.Fault("pH.bias", size=0.05)]
    assert system.outputs == ["pH"]
    assert system.simulate([0, 3])["pH"] == pytest.approx([7, 10 - 3 / np.e])
    assert system.simulate(90, faults=faults)["pH"][-1] == pytest.approx(9.75)


def test_a_charge_for_a_misspelt_species_gives_a_warning():
    model = bg.Model()
    model.add("reactor", BatchReactor(volume=1, concentration={"NaOH": 1}, reactions=[AcidBase({"NaoH": 1})]))
    with pytest.warns(bg.ModelWarning, match="Did you mean 'NaOH'"):
        model.compile()


def in_a_gas():
    model = bg.Model()
    model.add("vessel", GasVessel(volume=1, medium=IdealGas(), reactions=[AcidBase({})]))
    model.compile()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: AcidBase(["A"]), "takes mappings"),
        (lambda: AcidBase({"A": [4.7, 9]}), "charge of 'A'.*ChargeCurve"),
        (lambda: AcidBase({"A": ACID}, equilibria={"A <=> B + H+": -4}), "both a ChargeCurve and equilibria"),
        (lambda: AcidBase({"A": 0}, equilibria={"A + B <=> C": 1}), "must define one new species"),
        (lambda: AcidBase({"A": 0, "B": 0}, equilibria={"A <=> B + C": 1}), "'C' must form from solutes"),
        (lambda: AcidBase({"A": 0}, precipitation=Precipitation(species="a", after=1)), "Did you mean 'A'"),
        (lambda: Precipitation(species="A", reagent="u", after=1), "needs the pH"),
        (
            lambda: AcidBase({"A": 1, "B": BASE}, precipitation=Precipitation(species="A", reagent="B", after=1, pH=7)),
            "must be strong",
        ),
        (lambda: AcidBase({}, pkw=13), "Did you mean 'pKw'"),
        (in_a_gas, "in a gas, which has no pH"),
    ],
)
def test_chemistry_that_cannot_be_is_refused(make, message):
    with pytest.raises(bg.ModelError, match=message):
        make()
