"""Plants for the tests of the controllers, and the reference values of the bounded laws."""

import json
from pathlib import Path

import bondgraph as bg
from bondgraph.controllers import BoundedIntegrator, FeedTemperatureController
from bondgraph.library import CSTR, Jacket, Liquid, Reaction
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
