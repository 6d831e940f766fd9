"""Fault diagnosis from a plant model: analytical redundancy relations (ARRs), signatures and monitors."""

from bondgraph.supervision._design import Design, analyze
from bondgraph.supervision._monitor import Monitor, load_monitor
from bondgraph.supervision._relation import ARR
from bondgraph.supervision._report import Report

__all__ = ["ARR", "Design", "Monitor", "Report", "analyze", "load_monitor"]
