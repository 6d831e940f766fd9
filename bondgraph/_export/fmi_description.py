"""The variables of an FMU, and the XML that describes them."""

from __future__ import annotations

import math
import re
from importlib import metadata
from typing import NamedTuple
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from bondgraph._errors import ModelError
from bondgraph._export import c_printing as c
from bondgraph._export.hybrid import Hybrid
from bondgraph._export.names import distinct, printable
from bondgraph._export.subject import Subject
from bondgraph._graph.structure import TIME, Kind
from bondgraph._units import scale_of

TOLERANCE = 1e-8

_DOTTED = r"[A-Za-z_]\w*(\.[A-Za-z_]\w*)*"
_STRUCTURED = re.compile(rf"{_DOTTED}|der\({_DOTTED}\)", re.ASCII)
_BASE_UNITS = {
    "[mass]": "kg",
    "[length]": "m",
    "[time]": "s",
    "[current]": "A",
    "[temperature]": "K",
    "[substance]": "mol",
    "[luminosity]": "cd",
}


class Entry(NamedTuple):
    """A variable of the FMU, with the model's variable behind it if there is one."""

    name: str
    variable: int | None
    attributes: dict[str, str]


class Description:
    """A variable's value reference is its place in `entries`. `first` gives the place at which each group starts."""

    def __init__(self, subject: Subject, hybrid: Hybrid) -> None:
        self._subject, structure = subject, subject.structure
        own = {subject.label(each) for each in (*subject.states, *subject.discrete)}
        visible = {name: structure.names[name] for name in structure.visible}
        unknown = {name: each for name, each in visible.items() if structure.quantities[each].kind is Kind.UNKNOWN}
        self.computed = {name: each for name, each in (subject.outputs | unknown).items() if name not in own}

        self.entries = [Entry("time", TIME, {"causality": "independent", "unit": "s"})]
        self.first: dict[str, int] = {}
        self._add("INPUT", self._given(subject.inputs, "input", "continuous"))
        fixed = self._given(subject.parameters, "parameter", "fixed")
        self._add("PARAMETER", fixed + self._given(subject.faults, "parameter", "tunable"))
        self._add("STATE", self._states(hybrid))
        rates = [
            Entry(f"der({subject.label(state)})", structure.rates[state], {"derivative": str(self.first["STATE"] + k)})
            for k, state in enumerate(subject.states)
        ]
        self._add("RATE", rates)
        self._add(
            "DISCRETE", [self._entry(subject.label(each), each, variability="discrete") for each in subject.discrete]
        )
        self._add("COMPUTED", [self._entry(name, each) for name, each in self.computed.items()])
        self._add("INDICATOR", [Entry(f"_indicator{k + 1}", None, {}) for k in range(hybrid.indicators.numel())])
        # A name of the user's own comes before that of the time.
        *others, time = distinct(printable(each.name) for each in (*self.entries[1:], self.entries[0]))
        self.names = [time, *others]

    def xml(self, token: str) -> bytes:
        subject = self._subject
        root = Element(
            "fmiModelDescription",
            fmiVersion="3.0",
            modelName=printable(subject.name) or subject.identifier,
            instantiationToken=token,
            generationTool=f"bondgraph {_version()}".strip(),
            variableNamingConvention="structured" if all(map(_STRUCTURED.fullmatch, self.names)) else "flat",
        )
        if subject.notes:
            root.set("description", printable(" ".join(subject.notes)))
        shared = {"modelIdentifier": subject.identifier, "canGetAndSetFMUState": "true"}
        SubElement(root, "ModelExchange", shared, needsCompletedIntegratorStep="true")
        SubElement(root, "CoSimulation", shared, canHandleVariableCommunicationStepSize="true")
        units = SubElement(root, "UnitDefinitions")
        units.extend(
            map(_unit, sorted({each.attributes["unit"] for each in self.entries if "unit" in each.attributes}))
        )
        categories = SubElement(root, "LogCategories")
        categories.extend(Element("Category", name=name) for name in ("logStatusWarning", "logStatusError"))
        SubElement(root, "DefaultExperiment", startTime="0", tolerance=repr(TOLERANCE))
        variables = SubElement(root, "ModelVariables")
        for reference, (name, entry) in enumerate(zip(self.names, self.entries)):
            SubElement(variables, "Float64", {"name": name, "valueReference": str(reference)} | entry.attributes)
        root.append(self._structure())
        return document(root)

    def _add(self, group: str, entries: list[Entry]) -> None:
        self.first[group] = len(self.entries)
        self.entries += entries

    def _entry(self, name: str, variable: int, **attributes: str) -> Entry:
        subject = self._subject
        known = {
            "causality": "output" if name in subject.outputs else "",
            "unit": printable(" ".join((subject.unit(variable) or "").split())),
            "description": printable(subject.description(variable)),
        }
        return Entry(name, variable, {key: value for key, value in (known | attributes).items() if value})

    def _given(self, variables: list[int], causality: str, variability: str) -> list[Entry]:
        subject, entries = self._subject, []
        for variable, value in zip(variables, subject.values(variables)):
            limits = {
                key: repr(end) for key, end in zip(("min", "max"), subject.bounds(variable)) if math.isfinite(end)
            }
            declaration = subject.structure.quantities[variable].declaration
            entries.append(
                self._entry(
                    subject.label(variable),
                    variable,
                    causality=causality,
                    variability=variability,
                    start=repr(value),
                    relativeQuantity="true" if declaration and declaration.difference else "",
                    **limits,
                )
            )
        return entries

    def _states(self, hybrid: Hybrid) -> list[Entry]:
        """A start that follows the parameters, as the mass of a tank follows its area, is only approximate."""
        subject = self._subject
        reset = {each for rule in subject.structure.rules for each in rule.targets}
        return [
            self._entry(
                subject.label(state),
                state,
                initial="exact" if start.is_constant() else "approx",
                start=repr(float(value)),
                nominal=repr(float(size)),
                reinit="true" if state in reset else "",
            )
            for state, value, size, start in zip(
                subject.states, subject.point.x, subject.sizes, c.entries(hybrid.starts)
            )
        ]

    def _structure(self) -> Element:
        structure, first, entries = Element("ModelStructure"), self.first, self.entries
        outputs = [k for k, each in enumerate(entries) if each.attributes.get("causality") == "output"]
        rates = range(first["RATE"], first["DISCRETE"])
        knowns = {each.variable: k for k, each in enumerate(entries[: first["RATE"]])}
        discrete = set(self._subject.discrete)
        for tag, references in (("Output", outputs), ("ContinuousStateDerivative", rates)):
            for reference in references:
                unknown, variable = (
                    SubElement(structure, tag, valueReference=str(reference)),
                    entries[reference].variable,
                )
                assert variable is not None
                needs = self._subject.schedule.needs([variable])
                # With no list, it depends on everything, as it may through an event.
                if discrete.isdisjoint(needs):
                    unknown.set("dependencies", " ".join(map(str, sorted(knowns[k] for k in needs if k in knowns))))
        found = {*outputs, *rates, *range(first["STATE"], first["RATE"])}
        for reference in sorted(k for k in found if entries[k].attributes.get("initial") != "exact"):
            SubElement(structure, "InitialUnknown", valueReference=str(reference))
        for reference in range(first["INDICATOR"], len(entries)):
            SubElement(structure, "EventIndicator", valueReference=str(reference))
        return structure


def build_description(identifier: str) -> bytes:
    """What an importer needs to compile the source on another platform."""
    root = Element("fmiBuildDescription", fmiVersion="3.0")
    files = SubElement(
        SubElement(root, "BuildConfiguration", modelIdentifier=identifier), "SourceFileSet", language="C99"
    )
    SubElement(files, "SourceFile", name=f"{identifier}.c")
    return document(root)


def document(root: Element) -> bytes:
    indent(root)
    text: bytes = tostring(root, "UTF-8", xml_declaration=True)
    return text + b"\n"


def _unit(name: str) -> Element:
    """A unit, with its meaning in SI where it has whole exponents."""
    unit = Element("Unit", name=name)
    try:
        factor, offset, dimension, _ = scale_of(name)
    except ModelError:
        return unit
    if all(base in _BASE_UNITS and power == int(power) for base, power in dimension):
        powers = {_BASE_UNITS[base]: str(int(power)) for base, power in dimension}
        scale = {
            key: f"{value:.15g}"
            for key, value, usual in (("factor", factor, 1), ("offset", offset, 0))
            if value != usual
        }
        SubElement(unit, "BaseUnit", powers | scale)
    return unit


def _version() -> str:
    try:
        return metadata.version("bondgraph-process")
    except metadata.PackageNotFoundError:
        return ""
