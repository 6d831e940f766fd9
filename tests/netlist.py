"""Builds any bond graph from a netlist through the public interface, and reads the tables in `cases`."""

import json
import re
from pathlib import Path

import bondgraph as bg
from bondgraph.library import Relay, Species

CASES = Path(__file__).parent / "cases"
GRAPHS = {case["id"]: case for case in json.loads((CASES / "graphs.json").read_text())}
PLANTS = json.loads((CASES / "plants.json").read_text())
REACTORS = json.loads((CASES / "reactors.json").read_text())
TRANSPORT = json.loads((CASES / "transport.json").read_text())

_KINDS = {"0": bg.Zero, "1": bg.One} | {
    kind: getattr(bg, kind) for kind in ("R", "C", "I", "Se", "Sf", "TF", "GY", "De", "Df")
}


def load(case):
    """A law may name a detector, a signal, or the state of a C as q_NAME."""
    signals = {each["name"]: each for each in case.get("signals", [])}
    readable = {each["name"] for each in case["elements"] if each["kind"] in ("De", "Df")} | set(signals)
    readable |= {f"q_{each['name']}" for each in case["elements"] if each["kind"] == "C"}
    model, drives = bg.Model(case.get("id", "graph")), []
    for element in case["elements"]:
        name, law = element["name"], element.get("law")
        modulators = (set(re.findall(r"[A-Za-z_]\w*", law or "")) & readable) - set("efqpmt")
        arguments = [law or element["value"]] if law or "value" in element else []
        keywords = dict.fromkeys(modulators, 0.0) | ({"initial": element["initial"]} if "initial" in element else {})
        model.add(name, _KINDS[element["kind"]](*arguments, **keywords))
        drives += [(source, f"{name}.{source}") for source in modulators]
    for name, each in signals.items():
        model.add(
            name,
            Relay(input=model[each["input"]], low=each["on_below"], high=each["off_above"], initial=each["initial"]),
        )
    for source, target in drives:
        model.connect(model[variable_name(source)], model[target])
    for tail, head in case["bonds"]:
        model.connect(model[tail], model[head])
    return model


def variable_name(name):
    return f"{name[2:]}.q" if name.startswith("q_") else name


def graph(bonds, **elements):
    """A model from its elements by name, and chains of bonds such as "U j n C, j R"."""
    model = bg.Model("graph")
    for name, element in elements.items():
        model.add(name, element)
    for chain in bonds.split(","):
        model.connect(*(model[name] for name in chain.split()))
    return model


def alone(component, name="reactor"):
    model = bg.Model("plant")
    model.add(name, component)
    return model


def species(names, *left_out):
    """Species with their tabulated data, less the data that are `left_out`."""
    keywords = {"molar_mass": "M", "density": "rho", "heat_capacity": "cp", "formation_enthalpy": "hf", "entropy": "s0"}
    return [
        Species(
            name, **{key: REACTORS["species"][name][short] for key, short in keywords.items() if key not in left_out}
        )
        for name in names
    ]
