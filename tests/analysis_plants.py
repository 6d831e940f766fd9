"""Plants for the tests of analysis, and the reference values of the stirred reactors."""

import functools
import json

import numpy as np
from netlist import CASES, graph

import bondgraph as bg
from bondgraph.controllers import PID
from bondgraph.library import CSTR, Delay, Jacket, Liquid, Reaction
from bondgraph.models import two_tanks

REACTORS = json.loads((CASES / "stirred_reactors.json").read_text())
R = 8.314462618
A, B, T, TJ = (
    f"reactor.{name}" for name in ("concentration.A", "concentration.B", "temperature", "jacket.temperature")
)
DUTY, FEED = "reactor.jacket.duty", "reactor.feed_temperature"


def complex_numbers(pairs):
    return np.sort([complex(*pair) for pair in pairs])


def stirred(name, texts, jacket, temperature=298.0):
    """The reactor of a parameter set, with those reactions."""
    p = REACTORS["plants"][name]
    reactions = [
        Reaction(text, orders=orders, rate_constant=k0, activation_energy=E * R, enthalpy=dH)
        for (text, orders), k0, E, dH in zip(texts, p["k0"], p["E_R"], p["dH"])
    ]
    return CSTR(
        volume=p["V"],
        flow=p["d"] * p["rho"] * p["V"],
        feed_temperature=p["T_in"],
        feed_concentration={"A": p["c_in"][0]},
        temperature=temperature,
        concentration={"A": 1000},
        reactions=reactions,
        medium=Liquid(density=p["rho"], heat_capacity=p["cp"]),
        jacket=jacket,
    )


@functools.cache
def van_de_vusse(name):
    """With the inputs d, DUTY and FEED. It tracks C and D too, which nothing depends on."""
    p, model = REACTORS["plants"][name], bg.Model(name)
    jacket = Jacket(ua=p["UA"], heat_capacity=p["Cj"], temperature=298, duty=0.0)
    reactor = model.add("reactor", stirred(name, [("A -> B", {}), ("B -> C", {}), ("A -> 0.5 D", {"A": 2})], jacket))
    model.connect(model.add("d", bg.Input(p["d"], unit="1/s")) * p["rho"] * p["V"], reactor.flow)
    return model.compile()


def side_by_side(**parts):
    model = bg.Model("plant")
    for name, part in parts.items():
        model.add(name, part)
    return model.compile()


def exothermic_reactor(text="A ->"):
    return stirred("exothermic", [(text, {})], Jacket(ua=2500 / 3, temperature=300))


@functools.cache
def exothermic(text="A ->"):
    """Its coolant temperature is the input TJ."""
    return side_by_side(reactor=exothermic_reactor(text))


@functools.cache
def closed_vessel():
    """A <=> B and B <=> C with no flow. At rest A : B : C = 1 : 2 : 6, and the three add up to 900."""
    reactions = [
        Reaction("A <=> B", rate_constant=0.2, reverse_rate_constant=0.1),
        Reaction("B <=> C", rate_constant=0.03, reverse_rate_constant=0.01),
    ]
    return side_by_side(reactor=CSTR(volume=2.0, concentration={"A": 900.0}, reactions=reactions))


def level_loop(**settings):
    """Two tanks whose second level a PI controller holds at 0.8 m through the pump."""
    plant = two_tanks.build()
    pid = plant.add(
        "pid", PID(**{"setpoint": 0.8, "proportional": 2.0, "integral": 0.01, "integrator": 1.0} | settings)
    )
    plant.connect(plant["L2"], pid, plant["pump.flow"])
    return plant.compile()


def delayed_lag(gain=2.0, time=1.0):
    """x' = -x + gain*(r - x) of `time` ago."""
    model = graph("S n C, n R", S=bg.Sf(0.0), n=bg.Zero(), C=bg.C(1.0), R=bg.R(1.0))
    error = model.add("r", bg.Input(1.0)) - model["C.e"]
    model.connect(model.add("gain", bg.Input(gain)) * error, model.add("late", Delay(time=time)), model["S"])
    return model.compile()


def equations(*laws, **values):
    """A system "x" of those equations. The values are start values for names under der(), and else parameters."""
    declared = {
        name: bg.State(None, name) if any(f"der({name})" in law for law in laws) else bg.Parameter(None, name)
        for name in values
    }
    declared |= {left: bg.Variable(None, left) for law in laws if (left := law.split(" = ")[0]).isidentifier()}
    part = type("Part", (bg.Component,), declared | {"build": lambda self: [self.equation(law) for law in laws]})
    return side_by_side(x=part(**values))
