"""The ideal separator."""

import numpy as np
import pytest

import bondgraph as bg
from bondgraph.library import FlowSource, LiquidMixture, Separator, Species, Tank

DATA = {"oil": (0.2, 800, 400), "water": (0.018, 1000, 75)}


def mixture():
    return LiquidMixture(
        species=[Species(k, molar_mass=m, density=d, heat_capacity=c) for k, (m, d, c) in DATA.items()]
    )


def split(feed, separator, **contents):
    plant = bg.Model("split")
    plant.connect(plant.add("feed", feed), plant.add("cut", separator), plant.add("low", Tank(area=1, **contents)))
    plant.connect(separator.overhead, plant.add("high", Tank(area=1, **contents)))
    return plant.compile()


def test_mixture_is_parted_by_species_with_its_mass_and_heat():
    feed = FlowSource(molar_flow={"oil": 2, "water": 30}, temperature=350, medium=mixture())
    system = split(feed, Separator(split={"water": 0.9, "oil": 0.25}), amount={"water": 100}, temperature=300)
    run = system.simulate([10])
    for tank, oil, water in (("low", 15, 30), ("high", 5, 270)):
        assert [run[f"{tank}.amount.{name}"][0] for name in DATA] == pytest.approx([oil, 100 + water])
        added = oil * 400 + water * 75
        assert run[f"{tank}.temperature"][0] == pytest.approx((7500 * 300 + added * 350) / (7500 + added))
    faulty = system.simulate([10], faults=[bg.Fault("cut.carry_under", size=0.5)])
    assert faulty["high.amount.water"][0] == pytest.approx(235)


def test_dilute_species_go_with_a_share_of_their_carrier():
    feed = FlowSource(flow=10, concentration={"A": 3, "B": 5})
    system = split(feed, Separator(split={"A": 0.8}, carrier_split=0.3), level=0.1)
    table = system.simulate([10]).to_pandas(
        f"{tank}.{name}" for tank in ("low", "high") for name in ("mass", "amount.A", "amount.B")
    )
    np.testing.assert_allclose(table.iloc[0], [170, 0.06, 0.5, 130, 0.24, 0], atol=1e-9)
    assert system.simulate([10], inputs={"feed.flow": 0})["low.mass"][0] == pytest.approx(100)
    with pytest.raises(bg.SolverError, match="in 'cut': the flow runs backwards"):
        system.simulate(1, inputs={"feed.flow": -1})
    with pytest.raises(bg.ModelError, match="'cut' needs a carrier_split"):
        split(FlowSource(flow=1), Separator(split={"A": 1}), level=0.1)
