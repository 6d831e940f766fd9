"""Physical components and signal blocks."""

from bondgraph._language.ports import HeatPort
from bondgraph.library._boundaries import Drain, FlowSource, Reservoir
from bondgraph.library._continuous_blocks import Delay, Gain, Lag, Limit, Sum, Table, TransportDelay
from bondgraph.library._discrete_blocks import Quantiser, Relay, Sampler
from bondgraph.library._fluid import FluidComponent, FluidPort
from bondgraph.library._heat import Ambient, HeatSource, Jacket, ThermalMass, Wall
from bondgraph.library._media import Liquid, Species
from bondgraph.library._reaction import Reaction
from bondgraph.library._reactors import CSTR
from bondgraph.library._transport import Pump, Valve
from bondgraph.library._vessels import Tank

__all__ = [
    "CSTR",
    "Ambient",
    "Delay",
    "Drain",
    "FlowSource",
    "FluidComponent",
    "FluidPort",
    "Gain",
    "HeatPort",
    "HeatSource",
    "Jacket",
    "Lag",
    "Limit",
    "Liquid",
    "Pump",
    "Quantiser",
    "Reaction",
    "Relay",
    "Reservoir",
    "Sampler",
    "Species",
    "Sum",
    "Table",
    "Tank",
    "ThermalMass",
    "TransportDelay",
    "Valve",
    "Wall",
]
