"""Acausal bond-graph modelling, simulation and fault diagnosis for process plants.

Names load on first use, so that the command starts without importing CasADi or sympy.
"""

import importlib
import os
import sys
from importlib.machinery import ModuleSpec, PathFinder
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from bondgraph._analysis.branch import Branch
    from bondgraph._analysis.energy import EnergyAudit
    from bondgraph._analysis.fit import Fit
    from bondgraph._analysis.operating_point import OperatingPoint
    from bondgraph._analysis.port_hamiltonian import DistributedPortHamiltonian, PortHamiltonian
    from bondgraph._analysis.state_space import StateSpace
    from bondgraph._analysis.steady_state import SteadyState
    from bondgraph._analysis.sweep import Sweep
    from bondgraph._analysis.symbolic import SymbolicStateSpace
    from bondgraph._analysis.well_posedness import WellPosedness, check_well_posed
    from bondgraph._causality.report import Causality
    from bondgraph._drawing.picture import Picture
    from bondgraph._equations.closed_form import Equations
    from bondgraph._errors import DataError, Error, Interrupted, ModelError, ModelWarning, SolverError
    from bondgraph._io.logs import read_log
    from bondgraph._language.component import Component
    from bondgraph._language.declarations import Each, FaultMode, Parameter, SignalInput, State, Variable
    from bondgraph._language.domains import Domain
    from bondgraph._language.elements import GY, TF, C, De, Df, I, One, R, Se, Sf, Zero
    from bondgraph._language.fields import RS, CField, Converter, ICField, IField, RField
    from bondgraph._language.instruments import Input, Sensor
    from bondgraph._language.ports import HeatPort, Port
    from bondgraph._language.signals import Signal
    from bondgraph._language.statements import Sample
    from bondgraph._language.vectors import MatrixGY, MatrixTF, Vector
    from bondgraph._model import Model
    from bondgraph._numeric.export import CasadiModel
    from bondgraph._pictures import draw_bond_graph, draw_flowsheet
    from bondgraph._simulation.events import Event
    from bondgraph._simulation.result import Result
    from bondgraph._simulation.scenario import Fault
    from bondgraph._symbolic.functions import step, t
    from bondgraph._system import InverseSystem, System

__all__ = [
    "GY",
    "RS",
    "TF",
    "Branch",
    "C",
    "CField",
    "CasadiModel",
    "Causality",
    "Component",
    "Converter",
    "DataError",
    "De",
    "Df",
    "DistributedPortHamiltonian",
    "Domain",
    "Each",
    "EnergyAudit",
    "Equations",
    "Error",
    "Event",
    "Fault",
    "FaultMode",
    "Fit",
    "HeatPort",
    "I",
    "ICField",
    "IField",
    "Input",
    "Interrupted",
    "InverseSystem",
    "MatrixGY",
    "MatrixTF",
    "Model",
    "ModelError",
    "ModelWarning",
    "One",
    "OperatingPoint",
    "Parameter",
    "Picture",
    "Port",
    "PortHamiltonian",
    "R",
    "RField",
    "Result",
    "Sample",
    "Se",
    "Sensor",
    "Sf",
    "Signal",
    "SignalInput",
    "SolverError",
    "State",
    "StateSpace",
    "SteadyState",
    "Sweep",
    "SymbolicStateSpace",
    "System",
    "Variable",
    "Vector",
    "WellPosedness",
    "Zero",
    "check_well_posed",
    "draw_bond_graph",
    "draw_flowsheet",
    "read_log",
    "step",
    "t",
]

_HOMES = {
    "_analysis.branch": "Branch",
    "_analysis.energy": "EnergyAudit",
    "_analysis.fit": "Fit",
    "_analysis.operating_point": "OperatingPoint",
    "_analysis.port_hamiltonian": "DistributedPortHamiltonian PortHamiltonian",
    "_analysis.state_space": "StateSpace",
    "_analysis.steady_state": "SteadyState",
    "_analysis.sweep": "Sweep",
    "_analysis.symbolic": "SymbolicStateSpace",
    "_analysis.well_posedness": "WellPosedness check_well_posed",
    "_causality.report": "Causality",
    "_drawing.picture": "Picture",
    "_equations.closed_form": "Equations",
    "_errors": "DataError Error Interrupted ModelError ModelWarning SolverError",
    "_io.logs": "read_log",
    "_language.component": "Component",
    "_language.declarations": "Each FaultMode Parameter SignalInput State Variable",
    "_language.domains": "Domain",
    "_language.elements": "GY TF C De Df I One R Se Sf Zero",
    "_language.fields": "RS CField Converter ICField IField RField",
    "_language.instruments": "Input Sensor",
    "_language.ports": "HeatPort Port",
    "_language.signals": "Signal",
    "_language.statements": "Sample",
    "_language.vectors": "MatrixGY MatrixTF Vector",
    "_model": "Model",
    "_numeric.export": "CasadiModel",
    "_pictures": "draw_bond_graph draw_flowsheet",
    "_simulation.events": "Event",
    "_simulation.result": "Result",
    "_simulation.scenario": "Fault",
    "_symbolic.functions": "step t",
    "_system": "InverseSystem System",
}
_SUBPACKAGES = ("cli", "controllers", "library", "models", "supervision")


class _CheckoutFinder:
    """Finds the subpackages in a checkout, where they stand beside this folder rather than inside it."""

    root = os.path.dirname(os.path.dirname(os.path.abspath(__file__)))

    @classmethod
    def find_spec(cls, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        package, _, part = name.partition(".")
        return PathFinder.find_spec(name, [cls.root]) if package == __name__ and part in _SUBPACKAGES else None


if not os.path.isdir(os.path.join(__path__[0], "library")):
    sys.meta_path.insert(0, _CheckoutFinder)

if not TYPE_CHECKING:

    def __getattr__(name):
        if name in _SUBPACKAGES:
            return importlib.import_module(f"{__name__}.{name}")
        for home, names in _HOMES.items():
            if name in names.split():
                value = globals()[name] = getattr(importlib.import_module(f"{__name__}.{home}"), name)
                return value
        if name == "__version__":
            return importlib.import_module("importlib.metadata").version("bondgraph-process")
        raise AttributeError(f"module '{__name__}' has no attribute '{name}'")


def __dir__() -> list[str]:
    return [*__all__, *_SUBPACKAGES]
