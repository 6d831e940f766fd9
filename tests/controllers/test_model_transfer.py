"""Transfer functions of models, with exact delays."""

import numpy as np
import pytest
from delay_plants import first_order

import bondgraph as bg
from bondgraph.controllers import FOPDT, transfer_function, tune
from bondgraph.library import CSTR, Analyser, Drain, FlowSource, PlugFlowPipe, Pump, Reaction, Tank, Valve

RATES = np.geomspace(1e-3, 3, 9)


def test_first_order_plant_has_its_margins():
    process = FOPDT(-2, 5, 3)
    found = transfer_function(first_order(-2, 5, 3), input="u", output="y")
    assert (tune(process) * found).margins() == pytest.approx((tune(process) * process).margins())


def test_model_without_delay_is_its_linear_model(tanks):
    linear = tanks.linearize(at=tanks.steady_state(), inputs=["pump.flow"], outputs=["L2"])
    found = transfer_function(tanks, input="pump.flow", output="L2")
    np.testing.assert_allclose(found.frequency_response(RATES), linear.frequency_response(RATES)[:, 0, 0])


def test_recycle_and_outlet_pipes_keep_their_own_delays():
    plant = bg.Model("recycle")
    feed = plant.add("feed", FlowSource(flow=2.0, concentration={"A": 10.0}))
    tank = plant.add("tank", Tank(area=0.1, level=0.5, reactions=[Reaction("A -> B", rate_constant=0.02)]))
    pipe = plant.add("pipe", PlugFlowPipe(volume=0.05))
    plant.connect(feed, tank, plant.add("valve", Valve(cd=0.03)), pipe, plant.add("drain", Drain()))
    plant.connect(
        tank, plant.add("pump", Pump(capacity=3.0, slip=0)), plant.add("back", PlugFlowPipe(volume=0.021)), tank
    )
    system = plant.compile()
    mass, s = system.steady_state()["tank.mass"], 1j * RATES
    mixed = 2 / (mass * s + 2 + 3 * (1 - np.exp(-7 * s)) + 0.02 * mass)
    product = 0.02 * mass * mixed / (mass * s + 2 + 3 * (1 - np.exp(-7 * s)))
    for species, expected in (("A", mixed), ("B", product)):
        found = transfer_function(system, input="feed.concentration.A", output=f"pipe.outlet_concentration.{species}")
        np.testing.assert_allclose(found.frequency_response(RATES), expected * np.exp(-25 * s), rtol=1e-7)


def test_sampler_and_age_are_refused():
    plant = bg.Model("line")
    pipe = PlugFlowPipe(volume=1)
    parts = {"feed": FlowSource(flow=1, concentration={"A": 1}), "tank": CSTR(volume=1), "pipe": pipe, "end": Drain()}
    plant.connect(*(plant.add(name, part) for name, part in parts.items()))
    plant.add("lab", Analyser(pipe.outlet_concentration["A"], period=60))
    system = plant.compile()
    with pytest.raises(bg.ModelError, match="cannot hold 'lab', which is sampled"):
        transfer_function(system, input="feed.concentration.A", output="lab")
    with pytest.raises(bg.ModelError, match="the age of what leaves 'pipe'"):
        transfer_function(system, input="feed.flow", output="pipe.delay")
