"""Small plants with one difficulty each, on which every export is tried."""

import shutil
import warnings
from functools import cache
from typing import NamedTuple

import numpy as np
import pytest
from netlist import alone, graph

import bondgraph as bg
from bondgraph import library as lib
from bondgraph.controllers import PID
from bondgraph.models import abc_plant, two_tanks

needs_compiler = pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")

AWKWARD = ['Kühler "1" */ ??/ <a>&', "it's\\", "%s %n /* 温度"]


def sensed(model, **variables):
    for name, variable in variables.items():
        model.add(name, bg.Sensor(model[variable]))
    return model


def linear():
    model = graph("U j C, j R, j L", U=bg.Se(1.0), j=bg.One(), C=bg.C(0.5, initial=0.1), R=bg.R(0.4), L=bg.I(2.0))
    return sensed(model, voltage="C.e", current="L.f")


def check_valve():
    """A jump in a law, with no memory."""
    diode = bg.R("f = where(e > 0, 2*e, 0.1*e) + 0.2*step(t - 4)")
    model = graph("U j n C, j D, n R", U=bg.Se("e = sin(2*t)"), j=bg.One(), n=bg.Zero(), C=bg.C(1), D=diode, R=bg.R(3))
    return sensed(model, voltage="C.e")


def relay():
    model = bg.Model("sump")
    pump, tank = model.add("pump", lib.FlowSource(flow=0)), model.add("tank", lib.Tank(area=0.1, level=0.3))
    model.connect(pump, tank, model.add("valve", lib.Valve(cd=0.01)), model.add("drain", lib.Drain()))
    switch = model.add("switch", lib.Relay(input=model.add("L", bg.Sensor(tank.level)), low=0.4, high=0.6))
    model.connect(2 * switch.output, pump.flow)
    return model


def sampled():
    model = graph("F n C, n R", F=bg.Sf(0.0), n=bg.Zero(), C=bg.C(2.0), R=bg.R(1.5))
    reading = model.add("y", bg.Sensor(model["C.e"]))
    model.connect(
        model.add("pi", PID(measurement=reading, setpoint=1, proportional=2, integral=1, period=0.3)), model.F.value
    )
    return model


def loop():
    """A stiff plant whose loop of resistors has no closed form."""
    parts = {
        "A": bg.R("e = f + f**3"),
        "B": bg.R("e = k*f*abs(f) + sinh(f)", k=2.0),
        "tiny": bg.C(1e-7),
        "r": bg.R(1.0),
    }
    model = graph(
        "U j n C, j A, j B, n m tiny, m r", U=bg.Se(5.0), j=bg.One(), n=bg.Zero(), m=bg.One(), C=bg.C(1.0), **parts
    )
    return sensed(model, voltage="C.e", current="A.f")


def tied():
    """Two stores, one state."""
    model = graph("F n C1, n C2, n R", F=bg.Sf(1.0), n=bg.Zero(), C1=bg.C(1.0), C2=bg.C(3.0), R=bg.R("f = e + e**3"))
    return sensed(model, voltage="C1.e", current="C2.f")


def static():
    return sensed(graph("U R", U=bg.Se("e = 1 + t"), R=bg.R(2.0)), current="R.f")


class Ball(bg.Component):
    height = bg.State("m", "height above the floor")
    speed = bg.State("m/s", "upward speed", default=0.0)

    def build(self):
        self.equation("der(height) = speed")
        self.equation("der(speed) = -9.81")
        self.when("height <= 0 and speed < 0", "speed = -0.8*speed")
        self.when("t >= 2.5", stop=True)


def ball():
    return sensed(alone(Ball(height=1.0), "ball"), height="ball.height")


def functions():
    """Every function that a law can hold, but for those that pymoca lacks."""
    model = graph("F C", F=bg.Sf("f = 0.3 + cos(t)"), C=bg.C(1.0, initial=0.2))
    formulas = [
        "tan(x/9) + sinh(x)*cosh(x) - tanh(x) + exp(-x)/log(x + 3) - 2**x",
        "asinh(x - 1) + atanh(x/9) - (x - 1)**3/(x + 2)**2",
        "sqrt(x + 1) + (x + 1)**1.5 + (x - 1)**n + (x + 1)**(n/3) - abs(x - 1)",
        "ssqrt(x - 1, 0.1) + sign(x - 1)*abs(x - 1)**0.7 + slog(x + 1) + softplus(-x) + sign(x - 1.1)",
        "clip(x, 0.5, 1.5) - floor(2*x) + mod(t, 0.77) + where(x > 1 and t < 3, -x, -1)",
        "film_effectiveness(x + 1, n)",
    ]
    for k, formula in enumerate(formulas):
        keywords = {"x": model["C.e"]} | ({"n": 2.0} if "*n" in formula or "n/" in formula or " n)" in formula else {})
        model.add(f"y{k}", bg.Sensor(model.add(f"f{k}", bg.Se(f"e = {formula}", **keywords)).e))
        model.connect(model[f"f{k}"], model.add(f"r{k}", bg.R(1.0)))
    for name, smooth in (("lines", False), ("cubics", True)):
        table = lib.Table(input=model["C.e"], x=[0, 0.5, 1.2, 2], y=[1, -1, 0.5, 3], smooth=smooth)
        model.add(f"{name}_y", bg.Sensor(model.add(name, table).output))
    return model


def awkward():
    model = bg.Model('3 */ tanks\n"<é>" ??/')
    source, tank, sensor = AWKWARD
    model.connect(model.add(source, lib.FlowSource(flow=1.0)), model.add(tank, lib.Tank(area=0.1, level=0.5)))
    model.add(sensor, bg.Sensor(model[tank].level, unit="cm"))
    model.add("time", bg.Sensor(model[tank].pressure))
    return model


class Plant(NamedTuple):
    system: bg.System
    times: np.ndarray
    run: bg.Result


_BUILDS = {
    "linear": (linear, 10),
    "nonlinear": (two_tanks.build, 600),
    "check_valve": (check_valve, 10),
    "relay": (relay, 200),
    "sampled": (sampled, 10),
    "loop": (loop, 10),
    "tied": (tied, 10),
    "static": (static, 10),
    "ball": (ball, 2),
    "functions": (functions, 5),
    "awkward": (awkward, 10),
}
NAMES = list(_BUILDS)
_BUILDS["abc"] = (abc_plant.build, 1200)


@cache
def plant(name):
    build, end = _BUILDS[name]
    system, times = build().compile(), np.linspace(0, end, 51)
    return Plant(system, times, system.simulate(times))


def exported(subject, path, **keywords):
    """The path, for a test that is not about the notes."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bg.ModelWarning)
        subject.export(path, **keywords)
    return path


def assert_follows(values, run, share):
    """Each of the signals lies within that share of its largest value from ours."""
    assert values
    for name, value in values.items():
        np.testing.assert_allclose(value, run[name], rtol=0, atol=share * np.abs(run[name]).max(), err_msg=name)
