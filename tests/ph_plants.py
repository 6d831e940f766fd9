"""The reference values of pH control, and small plants for it."""

import json
from pathlib import Path

import numpy as np
from scipy.optimize import brentq

import bondgraph as bg
from bondgraph.library import CSTR, AcidBase, ChargeCurve, DosingLine, FlowSource

CASES = json.loads((Path(__file__).parent / "cases" / "ph_control.json").read_text())
PLANT, PUMP, TOLERANCES = CASES["plant"], CASES["pump"], CASES["tolerances"]
ACID, BASE = ChargeCurve.acid(PLANT["pKa_A"]), ChargeCurve.base(PLANT["pKa_B"])
CARBONATE = (6.35, 10.33)
PH = "reactor.acid_base.pH"


def protons_lost(pH, pKa):
    weights = 10.0 ** np.cumsum([0, *(pH - np.array(pKa))])
    return weights @ np.arange(len(weights)) / weights.sum()


def water(pH):
    return 1000 * (10.0**-pH - 10.0 ** (pH - 14))


def bracketed(charge):
    """The pH at which water balances `charge(pH)`, in mol/m3."""
    return brentq(lambda pH: water(pH) + charge(pH), -3, 17, xtol=1e-13)


def line(**keywords):
    return DosingLine(**{"gain": 3.8 / 60, "delay": PUMP["delta"], "time_constant": PUMP["tau_p"], **keywords})


def neutralisation_tank(*, pump=False):
    """After Henson and Seborg (1994): nitric acid, bicarbonate and caustic soda, in mol/m3 and kg/s."""
    plant = bg.Model("neutralisation")
    chemistry = AcidBase({"HNO3": -1, "NaHCO3": ChargeCurve.acid(CARBONATE, charge=1), "NaOH": 1})
    reactor = plant.add("reactor", CSTR(volume=2.9e-3, reactions=[chemistry]))
    plant.connect(plant.add("waste", FlowSource(flow=0.0166, concentration={"HNO3": 3})), reactor)
    plant.connect(plant.add("buffer", FlowSource(flow=0.00055, concentration={"NaHCO3": 30})), reactor)
    caustic = {"concentration": {"NaOH": 3}}
    dosing = DosingLine(gain=1, zero=0, high=0.04, delay=2.5, time_constant=1, **caustic)
    plant.connect(plant.add("base", dosing if pump else FlowSource(flow=0.0, **caustic)), reactor)
    return plant
