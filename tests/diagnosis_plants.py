"""The plants and tables that the tests of supervision share."""

import json

import sympy
from netlist import CASES, graph

import bondgraph as bg
from bondgraph.controllers import PID
from bondgraph.library import CSTR, Delay, Drain, FlowSource, Gain, Reaction, Relay, Tank, Valve

TABLES = json.loads((CASES / "supervision.json").read_text())


def signal(name):
    return sympy.Function(name, real=True)(bg.t)


def chain(count, levels=(), flows=(), area=0.1):
    """Tanks t0, t1, ... in series, with a level sensor Lk on some and a flow sensor Fk after some."""
    parts = {}
    for k in range(count):
        parts |= {f"t{k}": Tank(area=area, level=0.3 * (count - k)), f"v{k}": Valve(cd=0.02)}
    model = graph(" ".join(["feed", *parts, "drain"]), feed=FlowSource(flow=1), drain=Drain(), **parts)
    for k in levels:
        model.add(f"L{k}", bg.Sensor(model[f"t{k}"].level))
    for k in flows:
        model.add(f"F{k}", bg.Sensor(model[f"v{k}"].flow))
    return model


def level_loop(controller):
    """One tank whose level sensor L feeds a controller, whose output is the feed in kg/s."""
    model = chain(1)
    level, control = model.add("L", bg.Sensor(model["t0"].level)), model.add("control", controller)
    model.connect(level, control, model.add("drive", Gain(gain=1.0)), model["feed.flow"])
    return model


def late_level():
    """Three tanks. The middle one's level is read, as "late", through a delay of 30 s."""
    model = chain(3)
    model.add("late", bg.Sensor(model.add("line", Delay(time=30, input=model["t1"].level)).output))
    return model


def cstr(*more):
    """A + B <=> C + D at constant volume, with all six concentrations measured."""
    model = bg.Model("cstr")
    main = Reaction("A + B <=> C + D", rate_constant=2e-4, reverse_rate_constant=5e-5)
    feed = {"A": 1000, "B": 1000, "E": 800, "F": 0}
    reactor = model.add(
        "reactor", CSTR(volume=0.01, flow=0.5, feed_concentration=feed, concentration=feed, reactions=[main, *more])
    )
    for name in "ABCDEF":
        model.add(name, bg.Sensor(reactor.concentration[name]))
    return model


class Equations(bg.Component):
    """A benchmark of Frisk's toolbox or of the CHEM project, equation by equation."""

    table: dict
    inputs: dict
    values: dict

    def __post_init__(self):
        rates = {rate for rate, _ in self.table["derivatives"]}
        for name in {*self.table["unknown"], *self.table["known"]} - rates - set(self.inputs):
            self.declare(name, bg.Variable(None, name, logged=name in self.table["known"]))
        for name, value in self.inputs.items():
            self.declare(name, bg.Parameter(None, name, default=value, input=True))
        for name in self.table["parameters"]:
            self.declare(name, bg.Parameter(None, name, default=self.values.get(name, 1.0)))
        for name in self.table["faults"]:
            self.declare(name, bg.FaultMode(name))

    def build(self):
        for text in self.table["equations"].values():
            for rate, state in self.table["derivatives"]:
                text = text.replace(rate, f"der({state})")
            self.equation(text)
        for _, state in self.table["derivatives"]:
            self.start(state, self.values.get(state, 0.0))


TWO_TANKS = {"A1": 0.0154, "A2": 0.0154, "Cvb": 1.5938e-4, "Cvo": 1.5964e-4, "h1": 0.5, "h2": 0.1}


def benchmark(name):
    """The model, and the options of `analyze`. A fault f is "plant.f", but for those of the controllers."""
    model, table = bg.Model(name), dict(TABLES["benchmarks"][name]["model"])
    if name != "two_tank_closed_loop":
        inputs = {"three_tank": {"q0": 1.0}, "two_tank_plant": {"Qp": 5e-5, "Ub": 0.5, "Uo": 1.0}}.get(name, {"u": 1.0})
        model.add("plant", Equations(table=table, inputs=inputs, values=TWO_TANKS))
        return model, {"unknown": [f"plant.{each}" for each in inputs if each not in table["known"]]}
    table["equations"] = {key: text for key, text in table["equations"].items() if key not in ("e11", "e12")}
    table["equations"]["e10"] = "Qp = clip(Up, 0, 0.01) + f_pump"
    table["faults"] = [each for each in table["faults"] if each not in ("f_PI", "f_relay")]
    table["parameters"] = [each for each in table["parameters"] if each != "h1c"]
    plant = model.add("plant", Equations(table=table, inputs={"Up": 0.0, "Ub": 1.0, "Uo": 1.0}, values=TWO_TANKS))
    pi = model.add("PI", PID(setpoint=0.5, proportional=1e-3, integral=5e-6, integrator=5e-5))
    model.connect(plant.my1, pi, plant.Up)
    model.connect(plant.my2, model.add("relay", Relay(low=0.09, high=0.11, initial=1)), plant.Ub)
    faults = [*(f"plant.{each}" for each in table["faults"]), "PI.drift", "relay.stuck_on"]
    return model, {"unknown": ["PI", "relay"], "faults": faults}
