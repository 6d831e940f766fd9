"""The crystalliser on a second substance, in a flowsheet and on bad input; and size distributions."""

import pickle

import numpy as np
import pandas as pd
import pytest
from crystal_plants import SALT_SEED, salt, salt_batch
from matplotlib import pyplot
from scipy.integrate import solve_ivp

import bondgraph as bg
from bondgraph.library import (
    Ambient,
    Crystallizer,
    Drain,
    FlowSource,
    IdealGas,
    Jacket,
    Reaction,
    SizeDistribution,
    Wall,
)

METHODS = ["moments", "characteristics", "upwind"]
CONSTANTS = {"kg": 0.1, "E": 25e3, "kb": 1e7}
SALT_VOLUME = 0.1 / 2100


@pytest.fixture(scope="module")
def by_hand():
    """The salt's moments and temperature after 2000 s in a jacket at 293 K."""
    start = [SALT_SEED.moment(k) for k in range(4)]
    charge = (1 - 0.8 * start[3]) * 2500 + 0.8 * start[3] / SALT_VOLUME

    def rates(time, state):
        *mu, temperature = state
        concentration = (charge - 0.8 * mu[3] / SALT_VOLUME) / (1 - 0.8 * mu[3])
        excess = max(concentration / (1500 + 40 * (temperature - 283) + 0.5 * (temperature - 283) ** 2) - 1, 0)
        growth = 0.1 * np.exp(-25e3 / (8.314462618 * temperature)) * excess**1.3
        heat = 50 * (293 - temperature) + 3e4 * 0.01 * 0.8 * 3 * growth * mu[2] / SALT_VOLUME
        return [1e7 * excess**1.8 * mu[2], *(k * growth * mu[k - 1] for k in (1, 2, 3)), heat / 41800]

    return solve_ivp(rates, (0, 2000), [*start, 303], "LSODA", rtol=1e-10, atol=1e-14).y[:, -1]


@pytest.fixture(scope="module")
def cooled():
    model = salt_batch(temperature=303, jacket=Jacket(ua=50, temperature=293), method="characteristics", nodes=100)
    return model.compile().simulate(np.linspace(0, 2000, 11))


@pytest.mark.parametrize(("method", "tolerance"), [("moments", 1e-6), ("characteristics", 1e-6), ("upwind", 0.02)])
def test_second_substance_on_the_heat_port_matches_its_equations(method, tolerance, by_hand):
    model = salt_batch(temperature=303, method=method)
    model.connect(model.add("bath", Ambient(temperature=293)), model.add("wall", Wall(ua=50)), model["batch"].heat)
    run = model.compile().simulate([0, 2000])
    assert [run[f"batch.moment.{k}"][-1] for k in range(4)] == pytest.approx(by_hand[:4], rel=tolerance)
    assert run["batch.temperature"][-1] == pytest.approx(by_hand[4], abs=tolerance * 10)
    total = (
        run["batch.concentration.salt"] * run["batch.liquid_volume"] + 0.01 * 0.8 * run["batch.moment.3"] / SALT_VOLUME
    )
    assert total[1] == pytest.approx(total[0], rel=1e-8)


def test_imposed_temperature_is_an_input_and_gives_its_duty():
    system = salt_batch(imposed_temperature=303).compile()
    run = system.simulate(1000, inputs={"batch.imposed_temperature": "303 - t/200"})
    assert run["batch.temperature"][-1] == pytest.approx(298)
    released = 3e4 * np.ptp(run["batch.solid_amount"])
    assert np.trapezoid(run["batch.duty"], run.time) == pytest.approx(-5 * 41800 - released, rel=1e-5)
    stepped = system.simulate([100], inputs={"batch.imposed_temperature": pd.Series([303, 300], [0, 50])})
    assert stepped["batch.temperature"][0] == pytest.approx(300)


def test_jacket_gives_the_duty_of_a_temperature_that_steps():
    system = salt_batch(imposed_temperature=303, jacket=Jacket(ua=50)).compile()
    run = system.simulate([100], inputs={"batch.imposed_temperature": pd.Series([303, 300], [0, 50])})
    assert run["batch.jacket.temperature"][0] == pytest.approx(300 - run["batch.heat_release"][0] / 50)


@pytest.mark.parametrize(("method", "tolerance"), [("moments", 1e-6), ("characteristics", 1e-4), ("upwind", 1e-4)])
def test_fed_crystallizer_settles_on_the_exponential_distribution(method, tolerance):
    solute = salt(nucleation="kb*(S - 1)**2", constants=CONSTANTS | {"kb": 1e9}, solid_heat_capacity=100)
    model = salt_batch(solute, seed=None, jacket=Jacket(ua=500, temperature=290), method=method, max_size=2e-3)
    feed = model.add("feed", FlowSource(flow=0.02, temperature=310, concentration={"salt": 2800}))
    model.connect(feed, model["batch"], model.add("drain", Drain()))
    system = model.compile()
    end = system.simulate([1e5])
    names = ["solute.growth_rate", "solute.nucleation_rate", "liquid_volume", "mean_size", "mass_mean_size"]
    growth, births, volume, *means = (end[f"batch.{name}"][0] for name in names)
    scale = growth * volume / 2e-5
    width = 5e-6 if method == "upwind" else 1e-12  # on a grid, the exponential is a geometric series
    decay = np.log1p(width / scale) / width
    assert means == pytest.approx([scale + width, 4 / decay], rel=tolerance)
    assert end["batch.production"] + 2e-5 * end["batch.concentration.salt"] == pytest.approx(2e-5 * 2800, rel=1e-7)
    if method != "characteristics":
        assert system.steady_state()["batch.mean_size"] == pytest.approx(means[0], rel=1e-6)
    if method != "moments":
        sizes = np.array([5e-5, 1e-4, 3e-4])
        assert end.distribution()(sizes) == pytest.approx(births / growth * np.exp(-decay * sizes), rel=tolerance)


def test_reaction_can_make_the_solute():
    reaction = Reaction("B -> salt", rate_constant=0.01)
    model = salt_batch(concentration={"salt": 2500, "B": 300}, imposed_temperature=303, reactions=[reaction])
    run = model.compile().simulate([0, 200, 2e4])
    assert run["batch.amount.B"][1] == pytest.approx(run["batch.amount.B"][0] * np.exp(-2), rel=1e-6)
    total = run["batch.amount.B"] + run["batch.amount.salt"] + run["batch.solid_amount"]
    assert total == pytest.approx(total[0], rel=1e-8)
    assert run["batch.concentration.salt"][-1] == pytest.approx(2500, abs=1)


def test_own_factor_of_growth_agrees_between_the_methods():
    solute = {"growth": "kg*exp(-E/(R*T))*(S - 1)**1.3*(1 - 0.7*exp(-x/1e-4))", "nucleation": "0"}
    solute["constants"] = {"kg": 0.1, "E": 25e3}
    fine, coarse = (
        salt_batch(salt(**solute), imposed_temperature=298, method=method, max_size=6e-4).compile().simulate([500])
        for method in METHODS[1:]
    )
    assert fine["batch.moment.0"] == pytest.approx(2e8)
    assert fine["batch.mean_size"] == pytest.approx(coarse["batch.mean_size"], rel=5e-3)
    assert fine.distribution().moment(3) == pytest.approx(fine["batch.moment.3"][0], rel=1e-5)


def test_nothing_happens_below_the_solubility_without_a_law_of_dissolution():
    solute = salt(nucleation="kb*exp(-1/log(S)**2) + 1000")
    run = salt_batch(solute, imposed_temperature=330).compile().simulate([0, 1000])
    assert np.ptp(run.to_pandas(["batch.moment.0", "batch.moment.3"]).to_numpy(), axis=0) == pytest.approx(0, abs=1e-15)


def test_crystals_at_the_end_of_an_upwind_grid_are_reported_and_kept():
    system = salt_batch(imposed_temperature=293, method="upwind", max_size=3e-4, nodes=60).compile()
    with pytest.warns(bg.ModelWarning, match="crystals reach the end of the grid, at 0.0003 m.* Raise its max_size"):
        run = system.simulate([0, 2000])
    assert run.distribution().moment(3) == pytest.approx(run["batch.moment.3"][-1], rel=1e-8)


def test_crystals_beyond_the_grid_of_characteristics_are_reported():
    run = salt_batch(imposed_temperature=293, method="characteristics", max_size=2.5e-4).compile().simulate([2000])
    with pytest.warns(bg.ModelWarning, match=r"crystals have left the grid of 'batch': [\d.]+% of their mass"):
        run.distribution()


def test_profile_is_the_distribution_at_each_output(cooled):
    profile = cooled.profile("batch.number_density")
    assert list(profile.index) == list(cooled.time)
    assert profile.loc[0].to_numpy() == pytest.approx(SALT_SEED(profile.columns))
    assert SizeDistribution(profile.loc[2000]).error_from(cooled.distribution("batch")) < 1e-12


def test_plots_show_the_densities(cooled):
    product = cooled.distribution()
    figure = product.plot(target=SALT_SEED)
    assert figure.axes[0].lines[0].get_ydata() == pytest.approx(product.density)
    assert np.trapezoid(*figure.axes[1].lines[1].get_data()[::-1]) == pytest.approx(100)
    assert cooled.plot_profile("batch.number_density").axes[1].get_xlabel() == "size [m]"
    assert SizeDistribution("x*y", max_size=(1e-4, 2e-4)).plot().axes[0].get_ylabel() == "y [µm]"
    pyplot.close("all")


def test_product_seeds_the_next_batch_of_a_pickled_system(cooled):
    system = salt_batch(seed=cooled.distribution(), imposed_temperature=303, method="characteristics").compile()
    run = pickle.loads(pickle.dumps(system)).simulate([0])
    assert run["batch.moment.3"][0] == pytest.approx(cooled.distribution().moment(3))
    assert run.distribution().error_from(cooled.distribution()) < 1e-9


def test_indices_of_a_distribution_are_those_of_its_closed_form():
    falling = SizeDistribution("1e12*exp(-x/2e-5)", max_size="1 mm")
    found = [falling.number, falling.mean_size, falling.variation, falling.mass_mean_size, falling.mass_variation]
    assert found == pytest.approx([2e7, 2e-5, 1, 8e-5, 0.5], rel=1e-3)
    table = SizeDistribution([0, 2, 0], sizes=["10 um", "20 um", "40 um"])
    assert table([0, 1.5e-5, 3e-5, 1]) == pytest.approx([0, 1, 1, 0])
    box = SizeDistribution.normal(number=5, mean=(1e-4, 2e-4), deviation=(1e-5, 1e-5))
    assert [box.number, *box.mean_size, *box.variation] == pytest.approx([5, 1e-4, 2e-4, 0.1, 0.05])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: salt(growth="kg*E*dc"), "unknown name 'dc'. Did you mean 'dC'"),
        (lambda: salt(growth="kg*dC**(E*x)"), "must stand in a factor of its own"),
        (lambda: salt(solubility="C - 1"), "solubility may depend on T and constants alone"),
        (lambda: salt(nucleation="kb*x"), "born at size 0"),
        (lambda: salt(growth=("kg*dC", "E*dC*x"), nucleation="kb"), "two size coordinates, growth cannot depend"),
        (lambda: salt(constants=CONSTANTS | {"spare": 1}), "does not use the constant 'spare'"),
        (lambda: salt_batch(method="upwnd"), "Did you mean 'upwind'"),
        (lambda: salt_batch(method="upwind", max_size=None), "needs the max_size"),
        (lambda: salt_batch(nodes=2.5), "whole number"),
        (lambda: salt_batch(seed=1e5), "is a SizeDistribution"),
        (lambda: salt_batch(max_size=(1e-3, 1e-3)), "1 size coordinate.*max_size has 2"),
        (lambda: salt_batch(seed=None, concentration={"slat": 1}).compile(), "holds none of its solute"),
        (lambda: salt_batch(concentration={"slat": 2500}).compile(), "holds none of its solute"),
        (lambda: salt_batch(medium=IdealGas(species=["salt"])).compile(), "Liquid|molar_mass"),
        (
            lambda: salt_batch(salt(dissolution="1e-9*dC")).compile(),
            "do not close: they cannot tell when a crystal is gone",
        ),
        (lambda: salt_batch(salt(dissolution="dC*x"), method="characteristics").compile(), "in different ways"),
        (lambda: salt_batch(method="upwind", max_size=1.5e-4).compile(), r"holds \d+% of the mass of its seed"),
        (lambda: salt_batch(temperature=300, imposed_temperature=300).compile(), "takes no other temperature"),
        (lambda: salt_batch(imposed_temperature=300, jacket=Jacket(ua=1, temperature=9)).compile(), "its ua alone"),
        (lambda: salt_batch(seed=SizeDistribution("1e17", max_size=1e-3)).compile(), "seed of 'batch' takes up"),
        (lambda: salt_batch().compile().simulate(1).distribution(), "keeps only the moments"),
        (lambda: Crystallizer(solute="salt", volume=1), "is a Solute"),
        (lambda: SizeDistribution("1e12"), "needs its sizes"),
        (lambda: SizeDistribution("x - 1e-5", max_size=1e-4), "at least 0, but is -1e-05 at the size 0 m"),
        (lambda: SizeDistribution("1/x", max_size=1e-4), "must be finite"),
        (lambda: SizeDistribution("k*x", max_size=1e-4), "'x' alone, not 'k'"),
        (lambda: SizeDistribution([1, 2], sizes=[2, 1]), "rise from 0"),
        (lambda: SizeDistribution([1, 2], sizes=[1, 2, 3]), "shape"),
        (lambda: SizeDistribution.normal(number=1, mean=1e-4, deviation=0), "deviation must be a length above 0"),
    ],
)
def test_bad_input_is_refused_with_its_cause(make, message):
    with pytest.raises(bg.ModelError, match=message):
        make()


def test_distribution_is_read_by_name_at_an_output_time(cooled, tanks):
    with pytest.raises(bg.ModelError, match="no output at 250 s; the nearest is at 200 s"):
        cooled.distribution(at=250)
    with pytest.raises(bg.ModelError, match="Did you mean 'batch'"):
        cooled.distribution("bach")
    with pytest.raises(bg.ModelError, match="has no size distributions"):
        tanks.simulate(1).distribution()


def test_moments_alone_give_characteristics_no_distribution_to_start_from():
    run = salt_batch(method="characteristics").compile().simulate(1, initial={"batch.moment.0": 5e8})
    with pytest.raises(bg.ModelError, match="moments that are not those of its seed"):
        run.distribution()


def test_negative_rate_of_a_law_stops_the_run():
    system = salt_batch(imposed_temperature=298).compile()
    with pytest.raises(bg.SolverError, match="'batch.solute': a law gives a negative rate"):
        system.simulate(100, parameters={"batch.solute.kg": -0.1})
