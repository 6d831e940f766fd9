"""The reference cases of crystallisation, and a second substance with other laws."""

import json
from pathlib import Path

import numpy as np

import bondgraph as bg
from bondgraph.library import Crystallizer, SizeDistribution, Solute

CASES = {
    each["id"]: each for each in json.loads((Path(__file__).parent / "cases/crystallization.json").read_text())["cases"]
}
MOLAR_VOLUME, SPHERE = 0.14614 / 1360, np.pi / 6
SALT_SEED = SizeDistribution.normal(number=2e8, mean="150 um", deviation="20 um")


def of_kind(kind):
    return [name for name, case in CASES.items() if case["kind"] == kind]


def seed_of(inputs):
    seed = inputs.get("seed")
    return seed and SizeDistribution.normal(number=seed["N"], mean=seed["mean"], deviation=seed["sd"])


def target_of(inputs):
    text = "{A}*exp(-(x - {xm})**2/(2*{s}**2)) + {B}*(1 - x/{L})**2".format(**inputs["target"])
    return SizeDistribution(text, sizes=np.linspace(0, inputs["target"]["L"], 401))


def mistaken(system, error):
    """The plant's nucleation constants, each off by that share."""
    names = [f"batch.solute.{name}" for name in ("a_n1", "b_n1", "K_n2", "I_n2")]
    return {name: system.parameters[name] * (1 + error) for name in names}


def salt(**changes):
    """A soluble salt in round numbers: power laws of the relative supersaturation, and nuclei bred on the surface."""
    laws = {
        "solubility": "1500 + 40*(T - 283) + 0.5*(T - 283)**2",
        "growth": "kg*exp(-E/(R*T))*(S - 1)**1.3",
        "nucleation": "kb*(S - 1)**1.8*mu2",
        "constants": {"kg": 0.1, "E": 25e3, "kb": 1e7},
    }
    data = {"molar_mass": 0.1, "density": 2100, "shape_factor": 0.8, "enthalpy": -3e4}
    return Solute(species="salt", **(laws | data | changes))


def salt_batch(solute=None, **options):
    """Saturated at 303 K."""
    model = bg.Model("salt")
    usual = {"volume": 0.01, "concentration": {"salt": 2500}, "seed": SALT_SEED, "max_size": 1e-3}
    model.add("batch", Crystallizer(solute=solute or salt(), **(usual | options)))
    return model
