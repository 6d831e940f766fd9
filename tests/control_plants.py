"""Plants for the tests of the controllers, and the reference values of the bounded laws."""

import json
from pathlib import Path

from netlist import graph

import bondgraph as bg
from bondgraph.controllers import BoundedIntegrator, FeedTemperatureController
from bondgraph.library import CSTR, Drain, FlowSource, Jacket, Liquid, Reaction, Tank, Valve
from bondgraph.models import van_de_vusse

CASES = json.loads((Path(__file__).parent / "cases/bounded_control.json").read_text())
CONTROL = {1: "heat", 2: "feed_temperature", 3: "dilution", "pid": "pid"}


def exothermic(*, concentration=500.0, temperature=350.0, coolant=300.0, jacket_capacity=None, ua=2500 / 3):
    """The reactor of Henson and Seborg (1997). At a coolant of 300 K it has a saddle at 350.0055 K."""
    plant = bg.Model("exothermic")
    reaction = Reaction("A ->", rate_constant=1.2e9, activation_energy=8750 * 8.314462618, enthalpy=-5e4)
    reactor = CSTR(
        medium=Liquid(heat_capacity=239.0),
        volume=0.1,
        flow=100 / 60,
        feed_temperature=350.0,
        feed_concentration={"A": 1000.0},
        concentration={"A": concentration},
        temperature=temperature,
        reactions=[reaction],
        jacket=Jacket(ua=ua, temperature=coolant, heat_capacity=jacket_capacity),
    )
    plant.add("reactor", reactor)
    plant.add("cA", bg.Sensor(reactor.concentration["A"]))
    plant.add("T", bg.Sensor(reactor.temperature))
    plant.add("Tj", bg.Sensor(reactor.jacket.temperature))
    return plant


def quadruple_tank(*, splits=(0.7, 0.6), outlet=1.0):
    """The rig of Johansson (2000). Its pumps are in g/s and its sensors in cm; `outlet` scales the holes."""
    plant = bg.Model("quadruple_tank")
    pumps = [plant.add(f"pump{k}", bg.Input(10.0, unit="g/s")) for k in (1, 2)]
    flows = [splits[0] * pumps[0], splits[1] * pumps[1], (1 - splits[1]) * pumps[1], (1 - splits[0]) * pumps[0]]
    for k, (flow, area, hole, level) in enumerate(zip(flows, [28, 32] * 2, [0.071, 0.057] * 2, [12, 13, 2, 1.5]), 1):
        tank = plant.add(f"tank{k}", Tank(area=area * 1e-4, level=level / 100))
        valve = plant.add(f"hole{k}", Valve(cd=outlet * hole * 1e-4 * 2000**0.5))
        plant.connect(plant.add(f"feed{k}", FlowSource(flow=flow)), tank, valve, plant.add(f"drain{k}", Drain()))
        if k > 2:
            plant.connect(plant.add(f"fall{k}", FlowSource(flow=valve.flow)), plant[f"tank{k - 2}"])
        plant.add(f"h{k}", bg.Sensor(tank.level, unit="cm"))
    return plant


def valves_in_series(*, cd=0.02):
    """The pressure between the valves is an algebraic unknown, and the flow follows the opening at once."""
    plant = bg.Model("valves_in_series")
    parts = {
        "feed": FlowSource(flow=0.8),
        "tank": Tank(area=0.1, level=0.5),
        "pipe": Valve(cd=cd),
        "valve": Valve(cd=0.03, opening=0.5),
        "drain": Drain(),
    }
    plant.connect(*(plant.add(name, part) for name, part in parts.items()))
    plant.add("L", bg.Sensor(plant["tank.level"]))
    plant.add("F", bg.Sensor(plant["valve.flow"], unit="kg/min"))
    return plant


def lag():
    """der(x) = u - x, from 0."""
    return graph("u n C, n R, n x", u=bg.Sf(0.0), n=bg.Zero(), C=bg.C(1.0), R=bg.R(1.0), x=bg.De())


def attached(plant, controller, name="control"):
    """The compiled loop in which each output drives the input of its own name."""
    plant.add(name, controller)
    for each in [controller.manipulated] if isinstance(controller.manipulated, str) else controller.manipulated:
        plant.connect(controller.output[each], plant[each])
    return plant.compile()


def closed_loop(case):
    """The model of one scenario."""
    law, start = case["controller"], case.get("x0", [1000.0, 0.0, 298.0, 298.0])
    if case["plant"] == "exothermic":
        plant = exothermic(concentration=start[0], temperature=start[1], coolant=start[2], jacket_capacity=2e4)
        low, high = law["Q_bounds"]
        heat = BoundedIntegrator(setpoint=law["Tj_ss"], gain=law["k_theta"], low=low, high=high, initial=law["theta0"])
        plant.connect(plant["Tj"], plant.add("heat", heat), plant["reactor.jacket.duty"])
        if law["law"] == 2:
            low, high = law["T_in_bounds"]
            feed = FeedTemperatureController(
                setpoint=law["T_ss"],
                gain=law["k_gamma"],
                proportional=law["k_in"],
                low=low,
                high=high,
                initial=law["gamma0"],
            )
            plant.connect(plant["T"], plant.add("feed", feed), plant["reactor.feed_temperature"])
        return plant
    values = CASES["plants"][case["plant"]]
    plant = van_de_vusse.build(
        control=CONTROL[law["law"]],
        setpoint=law["T_ss"],
        jacket_setpoint=law["Tj_ss"],
        clip=law.get("clip", False),
        period=law.get("Ts"),
        feed_temperature=values["T_in"],
        feed_concentration=values["c_in"][0],
        concentration={"A": start[0], "B": start[1]},
        temperature=start[2],
        jacket_temperature=start[3],
    )
    if "k_theta" in law:
        plant["heat"].gain = law["k_theta"]
    return plant
