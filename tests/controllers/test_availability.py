"""Availability of any stores, and its controller on plants other than the tube it was made for."""

import pickle

import numpy as np
import pytest
from tubes import CASES

import bondgraph as bg
from bondgraph.controllers import Availability, AvailabilityController
from bondgraph.library import (
    CSTR,
    Ambient,
    FlowSource,
    GasVessel,
    HeatSource,
    IdealGas,
    Jacket,
    Liquid,
    LiquidMixture,
    Reaction,
    Slab,
    Species,
    Tank,
    ThermalMass,
    TubularReactor,
    Wall,
)
from bondgraph.models import tubular_reactor

R = 8.314462618


def thermal(y):
    return y - np.log1p(y)


def close(plant, **keywords):
    control = plant.add("control", AvailabilityController(**keywords))
    for name in control.manipulated:
        plant.connect(control.output[name], plant[name])
    return plant.compile()


@pytest.fixture(scope="module")
def vat():
    """The availability of an open tank of the mixture, as a function of its temperature and masses."""
    plant = bg.Model("vat")
    plant.add("V", Tank(area=1, level=1, temperature=330, composition={"A": 1}, medium=tubular_reactor.mixture()))

    def held(T, a, b):
        return {
            "V.temperature": T,
            "V.amount.A": a / tubular_reactor.MOLAR_MASS,
            "V.amount.B": b / tubular_reactor.MOLAR_MASS,
        }

    plant.add("A", Availability(model=plant, target=held(380, 30, 70)))
    system = plant.compile()

    def at(T, a, b):
        point = system.initial_state(initial=held(T, a, b))
        return point["A.availability"], point["A.reduced_availability"]

    return at


def slopes(T, a, b):
    """The contents z and the slopes w of the entropy, from the published data."""
    cp, m = np.array([150480, 120000]), np.array([a, b])
    h = cp * (T - 300) + [0, -9.15e6]
    s = cp * np.log(T / 300) + [210400, 180200] - 8.314 / 5e-4 * np.log(m / m.sum())
    return np.array([m @ h, a, b]), np.array([1 / T, *(s - h / T)])


def test_availability_of_a_mixture_matches_the_closed_form(vat):
    expected = CASES["points"]["availability"]["expected"]
    whole, reduced = vat(360, 60, 40)
    assert (reduced, whole - reduced) == pytest.approx((expected["a_r"], expected["a_m"]), rel=1e-6)
    (z, w), (z_d, w_d) = slopes(360, 60, 40), slopes(380, 30, 70)
    assert -(w - w_d) @ (z - z_d) == pytest.approx(expected["upper_bound_g"], rel=1e-6)


def test_availability_is_bounded_convex_and_homogeneous(vat):
    random, (z_d, w_d) = np.random.default_rng(0), slopes(380, 30, 70)
    for first, second in random.uniform([150, 1, 1], [1500, 99, 99], (10, 2, 3)):
        (z, w), (whole, reduced) = slopes(*first), vat(*first)
        assert 0 <= reduced <= whole <= -(w - w_d) @ (z - z_d)
        assert whole == pytest.approx(-(w - w_d) @ z, rel=1e-9)
        assert vat(first[0], *(3 * first[1:]))[0] == pytest.approx(3 * whole, rel=1e-9)
        capacities = np.array([first[1:], second[1:]]) @ [150480, 120000]
        mixed = np.average([first[0], second[0]], weights=capacities), *(first[1:] + second[1:]) / 2
        assert vat(*mixed)[0] <= (whole + vat(*second)[0]) / 2
    assert vat(380, 60, 140)[0] == pytest.approx(0, abs=1e-6)
    assert vat(380, 90, 10)[1] == pytest.approx(0, abs=1e-12)
    assert vat(380 + 1e-6, 30, 70)[1] == pytest.approx((30 * 150480 + 70 * 120000) * (1e-6 / 380) ** 2 / 2, rel=1e-5)


@pytest.mark.parametrize("form", ["energy", "entropy"])
def test_availability_of_a_gas_is_the_same_in_both_views(form):
    gas = IdealGas(species=[Species("N2", molar_mass=0.028, heat_capacity=29.1, entropy=191.6, formation_enthalpy=0)])
    plant = bg.Model("bottle")
    plant.add("B", GasVessel(volume=2, amount={"N2": 100}, temperature=400, medium=gas, form=form))
    plant.add("A", Availability(model=plant, target={"B.temperature": 300, "B.amount.N2": 80}))
    exact = 100 * (29.1 - R) * thermal(1 / 3) + R * (100 * np.log(100 / 80) - 20)
    assert plant.compile().initial_state()["A.availability"] == pytest.approx(exact, rel=1e-9)


def test_availability_of_a_slab_that_stores_entropy_is_that_of_the_tank():
    plant, expected = bg.Model("layer"), CASES["points"]["availability"]["expected"]
    sizes = {"length": 1, "area": 1, "cells": 1, "mobility": 0, "conductivity": 0}
    plant.add("S", Slab(medium=tubular_reactor.mixture(), temperature=360, composition={"A": 3, "B": 2}, **sizes))
    target = {"S.cell1.temperature": 380, "S.cell1.mass.A": 30, "S.cell1.mass.B": 70}
    plant.add("A", Availability(model=plant, target=target))
    assert plant.compile().initial_state()["A.availability"] == pytest.approx(expected["a_r"] + expected["a_m"])


def test_availability_follows_from_the_entropy_of_your_own_store():
    class Salt(bg.Component):
        temperature = bg.State("K", "temperature")
        entropy = bg.Variable("J/K", "entropy")

        def build(self):
            store = self.add("store", bg.CField("e1 = q1/50", "e2 = q2", initial=[50 * self.temperature, 2.0]))
            self.connect(self.add("heater", bg.Sf(0.0, domain="heat")), store.port(1))
            self.connect(self.add("feed", bg.Sf(0.0)), store.port(2))
            self.equation("temperature = e", e=store.e1)
            self.equation("entropy = 50*log(temperature) - n**3", n=store.q2)

    plant = bg.Model("own")
    plant.add("S", Salt(temperature=330))
    plant.add("A", Availability(model=plant, target={"S.temperature": 300, "S.store.q2": 1.0}))
    assert plant.compile().initial_state()["A.availability"] == pytest.approx(50 * thermal(0.1) + 8 - 1 - 3)


def stirred():
    plant = bg.Model("stirred")
    reaction = Reaction("A -> B", rate_constant=1.2e9, activation_energy=8750 * R, enthalpy=-5e4)
    feed = {"flow": 100 / 60, "feed_temperature": 350, "feed_concentration": {"A": 1000}}
    start = {"temperature": 325, "concentration": {"A": 880, "B": 120}}
    jacket = Jacket(ua=5e4 / 60, temperature=300)
    plant.add(
        "R", CSTR(volume=0.1, medium=Liquid(heat_capacity=239), reactions=[reaction], jacket=jacket, **feed, **start)
    )
    return plant


@pytest.fixture(scope="module")
def saddle():
    system = stirred().compile()
    target = system.steady_state(pinned={"R.temperature": 350}, free=["R.jacket.temperature"])
    return {"model": system, "target": target, "manipulated": "R.jacket.temperature"}


@pytest.mark.parametrize(
    "law", [{"gain": 0.05}, {"gain": 0.05, "reduced": False}, {"gain": 0.05, "errors": lambda tank: [tank.temperature]}]
)
def test_controller_holds_a_stirred_tank_at_its_unstable_steady_state(saddle, law):
    assert not saddle["target"].stable
    run = close(stirred(), **saddle, **law).simulate(np.linspace(0, 1500, 76))
    assert run["R.temperature"][-1] == pytest.approx(350, abs=0.02)
    assert run["R.concentration.A"][-1] == pytest.approx(saddle["target"]["R.concentration.A"], abs=0.5)
    if law == {"gain": 0.05}:
        exact = 23900 * thermal(325 / 350 - 1) * np.exp(-0.05 * run.time[:10])
        assert run["control.reduced_availability"][:10] == pytest.approx(exact, rel=1e-5)


def test_controller_keeps_its_own_parameters_and_can_be_pickled(saddle):
    plant = stirred()
    system = close(plant, **saddle, gain=0.5, errors=None, low="250 K")
    assert system.steady_state().stable
    fouled = {"R.jacket.ua": 4e4 / 60}
    assert system.steady_state(parameters=fouled)["R.temperature"] > 351
    told = system.steady_state(parameters=fouled | {"control.model.R.jacket.ua": 4e4 / 60})
    assert told["R.temperature"] == pytest.approx(350, abs=1e-6)
    with pytest.warns(bg.ModelWarning, match="An offset will remain"):
        other = close(stirred(), **saddle, gain=0.5, parameters={"R.r1.rate_constant": 1e9})
    assert [other.parameters[f"{each}R.r1.rate_constant"] for each in ("", "control.model.")] == [1.2e9, 1e9]
    assert pickle.loads(pickle.dumps(plant)).compile().steady_state()["R.temperature"] == pytest.approx(350)


def test_controller_reads_the_sensor_that_it_is_given(saddle):
    plant = stirred()
    sensor = plant.add("TT", bg.Sensor(plant["R"].temperature, unit="degC"))
    system = close(plant, **saddle, gain=0.5, measurement={"R.temperature": sensor})
    assert system.steady_state()["R.temperature"] == pytest.approx(350)
    assert system.steady_state(faults=[bg.Fault("TT.bias", size=1)])["R.temperature"] < 349.5


@pytest.mark.parametrize("density", [900.0, None])
def test_controller_moves_a_tube_of_three_species_and_two_reactions(density):
    data = {"A": (0.06, 880, 130, 0), "B": (0.06, 900, 120, -9e3), "C": (0.12, 950, 250, -3e4)}
    species = [
        Species(k, molar_mass=M, density=None if density else rho, heat_capacity=cp, formation_enthalpy=h)
        for k, (M, rho, cp, h) in data.items()
    ]
    reactions = [
        Reaction("A -> B", rate_constant=2e4, activation_energy=4e4),
        Reaction("2 B -> C", rate_constant=3.0, activation_energy=4.2e4),
    ]
    plant, fed = bg.Model("series"), {"temperature": 320, "composition": {"A": 1}}
    tube = TubularReactor(
        length=2,
        area=0.01,
        cells=8,
        dispersion=4e-3,
        conductivity=5e3,
        scheme="central",
        medium=LiquidMixture(species=species, density=density),
        reactions=reactions,
        jacket=Jacket(ua=1500, temperature=320, zones=8),
        **fed,
    )
    plant.connect(plant.add("feed", FlowSource(flow=0.1, **fed)), plant.add("tube", tube))
    model = plant.compile()
    start, target = model.steady_state(), model.steady_state(inputs={k: 340 for k in model.inputs if "jacket" in k})
    system = close(plant, model=model, target=target, manipulated=tube.jacket, gain=0.1)
    run = system.simulate([0, 20, 50, 1500], initial=start)
    table = run.profile("control.tube.reduced_availability").to_numpy()
    assert table[:3] == pytest.approx(np.outer(np.exp(-0.1 * run.time[:3]), table[0]), rel=1e-4)
    assert target["tube.outlet_concentration.C"] > 1.1 * start["tube.outlet_concentration.C"] > 100
    assert run.profile("tube.concentration.C").iloc[-1].tolist() == pytest.approx(
        target.profile("tube.concentration.C").tolist(), rel=1e-4
    )


def bodies():
    plant = bg.Model("bodies")
    body, far = (plant.add(name, ThermalMass(heat_capacity=500, temperature=300)) for name in ("body", "far"))
    plant.connect(plant.add("heater", HeatSource(power=0)), body)
    plant.connect(body, plant.add("wall", Wall(ua=2)), far)
    plant.connect(far, plant.add("skin", Wall(ua=2)), plant.add("room", Ambient(temperature=300)))
    return plant


def test_controller_sets_a_heater_within_its_limits():
    plant = bodies()
    target = {"body.temperature": 340, "far.temperature": 320}
    run = close(plant, model=plant, target=target, manipulated="heater.power", gain=0.1, low=0, high="0.2 kW").simulate(
        3000
    )
    assert (run["control"].max(), run["control"][-1], run["far.temperature"][-1]) == pytest.approx(
        (200, 40, 320), abs=1e-3
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"target": {"R.temperature": 350}}, "no steady state of its model.*Take the target from steady_state"),
        ({"target": 350}, "is a steady state or a mapping"),
        ({"manipulated": "R.flow"}, "can only heat and cool, but 'R.flow' acts on 'R.amount.A'"),
        ({"manipulated": ["R.jacket.temperature", "R.feed_temperature"]}, "heat the same store"),
        ({"manipulated": "R.jacket.temprature"}, "Did you mean 'R.jacket.temperature'"),
        ({"manipulated": "R.jacket.ua", "inputs": ["R.jacket.ua"]}, "cannot be among the inputs"),
        ({"manipulated": "R.r1.activation_energy"}, "can only heat and cool"),
        ({"schedule": "exp(-x)"}, "'R' has no position"),
        ({"schedule": "exp(-y)"}, "unknown name 'y'"),
        ({"errors": ["R.temperature"]}, "are a function"),
        ({"errors": lambda tank: []}, "at least one signal"),
        ({"stores": ["Q"]}, "no store of heat in 'Q'"),
        ({"measurement": {"R.mass": 1.0}}, "does not read 'R.mass'"),
    ],
)
def test_bad_design_is_refused_by_name(saddle, changes, message):
    with pytest.raises(bg.ModelError, match=message):
        AvailabilityController(**(saddle | changes), gain=0.1)


def test_stores_that_have_no_availability_are_refused(tanks):
    with pytest.raises(bg.ModelError, match="has no store of heat"):
        Availability(model=tanks, target={})
    plant = bg.Model("crystal")
    plant.connect(plant.add("Q", bg.Sf(0.0, domain="heat")), plant.add("body", bg.C("e = 10*q**0.5", initial=900)))
    with pytest.raises(bg.ModelError, match="do not vary with temperature, unlike 'body'"):
        Availability(model=plant, target={})
    with pytest.raises(bg.ModelError, match="a point of another model: it has no 'body.temperature'"):
        Availability(model=bodies(), target=tanks.initial_state())
