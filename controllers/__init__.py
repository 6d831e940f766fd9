"""Controllers. Each is a component that attaches by signal to any plant."""

from bondgraph.controllers._pid import PID

__all__ = ["PID"]
