"""Physical components and signal blocks."""

from bondgraph._language.ports import HeatPort
from bondgraph.library._acid_base import AcidBase, Precipitation
from bondgraph.library._analyser import Analyser
from bondgraph.library._blending import BaseFeed, Blender
from bondgraph.library._boundaries import Drain, FlowSource, Reservoir
from bondgraph.library._charge_curve import ChargeCurve
from bondgraph.library._continuous_blocks import Delay, Gain, Lag, Limit, Sum, Table, TransportDelay
from bondgraph.library._crystallizer import Crystallizer
from bondgraph.library._discrete_blocks import Quantiser, Relay, Sampler
from bondgraph.library._dosing import DosingLine
from bondgraph.library._entropy import EntropyAudit
from bondgraph.library._exchanger import HeatExchanger
from bondgraph.library._faces import Film
from bondgraph.library._fittings import CompositionBoundary, Tee
from bondgraph.library._flowsheet import Flowsheet
from bondgraph.library._fluid import FluidComponent, FluidPort
from bondgraph.library._gas_vessels import GasVessel, Piston
from bondgraph.library._gases import IdealGas, RealGas, VanDerWaalsGas
from bondgraph.library._half_cell import HalfCell
from bondgraph.library._heat import Ambient, HeatSource, Jacket, ThermalMass, Wall
from bondgraph.library._line import TransmissionLine
from bondgraph.library._linear_tube import LinearTube
from bondgraph.library._media import Liquid
from bondgraph.library._mixtures import LiquidMixture, Solution
from bondgraph.library._noise import Noise
from bondgraph.library._plug_flow import PlugFlowPipe
from bondgraph.library._probe import PHProbe
from bondgraph.library._pumps import CentrifugalPump, MotorPump, Pump
from bondgraph.library._reaction import Reaction
from bondgraph.library._reactors import CSTR, BatchReactor
from bondgraph.library._separator import Separator
from bondgraph.library._size_distribution import SizeDistribution
from bondgraph.library._slab import Slab
from bondgraph.library._solute import Solute
from bondgraph.library._species import Species
from bondgraph.library._tanks import Tank
from bondgraph.library._titration import Titration
from bondgraph.library._transfer import Absorption, GasLiquidFilm, PorousCatalyst, ShrinkingCore, ThreePhaseFilm
from bondgraph.library._tubes import BubbleColumn, FixedBed, FluidisedBed, TubularReactor
from bondgraph.library._valves import CheckValve, GasValve, Pipe, Restriction, Valve

__all__ = [
    "CSTR",
    "Absorption",
    "AcidBase",
    "Ambient",
    "Analyser",
    "BaseFeed",
    "BatchReactor",
    "Blender",
    "BubbleColumn",
    "CentrifugalPump",
    "ChargeCurve",
    "CheckValve",
    "CompositionBoundary",
    "Crystallizer",
    "Delay",
    "DosingLine",
    "Drain",
    "EntropyAudit",
    "Film",
    "FixedBed",
    "FlowSource",
    "Flowsheet",
    "FluidComponent",
    "FluidPort",
    "FluidisedBed",
    "Gain",
    "GasLiquidFilm",
    "GasValve",
    "GasVessel",
    "HalfCell",
    "HeatExchanger",
    "HeatPort",
    "HeatSource",
    "IdealGas",
    "Jacket",
    "Lag",
    "Limit",
    "LinearTube",
    "Liquid",
    "LiquidMixture",
    "MotorPump",
    "Noise",
    "PHProbe",
    "Pipe",
    "Piston",
    "PlugFlowPipe",
    "PorousCatalyst",
    "Precipitation",
    "Pump",
    "Quantiser",
    "Reaction",
    "RealGas",
    "Relay",
    "Reservoir",
    "Restriction",
    "Sampler",
    "Separator",
    "ShrinkingCore",
    "SizeDistribution",
    "Slab",
    "Solute",
    "Solution",
    "Species",
    "Sum",
    "Table",
    "Tank",
    "Tee",
    "ThermalMass",
    "ThreePhaseFilm",
    "Titration",
    "TransmissionLine",
    "TransportDelay",
    "TubularReactor",
    "Valve",
    "VanDerWaalsGas",
    "Wall",
]
