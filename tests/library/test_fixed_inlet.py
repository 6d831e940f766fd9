"""The inlet of a tube at which the feed's values are held."""

import numpy as np
import pytest

import bondgraph as bg
from bondgraph.library import Drain, FlowSource, LiquidMixture, Species, TubularReactor


@pytest.mark.parametrize("dilute", [True, False])
def test_fixed_inlet_feeds_a_still_tube_by_dispersion_and_conduction(dilute):
    """One cell of 1 m then nears the feed at the rates dispersion and conductivity/(density*heat capacity)."""
    twins = [Species(name, molar_mass=0.02, density=1000, heat_capacity=83.6) for name in "AB"]
    fed = {"concentration": {"A": 5e4}} if dilute else {"composition": {"A": 1}, "medium": LiquidMixture(species=twins)}
    start = {} if dilute else {"composition": {"B": 1}}
    tube = TubularReactor(
        length=1,
        area=1,
        cells=1,
        dispersion=0.1,
        conductivity=0.2 * 4.18e6,
        inlet_condition="fixed",
        temperature=300,
        **start,
    )
    plant = bg.Model("still")
    plant.connect(
        plant.add("feed", FlowSource(flow=1e-6, temperature=340, **fed)),
        plant.add("tube", tube),
        plant.add("end", Drain()),
    )
    run = plant.compile().simulate([5])
    assert run["tube.outlet_concentration.A"][0] == pytest.approx(5e4 * (1 - np.exp(-0.5)), rel=1e-5)
    assert run["tube.outlet_temperature"][0] == pytest.approx(340 - 40 * np.exp(-1), rel=1e-6)
