"""Plants whose shapes try a layout: a recycle, a bypass, an exchanger, nested models and bare graphs."""

import bondgraph as bg
from bondgraph.controllers import PID
from bondgraph.library import Ambient, Drain, FlowSource, HeatExchanger, Pump, Tank, Valve, Wall


def recycle():
    plant = bg.Model("recycle")
    feed = plant.add("feed", FlowSource(flow=1.0, temperature=300))
    mixer, settler = plant.add("mixer", Tank(area=1, level=1)), plant.add("settler", Tank(area=1, level=1))
    pump, cooler = plant.add("P1", Pump(capacity=3.0)), HeatExchanger(ua=900, tube_volume=0.1, shell_volume=0.1)
    plant.add("cooler", cooler)
    plant.connect(feed, mixer, pump, cooler.tube, settler)
    plant.connect(settler, outlet := plant.add("outlet", Valve(cd=0.01)), plant.add("product", Drain()))
    plant.connect(settler, plant.add("P2", Pump(capacity=1.0)), mixer)
    plant.connect(mixer, plant.add("bypass", Valve(cd=0.001)), settler)
    water = plant.add("water", FlowSource(flow=2.0, temperature=285))
    plant.connect(water, cooler.shell, plant.add("sewer", Drain()))
    plant.connect(settler.heat, plant.add("shell_loss", Wall(ua=5)), plant.add("air", Ambient()))
    level = plant.add("LT-101", bg.Sensor("settler.level"))
    plant.connect(level, plant.add("LC-101", PID(setpoint=1, proportional=-2, low=0, high=1)), outlet)
    temperature = plant.add("TT-102", bg.Sensor(settler.temperature))
    plant.connect(temperature, plant.add("TC-102", PID(setpoint=295, proportional=-1, low=0, high=5)), water.flow)
    return plant


def circuit():
    """Two capacitors on one junction, behind a divider of three resistors."""
    model = bg.Model("circuit")
    a, b, c, d = (model.add(name, kind()) for name, kind in zip("abcd", (bg.One, bg.Zero, bg.One, bg.Zero)))
    model.connect(
        model.add("supply", bg.Se(1.0)), a, b, c, d, model.add("gear", bg.GY(2.0)), model.add("load", bg.R(1))
    )
    for junction, name, kind in [(a, "R1", bg.R), (b, "R2", bg.R), (c, "R3", bg.R), (d, "C1", bg.C), (d, "C2", bg.C)]:
        model.connect(junction, model.add(name, kind(1.0)))
    model.add("V", bg.Sensor(d.e))
    return model


def train(count=30, name="tank{}"):
    plant = bg.Model("train")
    chain = [plant.add("feed", FlowSource(flow=1.0))]
    for k in range(count):
        chain += [plant.add(name.format(k), Tank(area=1, level=1)), plant.add(f"valve{k}", Valve(cd=0.01))]
        plant.add(f"L{k}", bg.Sensor(chain[-2].level))
    plant.connect(*chain, plant.add("drain", Drain()))
    return plant


def ladder(count=150):
    model = bg.Model("ladder")
    last = model.add("source", bg.Se(1.0))
    for k in range(count):
        model.connect(last, series := model.add(f"s{k}", bg.One()), last := model.add(f"n{k}", bg.Zero()))
        model.connect(series, model.add(f"R{k}", bg.R(1.0)))
        model.connect(last, model.add(f"C{k}", bg.C(1.0)))
    return model
