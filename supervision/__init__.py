"""Fault diagnosis from a plant model: analytical redundancy relations (ARRs), signatures and monitors."""

from bondgraph.supervision._campaign import Campaign, campaign
from bondgraph.supervision._design import Design, analyze
from bondgraph.supervision._diagnosis.ranking import Estimate
from bondgraph.supervision._monitor import Monitor, load_monitor
from bondgraph.supervision._reactions import ReactionFit
from bondgraph.supervision._relation import ARR
from bondgraph.supervision._report import Report

__all__ = [
    "ARR",
    "Campaign",
    "Design",
    "Estimate",
    "Monitor",
    "ReactionFit",
    "Report",
    "analyze",
    "campaign",
    "load_monitor",
]
