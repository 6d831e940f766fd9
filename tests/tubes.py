"""The tubular reactor of Zhou (2015): its cases, and compiled forms of it that several test files share."""

import json
from functools import cache
from pathlib import Path

import numpy as np

from bondgraph.models import tubular_reactor

CASES = json.loads((Path(__file__).parent / "cases" / "tubular_reactor.json").read_text())
TOLERANCE = CASES["tolerances"]
PROBED = [0, 20, 50, 99]


def data(case):
    return CASES["parameters"][case["set"]] | case["changes"]


def form(case, zones=None):
    """The keywords of `open_loop` that a change of parameters cannot stand for."""
    return {"zones": zones, "reversible": data(case)["reversible"], "films": "film" in case["changes"]}


@cache
def rig(zones=None, reversible=False, films=False):
    plant = tubular_reactor.open_loop(zones=zones, reversible=reversible, films=films)
    return plant["tube"], plant.compile()


def settings(case):
    p = data(case)
    flow = {} if "film" in p else {"feed.flow": p["rho"] * p["v"]}
    return flow | {"liquid.density": p["rho"], "tube.dispersion": p["D"], "tube.conductivity": p["lam"]}


def jackets(system):
    return [name for name in system.inputs if name.startswith("tube.jacket.")]


def steady(case, jacket, zones=None):
    """`jacket` is one temperature, or those at the two ends of the tube."""
    return _steady(tuple(form(case, zones).values()), tuple(settings(case).items()), tuple(np.broadcast_to(jacket, 2)))


@cache
def _steady(shape, parameters, ends):
    system = rig(*shape)[1]
    names = jackets(system)
    temperatures = np.interp((np.arange(len(names)) + 0.5) / len(names), [0, 1], ends)
    return system.steady_state(parameters=dict(parameters), inputs=dict(zip(names, temperatures)))


def fraction(at, species, case):
    """The profile of a mass fraction."""
    return np.array(at.profile(f"tube.concentration.{species}")) * tubular_reactor.MOLAR_MASS / data(case)["rho"]
